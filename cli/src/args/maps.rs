//! The arguments of `sectional map`.

use std::path::PathBuf;

use clap::Subcommand;
use sectional_core::Quorum;

use super::{Etcd, Tls};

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
    /// Write the map unless it is there: etcd's, else the one that the nodes have, else a new one
    Ensure {
        #[command(flatten)]
        file: MapFile,
        /// A node. Without a name they are node1, node2 and so on
        #[arg(long = "node", env = "SECTIONAL_NODES", value_name = "[NAME=]URL", value_delimiter = ',')]
        nodes: Vec<String>,
        /// Shards of each database, for a new map
        #[arg(long, env = "SECTIONAL_Q", default_value_t = 8)]
        q: usize,
        /// Copies of each shard, for a new map [default: 3, or as many as there are nodes]
        #[arg(long, env = "SECTIONAL_N")]
        n: Option<usize>,
        /// A file with USER:PASSWORD, in place of SECTIONAL_COUCH_USER and SECTIONAL_COUCH_PASSWORD
        #[arg(long, env = "SECTIONAL_LOGIN_FILE", value_name = "FILE")]
        login_file: Option<PathBuf>,
        #[command(flatten)]
        tls: Tls,
        #[command(flatten)]
        etcd: Etcd,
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
