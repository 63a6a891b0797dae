//! One version of the map, with a client for each of its nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use hyper::HeaderMap;
use parking_lot::RwLock;
use sectional_core::{DbName, Map, NodeId, Range, Shard, Suffix};
use sectional_core::{Layout, Shape};

use crate::nodes::copy::{Copy, own_prefix};
use crate::nodes::couch::{Endpoint, Health, Server};
use crate::protocol::copy_state::Standing;
use crate::protocol::record::Record;

/// What a database's record adds to the map, for finding its copies.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Placing {
    pub suffix: Suffix,
    pub shape: Option<Shape>,
}

impl Placing {
    pub fn of(record: &Record) -> Placing {
        Placing { suffix: record.suffix, shape: record.shape }
    }
}

/// The placing of each name that is loaded. The catalogue keeps it up to date, and all topologies share it.
#[derive(Clone, Default)]
pub(crate) struct Placings(Arc<RwLock<Known>>);

#[derive(Default)]
struct Known {
    names: BTreeMap<DbName, Placing>,
    /// Whether a name that is missing may have a record.
    has_gaps: bool,
}

impl Placings {
    pub fn set(&self, db: &DbName, placing: Placing) {
        self.0.write().names.insert(db.clone(), placing);
    }

    pub fn remove(&self, db: &DbName) {
        self.0.write().names.remove(db);
    }

    pub fn expect_gaps(&self) {
        self.0.write().has_gaps = true;
    }

    /// It is `None` for a name that is not loaded.
    pub fn of(&self, db: &DbName) -> Option<Placing> {
        let known = self.0.read();
        known.names.get(db).copied().or((!known.has_gaps).then(Placing::default))
    }

    /// Forgets all, for another cluster's catalogue to fill in.
    pub fn cleared(&self) -> Placings {
        *self.0.write() = Known::default();
        self.clone()
    }
}

/// One version of the map, with a client for each of its nodes.
pub struct Topology {
    /// The map.
    pub map: Map,
    /// A client for each node of the map.
    pub servers: BTreeMap<NodeId, Arc<Server>>,
    pub(crate) placings: Placings,
}

impl Topology {
    /// What this proxy knows of a node's health, or `None` if the node is not in the map.
    pub fn health(&self, node: &NodeId) -> Option<&Health> {
        self.servers.get(node)?.health.as_ref()
    }

    pub(crate) fn standing(&self, node: &NodeId) -> Standing {
        self.health(node).map_or(Standing::Down, Health::standing)
    }

    pub(crate) fn is_up(&self, node: &NodeId) -> bool {
        self.health(node).is_some_and(|health| !health.is_down())
    }

    /// The suffix of a database's present life, or of its last.
    pub fn suffix(&self, db: &DbName) -> Suffix {
        self.placings.of(db).unwrap_or_default().suffix
    }

    /// The shape in a database's record.
    pub fn shape(&self, db: &DbName) -> Option<Shape> {
        self.placings.of(db)?.shape
    }

    /// A database's layout, by this map and the record as it is now. It is another after the database was created again.
    /// That of a name which is not loaded has no copy.
    pub fn layout(&self, db: &DbName) -> &Layout {
        match self.placings.of(db) {
            None if !self.map.is_on_every_node(db) => Layout::nowhere(),
            placing => self.map.layout(db, placing.and_then(|placing| placing.shape)),
        }
    }

    /// The name that a range's copies have on their nodes.
    pub fn copy_name(&self, db: &DbName, range: Range) -> String {
        self.map.copy_name(db, range, self.suffix(db))
    }

    /// The copy that `node` has, or would have, of a range. The node must be in the map.
    pub fn copy(&self, db: &DbName, range: Range, node: &NodeId, headers: &Arc<HeaderMap>) -> Option<Copy> {
        self.named((db, range, self.suffix(db)), node, headers)
    }

    /// As `copy`, for whichever life has this suffix.
    pub(crate) fn named(
        &self,
        (db, range, suffix): (&DbName, Range, Suffix),
        node: &NodeId,
        headers: &Arc<HeaderMap>,
    ) -> Option<Copy> {
        let root = Endpoint::root(self.servers.get(node)?.clone(), headers.clone());
        Some(Copy {
            node: node.clone(),
            db: db.clone(),
            range,
            suffix,
            at: Endpoint {
                copy: Some((db.clone(), range)),
                ..root.database(&self.map.copy_name(db, range, suffix))
            },
            own_prefix: own_prefix(&self.map, db, db.is_system() || suffix == Suffix::OWN_NAME),
        })
    }

    /// A shard's copies in the map's order.
    pub fn copies(&self, db: &DbName, shard: &Shard, headers: &Arc<HeaderMap>) -> Vec<Copy> {
        shard.copies.iter().filter_map(|node| self.copy(db, shard.range, node, headers)).collect()
    }

    /// The copies of all of a database's shards.
    pub(crate) fn all_copies(&self, db: &DbName, headers: &Arc<HeaderMap>) -> Vec<Copy> {
        self.layout(db).shards.iter().flat_map(|shard| self.copies(db, shard, headers)).collect()
    }

    /// Every node's root endpoint, best first. A node that has just come back ranks lower, since it may still
    /// have old passwords.
    pub fn roots(&self, headers: &Arc<HeaderMap>) -> Vec<(NodeId, Endpoint)> {
        let root = |(node, server): (&NodeId, &Arc<Server>)| {
            (node.clone(), Endpoint::root(server.clone(), headers.clone()))
        };
        let mut roots: Vec<_> = self.servers.iter().map(root).collect();
        let unfitness = |health: &Health| {
            let standing = health.standing();
            (standing == Standing::Down, standing.lags(), standing != Standing::Open)
        };
        roots.sort_by_cached_key(|(node, _)| self.health(node).map(unfitness));
        roots
    }
}
