//! What a copy says of itself, in a `_local` document that goes back in time with it.

use sectional_core::{NodeId, Range};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::record::{Incarnation, Ticket};

/// Tells a copy from every other, also from an earlier one of the same name on the same node.
pub type CopyId = u32;

/// The most earlier epochs that a copy remembers. Positions in older ones start over.
const MAX_EPOCHS: usize = 32;

/// The part of a copy's marker that every format has.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Marker {
    pub id: CopyId,
    /// The copy was made empty and is being filled. Nothing may be read from it.
    #[serde(default)]
    pub filling: bool,
    /// A job is about to retire the copy. A proxy that has lost etcd learns that from here.
    #[serde(default)]
    pub leaving: bool,
}

/// Whose a copy is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    /// The cluster's uuid, unless its map has none of its own.
    pub cluster: Option<String>,
    pub incarnation: Incarnation,
    pub range: Range,
    pub node: NodeId,
}

/// Two epochs of one copy, whose histories are the same up to a position.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fork {
    pub old: CopyId,
    pub new: CopyId,
    /// A `seq` of the copy.
    pub shared: Value,
}

/// A copy's whole marker. Format 1 has only its first part.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Label {
    #[serde(flatten)]
    pub marker: Marker,
    #[serde(default)]
    pub owner: Option<Owner>,
    /// The last change of the settings, and the last purge, that the copy has had.
    #[serde(default)]
    pub settings_at: Ticket,
    #[serde(default)]
    pub purged_at: Ticket,
    /// The run of its node in which the present epoch began.
    #[serde(default)]
    pub boot: Option<String>,
    /// Oldest first.
    #[serde(default)]
    pub forks: Vec<Fork>,
    /// The copy may have gone back in time, and has not been compared with another since.
    #[serde(default)]
    pub unproven: bool,
    /// What is added to the copy's positions, for the count in front of a `seq`.
    #[serde(default)]
    pub head_start: u64,
}

impl Label {
    pub fn bare(marker: Marker) -> Label {
        Label {
            marker,
            owner: None,
            settings_at: 0,
            purged_at: 0,
            boot: None,
            forks: Vec::new(),
            unproven: false,
            head_start: 0,
        }
    }

    /// The id that positions in the copy's feed belong to.
    ///
    /// A restored copy issues its sequence numbers again for other changes, so each run of its node
    /// is an epoch with an id of its own.
    pub fn epoch(&self) -> CopyId {
        self.forks.last().map_or(self.marker.id, |fork| fork.new)
    }

    pub fn begin_epoch(&mut self, new: CopyId, shared: Value) {
        self.forks.push(Fork { old: self.epoch(), new, shared });
        self.forks.drain(..self.forks.len().saturating_sub(MAX_EPOCHS));
    }
}

/// How far a restarted copy's history is surely that of its epoch before.
///
/// It ends at `end`, and its node has made `writes` since it started, any of them perhaps here.
/// `synced` is where a sync last saw it in the old epoch.
pub fn shared_history(end: u64, writes: u64, synced: u64) -> u64 {
    end.saturating_sub(writes).max(synced.min(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_since_a_restart_are_not_taken_for_shared_history() {
        assert_eq!(shared_history(40, 0, 10), 40);
        assert_eq!(shared_history(40, 5, 10), 35);
        assert_eq!(shared_history(40, 9000, 10), 10);
        assert_eq!(shared_history(40, 9000, 70), 40);
    }
}
