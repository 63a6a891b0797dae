//! Talking to nodes and to the copies on them, and keeping contact with each node.

#[doc(hidden)]
pub mod copy;
pub(crate) mod couch;
#[doc(hidden)]
pub mod erlang;
pub(crate) mod fault;
pub(crate) mod generations;
mod handle;
#[doc(hidden)]
pub mod json;
#[doc(hidden)]
pub mod lineage;
#[doc(hidden)]
pub mod position;
pub(crate) mod probe;
pub(crate) mod topology;

pub(crate) use handle::Nodes;
