//! Moving, splitting, merging, draining and replacing.

pub mod kills;
pub mod mishaps;

use std::io::{Read, Write};

use sectional_core::Shard;
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, Link, Proxy, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    a_cluster_grows_and_shrinks_under_load,
    everything_arrives_after_a_split_and_a_merge,
    an_order_that_cannot_be_met_is_refused,
    design_documents_saved_in_mid_job_arrive,
    a_switch_that_does_not_fit_lets_writes_go_on,
    a_database_in_the_way_is_kept_and_a_seeded_one_caught_up,
    a_refused_document_stops_the_job,
    jobs_can_be_cancelled_and_do_not_overlap,
    late_direct_writes_are_not_stranded,
    deleting_the_database_ends_its_job,
    a_lost_node_is_replaced,
];

fn shards(proxy: &Proxy, db: &str) -> Vec<Shard> {
    proxy.layout(db).shards.clone()
}

fn range(proxy: &Proxy, db: &str, at: usize) -> String {
    shards(proxy, db)[at].range.to_string()
}

/// The nodes hold the copies that the map names, and no others.
fn assert_tidy(rig: &Rig, proxy: &Proxy, db: &str) {
    for node in &rig.nodes {
        let expected: Vec<String> = shards(proxy, db)
            .iter()
            .filter(|shard| shard.copies.iter().any(|copy| **copy == node.name))
            .map(|shard| format!("{db}_{}", shard.range))
            .collect();
        wait(&format!("{} has only {expected:?}", node.name), || node.copies_of(db) == expected);
    }
}

fn last_job(proxy: &Proxy) -> Value {
    proxy.client.get("/_sectional/jobs").json()["jobs"]
        .as_array()
        .and_then(|jobs| jobs.last().cloned())
        .unwrap_or_default()
}

fn a_cluster_grows_and_shrinks_under_load() {
    let rig = Rig::new(4);
    let proxy = rig.proxy(2, "--q 2 --n 2 --w 1 --no-groups");
    let client = &proxy.client;
    history::prepare(client, "/load", "");
    client.create("/quiet");
    client.fill("/quiet", "d", 2000);
    let (_, token) = client.changes("/quiet", "0");
    client.fill("/quiet", "later", 30);
    let mut live = client.lines("/quiet/_changes?feed=continuous&heartbeat=200&since=now");
    let load = Load::start(&[client.clone(), client.clone()], "/load", 1);
    load.let_run(40);

    for node in &rig.nodes[2..] {
        proxy.ok(&["node", "add", &node.name, &node.client.base]);
    }
    let before = proxy.map();
    assert!(proxy.ok(&["rebalance", "--dry-run"]).contains("documents"));
    proxy.fails(&["rebalance"], "--yes");
    assert_eq!(proxy.map(), before);
    proxy.ok(&["rebalance", "--yes"]);
    assert!(
        rig.nodes.iter().all(|node| node.copies_of("load").len() == 1) && proxy.map().databases.is_empty()
    );
    assert!(proxy.ok(&["rebalance", "--yes"]).contains("nothing to do"));
    for db in ["load", "quiet"] {
        proxy.ok(&[
            "split",
            db,
            &range(&proxy, db, 0),
            "--yes",
            "--onto",
            "node3,node1",
            "--onto",
            "node4,node2",
        ]);
        proxy.ok(&["merge", db, &range(&proxy, db, 1), &range(&proxy, db, 2), "--yes"]);
        assert_eq!(range(&proxy, db, 1), "40000000-ffffffff");
    }
    for node in ["node3", "node4"] {
        proxy.ok(&["node", "drain", node, "--yes"]);
    }
    assert_eq!(proxy.map().nodes.len(), 2);
    load.let_run(20);
    let history = load.finish(|| proxy.until_healthy());
    assert_eq!(history.errors, Vec::<String>::new());
    history.assert_kept(client, "/load");
    ["load", "quiet"].iter().for_each(|db| assert_tidy(&rig, &proxy, db));

    // Each of the jobs above may have this reader repeat one of its last pages, of about 32 changes.
    let (again, _) = client.changes("/quiet", &token);
    assert!(
        again.iter().filter(|id| id.starts_with("later")).count() == 30 && again.len() <= 30 + 8 * 32,
        "{} changes",
        again.len()
    );
    client.put("/quiet/last", json!({})).is(201);
    assert!(live.by_ref().filter(|line| !line.is_empty()).take(100).any(|line| line.contains("\"last\"")));
}

struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
}

impl Setup {
    /// Each database is one copy on the first node. A map without a uuid does not spread them.
    fn new() -> Setup {
        let rig = Rig::new(3);
        let (links, map) = rig.linked("--q 1 --n 1");
        let mut map: Value = serde_json::from_str(&map).unwrap();
        map.as_object_mut().unwrap().remove("uuid");
        Setup { proxy: rig.unstarted(&map.to_string()).started(), links, rig }
    }

    fn with(args: &str) -> Setup {
        let rig = Rig::new(3);
        let (links, proxy) = rig.linked_proxy(args);
        Setup { proxy, links, rig }
    }
}

const ALL: &str = "00000000-ffffffff";

fn everything_arrives_after_a_split_and_a_merge() {
    let Setup { proxy, rig, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/whole");
    client.fill("/whole", "d", 40);
    let branches = ["a", "b"].map(|side| json!({ "_id": "fork", "_rev": format!("1-{}", side.repeat(32)) }));
    client.post("/whole/_bulk_docs", json!({ "docs": branches, "new_edits": false })).is(201);
    client.post("/whole/_bulk_docs", json!({ "docs": [{ "_id": "dead", "_deleted": true }] })).is(201);
    client.put("/whole/file/name", json!("content")).is(201);
    ["a", "b", "c", "d"]
        .iter()
        .for_each(|name| drop(client.put(&format!("/whole/_local/{name}"), json!({ "name": name })).is(201)));
    client.put("/whole/_security", json!({ "members": { "names": ["only"] } })).is(200);
    let design = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } }, "validate_doc_update": "function (doc) { if (doc.n === 3) throw({forbidden: 'too late'}); }" });
    client.put("/whole/_design/d", design).is(201);
    let rev = client.put("/whole/edited", json!({ "n": 1 })).rev();
    let rev = client.put("/whole/edited", json!({ "_rev": rev, "n": 2 })).rev();
    client.put(&format!("/whole/edited/name?rev={rev}"), json!("content")).is(201);
    client.put("/whole/_revs_limit", json!(77)).is(200);
    let paths = [
        "_all_docs?include_docs=true&conflicts=true",
        "edited?revs=true",
        "edited/name",
        "dead",
        "file/name",
        "_local/a",
        "_local/b",
        "_local/c",
        "_local/d",
        "_security",
        "_revs_limit",
    ];
    let read =
        || paths.map(|path| client.get(&format!("/whole/{path}")).is(if path == "dead" { 404 } else { 200 }));
    let (before, view) = (read(), client.get("/whole/_design/d/_view/v").is(200));
    proxy.ok(&["split", "whole", ALL, "--into", "3", "--onto", "node2", "--yes", "--rate", "200"]);
    assert_eq!(
        client.get("/whole/_design/d/_view/v?stale=ok").is(200),
        view,
        "views are built before the switch"
    );
    assert_eq!(read(), before);
    proxy.ok(&[
        "merge",
        "whole",
        &range(proxy, "whole", 0),
        &range(proxy, "whole", 1),
        "--onto",
        "node3,node1",
        "--yes",
    ]);
    assert_eq!(read(), before);
    assert_tidy(rig, proxy, "whole");
}

fn an_order_that_cannot_be_met_is_refused() {
    let Setup { proxy, .. } = &Setup::new();
    proxy.client.create("/whole");
    for (args, expected) in [
        (["move", "whole", "aaaaaaaa-ffffffff", "node1", "node2"], "has no range"),
        (["move", "whole", ALL, "node2", "node3"], "node2 has no copy"),
        (["move", "absent", ALL, "node1", "node2"], "does not exist"),
    ] {
        proxy.fails(&args, expected);
    }
}

fn design_documents_saved_in_mid_job_arrive() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    let refusing = |n: u32| format!("function (doc) {{ if (doc.n === {n}) throw({{forbidden: 'no'}}); }}");
    client.create("/midway");
    client.fill("/midway", "d", 20);
    let strict = client.put("/midway/_design/strict", json!({ "validate_doc_update": refusing(100) })).rev();
    client
        .put("/midway/_design/d", json!({ "views": { "early": { "map": "function (doc) { emit(1); }" } } }))
        .is(201);
    // The job stops where it builds its views, when the targets have all that was there at first.
    links[1].set(Behaviour::Hold("_view/early".into()));
    proxy.ok(&["split", "midway", ALL, "--onto", "node2", "--yes", "--detach"]);
    wait("the views are being built", || !links[1].requests("_view/early").is_empty());
    client.delete(&format!("/midway/_design/strict?rev={strict}")).is(200);
    client.put("/midway/allowed-now", json!({ "n": 100 })).is(201);
    let view = json!({ "v": { "map": "function (doc) { emit(doc.n); }" } });
    client.put("/midway/_design/late", json!({ "views": view })).is(201);
    let rows = client.get("/midway/_design/late/_view/v").is(200);
    links[1].set(Behaviour::Open);
    proxy.ok(&["jobs", "follow", last_job(proxy)["id"].as_str().unwrap()]);
    assert_eq!(client.get("/midway/_design/late/_view/v?stale=ok").is(200), rows);
    client.get("/midway/_design/strict").is(404);

    // A function that is saved in mid-job does not refuse what was written before it.
    links[2].set(Behaviour::Hold("_view/early".into()));
    let halves = [0, 1].map(|at| range(proxy, "midway", at));
    proxy.ok(&["merge", "midway", &halves[0], &halves[1], "--onto", "node3", "--yes", "--detach"]);
    wait("the views are being built", || !links[2].requests("_view/early").is_empty());
    (0..8).for_each(|at| drop(client.put(&format!("/midway/just-in-time{at}"), json!({ "n": 200 })).is(201)));
    client.put("/midway/_design/stricter", json!({ "validate_doc_update": refusing(200) })).is(201);
    let mut edited = client.get("/midway/allowed-now").is(200);
    edited["n"] = 101.into();
    edited["_rev"] = client.put("/midway/allowed-now", edited.clone()).rev().into();
    links[2].set(Behaviour::Open);
    proxy.ok(&["jobs", "follow", last_job(proxy)["id"].as_str().unwrap()]);
    assert_eq!(
        client.get("/midway/_design/late/_view/v?key=200").is(200)["rows"].as_array().unwrap().len(),
        8
    );
    assert_eq!(client.get("/midway/allowed-now?conflicts=true").is(200), edited);
    client.put("/midway/too-late", json!({ "n": 200 })).is(403);
}

fn a_switch_that_does_not_fit_lets_writes_go_on() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/busy");
    (0..20).for_each(|at| {
        drop(client.put(&format!("/busy/_local/checkpoint{at}"), json!({ "at": at })).is(201))
    });
    // A write that is in flight in the sidecar keeps every hold from draining.
    links[0].set(Behaviour::Hold("/stuck".into()));
    std::thread::scope(|scope| {
        let stuck = scope.spawn(|| client.put("/busy/stuck?w=2", json!({})));
        wait("the write is held up", || !links[0].requests("/stuck").is_empty());
        proxy.ok(&["move", "busy", ALL, "node1", "node2", "--yes", "--detach", "--max-hold", "700"]);
        wait("the job says why it waits", || last_job(proxy)["waiting_for"].to_string().contains("700 ms"));
        client.put("/busy/meanwhile", json!({})).is(201);
        assert_eq!(shards(proxy, "busy")[0].copies[0].as_str(), "node1");
        links[0].set(Behaviour::Open);
        stuck.join().unwrap().is(202);
        proxy.ok(&["jobs", "follow", last_job(proxy)["id"].as_str().unwrap()]);
    });
    client.get("/busy/stuck").is(200);
    client.get("/busy/meanwhile").is(200);
    assert_eq!(client.get("/busy/_local/checkpoint7").is(200)["at"], 7);
    assert_eq!(
        links[1].requests("/checkpoint7 ").len(),
        3,
        "looked for, stored and read, and never in a hold"
    );
}

fn a_database_in_the_way_is_kept_and_a_seeded_one_caught_up() {
    let Setup { proxy, rig, links } = &Setup::new();
    let (client, copy) = (&proxy.client, format!("/seeded_{ALL}"));
    client.create("/seeded");
    client.fill("/seeded", "d", 30);
    proxy.ok(&[
        "replicate",
        &(rig.nodes[0].client.admin_url() + &copy),
        &(rig.nodes[1].client.admin_url() + &copy),
        "--create-target",
    ]);
    client.put("/seeded/late", json!({})).is(201);
    proxy.fails(&["move", "seeded", ALL, "node1", "node2", "--yes"], "is in the way");
    assert_eq!(rig.nodes[1].client.get(&copy).is(200)["doc_count"], 30);
    proxy.ok(&["move", "seeded", ALL, "node1", "node2", "--yes", "--seeded"]);
    assert_eq!(client.get("/seeded").is(200)["doc_count"], 31);
    assert_eq!(links[1].requests(&format!("{copy}/_bulk_docs")).len(), 1);
}

fn a_refused_document_stops_the_job() {
    let Setup { proxy, rig, .. } = &mut Setup::new();
    rig.nodes[1].set("couchdb/max_document_size", "300000");
    proxy.client.create("/refused");
    proxy.client.fill("/refused", "d", 4);
    proxy.client.put("/refused/large", json!({ "a": "x".repeat(300_001) })).is(201);
    proxy.fails(&["move", "refused", ALL, "node1", "node2", "--yes"], "\"large\"");
    assert_eq!(proxy.client.get("/refused").is(200)["doc_count"], 5);
}

fn jobs_can_be_cancelled_and_do_not_overlap() {
    let Setup { proxy, rig, .. } = &Setup::new();
    proxy.client.create("/slow");
    proxy.client.fill("/slow", "d", 300);
    proxy.ok(&["split", "slow", ALL, "--yes", "--detach", "--rate", "1"]);
    wait("the targets exist", || rig.nodes[0].copies_of("slow").len() == 3);
    assert_eq!(proxy.client.get("/slow").is(200)["doc_count"], 300);
    proxy.fails(&["move", "slow", ALL, "node1", "node2", "--yes"], "overlaps");
    let id = last_job(proxy)["id"].as_str().unwrap().to_string();
    assert!(
        proxy.ok(&["jobs"]).contains(&format!("{id}  running"))
            && proxy.metric("sectional_jobs{state=\"running\"}") == 1.0
    );
    proxy.ok(&["jobs", "cancel", &id]);
    assert!(proxy.cli(&["jobs", "follow", &id]).1.contains("cancelled"));
    assert_eq!(rig.nodes[0].copies_of("slow"), [format!("slow_{ALL}")]);
}

fn late_direct_writes_are_not_stranded() {
    let Setup { proxy, links, .. } = &Setup::new();
    proxy.client.create("/late");
    // One write is still being uploaded to nginx during the switch, and one is on its way to the old copy.
    let mut upload = std::net::TcpStream::connect(&proxy.address).unwrap();
    let login = format!("Authorization: {}", crate::ADMIN_LOGIN);
    write!(
        upload,
        "PUT /late/upload/file HTTP/1.0\r\n{login}\r\nContent-Type: text/plain\r\nContent-Length: 4\r\n\r\nsl"
    )
    .unwrap();
    links[0].set(Behaviour::Hold("/delayed".into()));
    std::thread::scope(|scope| {
        let delayed = scope.spawn(|| proxy.client.put("/late/delayed", json!({})));
        wait("the write is held up", || !links[0].requests("/delayed").is_empty());
        proxy.ok(&["move", "late", ALL, "node1", "node2", "--yes"]);
        links[0].set(Behaviour::Open);
        delayed.join().unwrap().is(201);
    });
    let mut reply = String::new();
    upload.write_all(b"ow").and_then(|()| upload.read_to_string(&mut reply)).unwrap();
    assert!(reply.starts_with("HTTP/1.1 201"), "{reply}");
    assert_eq!(proxy.client.get("/late/upload/file").text(), "slow");
    proxy.client.get("/late/delayed").is(200);
}

fn deleting_the_database_ends_its_job() {
    let Setup { proxy, rig, .. } = &Setup::new();
    proxy.client.create("/doomed");
    proxy.client.fill("/doomed", "d", 300);
    proxy.ok(&["move", "doomed", ALL, "node1", "node3", "--yes", "--detach", "--rate", "1"]);
    wait("the target exists", || rig.nodes[2].copies_of("doomed").len() == 1);
    proxy.client.delete("/doomed").is(200);
    wait("the job is over", || last_job(proxy)["state"].as_str().is_some_and(|state| state != "running"));
    assert_eq!(rig.nodes.iter().map(|node| node.copies_of("doomed").len()).collect::<Vec<_>>(), [0, 0, 0]);
}

fn a_lost_node_is_replaced() {
    let mut rig = Rig::new(3);
    let proxy = rig.proxy(2, "--q 2 --n 2");
    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 100);
    rig.nodes[0].kill();
    proxy.fails(&["node", "replace", "node1", "http://127.0.0.1:1", "--yes"], "not reachable");
    proxy.ok(&["node", "replace", "node1", &rig.nodes[2].client.base, "--yes"]);
    proxy.until_healthy();
    rig.nodes[1].kill();
    assert_eq!(proxy.client.get("/db/_all_docs").is(200)["rows"].as_array().unwrap().len(), 100);
}
