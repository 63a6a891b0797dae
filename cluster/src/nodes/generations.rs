//! Keeping the [table of generations](sectional_core::generations) right.
//!
//! Every write that this sidecar sends to a node raises its generations: a client's, a sync's or a job's.

mod listing;
mod table;
mod topics;
mod writes;

pub use table::Generations;
pub use topics::Topic;
pub(crate) use writes::UnderWay;
pub use writes::Writes;
