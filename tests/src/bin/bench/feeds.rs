//! Ten thousand live feeds on one proxy: what each takes while idle, and how soon a change reaches them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use sectional_tests::{Proxy, Rig, wait};
use serde_json::json;

use crate::measure::{Samples, memory, seconds, until_quiet};

const FEEDS: usize = 10_000;
const USERS: usize = 200;

/// A continuous feed. A bare socket lets one process hold them all.
struct Feed(TcpStream);

impl Feed {
    fn open(proxy: &Proxy, db: &str, cookie: &str, owner: Option<usize>) -> Feed {
        let body = json!({ "selector": { "owner": owner } }).to_string();
        let (filter, body) = if owner.is_some() { ("&filter=_selector", &*body) } else { ("", "{}") };
        let request = format!(
            "POST {db}/_changes?feed=continuous&heartbeat=true&since=now{filter} HTTP/1.1\r\nHost: bench\r\n\
             Cookie: {cookie}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut feed = Feed(TcpStream::connect(&proxy.address).expect("a connection"));
        feed.0.set_read_timeout(Some(Duration::from_secs(60))).expect("a deadline");
        feed.0.write_all(request.as_bytes()).expect("a request");
        feed.read_to("200 OK");
        feed
    }

    fn read_to(&mut self, word: &str) {
        let (mut text, mut part) = (String::new(), [0; 4096]);
        while !text.contains(word) {
            let count = self.0.read(&mut part).unwrap_or_else(|error| panic!("{error}: {text}"));
            assert!(count > 0, "a feed was broken off: {text}");
            text += &String::from_utf8_lossy(&part[..count]);
        }
    }
}

/// The megabytes of the sidecar, and of nginx's workers together.
fn footprint(proxy: &Proxy) -> [f64; 2] {
    let [sidecar, master] =
        [&proxy.sidecar, &proxy.nginx].map(|process| process.as_ref().expect("a process").id());
    let workers = std::fs::read_to_string(format!("/proc/{master}/task/{master}/children")).expect("workers");
    [
        memory(sidecar, "VmRSS"),
        workers.split_whitespace().flat_map(str::parse).map(|pid| memory(pid, "VmRSS")).sum(),
    ]
}

pub fn run() {
    let rig = Rig::new(3);
    let mut proxy = rig.proxy(3, "--n 3");
    let conf = Proxy::conf("cache.conf").replace("worker_processes 1", "worker_processes 2");
    proxy.args = vec!["--max-feeds".into(), FEEDS.to_string()];
    let admin = proxy.client.clone();
    let log_in = |n| {
        let user =
            json!({ "name": format!("u{n}"), "password": "secret", "type": "user", "roles": ["staff"] });
        admin.put(&format!("/_users/org.couchdb.user:u{n}"), user).is(201);
        let session =
            admin.anonymous().post("/_session", json!({ "name": format!("u{n}"), "password": "secret" }));
        session.is(200);
        session.header("set-cookie").split(';').next().unwrap_or_default().to_string()
    };
    let cookies = Vec::from_iter((0..USERS).map(log_in));
    println!(
        "| Feeds | q | kB for each: sidecar | nginx | A change reaches those that it is for, ms |\n|---|---|---|---|---|"
    );
    for (q, is_filtered) in [(2, false), (8, false), (8, true)] {
        let db = format!("/db{q}{is_filtered}");
        admin.create(&format!("{db}?q={q}"));
        admin.put(&format!("{db}/_security"), json!({ "members": { "roles": ["staff"] } })).is(200);
        admin.fill(&db, "d", 100);
        proxy.stop_sidecar();
        proxy.start_sidecar();
        proxy.start_nginx(&conf.replace(":5984;", ":5984 reuseport;"));
        wait("the database is served", || admin.get(&db).status == 200);
        let before = footprint(&proxy);
        let open = |n: usize| Feed::open(&proxy, &db, &cookies[n % USERS], is_filtered.then_some(n));
        let mut feeds = Vec::from_iter((0..FEEDS).map(open));
        let mut write = |owner: usize| {
            let id = format!("news{owner}.");
            until_quiet();
            1000.0
                * seconds(|| {
                    admin.put(&format!("{db}/{id}"), json!({ "owner": owner })).is(201);
                    let wanted = if is_filtered { owner..owner + 1 } else { 0..FEEDS };
                    feeds[wanted].iter_mut().for_each(|feed| feed.read_to(&id));
                })
        };
        let times = Samples((0..5).map(&mut write).collect());
        assert_eq!(proxy.metric("sectional_open_feeds"), FEEDS as f64);
        let after = footprint(&proxy);
        let [sidecar, nginx] = [0, 1].map(|at| 1000.0 * (after[at] - before[at]) / FEEDS as f64);
        let kind = if is_filtered { "Each with a selector of its own" } else { "No filter" };
        println!("| {kind} | {q} | {sidecar:.1} | {nginx:.1} | {times} |");
    }
}
