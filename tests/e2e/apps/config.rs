//! `/_node/…`, and the settings that the whole cluster shares.

use std::process::Command;

use sectional_tests::{ADMIN, Behaviour, Etcd, Rig, repository, run, wait};
use serde_json::{Value, json};

use super::{CONFIG, user};

sectional_tests::tests![
    a_node_that_was_away_or_is_new_gets_the_settings_before_it_serves,
    the_routes_of_a_node_answer_as_on_one_server,
    a_setting_holds_on_every_proxy_and_locks_no_sidecar_out,
    fauxtons_configuration_and_account_pages_change_all_nodes,
];

fn a_node_that_was_away_or_is_new_gets_the_settings_before_it_serves() {
    let rig = Rig::new(4);
    let (links, _) = rig.linked("");
    let urls = Vec::from_iter(links[..3].iter().map(|link| link.url.clone()));
    let mut proxy = rig.unstarted(&Rig::map(&urls, "--q 3 --n 3")).started();
    let client = proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 9);
    client.put(&format!("{CONFIG}/admins/leaver"), "old".into()).is(200);
    let leaver = client.login("leaver", "old");
    leaver.get("/db/d00000").is(200);

    links[0].set(Behaviour::Cut);
    proxy.until_down("node1");
    assert_eq!(client.put(&format!("{CONFIG}/admins/second"), "secret".into()).is(200), "");
    client.delete(&format!("{CONFIG}/admins/leaver")).is(200);
    // The catalogue has them, and not only this process.
    proxy.kill_sidecar();
    proxy.start_sidecar();
    links[0].set(Behaviour::Open);
    wait("the cluster is healthy", || {
        let is_healthy = proxy.status()["healthy"] == true;
        (0..9).for_each(|n| assert_ne!(leaver.get(&format!("/db/d{n:05}")).status, 200));
        is_healthy
    });
    proxy.ok(&["node", "add", "node4", &links[3].url]);
    let hash = rig.nodes[1].setting("admins/second");
    assert!(hash.as_str().unwrap().starts_with("-pbkdf2"), "{hash}");
    wait("all nodes have one hash", || rig.nodes.iter().all(|node| node.setting("admins/second") == hash));
    let login = client.anonymous().post("/_session", json!({ "name": "second", "password": "secret" }));
    for node in &rig.nodes {
        let by_cookie =
            node.client.anonymous().with("cookie", login.header("set-cookie").split(';').next().unwrap());
        assert_eq!(by_cookie.get("/_session").is(200)["userCtx"]["name"], "second");
        assert_eq!(node.setting("admins/leaver"), Value::Null);
    }
    // A node whose file is reset is corrected too.
    rig.nodes[2].client.delete(&format!("{CONFIG}/admins/second")).is(200);
    wait("the node has the admin again", || rig.nodes[2].setting("admins/second") == hash);
}

fn the_routes_of_a_node_answer_as_on_one_server() {
    let crate::Bench { pair, proxy, rig } = &crate::Bench::new();
    let (client, key) = (&proxy.client, &format!("{CONFIG}/my%20app/a%2Fb"));
    pair.fails("GET", key, Value::Null, "not_found");
    pair.fails("DELETE", key, Value::Null, "not_found");
    client.put(key, json!(7)).is(400);
    pair.fails("PUT", &format!("{CONFIG}/daemons/x"), "y".into(), "forbidden");
    pair.fails("POST", key, json!({}), "method_not_allowed");
    pair.fails("GET", "/_node/nobody/_config", Value::Null, "not_found");
    for value in [" one ", "twö"] {
        pair.ok("PUT", key, value.into());
        pair.get(&format!("{CONFIG}/my%20app"));
    }
    pair.ok("POST", &format!("{CONFIG}/_reload"), json!({}));
    for stranger in [pair.both(|client| client.anonymous()), pair.both(|client| user(client, "eve"))] {
        for (method, path) in
            [("GET", CONFIG), ("PUT", key), ("DELETE", key), ("GET", "/_node/_local/_stats")]
        {
            stranger.fails(
                method,
                path,
                if method == "PUT" { "x".into() } else { Value::Null },
                "unauthorized",
            );
        }
        stranger.cluster.get("/_node/node2/_config").is(401);
    }

    let members = client.get("/_membership").is(200);
    for (name, node) in members["cluster_nodes"].as_array().unwrap().iter().zip(&rig.nodes) {
        let name = name.as_str().unwrap();
        assert_eq!(client.get(&format!("/_node/{name}/_config/chttpd/port")).is(200), node.port.to_string());
        assert!(client.get(&format!("/_node/{name}/_system")).is(200)["uptime"].is_number());
    }
    let values = |name: &str| Value::from_iter(rig.nodes[..3].iter().map(|node| node.setting(name)));
    client.put("/_node/node2/_config/my%20app/a%2Fb", "own".into()).is(200);
    client.put("/_node/node3/_config/other/key", "own".into()).is(200);
    // Each change has every node compared with the catalogue.
    client.put(&format!("{CONFIG}/log/level"), "error".into()).is(200);
    assert_eq!(values("my%20app/a%2Fb"), json!(["twö", "own", "twö"]));
    assert_eq!(values("other/key"), json!([null, null, "own"]));
    pair.ok("DELETE", key, Value::Null);
    assert_eq!(values("my%20app/a%2Fb"), json!([null, null, null]));

    let ports = values("chttpd/port");
    assert!(
        !client.put(&format!("{CONFIG}/chttpd/port"), "1".into()).header("x-sectional-ignored").is_empty()
    );
    assert_eq!(values("chttpd/port"), ports);
}

fn a_setting_holds_on_every_proxy_and_locks_no_sidecar_out() {
    let rig = Rig::new(2);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let [first, second] = &rig.proxies_on(&etcd, &Rig::map(&rig.urls(2), "--q 2 --n 2"));
    first.client.create("/db");
    let allowed = |proxy: &sectional_tests::Proxy| {
        let reply = proxy.client.with("origin", "app://notes").get("/db/_all_docs");
        reply.header("access-control-allow-origin") == "app://notes"
    };
    assert!(!allowed(first) && !allowed(second));
    second.client.put(&format!("{CONFIG}/cors/origins"), "app://notes".into()).is(200);
    assert!(allowed(second));
    wait("the other proxy has it too", || allowed(first));

    let own = &format!("{CONFIG}/admins/{}", ADMIN.0);
    first.client.put(own, "another".into()).is(409);
    first.client.delete(own).is(409);
    let handlers = "{chttpd_auth, cookie_authentication_handler}";
    first.client.put(&format!("{CONFIG}/chttpd/authentication_handlers"), handlers.into()).is(409);
    first.client.put(own, ADMIN.1.into()).is(200);
    second.client.create("/later");
}

fn fauxtons_configuration_and_account_pages_change_all_nodes() {
    let rig = Rig::new(2);
    if rig.nodes[0].client.get("/_utils/index.html").status != 200 {
        sectional_tests::suite::ignore("needs a CouchDB that was built with Fauxton");
    }
    let proxy = &rig.proxy(2, "--q 2 --n 2");
    let script = repository().join("tests/clients/fauxton.mjs");
    let (passed, output) = run(Command::new("node").arg(script).arg(proxy.client.admin_url()));
    assert!(passed, "{output}");
    for node in &rig.nodes {
        assert_eq!(node.setting("shop/currency"), "EUR");
        node.client.login("second", "changed").get("/_all_dbs").is(200);
    }
}
