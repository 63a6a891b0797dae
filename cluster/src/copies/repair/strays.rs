//! What the nodes have beside the copies in use: strays, other clusters, and what is set aside.

use std::collections::BTreeMap;
use std::collections::BTreeSet;

use parking_lot::Mutex;
use sectional_core::{DbName, NodeId};

use crate::nodes::topology::Topology;
use crate::protocol::copy_state::Stray;

/// Documents of one database that are set aside on one node.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct SetAside {
    /// The database that they are from.
    pub db: DbName,
    /// The node that has them.
    pub node: NodeId,
    /// The database on that node in which they can be read.
    pub name: String,
    /// How many there are, deleted ones included.
    pub documents: u64,
}

/// What was found on one node.
#[derive(Clone, Default)]
pub(crate) struct Foreign {
    /// By name on the node.
    pub copies: BTreeMap<String, Stray>,
    /// By name on the node.
    pub asides: BTreeMap<String, SetAside>,
    /// The databases that have a copy there which is another cluster's.
    pub others_databases: BTreeSet<DbName>,
    /// The uuids of other clusters that have a catalogue there.
    pub clusters: Vec<String>,
    /// Whether the sidecar had the newest map and catalogue while it judged the copies.
    pub is_sure: bool,
}

#[derive(Default)]
pub(crate) struct Strays(Mutex<BTreeMap<NodeId, Foreign>>);

impl Strays {
    pub fn edit(&self, node: &NodeId, edit: impl FnOnce(&mut Foreign)) {
        edit(self.0.lock().entry(node.clone()).or_default());
    }

    pub fn is_another_clusters(&self, node: &NodeId, name: &str) -> bool {
        self.0.lock().get(node).and_then(|found| found.copies.get(name)) == Some(&Stray::OtherCluster)
    }

    /// Whether some node has another cluster's copy of a database of this name.
    pub fn has_anothers(&self, db: &DbName) -> bool {
        self.0.lock().values().any(|found| found.others_databases.contains(db))
    }

    /// What the map's nodes have.
    pub fn all(&self, topology: &Topology) -> BTreeMap<NodeId, Foreign> {
        let mut all = self.0.lock().clone();
        all.retain(|node, _| topology.servers.contains_key(node));
        all
    }

    pub fn asides(&self, topology: &Topology) -> Vec<SetAside> {
        self.all(topology).into_values().flat_map(|found| found.asides.into_values()).collect()
    }

    /// The strays that are safe to show to an operator, who may delete them. Those that were judged by a
    /// lagging map or catalogue are left out, since copies of a newer database or layout look like strays
    /// then. Another cluster's copies are always shown.
    pub fn sure(&self, topology: &Topology) -> Vec<(NodeId, String, Stray)> {
        let of_node = |(node, Foreign { copies, is_sure, .. }): (NodeId, Foreign)| {
            let shown = copies.into_iter().filter(move |(_, why)| is_sure || *why == Stray::OtherCluster);
            shown.map(move |(name, why)| (node.clone(), name, why))
        };
        self.all(topology).into_iter().flat_map(of_node).collect()
    }
}
