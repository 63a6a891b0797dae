//! The sidecar: answers every request that one node cannot.
//!
//! A request comes in through `server`, is read by `http`, and is answered by a module of `routes`.
//! The route asks the nodes through `fanout`, and puts their rows in order through `merge`. What the
//! members of a database can share is in `shared`.
#![warn(missing_docs)]

pub mod collate;
mod fanout;
mod hedge;
mod http;
mod leaving;
mod merge;
#[doc(hidden)]
pub mod quorum;
mod routes;
mod scripts;
mod server;
mod shared;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sectional_cluster::Cluster;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use crate::fanout::{logins, shard_cache};
use crate::http::{browsers, memory};
use crate::routes::{docs, guests, ids, replications, views};

pub use http::limits;
pub use routes::admin::scrape::serve_metrics;
pub use routes::replications::MAX_REPLICATIONS;
#[doc(hidden)]
pub use routes::{changes, find};
pub use scripts::{ENGINE_COMMAND, run_engine};
pub use server::{Listener, Service, serve};

/// How the sidecar behaves, beyond how it reaches the cluster.
#[derive(Debug, Clone)]
pub struct Settings {
    /// How long a quorum waits for a copy that is alive but slow. The default is 5 s.
    pub quorum_timeout: Duration,
    /// Requests in flight at once. Any more get 503. The default is 4,096.
    pub max_requests: usize,
    /// Feeds that wait for changes at once, counted apart from `max_requests`. Any more get 503.
    /// The default is 10,000.
    pub max_feeds: usize,
    /// A directory in which the nodes' release of ICU is looked for, before the system's. The default is none.
    pub icu: Option<std::path::PathBuf>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings { quorum_timeout: Duration::from_secs(5), max_requests: 4096, max_feeds: 10_000, icu: None }
    }
}

/// How much work the sidecar takes on at once. Start from the default, and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Capacity {
    /// Replications that run at once. The default is [`MAX_REPLICATIONS`].
    pub replications: usize,
    /// Bytes that all requests in flight may take. The default is [`limits::BODY_MEMORY`], which
    /// has room for one body of the largest size.
    pub request_memory: usize,
}

impl Default for Capacity {
    fn default() -> Capacity {
        Capacity { replications: MAX_REPLICATIONS, request_memory: limits::BODY_MEMORY }
    }
}

/// What all requests share.
struct Sidecar {
    cluster: Arc<Cluster>,
    settings: Settings,
    max_replications: usize,
    requests: Arc<Semaphore>,
    feeds: Arc<Semaphore>,
    memory: Arc<memory::Budget>,
    docs: docs::DocBatchers,
    designs: views::Designs,
    collations: collate::Choices,
    engines: scripts::Engines,
    guests: guests::KnownGuests,
    ids: ids::Ids,
    pages: views::pages::Pages,
    shard_cache: shard_cache::ShardCache,
    shared: shared::Memory,
    watchers: changes::Watchers,
    replications: replications::Replications,
    page_headers: browsers::PageHeaders,
    logins: logins::Logins,
    leaving: leaving::Leaving,
    stopping: watch::Sender<bool>,
    /// Serves one more listener. Replications reach the cluster's own databases through such a listener, on a
    /// loopback address.
    serve_on: fn(TcpListener, Arc<Sidecar>) -> BoxFuture<'static, ()>,
}
