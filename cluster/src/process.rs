//! What the sidecar has of its own process and machine. Nothing here knows of nodes.

pub(crate) mod host;
pub(crate) mod locks;
#[doc(hidden)]
pub mod metrics;
#[doc(hidden)]
pub mod random;
pub(crate) mod workers;
