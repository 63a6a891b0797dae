//! Pausing nodes, and the procedures of `docs/maintenance.md`.

use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, Etcd, Proxy, Rig, wait};
use serde_json::json;

use super::json_of;

sectional_tests::tests![
    nodes_are_upgraded_and_the_password_rotated_under_load,
    a_paused_node_is_asked_nothing_and_the_quorum_is_kept,
    a_node_with_a_write_that_cannot_be_copied_is_not_called_paused,
];

const ADMINS: &str = "/_node/_local/_config/admins";

fn restart_as(proxy: &mut Proxy, user: &str, password: &str) {
    proxy.env = vec![("SECTIONAL_COUCH_USER", user.into()), ("SECTIONAL_COUCH_PASSWORD", password.into())];
    proxy.stop_sidecar();
    proxy.start_sidecar();
    proxy.ok(&["status", "--wait", "300"]);
}

fn nodes_are_upgraded_and_the_password_rotated_under_load() {
    let mut rig = Rig::new(3);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let hash = rig.nodes[0].setting("admins/admin");
    rig.nodes.iter_mut().for_each(|node| node.set("admins/old", hash.as_str().unwrap()));
    let map = Rig::map(&rig.urls(3), "--q 2 --n 3");
    let mut proxies = rig.proxies_with(&etcd, &map, &[("SECTIONAL_COUCH_USER", "old".into())]);
    let clients = proxies.each_ref().map(|proxy| proxy.client.clone());
    history::prepare(&clients[0], "/load", "");

    let load = Load::start(&clients, "/load", 1);
    for (at, node) in rig.nodes.iter_mut().enumerate() {
        load.let_run(10);
        proxies[at % 2].ok(&["node", "pause", &node.name]);
        node.kill();
        if at == 2 {
            clients[0].put(&format!("{ADMINS}/new"), json!("new-password")).is(200);
        }
        load.let_run(10);
        node.start_as_it_was();
        proxies[1 - at % 2].ok(&["node", "resume", &node.name, "--wait", "300"]);
    }
    let mut histories = vec![load.finish(|| ())];
    // A balancer sends clients to the other proxy meanwhile.
    for at in 0..2 {
        let load = Load::start(&clients[1 - at..][..1], "/load", 100 + at as u64);
        restart_as(&mut proxies[at], "new", "new-password");
        if at == 1 {
            wait("the old sidecar's lease has ended", || {
                clients[0].delete(&format!("{ADMINS}/old")).status == 200
            });
        }
        load.let_run(10);
        histories.push(load.finish(|| ()));
    }
    proxies.iter().for_each(|proxy| drop((proxy.ok(&["status", "--wait", "300"]), proxy.ok(&["doctor"]))));
    for history in histories {
        assert_eq!(history.errors, Vec::<String>::new());
        history.assert_kept(&clients[1], "/load");
    }
    rig.nodes.iter().for_each(|node| assert!(node.setting("admins/old").is_null()));
}

fn a_node_with_a_write_that_cannot_be_copied_is_not_called_paused() {
    let rig = Rig::new(3);
    let (links, proxy) = rig.linked_proxy("--q 1 --n 3");
    proxy.client.create("/db");
    proxy.until_healthy();
    let full = crate::reply_with("500 Error", r#"{"error":"enospc","reason":"no space left on device"}"#);
    let refuse = Behaviour::Answer("POST /db_00000000-ffffffff/_bulk_docs".into(), full);
    links[1..].iter().for_each(|link| link.set(refuse.clone()));
    proxy.client.put("/db/only?w=1", json!({})).is(201);
    let (passed, output) = proxy.cli(&["node", "pause", "node1"]);
    assert!(!passed && output.contains("node1"), "{output}");
    links.iter().for_each(|link| link.set(Behaviour::Open));
    wait("it can be paused", || proxy.cli(&["node", "pause", "node1"]).0);
    proxy.client.get("/db/only").is(200);
}

fn a_paused_node_is_asked_nothing_and_the_quorum_is_kept() {
    let rig = Rig::new(3);
    let (links, mut proxy) = rig.linked_proxy("--q 3 --n 3");
    let client = proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 9);
    client.create("/fragile?q=3&n=2");
    proxy.fails(&["node", "pause", "node1"], "of fragile has 1 copies in use, and a write needs 2");
    proxy.fails(&["node", "pause", "node9"], "no node node9");
    client.delete("/fragile").is(200);
    proxy.ok(&["status", "--wait", "300"]);
    assert_eq!(json_of(&proxy, &["node", "pause", "node1", "--dry-run"])["dry_run"], true);
    proxy.ok(&["status", "--check"]);

    proxy.ok(&["node", "pause", "node1"]);
    proxy.fails(&["node", "pause", "node2"], "a write needs 2");
    proxy.fails(&["status", "--check"], "node1        paused");
    proxy.fails(&["doctor"], "node resume");
    proxy.kill_sidecar();
    proxy.start_sidecar();
    assert_eq!(proxy.metric("sectional_node_paused{node=\"node1\"}"), 1.0);
    let asked = links[0].requests("/db_").len();
    for n in 0..9 {
        client.get(&format!("/db/d{n:05}")).is(200);
        client.put(&format!("/db/new{n}?w={}", 1 + n % 2), json!({})).is(201);
    }
    assert_eq!(client.get("/db/_all_docs").is(200)["total_rows"], 18);
    assert_eq!(links[0].requests("/db_").len(), asked);

    proxy.ok(&["node", "resume", "node1", "--wait", "300"]);
    let node = &rig.nodes[0];
    let count = |copy: &String| node.client.get(&format!("/{copy}")).is(200)["doc_count"].as_u64().unwrap();
    assert_eq!(node.copies_of("db").iter().map(count).sum::<u64>(), 18);
}
