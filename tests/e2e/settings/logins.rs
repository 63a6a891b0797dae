//! Lock-outs, the upgrade of password hashes, and nodes that let no stranger in.

use sectional_tests::{ADMIN, Behaviour, Client, Pair, Rig, needs_couchdb, wait};
use serde_json::{Value, json};

use super::bench;
use crate::Bench;

sectional_tests::tests![
    a_wrong_password_of_the_sidecars_is_loud_and_held_back,
    an_old_password_counts_once_on_every_route,
    a_new_hash_gives_way_to_a_clients_change,
    every_route_needs_a_login_where_a_node_does,
    the_rules_for_users_are_the_nodes_own,
];

fn user(name: &str, password: &str) -> Value {
    json!({ "name": name, "password": password, "type": "user", "roles": [] })
}

fn a_wrong_password_of_the_sidecars_is_loud_and_held_back() {
    let mut rig = Rig::new(1);
    let (links, map) = rig.linked("--q 2 --n 1");
    rig.nodes[0].set("admins/sidecar", "earlier");
    let mut proxy = rig.unstarted(&map);
    let login = proxy.dir.join("login");
    std::fs::write(&login, "sidecar:later").unwrap();
    proxy.args = vec!["--login-file".into(), login.to_string_lossy().into()];
    proxy.start_sidecar();
    proxy.start_nginx(&sectional_tests::Proxy::conf("minimal.conf"));
    let log = proxy.log("sidecar.log");
    assert!(
        log.find("refuses the sidecar's password").is_some_and(|at| Some(at) < log.find("is ready")),
        "{log}"
    );
    assert!(proxy.ok(&["status"]).contains("Node node1: The sidecar's password is refused"));
    proxy.fails(&["doctor"], "SECTIONAL_COUCH_PASSWORD");
    for reply in [proxy.client.get("/_up"), proxy.client.get("/db/a"), proxy.client.put("/db", json!(null))] {
        assert!(reply.is(503)["reason"].to_string().contains("SECTIONAL_COUCH_PASSWORD"));
    }

    // "sidecar:later". Only a probe tries it again, after a pause.
    let tries = links[0].requests("c2lkZWNhcjpsYXRlcg==");
    assert!(!tries.is_empty() && tries.iter().all(|head| head.starts_with("GET /_session")), "{tries:?}");
    rig.nodes[0].set("admins/sidecar", "later");
    wait("the sidecar has made its database", || proxy.client.get("/_replicator").status == 200);
    proxy.until_healthy();
    proxy.ok(&["doctor"]);
}

fn an_old_password_counts_once_on_every_route() {
    needs_couchdb((3, 4), "for lock-outs");
    let rig = Rig::new(1);
    let (links, map) = rig.linked("--q 8 --n 1");
    let proxy = &rig.unstarted(&map).started();
    let (admin, record) = (&proxy.client, "/_users/org.couchdb.user:ann");
    admin.create("/counted");
    admin.put("/counted/_security", json!({ "members": { "names": ["ann"] } })).is(200);
    admin.put("/counted/_design/d", json!({ "views": { "v": { "map": "function () {}" } } })).is(201);
    let ids = Vec::from_iter((0..20).map(|n| json!({ "_id": format!("d{n}"), "id": format!("d{n}") })));
    let (mut rev, mut password) = (admin.put(record, user("ann", "0")).rev(), 0);
    for (method, path, body) in [
        ("GET", "", Value::Null),
        ("POST", "", json!({})),
        ("GET", "/_all_docs", Value::Null),
        ("GET", "/_changes", Value::Null),
        ("GET", "/_design/d/_view/v", Value::Null),
        ("POST", "/_find", json!({ "selector": {} })),
        ("POST", "/_bulk_docs", json!({ "docs": ids })),
        ("POST", "/_bulk_get", json!({ "docs": ids })),
        ("PUT", "/a", json!({})),
        ("GET", "/a?r=2", Value::Null),
    ] {
        let old = admin.login("ann", &password.to_string());
        old.get("/counted/_all_docs").is(200);
        password += 1;
        rev = admin.put(&format!("{record}?rev={rev}"), user("ann", &password.to_string())).rev();
        let new = rig.nodes[0].client.login("ann", &password.to_string());
        wait("the node has the new password", || {
            // Each try comes from an address of its own, so that the waiting locks nothing.
            new.with("x-forwarded-for", &format!("10.0.0.{}", fastrand::u8(..))).get("/_session").status
                == 200
        });
        let mark = format!("trace{password}.");
        old.with("x-trace", &mark).call(method, &format!("/counted{path}"), &body).is(401);
        assert_eq!(links[0].requests(&mark).len(), 1, "{method} {path}");
    }
}

fn a_new_hash_gives_way_to_a_clients_change() {
    needs_couchdb((3, 4), "for the upgrade of hashes");
    let mut rig = Rig::new(3);
    let (links, map) = rig.linked("--q 1 --n 3");
    let proxy = &rig.unstarted(&map).started();
    let (admin, path) = (&proxy.client, |name: &str| format!("/_users/org.couchdb.user:{name}"));
    let revs = ["twice", "changed", "deleted"]
        .map(|name| admin.put(&format!("{}?w=3", path(name)), user(name, "old")).rev());
    proxy.until_healthy();
    for (at, names) in [(1, &["twice"][..]), (2, &["twice", "changed", "deleted"])] {
        links[at].set(Behaviour::Cut);
        proxy.until_down(&rig.nodes[at].name);
        let node = &mut rig.nodes[at];
        node.set("chttpd_auth/iterations", &format!("2{at}"));
        node.set("chttpd_auth/upgrade_hash_on_auth", "true");
        for name in names {
            node.client.login(name, "old").get("/_session").is(200);
            wait("the hash is upgraded", || node.client.get(&path(name)).is(200)["iterations"] == 20 + at);
        }
        node.set("chttpd_auth/upgrade_hash_on_auth", "false");
    }
    admin.put(&format!("{}?rev={}", path("changed"), revs[1]), user("changed", "new")).is(202);
    admin.delete(&format!("{}?rev={}", path("deleted"), revs[2])).is(202);
    links.iter().for_each(|link| link.set(Behaviour::Open));
    proxy.until_healthy();
    let lets_in = |node: &Client, name, password| {
        let from = format!("10.0.{}.{}", fastrand::u8(..), fastrand::u8(..));
        node.login(name, password).with("x-forwarded-for", &from).get("/_session").status == 200
    };
    for node in rig.nodes.iter().map(|node| &node.client) {
        wait("the conflicts are gone", || lets_in(node, "twice", "old") && lets_in(node, "changed", "new"));
        assert!(node.get(&format!("{}?conflicts=true", path("twice"))).is(200).get("_conflicts").is_none());
        node.get(&path("deleted")).is(404);
    }
}

fn every_route_needs_a_login_where_a_node_does() {
    let Bench { pair, rig, proxy } = &mut bench(1, "--q 2 --n 1", &[("chttpd/require_valid_user", "true")]);
    pair.database("/closed", "", vec![json!({ "_id": "a" })]);
    let strangers = pair.both(|client| client.anonymous());
    for path in
        ["/", "/_up", "/_uuids", "/_all_dbs", "/_membership", "/closed/a", "/closed/_all_docs", "/absent"]
    {
        strangers.fails("GET", path, Value::Null, "unauthorized");
        let [want, got] = [&strangers.reference, &strangers.cluster].map(|client| client.get(path));
        assert_eq!(want.header("www-authenticate"), got.header("www-authenticate"), "{path}");
    }
    pair.cluster.get("/_up").is(200);
    pair.both(|client| client.login(ADMIN.0, "wrong")).fails("GET", "/_up", Value::Null, "unauthorized");
    rig.nodes.iter_mut().for_each(|node| node.set("chttpd/require_valid_user_except_for_up", "true"));
    strangers.ok_in("GET", "/_up", b"", |up| up["status"].clone());
    strangers.fails("GET", "/_uuids", Value::Null, "unauthorized");
    proxy.until_healthy();
}

fn the_rules_for_users_are_the_nodes_own() {
    let mut rig = Rig::new(2);
    // A node reads the first of these only as it starts.
    let ini = "[chttpd]\nadmin_only_all_dbs = false\nWWW-Authenticate = Basic realm=\"ours\"\nbuffer_response = true\n\
        [chttpd_auth]\npublic_fields = name\nusers_db_public = true\npassword_regexp = [\".{6,}\"]\nsame_site = strict\n\
        [couchdb]\nusers_db_security_editable = true\n";
    for node in &mut rig.nodes {
        node.kill();
        node.launch(node.command(ini));
    }
    rig.nodes.iter_mut().for_each(|node| node.until_ready());
    let proxy = rig.proxy(1, "--q 2 --n 1");
    let pair = Pair { reference: rig.nodes[1].client.clone(), cluster: proxy.client.clone() };
    let (strangers, record) = (pair.both(|client| client.anonymous()), "/_users/org.couchdb.user:ann");
    pair.database("/listed", "", vec![json!({ "_id": "a" })]);
    strangers.get("/_all_dbs");
    for path in ["/listed/a", "/listed/_all_docs", "/_membership"] {
        assert_eq!(strangers.cluster.get(path).header("www-authenticate"), "Basic realm=\"ours\"", "{path}");
    }
    pair.ok("PUT", "/_users/_security", json!({}));
    strangers.fails("PUT", record, user("ann", "short"), "bad_request");
    strangers
        .ok_in("PUT", record, user("ann", "long enough").to_string().as_bytes(), |reply| reply["ok"].clone());
    let public = strangers.cluster.get(record).is(200);
    assert!(public["name"] == "ann" && public.get("salt").is_none(), "{public}");
    let session = strangers.cluster.post("/_session", json!({ "name": "ann", "password": "long enough" }));
    assert!(session.header("set-cookie").contains("SameSite=Strict"), "{:?}", session.headers);
}
