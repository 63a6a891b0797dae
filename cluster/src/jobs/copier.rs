//! Copying a step's data from its sources to its targets, in rounds.

mod source;
mod target;

use std::sync::Arc;

use futures_util::future::try_join_all;
use sectional_core::{Layout, Refusal};
use tokio::time::Instant;

pub(super) use target::refusal_of;

use self::source::{Pace, Source};
use self::target::Target;
use super::handle::Jobs;
use crate::Fault;
use crate::copies::repair::designs::design_revs;
use crate::copies::repair::{Checker, Depth, Making};
use crate::nodes::copy::{Copy, Marker};
use crate::nodes::couch::Fence;
use crate::nodes::lineage::CopyId;
use crate::protocol::copy_state::{Condition, Rank};
use crate::protocol::cutover::Step;
use crate::protocol::job::Job;
use crate::record::catalogue::View;

pub(super) fn in_the_way(copy: &Copy) -> Fault {
    let (name, node) = (copy.name(), &copy.node);
    let reason =
        format!("The database {name} on {node} is in the way. Delete it, or pass --seeded to catch it up.");
    Refusal::new(412, "file_exists", reason).into()
}

/// A copy, with its id and its epoch.
type Checked = (Copy, (CopyId, CopyId));

/// Sources that have targets in common. A group's sources are read in turn, and groups run side by side.
struct Group {
    sources: Vec<Source>,
    targets: Vec<Target>,
}

pub(super) struct Copier<'a> {
    pace: Pace<'a>,
    groups: Vec<Group>,
    /// Breaks when the database is deleted or purged, or one of these copies' nodes is away.
    fence: Fence,
}

impl<'a> Copier<'a> {
    /// Creates the targets that are not there yet, and finds where each has got to.
    pub async fn open(jobs: &'a Jobs, job: &'a Job, step: &Step, view: &View) -> Result<Copier<'a>, Fault> {
        let (topology, login) = (jobs.catalogue.nodes.topology(), &jobs.catalogue.nodes.login);
        let (layout, mut sources, mut targets) = (topology.layout(&step.db), Vec::new(), Vec::new());
        for shard in &step.from {
            jobs.checker.ready(&topology, &step.db, shard).await?;
            let mut ranked = jobs.repair.states.ranked(topology.copies(&step.db, shard, login)).into_iter();
            let (_, source) = ranked
                .find(|(rank, _)| *rank < Rank::Down)
                .ok_or_else(|| Refusal::unreachable(shard.range))?;
            let ids = jobs.checker.check(&source, Depth::NOW).await?.ids().ok_or_else(Fence::broken)?;
            sources.push((source, ids));
        }
        for (range, node) in step.targets() {
            let copy = topology.copy(&step.db, range, &node, login);
            let copy = copy.ok_or_else(|| Refusal::bad_request(format!("{node} has left the map.")))?;
            // The target needs an id of its own, since a seeded file comes with its source's marker. The id
            // is a hash, so that every try of the job uses the same one.
            let id = sectional_core::hash(&format!("{} {node} {range}", job.id));
            let marker = Marker { id, filling: true, leaving: false };
            let making = Making { marker, unproven: false, seeded: job.limits.seeded };
            match jobs.checker.make(&copy, layout, making).await? {
                Condition::Stray(_) | Condition::Outdated => return Err(in_the_way(&copy)),
                condition => targets.push((copy, condition.ids().ok_or_else(Fence::broken)?)),
            }
        }
        let copies = Vec::from_iter(sources.iter().chain(&targets).map(|(copy, (_, epoch))| (copy, *epoch)));
        let fence = jobs.checker.fence_in_epochs(view, &copies)?;
        let groups = fence.around(Group::all_of(&jobs.checker, sources, targets, layout)).await?;
        Ok(Copier { pace: Pace { jobs, job, free_at: Instant::now().into() }, groups, fence })
    }

    /// The copies that are read from.
    pub fn sources(&self) -> Vec<Copy> {
        self.groups.iter().flat_map(|group| &group.sources).map(|source| source.copy.clone()).collect()
    }

    /// Brings every target up to date, and returns the most changes that one group needed.
    pub async fn round(&mut self, held: bool) -> Result<usize, Fault> {
        let rounds = self.groups.iter_mut().map(|group| group.round(&self.pace, held));
        Ok(self.fence.around(try_join_all(rounds)).await?.into_iter().max().unwrap_or(0))
    }

    /// Must be called after a round was cut off, since that round may have stored a part of a page.
    pub async fn recover(&mut self) -> Result<(), Fault> {
        self.fence.around(try_join_all(self.groups.iter_mut().map(Group::raise_floors))).await.map(drop)
    }

    /// Stores the marks, and declares the targets whole.
    pub async fn save_marks(&mut self) -> Result<(), Fault> {
        let targets = self.groups.iter_mut().flat_map(|group| &mut group.targets);
        let saves = Vec::from_iter(targets.map(|target| target.save_marks(&self.pace.jobs.checker)));
        self.fence.around(try_join_all(saves)).await.map(drop)
    }

    /// Raises the targets' counts, so that the number in front of a client's `seq` does not fall at the
    /// switch. `margin` raises them further, so that this many more changes need no new raise.
    pub async fn raise_counts(&mut self, margin: u64) -> Result<(), Fault> {
        let raises = self.groups.iter_mut().map(|group| group.raise_counts(&self.pace.jobs.checker, margin));
        self.fence.around(try_join_all(raises)).await.map(drop)
    }

    /// Copies the `_local` documents, which the changes feed omits. The future can run beside a round.
    pub fn copy_locals(&self) -> impl Future<Output = Result<(), Fault>> + use<> {
        let mut copies = Vec::new();
        for Group { sources, targets } in &self.groups {
            copies.extend(sources.iter().map(|source| source.copy_locals(targets)));
        }
        self.fence.around(async { try_join_all(copies).await.map(drop) })
    }

    /// Checks that each target is whole and agrees with the database's record.
    pub async fn check_targets(&self) -> Result<(), Fault> {
        for Target { copy, id, epoch, .. } in self.groups.iter().flat_map(|group| &group.targets) {
            let whole = Condition::Whole { id: *id, epoch: *epoch, unproven: false };
            if self.pace.jobs.checker.check(copy, Depth::Any).await? != whole {
                return Err(Fence::broken());
            }
        }
        if self.fence.holds() { Ok(()) } else { Err(Fence::broken()) }
    }

    pub async fn build_views(&mut self) -> Result<(), Fault> {
        let targets = self.groups.iter_mut().flat_map(|group| &mut group.targets);
        let builds = Vec::from_iter(targets.map(Target::build_views));
        self.fence.around(try_join_all(builds)).await.map(drop)
    }
}

impl Group {
    /// Sorts the sources and targets into groups. A source that overlaps with no target is left out.
    async fn all_of(
        checker: &Arc<Checker>,
        mut sources: Vec<Checked>,
        mut targets: Vec<Checked>,
        layout: &Layout,
    ) -> Result<Vec<Group>, Fault> {
        sources.sort_by_key(|(copy, _)| copy.range);
        let mut groups = Vec::<Group>::new();
        for (source, ids) in sources {
            let overlaps = |copy: &Copy| copy.range.overlap(source.range).is_some();
            let mut group = groups
                .pop_if(|last| last.targets.iter().any(|target| overlaps(&target.copy)))
                .unwrap_or(Group { sources: Vec::new(), targets: Vec::new() });
            let new = Vec::from_iter(targets.extract_if(.., |(copy, _)| overlaps(copy)));
            group
                .targets
                .extend(try_join_all(new.into_iter().map(|(copy, ids)| Target::open(copy, ids))).await?);
            if !group.targets.is_empty() {
                group.sources.push(Source::open(checker, (source, ids), &mut group.targets, layout).await?);
                groups.push(group);
            }
        }
        Ok(groups)
    }

    async fn raise_floors(&mut self) -> Result<(), Fault> {
        for source in &self.sources {
            source.raise_floors(&mut self.targets).await?;
        }
        Ok(())
    }

    /// Gives each target a part of its sources' counts, in proportion to the part of their ranges that it
    /// takes.
    async fn raise_counts(&mut self, checker: &Checker, margin: u64) -> Result<(), Fault> {
        let sources = &self.sources;
        let raise = async |target: &mut Target| {
            let part = |source: &Source| {
                let width = target.shares.get(&source.copy.range).map_or(0, |share| share.range.width());
                let whole = checker.states.head_start(&source.copy).saturating_add(source.copied());
                (u128::from(whole) * u128::from(width)).div_ceil(source.copy.range.width().into()) as u64
            };
            // A `seq` leaves out the updates of each shard's guests, and a split makes more shards that have them.
            let generation = |rev: &String| rev.split('-').next().and_then(|number| number.parse().ok());
            let designs = design_revs(&target.copy).await?;
            let guests = designs.values().filter_map(generation).fold(margin, u64::saturating_add);
            let count = sources.iter().map(part).fold(guests, u64::saturating_add);
            let end = target.end().await?;
            checker.raise_count(&target.copy, count, &end).await
        };
        try_join_all(self.targets.iter_mut().map(raise)).await.map(drop)
    }

    /// Design documents are listed first and copied last, so that the first round meets no
    /// validation function.
    async fn round(&mut self, pace: &Pace<'_>, held: bool) -> Result<usize, Fault> {
        loop {
            let mut designs = try_join_all(self.sources.iter().map(Source::new_designs)).await?;
            let copied = self.copy_documents(pace, held).await;
            match &copied {
                Ok(_) => {}
                // A validation function that cannot be waived refused a document. The source may have
                // replaced the function before that write, so copy any new design documents and retry.
                Err(fault) if fault.status() == Some(403) => {
                    designs = try_join_all(self.sources.iter().map(Source::new_designs)).await?;
                    if designs.iter().all(|page| page.changes.is_empty()) {
                        return copied;
                    }
                }
                Err(_) => return copied,
            }
            for (source, page) in self.sources.iter_mut().zip(designs) {
                source.copy_designs(page, &mut self.targets).await?;
            }
            if copied.is_ok() {
                return copied;
            }
            self.raise_floors().await?;
        }
    }

    async fn copy_documents(&mut self, pace: &Pace<'_>, held: bool) -> Result<usize, Fault> {
        let mut count = 0;
        for source in &mut self.sources {
            count += source.copy_documents(&mut self.targets, pace, held).await?;
        }
        Ok(count)
    }
}
