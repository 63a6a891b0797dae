//! Metrics for Prometheus, also on a listener of their own that asks for no login.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use hyper::body::Incoming;
use hyper::header::ACCEPT;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use sectional_cluster::Cluster;
use sectional_core::Refusal;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::http::reply::{self, Response, WithHeader};

const MOST_CONNECTIONS: usize = 32;
const SCRAPE_WITHIN: Duration = Duration::from_secs(10);

/// OpenMetrics for a client that asks for it, and Prometheus's text format for any other.
pub(super) async fn metrics(cluster: &Cluster, headers: &HeaderMap) -> Response {
    let (text, accept) =
        (cluster.render_metrics().await, headers.get(ACCEPT).and_then(|value| value.to_str().ok()));
    if accept.is_some_and(|accept| accept.contains("application/openmetrics-text")) {
        return reply::text(200, text)
            .with("content-type", "application/openmetrics-text; version=1.0.0; charset=utf-8");
    }
    reply::text(200, with_full_names(&text)).with("content-type", "text/plain; version=0.0.4; charset=utf-8")
}

/// Adds `_total` to counters' names in HELP and TYPE lines. OpenMetrics leaves it out there, and readers of
/// the older format would then find no HELP for the counter.
fn with_full_names(text: &str) -> String {
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(text.into(), |text: String, name| {
        text.replace(&format!("# HELP {name} "), &format!("# HELP {name}_total "))
            .replace(&format!("# TYPE {name} "), &format!("# TYPE {name}_total "))
    })
}

/// Answers `GET /metrics` to anyone, and nothing else, until it is dropped.
pub async fn serve_metrics(cluster: Arc<Cluster>, listener: TcpListener) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let cluster = cluster.clone();
        let service = service_fn(move |request: hyper::Request<Incoming>| {
            let cluster = cluster.clone();
            async move {
                Ok::<_, Infallible>(match request.uri().path() {
                    "/metrics" | "/_sectional/metrics" if request.method().is_safe() => {
                        metrics(&cluster, request.headers()).await
                    }
                    _ => reply::refusal(&Refusal::not_found("This port has only GET /metrics.")),
                })
            }
        });
        tokio::spawn(async move {
            let serving =
                http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
            let _ = tokio::time::timeout(SCRAPE_WITHIN, serving).await;
            drop(permit);
        });
    }
}
