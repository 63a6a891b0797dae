//! A copy's marker: what it says of itself, in a `_local` document that is backed up and restored with it.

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
    /// Tells this copy from every other. It is also the id of the copy's first epoch.
    pub id: CopyId,
    /// The copy was made empty and is being filled. Nothing may be read from it.
    #[serde(default)]
    pub filling: bool,
    /// A job is about to retire the copy. A proxy that has lost etcd reads this flag, and does not
    /// write to the copy.
    #[serde(default)]
    pub leaving: bool,
}

/// The cluster, incarnation, range and node that a copy belongs to.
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
    /// The `seq` of the copy up to which both epochs have the same history.
    pub shared: Value,
}

/// A copy's whole marker. In format 1 only the fields of `marker` are stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Label {
    #[serde(flatten)]
    pub marker: Marker,
    #[serde(default)]
    pub owner: Option<Owner>,
    /// The ticket of the last change of the settings that the copy has had.
    #[serde(default)]
    pub settings_at: Ticket,
    /// The ticket of the last purge that the copy has had.
    #[serde(default)]
    pub purged_at: Ticket,
    /// The run of the copy's node in which the present epoch began.
    #[serde(default)]
    pub boot: Option<String>,
    /// Where each epoch after the first began, oldest first.
    #[serde(default)]
    pub forks: Vec<Fork>,
    /// The copy may have been restored to an older state, and has not been compared with another since.
    #[serde(default)]
    pub unproven: bool,
    /// Added to the copy's positions for the count in front of a `seq`, so that the count does not
    /// fall when a new copy takes over.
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

/// The position up to which a restarted copy surely has the same history as in its previous epoch.
///
/// The copy's feed ends at `end`. Its node has made `writes` since it started, and any of them may
/// have gone to this copy. `synced` is where a sync last saw the copy in the previous epoch.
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
