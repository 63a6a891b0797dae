//! The decisions that keep data safe. Each takes what was observed and the time, and returns what to do.
//! Nothing here does I/O, reads a clock or waits, and the only crate of ours that it imports is the core.
#![forbid(clippy::disallowed_methods, clippy::disallowed_types)]

pub(crate) mod adoption;
pub(crate) mod config;
pub(crate) mod copy_state;
pub(crate) mod cutover;
pub(crate) mod job;
pub(crate) mod leaf;
pub(crate) mod locals;
pub(crate) mod marker;
pub(crate) mod membership;
pub(crate) mod outgrown;
pub(crate) mod purge;
pub(crate) mod record;
pub(crate) mod regrouping;
pub(crate) mod rehash;
pub(crate) mod repair;
pub mod write_quorum;
