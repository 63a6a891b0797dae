//! What should exist, and where: the catalogue and the map, with the lease and the gate that order their changes.

pub(crate) mod catalogue;
pub(crate) mod gate;
pub(crate) mod map_store;
pub mod node_config;
pub(crate) mod packing;
pub(crate) mod upgrade;
