//! The arguments of the commands that bring data in and out.

use std::path::PathBuf;

use sectional_core::{DbName, Range};

use super::Remote;
use crate::dates::{AsOf, Keep};

/// What `backup`, `restore` and `import` share.
#[derive(clap::Args)]
pub struct Transfer {
    /// Only show what would be done
    #[arg(long)]
    pub dry_run: bool,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Backup {
    /// A new or empty directory, or one with a backup of this cluster
    pub dir: PathBuf,
    /// The databases [default: all]
    #[arg(value_name = "DB")]
    pub dbs: Vec<DbName>,
    /// How many generations to keep, from now on: N, or counts such as last=3,daily=7,weekly=4,monthly=6
    /// [default: as in the last run, or last=7,daily=7,weekly=4]
    #[arg(long, value_name = "RULE")]
    pub keep: Option<Keep>,
    /// Only list the directory's generations
    #[arg(long, conflicts_with_all = ["keep", "dry_run", "dbs"])]
    pub list: bool,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(clap::Args)]
pub struct Restore {
    /// The directory of a backup
    pub dir: PathBuf,
    /// The databases [default: all that the cluster had at the last backup]
    #[arg(value_name = "DB")]
    pub dbs: Vec<DbName>,
    /// Restore one database under this name
    #[arg(long = "as", value_name = "NAME")]
    pub rename: Option<DbName>,
    /// Take the last generation that had ended by this date or time, in UTC [default: the newest]
    #[arg(long, value_name = "2027-01-31[T14:30]")]
    pub at: Option<AsOf>,
    #[command(flatten)]
    pub transfer: Transfer,
}

#[derive(clap::Args)]
pub struct Import {
    /// The CouchDB server, with an admin's user:password@
    #[arg(value_name = "URL", env = "SECTIONAL_SOURCE_URL", hide_env_values = true)]
    pub source: String,
    /// Go on bringing in what changes, until stopped
    #[arg(long, conflicts_with = "dry_run")]
    pub follow: bool,
    /// Take the server's place for its devices, so that they go on from their checkpoints
    #[arg(long)]
    pub keep_identity: bool,
    /// Bring the server's settings, admins and cookie secret over too
    #[arg(long)]
    pub settings: bool,
    #[command(flatten)]
    pub transfer: Transfer,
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
    /// Only count the revisions that the target lacks
    #[arg(long)]
    pub dry_run: bool,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Aside {
    /// One database [default: all]
    pub db: Option<DbName>,
    /// Bring the documents into the database, purged ones too
    #[arg(long, requires = "db", conflicts_with = "drop")]
    pub restore: bool,
    /// Delete the documents for good
    #[arg(long, requires = "db")]
    pub drop: bool,
    /// Only list, also with --restore or --drop
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub remote: Remote,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}
