//! The arguments of the commands that change nodes and layouts.

use clap::Subcommand;
use sectional_core::{DbName, NodeId};

use super::Remote;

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
    /// Take a node out of use, so that it can be stopped with no request failing
    Pause {
        name: NodeId,
        /// Only say whether it could be paused
        #[arg(long)]
        dry_run: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Use a paused node again, and wait until it has caught up
    Resume {
        name: NodeId,
        /// How long to wait for it
        #[arg(long, default_value_t = 3600, value_name = "SECONDS")]
        wait: u32,
        /// Only show its state
        #[arg(long)]
        dry_run: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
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
#[command(group(clap::ArgGroup::new("what").required(true)), group(clap::ArgGroup::new("shape").required(true).multiple(true)))]
pub struct Reshape {
    /// The database
    #[arg(group = "what")]
    pub db: Option<DbName>,
    /// The default layout, and every database that has its q and n
    #[arg(long, group = "what")]
    pub default: bool,
    /// Shards [default: as now]
    #[arg(long, group = "shape")]
    pub q: Option<usize>,
    /// Copies of each shard [default: as now]
    #[arg(long, group = "shape")]
    pub n: Option<usize>,
    #[command(flatten)]
    pub job: JobArgs,
}
