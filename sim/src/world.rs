//! Everything outside the sidecars: nodes, etcd, machines, the network's state, and the checker.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use sectional_core::Layout;
use sectional_core::{DbName, Map, Range};

use crate::checker::Checker;
use crate::etcd::Etcd;
use crate::machine::{MAP_PATH, Machine};
use crate::model::{Database, Disk, Node};
use crate::network::Network;

/// Events that a failure shows.
const HISTORY: usize = 60;

pub type Shared = Arc<Mutex<World>>;

/// Whether a node runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Power {
    On,
    Off,
    /// It takes requests, and carries them out when it goes on.
    Paused,
}

pub struct World {
    /// Virtual milliseconds since the run began.
    pub now: u64,
    pub random: fastrand::Rng,
    pub nodes: Vec<(Power, Node)>,
    pub etcd: Option<Etcd>,
    pub machines: Vec<Machine>,
    /// How many databases each sidecar keeps in memory.
    pub max_databases: usize,
    pub network: Network,
    pub checker: Checker,
    pub counts: BTreeMap<&'static str, u64>,
    pub history: VecDeque<String>,
    /// Stands for every request so far, in order.
    pub digest: u32,
    /// For each node, until when a fault may keep its copies from being current.
    pub troubled_until: Vec<u64>,
}

impl World {
    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn note(&mut self, event: String) {
        tracing::info!("{event}");
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(format!("{:>7} ms  {event}", self.now));
    }

    /// The text of the map in its store.
    pub fn stored_map(&self) -> Option<Vec<u8>> {
        self.etcd.as_ref().map_or_else(|| self.machines[0].read(MAP_PATH.as_ref()).map(Vec::from), Etcd::map)
    }

    pub fn store_map(&mut self, text: Vec<u8>) {
        match &mut self.etcd {
            Some(etcd) => etcd.set_map(&text),
            None => self.machines[0].write(MAP_PATH.as_ref(), text),
        }
    }

    pub fn disk_of(&self, node: &str) -> Option<&Disk> {
        Some(&self.nodes[node_number(node)?].1.disk)
    }

    /// A node's copies of a range, of whichever life of the database.
    pub fn copies<'a>(
        &'a self,
        map: &'a Map,
        (db, range, node): (&'a DbName, Range, &str),
    ) -> impl Iterator<Item = &'a Database> + use<'a> {
        let is_copy = move |name: &str| match db.is_system() {
            true => name == db.as_str(),
            false => map.parse_copy_name(name).is_some_and(|(of, at, _)| (&of, at) == (db, range)),
        };
        self.disk_of(node).into_iter().flatten().filter(move |(name, _)| is_copy(name)).map(|(_, copy)| copy)
    }

    /// A database's layout, by a map and the newest record on any node.
    pub fn layout<'a>(&self, map: &'a Map, db: &DbName) -> &'a Layout {
        let (catalogue, id) = (format!("sectional_{}", map.uuid), format!("record:{db}"));
        let books = self.nodes.iter().filter_map(|(_, node)| node.disk.get(&catalogue));
        let newest = books
            .map(|book| book.get(&id, &Default::default()).1)
            .max_by_key(|entry| entry["ticket"].as_u64());
        let shape = newest.and_then(|entry| {
            serde_json::from_value(entry["body"]["record"]["record"]["shape"].clone()).ok()
        });
        map.layout(db, shape)
    }

    pub fn map(&self) -> Option<Map> {
        Map::parse(&self.stored_map()?).ok()
    }
}

pub fn node_name(at: usize) -> String {
    format!("n{at}")
}

pub fn node_number(name: &str) -> Option<usize> {
    name.strip_prefix('n')?.parse().ok()
}

pub fn node_url(at: usize) -> String {
    format!("http://{}:5984", node_name(at))
}
