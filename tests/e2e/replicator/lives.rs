//! A checkpoint says only what is true: of this target, and of the whole feed before it.

use sectional_tests::{Behaviour, Client, Link, Rig, wait};
use serde_json::json;

use super::{Setup, end};
use crate::reply_with;

sectional_tests::tests![
    a_target_that_is_made_anew_gets_everything_again,
    since_seq_leaves_no_checkpoint_for_a_whole_replication,
    a_target_that_shuts_the_login_out_makes_it_skip_nothing,
    a_replication_from_the_old_server_goes_on_after_a_move,
];

fn count(client: &Client, db: &str) -> u64 {
    client.get(db).json()["doc_count"].as_u64().unwrap_or(0)
}

fn a_target_that_is_made_anew_gets_everything_again() {
    let Setup { proxy, outside, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/from");
    client.fill("/from", "d", 20);
    outside.create("/to");
    let job = json!({ "source": "from", "target": outside.admin_url() + "/to", "continuous": true, "checkpoint_interval": 200 });
    client.post("/_replicate", job).is(202);
    wait("there is a checkpoint", || outside.get("/to/_local_docs").json()["rows"][0].is_object());
    outside.delete("/to").is(200);
    outside.create("/to");
    client.put("/from/later", json!({})).is(201);
    wait("it has started over", || count(outside, "/to") == 21);
}

fn since_seq_leaves_no_checkpoint_for_a_whole_replication() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 2");
    let client = &proxy.client;
    client.create("/from");
    client.fill("/from", "d", 20);
    let mut job = json!({ "source": "from", "target": "to", "create_target": true });
    let whole = job.clone();
    job["since_seq"] = client.get("/from").is(200)["update_seq"].take();
    for (later, in_all) in [("a", 1), ("b", 2)] {
        client.put(&format!("/from/{later}"), json!({})).is(201);
        assert_eq!(client.post("/_replicate", job.clone()).is(200)["history"][0]["missing_checked"], in_all);
    }
    client.post("/_replicate", whole).is(200);
    assert_eq!(count(client, "/to"), 22);
    job["since_seq"] = 0.into();
    for _ in 0..2 {
        assert_eq!(client.post("/_replicate", job.clone()).is(200)["history"][0]["missing_checked"], 22);
    }
}

fn a_target_that_shuts_the_login_out_makes_it_skip_nothing() {
    let Setup { proxy, outside, rig } = &Setup::new();
    let link = Link::to(rig.nodes[2].port);
    proxy.client.create("/from");
    proxy.client.fill("/from", "d", 20);
    let shut_out = r#"{"error":"forbidden","reason":"You are not allowed to access this db."}"#;
    link.set(Behaviour::Answer("/to/_bulk_docs".into(), reply_with("403 Forbidden", shut_out)));
    let args = ["replicate", "from", &end(&link, "to"), "--create-target"];
    proxy.fails(&args, "not allowed");
    link.set(Behaviour::Open);
    proxy.ok(&args);
    assert_eq!(count(outside, "/to"), 20);
}

fn a_replication_from_the_old_server_goes_on_after_a_move() {
    let Setup { proxy, outside, .. } = &Setup::new();
    let (old_ids, old_seq) = outside.changes("/source", "0");
    proxy.ok(&["import", &outside.admin_url()]);
    assert_eq!(proxy.client.changes("/source", &old_seq).0.len(), old_ids.len());
    let pull = json!({
        "source": proxy.client.admin_url() + "/source",
        "target": outside.admin_url() + "/pulled",
        "create_target": true,
        "since_seq": old_seq,
    });
    outside.post("/_replicate", pull).is(200);
    assert_eq!(count(outside, "/pulled"), count(outside, "/source"));
}
