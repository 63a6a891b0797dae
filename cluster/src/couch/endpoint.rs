//! A place on a server, and one request to it, with a deadline on every wait.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::{
    ACCEPT, AUTHORIZATION, CONTENT_TYPE, COOKIE, HeaderName, HeaderValue, SET_COOKIE, WWW_AUTHENTICATE,
};
use hyper::{HeaderMap, Method, Request};
use sectional_core::{Refusal, uri};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::fence::Fence;
use super::health::Health;
use super::http::Http;
use super::in_flight::{Effect, Entry};
use super::kind::Kind;
use super::login::{self, basic_login};
use super::reply::{Reply, Response};
use super::rows::RowReader;
use super::server::{Server, Watch};
use super::transport::{Body, ReplyBody, Sending, Transport, full};
use crate::{Fault, json};

const JSON: HeaderValue = HeaderValue::from_static("application/json");
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the reply to a write is awaited after its caller has gone.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);

tokio::task_local! {
    /// Where calls leave what a node says about a login, for the task that serves its client: a
    /// session cookie that it has renewed, or how to log in.
    pub static LOGIN_HEADERS: std::cell::RefCell<HeaderMap>;
}

/// A place on a server, usually a database, and the headers to send with each request to it.
#[derive(Clone)]
pub struct Endpoint {
    pub server: Arc<Server>,
    /// Encoded. Empty for the server's root.
    pub path: String,
    pub headers: Arc<HeaderMap>,
    /// Whether calls are patient: see `Call::patient`.
    pub patient: bool,
}

impl Endpoint {
    pub fn root(server: Arc<Server>, headers: Arc<HeaderMap>) -> Endpoint {
        Endpoint { server, path: String::new(), headers, patient: false }
    }

    /// Reads a URL. A login in it becomes a header, so that it is never shown.
    pub fn from_url(http: Http, url: &str, mut headers: HeaderMap) -> Result<Endpoint, Refusal> {
        let (parsed, login) = login::parse_url(url)?;
        if let Some((user, password)) = login {
            headers.insert(AUTHORIZATION, basic_login(&user, &password));
        }
        let (scheme, authority) = parsed.scheme_str().zip(parsed.authority()).ok_or_else(login::malformed)?;
        let server = Server::new(http, format!("{scheme}://{authority}"), None);
        Ok(Endpoint {
            server,
            path: parsed.path().trim_end_matches('/').into(),
            headers: Arc::new(headers),
            patient: false,
        })
    }

    /// The database of this name below here.
    pub fn database(&self, name: &str) -> Endpoint {
        Endpoint { path: format!("{}/{}", self.path, uri::encode(name)), ..self.clone() }
    }

    /// It is for requests and keys. For people there is `shown_url`.
    pub fn url(&self) -> String {
        format!("{}{}", self.server.url, self.path)
    }

    /// Begins a request. `tail` is an encoded path below here, a query, or both.
    pub fn call(&self, method: Method, tail: &str) -> Call {
        Call::new(self, method, tail)
    }

    pub fn get(&self, tail: &str) -> Call {
        self.call(Method::GET, tail)
    }

    pub fn post(&self, tail: &str, json: impl Into<bytes::Bytes>) -> Call {
        self.call(Method::POST, tail).json(json)
    }

    pub fn put(&self, tail: &str, json: impl Into<bytes::Bytes>) -> Call {
        self.call(Method::PUT, tail).json(json)
    }

    /// The kind of a node, as its last probe found it.
    pub fn kind(&self) -> Kind {
        self.server.health.as_ref().and_then(Health::kind).unwrap_or_default()
    }

    /// A document's text, or `None` if the database has no such document.
    pub async fn find(&self, id: &str) -> Result<Option<bytes::Bytes>, Fault> {
        match self.get(&uri::doc_path(id, None)).bytes().await {
            Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => Ok(None),
            other => other.map(Some),
        }
    }

    /// Stores a document over whichever revision is there.
    pub async fn overwrite(&self, id: &str, body: &[u8]) -> Result<(), Fault> {
        let mut tries = 0;
        loop {
            let stored = self.find(id).await?;
            let rev = stored.as_ref().and_then(|stored| json::field(stored, "_rev"));
            let doc = json::with_fields(body, &[("_id", Some(json::quote(id).as_bytes())), ("_rev", rev)]);
            match self.put(&uri::doc_path(id, None), doc).bytes().await {
                Err(fault) if fault.status() == Some(409) && tries < 8 => tries += 1,
                other => return other.map(drop),
            }
        }
    }

    /// Deletes a document at whichever revision is there, if any is.
    pub async fn remove(&self, id: &str) -> Result<(), Fault> {
        let Some(stored) = self.find(id).await? else { return Ok(()) };
        let rev = uri::encode(&json::text_field(&stored, "_rev").unwrap_or_default());
        self.call(Method::DELETE, &format!("{}?rev={rev}", uri::doc_path(id, None))).bytes().await.map(drop)
    }

    /// The names of all databases on this server. A node may cap one reply, so it is read to its end.
    pub(crate) async fn all_databases(&self) -> Result<BTreeSet<String>, Fault> {
        let (mut names, mut query) = (BTreeSet::new(), String::new());
        loop {
            let (page, before) =
                (self.get(&format!("/_all_dbs{query}")).parse::<Vec<String>>().await?, names.len());
            let last = page.last().map(|last| uri::encode(&json::quote(last)));
            names.extend(page);
            match last {
                // PouchDB ignores the key, and repeats its list.
                Some(last) if names.len() > before => query = format!("?startkey={last}"),
                _ => return Ok(names),
            }
        }
    }

    /// The database's `update_seq`.
    pub async fn update_seq(&self) -> Result<Value, Fault> {
        let seq = self.get("").parse::<Value>().await?.get_mut("update_seq").map(Value::take);
        seq.ok_or_else(|| Fault::garbage("a database's info has no update_seq"))
    }
}

/// A write whose caller may leave. Its reply is then still awaited, since only that says when the
/// node is done with it.
struct Tracked(Option<(Sending, Entry)>);

impl Tracked {
    async fn reply(&mut self) -> Result<hyper::Response<ReplyBody>, Fault> {
        let Some((sending, _)) = &mut self.0 else { return Err(Fault::Timeout) };
        let reply = sending.await;
        if let Some((_, entry)) = self.0.take()
            && matches!(reply, Ok(_) | Err(Fault::Unreachable(_)))
        {
            entry.settle();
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
                    entry.settle();
                }
            });
        }
    }
}

pub struct Call {
    watch: Watch,
    method: Method,
    url: String,
    headers: HeaderMap,
    bytes: Bytes,
    stream: Option<Body>,
    /// In place of the server's pool.
    lent: Option<Arc<dyn Transport>>,
    /// For a write to a node: its database's path, and what it changes.
    write: Option<(String, Effect)>,
}

impl Call {
    fn new(endpoint: &Endpoint, method: Method, tail: &str) -> Call {
        let mut headers = (*endpoint.headers).clone();
        headers.entry(ACCEPT).or_insert(JSON);
        let effect = endpoint.server.health.as_ref().and(Effect::of(&method, tail));
        Call {
            write: effect.map(|effect| (endpoint.path.clone(), effect)),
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
        // An upload ends with its caller, and a part of one stores nothing.
        Call { stream: Some(body), write: None, ..self }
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
            Fence::current_allows(&self.watch.server)?;
            let mut request = Request::new(self.stream.take().unwrap_or_else(|| full(self.bytes.clone())));
            *request.method_mut() = self.method.clone();
            *request.uri_mut() =
                self.url.parse().map_err(|_| Refusal::bad_request("The URL is too long or malformed."))?;
            *request.headers_mut() = self.headers.clone();
            let server = &self.watch.server;
            let sending = self.lent.as_ref().unwrap_or(&server.http.0).send(request);
            let sent = async {
                match &self.write {
                    Some((path, effect)) => {
                        Tracked(Some((sending, server.in_flight.begin(path, *effect)))).reply().await
                    }
                    None => sending.await,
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
        let shared = self.watch.server.http.0.clone();
        let lent = shared.lend();
        let bytes = Call { lent: lent.clone(), ..self }.bytes().await?;
        lent.into_iter().for_each(|lent| shared.give_back(lent));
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
