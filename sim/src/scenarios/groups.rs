//! Placement groups: moving them while databases come and go, and finding their databases again.

use sectional_core::Map;
use serde_json::{Value, json};

use super::TWO_PROXIES;
use super::script::{ONE_PROXY, Script};
use crate::model::User::Admin;
use crate::run::Shape;

pub(super) fn sign_up(script: &mut Script, proxy: usize, name: &str, query: &str) {
    script.ok(proxy, "PUT", &format!("/{name}{query}"), Value::Null);
    script.ok(proxy, "PUT", &format!("/{name}/doc"), json!({ "of": name }));
}

fn map(script: &Script) -> Map {
    script.world().map().unwrap()
}

fn order(script: &mut Script, order: Value) -> String {
    script.ok(0, "POST", "/_sectional/jobs", json!({ "order": order }))["id"].as_str().unwrap().into()
}

fn is_over(script: &mut Script) -> bool {
    !matches!(map(script).jobs.last().unwrap()["state"].as_str(), Some("queued" | "running"))
}

fn until_done(script: &mut Script) {
    script.until("the job is over", is_over);
    let job = map(script).jobs.pop().unwrap();
    assert_eq!(job["state"], "done", "{job}");
}

pub(super) fn assert_whole(script: &mut Script, names: impl IntoIterator<Item = String>) {
    for name in names {
        assert_eq!(script.ok(0, "GET", &format!("/{name}/doc?r=3"), Value::Null)["of"], name);
    }
}

pub(super) fn copies_on(script: &Script, node: usize) -> usize {
    script.world().nodes[node].1.disk.keys().filter(|name| name.starts_with("user")).count()
}

#[test]
fn a_drain_moves_the_groups_in_batches_while_databases_come_and_go() {
    Script::run(Shape { nodes: 4, n: 2, max_databases: 50, ..TWO_PROXIES }, |script| {
        let name = |n: usize| format!("user{n:03}");
        let mut names = Vec::from_iter((0..560).map(name));
        let some = names.clone();
        script.on(0, async move |client| {
            let one = async |name: &String| {
                assert_eq!(client.edge.call(Admin, "PUT", &format!("/{name}"), Value::Null).await.0, 201);
                assert_eq!(
                    client.edge.call(Admin, "PUT", &format!("/{name}/doc"), json!({ "of": name })).await.0,
                    201
                );
            };
            futures_util::future::join_all(some.iter().map(one)).await;
        });
        assert!(map(script).databases.is_empty() && copies_on(script, 3) > 256);
        order(script, json!({ "type": "drain", "node": "n3" }));
        let mut reached = std::collections::BTreeSet::new();
        for round in 0.. {
            if is_over(script) {
                break;
            }
            let now = map(script);
            assert!(now.databases.len() <= 256, "{} entries", now.databases.len());
            reached.extend(now.groups.unwrap().moved.first().map(|span| span.through.clone()));
            // One name in each part of the alphabet is new, and one is deleted.
            let new = format!("{}-{round}", name(round * 131 % 560));
            sign_up(script, round % 2, &new, ["", "?q=2"][round % 2]);
            names.push(new);
            let gone = names.remove(round * 97 % names.len());
            script.ok(1 - round % 2, "DELETE", &format!("/{gone}"), Value::Null);
        }
        until_done(script);
        let after = map(script);
        assert!(!reached.is_empty() && after.databases.is_empty() && after.groups.unwrap().moved.is_empty());
        assert_eq!((after.nodes.len(), copies_on(script, 3)), (3, 0));
        assert_whole(script, names);
        script.world().nodes[3].1.disk.clear();
    });
}

#[test]
fn a_cancelled_job_leaves_every_database_whole_and_the_next_one_finishes() {
    Script::run(Shape { nodes: 4, ..ONE_PROXY }, |script| {
        let names = Vec::from_iter((0..20).map(|n| format!("user{n}")));
        names.iter().for_each(|name| sign_up(script, 0, name, ""));
        let id = order(script, json!({ "type": "reshape", "q": 2 }));
        script.until_in_small_steps("a batch has begun", |script| !map(script).databases.is_empty());
        script.ok(0, "DELETE", &format!("/_sectional/jobs/{id}"), Value::Null);
        script.until("the job is over", is_over);
        sign_up(script, 0, "user1-later", "");
        assert_whole(script, names.clone());
        order(script, json!({ "type": "reshape", "q": 2 }));
        until_done(script);
        order(script, json!({ "type": "regroup" }));
        until_done(script);
        assert!(map(script).databases.is_empty() && script.shards("user1-later").len() == 2);
        assert_whole(script, names.into_iter().chain(["user1-later".into()]));
    });
}

#[test]
fn a_job_ends_while_databases_with_ever_later_names_are_created() {
    Script::run(Shape { nodes: 4, ..ONE_PROXY }, |script| {
        let mut names = Vec::from_iter((0..8).map(|n| format!("user{n:04}")));
        names.iter().for_each(|name| sign_up(script, 0, name, ""));
        order(script, json!({ "type": "drain", "node": "n3" }));
        while !is_over(script) {
            names.push(format!("user{:04}", names.len()));
            sign_up(script, 0, names.last().unwrap(), "");
            assert!(names.len() < 200, "the job follows the new names");
        }
        until_done(script);
        assert_whole(script, names);
        script.world().nodes[3].1.disk.clear();
    });
}

#[test]
fn no_job_changes_n_by_the_way_after_a_reshape_was_cut_short() {
    Script::run(Shape { nodes: 4, ..ONE_PROXY }, |script| {
        ["early", "user"].into_iter().for_each(|name| sign_up(script, 0, name, ""));
        let mut halfway = map(script);
        let table = sectional_cluster::placement::fresh_table(&halfway.nodes, 8, 2).unwrap();
        halfway.groups.as_mut().unwrap().move_names(&"a".parse().unwrap(), &table);
        halfway.version += 1;
        script.world().store_map(halfway.to_json().into());
        script.wait(1000);
        for refused in [json!({ "type": "rebalance" }), json!({ "type": "drain", "node": "n3" })] {
            let (status, body) = script.call(0, "POST", "/_sectional/jobs", json!({ "order": refused }));
            assert!(status == 409 && body["reason"].as_str().unwrap().contains("n=2 or n=3"), "{body}");
        }
        order(script, json!({ "type": "reshape", "n": 3 }));
        until_done(script);
        assert!(map(script).groups.unwrap().moved.is_empty());
        assert_whole(script, ["early".into(), "user".into()]);
    });
}

#[test]
fn regroup_takes_the_older_databases_in_and_a_large_one_is_reshaped_out() {
    Script::run(Shape { nodes: 4, groups: 0, q: 2, max_databases: 0, ..TWO_PROXIES }, |script| {
        let names = Vec::from_iter((0..6).map(|n| format!("user{n}")));
        for (name, query) in names.iter().zip(["", "", "?q=1", "?q=1", "?q=3", "?n=2"]) {
            sign_up(script, 0, name, query);
        }
        assert_eq!(map(script).databases.len(), 4);
        order(script, json!({ "type": "regroup" }));
        until_done(script);
        let own = |script: &Script| Vec::from_iter(map(script).databases.keys().map(ToString::to_string));
        assert_eq!(own(script), ["user5"], "only a database with another n keeps its entry");
        order(script, json!({ "type": "reshape", "db": "user2", "q": 100 }));
        until_done(script);
        assert_eq!((own(script).len(), script.shards("user2").len()), (2, 100));
        script.crash(0);
        assert_whole(script, names);
    });
}

#[test]
fn databases_in_groups_are_found_again_when_every_catalogue_is_lost() {
    Script::run(Shape { nodes: 4, q: 4, n: 2, ..ONE_PROXY }, |script| {
        let names = Vec::from_iter((0..6).map(|n| format!("user{n}")));
        for (name, query) in names.iter().zip(["", "", "", "?q=1", "?q=3", "?q=64"]) {
            sign_up(script, 0, name, query);
        }
        let before = Vec::from_iter(names.iter().map(|name| script.shards(name)));
        script.run.proxies[0] = None;
        for (_, node) in &mut script.world().nodes {
            node.disk.retain(|name, _| !name.starts_with("sectional_"));
        }
        script.crash(0);
        assert_whole(script, names.clone());
        assert_eq!(Vec::from_iter(names.iter().map(|name| script.shards(name))), before);
    });
}

#[test]
fn a_map_that_has_lost_its_groups_serves_none_of_their_databases_and_deletes_nothing() {
    Script::run(ONE_PROXY, |script| {
        sign_up(script, 0, "user", "");
        let mut edited = map(script);
        let groups = edited.groups.take();
        edited.version += 1;
        script.world().store_map(edited.to_json().into());
        script.wait(15_000);
        for (method, path) in [("GET", "/user/doc"), ("PUT", "/user/new"), ("GET", "/user/_all_docs")] {
            let (status, body) = script.call(0, method, path, json!({}));
            assert!(status == 503 && body["reason"].as_str().unwrap().contains("groups"), "{status} {body}");
        }
        (edited.groups, edited.version) = (groups, edited.version + 1);
        script.world().store_map(edited.to_json().into());
        script.until_healthy();
        assert_whole(script, ["user".into()]);
    });
}

#[test]
fn sign_ups_that_wait_together_share_their_turns_and_leave_the_map_alone() {
    Script::run(TWO_PROXIES, |script| {
        let (before, turns) = (map(script), script.world().etcd.as_ref().unwrap().writes_of("catalogue"));
        script.on(1, async |client| {
            let one = async |n: usize| {
                let locked = json!({ "members": { "names": [format!("user{n}")] } });
                assert_eq!(client.edge.call(Admin, "PUT", &format!("/user{n}"), Value::Null).await.0, 201);
                assert_eq!(
                    client.edge.call(Admin, "PUT", &format!("/user{n}/_security"), locked).await.0,
                    200
                );
            };
            futures_util::future::join_all((0..100).map(one)).await;
        });
        let writes = script.world().etcd.as_ref().unwrap().writes_of("catalogue") - turns;
        assert!(map(script) == before && writes < 100, "300 changes took {writes} writes of the head");
        assert_eq!(
            script.ok(0, "GET", "/user7/_security", Value::Null)["members"]["names"],
            json!(["user7"])
        );
    });
}
