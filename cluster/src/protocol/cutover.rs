//! Replacing some copies with others: the stages, the point of no return, and when a copy may go.

use std::time::Duration;

use sectional_core::Shape;
use sectional_core::{DbName, Layout, Map, NodeId, Phase, Range, Shard};
use serde::{Deserialize, Serialize};

use super::marker::CopyId;

/// How long a step waits for a node without copying anything, before it gives up on that node.
pub const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

/// The stages of a step, at each of which it can be resumed. Each can be run any number of times.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Create the targets, fill them, and build their views.
    Copy,
    /// Hold writes, copy the last of them, and change the map. That change is the point of no return.
    Switch,
    /// Bring over anything that reached the old copies late, and verify the targets.
    Verify,
    /// Delete whichever of the step's copies the map does not use: the old ones, or after a
    /// failure the new.
    Clean,
}

/// Replacing some shards of one database with others that cover the same ranges.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// The database whose shards are replaced.
    pub db: DbName,
    /// The shards as they are before the switch.
    pub from: Vec<Shard>,
    /// The shards as they are after the switch.
    pub to: Vec<Shard>,
    /// The stage that the step is at, and would be resumed at.
    pub stage: Stage,
}

impl Step {
    fn only_in(these: &[Shard], those: &[Shard]) -> Vec<(Range, NodeId)> {
        let all = these.iter().flat_map(|shard| shard.copies.iter().map(|node| (shard.range, node.clone())));
        all.filter(|(range, node)| {
            !those.iter().any(|shard| shard.range == *range && shard.copies.contains(node))
        })
        .collect()
    }

    /// The copies that the step makes.
    pub fn targets(&self) -> Vec<(Range, NodeId)> {
        Step::only_in(&self.to, &self.from)
    }

    /// The copies that the step retires.
    pub fn retired(&self) -> Vec<(Range, NodeId)> {
        Step::only_in(&self.from, &self.to)
    }
}

impl Step {
    /// Whether the step is past its switch, or is being undone.
    pub(crate) fn is_ending(&self) -> bool {
        matches!(self.stage, Stage::Verify | Stage::Clean)
    }

    /// Whether the copy is one that the step makes, reads or retires.
    pub(crate) fn involves(&self, node: &NodeId, range: Range) -> bool {
        self.from.iter().chain(&self.to).any(|shard| shard.range == range && shard.copies.contains(node))
    }

    /// Sets the phase of the old shards in the map, which says how writes to them are handled.
    pub(crate) fn set_phase(&self, map: &mut Map, phase: Phase) {
        let shards = map.databases.get_mut(&self.db).into_iter().flat_map(|layout| &mut layout.shards);
        shards.filter(|shard| self.replaces(shard)).for_each(|shard| shard.phase = phase);
    }

    /// Gives the step up, unless it is past the point of no return.
    pub(crate) fn turn_back(&mut self, map: &mut Map) {
        if !self.is_ending() {
            self.stage = Stage::Clean;
            self.set_phase(map, Phase::Steady);
        }
    }

    /// The point of no return: puts the new shards in the place of the old.
    pub(crate) fn switch(&self, layout: &mut Layout) {
        layout.shards.retain(|shard| !self.replaces(shard));
        layout.shards.extend(self.to.clone());
        layout.shards.sort_by_key(|shard| shard.range);
    }

    fn replaces(&self, shard: &Shard) -> bool {
        self.from.iter().any(|from| from.range == shard.range)
    }

    /// The step's copies that `layout` does not use. With `seeded` the targets are left out, since
    /// an operator has put them there.
    pub(crate) fn unused(&self, layout: &Layout, seeded: bool) -> Vec<(Range, NodeId)> {
        let made = if seeded { Vec::new() } else { self.targets() };
        self.retired().into_iter().chain(made).filter(|(range, node)| !holds(layout, node, *range)).collect()
    }
}

/// The steps that the map's jobs are now working on.
pub fn steps(map: &Map) -> Vec<Step> {
    let stored = map
        .jobs
        .iter()
        .flat_map(|job| job["more_steps"].as_array().into_iter().flatten().chain([&job["step"]]));
    stored.filter_map(|step| Step::deserialize(step).ok()).collect()
}

/// Whether a layout has a copy of this range on this node.
pub fn holds(layout: &Layout, node: &NodeId, range: Range) -> bool {
    layout.shard(range).is_some_and(|shard| shard.copies.contains(node))
}

/// Whether a database that has no record might have this copy, by the map's entry, its default layout or its groups.
pub fn may_hold(map: &Map, db: &DbName, node: &NodeId, range: Range) -> bool {
    [None, Shape::with_range(range)].into_iter().any(|shape| holds(map.layout(db, shape), node, range))
}

/// What a job does about a fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reaction {
    Retry,
    /// Delete the targets, and fail.
    Undo,
    /// Fail, and keep the old copies.
    Abandon,
}

/// Decides what a job does about a fault. `passing` says that the fault may go away by itself, and
/// `ending` that the job is being undone.
pub fn react(step: Option<&Step>, passing: bool, ending: bool, stuck_for: Duration) -> Reaction {
    match step.is_some_and(Step::is_ending) {
        // After the switch the old copies may hold writes that no other copy has, so the step is
        // never undone.
        true if passing => Reaction::Retry,
        true => Reaction::Abandon,
        false if ending || (passing && stuck_for < GIVE_UP_AFTER) => Reaction::Retry,
        false => Reaction::Undo,
    }
}

/// Whether a job goes on without an old copy that does not answer, and leaves it for repair to empty and
/// delete. A drain keeps waiting unless it is being undone, since the node is about to leave the map.
pub fn leaves_behind(is_drain: bool, ending: bool, stuck_for: Duration) -> bool {
    ending || (!is_drain && stuck_for >= GIVE_UP_AFTER)
}

/// Which copy this is, and the epoch that it was in at one moment. A copy that is made anew, or
/// whose node restarts, has another epoch.
#[derive(Debug, Clone, PartialEq)]
pub struct Snapshot {
    /// The node that the copy's marker names.
    pub node: NodeId,
    pub range: Range,
    pub epoch: CopyId,
}

/// Evidence that each leaf revision of `copy` was found on its `heirs`, the copies that take over from it.
#[derive(Debug, Clone, PartialEq)]
pub struct Proof {
    pub copy: Snapshot,
    /// The copy's `update_seq` before it was read.
    pub seq: serde_json::Value,
    pub heirs: Vec<Snapshot>,
}

/// Whether a copy may be deleted. Nothing is deleted on a guess: the proof must still hold, the map
/// must not use the copy, and every copy of an overlapping shard must be among the heirs.
///
/// `now` is what a proof would say if it were made at this moment.
pub fn may_delete(proof: &Proof, now: &Proof, layout: &Layout) -> bool {
    let Snapshot { node, range, .. } = &proof.copy;
    let is_proven = |shard: &Shard| {
        let has =
            |node: &NodeId| proof.heirs.iter().any(|heir| heir.node == *node && heir.range == shard.range);
        shard.range.overlap(*range).is_none() || (!shard.copies.is_empty() && shard.copies.iter().all(has))
    };
    proof == now && !holds(layout, node, *range) && layout.shards.iter().all(is_proven)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shard(range: Range, nodes: &str) -> Shard {
        Shard::new(range, nodes.chars().map(|node| node.to_string().parse().unwrap()).collect())
    }

    fn step(stage: Stage) -> Step {
        Step {
            db: "db".parse().unwrap(),
            from: vec![shard(Range::ALL, "ab")],
            to: vec![shard(Range::ALL, "cb")],
            stage,
        }
    }

    #[test]
    fn only_a_step_before_its_switch_is_given_up_for_a_silent_node() {
        let after = |stage, stuck_for| react(Some(&step(stage)), true, false, stuck_for);
        assert_eq!(after(Stage::Copy, GIVE_UP_AFTER / 2), Reaction::Retry);
        assert_eq!(after(Stage::Switch, GIVE_UP_AFTER), Reaction::Undo);
        assert_eq!(after(Stage::Verify, 100 * GIVE_UP_AFTER), Reaction::Retry);
        assert_eq!(react(Some(&step(Stage::Verify)), false, false, Duration::ZERO), Reaction::Abandon);
    }

    #[test]
    fn cleaning_up_takes_whichever_copies_the_map_does_not_use() {
        let (step, mut layout) = (step(Stage::Clean), Layout::new(vec![shard(Range::ALL, "ab")]));
        let on = |node: &str| vec![(Range::ALL, node.parse().unwrap())];
        assert_eq!((step.unused(&layout, false), step.unused(&layout, true)), (on("c"), vec![]));
        step.switch(&mut layout);
        assert_eq!(step.unused(&layout, false), on("a"));
    }

    #[test]
    fn a_copy_goes_only_on_a_proof_that_is_whole_and_still_true() {
        let on = |node: &str| Snapshot { node: node.parse().unwrap(), range: Range::ALL, epoch: 1 };
        let proof = Proof { copy: on("a"), seq: 5.into(), heirs: vec![on("b"), on("c")] };
        let layout = |nodes| Layout::new(vec![shard(Range::ALL, nodes)]);
        assert!(may_delete(&proof, &proof, &layout("cb")));
        assert!(!may_delete(&proof, &proof, &layout("ab")), "the map uses it");
        assert!(!may_delete(&proof, &proof, &layout("cbd")), "one heir was not compared");
        assert!(
            !may_delete(&proof, &Proof { seq: 6.into(), ..proof.clone() }, &layout("cb")),
            "it was written to"
        );
        let restarted = Proof { heirs: vec![on("b"), Snapshot { epoch: 2, ..on("c") }], ..proof.clone() };
        assert!(!may_delete(&proof, &restarted, &layout("cb")), "an heir may have gone back in time");
    }
}
