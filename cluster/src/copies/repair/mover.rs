//! The one way in which revisions go from a copy to others, for syncs, refills and jobs alike.
//!
//! Each page of the source's feed is read once, and so is each revision, however many targets there are.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde_json::Value;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::check::Checker;
use crate::nodes::copy::{Copy, Leaf};
use crate::protocol::copy_state::Rank;
use crate::protocol::cutover::holds;
use crate::replicator::compare::missing;
use crate::replicator::transfer::{Link, Wanted};
use crate::replicator::{Change, Checkpoint, Filter, Page, Rejected, Replication, fan_out, waiver};
use crate::{Fault, Position};

/// The most changes in a page.
pub(crate) const PAGE: usize = 2000;
/// A page is carried in parts side by side, with this many changes for each target.
const PART: usize = 500;
/// The most refused documents that are remembered.
const MOST_REFUSED: usize = 100;
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// A copy that is given revisions.
#[derive(Clone)]
pub(crate) struct Lane {
    pub copy: Copy,
    /// Which of the source's documents it takes.
    pub filter: Filter,
    /// Whether it is taken to have none of them, so that it is not asked.
    pub is_new: bool,
    /// The name of the checkpoints on both ends, if any are kept.
    pub checkpoint: Option<String>,
}

impl Lane {
    pub fn to(copy: &Copy) -> Lane {
        Lane { copy: copy.clone(), filter: Filter::default(), is_new: false, checkpoint: None }
    }
}

/// What one target was given.
#[derive(Default)]
pub(crate) struct Carried {
    pub revisions: usize,
    pub refused: Vec<Rejected>,
}

impl Carried {
    fn add(&mut self, more: Carried) {
        self.revisions += more.revisions;
        self.refused.extend(more.refused);
        self.refused.truncate(MOST_REFUSED);
    }
}

impl Checker {
    /// Whether clients may be reading a copy.
    pub(super) fn is_in_use(&self, copy: &Copy) -> bool {
        holds(self.catalogue.nodes.topology().layout(&copy.db), &copy.node, copy.range)
            && self.states.state(copy).rank() < Rank::Down
    }

    /// The revisions among `changes` that a target lacks, and should have.
    async fn wanted(&self, source: &Copy, lane: &Lane, changes: &[Change]) -> Result<Vec<Wanted>, Fault> {
        let offered = Vec::from_iter(changes.iter().filter(|change| lane.filter.admits(&change.id)).cloned());
        if lane.is_new && offered.iter().all(|change| !change.id.starts_with("_design/")) {
            let each = |Change { id, changes, .. }: Change| {
                changes.into_iter().map(move |rev| Wanted { id: id.clone(), rev, ancestors: Vec::new() })
            };
            return Ok(offered.into_iter().flat_map(each).collect());
        }
        let lacking = missing(&source.at, &lane.copy.at, &offered).await?;
        match !lacking.is_empty() && self.is_in_use(&lane.copy) {
            true => self.without_outgrown(source, &lane.copy, lacking).await,
            false => Ok(lacking),
        }
    }

    /// Gives each target what it lacks of some of a source's changes. Returns an outcome for each.
    pub async fn carry(
        &self,
        source: &Copy,
        lanes: &[Lane],
        changes: &[Change],
    ) -> Result<Vec<Carried>, Fault> {
        // A waiver that a crash has left on the source shows in its feed.
        let has_waiver = |change: &&Change| {
            change.id.starts_with("_design/") && change.changes.iter().any(|rev| Leaf::is_waiver(rev))
        };
        let waived = Vec::from_iter(changes.iter().filter(has_waiver).map(|change| change.id.clone()));
        if !waived.is_empty() {
            waiver::withdraw(&source.at, waived).await?;
        }
        let mut all = Vec::from_iter(lanes.iter().map(|_| Carried::default()));
        let parts =
            changes.chunks(PART * lanes.len().max(1)).map(|part| self.carry_part(source, lanes, part));
        for part in try_join_all(parts).await? {
            all.iter_mut().zip(part).for_each(|(whole, part)| whole.add(part));
        }
        Ok(all)
    }

    async fn carry_part(
        &self,
        source: &Copy,
        lanes: &[Lane],
        changes: &[Change],
    ) -> Result<Vec<Carried>, Fault> {
        let wanted = try_join_all(lanes.iter().map(|lane| self.wanted(source, lane, changes))).await?;
        let counts = Vec::from_iter(wanted.iter().map(Vec::len));
        let targets = Vec::from_iter(lanes.iter().map(|lane| &lane.copy.at));
        let left = fan_out(&source.at, &targets, wanted).await?;
        let gives = lanes.iter().zip(&left).map(|(lane, left)| self.give(source, &lane.copy, left));
        let outcome = |(refused, count): (Vec<Rejected>, usize)| Carried {
            revisions: count.saturating_sub(refused.len()),
            refused,
        };
        Ok(try_join_all(gives).await?.into_iter().zip(counts).map(outcome).collect())
    }

    /// Gives `to` the leaves that it lacks of one document, and returns those that it refuses.
    pub async fn carry_document(&self, from: &Copy, to: &Copy, id: &str) -> Result<Vec<Rejected>, Fault> {
        let changes = from.at.leaves(id).await?.iter().map(|(leaf, _)| leaf.rev()).collect();
        let change = Change { id: id.into(), seq: Value::Null, changes };
        Ok(self.carry(from, &[Lane::to(to)], &[change]).await?.remove(0).refused)
    }

    /// Writes revisions of `from` to `to`, whatever its validation functions say. Returns the revisions that are
    /// refused all the same.
    pub async fn give(&self, from: &Copy, to: &Copy, wanted: &[Wanted]) -> Result<Vec<Rejected>, Fault> {
        let connections = Semaphore::new(8);
        let link = Link::between(&from.at, &to.at, &connections);
        let refused = link.copy(wanted).await?.rejected;
        // No client may read a waiver. The next pass over the database puts the copy back in use.
        if link.can_overrule(&refused) && self.is_in_use(to) {
            self.states.mark(&to.db, &to.node);
            self.states.until_unread().await;
        }
        link.overrule(wanted, refused).await
    }
}

/// A `seq` that is no later than any of `seqs`. It is 0 if they cannot be compared.
fn earliest(seqs: &[&Value]) -> Value {
    let is_comparable = |seq: &&Value| {
        *seq == seqs[0] || [*seq, seqs[0]].iter().all(|seq| Position::of(seq).number().is_some())
    };
    match seqs.iter().min_by_key(|seq| Position::of(seq).rough_number()) {
        Some(seq) if seqs.iter().all(is_comparable) => (*seq).clone(),
        _ => 0.into(),
    }
}

/// A source's feed on its way to some targets.
pub(crate) struct Mover {
    checker: Arc<Checker>,
    source: Copy,
    feed: Replication,
    lanes: Vec<Lane>,
    checkpoints: Vec<(Replication, Checkpoint)>,
    saved_at: Instant,
    /// Every change up to here has been offered to the targets.
    pub since: Value,
    /// What each target has been given since the caller last took this.
    pub carried: Vec<Carried>,
}

impl Mover {
    /// Begins at the earliest of the lanes' checkpoints. With `design`, only design documents are moved, or none.
    pub async fn open(
        checker: &Arc<Checker>,
        source: &Copy,
        design: Option<bool>,
        mut lanes: Vec<Lane>,
    ) -> Result<Mover, Fault> {
        let to = |target: &Copy, name: String| {
            Replication::internal(
                source.at.clone(),
                target.at.clone(),
                name,
                Filter { design, ..Filter::default() },
            )
        };
        lanes.iter_mut().for_each(|lane| lane.filter.design = design);
        let named =
            Vec::from_iter(lanes.iter().filter_map(|lane| Some(to(&lane.copy, lane.checkpoint.clone()?))));
        let read = try_join_all(named.iter().map(|lane| Checkpoint::read(lane, None))).await?;
        let since = match read.len() == lanes.len() {
            true => earliest(&Vec::from_iter(read.iter().map(|checkpoint| &checkpoint.start))),
            false => 0.into(),
        };
        Ok(Mover {
            checker: checker.clone(),
            source: source.clone(),
            feed: to(source, String::new()),
            checkpoints: named.into_iter().zip(read).collect(),
            saved_at: Instant::now(),
            since,
            carried: lanes.iter().map(|_| Carried::default()).collect(),
            lanes,
        })
    }

    /// The page that comes next, which has yet to be carried.
    pub async fn read(&self, limit: usize) -> Result<Page, Fault> {
        self.feed.page(&self.since, limit, false).await
    }

    /// As `read`, for all that the source has. It is for a mover of design documents, which are few.
    pub async fn read_all(&self) -> Result<Page, Fault> {
        let mut all = Page { changes: Vec::new(), last_seq: self.since.clone(), last: false };
        while !all.last {
            let Page { changes, last_seq, last } = self.feed.page(&all.last_seq, PAGE, false).await?;
            all.changes.extend(changes.into_iter().filter(|change| self.feed.filter.admits(&change.id)));
            (all.last_seq, all.last) = (last_seq, last);
        }
        Ok(all)
    }

    /// How many changes the source had left after the page that was read last, or 0 if it does not say.
    pub fn pending(&self) -> u64 {
        self.feed.progress.changes_pending.load(Ordering::Relaxed)
    }

    /// Carries a page, and meanwhile reads up to `limit` changes that follow it, unless it was the last.
    pub async fn step(&mut self, page: &Page, limit: usize) -> Result<Option<Page>, Fault> {
        let ahead = async {
            if page.last { Ok(None) } else { self.feed.page(&page.last_seq, limit, false).await.map(Some) }
        };
        let carrying = Box::pin(self.checker.carry(&self.source, &self.lanes, &page.changes));
        let (carried, next) = tokio::try_join!(carrying, ahead)?;
        self.carried.iter_mut().zip(carried).for_each(|(whole, part)| whole.add(part));
        self.since = page.last_seq.clone();
        // A checkpoint never passes a refused document, so that it is offered again.
        if self.refusal().is_some() {
            self.checkpoints.clear();
        }
        if self.saved_at.elapsed() >= SAVE_EVERY {
            self.save().await?;
        }
        Ok(next)
    }

    /// Carries all that the source has, and says whether that has moved the checkpoints.
    pub async fn run(&mut self) -> Result<bool, Fault> {
        let (began_at, mut next) = (self.since.clone(), Some(self.read(PAGE).await?));
        while let Some(page) = next {
            next = self.step(&page, PAGE).await?;
        }
        self.save().await?;
        Ok(!self.checkpoints.is_empty() && self.since != began_at)
    }

    /// Writes the checkpoints that have moved.
    pub async fn save(&mut self) -> Result<(), Fault> {
        self.saved_at = Instant::now();
        let since = &self.since;
        let moved = self
            .checkpoints
            .iter_mut()
            .filter_map(|(of, checkpoint)| checkpoint.record(of, since).then(|| checkpoint.write(of)));
        try_join_all(Vec::from_iter(moved)).await.map(drop)
    }

    /// Leaves the checkpoints where they are from now on.
    pub fn stop_saving(&mut self) {
        self.checkpoints.clear();
    }

    /// The first document that a target has refused.
    pub fn refusal(&self) -> Option<(&Copy, &Rejected)> {
        self.lanes
            .iter()
            .zip(&self.carried)
            .find_map(|(lane, carried)| Some((&lane.copy, carried.refused.first()?)))
    }

    /// How many revisions the targets were given in all since the last call, which also forgets their refusals.
    pub fn take_count(&mut self) -> usize {
        self.carried.iter_mut().map(|carried| std::mem::take(carried).revisions).sum()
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
