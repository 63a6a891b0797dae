//! An old copy while it is read. Each page of its feed is read once, and goes to all its targets.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use sectional_core::Layout;
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::target::{Target, refusal_of};
use crate::copy::Copy;
use crate::jobs::handle::Jobs;
use crate::lineage::CopyId;
use crate::protocol::job::Job;
use crate::replicator::{Change, Filter, Page, Replication, Session, fan_out};
use crate::{Fault, Position};

/// How many marks are kept for each pair of an old and a new copy. A mark maps a position in the old copy to
/// one in the new. A feed reader who had not reached the end sees again what lies between two marks:
/// `1 / MARKS` of the shard, or at least `FINEST` changes of each new range.
const MARKS: usize = 128;
const FINEST: u64 = 16;
const PAGE: usize = 500;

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

/// A `seq` that is no later than any of `seqs`. It is 0 if they cannot be compared.
fn earliest(seqs: &[&Value]) -> Value {
    let is_comparable = |seq: &&Value| {
        *seq == seqs[0] || [*seq, seqs[0]].iter().all(|seq| Position::of(seq).number().is_some())
    };
    match seqs.iter().min_by_key(|seq| position(seq)) {
        Some(seq) if seqs.iter().all(is_comparable) => (*seq).clone(),
        _ => 0.into(),
    }
}

pub(super) struct Source {
    pub copy: Copy,
    epoch: CopyId,
    /// The `seq` up to which all targets have this source's documents. While it is `None`, the targets'
    /// checkpoints say where to begin.
    since: Option<Value>,
    /// The `seq` up to which all targets have this source's design documents.
    design_seq: Value,
    /// The positions in this source that the marks of earlier jobs lead to. Batches end at them, so that a
    /// chain of jobs adds nothing to what a feed reader sees again.
    cuts: BTreeSet<u64>,
    /// The source's last position when this try began. Past it batches are large, so that the targets can
    /// overtake the writers.
    end: u64,
    /// Changes between two marks.
    batch: usize,
    /// Whether checkpoints are written. Only the first round of a large copy is worth resuming.
    keeps_checkpoints: bool,
}

impl Source {
    /// Gives each target that overlaps with `copy` its share of it.
    pub async fn open(
        copy: Copy,
        (id, epoch): (CopyId, CopyId),
        targets: &mut [Target],
        layout: &Layout,
    ) -> Result<Source, Fault> {
        let inherited = copy.whole_lineage().await?;
        try_join_all(targets.iter_mut().map(|target| target.add_share((&copy, id), &inherited, layout)))
            .await?;
        let (end, mut ranges) = (position(&copy.at.update_seq().await?), BTreeSet::new());
        for target in targets {
            if let Some(share) = target.shares.get_mut(&copy.range) {
                ranges.insert(share.range);
                share.floor = share.floor.max(if target.was_empty { 0 } else { end });
            }
        }
        Ok(Source {
            copy,
            epoch,
            since: None,
            design_seq: 0.into(),
            cuts: inherited.landings(epoch),
            end,
            batch: PAGE.min((end / MARKS as u64).max(FINEST * ranges.len() as u64) as usize),
            keeps_checkpoints: end > PAGE as u64,
        })
    }

    /// How many of the source's updates have been copied.
    pub fn copied(&self) -> u64 {
        self.since.as_ref().map_or(0, position)
    }

    fn feed(&self, design: bool) -> Replication {
        let filter = Filter { design: Some(design), ..Filter::default() };
        Replication::internal(self.copy.at.clone(), self.copy.at.clone(), String::new(), filter)
    }

    /// The targets that take a share of this source.
    fn own_targets<'t>(&self, targets: &'t mut [Target]) -> Vec<&'t mut Target> {
        targets.iter_mut().filter(|target| target.shares.contains_key(&self.copy.range)).collect()
    }

    /// Forbids marks before the source's present end. After a batch was stored in part, a target may hold
    /// changes from anywhere up to there.
    pub async fn raise_floors(&self, targets: &mut [Target]) -> Result<(), Fault> {
        let end = position(&self.copy.at.update_seq().await?);
        for share in targets.iter_mut().filter_map(|target| target.shares.get_mut(&self.copy.range)) {
            share.floor = share.floor.max(end);
        }
        Ok(())
    }

    /// The changes to design documents that have yet to be copied.
    pub async fn new_designs(&self) -> Result<Page, Fault> {
        let feed = self.feed(true);
        let mut all = Page { changes: Vec::new(), last_seq: self.design_seq.clone(), last: false };
        while !all.last {
            let Page { changes, last_seq, last } = feed.page(&all.last_seq, 2000, false).await?;
            all.changes.extend(changes.into_iter().filter(|change| feed.filter.admits(&change.id)));
            (all.last_seq, all.last) = (last_seq, last);
        }
        Ok(all)
    }

    pub async fn copy_designs(&mut self, page: Page, targets: &mut [Target]) -> Result<(), Fault> {
        let (range, changes) = (self.copy.range, &page.changes);
        let give = async |target: &mut Target| {
            target.will_change();
            let refused = target.shares[&range].designs.open().await?.copy(changes).await?;
            refused.first().map_or(Ok(()), |doc| Err(refusal_of(&target.copy, doc)))
        };
        if !changes.is_empty() {
            try_join_all(self.own_targets(targets).into_iter().map(give)).await?;
        }
        self.design_seq = page.last_seq;
        Ok(())
    }

    /// Copies in the source's own order, one batch at a time, with a mark after each. Returns the number of
    /// changes.
    pub async fn copy_documents(
        &mut self,
        targets: &mut [Target],
        pace: &Pace<'_>,
        held: bool,
    ) -> Result<usize, Fault> {
        let (mut targets, range) = (self.own_targets(targets), self.copy.range);
        let floor = targets.iter().map(|target| target.shares[&range].floor).min().unwrap_or(0);
        let mut replications =
            Vec::from_iter(targets.iter().map(|target| target.shares[&range].documents.clone()));
        if !self.keeps_checkpoints {
            replications.iter_mut().for_each(|replication| replication.tuning.checkpoint_every = None);
        }
        let sessions = try_join_all(replications.iter().map(Replication::open)).await?;
        let mut sessions = Vec::from_iter(sessions.into_iter().map(Session::unvalidated));
        let checkpoints = Vec::from_iter(sessions.iter().map(|session| &session.seq));
        let mut since = self.since.clone().unwrap_or_else(|| earliest(&checkpoints));
        let (feed, mut count) = (self.feed(false), 0);
        loop {
            let page = feed.page(&since, PAGE, true).await?;
            let mut rest = &page.changes[..];
            loop {
                let at = rest.first().map_or(0, |change| position(&change.seq));
                let cut = self.cuts.range(at..).next().copied().unwrap_or(u64::MAX);
                let most = if held || !(floor..=self.end).contains(&at) { PAGE } else { self.batch };
                let length = rest.iter().take(most).take_while(|change| position(&change.seq) <= cut).count();
                let (batch, later) = rest.split_at(length);
                since = match batch.last() {
                    Some(last) if !later.is_empty() => last.seq.clone(),
                    _ => page.last_seq.clone(),
                };
                let copied = self.copy_batch(batch, &replications, &sessions, &mut targets).await?;
                try_join_all(targets.iter_mut().map(|target| self.mark(target, &since))).await?;
                self.since = Some(since.clone());
                sessions.iter_mut().for_each(|session| session.advance(since.clone(), Vec::new()));
                try_join_all(sessions.iter_mut().map(Session::checkpoint_if_due)).await?;
                pace.spend(copied, held).await;
                (count, rest) = (count + batch.len(), later);
                if rest.is_empty() {
                    break;
                }
            }
            if page.last {
                try_join_all(sessions.iter_mut().map(Session::checkpoint)).await?;
                self.keeps_checkpoints = false;
                return Ok(count);
            }
        }
    }

    /// Copies one batch, and returns how many documents the targets were given in all. `replications`,
    /// `sessions` and `targets` are parallel lists.
    async fn copy_batch(
        &self,
        batch: &[Change],
        replications: &[Replication],
        sessions: &[Session<'_>],
        targets: &mut [&mut Target],
    ) -> Result<usize, Fault> {
        let mut given = 0;
        for (target, replication) in targets.iter_mut().zip(replications) {
            let admitted = batch.iter().filter(|change| replication.filter.admits(&change.id)).count();
            if admitted > 0 {
                target.will_change();
            }
            given += admitted;
        }
        // `fan_out` does not ask what a target already has, so it gets only batches that no earlier try can
        // have copied.
        let is_new = batch.first().is_some_and(|first| position(&first.seq) > self.end)
            || targets.iter().all(|target| target.was_empty);
        let left = match is_new && self.copy.at.kind().validates_without_harm() {
            true => &fan_out(replications, batch).await?,
            false => batch,
        };
        let refused = try_join_all(sessions.iter().map(|session| session.copy(left))).await?;
        match targets.iter().zip(&refused).find_map(|(target, refused)| Some((target, refused.first()?))) {
            Some((target, doc)) => Err(refusal_of(&target.copy, doc)),
            None => Ok(given),
        }
    }

    /// Adds a mark: whoever has read the source up to `seq` has seen all that the target now has from it.
    async fn mark(&self, target: &mut Target, seq: &Value) -> Result<(), Fault> {
        let share = &target.shares[&self.copy.range];
        let edge = (self.epoch, target.epoch, share.range);
        if let Some(read) = Position::of(seq).number().filter(|read| *read >= share.floor) {
            let mark = (read, target.end().await?);
            target.lineage.mark(edge, mark, MARKS + self.cuts.len().min(MARKS), false);
        }
        Ok(())
    }

    /// Copies the `_local` documents, which the changes feed omits. The future can run beside a round.
    pub fn copy_locals(&self, targets: &[Target]) -> impl Future<Output = Result<(), Fault>> + use<> {
        let shares = targets.iter().filter_map(|target| Some((target, target.shares.get(&self.copy.range)?)));
        let shares = shares.map(|(target, share)| {
            (target.copy.clone(), share.documents.filter.clone(), share.locals.clone())
        });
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn targets_with_different_checkpoints_go_on_from_the_earliest() {
        assert_eq!(earliest(&[&json!(7), &json!(3), &json!(9)]), 3);
        assert_eq!(earliest(&[&json!("7-opaque"), &json!("7-opaque")]), "7-opaque");
        assert_eq!(earliest(&[&json!("7-opaque"), &json!("9-other")]), 0);
    }
}
