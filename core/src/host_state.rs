//! How long nginx's workers go by what a sidecar tells them, and the state file, which has what it tells of the nodes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::cors::Cors;
use crate::forwarded::Forwarded;

/// How often a worker looks at the map and the files beside it.
pub const POLL: Duration = Duration::from_millis(25);
/// How long a worker may route by what it last saw in the files.
///
/// A sidecar that changes one and then waits this long knows that no worker routes by what it had before.
pub const STATE_TTL: Duration = Duration::from_millis(150);
/// How far ahead a sidecar vouches for its routes, from when it began to work them out.
///
/// Once this has passed since the sidecar learned something, no worker goes to a node without knowing it,
/// whatever became of the sidecar or its disk.
pub const VOUCH_FOR: Duration = Duration::from_millis(450);
/// How long requests wait for a sidecar that has stopped vouching without a word, as in a restart.
pub const AWAIT_SIDECAR: Duration = Duration::from_secs(5);

/// The state file's format. Formats 1 and 2 also listed the copies that were behind, and 1 to 3 had the lease's end.
const FORMAT: u32 = 4;

/// What a worker must know of the nodes and the other proxies. It names no database.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StateFile {
    /// The version of the file's format. A file in a newer format than this release writes is refused.
    pub format: u32,
    /// Whether there may be other proxies. They must be told of each write, so none goes straight to a node.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_etcd: bool,
    /// The nodes' CORS rules, for the errors that nginx answers by itself.
    #[serde(default, skip_serializing_if = "Cors::is_off")]
    pub cors: Cors,
    /// The headers by which a balancer tells the host and the scheme that its client used.
    #[serde(default, skip_serializing_if = "Forwarded::is_usual")]
    pub forwarded: Forwarded,
    /// Whether the nodes read a `+` in a path as itself.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keeps_plus: bool,
    /// Whether a node might rewrite a request by its host name. If so, no request goes straight to a node.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_virtual_hosts: bool,
    /// Nodes that have no CPU to spare. The sidecar batches a login's concurrent reads of them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub busy: BTreeSet<NodeId>,
}

impl Default for StateFile {
    fn default() -> Self {
        StateFile {
            format: FORMAT,
            has_etcd: false,
            cors: Cors::default(),
            forwarded: Forwarded::default(),
            keeps_plus: false,
            has_virtual_hosts: false,
            busy: BTreeSet::new(),
        }
    }
}

impl StateFile {
    /// Where the state file of a map is kept: the map's path with `.state` added.
    pub fn path_beside(map: &Path) -> PathBuf {
        map.with_added_extension("state")
    }

    /// Reads a state file. Fails if the JSON is damaged or the format is unknown.
    pub fn parse(bytes: &[u8]) -> Result<StateFile, String> {
        match serde_json::from_slice::<StateFile>(bytes) {
            Ok(file) if (1..=FORMAT).contains(&file.format) => Ok(file),
            Ok(file) => Err(format!("format {} is from a newer Sectional", file.format)),
            Err(error) => Err(error.to_string()),
        }
    }
}
