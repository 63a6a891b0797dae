//! Keeping `_local` documents, which replication leaves out, on every copy of their shard.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use sectional_cluster::copy::Copy;
use sectional_core::Refusal;

use super::propagate::{Copies, Propagation};

/// Gives the other copies the first copy's version of the document, or deletes theirs if it has none.
pub async fn propagate(propagation: &Propagation<'_>, id: &str) -> Result<Copies, Refusal> {
    let (first, topology) = (propagation.first, &propagation.pass.topology);
    let shard = topology.map.layout(&first.db).home(id);
    let stored = if shard.copies.len() > 1 { first.at.find(id).await? } else { None };
    let reached = Arc::new(Mutex::new(BTreeSet::from([first.node.clone()])));
    let apply = |copy: Copy| {
        let (id, stored, reached) = (id.to_string(), stored.clone(), reached.clone());
        async move {
            match stored {
                Some(doc) => copy.put_local(&id, &doc).await?,
                None => copy.at.remove(&id).await?,
            }
            reached.lock().insert(copy.node);
            Ok(())
        }
        .boxed()
    };
    let copies = propagation.each_copy(apply).await?;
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
