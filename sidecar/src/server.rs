//! Accepting connections, and what happens around every request: limits, logs and metrics.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::Incoming;
use hyper::header::{ORIGIN, SET_COOKIE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use sectional_cluster::client::{Body, LOGIN_HEADERS, ReplyBody};
use sectional_cluster::{Cluster, Fault};
use sectional_core::route::{self, Route};
use sectional_core::{Refusal, uri};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{Semaphore, watch};

use crate::memory::Budget;
use crate::reply::{self, Response};
use crate::request::{REQUEST_ID, Request, Unread};
use crate::{Capacity, Settings, Sidecar, dispatch, housekeeping, replications};

/// How long requests in flight get to finish after a stop is asked for.
const STOP_WITHIN: Duration = Duration::from_secs(15);
/// Longer than nginx keeps an idle connection, so that nginx is always the one to close.
const IDLE: Duration = Duration::from_secs(300);
const MAX_REASON: usize = 64 << 10;

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// Listens on `HOST:PORT` or `unix:PATH`.
    pub async fn bind(address: &str) -> io::Result<Listener> {
        let Some(path) = address.strip_prefix("unix:") else {
            return TcpListener::bind(address).await.map(Listener::Tcp);
        };
        let is_socket = std::fs::metadata(path).is_ok_and(|meta| meta.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
            std::fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        // nginx's workers run as another user. The directory decides who gets this far.
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o666))?;
        Ok(Listener::Unix(listener))
    }

    /// Serves connections until it is dropped.
    pub(crate) fn accept_all(self, sidecar: Arc<Sidecar>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            loop {
                let accepted = match &self {
                    Listener::Tcp(listener) => listener.accept().await.map(|(stream, _)| {
                        let _ = stream.set_nodelay(true);
                        tokio::spawn(connection(sidecar.clone(), stream))
                    }),
                    Listener::Unix(listener) => listener
                        .accept()
                        .await
                        .map(|(stream, _)| tokio::spawn(connection(sidecar.clone(), stream))),
                };
                if let Err(error) = accepted {
                    tracing::error!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        })
    }
}

/// Serves until `stop`, and then lets the requests in flight finish.
///
/// For JavaScript reduces it starts the running program again: see `ENGINE_COMMAND`.
pub async fn serve(
    cluster: Arc<Cluster>,
    listener: Listener,
    settings: Settings,
    stop: impl Future<Output = ()>,
) {
    serve_within(cluster, listener, settings, Capacity::default(), stop).await;
}

/// As [`serve`], with another limit on the replications that run at once.
pub async fn serve_replicating(
    cluster: Arc<Cluster>,
    listener: Listener,
    settings: Settings,
    max_replications: usize,
    stop: impl Future<Output = ()>,
) {
    let capacity = Capacity { replications: max_replications, ..Capacity::default() };
    serve_within(cluster, listener, settings, capacity, stop).await;
}

/// As [`serve`], with another capacity.
pub async fn serve_within(
    cluster: Arc<Cluster>,
    listener: Listener,
    settings: Settings,
    capacity: Capacity,
    stop: impl Future<Output = ()>,
) {
    let Service(sidecar) = Service::start(cluster, settings, capacity);
    tokio::select! {
        () = listener.accept_all(sidecar.clone()) => {}
        () = stop => {}
    }
    sidecar.stopping.send_replace(true);
    let _ = tokio::time::timeout(STOP_WITHIN, sidecar.stopping.closed()).await;
}

/// The sidecar without a listener, for a program that brings it the requests itself.
#[derive(Clone)]
pub struct Service(Arc<Sidecar>);

impl Service {
    pub fn start(cluster: Arc<Cluster>, settings: Settings, capacity: Capacity) -> Service {
        let sidecar = Arc::new(Sidecar {
            cluster,
            requests: Arc::new(Semaphore::new(settings.max_requests)),
            feeds: Arc::new(Semaphore::new(settings.max_feeds)),
            memory: Budget::of(capacity.request_memory),
            settings,
            max_replications: capacity.replications,
            couriers: Default::default(),
            designs: Default::default(),
            engines: Default::default(),
            pages: Default::default(),
            watchers: Default::default(),
            replications: Default::default(),
            cors: Default::default(),
            logins: Default::default(),
            stopping: watch::Sender::new(false),
            serve_on: |listener, sidecar| Listener::Tcp(listener).accept_all(sidecar),
        });
        tokio::spawn(replications::scheduler::run(sidecar.clone()));
        Service(sidecar)
    }

    pub fn answer(&self, request: hyper::Request<ReplyBody>) -> BoxFuture<'static, hyper::Response<Body>> {
        // Boxed, or the caller's crate would compile every route once more.
        let sidecar = self.0.clone();
        Box::pin(async move {
            let Ok(response) = handle(sidecar, request).await;
            response
        })
    }
}

async fn connection(sidecar: Arc<Sidecar>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let mut stopping = sidecar.stopping.subscribe();
    let service = service_fn(|request: hyper::Request<Incoming>| {
        handle(
            sidecar.clone(),
            request.map(|body| body.map_err(|error| Fault::Lost(error.to_string())).boxed()),
        )
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE).title_case_headers(true);
    let mut serving = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut serving => return,
        _ = stopping.wait_for(|stopping| *stopping) => serving.as_mut().graceful_shutdown(),
    }
    let _ = serving.await;
}

async fn handle(sidecar: Arc<Sidecar>, request: hyper::Request<ReplyBody>) -> Result<Response, Infallible> {
    let began = Instant::now();
    let looks_up = matches!(*request.method(), Method::GET | Method::HEAD | Method::DELETE);
    let route = route::classify(request.uri().path().as_bytes())
        .map_err(|refusal| if looks_up { refusal.of_lookup() } else { refusal });
    let name = route.as_ref().map_or("refused", |route| route.describe().0);
    let (method, id, origin) = (
        request.method().clone(),
        request.headers().get(REQUEST_ID).cloned(),
        request.headers().get(ORIGIN).cloned(),
    );
    let reads = method.is_safe() || matches!(name, "view" | "all_docs" | "queries" | "changes" | "find");
    let answer = LOGIN_HEADERS
        .scope(RefCell::default(), answer(sidecar.clone(), request.map(Unread::new), route, reads));
    // A write goes on when its client leaves, so that it never stops between two copies.
    let mut response = match reads {
        true => Box::pin(answer).await,
        false => tokio::spawn(answer).await.unwrap_or_else(|_| {
            reply::refusal(&Refusal::new(500, "internal_error", "See the sidecar's log."))
        }),
    };
    if let Some(origin) = origin.filter(|_| method != Method::OPTIONS && response.status() != 508) {
        response.headers_mut().extend(housekeeping::cors_headers(&sidecar, origin).await);
    }
    if let Some(id) = &id {
        response.headers_mut().insert(REQUEST_ID, id.clone());
    }
    let (metrics, status) = (&sidecar.cluster.metrics, response.status().as_u16());
    let class = ["1xx", "2xx", "3xx", "4xx", "5xx"][usize::from(status / 100).clamp(1, 5) - 1];
    metrics.requests.get_or_create(&[("route", name), ("status", class)]).inc();
    metrics.latency.get_or_create(&[("route", name)]).observe(began.elapsed().as_secs_f64());
    tracing::debug!(request_id = ?id, %method, route = name, status, ms = began.elapsed().as_millis() as u64, "request");
    Ok(response)
}

async fn answer(
    sidecar: Arc<Sidecar>,
    request: hyper::Request<Unread>,
    route: Result<Route, Refusal>,
    reads: bool,
) -> Response {
    let (id, written) =
        (request.headers().get(REQUEST_ID).cloned(), request.uri().path() == route::WRITTEN_PATH);
    let db = match &route {
        Ok(Route::Db(db, _)) => Some(db.clone()),
        _ => None,
    };
    let result = async {
        let full = |_| {
            Refusal::unavailable(format!(
                "The sidecar is at its limit of {} on requests in flight.",
                sidecar.settings.max_requests
            ))
        };
        let permit = sidecar.requests.clone().try_acquire_owned().map_err(full)?;
        let mut request = Request::new(sidecar.clone(), request, permit, route.as_ref().ok())?;
        if written {
            return housekeeping::note_written(&mut request).await;
        }
        let memory = request.caller.memory.clone();
        reply::counted(dispatch::dispatch(request, route?).await?, memory, reads).await
    };
    let mut response = result.await.unwrap_or_else(|mut refusal| {
        if let Some(db) = db.filter(|db| refusal.reason.contains(db.as_str())) {
            let map = &sidecar.cluster.topology().map;
            for name in map.layout(&db).shards.iter().map(|shard| map.copy_name(&db, shard.range)) {
                refusal.reason = refusal.reason.replace(&name, &db).replace(&uri::encode(&name), &db).into();
            }
        }
        // A node's reason may repeat much of the request, and this reply is in no budget.
        if refusal.reason.len() > MAX_REASON {
            refusal.reason = refusal.reason[..refusal.reason.floor_char_boundary(MAX_REASON)].to_string().into();
        }
        if refusal.status >= 500 && refusal.status != 501 {
            tracing::warn!(request_id = ?id, status = refusal.status, reason = ?refusal.reason, "a request failed");
        }
        reply::refusal(&refusal)
    });
    for (name, value) in &LOGIN_HEADERS.with(RefCell::take) {
        if name == SET_COOKIE || response.status() == 401 {
            response.headers_mut().entry(name).or_insert(value.clone());
        }
    }
    response
}
