//! Nodes that cannot be used as they are set: `maintenance_mode`, and what `sectional doctor` names.

use sectional_tests::{Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![a_node_in_maintenance_is_down, what_cannot_be_served_is_named_and_refused];

fn a_node_in_maintenance_is_down() {
    let mut rig = Rig::new(3);
    let (links, map) = rig.linked("--q 3 --n 3");
    let proxy = &rig.unstarted(&map).started();
    let client = &proxy.client;
    client.create("/kept");
    client.fill("/kept", "d", 12);
    // A balancer is to send it nothing, and its cluster still uses it.
    rig.nodes[0].set("couchdb/maintenance_mode", "nolb");
    rig.nodes[1].set("couchdb/maintenance_mode", "true");
    proxy.until_down("node2");
    proxy.fails(&["doctor"], "node2: It is down: it is in maintenance_mode");
    assert_eq!(client.get("/_membership").is(200)["all_nodes"], json!(["node1", "node3"]));
    let asked = || links[1].requests("/kept_").len();
    wait("nginx leaves the node alone", || {
        let before = asked();
        (0..12).for_each(|n| drop(client.get(&format!("/kept/d{n:05}")).is(200)));
        asked() == before
    });
    for n in 0..12 {
        client.put(&format!("/kept/n{n}?w={}", 1 + n % 2), json!({})).is(201);
    }
    client.get("/kept/_all_docs").is(200);
    rig.nodes[1].set("couchdb/maintenance_mode", "false");
    proxy.until_healthy();
    proxy.ok(&["verify", "kept"]);
}

fn what_cannot_be_served_is_named_and_refused() {
    let mut rig = Rig::new(2);
    let proxy = &rig.proxy(2, "--q 2 --n 2");
    let client = &proxy.client;
    client.create("/db");
    client.put("/db/a", json!({})).is(201);
    assert_eq!(proxy.ok(&["doctor"]), "Nothing is wrong.\n");
    client.anonymous().get("/_sectional/doctor").is(401);
    for node in &mut rig.nodes {
        node.set("vhosts/app.test", "/other");
        node.set("couch_auto_purge_plugin/deleted_document_ttl", "60");
    }
    rig.nodes[1].set("jwt_keys/hmac:more", "aGlkZGVu");
    let output = proxy.fails(&["doctor"], "3 things are wrong");
    for finding in ["node1, node2: [vhosts]", "deleted_document_ttl", "node2: [jwt_keys] is not as on node1"]
    {
        assert!(output.contains(finding) && !output.contains("aGlkZGVu"), "{finding}: {output}");
    }
    let printed = proxy.fails(&["doctor", "--json"], "remedy");
    let report: Value = serde_json::Deserializer::from_str(&printed).into_iter().next().unwrap().unwrap();
    assert_eq!(report["findings"][0]["nodes"], json!(["node1", "node2"]));
    wait("the virtual host is refused", || client.with("host", "app.test").get("/db/a").status == 501);
    client.get("/db/a").is(200);
    let node = proxy.map().nodes.into_keys().next().unwrap();
    for name in ["_local", node.as_str()] {
        let path = format!("/_node/{name}/_config/couch_auto_purge_plugin/deleted_document_ttl");
        client.put(&path, json!("1")).is(501);
    }
    client.put("/db/_auto_purge", json!({ "deleted_document_ttl": "1" })).is(501);
    client.get("/db/_time_seq").is(501);
    assert_eq!(rig.nodes[0].setting("couch_auto_purge_plugin/deleted_document_ttl"), "60");
}
