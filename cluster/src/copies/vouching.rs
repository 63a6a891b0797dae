//! Telling nginx's workers that the [table of generations](crate::nodes::generations) has every write.
//!
//! This sidecar's own writes raise their generations as they are sent. Where others write to the nodes too,
//! `watch` finds their writes there.

mod heartbeat;
mod watch;

pub(crate) use heartbeat::start;
