//! Nodes that go back in time: restored from a snapshot, cloned from a peer, or without their catalogue.

use sectional_tests::{Behaviour, Node, Rig, history, wait};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    a_restored_node_undoes_no_lock_and_no_purge,
    a_restored_node_brings_no_deleted_database_back,
    a_deleted_database_stays_barred_while_its_creation_hangs,
    a_feed_skips_nothing_after_a_restore,
    a_feed_shows_the_revision_that_a_lost_edit_had_hidden,
    an_idle_node_is_not_taken_for_a_restarted_one,
    a_clone_of_a_peer_gets_its_own_name_and_what_it_lacks,
    nodes_that_lose_their_catalogue_forget_no_deletion,
    a_blank_node_alone_is_no_proof_of_absence,
];

fn catalogue(setup: &Setup) -> String {
    format!("/sectional_{}", setup.proxy.map().uuid)
}

/// Waits until the cluster has noticed the first node's restart and is healthy again, and checks all the while.
fn while_it_returns(setup: &mut Setup, check: impl Fn()) {
    setup.proxy.until_down("node1");
    setup.rig.nodes[0].start();
    wait("the cluster is healthy", || {
        check();
        setup.proxy.status()["healthy"] == true
    });
    check();
}

fn a_restored_node_undoes_no_lock_and_no_purge() {
    let setup = &mut Setup::new();
    let (client, stranger) = (setup.proxy.client.clone(), setup.proxy.client.anonymous());
    let [kept, purged] = ["kept", "purged"].map(|prefix| id_in_first_shard(&setup.proxy, "db", prefix));
    client.create("/db");
    client.put("/db/_security", json!({})).is(200);
    let [_, rev] = [&kept, &purged].map(|id| client.put(&format!("/db/{id}?w=3"), json!({})).rev());
    stranger.get(&format!("/db/{kept}")).is(200);
    let snapshot = setup.rig.nodes[0].snapshot();
    let security = json!({ "members": { "names": ["only"] } });
    client.put("/db/_security", security.clone()).is(200);
    // The snapshot has only the parent of the revision that is purged.
    let rev = client.put(&format!("/db/{purged}?w=3"), json!({ "_rev": rev })).rev();
    client.post("/db/_purge", json!({ &purged: [rev] })).is(201);
    setup.rig.nodes[0].restore(&snapshot);
    while_it_returns(setup, || {
        stranger.get(&format!("/db/{kept}")).is(401);
        client.get(&format!("/db/{purged}")).is(404);
    });
    assert_eq!(setup.on_nodes("db", "_security"), vec![security; 3]);
    assert!(setup.on_nodes("db", &purged).iter().all(|doc| doc["reason"] == "missing"));
}

fn a_restored_node_brings_no_deleted_database_back() {
    let setup = &mut Setup::new();
    let (client, old) = (setup.proxy.client.clone(), id_in_first_shard(&setup.proxy, "gone", "old"));
    for db in ["/gone", "/again"] {
        client.create(db);
        client.put(&format!("{db}/{old}?w=3"), json!({})).is(201);
    }
    let snapshot = setup.rig.nodes[0].snapshot();
    client.delete("/gone").is(200);
    client.delete("/again").is(200);
    client.create("/again");
    client.put("/again/new", json!({})).is(201);
    setup.rig.nodes[0].restore(&snapshot);
    while_it_returns(setup, || {
        assert_eq!(client.get(&format!("/gone/{old}")).is(404)["reason"], "Database does not exist.");
        client.get(&format!("/again/{old}")).is(404);
        assert_eq!(client.changes("/again", "0").0, ["new"]);
        assert_eq!(client.get("/_all_dbs").is(200), json!(["_replicator", "_users", "again"]));
    });
    assert_eq!(setup.rig.nodes[0].copies_of("gone"), Vec::<String>::new());
    assert!(setup.on_nodes("again", &old).iter().all(|doc| doc["reason"] == "missing"));
}

fn a_deleted_database_stays_barred_while_its_creation_hangs() {
    let Setup { proxy, links, rig } = &mut Setup::new();
    let (client, id) = (&proxy.client, id_in_first_shard(proxy, "db", "old"));
    client.create("/db");
    client.put(&format!("/db/{id}?w=3"), json!({})).is(201);
    let snapshot = rig.nodes[0].snapshot();
    client.delete("/db").is(200);
    links[0].set(Behaviour::Cut);
    rig.nodes[0].restore(&snapshot);
    rig.nodes[0].start();
    proxy.until_down("node1");
    links[1..].iter().for_each(|link| link.set(Behaviour::Hold("POST /sectional_".into())));
    std::thread::scope(|scope| {
        scope.spawn(|| client.put("/db", Value::Null));
        wait("the creation hangs", || links[1].held() > 0);
        links[0].set(Behaviour::Open);
        let is_shown = || proxy.client.get(&format!("/db/{id}")).status == 200;
        let mut was_shown = false;
        wait("the node is in use", || {
            was_shown |= is_shown();
            proxy.client.get("/_sectional/summary").json()["nodes"][0]["state"] == "up"
        });
        was_shown |= is_shown();
        links.iter().for_each(|link| link.set(Behaviour::Open));
        assert!(!was_shown, "the deleted database was read");
    });
    proxy.until_healthy();
    client.get(&format!("/db/{id}")).is(404);
}

fn a_feed_skips_nothing_after_a_restore() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    client.create("/db?q=1");
    client.fill("/db", "d", 10);
    setup.proxy.until_healthy();
    let first = setup.proxy.locate("db", "d").copies[0].to_string();
    let snapshot = setup.rig.node(&first).snapshot();
    // Many edits of one document use up sequence numbers that the restored copy will issue again.
    let mut rev = Value::Null;
    for _ in 0..30 {
        rev = client
            .put("/db/busy", if rev.is_null() { json!({}) } else { json!({ "_rev": rev }) })
            .rev()
            .into();
    }
    let (_, token) = client.changes("/db", "0");
    setup.rig.node(&first).restore(&snapshot);
    setup.proxy.until_down(&first);
    setup.rig.node(&first).start();
    setup.proxy.until_healthy();
    client.fill("/db", "late", 40);
    let (ids, _) = client.changes("/db", &token);
    assert_eq!(ids.iter().filter(|id| id.starts_with("late")).count(), 40);
    assert!(!ids.iter().any(|id| id.starts_with('d')), "it falls back only to the shared history: {ids:?}");
}

fn a_feed_shows_the_revision_that_a_lost_edit_had_hidden() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    client.create("/db?q=1");
    let rev = client.put("/db/hidden?w=3", json!({})).rev();
    client.fill("/db", "d", 6);
    setup.proxy.until_healthy();
    let snapshot = setup.rig.nodes[0].snapshot();
    setup.cut(&[1, 2]);
    client.put("/db/hidden", json!({ "_rev": rev })).is(202);
    let page = |since: &str, limit: usize| {
        let page = client.get(&format!("/db/_changes?since={since}&limit={limit}")).is(200);
        let ids = Vec::from_iter(page["results"].as_array().unwrap().iter().map(|row| row["id"].clone()));
        (ids, page["last_seq"].as_str().unwrap().to_string())
    };
    let (first, token) = page("0", 2);
    let (second, token) = page(&token, 2);
    assert!(!first.contains(&json!("hidden")) && !second.iter().any(|id| first.contains(id)));
    assert!(!page(&token, 100).1.contains('.'), "a reader at the end needs no fallback");

    setup.rig.nodes[0].restore(&snapshot);
    setup.links.iter().for_each(|link| link.set(Behaviour::Open));
    setup.proxy.until_down("node1");
    setup.rig.nodes[0].start();
    setup.proxy.until_healthy();
    assert_eq!(client.get("/db/hidden").is(200)["_rev"], rev);
    assert!(page(&token, 100).0.contains(&json!("hidden")));
}

fn an_idle_node_is_not_taken_for_a_restarted_one() {
    let mut rig = Rig::new(1);
    rig.nodes[0].set("couchdb/idle_check_timeout", "5000");
    rig.nodes[0].kill();
    rig.nodes[0].start_as_it_was();
    let (links, mut proxy) = rig.linked_proxy("--q 1");
    let client = proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 3);
    let end = || client.get("/db/_changes").is(200)["last_seq"].clone();
    let (before, readings) = (end(), || links[0].requests("GET /_node/_local/_nodes HTTP").len());
    // That is read at most once a second, and CouchDB 3.3 closes an idle database within two timeouts.
    let first = readings();
    wait("the node has been idle", || readings() > first + 12);
    assert!(!proxy.log("sidecar.log").contains("restarted"), "{}", proxy.log("sidecar.log"));
    proxy.kill_sidecar();
    proxy.start_sidecar();
    assert_eq!(end(), before, "a new epoch would give the position another id");
}

fn a_clone_of_a_peer_gets_its_own_name_and_what_it_lacks() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 20);
    setup.proxy.until_healthy();
    let snapshot = setup.rig.nodes[1].snapshot();
    client.fill("/db", "later", 20);
    setup.proxy.until_healthy();
    setup.rig.nodes[0].restore(&snapshot);
    while_it_returns(setup, || assert_eq!(client.get("/db").is(200)["doc_count"], 40));
    let leaves = |node: &Node| history::leaves(&node.client, "/db_00000000-7fffffff");
    assert!(setup.rig.nodes.iter().all(|node| leaves(node) == leaves(&setup.rig.nodes[2])));
    for node in &setup.rig.nodes {
        assert_eq!(node.client.get(&format!("{}/node", catalogue(setup))).is(200)["name"], node.name);
    }
    setup.proxy.ok(&["verify"]);
}

fn nodes_that_lose_their_catalogue_forget_no_deletion() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 4);
    setup.cut(&[0]);
    client.delete("/db").is(200);
    client.create("/db");
    client.delete("/db").is(200);
    setup.proxy.kill_sidecar();
    for node in &setup.rig.nodes[..2] {
        node.client.delete(&catalogue(setup)).is(200);
    }
    setup.links[0].set(Behaviour::Open);
    setup.proxy.start_sidecar();
    wait("the last copies are deleted", || {
        client.get("/db").is(404);
        setup.rig.nodes[0].copies_of("db").is_empty()
    });
    let has_record = |node: &Node| node.client.get(&format!("{}/record:db", catalogue(setup))).status == 200;
    wait("every node has the record again", || setup.rig.nodes.iter().all(has_record));
}

fn a_blank_node_alone_is_no_proof_of_absence() {
    let setup = &mut Setup::new();
    let (client, id) = (setup.proxy.client.clone(), id_in_first_shard(&setup.proxy, "db", "d"));
    client.create("/db");
    client.put(&format!("/db/{id}?w=3"), json!({})).is(201);
    setup.cut(&[0, 1]);
    setup.links[2].set(Behaviour::Cut);
    wait("no node is up", || client.get("/_up").status == 503);
    let node = &setup.rig.nodes[0];
    for name in node.copies_of("db").iter().map(|copy| format!("/{copy}")).chain([catalogue(setup)]) {
        node.client.delete(&name).is(200);
    }
    setup.links[0].set(Behaviour::Open);
    let is_unknown = || {
        for path in [format!("/db/{id}"), "/db".into(), "/db/_all_docs".into(), "/db/_changes".into()] {
            client.get(&path).is(503);
        }
        assert!(matches!(client.put("/db", Value::Null).status, 412 | 503));
    };
    wait("the blank node is up", || setup.proxy.status()["nodes"][0]["state"] != "down");
    is_unknown();
    // The running sidecar has given the node a catalogue again. This one must do without.
    setup.proxy.kill_sidecar();
    node.client.delete(&catalogue(setup)).is(200);
    setup.proxy.start_sidecar();
    is_unknown();
    setup.mend();
    assert!(setup.on_nodes("db", &id).iter().all(|doc| doc["_id"] == id));
}
