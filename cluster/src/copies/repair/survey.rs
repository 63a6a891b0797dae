//! Going through everything that is on the nodes, and comparing it with the catalogue.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sectional_core::{DbName, NodeId, Refusal};

use super::aside;
use super::heal::Repair;
use super::make::Removal;
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Endpoint, Fence};
use crate::nodes::fault::Fault;
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::{Condition, Stray};
use crate::protocol::cutover::may_hold;
use crate::protocol::cutover::{holds, steps};
use crate::record::catalogue::{Need, cluster_of};

/// Databases that get their records in one change of the catalogue.
const ADOPTED_AT_ONCE: usize = 20;

impl Repair {
    /// Goes through a node's databases a page at a time, with a pause of `pace` for each. It adopts those that are
    /// unrecorded, deletes those that are obsolete, and lists the strays. Returns whether it got through all adoptions.
    pub(super) async fn look_over(&self, node: &NodeId, pace: Duration) -> Result<bool, Fault> {
        let (catalogue, strays) = (&self.catalogue, &self.checker.strays);
        let (login, topology) = (&catalogue.nodes.login, catalogue.nodes.topology());
        let root =
            Endpoint::root(topology.servers.get(node).ok_or_else(Fence::broken)?.clone(), login.clone());
        let (asides, uuid) = (aside::prefix(&topology), topology.map.uuid.clone());
        let mut unlisted = strays.all(&topology).remove(node).unwrap_or_default().asides;
        drop(topology);
        let (mut pages, mut found, mut clusters) = (root.database_pages(), BTreeMap::new(), Vec::new());
        let (mut has_adopted_all, mut is_sure) = (true, true);
        while let Some(names) = pages.next().await? {
            for name in names.iter().filter(|name| name.starts_with(&asides)) {
                unlisted.remove(name);
                // One that cannot be read now is looked at again in the next survey.
                let _ = self.checker.look_at_aside(node, name.clone(), &root.database(name)).await;
            }
            clusters.extend(
                names
                    .iter()
                    .filter_map(|name| cluster_of(name))
                    .filter(|other| *other != uuid)
                    .map(String::from),
            );
            let loaded = catalogue.load_for_copies(&names).await.map_err(Refusal::from)?;
            let topology = catalogue.nodes.topology();
            let places = names.iter().filter_map(|name| catalogue.parse_copy_name(&topology.map, name));
            let copies =
                places.filter_map(|(db, range, suffix)| topology.named((&db, range, suffix), node, login));
            let copies = Vec::from_iter(copies);
            has_adopted_all &= self.adopt_listed(&topology, &copies).await;
            is_sure &= catalogue.authority().is_ok();
            for copy in copies.iter().filter(|copy| !self.states.is_changing(&copy.db)) {
                if let Some(why) = self.sort_out(&topology, copy).await {
                    found.insert(copy.name(), (copy.db.clone(), why));
                }
            }
            is_sure &= catalogue.authority().is_ok();
            drop((loaded, topology));
            if !pace.is_zero() {
                tokio::time::sleep(pace * names.len() as u32).await;
            }
        }
        strays.edit(node, |known| {
            known.asides.retain(|name, _| !unlisted.contains_key(name));
            let others = found.values().filter(|(_, why)| *why == Stray::OtherCluster);
            known.others_databases = others.map(|(db, _)| db.clone()).collect();
            known.copies = found.into_iter().map(|(name, (_, why))| (name, why)).collect();
            (known.clusters, known.is_sure) = (clusters, is_sure);
        });
        Ok(has_adopted_all)
    }

    /// Gives a record to each database that has none, but has copies where the map expects them.
    /// Returns whether it got through all of them.
    async fn adopt_listed(&self, topology: &Topology, copies: &[Copy]) -> bool {
        let catalogue = &self.catalogue;
        let Ok(_loaded) = catalogue.load_all(&catalogue.indebted(), Need::Upkeep).await else { return false };
        let is_unrecorded = |copy: &&Copy| {
            catalogue.view(&copy.db).is_none()
                && may_hold(&topology.map, &copy.db, &copy.node, copy.range)
                && !self.checker.strays.is_another_clusters(&copy.node, &copy.name())
        };
        let mut unrecorded: BTreeSet<DbName> =
            copies.iter().filter(is_unrecorded).map(|copy| copy.db.clone()).collect();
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

    /// Deletes a copy of a deleted database. Of one that no record accounts for, it says why.
    async fn sort_out(&self, topology: &Topology, copy: &Copy) -> Option<Stray> {
        let Some(view) = self.catalogue.view(&copy.db) else {
            let cluster = copy.label().await.ok().flatten().and_then(|label| label.owner?.cluster);
            let is_anothers = cluster.is_some_and(|uuid| uuid != topology.map.uuid);
            return Some(if is_anothers { Stray::OtherCluster } else { Stray::Unrecorded });
        };
        let is_present = view.record.exists() && view.record.suffix == copy.suffix;
        if is_present && holds(topology.layout(&copy.db), &copy.node, copy.range) {
            return match self.states.checked(copy)?.condition() {
                Condition::Stray(why) => Some(why),
                _ => None,
            };
        }
        if is_present
            && steps(&topology.map)
                .iter()
                .any(|step| step.db == copy.db && step.involves(&copy.node, copy.range))
        {
            return None;
        }
        match self.checker.remove_obsolete(copy).await {
            // What cannot be deleted now is tried again in the next survey.
            Ok(Removal::Gone) | Err(_) => None,
            Ok(Removal::Stray(why)) => Some(why),
            Ok(Removal::Ours) if view.record.spare.contains(&(copy.node.clone(), copy.range)) => None,
            // A job may have made the copy since `topology` was read, so it is a stray only if the map has not changed.
            Ok(Removal::Ours) => (self.catalogue.nodes.topology().map.version == topology.map.version)
                .then_some(Stray::NotInMap),
        }
    }

    /// Looks over every node that is up, and records when no database is left that lacks a record.
    pub(super) async fn survey(&self, pace: Duration) -> Result<(), Refusal> {
        let (catalogue, mut has_adopted_all) = (&self.catalogue, true);
        let nodes = Vec::from_iter(catalogue.nodes.topology().servers.keys().cloned());
        for node in &nodes {
            has_adopted_all &= self.look_over(node, pace).await == Ok(true);
        }
        let topology = catalogue.nodes.topology();
        let strays = self.checker.strays.all(&topology).into_values().flat_map(|found| found.copies);
        let are_accounted_for = strays
            .filter(|(_, why)| *why == Stray::Unrecorded)
            .filter_map(|(name, _)| topology.map.parse_copy_name(&name))
            .all(|(db, range, _)| topology.map.layout(&db, None).shard(range).is_none());
        if has_adopted_all && !catalogue.is_surveyed() && are_accounted_for {
            let mut turn = catalogue.begin().await?;
            turn.put_survey();
            turn.commit().await?;
            turn.end().await;
        }
        Ok(())
    }
}
