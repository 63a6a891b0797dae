//! Keeping the [table of generations](sectional_core::generations) right, and vouching for it.
//!
//! Every write that this sidecar sends to a node raises its generations: a client's, a sync's or a
//! job's. Where others write to the nodes too, `watch` finds their writes there.

mod heartbeat;
mod table;
mod watch;
mod writes;

pub(crate) use heartbeat::start;
pub use table::Generations;
