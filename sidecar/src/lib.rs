//! The sidecar: answers every request that one node cannot.

mod admin;
mod batcher;
mod bulk;
pub mod changes;
mod checks;
pub mod collate;
mod databases;
mod db_updates;
mod dispatch;
mod docs;
mod etag;
mod fanout;
pub mod find;
mod housekeeping;
pub mod limits;
mod logins;
mod merge;
pub mod quorum;
mod replications;
mod reply;
mod request;
mod server;
mod views;

use std::sync::Arc;
use std::time::Duration;

use sectional_cluster::Cluster;
use tokio::sync::{Semaphore, watch};

pub use replications::MAX_REPLICATIONS;
pub use server::{Listener, serve, serve_replicating};
pub use views::javascript::{ENGINE_COMMAND, run_engine};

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

/// What all requests share.
struct Sidecar {
    cluster: Arc<Cluster>,
    settings: Settings,
    max_replications: usize,
    requests: Arc<Semaphore>,
    feeds: Arc<Semaphore>,
    /// Kibibytes of request bodies that may be held in memory.
    body_memory: Arc<Semaphore>,
    couriers: docs::spread::Couriers,
    designs: views::Designs,
    engines: views::engines::Engines,
    pages: views::pages::Pages,
    watchers: changes::Watchers,
    replications: replications::Replications,
    cors: housekeeping::CorsCache,
    logins: logins::Logins,
    stopping: watch::Sender<bool>,
}
