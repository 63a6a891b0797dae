//! Faults as short scripts. The checker watches each, and each must end in a settled cluster.

mod groups;
mod many;
mod memory;
mod script;

use sectional_core::Phase;
use serde_json::{Value, json};

use self::script::{ONE_PROXY, Script};
use crate::checker::Change::{Create, Delete, Lock, Unlock};
use crate::model::User::{Admin, Anonymous};
use crate::network::Peer;
use crate::run::Shape;

const TWO_PROXIES: Shape = Shape { proxies: 2, has_etcd: true, ..ONE_PROXY };

#[test]
fn an_attachment_that_was_not_stored_gets_no_201() {
    Script::run(ONE_PROXY, |script| {
        script.on(0, async |client| client.compete("kept", 0, 1).await);
        let first = script.copies_of("kept")[0];
        script.hold(&format!("Node({first}) PUT /file"));
        let write = script.start(0, async |client| client.compete("kept", 0, 3).await);
        script.until_held("PUT /file");
        script.world().reset_connections(first);
        script.finish(write);
        assert_eq!(script.world().checker.contested.len(), 1);
    });
}

#[test]
fn a_full_disk_on_the_proxy_lets_no_restored_node_undo_a_lock() {
    Script::run(ONE_PROXY, |script| {
        script.change(0, "kept", Unlock);
        script.ok(0, "PUT", "/kept/doc?w=3", json!({}));
        let first = script.copies_of("kept")[0];
        let snapshot = script.world().nodes[first].1.disk.clone();
        script.change(0, "kept", Lock);
        script.until_healthy();
        script.world().machines[0].is_full = true;
        script.restore(first, snapshot);
        for _ in 0..100 {
            assert_eq!(
                script.on(0, async |client| client.read_document(Anonymous, "kept", "doc", false).await).0,
                401
            );
        }
        script.world().machines[0].is_full = false;
    });
}

#[test]
fn a_former_owner_commits_no_switch() {
    Script::run(Shape { nodes: 4, ..TWO_PROXIES }, |script| {
        let owner = script.owner();
        let (other, shard) = (1 - owner, |script: &Script| script.shards("kept").remove(0));
        let range = shard(script).range;
        script.ok(
            other,
            "POST",
            "/_sectional/jobs",
            json!({ "order": { "type": "split", "db": "kept", "range": range } }),
        );
        script.until_in_small_steps("the range is held", |script| shard(script).phase == Phase::Held);
        script.hold(&format!("p{owner} txn"));
        script.until_held(&format!("p{owner} txn"));
        script.hold(&format!("p{other} /kept_ _changes"));
        script.pause(owner, 60_000);
        script.until("the hold is lifted", |script| shard(script).phase != Phase::Held);
        script.on(other, async |client| client.write_local("kept").await);
        assert_eq!(script.world().checker.locals.len(), 1);
        script.world().network.holds.remove(0);
        script.pause(owner, 0);
        script.wait(2000);
        assert_eq!(shard(script).range, range, "the switch lacks a write");
    });
}

#[test]
fn a_late_edit_of_the_map_does_not_land_in_a_later_turn() {
    Script::run(Shape { groups: 0, ..TWO_PROXIES }, |script| {
        script.change(0, "fleeting", Delete);
        script.until_healthy();
        let creation = script
            .start(0, async |client| client.edge.call(Admin, "PUT", "/fleeting?q=3", Value::Null).await);
        script.hold("p0 txn");
        script.until_held("p0 txn");
        script.finish(creation);
        script.until("the other proxy creates it", |script| {
            script.call(1, "PUT", "/fleeting", Value::Null).0 == 201
        });
        script.note_acknowledged("fleeting", Create);
        script.on(1, async |client| client.write_new("fleeting").await);
        script.release();
        script.wait(1000);
        assert_eq!(script.shards("fleeting").len(), 1);
    });
}

#[test]
fn a_write_that_is_a_minute_late_does_not_enter_a_recreated_database() {
    Script::run(ONE_PROXY, |script| {
        let last = script.copies_of("fleeting")[2];
        script.hold(&format!("Node({last}) /fleeting_ _bulk_docs"));
        script.ok(0, "PUT", "/fleeting/late", json!({}));
        script.until_held("/fleeting_ _bulk_docs");
        script.crash(0);
        script.change(0, "fleeting", Delete);
        script.ok(0, "PUT", "/fleeting", Value::Null);
        script.note_acknowledged("fleeting", Create);
        script.wait(60_000);
        script.release();
        script.until_healthy();
        assert_eq!(script.ok(0, "GET", "/fleeting/_changes", Value::Null)["results"], json!([]));
        assert_eq!(script.call(0, "GET", "/fleeting/late?r=3", Value::Null).0, 404);
    });
}

#[test]
fn a_second_proxy_without_etcd_starts_only_once_the_first_is_gone() {
    Script::run(ONE_PROXY, |script| {
        let second = script.add_proxy();
        script.wait(30_000);
        assert!(!script.is_ready(second));
        script.crash(0);
        script.wait(1500);
        assert!(script.is_ready(0), "a restart on the same host does not wait");
        script.run.proxies[0] = None;
        script.wait(4000);
        assert!(!script.is_ready(second));
        script.wait(12_000);
        script.ok(second, "PUT", "/kept/doc", json!({}));
        script.run.proxies[second] = None;
        script.crash(0);
    });
}

#[test]
fn both_sides_of_a_partition_take_writes_and_then_agree() {
    Script::run(TWO_PROXIES, |script| {
        let rev = script.ok(0, "PUT", "/kept/doc?w=3", json!({}))["rev"].clone();
        script
            .world()
            .network
            .cuts
            .extend([(0, 2), (1, 0), (1, 1)].map(|(side, node)| (side, Peer::Node(node))));
        script.wait(5000);
        for (side, status) in [(0, 201), (1, 202)] {
            assert_eq!(script.call(side, "PUT", "/kept/doc", json!({ "_rev": rev, "side": side })).0, status);
            assert_eq!(script.ok(side, "GET", "/kept/doc?r=2", Value::Null)["side"], side);
        }
        script.world().network.cuts.clear();
        script.until_healthy();
        assert_eq!(script.ok(1, "GET", "/kept/doc?open_revs=all", Value::Null).as_array().unwrap().len(), 2);
    });
}

#[test]
fn a_local_document_reaches_a_copy_that_nobody_knows_to_lack_it() {
    Script::run(ONE_PROXY, |script| {
        script.cut(script.copies_of("kept")[0]);
        script.on(0, async |client| client.write_local("kept").await);
        assert_eq!(script.world().checker.locals.len(), 1);
        let map = script.world().stored_map().unwrap();
        script.run.proxies[0] = None;
        script.world().machines[0].lose_disk();
        script.world().store_map(map);
        script.world().network.cuts.clear();
        script.crash(0);
    });
}

#[test]
fn a_restored_node_brings_no_deleted_local_document_back() {
    Script::run(ONE_PROXY, |script| {
        script.ok(0, "PUT", "/kept/_local/gone", json!({}));
        let first = script.copies_of("kept")[0];
        let snapshot = script.world().nodes[first].1.disk.clone();
        script.ok(0, "DELETE", "/kept/_local/gone?rev=0-1", Value::Null);
        script.restore(first, snapshot);
        script.until_healthy();
        assert_eq!(script.call(0, "GET", "/kept/_local/gone", Value::Null).0, 404);
    });
}

#[test]
fn a_late_delivery_brings_no_deleted_local_document_back() {
    Script::run(ONE_PROXY, |script| {
        let last = script.copies_of("kept")[2];
        script.hold(&format!("Node({last}) PUT _local/late"));
        script.ok(0, "PUT", "/kept/_local/late", json!({}));
        script.ok(0, "DELETE", "/kept/_local/late?rev=0-1", Value::Null);
        script.release();
        script.wait(1000);
        let on_last = "/kept_00000000-ffffffff/_local/late";
        assert_eq!(script.world().nodes[last].1.clone().answer(Admin, "GET", on_last, b"", 0).0, 404);
    });
}

#[test]
fn a_split_keeps_a_local_document_that_its_source_has_missed() {
    Script::run(TWO_PROXIES, |script| {
        let (owner, first) = (script.owner(), script.copies_of("kept")[0]);
        script.world().network.cuts.extend([(1 - owner, Peer::Node(first))]);
        script.wait(5000);
        let order = json!({ "type": "split", "db": "kept", "range": script.shards("kept")[0].range });
        script.ok(owner, "POST", "/_sectional/jobs", json!({ "order": order }));
        script.ok(1 - owner, "PUT", "/kept/_local/missed", json!({}));
        script.until("it is split", |script| script.shards("kept").len() == 2);
        script.world().network.cuts.clear();
        script.until_healthy();
        script.ok(owner, "GET", "/kept/_local/missed", Value::Null);
    });
}

fn set_aside(script: &mut Script) -> Value {
    script.ok(0, "GET", "/_sectional/summary", Value::Null)["set_aside"].clone()
}

#[test]
fn a_copy_that_missed_forgotten_purges_is_set_aside_and_brings_nothing_back() {
    Script::run(ONE_PROXY, |script| {
        let rev = script.ok(0, "PUT", "/kept/purged?w=3", json!({}))["rev"].clone();
        let first = script.copies_of("kept")[0];
        let mut snapshot = script.world().nodes[first].1.clone();
        assert_eq!(snapshot.answer(Admin, "PUT", "/kept_00000000-ffffffff/stranded", b"{}", 0).0, 201);
        script.ok(0, "POST", "/kept/_purge", json!({ "purged": [rev] }));
        let docs = Vec::from_iter((0..1010).map(|n| json!({ "_id": format!("x{n}") })));
        for row in script.ok(0, "POST", "/kept/_bulk_docs", json!({ "docs": docs })).as_array().unwrap() {
            script.ok(0, "POST", "/kept/_purge", json!({ row["id"].as_str().unwrap(): [row["rev"]] }));
        }
        script.wait(10_000);
        script.restore(first, snapshot.disk);
        script.until_healthy();
        assert_eq!(script.ok(0, "GET", "/kept/_all_docs", Value::Null)["rows"], json!([]));
        assert_eq!(set_aside(script)[0]["documents"], 2);
        script.ok(0, "POST", "/_sectional/aside", json!({ "db": "kept", "action": "drop" }));
        assert_eq!(set_aside(script), json!([]));
    });
}

#[test]
fn a_leaf_that_missed_a_thousand_edits_brings_no_deleted_document_back() {
    Script::run(ONE_PROXY, |script| {
        let first = script.ok(0, "PUT", "/kept/busy?w=3", json!({}))["rev"].as_str().unwrap().to_string();
        script.cut(script.copies_of("kept")[0]);
        let mut ids = Vec::from_iter((0..1100).rev().map(|n| format!("{n:032x}")));
        ids.push(first[2..].into());
        let deletion = json!({ "_id": "busy", "_deleted": true, "_revisions": { "start": 1101, "ids": ids }, "_rev": format!("1101-{}", ids[0]) });
        script.ok(0, "POST", "/kept/_bulk_docs", json!({ "docs": [deletion], "new_edits": false }));
        script.world().network.cuts.clear();
        script.until_healthy();
        assert_eq!(script.call(0, "GET", "/kept/busy?r=3", Value::Null).1["reason"], "deleted");
        assert_eq!(set_aside(script)[0]["documents"], 1);
        script.ok(0, "POST", "/_sectional/aside", json!({ "db": "kept", "action": "restore" }));
        script.until_healthy();
        assert_eq!(script.ok(0, "GET", "/kept/busy?r=3", Value::Null)["_rev"], first);
        assert_eq!(set_aside(script), json!([]));
    });
}

/// Stops a move in each of its stages, and kills the sidecar, the source or the target there.
#[test]
fn a_job_survives_a_kill_of_each_party_in_each_stage() {
    for (stage, victim) in
        ["copy", "switch", "verify", "clean"].into_iter().flat_map(|stage| [0, 1, 2].map(|at| (stage, at)))
    {
        Script::run(Shape { n: 2, ..ONE_PROXY }, |script| {
            let (copies, range) = (script.copies_of("kept"), script.shards("kept")[0].range);
            let (from, to) = (copies[0], (0..3).find(|node| !copies.contains(node)).unwrap());
            let order = json!({ "type": "move", "db": "kept", "range": range, "from": format!("n{from}"), "to": format!("n{to}") });
            (0..5).for_each(|_| script.on(0, async |client| client.write_new("kept").await));
            let writes = script.start(0, async |client| {
                for _ in 0..60 {
                    tokio::join!(
                        client.write_new("kept"),
                        tokio::time::sleep(std::time::Duration::from_millis(50))
                    );
                }
            });
            script.start(0, async move |client| {
                client.edge.call(Admin, "POST", "/_sectional/jobs", json!({ "order": order })).await
            });
            let job =
                |script: &Script| script.world().map().unwrap().jobs.last().cloned().unwrap_or_default();
            script.until_in_small_steps(stage, |script| job(script)["step"]["stage"] == stage);
            match victim {
                0 => script.crash(0),
                _ => {
                    let node = [from, to][victim - 1];
                    let disk = script.world().nodes[node].1.disk.clone();
                    script.restart(node, disk);
                    script.finish(writes);
                }
            }
            script.until("the job is done", |script| job(script)["state"] == "done");
            assert!(script.copies_of("kept").contains(&to) && !script.copies_of("kept").contains(&from));
        });
    }
}
