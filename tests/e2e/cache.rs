//! nginx's cache in front of the module: a hit asks nobody, is never stale, and is never another login's.

pub mod bounds;
pub mod proxies;
pub mod revalidating;

use std::time::SystemTime;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sectional_tests::{Behaviour, Client, Link, Proxy, Reply, Rig, until, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    a_hit_asks_nobody_and_a_write_ends_only_what_it_concerns,
    a_read_that_overlaps_a_write_is_not_kept,
    a_change_of_access_holds_at_once,
    no_entry_outlives_its_cookie_or_token,
    without_its_sidecar_nginx_serves_no_hit,
    what_depends_on_the_user_is_never_stored,
    no_credential_is_written_to_the_cache,
    a_location_that_logs_its_clients_in_shares_no_entry,
    a_client_cannot_turn_on_the_shards_cache,
];

struct Setup {
    proxy: Proxy,
    link: Link,
    rig: Rig,
}

const VIEW: &str = "/db/_design/d/_view/v";
/// `cache.conf` serves this one for 10 s without asking.
const REPORT: &str = "/db/_design/reports/_view/v";
const GREETING: &str = "/db/_design/d/_show/greeting/d00002";

impl Setup {
    /// With `/db`, whose members are ann and bob.
    fn with(conf: &str) -> Setup {
        let rig = Rig::new(1);
        let (mut links, map) = rig.linked("--q 2");
        let mut proxy = rig.unstarted(&map).started();
        proxy.start_nginx(conf);
        let client = &proxy.client;
        client.create("/db");
        client.fill("/db", "d", 20);
        let show = "function (doc, req) { return {body: 'for ' + req.userCtx.name, headers: {'Cache-Control': 'max-age=600'}}; }";
        let design = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } }, "shows": { "greeting": show } });
        for name in ["d", "reports"] {
            client.put(&format!("/db/_design/{name}"), design.clone()).is(201);
        }
        client.put("/db/_security", json!({ "members": { "names": ["ann", "bob"] } })).is(200);
        Setup { proxy, link: links.remove(0), rig }
    }

    fn new() -> Setup {
        Setup::with(&Proxy::conf("cache.conf"))
    }

    fn configure(&self, setting: &str, value: &str) {
        self.rig.nodes[0].client.put(&format!("/_node/_local/_config/{setting}"), json!(value)).is(200);
    }

    /// ann and bob, in a `_users` that lets each read their own record.
    fn users(&self) -> [Client; 2] {
        self.configure("couchdb/users_db_security_editable", "true");
        let client = &self.proxy.client;
        client.put("/_users/_security", json!({})).is(200);
        ["ann", "bob"].map(|name| {
            let user =
                json!({ "name": name, "password": format!("{name}s-secret"), "type": "user", "roles": [] });
            client.put(&format!("/_users/org.couchdb.user:{name}"), user).is(201);
            client.login(name, &format!("{name}s-secret"))
        })
    }
}

#[track_caller]
fn outcome(reply: Reply) -> String {
    reply.is(200);
    reply.header("x-cache").into()
}

fn with_cookie(client: &Client, name: &str) -> (Client, String) {
    let session =
        client.anonymous().post("/_session", json!({ "name": name, "password": format!("{name}s-secret") }));
    let cookie = session.header("set-cookie").split(';').next().unwrap();
    (client.anonymous().with("cookie", cookie), cookie.strip_prefix("AuthSession=").unwrap().into())
}

fn assert_each_gets_their_own(setup: &Setup) {
    let [ann, bob] = setup.users();
    let record = "/_users/org.couchdb.user:ann";
    for _ in 0..2 {
        assert_eq!([ann.get(GREETING).text(), bob.get(GREETING).text()], ["for ann", "for bob"]);
        ann.anonymous().get(GREETING).is(401);
        assert!(ann.get(record).is(200)["derived_key"].is_string());
        bob.get(record).is(404);
    }
    // With these, bob may read the record, but not all of it.
    setup.configure("chttpd_auth/users_db_public", "true");
    setup.configure("chttpd_auth/public_fields", "name");
    for client in [&ann, &bob, &ann.anonymous()] {
        let want = client.at(&setup.rig.nodes[0].client.base).get(record);
        let got = client.get(record);
        assert_eq!((got.status, got.text()), (want.status, want.text()));
    }
    for path in [GREETING, record] {
        assert!(matches!(&*outcome(ann.get(path)), "MISS" | ""), "{path}");
    }
}

fn what_depends_on_the_user_is_never_stored() {
    assert_each_gets_their_own(&Setup::new());
}

fn a_client_cannot_turn_on_the_shards_cache() {
    let Setup { proxy, .. } = &Setup::with(&Proxy::conf("gzip.conf"));
    for token in ["0", "0000000000000000-0"] {
        let client = proxy.client.with("x-sectional-cache", token);
        for n in [-1, -2, -3].map(|n| n * token.len() as i64) {
            // With one copy this goes straight to the node, so the sidecar would not know of it.
            update(&client, "/db/d00002", n);
            for _ in 0..2 {
                assert_eq!(client.get(&format!("{VIEW}?limit=1")).is(200)["rows"][0]["key"], n);
            }
        }
    }
    assert_eq!(proxy.metric("sectional_shard_cache_hits_total"), 0.0);
}

fn a_location_that_logs_its_clients_in_shares_no_entry() {
    let published = format!(
        "location /public/ {{ proxy_pass http://couch/db/; proxy_set_header Authorization \"{}\"; }}
         # These views",
        crate::ADMIN_LOGIN
    );
    let Setup { proxy, .. } = &Setup::with(&Proxy::conf("cache.conf").replace("# These views", &published));
    let stranger = proxy.client.anonymous();
    until_hit(&stranger, "/public/d00002");
    stranger.get("/db/d00002").is(401);
}

fn no_credential_is_written_to_the_cache() {
    let setup = Setup::new();
    let [ann, _] = setup.users();
    let (by_cookie, cookie) = with_cookie(&ann, "ann");
    for client in [&setup.proxy.client, &by_cookie] {
        ["/db/d00002", VIEW, REPORT].into_iter().for_each(|path| drop(until_hit(client, path)));
    }
    let stored = || -> Vec<String> {
        let files = std::fs::read_dir(setup.proxy.dir.join("cache")).unwrap().flatten();
        files.map(|file| String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into()).collect()
    };
    sectional_tests::wait("the replies are stored", || stored().len() >= 3);
    for file in stored() {
        assert!(!file.contains(&cookie) && !file.contains(&crate::ADMIN_LOGIN["Basic ".len()..]), "{file}");
    }
}

/// Asks until nginx answers by itself.
#[track_caller]
fn until_answered_alone(what: &str, ask: impl Fn() -> Reply) -> Reply {
    until(&format!("{what} is a hit"), || Some(ask()).filter(|reply| reply.header("x-cache") == "HIT"))
}

#[track_caller]
fn until_hit(client: &Client, path: &str) -> Reply {
    until_answered_alone(path, || client.get(path))
}

fn update(client: &Client, path: &str, n: i64) -> String {
    client.put(path, json!({ "_rev": client.get(path).is(200)["_rev"], "n": n })).rev()
}

fn by_name(client: &Client, name: &str) -> Client {
    client.anonymous().with("x-auth-couchdb-username", name)
}

/// Repeats a trial until no other event has disturbed it. Everything leaves the cache when a node
/// seems to have been away, which a busy machine can cause.
#[track_caller]
fn undisturbed(what: &str, trial: impl FnMut() -> bool) {
    wait(what, trial);
}

fn a_hit_asks_nobody_and_a_write_ends_only_what_it_concerns() {
    let Setup { proxy, link, .. } = &Setup::new();
    let client = &proxy.client;
    client
        .with("content-type", "text/plain")
        .send(
            "PUT",
            &format!("/db/photo/file?rev={}", client.put("/db/photo", json!({ "n": 50 })).rev()),
            b"one",
        )
        .is(201);
    let (page, find) = (format!("{VIEW}?limit=5"), |n: i64| json!({ "selector": { "n": { "$lt": n } } }));
    let reads: [(&str, &dyn Fn() -> Reply); 6] = [
        ("/d00002", &|| client.get("/db/d00002")),
        ("/photo/file", &|| client.get("/db/photo/file")),
        ("/_view/v", &|| client.get(&page)),
        ("/_all_docs?limit", &|| client.get("/db/_all_docs?limit=9")),
        ("/_find", &|| client.post("/db/_find", find(1))),
        ("/_view/v", &|| client.post(VIEW, json!({ "keys": [1] }))),
    ];
    for (on_node, read) in reads {
        undisturbed(on_node, || {
            let (stored, asked) = (until_answered_alone(on_node, read), link.requests(on_node).len());
            assert_eq!(read().text(), stored.text());
            link.requests(on_node).len() == asked
        });
    }
    assert_eq!(
        [1, 3].map(|n| client.post("/db/_find", find(n)).is(200)["docs"].as_array().unwrap().len()),
        [1, 3]
    );
    assert_eq!(outcome(client.get("/db/_changes")), "");

    let mut n = 0;
    let home = proxy.locate("db", "d00002").name;
    undisturbed("only the shard that changed is asked", || {
        ["/db/d00002", "/db/d00003", &page].into_iter().for_each(|path| drop(until_hit(client, path)));
        n -= 1;
        let (rev, asked) = (update(client, "/db/d00002", n), link.requests("/_design/d").len());
        assert_eq!(client.get("/db/d00002").is(200)["_rev"], rev);
        assert_eq!(client.get(&page).is(200)["rows"][0]["key"], n);
        let since = link.requests("/_design/d").split_off(asked);
        assert_eq!(client.post("/db/_find", find(0)).is(200)["docs"][0]["_rev"], rev);
        since.iter().all(|head| head.contains(&home)) && outcome(client.get("/db/d00003")) == "HIT"
    });

    // Every other way of writing.
    let rev = |path| until_hit(client, path).is(200)["_rev"].clone();
    let attach = format!("/db/photo/file?rev={}", rev("/db/photo").as_str().unwrap());
    client.with("content-type", "text/plain").send("PUT", &attach, b"two").is(201);
    assert_eq!(client.get("/db/photo/file").text(), "two");
    client
        .post("/db/_bulk_docs", json!({ "docs": [{ "_id": "d00004", "_rev": rev("/db/d00004"), "n": 99 }] }))
        .is(201);
    assert_eq!(client.get("/db/d00004").is(200)["n"], 99);
    let form = format!(
        "--b\r\nContent-Disposition: form-data; name=\"_rev\"\r\n\r\n{}\r\n--b\r\nContent-Disposition: form-data; \
         name=\"_attachments\"; filename=\"f.txt\"\r\nContent-Type: text/plain\r\n\r\nhello\r\n--b--\r\n",
        rev("/db/d00007").as_str().unwrap()
    );
    let browser =
        client.with("content-type", "multipart/form-data; boundary=b").with("referer", &client.base);
    let uploaded = browser.send("POST", "/db/d00007", form.as_bytes()).rev();
    assert_eq!(client.get("/db/d00007").is(200)["_rev"], uploaded);
    client.delete(&format!("/db/d00005?rev={}", rev("/db/d00005").as_str().unwrap())).is(200);
    client.get("/db/d00005").is(404);
    client.post("/db/_purge", json!({ "d00006": [rev("/db/d00006")] })).is(201);
    client.get("/db/d00006").is(404);
    until_hit(client, &page);
    let views = json!({ "v": { "map": "function (doc) { emit('new'); }" } });
    client.put("/db/_design/d", json!({ "_rev": rev("/db/_design/d"), "views": views })).is(201);
    assert_eq!(client.get(&page).is(200)["rows"][0]["key"], "new");
    rev("/db/d00007");
    client.delete("/db").is(200);
    client.get("/db/d00007").is(404);
}

fn a_read_that_overlaps_a_write_is_not_kept() {
    let Setup { proxy: Proxy { client, .. }, link, .. } = &Setup::new();
    let old = until_hit(client, "/db/d00002").is(200)["_rev"].clone();
    link.set(Behaviour::Hold("PUT /".into()));
    let new = std::thread::scope(|scope| {
        let writing = scope.spawn(|| client.put("/db/d00002", json!({ "_rev": old })).rev());
        wait("the write is on its way", || {
            link.requests("PUT /").iter().any(|head| head.contains("/d00002"))
        });
        for _ in 0..3 {
            assert_ne!(outcome(client.get("/db/d00002")), "HIT");
        }
        link.set(Behaviour::Open);
        writing.join().unwrap()
    });
    assert_eq!(client.get("/db/d00002").is(200)["_rev"], new);
}

fn a_change_of_access_holds_at_once() {
    let setup = Setup::new();
    let ([ann, bob], admin) = (setup.users(), &setup.proxy.client);
    let (page, record) = (format!("{VIEW}?limit=5"), "/_users/org.couchdb.user:bob");
    let paths = ["/db/d00002", &page];
    let cache = |client: &Client| paths.iter().for_each(|path| drop(until_hit(client, path)));
    let edit_bob = |field: &str, value: Value| {
        let mut user = admin.get(record).is(200);
        user[field] = value;
        admin.put(record, user).is(201);
    };
    // A node takes a moment to forget a user, and until then no proxy could do better.
    let is_refused = |client: &Client, status| {
        let on_node = client.at(&setup.rig.nodes[0].client.base);
        let copy = &setup.rig.nodes[0].copies_of("db")[0];
        wait("the node refuses", || on_node.get(&format!("/{copy}")).status == status);
        paths.iter().for_each(|path| drop(client.get(path).is(status)));
    };
    edit_bob("roles", json!(["staff"]));
    cache(&ann);
    admin.put("/db/_security", json!({ "members": { "roles": ["staff"] } })).is(200);
    is_refused(&ann, 403);
    cache(&bob);
    for stranger in [ann.anonymous(), by_name(&ann, "eve")] {
        assert!(paths.iter().all(|path| matches!(stranger.get(path).status, 401 | 403)));
    }
    edit_bob("roles", json!([]));
    is_refused(&bob, 403);
    edit_bob("roles", json!(["staff"]));
    cache(&bob);
    edit_bob("password", json!("another"));
    is_refused(&bob, 401);
}

fn no_entry_outlives_its_cookie_or_token() {
    let setup = Setup::new();
    let [ann, _] = setup.users();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (page, mut expiry) = (format!("{VIEW}?limit=5"), 0);
    // These nodes ignore the token, so what shows is only whether one is asked.
    let with_token = |expiry: u64| {
        let claims = BASE64_URL_SAFE_NO_PAD.encode(json!({ "exp": expiry }).to_string());
        by_name(&ann, "ann").with("authorization", &format!("Bearer e30.{claims}.x"))
    };
    wait("a token has hits", || {
        expiry = now() + 2;
        (0..3).any(|_| outcome(with_token(expiry).get(&page)) == "HIT")
    });
    wait("the token has expired", || now() >= expiry);
    let asked = setup.link.requests("/_view/v").len();
    assert_ne!(outcome(with_token(expiry).get(&page)), "HIT");
    assert!(setup.link.requests("/_view/v").len() >= asked + 2, "both shards are asked");

    setup.proxy.client.put("/_node/_local/_config/chttpd_auth/timeout", json!("4")).is(200);
    let (mut client, on_node) = (ann.clone(), &setup.rig.nodes[0].client.base);
    wait("a cookie has hits", || {
        client = with_cookie(&ann, "ann").0;
        let is_stored = |path: &&str| (0..3).any(|_| client.get(path).header("x-cache") == "HIT");
        ["/db/d00002", &page].iter().all(is_stored)
    });
    let mut renewed = [false; 2];
    wait("the cookie has expired", || {
        let is_over = client.at(on_node).get("/_session").is(200)["userCtx"]["name"].is_null();
        for (path, renewed) in ["/db/d00002", &page].into_iter().zip(&mut renewed) {
            let reply = client.get(path);
            assert!(!is_over || reply.status == 401, "{path}: {}", reply.status);
            assert!(reply.header("x-cache") != "HIT" || reply.header("set-cookie").is_empty());
            *renewed |= reply.header("set-cookie").starts_with("AuthSession=");
        }
        is_over
    });
    assert_eq!(renewed, [true; 2]);
}

fn without_its_sidecar_nginx_serves_no_hit() {
    let mut setup = Setup::new();
    let (client, page) = (setup.proxy.client.clone(), format!("{VIEW}?limit=5"));
    ["/db/d00002", "/db/d00003", &page].into_iter().for_each(|path| drop(until_hit(&client, path)));
    setup.proxy.kill_sidecar();
    wait("hits have stopped", || client.get("/db/d00003").status == 503);
    client.get(&page).is(503);
    let copy = setup.proxy.locate("db", "d00003").name;
    let rev = update(&setup.rig.nodes[0].client, &format!("/{copy}/d00003"), -2);
    setup.proxy.start_sidecar();
    assert_eq!(until_hit(&client, "/db/d00003").is(200)["_rev"], rev);
    assert_eq!(until_hit(&client, &page).is(200)["rows"][0]["key"], -2);

    // A table that is cut short or lost is made again, and brings nothing old back.
    let table = setup.proxy.dir.join("shards.json.generations");
    for damage in [&(|| std::fs::write(&table, "")) as &dyn Fn() -> _, &|| std::fs::remove_file(&table)] {
        damage().unwrap();
        let rev = update(&client, "/db/d00003", 0);
        wait("the table is whole", || std::fs::metadata(&table).is_ok_and(|meta| meta.len() > 1 << 19));
        wait("the write is seen", || until_hit(&client, "/db/d00003").is(200)["_rev"] == rev);
    }
}
