//! Running jobs on the owning proxy: which ones, and on which databases at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sectional_core::DbName;
use serde_json::json;
use tokio::task::JoinHandle;

use super::handle::Jobs;
use super::runner::databases_due;
use crate::process::workers::Workers;
use crate::record::catalogue::{JOBS, Need};

/// Jobs that run at once. Others stay queued.
const AT_ONCE: usize = 2;
/// Small databases that one job moves at once, beside one large one.
const SMALL_AT_ONCE: usize = 32;
/// A database is small up to this size on disk, which takes about a second to copy.
const SMALL_BYTES: u64 = 1 << 20;
/// How far a job looks among its next databases for one that it has room for.
const LOOK_AHEAD: usize = 200;

pub(crate) fn start(jobs: &Arc<Jobs>, workers: &Workers) {
    let jobs = jobs.clone();
    workers.start("jobs", |worker| async move {
        let (maps, mut topologies) = (&jobs.catalogue.maps, jobs.catalogue.nodes.watch());
        let (mut running, mut open) = (BTreeMap::<String, JoinHandle<()>>::new(), Vec::new());
        topologies.mark_changed();
        loop {
            if tokio::time::timeout(Duration::from_millis(250), topologies.changed()).await.is_ok() {
                let all = jobs.stored_in(&topologies.borrow_and_update().clone());
                jobs.progress.lock().retain(|id, _| all.iter().any(|job| job.id == *id));
                let queue = all.into_iter().filter(|job| !job.state.is_over()).enumerate();
                open = queue
                    .filter(|(at, job)| *at < AT_ONCE || job.ending.is_some())
                    .map(|(_, job)| job.id.clone())
                    .collect();
            }
            running.retain(|_, task| !task.is_finished());
            // What a job has worked out holds only for the tenure in which it began.
            let tenure = maps.owners_tenure();
            if tenure != *jobs.amendments.tenure.lock() {
                for task in std::mem::take(&mut running).into_values() {
                    task.abort();
                    let _ = task.await;
                }
                if tenure.is_some() && !jobs.catalogue.nodes.topology().map.jobs.is_empty() {
                    jobs.recall().await;
                }
                *jobs.amendments.tenure.lock() = tenure;
            }
            if tenure.is_none() {
                continue;
            }
            for id in &open {
                running.entry(id.clone()).or_insert_with(|| worker.spawn(jobs.clone().run(id.clone())));
            }
            jobs.catalogue.share(JOBS, json!(*jobs.progress.lock()));
        }
    });
}

/// Counts a small database among those that are being worked on.
struct Expected<'a>(&'a Jobs);

impl<'a> Expected<'a> {
    fn new(jobs: &'a Jobs) -> Expected<'a> {
        jobs.amendments.expected.fetch_add(1, Ordering::Relaxed);
        Expected(jobs)
    }
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        self.0.amendments.expected.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Jobs {
    /// Whether a database is small. One that cannot be measured counts as large.
    async fn is_small(&self, db: &DbName) -> bool {
        let Ok(_loaded) = self.catalogue.load(db, Need::Upkeep).await else { return false };
        let (topology, mut bytes) = (self.catalogue.nodes.topology(), 0);
        for shard in &topology.layout(db).shards {
            let seen =
                || shard.copies.iter().find_map(|node| self.repair.memory.size_of(db, shard.range, node));
            if seen().is_none() {
                self.size_of(&topology, db, shard).await;
            }
            match seen() {
                Some(size) if bytes + size.bytes <= SMALL_BYTES => bytes += size.bytes,
                _ => return false,
            }
        }
        true
    }

    async fn run(self: Arc<Self>, id: String) {
        let (mut lanes, mut small, mut large) = (FuturesUnordered::new(), BTreeSet::new(), BTreeSet::new());
        let (jobs, id) = (&*self, id.as_str());
        let (mut measures, mut are_small) =
            (FuturesUnordered::new(), BTreeMap::<DbName, Option<bool>>::new());
        while let Some(job) = jobs.open_job(id) {
            for db in databases_due(&job).take(LOOK_AHEAD) {
                let has_begun = job.steps().any(|step| step.db == *db);
                let is_small = match are_small.get(db) {
                    // Databases move one at a time if the job has a rate, which is for the whole job.
                    _ if job.limits.rate.is_some() => false,
                    Some(Some(is_small)) => *is_small,
                    // Its writes may be held, so it does not wait to be measured.
                    _ if has_begun => false,
                    None if measures.len() < SMALL_AT_ONCE => {
                        let db = db.clone();
                        are_small.insert(db.clone(), None);
                        measures.push(async move { (jobs.is_small(&db).await, db) });
                        continue;
                    }
                    _ => continue,
                };
                let has_room = if is_small { small.len() < SMALL_AT_ONCE } else { large.is_empty() };
                if (has_room || has_begun) && !small.contains(db) && !large.contains(db) {
                    if is_small { &mut small } else { &mut large }.insert(db.clone());
                    let (db, expected) = (db.clone(), is_small.then(|| Expected::new(jobs)));
                    lanes.push(async move {
                        jobs.drive(id, Some(&db)).await;
                        drop(expected);
                        db
                    });
                }
            }
            tokio::select! {
                Some((is_small, db)) = measures.next() => drop(are_small.insert(db, Some(is_small))),
                Some(db) = lanes.next() => {
                    are_small.remove(&db);
                    let _ = small.remove(&db) || large.remove(&db);
                }
                else => jobs.drive(id, None).await,
            }
        }
    }
}
