//! What this proxy has found out about each copy: its last check, and the writes that it missed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use sectional_core::host_state::VOUCH_FOR;
use sectional_core::{DbName, NodeId, Range, Suffix};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::behind::Behind;
use super::doubts::{Doubt, Doubts};
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Contact, Health, Token};
use crate::protocol::copy_state::{self, Condition, Facts, Rank, Standing, State, Stray};
use crate::protocol::repair::Obstacle;
use crate::record::catalogue::{Catalogue, View};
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
pub(crate) struct Mark {
    /// Rises with each missed write, so that a sync can tell whether it has covered them all.
    misses: u64,
    /// Why the last sync did not mend the copies.
    pub problem: Option<Problem>,
}

/// The outcome of comparing a copy with its record.
#[derive(Debug, Clone)]
pub(crate) struct Checked {
    pub condition: Result<Condition, Fault>,
    /// The check holds until the record's terms change, or the contact ends.
    pub terms: Token,
    pub contact: Contact,
    /// The record's suffix. The check says nothing of a copy with another name.
    pub suffix: Suffix,
    /// When the check began.
    pub at: Instant,
    /// What is added to the copy's positions, for the count in front of a `seq`. It comes from the `Label`.
    pub head_start: u64,
}

impl Checked {
    pub fn condition(&self) -> Condition {
        self.condition.clone().unwrap_or(Condition::Unsettled)
    }

    fn holds(&self, health: &Health) -> bool {
        !self.terms.is_revoked() && self.contact == health.contact()
    }
}

/// Where a copy is.
type Place<'a> = (&'a DbName, Range, &'a NodeId);

#[derive(Default)]
struct Records {
    checks: BTreeMap<DbName, BTreeMap<Range, BTreeMap<NodeId, Checked>>>,
    marks: BTreeMap<DbName, BTreeMap<NodeId, Mark>>,
    misses: u64,
    doubts: Doubts,
}

impl Records {
    fn last_check(&self, (db, range, node): Place) -> Option<&Checked> {
        self.checks.get(db)?.get(&range)?.get(node)
    }
}

/// One round of telling nginx.
#[derive(Clone, Copy)]
pub(super) struct Round {
    pub began: Instant,
    /// From when no worker uses a copy that this round or an earlier one has withdrawn.
    pub holds_at: Instant,
}

pub(crate) struct CopyStates {
    pub catalogue: Arc<Catalogue>,
    records: RwLock<Records>,
    /// Databases that this proxy is changing, and by how many requests.
    changing: Mutex<BTreeMap<DbName, usize>>,
    /// The databases whose routes must be worked out again, and whether a request has come for each.
    pub(super) news: Mutex<BTreeMap<DbName, bool>>,
    pub(super) changed: Notify,
    pub(super) rounds: watch::Sender<Option<Round>>,
    /// For each database with a route, the nodes that it leaves out. Once a node is back in it, until when a worker
    /// may not know.
    passed_over: RwLock<BTreeMap<DbName, BTreeMap<NodeId, Option<Instant>>>>,
    /// The databases with a copy that only repair can make current.
    pub unsettled: Mutex<BTreeSet<DbName>>,
    /// The databases that the next start is to sync at once, since its first round would not have them.
    pub unsynced: Mutex<Vec<DbName>>,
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
        drop(changing);
        self.0.note_news(&self.1);
    }
}

impl CopyStates {
    /// Goes on from what an earlier run knew to be behind.
    pub fn new(catalogue: &Arc<Catalogue>, saved: Behind) -> Arc<CopyStates> {
        let topology = catalogue.nodes.topology();
        saved
            .nodes
            .iter()
            .filter_map(|node| topology.health(node))
            .for_each(|health| health.contacts.end(true));
        let (records, changing, news, changed, rounds, passed_over) = Default::default();
        let (unsettled, unsynced) =
            (Mutex::new(saved.unsynced.iter().cloned().collect()), Mutex::new(saved.unsynced));
        let catalogue = catalogue.clone();
        let states = CopyStates {
            catalogue,
            records,
            changing,
            news,
            changed,
            rounds,
            passed_over,
            unsettled,
            unsynced,
        };
        for (db, nodes) in &saved.copies {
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

    fn note_news(&self, db: &DbName) {
        self.news.lock().entry(db.clone()).or_default();
        self.changed.notify_one();
    }

    /// Notes a request for a database that exists, which gets it a route within a round.
    pub fn note_request(&self, db: &DbName) {
        self.news.lock().insert(db.clone(), true);
    }

    /// The copy's last check, if that still holds.
    pub fn checked(&self, copy: &Copy) -> Option<Checked> {
        let checked = self.checked_at((&copy.db, copy.range, &copy.node), copy.health()?);
        checked.filter(|checked| checked.suffix == copy.suffix)
    }

    pub fn checked_at(&self, place: Place, health: &Health) -> Option<Checked> {
        self.records.read().last_check(place).filter(|checked| checked.holds(health)).cloned()
    }

    pub fn note_check(&self, copy: &Copy, checked: Checked) {
        if checked.suffix == copy.suffix {
            let mut records = self.records.write();
            let shard = records.checks.entry(copy.db.clone()).or_default().entry(copy.range).or_default();
            shard.insert(copy.node.clone(), checked);
            drop(records);
            self.note_news(&copy.db);
        }
    }

    /// Drops a copy's last check, so that the copy is checked again before it is used.
    pub fn forget_check(&self, copy: &Copy) {
        let mut records = self.records.write();
        records.checks.get_mut(&copy.db).and_then(|shards| shards.get_mut(&copy.range)?.remove(&copy.node));
        drop(records);
        self.note_news(&copy.db);
    }

    /// Whether a copy agreed with the present record when it was last checked, in whichever contact.
    pub fn was_whole(&self, place: Place) -> bool {
        self.records.read().last_check(place).is_some_and(|last| {
            !last.terms.is_revoked() && last.condition().is_whole() && !last.condition().is_unproven()
        })
    }

    /// Drops the checks of copies that are no longer wanted.
    pub fn keep_checks(&self, is_wanted: impl Fn(&DbName, Range) -> bool) {
        self.records.write().checks.retain(|db, shards| {
            shards.retain(|range, _| is_wanted(db, *range));
            !shards.is_empty()
        });
        self.forget_passed_over();
    }

    /// Drops what is known of databases that are no longer loaded. Beyond `most` marks, those of nodes that are away go
    /// too, since the doubt that such a node returns with covers them.
    pub fn forget(&self, dbs: &[DbName], most: usize) {
        let topology = self.catalogue.nodes.topology();
        for db in dbs {
            let mut records = self.records.write();
            records.checks.remove(db);
            if records.marks.len() > most
                && let Some(nodes) = records.marks.get_mut(db)
            {
                nodes.retain(|node, _| topology.standing(node) != Standing::Down);
                if nodes.is_empty() {
                    records.marks.remove(db);
                }
            }
            drop(records);
            self.note_news(db);
        }
    }

    /// Notes that a node which is returning may have missed a write to any database.
    pub fn doubt(&self, node: &NodeId) {
        self.records.write().doubts.insert(node.clone(), Doubt::from_now());
    }

    pub fn doubts(&self) -> Doubts {
        self.records.read().doubts.clone()
    }

    /// Marks a loaded database's copies on the nodes that are in doubt, unless that has been done. Says whether it did.
    pub fn turn_doubts_into_marks(&self, db: &DbName) -> bool {
        let (now, topology) = (Instant::now(), self.catalogue.nodes.topology());
        let Some(view) = self.catalogue.view(db) else { return false };
        let mut doubts = self.doubts();
        doubts.retain(|node, doubt| {
            doubt.covers(&view) && view.record.exists() && topology.layout(db).uses(node)
        });
        doubts.keys().for_each(|node| self.mark(db, node));
        *view.marked_through.lock() = Some(now);
        !doubts.is_empty()
    }

    /// Counts databases that the long round has dealt with.
    pub fn note_compared(&self, count: usize) {
        self.records.write().doubts.values_mut().for_each(|doubt| doubt.compared += count);
    }

    /// Ends the doubt that began at `since`, once every database has been given its marks.
    pub fn end_doubt(&self, node: &NodeId, since: Instant) {
        let mut records = self.records.write();
        records.doubts.retain(|other, doubt| (other, doubt.since) != (node, since));
        let checked = Vec::from_iter(records.checks.keys().cloned());
        drop(records);
        checked.iter().for_each(|db| self.note_news(db));
    }

    /// The state of the copy at a place, under the name that `view` gives it.
    pub fn state_at(&self, view: &View, place @ (db, _, node): Place, health: Option<&Health>) -> State {
        let Some(health) = health else { return State::Down };
        // The node is looked at before the marks, since a returning node gets its marks before it opens.
        let (standing, records) = (health.standing(), self.records.read());
        let checked = records.last_check(place).filter(|checked| checked.holds(health));
        copy_state::state(Facts {
            standing,
            life: view.record.life,
            checked: checked.filter(|checked| checked.suffix == view.record.suffix).map(Checked::condition),
            has_missed: records.marks.get(db).is_some_and(|nodes| nodes.contains_key(node))
                || records.doubts.get(node).is_some_and(|doubt| doubt.covers(view)),
        })
    }

    pub fn state(&self, copy: &Copy) -> State {
        match self.catalogue.view(&copy.db).filter(|view| view.record.suffix == copy.suffix) {
            Some(view) => self.state_at(&view, (&copy.db, copy.range, &copy.node), copy.health()),
            None if copy.is_down() => State::Down,
            None => State::NotLive,
        }
    }

    /// The copies that may be asked, best first, and in the given order among equals.
    pub fn ranked(&self, copies: Vec<Copy>) -> Vec<(Rank, Copy)> {
        let ranked = copies.into_iter().map(|copy| (self.state(&copy).rank(), copy));
        let mut ranked: Vec<_> = ranked.filter(|(rank, _)| *rank != Rank::Barred).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked
    }

    /// Whether a database has a copy on an open node that has not been checked in the present contact.
    pub fn has_unchecked(&self, db: &DbName) -> bool {
        let copies = self.catalogue.nodes.topology().all_copies(db, &self.catalogue.nodes.login);
        let is_open = |copy: &Copy| copy.health().is_some_and(|health| health.standing() == Standing::Open);
        copies.iter().any(|copy| is_open(copy) && self.checked(copy).is_none())
    }

    /// Records that a node's copies of a database lack something.
    pub fn mark(&self, db: &DbName, node: &NodeId) {
        let mut guard = self.records.write();
        let records = &mut *guard;
        records.misses += 1;
        let mark = records.marks.entry(db.clone()).or_default().entry(node.clone()).or_default();
        let is_new = std::mem::replace(&mut mark.misses, records.misses) == 0;
        drop(guard);
        if is_new {
            self.note_other_copies(db);
        }
    }

    /// Notes that reads of a database go to other copies now, so that what was cached from the earlier ones goes.
    fn note_other_copies(&self, db: &DbName) {
        self.catalogue.nodes.generations.note_change(crate::Topic::database(db));
        self.note_news(db);
    }

    /// As `mark`, with the reason why a sync has not mended it.
    pub fn mark_problem(&self, db: &DbName, node: &NodeId, problem: &Problem) {
        self.mark(db, node);
        let mut records = self.records.write();
        let Some(mark) = records.marks.get_mut(db).and_then(|nodes| nodes.get_mut(node)) else { return };
        if mark.problem.replace(problem.clone()).as_ref() != Some(problem) {
            tracing::warn!(%db, %node, %problem, "a copy is not in sync");
        }
    }

    /// How many marks have been made so far. A sync reads this when it begins, and passes it to `clear`.
    pub fn misses(&self) -> u64 {
        self.records.read().misses
    }

    /// Records that a sync which began at `misses` has succeeded. A mark that was made since then stays.
    pub fn clear(&self, db: &DbName, node: &NodeId, misses: u64) {
        let mut records = self.records.write();
        let Some(nodes) = records.marks.get_mut(db) else { return };
        if let Some(mark) = nodes.get_mut(node).filter(|mark| mark.misses > misses) {
            return mark.problem = None;
        }
        nodes.remove(node);
        if nodes.is_empty() {
            records.marks.remove(db);
        }
        drop(records);
        self.note_other_copies(db);
    }

    pub fn mark_of(&self, db: &DbName, node: &NodeId) -> Option<Mark> {
        self.records.read().marks.get(db)?.get(node).cloned()
    }

    pub fn marked_nodes(&self, db: &DbName) -> BTreeSet<NodeId> {
        self.records.read().marks.get(db).into_iter().flat_map(BTreeMap::keys).cloned().collect()
    }

    pub fn all_marks(&self) -> BTreeMap<DbName, BTreeSet<NodeId>> {
        let marks = &self.records.read().marks;
        marks.iter().map(|(db, nodes)| (db.clone(), nodes.keys().cloned().collect())).collect()
    }

    /// What a checked copy adds to its positions, for the count in front of a `seq`.
    pub fn head_start(&self, copy: &Copy) -> u64 {
        self.checked(copy).map_or(0, |checked| checked.head_start)
    }

    /// Notes which nodes a database's route leaves out from now on. It is called before nginx is told.
    pub(super) fn set_passed_over(&self, db: &DbName, nodes: BTreeSet<NodeId>) {
        if nodes.is_empty() && !self.passed_over.read().contains_key(db) {
            return;
        }
        let (mut all, known_by) = (self.passed_over.write(), Instant::now() + VOUCH_FOR);
        let known = all.entry(db.clone()).or_default();
        known.values_mut().for_each(|until| _ = until.get_or_insert(known_by));
        known.extend(nodes.into_iter().map(|node| (node, None)));
    }

    fn forget_passed_over(&self) {
        let now = Instant::now();
        self.passed_over
            .write()
            .retain(|_, nodes| nodes.values().any(|until| until.is_none_or(|at| at > now)));
    }

    /// Whether a worker may go past this copy to a later one, even if it is current by now.
    pub fn is_passed_over(&self, copy: &Copy) -> bool {
        let all = self.passed_over.read();
        let until = all.get(&copy.db).and_then(|nodes| nodes.get(&copy.node));
        until.is_some_and(|until| until.is_none_or(|at| at > Instant::now()))
    }

    /// Waits for a round that begins after this call. It waits no longer than `VOUCH_FOR`, after which workers go by
    /// such a round or by none.
    pub async fn until_published(&self) -> Instant {
        let (asked, mut rounds) = (Instant::now(), self.rounds.subscribe());
        self.changed.notify_one();
        let round =
            timeout(VOUCH_FOR, rounds.wait_for(|round| round.is_some_and(|round| round.began > asked))).await;
        round.ok().and_then(|round| *round.ok()?).map_or(asked, |round| round.holds_at).min(asked + VOUCH_FOR)
    }

    /// Waits until no nginx worker on this host uses a copy that has stopped being current.
    pub async fn until_unread(&self) {
        sleep_until(self.until_published().await).await;
    }
}
