//! Keeping `_local` documents, which replication leaves out, on every copy of their shard.

use futures_util::FutureExt;
use sectional_cluster::Rank;
use sectional_cluster::ledger::Action;
use sectional_core::Refusal;

use super::spread::{Copies, Spread};

/// Makes the other copies hold the document as the first does, or not at all.
pub async fn spread(spread: &Spread<'_>, id: &str) -> Result<Copies, Refusal> {
    let (first, topology) = (spread.first, &spread.pass.topology);
    let shard = topology.map.layout(&first.db).home(id);
    let stored = if shard.copies.len() > 1 { first.at.find(id).await? } else { None };
    let cluster = spread.caller.cluster();
    let deletion = Action::DeleteLocal { id: id.into() };
    let mut away = topology.copies(&first.db, shard, &spread.caller.headers);
    away.retain(|copy| stored.is_none() && copy.node != first.node && cluster.rank(copy) >= Rank::Down);
    // Healing fills in what a copy lacks, but would take a deleted document for one that the others lack.
    if !away.is_empty() {
        cluster.owe(&first.db, deletion.clone(), &away).await;
    }
    let apply = |copy: sectional_cluster::copy::Copy| {
        let (id, stored, cluster, deletion) =
            (id.to_string(), stored.clone(), cluster.clone(), deletion.clone());
        async move {
            let Some(doc) = stored else {
                let removed = copy.at.remove(&id).await;
                if removed.is_err() {
                    cluster.owe(&copy.db, deletion, std::slice::from_ref(&copy)).await;
                }
                return removed;
            };
            copy.put_local(&id, &doc).await
        }
        .boxed()
    };
    spread.each_copy(apply).await
}
