//! Clients that remember what they were told, and the checker that holds the cluster to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::{Client, Reply, encode, wait};

/// A revision whose write was answered with 201 or 200.
#[derive(Debug, Clone)]
pub struct Acknowledged {
    pub id: String,
    pub rev: String,
    pub deleted: bool,
}

#[derive(Debug, Default)]
pub struct History {
    pub acknowledged: Vec<Acknowledged>,
    /// Documents with a write that was not acknowledged, and so may or may not be stored.
    pub in_doubt: BTreeSet<String>,
    /// Every answer other than success, a read that lacked the reader's own write among them.
    pub errors: Vec<String>,
    pub requests: usize,
    pub slowest: Duration,
    /// For each feed reader, the revisions that it was told of.
    pub feeds: Vec<BTreeSet<(String, String)>>,
}

/// Writers and feed readers at work on one database.
pub struct Load {
    stop: Arc<AtomicBool>,
    done: Arc<AtomicUsize>,
    writers: Vec<JoinHandle<History>>,
    readers: Vec<JoinHandle<Reader>>,
}

pub const DESIGN: &str = "_design/load";

pub fn design() -> Value {
    json!({ "views": { "n": { "map": "function (doc) { emit(doc.n, 1); }", "reduce": "_sum" } } })
}

struct Writer {
    client: Client,
    db: String,
    name: String,
    random: fastrand::Rng,
    /// The writer's own live documents. Nobody else touches them, so no conflict is ever expected.
    own: Vec<(String, String)>,
    history: History,
}

impl Writer {
    fn call(&mut self, method: &str, path: &str, body: Value, expected: u16) -> Option<Reply> {
        let began = Instant::now();
        let reply = self.client.call(method, &format!("{}/{path}", self.db), &body);
        self.history.requests += 1;
        self.history.slowest = self.history.slowest.max(began.elapsed());
        if reply.status == expected {
            return Some(reply);
        }
        self.history.errors.push(format!("{method} {path}: {} {:.200}", reply.status, reply.text()));
        thread::sleep(Duration::from_millis(50));
        None
    }

    fn note(&mut self, id: &str, row: Option<&Value>, deleted: bool) {
        let Some(rev) = row.and_then(|row| row["rev"].as_str()) else {
            self.history.in_doubt.insert(id.into());
            return;
        };
        self.history.acknowledged.push(Acknowledged { id: id.into(), rev: rev.into(), deleted });
        self.own.extend((!deleted).then(|| (id.into(), rev.into())));
    }

    fn step(&mut self, count: usize) {
        let (fresh, n, choice) =
            (format!("{}-{count}", self.name), self.random.u32(..50), self.random.u32(..20));
        let old = (choice < 8 && !self.own.is_empty())
            .then(|| self.own.swap_remove(self.random.usize(..self.own.len())));
        match (choice, old) {
            (0..2, Some((id, rev))) => {
                let reply = self.call("DELETE", &format!("{id}?rev={rev}"), Value::Null, 200);
                self.note(&id, reply.map(|reply| reply.json()).as_ref(), true);
            }
            (19, _) => {
                let docs: Vec<Value> =
                    (0..8).map(|at| json!({ "_id": format!("{fresh}-{at}"), "n": n })).collect();
                let rows =
                    self.call("POST", "_bulk_docs", json!({ "docs": docs }), 201).map(|reply| reply.json());
                (0..8).for_each(|at| {
                    self.note(&format!("{fresh}-{at}"), rows.as_ref().map(|rows| &rows[at]), false)
                });
            }
            (18, _) => drop(self.call(
                "GET",
                &format!("{DESIGN}/_view/n?reduce=false&limit=5&startkey={n}"),
                Value::Null,
                200,
            )),
            (_, old) => {
                let (id, body) =
                    old.map_or((fresh, json!({ "n": n })), |(id, rev)| (id, json!({ "_rev": rev, "n": n })));
                let row = self.call("PUT", &id, body, 201).map(|reply| reply.json());
                self.note(&id, row.as_ref(), false);
                if let Some(row) = row
                    && let Some(read) = self
                        .call("GET", &id, Value::Null, 200)
                        .filter(|read| read.json()["_rev"] != row["rev"])
                {
                    self.history.errors.push(format!(
                        "stale read of {id}: wrote {}, read {}",
                        row["rev"],
                        read.json()["_rev"]
                    ));
                }
            }
        }
    }
}

struct Reader {
    clients: Vec<Client>,
    db: String,
    since: String,
    seen: BTreeSet<(String, String)>,
    errors: Vec<String>,
    turn: usize,
}

impl Reader {
    /// Reads a page, each time through the next proxy, and says whether it was empty.
    fn page(&mut self, feed: &str) -> bool {
        self.turn += 1;
        let reply = self.clients[self.turn % self.clients.len()]
            .get(&format!("{}/_changes?style=all_docs&limit=200&{feed}&since={}", self.db, self.since));
        let page = reply.json();
        let (Some(rows), Some(last)) = (page["results"].as_array(), page["last_seq"].as_str()) else {
            self.errors.push(format!("GET _changes: {} {:.200}", reply.status, reply.text()));
            return false;
        };
        for row in rows {
            let revs =
                row["changes"].as_array().into_iter().flatten().filter_map(|change| change["rev"].as_str());
            self.seen.extend(revs.map(|rev| (row["id"].as_str().unwrap_or_default().into(), rev.into())));
        }
        self.since = last.into();
        rows.is_empty()
    }
}

impl Load {
    /// One writer for each client, and one feed reader that goes round them. The database must have `design()`.
    pub fn start(clients: &[Client], db: &str, seed: u64) -> Load {
        let (stop, done) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let writer = |(index, client): (usize, &Client)| {
            let (stop, done, random) =
                (stop.clone(), done.clone(), fastrand::Rng::with_seed(seed + index as u64));
            let mut writer = Writer {
                client: client.clone(),
                db: db.into(),
                name: format!("w{seed}-{index}"),
                random,
                own: Vec::new(),
                history: History::default(),
            };
            thread::spawn(move || {
                for count in (0..).take_while(|_| !stop.load(Ordering::SeqCst)) {
                    writer.step(count);
                    done.fetch_add(1, Ordering::SeqCst);
                    // This bounds the traffic, and leaves the servers time for their background work.
                    thread::sleep(Duration::from_millis(25 + (count as u64 / 2).min(150)));
                }
                writer.history
            })
        };
        let writers = clients.iter().enumerate().map(writer).collect();
        let mut reader = Reader {
            clients: clients.into(),
            db: db.into(),
            since: "0".into(),
            seen: BTreeSet::new(),
            errors: Vec::new(),
            turn: 0,
        };
        let stopped = stop.clone();
        let reader = thread::spawn(move || {
            while !stopped.load(Ordering::SeqCst) {
                reader.page("feed=longpoll&timeout=500");
                thread::sleep(Duration::from_millis(200));
            }
            reader
        });
        Load { stop, done, writers, readers: vec![reader] }
    }

    /// Returns when the writers have made this many more steps.
    pub fn let_run(&self, steps: usize) {
        let goal = self.done.load(Ordering::SeqCst) + steps;
        wait("the writers get on", || self.done.load(Ordering::SeqCst) >= goal);
    }

    /// Stops the writers, calls `settle`, and lets the readers read to the end.
    pub fn finish(mut self, settle: impl FnOnce()) -> History {
        self.stop.store(true, Ordering::SeqCst);
        let mut all = History::default();
        for part in self.writers.drain(..).map(|writer| writer.join().expect("a writer")) {
            all.acknowledged.extend(part.acknowledged);
            all.in_doubt.extend(part.in_doubt);
            all.errors.extend(part.errors);
            (all.requests, all.slowest) = (all.requests + part.requests, all.slowest.max(part.slowest));
        }
        settle();
        for mut reader in self.readers.drain(..).map(|reader| reader.join().expect("a reader")) {
            wait("the feed has been read to its end", || reader.page("feed=normal"));
            all.errors.extend(reader.errors);
            all.feeds.push(reader.seen);
        }
        all
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
    }
}

impl History {
    /// Every promise that a settled cluster has broken.
    pub fn violations(&self, client: &Client, db: &str) -> Vec<String> {
        let mut found = Vec::new();
        let stored = revisions(client, db);
        let lost =
            self.acknowledged.iter().filter(|write| !stored.contains(&(write.id.clone(), write.rev.clone())));
        found.extend(lost.map(|write| format!("lost: {} {}", write.id, write.rev)));
        let listed = client.get(&format!("{db}/_all_docs?include_docs=true&conflicts=true")).is(200);
        let docs = list(&listed["rows"]).iter().filter_map(|row| Some((row["id"].as_str()?, &row["doc"])));
        let docs: BTreeMap<&str, &Value> = docs.filter(|(id, _)| !id.starts_with('_')).collect();
        let last: BTreeMap<&str, &Acknowledged> =
            self.acknowledged.iter().map(|write| (write.id.as_str(), write)).collect();
        for (id, write) in last.iter().filter(|(id, _)| !self.in_doubt.contains(**id)) {
            match docs.get(id) {
                Some(_) if write.deleted => found.push(format!("back from the dead: {id}")),
                Some(doc) if doc["_rev"] != write.rev || doc.get("_conflicts").is_some() => {
                    found.push(format!("not as last written: {doc}"))
                }
                None if !write.deleted => found.push(format!("not listed: {id}")),
                _ => {}
            }
            let missed =
                self.feeds.iter().filter(|seen| !seen.contains(&(id.to_string(), write.rev.clone())));
            found.extend(missed.map(|_| format!("a feed missed {id} {}", write.rev)));
        }
        let mut expected: Vec<(u64, &str)> =
            docs.iter().filter_map(|(id, doc)| Some((doc["n"].as_u64()?, *id))).collect();
        expected.sort_unstable();
        let view = client.get(&format!("{db}/{DESIGN}/_view/n?reduce=false")).is(200);
        let rows =
            list(&view["rows"]).iter().filter_map(|row| Some((row["key"].as_u64()?, row["id"].as_str()?)));
        let total =
            client.get(&format!("{db}/{DESIGN}/_view/n")).is(200)["rows"][0]["value"].as_u64().unwrap_or(0);
        if !rows.eq(expected.iter().copied())
            || view["total_rows"] != expected.len()
            || total != expected.len() as u64
        {
            found.push("the view differs from a recomputation".into());
        }
        let report = client.post("/_sectional/verify", json!({ "db": db.trim_start_matches('/') })).is(200);
        found.extend(list(&report["findings"]).iter().map(|finding| format!("copies differ: {finding}")));
        found
    }

    #[track_caller]
    pub fn assert_kept(&self, client: &Client, db: &str) {
        let certain = self.acknowledged.iter().filter(|write| !self.in_doubt.contains(&write.id));
        assert!(certain.count() > 10, "hardly anything was written");
        assert_eq!(self.violations(client, db), Vec::<String>::new());
    }
}

/// Creates a database for a load.
pub fn prepare(client: &Client, db: &str, options: &str) {
    client.create(&format!("{db}{options}"));
    client.put(&format!("{db}/{}", encode(DESIGN)), design()).is(201);
}

/// A list that is missing must not pass for one that is empty.
#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}

/// The id and revision of every leaf in a database.
pub fn leaves(client: &Client, db: &str) -> BTreeSet<(String, String)> {
    let text = |value: &Value| value.as_str().expect("a text").to_string();
    let feed = client.get(&format!("{db}/_changes?style=all_docs")).is(200);
    list(&feed["results"])
        .iter()
        .flat_map(|row| list(&row["changes"]).iter().map(|leaf| (text(&row["id"]), text(&leaf["rev"]))))
        .collect()
}

/// Every revision in the history of every leaf.
fn revisions(client: &Client, db: &str) -> BTreeSet<(String, String)> {
    let leaves: Vec<Value> =
        leaves(client, db).iter().map(|(id, rev)| json!({ "id": id, "rev": rev })).collect();
    let mut found = BTreeSet::new();
    for some in leaves.chunks(1000) {
        let fetched = client.post(&format!("{db}/_bulk_get?revs=true"), json!({ "docs": some })).is(200);
        for entry in list(&fetched["results"]).iter().flat_map(|result| list(&result["docs"])) {
            let (id, history) = (entry["ok"]["_id"].as_str().unwrap_or_default(), &entry["ok"]["_revisions"]);
            let generations = (1..=history["start"].as_u64().unwrap_or(0)).rev();
            found.extend(generations.zip(list(&history["ids"])).map(|(generation, hash)| {
                (id.into(), format!("{generation}-{}", hash.as_str().unwrap_or_default()))
            }));
        }
    }
    found
}
