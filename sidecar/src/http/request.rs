//! A client's request: what it asks for, and on whose behalf.

mod body;
mod headers;
mod query;
mod sender;

use std::sync::Arc;

use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue, IF_MATCH};
use hyper::{HeaderMap, Method, Uri};
use sectional_cluster::Cluster;
use sectional_cluster::client::NodeSettings;
use sectional_core::generations::{CACHE_HEADER, CacheToken};
use sectional_core::route::{self, DbOp, Route};
use sectional_core::{Quorum, Refusal, login, uri};
use tokio::sync::OwnedSemaphorePermit;

pub use body::{Payload, Unread, checked_object};
pub use headers::{FORWARDED_HOST, accepts, host};
pub use query::Query;

use self::sender::Sender;
use crate::Sidecar;
use crate::hedge::Hedge;
use crate::http::limits;
use crate::http::memory::Share;

/// CouchDB logs this header's value, so one id leads from nginx's log to a node's.
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-couch-request-id");

/// On whose behalf nodes are asked.
#[derive(Clone)]
pub struct Caller {
    pub sidecar: Arc<Sidecar>,
    /// The client's own credentials, and what traces the request.
    pub headers: Arc<HeaderMap>,
    /// The request's reserved memory. Deliveries to other copies can outlast the request, and hold this so
    /// that the memory stays reserved.
    pub memory: Arc<Share>,
    pub hedge: Hedge,
    /// The token by which the module allows an answer from memory. Without it, nodes are asked.
    pub token: Option<CacheToken>,
    /// Whether the request is for rows, whose shards' answers may be cached.
    pub is_query: bool,
    /// Keeps the request's database in memory, for as long as any work on it goes on.
    pub loaded: Option<Arc<sectional_cluster::Loaded>>,
}

impl Caller {
    pub fn new(sidecar: Arc<Sidecar>, headers: Arc<HeaderMap>) -> Caller {
        Caller {
            memory: sidecar.memory.share(),
            sidecar,
            headers,
            hedge: Hedge::Never,
            token: None,
            is_query: false,
            loaded: None,
        }
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.sidecar.cluster
    }

    /// A clone whose headers have memory of their own.
    pub fn detached(&self) -> Caller {
        let copied =
            |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
        let headers = self.headers.iter().map(|(name, value)| (name.clone(), copied(value)));
        Caller { headers: Arc::new(headers.collect()), ..self.clone() }
    }

    /// An id for a new document.
    pub fn new_id(&self) -> String {
        let settings = self.cluster().node_settings();
        self.sidecar.ids.next(&settings.uuid_algorithm, &settings.uuid_suffix)
    }
}

pub struct Request {
    pub caller: Caller,
    pub method: Method,
    pub version: hyper::Version,
    /// Without `r` and `w`, which are not for the nodes.
    pub query: Query,
    pub headers: HeaderMap,
    pub path: String,
    /// The path and the query as they were sent.
    pub target: Uri,
    /// How many `_rewrite`s have led to this request.
    pub rewrites: u64,
    r: Option<usize>,
    w: Option<usize>,
    body: Unread,
    sender: Sender,
    /// The request's place among those in flight.
    pub permit: OwnedSemaphorePermit,
}

/// The headers that go with every request to a node. CouchDB counts failed logins by `X-Forwarded-For`.
fn is_passed_on(name: &HeaderName) -> bool {
    login::is_credential(name.as_ref()) || name == REQUEST_ID || name == "x-forwarded-for"
}

/// The route of a path, as nodes with these settings would read it.
pub fn route_of(settings: &NodeSettings, path: &str) -> Result<Route, Refusal> {
    match settings.keeps_plus {
        true => route::classify(&uri::with_literal_plus(path.as_bytes())),
        false => route::classify(path.as_bytes()),
    }
}

/// Gives a `POST` the method that its `X-HTTP-Method-Override` names, for clients that can send no other.
pub fn override_method<B>(request: &mut hyper::Request<B>) {
    let named = request.headers().get("x-http-method-override").and_then(|name| name.to_str().ok());
    let method = match named.and_then(|name| name.split(';').next()).map(str::trim) {
        _ if request.method() != Method::POST => return,
        // The client has sent a `POST`, and expects a body.
        Some("HEAD") => Method::GET,
        Some(name @ ("GET" | "PUT" | "DELETE" | "TRACE" | "CONNECT" | "COPY")) => {
            name.parse().unwrap_or_default()
        }
        _ => return,
    };
    *request.method_mut() = method;
}

impl Request {
    pub fn new(
        sidecar: Arc<Sidecar>,
        request: hyper::Request<Unread>,
        permit: OwnedSemaphorePermit,
        route: Option<&Route>,
    ) -> Result<Request, Refusal> {
        let (mut head, body) = request.into_parts();
        // nginx's gzip makes an ETag weak, and clients send that back as the revision, so `W/` is removed.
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
            .filter(|(name, _)| is_passed_on(name))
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
                .take(limits::MAX_PARAMETERS + 1)
                .map(|pair| pair.map(|(name, value)| (name.into(), value.into())))
                .collect::<Result<_, _>>()?,
        );
        limits::check_count("the number of parameters", query.0.len(), limits::MAX_PARAMETERS)?;
        // A function gets `r` and `w` in its query, where they may mean anything. A preflight ignores them.
        let runs_functions = head.method == Method::OPTIONS
            || matches!(route, Some(Route::Db(_, op)) if op.runs_function() || *op == DbOp::Changes);
        let quorum = |name| match query.get(name).map(str::parse) {
            None => Ok(None),
            Some(Ok(count @ 1..)) => Ok(Some(count)),
            Some(_) if runs_functions => Ok(None),
            Some(_) => Err(Refusal::bad_request(format!("`{name}` must be a positive number."))),
        };
        let mut caller = Caller::new(sidecar, Arc::new(headers));
        caller.hedge = route.map_or(Hedge::Never, |route| Hedge::of(route, &head.method));
        caller.is_query = matches!(route, Some(Route::Db(_, DbOp::Rows { .. } | DbOp::Find { .. })));
        let given = head.headers.get(CACHE_HEADER);
        caller.token = given.and_then(|token| caller.cluster().generations.take_token(token.as_bytes()));
        Ok(Request {
            caller,
            method: head.method,
            version: head.version,
            r: quorum("r")?,
            w: quorum("w")?,
            query: if runs_functions { query } else { query.without(&["r", "w"]) },
            headers: head.headers,
            path: head.uri.path().into(),
            target: head.uri,
            rewrites: 0,
            body,
            sender: route.map_or(Sender::Nobody, Sender::of),
            permit,
        })
    }

    /// The same method, headers and body, sent to another target.
    pub fn rewritten(self, target: Uri, route: &Route) -> Result<Request, Refusal> {
        let mut request = hyper::Request::new(self.body);
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (self.method, target, self.headers);
        let mut rewritten = Request::new(self.caller.sidecar, request, self.permit, Some(route))?;
        // The memory of the whole exchange is counted under the first request.
        (rewritten.caller.memory, rewritten.rewrites) = (self.caller.memory, self.rewrites + 1);
        Ok(rewritten)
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

    /// Takes up a `w` in a JSON body, which overrules the URL's. As in CouchDB, only a whole number counts.
    pub fn take_w_from(&mut self, body: &[u8]) -> Result<(), Refusal> {
        let given = sectional_cluster::json::field(body, "w")
            .and_then(|w| str::from_utf8(w).ok()?.parse::<i128>().ok());
        match given {
            Some(..=0) => return Err(Refusal::bad_request("`w` must be a positive number.")),
            Some(w) => self.w = Some(w.min(u32::MAX.into()) as usize),
            None => {}
        }
        Ok(())
    }

    pub fn header(&self, name: impl hyper::header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The host that the client named, with any port.
    pub fn host(&self) -> &str {
        host(&self.headers).and_then(|host| host.to_str().ok()).unwrap_or_default()
    }

    /// Whether the client takes replies of this type.
    pub fn accepts(&self, kind: &str) -> bool {
        accepts(self.header(hyper::header::ACCEPT), kind)
    }

    /// The request's headers that have one of these names.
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
}
