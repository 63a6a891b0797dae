//! Everything that works on nodes: the catalogue, repair, jobs, the replicator and the map's store.
//!
//! `protocol` holds the decisions, and the other modules gather facts for it and carry out what it
//! returns. [`Cluster`] starts them, and is what the sidecar sees.

#![warn(missing_docs)]
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "only `protocol` is held to these")]

mod cluster;
mod copies;
mod databases;
pub mod jobs;
mod nodes;
mod operator;
mod pouchdb;
mod process;
mod protocol;
mod record;
pub mod replicator;
mod requests;

/// Requests to CouchDB servers.
pub mod client {
    pub use crate::nodes::couch::*;
}

/// The map in a file or in etcd, and its copy on the nodes.
pub mod store {
    pub use crate::record::catalogue::{RecoverError, Recovered, recover};
    pub use crate::record::map_store::{Etcd, EtcdOptions, read_map, write_atomically};
}

pub use cluster::{Cluster, Options};
#[doc(hidden)]
pub use copies::repair::designs::design_revs;
#[doc(hidden)]
pub use databases::{lifecycle, placement};
pub use nodes::fault::Fault;
pub use nodes::generations::{Generations, Topic, Writes};
pub use nodes::position::Position;
pub use nodes::topology::Topology;
#[doc(hidden)]
pub use nodes::{copy, erlang, json, lineage, position};
pub use operator::{doctor, indexes, status, verify};
pub use process::host::{Host, unix_millis};
pub use process::random::random_uuid;
pub use process::workers::{Worker, Workers};
#[doc(hidden)]
pub use process::{metrics, random};
pub use protocol::copy_state::Rank;
pub use protocol::repair::Urgency;
#[doc(hidden)]
pub use protocol::write_quorum;
pub use record::catalogue::Loaded;
pub use record::gate::Pass;
pub use record::node_config;
pub use requests::Database;
