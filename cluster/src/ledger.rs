//! What copies are owed that replication would not bring: deletions, settings and purges.
//!
//! Proxies keep no data, so the records live on the nodes, in a small database on each.

mod record;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use hyper::HeaderMap;
use parking_lot::RwLock;
use sectional_core::{DbName, NodeId, Range, Refusal, Shard};
use serde_json::Value;

pub use record::Action;

use self::record::{FORMAT, Record, read, store};
use crate::client::Endpoint;
use crate::copy::Copy;
use crate::{Cluster, Fault, Rank, Topology, unix_millis};

/// A finished record stays this long, so that it overrules any late copy of its unfinished self.
const KEEP_MS: u64 = 600_000;
const EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Ledger {
    /// The records that something is still owed on, by database and key.
    open: RwLock<BTreeMap<DbName, BTreeMap<String, Record>>>,
    /// Records that no node has taken yet.
    unsaved: RwLock<BTreeMap<String, Record>>,
    /// Each node's `update_seq` when the ledger was last read and nothing was left to do.
    quiet_at: tokio::sync::Mutex<Vec<Option<Value>>>,
}

impl Ledger {
    fn any(&self, db: &DbName, test: impl Fn(&Record) -> bool) -> bool {
        self.open.read().get(db).is_some_and(|records| records.values().any(test))
    }

    /// Whether a node's copies of a database must not be used until they are settled.
    pub fn bars(&self, db: &DbName, node: &NodeId) -> bool {
        self.any(db, |record| record.bars() && record.owed.iter().any(|(owed, _)| owed == node))
    }

    pub fn is_deleting(&self, db: &DbName, node: &NodeId) -> bool {
        self.any(db, |record| {
            record.action == Action::Delete && record.owed.iter().any(|(owed, _)| owed == node)
        })
    }

    pub fn all_barred(&self) -> Vec<(DbName, NodeId)> {
        let open = self.open.read();
        let barring = open.values().flat_map(BTreeMap::values).filter(|record| record.bars());
        barring
            .flat_map(|record| record.owed.iter().map(|(node, _)| (record.db.clone(), node.clone())))
            .collect()
    }

    fn remember(&self, key: &str, record: &Record) {
        let mut open = self.open.write();
        let records = open.entry(record.db.clone()).or_default();
        records.insert(key.into(), record.clone());
        records.retain(|_, record| !record.owed.is_empty());
        open.retain(|_, records| !records.is_empty());
    }
}

/// Each node's ledger database.
fn books(topology: &Topology, headers: &Arc<HeaderMap>) -> Vec<Endpoint> {
    let name = format!("sectional_{}", topology.map.uuid);
    topology
        .servers
        .values()
        .map(|server| Endpoint::root(server.clone(), headers.clone()).database(&name))
        .collect()
}

/// How far an action got.
pub struct Broadcast {
    /// The first copy's answer.
    pub reply: Bytes,
    /// How many copies have it, for the shard where they are fewest.
    pub fewest: usize,
}

impl Cluster {
    /// The login for the ledger: ours, or else that of the client, who is then often an admin.
    fn bookkeeper<'a>(&'a self, client: &'a Arc<HeaderMap>) -> &'a Arc<HeaderMap> {
        if self.options.login.is_some() { &self.login } else { client }
    }

    async fn save(&self, headers: &Arc<HeaderMap>, key: &str, record: &Record) {
        self.ledger.remember(key, record);
        self.standing.publish_soon();
        let books = books(&self.topology(), self.bookkeeper(headers));
        let results = join_all(books.iter().map(|book| store(book, key, record))).await;
        if results.iter().any(Result::is_ok) || record.owed.is_empty() {
            self.ledger.unsaved.write().remove(key);
        } else {
            tracing::warn!(db = %record.db, fault = ?results.first(), "no node took a ledger record; only this process has it");
            self.ledger.unsaved.write().insert(key.into(), record.clone());
        }
    }

    /// Records that some copies are owed an action.
    pub async fn owe(&self, db: &DbName, action: Action, copies: &[Copy]) {
        let (stamp, owed) =
            (unix_millis(), copies.iter().map(|copy| (copy.node.clone(), copy.range)).collect());
        let record = Record { format: FORMAT, db: db.clone(), action, stamp, in_flight: false, owed };
        self.save(&self.login, &record.action.key(db, stamp), &record).await;
    }

    /// Carries out an action on every copy of some shards, with the client's credentials, and
    /// records which copies missed it. The caller holds the database's lock.
    ///
    /// One copy is asked first. It decides whether the client may do this at all.
    pub async fn broadcast(
        &self,
        topology: &Topology,
        db: &DbName,
        shards: &[Shard],
        action: Action,
        headers: &Arc<HeaderMap>,
    ) -> Result<Broadcast, Fault> {
        let earlier = self.settle(Some(db), headers).await;
        let mut copies: Vec<Copy> =
            shards.iter().flat_map(|shard| topology.copies(db, shard, headers)).collect();
        copies.sort_by_cached_key(|copy| self.rank(copy));
        let mut first =
            Err(Refusal::unreachable(shards.first().map_or(Range::ALL, |shard| shard.range)).into());
        for (index, copy) in copies.iter().enumerate().filter(|(_, copy)| self.rank(copy) < Rank::Down) {
            match action.apply(copy).await {
                Err(fault) if fault.is_no_database() => first = Err(fault),
                Err(Fault::Unreachable(_)) => {}
                Err(fault) if fault.is_transient() => first = Err(fault),
                decided => {
                    first = Ok((index, decided?));
                    break;
                }
            }
        }
        let (first, reply) = first?;
        let stamp = earlier.values().map(|record| record.stamp + 1).fold(unix_millis(), u64::max);
        let key = action.key(db, stamp);
        let owed = copies.iter().map(|copy| (copy.node.clone(), copy.range)).collect();
        let mut record = Record { format: FORMAT, db: db.clone(), action, stamp, in_flight: true, owed };
        // A copy that still awaits an earlier deletion must not count as having this action.
        let blocked: BTreeSet<_> = copies
            .iter()
            .filter(|copy| self.ledger.bars(db, &copy.node))
            .map(|copy| copy.node.clone())
            .collect();
        self.save(headers, &key, &record).await;
        let (action, blocked) = (&record.action, &blocked);
        let outcomes = stream::iter(copies.into_iter().enumerate()).map(|(index, copy)| async move {
            (index == first || (!blocked.contains(&copy.node) && action.settles(&copy).await))
                .then_some((copy.node, copy.range))
        });
        let settled: Vec<_> = outcomes.buffer_unordered(32).collect().await;
        let settled: BTreeSet<_> = settled.into_iter().flatten().collect();
        record.owed.retain(|copy| !settled.contains(copy));
        record.in_flight = false;
        self.save(headers, &key, &record).await;
        if record.action == Action::Delete {
            self.forget_copy_ids();
            // What was owed to the old database must not reach a new one of the same name.
            for (key, old) in earlier.into_iter().filter(|(old_key, old)| *old_key != key && old.bars()) {
                self.save(headers, &key, &Record { owed: BTreeSet::new(), ..old }).await;
            }
        }
        let have_it = |shard: &Shard| settled.iter().filter(|(_, range)| *range == shard.range).count();
        Ok(Broadcast { reply, fewest: shards.iter().map(have_it).min().unwrap_or(0) })
    }

    /// Finishes whatever is owed on a database, before it is created again. The caller holds its lock.
    pub async fn settle_database(&self, db: &DbName, headers: &Arc<HeaderMap>) {
        self.settle(Some(db), headers).await;
    }

    /// Reads the nodes' records, pays what can be paid, and brings every node's ledger up to date.
    async fn settle(&self, db: Option<&DbName>, headers: &Arc<HeaderMap>) -> BTreeMap<String, Record> {
        let (topology, headers) = (self.topology(), self.bookkeeper(headers));
        let books = books(&topology, headers);
        let pages = join_all(books.iter().map(|book| read(book, db))).await;
        let mut records = self.ledger.unsaved.read().clone();
        records.retain(|_, record| db.is_none_or(|db| *db == record.db));
        for (key, record) in pages.iter().flatten().flatten() {
            records
                .entry(key.clone())
                .and_modify(|known| known.merge(record.clone()))
                .or_insert_with(|| record.clone());
        }
        let mut in_order: Vec<_> = records.iter_mut().collect();
        in_order.sort_by_key(|(_, record)| record.stamp);
        for (key, record) in in_order {
            record.owed.retain(|(node, _)| topology.servers.contains_key(node));
            // Paying needs the database's lock and a fresh read, which only a caller with `db` has.
            if db.is_some() && (record.is_due() || record.action == Action::Delete) {
                for (node, range) in record.owed.clone() {
                    let Some(copy) = topology.copy(&record.db, range, &node, headers) else { continue };
                    if record.action.settles(&copy).await {
                        record.owed.remove(&(node, range));
                    }
                }
                self.forget_copy_ids();
            }
            let everywhere = pages.iter().flatten().all(|page| page.get(key) == Some(record));
            if !everywhere && db.is_some() {
                self.save(headers, key, record).await;
            } else if record.owed.is_empty()
                && unix_millis() > record.stamp + KEEP_MS
                && everywhere
                && pages.iter().all(Result::is_ok)
            {
                join_all(books.iter().map(|book| book.remove(key))).await;
            } else if !everywhere {
                join_all(books.iter().map(|book| store(book, key, record))).await;
            }
            if db.is_some() {
                self.ledger.remember(key, record);
            }
        }
        records
    }

    /// Settles the whole ledger, unless nothing has changed since it was last found settled.
    pub(crate) async fn settle_ledger(&self) {
        let mut quiet_at = self.ledger.quiet_at.lock().await;
        let books = books(&self.topology(), &self.login);
        let seqs: Vec<_> =
            join_all(books.iter().map(Endpoint::update_seq)).await.into_iter().map(Result::ok).collect();
        if *quiet_at == seqs && self.ledger.open.read().is_empty() {
            return;
        }
        let records = self.settle(None, &self.login).await;
        let mut open: BTreeSet<DbName> = self.ledger.open.read().keys().cloned().collect();
        open.extend(records.into_values().filter(Record::is_due).map(|record| record.db));
        for db in open {
            let _lock = self.lock_db(&db).await;
            self.settle(Some(&db), &self.login).await;
        }
        self.standing.publish_soon();
        *quiet_at = seqs;
    }
}

pub(crate) fn start(cluster: &Arc<Cluster>) {
    let cluster = cluster.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(EVERY).await;
            cluster.settle_ledger().await;
        }
    });
}
