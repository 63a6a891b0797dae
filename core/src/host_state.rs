//! What a sidecar tells the nginx workers on its host, in two files beside the map.

use std::collections::{BTreeMap, BTreeSet};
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

/// How far ahead a sidecar vouches for its state file, from when it began to work that state out.
///
/// Once this has passed since the sidecar learned something, no worker goes to a node without knowing it,
/// whatever became of the sidecar or its disk.
pub const VOUCH_FOR: Duration = Duration::from_millis(450);

/// How long requests wait for a sidecar that has stopped vouching without a word, as in a restart.
pub const AWAIT_SIDECAR: Duration = Duration::from_secs(5);

/// The state file's format.
const FORMAT: u32 = 2;

/// A sidecar's word that its state file is right. It is renewed several times a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Vouch {
    /// Until when, in milliseconds of the monotonic clock. 0 says that the sidecar runs, and does not vouch.
    pub until: u64,
}

impl Vouch {
    const FORMAT: u64 = 1;
    /// For a map that no sidecar has ever served, which the module goes by alone.
    pub const NOT_NEEDED: Vouch = Vouch { until: u64::MAX };

    /// Where it is kept: the map's path with `.vouch` added.
    pub fn path_beside(map: &Path) -> PathBuf {
        map.with_added_extension("vouch")
    }

    /// The file's bytes: the format, `until` and `booted`, as little-endian 64-bit words. `booted` is the Unix time in
    /// milliseconds at which the monotonic clock began.
    pub fn to_bytes(self, booted: u64) -> Vec<u8> {
        [Vouch::FORMAT, self.until, booted].map(u64::to_le_bytes).concat()
    }

    /// Reads the file. What cannot be understood vouches for nothing, nor does what was written before a reboot.
    pub fn parse(bytes: &[u8], booted: u64) -> Vouch {
        match Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes))[..] {
            [Vouch::FORMAT, until, then] if then.abs_diff(booted) < 2000 => Vouch { until },
            _ => Vouch { until: 0 },
        }
    }

    /// Whether a request should wait, since the sidecar has only just stopped.
    pub fn is_awaited(self, now: u64) -> bool {
        self.until != 0
            && now.checked_sub(self.until).is_some_and(|past| past < AWAIT_SIDECAR.as_millis() as u64)
    }
}

/// Which nodes and copies a worker may use, and how.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StateFile {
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

impl Default for StateFile {
    fn default() -> Self {
        StateFile {
            format: FORMAT,
            down: BTreeSet::new(),
            behind: BTreeSet::new(),
            stale: BTreeMap::new(),
            barred: BTreeMap::new(),
            lease_until: None,
            short_history: BTreeSet::new(),
            cors: Cors::default(),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vouch_counts_only_if_it_is_whole_and_of_this_boot() {
        let bytes = Vouch { until: 9000 }.to_bytes(7);
        assert_eq!(bytes, [1, 0, 0, 0, 0, 0, 0, 0, 0x28, 0x23, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0]);
        let read = [(&bytes[..], 9), (&bytes, 60_000), (&bytes[..23], 7), (&[2; 24], 7), (&[], 7)];
        assert_eq!(read.map(|(bytes, booted)| Vouch::parse(bytes, booted).until), [9000, 0, 0, 0, 0]);
    }

    #[test]
    fn only_a_sidecar_that_has_just_fallen_silent_is_waited_for() {
        let awaited = |until, now| Vouch { until }.is_awaited(now);
        assert_eq!([8999, 9000, 13_999, 14_000].map(|now| awaited(9000, now)), [false, true, true, false]);
        assert!(!awaited(0, 100) && !Vouch::NOT_NEEDED.is_awaited(100));
    }
}
