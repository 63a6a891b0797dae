//! A node's error, or a reply that lacks something, is never taken for an empty result or a success.

use std::fs::File;

use sectional_tests::{Behaviour, Proxy, Rig, run, wait};
use serde_json::{Value, json};

use crate::{reply_of, reply_with};

sectional_tests::tests![
    a_reply_that_lacks_something_is_an_error,
    one_nodes_error_is_not_hidden_by_the_others_answers,
    updates_are_not_listed_without_a_shard,
    a_command_fails_if_its_output_is_cut_short,
];

fn a_reply_that_lacks_something_is_an_error() {
    let rig = Rig::new(1);
    let (links, proxy) = rig.linked_proxy("--q 2");
    let client = &proxy.client;
    client.create("/db");
    client.fill("/db", "d", 4);
    let design = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n, {_id: 'd00001'}); }" } } });
    client.put("/db/_design/d", design).is(201);
    let (revs, wanted) = (json!({ "new": ["1-a"] }), json!({ "docs": [{ "id": "d00001" }] }));
    for (path, body, on_node, answer) in [
        ("_revs_diff", &revs, "/_revs_diff", "<html>"),
        ("_revs_diff", &revs, "/_revs_diff", r#"{"new":{"missing":["1-a"]"#),
        ("_missing_revs", &revs, "/_missing_revs", "{}"),
        ("_bulk_get", &wanted, "/_bulk_get", r#"{"results":[]}"#),
        ("_bulk_docs", &json!({ "docs": [{ "_id": "new" }] }), "/_bulk_docs", r#"[{"ok":true,"id":"new"]"#),
        ("_design/d/_view/v?include_docs=true", &json!({}), "/_all_docs", r#"{"total_rows":4,"rows":[]}"#),
    ] {
        links[0].set(Behaviour::Answer(on_node.into(), reply_of(answer)));
        let reply = client.post(&format!("/db/{path}"), body.clone());
        let is_refused = reply.status >= 500 || reply.json()[0]["error"].is_string();
        assert!(reply.status == 0 || is_refused, "{path}: {} {}", reply.status, reply.text());
    }
}

fn updates_are_not_listed_without_a_shard() {
    let rig = Rig::new(2);
    let (links, proxy) = rig.linked_proxy("--q 2 --n 1");
    proxy.client.create("/_global_changes");
    proxy.client.get("/_db_updates").is(200);
    links[1].set(Behaviour::Answer("/_db_updates".into(), Vec::new()));
    assert!(proxy.client.get("/_db_updates").is(503)["reason"].to_string().contains("80000000-ffffffff"));
}

fn a_command_fails_if_its_output_is_cut_short() {
    let rig = Rig::new(0);
    let proxy = rig.unstarted(&Rig::map(&["http://127.0.0.1:1".into()], ""));
    let mut command = Proxy::binary();
    command.args(["map", "show"]).arg(proxy.map_path()).stdout(File::create("/dev/full").unwrap());
    let (passed, output) = run(&mut command);
    assert!(!passed && output.contains("standard output"), "{output}");
}

fn one_nodes_error_is_not_hidden_by_the_others_answers() {
    let rig = Rig::new(2);
    let (links, proxy) = rig.linked_proxy("--q 1 --n 2");
    let client = &proxy.client;
    client.create("/db");
    proxy.until_healthy();
    let failure = reply_with("500 Error", r#"{"error":"enospc","reason":"no space left on device"}"#);
    for (method, path, on_node) in
        [("GET", "/_active_tasks", "/_active_tasks"), ("POST", "/db/_compact", "/_compact")]
    {
        links[1].set(Behaviour::Answer(on_node.into(), failure.clone()));
        assert_eq!(client.call(method, path, &Value::Null).is(500)["error"], "enospc", "{path}");
    }

    links[1].set(Behaviour::Open);
    let refusal = reply_with("403 Forbidden", r#"{"error":"forbidden","reason":"not here"}"#);
    // The change is tried on the last node first, which takes it.
    links[0].set(Behaviour::Answer("PUT /_node/_local/_config/app/".into(), refusal));
    client.put("/_node/_local/_config/app/colour", "red".into()).is(202);

    // With no copy of `_replicator` to be read, it is not known that there are no replications.
    let unread = Behaviour::Answer("/sectional_replicator".into(), failure);
    links.iter().for_each(|link| link.set(unread.clone()));
    wait("the scheduler says so", || client.get("/_scheduler/docs").status == 503);
    links.iter().for_each(|link| link.set(Behaviour::Open));
    wait("it has read them again", || client.get("/_scheduler/docs").status == 200);
}
