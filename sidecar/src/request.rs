//! A client's request: its query, its credentials, and reading its body within the limits.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, HeaderName, HeaderValue, IF_MATCH,
};
use hyper::{HeaderMap, Method};
use sectional_cluster::client::Body;
use sectional_cluster::{Cluster, Fault};
use sectional_core::{Quorum, Refusal, uri};
use tokio::sync::OwnedSemaphorePermit;

use crate::{Sidecar, limits};

/// CouchDB logs this header's value, so one id leads from nginx's log to a node's.
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-couch-request-id");
/// How long a client may pause within its body.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// A query's parameters, decoded and in order.
#[derive(Debug, Clone, Default)]
pub struct Query(pub Vec<(String, String)>);

impl Query {
    /// The last value given under a name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn is(&self, name: &str) -> bool {
        self.get(name) == Some("true")
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>, Refusal> {
        let bad = |_| {
            Refusal::new(400, "query_parse_error", format!("`{name}` must be a number that is not negative."))
        };
        self.get(name).map(|value| value.parse().map_err(bad)).transpose()
    }

    pub fn without(&self, names: &[&str]) -> Query {
        Query(self.0.iter().filter(|(name, _)| !names.contains(&name.as_str())).cloned().collect())
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Query {
        self.0.retain(|(key, _)| key != name);
        self.0.push((name.into(), value.to_string()));
        self
    }

    /// Empty, or the encoded query with its `?`.
    pub fn text(&self) -> String {
        let pair = |(at, (name, value)): (usize, &(String, String))| {
            format!("{}{}={}", if at == 0 { '?' } else { '&' }, uri::encode(name), uri::encode(value))
        };
        self.0.iter().enumerate().map(pair).collect()
    }
}

/// On whose behalf nodes are asked.
#[derive(Clone)]
pub struct Caller {
    pub sidecar: Arc<Sidecar>,
    /// The client's own credentials, and what traces the request.
    pub headers: Arc<HeaderMap>,
}

impl Caller {
    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.sidecar.cluster
    }
}

/// A body that goes to a node.
pub enum Payload {
    Held(Bytes),
    /// It can be sent once only.
    Streamed(Option<Body>),
}

pub struct Request {
    pub caller: Caller,
    pub method: Method,
    /// Without `r` and `w`, which are not for the nodes.
    pub query: Query,
    pub headers: HeaderMap,
    pub path: String,
    r: Option<usize>,
    w: Option<usize>,
    body: Option<Incoming>,
    /// The request's place among those in flight, and its share of the memory for bodies.
    pub permits: Vec<OwnedSemaphorePermit>,
}

/// The headers that can say who a client is. Proxy authentication can be given any `X-` name,
/// and CouchDB counts failed logins by `X-Forwarded-For`.
fn is_credential(name: &HeaderName) -> bool {
    const OTHERS: [&str; 7] = [
        "x-forwarded-host",
        "x-forwarded-proto",
        "x-real-ip",
        "x-request-id",
        "x-http-method",
        "x-couch-full-commit",
        "x-sectional-",
    ];
    let custom =
        name.as_str().starts_with("x-") && !OTHERS.iter().any(|other| name.as_str().starts_with(other));
    custom || name == AUTHORIZATION || name == COOKIE
}

impl Request {
    /// A request that `runs_functions` keeps `r` and `w` in its query, where they may mean anything.
    pub fn new(
        sidecar: Arc<Sidecar>,
        request: hyper::Request<Incoming>,
        permit: OwnedSemaphorePermit,
        runs_functions: bool,
    ) -> Result<Request, Refusal> {
        let (mut head, body) = request.into_parts();
        // nginx's gzip makes an ETag weak, and clients send it back as the revision.
        let strong = head
            .headers
            .get(IF_MATCH)
            .and_then(|tag| HeaderValue::from_bytes(tag.as_bytes().strip_prefix(b"W/")?).ok());
        if let Some(tag) = strong {
            head.headers.insert(IF_MATCH, tag);
        }
        let via = head.headers.get(Cluster::VIA).and_then(|via| via.to_str().ok()).unwrap_or_default();
        if via.contains(&sidecar.cluster.id) {
            return Err(Refusal::looping());
        }
        let mut headers: HeaderMap = head
            .headers
            .iter()
            .filter(|(name, _)| is_credential(name))
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();
        headers.extend(
            HeaderValue::try_from(format!("{via} {}", sidecar.cluster.id).trim())
                .ok()
                .map(|via| (Cluster::VIA, via)),
        );
        let pairs = uri::query_pairs(head.uri.query().unwrap_or_default().as_bytes());
        let query = Query(
            pairs
                .map(|pair| pair.map(|(name, value)| (name.into(), value.into())))
                .collect::<Result<_, _>>()?,
        );
        let quorum = |name| match query.get(name).map(str::parse) {
            None => Ok(None),
            Some(Ok(count @ 1..)) => Ok(Some(count)),
            Some(_) if runs_functions => Ok(None),
            Some(_) => Err(Refusal::bad_request(format!("`{name}` must be a positive number."))),
        };
        Ok(Request {
            caller: Caller { sidecar, headers: Arc::new(headers) },
            method: head.method,
            r: quorum("r")?,
            w: quorum("w")?,
            query: if runs_functions { query } else { query.without(&["r", "w"]) },
            headers: head.headers,
            path: head.uri.path().into(),
            body: Some(body),
            permits: vec![permit],
        })
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        self.caller.cluster()
    }

    /// How many of `n` copies a read wants.
    pub fn r(&self, default: Quorum, n: usize) -> usize {
        self.r.unwrap_or(default.of(n))
    }

    /// The `w` that the client gave, if any.
    pub fn w(&self) -> Option<usize> {
        self.w
    }

    pub fn header(&self, name: impl hyper::header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Those of the named headers that the request has.
    pub fn pick(&self, names: &[&'static str]) -> HeaderMap {
        names
            .iter()
            .filter_map(|name| Some((HeaderName::from_static(name), self.headers.get(*name)?.clone())))
            .collect()
    }

    pub fn require_json_type(&self) -> Result<(), Refusal> {
        let kind = self.header(CONTENT_TYPE).unwrap_or_default().split(';').next().unwrap_or_default();
        if kind.trim().eq_ignore_ascii_case("application/json") {
            return Ok(());
        }
        Err(Refusal::new(415, "bad_content_type", "Content-Type must be application/json"))
    }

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
