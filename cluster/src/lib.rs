//! Everything that works on nodes: the catalogue, repair, jobs, the replicator and the map's store.
//!
//! `protocol` holds the decisions, and the other modules gather facts for it and carry out what it
//! returns. [`Cluster`] starts them, and is what the sidecar sees.
#![warn(missing_docs)]
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "only `protocol` is held to these")]

mod catalogue;
mod cluster;
#[doc(hidden)]
pub mod copy;
mod copy_states;
mod couch;
pub mod doctor;
#[doc(hidden)]
pub mod erlang;
mod fault;
mod gate;
mod generations;
mod host;
pub mod jobs;
#[doc(hidden)]
pub mod json;
#[doc(hidden)]
pub mod lifecycle;
#[doc(hidden)]
pub mod lineage;
mod locks;
mod map_store;
#[doc(hidden)]
pub mod metrics;
pub mod node_config;
mod nodes;
mod packing;
mod pause;
#[doc(hidden)]
pub mod placement;
#[doc(hidden)]
pub mod position;
mod pouchdb;
mod probe;
mod protocol;
#[doc(hidden)]
pub mod random;
mod repair;
pub mod replicator;
mod requests;
pub mod status;
mod topology;
mod upgrade;
mod user_databases;
pub mod verify;
mod vouching;
mod workers;

/// Requests to CouchDB servers.
pub mod client {
    pub use crate::couch::*;
}

/// The map in a file or in etcd, and its copy on the nodes.
pub mod store {
    pub use crate::catalogue::{RecoverError, Recovered, recover};
    pub use crate::map_store::{Etcd, EtcdOptions, read_map, write_atomically};
}

pub use cluster::{Cluster, Options};
pub use fault::Fault;
pub use gate::Pass;
pub use generations::{Generations, Writes};
pub use host::{Host, unix_millis};
pub use position::Position;
pub use protocol::copy_state::Rank;
pub use protocol::repair::Urgency;
#[doc(hidden)]
pub use protocol::write_quorum;
pub use random::random_uuid;
#[doc(hidden)]
pub use repair::designs::design_revs;
pub use requests::Database;
pub use topology::Topology;
pub use workers::{Worker, Workers};
