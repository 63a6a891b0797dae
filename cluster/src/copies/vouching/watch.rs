//! Finding other proxies' writes on the nodes, for the databases that nginx reads from its cache.
//!
//! The nodes are asked and not the proxies, since a proxy that has lost etcd still writes, and no other proxy
//! knows of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use sectional_core::generations::{DbKey, Slot};
use sectional_core::{DbName, NodeId, uri};
use serde_json::{Value, json};

use crate::Fault;
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Config, Endpoint, Health};
use crate::nodes::generations::{Generations, MAX_DOCUMENTS, Writes};
use crate::nodes::json;
use crate::nodes::topology::Topology;
use crate::record::catalogue::Catalogue;

/// How long a database stays watched after nginx last read it from its cache.
const UNREAD_FOR: Duration = Duration::from_secs(30);
/// The most copies that are watched on one node. CouchDB answers for this many in one request.
const MAX_COPIES: usize = 100;

/// A copy's `update_seq`, and whatever else tells that it has changed.
#[derive(Clone, PartialEq)]
struct Mark {
    seq: Value,
    others: [Value; 2],
}

/// What one node looked like in a round.
#[derive(Default)]
struct Seen {
    config: Bytes,
    /// By the copy's path.
    marks: BTreeMap<String, Mark>,
}

pub(super) struct Watcher {
    generations: Arc<Generations>,
    catalogue: Arc<Catalogue>,
    watched: BTreeSet<DbName>,
    seen: BTreeMap<NodeId, Seen>,
}

impl Watcher {
    pub fn new(generations: &Arc<Generations>, catalogue: &Arc<Catalogue>) -> Watcher {
        let (generations, catalogue) = (generations.clone(), catalogue.clone());
        Watcher { generations, catalogue, watched: BTreeSet::new(), seen: BTreeMap::new() }
    }

    /// Raises the generations of all that has changed since the last round that succeeded.
    pub async fn round(&mut self) -> Result<(), Fault> {
        let topology = self.catalogue.nodes.topology();
        let (chosen, copies) = self.choose(&topology);
        for db in self.watched.extract_if(.., |db| !chosen.contains(db)) {
            self.generations.set_watched(DbKey::of(&db), false);
        }
        let look = async |(node, copies): (&NodeId, &Vec<Copy>)| {
            Ok::<_, Fault>((node.clone(), self.look_at(node, copies).await?))
        };
        self.seen = try_join_all(copies.iter().map(look)).await?.into_iter().collect();
        for db in chosen.difference(&self.watched) {
            self.generations.raise_database(db);
            self.generations.set_watched(DbKey::of(db), true);
        }
        self.watched = chosen;
        Ok(())
    }

    /// The requested databases that there is room for, and their copies on each node that is up. Databases
    /// that are watched already come first.
    fn choose(&self, topology: &Topology) -> (BTreeSet<DbName>, BTreeMap<NodeId, Vec<Copy>>) {
        let mut requested = {
            let mut requested = self.generations.requested.lock();
            requested.retain(|_, at| at.elapsed() < UNREAD_FOR);
            Vec::from_iter(requested.keys().cloned())
        };
        requested.sort_by_key(|db| !self.watched.contains(db));
        let (mut chosen, mut slots) = (BTreeSet::new(), BTreeSet::new());
        let mut by_node = BTreeMap::<NodeId, Vec<Copy>>::new();
        let copies_up = |db: &DbName| {
            let mut copies = topology.all_copies(db, &self.catalogue.nodes.login);
            copies.retain(|copy| !copy.is_down());
            copies
        };
        for db in requested {
            let copies = copies_up(&db);
            let mut counts = BTreeMap::<&NodeId, usize>::new();
            copies.iter().for_each(|copy| *counts.entry(&copy.node).or_default() += 1);
            let fits =
                counts.iter().all(|(node, more)| by_node.get(*node).map_or(0, Vec::len) + more < MAX_COPIES);
            let shards_up = BTreeSet::from_iter(copies.iter().map(|copy| copy.range)).len();
            if fits
                && shards_up == topology.map.layout(&db).shards.len()
                && slots.insert(Slot::watched(DbKey::of(&db)))
            {
                copies.into_iter().for_each(|copy| by_node.entry(copy.node.clone()).or_default().push(copy));
                chosen.insert(db);
            }
        }
        // A node logs clients in from its own `_users`, so that is watched on each of these nodes too.
        for users in DbName::new(&self.catalogue.nodes.settings().users_db).iter().flat_map(copies_up) {
            by_node.get_mut(&users.node).into_iter().for_each(|copies| copies.push(users.clone()));
        }
        (chosen, by_node)
    }

    async fn look_at(&self, node: &NodeId, copies: &[Copy]) -> Result<Seen, Fault> {
        let Some(first) = copies.first() else { return Ok(Seen::default()) };
        let root = Endpoint::root(first.at.server.clone(), first.at.headers.clone());
        let config = async {
            match first.health().is_some_and(Health::has_config) {
                true => root.get(Config::PATH).bytes().await,
                false => Ok(Bytes::new()),
            }
        };
        let (config, marks) = try_join(config, marks_of(&root, copies)).await?;
        let before = self.seen.get(node);
        if before.is_some_and(|before| before.config != config) {
            self.generations.raise(&[Slot::CLUSTER]);
        }
        let follow = async |(copy, mark): (&Copy, &Mark)| {
            match before.and_then(|before| before.marks.get(&copy.at.path)) {
                Some(old) if old == mark => {}
                Some(_) if copy.has_own_name() => {
                    self.generations.raise(&[Slot::USERS]);
                    self.generations.raise_as_nodes_follow(Vec::new());
                }
                Some(old) if old.others == mark.others && !mark.seq.is_null() => {
                    let writes =
                        changed_ids(copy, &old.seq).await?.map_or(Writes::AnyDocuments, Writes::Documents);
                    self.generations.raise(&writes.slots(&copy.db, copy.range));
                }
                _ => self.generations.raise_database(&copy.db),
            }
            Ok::<_, Fault>((copy.at.path.clone(), mark.clone()))
        };
        let marks = try_join_all(copies.iter().zip(&marks).map(follow)).await?;
        Ok(Seen { config, marks: marks.into_iter().collect() })
    }
}

/// One mark for each copy. The mark of a missing copy is all `null`.
async fn marks_of(root: &Endpoint, copies: &[Copy]) -> Result<Vec<Mark>, Fault> {
    let mut marks = Vec::new();
    for some in copies.chunks(root.settings().dbs_info_keys.clamp(1, MAX_COPIES as u64) as usize) {
        let names = Vec::from_iter(some.iter().map(Copy::name));
        let rows: Vec<Value> = root.query("/_dbs_info", json!({ "keys": names }).to_string()).parse().await?;
        if rows.len() != some.len() {
            return Err(Fault::garbage("_dbs_info did not answer for each database"));
        }
        marks.extend(rows.iter().map(|row| Mark {
            seq: row["info"]["update_seq"].clone(),
            others: ["purge_seq", "instance_start_time"].map(|name| row["info"][name].clone()),
        }));
    }
    Ok(marks)
}

/// The ids of the documents that were written after `since`. `None` means that there are too many, or that
/// the feed lists none.
async fn changed_ids(copy: &Copy, since: &Value) -> Result<Option<Vec<String>>, Fault> {
    let since = since.as_str().map_or_else(|| since.to_string(), uri::encode);
    let mut rows =
        copy.at.get(&format!("/_changes?since={since}&limit={}", MAX_DOCUMENTS + 1)).rows().await?;
    let mut ids = Vec::new();
    while rows.advance().await? {
        ids.extend(json::text_field(rows.row(), "id").map(String::from));
    }
    Ok((1..=MAX_DOCUMENTS).contains(&ids.len()).then_some(ids))
}
