//! Replicating one copy of a shard to another.

use std::sync::Arc;

use sectional_core::DbName;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::check::Checker;
use super::mover::{Lane, Mover};
use super::users;
use crate::copies::states::Problem;
use crate::nodes::copy::{Copy, Kin};
use crate::protocol::marker::CopyId;
use crate::replicator::transfer::Link;
use crate::replicator::{Change, Filter, Replication, digest};
use crate::{Fault, Position};

/// How many lineage marks are kept for each pair of copies. Older marks are kept further apart.
const PEER_MARKS: usize = 32;
/// Lag is counted in pages of this many changes past the checkpoint, up to the first page that has any.
const LAG_WINDOW: usize = 2000;
/// A revision that reaches a copy within this time does not count as lag.
const IN_TRANSIT: std::time::Duration = std::time::Duration::from_millis(250);

/// A copy that agrees with its record.
#[derive(Clone, Copy)]
pub(crate) struct End<'a> {
    pub copy: &'a Copy,
    pub id: CopyId,
    pub epoch: CopyId,
}

/// The name of a checkpoint between two copies. It has both copies' ids, so work starts from zero when either
/// copy is made anew.
fn checkpoint(from: End, to: End, purpose: &str) -> String {
    from.copy.own_prefix.clone() + &digest(&format!("{purpose} {} {}", from.id, to.id))
}

/// The lane by which `to` is synced from `from`.
pub(crate) fn sync_lane(from: End, to: End) -> Lane {
    Lane { checkpoint: Some(checkpoint(from, to, "sync")), ..Lane::to(to.copy) }
}

/// For reading the changes that a sync has yet to carry.
fn unsynced(from: End, to: End) -> Replication {
    let name = checkpoint(from, to, "sync");
    Replication::internal(from.copy.at.clone(), to.copy.at.clone(), name, Filter::default())
}

/// Replicates one way, and records in `from`'s lineage how far, so that a feed can go on in `from`
/// if `to` is lost. Returns how many revisions were written.
pub(super) async fn sync(checker: &Arc<Checker>, from: End<'_>, to: End<'_>) -> Result<u64, Problem> {
    // Each node keeps its own log of its databases, so that log is never synced.
    if from.copy.db.as_str() == DbName::NODE_LOG {
        return Ok(0);
    }
    if from.copy.may_hold_users() && from.copy.at.kind().is_modern() {
        users::resolve_rehashes(&unsynced(from, to)).await?;
    }
    let mut mover = Mover::open(checker, from.copy, None, vec![sync_lane(from, to)]).await?;
    let has_moved = mover.run().await?;
    let carried = mover.carried.remove(0);
    if !carried.refused.is_empty() {
        return Err(Problem::Refuses(carried.refused));
    }

    if has_moved && let Some(reached_by) = Position::of(&to.copy.at.update_seq().await?).number() {
        let mut peers = from.copy.lineage(Kin::Peers).await?;
        peers.mark((to.epoch, from.epoch, from.copy.range), (reached_by, mover.since), PEER_MARKS);
        from.copy.set_lineage(Kin::Peers, &peers).await?;
    }
    Ok(carried.revisions as u64)
}

/// Gives an empty copy everything that another has. Returns how many revisions the closing sync wrote.
pub(super) async fn fill(checker: &Arc<Checker>, from: End<'_>, to: End<'_>) -> Result<u64, Problem> {
    if from.copy.db.as_str() == DbName::NODE_LOG {
        return Ok(0);
    }
    // Design documents come last, so that no validation function has to be waived.
    for (purpose, design) in [("fill", false), ("fill-design", true)] {
        let lane = Lane { checkpoint: Some(checkpoint(from, to, purpose)), ..Lane::to(to.copy) };
        Mover::open(checker, from.copy, Some(design), vec![lane]).await?.run().await?;
    }
    let written = sync(checker, from, to).await?;
    from.copy.copy_locals_to(to.copy, |_| true, false).await?;
    let (theirs, ours) = tokio::try_join!(checker.count_of(from.copy), to.copy.at.update_seq())?;
    checker.raise_count(to.copy, theirs, &ours).await?;
    to.copy.set_lineage(Kin::Ancestors, &from.copy.whole_lineage().await?).await?;
    Ok(written)
}

impl Checker {
    /// A copy's part of the count in front of a `seq`.
    pub async fn count_of(&self, copy: &Copy) -> Result<u64, Fault> {
        let end = Position::of(&copy.at.update_seq().await?).rough_number();
        Ok(end.saturating_add(self.states.head_start(copy)))
    }

    /// Raises the head start of a new copy that ends at `end`, so that it counts for at least `count`, as the
    /// copies that it was made from did. A new copy has had fewer updates, since only leaves are replicated.
    pub async fn raise_count(&self, copy: &Copy, count: u64, end: &Value) -> Result<(), Fault> {
        let head_start = count.saturating_sub(Position::of(end).rough_number());
        if head_start <= self.states.head_start(copy) {
            return Ok(());
        }
        self.edit_label(copy, |label| label.head_start = head_start).await
    }
}

/// Marks a copy as whole. Fails if the copy has been made anew, or its node restarted, since it had
/// this epoch.
pub(crate) async fn finish_fill(
    checker: &Checker,
    copy: &Copy,
    epoch: CopyId,
    unproven: bool,
) -> Result<(), Fault> {
    let mut is_same = false;
    let finish = checker.edit_label(copy, |label| {
        is_same = label.epoch() == epoch;
        if is_same {
            (label.marker.filling, label.unproven) = (false, unproven);
        }
    });
    finish.await?;
    if is_same { Ok(()) } else { Err(crate::nodes::couch::Fence::broken()) }
}

/// How many revisions `from` has that `to` lacks. Each copy comes with its id.
pub(crate) async fn lag(from: (&Copy, CopyId), to: (&Copy, CopyId)) -> Result<usize, Fault> {
    let [from, to] = [from, to].map(|(copy, id)| End { copy, id, epoch: 0 });
    let (replication, from, to) = (unsynced(from, to), from.copy, to.copy);
    let (mut since, connections) = (replication.open().await?.seq, Semaphore::new(1));
    let link = Link::between(&from.at, &to.at, &connections);
    loop {
        let page = replication.page(&since, LAG_WINDOW, false).await?;
        let lag = lag_among(&link, &page.changes).await?;
        if lag > 0 || page.last {
            return Ok(lag);
        }
        since = page.last_seq;
    }
}

async fn lag_among(link: &Link<'_>, changes: &[Change]) -> Result<usize, Fault> {
    let lacking =
        link.missing(changes.iter().map(|change| (change.id.as_str(), &change.changes[..]))).await?;
    if lacking.is_empty() {
        return Ok(0);
    }
    // Under load some write is always on its way, so only what is still missing after a pause counts.
    tokio::time::sleep(IN_TRANSIT).await;
    Ok(link
        .missing(lacking.iter().map(|lacks| (lacks.id.as_str(), std::slice::from_ref(&lacks.rev))))
        .await?
        .len())
}
