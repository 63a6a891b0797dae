//! Telling nginx's workers that the [table of generations](crate::nodes::generations) has every write.
//!
//! This sidecar's own writes raise their generations as they are sent. Those of other proxies show in their
//! `listings` in etcd, or else by the `flag` that one without etcd raises on the nodes.

mod flag;
mod heartbeat;
mod listings;

pub(crate) use heartbeat::start;
