//! One node's copy of the catalogue: reading what is new in it, and giving it what it lacks.

mod milestone;
mod rows;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hyper::HeaderMap;
use parking_lot::{Mutex, RwLock};
use sectional_core::DbName;
use sectional_core::{NodeId, Refusal};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::config::Wanted;
use super::entry::{Entry, Order, database_name};
use super::entry::{purge_keys, purged_database, record_key, user_key};
use super::identity::{self, AdmitError};
use super::mirror::Mirror;
use crate::nodes::couch::{Contact, Endpoint, Fence, Health, Server};
use crate::nodes::generations::Writes;
use crate::nodes::json;
use crate::nodes::topology::Topology;
use crate::protocol::record::Ticket;
use crate::replicator::seq_param;
use crate::{Fault, Position};

pub(super) use milestone::Milestone;
pub(super) use rows::{Row, page};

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

/// An entry for a node, and the revision that it replaces there.
type Offer = (Arc<Entry>, Option<String>);

#[derive(Default)]
struct Page {
    run: Option<Run>,
    /// When the node last named the boot of `run`.
    boot_read_at: Option<Instant>,
    /// The database's `instance_start_time` and `update_seq` when it was last read.
    read_to: Option<(Value, Value)>,
    /// The order and the revision of what the node has, under the keys of the mirror's entries.
    held: BTreeMap<String, (Order, String)>,

    /// The ticket up to which the node has every change.
    through: Ticket,
    /// The mirror's generation when the node last lacked nothing.
    full_at: Option<u64>,
    /// When the last reading began, and how it ended.
    last: Option<(Instant, Result<(), Fault>)>,
}

pub(super) struct Book {
    pub node: NodeId,
    pub server: Arc<Server>,
    /// The catalogue's database on the node, with the sidecar's login.
    pub at: Endpoint,
    /// The ticket of the node's milestone, as last seen.
    pub milestone: AtomicU64,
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
            milestone: AtomicU64::new(0),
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
        self.is_whole() && self.page.lock().full_at != Some(generation)
    }

    /// Forgets what the node has of names that have left the mirror.
    pub fn forget_names(&self, names: &[DbName]) {
        for db in names {
            let purges =
                Vec::from_iter(self.page.lock().held.range(purge_keys(db)).map(|(key, _)| key.clone()));
            self.forget_keys(&[purges, vec![record_key(db), user_key(db)]].concat());
        }
    }

    pub fn forget_keys(&self, keys: &[String]) {
        let page = &mut *self.page.lock();
        keys.iter().for_each(|key| _ = page.held.remove(key));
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
        if self.mirror.read().complete_at.is_some() && !wanted.is_empty() {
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
        let shortcut = if before.is_none() { self.find_shortcut(at, &now.1).await? } else { None };
        let since = match &before {
            Some(before) if *before == now => return Ok(()),
            Some((_, seq)) if number(seq) > number(&now.1) => return Err(self.went_back()),
            Some((started, _)) if *started != now.0 && at.is_couchdb() => {
                return Err(self.went_back());
            }
            Some((_, seq)) => seq_param(seq),
            None => shortcut.as_ref().map_or("0".into(), |shortcut| seq_param(&shortcut.seq)),
        };
        let mut rows = at
            .get(&format!("/_changes?include_docs=true&since={since}"))
            .timeout(CALL_TIMEOUT)
            .rows()
            .await?;
        let (skipped, mut read) =
            shortcut.map_or((None, Vec::new()), |shortcut| (Some(shortcut.ticket), shortcut.rows));
        while rows.advance().await? {
            let row = Row::parse(rows.row())?;
            if row.entry.as_ref().is_none_or(|entry| self.mirror.read().wants(entry)) {
                read.push(row);
            }
        }
        let mut is_taken = false;
        self.take_rows(read, |mirror, page| {
            // Another node may have made the mirror complete meanwhile, at an earlier ticket.
            is_taken = skipped.is_none_or(|ticket| mirror.may_skip_to(ticket));
            if !is_taken {
                return false;
            }
            if let Some(ticket) = skipped.filter(|_| mirror.complete_at.is_none()) {
                mirror.skip_to(ticket);
            }
            if before.is_none() {
                page.through = self.milestone.load(Ordering::Relaxed);
            }
            page.read_to = Some(now);
            true
        });
        if is_taken { Ok(()) } else { Err(Fault::Unreachable("its catalogue must be read again".into())) }
    }

    /// Notes what the node has, and gives that to the mirror, if `prepare` says so. All enters under one lock, since a
    /// reader that sees the highest ticket assumes that every earlier entry is there.
    fn take_rows(&self, rows: Vec<Row>, prepare: impl FnOnce(&mut Mirror, &mut Page) -> bool) {
        let (mut mirror, mut page) = (self.mirror.write(), self.page.lock());
        if !prepare(&mut mirror, &mut page) {
            return;
        }
        for Row { key, rev, entry, debt } in rows {
            debt.into_iter().for_each(|debt| mirror.ledger.merge(key.clone(), debt));
            match entry {
                Some(entry) if !mirror.wants(&entry) => {}
                Some(entry) => {
                    if page.held.get(&key).is_none_or(|(order, _)| *order <= entry.order()) {
                        page.held.insert(key.clone(), (entry.order(), rev));
                    }
                    mirror.absorb(entry);
                    // A purge that the mirror has forgotten is to be deleted.
                    page.full_at.take_if(|_| !mirror.entries.contains_key(&key));
                }
                None if page.held.remove(&key).is_some() => page.full_at = None,
                None => {}
            }
        }
    }

    /// Ends the contact with a node whose catalogue was deleted or restored while the node stayed up.
    /// The same may have happened to its copies, so all of them must be checked again.
    fn went_back(&self) -> Fault {
        tracing::warn!(node = %self.node, "a node's catalogue has gone back in time");
        self.server.health.iter().for_each(|health| health.contacts.end(true));
        Fence::broken()
    }

    /// Gives the node all that the mirror has, and then `extra`. Fails if the node has a newer entry
    /// under the key of one in `extra`, or is not whole.
    pub async fn write(&self, extra: &[Arc<Entry>]) -> Result<(), Fault> {
        let _busy = self.busy.lock().await;
        let run = self.run().ok_or_else(Fence::broken)?;
        if !self.is_whole() {
            return Err(Fault::Unreachable("the node has yet to be given the catalogue".into()));
        }
        let complete_at = self.mirror.read().complete_at;
        let writing = async {
            self.give(extra).await?;
            if !extra.iter().all(|entry| self.has(entry)) {
                return Err(Refusal::unavailable("Another proxy made a later change.").into());
            }
            // If the floor has passed the node meanwhile, the mirror may have let go of something that it lacks.
            let (mirror, mut page) = (self.mirror.read(), self.page.lock());
            if Some(page.through) >= mirror.floor {
                page.through = page.through.max(complete_at.unwrap_or(0));
            }
            Ok(())
        };
        let fenced = Fence::default().during(&self.server, run.contact).around(writing);
        timeout(DEADLINE, fenced).await.unwrap_or(Err(Fault::Timeout))
    }

    /// Stores what the node lacks of the mirror and `extra`, and deletes the purges that the mirror has forgotten.
    async fn give(&self, extra: &[Arc<Entry>]) -> Result<(), Fault> {
        for tries in 0..4 {
            let (generation, mut lacking) = self.lacking(extra);
            // Of a name that was not loaded from this node, it may have any entry.
            let floor = self.mirror.read().floor;
            let is_unread = |(entry, rev): &&Offer| {
                floor.is_some() && (tries > 0 || (rev.is_none() && Some(entry.ticket) <= floor))
            };
            let unread = Vec::from_iter(lacking.iter().filter(is_unread).map(|(entry, _)| entry.key()));
            if !unread.is_empty() {
                let rows = rows::by_keys(&self.at, &unread).await?;
                self.read_changes(&self.at).await?;
                let there =
                    |row: &Row| Some((row.key.clone(), (row.entry.as_ref()?.order(), row.rev.clone())));
                let there = BTreeMap::from_iter(rows.iter().filter_map(there));
                self.take_rows(rows, |_, _| true);
                lacking.retain_mut(|(entry, rev)| {
                    let Some((order, found)) = there.get(&entry.key()) else { return true };
                    *rev = Some(found.clone());
                    *order < entry.order()
                });
            }
            let revs = self.store(&self.at, &lacking).await?;
            let stored = lacking
                .iter()
                .zip(&revs)
                .filter_map(|((entry, _), rev)| Some((entry.key(), (entry.order(), rev.clone()?))));
            self.page.lock().held.extend(stored);
            if !revs.contains(&None) {
                self.delete_forgotten_purges().await?;
                self.page.lock().full_at = Some(generation);
                return Ok(());
            }
            self.read_changes(&self.at).await?;
        }
        Err(Fault::Timeout)
    }

    /// The mirror's generation, and the entries that the node is not known to have, in their order.
    fn lacking(&self, extra: &[Arc<Entry>]) -> (u64, Vec<Offer>) {
        let (mirror, page) = (self.mirror.read(), self.page.lock());
        let known = mirror.entries_after(page.full_at).into_iter().map(|(key, entry)| (key.clone(), entry));
        let mut lacking = BTreeMap::<String, Offer>::new();
        for (key, entry) in known.chain(extra.iter().map(|entry| (entry.key(), entry))) {
            let held = page.held.get(&key);
            let offered = lacking.get(&key).map(|(entry, _)| entry.order());
            if held.map(|(order, _)| *order).max(offered) < Some(entry.order()) {
                lacking.insert(key, (entry.clone(), held.map(|(_, rev)| rev.clone())));
            }
        }
        let mut lacking = Vec::from_iter(lacking.into_values());
        lacking.sort_by_key(|(entry, _)| entry.turn());
        (mirror.generation, lacking)
    }

    async fn delete_forgotten_purges(&self) -> Result<(), Fault> {
        let surplus: Vec<_> = {
            let (mirror, page) = (self.mirror.read(), self.page.lock());
            let purges = page.held.range("purge:".to_string().."purge;".to_string());
            let surplus = purges.filter(|(key, (order, _))| {
                !mirror.entries.contains_key(*key)
                    && purged_database(key).is_some_and(|db| mirror.is_forgotten(&db, order.1))
            });
            surplus
                .take(1000)
                .map(|(key, (_, rev))| json!({ "_id": key, "_rev": rev, "_deleted": true }))
                .collect()
        };
        if !surplus.is_empty() {
            let body = json!({ "docs": surplus }).to_string();
            self.at.post("/_bulk_docs", body, Writes::AnyDocuments).timeout(CALL_TIMEOUT).bytes().await?;
            self.read_changes(&self.at).await?;
        }
        Ok(())
    }

    /// Returns the entries' new revisions. It stops at the first that the node rejects, as it does when another writer
    /// got there first.
    async fn store(&self, at: &Endpoint, offers: &[Offer]) -> Result<Vec<Option<String>>, Fault> {
        let (mut revs, mut docs, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (index, (entry, rev)) in offers.iter().enumerate() {
            let mut doc = json!(**entry);
            doc["_id"] = entry.key().into();
            rev.iter().for_each(|rev| doc["_rev"] = rev.as_str().into());
            docs.push(doc.to_string());
            bytes += docs[docs.len() - 1].len();
            // The newest entry goes last, in a batch of its own: a node that has it is taken to have all the others.
            if bytes >= BATCH_BYTES || index + 2 >= offers.len() {
                let body = json::join("{\"docs\":[", docs.iter(), "]}");
                let rows: Vec<Value> =
                    at.post("/_bulk_docs", body, Writes::AnyDocuments).timeout(CALL_TIMEOUT).parse().await?;
                let stored = rows.iter().filter(|row| row.get("error").is_none());
                let stored =
                    BTreeMap::from_iter(stored.filter_map(|row| row["id"].as_str().zip(row["rev"].as_str())));
                let batch = offers[revs.len()..=index].iter();
                revs.extend(
                    batch.map(|(entry, _)| stored.get(entry.key().as_str()).map(|rev| rev.to_string())),
                );
                if revs.contains(&None) {
                    break;
                }
                (docs, bytes) = (Vec::new(), 0);
            }
        }
        Ok(revs)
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
