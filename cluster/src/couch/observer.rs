//! Showing each write to a node to whoever must know of it, before it is sent.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use hyper::{HeaderMap, Method};

/// A request that changes something on a node.
pub(crate) struct OutgoingWrite<'a> {
    pub method: &'a Method,
    /// The encoded path of the database. It is empty for the node's root.
    pub path: &'a str,
    /// The path below that, and the query.
    pub tail: &'a str,
    pub headers: &'a HeaderMap,
    /// The request's body. It is empty if the body is streamed.
    pub body: &'a [u8],
}

pub(crate) trait WriteObserver: Send + Sync {
    /// Called before a write is sent. The result is dropped when the write has been answered, or can no
    /// longer land.
    fn begin(&self, write: &OutgoingWrite) -> Option<Box<dyn Any + Send>>;
}

/// The observer that all nodes share. It is set after the nodes are made, since it needs the catalogue.
pub(crate) type SharedObserver = Arc<OnceLock<Box<dyn WriteObserver>>>;
