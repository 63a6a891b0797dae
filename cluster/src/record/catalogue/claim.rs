//! The heartbeat on the nodes, by which a sidecar finds another that shares no etcd with it.
//!
//! Two such sidecars would not know which writes the other's copies have missed, and their changes of the catalogue
//! would have no order.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::NodeId;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::handle::Catalogue;
use crate::process::workers::Workers;
use crate::protocol::membership::Beat;

const ID: &str = "_local/heartbeat";
const EVERY: Duration = Duration::from_secs(2);
/// A sidecar whose heartbeat has stood still for this long is taken to be gone.
const GONE_AFTER: Duration = Duration::from_secs(7);

/// The heartbeats on the nodes that answer.
type Beats = BTreeMap<NodeId, Beat>;

pub(crate) struct Claim {
    catalogue: Arc<Catalogue>,
    own: Mutex<Beat>,
}

fn refusal(rival: &Beat) -> String {
    format!(
        "the sidecar of {} serves these nodes, and shares no etcd with this one. Stop it first, or give both the same --etcd",
        rival.place
    )
}

impl Claim {
    /// `place` names this sidecar's host and map, and stays the same when it is restarted.
    pub fn new(catalogue: &Arc<Catalogue>, place: String) -> Arc<Claim> {
        let own = Beat::first(place, catalogue.maps.id.clone(), catalogue.maps.is_shared());
        Arc::new(Claim { catalogue: catalogue.clone(), own: Mutex::new(own) })
    }

    async fn read(&self) -> Beats {
        self.catalogue.read_on_each_node(ID).await
    }

    /// Says whether any node has taken the heartbeat.
    async fn write(&self) -> bool {
        let doc = json!(*self.own.lock()).to_string();
        self.catalogue.overwrite_on_each_node(ID, &doc).await
    }

    /// Returns when no rival's heartbeat moves, and fails if one does. That of an earlier run in the same place is not
    /// waited for.
    pub async fn make(&self) -> Result<(), String> {
        let own = self.own.lock().clone();
        let (mut first, began) = (self.read().await, Instant::now());
        first.retain(|_, beat| own.is_rival(beat) && beat.place != own.place);
        if let Some(rival) = first.values().next() {
            tracing::warn!(
                last = rival.place,
                "waiting {GONE_AFTER:?}, to see whether another sidecar still runs"
            );
        }
        while !first.is_empty() && began.elapsed() < GONE_AFTER {
            sleep(EVERY / 4).await;
            for (node, beat) in self.read().await {
                match first.get(&node) {
                    Some(before) if own.is_rival(&beat) && beat != *before => return Err(refusal(&beat)),
                    Some(before) if beat != *before => drop(first.remove(&node)),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Lets a sidecar on another host start at once.
    pub async fn release(&self) {
        self.own.lock().has_stopped = true;
        if self.catalogue.maps.is_owner() {
            self.write().await;
        }
    }

    /// Keeps the heartbeat moving. Two sidecars can start while neither reaches the other's nodes, so the loop ends,
    /// and with it the sidecar, when it finds a rival that it must give way to.
    pub fn keep(self: &Arc<Self>, workers: &Workers) {
        let claim = self.clone();
        workers.start("heartbeat", |_| async move {
            let (mut last, mut written_at) = (Beats::new(), Instant::now());
            loop {
                if claim.catalogue.maps.is_owner() && !claim.own.lock().has_stopped {
                    let now = claim.read().await;
                    {
                        let mut own = claim.own.lock();
                        // One that has been silent for so long may have been replaced, and counts as a newcomer.
                        own.count = if written_at.elapsed() < GONE_AFTER { own.count + 1 } else { 0 };
                        let moves = |(node, beat): &(&NodeId, &Beat)| {
                            last.get(*node).is_some_and(|old| beat.follows(old))
                        };
                        if let Some((_, rival)) =
                            now.iter().filter(moves).find(|(_, beat)| own.gives_way_to(beat))
                        {
                            return tracing::error!("{}", refusal(rival));
                        }
                    }
                    written_at = if claim.write().await { Instant::now() } else { written_at };
                    last.extend(now.into_iter().filter(|(_, beat)| beat.run != claim.catalogue.maps.id));
                }
                sleep(EVERY).await;
            }
        });
    }
}
