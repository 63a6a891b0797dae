//! Readers of nginx's cache, which would notice a stale reply or another login's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use serde_json::{Value, json};

use crate::{Client, Reply};

const DB: &str = "/cached";

/// What the readers saw.
#[derive(Debug, Default)]
pub struct Findings {
    pub reads: usize,
    pub hits: usize,
    pub violations: Vec<String>,
}

/// A change that was acknowledged.
#[derive(Clone, Copy)]
struct Change {
    proxy: usize,
}

impl Change {
    /// Whether a reply to a later request must show the change. Under faults, what a
    /// node gives another proxy can lag, with or without a cache.
    fn binds(self, proxy: usize, reply: &Reply) -> bool {
        proxy == self.proxy || reply.header("x-cache") == "HIT"
    }
}

/// One document that is edited, and one member who is locked out and let in by turns.
pub struct Watcher {
    proxies: [Client; 2],
    /// The generation of the document's last acknowledged revision at each proxy.
    written: Vec<(u64, Change)>,
    /// Set while bob is known to be locked out.
    locked: Option<Change>,
    pub findings: Findings,
}

fn generation(rev: &Value) -> Option<u64> {
    rev.as_str()?.split_once('-')?.0.parse().ok()
}

impl Watcher {
    pub fn new(proxies: [Client; 2]) -> Watcher {
        let admin = &proxies[0];
        admin.create(DB);
        admin.put(&format!("{DB}/_security"), json!({ "members": { "names": ["ann", "bob"] } })).is(200);
        admin.put(&format!("{DB}/doc"), json!({})).is(201);
        let views = json!({ "views": { "v": { "map": "function (doc) { emit(doc._rev); }" } } });
        admin.put(&format!("{DB}/_design/d"), views).is(201);
        Watcher { proxies, written: Vec::new(), locked: None, findings: Findings::default() }
    }

    /// Notes that the document has reached a generation.
    pub fn note_write(&mut self, proxy: usize, generation: u64) {
        self.written.retain(|(_, change)| change.proxy != proxy);
        self.written.push((generation, Change { proxy }));
    }

    fn edit(&mut self, proxy: usize) {
        let path = format!("{DB}/doc");
        let reply =
            self.proxies[proxy].put(&path, json!({ "_rev": self.proxies[proxy].get(&path).json()["_rev"] }));
        if let (201, Some(generation)) = (reply.status, generation(&reply.json()["rev"])) {
            self.note_write(proxy, generation);
        }
    }

    fn lock(&mut self, proxy: usize, locks: bool) {
        let names = if locks { &["ann"][..] } else { &["ann", "bob"] };
        self.locked = None;
        let reply =
            self.proxies[proxy].put(&format!("{DB}/_security"), json!({ "members": { "names": names } }));
        self.locked = (locks && reply.status == 200).then_some(Change { proxy });
    }

    /// Reads the document in one of three ways, as each of three users.
    pub fn read(&mut self, proxy: usize, way: usize) {
        for name in ["ann", "bob", "eve"] {
            let client = self.proxies[proxy].anonymous().with("x-auth-couchdb-username", name);
            let (reply, pointer) = match way % 3 {
                0 => (client.get(&format!("{DB}/doc")), "/_rev"),
                1 => (client.get(&format!("{DB}/_design/d/_view/v?limit=2")), "/rows/0/key"),
                _ => (
                    client.post(&format!("{DB}/_find"), json!({ "selector": { "_id": "doc" } })),
                    "/docs/0/_rev",
                ),
            };
            self.findings.reads += 1;
            self.findings.hits += usize::from(reply.header("x-cache") == "HIT");
            let body = reply.json();
            // A reply that was broken off is no JSON.
            if reply.status != 200 || !body.is_object() {
                continue;
            }
            let binds = |change: &Change| change.binds(proxy, &reply);
            let found = body.pointer(pointer).and_then(generation).unwrap_or(0);
            let how = format!("{pointer} through proxy {proxy}, {}", reply.header("x-cache"));
            if name == "eve" || (name == "bob" && self.locked.as_ref().is_some_and(binds)) {
                self.findings.violations.push(format!("a foreign reply for {name}: {how}"));
            }
            if let Some((wanted, _)) =
                self.written.iter().find(|(wanted, change)| found < *wanted && binds(change))
            {
                self.findings
                    .violations
                    .push(format!("a stale reply, generation {found} after {wanted}: {how}"));
            }
        }
    }

    /// Goes on in a thread until `stop` is set. It leaves each change alone for longer than the bound.
    pub fn run(mut self, stop: Arc<AtomicBool>) -> JoinHandle<Watcher> {
        thread::spawn(move || {
            for step in (0..).take_while(|_| !stop.load(Ordering::SeqCst)) {
                // A proxy has no hits while the other has just written, so each is the writer for a long stretch.
                let writer = step / 192 % 2;
                match (step % 16, step / 16 % 3) {
                    (0, 2) => self.lock(writer, step / 48 % 2 == 0),
                    (0, _) => self.edit(writer),
                    _ => {}
                }
                self.read(step % 2, step / 2);
                // This bounds the traffic.
                thread::sleep(Duration::from_millis(100));
            }
            self
        })
    }
}
