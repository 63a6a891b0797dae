//! Starting the sidecar, accepting connections, and stopping.

mod exchange;
mod listener;
mod waiting;

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use sectional_cluster::client::{Body, ReplyBody};
use sectional_cluster::{Cluster, Fault};
use tokio::io::{AsyncRead, AsyncWrite};

use tokio::sync::{Semaphore, mpsc, watch};

pub use listener::Listener;

use crate::collate::Choices;
use crate::http::memory::Budget;
use crate::http::reply::{Response, Waits};
use crate::routes::replications;
use crate::server::exchange::handle;
use crate::{Capacity, Settings, Sidecar};

/// How long requests in flight get to finish after a stop is asked for.
const STOP_WITHIN: Duration = Duration::from_secs(15);
/// How long a connection may be idle. It is longer than nginx's limit, so nginx always closes first.
const IDLE: Duration = Duration::from_secs(300);

/// How long a stop waits for the first request of a connection, which is on its way.
const FIRST_REQUEST: Duration = Duration::from_secs(1);

impl Listener {
    /// Serves connections until the future is dropped.
    pub(crate) fn accept_all(self, sidecar: Arc<Sidecar>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            loop {
                let accepted = match &self {
                    Listener::Tcp(listener) => listener.accept().await.map(|(stream, _)| {
                        let _ = stream.set_nodelay(true);
                        tokio::spawn(connection(sidecar.clone(), sidecar.stopping.subscribe(), stream))
                    }),
                    Listener::Unix(listener) => listener.accept().await.map(|(stream, _)| {
                        tokio::spawn(connection(sidecar.clone(), sidecar.stopping.subscribe(), stream))
                    }),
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
/// To run JavaScript it starts the running program again: see `ENGINE_COMMAND`.
pub async fn serve(
    cluster: Arc<Cluster>,
    listener: Listener,
    settings: Settings,
    capacity: Capacity,
    stop: impl Future<Output = ()>,
) {
    let Service(sidecar) = Service::start(cluster, settings, capacity);
    sidecar.leaving.recall(&sidecar.cluster.options.map_path);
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
    /// Sets up the sidecar and spawns the scheduler of `_replicator`, so it needs a Tokio runtime.
    pub fn start(cluster: Arc<Cluster>, settings: Settings, capacity: Capacity) -> Service {
        let sidecar = Arc::new(Sidecar {
            cluster,
            requests: Arc::new(Semaphore::new(settings.max_requests)),
            feeds: Arc::new(Semaphore::new(settings.max_feeds)),
            memory: Budget::of(capacity.request_memory),
            collations: Choices::new(settings.icu.clone()),
            settings,
            max_replications: capacity.replications,
            docs: Default::default(),
            designs: Default::default(),
            engines: Default::default(),
            guests: Default::default(),
            ids: Default::default(),
            pages: Default::default(),
            shard_cache: Default::default(),
            shared: Default::default(),
            watchers: Default::default(),
            replications: Default::default(),
            page_headers: Default::default(),
            logins: Default::default(),
            leaving: Default::default(),
            stopping: watch::Sender::new(false),
            serve_on: |listener, sidecar| Listener::Tcp(listener).accept_all(sidecar),
        });
        sidecar.cluster.workers.start("replications", |_| replications::scheduler::run(sidecar.clone()));
        Service(sidecar)
    }

    /// Answers one request as if it had come over a connection. A failure becomes an error reply.
    pub fn answer(&self, request: hyper::Request<ReplyBody>) -> BoxFuture<'static, hyper::Response<Body>> {
        // Boxed, or the caller's crate would compile every route once more.
        let sidecar = self.0.clone();
        Box::pin(async move {
            let Ok(response) = handle(sidecar, request).await;
            response
        })
    }
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

/// While `stopping` is held, the sidecar does not end.
async fn connection(sidecar: Arc<Sidecar>, stopping: watch::Receiver<bool>, mut stream: impl Stream) {
    while let Some((idle, response)) = Box::pin(serve_until_feed(&sidecar, stream)).await {
        stream = idle;
        if waiting::write(&mut stream, response).await.is_err() || *stopping.borrow() {
            return;
        }
    }
}

/// Serves requests until the connection ends, or until one gets a reply that waits. That is then still to be written.
async fn serve_until_feed<S: Stream>(sidecar: &Arc<Sidecar>, stream: S) -> Option<(S, Response)> {
    let (mut stopping, (hand_over, mut handed_over)) = (sidecar.stopping.subscribe(), mpsc::channel(1));
    let is_asked = AtomicBool::new(false);
    let service = service_fn(|request: hyper::Request<Incoming>| {
        is_asked.store(true, Ordering::Relaxed);
        let (sidecar, hand_over) = (sidecar.clone(), waiting::suits(&request).then(|| hand_over.clone()));
        let request = request.map(|body| body.map_err(|error| Fault::Lost(error.to_string())).boxed());
        async move {
            let Ok(response) = handle(sidecar, request).await;
            match hand_over.filter(|_| response.extensions().get::<Waits>().is_some()) {
                Some(hand_over) => {
                    let _ = hand_over.try_send(response);
                    std::future::pending().await
                }
                None => Ok::<_, Infallible>(response),
            }
        }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE).title_case_headers(true);
    let (mut serving, mut is_stopping) = (builder.serve_connection(TokioIo::new(stream), service), false);
    let mut stop = std::pin::pin!(async {
        let _ = stopping.wait_for(|stopping| *stopping).await;
        if !is_asked.load(Ordering::Relaxed) {
            tokio::time::sleep(FIRST_REQUEST).await;
        }
    });
    let response = loop {
        tokio::select! {
            _ = &mut serving => return None,
            response = handed_over.recv() => break response?,
            () = &mut stop, if !is_stopping => is_stopping = true,
        }
        Pin::new(&mut serving).graceful_shutdown();
    };
    let parts = serving.into_parts();
    // A request that was sent ahead would be lost.
    parts.read_buf.is_empty().then(|| (parts.io.into_inner(), response))
}
