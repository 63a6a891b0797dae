//! What clients were told, and the invariants that follow from it.
//!
//! It knows nothing of the catalogue. It goes by replies, and by the documents on the nodes' disks.

use std::collections::{BTreeMap, BTreeSet};

use sectional_cluster::jobs::Job;
use sectional_core::{DbName, Map, NodeId, Shard, uri};
use serde_json::Value;

use crate::world::World;

/// Counts the beginnings and ends of clients' requests, in the order in which they happen.
pub type Moment = u64;

/// A request that changes something.
#[derive(Debug, Clone, Copy)]
pub struct Attempt {
    pub began: Moment,
    /// When its reply came, or its proxy died. It may take effect later, if nothing overrules it.
    pub ended: Moment,
    pub is_acknowledged: bool,
}

impl Attempt {
    /// Whether it is sure to have taken effect by `moment`.
    pub fn holds_at(&self, moment: Moment) -> bool {
        self.is_acknowledged && self.ended < moment
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Create,
    Delete,
    Lock,
    Unlock,
}

#[derive(Debug, Default)]
pub struct Document {
    pub db: &'static str,
    /// Each write, with its revision if it was acknowledged.
    pub writes: Vec<(Attempt, Option<String>)>,
    /// The run of the sidecar that acknowledged the last write.
    pub writer: u64,
    pub is_deleted: bool,
    pub purge: Option<Attempt>,
}

/// A `_local` document, which is written once and may then be deleted.
#[derive(Debug)]
pub struct Local {
    pub db: &'static str,
    pub write: Attempt,
    pub deletion: Option<Attempt>,
}

#[derive(Default)]
pub struct Checker {
    moment: Moment,
    pub changes: Vec<(&'static str, Change, Attempt)>,
    pub docs: BTreeMap<String, Document>,
    /// The revisions that each database's feed has shown.
    pub fed: BTreeMap<&'static str, BTreeSet<(String, String)>>,
    /// Whether something has been removed from a disk since the last look.
    pub may_have_lost: bool,
    /// When a node last went back in time, or zero. A read with r=1 may then miss a write for a while.
    pub went_back_at: Moment,
    /// The acknowledged edits of documents that clients compete for: database, id, revision and when it began.
    pub contested: Vec<(&'static str, String, String, Moment)>,
    pub locals: BTreeMap<String, Local>,
    pub violation: Option<String>,
}

impl Checker {
    pub fn tick(&mut self) -> Moment {
        self.moment += 1;
        self.moment
    }

    pub fn begin(&mut self) -> Attempt {
        Attempt { began: self.tick(), ended: Moment::MAX, is_acknowledged: false }
    }

    pub fn require(&mut self, holds: bool, invariant: u8, what: impl FnOnce() -> String) {
        if !holds && self.violation.is_none() {
            self.violation = Some(format!("invariant {invariant}: {}", what()));
        }
    }

    fn attempts(&self, db: &str, kinds: &[Change]) -> Vec<Attempt> {
        let of_kind = self.changes.iter().filter(|(name, change, _)| *name == db && kinds.contains(change));
        of_kind.map(|(.., attempt)| *attempt).collect()
    }

    /// Whether some change of this kind may be in effect at or after `moment`, since none of the
    /// `opposite` kinds is sure to have come after it and before that moment.
    pub fn may_hold(&self, db: &str, change: Change, opposite: &[Change], moment: Moment) -> bool {
        let opposite = self.attempts(db, opposite);
        let is_overruled = |attempt: &Attempt| {
            opposite.iter().any(|other| other.began > attempt.ended && other.holds_at(moment))
        };
        !self.attempts(db, &[change]).iter().all(is_overruled)
    }

    /// Whether a database is sure to have existed from `moment` until now.
    pub fn surely_exists(&self, db: &str, moment: Moment) -> bool {
        let was_created = self.attempts(db, &[Change::Create]).iter().any(|attempt| attempt.holds_at(moment));
        was_created && !self.may_be_deleted(db, moment)
    }

    /// Whether a database may be from a creation that was not acknowledged.
    pub fn may_be_thin(&self, db: &str) -> bool {
        let last = self.changes.iter().rfind(|(name, change, _)| *name == db && *change == Change::Create);
        last.is_some_and(|(.., attempt)| !attempt.is_acknowledged)
    }

    /// Whether a write that began at `moment` may rightly be gone.
    fn may_be_gone(&self, doc: &Document, moment: Moment) -> bool {
        doc.purge.is_some() || self.may_be_deleted(doc.db, moment)
    }

    /// Whether the life that a database had at `moment` may be over.
    pub fn may_be_deleted(&self, db: &str, moment: Moment) -> bool {
        self.may_hold(db, Change::Delete, &[Change::Create], moment)
    }

    /// Whether a document must not be seen by a read that began at `moment`.
    pub fn must_be_gone(&self, id: &str, moment: Moment) -> bool {
        let Some(doc) = self.docs.get(id) else { return false };
        let follows_writes =
            |attempt: &Attempt| doc.writes.iter().all(|(write, _)| write.ended < attempt.began);
        self.attempts(doc.db, &[Change::Delete])
            .iter()
            .chain(&doc.purge)
            .any(|attempt| attempt.holds_at(moment) && follows_writes(attempt))
    }

    /// The last acknowledged revision of a document, if it must still be there.
    pub fn must_keep<'a>(&self, doc: &'a Document) -> Option<(Attempt, &'a String)> {
        let (write, rev) = doc.writes.iter().rev().find_map(|(write, rev)| Some((*write, rev.as_ref()?)))?;
        (!self.may_be_gone(doc, write.began)).then_some((write, rev))
    }
}

impl World {
    /// Whether some copy of a database has a revision, other than the one that is `left_out`.
    pub fn is_stored(&self, db: &str, id: &str, rev: &str, left_out: Option<(usize, &str)>) -> bool {
        self.nodes.iter().enumerate().any(|(at, (_, node))| {
            let mut others = node
                .disk
                .iter()
                .filter(|(name, _)| name.starts_with(db) && Some((at, name.as_str())) != left_out);
            others.any(|(_, copy)| copy.has(id, rev))
        })
    }

    /// Invariant 2, for a write that began at `began` and has just got a 2xx that names `rev`.
    pub fn check_stored(
        &mut self,
        (db, id, rev): (&str, &str, &str),
        began: Moment,
        is_sent: impl Fn(&Value) -> bool,
    ) {
        let copies =
            self.nodes.iter().flat_map(|(_, node)| &node.disk).filter(|(name, _)| name.starts_with(db));
        let found = copies.filter_map(|(_, copy)| copy.revision(id, rev)).next();
        let is_purged = self.checker.docs.get(id).is_some_and(|doc| doc.purge.is_some());
        let may_be_gone =
            is_purged || self.checker.went_back_at > began || self.checker.may_be_deleted(db, began);
        self.checker.require(found.as_ref().map_or(may_be_gone, is_sent), 2, || {
            format!("a write of {db}/{id} is told that it made {rev}, which is {found:?}")
        });
    }

    /// Invariant 1, as a database is about to be deleted from a node.
    pub fn check_deletion(&mut self, at: usize, path: &str) {
        let name = uri::decode(path.as_bytes()).unwrap_or_default();
        let Some(copy) = self.nodes[at].1.disk.get(&*name) else { return };
        let is_lost = |id: &String, rev: &String| {
            self.checker.docs.get(id).is_some_and(|doc| {
                let is_wanted = !self.checker.may_be_gone(doc, doc.writes[0].0.began);
                is_wanted && !self.is_stored(doc.db, id, rev, Some((at, &name)))
            })
        };
        let lost = copy
            .leaves()
            .find(|(id, revs)| revs.iter().any(|rev| is_lost(id, rev)))
            .map(|(id, _)| id.clone());
        self.count("copies deleted");
        self.checker.require(lost.is_none(), 1, || {
            format!("{name} is deleted on n{at}, and no other copy has all of {lost:?}")
        });
    }

    /// The first document whose acknowledged revision `is_kept` does not find.
    fn first_lost(&self, is_kept: impl Fn(&Document, &str, &str, Attempt) -> bool) -> Option<String> {
        let is_lost = |(id, doc): &(&String, &Document)| {
            self.checker.must_keep(doc).is_some_and(|(write, rev)| !is_kept(doc, id, rev, write))
        };
        self.checker.docs.iter().find(is_lost).map(|(id, _)| id.clone())
    }

    /// Invariants 2 and 5 for documents, after anything has been removed. `recovered` is the map
    /// that the nodes alone give now.
    pub fn check_disks(&mut self, recovered: Option<Map>) {
        let lost = self.first_lost(|doc, id, rev, _| self.is_stored(doc.db, id, rev, None));
        self.checker
            .require(lost.is_none(), 2, || format!("no node has the acknowledged revision of {lost:?}"));
        let unplaced = self.first_lost(|doc, id, rev, _| {
            let (Some(map), Ok(db)) = (&recovered, DbName::new(doc.db)) else { return false };
            let steps = Job::all(map)
                .into_iter()
                .flat_map(|job| job.step.into_iter().chain(job.more_steps))
                .filter(|step| step.db == db);
            let mut shards = Vec::from_iter(steps.flat_map(|step| [step.from, step.to].concat()));
            shards.push(self.layout(map, &db).home(id).clone());
            let has_it = |shard: &Shard| {
                let mut copies =
                    shard.copies.iter().flat_map(|node| self.copies(map, (&db, shard.range, node)));
                copies.any(|copy| copy.has(id, rev))
            };
            self.checker.may_be_thin(doc.db) || shards.iter().any(has_it)
        });
        self.checker
            .require(unplaced.is_none(), 5, || format!("the nodes' map does not lead to {unplaced:?}"));
    }

    /// Invariant 6, for a status that was asked for at `moment` and calls the cluster healthy.
    pub fn check_health(&mut self, status: &Value, moment: Moment) {
        let Some(map) = self.map().filter(|map| status["map_version"] == map.version) else { return };
        let lacking = self.first_lost(|doc, id, rev, write| {
            let Ok(db) = DbName::new(doc.db) else { return false };
            let shard = self.layout(&map, &db).home(id);
            let has_it =
                |node: &NodeId| self.copies(&map, (&db, shard.range, node)).any(|copy| copy.has(id, rev));
            !write.holds_at(moment) || self.checker.went_back_at > moment || shard.copies.iter().all(has_it)
        });
        self.count("healthy statuses");
        self.checker
            .require(lacking.is_none(), 6, || format!("all is called in sync, and a copy lacks {lacking:?}"));
    }
}
