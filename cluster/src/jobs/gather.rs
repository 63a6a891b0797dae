//! Bringing a job's source the writes that only the other copies of its shard have.
//!
//! A proxy that cannot reach the source acknowledges writes on the other copies, and only that proxy knows.
//! Without gathering, the new copies would lack such a write from the switch until the verify stage.

use std::sync::atomic::Ordering;

use futures_util::future::try_join_all;
use sectional_core::Refusal;

use crate::Fault;
use crate::catalogue::View;
use crate::copy::Copy;
use crate::couch::Fence;
use crate::repair::{Checker, Depth, sync_replication};
use crate::replicator::Replication;

/// A replication from each other copy that is up and whole, to a source.
#[derive(Default)]
pub(super) struct Gathering(Vec<(Replication, Fence)>);

impl Gathering {
    /// Opens the replications at the checkpoints of the background sync. A single proxy opens none, since it
    /// knows what its source lacks.
    pub async fn open(checker: &Checker, view: &View, sources: &[Copy]) -> Result<Gathering, Fault> {
        let (topology, mut gathering) = (checker.catalogue.nodes.topology(), Gathering::default());
        if !checker.catalogue.maps.is_shared() {
            return Ok(gathering);
        }
        for source in sources {
            let (id, _) = checker.check(source, Depth::Any).await?.ids().ok_or_else(Fence::broken)?;
            let shard = topology.map.layout(&source.db).shard(source.range).ok_or_else(Fence::broken)?;
            for other in topology.copies(&source.db, shard, &source.at.headers) {
                if other.node == source.node || other.is_down() {
                    continue;
                }
                let condition = checker.check(&other, Depth::Any).await?;
                if condition.is_whole()
                    && let Some((other_id, _)) = condition.ids()
                {
                    let mut replication = sync_replication((&other, other_id), (source, id));
                    let fence = checker.fence(view, [source, &other])?;
                    replication.since = Some(fence.around(replication.open()).await?.seq);
                    replication.tuning.checkpoint_every = None;
                    gathering.0.push((replication, fence));
                }
            }
        }
        Ok(gathering)
    }

    /// Copies what has come since the last round. Returns how many revisions all rounds have copied.
    pub async fn round(&mut self) -> Result<u64, Fault> {
        let rounds = self.0.iter_mut().map(async |(replication, fence)| {
            let session = fence.around(replication.run()).await?;
            if !session.rejected.is_empty() {
                return Err(Refusal::unavailable("The first copy has yet to be synced.").into());
            }
            replication.since = Some(session.seq);
            Ok::<_, Fault>(replication.progress.docs_written.load(Ordering::Relaxed))
        });
        Ok(try_join_all(rounds).await?.into_iter().sum())
    }
}
