//! Many users and their devices, against CouchDB's own cluster: three nodes each, q=2, n=3, w=2, in alternation.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use sectional::dev::process::Process;
use sectional_tests::{Client, Proxy, Rig, repository, run as run_command};
use serde_json::{Value, json};

use crate::against_couchdb::{couchdb_cluster, report};
use crate::measure::{Samples, cpu, seconds, until_quiet, wrk_with};

const USERS: usize = 200;
const ROUNDS: usize = 3;
const SECONDS: u32 = 4;

/// One cluster, and a new cookie for each user.
struct Side<'a> {
    admin: &'a Client,
    cookies: Vec<String>,
}

/// A replicator that only pulls.
struct Device {
    client: Client,
    db: &'static str,
    selector: Option<Value>,
    checkpoint: Value,
}

impl Device {
    /// Asks for changes, their revisions, the checkpoint and the info. Returns the ids that came.
    fn pull(&mut self, feed: &str) -> Vec<String> {
        let (client, db) = (&self.client, self.db);
        let since = self.checkpoint["last_seq"].as_str().unwrap_or("0");
        let path = format!("{db}/_changes?style=all_docs&limit=100&feed={feed}&timeout=60000&since={since}");
        let changes = match &self.selector {
            Some(selector) => client.post(&(path + "&filter=_selector"), json!({ "selector": selector })),
            None => client.get(&path),
        }
        .is(200);
        let rows = changes["results"].as_array().expect("results");
        let wanted = Vec::from_iter(
            rows.iter().map(|row| json!({ "id": row["id"], "rev": row["changes"][0]["rev"] })),
        );
        self.checkpoint["last_seq"] = changes["last_seq"].clone();
        if wanted.is_empty() {
            return Vec::new();
        }
        let got =
            client.post(&format!("{db}/_bulk_get?revs=true&latest=true"), json!({ "docs": wanted })).is(200);
        let path = format!("{db}/{}", self.checkpoint["_id"].as_str().expect("an id"));
        assert_eq!(client.get(&path).json()["_rev"], self.checkpoint["_rev"]);
        let mut written = self.checkpoint.clone();
        written.as_object_mut().expect("a document").retain(|_, value| !value.is_null());
        self.checkpoint["_rev"] = client.put(&path, written).json()["rev"].take();
        client.get(db).is(200);
        let id = |row: &Value| row["docs"][0]["ok"]["_id"].as_str().expect("a document").to_string();
        got["results"].as_array().expect("results").iter().map(id).collect()
    }
}

fn owned(id: String, owner: usize) -> Value {
    json!({ "_id": id, "owner": format!("u{owner}"), "text": "x".repeat(200) })
}

fn user(name: &str) -> Value {
    json!({ "_id": format!("org.couchdb.user:{name}"), "name": name, "password": "secret", "type": "user", "roles": ["staff"] })
}

fn prepare(admin: &Client) {
    let users = Vec::from_iter((0..USERS).map(|n| user(&format!("u{n}"))));
    admin.post("/_users/_bulk_docs", json!({ "docs": users })).is(201);
    for (db, docs) in [("/big", 20_000), ("/small", 1000), ("/live", 0), ("/inbox", 0)] {
        admin.create(&format!("{db}?q=2"));
        admin.put(&format!("{db}/_security"), json!({ "members": { "roles": ["staff"] } })).is(200);
        for start in (0..docs).step_by(500) {
            let docs = Vec::from_iter((start..start + 500).map(|n| owned(format!("d{n:06}"), n % USERS)));
            admin.post(&format!("{db}/_bulk_docs"), json!({ "docs": docs })).is(201);
        }
    }
}

impl Side<'_> {
    fn logged_in(admin: &Client) -> Side<'_> {
        let log_in = |n| {
            let session =
                admin.anonymous().post("/_session", json!({ "name": format!("u{n}"), "password": "secret" }));
            session.is(200);
            session.header("set-cookie").split(';').next().unwrap_or_default().to_string()
        };
        Side { admin, cookies: (0..USERS).map(log_in).collect() }
    }

    fn device(&self, user: usize, db: &'static str, is_filtered: bool) -> Device {
        Device {
            client: Client::new(&self.admin.base).anonymous().with("cookie", &self.cookies[user]),
            db,
            selector: is_filtered.then(|| json!({ "owner": format!("u{user}") })),
            checkpoint: json!({ "_id": format!("_local/device{}", fastrand::u64(..)) }),
        }
    }

    /// Requests a second, each by a user drawn at random. `request` is a Lua expression.
    fn wrk(&self, request: &str) -> f64 {
        let first = format!("cookies = {{'{}'}}", self.cookies.join("','"));
        let request = format!("wrk.headers['Cookie'] = cookies[math.random({USERS})]; return {request}");
        let load = wrk_with(&self.admin.base, SECONDS, &first, &request);
        load.requests / load.seconds
    }

    fn hot_reads(&self) -> f64 {
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..SECONDS {
                    self.admin.post("/_users", user(&format!("new{}", fastrand::u64(..)))).is(201);
                    thread::sleep(Duration::from_secs(1));
                }
            });
            self.wrk("wrk.format('GET', string.format('/big/d%06d', math.random(0, 499)))")
        })
    }

    /// Documents a second, as new devices each pull `each` of them.
    fn first_sync(&self, devices: usize, db: &'static str, is_filtered: bool, each: usize) -> f64 {
        let first = fastrand::usize(..USERS - devices);
        let sync = |user| {
            let mut device = self.device(user, db, is_filtered);
            let batches = std::iter::repeat_with(|| device.pull("normal").len());
            assert_eq!(batches.take_while(|count| *count > 0).sum::<usize>(), each);
        };
        let all = || {
            thread::scope(|scope| {
                (first..first + devices).for_each(|user| drop(scope.spawn(move || sync(user))))
            })
        };
        (devices * each) as f64 / seconds(all)
    }

    fn pouchdb(&self) -> f64 {
        let mut node = Command::new("node");
        node.arg(repository().join("tests/clients/devices.mjs")).arg(format!("{}/small", self.admin.base));
        let (passed, output) = run_command(node.arg("1000").args(&self.cookies[..8]));
        assert!(passed, "{output}");
        8000.0 / output.lines().find_map(|line| line.parse::<f64>().ok()).expect("a time")
    }

    /// Changes a second. Each has reached all the devices that it is for before the next is written.
    fn live(&self, is_filtered: bool) -> f64 {
        let now = self.admin.get("/live/_changes?since=now").is(200)["last_seq"].take();
        let (round, is_over, (arrive, arrivals)) =
            (fastrand::u32(..), &AtomicBool::new(false), mpsc::channel());
        let writer = self.device(0, "/live", false).client;
        thread::scope(|scope| {
            for user in 0..USERS {
                let (mut device, arrive) = (self.device(user, "/live", is_filtered), arrive.clone());
                device.checkpoint["last_seq"] = now.clone();
                scope.spawn(move || {
                    while !is_over.load(Ordering::SeqCst) {
                        device
                            .pull("longpoll")
                            .into_iter()
                            .for_each(|id| arrive.send(id).expect("a receiver"));
                    }
                });
            }
            thread::sleep(Duration::from_secs(2));
            let (began, mut count) = (Instant::now(), 0);
            while began.elapsed().as_secs() < SECONDS.into() {
                let id = format!("r{round}-{count}");
                writer.post("/live", owned(id.clone(), count % USERS)).is(201);
                let mut arrived = std::iter::repeat_with(|| {
                    arrivals.recv_timeout(Duration::from_secs(60)).expect("a change")
                });
                (0..if is_filtered { 1 } else { USERS })
                    .for_each(|_| assert!(arrived.any(|other| other == id)));
                count += 1;
            }
            let rate = count as f64 / began.elapsed().as_secs_f64();
            is_over.store(true, Ordering::SeqCst);
            let last = (0..if is_filtered { USERS } else { 1 })
                .map(|user| owned(format!("end{round}-{user}"), user));
            writer.post("/live/_bulk_docs", json!({ "docs": Vec::from_iter(last) })).is(201);
            rate
        })
    }
}

type Work = fn(&Side) -> f64;

const WORKS: [(&str, f64, Work); 7] = [
    ("Reads of 500 hot documents, with sign-ups", 5.0, |side| side.hot_reads()),
    ("Creates", 1.5, |side| {
        side.wrk(&format!("wrk.format('PUT', '/inbox/w{}-' .. n, nil, '{{}}')", fastrand::u32(..)))
    }),
    ("16 new devices pull 1,000 documents", 5.0, |side| side.first_sync(16, "/small", false, 1000)),
    ("8 new PouchDB devices pull 1,000", 0.0, |side| side.pouchdb()),
    ("4 new devices each select 100 of 20,000", 20.0, |side| side.first_sync(4, "/big", true, 100)),
    ("A change reaches 200 live devices", 5.0, |side| side.live(false)),
    ("A change reaches the one of 200 that selects it", 20.0, |side| side.live(true)),
];

pub fn run() {
    let rig = Rig::new(3);
    let (members, _mapper) = couchdb_cluster(&rig);
    let mut proxy = rig.proxy(3, "--q 2 --n 3");
    proxy.start_nginx(&(Proxy::conf("cache.conf") + "master_process off;"));
    let admins = [&members[0].client, &proxy.client];
    admins.into_iter().for_each(prepare);
    let of = |process: &Option<Process>| cpu(process.as_ref().expect("a process").id());
    let spent =
        || [rig.nodes.iter().map(|node| of(&node.process)).sum(), of(&proxy.nginx), of(&proxy.sidecar)];
    println!(
        "| Work | CouchDB's cluster, per second | Sectional, per second | Ratio | Target | First round | Our CPU: nodes, nginx, sidecar |\n|---|---|---|---|---|---|---|"
    );
    let only = std::env::var("WORK").unwrap_or_default();
    for (name, target, work) in
        WORKS.into_iter().filter(|(name, ..)| only.split(',').any(|word| name.contains(word)))
    {
        let (mut rates, mut shares): ([Samples; 2], [f64; 3]) = Default::default();
        for side in (0..ROUNDS).flat_map(|round| [round % 2, 1 - round % 2]) {
            let users = Side::logged_in(admins[side]);
            until_quiet();
            let before = spent();
            rates[side].0.push(work(&users));
            for (at, now) in spent().into_iter().enumerate().filter(|_| side == 1) {
                shares[at] += now - before[at];
            }
        }
        let shares =
            shares.map(|share| format!("{:.0}%", 100.0 * share / shares.iter().sum::<f64>())).join(", ");
        report(
            name,
            &rates[0],
            &rates[1],
            target,
            &format!("{:.2}x | {shares}", rates[1].0[0] / rates[0].0[0]),
        );
    }
}
