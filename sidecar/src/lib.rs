//! The sidecar: answers every request that one node cannot.

mod admin;
mod batcher;
mod browsers;
mod bulk;
pub mod changes;
mod checks;
pub mod collate;
mod databases;
mod db_updates;
mod dispatch;
mod docs;
mod etag;
mod exchange;
mod fanout;
mod fields;
pub mod find;
mod functions;
mod hedge;
mod housekeeping;
mod ids;
pub mod limits;
mod logins;
mod memory;
mod merge;
mod names;
mod node;
pub mod quorum;
mod replications;
mod reply;
mod request;
mod scripts;
mod server;
mod setup;
mod shard_cache;
mod token;
mod unsupported;
mod views;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sectional_cluster::Cluster;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

pub use admin::scrape::serve_metrics;
pub use replications::MAX_REPLICATIONS;
pub use scripts::{ENGINE_COMMAND, run_engine};
pub use server::{Listener, Service, serve, serve_replicating, serve_within};

/// How the sidecar behaves, beyond how it reaches the cluster.
#[derive(Debug, Clone)]
pub struct Settings {
    /// How long a quorum waits for a copy that is alive but slow.
    pub quorum_timeout: Duration,
    pub max_requests: usize,
    pub max_feeds: usize,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings { quorum_timeout: Duration::from_secs(5), max_requests: 4096, max_feeds: 10_000 }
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
    couriers: docs::spread::Couriers,
    designs: views::Designs,
    engines: scripts::Engines,
    ids: ids::Ids,
    pages: views::pages::Pages,
    shard_cache: shard_cache::ShardCache,
    watchers: changes::Watchers,
    replications: replications::Replications,
    page_headers: browsers::PageHeaders,
    logins: logins::Logins,
    stopping: watch::Sender<bool>,
    /// Serves one more listener. Replications reach the cluster's own databases through one.
    serve_on: fn(TcpListener, Arc<Sidecar>) -> BoxFuture<'static, ()>,
}
