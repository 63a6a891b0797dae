//! A job's work on the groups: beginning each batch, and taking the databases that have arrived out of the map.

use sectional_core::Layout;
use sectional_core::{DbName, Map, Refusal, Shape};

use super::amendments::Amendment;
use super::handle::Jobs;
use crate::Fault;
use crate::protocol::job::Job;
use crate::protocol::record::{Life, Record};
use crate::protocol::regrouping::{Regrouping, shape_for_entry};
use crate::record::catalogue::{Loaded, Need, Scan};

impl Jobs {
    /// Adds the next databases that must move to the goal. With the last of them, the new table replaces the old.
    pub(super) async fn next_batch(&self, job: &Job, goal: &Regrouping) -> Result<(), Fault> {
        let catalogue = &self.catalogue;
        self.drop_needless_entries(job).await?;
        self.acknowledged().await?;
        if goal.is_at_end {
            return self.amend(job, |job, _| job.goal.groups = None).await.map(drop);
        }
        self.record_all().await?;
        // The names are loaded before the turn, which then waits only for those that have come since.
        let _loaded = self.next_names(goal).await?;
        // No database is created during a turn, and each later one goes by the map that the turn leaves.
        let mut turn = catalogue.begin().await?;
        let (records, is_last, _loaded) = self.next_names(goal).await?;
        // If a deletion were lost, its database would be back, and on its old nodes.
        if let Some((db, _)) = records.iter().find(|(db, _)| !catalogue.is_durable(db)) {
            return Err(Refusal::unavailable(format!("Too few nodes have the record of {db}.")).into());
        }
        let last = records.last().filter(|_| !is_last).map(|(db, _)| db.clone());
        let existing = records.into_iter().filter(|(_, record)| record.exists());
        let next = Vec::from_iter(existing.map(|(db, record)| (db, record.shape)));
        let edit = move |job: &mut Job, map: &mut Map| {
            if let Some(goal) = &mut job.goal.groups {
                job.goal.databases.extend(goal.begin_batch(map, &next, last.as_ref()));
            }
        };
        turn.commit_map(Amendment::new(job, edit).alone()).await?;
        turn.end().await;
        Ok(())
    }

    /// The records that come next, loaded, and whether they are the last.
    async fn next_names(&self, goal: &Regrouping) -> Result<(Vec<(DbName, Record)>, bool, Loaded), Refusal> {
        let (mut scan, mut records) = (Scan::after(goal.reached.as_deref()), Vec::new());
        while records.is_empty()
            && let Some(page) = self.catalogue.next_records(&mut scan).await?
        {
            records = page;
        }
        let loaded =
            self.catalogue.load_all(Vec::from_iter(records.iter().map(|(db, _)| db)), Need::Upkeep).await?;
        Ok((records, scan.is_over(), loaded))
    }

    /// Gives a record to each database that has none, or a job would leave it behind.
    pub(super) async fn record_all(&self) -> Result<(), Fault> {
        if !self.catalogue.is_surveyed() {
            let mut names = self.lifecycle.all().await?;
            while let Some(dbs) = names.next(usize::MAX).await? {
                for db in &dbs {
                    self.live_record(db).await?;
                }
            }
        }
        Ok(())
    }

    /// Loads the databases whose entries in the map may be needless: those that have the `default` layout, or that of
    /// their groups.
    pub(super) async fn load_entries(&self, default: &Layout) -> Result<Loaded, Refusal> {
        let map = &self.catalogue.nodes.topology().map;
        let needless =
            map.databases.iter().filter(|(db, own)| *own == default || shape_for_entry(map, db).is_some());
        Ok(self.catalogue.load_all(Vec::from_iter(needless.map(|(db, _)| db)), Need::Upkeep).await?)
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
        let _loaded = self.load_entries(Layout::nowhere()).await?;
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
