//! The one way by which a request leaves this process.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::combinators::{BoxBody, UnsyncBoxBody};
use http_body_util::{BodyExt, Full};
use hyper::{Request, Response};

use crate::Fault;

/// The body of a request or a reply that we send.
pub type Body = UnsyncBoxBody<Bytes, Fault>;
/// The body of a reply that we receive.
pub type ReplyBody = BoxBody<Bytes, Fault>;
/// A request on its way. It ends when the reply begins, and dropping it abandons the request.
pub type Sending = BoxFuture<'static, Result<Response<ReplyBody>, Fault>>;

/// Carries requests to servers: over HTTP, or to the model nodes of a simulation.
///
/// The caller sets deadlines and keeps track of the server's health.
pub trait Transport: Send + Sync {
    /// Sends a request with an absolute URL. [`Fault::Unreachable`] promises that it never left.
    fn send(&self, request: Request<Body>) -> Sending;

    /// A transport whose connections nothing else uses, if this one shares any.
    fn lend(&self) -> Option<Arc<dyn Transport>> {
        None
    }

    /// Takes back a lent transport whose connections are in good order.
    fn give_back(&self, _lent: Arc<dyn Transport>) {}
}

/// A body of bytes that are all at hand.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}
