//! On real nodes: growth, idling, the wait after a fault, a huge attachment, and the cost of a level.

use std::io::Read;
use std::time::Duration;

use rustix::process::Signal;
use sectional_tests::history::{self, Load};
use sectional_tests::{Link, Proxy, Rig, wait};
use serde_json::{Value, json};

use crate::measure::{Samples, cpu, memory, seconds, until_quiet, wrk};

fn sidecar(proxy: &Proxy) -> u32 {
    proxy.sidecar.as_ref().expect("a sidecar").id()
}

pub fn growth() {
    let rig = Rig::new(1);
    let link = Link::to(rig.nodes[0].port);
    let proxy = rig.unstarted(&Rig::map(std::slice::from_ref(&link.url), "--q 4")).started();
    let client = &proxy.client;
    println!("| Work | Small, ms | Ten times as much, ms | Ratio |\n|---|---|---|---|");
    let compare = |name: &str, small: usize, work: &dyn Fn(usize, &str) -> f64| {
        let [small, large] = [small, 10 * small]
            .map(|size| Samples::of(3, || 1000.0 * work(size, &format!("/db{}", fastrand::u32(..)))));
        println!("| {name} | {small} | {large} | {:.1}x |", large.median() / small.median());
    };
    compare("`_bulk_docs` of 1,000", 1000, &|size, db| {
        client.create(db);
        let docs: Vec<Value> = (0..size).map(|n| json!({ "_id": format!("d{n}") })).collect();
        seconds(|| {
            assert_eq!(
                client
                    .post(&format!("{db}/_bulk_docs"), json!({ "docs": docs }))
                    .is(201)
                    .as_array()
                    .map(Vec::len),
                Some(size)
            )
        })
    });
    let most = std::cell::Cell::new(0);
    compare("A change reaches 100 open feeds", 100, &|size, db| {
        client.create(db);
        let mut feeds: Vec<_> = (0..size)
            .map(|_| client.lines(&format!("{db}/_changes?feed=continuous&heartbeat=true")))
            .collect();
        until_quiet();
        let time = seconds(|| {
            client.put(&format!("{db}/news"), json!({})).is(201);
            assert!(feeds.iter_mut().all(|feed| feed.next().is_some_and(|line| line.contains("news"))));
        });
        most.set(most.get().max(link.open_connections()));
        time
    });
    compare("Creating 10 databases and listing them", 10, &|size, db| {
        let time = seconds(|| {
            (0..size).for_each(|n| client.create(&format!("{db}-{n}")));
            assert_eq!(client.get("/_all_dbs").text().matches(&db[1..]).count(), size);
        });
        (0..size).for_each(|n| drop(client.delete(&format!("{db}-{n}")).is(200)));
        time
    });
    println!("\nConnections to the node just after 1,000 feeds were woken: {}.", most.get());
}

pub fn idle() {
    let rig = Rig::new(3);
    let (links, proxy) = rig.linked_proxy("--q 2 --n 3");
    println!(
        "| Idle databases, q=2, n=3 | Sidecar, % of a core | Nodes together, % | Sidecar, MB | Connections to nodes |\n|---|---|---|---|---|"
    );
    for (from, to) in [(0, 50), (50, 500)] {
        for n in from..to {
            proxy.client.create(&format!("/db{n}"));
            proxy.client.put(&format!("/db{n}/doc"), json!({})).is(201);
        }
        wait("the syncs are over", || proxy.metric("sectional_sync_backlog_databases") == 0.0);
        std::thread::sleep(Duration::from_secs(10));
        let times = || {
            [
                cpu(sidecar(&proxy)),
                rig.nodes
                    .iter()
                    .filter_map(|node| node.process.as_ref())
                    .map(|process| cpu(process.id()))
                    .sum(),
            ]
        };
        let before = times();
        std::thread::sleep(Duration::from_secs(20));
        let [own, nodes] = [0, 1].map(|at| 5.0 * (times()[at] - before[at]));
        println!(
            "| {to} | {own:.1} | {nodes:.1} | {:.0} | {} |",
            memory(sidecar(&proxy), "VmRSS"),
            links.iter().map(Link::open_connections).sum::<usize>()
        );
    }
}

pub fn databases() {
    let rig = Rig::new(1);
    let mut proxy = rig.proxy(1, "--q 1");
    println!(
        "| Databases | The map, bytes | GETs a second | The worker's CPU for each, µs | A change of the map, ms |\n|---|---|---|---|---|"
    );
    proxy.start_nginx(&(Proxy::conf("minimal.conf") + "master_process off;"));
    let (client, nginx) = (&proxy.client, proxy.nginx.as_ref().expect("nginx").id());
    for (from, to) in [(0, 10), (10, 10_000)] {
        std::thread::scope(|scope| {
            for lane in 0..4 {
                scope.spawn(move || {
                    (from..to).skip(lane).step_by(4).for_each(|n| client.create(&format!("/db{n}")))
                });
            }
        });
        // The same ten are read each time, so that the node's cache of open files plays no part.
        for n in from..10 {
            client.put(&format!("/db{n}/_security"), json!({})).is(200);
            client.put(&format!("/db{n}/doc"), json!({})).is(201);
        }
        let mut costs = Samples::default();
        let rates = Samples::of(3, || {
            until_quiet();
            let before = cpu(nginx);
            let load = wrk(&client.base, 3, "return wrk.format('GET', '/db' .. n % 10 .. '/doc')");
            costs.0.push(1e6 * (cpu(nginx) - before) / load.requests);
            load.requests / load.seconds
        });
        let changes = Samples::of(3, || {
            let time = seconds(|| client.create("/own?q=2&within=00000000-7fffffff"));
            client.delete("/own").is(200);
            1000.0 * time
        });
        println!("| {to} | {} | {rates} | {costs} | {changes} |", proxy.map().to_json().len());
    }
}

pub fn faults() {
    let mut rig = Rig::new(3);
    let proxy = rig.proxy(3, "--q 8 --n 3");
    history::prepare(&proxy.client, "/db", "");
    proxy.client.get("/db/_design/load/_view/n").is(200);
    let ranges = Vec::from_iter(proxy.layout("db").shards.iter().map(|shard| shard.range.to_string()));
    println!("| Under eight writers | Slowest request, ms | Errors |\n|---|---|---|");
    for (at, fault) in
        ["No fault", "A node is killed", "A node is frozen", "A shard is split"].into_iter().enumerate()
    {
        let (mut slowest, mut errors) = (Samples::default(), 0);
        for (round, range) in ranges.iter().enumerate().take(3) {
            until_quiet();
            let load = Load::start(&vec![proxy.client.clone(); 8], "/db", (10 * at + round) as u64 * 100);
            load.let_run(100);
            match at {
                1 => rig.nodes[round].kill(),
                2 => rig.nodes[round].signal(Signal::STOP),
                3 => drop(proxy.ok(&["split", "db", range, "--yes"])),
                _ => {}
            }
            load.let_run(300);
            let history = load.finish(|| ());
            match at {
                1 => rig.nodes[round].start(),
                _ => rig.nodes[round].signal(Signal::CONT),
            }
            proxy.until_healthy();
            slowest.0.push(history.slowest.as_secs_f64() * 1000.0);
            errors += history.errors.len();
        }
        println!("| {fault} | {slowest} | {errors} |");
    }
    let jobs = proxy.client.get("/_sectional/jobs").is(200);
    let holds = Samples(
        jobs["jobs"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|job| job["longest_hold_ms"].as_f64())
            .collect(),
    );
    println!("\nThe splits held writes for {holds} ms.");
}

/// The slowest of the reads that one client makes, from when a node is frozen until it is found down.
pub fn frozen_reads() {
    let mut rig = Rig::new(3);
    let proxy = rig.proxy(3, "--q 8 --n 3");
    history::prepare(&proxy.client, "/db", "");
    proxy.client.fill("/db", "d", 100);
    let member = proxy.client.anonymous();
    proxy.client.put("/db/_security", serde_json::json!({})).is(200);
    println!("| Reads while a node is frozen | The slowest, ms |\n|---|---|");
    for path in [
        "/db/d000NN",
        "/db/d000NN?r=2",
        "/db/_design/load/_view/n?reduce=false&limit=20&startkey=NN",
        "/db/_all_docs?limit=NN",
    ] {
        let read = |n: usize| {
            1000.0 * seconds(|| drop(member.get(&path.replace("NN", &(10 + n % 90).to_string())).is(200)))
        };
        let mut slowest = Samples::default();
        for node in &mut rig.nodes {
            proxy.until_healthy();
            (0..20).for_each(|n| _ = read(n));
            until_quiet();
            node.signal(Signal::STOP);
            let began = std::time::Instant::now();
            slowest.0.push((0..).take_while(|_| began.elapsed().as_secs() < 2).map(read).fold(0.0, f64::max));
            node.signal(Signal::CONT);
        }
        println!("| `{path}` | {slowest} |");
    }
}

pub fn attachment() {
    let rig = Rig::new(2);
    let proxy = rig.proxy(2, "--q 1 --n 2");
    proxy.client.create("/db");
    println!("| Attachment, w=2 and r=2 | Sidecar's peak memory, MB |\n|---|---|");
    for megabytes in [100u64, 1000] {
        let (path, length) = (format!("/db/doc{megabytes}/file"), megabytes * 1_000_000);
        let client = proxy
            .client
            .with("content-type", "application/octet-stream")
            .with("content-length", &length.to_string());
        let stored = client
            .open("PUT", &path, ureq::SendBody::from_owned_reader(std::io::repeat(7).take(length)))
            .expect("a reply");
        assert!(stored.status() == 201 && stored.headers()["x-sectional-copies"] == "2/2", "{stored:?}");
        let mut read =
            proxy.client.open("GET", &format!("{path}?r=2"), ()).expect("a reply").into_body().into_reader();
        assert_eq!(std::io::copy(&mut read, &mut std::io::sink()).ok(), Some(length));
        println!("| {megabytes} MB | {:.0} |", memory(sidecar(&proxy), "VmHWM"));
    }
}

pub fn tree() {
    let rig = Rig::new(1);
    let (flat, child) = (rig.proxy(1, "--q 8"), rig.proxy(1, "--q 4"));
    let parent = rig.unstarted(&Rig::map(std::slice::from_ref(&child.client.base), "--q 2")).started();
    let sides = [(&flat.client, "/flat"), (&parent.client, "/deep")];
    for (client, db) in sides {
        history::prepare(client, db, "");
        client.put(&format!("{db}/_security"), json!({})).is(200);
        client.fill(db, "d", 5000);
        assert_eq!(client.get(&format!("{db}/_design/load/_view/n")).is(200)["rows"][0]["value"], 5000);
    }
    println!(
        "| Eight shards on one node | One level, per second | Two levels, per second | Ratio |\n|---|---|---|---|"
    );
    for (name, path) in [
        ("GET a document", "d%05d"),
        ("A view page of 20", "_design/load/_view/n?reduce=false&limit=20&startkey=%d"),
    ] {
        let mut rates: [Samples; 2] = Default::default();
        for side in [0, 1, 1, 0, 0, 1] {
            let load = wrk(
                &sides[side].0.base,
                3,
                &format!(
                    "return wrk.format('GET', string.format('{}/{path}', math.random(0, 4900)))",
                    sides[side].1
                ),
            );
            rates[side].0.push(load.requests / load.seconds);
        }
        println!("| {name} | {} | {} | {:.2}x |", rates[0], rates[1], rates[1].median() / rates[0].median());
    }
    let [one, two] = sides.map(|(client, db)| client.changes(db, "now").1.len());
    println!("\nA token has {one} characters with one level, and {two} with two.");
}
