//! The gate that every write passes, so that a job can hold a range and wait for writes in flight.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, Layout, Map, Phase, Refusal};

use crate::nodes::Nodes;
use crate::nodes::couch::Fence;
use crate::nodes::topology::Topology;

/// A hold lasts well under a second, unless its job's owner dies and another must take over.
const LONGEST_HOLD: Duration = Duration::from_secs(15);

/// How many writes are in flight, by the version of their map and their database.
#[derive(Default, Clone)]
pub(crate) struct Gate(Arc<Mutex<BTreeMap<(u64, DbName), usize>>>);

/// Permission to write by one version of the map. The write counts as in flight until this is dropped.
pub struct Pass {
    /// The map by which the write must be routed.
    pub topology: Arc<Topology>,
    /// Holds until the database is deleted.
    pub life: Fence,
    /// Holds until the database is deleted or purged. Revisions read before that may not be stored after it.
    pub history: Fence,
    /// The tenure (unbroken stretch of this proxy's lease) in which the write began.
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
    /// Whether no write that began under an older map is still in flight to a database in which `map` holds a
    /// shard.
    pub fn is_drained(&self, map: &Map) -> bool {
        // A database in groups gets an entry before it is held, so its shape does not matter.
        let is_held =
            |db: &DbName| map.layout(db, None).shards.iter().any(|shard| shard.phase == Phase::Held);
        !self.0.lock().keys().any(|(version, db)| *version < map.version && is_held(db))
    }

    /// Waits until none of the ids' shards is held. With no ids, the write concerns all shards.
    pub async fn enter(&self, nodes: &Nodes, db: &DbName, ids: &[&str]) -> Result<Pass, Refusal> {
        let held = |layout: &Layout| match ids {
            [] => layout.shards.iter().any(|shard| shard.phase == Phase::Held),
            _ => ids.iter().any(|id| layout.home(id).phase == Phase::Held),
        };
        let mut maps = nodes.watch();
        let open = maps.wait_for(|topology| !held(topology.layout(db)));
        // `topology` stays borrowed until the pass is counted. No new map can be adopted meanwhile, so
        // `is_drained` cannot miss this write.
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
