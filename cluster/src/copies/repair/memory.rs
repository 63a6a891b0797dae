//! What the last pass saw of each shard, which tells an idle shard from one that needs work.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use sectional_core::{DbName, NodeId, Range};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::copies::states::CopyStates;
use crate::nodes::copy::Copy;
use crate::nodes::couch::Endpoint;
use crate::nodes::topology::Topology;
use crate::protocol::marker::CopyId;

/// How many `_dbs_info` requests a node is sent at once. A node opens the databases of one request
/// in turn, and waits for its disk for each.
const INFOS_AT_ONCE: usize = 2;

/// A copy's size when it was last looked at.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LastSize {
    pub docs: u64,
    pub bytes: u64,
    /// How many of the bytes a compaction would free.
    pub garbage: u64,
}

/// A shard, and the `update_seq` at which one of its copies agreed with the others.
type End<'a> = (&'a DbName, Range, Value);

#[derive(Default)]
pub(super) struct ShardMemory {
    /// Each copy's epoch and `update_seq`.
    pub ends: BTreeMap<NodeId, (CopyId, Value)>,
    /// The copies that agreed at those ends.
    pub agreed: Vec<NodeId>,
    pub checked_fully: Option<Instant>,
    /// When the copies' `_local` documents were last made to agree.
    pub shared_locals: Option<Instant>,
    sizes: BTreeMap<NodeId, LastSize>,
    /// When each copy was last asked for its `update_seq`, and had not changed.
    confirmed: BTreeMap<NodeId, Instant>,
}

#[derive(Default)]
pub(crate) struct Memory {
    shards: Mutex<BTreeMap<DbName, BTreeMap<Range, ShardMemory>>>,
}

/// A database's size on disk, from its info.
pub fn bytes_of(info: &Value) -> Option<u64> {
    info["sizes"]["file"].as_u64().or(info["disk_size"].as_u64())
}

impl Memory {
    pub(super) fn edit<T>(&self, db: &DbName, range: Range, edit: impl FnOnce(&mut ShardMemory) -> T) -> T {
        edit(self.shards.lock().entry(db.clone()).or_default().entry(range).or_default())
    }

    fn look<T>(&self, db: &DbName, range: Range, look: impl FnOnce(&ShardMemory) -> Option<T>) -> Option<T> {
        look(self.shards.lock().get(db)?.get(&range)?)
    }

    /// Makes the next pass look at every shard of a database.
    pub fn forget(&self, db: &DbName) {
        let mut shards = self.shards.lock();
        shards.get_mut(db).into_iter().flat_map(BTreeMap::values_mut).for_each(|shard| shard.agreed.clear());
    }

    pub(super) fn drop_all(&self, dbs: &[DbName]) {
        let mut shards = self.shards.lock();
        dbs.iter().for_each(|db| _ = shards.remove(db));
    }

    /// Whether a pass has looked at a shard since its database was loaded.
    pub fn has_seen(&self, db: &DbName, range: Range) -> bool {
        self.look(db, range, |shard| shard.ends.first_key_value().map(drop)).is_some()
    }

    /// Forgets the shards that are not wanted, and the sizes of the copies that are no longer where they were seen.
    pub(super) fn keep(
        &self,
        is_wanted: impl Fn(&DbName, Range) -> bool,
        is_there: impl Fn(&DbName, Range, &NodeId) -> bool,
    ) {
        self.shards.lock().retain(|db, shards| {
            shards.retain(|range, shard| {
                shard.sizes.retain(|node, _| is_there(db, *range, node));
                is_wanted(db, *range)
            });
            !shards.is_empty()
        });
    }

    pub(super) fn end_of(&self, copy: &Copy) -> Option<(CopyId, Value)> {
        self.look(&copy.db, copy.range, |shard| shard.ends.get(&copy.node).cloned())
    }

    /// A copy's epoch and `update_seq` when it last agreed with the others.
    fn agreed_end(&self, db: &DbName, range: Range, node: &NodeId) -> Option<(CopyId, Value)> {
        self.look(db, range, |shard| {
            shard.ends.get(shard.agreed.iter().find(|other| *other == node)?).cloned()
        })
    }

    pub fn note_size(&self, copy: &Copy, info: &Value) {
        self.note_size_at(&copy.db, copy.range, &copy.node, info);
    }

    fn note_size_at(&self, db: &DbName, range: Range, node: &NodeId, info: &Value) {
        let bytes = bytes_of(info).unwrap_or(0);
        let garbage = bytes.saturating_sub(info["sizes"]["active"].as_u64().unwrap_or(bytes));
        let size = LastSize { docs: info["doc_count"].as_u64().unwrap_or(0), bytes, garbage };
        self.edit(db, range, |shard| shard.sizes.insert(node.clone(), size));
    }

    pub fn size_of(&self, db: &DbName, range: Range, node: &NodeId) -> Option<LastSize> {
        self.look(db, range, |shard| shard.sizes.get(node).copied())
    }

    /// The sizes of each node's copies, added up.
    pub fn sizes_by_node(&self) -> BTreeMap<NodeId, LastSize> {
        let (shards, mut sums) = (self.shards.lock(), BTreeMap::<NodeId, LastSize>::new());
        for (node, size) in shards.values().flat_map(BTreeMap::values).flat_map(|shard| &shard.sizes) {
            let sum = sums.entry(node.clone()).or_default();
            sum.docs += size.docs;
            sum.bytes += size.bytes;
            sum.garbage += size.garbage;
        }
        sums
    }

    /// Whether these copies of a shard, with these `update_seq`s, have not changed since they agreed.
    pub fn still_agree(&self, states: &CopyStates, ends: &[(&Copy, &Value)]) -> bool {
        ends.iter().all(|(copy, seq)| {
            let epoch =
                states.checked(copy).and_then(|checked| checked.condition().ids()).map(|(_, epoch)| epoch);
            let then = self.agreed_end(&copy.db, copy.range, &copy.node);
            then.is_some_and(|(then, end)| Some(then) == epoch && end == **seq)
        })
    }

    /// The databases among `dbs` whose copies all have the `update_seq` at which they last agreed. A node is
    /// asked about up to a hundred copies at a time, but not about copies that it confirmed after `since`.
    pub async fn unchanged(
        &self,
        topology: &Topology,
        login: &std::sync::Arc<hyper::HeaderMap>,
        dbs: &[DbName],
        since: Instant,
    ) -> BTreeSet<DbName> {
        let (mut unchanged, mut asked) = (BTreeSet::new(), BTreeMap::<&NodeId, Vec<End>>::new());
        for db in dbs {
            let shards = topology.layout(db).shards.iter();
            let places = shards.flat_map(|shard| shard.copies.iter().map(|node| (shard.range, node)));
            let ends =
                places.map(|(range, node)| Some((node, (db, range, self.agreed_end(db, range, node)?.1))));
            let Some(ends) = ends.collect::<Option<Vec<_>>>() else { continue };
            unchanged.insert(db.clone());
            for (node, end) in ends {
                let confirmed = self.look(db, end.1, |shard| shard.confirmed.get(node).copied());
                if confirmed.is_none_or(|at| at <= since) {
                    asked.entry(node).or_default().push(end);
                }
            }
        }
        let ask = async |(node, ends): (&&NodeId, &Vec<End>)| {
            let root = Endpoint::root(topology.servers[*node].clone(), login.clone());
            let chunks = ends.chunks(root.settings().dbs_info_keys.clamp(1, 100) as usize);
            let asks = Vec::from_iter(chunks.map(|some| self.changed_among(topology, &root, node, some)));
            stream::iter(asks).buffer_unordered(INFOS_AT_ONCE).concat().await
        };
        join_all(asked.iter().map(ask)).await.iter().flatten().for_each(|db| _ = unchanged.remove(db));
        unchanged
    }

    /// Asks a node about some of its copies, and returns the databases that have changed. A copy
    /// that the node says nothing of counts as changed.
    async fn changed_among(
        &self,
        topology: &Topology,
        root: &Endpoint,
        node: &NodeId,
        ends: &[End<'_>],
    ) -> Vec<DbName> {
        let names = Vec::from_iter(ends.iter().map(|(db, range, _)| topology.copy_name(db, *range)));
        let (asked, mut changed) = (Instant::now(), Vec::new());
        let infos: Value =
            root.query("/_dbs_info", json!({ "keys": names }).to_string()).parse().await.unwrap_or_default();
        for (at, (db, range, end)) in ends.iter().enumerate() {
            let info = &infos[at]["info"];
            if info["update_seq"] == *end {
                self.note_size_at(db, *range, node, info);
                self.edit(db, *range, |shard| shard.confirmed.insert(node.clone(), asked));
            } else {
                self.edit(db, *range, |shard| shard.confirmed.remove(node));
                changed.push((*db).clone());
            }
        }
        changed
    }
}
