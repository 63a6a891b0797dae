//! Reading a request's body within the limits and the budget of memory.

use std::io::Read;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::Method;
use hyper::body::{Body as _, Frame};
use hyper::header::{CONTENT_ENCODING, HeaderValue};
use sectional_cluster::Fault;
use sectional_cluster::client::{Body, ReplyBody};
use sectional_core::Refusal;

use super::Request;
use crate::http::limits;
use crate::http::memory::{self, Weight};

/// How long a client may pause within its body.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the rest of a refused body is read and thrown away.
const LINGER: Duration = Duration::from_secs(10);
/// How much is inflated at a time, before its memory is reserved.
const INFLATE_STEP: u64 = 32 << 10;

/// A body that goes to a node.
pub enum Payload {
    Held(Bytes),
    /// A stream can be sent only once, and is `None` afterwards.
    Streamed(Option<Body>),
}

/// What has yet to be read of a client's body.
pub struct Unread(Option<ReplyBody>);

impl Unread {
    pub fn new(body: ReplyBody) -> Unread {
        Unread(Some(body))
    }

    /// The body's length, if the client has declared one.
    fn length(&self) -> Option<usize> {
        self.0.as_ref()?.size_hint().exact().map(|length| length.try_into().unwrap_or(usize::MAX))
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(body) = &mut self.0 else { return Ok(None) };
        let late =
            |_| Refusal::new(408, "request_timeout", "The body paused for more than the limit of 60 s.");
        let frame = tokio::time::timeout(BODY_TIMEOUT, body.frame()).await.map_err(late)?;
        let frame = frame.transpose().map_err(|_| Refusal::bad_request("The body was cut short."))?;
        if frame.is_none() {
            self.0 = None;
        }
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

impl Drop for Unread {
    /// Reads and discards the rest of the body. Closing a connection in mid-body resets it, and nginx would
    /// then report a 502 in place of our refusal.
    fn drop(&mut self) {
        if let Some(mut body) = self.0.take_if(|body| !body.is_end_stream()) {
            tokio::spawn(tokio::time::timeout(LINGER, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }
}

fn too_large() -> Refusal {
    limits::too_large("the size of a body", "128 MiB")
}

impl Request {
    /// Reads until the body ends or exceeds `most` bytes. A declared length is reserved before anything is
    /// read, so that such a request is refused at once or not at all.
    async fn read(&mut self, most: usize, weight: Weight) -> Result<Vec<u8>, Refusal> {
        let mut reserved = self.body.length().unwrap_or(0).min(most);
        self.reserve(reserved * weight as usize).await?;
        let mut bytes = Vec::with_capacity(reserved);
        while bytes.len() <= most
            && let Some(chunk) = self.body.next_chunk().await?
        {
            let more = (bytes.len() + chunk.len()).saturating_sub(reserved);
            self.reserve(more * weight as usize).await?;
            reserved += more;
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    async fn read_whole(&mut self, weight: Weight) -> Result<Vec<u8>, Refusal> {
        if self.body.length() > Some(limits::MAX_BODY) {
            return Err(too_large());
        }
        // The nodes' size limit is applied here too, since each shard's part of a body may be within it when
        // the whole body is not.
        let most = usize::try_from(self.cluster().node_settings().request_size).unwrap_or(usize::MAX);
        let over_nodes = || Refusal::new(413, "too_large", "the request entity is too large");
        if self.body.length() > Some(most) {
            return Err(over_nodes());
        }
        match self.read(limits::MAX_BODY.min(most), weight).await? {
            bytes if bytes.len() > limits::MAX_BODY => Err(too_large()),
            bytes if bytes.len() > most => Err(over_nodes()),
            bytes => Ok(bytes),
        }
    }

    async fn inflate(&mut self, gzipped: &[u8], weight: Weight) -> Result<Vec<u8>, Refusal> {
        let (mut decoder, mut plain) = (flate2::bufread::MultiGzDecoder::new(gzipped), Vec::new());
        loop {
            let read = (&mut decoder).take(INFLATE_STEP).read_to_end(&mut plain);
            match read.map_err(|_| Refusal::bad_request("The body is not valid gzip."))? {
                0 => return Ok(plain),
                _ if plain.len() > limits::MAX_BODY => return Err(too_large()),
                count => self.reserve(count * weight as usize).await?,
            }
            tokio::task::yield_now().await;
        }
    }

    /// The whole body, gunzipped if need be.
    pub async fn bytes(&mut self, weight: Weight) -> Result<Bytes, Refusal> {
        match self.headers.remove(CONTENT_ENCODING).as_ref().map(HeaderValue::as_bytes) {
            None | Some(b"identity") => Ok(self.read_whole(weight).await?.into()),
            Some(b"gzip") => {
                let gzipped = self.read_whole(Weight::PassedOn).await?;
                Ok(self.inflate(&gzipped, weight).await?.into())
            }
            Some(_) => Err(Refusal::new(
                415,
                "bad_content_type",
                "Only gzip and identity content encodings are supported.",
            )),
        }
    }

    /// The body, checked to be a JSON object. The memory reserved covers its use as text only. A caller that
    /// parses it needs `object_to_parse`.
    pub async fn object(&mut self) -> Result<Bytes, Refusal> {
        checked_object(self.bytes(Weight::Edited).await?)
    }

    /// As `object`, for a body that is a document.
    pub async fn document(&mut self) -> Result<Bytes, Refusal> {
        object_or(self.bytes(Weight::Edited).await?, "Document must be a JSON object")
    }

    /// As `object`, for a `POST` that must declare its type. For any other method it returns `{}`.
    pub async fn posted_object(&mut self) -> Result<Bytes, Refusal> {
        if self.method != Method::POST {
            return Ok(Bytes::from_static(b"{}"));
        }
        self.require_json_type()?;
        self.object().await
    }

    /// The body, with memory reserved for parsing it into a tree, which can take a hundred times the text.
    pub async fn bytes_to_parse(&mut self, weight: Weight) -> Result<Bytes, Refusal> {
        let body = self.bytes(weight).await?;
        self.reserve(memory::as_tree(&body) * weight.trees()).await?;
        Ok(body)
    }

    /// As `bytes_to_parse`, for a JSON object that must declare its type.
    pub async fn object_to_parse(&mut self, weight: Weight) -> Result<Bytes, Refusal> {
        self.require_json_type()?;
        checked_object(self.bytes_to_parse(weight).await?)
    }

    /// Makes these bytes the body that is yet to be read.
    pub fn replace_body(&mut self, body: Bytes) {
        for name in ["content-encoding", "content-md5", "transfer-encoding"] {
            self.headers.remove(name);
        }
        self.headers.insert(hyper::header::CONTENT_LENGTH, body.len().into());
        self.body = Unread::new(http_body_util::Full::new(body).map_err(|never| match never {}).boxed());
    }

    /// The body as it came: held if it is small, and otherwise streamed.
    pub async fn payload(&mut self) -> Result<Payload, Refusal> {
        let start = self.read(limits::HELD_UPLOAD, Weight::PassedOn).await?.into();
        let Some(rest) = self.body.0.take() else { return Ok(Payload::Held(start)) };
        let rest = stream::try_unfold(Unread::new(rest), |mut body| async {
            Ok(body.next_chunk().await?.map(|chunk| (chunk, body)))
        });
        Ok(Payload::streamed(start, rest))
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
    object_or(body, "Request body must be a JSON object")
}

fn object_or(body: Bytes, otherwise: &'static str) -> Result<Bytes, Refusal> {
    limits::check_json(&body)?;
    if body.trim_ascii_start().starts_with(b"{") { Ok(body) } else { Err(Refusal::bad_request(otherwise)) }
}
