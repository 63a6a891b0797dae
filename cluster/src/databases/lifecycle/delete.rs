//! Deleting a database.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Map, Refusal};
use tokio::time::timeout;

use super::change::COPY_WITHIN;
use super::handle::{AT_ONCE, Done, Lifecycle, Reached};
use crate::nodes::copy::Copy;
use crate::record::catalogue::Need;
use crate::record::catalogue::Turn;

use crate::copies::repair::Removal;
use crate::protocol::cutover::{holds, steps};
use crate::protocol::job::{Job, forget_database};
use crate::protocol::record::Record;

impl Lifecycle {
    /// Deletes a database. The caller has made sure that its client is a server admin.
    pub async fn delete(&self, db: &DbName) -> Result<Done, Refusal> {
        self.catalogue.require_access()?;
        let _loaded = self.catalogue.load(db, Need::Client).await?;
        let _changing = self.states.begin_change(db);
        if self.catalogue.view(db).is_none() {
            let topology = self.catalogue.nodes.topology();
            self.checker.look_for(&topology, db, &topology.layout(db).shards[0]).await?;
        }
        self.delete_if(db, Record::exists).await
    }

    /// Deletes a database if `is_meant` holds for its record. The caller has called `begin_change` for it.
    pub(super) async fn delete_if(
        &self,
        db: &DbName,
        is_meant: impl Fn(&Record) -> bool,
    ) -> Result<Done, Refusal> {
        let (catalogue, login) = (&self.catalogue, &self.catalogue.nodes.login);
        let mut turn = catalogue.begin().await?;
        let Some(before) = catalogue.view(db).filter(|view| is_meant(&view.record)) else {
            turn.end().await;
            return Err(Refusal::no_database());
        };
        let topology = catalogue.nodes.topology();
        let (layout, mut copies) = (topology.layout(db).clone(), topology.all_copies(db, login));
        // A job's copies and spare ones are deleted too.
        let in_steps = steps(&topology.map).into_iter().filter(|step| step.db == *db);
        let mut places =
            BTreeSet::from_iter(in_steps.flat_map(|step| [step.targets(), step.retired()].concat()));
        places.extend(before.record.spare.iter().map(|(node, range)| (*range, node.clone())));
        places.retain(|(range, node)| !holds(&layout, node, *range));
        let in_use = copies.len();
        copies.extend(places.iter().filter_map(|(range, node)| topology.copy(db, *range, node, login)));

        drop(topology);
        turn.put(db, before.record.deleted());
        let is_durable = turn.commit().await?;
        let view = catalogue.view(db).ok_or_else(Refusal::no_database)?;

        let version = if is_durable { self.forget(&mut turn, db).await? } else { None };
        self.lingering.lock().extend((!is_durable).then(|| db.clone()));
        turn.end().await;
        let has_peers = catalogue.acknowledged(&view).await?;

        let remove = |copy: Copy| async move {
            let removal = timeout(2 * COPY_WITHIN, self.checker.remove_obsolete(&copy)).await;
            (copy, matches!(removal, Ok(Ok(Removal::Gone | Removal::Ours))))
        };
        let removals: Vec<_> = copies.into_iter().map(remove).collect();
        let mut reached: Reached = stream::iter(removals).buffered(AT_ONCE).collect().await;
        if let Some(version) = version {
            catalogue.maps.acknowledged(version).await?;
        }
        self.shut_out(db, &reached, has_peers).await;
        reached.truncate(in_use);
        // A creation that has overtaken the deletion breaks its fences, and puts the old copies out of use.
        if catalogue.view(db).is_some_and(|now| now.record.incarnation != view.record.incarnation) {
            reached.iter_mut().for_each(|(copy, is_gone)| *is_gone |= !copy.is_down());
        }
        Ok(Done::count(is_durable, layout.shards.iter(), &reached))
    }

    /// Takes the databases out of the map whose deletions have since reached a majority.
    pub(super) async fn forget_lingering(&self) -> Result<(), Refusal> {
        let lingering = self.lingering.lock().clone();
        let _loaded = self.catalogue.load_all(&lingering, Need::Upkeep).await?;
        for db in lingering.iter().filter(|db| self.catalogue.is_durable(db)) {
            let mut turn = self.catalogue.begin().await?;
            if self.catalogue.is_durable(db) {
                self.forget(&mut turn, db).await?;
                self.lingering.lock().remove(db);
            }
            turn.end().await;
        }
        Ok(())
    }

    /// Takes a database out of the map and its jobs if it does not exist. Returns the new version.
    pub(crate) async fn forget(&self, turn: &mut Turn, db: &DbName) -> Result<Option<u64>, Refusal> {
        let _loaded = self.catalogue.load(db, Need::Upkeep).await?;
        let map = &self.catalogue.nodes.topology().map;
        let is_in_map = map.databases.contains_key(db)
            || map.on_every_node.contains(db)
            || Job::all(map).iter().any(|job| job.touches(db));
        if !is_in_map || self.catalogue.view(db).is_some_and(|view| view.record.exists()) {
            return Ok(None);
        }
        let edit = |map: &mut Map| {
            forget_database(map, db);
            Ok(())
        };
        Ok(Some(turn.commit_map(edit).await?.1))
    }
}
