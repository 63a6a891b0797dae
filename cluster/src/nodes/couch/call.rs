//! One request to a server, with a deadline on every wait.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::header::{
    ACCEPT, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, HeaderName, HeaderValue, SET_COOKIE, WWW_AUTHENTICATE,
};
use hyper::{HeaderMap, Method, Request};
use sectional_core::{DbName, Range, Refusal};
use serde::de::DeserializeOwned;

use super::fence::Fence;
use super::health::Health;
use super::in_flight::{Effect, Entry};
use super::reply::{Reply, Response};
use super::rows::RowReader;
use super::server::{Server, Watch};
use super::settings::NodeSettings;
use super::transport::{Body, ReplyBody, Sending, Transport, full};
use crate::Fault;
use crate::nodes::generations::Writes;
use crate::nodes::json;

const JSON: HeaderValue = HeaderValue::from_static("application/json");
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the reply to a write is awaited after its caller has gone.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);

/// The pauses before a request is sent again to a node that had no room to open its database.
const WHILE_FULL: [Duration; 4] = [
    Duration::from_millis(10),
    Duration::from_millis(30),
    Duration::from_millis(60),
    Duration::from_millis(100),
];

tokio::task_local! {
    /// Headers about a login, which calls leave here for the task that serves the client: a session cookie
    /// that a node has renewed, or a `WWW-Authenticate` challenge.
    pub static LOGIN_HEADERS: std::cell::RefCell<HeaderMap>;
}

/// A write in flight. If its caller goes away, a background task awaits the reply, since only the reply shows
/// that the node is done with the write.
struct Tracked(Option<(Sending, Entry)>);

impl Tracked {
    async fn reply(&mut self) -> Result<hyper::Response<ReplyBody>, Fault> {
        let Some((sending, _)) = &mut self.0 else { return Err(Fault::Timeout) };
        let reply = sending.await;
        if let Some((_, entry)) = self.0.take()
            && matches!(reply, Ok(_) | Err(Fault::Unreachable(_)))
        {
            entry.settle(reply.as_ref().ok().map(|reply| reply.status().as_u16()));
        }
        reply
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        if let (Some((sending, entry)), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move {
                if let Ok(Ok(_) | Err(Fault::Unreachable(_))) =
                    tokio::time::timeout(ORPHAN_TIMEOUT, sending).await
                {
                    entry.settle(None);
                }
            });
        }
    }
}

/// Whether a reply says that the node has done nothing, since all `max_dbs_open` of its databases were busy. The body of
/// a short error is read for that, and put back.
async fn had_no_room(reply: &mut hyper::Response<ReplyBody>) -> Result<bool, Fault> {
    if reply.status() != 500 || super::content_length(reply.headers()).is_none_or(|length| length > 256) {
        return Ok(false);
    }
    let body = reply.body_mut().collect().await?.to_bytes();
    let says = |name, words| json::text_field(&body, name).is_some_and(|text| text == words);
    let had_no_room = says("reason", "No DB shards could be opened.") || says("reason", "all_dbs_active");
    *reply.body_mut() = http_body_util::Full::new(body).map_err(|never| match never {}).boxed();
    Ok(had_no_room)
}

/// A request that is being built. Nothing is sent until `send`, or a method that reads the reply, is awaited.
pub struct Call {
    watch: Watch,
    method: Method,
    url: String,
    headers: HeaderMap,
    bytes: Bytes,
    stream: Option<Body>,
    /// A transport to use in place of the server's shared pool: see `bytes_apart`.
    lent: Option<Arc<dyn Transport>>,
    writes: Writes,
    /// For a write to a node: its database's path, and the copy that is there, if any is.
    place: Option<(String, Option<(DbName, Range)>)>,
    /// How long a reply that has begun may be silent, if that is not as long as it may take to begin.
    silence: Option<Duration>,
    /// How long the reply may be silent while its start is read ahead, if it is.
    ahead: Option<Duration>,
    /// Whether the request carries the sidecar's own login.
    is_own: bool,
}

impl Call {
    /// `path` is that of the database, `copy` what that database is in the map, and `tail` what follows the path.
    pub(super) fn new(
        server: &Arc<Server>,
        login: &Arc<HeaderMap>,
        (path, copy): (&str, &Option<(DbName, Range)>),
        method: Method,
        tail: &str,
        writes: Writes,
    ) -> Call {
        let mut headers = (**login).clone();
        headers.entry(ACCEPT).or_insert(JSON);
        Call {
            place: (server.health.is_some() && writes != Writes::Nothing)
                .then(|| (path.into(), copy.clone())),
            writes,
            silence: None,
            ahead: None,
            watch: Watch { server: server.clone(), timeout: DEFAULT_TIMEOUT, patient: false },
            method,
            url: [server.url.as_str(), path, tail].concat(),
            headers,
            bytes: Bytes::new(),
            stream: None,
            lent: None,
            is_own: server.health.as_ref().is_some_and(|health| health.own_login.is(login)),
        }
    }

    /// Sets a JSON body. A body over the node's `max_http_request_size` is gzipped, because a revision with
    /// its history is larger than the request that made it.
    pub fn json(self, body: impl Into<Bytes>) -> Call {
        let (call, body) = (self.header(CONTENT_TYPE, JSON), body.into());
        let settings = call.watch.server.health.as_ref().and_then(Health::settings);
        let mut packed = Vec::new();
        if settings.is_some_and(|settings| body.len() as u64 > settings.request_size)
            && flate2::read::GzEncoder::new(&body[..], flate2::Compression::fast())
                .read_to_end(&mut packed)
                .is_ok()
        {
            return call.header(CONTENT_ENCODING, HeaderValue::from_static("gzip")).body(packed);
        }
        call.body(body)
    }

    /// Sets the body, and leaves `Content-Type` as it is.
    pub fn body(self, body: impl Into<Bytes>) -> Call {
        Call { bytes: body.into(), ..self }
    }

    /// Sets a streamed body, which takes the place of any other.
    pub fn stream(self, body: Body) -> Call {
        Call { stream: Some(body), ..self }
    }

    /// Sets a header, replacing any earlier value.
    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Call {
        self.headers.insert(name, value);
        self
    }

    /// Sets several headers, replacing any earlier values of the same names.
    pub fn headers(mut self, headers: HeaderMap) -> Call {
        self.headers.extend(headers);
        self
    }

    /// How long to wait for the reply to begin, and then for each part of it. The default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Call {
        self.watch.timeout = timeout;
        self
    }

    /// How long to wait for each part of a reply that has begun, in place of `timeout`.
    pub fn silence(self, silence: Duration) -> Call {
        Call { silence: Some(silence), ..self }
    }

    /// Makes `send` take in the first 64 KiB of the reply, and fail if that is silent for this long. A short reply
    /// that stalls or breaks off then does so while another copy can still be asked.
    pub fn read_ahead(self, silence: Duration) -> Call {
        Call { ahead: Some(silence), ..self }
    }

    /// A call ends as soon as its node is found to be down, so that another copy can be asked. A patient call
    /// waits ten seconds more, because no other copy is left.
    pub fn patient(mut self, patient: bool) -> Call {
        self.watch.patient = patient;
        self
    }

    /// Sends the request, and returns when the reply begins, whatever its status.
    pub async fn send(mut self) -> Result<Response, Fault> {
        let health = self.watch.server.health.as_ref();
        if !self.watch.patient && health.is_some_and(|health| health.is_down()) {
            return Err(Fault::Unreachable("the node is down".into()));
        }
        if self.is_own
            && let Some(health) = health
            && let Some(refusal) = health.own_login.refusal()
        {
            return Err(refusal.into());
        }
        // A read is repeated once, since a pooled connection may have been closed just as we took it.
        let mut may_repeat = matches!(self.method, Method::GET | Method::HEAD);
        let mut pauses = WHILE_FULL.into_iter();
        let reply = loop {
            Fence::current_allows(&self.watch.server)?;
            let is_upload = self.stream.is_some();
            let under_way = self.place.as_ref().and_then(|(path, copy)| {
                let settings = health.and_then(Health::settings).unwrap_or_else(NodeSettings::usual);
                let url = [self.watch.server.url.as_str(), path].concat();
                self.watch.server.generations.begin(&self.writes, (&url, copy.as_ref()), &settings.users_db)
            });
            let mut request = Request::new(self.stream.take().unwrap_or_else(|| full(self.bytes.clone())));
            *request.method_mut() = self.method.clone();
            *request.uri_mut() =
                self.url.parse().map_err(|_| Refusal::bad_request("The URL is too long or malformed."))?;
            *request.headers_mut() = self.headers.clone();
            let server = &self.watch.server;
            let sending = self.lent.as_ref().unwrap_or(&server.http.0).send(request);
            let sent = async {
                match self.place.as_ref().zip(Effect::of(&self.writes)) {
                    // A streamed upload is not tracked: it ends with its caller, and a partial upload stores
                    // nothing.
                    Some(((path, _), effect)) if !is_upload => {
                        Tracked(Some((sending, server.in_flight.begin(path, effect, under_way))))
                            .reply()
                            .await
                    }
                    _ => {
                        let reply = sending.await?;
                        if let Some(under_way) = under_way {
                            under_way.answered(reply.status().as_u16());
                        }
                        Ok(reply)
                    }
                }
            };
            match self.watch.bound(sent).await {
                Err(Fault::Lost(_)) if may_repeat && !health.is_some_and(|health| health.is_down()) => {
                    may_repeat = false
                }
                Err(fault @ Fault::Unreachable(_)) => {
                    health.inspect(|health| health.set_down(true));
                    return Err(fault);
                }
                other => {
                    let mut reply = other?;
                    let may_wait = health.is_some() && !is_upload;
                    match pauses.next() {
                        Some(pause) if may_wait && self.watch.bound(had_no_room(&mut reply)).await? => {
                            tokio::time::sleep(pause).await
                        }
                        _ => break reply,
                    }
                }
            }
        };
        let (head, body) = reply.into_parts();
        // The sidecar's own login never uses a cookie, so this cannot pass its session to a client.
        for (name, wanted) in [(SET_COOKIE, self.headers.contains_key(COOKIE)), (WWW_AUTHENTICATE, true)] {
            if wanted && let Some(value) = head.headers.get(&name) {
                let _ = LOGIN_HEADERS.try_with(|headers| headers.borrow_mut().insert(name, value.clone()));
            }
        }
        let silence = self.silence.unwrap_or(self.watch.timeout);
        let mut response = Response {
            status: head.status,
            headers: head.headers,
            ahead: Bytes::new(),
            body,
            watch: self.watch,
        };
        if let Some(silence) = self.ahead {
            response.watch.timeout = silence;
            response.read_ahead().await?;
        }
        response.watch.timeout = silence;
        Ok(response)
    }

    /// As `send`, with a status of 400 or more as an error.
    pub async fn open(self) -> Result<Response, Fault> {
        // The refusal of a PUT is not taken for a failed login, since a validation function can refuse a
        // document in the very same words.
        let own = (self.is_own && self.method != Method::PUT).then(|| self.watch.server.clone());
        let response = self.send().await?;
        if response.status.as_u16() < 400 {
            return Ok(response);
        }
        let fault = Fault::from(response.read().await?.refusal());
        own.inspect(|server| server.note_own_fault(&fault));
        Err(fault)
    }

    /// The whole reply, whatever its status.
    pub async fn reply(self) -> Result<Reply, Fault> {
        self.send().await?.read().await
    }

    /// The body of a successful reply.
    pub async fn bytes(self) -> Result<Bytes, Fault> {
        Ok(self.open().await?.read().await?.body)
    }

    /// As `bytes`, on a connection that is never used again after a failure. Some of a node's routes follow a
    /// refusal with a second reply, which the next request on the connection would take for its own.
    pub async fn bytes_apart(self) -> Result<Bytes, Fault> {
        let shared = self.watch.server.http.0.clone();
        let lent = shared.lend();
        let bytes = Call { lent: lent.clone(), ..self }.bytes().await?;
        lent.into_iter().for_each(|lent| shared.give_back(lent));
        Ok(bytes)
    }

    /// The body of a successful reply, parsed as JSON.
    pub async fn parse<T: DeserializeOwned>(self) -> Result<T, Fault> {
        serde_json::from_slice(&self.bytes().await?).map_err(Fault::garbage)
    }

    /// A successful reply that lists rows, read as far as its first row.
    pub async fn rows(self) -> Result<RowReader, Fault> {
        RowReader::open(Box::pin(self.open().await?.into_stream())).await
    }
}
