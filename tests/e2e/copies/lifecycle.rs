//! Creations, deletions and purges that meet a fault, or a copy that lags.

use std::thread;

use sectional_tests::{Behaviour, wait};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    a_creation_that_a_node_refuses_is_finished_or_taken_back,
    a_creation_that_a_crash_cuts_short_is_finished,
    a_layout_stays_until_a_majority_knows_of_the_deletion,
    an_admin_who_is_being_removed_cannot_undo_that,
    a_copy_that_lacks_a_document_takes_no_edit_of_it,
    a_delayed_write_does_not_enter_a_recreated_database,
    a_purge_is_not_undone_by_a_write_that_is_on_its_way,
    deleted_documents_stay_deleted_with_a_short_history,
    the_start_time_changes_with_a_recreation_alone,
    racing_creations_and_deletions_all_get_a_verdict,
];

fn a_creation_that_a_node_refuses_is_finished_or_taken_back() {
    let setup = &Setup::new();
    let client = &setup.proxy.client;
    let refusal = b"HTTP/1.1 500 Error\r\nConnection: close\r\nContent-Length: 2\r\n\r\n{}";
    setup.links[0].set(Behaviour::Answer("PUT /db".into(), refusal.into()));
    client.create("/db");
    client.put("/db/doc", json!({})).is(201);
    // One of these shards has its only copy on that node.
    client.put("/db2?q=3&n=1", Value::Null).is(503);
    client.get("/db2").is(404);
    setup.mend();
    assert_eq!(setup.rig.nodes[0].copies_of("db").len(), 2);
    assert!(setup.rig.nodes.iter().all(|node| node.copies_of("db2").is_empty()));
    client.create("/db2?q=3&n=1");
}

fn a_creation_that_a_crash_cuts_short_is_finished() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    setup.links.iter().for_each(|link| link.set(Behaviour::Hold("PUT /db_80000000".into())));
    thread::scope(|scope| {
        scope.spawn(|| client.put("/db", Value::Null));
        wait("the creation is half done", || setup.links.iter().all(|link| link.held() > 0));
        setup.proxy.kill_sidecar();
    });
    setup.links.iter().for_each(|link| link.set(Behaviour::Cut));
    wait("the requests are dropped", || setup.links.iter().all(|link| link.held() == 0));
    setup.links.iter().for_each(|link| link.set(Behaviour::Open));
    setup.proxy.start_sidecar();
    client.fill("/db", "d", 8);
    setup.proxy.until_healthy();
    assert!(setup.rig.nodes.iter().all(|node| node.copies_of("db").len() == 2));
}

/// Writes a document whose delivery to the third node is held up, and returns its id and revision.
fn write_with_a_straggler(setup: &Setup) -> (String, String) {
    let id = id_in_first_shard(&setup.proxy, "db", "late");
    setup.proxy.client.create("/db");
    setup.links[2].set(Behaviour::Hold("POST /db_00000000-7fffffff/_bulk_docs".into()));
    let rev = setup.proxy.client.put(&format!("/db/{id}"), json!({})).rev();
    wait("the delivery is held up", || setup.links[2].held() > 0);
    (id, rev)
}

fn a_layout_stays_until_a_majority_knows_of_the_deletion() {
    let setup = &Setup::new();
    let (client, has_layout) = (&setup.proxy.client, |db: &str| setup.proxy.map().databases.contains_key(db));
    client.create("/db?q=1");
    client.create("/again?q=1");
    setup.cut(&[1, 2]);
    for db in ["/db", "/again"] {
        client.delete(db).is(202);
        client.get(db).is(404);
    }
    client.put("/again", Value::Null).is(202);
    assert!(has_layout("db") && !has_layout("again"));
    // The nodes that return must get the records also while their readings take long.
    setup.links.iter().for_each(|link| link.set(Behaviour::Slow("GET /sectional_".into())));
    setup.proxy.until_healthy();
    wait("the layout is forgotten", || !has_layout("db"));
}

fn an_admin_who_is_being_removed_cannot_undo_that() {
    let Setup { proxy, links, rig } = &Setup::new();
    let client = &proxy.client;
    let ann = client.anonymous().with("X-Auth-CouchDB-UserName", "ann");
    let led_by = |name: &str| json!({ "admins": { "names": [name] }, "members": { "names": ["ann"] } });
    client.create("/db");
    client.put("/db/_security", led_by("ann")).is(200);
    proxy.until_healthy();
    // The removal has reached the first copy, and waits to be recorded. The second copy still lets her in.
    links.iter().for_each(|link| link.set(Behaviour::Hold("POST /sectional_".into())));
    thread::scope(|scope| {
        let removal = scope.spawn(|| client.put("/db/_security", led_by("bob")).status);
        wait("the record is on its way", || links.iter().any(|link| link.held() > 0));
        let puts = || links[1..].iter().flat_map(|link| link.requests("PUT /db_")).count();
        let before = puts();
        let undoing = scope.spawn(|| ann.put("/db/_security", led_by("ann")).status);
        wait("a second copy is asked", || puts() > before || undoing.is_finished());
        links.iter().for_each(|link| link.set(Behaviour::Open));
        assert!(removal.join().unwrap() < 300 && undoing.join().unwrap() >= 400);
    });
    proxy.until_healthy();
    for node in &rig.nodes {
        assert_eq!(node.client.get("/db_00000000-7fffffff/_security").is(200), led_by("bob"));
    }
}

fn a_copy_that_lacks_a_document_takes_no_edit_of_it() {
    let setup = &Setup::new();
    let client = &setup.proxy.client;
    client.create("/db");
    setup.cut(&[2]);
    let first = client.put("/db/doc", json!({})).rev();
    let rev = client.put("/db/doc", json!({ "_rev": first })).rev();
    setup.links[..2].iter().for_each(|link| link.set(Behaviour::Cut));
    setup.links[2].set(Behaviour::Open);
    setup.cut(&[0, 1]);
    wait("the copy that lags takes writes", || client.post("/db", json!({})).status == 202);
    client.put("/db/doc", json!({ "_rev": rev })).is(503);
    let rows = client.post("/db/_bulk_docs", json!({ "docs": [{ "_id": "doc", "_rev": rev }] }));
    assert!(rows.text().contains("service_unavailable"), "{}", rows.text());
    setup.mend();
    assert_eq!(client.get("/db/doc?conflicts=true&r=3").is(200), json!({ "_id": "doc", "_rev": rev }));
}

fn a_delayed_write_does_not_enter_a_recreated_database() {
    let setup = &Setup::new();
    let (client, (id, _)) = (&setup.proxy.client, write_with_a_straggler(setup));
    client.delete("/db").is(200);
    client.create("/db");
    setup.links[2].set(Behaviour::Open);
    wait("the write has arrived", || setup.links[2].held() == 0);
    setup.proxy.until_healthy();
    assert!(setup.on_nodes("db", &id).iter().all(|doc| doc["reason"] == "missing"));
}

fn a_purge_is_not_undone_by_a_write_that_is_on_its_way() {
    let setup = &Setup::new();
    let (client, (id, rev)) = (&setup.proxy.client, write_with_a_straggler(setup));
    let is_gone = |doc: &Value| doc["reason"] == "missing";
    thread::scope(|scope| {
        scope.spawn(|| client.post("/db/_purge", json!({ &id: [&rev] })).is(201));
        wait("the other copies are purged", || setup.on_nodes("db", &id)[..2].iter().all(is_gone));
        setup.links[2].set(Behaviour::Open);
    });
    setup.proxy.until_healthy();
    assert!(setup.on_nodes("db", &id).iter().all(is_gone));
}

fn deleted_documents_stay_deleted_with_a_short_history() {
    let setup = &Setup::new();
    let client = &setup.proxy.client;
    client.create("/db");
    client.put("/db/_revs_limit", 1.into()).is(200);
    let first: Vec<_> = (0..4).map(|n| client.put(&format!("/db/d{n}?w=3"), json!({})).rev()).collect();
    setup.cut(&[2]);
    for (n, mut rev) in first.into_iter().enumerate() {
        for _ in 0..3 {
            rev = client.put(&format!("/db/d{n}"), json!({ "_rev": rev })).rev();
        }
        let history = client.get(&format!("/db/d{n}?revs=true")).is(200)["_revisions"]["ids"].clone();
        assert_eq!(history.as_array().map(Vec::len), Some(1), "clients see the limit that they set");
        client.delete(&format!("/db/d{n}?rev={rev}")).is(200);
    }
    setup.mend();
    assert_eq!(client.get("/db/_all_docs").is(200)["rows"], json!([]));
    assert_eq!(client.get("/db/_revs_limit").is(200), 1);
    setup.proxy.ok(&["verify"]);
}

fn racing_creations_and_deletions_all_get_a_verdict() {
    let Setup { proxy, .. } = &Setup::new();
    let client = &proxy.client;
    let race = |method, verdicts: [u16; 2]| {
        for _ in 0..6 {
            let reply = client.call(method, "/db", &Value::Null);
            assert!(verdicts.contains(&reply.status), "{method}: {} {}", reply.status, reply.text());
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| race("PUT", [201, 412]));
        scope.spawn(|| race("PUT", [201, 412]));
        race("DELETE", [200, 404]);
    });
    client.delete("/db");
    client.create("/db");
    client.put("/db/a", json!({})).is(201);
}

fn the_start_time_changes_with_a_recreation_alone() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    let started = || client.get("/db").is(200)["instance_start_time"].clone();
    client.create("/db?q=1");
    let first = started();
    setup.proxy.ok(&["split", "db", "00000000-ffffffff", "--yes"]);
    setup.proxy.kill_sidecar();
    setup.proxy.start_sidecar();
    setup.cut(&[0]);
    assert_eq!(started(), first);
    let mut seen = vec![first];
    for _ in 0..2 {
        client.delete("/db").is(200);
        client.create("/db");
        assert!(!seen.contains(&started()), "{seen:?}");
        seen.push(started());
    }
}
