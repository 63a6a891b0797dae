//! The gate that every write passes, so that a job can hold a range and wait for writes in flight.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, Layout, Map, Phase, Refusal};

use crate::couch::Fence;
use crate::nodes::Nodes;
use crate::topology::Topology;

/// A hold lasts well under a second, unless its job's owner dies and another must take over.
const LONGEST_HOLD: Duration = Duration::from_secs(15);

/// How many writes are in flight, by the version of their map and their database.
#[derive(Default, Clone)]
pub(crate) struct Gate(Arc<Mutex<BTreeMap<(u64, DbName), usize>>>);

/// Leave to write by one version of the map.
pub struct Pass {
    pub topology: Arc<Topology>,
    /// Holds until the database is deleted.
    pub life: Fence,
    /// Holds until it is deleted or purged. Revisions that were read before may not be stored after.
    pub history: Fence,
    /// The stretch of this proxy's lease in which the write began.
    pub(crate) tenure: Option<u64>,
    gate: Gate,
    key: (u64, DbName),
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut flying = self.gate.0.lock();
        match flying.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(flying.remove(&self.key)),
        }
    }
}

impl Gate {
    /// Whether the writes that `map` must wait for have ended: those under older maps, to a
    /// database that it holds.
    pub fn is_drained(&self, map: &Map) -> bool {
        let is_held = |db: &DbName| map.layout(db).shards.iter().any(|shard| shard.phase == Phase::Held);
        !self.0.lock().keys().any(|(version, db)| *version < map.version && is_held(db))
    }

    /// Waits until none of the ids' shards is held. With no ids, the write concerns all shards.
    pub async fn enter(&self, nodes: &Nodes, db: &DbName, ids: &[&str]) -> Result<Pass, Refusal> {
        let held = |layout: &Layout| match ids {
            [] => layout.shards.iter().any(|shard| shard.phase == Phase::Held),
            _ => ids.iter().any(|id| layout.home(id).phase == Phase::Held),
        };
        let mut maps = nodes.watch();
        let open = maps.wait_for(|topology| !held(topology.map.layout(db)));
        // No new map can be adopted while this one is borrowed, so none can miss the new pass.
        let Ok(Ok(topology)) = tokio::time::timeout(LONGEST_HOLD, open).await else {
            return Err(Refusal::unavailable(
                "The range is being switched to new copies. Nothing was written.",
            ));
        };
        let key = (topology.map.version, db.clone());
        *self.0.lock().entry(key.clone()).or_default() += 1;
        let (life, history) = Default::default();
        Ok(Pass { topology: topology.clone(), life, history, tenure: None, gate: self.clone(), key })
    }
}
