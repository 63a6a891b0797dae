//! A server's reply: as a stream, or read whole.

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::{HeaderMap, StatusCode};
use sectional_core::Refusal;

use super::server::Watch;
use super::transport::{Body, ReplyBody};
use crate::Fault;
use crate::nodes::json;

/// The length that a `Content-Length` header declares.
pub fn content_length(headers: &HeaderMap) -> Option<usize> {
    headers.get(hyper::header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// The most that is read of a reply that is not streamed.
const MAX_REPLY: usize = 256 << 20;
/// About how much of a reply is read ahead.
const AHEAD: usize = 64 << 10;

/// A reply whose body is still to come. Dropping it closes the connection.
pub struct Response {
    /// The HTTP status, which may be that of an error.
    pub status: StatusCode,
    /// The reply's headers.
    pub headers: HeaderMap,
    /// The start of the body, if it has been read ahead.
    pub(super) ahead: Bytes,
    pub(super) body: ReplyBody,
    pub(super) watch: Watch,
}

impl Response {
    pub(super) async fn read_ahead(&mut self) -> Result<(), Fault> {
        let mut start = BytesMut::new();
        while start.len() < AHEAD {
            let Some(chunk) = self.chunk().await? else {
                self.body = http_body_util::Empty::new().map_err(|never| match never {}).boxed();
                break;
            };
            start.extend_from_slice(&chunk);
        }
        self.ahead = start.freeze();
        Ok(())
    }

    /// The next part of the body, or `None` at its end. The call's timeout applies to each part.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        if !self.ahead.is_empty() {
            return Ok(Some(std::mem::take(&mut self.ahead)));
        }
        loop {
            let next = async { self.body.frame().await.transpose() };
            match self.watch.bound(next).await?.map(Frame::into_data) {
                Some(Ok(data)) => return Ok(Some(data)),
                Some(Err(_trailers)) => {}
                None => return Ok(None),
            }
        }
    }

    /// Reads the rest of the body into memory. More than 256 MiB is an error.
    pub async fn read(mut self) -> Result<Reply, Fault> {
        let mut body = BytesMut::new();
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > MAX_REPLY {
                return Err(Fault::garbage("it is larger than the limit of 256 MiB"));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Reply { status: self.status, headers: self.headers, body: body.freeze() })
    }

    /// The rest of the body, as a stream of parts.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Fault>> + Send + Sync {
        stream::try_unfold(self, |mut response| async {
            Ok(response.chunk().await?.map(|chunk| (chunk, response)))
        })
    }

    /// The rest of the body, to be streamed on in another request or reply.
    pub fn into_body(self) -> Body {
        StreamBody::new(self.into_stream().map_ok(Frame::data)).boxed_unsync()
    }
}

/// A reply that has been read whole.
#[derive(Debug, Clone)]
pub struct Reply {
    /// The HTTP status, which may be that of an error.
    pub status: StatusCode,
    /// The reply's headers.
    pub headers: HeaderMap,
    /// The whole body.
    pub body: Bytes,
}

impl Reply {
    /// Parses an error reply. A missing database gives the same refusal from every kind of node.
    pub fn refusal(&self) -> Refusal {
        let text = |name| {
            let raw = json::field(&self.body, name)?;
            Some(json::text(raw).unwrap_or_else(|| String::from_utf8_lossy(raw)).into_owned())
        };
        let error = text("error").filter(|error| error != "true").or_else(|| text("name"));
        let reason = text("reason").or_else(|| text("message"));
        if self.status == 404 && matches!(reason.as_deref(), Some("no_db_file" | "Database does not exist."))
        {
            return Refusal::no_database();
        }
        let phrase = self.status.canonical_reason().unwrap_or("error");
        let error = error.unwrap_or_else(|| phrase.to_lowercase().replace(' ', "_"));
        // CouchDB answers these mistakes of a client's with 500. They become 400, as the node is not at
        // fault.
        let is_clients =
            |reason: &str| reason == "Invalid rev format" || reason.starts_with("Unknown Error: mango_opts");
        let status = if self.status == 500 && reason.as_deref().is_some_and(is_clients) {
            400
        } else {
            self.status.as_u16()
        };
        let refusal = Refusal::new(status, error, reason.unwrap_or_else(|| phrase.into()));
        Refusal { reference: json::number_field(&self.body, "ref"), ..refusal }
    }
}
