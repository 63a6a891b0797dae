//! The routing core that the nginx module and the sidecar share. No I/O, no clock, no async.
#![warn(missing_docs)]

pub mod attempts;
pub mod cors;
pub mod forwarded;
pub mod generations;
pub mod host_state;
pub mod login;
pub mod map;
mod names;
pub mod pace;
mod range;
mod refusal;
pub mod route;
pub mod route_table;
pub mod uri;

pub use map::{Groups, Layout, Map, Node, Phase, Quorum, Shape, Shard, Suffix, Table};
pub use names::{DbName, DocId, NodeId};
pub use range::{MAX_Q, Range, hash};
pub use refusal::Refusal;
