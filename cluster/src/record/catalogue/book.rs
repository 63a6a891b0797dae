//! One node's copy of the catalogue: reading what is new in it, and giving it what it lacks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use parking_lot::{Mutex, RwLock};
use sectional_core::{NodeId, Refusal};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::config::Wanted;
use super::entry::{Entry, Order, database_name};
use super::identity::{self, AdmitError};
use super::mirror::Mirror;
use crate::nodes::couch::{Contact, Endpoint, Fence, Health, Server};
use crate::nodes::generations::Writes;
use crate::nodes::json;
use crate::nodes::topology::Topology;
use crate::record::upgrade::Debt;
use crate::replicator::seq_param;
use crate::{Fault, Position};

const DEADLINE: Duration = Duration::from_secs(60);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How often the node's boot is read again. Proxies that disagreed on the boot would each keep
/// beginning new epochs on the node's copies.
const BOOT_EVERY: Duration = Duration::from_secs(1);
/// About how much is sent in one request.
const BATCH_BYTES: usize = 256 << 10;

/// What a node said of its present run, when it was admitted in a contact.
#[derive(Debug, Clone)]
pub(crate) struct Run {
    pub contact: Contact,
    /// Changes whenever the server is started. It is `None` for a server that does not report its starts.
    pub boot: Option<String>,
    /// How many documents the server had written since its start, when it was admitted.
    /// It is `u64::MAX` if the server does not say.
    pub writes: u64,
}

#[derive(Default)]
struct Page {
    run: Option<Run>,
    /// When the node last named the boot of `run`.
    boot_read_at: Option<Instant>,
    /// The database's `instance_start_time` and `update_seq` when it was last read.
    read_to: Option<(Value, Value)>,
    /// The order and the revision of each entry that the node has.
    held: BTreeMap<String, (Order, String)>,
    /// The mirror's generation when the node last lacked nothing.
    full_at: Option<u64>,
    /// When the last reading began, and how it ended.
    last: Option<(Instant, Result<(), Fault>)>,
}

pub(super) struct Book {
    pub node: NodeId,
    pub server: Arc<Server>,
    /// The catalogue's database on the node, with the sidecar's login.
    at: Endpoint,
    mirror: Arc<RwLock<Mirror>>,
    /// Lets one reading or writing of this book run at a time.
    busy: tokio::sync::Mutex<()>,
    /// Held by the one `fill` that runs or waits for `busy`, so that calls do not pile up.
    filling: tokio::sync::Mutex<()>,
    page: Mutex<Page>,
}

impl Book {
    pub fn new(
        node: &NodeId,
        server: &Arc<Server>,
        login: &Arc<HeaderMap>,
        uuid: &str,
        mirror: &Arc<RwLock<Mirror>>,
    ) -> Book {
        let (node, server, mirror) = (node.clone(), server.clone(), mirror.clone());
        Book {
            node,
            at: Endpoint::root(server.clone(), login.clone()).database(&database_name(uuid)),
            server,
            mirror,
            busy: Default::default(),
            filling: Default::default(),
            page: Mutex::default(),
        }
    }

    fn contact(&self) -> Option<Contact> {
        self.server.health.as_ref().map(Health::contact)
    }

    /// The node's present run. It is `None` until the node has been admitted, and again after each absence.
    pub fn run(&self) -> Option<Run> {
        self.page.lock().run.clone().filter(|run| Some(run.contact) == self.contact())
    }

    pub fn is_blank(&self) -> bool {
        self.page.lock().held.is_empty()
    }

    pub fn has(&self, entry: &Entry) -> bool {
        self.run().is_some()
            && self.page.lock().held.get(&entry.key()).is_some_and(|(order, _)| *order == entry.order())
    }

    pub fn lacks_something(&self) -> bool {
        let generation = self.mirror.read().generation;
        self.run().is_some() && self.page.lock().full_at != Some(generation)
    }

    /// Gives the node the entries that it lacks, after any reading that is in flight. A failure is
    /// ignored, since the next call tries again.
    pub async fn fill(&self) {
        if let Ok(_filling) = self.filling.try_lock() {
            let _ = self.write(&[]).await;
        }
    }

    /// Why the last reading failed.
    pub fn fault(&self) -> Option<Fault> {
        self.page.lock().last.as_ref()?.1.clone().err()
    }

    /// Takes what the node has into the mirror. Callers that wait together share one reading.
    pub async fn read(&self, topology: &Topology, patient: bool) -> Result<(), Fault> {
        let asked = Instant::now();
        let _busy = self.busy.lock().await;
        if let Some((began, outcome)) = &self.page.lock().last
            && (*began > asked && (outcome.is_ok() || !patient))
        {
            return outcome.clone();
        }
        let patient = patient || self.server.health.as_ref().is_some_and(Health::is_only_unfit);
        let (began, at) = (Instant::now(), Endpoint { patient, ..self.at.clone() });
        let reading = async {
            for _ in 0..3 {
                let fence = Fence::default().on(&self.server);
                let outcome = fence.around(self.read_once(topology, &at)).await;
                if fence.holds() || outcome.as_ref().is_err_and(|fault| *fault != Fence::broken()) {
                    return outcome;
                }
            }
            Err(Fence::broken())
        };
        let outcome = timeout(DEADLINE, reading).await.unwrap_or(Err(Fault::Timeout));
        self.page.lock().last = Some((began, outcome.clone()));
        outcome
    }

    async fn read_once(&self, topology: &Topology, at: &Endpoint) -> Result<(), Fault> {
        self.resume(at).await?;
        let (Some(health), None) = (&self.server.health, self.run()) else {
            return tokio::try_join!(self.read_changes(at), self.check_boot(at)).map(drop);
        };
        let contact = health.contact();
        *self.page.lock() = Page::default();
        let (boot, writes) = tokio::try_join!(boot_of(at), writes_of(at))?;
        let unfit = match identity::admit(topology, &self.node, at).await {
            Err(AdmitError::Fault(fault)) => return Err(fault),
            Err(AdmitError::Unfit(why)) => Some(why),
            Ok(()) => None,
        };
        let is_news = health.set_unfit(unfit.clone());
        if let Some(why) = unfit {
            if is_news {
                tracing::error!(node = %self.node, %why, "a node is not used");
            }
            return Err(Fault::Unreachable(why.to_string()));
        }
        self.read_changes(at).await?;
        // A node that was away may still let in an admin who has been removed, so it gets the recorded
        // settings before it serves.
        let wanted = Wanted::of(&self.mirror.read(), Some(&self.node));
        if self.mirror.read().was_complete && !wanted.is_empty() {
            wanted.apply(&Endpoint { path: String::new(), ..at.clone() }).await?;
        }
        self.page.lock().run = Some(Run { contact, boot, writes });
        Ok(())
    }

    /// Goes on with a suspended contact if the node is in the same run and has its catalogue, and otherwise ends it.
    async fn resume(&self, at: &Endpoint) -> Result<(), Fault> {
        let Some(contacts) = self.server.health.as_ref().map(|health| &health.contacts) else {
            return Ok(());
        };
        let ((present, _), Some(suspended)) = (contacts.present(), contacts.suspended()) else {
            return Ok(());
        };
        let known =
            self.page.lock().run.clone().filter(|run| run.contact == suspended).and_then(|run| run.boot);
        if known.is_some() && known == boot_of(at).await? {
            self.read_changes(at).await?;
            contacts.resume(present);
        } else {
            contacts.end(known.is_some());
        }
        // The reading begins again, within the contact that holds now.
        Err(Fence::broken())
    }

    /// Ends the contact if the node's boot has changed, so that the restarted node is admitted again.
    async fn check_boot(&self, at: &Endpoint) -> Result<(), Fault> {
        let is_due = self.page.lock().boot_read_at.is_none_or(|read| read.elapsed() >= BOOT_EVERY);
        let known = match self.run() {
            Some(Run { boot: Some(known), .. }) if is_due => known,
            _ => return Ok(()),
        };
        let began = Instant::now();
        if boot_of(at).await?.is_some_and(|boot| boot != known) {
            tracing::warn!(node = %self.node, "a node seems to have been restarted");
            self.server.health.iter().for_each(|health| health.contacts.end(true));
            return Err(Fence::broken());
        }
        self.page.lock().boot_read_at = Some(began);
        Ok(())
    }

    async fn read_changes(&self, at: &Endpoint) -> Result<(), Fault> {
        let before = self.page.lock().read_to.clone();
        let now = match at.get("").timeout(CALL_TIMEOUT).parse::<Value>().await {
            Err(fault) if fault.is_no_database() && before.is_some() => return Err(self.went_back()),
            other => other.map(|mut info| {
                (info["instance_start_time"].clone(), info.get_mut("update_seq").map(Value::take))
            })?,
        };
        let now = (now.0, now.1.ok_or_else(|| Fault::garbage("a database's info has no update_seq"))?);
        let number = |seq| Position::of(seq).number();
        let since = match &before {
            Some(before) if *before == now => return Ok(()),
            Some((_, seq)) if number(seq) > number(&now.1) => return Err(self.went_back()),
            Some((started, _)) if *started != now.0 && at.is_couchdb() => {
                return Err(self.went_back());
            }
            Some((_, seq)) => seq_param(seq),
            None => "0".into(),
        };
        let mut rows = at
            .get(&format!("/_changes?include_docs=true&since={since}"))
            .timeout(CALL_TIMEOUT)
            .rows()
            .await?;
        let (mut entries, mut debts) = (Vec::new(), Vec::new());
        while rows.advance().await? {
            let key = json::text_field(rows.row(), "id").unwrap_or_default().into_owned();
            let doc = json::field(rows.row(), "doc").unwrap_or_default();
            let rev = json::text_field(doc, "_rev").unwrap_or_default().into_owned();
            debts.extend(
                key.starts_with("db:").then(|| Debt::parse(doc)).flatten().map(|debt| (key.clone(), debt)),
            );
            entries.push((key, rev, Entry::parse(doc)?.map(Arc::new)));
        }
        // The entries enter the mirror under one lock, since a reader that sees the highest ticket
        // assumes that every earlier entry is there.
        let (mut mirror, mut page) = (self.mirror.write(), self.page.lock());
        for (key, rev, entry) in entries {
            let Some(entry) = entry else {
                page.held.remove(&key);
                continue;
            };
            page.held.insert(key, (entry.order(), rev));
            mirror.absorb(entry);
        }
        for (key, debt) in debts {
            mirror.ledger.merge(key, debt);
        }
        (page.read_to, page.full_at) = (Some(now), None);
        Ok(())
    }

    /// Ends the contact with a node whose catalogue was deleted or restored while the node stayed up.
    /// The same may have happened to its copies, so all of them must be checked again.
    fn went_back(&self) -> Fault {
        tracing::warn!(node = %self.node, "a node's catalogue has gone back in time");
        self.server.health.iter().for_each(|health| health.contacts.end(true));
        Fence::broken()
    }

    /// Gives the node all that the mirror has, and then `extra`. Fails if the node has a newer entry
    /// under the key of one in `extra`.
    pub async fn write(&self, extra: &[Arc<Entry>]) -> Result<(), Fault> {
        let _busy = self.busy.lock().await;
        let run = self.run().ok_or_else(Fence::broken)?;
        let writing = async {
            for _ in 0..4 {
                if self.write_once(&self.at, extra).await? {
                    let is_stored = extra.iter().all(|entry| self.has(entry));
                    return if is_stored {
                        Ok(())
                    } else {
                        Err(Refusal::unavailable("Another proxy made a later change.").into())
                    };
                }
                self.read_changes(&self.at).await?;
            }
            Err(Fault::Timeout)
        };
        let fenced = Fence::default().during(&self.server, run.contact).around(writing);
        timeout(DEADLINE, fenced).await.unwrap_or(Err(Fault::Timeout))
    }

    /// Stores the entries that the node lacks, and deletes the purges that the mirror has forgotten.
    /// Returns `false` if the node rejected an entry, as it does when another writer got there first.
    async fn write_once(&self, at: &Endpoint, extra: &[Arc<Entry>]) -> Result<bool, Fault> {
        let (generation, mut lacking, surplus) = {
            let (mirror, page) = (self.mirror.read(), self.page.lock());
            let lacks = |key: &String, entry: &Entry| {
                page.held.get(key).is_none_or(|(order, _)| *order < entry.order())
            };
            let mut lacking: BTreeMap<String, Arc<Entry>> = BTreeMap::new();
            lacking.extend(
                mirror
                    .entries
                    .iter()
                    .filter(|(key, entry)| lacks(key, entry))
                    .map(|(key, entry)| (key.clone(), entry.clone())),
            );
            lacking.extend(
                extra
                    .iter()
                    .map(|entry| (entry.key(), entry.clone()))
                    .filter(|(key, entry)| lacks(key, entry)),
            );
            let is_surplus =
                |key: &String, order: &Order| order.1 <= mirror.seen && !mirror.entries.contains_key(key);
            let surplus = page
                .held
                .iter()
                .filter(|(key, (order, _))| key.starts_with("purge:") && is_surplus(key, order));
            let surplus: Vec<_> = surplus
                .take(1000)
                .map(|(key, (_, rev))| json!({ "_id": key, "_rev": rev, "_deleted": true }))
                .collect();
            (mirror.generation, Vec::from_iter(lacking.into_values()), surplus)
        };
        lacking.sort_by_key(|entry| entry.turn());
        // The newest entry goes last, in a batch of its own: a node that has it is taken to have all
        // the others.
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (index, entry) in lacking.iter().enumerate() {
            let mut doc = json!(**entry);
            doc["_id"] = entry.key().into();
            self.page
                .lock()
                .held
                .get(&entry.key())
                .into_iter()
                .for_each(|(_, rev)| doc["_rev"] = rev.as_str().into());
            let doc = doc.to_string();
            bytes += doc.len();
            batch.push((entry, doc));
            if bytes >= BATCH_BYTES || index + 2 >= lacking.len() {
                bytes = 0;
                if !self.store(at, std::mem::take(&mut batch)).await? {
                    return Ok(false);
                }
            }
        }
        if !surplus.is_empty() {
            at.post("/_bulk_docs", json!({ "docs": surplus }).to_string(), Writes::AnyDocuments)
                .timeout(CALL_TIMEOUT)
                .bytes()
                .await?;
            self.read_changes(at).await?;
        }
        self.page.lock().full_at = Some(generation);
        Ok(true)
    }

    async fn store(&self, at: &Endpoint, batch: Vec<(&Arc<Entry>, String)>) -> Result<bool, Fault> {
        let body = json::join("{\"docs\":[", batch.iter().map(|(_, doc)| doc), "]}");
        let rows: Vec<Value> =
            at.post("/_bulk_docs", body, Writes::AnyDocuments).timeout(CALL_TIMEOUT).parse().await?;
        let stored = rows.iter().filter(|row| row.get("error").is_none());
        let revs: BTreeMap<&str, &str> =
            stored.filter_map(|row| row["id"].as_str().zip(row["rev"].as_str())).collect();
        for (entry, _) in &batch {
            let (key, held) = (entry.key(), &mut self.page.lock().held);
            held.extend(revs.get(key.as_str()).map(|rev| (key.clone(), (entry.order(), rev.to_string()))));
        }
        Ok(revs.len() == batch.len())
    }
}

/// Reads a path below `/_node/_local`. A server that has no such path gives `null`.
async fn ask_node(book: &Endpoint, path: &str) -> Result<Value, Fault> {
    if !book.is_couchdb() {
        return Ok(Value::Null);
    }
    let root = Endpoint { path: "/_node/_local".into(), ..book.clone() };
    match root.get(path).timeout(CALL_TIMEOUT).parse().await {
        Err(fault) if matches!(fault.status(), Some(400 | 404 | 501)) => Ok(Value::Null),
        other => other,
    }
}

/// The `instance_start_time` of a CouchDB server's `_nodes` database, which tells one run of the
/// server from another.
async fn boot_of(book: &Endpoint) -> Result<Option<String>, Fault> {
    // A database that is closed and opened again gets another start time, which would look like a
    // restart. Asking for its info does not read its file, so a row is read to keep it open.
    if book.server.health.as_ref().is_some_and(Health::closes_idle_databases) {
        ask_node(book, "/_nodes/_all_docs?limit=1").await?;
    }
    Ok(ask_node(book, "/_nodes").await?["instance_start_time"].as_str().map(String::from))
}

/// How many documents a server has written since it started.
async fn writes_of(book: &Endpoint) -> Result<u64, Fault> {
    let count = ask_node(book, "/_stats/couchdb/document_writes?flush=true").await?;
    Ok(count["value"].as_u64().unwrap_or(u64::MAX))
}
