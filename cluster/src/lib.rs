//! Everything that works on nodes: the client, health, the replicator, the map's store, healing and jobs.

pub mod client;
mod cluster;
pub mod copy;
pub mod erlang;
mod fault;
mod gate;
mod heal;
pub mod jobs;
pub mod json;
pub mod ledger;
pub mod lineage;
pub mod metrics;
pub mod placement;
pub mod position;
mod probe;
pub mod replicator;
mod standing;
pub mod status;
pub mod store;
pub mod verify;

use std::time::{SystemTime, UNIX_EPOCH};

pub use cluster::{Cluster, DbGuard, Options, Topology};
pub use fault::Fault;
pub use gate::Pass;
pub use heal::Urgency;
pub use heal::designs::design_revs;
pub use position::Position;
pub use standing::Rank;

/// 32 random hexadecimal digits, for names that must be unique but need not be secret.
pub fn random_uuid() -> String {
    // Each `RandomState` is keyed by the operating system's generator.
    let half = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), fastrand::u64(..));
    format!("{:016x}{:016x}", half(), half())
}

pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
