//! What a sidecar tells the nginx workers on its host, in a file beside the map.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cors::Cors;
use crate::{DbName, NodeId, uri};

/// How often a worker looks at the map and state files.
pub const POLL: Duration = Duration::from_millis(25);

/// How long a worker may route by what it last saw in the files.
///
/// A sidecar that replaces either file and then waits this long knows that no worker routes by
/// the older one.
pub const STATE_TTL: Duration = Duration::from_millis(150);

#[doc(hidden)]
pub use self::STATE_TTL as LEASE;

/// The state file's format. An older module, which reads only format 1, finds the file unreadable and sends
/// everything to the sidecar.
const FORMAT: u32 = 2;

/// The part of the state file that says which nodes and copies a worker may use.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostState {
    /// The version of the file's format. A file in a newer format than this release writes is refused.
    pub format: u32,
    /// Nodes that do not answer.
    pub down: BTreeSet<NodeId>,
    /// Nodes whose copies have not been checked against the catalogue since they were away.
    pub behind: BTreeSet<NodeId>,
    /// For each database, the nodes whose copies are known to lack something.
    pub stale: BTreeMap<DbName, BTreeSet<NodeId>>,
    /// For each database, the nodes whose stale copies must not be used even as a last resort: the copies are
    /// being refilled, or have missed a deletion or a change of access.
    pub barred: BTreeMap<DbName, BTreeSet<NodeId>>,
    /// With etcd: the Unix time in milliseconds at which this proxy's lease may run out.
    /// Past it, no write goes straight to a node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_until: Option<u64>,
}

impl Default for HostState {
    fn default() -> Self {
        HostState {
            format: FORMAT,
            down: BTreeSet::new(),
            behind: BTreeSet::new(),
            stale: BTreeMap::new(),
            barred: BTreeMap::new(),
            lease_until: None,
        }
    }
}

impl HostState {
    /// Where the state file of a map is kept: the map's path with `.state` added.
    pub fn path_beside(map: &Path) -> PathBuf {
        map.with_added_extension("state")
    }

    /// Reads a state file, and keeps only what it says of nodes, copies and the lease.
    pub fn parse(bytes: &[u8]) -> Result<HostState, String> {
        StateFile::parse(bytes).map(|file| file.copies)
    }

    /// Whether this proxy's etcd lease may have run out at `now`, a Unix time in milliseconds.
    pub fn is_fenced(&self, now: u64) -> bool {
        self.lease_until.is_some_and(|until| until <= now)
    }

    /// Whether the node's copies of `db` must not be used even as a last resort. A node that was
    /// away may have been restored from a snapshot, with an older `_security`.
    pub fn is_barred(&self, db: &str, node: &NodeId) -> bool {
        self.down.contains(node)
            || self.behind.contains(node)
            || self.barred.get(db).is_some_and(|nodes| nodes.contains(node))
    }

    /// Whether the node answers, and its copies of `db` lack nothing that we know of.
    pub fn is_current(&self, db: &str, node: &NodeId) -> bool {
        !self.down.contains(node)
            && !self.behind.contains(node)
            && !self.stale.get(db).is_some_and(|nodes| nodes.contains(node))
    }
}

/// All that the state file holds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StateFile {
    /// Which nodes and copies may be used. Its keys are at the top level of the file.
    #[serde(flatten)]
    pub copies: HostState,
    /// Databases whose copies keep more history than their `_revs_limit`. Only the sidecar shortens it.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub short_history: BTreeSet<DbName>,
    /// The nodes' CORS rules, for the errors that nginx answers by itself.
    #[serde(default, skip_serializing_if = "Cors::is_off")]
    pub cors: Cors,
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

impl StateFile {
    /// Reads a state file. Fails if the JSON is damaged or the format is unknown.
    pub fn parse(bytes: &[u8]) -> Result<StateFile, String> {
        match serde_json::from_slice::<StateFile>(bytes) {
            Ok(file) if (1..=FORMAT).contains(&file.format) => Ok(file),
            Ok(file) => Err(format!("format {} is from a newer Sectional", file.format)),
            Err(error) => Err(error.to_string()),
        }
    }

    /// Whether the sidecar must shorten the reply to a read with this query, since a node could show more
    /// history than the database's `_revs_limit`.
    pub fn shortens_reply(&self, db: &str, query: &[u8]) -> bool {
        let shows_history = |name: &str| matches!(name, "revs" | "revs_info" | "meta");
        self.short_history.contains(db)
            && uri::query_pairs(query).flatten().any(|(name, _)| shows_history(&name))
    }
}

impl From<HostState> for StateFile {
    fn from(copies: HostState) -> StateFile {
        StateFile { copies, ..StateFile::default() }
    }
}

impl Deref for StateFile {
    type Target = HostState;

    fn deref(&self) -> &HostState {
        &self.copies
    }
}
