//! Replicating one copy of a shard to another.

use std::sync::atomic::Ordering;

use sectional_core::DbName;
use tokio::sync::Semaphore;

use super::check::Checker;
use crate::copy::{Copy, Kin};
use crate::copy_states::Problem;
use crate::protocol::marker::CopyId;
use crate::replicator::transfer::Link;
use crate::replicator::{Filter, Replication, digest};
use crate::{Fault, Position};

/// Marks kept for each pair of copies. They thin out with age.
const PEER_MARKS: usize = 32;
/// Lag is counted among this many changes past the checkpoint.
const LAG_WINDOW: usize = 2000;

/// A copy that agrees with its record.
#[derive(Clone, Copy)]
pub(super) struct End<'a> {
    pub copy: &'a Copy,
    pub id: CopyId,
    pub epoch: CopyId,
}

/// Its id names both copies as they now are, so a copy that is made anew starts from zero.
fn replication(from: End, to: End, purpose: &str) -> Replication {
    let id = from.copy.own_prefix.clone() + &digest(&format!("{purpose} {} {}", from.id, to.id));
    Replication::internal(from.copy.at.clone(), to.copy.at.clone(), id, Filter::default())
}

/// Replicates one way, and records how far, so that a feed can go on in `from` if `to` is lost.
/// It returns how many revisions were written.
pub(super) async fn sync(from: End<'_>, to: End<'_>, with_locals: bool) -> Result<u64, Problem> {
    // Each node keeps its own log of its databases.
    if from.copy.db.as_str() == DbName::NODE_LOG {
        return Ok(0);
    }
    let replication = replication(from, to, "sync");
    let session = replication.run().await?;
    if !session.rejected.is_empty() {
        return Err(Problem::Refuses(session.rejected));
    }
    if with_locals {
        from.copy.copy_locals_to(to.copy, |_| true, false).await?;
    }
    if !replication.progress.checkpointed_source_seq.lock().is_null()
        && let Some(reached_by) = Position::of(&to.copy.at.update_seq().await?).number()
    {
        let mut peers = from.copy.lineage(Kin::Peers).await?;
        peers.mark(
            (to.epoch, from.epoch, from.copy.range),
            (reached_by, session.seq.clone()),
            PEER_MARKS,
            true,
        );
        from.copy.set_lineage(Kin::Peers, &peers).await?;
    }
    Ok(replication.progress.docs_written.load(Ordering::Relaxed))
}

/// Gives an empty copy everything that another has. It returns how many revisions were written.
pub(super) async fn fill(from: End<'_>, to: End<'_>) -> Result<u64, Problem> {
    if from.copy.db.as_str() == DbName::NODE_LOG {
        return Ok(0);
    }
    // Design documents come last: a validation function may refuse documents older than itself.
    for (purpose, design) in [("fill", false), ("fill-design", true)] {
        let filter = Filter { design: Some(design), ..Filter::default() };
        Replication { filter, ..replication(from, to, purpose) }.run().await?;
    }
    let written = sync(from, to, true).await?;
    to.copy.set_lineage(Kin::Ancestors, &from.copy.whole_lineage().await?).await?;
    Ok(written)
}

/// Calls a copy whole, unless it has been made anew or restarted since it had this epoch.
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
    if is_same { Ok(()) } else { Err(crate::couch::Fence::broken()) }
}

/// How many revisions `from` has that `to` lacks. Each copy comes with its id.
pub(crate) async fn lag(
    (from, from_id): (&Copy, CopyId),
    (to, to_id): (&Copy, CopyId),
) -> Result<usize, Fault> {
    let replication =
        replication(End { copy: from, id: from_id, epoch: 0 }, End { copy: to, id: to_id, epoch: 0 }, "sync");
    let page = replication.page(&replication.open().await?.seq, LAG_WINDOW, false).await?;
    let leaves = page.changes.iter().map(|change| (change.id.as_str(), &change.changes[..]));
    Ok(Link::between(&from.at, &to.at, &Semaphore::new(1)).missing(leaves).await?.len())
}
