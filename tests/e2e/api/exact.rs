//! Details by which a client could tell the cluster from one server: headers, the words of errors, and counts.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sectional_tests::{Client, Pair, Proxy, Reply, Rig, needs_couchdb, wait};
use serde_json::{Value, json};

use super::NONE;

sectional_tests::tests![
    errors_have_a_nodes_words_and_come_in_its_order,
    a_requests_headers_mean_what_they_do_to_a_node,
    a_design_document_counts_once,
    the_next_request_obeys_a_setting,
    a_lockout_is_for_the_address_that_a_balancer_names,
    the_limit_on_reduces_follows_its_settings,
];

struct Setup {
    pair: Pair,
    _proxy: Proxy,
    rig: Rig,
}

impl Setup {
    fn with(conf: &str) -> Setup {
        let rig = Rig::new(2);
        let mut proxy = rig.proxy(1, "--q 4 --n 1");
        proxy.start_nginx(&Proxy::conf(conf));
        let pair = Pair { reference: rig.nodes[1].client.clone(), cluster: proxy.client.clone() };
        pair.database("/db", "", (0..9).map(|n| json!({ "_id": format!("d{n}"), "n": n })).collect());
        Setup { pair, _proxy: proxy, rig }
    }
}

/// Has both sides do the same, and returns what both saw.
#[track_caller]
fn alike(pair: &Pair, what: &str, see: impl Fn(&Client) -> Value) -> Value {
    let want = see(&pair.reference);
    assert_eq!(see(&pair.cluster), want, "{what}");
    want
}

fn words(reply: Reply) -> Value {
    json!([reply.status, reply.json()["error"], reply.json()["reason"]])
}

fn errors_have_a_nodes_words_and_come_in_its_order() {
    let Setup { pair, .. } = &Setup::with("minimal.conf");
    pair.ok("PUT", "/parts?partitioned=true", NONE);
    let rules = json!(["a comment", { "from": "/one", "to": "../../d1" }]);
    pair.ok("PUT", "/db/_design/d", json!({ "rewrites": rules }));
    pair.get("/db/_design/d/_rewrite/one");
    let rev = format!("1-{}", "a".repeat(32));
    for (method, path, body) in [
        ("GET", "/db/_changes?feed=continuous&heartbeat=-5", NONE),
        ("GET", "/db/_changes?feed=continuous&heartbeat=0", NONE),
        ("GET", "/db/_changes?feed=continuous&heartbeat=x", NONE),
        ("PUT", "/db/_local%2F", json!({})),
        ("GET", "/parts/_partition", NONE),
        ("POST", "/parts/_purge", json!({ "plain": [rev] })),
        ("PUT", "/db/list", json!([])),
        ("POST", "/db", json!([])),
        ("POST", "/db/_all_docs", json!({ "keys": 1 })),
        ("GET", "/db/_design/d/_show/", NONE),
        ("POST", "/db/_design/d/_update/", NONE),
        ("POST", "/db/_find", json!({ "selector": {}, "bookmark": "bad-bookmark" })),
    ] {
        let said = alike(pair, path, |client| words(client.call(method, path, &body)));
        assert!(said[1].is_string(), "{path}: {said}");
    }
    // CouchDB 3.5 says this, where 3.3 fails with 500.
    assert_eq!(words(pair.cluster.get("/_scheduler/docs/db")), json!([400, "bad_request", "Invalid path"]));
    pair.ok("PUT", "/db/_security", json!({ "members": { "names": ["ann"] } }));
    let (stranger, mistyped) =
        (pair.both(Client::anonymous), pair.both(|client| client.login("nobody", "x")));
    for pair in [pair, &stranger, &mistyped] {
        for (method, path) in [
            ("GET", "/_duck"),
            ("POST", "/_duck/_find"),
            ("PUT", "/Duck"),
            ("PUT", "/Duck/doc"),
            ("PUT", "/db/_duck"),
            ("PUT", "/none/_duck"),
        ] {
            assert!(pair.same(method, path, json!({}))["error"].is_string(), "{method} {path}");
        }
    }
    let form = stranger.both(|client| client.with("content-type", "application/x-www-form-urlencoded"));
    alike(&form, "an empty form", |client| {
        words(client.with("content-length", "0").send("POST", "/_session", b""))
    });
}

fn a_requests_headers_mean_what_they_do_to_a_node() {
    let Setup { pair, .. } = &Setup::with("cache.conf");
    let by = |method: &str| pair.both(|client| client.with("x-http-method-override", method));
    let rev = by("PUT").ok("POST", "/db/a", json!({}))["rev"].take();
    assert_eq!(by("GET").ok("POST", "/db/a", NONE)["_rev"], rev);
    by("DELETE").ok("POST", &format!("/db/a?rev={}", rev.as_str().unwrap()), NONE);
    assert_eq!(by("GET").ok_in("POST", "/db", b"{}", |info| info["doc_count"].clone())["doc_count"], 9);
    by("DELETE").get("/db/d1");
    pair.ok("POST", "/db/_all_docs", json!({}));
    by("PUT").fails("POST", "/db/_all_docs", json!({}), "method_not_allowed");

    let branch = |side: &str, data: &str| {
        let file = json!({ "content_type": "image/png", "data": data });
        json!({ "_id": "c", "_rev": format!("1-{}", side.repeat(32)), "_attachments": { "f": file } })
    };
    let fork = json!({ "new_edits": false, "docs": [branch("a", "QUFB"), branch("b", "QkJC")] });
    pair.ok("POST", "/db/_bulk_docs", fork);
    wait("the attachment is cached", || pair.cluster.get("/db/c/f").header("x-cache") == "HIT");
    let loser = format!("\"1-{}\"", "a".repeat(32));
    for (name, value) in [
        ("if-match", &*loser),
        ("if-none-match", "*"),
        ("if-unmodified-since", "Thu, 01 Jan 1998 00:00:00 GMT"),
    ] {
        for path in ["/db/c", "/db/c/f"] {
            let read = |client: &Client| client.with(name, value).get(path);
            assert_eq!(alike(pair, name, |client| json!([read(client).status, read(client).text()]))[0], 200);
        }
    }

    for (path, id) in
        [("/", "one"), ("/db/c/f", "two"), ("/db/_all_docs", "three"), ("/db/_all_docs", "four")]
    {
        let reply = pair.cluster.with("x-couch-request-id", id).get(path);
        assert_eq!(reply.header("x-couch-request-id"), id);
        assert_eq!(reply.header("server"), pair.reference.get("/").header("server"));
        assert!(reply.header("x-couchdb-body-time").parse::<u64>().is_ok());
    }
    assert_eq!(
        pair.cluster.with("x-couch-request-id", "a b").get("/").header("x-couch-request-id").len(),
        32
    );

    let behind =
        pair.both(|client| client.with("x-forwarded-host", "shop.test").with("x-forwarded-proto", "https"));
    let location =
        alike(&behind, "Location", |client| client.put("/db/e", json!({})).header("location").into());
    assert_eq!(location, "https://shop.test/db/e");
}

fn a_design_document_counts_once() {
    let Setup { pair, rig, .. } = &Setup::with("minimal.conf");
    let count = |seq: &Value| seq.as_str().unwrap().split('-').next().unwrap().parse::<u64>().unwrap();
    let view = "/db/_design/d/_view/v?limit=0&update_seq=true";
    let figures = |client: &Client| {
        client.get(view).is(200);
        let feed = client.get("/db/_changes").is(200);
        json!([
            count(&client.get("/db").is(200)["update_seq"]),
            count(&feed["last_seq"]),
            client.get("/db/_changes?limit=0").is(200)["pending"],
            client.get("/db/_changes?limit=4").is(200)["pending"],
            count(&client.get("/db/_changes?filter=_doc_ids&doc_ids=%5B%22x%22%5D").is(200)["last_seq"]),
            client.get("/db/_design/d/_info").is(200)["view_index"]["update_seq"],
        ])
    };
    let mut design =
        json!({ "autoupdate": false, "views": { "v": { "map": "function (doc) { emit(doc.n); }" } } });
    for updates in [10, 11, 12] {
        design["_rev"] = pair.ok("PUT", "/db/_design/d", design.clone())["rev"].take();
        assert_eq!(alike(pair, "an edit", figures), json!([updates, updates, 10, 6, updates, updates]));
        assert_eq!(count(&pair.cluster.get(view).is(200)["update_seq"]), updates);
    }
    // One that comes with a long history is one update.
    let old = json!({ "_id": "_design/old", "_rev": format!("500-{}", "a".repeat(32)) });
    pair.ok("POST", "/db/_bulk_docs", json!({ "new_edits": false, "docs": [old] }));
    assert_eq!(alike(pair, "a replicated one", figures)[0], 13);

    // A stale view tells how far its index has come, and a feed goes on from there.
    pair.ok("PUT", "/db/late", json!({}));
    alike(pair, "a stale view", |client| {
        let seq = client.get(&format!("{view}&stale=ok")).is(200)["update_seq"].take();
        let mut ids = client.changes("/db", seq.as_str().unwrap()).0;
        ids.sort();
        assert!(ids.contains(&"late".into()), "{ids:?}");
        ids.into()
    });

    // Every copy has a design document as the first one stored it.
    pair.cluster
        .put("/db/_design/search", json!({ "nouveau": { "i": { "index": "function (doc) {}" } } }))
        .is(201);
    for copy in rig.nodes[0].copies_of("db") {
        let stored = rig.nodes[0].client.get(&format!("/{copy}/_design/search")).is(200);
        assert_eq!(stored, pair.cluster.get("/db/_design/search").is(200));
    }

    // Monitoring tools read a `seq` as an Erlang list of shards, each with its range and its number.
    let seq = pair.cluster.get("/db").is(200)["update_seq"].take();
    let term = BASE64_URL_SAFE_NO_PAD.decode(seq.as_str().unwrap().split_once('-').unwrap().1).unwrap();
    assert!(term.starts_with(b"\x83l\0\0\0\x01h\x03") && term.windows(4).any(|part| part == b"h\x03a\x0f"));
}

fn the_next_request_obeys_a_setting() {
    let Setup { pair: Pair { cluster: client, .. }, .. } = &Setup::with("minimal.conf");
    for (round, node) in ["node1", "node1", "_local"].into_iter().enumerate() {
        let path = |key: &str| format!("/_node/{node}/_config/chttpd/{key}");
        for (value, sign) in [("false", '+'), ("true", ' ')] {
            client.put(&path("decode_plus_to_space"), json!(value)).is(200);
            let written = client.put(&format!("/db/{value}+{round}"), json!({})).is(201);
            assert_eq!(written["id"], format!("{value}{sign}{round}"), "{node}");
        }
        client.put(&path("allow_jsonp"), json!("true")).is(200);
        assert!(client.get("/db/_all_docs?callback=f").text().contains("f({"), "{node}");
        client.delete(&path("allow_jsonp")).is(200);
        assert!(client.get("/db/_all_docs?callback=f").text().starts_with('{'), "{node}");
    }
    client.put("/_node/_local/_config/chttpd/x_forwarded_host", json!("X-Host")).is(200);
    assert_eq!(
        client.with("x-host", "shop.test").put("/db/e", json!({})).header("location"),
        "http://shop.test/db/e"
    );
}

fn a_lockout_is_for_the_address_that_a_balancer_names() {
    needs_couchdb((3, 4), "for its lock-outs");
    let Setup { pair, rig, .. } = &mut Setup::with("minimal.conf");
    rig.nodes[0].set("admins/ann", "secret");
    let from =
        |address: &str, password: &str| pair.cluster.login("ann", password).with("x-forwarded-for", address);
    wait("the password is hashed", || rig.nodes[0].setting("admins/ann") != "secret");
    for _ in 0..5 {
        from("192.0.2.9, 192.0.2.1", "typo").get("/db/d1").is(401);
    }
    for path in ["/db/d1", "/db/_all_docs", "/db/_changes", "/db"] {
        from("192.0.2.2", "secret").get(path).is(200);
        from("192.0.2.1", "secret").get(path).is(403);
    }
}

fn the_limit_on_reduces_follows_its_settings() {
    needs_couchdb((3, 5), "for reduce_limit_threshold");
    let Setup { pair, .. } = &Setup::with("minimal.conf");
    pair.database(
        "/long",
        "",
        (0..100).map(|n| json!({ "_id": format!("d{n}"), "t": "x".repeat(42) })).collect(),
    );
    let reduce = "function (keys, values, again) { return again ? [].concat.apply([], values) : values; }";
    let view = json!({ "map": "function (doc) { emit(1, doc.t); }", "reduce": reduce });
    pair.ok("PUT", "/long/_design/d", json!({ "views": { "v": view } }));
    let row = || pair.cluster.get("/long/_design/d/_view/v").is(200)["rows"][0].take();
    assert_eq!(row()["value"].as_array().unwrap().len(), 100);
    let set = |key: &str, value: &str| {
        pair.cluster
            .put(&format!("/_node/_local/_config/query_server_config/reduce_limit_{key}"), json!(value))
            .is(200)
    };
    set("threshold", "4000");
    assert_eq!(row()["error"], "reduce_overflow_error");
    set("ratio", "0.5");
    assert_eq!(row()["value"].as_array().unwrap().len(), 100);
}
