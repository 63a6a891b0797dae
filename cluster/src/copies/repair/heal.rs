//! One pass over one database: making its copies agree, or clearing away those of a deleted one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use sectional_core::{DbName, Layout, NodeId, Shard};
use serde_json::Value;
use tokio::time::Instant;

use super::check::{Checker, Depth};
use super::designs::{design_revs, spread_design_docs, trails_in_views};
use super::locals;
use super::make::{Making, Removal};
use super::memory::Memory;
use super::sync::{self, End, finish_fill};
use crate::copies::states::{CopyStates, Problem};
use crate::nodes::copy::Copy;
use crate::nodes::couch::Fence;
use crate::nodes::topology::Topology;
use crate::process::locks::Locks;
use crate::process::metrics::Metrics;
use crate::protocol::copy_state::Condition;
use crate::protocol::record::Life;
use crate::protocol::repair::{self, Action, Obstacle, Schedule, Seen, Urgency};
use crate::record::catalogue::Need;
use crate::record::catalogue::{Catalogue, View};
use crate::replicator::waiver;
use crate::{Fault, Position};

/// How often a copy's marker and `_security` are read again, even when nothing suggests a change.
const FULL_CHECK_EVERY: Duration = Duration::from_secs(30);
/// How often copies that seem to agree have their `_local` documents compared. A proxy that knew better may be gone.
const LOCALS_EVERY: Duration = Duration::from_secs(600);

/// What is still wrong with each node's copies after a pass.
type Problems = BTreeMap<NodeId, Problem>;

/// The result of one shard's pass.
#[derive(Default)]
struct Outcome {
    problems: Problems,
    /// The shard's first copy, through which design documents are exchanged with the other shards.
    first_copy: Option<Copy>,
    changed: bool,
}

pub(crate) struct Repair {
    pub checker: Arc<Checker>,
    pub states: Arc<CopyStates>,
    pub catalogue: Arc<Catalogue>,
    /// Keeps the passes over one database apart, within this process.
    pub locks: Locks<DbName>,
    pub(super) schedule: Mutex<Schedule>,
    pub(super) started: Instant,

    pub memory: Memory,
    /// Whether each database has been compared once since this process started.
    pub has_seen_all: AtomicBool,
    synced_revisions: Counter,
    refused_revisions: Counter,
}

impl Repair {
    pub fn new(checker: &Arc<Checker>, metrics: &Metrics) -> Arc<Repair> {
        Arc::new(Repair {
            checker: checker.clone(),
            states: checker.states.clone(),
            catalogue: checker.catalogue.clone(),
            locks: Locks::default(),
            schedule: Mutex::default(),
            started: Instant::now(),

            memory: Memory::default(),
            has_seen_all: AtomicBool::new(false),
            synced_revisions: metrics.synced_revisions.clone(),
            refused_revisions: metrics.refused_revisions.clone(),
        })
    }

    /// Notes that a database has been written to.
    pub fn touch(&self, db: &DbName, urgency: Urgency) {
        if urgency == Urgency::Now || self.catalogue.nodes.topology().layout(db).n() != 1 {
            self.schedule.lock().add(db, urgency, self.started.elapsed());
        }
    }

    pub fn backlog(&self) -> usize {
        self.schedule.lock().backlog()
    }

    /// The databases that wait to be compared because some copy lacks a write.
    pub fn waiting(&self) -> Vec<DbName> {
        self.schedule.lock().urgent()
    }

    /// As `waiting`, with the databases whose sync has begun.
    pub fn unsynced(&self) -> Vec<DbName> {
        let schedule = self.schedule.lock();
        [schedule.urgent(), schedule.busy()].concat()
    }

    /// Brings a database's copies to what its record says. Returns whether all copies that are up now agree.
    pub async fn heal(&self, db: &DbName) -> bool {
        let Ok(_loaded) = self.catalogue.load(db, Need::Upkeep).await else { return false };
        let lock = self.locks.lock(db).await;
        tokio::select! {
            mended = Box::pin(self.heal_locked(db)) => mended,
            () = lock.wanted() => false,
        }
    }

    /// As `heal`, in a task of its own.
    pub fn heal_apart(self: &Arc<Self>, db: &DbName) -> tokio::task::JoinHandle<bool> {
        let (repair, db) = (self.clone(), db.clone());
        tokio::spawn(async move { repair.heal(&db).await })
    }

    async fn heal_locked(&self, db: &DbName) -> bool {
        let catalogue = &self.catalogue;
        // A purge does not wait for a proxy without a lease, so a sync by that proxy could bring
        // the purged documents back.
        if !catalogue.is_known() || !catalogue.maps.has_lease() || catalogue.check_layout(db).is_err() {
            return false;
        }
        if self.checker.ahead.lock().remove(db) && catalogue.authority().is_ok() {
            let _ = catalogue.adopt_again(db).await;
        }
        self.states.turn_doubts_into_marks(db);
        let (topology, began, view) = (catalogue.nodes.topology(), self.states.misses(), catalogue.view(db));
        let problems = match &view {
            None => Problems::new(),
            Some(view) if view.record.life == Life::Live => self.heal_live(&topology, db, view).await,
            Some(view) if view.record.exists() || self.states.is_changing(db) => return false,
            Some(_) => self.clear_away(topology.all_copies(db, &catalogue.nodes.login)).await,
        };
        if view.as_ref().is_some_and(|view| view.life.is_revoked()) {
            return false;
        }
        // A sync that merely failed says nothing against a current copy. The copy is not marked,
        // and the sync is tried again.
        for (node, problem) in &problems {
            if !matches!(problem, Problem::Fault(_)) || self.states.mark_of(db, node).is_some() {
                self.states.mark_problem(db, node, problem);
            }
        }
        let is_live = view.is_some_and(|view| view.record.exists());
        for node in self.states.marked_nodes(db).into_iter().filter(|node| !problems.contains_key(node)) {
            // A deleted database's mark has its copies cleared away when their node returns.
            let is_cleared_away = !is_live && topology.is_up(&node);
            if is_cleared_away
                || !topology.layout(db).uses(&node)
                || (is_live && self.was_seen_whole(&topology, db, &node))
            {
                self.states.clear(db, &node, began);
            }
        }
        if !problems.is_empty() {
            self.memory.forget(db);
        }
        problems.is_empty()
    }

    /// Whether a pass has seen each of the database's copies on `node`, and each is still known to
    /// be whole and not unproven.
    fn was_seen_whole(&self, topology: &Topology, db: &DbName, node: &NodeId) -> bool {
        let copies = topology.all_copies(db, &self.catalogue.nodes.login);
        let was_seen = |copy: &Copy| self.memory.end_of(copy).is_some();
        let is_whole = |copy: &Copy| {
            self.states
                .checked(copy)
                .is_some_and(|checked| checked.condition().is_whole() && !checked.condition().is_unproven())
        };
        copies.iter().filter(|copy| copy.node == *node).all(|copy| was_seen(copy) && is_whole(copy))
    }

    /// Deletes each of these copies that is up and whose deletion is recorded.
    async fn clear_away(&self, copies: Vec<Copy>) -> Problems {
        let remove = |copy: Copy| async move { (self.checker.remove_obsolete(&copy).await, copy) };
        let removals: Vec<_> = copies.into_iter().filter(|copy| !copy.is_down()).map(remove).collect();
        let mut problems = Problems::new();
        for (removal, copy) in stream::iter(removals).buffer_unordered(24).collect::<Vec<_>>().await {
            match removal {
                Ok(Removal::Stray(why)) => {
                    self.checker.strays.edit(&copy.node, |found| _ = found.copies.insert(copy.name(), why))
                }
                Ok(_) => {}
                Err(fault) => drop(problems.insert(copy.node, fault.into())),
            }
        }
        problems
    }

    async fn heal_live(&self, topology: &Topology, db: &DbName, view: &View) -> Problems {
        let layout = topology.layout(db);
        let passes: Vec<_> =
            layout.shards.iter().map(|shard| self.heal_shard(topology, db, shard, view)).collect();
        let outcomes: Vec<Outcome> = stream::iter(passes).buffered(4).collect().await;
        let mut problems: Problems = outcomes.iter().flat_map(|outcome| outcome.problems.clone()).collect();
        let first_copies: Vec<&Copy> =
            outcomes.iter().filter_map(|outcome| outcome.first_copy.as_ref()).collect();
        if first_copies.len() > 1 && outcomes.iter().any(|outcome| outcome.changed) {
            let spread = match self.checker.fence(view, first_copies.iter().copied()) {
                Ok(fence) => fence.around(spread_design_docs(&self.checker, layout, &first_copies)).await,
                Err(fault) => Err((first_copies[0].node.clone(), fault.into())),
            };
            match spread {
                Ok(false) => {}
                Ok(true) => self.touch(db, Urgency::Now),
                Err((node, problem)) => drop(problems.insert(node, problem)),
            }
        }
        problems
    }

    /// Checks a copy, and reads where its feed ends.
    async fn look_at(&self, copy: &Copy, depth: Depth) -> Result<(Condition, Option<Value>), Fault> {
        let mut condition = self.checker.check(copy, depth).await?;
        let Some((_, epoch)) = condition.ids() else { return Ok((condition, None)) };
        let info: Value = copy.at.get("").parse().await.inspect_err(|fault| {
            if fault.is_no_database() {
                self.states.forget_check(copy);
            }
        })?;
        let seq = info
            .get("update_seq")
            .cloned()
            .ok_or_else(|| Fault::garbage("a database's info has no update_seq"))?;
        let known = self.memory.end_of(copy);
        self.memory.note_size(copy, &info);
        let number = |seq| Position::of(seq).number();
        if known.as_ref().is_some_and(|(then, end)| *then == epoch && number(end) > number(&seq)) {
            // The feed has gone back. Another proxy may have made the copy anew or begun an epoch
            // already, so a new epoch is begun only if a full check still finds the old one.
            condition = self.checker.check(copy, Depth::Full).await?;
            if condition.ids().is_some_and(|(_, now)| now == epoch) {
                self.checker.note_went_back(copy);
                condition = self.checker.check(copy, Depth::Full).await?;
            }
        }
        Ok((condition, Some(seq)))
    }

    async fn heal_shard(&self, topology: &Topology, db: &DbName, shard: &Shard, view: &View) -> Outcome {
        let mut outcome = Outcome::default();
        let mut copies = topology.copies(db, shard, &self.catalogue.nodes.login);
        copies.retain(|copy| !copy.is_down());
        let depth = self.memory.edit(db, shard.range, |memory| {
            match memory.checked_fully.get_or_insert_with(Instant::now) {
                last if last.elapsed() < FULL_CHECK_EVERY => Depth::Any,
                last => {
                    *last = Instant::now();
                    Depth::Full
                }
            }
        });
        let looks = join_all(copies.iter().map(|copy| self.look_at(copy, depth))).await;
        let (mut up, mut seen, mut ends) = (Vec::new(), Vec::new(), Vec::new());
        for (copy, look) in copies.iter().zip(&looks) {
            match look {
                Ok((Condition::Stray(why), _)) => {
                    drop(outcome.problems.insert(copy.node.clone(), Problem::Stray(copy.range, *why)))
                }
                Ok((Condition::Unsettled, _)) => {
                    drop(outcome.problems.insert(copy.node.clone(), Fence::broken().into()))
                }
                Ok((condition, seq)) => {
                    up.push(copy);
                    seen.push(Seen { condition: *condition, suspect: self.states.state(copy).is_suspect() });
                    ends.extend(seq.as_ref().map(|seq| (copy, seq)));
                }
                Err(fault) => drop(outcome.problems.insert(copy.node.clone(), fault.clone().into())),
            }
        }
        let whole = up.iter().zip(&seen).filter(|(_, seen)| seen.condition.is_whole());
        outcome.first_copy = whole.min_by_key(|(_, seen)| seen.suspect).map(|(copy, _)| (*copy).clone());
        let is_calm = seen.iter().all(|seen| seen.condition.is_whole() && !seen.suspect);
        if let Err(fault) = self.share_locals(view, shard.copies.len(), &up, &seen).await {
            outcome.problems.extend(up.iter().map(|copy| (copy.node.clone(), fault.clone().into())));
        }
        if is_calm && self.memory.still_agree(&self.states, &ends) {
            return outcome;
        }
        outcome.changed = true;
        // A crash can leave a waiver behind. A sync would find it, but a shard with one copy has no
        // sync, so the waiver is withdrawn here.
        if let ([only], 1, false) = (&up[..], shard.copies.len(), is_calm)
            && seen[0].condition.is_whole()
            && only.at.kind().is_modern()
            && let Err(fault) =
                async { waiver::withdraw(&only.at, design_revs(only).await?.into_keys()).await }.await
        {
            outcome.problems.insert(only.node.clone(), fault.into());
        }
        let epoch =
            |copy: &Copy| Some(seen[up.iter().position(|other| other.node == copy.node)?].condition.ids()?.1);
        let mut ends: BTreeMap<_, _> = ends
            .iter()
            .filter_map(|(copy, seq)| Some((copy.node.clone(), (epoch(copy)?, (*seq).clone()))))
            .collect();
        self.memory.edit(db, shard.range, |memory| (memory.ends, memory.agreed) = (ends.clone(), Vec::new()));
        let layout = topology.layout(db);
        let written =
            self.carry_out(layout, shard.copies.len(), view, &up, &seen, &mut outcome.problems).await;
        if written > 0 {
            // The copies' own feeds have moved, so their checkpoints need one more pass.
            self.touch(db, if is_calm { Urgency::WhenQuiet } else { Urgency::Now });
        } else if outcome.problems.is_empty() {
            self.memory.edit(db, shard.range, |memory| {
                memory.agreed = std::mem::take(&mut ends).into_keys().collect()
            });
        }
        outcome
    }

    /// Makes the whole copies' `_local` documents agree, unless they are known to.
    async fn share_locals(&self, view: &View, n: usize, up: &[&Copy], seen: &[Seen]) -> Result<(), Fault> {
        let (copies, seen): (Vec<&Copy>, Vec<Seen>) = up
            .iter()
            .copied()
            .zip(seen.iter().copied())
            .filter(|(_, seen)| seen.condition.is_whole())
            .unzip();
        let [first, _, ..] = copies[..] else { return Ok(()) };
        let last = self.memory.edit(&first.db, first.range, |memory| memory.shared_locals);
        if seen.iter().any(|seen| seen.suspect) || last.is_none_or(|last| last.elapsed() >= LOCALS_EVERY) {
            let fence = self.checker.fence(view, copies.iter().copied())?;
            fence.around(Box::pin(locals::share(&copies, &seen, n, &copies))).await?;
            let done = (copies.len() == n).then(Instant::now);
            self.memory.edit(&first.db, first.range, |memory| memory.shared_locals = done.or(last));
        }
        Ok(())
    }

    /// Does what the protocol plans for one shard, and returns how much was written.
    async fn carry_out(
        &self,
        layout: &Layout,
        n: usize,
        view: &View,
        up: &[&Copy],
        seen: &[Seen],
        problems: &mut Problems,
    ) -> u64 {
        let may_create = self.catalogue.maps.is_owner() && self.catalogue.authority().is_ok();
        let system = up.first().is_some_and(|copy| copy.has_own_name());
        let end = |at: usize| {
            seen[at]
                .condition
                .ids()
                .map(|(id, epoch)| End { copy: up[at], id, epoch })
                .ok_or_else(Fence::broken)
        };
        let (mut written, mut is_gathered) = (0, repair::have_everything(seen, n));
        for action in repair::plan(seen, n, system, may_create) {
            let act = async {
                match action {
                    Action::Sync { from, to } => {
                        let ends = [end(from)?, end(to)?];
                        let fence =
                            self.checker.fence_in_epochs(view, &ends.map(|end| (end.copy, end.epoch)))?;
                        fence.around(sync::sync(&self.checker, ends[0], ends[1])).await
                    }
                    Action::Fill { from, to } => {
                        self.refill(layout, view, end(from)?, up[to], !is_gathered).await
                    }
                    Action::Restart(at) => {
                        let made = self.checker.make(up[at], layout, Making::new(false)).await?;
                        finish_fill(&self.checker, up[at], made.ids().ok_or_else(Fence::broken)?.1, false)
                            .await?;
                        Ok(1)
                    }
                    Action::Accept(at) => Ok(self.checker.accept_outdated(up[at]).await.map(|()| 1)?),
                    Action::Wait(at, obstacle) => Err(Problem::Waits(up[at].range, obstacle)),
                }
            };
            let problem = match act.await {
                Ok(count) => {
                    written += count;
                    self.synced_revisions.inc_by(if matches!(action, Action::Sync { .. }) {
                        count
                    } else {
                        0
                    });
                    continue;
                }
                Err(problem) => problem,
            };
            if let Problem::Refuses(docs) = &problem {
                self.refused_revisions.inc_by(docs.len() as u64);
            }
            let (Action::Sync { to, .. }
            | Action::Fill { to, .. }
            | Action::Restart(to)
            | Action::Accept(to)
            | Action::Wait(to, _)) = action;
            // With no whole copy that is above suspicion, the first copy may lack writes. If a sync
            // then fails, so may every copy that is synced from it, and none is called in sync.
            let first_copy = seen.iter().position(|seen| seen.condition.is_whole() && !seen.suspect);
            if first_copy.is_none()
                && matches!(action, Action::Sync { .. })
                && matches!(problem, Problem::Fault(_))
            {
                is_gathered = false;
                for copy in up {
                    problems.entry(copy.node.clone()).or_insert_with(|| problem.clone());
                }
            }
            problems.insert(up[to].node.clone(), problem);
        }
        for at in (0..up.len()).filter(|at| is_gathered && seen[*at].condition.is_unproven()) {
            if let Some(current) = seen.iter().position(|seen| seen.condition.is_whole() && !seen.suspect)
                && !problems.contains_key(&up[at].node)
                && trails_in_views(up[at], up[current]).await
            {
                problems.insert(up[at].node.clone(), Problem::Waits(up[at].range, Obstacle::Views));
            }
            if !problems.contains_key(&up[at].node)
                && let Err(fault) =
                    async { finish_fill(&self.checker, up[at], end(at)?.epoch, false).await }.await
            {
                problems.insert(up[at].node.clone(), fault.into());
            }
        }
        written
    }

    async fn refill(
        &self,
        layout: &Layout,
        view: &View,
        from: End<'_>,
        to: &Copy,
        unproven: bool,
    ) -> Result<u64, Problem> {
        self.states.mark(&to.db, &to.node);
        self.states.until_unread().await;
        // A job may have retired the copy since this pass began.
        if self.catalogue.nodes.topology().layout(&to.db).shard(to.range) != layout.shard(to.range) {
            return Err(Fence::broken().into());
        }
        if self.checker.check(to, Depth::Any).await? == Condition::Outdated {
            self.checker.retire_outdated(to).await?;
        }
        let (id, epoch) = match self.checker.make(to, layout, Making::new(true)).await? {
            Condition::Filling { id, epoch } => (id, epoch),
            Condition::Stray(why) => return Err(Problem::Stray(to.range, why)),
            _ => return Err(Fence::broken().into()),
        };
        let fence = self.checker.fence_in_epochs(view, &[(from.copy, from.epoch), (to, epoch)])?;
        let written = fence.around(sync::fill(&self.checker, from, End { copy: to, id, epoch })).await?;
        let unproven = unproven || trails_in_views(to, from.copy).await;
        finish_fill(&self.checker, to, epoch, unproven).await?;
        tracing::info!(db = %to.db, range = %to.range, node = %to.node, "refilled a copy");
        Ok(written + 1)
    }
}
