//! Building replies: whole, streamed, or passed on from a node.

use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use sectional_cluster::Fault;
use sectional_cluster::client::{self, Body, full};
use sectional_core::Refusal;
use tokio::sync::mpsc;

use crate::http::memory::{self, Share};

pub type Response = hyper::Response<Body>;
pub type Answer = Result<Response, Refusal>;

/// About how much is gathered before it is sent on.
pub const CHUNK: usize = 64 << 10;

pub fn with_body(status: u16, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("must-revalidate"));
    response
}

/// JSON text, with CouchDB's closing newline.
pub fn text(status: u16, json: impl Into<Vec<u8>>) -> Response {
    let mut body = json.into();
    if !body.ends_with(b"\n") {
        body.push(b'\n');
    }
    with_body(status, full(body))
}

pub fn json(status: u16, value: &impl serde::Serialize) -> Response {
    text(status, serde_json::to_vec(value).unwrap_or_default())
}

pub fn ok(status: u16) -> Response {
    text(status, "{\"ok\":true}")
}

pub fn not_allowed(methods: &str) -> Refusal {
    Refusal::new(405, "method_not_allowed", format!("Only {methods} allowed"))
}

pub fn refusal(refusal: &Refusal) -> Response {
    text(refusal.status, refusal.to_json())
}

pub trait WithHeader {
    /// Sets a header. A value that no header can hold is left out.
    fn with(self, name: &'static str, value: impl AsRef<str>) -> Self;
}

impl WithHeader for Response {
    fn with(mut self, name: &'static str, value: impl AsRef<str>) -> Response {
        if let Ok(value) = HeaderValue::try_from(value.as_ref()) {
            self.headers_mut().insert(HeaderName::from_static(name), value);
        }
        self
    }
}

/// Passes a node's reply on, without what concerns its connection or tells where it is.
pub fn relay(response: client::Response) -> Response {
    let (status, headers) = (response.status, response.headers.clone());
    relayed(status, headers, response.into_body())
}

pub fn relay_whole(reply: client::Reply) -> Response {
    relayed(reply.status, reply.headers, full(reply.body))
}

fn relayed(status: StatusCode, mut headers: HeaderMap, body: Body) -> Response {
    for name in ["connection", "keep-alive", "transfer-encoding", "date", "x-sectional-copies"] {
        headers.remove(name);
    }
    // A node's `Location` for what it has created has the node's own address. The route adds ours.
    if status.is_success() {
        headers.remove("location");
    }
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// Counts a large reply that is held whole against its request's memory, until the client has read it. If the
/// budget is full, the reply is replaced by a refusal only if `may_be_refused`. That is false for a write,
/// which is already stored by now.
pub async fn counted(response: Response, memory: Arc<Share>, may_be_refused: bool) -> Answer {
    struct Counted {
        bytes: Bytes,
        _memory: Arc<Share>,
    }
    impl AsRef<[u8]> for Counted {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    if response.body().size_hint().exact().is_none_or(|length| length <= memory::SMALL as u64) {
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    let bytes = body.collect().await?.to_bytes();
    memory.cover(bytes.len()).or_else(|refusal| if may_be_refused { Err(refusal) } else { Ok(()) })?;
    Ok(Response::from_parts(head, full(Bytes::from_owner(Counted { bytes, _memory: memory }))))
}

/// Marks a reply whose body may be idle for long.
#[derive(Clone)]
pub struct Waits;

/// Where a streaming reply is written.
pub struct Out {
    pub buffer: Vec<u8>,
    sender: mpsc::Sender<Bytes>,
}

impl Out {
    pub fn push(&mut self, bytes: impl AsRef<[u8]>) {
        self.buffer.extend_from_slice(bytes.as_ref());
    }

    /// Sends what has been written. It waits while the client is not reading.
    pub async fn flush(&mut self) {
        if !self.buffer.is_empty() {
            let _ = self.sender.send(std::mem::take(&mut self.buffer).into()).await;
        }
    }

    pub async fn flush_if_full(&mut self) {
        if self.buffer.len() >= CHUNK {
            self.flush().await;
        }
    }
}

/// A body that `write` produces as the client reads it. When the client leaves, `write` is
/// dropped with all that it holds. If it fails, the reply is broken off, so that nobody can take
/// it for complete.
pub fn streamed<F>(write: impl FnOnce(Out) -> F) -> Body
where
    F: Future<Output = Result<Out, Refusal>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(1);
    let writing = write(Out { buffer: Vec::new(), sender });
    let mut writing = Some(Box::pin(async {
        writing.await?.flush().await;
        Ok::<(), Refusal>(())
    }));
    let mut failure = None;
    let frames = stream::poll_fn(move |context| {
        if let Some(Poll::Ready(result)) = writing.as_mut().map(|writing| writing.as_mut().poll(context)) {
            (writing, failure) = (None, result.err());
        }
        receiver.poll_recv(context).map(|chunk| {
            chunk.map(|chunk| Ok(Frame::data(chunk))).or_else(|| {
                let failure = failure.take()?;
                tracing::warn!(reason = ?failure.reason, "a reply was broken off");
                Some(Err(Fault::from(failure)))
            })
        })
    });
    StreamBody::new(frames).boxed_unsync()
}
