//! An old copy while it is read: its pages, and the marks that follow them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use sectional_core::Layout;
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::target::{Target, refusal_of};
use crate::copies::repair::{Checker, Mover, PAGE};
use crate::jobs::handle::Jobs;
use crate::nodes::copy::Copy;
use crate::nodes::lineage::CopyId;
use crate::protocol::job::Job;
use crate::replicator::Page;
use crate::{Fault, Position};

/// How many marks are kept for each pair of an old and a new copy. A mark maps a position in the old copy to
/// one in the new, and a feed reader sees again what lies between two marks.
const MARKS: usize = 128;
/// Pages shrink towards the source's end, where most readers are: each has this part of the changes that are left.
const PART_OF_THE_REST: u64 = 4;
/// The fewest changes in a page, for each new range.
const FINEST: usize = 16;
/// Only the copy of a source with more updates than this is worth resuming.
const WORTH_RESUMING: u64 = 500;

/// Counts what is copied, and keeps it to the job's rate.
pub(super) struct Pace<'a> {
    pub jobs: &'a Jobs,
    pub job: &'a Job,
    pub free_at: parking_lot::Mutex<Instant>,
}

impl Pace<'_> {
    async fn spend(&self, count: usize, held: bool) {
        self.jobs.report(&self.job.id, |progress| progress.copied += count as u64);
        let (Some(rate), false) = (self.job.limits.rate, held) else { return };
        let until = {
            let mut free_at = self.free_at.lock();
            *free_at = Instant::now().max(*free_at) + Duration::from_secs_f64(count as f64 / rate as f64);
            *free_at
        };
        sleep_until(until).await;
    }
}

fn position(seq: &Value) -> u64 {
    Position::of(seq).rough_number()
}

fn require_taken(mover: &mut Mover) -> Result<usize, Fault> {
    let refusal = mover.refusal().map(|(target, doc)| refusal_of(target, doc));
    let count = mover.take_count();
    refusal.map_or(Ok(count), Err)
}

pub(super) struct Source {
    pub copy: Copy,
    epoch: CopyId,
    documents: Mover,
    designs: Mover,
    /// The source's last position when this try began. Past it pages are large, so that the targets can
    /// overtake the writers.
    end: u64,
    finest: usize,
}

impl Source {
    /// Gives each target that overlaps with `copy` its share of it.
    pub async fn open(
        checker: &Arc<Checker>,
        (copy, (id, epoch)): (Copy, (CopyId, CopyId)),
        targets: &mut [Target],
        layout: &Layout,
    ) -> Result<Source, Fault> {
        let inherited = copy.whole_lineage().await?;
        let shares = targets.iter_mut().map(|target| target.add_share((&copy, id), &inherited, layout));
        let (mut documents, designs): (Vec<_>, Vec<_>) =
            try_join_all(shares).await?.into_iter().flatten().unzip();
        let (end, mut ranges) = (position(&copy.at.update_seq().await?), BTreeSet::new());
        for target in targets {
            if let Some(share) = target.shares.get_mut(&copy.range) {
                ranges.insert(share.range);
                share.floor = share.floor.max(if target.was_empty { 0 } else { end });
            }
        }
        documents.iter_mut().for_each(|lane| _ = lane.checkpoint.take_if(|_| end <= WORTH_RESUMING));
        Ok(Source {
            documents: Mover::open(checker, &copy, Some(false), documents).await?,
            designs: Mover::open(checker, &copy, Some(true), designs).await?,
            copy,
            epoch,
            end,
            finest: FINEST * ranges.len().max(1),
        })
    }

    /// How many of the source's updates have been copied.
    pub fn copied(&self) -> u64 {
        position(&self.documents.since)
    }

    /// The targets that take a share of this source.
    fn own_targets<'t>(&self, targets: &'t mut [Target]) -> Vec<&'t mut Target> {
        targets.iter_mut().filter(|target| target.shares.contains_key(&self.copy.range)).collect()
    }

    /// Forbids marks before the source's present end. After a page was stored in part, a target may hold
    /// changes from anywhere up to there.
    pub async fn raise_floors(&self, targets: &mut [Target]) -> Result<(), Fault> {
        let end = position(&self.copy.at.update_seq().await?);
        for target in self.own_targets(targets) {
            target.will_change();
            target.shares.entry(self.copy.range).and_modify(|share| share.floor = share.floor.max(end));
        }
        Ok(())
    }

    /// The changes to design documents that have yet to be copied.
    pub async fn new_designs(&self) -> Result<Page, Fault> {
        self.designs.read_all().await
    }

    pub async fn copy_designs(&mut self, page: Page, targets: &mut [Target]) -> Result<(), Fault> {
        if !page.changes.is_empty() {
            self.own_targets(targets).into_iter().for_each(Target::will_change);
        }
        self.designs.step(&page, 0).await?;
        require_taken(&mut self.designs).map(drop)
    }

    /// How many changes the page after `seq` may have.
    fn page_after(&self, seq: &Value, pace: &Pace<'_>, held: bool) -> usize {
        let left = match (self.end.saturating_sub(position(seq)), self.documents.pending()) {
            (0, _) => u64::MAX,
            _ if held => return PAGE,
            (updates, 0) => updates,
            (updates, changes) => updates.min(changes),
        };
        let most = pace.job.limits.rate.filter(|_| !held).unwrap_or(u64::MAX);
        ((left.min(most) / PART_OF_THE_REST).min(PAGE as u64) as usize).max(self.finest.min(PAGE))
    }

    /// Copies in the source's own order, with a mark after each page. Returns the number of changes.
    pub async fn copy_documents(
        &mut self,
        targets: &mut [Target],
        pace: &Pace<'_>,
        held: bool,
    ) -> Result<usize, Fault> {
        let (mut targets, mut count, since) = (self.own_targets(targets), 0, &self.documents.since);
        // Until a page has been read, it is not known how many changes the source's updates are.
        let limit = if *since == 0 && !held { self.finest } else { self.page_after(since, pace, held) };
        let mut next = Some(self.documents.read(limit).await?);
        while let Some(page) = next {
            let before = self.documents.since.clone();
            next = self.documents.step(&page, self.page_after(&page.last_seq, pace, held)).await?;
            let changed =
                targets.iter_mut().zip(&self.documents.carried).filter(|(_, given)| given.revisions > 0);
            changed.for_each(|(target, _)| target.will_change());
            // The page is offered again if the round is.
            let given = require_taken(&mut self.documents).inspect_err(|_| self.documents.since = before)?;
            try_join_all(targets.iter_mut().map(|target| self.mark(target, &page.last_seq))).await?;
            pace.spend(given, held).await;
            count += page.changes.len();
        }
        // Only the first round is worth resuming.
        self.documents.save().await?;
        self.documents.stop_saving();
        Ok(count)
    }

    /// Adds a mark: whoever has read the source up to `seq` has seen all that the target now has from it.
    async fn mark(&self, target: &mut Target, seq: &Value) -> Result<(), Fault> {
        let share = &target.shares[&self.copy.range];
        let edge = (self.epoch, target.epoch, share.range);
        if let Some(read) = Position::of(seq).number().filter(|read| *read >= share.floor) {
            let mark = (read, target.end().await?);
            target.lineage.mark(edge, mark, MARKS);
        }
        Ok(())
    }

    /// Copies the `_local` documents, which the changes feed omits. The future can run beside a round.
    pub fn copy_locals(&self, targets: &[Target]) -> impl Future<Output = Result<(), Fault>> + use<> {
        let shares = targets.iter().filter_map(|target| Some((target, target.shares.get(&self.copy.range)?)));
        let shares =
            shares.map(|(target, share)| (target.copy.clone(), share.filter.clone(), share.locals.clone()));
        let (source, shares) = (self.copy.clone(), Vec::from_iter(shares));
        async move {
            let (source, all) = (&source, &source.locals(&|_| true).await?);
            let copies = shares.into_iter().map(|(target, filter, last_equal)| async move {
                let mut ours = all.clone();
                ours.retain(|id, _| filter.admits(id));
                let last = last_equal.lock().take();
                let is_equal = last.as_ref() == Some(&ours)
                    || source.copy_listed_locals_to(&ours, &target, |id| filter.admits(id), true).await? == 0;
                *last_equal.lock() = is_equal.then_some(ours);
                Ok::<_, Fault>(())
            });
            try_join_all(copies).await.map(drop)
        }
    }
}
