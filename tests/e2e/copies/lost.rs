//! Nodes that are killed, frozen, wiped and cut off.

use rustix::process::Signal;
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, wait};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    no_client_notices_a_kill_a_freeze_or_a_wipe,
    a_node_that_was_away_learns_what_it_missed,
    a_blank_node_is_never_believed,
    a_refilled_node_is_not_asked_for_a_view_that_it_has_not_built,
    a_node_that_missed_a_thousand_purges_brings_none_back,
    a_feed_goes_on_in_another_copy,
    with_no_copy_left_the_range_is_named,
];

fn no_client_notices_a_kill_a_freeze_or_a_wipe() {
    let Setup { proxy, rig, .. } = &mut Setup::new();
    history::prepare(&proxy.client, "/load", "");
    let load = Load::start(&vec![proxy.client.clone(); 3], "/load", 1);
    let caught_up = || {
        wait("every node has caught up", || {
            proxy.client.get("/_sectional/status?limit=0").json()["healthy"] == true
        })
    };
    load.let_run(30);
    rig.nodes[0].kill();
    load.let_run(40);
    rig.nodes[0].start();
    load.let_run(20);
    caught_up();
    rig.nodes[1].signal(Signal::STOP);
    load.let_run(40);
    rig.nodes[1].signal(Signal::CONT);
    load.let_run(20);
    caught_up();
    rig.nodes[0].wipe();
    load.let_run(20);
    rig.nodes[0].start();
    load.let_run(40);
    let history = load.finish(|| proxy.until_healthy());
    assert_eq!(history.errors, Vec::<String>::new());
    history.assert_kept(&proxy.client, "/load");
}

fn a_node_that_was_away_learns_what_it_missed() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    let first = |db: &str, prefix: &str| id_in_first_shard(&setup.proxy, db, prefix);
    let (old, local, purged) =
        (first("again", "old"), first("guarded", "_local/l"), first("guarded", "purged"));
    for db in ["/gone", "/again", "/guarded"] {
        client.create(db);
        client.put(&format!("{db}/{old}?w=3"), json!({})).is(201);
    }
    let revs = [&local, &purged].map(|id| client.put(&format!("/guarded/{id}?w=3"), json!({})).rev());
    setup.rig.nodes[0].kill();
    setup.proxy.until_down("node1");
    let security = json!({ "members": { "names": ["only"], "roles": [] } });
    client.delete("/gone").is(200);
    client.delete("/again").is(200);
    client.create("/again");
    client.create("/born");
    client.put("/born/_design/d", json!({})).is(201);
    client.put("/guarded/_security", security.clone()).is(200);
    client.delete(&format!("/guarded/{local}?rev={}", revs[0])).is(200);
    client.post("/guarded/_purge", json!({ &purged: [revs[1]] })).is(201);
    // What is owed must not depend on the sidecar's memory.
    setup.proxy.kill_sidecar();
    std::fs::remove_file(setup.proxy.dir.join("shards.json.behind")).unwrap();
    setup.proxy.start_sidecar();
    setup.proxy.until_down("node1");
    setup.rig.nodes[0].start();
    wait("the cluster is healthy", || {
        client.get(&format!("/again/{old}")).is(404);
        client.get(&format!("/gone/{old}")).is(404);
        setup.proxy.status()["healthy"] == true
    });
    assert_eq!(setup.rig.nodes[0].copies_of("gone"), Vec::<String>::new());
    assert_eq!(setup.on_nodes("guarded", "_security"), vec![security; 3]);
    assert!(setup.on_nodes("born", "_design/d").iter().all(|doc| doc["_rev"].is_string()));
    for (db, id) in [("again", &old), ("guarded", &local), ("guarded", &purged)] {
        // A copy that is gone altogether has another reason.
        assert!(setup.on_nodes(db, id).iter().all(|doc| doc["reason"] == "missing"), "{db}/{id}");
    }
}

fn a_blank_node_is_never_believed() {
    let setup = &mut Setup::new();
    let (client, local) = (setup.proxy.client.clone(), id_in_first_shard(&setup.proxy, "blank", "_local/l"));
    client.create("/blank");
    client.fill("/blank", "d", 40);
    client.put(&format!("/blank/{local}"), json!({ "at": 7 })).is(201);
    // This would refuse the documents, were it copied before them.
    client.put("/blank/_design/v", json!({ "validate_doc_update": "function (doc) { if ('n' in doc) throw({forbidden: 'too late'}); }" })).is(201);
    client.put("/blank/_security", json!({ "members": { "names": ["only"] } })).is(200);
    setup.proxy.until_healthy();
    setup.proxy.kill_sidecar();
    setup.rig.nodes[0].wipe();
    setup.rig.nodes[0].start();
    let all_there = || (0..40).for_each(|n| drop(client.get(&format!("/blank/d{n:05}")).is(200)));
    setup.proxy.start_sidecar();
    wait("the node is refilled", || {
        all_there();
        assert_eq!(client.get("/blank/_all_docs").is(200)["total_rows"], 41);
        setup.proxy.status()["healthy"] == true
    });
    assert!(setup.on_nodes("blank", &local).iter().all(|doc| doc["at"] == 7));
    assert!(
        setup
            .on_nodes("blank", "_security")
            .iter()
            .all(|security| security["members"]["names"] == json!(["only"]))
    );
    setup.proxy.ok(&["verify"]);
}

fn a_refilled_node_is_not_asked_for_a_view_that_it_has_not_built() {
    let setup = &mut Setup::new();
    let (client, view) = (setup.proxy.client.clone(), "/_design/d/_view/v?limit=1");
    client.create("/db?q=1");
    client.fill("/db", "d", 1200);
    client
        .put("/db/_design/d?w=3", json!({ "views": { "v": { "map": "function (doc) { emit(doc._id) }" } } }))
        .is(201);
    setup.proxy.until_healthy();
    for node in &setup.rig.nodes {
        node.client.get(&format!("/db_00000000-ffffffff{view}")).is(200);
    }
    let first = setup.proxy.locate("db", "").copies[0].clone();
    let first = setup.rig.nodes.iter().position(|node| node.name == first.as_str()).unwrap();
    setup.rig.nodes[first].wipe();
    // Its index is not built by itself, nor at the sidecar's wish.
    setup.links[first].set(Behaviour::Hold("/_view/v".into()));
    setup.rig.nodes[first].start();
    setup.rig.nodes[first].set("ken/batch_channels", "0");
    setup.rig.nodes[first].set("ken/incremental_channels", "0");
    let is_refilled =
        || setup.rig.nodes[first].client.get("/db_00000000-ffffffff").json()["doc_count"] == 1201;
    wait("the node is refilled, and its index is asked for", || {
        is_refilled() && setup.links[first].held() > 0
    });
    assert_eq!(client.get(&format!("/db{view}&startkey=%22d%22")).is(200)["total_rows"], 1200);
    assert_eq!(setup.links[first].requests("startkey=%22d%22"), Vec::<String>::new());
    setup.mend();
}

fn a_node_that_missed_a_thousand_purges_brings_none_back() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    client.create("/db?q=1");
    client.fill("/db", "d", 1110);
    setup.proxy.until_healthy();
    let listing = client.get("/db/_all_docs?limit=1100").is(200);
    setup.cut(&[2]);
    for rows in listing["rows"].as_array().unwrap().chunks(100) {
        let purge = rows.iter().map(|row| (row["id"].as_str().unwrap(), json!([row["value"]["rev"]])));
        assert!(matches!(client.post("/db/_purge", Value::from_iter(purge)).status, 201 | 202));
    }
    setup.mend();
    for node in &setup.rig.nodes {
        assert_eq!(node.client.get("/db_00000000-ffffffff").is(200)["doc_count"], 10);
    }
}

fn a_feed_goes_on_in_another_copy() {
    let Setup { proxy, rig, .. } = &mut Setup::new();
    let client = &proxy.client;
    client.create("/feed");
    client.fill("/feed", "d", 2000);
    proxy.until_healthy();
    let (ids, token) = client.changes("/feed", "0");
    assert_eq!(ids.len(), 2000);
    let peers =
        format!("/feed_00000000-7fffffff/_local/sectional-{:08x}-peers", sectional_core::hash("feed"));
    let checkpointed = |node: &sectional_tests::Node| {
        let end = node.client.get("/feed_00000000-7fffffff").is(200)["update_seq"].to_string();
        node.client.get(&peers).text().contains(end.split_inclusive('-').next().unwrap())
    };
    wait("the copies' checkpoints are written", || rig.nodes[1..].iter().all(checkpointed));
    let mut live = client.lines(&format!("/feed/_changes?feed=continuous&heartbeat=100&since={token}"));
    rig.nodes[0].kill();
    client.fill("/feed", "late", 10);
    let (again, _) = client.changes("/feed", &token);
    assert!(
        again.iter().filter(|id| id.starts_with("late")).count() == 10 && again.len() <= 110,
        "{} changes",
        again.len()
    );
    assert_eq!(live.by_ref().filter(|line| line.contains("late")).take(10).count(), 10);
    rig.nodes[0].start();
    proxy.until_healthy();
}

fn with_no_copy_left_the_range_is_named() {
    let Setup { proxy, links, .. } = &mut Setup::new();
    proxy.client.create("/nowhere");
    links.clear();
    wait("the proxy is out of service", || proxy.client.get("/_up").status == 503);
    let id = id_in_first_shard(proxy, "nowhere", "doc");
    for reply in [
        proxy.client.put(&format!("/nowhere/{id}"), json!({})),
        proxy.client.get(&format!("/nowhere/{id}?r=2")),
        proxy.client.get("/nowhere/_all_docs"),
    ] {
        assert_eq!(reply.is(503)["reason"], "No copy of range 00000000-7fffffff is reachable.");
    }
}
