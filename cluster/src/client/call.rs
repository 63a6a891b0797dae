//! One request and its reply, with a deadline on every wait.

use std::error::Error;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{ACCEPT, CONTENT_TYPE, COOKIE, HeaderName, HeaderValue, SET_COOKIE, WWW_AUTHENTICATE};
use hyper::{HeaderMap, Method, Request, StatusCode};
use sectional_core::Refusal;
use serde::de::DeserializeOwned;

use super::{Endpoint, Http, RowReader, Server};
use crate::{Fault, json};

/// The body of a request or a reply that we send.
pub type Body = UnsyncBoxBody<Bytes, Fault>;

const JSON: HeaderValue = HeaderValue::from_static("application/json");
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a patient call outlasts the silence of its node.
const PATIENCE: Duration = Duration::from_secs(10);
/// The most that is read of a reply that is not streamed.
const MAX_REPLY: usize = 256 << 20;

tokio::task_local! {
    /// Where calls leave what a node says about a login, for the task that serves its client: a
    /// session cookie that it has renewed, or how to log in.
    pub static LOGIN_HEADERS: std::cell::RefCell<HeaderMap>;
}

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

pub struct Call {
    watch: Watch,
    method: Method,
    url: String,
    headers: HeaderMap,
    bytes: Bytes,
    stream: Option<Body>,
    /// In place of the server's pool.
    lent: Option<Http>,
}

/// What ends a wait for one server.
struct Watch {
    server: Arc<Server>,
    timeout: Duration,
    patient: bool,
}

impl Watch {
    async fn bound<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let health = self.server.health.as_ref();
        let gone = async {
            let Some(health) = health else { return pending().await };
            loop {
                health.gone().await;
                if self.patient {
                    tokio::time::sleep(PATIENCE).await;
                }
                if health.is_down() || !self.patient {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            result = work => result.inspect(|_| health.into_iter().for_each(|health| health.heard())),
            () = gone => Err(Fault::Lost("the node went down".into())),
            () = async { tokio::time::sleep(self.timeout).await } => Err(Fault::Timeout),
        }
    }
}

fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

impl Call {
    pub(super) fn new(endpoint: &Endpoint, method: Method, tail: &str) -> Call {
        let mut headers = (*endpoint.headers).clone();
        headers.entry(ACCEPT).or_insert(JSON);
        Call {
            watch: Watch {
                server: endpoint.server.clone(),
                timeout: DEFAULT_TIMEOUT,
                patient: endpoint.patient,
            },
            method,
            url: [&endpoint.server.url, &endpoint.path, tail].concat(),
            headers,
            bytes: Bytes::new(),
            stream: None,
            lent: None,
        }
    }

    pub fn json(self, body: impl Into<Bytes>) -> Call {
        self.header(CONTENT_TYPE, JSON).body(body)
    }

    pub fn body(self, body: impl Into<Bytes>) -> Call {
        Call { bytes: body.into(), ..self }
    }

    pub fn stream(self, body: Body) -> Call {
        Call { stream: Some(body), ..self }
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Call {
        self.headers.insert(name, value);
        self
    }

    pub fn headers(mut self, headers: HeaderMap) -> Call {
        self.headers.extend(headers);
        self
    }

    /// How long to wait for the reply to begin, and then for each part of it. The default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Call {
        self.watch.timeout = timeout;
        self
    }

    /// A call ends as soon as its node is found to be down, so that another copy can be asked.
    /// A patient one waits ten seconds more, because there is no other.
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
        // A pooled connection may have been closed just as we took it.
        let mut may_repeat = matches!(self.method, Method::GET | Method::HEAD);
        let reply = loop {
            let mut request = Request::new(self.stream.take().unwrap_or_else(|| full(self.bytes.clone())));
            *request.method_mut() = self.method.clone();
            *request.uri_mut() =
                self.url.parse().map_err(|_| Refusal::bad_request("The URL is too long or malformed."))?;
            *request.headers_mut() = self.headers.clone();
            let sent = async {
                let http = self.lent.as_ref().unwrap_or(&self.watch.server.http);
                http.request(request).await.map_err(|error| match error.is_connect() {
                    true => Fault::Unreachable(root_cause(&error)),
                    false => Fault::Lost(root_cause(&error)),
                })
            };
            match self.watch.bound(sent).await {
                Err(Fault::Lost(_)) if may_repeat && !health.is_some_and(|health| health.is_down()) => {
                    may_repeat = false
                }
                Err(fault @ Fault::Unreachable(_)) => {
                    health.inspect(|health| health.set_down(true));
                    return Err(fault);
                }
                other => break other?,
            }
        };
        let (head, body) = reply.into_parts();
        // The sidecar's own login never uses a cookie, so this cannot pass its session to a client.
        for (name, wanted) in [(SET_COOKIE, self.headers.contains_key(COOKIE)), (WWW_AUTHENTICATE, true)] {
            if let Some(value) = head.headers.get(&name).filter(|_| wanted) {
                let _ = LOGIN_HEADERS.try_with(|headers| headers.borrow_mut().insert(name, value.clone()));
            }
        }
        Ok(Response { status: head.status, headers: head.headers, body, watch: self.watch })
    }

    /// As `send`, with a status of 400 or more as an error.
    pub async fn open(self) -> Result<Response, Fault> {
        let response = self.send().await?;
        if response.status.as_u16() < 400 {
            return Ok(response);
        }
        Err(response.read().await?.refusal().into())
    }

    /// The whole reply, whatever its status.
    pub async fn reply(self) -> Result<Reply, Fault> {
        self.send().await?.read().await
    }

    /// The body of a successful reply.
    pub async fn bytes(self) -> Result<Bytes, Fault> {
        Ok(self.open().await?.read().await?.body)
    }

    /// As `bytes`, on a connection that is never used again after a failure. It is for routes that
    /// follow a refusal with a second reply, which the next request would take for its own.
    pub async fn bytes_apart(self) -> Result<Bytes, Fault> {
        let lent = self.watch.server.http.lend();
        let bytes = Call { lent: Some(lent.clone()), ..self }.bytes().await?;
        lent.give_back();
        Ok(bytes)
    }

    pub async fn parse<T: DeserializeOwned>(self) -> Result<T, Fault> {
        serde_json::from_slice(&self.bytes().await?).map_err(Fault::garbage)
    }

    /// A successful reply that lists rows, read as far as its first row.
    pub async fn rows(self) -> Result<RowReader, Fault> {
        RowReader::open(Box::pin(self.open().await?.into_stream())).await
    }
}

/// A reply whose body is still to come. Dropping it closes the connection.
pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Incoming,
    watch: Watch,
}

impl Response {
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        loop {
            let next = async {
                self.body.frame().await.transpose().map_err(|error| Fault::Lost(root_cause(&error)))
            };
            match self.watch.bound(next).await?.map(Frame::into_data) {
                Some(Ok(data)) => return Ok(Some(data)),
                Some(Err(_trailers)) => {}
                None => return Ok(None),
            }
        }
    }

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

    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Fault>> + Send + Sync {
        stream::try_unfold(self, |mut response| async {
            Ok(response.chunk().await?.map(|chunk| (chunk, response)))
        })
    }

    pub fn into_body(self) -> Body {
        StreamBody::new(self.into_stream().map_ok(Frame::data)).boxed_unsync()
    }
}

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    /// An error reply, read. A missing database reads the same from every kind of node.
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
        // CouchDB takes the blame for these mistakes of a client's.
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
