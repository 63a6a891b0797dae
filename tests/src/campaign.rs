//! The fault campaign: clients work through two proxies while one thing after another goes wrong.

pub mod cached;
mod fleeting;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use sectional_core::Shard;
use serde_json::{Value, json};
use tempfile::TempDir;

use self::cached::Watcher;
use self::fleeting::Fleeting;
use crate::history::{self, History, Load};
use crate::{Behaviour, Etcd, Link, Node, Proxy, Rig, until};

pub const FAULTS: [&str; 13] = [
    "kill a node",
    "freeze a node",
    "wipe a node",
    "restore a node",
    "clone a node",
    "delete or recreate a database",
    "cut a link",
    "reload nginx",
    "kill a sidecar",
    "kill etcd",
    "move",
    "split",
    "merge",
];

/// Proxies come first, so that they stop before what they depend on.
pub struct Campaign {
    pub proxies: [Proxy; 2],
    links: Vec<Link>,
    etcd: Etcd,
    pub rig: Rig,
    random: fastrand::Rng,
    /// Writers at each proxy.
    writers: usize,
    /// How long a fault lasts, in steps of each writer.
    pub fault_steps: Range<usize>,
    job_started: bool,
    /// Each node's data, from some time before.
    snapshots: Vec<TempDir>,
    /// The copies that a restore or a clone has put on a node. Those that are not in the map stay, as strays.
    brought_back: BTreeSet<(String, String)>,
    fleeting: Fleeting,
    /// The readers of the cache. They are away during a round.
    pub watcher: Option<Watcher>,
    /// How often each fault was injected, and how the jobs ended.
    pub counts: BTreeMap<String, usize>,
}

impl Campaign {
    pub fn new(seed: u64, writers: usize) -> Campaign {
        let rig = Rig::new(4);
        let links = Vec::from_iter(rig.nodes.iter().map(|node| Link::to(node.port)));
        let map = Rig::map(&Vec::from_iter(links.iter().map(|link| link.url.clone())), "--q 4 --n 3");
        let mut etcd = Etcd::new(rig.dir.path(), "http");
        etcd.start();
        let mut proxies = rig.proxies_on(&etcd, &map);
        proxies.iter_mut().for_each(|proxy| proxy.start_nginx(&Proxy::conf("cache.conf")));
        let watcher = Some(Watcher::new(proxies.each_ref().map(|proxy| proxy.client.clone())));
        Campaign {
            proxies,
            links,
            etcd,
            rig,
            random: fastrand::Rng::with_seed(seed),
            writers,
            fault_steps: 20..60,
            job_started: false,
            snapshots: Vec::new(),
            brought_back: BTreeSet::new(),
            fleeting: Fleeting::default(),
            watcher,
            counts: BTreeMap::new(),
        }
    }

    /// Injects faults under load on a new database, and returns what the clients were told.
    /// A job is not waited for, so the fault after it strikes while it runs.
    pub fn round(&mut self, db: &str, faults: usize, limit: Duration) -> History {
        history::prepare(&self.proxies[0].client, db, "");
        let clients: Vec<_> =
            self.proxies.iter().map(|proxy| proxy.client.clone()).cycle().take(2 * self.writers).collect();
        let (load, began) = (Load::start(&clients, db, self.random.u64(..1 << 32)), Instant::now());
        let mut deck = Vec::new();
        if self.snapshots.is_empty() {
            self.fleeting.change(&self.proxies[0].client, &mut self.random);
            self.snapshots = self.rig.nodes.iter_mut().map(Node::snapshot).collect();
        }
        let stop = Arc::new(AtomicBool::new(false));
        let watching = self.watcher.take().map(|watcher| watcher.run(stop.clone()));
        for _ in (0..faults).take_while(|_| began.elapsed() < limit) {
            if deck.is_empty() {
                deck.extend(FAULTS);
                self.random.shuffle(&mut deck);
            }
            load.let_run(self.fault_steps.start / 2);
            let fault = deck.pop().unwrap_or_default();
            self.inject(fault, db, &load);
            self.fleeting.check(&self.proxies[1].client);
            let at = self.random.usize(..3 * self.snapshots.len());
            if let Some(node) = self.rig.nodes.get_mut(at) {
                self.snapshots[at] = node.snapshot();
            }
            *self.counts.entry(fault.into()).or_default() += 1;
        }
        self.until_jobs_end();
        stop.store(true, Ordering::SeqCst);
        self.watcher = watching.map(|thread| thread.join().expect("the cache's readers"));
        load.finish(|| self.proxies.iter().for_each(Proxy::until_healthy))
    }

    /// Where the nodes, asked directly, differ from each other or from the map, what has come
    /// back of deleted databases, and what a cache should not have served.
    pub fn disagreements(&self, db: &str) -> Vec<String> {
        let (map, name) = (self.proxies[0].map(), db.trim_start_matches('/').parse().expect("a name"));
        let (mut found, shards) =
            (self.fleeting.violations.clone(), &self.proxies[0].layout(db.trim_start_matches('/')).shards);
        found.extend(self.watcher.iter().flat_map(|watcher| watcher.findings.violations.clone()));
        let holds = |node: &Node, shard: &Shard| shard.copies.iter().any(|copy| copy.as_str() == node.name);
        for shard in shards {
            let copy = format!("/{}", map.copy_name(&name, shard.range, sectional_core::Suffix::NONE));
            let holders = self.rig.nodes.iter().filter(|node| holds(node, shard));
            let leaves: Vec<_> = holders.map(|node| history::leaves(&node.client, &copy)).collect();
            assert_eq!(leaves.len(), shard.copies.len(), "every copy is read");
            let differing = leaves.iter().flat_map(|other| other.symmetric_difference(&leaves[0]));
            found.extend(differing.map(|(id, rev)| format!("not on every copy: {id} {rev}")));
        }
        for node in &self.rig.nodes {
            let used = |copy: &String| {
                shards.iter().any(|shard| {
                    holds(node, shard)
                        && map.copy_name(&name, shard.range, sectional_core::Suffix::NONE) == *copy
                })
            };
            let is_excused = |copy: &String| self.brought_back.contains(&(node.name.clone(), copy.clone()));
            let strays = node.copies_of(&name).into_iter().filter(|copy| !used(copy) && !is_excused(copy));
            found.extend(strays.map(|copy| format!("left behind: {copy} on {}", node.name)));
        }
        found
    }

    /// Counts how the last job ended, once.
    fn until_jobs_end(&mut self) {
        let over = |job: &Value| !matches!(job["state"].as_str(), Some("queued" | "running"));
        let jobs = until("the jobs have ended", || {
            self.proxies[0].client.get("/_sectional/jobs").json()["jobs"]
                .as_array()
                .filter(|jobs| jobs.iter().all(over))
                .cloned()
        });
        if let Some(job) = jobs.last()
            && std::mem::take(&mut self.job_started)
        {
            let error = job["error"].as_str().map_or(String::new(), |error| format!(": {error}"));
            *self.counts.entry(format!("job {}{error}", job["state"])).or_default() += 1;
        }
    }

    fn inject(&mut self, fault: &str, db: &str, load: &Load) {
        let (at, side, steps) = (
            self.random.usize(..4),
            self.random.usize(..2),
            self.writers * self.random.usize(self.fault_steps.clone()),
        );
        let (node, proxy) = (&mut self.rig.nodes[at], &mut self.proxies[side]);
        match fault {
            "kill a node" | "wipe a node" | "restore a node" | "clone a node" => {
                match fault {
                    "kill a node" => node.kill(),
                    "wipe a node" => node.wipe(),
                    "restore a node" => node.restore(&self.snapshots[at]),
                    _ => node.restore(&self.snapshots[(at + 1) % 4]),
                }
                load.let_run(steps);
                node.start();
                if matches!(fault, "restore a node" | "clone a node") {
                    let copies = node.copies_of(db.trim_start_matches('/'));
                    self.brought_back.extend(copies.into_iter().map(|copy| (node.name.clone(), copy)));
                }
            }
            "delete or recreate a database" => self.fleeting.change(&proxy.client, &mut self.random),
            "freeze a node" => {
                node.signal(Signal::STOP);
                load.let_run(steps);
                node.signal(Signal::CONT);
            }
            "cut a link" => {
                self.links[at].set(Behaviour::Cut);
                load.let_run(steps);
                self.links[at].set(Behaviour::Open);
            }
            "reload nginx" => proxy.nginx.as_mut().expect("nginx").signal(Signal::HUP),
            "kill a sidecar" => {
                proxy.kill_sidecar();
                load.let_run(steps);
                proxy.start_sidecar();
            }
            "kill etcd" => {
                self.etcd.kill();
                load.let_run(steps * 3);
                self.etcd.start();
            }
            _ => return self.start_job(fault, db),
        }
        // One fault at a time: w=2 promises nothing if a second copy is lost before the first is mended.
        let all_up = |proxy: &Proxy| {
            let status = proxy.client.get("/_sectional/status?limit=0").json();
            status["healthy"] == true
        };
        load.let_run(self.fault_steps.start / 2);
        crate::wait("every node has caught up", || {
            self.fleeting.check(&self.proxies[side].client);
            self.proxies.iter().all(all_up)
        });
    }

    fn start_job(&mut self, kind: &str, db: &str) {
        self.until_jobs_end();
        self.job_started = true;
        let (map, name) = (self.proxies[0].map(), db.trim_start_matches('/'));
        let shards = &self.proxies[0].layout(name).shards;
        let at = self.random.usize(..shards.len());
        let shard = &shards[at];
        let order = match kind {
            "move" => {
                let to = map.nodes.keys().find(|node| !shard.copies.contains(node));
                json!({ "type": "move", "db": name, "range": shard.range, "from": self.random.choice(&shard.copies), "to": to })
            }
            "merge" if shards.len() > 1 => {
                let pair = &shards[at.min(shards.len() - 2)..][..2];
                json!({ "type": "merge", "db": name, "ranges": [pair[0].range, pair[1].range] })
            }
            _ => json!({ "type": "split", "db": name, "range": shard.range }),
        };
        self.proxies[0].client.post("/_sectional/jobs", json!({ "order": order })).is(202);
    }
}
