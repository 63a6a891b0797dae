//! What a replication reports, and when it starts over.

use sectional_tests::{Client, Rig, until, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    counts_go_on_from_the_checkpoint,
    a_change_of_the_filters_code_starts_over,
    the_scheduler_shows_each_state_as_couchdb_does,
];

fn keys(object: &Value) -> String {
    let mut keys = Vec::from_iter(object.as_object().unwrap().keys().map(String::as_str));
    keys.sort();
    keys.join(" ")
}

fn counts_go_on_from_the_checkpoint() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 2");
    let client = &proxy.client;
    client.create("/a");
    client.fill("/a", "d", 5);
    let run = |job: Value| client.post("/_replicate", job).is(200);
    run(json!({ "source": "a", "target": "b", "create_target": true }));
    client.put("/a/more", json!({})).is(201);
    let history = run(json!({ "source": "a", "target": "b", "create_target": true }))["history"].take();
    assert_eq!([&history[0]["docs_written"], &history[1]["docs_written"]], [6, 5]);
    let by_id =
        |id: &str| run(json!({ "source": "a", "target": "c", "create_target": true, "doc_ids": [id] }));
    assert!(by_id("m%6Fre")["docs_written"] == 1 && by_id("none")["no_changes"] == true);
}

fn a_change_of_the_filters_code_starts_over() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 2");
    let client = &proxy.client;
    client.create("/a");
    client.fill("/a", "d", 6);
    let pass_below = |end: u32| {
        let mut design = client.get("/a/_design/d").json();
        let test = format!("doc._id[0] == 'd' && doc._id < 'd0000{end}'");
        design = json!({
            "_rev": design["_rev"],
            "filters": { "f": format!("function (doc) {{ return {test}; }}") },
            "views": { "v": { "map": format!("function (doc) {{ if ({test}) emit(1); }}") } },
        });
        design.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        client.put("/a/_design/d", design).is(201);
    };
    let job =
        |target: &str| json!({ "source": "a", "target": target, "create_target": true, "filter": "d/f" });
    let (mut by_view, mut live) = (job("by-view"), job("live"));
    (by_view["filter"], by_view["query_params"]) = (json!("_view"), json!({ "view": "d/v" }));
    (live["continuous"], live["checkpoint_interval"]) = (json!(true), json!(50));
    for (end, sessions) in [(2, 1), (4, 1), (4, 2)] {
        pass_below(end);
        client.post("/_replicate", live.clone()).is(202);
        for job in [job("once"), by_view.clone()] {
            assert_eq!(
                client.post("/_replicate", job).is(200)["history"].as_array().unwrap().len(),
                sessions
            );
        }
        for target in ["/once", "/by-view", "/live"] {
            wait("the target has what the filter passes", || client.get(target).json()["doc_count"] == end);
        }
    }
}

fn in_state(client: &Client, id: &str, state: &str) -> Value {
    until(state, || {
        Some(client.get(&format!("/_scheduler/docs/_replicator/{id}")).is(200))
            .filter(|it| it["state"] == state)
    })
}

fn the_scheduler_shows_each_state_as_couchdb_does() {
    const COUNTS: &str = "bulk_get_attempts bulk_get_docs changes_pending checkpointed_source_seq \
                          doc_write_failures docs_read docs_written missing_revisions_found revisions_checked";
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 2");
    let client = &proxy.client;
    client.create("/a");
    client.fill("/a", "d", 3);
    let url = |db: &str| format!("{}/{db}", client.admin_url());
    let start = |id: &str, source: &str, continuous: bool| {
        let job = json!({ "source": url(source), "target": url(id), "create_target": true, "continuous": continuous });
        client.put(&format!("/_replicator/{id}"), job).is(201);
    };
    start("once", "a", false);
    let done = in_state(client, "once", "completed");
    assert_eq!(
        keys(&done),
        "database doc_id error_count id info last_updated source start_time state target"
    );
    assert_eq!((keys(&done["info"]).as_str(), &done["info"]["docs_written"]), (COUNTS, &json!(3)));
    assert_eq!(
        keys(&client.get("/_replicator/once").is(200)["_replication_stats"]),
        format!("{COUNTS} start_time")
    );

    start("live", "a", true);
    start("lost", "none", false);
    assert_eq!(
        keys(&in_state(client, "live", "running")["info"]),
        format!("{COUNTS} source_seq through_seq")
    );
    assert_eq!(keys(&in_state(client, "lost", "crashing")["info"]), "error");
    let tasks = client.get("/_active_tasks").is(200);
    let replications = tasks.as_array().unwrap().iter().filter(|task| task["type"] == "replication");
    assert_eq!(Vec::from_iter(replications.map(|task| &task["doc_id"])), ["live"]);
    let jobs = client.get("/_scheduler/jobs").is(200)["jobs"].take();
    let lost = jobs.as_array().unwrap().iter().find(|job| job["doc_id"] == "lost").unwrap();
    assert_eq!(keys(lost), "database doc_id history id info node pid source start_time target user");
    let events = lost["history"].as_array().unwrap().iter().rev().take(3);
    assert_eq!(Vec::from_iter(events.map(|event| &event["type"])), ["added", "started", "crashed"]);
    let running = client.get("/_scheduler/docs?states=running").is(200);
    assert_eq!((&running["total_rows"], running["docs"].as_array().unwrap().len()), (&json!(3), 1));
    assert_eq!(client.get("/_scheduler/docs?states=odd").is(400)["error"], "query_parse_error");
    client.get("/_scheduler/docs/_replicator/none").is(404);

    client.delete("/a").is(200);
    in_state(client, "live", "crashing");
}
