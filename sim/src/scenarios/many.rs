//! A catalogue that is larger than the sidecar's memory.

use serde_json::{Value, json};

use super::TWO_PROXIES;
use super::groups::{assert_whole, copies_on, sign_up};
use super::script::{ONE_PROXY, Script};
use crate::model::User::Anonymous;
use crate::network::Peer;
use crate::run::Shape;

const FORGETFUL: Shape = Shape { max_databases: 0, ..ONE_PROXY };

fn sign_ups(script: &mut Script, count: usize) -> Vec<String> {
    let names = Vec::from_iter((0..count).map(|n| format!("user{n:02}")));
    names.iter().for_each(|name| sign_up(script, 0, name, ""));
    script.wait(15_000);
    names
}

fn cut_from_all(script: &mut Script, node: usize) {
    for proxy in 0..script.run.proxies.len() {
        script.world().network.cuts.insert((proxy, Peer::Node(node)));
    }
    script.wait(5000);
}

fn copy_has(script: &Script, node: usize, db: &str, id: &str) -> bool {
    let world = script.world();
    let copy = world.nodes[node].1.disk.get(&format!("{db}_00000000-ffffffff"));
    copy.is_some_and(|copy| copy.get(id, &Default::default()).0 == 200)
}

#[test]
fn a_name_that_is_not_loaded_keeps_its_record_over_a_restart() {
    Script::run(FORGETFUL, |script| {
        let mut names = sign_ups(script, 8);
        script.ok(0, "PUT", "/user03/_security", json!({}));
        script.ok(0, "DELETE", &format!("/{}", names.remove(5)), Value::Null);
        script.wait(10_000);
        script.crash(0);
        let listed = script.ok(0, "GET", "/_all_dbs?startkey=%22user%22", Value::Null);
        assert_eq!(listed, json!(names));
        let page = script.ok(
            0,
            "GET",
            "/_all_dbs?descending=true&startkey=%22user06%22&skip=1&limit=2",
            Value::Null,
        );
        assert_eq!(page, json!(["user04", "user03"]));
        assert_eq!(script.call(0, "PUT", "/user01", Value::Null).0, 412);
        assert_eq!(script.call(0, "GET", "/user05/doc", Value::Null).0, 404);
        for (db, status) in [("user02", 401), ("user03", 200)] {
            let read = script.on(0, async move |client| client.edge.read(Anonymous, db, "doc", false).await);
            assert_eq!(read.0.0, status, "{db}");
        }
        assert_whole(script, names);
    });
}

#[test]
fn a_node_that_was_away_is_doubted_in_the_databases_that_were_not_loaded() {
    Script::run(Shape { max_databases: 0, ..TWO_PROXIES }, |script| {
        let names = sign_ups(script, 30);
        cut_from_all(script, 0);
        for name in &names {
            script.ok(1, "PUT", &format!("/{name}/later"), json!({}));
        }
        // The only proxy that knows what the node has missed is lost.
        script.run.proxies[1] = None;
        script.world().close_connections(1);
        script.world().machines[1].lose_disk();
        script.world().network.cuts.clear();
        script.until("the node is used again", |script| {
            script.ok(0, "GET", "/_sectional/status?limit=0", Value::Null)["nodes"][0]["state"] == "up"
        });
        let (used, idle) = names.split_at(15);
        for name in used.iter().rev() {
            script.ok(0, "GET", &format!("/{name}/later"), Value::Null);
        }
        script.until("the long round has mended the others", |script| {
            idle.iter().all(|name| copy_has(script, 0, name, "later"))
        });
        let map = script.world().stored_map().unwrap();
        script.world().machines[1].write(crate::machine::MAP_PATH.as_ref(), map);
        script.crash(1);
    });
}

#[test]
fn a_restored_node_is_no_evidence_that_a_name_has_no_record() {
    Script::run(FORGETFUL, |script| {
        sign_up(script, 0, "early", "");
        script.ok(0, "PUT", "/early/_security", json!({}));
        script.wait(10_000);
        let snapshot = script.world().nodes[0].1.disk.clone();
        script.ok(0, "PUT", "/early/_security", json!({ "members": { "names": ["ann"] } }));
        let names = sign_ups(script, 4);
        script.run.proxies[0] = None;
        script.world().network.cuts.extend([1, 2].map(|node| (0, Peer::Node(node))));
        script.restore(0, snapshot);
        script.crash(0);
        script.wait(8000);
        for (method, path) in [("GET", "/user01/doc"), ("PUT", "/user01"), ("GET", "/_all_dbs")] {
            assert_eq!(script.call(0, method, path, Value::Null).0, 503, "{method} {path}");
        }
        let read = script.on(0, async |client| client.edge.read(Anonymous, "early", "doc", false).await);
        assert_eq!(read.0.0, 503);
        script.world().network.cuts.clear();
        script.until_healthy();
        assert_whole(script, names);
    });
}

#[test]
fn a_blank_node_gets_every_record_and_every_copy_with_no_client() {
    Script::run(FORGETFUL, |script| {
        let names = sign_ups(script, 12);
        script.ok(0, "DELETE", "/user00", Value::Null);
        script.wait(10_000);
        script.restore(0, Default::default());
        script.until("the node is refilled", |script| {
            names[1..].iter().all(|name| copy_has(script, 0, name, "doc"))
        });
        script.wait(10_000);
        let catalogue = format!("sectional_{}", script.world().map().unwrap().uuid);
        let record = script.world().nodes[0].1.disk[&catalogue].get("record:user00", &Default::default()).1;
        assert_eq!(
            (&record["body"]["record"]["record"]["life"], copies_on(script, 0)),
            (&json!("deleted"), 11)
        );
    });
}

#[test]
fn the_only_node_that_is_not_in_doubt_cannot_be_paused() {
    Script::run(Shape { n: 2, groups: 1, ..FORGETFUL }, |script| {
        sign_ups(script, 40);
        let mut map = script.world().map().unwrap();
        (map.w, map.version) = (sectional_core::Quorum::Count(1), map.version + 1);
        script.world().store_map(map.to_json().into());
        let [away, other] = script.copies_of("user00")[..] else { panic!("not two copies") };
        script.cut(away);
        script.world().network.cuts.clear();
        script.until_in_small_steps("the node is in doubt", |script| {
            let status = script.ok(0, "GET", "/_sectional/status?limit=0", Value::Null);
            status["nodes"][away]["problem"].as_str().is_some_and(|problem| problem.contains("was away"))
        });
        let pause = |script: &mut Script| {
            script.call(0, "POST", &format!("/_sectional/nodes/n{other}/pause"), json!({ "dry_run": true }))
        };
        let (status, body) = pause(script);
        assert!(status == 409 && body["reason"].as_str().unwrap().contains("were away"), "{status} {body}");
        script.until("the doubt is over", |script| pause(script).0 == 200);
    });
}

#[test]
fn a_sync_that_was_due_is_not_left_to_the_long_round_by_a_crash() {
    Script::run(FORGETFUL, |script| {
        sign_ups(script, 2);
        script.hold("POST /user01_00000000-ffffffff/_bulk_docs");
        script.ok(0, "PUT", "/user01/late?w=1", json!({}));
        let path = std::path::Path::new(crate::machine::MAP_PATH).with_added_extension("behind");
        script.until("the sync is noted", |script| {
            let saved: Value =
                serde_json::from_slice(script.world().machines[0].read(&path).unwrap()).unwrap();
            saved["unsynced"].as_array().is_some_and(|names| names.contains(&json!("user01")))
        });
        script.crash(0);
        script.release();
        script.until("all copies have it", |script| {
            (0..3).all(|node| copy_has(script, node, "user01", "late"))
        });
    });
}

#[test]
fn a_paused_node_gives_the_catalogue_to_those_that_lack_it() {
    Script::run(FORGETFUL, |script| {
        let names = sign_ups(script, 4);
        script.ok(0, "POST", "/_sectional/nodes/n0/pause", json!({}));
        script.run.proxies[0] = None;
        let catalogue = format!("sectional_{}", script.world().map().unwrap().uuid);
        for node in 1..3 {
            let book = &mut script.world().nodes[node].1.disk.remove(&catalogue).unwrap();
            book.delete("_local/milestone", &Default::default());
            script.world().nodes[node].1.disk.insert(catalogue.clone(), book.clone());
        }
        script.crash(0);
        script.until("the databases are listed", |script| {
            script.call(0, "GET", "/_all_dbs?startkey=%22user%22", Value::Null).1 == json!(names)
        });
        assert_whole(script, names);
    });
}
