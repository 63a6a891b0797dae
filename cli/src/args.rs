//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use sectional_cluster::client::TlsOptions;
use sectional_core::{DbName, DocId, NodeId, Quorum, Range};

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
    /// Show the nodes, and each copy's state and lag
    Status {
        #[command(flatten)]
        remote: Remote,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check the nodes' settings and the sidecar's login, and fail if anything is wrong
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
        #[command(flatten)]
        remote: Remote,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Replicate one database to another, as CouchDB does
    #[command(
        after_help = "Example:\n  sectional replicate http://me:secret@old:5984/orders http://me:secret@edge:5984/orders --create-target"
    )]
    Replicate(Box<Replicate>),
    /// Add, drain and replace nodes
    #[command(subcommand)]
    Node(NodeCommand),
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
    /// Start the nodes from this CouchDB install, in place of pouchdb-server
    #[arg(long, env = "SECTIONAL_COUCHDB", value_name = "DIR")]
    pub couchdb: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Serve {
    /// The map file. With etcd, it is this host's copy
    #[arg(long, env = "SECTIONAL_MAP", default_value = USUAL_PATH, value_name = "FILE")]
    pub map: PathBuf,
    /// HOST:PORT or unix:PATH
    #[arg(long, env = "SECTIONAL_LISTEN", default_value = "127.0.0.1:2008", value_name = "ADDR")]
    pub listen: String,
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
    /// The most feeds that may wait for changes
    #[arg(long, default_value_t = 10_000, value_name = "N")]
    pub max_feeds: u32,
    /// The most replications that run at once
    #[arg(long, default_value_t = sectional_sidecar::MAX_REPLICATIONS, value_name = "N")]
    pub max_replications: usize,
    /// The memory that all requests in flight may take. One body can have about a fifth of it
    #[arg(long, default_value_t = (sectional_sidecar::limits::BODY_MEMORY >> 20) as u32, value_name = "MIB", value_parser = clap::value_parser!(u32).range(16..))]
    pub max_request_memory: u32,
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
    #[arg(long, value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// A PEM client certificate for etcd
    #[arg(long, value_name = "FILE", requires = "etcd_key")]
    pub etcd_cert: Option<PathBuf>,
    /// Its PEM key
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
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

#[derive(clap::Args)]
pub struct MapFile {
    /// The map file [default: /etc/sectional/shards.json]
    pub file: Option<PathBuf>,
    /// The same, as an option
    #[arg(long, env = "SECTIONAL_MAP", value_name = "FILE")]
    pub map: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum MapCommand {
    /// Write a new map, to standard output if no file is named
    #[command(
        after_help = "Example:\n  sectional map init shards.json --q 8 --node a=http://10.0.0.1:5984 --node b=http://10.0.0.2:5984 --zone a=east --zone b=west"
    )]
    Init {
        #[command(flatten)]
        file: MapFile,
        /// A node. Without a name they are node1, node2 and so on
        #[arg(long = "node", value_name = "[NAME=]URL", required = true)]
        nodes: Vec<String>,
        /// A node's zone. Copies are spread across zones
        #[arg(long = "zone", value_name = "NAME=ZONE")]
        zones: Vec<String>,
        /// Shards of each database
        #[arg(long, default_value_t = 8)]
        q: usize,
        /// Copies of each shard [default: 3, or as many as there are nodes]
        #[arg(long)]
        n: Option<usize>,
        /// Copies that a read asks
        #[arg(long, default_value = "1")]
        r: Quorum,
        /// Copies that a write waits for
        #[arg(long, default_value = "majority")]
        w: Quorum,
    },
    /// Rebuild a lost or outdated map from the nodes, on standard output if no file is named
    #[command(
        after_help = "Example:\n  SECTIONAL_COUCH_USER=admin SECTIONAL_COUCH_PASSWORD=secret \\\n    sectional map recover shards.json --node http://10.0.0.1:5984 --node http://10.0.0.2:5984"
    )]
    Recover {
        #[command(flatten)]
        file: MapFile,
        /// A node, at its present address. At least half of them must answer
        #[arg(long = "node", value_name = "URL", required = true)]
        nodes: Vec<String>,
        /// The cluster, if the nodes serve several
        #[arg(long)]
        uuid: Option<String>,
        /// A file with USER:PASSWORD, in place of SECTIONAL_COUCH_USER and SECTIONAL_COUCH_PASSWORD
        #[arg(long, env = "SECTIONAL_LOGIN_FILE", value_name = "FILE")]
        login_file: Option<PathBuf>,
        #[command(flatten)]
        tls: Tls,
    },
    /// Say whether a map is sound
    Check {
        #[command(flatten)]
        file: MapFile,
    },
    /// Show a map's nodes and shards
    Show {
        #[command(flatten)]
        file: MapFile,
        /// Print the map in the full format. This also converts a Lounge file
        #[arg(long)]
        json: bool,
    },
    /// Put a map into an etcd that has none, or an older version of it
    #[command(after_help = "Example:\n  sectional map push shards.json --etcd http://10.0.2.1:2379")]
    Push {
        #[command(flatten)]
        file: MapFile,
        #[command(flatten)]
        etcd: Etcd,
    },
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Add a node to the map. `rebalance` then gives it copies
    Add {
        name: NodeId,
        #[arg(value_name = "URL")]
        address: String,
        /// The node's zone
        #[arg(long)]
        zone: Option<String>,
        /// Accepted for symmetry: adding a node asks nothing
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Move every copy off a node, and remove it
    Drain {
        name: NodeId,
        #[command(flatten)]
        job: JobArgs,
    },
    /// Put an empty server in the place of one that is lost, and refill it
    Replace {
        name: NodeId,
        #[arg(value_name = "URL")]
        address: String,
        #[command(flatten)]
        job: JobArgs,
    },
}

#[derive(clap::Args)]
pub struct JobArgs {
    /// Do not ask
    #[arg(long, short)]
    pub yes: bool,
    /// Only show the plan
    #[arg(long)]
    pub dry_run: bool,
    /// Start the job, and do not wait for it
    #[arg(long)]
    pub detach: bool,
    /// Catch up a database that is already on the target, where it would otherwise be in the way
    #[arg(long)]
    pub seeded: bool,
    /// The most documents to copy in a second
    #[arg(long, value_name = "N")]
    pub rate: Option<u64>,
    /// Shards to copy at once
    #[arg(long, default_value_t = 2, value_name = "N")]
    pub concurrency: usize,
    /// The longest to hold writes at a switch. A switch that does not fit is tried again [default: 800]
    #[arg(long, value_name = "MS")]
    pub max_hold: Option<u64>,
    /// Print the plan as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Subcommand)]
pub enum JobsCommand {
    /// List the jobs (the default)
    List,
    /// Wait for a job, with a progress bar
    Follow { id: String },
    /// Stop a job. A step that has not switched is undone
    Cancel { id: String },
}

#[derive(clap::Args)]
pub struct Replicate {
    /// A database's URL, its name in the cluster, or a JSON object with "url" and "headers"
    pub source: String,
    /// As SOURCE
    pub target: String,
    /// Go on until stopped
    #[arg(long)]
    pub continuous: bool,
    /// Create the target if it is missing
    #[arg(long)]
    pub create_target: bool,
    /// Only this document
    #[arg(long = "doc-id", value_name = "ID")]
    pub doc_ids: Vec<String>,
    /// Only what passes a filter function
    #[arg(long, value_name = "DESIGN/NAME")]
    pub filter: Option<String>,
    /// The filter's parameters
    #[arg(long, value_name = "JSON")]
    pub query_params: Option<String>,
    /// Only what matches a Mango selector
    #[arg(long, value_name = "JSON")]
    pub selector: Option<String>,
    /// Begin here, whatever the checkpoints say
    #[arg(long, value_name = "SEQ")]
    pub since_seq: Option<String>,
    /// Only ids whose hash is in this range
    #[arg(long, value_name = "RANGE")]
    pub hash_range: Option<Range>,
    /// Only each document's winning revision, without its conflicts
    #[arg(long)]
    pub winning_revs_only: bool,
    /// Batches in flight [default: 4]
    #[arg(long, value_name = "N")]
    pub workers: Option<u64>,
    /// Changes in a batch [default: 500]
    #[arg(long, value_name = "N")]
    pub batch_size: Option<u64>,
    /// Requests in flight [default: 20]
    #[arg(long, value_name = "N")]
    pub connections: Option<u64>,
    /// How long to wait for a reply [default: 30000]
    #[arg(long, value_name = "MS")]
    pub timeout: Option<u64>,
    /// Further tries of a failed request [default: 4]
    #[arg(long, value_name = "N")]
    pub retries: Option<u64>,
    /// Time between checkpoints [default: 5000]
    #[arg(long, value_name = "MS")]
    pub checkpoint_interval: Option<u64>,
    /// An HTTP proxy for both ends
    #[arg(long, value_name = "URL")]
    pub proxy: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}
