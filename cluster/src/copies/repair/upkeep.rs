//! Going through everything that is on the nodes, and comparing it with the catalogue.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::join_all;
use sectional_core::{DbName, NodeId, Refusal};
use tokio::time::Instant;

use super::aside;
use super::check::Depth;
use super::heal::Repair;
use super::make::Removal;
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Endpoint, Fence};
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::{Condition, Standing, State, Stray};
use crate::protocol::cutover::may_hold;
use crate::protocol::cutover::{Step, holds, steps};
use crate::protocol::record::Life;
use crate::protocol::repair::Urgency;
use crate::record::catalogue::{View, cluster_of};

/// Databases that get their records in one change of the catalogue.
const ADOPTED_AT_ONCE: usize = 20;
/// With up to this many databases, a node that comes back has every copy compared at once.
const FEW_DATABASES: usize = 30;

impl Repair {
    /// The databases on a node that are named like copies.
    async fn list(&self, topology: &Topology, node: &NodeId) -> Result<Vec<Copy>, Fault> {
        let (server, login) =
            (topology.servers.get(node).ok_or_else(Fence::broken)?, &self.catalogue.nodes.login);
        let root = Endpoint::root(server.clone(), login.clone());
        let (names, asides) = (root.all_databases().await?, aside::prefix(topology));
        self.checker.strays.edit(node, |found| found.asides.retain(|name, _| names.contains(name)));
        for name in names.iter().filter(|name| name.starts_with(&asides)) {
            // One that cannot be read now is looked at again in the next round.
            let _ = self.checker.look_at_aside(node, name.clone(), &root.database(name)).await;
        }
        let others =
            names.iter().filter_map(|name| cluster_of(name)).filter(|uuid| *uuid != topology.map.uuid);
        self.checker.strays.edit(node, |found| found.clusters = others.map(String::from).collect());
        let places = names.iter().filter_map(|name| self.catalogue.parse_copy_name(&topology.map, name));
        Ok(places
            .filter_map(|(db, range, suffix)| topology.named((&db, range, suffix), node, login))
            .collect())
    }

    /// Gives a record to each database that has none, but has copies where the map expects them.
    /// Returns whether it got through all of them.
    async fn adopt_listed(&self, topology: &Topology, copies: impl Iterator<Item = &Copy>) -> bool {
        let catalogue = &self.catalogue;
        let is_unrecorded = |copy: &&Copy| {
            catalogue.view(&copy.db).is_none()
                && may_hold(&topology.map, &copy.db, &copy.node, copy.range)
                && !self.checker.strays.is_another_clusters(&copy.node, &copy.name())
        };
        let mut unrecorded = BTreeSet::from_iter(copies.filter(is_unrecorded).map(|copy| copy.db.clone()));
        unrecorded.extend(catalogue.indebted());
        if unrecorded.is_empty() {
            return true;
        }
        let traces = catalogue.traces().await;
        for some in Vec::from_iter(unrecorded).chunks(ADOPTED_AT_ONCE) {
            if catalogue.authority().is_err() || catalogue.adopt(some, &traces).await.is_err() {
                return false;
            }
        }
        true
    }

    /// Deletes a node's copies of deleted databases, and lists as strays the copies that no record
    /// accounts for.
    async fn sort_out(&self, topology: &Topology, node: &NodeId, listing: &[Copy]) {
        let (catalogue, steps, mut strays) = (&self.catalogue, steps(&topology.map), BTreeMap::new());
        let was_sure = catalogue.authority().is_ok();
        for copy in listing.iter().filter(|copy| !self.states.is_changing(&copy.db)) {
            let Some(view) = catalogue.view(&copy.db) else {
                strays.insert(copy.name(), self.why_unrecorded(topology, copy).await);
                continue;
            };
            let is_present = view.record.exists() && view.record.suffix == copy.suffix;
            let why = if is_present && holds(topology.layout(&copy.db), node, copy.range) {
                match self.states.checked(copy).map(|checked| checked.condition()) {
                    Some(Condition::Stray(why)) => Some(why),
                    _ => None,
                }
            } else if is_present
                && steps.iter().any(|step| step.db == copy.db && step.involves(node, copy.range))
            {
                None
            } else {
                match self.checker.remove_obsolete(copy).await {
                    // What cannot be deleted now is tried again in the next round.
                    Ok(Removal::Gone) | Err(_) => None,
                    Ok(Removal::Stray(why)) => Some(why),
                    Ok(Removal::Ours) if view.record.spare.contains(&(node.clone(), copy.range)) => None,
                    // A job may have made the copy since `topology` was read, so it is a stray only
                    // if the map has not changed.
                    Ok(Removal::Ours) => (catalogue.nodes.topology().map.version == topology.map.version)
                        .then_some(Stray::NotInMap),
                }
            };
            strays.extend(why.map(|why| (copy.name(), why)));
        }
        let is_sure = was_sure && catalogue.authority().is_ok();
        let others = listing.iter().filter(|copy| strays.get(&copy.name()) == Some(&Stray::OtherCluster));
        let others = others.map(|copy| copy.db.clone()).collect();
        self.checker.strays.edit(node, |found| {
            (found.copies, found.others_databases, found.is_sure) = (strays, others, is_sure)
        });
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
            let mut shards = topology.layout(db).shards.iter().filter(|shard| shard.copies.contains(node));
            !topology.map.is_on_every_node(db)
                && self.states.marked_nodes(db).is_empty()
                && shards.all(|shard| self.states.was_whole((db, shard.range, node)))
        };
        let candidates = Vec::from_iter(dbs.iter().filter(was_in_order).cloned());
        self.memory.unchanged(topology, &self.catalogue.nodes.login, &candidates, Instant::now()).await
    }

    /// Opens a new contact with a node. Its copies are checked when they are first needed.
    pub(super) async fn welcome_back(&self, topology: &Topology, node: &NodeId) -> Result<(), Fault> {
        let (catalogue, health) = (&self.catalogue, topology.health(node).ok_or_else(Fence::broken)?);
        let named = DbName::new(&catalogue.nodes.settings().users_db).ok();
        let users = named.filter(|db| topology.map.is_on_every_node(db)).unwrap_or(DbName::new("_users")?);
        let users = topology.copy(&users, sectional_core::Range::ALL, node, &catalogue.nodes.login);
        let users = users.ok_or_else(Fence::broken)?;
        // This ends a suspension, so that a stall of the sidecar does not bring on the work that makes it stall again.
        catalogue.run_of(&users).await?;
        let (contact, Standing::Returning { lags }) = health.contacts.present() else { return Ok(()) };
        let listing = self.list(topology, node).await?;
        self.adopt_listed(topology, listing.iter()).await;
        if lags {
            // From here on each database is behind by itself, and not with its whole node. So it is read again as
            // soon as it is mended.
            let mut dbs = catalogue.existing();
            dbs.retain(|db| topology.layout(db).uses(node));
            let idle = self.idle_among(topology, node, &dbs).await;
            dbs.iter().filter(|db| !idle.contains(*db)).for_each(|db| self.states.mark(db, node));
        }
        self.sort_out(topology, node, &listing).await;
        // The node logs clients in by its own `_users`, which may still have an old password.
        let is_checked = self.checker.check(&users, Depth::Any).await.is_ok();
        if is_checked && self.states.state(&users) != State::Returning {
            self.heal(&users.db).await;
        }
        health.contacts.open(contact);
        Ok(())
    }

    /// Lists the databases of all nodes that are up, to find copies that are unrecorded, obsolete or stray.
    pub(super) async fn survey(&self) -> Result<(), Refusal> {
        let (catalogue, topology) = (&self.catalogue, self.catalogue.nodes.topology());
        let lists = join_all(topology.servers.keys().map(|node| self.list(&topology, node))).await;
        let listed = Vec::from_iter(lists.iter().flatten().flatten());
        let has_adopted_all =
            self.adopt_listed(&topology, listed.into_iter()).await && lists.iter().all(Result::is_ok);
        for (node, listing) in topology.servers.keys().zip(&lists) {
            if let Ok(listing) = listing {
                self.sort_out(&topology, node, listing).await;
            }
        }
        let is_wanted = |db: &DbName, range| {
            let now = catalogue.nodes.topology();
            let is_in_step = |step: &Step| step.db == *db;
            now.layout(db).shard(range).is_some() || steps(&now.map).iter().any(is_in_step)
        };
        let existing = BTreeSet::from_iter(catalogue.existing());
        self.states.keep_checks(|db, range| existing.contains(db) && is_wanted(db, range));
        self.memory.keep(|db, range| existing.contains(db) && is_wanted(db, range));
        let ahead = self.checker.ahead.lock().clone();
        ahead.iter().for_each(|db| self.touch(db, Urgency::Now));
        let strays = self.checker.strays.all(&topology).into_values().flat_map(|found| found.copies);
        let are_accounted_for = strays
            .filter(|(_, why)| *why == Stray::Unrecorded)
            .filter_map(|(name, _)| topology.map.parse_copy_name(&name))
            .all(|(db, range, _)| topology.layout(&db).shard(range).is_none());
        if has_adopted_all && !catalogue.is_surveyed() && are_accounted_for {
            let mut turn = catalogue.begin().await?;
            turn.put_survey();
            turn.commit().await?;
            turn.end().await;
        }
        Ok(())
    }

    /// Lets a record forget its old purges, if every copy has had them by now.
    pub(super) async fn forget_purges(&self, db: &DbName) -> Result<(), Refusal> {
        let is_due =
            |view: &Arc<View>| self.catalogue.has_old_purges(db) && self.checker.all_agree(db, &view.record);
        if self.catalogue.view(db).is_some_and(|view| is_due(&view)) {
            let mut turn = self.catalogue.begin().await?;
            if let Some(view) = self.catalogue.view(db).filter(is_due) {
                let mut record = view.record.clone();
                turn.forget_old_purges(db, &mut record);
                turn.put(db, record);
            }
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
                Some(copy) if !holds(topology.layout(db), node, *range) => {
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
