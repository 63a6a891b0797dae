//! Going through everything that is on the nodes, and comparing it with the catalogue.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use sectional_core::{DbName, NodeId, Range, Refusal};
use tokio::time::Instant;

use super::check::Depth;
use super::heal::Repair;
use super::make::Removal;
use crate::Fault;
use crate::catalogue::cluster_of;
use crate::copy::Copy;
use crate::couch::{Endpoint, Fence};
use crate::protocol::copy_state::{Condition, Stray};
use crate::protocol::cutover::{Step, holds, steps};
use crate::protocol::record::Life;
use crate::protocol::repair::Urgency;
use crate::topology::Topology;

/// Databases that get their records in one change of the catalogue.
const ADOPTED_AT_ONCE: usize = 20;
const CHECKS_AT_ONCE: usize = 8;
/// With up to this many databases, a node that comes back has every copy checked and compared at once.
const FEW_DATABASES: usize = 30;

/// The copies that one node has, by their names alone.
type Listing = Vec<(DbName, Range)>;

impl Repair {
    async fn list(&self, topology: &Topology, node: &NodeId) -> Result<Listing, Fault> {
        let server = topology.servers.get(node).ok_or_else(Fence::broken)?;
        let names =
            Endpoint::root(server.clone(), self.catalogue.nodes.login.clone()).all_databases().await?;
        let others =
            names.iter().filter_map(|name| cluster_of(name)).filter(|uuid| *uuid != topology.map.uuid);
        self.other_clusters.lock().insert(node.clone(), others.map(String::from).collect());
        Ok(names.iter().filter_map(|name| self.catalogue.parse_copy_name(&topology.map, name)).collect())
    }

    /// Gives a record to each database that has none, but has copies where the map expects them.
    /// Returns whether it got through all of them.
    async fn adopt_listed(&self, topology: &Topology, listings: &[(&NodeId, &Listing)]) -> bool {
        let catalogue = &self.catalogue;
        let (mut unrecorded, strays) = (BTreeSet::from_iter(catalogue.indebted()), self.states.strays());
        for (node, listing) in listings {
            let is_foreign = |db, range| {
                strays.get(*node).and_then(|all| all.get(&topology.map.copy_name(db, range)))
                    == Some(&Stray::OtherCluster)
            };
            let expected = listing.iter().filter(|(db, range)| {
                holds(topology.map.layout(db), node, *range) && !is_foreign(db, *range)
            });
            unrecorded.extend(expected.map(|(db, _)| db).filter(|db| catalogue.view(db).is_none()).cloned());
        }
        for some in Vec::from_iter(unrecorded).chunks(ADOPTED_AT_ONCE) {
            if catalogue.authority().is_err() || catalogue.adopt(some).await.is_err() {
                return false;
            }
        }
        true
    }

    /// Deletes a node's copies of deleted databases, and lists as strays the copies that no record
    /// accounts for.
    async fn sort_out(&self, topology: &Topology, node: &NodeId, listing: &Listing) {
        let (catalogue, steps, mut strays) = (&self.catalogue, steps(&topology.map), BTreeMap::new());
        let (mut leftovers, was_sure) = (BTreeSet::new(), catalogue.authority().is_ok());
        let is_returning = topology.health(node).is_some_and(|health| !health.is_swept());
        for (db, range) in listing {
            if self.states.is_changing(db) {
                // The request that is changing the database may fail, and a restored node's copy may be from
                // an earlier incarnation. So the copy is noted as a leftover, which bars it.
                if is_returning && catalogue.view(db).is_some_and(|view| view.record.life != Life::Live) {
                    leftovers.insert(db.clone());
                }
                continue;
            }
            let Some(copy) = topology.copy(db, *range, node, &catalogue.nodes.login) else { continue };
            let is_expected = holds(topology.map.layout(db), node, *range);
            let why = match catalogue.view(db) {
                None => Some(self.why_unrecorded(topology, &copy).await),
                Some(view) if view.record.exists() && is_expected => {
                    match self.states.checked(&copy).map(|checked| checked.condition()) {
                        Some(Condition::Stray(why)) => Some(why),
                        _ => None,
                    }
                }
                // A job's copy is left alone only while its database exists. A copy made for a deleted
                // database must be deleted or barred, since the next default layout may lead to it.
                Some(view)
                    if view.record.exists()
                        && steps.iter().any(|step| step.db == *db && step.involves(node, *range))
                        && !is_expected =>
                {
                    None
                }
                Some(view) => match self.checker.remove_obsolete(&copy).await {
                    Ok(Removal::Gone) => None,
                    Ok(Removal::Stray(why)) => Some(why),
                    Ok(Removal::Ours) if view.record.spare.contains(&(node.clone(), *range)) => None,
                    // A job may have made the copy since `topology` was read, so it is a stray only
                    // if the map has not changed.
                    Ok(Removal::Ours) => (catalogue.nodes.topology().map.version == topology.map.version)
                        .then_some(Stray::NotInMap),
                    Err(_) if is_expected => {
                        self.states.mark(db, node);
                        None
                    }
                    Err(_) => {
                        leftovers.insert(db.clone());
                        None
                    }
                },
            };
            strays.extend(why.map(|why| (topology.map.copy_name(db, *range), why)));
        }
        self.states.set_leftovers(node, leftovers);
        self.states.set_strays(node, strays, was_sure && catalogue.authority().is_ok());
    }

    async fn why_unrecorded(&self, topology: &Topology, copy: &Copy) -> Stray {
        let cluster = copy.label().await.ok().flatten().and_then(|label| label.owner?.cluster);
        if cluster.is_some_and(|uuid| uuid != topology.map.uuid) {
            Stray::OtherCluster
        } else {
            Stray::Unrecorded
        }
    }

    /// The databases that did not change while a node was away: their records are the same, and each copy on
    /// each node ends where it did when all agreed. Empty if there are only few databases.
    async fn idle_among(&self, topology: &Topology, node: &NodeId, dbs: &[DbName]) -> BTreeSet<DbName> {
        if dbs.len() <= FEW_DATABASES {
            return BTreeSet::new();
        }
        let was_in_order = |db: &&DbName| {
            let mut shards =
                topology.map.layout(db).shards.iter().filter(|shard| shard.copies.contains(node));
            !db.is_system()
                && self.states.stale_nodes(db).is_empty()
                && shards.all(|shard| self.states.was_whole(db, shard.range, node))
        };
        let candidates = Vec::from_iter(dbs.iter().filter(was_in_order).cloned());
        self.memory.unchanged(topology, &self.catalogue.nodes.login, &candidates, Instant::now()).await
    }

    /// Checks the copies on a node that was away, before nginx sends it anything again.
    pub(super) async fn welcome_back(&self, topology: &Topology, node: &NodeId) -> Result<(), Fault> {
        let (catalogue, health) = (&self.catalogue, topology.health(node).ok_or_else(Fence::broken)?);
        let (presence, outages, was_lagging) = (health.presence(), health.outages(), health.is_lagging());
        let listing = self.list(topology, node).await?;
        self.adopt_listed(topology, &[(node, &listing)]).await;
        let (mut dbs, mut copies) = (catalogue.existing(), Vec::new());
        dbs.retain(|db| topology.map.layout(db).uses(node));
        let idle = self.idle_among(topology, node, &dbs).await;
        for db in &dbs {
            if idle.contains(db) {
                self.memory.defer(db, node);
                self.states.watch(db);
                continue;
            }
            // From here on each database is marked as behind by itself, and not with its whole
            // node. So it is read again as soon as it is mended.
            if was_lagging {
                self.states.mark(db, node);
            }
            copies.extend(
                topology.all_copies(db, &catalogue.nodes.login).into_iter().filter(|copy| copy.node == *node),
            );
        }
        let checks: Vec<_> = copies
            .iter()
            .map(async |copy| {
                if self.checker.check(copy, Depth::Any).await.is_err() && self.states.checked(copy).is_none()
                {
                    self.states.forget_check(copy);
                }
            })
            .collect();
        stream::iter(checks).buffer_unordered(CHECKS_AT_ONCE).collect::<()>().await;
        self.sort_out(topology, node, &listing).await;
        health.set_caught_up(outages);
        // The node logs clients in by its own `_users`, which may still have an old password. So
        // `_users` is healed before the node counts as swept.
        let users = DbName::new("_users")?;
        if self.states.stale(&users, node).is_some() {
            self.heal(&users).await;
        }
        health.set_swept(presence);
        Ok(())
    }

    /// Lists the databases of all nodes that are up, to find copies that are unrecorded, obsolete or stray.
    pub(super) async fn survey(&self) -> Result<(), Refusal> {
        let (catalogue, topology) = (&self.catalogue, self.catalogue.nodes.topology());
        let lists = join_all(topology.servers.keys().map(|node| self.list(&topology, node))).await;
        let listings: Vec<_> = topology
            .servers
            .keys()
            .zip(&lists)
            .filter_map(|(node, list)| Some((node, list.as_ref().ok()?)))
            .collect();
        let has_adopted_all = self.adopt_listed(&topology, &listings).await && listings.len() == lists.len();
        for (node, listing) in &listings {
            self.sort_out(&topology, node, listing).await;
        }
        let is_wanted = |db: &DbName, range| {
            let now = catalogue.nodes.topology();
            let is_in_step = |step: &Step| step.db == *db;
            now.map.layout(db).shard(range).is_some() || steps(&now.map).iter().any(is_in_step)
        };
        let existing = BTreeSet::from_iter(catalogue.existing());
        self.states.keep_checks(|db, range| existing.contains(db) && is_wanted(db, range));
        self.memory.keep(|db, range| existing.contains(db) && is_wanted(db, range));
        let ahead = self.checker.ahead.lock().clone();
        ahead.iter().for_each(|db| self.touch(db, Urgency::Now));
        let is_accounted_for = |strays: &BTreeMap<String, Stray>| {
            let unrecorded = strays.iter().filter(|(_, why)| **why == Stray::Unrecorded);
            let mut places = unrecorded.filter_map(|(name, _)| topology.map.parse_copy_name(name));
            places.all(|(db, range)| topology.map.layout(&db).shard(range).is_none())
        };
        if has_adopted_all && !catalogue.is_surveyed() && self.states.strays().values().all(is_accounted_for)
        {
            let mut turn = catalogue.begin().await?;
            turn.put_survey();
            turn.commit().await?;
            turn.end().await;
        }
        Ok(())
    }

    /// Empties and deletes the copies that jobs had to leave behind.
    pub(crate) async fn retire_spares(&self, db: &DbName) -> Result<(), Refusal> {
        let (catalogue, login) = (&self.catalogue, &self.catalogue.nodes.login);
        let Some(view) = catalogue.view(db).filter(|view| view.record.life == Life::Live) else {
            return Ok(());
        };
        let mut settled = BTreeSet::new();
        for place @ (node, range) in &view.record.spare {
            // A job takes this lock too when it begins a step, and may want to make a copy in the same place.
            let _lock = self.locks.lock(db).await;
            let topology = catalogue.nodes.topology();
            if steps(&topology.map).iter().any(|step| step.db == *db) {
                break;
            }
            let is_settled = match topology.copy(db, *range, node, login) {
                Some(copy) if !holds(topology.map.layout(db), node, *range) => {
                    !copy.is_down() && self.checker.retire(&copy, None).await.is_ok()
                }
                _ => true,
            };
            settled.extend(is_settled.then_some(place));
        }
        if settled.is_empty() {
            return Ok(());
        }
        let mut turn = catalogue.begin().await?;
        if let Some(now) =
            catalogue.view(db).filter(|now| now.record.spare == view.record.spare && !view.life.is_revoked())
        {
            let mut record = now.record.clone();
            record.spare.retain(|place| !settled.contains(place));
            turn.put(db, record);
        }
        turn.commit().await?;
        turn.end().await;
        Ok(())
    }
}
