//! Who may do what: every route as four kinds of user, against a standalone node.

use sectional_tests::{Client, Pair, wait};
use serde_json::{Value, json};

use crate::Bench;

sectional_tests::tests![
    every_route_admits_whom_a_standalone_node_admits,
    an_etag_opens_nothing_to_a_stranger,
    our_own_routes_need_an_admin,
    our_own_state_is_out_of_reach,
    logins_hold_on_every_shard,
    validation_holds_on_every_shard,
    a_new_password_holds_on_every_node_at_once,
    a_feed_ends_in_good_order_with_its_access,
    a_challenge_reaches_the_client,
    status_reports_unshared_secrets,
];

/// Two users, and a database `/private` of which one is a member.
fn private(options: &str) -> Bench {
    let bench = Bench::new();
    let pair = &bench.pair;
    for name in ["member", "outsider"] {
        let user = json!({ "name": name, "password": name, "type": "user", "roles": [] });
        pair.ok_in(
            "PUT",
            &format!("/_users/org.couchdb.user:{name}"),
            user.to_string().as_bytes(),
            |reply| reply["ok"].clone(),
        );
    }
    let design = json!({
        "_id": "_design/d",
        "views": { "v": { "map": "function (doc) { emit(doc._id, {_id: 'd1'}); }", "reduce": "_count" } },
        "shows": { "s": "function (doc) { return 'shown'; }" },
        "validate_doc_update": "function (doc) { if (doc.bad) throw({forbidden: 'bad'}); }",
    });
    pair.database(
        "/private",
        options,
        (0..12).map(|n| json!({ "_id": format!("d{n}") })).chain([design]).collect(),
    );
    pair.ok(
        "PUT",
        "/private/_security",
        json!({ "admins": { "names": [], "roles": [] }, "members": { "names": ["member"], "roles": [] } }),
    );
    bench
}

fn users(pair: &Pair) -> [(&'static str, Pair); 4] {
    let named = |name: &'static str| (name, pair.both(|client| client.login(name, name)));
    [("anonymous", pair.both(Client::anonymous)), named("outsider"), named("member"), ("admin", pair.clone())]
}

fn every_route_admits_whom_a_standalone_node_admits() {
    let Bench { pair, .. } = &private("");
    let routes = [
        ("GET", "/", json!(null)),
        ("GET", "/_session", json!(null)),
        ("GET", "/_all_dbs", json!(null)),
        ("GET", "/_active_tasks", json!(null)),
        ("PUT", "/new-USER", json!(null)),
        ("DELETE", "/new-USER", json!(null)),
        ("GET", "/private", json!(null)),
        ("POST", "/private", json!({ "_id": "posted-USER" })),
        ("GET", "/private/d1", json!(null)),
        ("GET", "/private/d1?r=3", json!(null)),
        ("PUT", "/private/doc-USER", json!({})),
        ("PUT", "/private/direct-USER?w=1", json!({})),
        ("PUT", "/private/file-USER/name", json!({})),
        ("PUT", "/private/_local/USER", json!({})),
        ("GET", "/private/_local/member", json!(null)),
        ("PUT", "/private/_design/USER", json!({})),
        ("GET", "/private/_design/d", json!(null)),
        ("GET", "/private/_design/d/_view/v", json!(null)),
        ("GET", "/private/_design/d/_view/v?reduce=false&include_docs=true&limit=3", json!(null)),
        ("GET", "/private/_design/d/_show/s/d1", json!(null)),
        ("GET", "/private/_all_docs", json!(null)),
        ("POST", "/private/_all_docs", json!({ "keys": ["d1"] })),
        ("GET", "/private/_changes", json!(null)),
        ("GET", "/private/_changes?feed=longpoll", json!(null)),
        (
            "POST",
            "/private/_bulk_docs",
            json!({ "docs": [{ "_id": "a-USER" }, { "_id": "b-USER" }, { "_id": "c-USER" }] }),
        ),
        ("POST", "/private/_bulk_get", json!({ "docs": [{ "id": "d1" }] })),
        ("POST", "/private/_revs_diff", json!({ "d1": ["1-a"] })),
        ("GET", "/private/_security", json!(null)),
        ("POST", "/private/_compact", json!(null)),
        ("GET", "/_membership", json!(null)),
        ("POST", "/_dbs_info", json!({ "keys": ["private"] })),
        ("GET", "/_scheduler/jobs", json!(null)),
        ("GET", "/_replicator/_all_docs", json!(null)),
        ("GET", "/_users/_all_docs", json!(null)),
        ("GET", "/_users/org.couchdb.user:member", json!(null)),
        ("POST", "/private/_find", json!({ "selector": {} })),
        ("POST", "/private/_explain", json!({ "selector": {} })),
        ("POST", "/private/_index", json!({ "index": { "fields": ["USER"] } })),
        ("GET", "/private/_index", json!(null)),
        ("GET", "/private/_design_docs", json!(null)),
        ("GET", "/private/_local_docs", json!(null)),
        ("POST", "/private/_all_docs/queries", json!({ "queries": [{}] })),
        ("GET", "/private/_design/d/_info", json!(null)),
        ("GET", "/private/_shards", json!(null)),
        ("POST", "/private/_missing_revs", json!({ "d1": ["1-a"] })),
        ("POST", "/private/_ensure_full_commit", json!(null)),
        ("POST", "/private/_view_cleanup", json!(null)),
        ("POST", "/private/_purge", json!({ "absent": ["1-a"] })),
        ("PUT", "/private/_revs_limit", json!(50)),
        ("PUT", "/private/_security", json!({ "members": { "names": ["member"] } })),
    ];
    let mut differences = Vec::new();
    for (name, pair) in users(pair) {
        for (method, path, body) in &routes {
            let (path, body): (String, Value) = (
                path.replace("USER", name),
                serde_json::from_str(&body.to_string().replace("USER", name)).unwrap(),
            );
            let [want, got] =
                [&pair.reference, &pair.cluster].map(|server| server.call(method, &path, &body));
            if want.status != got.status || got.status == 0 {
                differences.push(format!("{name}: {method} {path}: {} against {}", want.status, got.status));
            }
        }
    }
    assert_eq!(differences, Vec::<String>::new());
}

fn an_etag_opens_nothing_to_a_stranger() {
    let Bench { pair, .. } = &Bench::new();
    pair.cluster.create("/private");
    let etag = pair.cluster.get("/private/_all_docs").header("etag").to_string();
    pair.cluster.with("if-none-match", &etag).get("/private/_all_docs").is(304);
    pair.cluster.anonymous().with("if-none-match", &etag).get("/private/_all_docs").is(401);
}

fn our_own_routes_need_an_admin() {
    let Bench { proxy, .. } = &private("");
    for base in [&proxy.client.base, &format!("http://{}", proxy.sidecar_address)] {
        for client in [
            Client::new(base),
            Client::new(base).login("member", "member"),
            Client::new(base).login("nobody", "wrong"),
        ] {
            for path in ["", "page.js", "map", "metrics", "status", "jobs", "locate?db=a&id=b"] {
                assert!(matches!(client.get(&format!("/_sectional/{path}")).status, 401 | 403), "{path}");
            }
            for (method, path) in [
                ("POST", "/_sectional/jobs"),
                ("POST", "/_sectional/verify"),
                ("PUT", "/_sectional/nodes/x"),
                ("POST", "/_cluster_setup"),
                ("PUT", "/_replicator/x"),
            ] {
                assert!(matches!(client.call(method, path, &json!({})).status, 401 | 403), "{path}");
            }
        }
    }
    let log = proxy.log("sidecar.log");
    assert!(log.contains("the sidecar is ready") && !log.contains(sectional_tests::ADMIN.1), "{log}");
}

fn our_own_state_is_out_of_reach() {
    let Bench { proxy, .. } = &Bench::new();
    proxy.client.create("/private");
    let marker = format!("_local/sectional-{:08x}-copy", sectional_core::hash("private"));
    proxy.client.put(&format!("/private/{marker}"), json!({})).is(403);
    proxy.client.post("/private/_bulk_docs", json!({ "docs": [{ "_id": marker }] })).is(403);
    proxy.client.post("/_nginx/written", json!({})).is(404);
    proxy.client.get(&format!("/sectional_{}/_all_docs", proxy.map().uuid)).is(404);
}

fn logins_hold_on_every_shard() {
    // More shards than CouchDB allows failed logins.
    let Bench { proxy, .. } = &private("?q=8");
    // A mistyped password counts once, and not once for each shard, towards locking the account.
    proxy.client.login("member", "typo").get("/private/_all_docs").is(401);
    proxy.client.login("member", "typo").get("/private/_changes").is(401);
    proxy.client.login("member", "member").get("/private/_all_docs").is(200);
    let anonymous = proxy.client.anonymous();
    let session = anonymous.post("/_session", json!({ "name": "member", "password": "member" }));
    let clients = [
        anonymous.with("cookie", session.header("set-cookie").split(';').next().unwrap()),
        anonymous.with("authorization", crate::MEMBERS_TOKEN),
        anonymous.with("x-auth-couchdb-username", "member"),
    ];
    for (at, client) in clients.iter().enumerate() {
        for n in 0..12 {
            client.get(&format!("/private/d{n}")).is(200);
            assert_eq!(
                client.put(&format!("/private/login{at}-{n}?w=3"), json!({})).header("x-sectional-copies"),
                "3/3"
            );
        }
        client.get("/private/_all_docs").is(200);
    }
}

fn validation_holds_on_every_shard() {
    let Bench { proxy, .. } = &private("");
    let member = proxy.client.login("member", "member");
    (0..16).for_each(|n| drop(member.put(&format!("/private/bad{n}"), json!({ "bad": true })).is(403)));
}

fn a_new_password_holds_on_every_node_at_once() {
    let Bench { proxy, rig, .. } = &Bench::new();
    for node in &rig.nodes[..3] {
        node.client.put("/_node/_local/_config/couchdb/users_db_security_editable", json!("true")).is(200);
    }
    proxy.client.put("/_users/_security", json!({})).is(200);
    let path = "/_users/org.couchdb.user:fickle";
    let mut user = json!({ "name": "fickle", "password": "old", "type": "user", "roles": [] });
    let every_node_has = |rev: &Value| {
        rig.nodes[..3].iter().for_each(|node| assert_eq!(&node.client.get(path).is(200)["_rev"], rev));
    };
    user["_rev"] = proxy.client.put(path, user.clone()).rev().into();
    every_node_has(&user["_rev"]);
    user["password"] = "new".into();
    let changed = proxy.client.login("fickle", "old").put(&format!("{path}?w=3"), user);
    assert_eq!(changed.header("x-sectional-copies"), "3/3", "{}", changed.text());
    every_node_has(&changed.rev().into());
}

fn a_feed_ends_in_good_order_with_its_access() {
    let Bench { proxy, .. } = &private("");
    let admit = |name: &str| {
        proxy.client.put("/revoked/_security", json!({ "members": { "names": [name] } })).is(200)
    };
    proxy.client.create("/revoked?q=2");
    admit("member");
    let feed = proxy.client.login("member", "member").lines("/revoked/_changes?feed=continuous&heartbeat=50");
    admit("another");
    proxy.client.put("/revoked/secret", json!({})).is(201);
    let lines: Vec<String> = feed.filter(|line| !line.is_empty()).collect();
    assert!(lines.len() == 1 && lines[0].starts_with("{\"last_seq\":"), "{lines:?}");
}

fn a_challenge_reaches_the_client() {
    let Bench { pair, rig, .. } = &private("");
    for node in &rig.nodes {
        node.client
            .put("/_node/_local/_config/httpd/WWW-Authenticate", json!("Basic realm=\"ours\""))
            .is(200);
    }
    for path in ["/private", "/private/d1", "/private/_all_docs", "/private/_design/d/_view/v"] {
        let [want, got] = [&pair.reference, &pair.cluster].map(|client| client.anonymous().get(path));
        assert_eq!(
            (got.status, got.header("www-authenticate")),
            (401, want.header("www-authenticate")),
            "{path}"
        );
        assert!(got.header("www-authenticate").contains("ours"));
    }
}

fn status_reports_unshared_secrets() {
    let Bench { proxy, rig, .. } = &Bench::new();
    assert_eq!(proxy.status()["problems"], json!([]));
    rig.nodes[1].client.put("/_node/_local/_config/chttpd_auth/secret", json!("another")).is(200);
    wait("status names the setting", || proxy.ok(&["status"]).contains("differ in their cookie secret"));
}
