//! The gate that every write passes, so that a job can hold a range and wait for writes in flight.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, Layout, Map, Phase, Refusal};

use crate::copy::Copy;
use crate::{Cluster, Topology};

/// A hold lasts well under a second, unless its job's owner dies and another must take over.
const LONGEST_HOLD: Duration = Duration::from_secs(15);

/// How many writes are in flight, by the version of their map and their database.
#[derive(Default)]
pub(crate) struct Gate(Mutex<BTreeMap<(u64, DbName), usize>>);

/// Leave to write by one version of the map.
pub struct Pass {
    pub topology: Arc<Topology>,
    cluster: Arc<Cluster>,
    key: (u64, DbName),
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut flying = self.cluster.gate.0.lock();
        match flying.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(flying.remove(&self.key)),
        }
    }
}

impl Gate {
    /// Whether the writes that `map` must wait for have ended: those under older maps, to a
    /// database that it holds. While a new default layout is prepared it also waits for creates.
    pub fn is_drained(&self, map: &Map) -> bool {
        let matters = |db: &DbName| match map.databases.get(db) {
            Some(layout) => layout.shards.iter().any(|shard| shard.phase == Phase::Held),
            None => map.upcoming.is_some() && !db.is_system(),
        };
        !self.0.lock().keys().any(|(version, db)| *version < map.version && matters(db))
    }
}

impl Cluster {
    /// Waits until none of the ids' shards is held. With no ids, the write concerns all shards.
    pub async fn enter(self: &Arc<Self>, db: &DbName, ids: &[&str]) -> Result<Pass, Refusal> {
        let held = |layout: &Layout| match ids {
            [] => layout.shards.iter().any(|shard| shard.phase == Phase::Held),
            _ => ids.iter().any(|id| layout.home(id).phase == Phase::Held),
        };
        let mut maps = self.watch_topology();
        let open = maps.wait_for(|topology| !held(topology.map.layout(db)));
        // No new map can be adopted while this one is borrowed, so none can miss the new pass.
        let Ok(Ok(topology)) = tokio::time::timeout(LONGEST_HOLD, open).await else {
            return Err(Refusal::unavailable(
                "The range is being switched to new copies. Nothing was written.",
            ));
        };
        let key = (topology.map.version, db.clone());
        *self.gate.0.lock().entry(key.clone()).or_default() += 1;
        Ok(Pass { topology: topology.clone(), cluster: self.clone(), key })
    }

    /// To be called after a write to `copy`, before it is acknowledged.
    ///
    /// Jobs do not wait for a proxy that has lost its etcd lease. They do mark a copy before they
    /// retire it, so a write that is followed by an unmarked marker came in time to be carried over.
    pub async fn check_not_stranded(&self, copy: &Copy) -> Result<(), Refusal> {
        if self.store.has_lease()
            || copy.marker().await.is_ok_and(|marker| !marker.is_some_and(|marker| marker.leaving))
        {
            return Ok(());
        }
        Err(Refusal::unavailable(
            "This proxy has lost etcd while the range is moving. The write may or may not be stored.",
        ))
    }
}
