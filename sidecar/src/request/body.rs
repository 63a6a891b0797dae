//! Reading a request's body within the limits.

use std::io::Read;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::Method;
use hyper::body::{Frame, Incoming};
use hyper::header::{CONTENT_ENCODING, HeaderValue};
use sectional_cluster::Fault;
use sectional_cluster::client::Body;
use sectional_core::Refusal;

use super::Request;
use crate::limits;

/// How long a client may pause within its body.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// A body that goes to a node.
pub enum Payload {
    Held(Bytes),
    /// It can be sent once only.
    Streamed(Option<Body>),
}

impl Request {
    fn reserve(&mut self, bytes: usize) -> Result<(), Refusal> {
        let busy =
            |_| Refusal::unavailable("The sidecar is at its limit of 768 MiB on request bodies in memory.");
        let more = self
            .caller
            .sidecar
            .body_memory
            .clone()
            .try_acquire_many_owned((bytes >> 10) as u32)
            .map_err(busy)?;
        match self.permits.get_mut(1) {
            Some(share) => share.merge(more),
            None => self.permits.push(more),
        }
        Ok(())
    }

    /// Reads up to just past `most` bytes, and says whether that was all.
    async fn read(&mut self, most: usize) -> Result<(Vec<u8>, bool), Refusal> {
        let mut bytes = Vec::new();
        while bytes.len() <= most {
            let Some(body) = &mut self.body else { break };
            match next_chunk(body).await? {
                Some(chunk) => {
                    self.reserve(chunk.len())?;
                    bytes.extend_from_slice(&chunk);
                }
                None => self.body = None,
            }
        }
        Ok((bytes, self.body.is_none()))
    }

    /// The whole body, gunzipped if need be.
    pub async fn bytes(&mut self) -> Result<Bytes, Refusal> {
        let too_large = || limits::too_large("the size of a body", "128 MiB");
        if self.header("content-length").and_then(|length| length.parse::<usize>().ok())
            > Some(limits::MAX_BODY)
        {
            return Err(too_large());
        }
        let (bytes, whole) = self.read(limits::MAX_BODY).await?;
        if !whole {
            return Err(too_large());
        }
        match self.headers.remove(CONTENT_ENCODING).as_ref().map(HeaderValue::as_bytes) {
            None | Some(b"identity") => Ok(bytes.into()),
            Some(b"gzip") => {
                let (mut decoder, mut plain) = (flate2::read::MultiGzDecoder::new(&bytes[..]), Vec::new());
                loop {
                    let read = (&mut decoder).take(1 << 20).read_to_end(&mut plain);
                    match read.map_err(|_| Refusal::bad_request("The body is not valid gzip."))? {
                        0 => return Ok(plain.into()),
                        _ if plain.len() > limits::MAX_BODY => return Err(too_large()),
                        count => self.reserve(count)?,
                    }
                    tokio::task::yield_now().await;
                }
            }
            Some(_) => Err(Refusal::new(
                415,
                "bad_content_type",
                "Only gzip and identity content encodings are supported.",
            )),
        }
    }

    /// The body, checked to be a JSON object.
    pub async fn object(&mut self) -> Result<Bytes, Refusal> {
        checked_object(self.bytes().await?)
    }

    /// As `object`, for a `POST` that must declare its type. Any other request has an empty one.
    pub async fn posted_object(&mut self) -> Result<Bytes, Refusal> {
        if self.method != Method::POST {
            return Ok(Bytes::from_static(b"{}"));
        }
        self.require_json_type()?;
        self.object().await
    }

    /// The body as it came: held if it is small, and otherwise streamed.
    pub async fn payload(&mut self) -> Result<Payload, Refusal> {
        let (start, _) = self.read(limits::HELD_UPLOAD).await?;
        let Some(rest) = self.body.take() else { return Ok(Payload::Held(start.into())) };
        let rest = stream::try_unfold(rest, |mut body| async {
            Ok(next_chunk(&mut body).await?.map(|chunk| (chunk, body)))
        });
        Ok(Payload::streamed(start.into(), rest))
    }
}

impl Payload {
    pub fn streamed(
        start: Bytes,
        rest: impl futures_util::Stream<Item = Result<Bytes, Fault>> + Send + 'static,
    ) -> Payload {
        let chunks = stream::iter([Ok(start)]).chain(rest);
        Payload::Streamed(Some(StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync()))
    }
}

pub fn checked_object(body: Bytes) -> Result<Bytes, Refusal> {
    limits::check_json(&body)?;
    if body.trim_ascii_start().starts_with(b"{") {
        Ok(body)
    } else {
        Err(Refusal::bad_request("Request body must be a JSON object"))
    }
}

async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Refusal> {
    let late = |_| Refusal::new(408, "request_timeout", "The body paused for more than the limit of 60 s.");
    let frame = tokio::time::timeout(BODY_TIMEOUT, body.frame()).await.map_err(late)?;
    let frame = frame.transpose().map_err(|_| Refusal::bad_request("The body was cut short."))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}
