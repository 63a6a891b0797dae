//! A job's work on the groups: beginning each batch, and taking the databases that have arrived out of the map.

use sectional_core::{DbName, Groups, Map, Refusal, Shape};

use super::amendments::Amendment;
use super::handle::Jobs;
use crate::Fault;
use crate::protocol::job::Job;
use crate::protocol::record::{Life, Record};
use crate::protocol::regrouping::{Regrouping, shape_for_entry};

/// The most names that one batch looks at, while no database can be created.
const NAMES_AT_ONCE: usize = 4096;

impl Jobs {
    /// Adds the next databases that must move to the goal. When there are none, the new table replaces the old.
    pub(super) async fn next_batch(&self, job: &Job, goal: &Regrouping) -> Result<(), Fault> {
        let catalogue = &self.catalogue;
        self.drop_needless_entries(job).await?;
        self.acknowledged().await?;
        if !catalogue.is_surveyed() {
            // A database that has no record would be left behind, so each is given one.
            for db in self.lifecycle.list(&catalogue.nodes.topology(), &catalogue.nodes.login).await? {
                self.live_record(&db).await?;
            }
        }
        // No database is created during a turn, and each later one goes by the map that the turn leaves.
        let mut turn = catalogue.begin().await?;
        let records = catalogue.records_after(goal.reached.as_ref(), NAMES_AT_ONCE);
        // If a deletion were lost, its database would be back, and on its old nodes.
        if let Some((db, _)) = records.iter().find(|(db, _)| !catalogue.is_durable(db)) {
            return Err(Refusal::unavailable(format!("Too few nodes have the record of {db}.")).into());
        }
        let last = records.last().map(|(db, _)| db.clone());
        let existing = records.into_iter().filter(|(_, view)| view.record.exists());
        let next = Vec::from_iter(existing.map(|(db, view)| (db, view.record.shape)));
        let edit = move |job: &mut Job, map: &mut Map| match (&mut job.goal.groups, &last) {
            (Some(goal), Some(last)) => job.goal.databases.extend(goal.begin_batch(map, &next, last)),
            (goal, _) => map.groups = goal.take().map(|goal| Groups::new(goal.table)).or(map.groups.take()),
        };
        turn.commit_map(Amendment::new(job, edit).alone()).await?;
        turn.end().await;
        Ok(())
    }

    /// The databases whose entries say what the groups would, with the shape that their records need for that.
    fn arrived(&self, map: &Map, takes_all: bool) -> Vec<(DbName, Shape)> {
        let jobs = Job::all(map);
        let arrived = |db: &DbName| {
            let record = &self.catalogue.view(db)?.record;
            let is_meant = record.life == Life::Live && (takes_all || record.shape.is_some());
            let shape =
                shape_for_entry(map, db).filter(|_| is_meant && !jobs.iter().any(|job| job.touches(db)))?;
            Some((db.clone(), shape))
        };
        map.databases.keys().filter_map(arrived).collect()
    }

    /// Takes those entries out of the map. Every proxy, and a majority of the nodes, has their shapes first.
    pub(super) async fn drop_needless_entries(&self, job: &Job) -> Result<(), Refusal> {
        let (catalogue, takes_all) =
            (&self.catalogue, job.goal.groups.as_ref().is_some_and(|goal| goal.takes_all));
        let arrived = || self.arrived(&catalogue.nodes.topology().map, takes_all);
        if arrived().is_empty() {
            return Ok(());
        }
        let mut turn = catalogue.begin().await?;
        let mut shapes = arrived();
        for (db, shape) in &shapes {
            if let Some(view) = catalogue.view(db).filter(|view| view.record.shape != Some(*shape)) {
                turn.put(db, Record { shape: Some(*shape), ..view.record.clone() });
            }
        }
        turn.commit().await?;
        catalogue.until_all_have_read().await?;
        shapes.retain(|(db, _)| catalogue.is_durable(db));
        let edit = |map: &mut Map| {
            for (db, _) in self.arrived(map, takes_all).iter().filter(|arrived| shapes.contains(arrived)) {
                map.databases.remove(db);
            }
            Ok(())
        };
        turn.commit_map(edit).await?;
        turn.end().await;
        Ok(())
    }
}
