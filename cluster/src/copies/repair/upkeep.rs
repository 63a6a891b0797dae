//! Welcoming a node back, and the chores of a round.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::{DbName, NodeId, Refusal};
use tokio::time::Instant;

use super::check::Depth;
use super::heal::Repair;
use crate::Fault;
use crate::nodes::couch::Fence;
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::{Standing, State};
use crate::protocol::cutover::{Step, holds, steps};
use crate::protocol::record::Life;
use crate::protocol::repair::Urgency;
use crate::record::catalogue::Need;
use crate::record::catalogue::View;

/// With up to this many databases, a node that comes back has every copy compared at once.
const FEW_DATABASES: usize = 30;

impl Repair {
    pub(super) fn returning_nodes(&self) -> Vec<NodeId> {
        let topology = self.catalogue.nodes.topology();
        let is_returning = |node: &&NodeId| matches!(topology.standing(node), Standing::Returning { .. });
        topology.servers.keys().filter(is_returning).cloned().collect()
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
        let _loaded = catalogue.load(&users, Need::Upkeep).await.map_err(Refusal::from)?;
        let users = topology.copy(&users, sectional_core::Range::ALL, node, &catalogue.nodes.login);
        let users = users.ok_or_else(Fence::broken)?;
        // This ends a suspension, so that a stall of the sidecar does not bring on the work that makes it stall again.
        catalogue.run_of(&users).await?;
        let (contact, Standing::Returning { lags }) = health.contacts.present() else { return Ok(()) };
        if !catalogue.is_partial() {
            self.look_over(node, Duration::ZERO).await?;
        }
        // From here on each database is behind by itself, and not with its whole node. So it is read again as
        // soon as it is mended.
        let mut dbs = catalogue.existing();
        if lags && catalogue.is_partial() {
            self.states.doubt(node);
        } else if lags {
            dbs.retain(|db| topology.layout(db).uses(node));
            let idle = self.idle_among(topology, node, &dbs).await;
            dbs.iter().filter(|db| !idle.contains(*db)).for_each(|db| self.states.mark(db, node));
            // Some may have been unloaded meanwhile.
            if catalogue.is_partial() {
                self.states.doubt(node);
            }
        }
        // The node logs clients in by its own `_users`, which may still have an old password.
        let is_checked = self.checker.check(&users, Depth::Any).await.is_ok();
        if is_checked && self.states.state(&users) != State::Returning {
            self.heal(&users.db).await;
        }
        health.contacts.open(contact);
        Ok(())
    }

    /// Forgets the copies that are no longer wanted, and has those looked at that are ahead of their records.
    pub(super) fn tidy(&self) {
        let catalogue = &self.catalogue;
        let is_wanted = |db: &DbName, range| {
            let now = catalogue.nodes.topology();
            let is_in_step = |step: &Step| step.db == *db;
            now.layout(db).shard(range).is_some() || steps(&now.map).iter().any(is_in_step)
        };
        let existing = BTreeSet::from_iter(catalogue.existing());
        self.states.keep_checks(|db, range| existing.contains(db) && is_wanted(db, range));
        let now = catalogue.nodes.topology();
        self.memory.keep(
            |db, range| existing.contains(db) && is_wanted(db, range),
            |db, range, node| holds(now.layout(db), node, range),
        );
        let ahead = self.checker.ahead.lock().clone();
        ahead.iter().for_each(|db| self.touch(db, Urgency::Now));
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
