//! Keeping `_local` documents, which replication leaves out, on every copy of their shard.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use sectional_cluster::Fault;
use sectional_cluster::copy::{Copy, as_local_edit};
use sectional_core::Refusal;

use super::propagate::{Copies, Propagation};
use crate::Sidecar;
use crate::shared::Member;

/// How often a late delivery follows further changes of its document. A sync does the rest.
const MAX_ROUNDS: usize = 3;

/// What the first copy has done with a `_local` document.
pub enum Change {
    Deletion,
    /// It has stored this plain document for a member. The other copies get it in batches.
    Checkpoint(Member, Bytes),
    /// The first copy has to be asked.
    Unknown,
}

/// Stores a document under the revision that it has, together with others that wait for the copy.
async fn put_in_batch(sidecar: &Sidecar, copy: &Copy, doc: &[u8]) -> Result<bool, Fault> {
    Ok(sidecar
        .docs
        .puts
        .put(copy, as_local_edit(doc).into())
        .await?
        .is_some_and(|reply| reply.status.is_success()))
}

/// Makes `copy` hold `stored`, which the first copy held. Once the client has its answer, it may change the document
/// again, and this delivery may be overtaken. So a late one goes by what the first copy has by then.
async fn deliver(
    batches: Option<&Sidecar>,
    (first, copy): (&Copy, &Copy),
    id: &str,
    mut stored: Option<Bytes>,
    is_answered: &AtomicBool,
) -> Result<(), Fault> {
    if is_answered.load(Ordering::SeqCst) {
        stored = first.at.find(id).await?;
    }
    for _ in 0..MAX_ROUNDS {
        match (&stored, batches) {
            (Some(doc), Some(sidecar)) if put_in_batch(sidecar, copy, doc).await? => {}
            (Some(doc), _) => copy.put_local(id, doc).await?,
            (None, _) => copy.at.remove(id).await?,
        }
        let Some(doc) = stored.filter(|_| is_answered.load(Ordering::SeqCst)) else { break };
        stored = first.at.find(id).await?;
        if stored == Some(doc) {
            break;
        }
    }
    Ok(())
}

/// Gives the other copies the first copy's version of the document, or deletes theirs. After a deletion the first
/// is not asked, since a sync may have given it the document again.
pub async fn propagate(propagation: &Propagation<'_>, id: &str, change: Change) -> Result<Copies, Refusal> {
    let (first, topology) = (propagation.first, &propagation.pass.topology);
    let shard = topology.layout(&first.db).home(id);
    let was_deleted = matches!(change, Change::Deletion);
    let (member, stored) = match change {
        Change::Checkpoint(member, stored) => (Some(member), Some(stored)),
        Change::Unknown if shard.copies.len() > 1 => (None, first.at.find(id).await?),
        _ => (None, None),
    };
    if stored.is_none() && shard.copies.len() > 1 && !was_deleted {
        // Another client has deleted it, or the first copy has lost it. No other copy is known to agree.
        let wanted = propagation.w.unwrap_or(topology.map.w.of(shard.copies.len()));
        return Ok(Copies { got: 1, wanted });
    }
    let reached = Arc::new(Mutex::new(BTreeSet::from([first.node.clone()])));
    let is_answered = Arc::new(AtomicBool::new(false));
    let apply = |mut copy: Copy| {
        let batches = member.as_ref().map(|member| {
            copy.at = member.as_ours(&copy.at);
            propagation.caller.sidecar.clone()
        });
        let (first, id, stored) = (first.clone(), id.to_string(), stored.clone());
        let (reached, is_answered) = (reached.clone(), is_answered.clone());
        async move {
            deliver(batches.as_deref(), (&first, &copy), &id, stored, &is_answered).await?;
            reached.lock().insert(copy.node);
            Ok(())
        }
        .boxed()
    };
    let copies = propagation.each_copy(apply).await;
    is_answered.store(stored.is_some(), Ordering::SeqCst);
    let copies = copies?;
    if stored.is_some() || shard.copies.len() == 1 {
        return Ok(copies);
    }
    // A sync only fills in what a copy lacks, so it may have brought the document back from a copy that was reached
    // later. If one was not reached at all, the deletion is recorded, and each copy carries it out again.
    let all = topology.copies(&first.db, shard, &propagation.caller.headers);
    let has_reached_all = reached.lock().len() == all.len();
    if !has_reached_all || try_join_all(all.iter().map(|copy| copy.at.remove(id))).await.is_err() {
        let unrecorded = |cause: Refusal| {
            Refusal::unavailable(format!(
                "The document is deleted on some copies only, and may come back. {}",
                cause.reason
            ))
        };
        propagation.caller.cluster().owe_deletion(&first.db, id).await.map_err(unrecorded)?;
    }
    Ok(copies)
}
