//! The replicator as users meet it.

pub mod figures;
pub mod lives;
pub mod others;
pub mod passwords;
pub mod rights;

use std::process::Command;

use sectional::dev::process::Process;
use sectional_tests::{Behaviour, Client, Link, Proxy, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    everything_arrives_and_checkpoints_hold,
    both_ends_keep_the_last_fifty_sessions,
    an_attachment_is_sent_once,
    a_source_that_fails_makes_it_skip_nothing,
    a_continuous_run_is_stopped_and_goes_on,
    a_terminal_shows_progress,
    filters_choose_what_is_copied,
    an_outbound_proxy_carries_both_ends,
    retries_and_refusals_skip_nothing,
    the_replicate_route_starts_lists_and_cancels,
    documents_of_the_replicator_database_run_and_outlive_a_restart,
    documents_past_the_limit_wait_their_turn,
    couchdb_replicates_in_and_out,
];

struct Setup {
    proxy: Proxy,
    /// A standalone server, with a database `/source` that has a bit of everything.
    outside: Client,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(3);
        let (proxy, outside) = (rig.proxy(2, "--q 4 --n 2"), rig.nodes[2].client.clone());
        outside.create("/source");
        outside.fill("/source", "d", 120);
        let branches =
            ["a", "b"].map(|side| json!({ "_id": "fork", "_rev": format!("1-{}", side.repeat(32)) }));
        outside.post("/source/_bulk_docs", json!({ "docs": branches, "new_edits": false })).is(201);
        outside.post("/source/_bulk_docs", json!({ "docs": [{ "_id": "dead", "_deleted": true }] })).is(201);
        outside
            .with("content-type", "text/plain")
            .send("PUT", "/source/file/text", &vec![b'x'; 100_000])
            .is(201);
        outside
            .put(
                "/source/_design/d",
                json!({ "filters": { "below": "function (doc, req) { return doc.n < req.query.n; }" } }),
            )
            .is(201);
        Setup { proxy, outside, rig }
    }
}

fn content(client: &Client, db: &str) -> Value {
    json!([
        client.get(&format!("{db}/_all_docs?include_docs=true&conflicts=true")).is(200)["rows"],
        client.get(&format!("{db}/dead")).is(404)["reason"],
        client.get(&format!("{db}/file/text")).is(200)
    ])
}

/// The same, but for digests, which depend on how each server compresses.
#[track_caller]
fn assert_same(a: (&Client, &str), b: (&Client, &str)) {
    let [mut a, mut b] = [content(a.0, a.1), content(b.0, b.1)];
    for row in [&mut a, &mut b].into_iter().flat_map(|content| content[0].as_array_mut().unwrap()) {
        row["doc"].as_object_mut().unwrap().remove("_attachments");
    }
    assert!(a == b, "{a:.900}\n{b:.900}");
}

fn everything_arrives_and_checkpoints_hold() {
    let Setup { proxy, outside, .. } = &Setup::new();
    let (source, back) = (outside.admin_url() + "/source", outside.admin_url() + "/back");
    let replicate = |from: &str, to: &str| {
        serde_json::from_str::<Value>(&proxy.ok(&[
            "replicate",
            from,
            to,
            "--create-target",
            "--json",
            "--batch-size",
            "25",
        ]))
        .unwrap()
    };
    assert_eq!(replicate(&source, "copy")["history"][0]["docs_written"], 125);
    assert_same((outside, "/source"), (&proxy.client, "/copy"));
    assert_eq!(replicate(&source, "copy")["no_changes"], true);
    replicate("copy", &back);
    assert_same((outside, "/source"), (outside, "/back"));

    proxy.client.put("/copy/more", json!({})).is(201);
    let second = replicate("copy", &back);
    assert_eq!(
        (second["history"].as_array().unwrap().len(), &second["history"][0]["missing_checked"]),
        (2, &json!(126))
    );
    // With no session in common it starts from zero.
    outside.delete("/back").is(200);
    assert_eq!(replicate("copy", &back)["history"][0]["docs_written"], 126);
}

/// An end that is reached through a link, with its login in a header.
fn end(link: &Link, db: &str) -> String {
    json!({ "url": format!("{}/{db}", link.url), "headers": { "Authorization": crate::ADMIN_LOGIN } })
        .to_string()
}

/// The path below its database of the checkpoint that was last asked for through a link.
fn checkpoint_path(link: &Link) -> Option<String> {
    let head = link.requests("/_local/").pop()?;
    head[head.find("_local/")?..].split([' ', '?']).next().map(String::from)
}

fn both_ends_keep_the_last_fifty_sessions() {
    let Setup { proxy, outside, rig } = &Setup::new();
    let link = Link::to(rig.nodes[2].port);
    outside.create("/logged");
    let replicate = |id: &str| {
        outside.put(&format!("/logged/{id}"), json!({})).is(201);
        proxy.ok(&["replicate", &end(&link, "logged"), "logged", "--create-target"]);
    };
    replicate("first");
    let path = format!("/logged/{}", checkpoint_path(&link).unwrap());
    let first = outside.get(&path).is(200)["history"][0].clone();
    let older = (1..50).map(|n| json!({ "session_id": format!("old{n}"), "recorded_seq": 0 }));
    let history: Vec<Value> = [first].into_iter().chain(older).collect();
    for client in [outside, &proxy.client] {
        let mut log = client.get(&path).is(200);
        log["history"] = json!(history);
        client.put(&path, log).is(201);
    }
    replicate("second");
    let [source, target] = [outside, &proxy.client].map(|client| client.get(&path).is(200));
    let (newest, rest) = source["history"].as_array().unwrap().split_first().unwrap();
    assert_eq!((&source["history"], rest), (&target["history"], &history[..49]));
    assert_eq!(
        [&source["session_id"], &source["source_last_seq"], &newest["start_last_seq"]],
        [&newest["session_id"], &newest["recorded_seq"], &history[0]["recorded_seq"]]
    );
    let counters = ["missing_checked", "missing_found", "docs_read", "docs_written", "doc_write_failures"];
    assert_eq!(counters.map(|name| newest[name].clone()), [2, 2, 2, 2, 0]);
}

fn an_attachment_is_sent_once() {
    let Setup { proxy, outside, rig } = &Setup::new();
    let (link, content) = (Link::to(rig.nodes[2].port), vec![b'x'; 200_000]);
    let replicate = || proxy.ok(&["replicate", &end(&link, "heavy"), "heavy", "--create-target"]);
    outside.create("/heavy");
    let binary = outside.with("content-type", "application/octet-stream");
    let first = binary.send("PUT", "/heavy/doc/big", &content).rev();
    replicate();
    let second = binary.send("PUT", &format!("/heavy/doc/small?rev={first}"), b"small").rev();
    link.set(Behaviour::BreakAfter("attachments=true".into(), content.len() / 2));
    replicate();
    assert_eq!(link.requests("atts_since").len(), 1);
    assert_eq!(proxy.client.get("/heavy/doc").is(200)["_rev"], second);
    assert!(proxy.client.get("/heavy/doc/big").body == content);
    assert_eq!(proxy.client.get("/heavy/doc/small").text(), "small");
}

fn a_source_that_fails_makes_it_skip_nothing() {
    let Setup { proxy, outside, rig } = &Setup::new();
    let link = Link::to(rig.nodes[2].port);
    let replicate =
        || proxy.cli(&["replicate", &end(&link, "shy"), "shy", "--create-target", "--retries", "1"]);
    outside.create("/shy");
    outside.with("content-type", "text/plain").send("PUT", "/shy/doc/text", b"kept").is(201);
    for (status, asked) in [(403, 1), (404, 3)] {
        let reply = format!("HTTP/1.1 {status} No\r\nConnection: close\r\nContent-Length: 2\r\n\r\n{{}}");
        link.set(Behaviour::Answer("attachments=true".into(), reply.into()));
        let (passed, output) = replicate();
        assert!(!passed && !output.contains("the target refused"), "{output}");
        assert_eq!(
            link.requests("attachments=true").len(),
            asked,
            "only a revision that went is asked again"
        );
    }
    link.set(Behaviour::Open);
    assert!(replicate().0);
    assert_eq!(proxy.client.get("/shy/doc/text").text(), "kept");
}

fn a_continuous_run_is_stopped_and_goes_on() {
    let Setup { proxy, outside, rig } = &Setup::new();
    let link = Link::to(rig.nodes[2].port);
    outside.create("/endless");
    outside.fill("/endless", "d", 5);
    for (id, checked, in_all) in [("first", 6, 6), ("second", 1, 7)] {
        let mut command = Proxy::binary();
        command.args(["replicate", &end(&link, "endless"), "endless", "--create-target", "--continuous"]);
        command.args(["--checkpoint-interval", "100"]).env("SECTIONAL_URL", proxy.client.admin_url());
        let waits = link.requests("feed=longpoll").len();
        let process = Process::start("replicate", command, &proxy.dir.join(id)).unwrap();
        wait("it waits for changes", || link.requests("feed=longpoll").len() > waits);
        outside.put(&format!("/endless/{id}"), json!({})).is(201);
        let path = format!("/endless/{}", checkpoint_path(&link).unwrap());
        wait("the checkpoint has passed the change", || {
            let newest = &outside.get(&path).json()["history"][0];
            newest["docs_written"] == in_all && newest["missing_checked"] == in_all
        });
        proxy.client.get(&format!("/endless/{id}")).is(200);
        drop(process);
        assert!(proxy.log(id).contains(&format!("Stopped after {checked} revisions.")), "{}", proxy.log(id));
    }
}

fn a_terminal_shows_progress() {
    let Setup { proxy, .. } = &Setup::new();
    proxy.client.create("/watched");
    proxy.client.fill("/watched", "d", 7);
    let replicate = r#"exec "$SECTIONAL_BIN" replicate watched seen --create-target --continuous"#;
    let mut terminal = Command::new("script");
    terminal.args(["--quiet", "--command", replicate, "/dev/null"]);
    terminal.env("SECTIONAL_URL", proxy.client.admin_url()).env("TERM", "xterm").env("SHELL", "/bin/sh");
    let _running = Process::start("script", terminal, &proxy.dir.join("terminal")).unwrap();
    wait("the bar is full", || proxy.log("terminal").contains(" 7/7 documents"));
}

fn filters_choose_what_is_copied() {
    let Setup { proxy, outside, .. } = &Setup::new();
    let source = outside.admin_url() + "/source";
    let in_range = outside.get("/source/_all_docs").json()["rows"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| sectional_core::hash(row["id"].as_str().unwrap()) < 1 << 30)
        .count();
    let last = outside.get("/source").json()["update_seq"].to_string();
    let cases = [
        (vec!["--doc-id", "d00001", "--doc-id", "fork"], 2),
        (vec!["--filter", "d/below", "--query-params", r#"{"n":7}"#], 7),
        (vec!["--filter", "d/below", "--query-params", r#"{"n":7,"since":"now","feed":"continuous"}"#], 7),
        (vec!["--hash-range", "00000000-3fffffff"], in_range),
        (vec!["--since-seq", last.trim_matches('"')], 0),
        (vec!["--selector", r#"{"n":{"$gte":117}}"#], 3),
    ];
    for (at, (args, count)) in cases.into_iter().enumerate() {
        proxy.ok(&[
            &["replicate", &source, &format!("{}/filtered{at}", outside.admin_url()), "--create-target"],
            &args[..],
        ]
        .concat());
        assert_eq!(outside.get(&format!("/filtered{at}")).is(200)["doc_count"], count, "{args:?}");
    }
    proxy.ok(&["replicate", &source, "winners", "--create-target", "--winning-revs-only"]);
    let leaves = proxy.client.get("/winners/fork?open_revs=all").is(200);
    assert_eq!(leaves, json!([{ "ok": { "_id": "fork", "_rev": format!("1-{}", "b".repeat(32)) } }]));
    let paged =
        json!({ "source": source, "target": "winners", "filter": "d/below", "query_params": { "limit": 1 } });
    assert!(proxy.client.post("/_replicate", paged).is(400)["reason"].to_string().contains("`limit`"));
}

fn an_outbound_proxy_carries_both_ends() {
    let Setup { proxy, .. } = &Setup::new();
    // An nginx takes absolute URLs, as an outbound proxy does. Nothing listens at the URLs' own address.
    let nowhere = Client::new("http://127.0.0.1:1").admin_url();
    proxy.client.create("/near");
    proxy.client.fill("/near", "d", 3);
    proxy.ok(&[
        "replicate",
        &format!("{nowhere}/near"),
        &format!("{nowhere}/far"),
        "--create-target",
        "--proxy",
        &proxy.client.base,
    ]);
    assert_eq!(proxy.client.get("/far").is(200)["doc_count"], 3);
}

fn retries_and_refusals_skip_nothing() {
    let Setup { proxy, outside, rig } = &Setup::new();
    proxy.client.create("/near");
    proxy.client.fill("/near", "d", 3);
    let link = Link::to(rig.nodes[2].port);
    let target = end(&link, "picky");
    outside.create("/picky");
    outside.put("/picky/_design/v", json!({ "validate_doc_update": "function (doc) { if (doc.n === 1) throw({forbidden: 'not one'}); }" })).is(201);
    link.set(Behaviour::Answer("_bulk_docs".into(), Vec::new()));
    proxy.fails(&["replicate", "near", &target, "--retries", "2"], "no reply");
    assert_eq!(link.requests("_bulk_docs").len(), 3);
    link.set(Behaviour::Open);
    proxy.fails(&["replicate", "near", &target], "\"d00001\": not one");
    assert_eq!(outside.get("/picky").is(200)["doc_count"], 3, "the failed run's checkpoint skipped nothing");
}

fn the_replicate_route_starts_lists_and_cancels() {
    let Setup { proxy, outside, .. } = &Setup::new();
    let client = &proxy.client;
    let mut body = json!({ "source": { "url": outside.base.clone() + "/source", "auth": { "basic": { "username": "admin", "password": sectional_tests::ADMIN.1 } } }, "target": "routed", "create_target": true });
    assert_eq!(client.post("/_replicate", body.clone()).is(200)["history"][0]["docs_written"], 125);
    client.post("/_replicate", json!({ "source": "absent", "target": "routed" })).is(404);
    client.post("/_replicate", json!({ "source": 7 })).is(400);
    body = json!({ "source": "routed", "target": outside.admin_url() + "/follower", "create_target": true, "continuous": true });
    let id = client.post("/_replicate", body.clone()).is(202)["_local_id"].clone();
    client.put("/routed/live", json!({})).is(201);
    wait("the change has followed", || outside.get("/follower/live").status == 200);
    let tasks = client.get("/_active_tasks");
    assert!(
        tasks.text().contains(id.as_str().unwrap()) && !tasks.text().contains(sectional_tests::ADMIN.1),
        "{}",
        tasks.text()
    );
    body["cancel"] = true.into();
    client.post("/_replicate", body.clone()).is(200);
    client.post("/_replicate", body).is(404);
}

fn documents_of_the_replicator_database_run_and_outlive_a_restart() {
    let Setup { proxy, outside, .. } = &mut Setup::new();
    let client = proxy.client.clone();
    let doc = |target: &str, continuous: bool| json!({ "source": outside.admin_url() + "/source", "target": client.admin_url() + target, "create_target": true, "continuous": continuous });
    client.put("/_replicator/once", doc("/once", false)).is(201);
    client.put("/_replicator/broken", json!({ "source": 7 })).is(201);
    let rev = client.put("/_replicator/always", doc("/always", true)).rev();
    let states = || {
        ["always", "broken", "once"]
            .map(|id| client.get(&format!("/_scheduler/docs/_replicator/{id}")).json()["state"].clone())
    };
    wait("each document has its state", || states() == ["running", "failed", "completed"]);
    let once = client.get("/_replicator/once").is(200);
    let time = once["_replication_state_time"].as_str().unwrap().replace(char::is_numeric, "0");
    assert_eq!((&once["_replication_state"], &*time), (&json!("completed"), "0000-00-00T00:00:00Z"));
    proxy.kill_sidecar();
    proxy.start_sidecar();
    outside.put("/source/after-restart", json!({})).is(201);
    wait("it goes on after a restart", || client.get("/always/after-restart").status == 200);
    client.get("/once/after-restart").is(404);
    assert_eq!(client.get("/_scheduler/jobs").is(200)["jobs"][0]["doc_id"], "always");
    client.delete(&format!("/_replicator/always?rev={rev}")).is(200);
    wait("it stops with its document", || client.get("/_scheduler/jobs").json()["total_rows"] == 0);
}

fn documents_past_the_limit_wait_their_turn() {
    let Setup { proxy, .. } = &mut Setup::new();
    proxy.kill_sidecar();
    proxy.args = vec!["--max-replications".into(), "1".into()];
    proxy.start_sidecar();
    let client = &proxy.client;
    wait("nginx uses the sidecar again", || client.get("/_up").status == 200);
    let state = |id: &str| client.get(&format!("/_scheduler/docs/_replicator/{id}")).json()["state"].clone();
    // It keeps its place while it waits for its source to be created.
    let rev = client.put("/_replicator/stuck", json!({ "source": "absent", "target": "nowhere" })).rev();
    wait("the one place is taken", || state("stuck") == "crashing");
    client.create("/queued");
    let [source, target] = ["/queued", "/dequeued"].map(|db| client.admin_url() + db);
    let late = json!({ "source": source, "target": target, "create_target": true });
    assert!(client.post("/_replicate", late.clone()).is(503)["reason"].to_string().contains("limit of 1 "));
    client.put("/_replicator/late", late).is(201);
    wait("it is listed", || state("late").as_str().is_some_and(|state| state != "initializing"));
    assert_eq!(state("late"), "pending");
    client.delete(&format!("/_replicator/stuck?rev={rev}")).is(200);
    wait("its turn has come", || state("late") == "completed");
    client.get("/dequeued").is(200);
}

fn couchdb_replicates_in_and_out() {
    let Setup { proxy, outside, .. } = &Setup::new();
    let (inside, [source, out]) =
        (proxy.client.admin_url() + "/theirs", ["/source", "/out"].map(|db| outside.admin_url() + db));
    for (from, to) in [(&source, &inside), (&inside, &out)] {
        assert_eq!(
            outside
                .post("/_replicate", json!({ "source": from, "target": to, "create_target": true }))
                .is(200)["ok"],
            true
        );
    }
    assert_same((outside, "/source"), (&proxy.client, "/theirs"));
    assert_same((outside, "/source"), (outside, "/out"));
}
