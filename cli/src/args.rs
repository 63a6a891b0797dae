//! The command line.

mod data;
mod design;
mod jobs;
mod maps;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use sectional_cluster::client::TlsOptions;
use sectional_core::{DbName, DocId, NodeId, Range};

pub use data::{Aside, Backup, Import, Replicate, Restore, Transfer};
pub use design::DesignCommand;
pub use jobs::{JobArgs, JobsCommand, NodeCommand, Reshape};
pub use maps::{MapCommand, MapFile};

pub(crate) const USUAL_PATH: &str = "/etc/sectional/shards.json";

const EXAMPLES: &str = "\
Examples:
  sectional dev
  sectional map init shards.json --node http://10.0.0.1:5984 --node http://10.0.0.2:5984
  sectional serve --map shards.json --listen 127.0.0.1:2008
  export SECTIONAL_URL=http://admin:password@127.0.0.1:5984
  sectional status
  sectional node add node3 http://10.0.0.3:5984 && sectional rebalance
  sectional split orders 00000000-1fffffff --dry-run";

/// Makes many CouchDB servers answer as one, from inside nginx.
#[derive(Parser)]
#[command(name = "sectional", version, after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

/// The URL must be the proxy's own, and not its balancer's.
#[derive(Subcommand)]
pub enum ProxyCommand {
    /// Have balancers send this proxy's clients to the others. It goes on answering, and stays drained after a restart
    Drain {
        #[command(flatten)]
        remote: Remote,
    },
    /// Have balancers use this proxy again
    Resume {
        #[command(flatten)]
        remote: Remote,
    },
    /// Stop missing a proxy that is lost for good. Any proxy's URL will do
    Forget {
        /// Its host as `status` lists it, or HOST:MAP
        host: String,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Subcommand)]
pub enum Command {
    /// Run nginx, the sidecar and nodes in the foreground, for trying things out
    #[command(
        after_help = "Example:\n  sectional dev --q 4 --node http://127.0.0.1:15984 --node http://127.0.0.1:25984"
    )]
    Dev(Dev),
    /// Run the sidecar
    #[command(
        after_help = "Example:\n  SECTIONAL_COUCH_USER=admin SECTIONAL_COUCH_PASSWORD=secret \\\n    sectional serve --map shards.json --listen unix:/run/sectional/sidecar.sock"
    )]
    Serve(Serve),
    /// Write, check, show and recover map files
    #[command(subcommand)]
    Map(MapCommand),
    /// Show where a document lives, by a map file or by a running cluster
    #[command(after_help = "Example:\n  sectional locate orders 2026-0001 --map shards.json")]
    Locate {
        db: DbName,
        id: DocId,
        /// The map file [default: /etc/sectional/shards.json, unless a cluster's URL is given]
        #[arg(long, env = "SECTIONAL_MAP")]
        map: Option<PathBuf>,
        #[command(flatten)]
        remote: Remote,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the nodes, the totals, the jobs and what is wrong
    Status {
        /// Show each copy of this database
        db: Option<DbName>,
        /// Show each copy of every database
        #[arg(long, conflicts_with = "db")]
        all: bool,
        /// Ask the nodes about every copy, and fail unless all is in sync
        #[arg(long)]
        check: bool,
        /// As --check, and wait this long for it to hold
        #[arg(long, value_name = "SECONDS")]
        wait: Option<u32>,
        #[command(flatten)]
        remote: Remote,
        /// Print JSON. Without --check or --wait it has every copy
        #[arg(long)]
        json: bool,
    },
    /// Check the nodes' settings, the sidecar's login and nginx, and fail if anything is wrong
    Doctor {
        #[command(flatten)]
        remote: Remote,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Compare all copies, and fail if they differ
    #[command(after_help = "Example:\n  sectional verify orders --repair")]
    Verify {
        /// One database [default: all]
        db: Option<DbName>,
        /// Copy what is missing, and take documents to their own shard
        #[arg(long)]
        repair: bool,
        /// Only compare, also with --repair
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        remote: Remote,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List, bring in or drop what was set aside from a copy that was too far behind
    #[command(after_help = "Example:\n  sectional aside orders --restore")]
    Aside(Aside),
    /// Replicate one database to another, as CouchDB does
    #[command(
        after_help = "Example:\n  sectional replicate http://me:secret@old:5984/orders http://me:secret@edge:5984/orders --create-target"
    )]
    Replicate(Box<Replicate>),
    /// Write databases to a directory. A later run adds a generation with what has changed
    #[command(after_help = "Example:\n  sectional backup /var/backups/sectional")]
    Backup(Backup),
    /// Load a backup into a cluster of any shape
    #[command(after_help = "Example:\n  sectional restore /var/backups/sectional orders")]
    Restore(Restore),
    /// Bring in every database of a CouchDB server or cluster
    #[command(after_help = "Example:\n  sectional import http://admin:secret@old.example:5984 --follow")]
    Import(Import),
    /// Change design documents without making queries wait
    #[command(subcommand)]
    Design(DesignCommand),
    /// Change the number of shards or of copies
    #[command(
        after_help = "Examples:\n  sectional reshape orders --q 16\n  sectional reshape --default --n 3"
    )]
    Reshape(Reshape),
    /// Add, pause, drain and replace nodes
    #[command(subcommand)]
    Node(NodeCommand),
    /// Take one proxy out of its balancer, put it back, or forget one that is lost
    #[command(subcommand)]
    Proxy(ProxyCommand),
    /// Move one copy to another node
    #[command(after_help = "Example:\n  sectional move orders 00000000-1fffffff node1 node5")]
    Move {
        db: DbName,
        range: Range,
        from: NodeId,
        to: NodeId,
        #[command(flatten)]
        job: JobArgs,
    },
    /// Split a range
    #[command(
        after_help = "Example:\n  sectional split orders 00000000-1fffffff --onto node1,node2 --onto node3,node4"
    )]
    Split {
        db: DbName,
        range: Range,
        /// How many ranges to make of it
        #[arg(long, default_value_t = 2)]
        into: usize,
        /// The nodes of the new shards: once for all, or once for each [default: those of the old]
        #[arg(long, value_name = "NODE,...")]
        onto: Vec<String>,
        #[command(flatten)]
        job: JobArgs,
    },
    /// Merge neighbouring ranges
    #[command(after_help = "Example:\n  sectional merge orders 00000000-0fffffff 10000000-1fffffff")]
    Merge {
        db: DbName,
        #[arg(num_args = 2.., required = true)]
        ranges: Vec<Range>,
        /// The nodes of the new shard [default: those of the first]
        #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
        onto: Vec<NodeId>,
        #[command(flatten)]
        job: JobArgs,
    },
    /// Even out copies, first copies and bytes over the nodes
    Rebalance {
        #[command(flatten)]
        job: JobArgs,
    },
    /// Move the databases that have the default layout, or one of their own, into the placement groups
    Regroup {
        #[command(flatten)]
        job: JobArgs,
    },
    /// List, follow and cancel jobs
    Jobs {
        #[command(subcommand)]
        command: Option<JobsCommand>,
        #[command(flatten)]
        remote: Remote,
        /// Print JSON
        #[arg(long, global = true)]
        json: bool,
    },
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
pub struct Dev {
    /// Where nginx listens
    #[arg(long, default_value = "127.0.0.1:5984", value_name = "ADDR")]
    pub listen: String,
    /// Where the map, the logs and the nodes' data are kept
    #[arg(long, default_value = ".sectional")]
    pub dir: PathBuf,
    /// Shards of each database [default: 8]
    #[arg(long)]
    pub q: Option<usize>,
    /// Copies of each shard [default: 3, or as many as there are nodes]
    #[arg(long)]
    pub n: Option<usize>,
    /// A running node to use [default: start four]
    #[arg(long = "node", value_name = "URL")]
    pub nodes: Vec<String>,
    /// Start the nodes from this CouchDB install [default: an installed one, else pouchdb-server]
    #[arg(long, env = "SECTIONAL_COUCHDB", value_name = "DIR")]
    pub couchdb: Option<PathBuf>,
    /// A directory with the release of ICU that the nodes sort by [default: that of their CouchDB, or the system's]
    #[arg(long, env = "SECTIONAL_ICU", value_name = "DIR")]
    pub icu: Option<PathBuf>,
    /// Have nginx cache replies, as nginx-conf/cache.conf does
    #[arg(long)]
    pub cache: bool,
}

#[derive(clap::Args)]
pub struct Serve {
    /// The map file. With etcd, it is this host's copy
    #[arg(long, env = "SECTIONAL_MAP", default_value = USUAL_PATH, value_name = "FILE")]
    pub map: PathBuf,
    /// HOST:PORT or unix:PATH
    #[arg(long, env = "SECTIONAL_LISTEN", default_value = "127.0.0.1:2008", value_name = "ADDR")]
    pub listen: String,
    /// HOST:PORT at which /metrics is served with no login
    #[arg(long, env = "SECTIONAL_METRICS_LISTEN", value_name = "ADDR")]
    pub metrics_listen: Option<String>,
    /// A file with USER:PASSWORD, in place of SECTIONAL_COUCH_USER and SECTIONAL_COUCH_PASSWORD
    #[arg(long, env = "SECTIONAL_LOGIN_FILE", value_name = "FILE")]
    pub login_file: Option<PathBuf>,
    #[command(flatten)]
    pub tls: Tls,
    #[command(flatten)]
    pub etcd: Etcd,
    /// How long a quorum waits for a slow copy
    #[arg(long, default_value_t = 5000, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..=3_600_000))]
    pub quorum_timeout: u64,
    /// The most requests in flight
    #[arg(long, default_value_t = 4096, value_name = "N")]
    pub max_requests: u32,
    /// The most databases to keep in memory. Others are loaded when they are needed
    #[arg(long, env = "SECTIONAL_MAX_DATABASES", default_value_t = sectional_cluster::Options::MAX_DATABASES, value_name = "N")]
    pub max_databases: usize,
    /// The most feeds that may wait for changes
    #[arg(long, env = "SECTIONAL_MAX_FEEDS", default_value_t = 10_000, value_name = "N")]
    pub max_feeds: u32,
    /// The most replications that run at once
    #[arg(long, default_value_t = sectional_sidecar::MAX_REPLICATIONS, value_name = "N")]
    pub max_replications: usize,
    /// The memory that all requests in flight may take. One body can have about a fifth of it
    #[arg(long, default_value_t = (sectional_sidecar::limits::BODY_MEMORY >> 20) as u32, value_name = "MIB", value_parser = clap::value_parser!(u32).range(16..))]
    pub max_request_memory: u32,
    /// A directory with the release of ICU that the nodes sort by [default: the system's libraries]
    #[arg(long, env = "SECTIONAL_ICU", value_name = "DIR")]
    pub icu: Option<PathBuf>,
    /// error, warn, info, or debug, which logs every request
    #[arg(long, env = "SECTIONAL_LOG", default_value = "info", value_name = "LEVEL")]
    pub log: tracing::Level,
    /// Log JSON lines, in place of key=value ones
    #[arg(long)]
    pub log_json: bool,
}

#[derive(clap::Args)]
pub struct Tls {
    /// PEM certificates to trust, in place of the system's
    #[arg(long, env = "SECTIONAL_CA", value_name = "FILE", global = true)]
    pub ca: Option<PathBuf>,
    /// A PEM client certificate
    #[arg(long, env = "SECTIONAL_CERT", value_name = "FILE", global = true, requires = "key")]
    pub cert: Option<PathBuf>,
    /// The client certificate's PEM key
    #[arg(long, env = "SECTIONAL_KEY", value_name = "FILE", global = true, requires = "cert")]
    pub key: Option<PathBuf>,
}

impl Tls {
    pub fn options(&self) -> TlsOptions {
        TlsOptions { ca: self.ca.clone(), identity: self.cert.clone().zip(self.key.clone()) }
    }
}

#[derive(clap::Args)]
pub struct Etcd {
    /// Members of the etcd that holds the map. A login goes in a URL, or in SECTIONAL_ETCD_USER and SECTIONAL_ETCD_PASSWORD
    #[arg(
        long,
        env = "SECTIONAL_ETCD",
        value_name = "URL,...",
        value_delimiter = ',',
        hide_env_values = true
    )]
    pub etcd: Vec<String>,
    /// The start of this cluster's keys
    #[arg(long, env = "SECTIONAL_ETCD_PREFIX", default_value = "/sectional", value_name = "PREFIX")]
    pub etcd_prefix: String,
    /// PEM certificates to trust for etcd
    #[arg(long, env = "SECTIONAL_ETCD_CA", value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// A PEM client certificate for etcd
    #[arg(long, env = "SECTIONAL_ETCD_CERT", value_name = "FILE", requires = "etcd_key")]
    pub etcd_cert: Option<PathBuf>,
    /// Its PEM key
    #[arg(long, env = "SECTIONAL_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
}

/// A running cluster.
#[derive(clap::Args)]
pub struct Remote {
    /// The edge, with an admin's user:password@ [default: http://127.0.0.1:5984]
    #[arg(long, env = "SECTIONAL_URL", hide_env_values = true, global = true)]
    pub url: Option<String>,
    #[command(flatten)]
    pub tls: Tls,
}
