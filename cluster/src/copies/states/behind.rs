//! The file in which a sidecar keeps what it knows to be behind, for its next start.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use sectional_core::host_state::StateFile;
use sectional_core::{DbName, NodeId};
use serde::{Deserialize, Serialize};

use crate::process::host::Host;
use crate::record::upgrade;

const FORMAT: u32 = 1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Behind {
    format: u32,
    /// The nodes that may have missed any write.
    pub nodes: BTreeSet<NodeId>,
    /// For each database, the nodes whose copies have missed one.
    pub copies: BTreeMap<DbName, BTreeSet<NodeId>>,
    /// The databases with a write that is on one copy, and waits for a sync.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unsynced: Vec<DbName>,
}

impl Behind {
    pub fn new(nodes: BTreeSet<NodeId>, copies: BTreeMap<DbName, BTreeSet<NodeId>>) -> Behind {
        Behind { format: FORMAT, nodes, copies, unsynced: Vec::new() }
    }

    pub fn path_beside(map: &Path) -> PathBuf {
        map.with_added_extension("behind")
    }

    /// What the last sidecar on this host left. If that cannot be read, any of `all` nodes may be behind.
    pub fn load(host: &dyn Host, map: &Path, all: impl Iterator<Item = NodeId>) -> Behind {
        let state = host.read(&StateFile::path_beside(map));
        let saved = match (state.as_deref().ok().and_then(upgrade::behind_in_state_file), &state) {
            (Some((nodes, copies)), _) => Some(Behind::new(nodes, copies)),
            // No sidecar has run here.
            (None, Err(_)) => Some(Behind::new(BTreeSet::new(), BTreeMap::new())),
            (None, Ok(_)) => None,
        };
        let own = || serde_json::from_slice::<Behind>(&host.read(&Behind::path_beside(map)).ok()?).ok();
        let saved = saved.or_else(|| own().filter(|own| own.format == FORMAT));
        saved.unwrap_or_else(|| Behind::new(all.collect(), BTreeMap::new()))
    }
}
