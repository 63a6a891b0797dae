//! Documents, bulk requests, Mango and housekeeping, against a standalone node.

use std::io::Write;

use sectional_tests::{Pair, encode, is_couchdb, scenarios, wait};
use serde_json::{Value, json};

use crate::Bench;

const NONE: Value = Value::Null;

#[test]
fn answers_equal_a_standalone_node() {
    scenarios!(
        Bench::new(),
        [
            databases,
            documents,
            attachments,
            design_documents_are_everywhere_and_counted_once,
            bulk_writes,
            a_bulk_request_that_is_refused_stores_nothing,
            bulk_reads,
            mango,
            mango_pages,
            functions,
            housekeeping,
            partitions,
            nonsense_and_excess_are_refused,
        ]
    );
}

fn databases(Bench { pair, proxy, rig }: &Bench) {
    for (method, path) in [
        ("GET", "/life"),
        ("PUT", "/life"),
        ("PUT", "/life"),
        ("GET", "/absent/doc"),
        ("DELETE", "/absent"),
        ("GET", "/absent/_all_docs"),
    ] {
        pair.same(method, path, NONE);
    }
    assert_eq!(rig.nodes.iter().map(|node| node.copies_of("life").len()).collect::<Vec<_>>(), [8, 8, 8, 0]);
    wait("the lists agree", || {
        pair.cluster.get("/_all_dbs").json() == pair.reference.get("/_all_dbs").json()
    });
    pair.same("PUT", "/life/doc", json!({}));
    pair.same("DELETE", "/life", NONE);
    assert!(rig.nodes.iter().all(|node| node.copies_of("life").is_empty()));
    pair.same("PUT", "/life", NONE);
    pair.get("/life/doc");
    proxy.client.put("/Life", NONE).is(400);
    proxy.client.put(&format!("/{}", "x".repeat(230)), NONE).is(400);
    assert_eq!(
        proxy.client.put("/located", NONE).header("location"),
        format!("{}/located", proxy.client.base)
    );
    assert_eq!(proxy.client.get("/_uuids?count=3").is(200)["uuids"].as_array().unwrap().len(), 3);
    assert_eq!(
        (&proxy.client.get("/").is(200)["couchdb"], &proxy.client.get("/_up").is(200)["status"]),
        (&json!("Welcome"), &json!("ok"))
    );
}

fn documents(Bench { pair, proxy, .. }: &Bench) {
    pair.database("/docs", "", Vec::new());
    for id in ["a b", "a+b", "a/b", "100%", "日本語", "_design/a b", "_local/a/b"] {
        let path = format!(
            "/docs/{}",
            encode(id).replace("%5Fdesign%2F", "_design/").replace("%5Flocal%2F", "_local/")
        );
        let rev = pair.same("PUT", &path, json!({ "v": 1.5 }))["rev"].clone();
        let rev = pair.same("PUT", &path, json!({ "_rev": rev, "v": 2 }))["rev"].clone();
        pair.get(&path);
        assert_eq!(proxy.client.get(&format!("{path}?r=3")).is(200)["_rev"], rev);
        pair.same("DELETE", &format!("{path}?rev={}", rev.as_str().unwrap()), NONE);
        pair.get(&path);
    }
    let rev = pair.same("POST", "/docs", json!({ "_id": "posted" }))["rev"].clone();
    pair.same("PUT", "/docs/posted", json!({ "late": true }));
    pair.get("/docs/posted?open_revs=all&revs=true");
    let made = proxy.client.post("/docs", json!({ "no": "id" }));
    assert_eq!(
        proxy.client.get(made.header("location").strip_prefix(&proxy.client.base).unwrap()).is(200)["no"],
        "id"
    );
    assert_eq!(
        proxy.client.put("/docs/batched?batch=ok", json!({})).is(202),
        json!({ "ok": true, "id": "batched" })
    );
    proxy.client.get("/docs/batched").is(200);
    for query in ["", "?w=1"] {
        let path = format!("/docs/url-wins{}", query.len());
        proxy.client.put(&format!("{path}{query}"), json!({ "_id": "body" })).is(201);
        proxy.client.get(&path).is(200);
    }
    if is_couchdb() {
        pair.both(|client| client.with("if-match", rev.as_str().unwrap())).same(
            "PUT",
            "/docs/posted",
            json!({ "v": 3 }),
        );
        pair.same_in("PUT", "/docs/bad", b"{\"a\":", |body| body);
        pair.same("PUT", "/docs/bad", json!({ "_nonsense": 1 }));
        pair.same("PATCH", "/docs/_all_docs", json!({}));
        let exact = br#"{"docs":[{"_id":"exact","big":123456789012345678901234567890,"a":1,"a":2}]}"#;
        pair.same_in("POST", "/docs/_bulk_docs", exact, |body| body);
        assert_eq!(pair.cluster.get("/docs/exact").text(), pair.reference.get("/docs/exact").text());
        pair.same("PUT", "/docs/_local/listed", json!({}));
        pair.get("/docs/_local_docs?include_docs=true");
    }
}

fn attachments(Bench { pair, proxy, .. }: &Bench) {
    pair.database("/files", "", Vec::new());
    let big: Vec<u8> = (0..9_000_000u32).map(|at| (at % 251) as u8).collect();
    let mut rev = proxy
        .client
        .with("content-type", "application/octet-stream")
        .send("PUT", "/files/doc/big?w=3", &big)
        .rev();
    rev = proxy
        .client
        .with("content-type", "text/plain")
        .send("PUT", &format!("/files/doc/note?w=3&rev={rev}"), b"hello")
        .rev();
    proxy.client.with("destination", "twin").send("COPY", "/files/doc?w=3", b"").is(201);
    for id in ["doc", "twin"] {
        assert!(proxy.client.get(&format!("/files/{id}/big?r=3")).body == big);
        assert_eq!(proxy.client.get(&format!("/files/{id}/note")).text(), "hello");
    }
    proxy.client.delete(&format!("/files/doc/big?w=3&rev={rev}")).is(200);
    let multipart = "--b\r\nContent-Type: application/json\r\n\r\n{\"_id\":\"multi\",\"_attachments\":{\"a\":{\"follows\":true,\"length\":3,\"content_type\":\"x/y\"}}}\r\n\
                     --b\r\nContent-Disposition: attachment; filename=\"a\"\r\nContent-Type: x/y\r\n\r\nabc\r\n--b--";
    pair.both(|client| client.with("content-type", "multipart/related; boundary=b")).same_in(
        "PUT",
        "/files/multi",
        multipart.as_bytes(),
        |body| body,
    );
    pair.get("/files/multi?attachments=true");
    if is_couchdb() {
        pair.both(|client| client.with("destination", "multi2")).same("COPY", "/files/multi", NONE);
        pair.get("/files/multi2?attachments=true");
        for query in ["", "?r=2"] {
            let part = proxy.client.with("range", "bytes=251-253").get(&format!("/files/twin/big{query}"));
            assert_eq!((part.status, part.body), (206, vec![0, 1, 2]));
        }
        let whole = proxy.client.with("accept", "multipart/related").get("/files/multi?attachments=true&r=2");
        assert!(
            whole.header("content-type").starts_with("multipart/related") && whole.text().contains("abc")
        );
    }
    proxy.ok(&["verify", "files"]);
}

fn design_documents_are_everywhere_and_counted_once(Bench { pair, rig, .. }: &Bench) {
    pair.database(
        "/designs",
        "",
        ["a", "_design/x", "_design/y", "_design/z"].map(|id| json!({ "_id": id })).into(),
    );
    let rev = pair.get("/designs/_design/z")["_rev"].clone();
    pair.same("DELETE", &format!("/designs/_design/z?rev={}", rev.as_str().unwrap()), NONE);
    for node in &rig.nodes[..3] {
        for copy in node.copies_of("designs") {
            assert_eq!(
                [
                    node.client.get(&format!("/{copy}/_design/x")).status,
                    node.client.get(&format!("/{copy}/_design/z")).status
                ],
                [200, 404]
            );
        }
    }
    pair.same_in("GET", "/designs", b"", |info| {
        json!([info["db_name"], info["doc_count"], info["doc_del_count"]])
    });
    pair.get("/designs/_all_docs");
    pair.get("/designs/_design_docs?startkey=%22_design%2Fy%22");
}

fn bulk_writes(Bench { pair, proxy, .. }: &Bench) {
    pair.database("/bulk", "", (0..40).map(|n| json!({ "_id": format!("d{n:02}"), "n": n })).collect());
    let docs = json!({ "docs": [{ "_id": "z" }, { "_id": "d07" }, { "no": "id" }, { "_id": "_local/l" }, { "_id": "a" }] });
    let rows = proxy.client.post("/bulk/_bulk_docs", docs).is(201);
    let seen: Vec<_> = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| (row["id"].as_str().unwrap().len(), row["ok"] == true))
        .collect();
    assert_eq!(seen, [(1, true), (3, false), (32, true), (8, true), (1, true)]);
    proxy.client.get("/bulk/_local/l?r=3").is(200);
    let branches: Vec<_> =
        ["a", "b"].map(|side| json!({ "_id": "fork", "_rev": format!("1-{}", side.repeat(32)) })).into();
    pair.same("POST", "/bulk/_bulk_docs", json!({ "docs": branches, "new_edits": false }));
    pair.get("/bulk/fork?conflicts=true");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(br#"{"docs":[{"_id":"zipped"},{"_id":"zipped2"}]}"#).unwrap();
    proxy
        .client
        .with("content-encoding", "gzip")
        .send("POST", "/bulk/_bulk_docs", &gzip.finish().unwrap())
        .is(201);
    let chunked = ureq::SendBody::from_owned_reader(&br#"{"docs":[{"_id":"chunked"}]}"#[..]);
    assert_eq!(proxy.client.open("POST", "/bulk/_bulk_docs", chunked).unwrap().status(), 201);
    ["zipped", "chunked"].into_iter().for_each(|id| drop(proxy.client.get(&format!("/bulk/{id}")).is(200)));
}

fn a_bulk_request_that_is_refused_stores_nothing(Bench { pair, proxy, .. }: &Bench) {
    pair.database("/whole", "", Vec::new());
    let mut bad = vec![json!({ "_id": "_x" }), json!({ "_id": "x", "_nonsense": 1 }), json!({ "_id": 7 })];
    if is_couchdb() {
        bad.extend([
            json!({ "_id": "x", "_rev": "no" }),
            json!({ "_id": "x", "_attachments": { "a": { "data": "!" } } }),
            json!(7),
        ]);
    }
    for bad in bad {
        let docs: Vec<_> = (0..20).map(|n| json!({ "_id": format!("good{n}") })).chain([bad]).collect();
        assert!(pair.same("POST", "/whole/_bulk_docs", json!({ "docs": docs }))["error"].is_string());
    }
    assert_eq!(proxy.client.get("/whole").is(200)["doc_count"], 0);
}

fn bulk_reads(Bench { pair, proxy, .. }: &Bench) {
    pair.database("/reads", "", (0..30).map(|n| json!({ "_id": format!("d{n:02}") })).collect());
    let rev = |n: usize| pair.reference.get(&format!("/reads/d{n:02}")).json()["_rev"].clone();
    let wanted: Vec<_> = (0..20).rev().map(|n| json!({ "id": format!("d{n:02}"), "rev": rev(n) })).collect();
    pair.same("POST", "/reads/_bulk_get?revs=true&latest=true", json!({ "docs": wanted }));
    let asked: Value =
        (0..12).map(|n| (format!("d{n:02}"), json!([rev(n), format!("9-{}", "f".repeat(32))]))).collect();
    pair.same("POST", "/reads/_revs_diff", asked.clone());
    assert_eq!(proxy.client.post("/reads/_ensure_full_commit", NONE).is(201)["ok"], true);
    if is_couchdb() {
        pair.same("POST", "/reads/_missing_revs", asked);
        pair.same(
            "POST",
            "/reads/_bulk_get",
            json!({ "docs": [{ "id": "d01" }, {}, { "id": "absent" }, { "id": "d01" }] }),
        );
        let reply = proxy
            .client
            .with("accept", "multipart/mixed")
            .post("/reads/_bulk_get", json!({ "docs": wanted }));
        let boundary = format!("--{}", reply.header("content-type").split('"').nth(1).unwrap());
        let text = reply.text();
        let parts: Vec<&str> = text.split(&boundary).collect();
        assert_eq!((parts.len(), parts[0], parts[21]), (22, "", "--"), "{text}");
        assert!(
            parts[1..21].iter().all(|part| part.ends_with("}\r\n")
                && serde_json::from_str::<Value>(part.split_once("\r\n\r\n").unwrap().1).is_ok()),
            "{text}"
        );
    }
}

fn people(pair: &Pair, db: &str) {
    let person = |n: usize| json!({ "_id": format!("{}{n}", ["p", "Q"][n % 2]), "age": n * 7 % 23, "at": { "city": (["b", "A", "é"][n % 3]), "n": n } });
    pair.database(db, "", (0..90).map(person).collect());
    pair.same(
        "POST",
        &format!("{db}/_index"),
        json!({ "index": { "fields": ["age"] }, "name": "age", "ddoc": "age" }),
    );
    pair.same("POST", &format!("{db}/_index"), json!({ "index": { "fields": ["at.city", "age"] } }));
}

fn mango(Bench { pair, proxy, .. }: &Bench) {
    people(pair, "/mango");
    pair.get("/mango/_index");
    for body in [
        json!({ "selector": { "age": { "$gte": 9 } }, "sort": ["age"], "limit": 15, "skip": 4 }),
        json!({ "selector": { "age": { "$lt": 9 } }, "sort": [{ "age": "desc" }], "fields": ["at.n"], "limit": 100 }),
        json!({ "selector": { "at.city": { "$gte": "A" }, "age": { "$gte": 0 } }, "sort": ["at.city", "age"], "fields": ["_id", "at"], "limit": 40 }),
        json!({ "selector": { "age": { "$gte": 3 } }, "use_index": ["age", "age"] }),
        json!({ "selector": { "at.n": { "$in": [1, 2, 3, 50] } } }),
    ] {
        assert!(!pair.same("POST", "/mango/_find", body)["docs"].as_array().unwrap().is_empty());
    }
    let plan = proxy.client.post("/mango/_explain", json!({ "selector": { "age": 3 } })).is(200);
    assert_eq!((&plan["dbname"], &plan["index"]["name"]), (&json!("mango"), &json!("age")));
    if is_couchdb() {
        pair.same("POST", "/mango/_find", json!({ "selector": { "age": 3 }, "sort": ["nothing"] }));
        let stats = |found: Value| {
            json!([
                found["execution_stats"]["results_returned"],
                found["execution_stats"]["total_docs_examined"]
            ])
        };
        pair.same_in("POST", "/mango/_find", br#"{"selector":{"age":3},"execution_stats":true}"#, stats);
    }
    pair.same("DELETE", "/mango/_index/_design/age/json/age", NONE);
    pair.get("/mango/_index");
    proxy.ok(&["verify", "mango"]);
}

fn mango_pages(Bench { pair, proxy, .. }: &Bench) {
    people(pair, "/pages");
    for (at, mut body) in [
        json!({ "selector": { "age": { "$gte": 0 } }, "sort": [{ "age": "desc" }] }),
        json!({ "selector": { "at.n": { "$gte": 0 } } }),
    ]
    .into_iter()
    .enumerate()
    {
        body["limit"] = 1000.into();
        let all = pair.same("POST", "/pages/_find", body.clone())["docs"].clone();
        body["limit"] = 11.into();
        let mut paged = Vec::new();
        while let page = proxy.client.post("/pages/_find", body.clone()).is(200)
            && page["docs"] != json!([])
        {
            paged.extend(page["docs"].as_array().unwrap().clone());
            body["bookmark"] = page["bookmark"].clone();
            // Deleting what has been read must not make the next page lose a document.
            if at == 1 {
                let last = paged.last().unwrap();
                proxy
                    .client
                    .delete(&format!(
                        "/pages/{}?rev={}",
                        last["_id"].as_str().unwrap(),
                        last["_rev"].as_str().unwrap()
                    ))
                    .is(200);
            }
        }
        assert_eq!(json!(paged), all);
    }
    proxy.client.post("/pages/_find", json!({ "selector": {}, "bookmark": "damaged" })).is(400);
}

fn functions(Bench { pair, proxy, .. }: &Bench) {
    let design = json!({
        "_id": "_design/f",
        "shows": { "n": "function (doc) { return 'n is ' + doc.n; }" },
        "updates": { "add": "function (doc, req) { doc = doc || {_id: req.query.as || req.id, n: 0}; doc.n++; return [doc, 'added']; }" },
    });
    pair.database("/functions", "", vec![design]);
    for id in ["a", "b", "c", "a"] {
        pair.same("PUT", &format!("/functions/_design/f/_update/add/{id}"), json!({}));
        pair.get(&format!("/functions/_design/f/_show/n/{id}"));
    }
    if is_couchdb() {
        pair.same("PUT", "/functions/_design/f/_update/add/new?as=elsewhere", json!({}));
        pair.get("/functions/elsewhere");
    }
    proxy.ok(&["verify", "functions"]);
    for path in ["_list/l/v", "_search/s", "_rewrite/x", "_update/add"] {
        assert_eq!(
            proxy.client.post(&format!("/functions/_design/f/{path}"), json!({})).is(501)["error"],
            "not_implemented"
        );
    }
}

fn housekeeping(Bench { pair, proxy, rig }: &Bench) {
    pair.database("/house", "", (0..10).map(|n| json!({ "_id": format!("d{n}") })).collect());
    let client = &proxy.client;
    client.post("/house/_compact", NONE).is(202);
    client.post("/house/_view_cleanup", NONE).is(202);
    assert_eq!(client.get("/_membership").is(200)["cluster_nodes"], json!(["node1", "node2", "node3"]));
    let home = client.get("/house/_shards/d1").is(200);
    assert_eq!(
        client.get("/house/_shards").is(200)["shards"][home["range"].as_str().unwrap()],
        home["nodes"]
    );
    let infos = client.post("/_dbs_info", json!({ "keys": ["house", "absent"] })).is(200);
    assert_eq!((&infos[0]["info"]["doc_count"], &infos[1]["error"]), (&json!(10), &json!("not_found")));
    assert_eq!(client.get("/_utils").status, pair.reference.get("/_utils").status);
    if !is_couchdb() {
        return assert_eq!(client.get("/_db_updates").status, pair.reference.get("/_db_updates").status);
    }
    assert_eq!(client.get("/_utils").header("location"), format!("{}/_utils/", client.base));
    pair.same("PUT", "/house/_revs_limit", json!(7));
    assert!(
        rig.nodes[1].copies_of("house").iter().all(|copy| rig.nodes[1]
            .client
            .get(&format!("/{copy}/_revs_limit"))
            .json()
            == 7)
    );
    let revs: Value = ["d1", "d2", "d3"]
        .map(|id| (id, json!([pair.get(&format!("/house/{id}"))["_rev"]])))
        .into_iter()
        .collect();
    pair.same("POST", "/house/_purge", revs);
    pair.get("/house/_all_docs");

    let browser = client.with("origin", "http://app.test");
    let preflight =
        browser.anonymous().with("access-control-request-method", "PUT").send("OPTIONS", "/house/d4", b"");
    for reply in
        [preflight, browser.get("/house/d4"), browser.get("/house/_all_docs"), browser.get("/absent")]
    {
        assert_eq!(reply.header("access-control-allow-origin"), "http://app.test", "{reply:?}");
    }
    client.create("/_global_changes");
    let since = client.get("/_db_updates?since=now").is(200)["last_seq"].as_str().unwrap().to_string();
    client.create("/announced");
    wait("the new database is announced", || {
        client
            .get(&format!("/_db_updates?feed=longpoll&since={since}"))
            .text()
            .contains(r#"{"db_name":"announced","type":"created""#)
    });
    client.delete("/_global_changes").is(200);
}

fn partitions(Bench { pair, proxy, .. }: &Bench) {
    if !is_couchdb() {
        return drop(proxy.client.put("/parts?partitioned=true", NONE).is(501));
    }
    pair.same("PUT", "/parts?partitioned=true", NONE);
    let view = json!({ "v": { "map": "function (doc) { emit(doc.n); }" } });
    let mut docs: Vec<_> = (0..40).map(|n| json!({ "_id": format!("key{}:{n}", n % 7), "n": n })).collect();
    docs.extend([
        json!({ "_id": "_design/within", "views": view }),
        json!({ "_id": "_design/all", "views": view, "options": { "partitioned": false } }),
    ]);
    pair.same("POST", "/parts/_bulk_docs", json!({ "docs": docs }));
    for path in ["_all_docs", "key3:3", "_design/all/_view/v", "_design/within/_view/v"] {
        pair.get(&format!("/parts/{path}"));
    }
    for path in ["_all_docs", "_design/within/_view/v"] {
        pair.same_in("GET", &format!("/parts/_partition/key3/{path}"), b"", |listing| {
            listing["rows"].clone()
        });
    }
    pair.same("PUT", "/parts/no-partition", json!({}));
    pair.same("POST", "/parts/_partition/key3/_find", json!({ "selector": { "n": { "$gt": 5 } } }));
    pair.same_in("GET", "/parts/_partition/key3", b"", |info| json!([info["db_name"], info["doc_count"]]));
    assert_eq!(
        proxy.client.get("/parts/_shards/key3:a").is(200),
        proxy.client.get("/parts/_shards/key3:b").is(200)
    );
}

fn nonsense_and_excess_are_refused(Bench { proxy, .. }: &Bench) {
    let client = &proxy.client;
    client.create("/strict?q=2");
    client.put("/strict/_design/d", json!({ "views": { "v": { "map": "function (doc) {}" } } })).is(201);
    for path in [
        "doc?r=0",
        "doc?r=x",
        "doc?w=-1",
        "_all_docs?limit=-1",
        "_all_docs?keys=7",
        "_all_docs?startkey=%7B",
        "_design/d/_view/v?skip=1.5",
        "_design/d/_view/v?descending=maybe",
        "_design/d/_view/v?group_level=x",
        "_changes?since=7-damaged",
        "_changes?feed=sideways",
        "_changes?limit=x",
        "_changes?heartbeat=-1",
    ] {
        assert!(client.get(&format!("/strict/{path}")).is(400)["error"].is_string());
    }
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(2000), "]".repeat(2000));
    assert!(
        client.send("PUT", "/strict/deep", deep.as_bytes()).is(400)["reason"]
            .to_string()
            .contains("1000 on depth")
    );
    let keys = client.post("/strict/_all_docs", json!({ "keys": vec![0; 100_001] }));
    assert!(keys.is(413)["reason"].to_string().contains("100000 on the number of keys"));
    let mut megabyte = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    megabyte.write_all(&vec![b' '; 1 << 20]).unwrap();
    let bomb = client.with("content-encoding", "gzip").send(
        "POST",
        "/strict/_bulk_docs",
        &megabyte.finish().unwrap().repeat(130),
    );
    assert!(bomb.is(413)["reason"].to_string().contains("128 MiB"));
}
