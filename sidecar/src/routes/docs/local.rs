//! Keeping `_local` documents, which replication leaves out, on every copy of their shard.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::FutureExt;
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
    let mut missed = topology.copies(&first.db, shard, &propagation.caller.headers);
    missed.retain(|copy| !reached.lock().contains(&copy.node));
    // A missed deletion is recorded in the catalogue. A sync only fills in what a copy lacks, so it would
    // otherwise bring the document back from the copies that missed the deletion.
    if stored.is_none() && !missed.is_empty() {
        let unrecorded = |cause: Refusal| {
            Refusal::unavailable(format!(
                "The document is deleted on some copies only, and may come back. {}",
                cause.reason
            ))
        };
        propagation.caller.cluster().owe_deletion(&first.db, id, &missed).await.map_err(unrecorded)?;
    }
    Ok(copies)
}
