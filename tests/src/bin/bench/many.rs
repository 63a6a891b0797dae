//! A database for each user: sign-ups beside CouchDB's cluster, and what changes as the databases grow in number.

use std::ops::Range;
use std::time::Duration;

use sectional_tests::{Client, Proxy, Rig, wait};
use serde_json::json;

use crate::against_couchdb::{couchdb_cluster, report};
use crate::measure::{Samples, memory, seconds, until_quiet};

const ROUNDS: usize = 3;
/// The sign-ups that are timed together.
const BATCH: usize = 200;

/// Does the work for each number, by some clients at once, and returns the rate.
fn rate(numbers: Range<usize>, clients: usize, work: impl Fn(usize) + Sync) -> f64 {
    let lane = |at| numbers.clone().skip(at).step_by(clients).for_each(&work);
    numbers.len() as f64
        / seconds(|| {
            std::thread::scope(|scope| (0..clients).for_each(|at| drop(scope.spawn(move || lane(at)))))
        })
}

fn sign_up(client: &Client, name: &str) {
    client.create(&format!("/{name}?q=1"));
    client.put(&format!("/{name}/_security"), json!({ "members": { "names": [name] } })).is(200);
    client.put(&format!("/{name}/first"), json!({})).is(201);
}

/// Adds users, and waits until each has a database that lets the user in.
fn per_user(client: &Client, round: usize) -> f64 {
    let names = Vec::from_iter((0..BATCH).map(|n| format!("user{round}-{n}")));
    let user = |name: &String| json!({ "_id": format!("org.couchdb.user:{name}"), "name": name, "type": "user", "roles": [] });
    let time = seconds(|| {
        client.post("/_users/_bulk_docs", json!({ "docs": Vec::from_iter(names.iter().map(user)) })).is(201);
        for name in &names {
            let path = format!(
                "/userdb-{}/_security",
                String::from_iter(name.bytes().map(|byte| format!("{byte:x}")))
            );
            wait("the user has a database", || client.get(&path).json()["members"]["names"] == json!([name]));
        }
    });
    BATCH as f64 / time
}

pub fn sign_ups() {
    let rig = Rig::new(3);
    let (members, _mapper) = couchdb_cluster(&rig);
    let proxy = rig.proxy(3, "--q 2 --n 3");
    let sides = [&members[0].client, &proxy.client];
    println!(
        "| Each second, q=1, n=3 | CouchDB's cluster | Sectional | Ratio | Target | |\n|---|---|---|---|---|---|"
    );
    let compare = |name: &str, measure: &dyn Fn(&Client, usize) -> f64| {
        let mut rates: [Samples; 2] = Default::default();
        for (round, side) in (0..ROUNDS).flat_map(|round| [(round, 0), (round, 1)]) {
            until_quiet();
            rates[side].0.push(measure(sides[side], round));
        }
        report(name, &rates[0], &rates[1], 1.5, "");
    };
    compare("Sign-ups: create, lock, write", &|client, round| {
        rate(0..BATCH, 8, |n| sign_up(client, &format!("user{round}-{n}")))
    });
    for client in members.iter().map(|member| &member.client).chain([&proxy.client]) {
        client.put("/_node/_local/_config/couch_peruser/enable", "true".into()).is(200);
    }
    // CouchDB's own begins once its cluster has been stable for a while.
    sides.iter().for_each(|client| _ = per_user(client, ROUNDS));
    compare("Databases made by `couch_peruser`", &per_user);
}

/// The name of an idle database.
pub fn idle_name(n: usize) -> String {
    format!("user{n:07}")
}

/// What is measured at each size.
pub struct Figures(Vec<(&'static str, Samples)>);

impl Figures {
    /// `requests` counts those that the node has had.
    pub fn of(proxy: &mut Proxy, size: usize, requests: impl Fn() -> f64) -> Figures {
        let (client, mut rounds) = (proxy.client.clone(), 0);
        let sign_ups = Samples::of(ROUNDS, || {
            until_quiet();
            rounds += 1;
            rate(0..BATCH, 8, |n| sign_up(&client, &format!("new{size}-{rounds}-{n}")))
        });
        let in_use = memory(proxy.sidecar.as_ref().expect("a sidecar").id(), "VmRSS");
        let status = Samples::of(ROUNDS, || 1000.0 * seconds(|| drop(proxy.ok(&["status"]))));
        let any = || format!("/{}", idle_name(fastrand::usize(..size)));
        let starts = Samples::of(ROUNDS, || {
            proxy.stop_sidecar();
            1000.0
                * seconds(|| {
                    proxy.start_sidecar();
                    client.get(&any()).is(200);
                })
        });
        let counting = seconds(|| {
            while client.get("/_sectional/summary").is(200)["databases"].as_u64() < Some(size as u64) {
                std::thread::sleep(Duration::from_millis(500));
            }
        });
        let first_uses = Samples::of(50, || 1000.0 * seconds(|| drop(client.get(&any()).is(200))));
        let page = || format!("/_all_dbs?limit=100&startkey=%22{}%22", &any()[1..]);
        let pages = Samples::of(9, || 1000.0 * seconds(|| drop(client.get(&page()).is(200))));
        let before = requests();
        std::thread::sleep(Duration::from_secs(30));
        let idle = (requests() - before) / 30.0;
        let one = |figure| Samples(vec![figure]);
        Figures(vec![
            ("Sign-ups a second", sign_ups),
            ("From the sidecar's start to its first answer, ms", starts),
            ("`status`, ms", status),
            ("The first request for an idle database, ms", first_uses),
            ("A page of 100 from `_all_dbs`, ms", pages),
            ("Counting the databases after a start, s", one(counting)),
            ("The sidecar's memory after the sign-ups, MB", one(in_use)),
            (
                "The sidecar's memory when idle, MB",
                one(memory(proxy.sidecar.as_ref().expect("a sidecar").id(), "VmRSS")),
            ),
            ("Requests a second to the node when idle", one(idle)),
            ("The map, bytes", one(proxy.map().to_json().len() as f64)),
        ])
    }

    pub fn print([(small, before), (large, after)]: [(usize, Figures); 2]) {
        println!("| Databases | {small} | {large} | Ratio |\n|---|---|---|---|");
        for ((name, before), (_, after)) in before.0.iter().zip(&after.0) {
            println!(
                "| {name} | {:.0} | {:.0} | {:.2} |",
                before.median(),
                after.median(),
                after.median() / before.median()
            );
        }
    }
}

pub fn growth() {
    let mut rig = Rig::new(1);
    let mut proxy = rig.proxy(1, "--q 1");
    let (client, node) = (proxy.client.clone(), rig.nodes[0].client.clone());
    let requests = || {
        node.get("/_node/_local/_stats/couchdb/httpd/requests?flush=true").is(200)["value"]
            .as_f64()
            .expect("a count")
    };
    Figures::print([(0, 10_000), (10_000, 100_000)].map(|(from, size)| {
        rate(from..size, 32, |n| client.create(&format!("/{}", idle_name(n))));
        let mut figures = Figures::of(&mut proxy, size, requests);
        let changed = || (0..100).map(|n| idle_name(n * (size / 100)));
        let returns = Samples::of(ROUNDS, || {
            changed().for_each(|db| drop(client.post(&format!("/{db}"), json!({})).is(201)));
            rig.nodes[0].kill();
            wait("the node is known to be down", || client.get("/_up").status == 503);
            rig.nodes[0].start_as_it_was();
            let is_current = |db: &String| {
                let status = client.get(&format!("/_sectional/status?limit=1&start={db}")).json();
                status["databases"][0]["shards"][0]["copies"][0]["state"] == "in_sync"
            };
            1000.0 * seconds(|| changed().for_each(|db| wait("the copy is current", || is_current(&db))))
        });
        figures.0.push(("Until 100 changed databases are current on a node that returns, ms", returns));
        (size, figures)
    }));
}
