//! What this proxy has found out about each copy: its last check, and the writes that it missed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use sectional_core::host_state::{StateFile, VOUCH_FOR};
use sectional_core::{DbName, NodeId, Range};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::Fault;
use crate::catalogue::Catalogue;
use crate::copy::Copy;
use crate::couch::{Health, Presence, Token};
use crate::protocol::copy_state::{self, Condition, Rank, Stray};
use crate::protocol::record::Life;
use crate::protocol::repair::Obstacle;
use crate::replicator::Rejected;

/// Why a copy is not in sync.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("refused: {}", listed(.0))]
    Refuses(Vec<Rejected>),
    #[error("{0}: {1}")]
    Waits(Range, Obstacle),
    #[error("{0} is not used: {1}")]
    Stray(Range, Stray),
    #[error(transparent)]
    Fault(#[from] Fault),
}

fn listed(docs: &[Rejected]) -> String {
    Vec::from_iter(docs.iter().take(5).map(|doc| format!("{:?} ({})", doc.id, doc.reason))).join(", ")
}

/// A note that a node's copies of a database may lack writes.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stale {
    /// Rises with each missed write, so that a sync can tell whether it has covered them all.
    misses: u64,
    /// Why the last sync did not mend the copies.
    pub problem: Option<Problem>,
}

/// The outcome of comparing a copy with its record.
#[derive(Debug, Clone)]
pub(crate) struct Checked {
    pub condition: Result<Condition, Fault>,
    /// The check holds until the record's terms change, or the node is away.
    pub terms: Token,
    pub presence: Presence,
    /// When the check began.
    pub at: Instant,
    /// What is added to the copy's positions, for the count in front of a `seq`. It comes from the `Label`.
    pub head_start: u64,
}

impl Checked {
    pub fn condition(&self) -> Condition {
        self.condition.clone().unwrap_or(Condition::Unsettled)
    }
}

#[derive(Default)]
pub(super) struct Records {
    checks: BTreeMap<DbName, BTreeMap<Range, BTreeMap<NodeId, Checked>>>,
    pub stale: BTreeMap<DbName, BTreeMap<NodeId, Stale>>,
    misses: u64,
    /// By node and name, the databases that no record accounts for.
    pub strays: BTreeMap<NodeId, BTreeMap<String, Stray>>,
    /// The nodes whose strays were listed by a map or a catalogue that may have been out of date.
    pub unsure_of: BTreeSet<NodeId>,
    /// By node, the deleted databases of which it still has a copy. Such a copy is barred, since a new
    /// database of the same name may get the same copy name.
    pub leftovers: BTreeMap<NodeId, BTreeSet<DbName>>,
}

pub(crate) struct CopyStates {
    pub catalogue: Arc<Catalogue>,
    pub(super) records: RwLock<Records>,
    /// Databases that may have a copy which nginx must not use.
    pub(super) watched: Mutex<BTreeSet<DbName>>,
    /// Databases that this proxy is changing, and by how many requests.
    changing: Mutex<BTreeMap<DbName, usize>>,
    pub(super) changed: Notify,
    /// The state that was last written to the state file.
    pub(super) written: watch::Sender<Arc<StateFile>>,
    /// The last state that was written at least `STATE_TTL` ago, so that no worker goes by an older one.
    pub(super) settled: watch::Sender<Arc<StateFile>>,
}

/// Keeps background work off a database while a request creates, deletes or changes it.
pub(crate) struct Changing<'a>(&'a CopyStates, DbName);

impl Changing<'_> {
    pub fn db(&self) -> &DbName {
        &self.1
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let mut changing = self.0.changing.lock();
        match changing.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(changing.remove(&self.1)),
        }
        self.0.changed.notify_one();
    }
}

impl CopyStates {
    /// Goes on from the state that an earlier run left.
    pub fn new(catalogue: &Arc<Catalogue>, saved: StateFile) -> Arc<CopyStates> {
        let topology = catalogue.nodes.topology();
        saved
            .down
            .union(&saved.behind)
            .filter_map(|node| topology.health(node))
            .for_each(Health::set_lagging);
        let (records, watched, changing, changed, written, settled) = Default::default();
        let states = CopyStates {
            catalogue: catalogue.clone(),
            records,
            watched,
            changing,
            changed,
            written,
            settled,
        };
        for (db, nodes) in &saved.stale {
            nodes
                .iter()
                .filter(|node| topology.servers.contains_key(*node))
                .for_each(|node| states.mark(db, node));
        }
        Arc::new(states)
    }

    pub fn begin_change(&self, db: &DbName) -> Changing<'_> {
        *self.changing.lock().entry(db.clone()).or_default() += 1;
        Changing(self, db.clone())
    }

    pub fn is_changing(&self, db: &DbName) -> bool {
        self.changing.lock().contains_key(db)
    }

    /// The copy's last check, if that still holds.
    pub fn checked(&self, copy: &Copy) -> Option<Checked> {
        self.checked_at(&copy.db, copy.range, &copy.node, copy.health()?)
    }

    pub fn checked_at(&self, db: &DbName, range: Range, node: &NodeId, health: &Health) -> Option<Checked> {
        let checked = self.records.read().checks.get(db)?.get(&range)?.get(node)?.clone();
        (!checked.terms.is_revoked() && checked.presence == health.presence()).then_some(checked)
    }

    pub fn note_check(&self, copy: &Copy, checked: Checked) {
        let is_whole = checked.condition().is_whole();
        if checked.condition().is_unproven() && self.stale(&copy.db, &copy.node).is_none() {
            self.mark(&copy.db, &copy.node);
        }
        let mut records = self.records.write();
        records
            .checks
            .entry(copy.db.clone())
            .or_default()
            .entry(copy.range)
            .or_default()
            .insert(copy.node.clone(), checked);
        drop(records);
        if !is_whole {
            self.watched.lock().insert(copy.db.clone());
        }
        self.changed.notify_one();
    }

    /// Drops a copy's last check, so that the copy is checked again before it is used.
    pub fn forget_check(&self, copy: &Copy) {
        let mut records = self.records.write();
        records.checks.get_mut(&copy.db).and_then(|shards| shards.get_mut(&copy.range)?.remove(&copy.node));
        drop(records);
        self.watch(&copy.db);
    }

    /// Makes the state file bar nginx from the database's copies that are not known to be whole.
    pub fn watch(&self, db: &DbName) {
        self.watched.lock().insert(db.clone());
        self.changed.notify_one();
    }

    /// Whether a copy agreed with the present record when it was last checked, though its node may have
    /// been away since.
    pub fn was_whole(&self, db: &DbName, range: Range, node: &NodeId) -> bool {
        let records = self.records.read();
        let last = records.checks.get(db).and_then(|shards| shards.get(&range)?.get(node));
        last.is_some_and(|last| {
            !last.terms.is_revoked() && last.condition().is_whole() && !last.condition().is_unproven()
        })
    }

    /// Drops the checks of copies that are no longer wanted.
    pub fn keep_checks(&self, is_wanted: impl Fn(&DbName, Range) -> bool) {
        self.records.write().checks.retain(|db, shards| {
            shards.retain(|range, _| is_wanted(db, *range));
            !shards.is_empty()
        });
    }

    pub fn lags(&self, copy: &Copy) -> bool {
        let is_marked =
            self.records.read().stale.get(&copy.db).is_some_and(|nodes| nodes.contains_key(&copy.node));
        is_marked || copy.health().is_some_and(Health::is_lagging)
    }

    pub fn rank(&self, copy: &Copy) -> Rank {
        let life = self.catalogue.view(&copy.db).map_or(Life::Deleted, |view| view.record.life);
        copy_state::rank(
            copy.is_down(),
            life,
            self.checked(copy).map(|checked| checked.condition()),
            self.lags(copy),
        )
    }

    /// The copies that may be asked, best first, and in the given order among equals.
    pub fn ranked(&self, copies: Vec<Copy>) -> Vec<(Rank, Copy)> {
        let ranked = copies.into_iter().map(|copy| (self.rank(&copy), copy));
        let mut ranked: Vec<_> = ranked.filter(|(rank, _)| *rank != Rank::Barred).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked
    }

    /// Records that a node's copies of a database lack something.
    pub fn mark(&self, db: &DbName, node: &NodeId) {
        let records = &mut *self.records.write();
        records.misses += 1;
        records.stale.entry(db.clone()).or_default().entry(node.clone()).or_default().misses = records.misses;
        self.changed.notify_one();
    }

    /// As `mark`, with the reason why a sync has not mended it.
    pub fn mark_problem(&self, db: &DbName, node: &NodeId, problem: &Problem) {
        self.mark(db, node);
        let mut records = self.records.write();
        let Some(stale) = records.stale.get_mut(db).and_then(|nodes| nodes.get_mut(node)) else { return };
        if stale.problem.replace(problem.clone()).as_ref() != Some(problem) {
            tracing::warn!(%db, %node, %problem, "a copy is not in sync");
        }
    }

    /// How many marks have been made so far. A sync reads this when it begins, and passes it to `clear`.
    pub fn misses(&self) -> u64 {
        self.records.read().misses
    }

    /// Records that a sync which began at `misses` has succeeded. A mark that was made since then stays.
    pub fn clear(&self, db: &DbName, node: &NodeId, misses: u64) {
        let all = &mut self.records.write().stale;
        let Some(nodes) = all.get_mut(db) else { return };
        match nodes.get_mut(node) {
            Some(stale) if stale.misses > misses => stale.problem = None,
            _ => drop(nodes.remove(node)),
        }
        if nodes.is_empty() {
            all.remove(db);
        }
        self.changed.notify_one();
    }

    pub fn stale(&self, db: &DbName, node: &NodeId) -> Option<Stale> {
        self.records.read().stale.get(db)?.get(node).cloned()
    }

    pub fn stale_nodes(&self, db: &DbName) -> BTreeSet<NodeId> {
        self.records.read().stale.get(db).into_iter().flat_map(BTreeMap::keys).cloned().collect()
    }

    pub fn all_stale(&self) -> Vec<(DbName, NodeId)> {
        let stale = &self.records.read().stale;
        stale.iter().flat_map(|(db, nodes)| nodes.keys().map(|node| (db.clone(), node.clone()))).collect()
    }

    /// The databases on which nginx is told to avoid some node.
    pub fn barred(&self) -> Vec<DbName> {
        self.written.borrow().barred.keys().cloned().collect()
    }

    /// As `barred`, with those nodes.
    pub fn barred_nodes(&self) -> BTreeMap<DbName, BTreeSet<NodeId>> {
        self.written.borrow().barred.clone()
    }

    /// Replaces the list of what no record accounts for on a node.
    /// `is_sure` says that the sidecar had the newest map and catalogue while it judged them.
    pub fn set_strays(&self, node: &NodeId, strays: BTreeMap<String, Stray>, is_sure: bool) {
        let records = &mut *self.records.write();
        records.strays.insert(node.clone(), strays);
        match is_sure {
            true => records.unsure_of.remove(node),
            false => records.unsure_of.insert(node.clone()),
        };
        self.changed.notify_one();
    }

    /// Sets the deleted databases that a node still has. A known leftover stays in the list while its
    /// database is being changed or created again.
    pub fn set_leftovers(&self, node: &NodeId, mut found: BTreeSet<DbName>) {
        let known = self.records.read().leftovers.get(node).cloned().unwrap_or_default();
        let is_creating =
            |db: &DbName| self.catalogue.view(db).is_some_and(|view| view.record.life == Life::Creating);
        found.extend(known.into_iter().filter(|db| self.is_changing(db) || is_creating(db)));
        self.records.write().leftovers.insert(node.clone(), found);
        self.changed.notify_one();
    }

    pub fn add_leftover(&self, node: &NodeId, db: &DbName) {
        self.records.write().leftovers.entry(node.clone()).or_default().insert(db.clone());
        self.changed.notify_one();
    }

    pub fn add_stray(&self, node: &NodeId, name: String, why: Stray) {
        self.records.write().strays.entry(node.clone()).or_default().insert(name, why);
    }

    pub fn strays(&self) -> BTreeMap<NodeId, BTreeMap<String, Stray>> {
        let (topology, mut strays) = (self.catalogue.nodes.topology(), self.records.read().strays.clone());
        strays.retain(|node, _| topology.servers.contains_key(node));
        strays
    }

    /// The strays that are safe to show to an operator, who may delete them. Those that were judged by a
    /// lagging map or catalogue are left out, since copies of a newer database or layout look like strays
    /// then. Another cluster's copies are always shown.
    pub fn sure_strays(&self) -> BTreeMap<NodeId, BTreeMap<String, Stray>> {
        let (mut all, unsure_of) = (self.strays(), self.records.read().unsure_of.clone());
        for (node, strays) in &mut all {
            strays.retain(|_, why| *why == Stray::OtherCluster || !unsure_of.contains(node));
        }
        all
    }

    /// What a checked copy adds to its positions, for the count in front of a `seq`.
    pub fn head_start(&self, copy: &Copy) -> u64 {
        self.checked(copy).map_or(0, |checked| checked.head_start)
    }

    /// Waits until no nginx worker on this host reads from a copy that has been marked.
    pub async fn until_unread(&self, copy: &Copy) {
        self.until_settled(|state| !state.is_current(&copy.db, &copy.node)).await;
    }

    /// Waits until no nginx worker on this host uses a copy at all.
    pub async fn until_barred(&self, copy: &Copy) {
        self.until_settled(|state| state.is_barred(&copy.db, &copy.node)).await;
    }

    async fn until_settled(&self, holds: impl Fn(&StateFile) -> bool) {
        // No state shows a copy that is mended at once. Nor need one after `VOUCH_FOR`: workers then go by a state
        // that was made after this call began, or by none.
        let _ =
            tokio::time::timeout(VOUCH_FOR, self.settled.subscribe().wait_for(|state| holds(state))).await;
    }

    /// Waits until the state file shows each node as swept, apart from those that are known to lag.
    pub async fn until_swept(&self) {
        let (topology, mut written) = (self.catalogue.nodes.topology(), self.written.subscribe());
        let _ = written.changed().await;
        let is_done = |node: &NodeId| topology.health(node).is_none_or(Health::is_lagging);
        let _ = written.wait_for(|state| state.behind.iter().all(is_done)).await;
    }
}
