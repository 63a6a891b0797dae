//! Jobs during which a database is deleted, a copy is lost, or a disk fills.

use sectional_tests::{Behaviour, until, wait};
use serde_json::{Value, json};

use super::{ALL, Setup, assert_tidy, last_job};

sectional_tests::tests![
    the_command_fails_if_its_jobs_database_is_deleted,
    a_database_that_is_deleted_in_verify_stays_deleted,
    a_job_ends_well_without_an_old_copy_that_is_lost_in_verify,
    a_new_shard_that_is_lost_in_verify_is_made_again,
    a_move_waits_for_a_full_disk_and_can_be_cancelled,
    a_feed_from_a_lagging_copy_skips_nothing_across_a_split,
];

/// Starts a job on a new database, and returns when it is held up in the stage `verify`.
fn stuck_in_verify(Setup { proxy, links, .. }: &Setup, order: &[&str]) {
    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 20);
    links[0].set(Behaviour::Hold("limit=1000&".into()));
    proxy.ok(&[order, &["--yes", "--detach"]].concat());
    wait("the job verifies", || links[0].held() > 0 && last_job(proxy)["step"]["stage"] == "verify");
}

fn ending(setup: &Setup) -> Value {
    let is_over = |job: &Value| matches!(job["state"].as_str(), Some("done" | "failed" | "cancelled"));
    until("the job is over", || Some(last_job(&setup.proxy)).filter(is_over))
}

fn the_command_fails_if_its_jobs_database_is_deleted() {
    let Setup { proxy, links, .. } = &Setup::new();
    proxy.client.create("/db");
    links[0].set(Behaviour::Hold("limit=1000&".into()));
    std::thread::scope(|scope| {
        scope.spawn(|| proxy.fails(&["split", "db", ALL, "--yes"], "db was deleted meanwhile"));
        wait("the job verifies", || links[0].held() > 0 && last_job(proxy)["step"]["stage"] == "verify");
        proxy.client.delete("/db").is(200);
        links[0].set(Behaviour::Open);
    });
}

fn a_database_that_is_deleted_in_verify_stays_deleted() {
    let setup @ Setup { proxy, links, rig } = &Setup::with("--q 1 --n 2");
    stuck_in_verify(setup, &["split", "db", ALL]);
    proxy.client.delete("/db").is(200);
    // The old copies have the names that the default layout gives.
    proxy.client.get("/db/d00001").is(404);
    links[0].set(Behaviour::Open);
    let job = ending(setup);
    assert!(job["state"] == "failed" && job["error"].to_string().contains("db was deleted"), "{job}");
    proxy.client.get("/db").is(404);
    assert!(rig.nodes.iter().all(|node| node.copies_of("db").is_empty()));
    proxy.client.create("/db");
    assert_eq!(proxy.client.get("/db").is(200)["doc_count"], 0);
}

/// Deletes a copy from a node behind the job's back, and requires that all ends well.
fn lose_in_verify(node: usize) {
    let setup @ Setup { proxy, links, rig } = &Setup::new();
    stuck_in_verify(setup, &["move", "db", ALL, "node1", "node2"]);
    rig.nodes[node].client.delete(&format!("/db_{ALL}")).is(200);
    links[0].set(Behaviour::Open);
    assert_eq!(ending(setup)["state"], "done");
    assert_eq!(proxy.client.get("/db").is(200)["doc_count"], 20);
    assert_tidy(rig, proxy, "db");
}

fn a_job_ends_well_without_an_old_copy_that_is_lost_in_verify() {
    lose_in_verify(0);
}

fn a_new_shard_that_is_lost_in_verify_is_made_again() {
    lose_in_verify(1);
}

fn a_move_waits_for_a_full_disk_and_can_be_cancelled() {
    let setup @ Setup { proxy, links, rig } = &Setup::new();
    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 20);
    let body = r#"{"error":"enospc","reason":"no space left on device"}"#;
    let full =
        format!("HTTP/1.1 500 Error\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    for state in ["cancelled", "done"] {
        links[1].set(Behaviour::Answer(format!("POST /db_{ALL}/_bulk_docs"), full.clone().into()));
        proxy.ok(&["move", "db", ALL, "node1", "node2", "--yes", "--detach"]);
        wait("the job names the cause", || last_job(proxy)["waiting_for"].to_string().contains("no space"));
        proxy.client.put(&format!("/db/{state}"), json!({})).is(201);
        match state {
            "done" => links[1].set(Behaviour::Open),
            _ => drop(
                proxy.client.delete(&format!("/_sectional/jobs/{}", last_job(proxy)["id"].as_str().unwrap())),
            ),
        }
        assert_eq!(ending(setup)["state"], state);
        assert_tidy(rig, proxy, "db");
    }
    assert_eq!(proxy.client.get("/db").is(200)["doc_count"], 22);
}

fn a_feed_from_a_lagging_copy_skips_nothing_across_a_split() {
    let Setup { proxy, links, .. } = &Setup::with("--q 1 --n 2 --w 1");
    let client = &proxy.client;
    client.create("/db");
    client.fill("/db", "both", 20);
    proxy.until_healthy();
    for (away, prefix) in [(1, "first"), (0, "second")] {
        links[away].set(Behaviour::Cut);
        proxy.until_down(["node1", "node2"][away]);
        links[1 - away].set(Behaviour::Open);
        wait("the other copy answers", || client.get("/db").status == 200);
        client.fill("/db", prefix, 10);
    }
    let (mut ids, token) = client.changes("/db", "0");
    assert_eq!(ids.len(), 30, "the copy lags");
    links[0].set(Behaviour::Open);
    proxy.ok(&["split", "db", ALL, "--yes"]);
    ids.extend(client.changes("/db", &token).0);
    assert_eq!(std::collections::BTreeSet::from_iter(ids).len(), 40);
}
