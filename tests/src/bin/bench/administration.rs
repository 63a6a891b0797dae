//! What operators wait for: `status`, a node's return, a drain, a split, a backup and a restore.

use std::io::Read;
use std::time::Duration;

use sectional::dev::process::Process;
use sectional_tests::history::{self, Load};
use sectional_tests::{Client, Proxy, Rig, wait};
use serde_json::json;

use crate::measure::{Samples, seconds, until_quiet};

const ALL: &str = "00000000-ffffffff";

/// Creates the databases `db{n}` with some documents each, and returns how long that took.
fn create(client: &Client, numbers: std::ops::Range<usize>, documents: usize) -> f64 {
    let lane = |lane| {
        for db in numbers.clone().skip(lane).step_by(4).map(|n| format!("/db{n}")) {
            client.create(&db);
            client.fill(&db, "d", documents);
        }
    };
    seconds(|| std::thread::scope(|scope| (0..4).for_each(|at| drop(scope.spawn(move || lane(at))))))
}

fn timed(proxy: &Proxy, command: &str) -> f64 {
    seconds(|| drop(proxy.ok(&Vec::from_iter(command.split(' ')))))
}

fn until_settled(proxy: &Proxy) {
    proxy.ok(&["status", "--wait", "1800"]);
    wait("the syncs are over", || proxy.metric("sectional_sync_backlog_databases") == 0.0);
    until_quiet();
}

pub fn status() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1");
    println!(
        "| Databases | `status`, ms | Lines | `status DB`, ms | `status --check`, ms |\n|---|---|---|---|---|"
    );
    for (from, to) in [(0, 1000), (1000, 10_000)] {
        create(&proxy.client, from..to, 0);
        until_settled(&proxy);
        let [all, one, check] = ["status", "status db7", "status --check"]
            .map(|command| Samples::of(3, || 1000.0 * timed(&proxy, command)));
        println!("| {to} | {all} | {} | {one} | {check} |", proxy.ok(&["status"]).lines().count());
    }
}

pub fn drain_and_return() {
    let mut rig = Rig::new(4);

    let proxy = rig.proxy(4, "--q 1 --n 3");
    println!(
        "| 1,000 databases of two documents, q=1, n=3, four nodes | s | Of the first row |\n|---|---|---|"
    );
    let creation = create(&proxy.client, 0..1000, 2);
    let row = |name: &str, time: f64| println!("| {name} | {time:.1} | {:.2} |", time / creation);
    row("Creating and filling them", creation);
    until_settled(&proxy);
    let (version, copies) =
        (proxy.map().version, rig.nodes[3].client.get("/_all_dbs").text().matches(ALL).count());
    row("Draining a node", timed(&proxy, "node drain node4 --yes"));
    let versions = proxy.map().version - version;
    until_settled(&proxy);
    rig.nodes[1].kill();
    std::thread::sleep(Duration::from_secs(60));
    rig.nodes[1].start_as_it_was();
    row("In sync again, after a node was away for a minute", timed(&proxy, "status --wait 1800"));
    println!("\nThe drain moved {copies} copies, in {versions} versions of the map.");
}

pub fn split() {
    let rig = Rig::new(3);
    let proxy = rig.proxy(3, "--q 1 --n 3");
    let client = &proxy.client;
    println!(
        "| 10,000 documents with a view, into 8 shards, n=3 | s | Of the first row | Longest hold, ms | Errors |\n|---|---|---|---|---|"
    );
    let mut first = None;
    for (name, db, splits, writers) in [
        ("Replicating them into a new database", "a", false, 0),
        ("Splitting", "b", true, 0),
        ("Replicating, under eight writers", "c", false, 8),
        ("Splitting, under eight writers", "d", true, 8),
    ] {
        let path = format!("/{db}");
        history::prepare(client, &path, "");
        client.fill(&path, "d", 10_000);
        client.get(&format!("{path}/{}/_view/n", history::DESIGN)).is(200);
        until_settled(&proxy);
        let load = (writers > 0).then(|| Load::start(&vec![client.clone(); writers], &path, 1));
        let (mut time, mut hold) = (0.0, json!(""));
        if splits {
            time += timed(&proxy, &format!("split {db} {ALL} --into 8 --yes"));
            let jobs = client.get("/_sectional/jobs").is(200);
            hold = jobs["jobs"].as_array().and_then(|jobs| jobs.last()).expect("a job")["longest_hold_ms"]
                .clone();
        } else {
            client.create(&format!("{path}-new?q=8"));
            time += timed(&proxy, &format!("replicate {db} {db}-new"));
            time += seconds(|| drop(client.get(&format!("{path}-new/{}/_view/n", history::DESIGN)).is(200)));
        }
        let errors = load.map_or(0, |load| load.finish(|| ()).errors.len());
        let (ratio, hold) = (time / *first.get_or_insert(time), hold.to_string().replace('"', ""));
        println!("| {name} | {time:.1} | {ratio:.2} | {hold} | {errors} |");
    }
}

/// How long a command takes, and the most memory that it was seen to have held, in MB.
fn watched(proxy: &Proxy, args: &[&str]) -> String {
    let (mut command, log, mut peak) = (Proxy::binary(), proxy.dir.join("command.log"), 0.0f64);
    command.args(args).env("SECTIONAL_URL", proxy.client.admin_url());
    std::fs::write(&log, "").expect("a log");
    let time = seconds(|| {
        let mut process = Process::start("sectional", command, &log).expect("a process");
        while !process.has_ended() {
            peak = peak.max(crate::measure::memory_if_alive(process.id(), "VmHWM").unwrap_or(0.0));
            std::thread::sleep(Duration::from_millis(5));
        }
    });
    assert!(proxy.log("command.log").trim_end().ends_with("revisions."), "{}", proxy.log("command.log"));
    format!("{time:.1} s, {peak:.0} MB")
}

pub fn backup() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 2");
    let client = &proxy.client;
    println!("| Documents, and one attachment | Backup | After 100 more | Restore |\n|---|---|---|---|");
    for (documents, megabytes) in [(10_000, 20u64), (100_000, 200)] {
        client.create("/db");
        client.fill("/db", "d", documents);
        let length = megabytes * 1_000_000;
        let uploader = client
            .with("content-type", "application/octet-stream")
            .with("content-length", &length.to_string());
        let body = ureq::SendBody::from_owned_reader(std::io::repeat(7).take(length));
        assert_eq!(uploader.open("PUT", "/db/doc/file", body).expect("a reply").status(), 201);
        let dir = rig.dir.path().join(documents.to_string()).display().to_string();
        let whole = watched(&proxy, &["backup", &dir, "db"]);
        client.fill("/db", "later", 100);
        let more = watched(&proxy, &["backup", &dir, "db"]);
        client.delete("/db").is(200);
        println!(
            "| {documents}, {megabytes} MB | {whole} | {more} | {} |",
            watched(&proxy, &["restore", &dir])
        );
        assert_eq!(client.get("/db").is(200)["doc_count"], documents + 101);
        client.delete("/db").is(200);
    }
}
