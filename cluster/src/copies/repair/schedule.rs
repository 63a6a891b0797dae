//! When copies are compared: after writes, and when a node returns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::{DbName, NodeId};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::heal::Repair;
use crate::process::workers::{Worker, Workers};
use crate::protocol::copy_state::Standing;
use crate::protocol::repair::{Urgency, rest};
use crate::record::catalogue::Trimmer;

const TICK: Duration = Duration::from_millis(100);
/// Databases that are compared at once.
const AT_ONCE: usize = 2;
/// The most databases that wait for a sync and are noted for the next start.
const MOST_SAVED: usize = 1000;
const TRIM_EVERY: Duration = Duration::from_secs(1);

/// `most` is how many databases stay loaded while nothing works on them.
pub(crate) fn start(repair: &Arc<Repair>, most: usize, workers: &Workers) {
    workers.start("syncs", |worker| work_queue(repair.clone(), worker));
    workers.start("returning nodes", |worker| welcome_back(repair.clone(), worker));
    workers.start("unloading", |_| unload(repair.clone(), most));
    super::rounds::start(repair, workers);
}

async fn unload(repair: Arc<Repair>, most: usize) {
    let mut trimmer = Trimmer::new(&repair.catalogue, most);
    loop {
        sleep(TRIM_EVERY).await;
        let gone = trimmer.trim().await;
        repair.states.forget(&gone, most);
        repair.memory.drop_all(&gone);
    }
}

async fn work_queue(repair: Arc<Repair>, worker: Worker) {
    let (slots, mut looked) = (Arc::new(Semaphore::new(AT_ONCE)), Instant::now());
    loop {
        let Ok(slot) = slots.clone().acquire_owned().await else { return };
        if looked.elapsed() >= TICK && repair.catalogue.is_known() {
            looked = Instant::now();
            let topology = repair.catalogue.nodes.topology();
            // The marks of a node that has left the map are cleared too.
            let is_open =
                |node: &NodeId| topology.health(node).is_none() || topology.standing(node) == Standing::Open;
            let marked = repair.states.all_marks().into_iter().filter(|(_, nodes)| nodes.iter().any(is_open));
            let unsettled = std::mem::take(&mut *repair.states.unsettled.lock());
            unsettled.iter().for_each(|db| repair.touch(db, Urgency::Now));
            if repair.catalogue.is_partial() {
                *repair.states.unsynced.lock() = repair.schedule.lock().first_unsynced(MOST_SAVED);
            }
            for (db, _) in marked {
                let mut schedule = repair.schedule.lock();
                if !schedule.is_busy(&db) {
                    schedule.add(&db, Urgency::Now, repair.started.elapsed());
                }
            }
        }
        let due = repair.schedule.lock().take(repair.started.elapsed());
        match due {
            Some(db) => drop(worker.spawn(heal_and_rest(repair.clone(), db, slot))),
            None => sleep(TICK).await,
        }
    }
}

async fn heal_and_rest(repair: Arc<Repair>, db: DbName, slot: tokio::sync::OwnedSemaphorePermit) {
    let began = Instant::now();
    let mended = repair.heal(&db).await;
    drop(slot);
    if !mended {
        repair.touch(&db, Urgency::Now);
    }
    sleep(rest(mended, began.elapsed())).await;
    repair.schedule.lock().release(&db);
}

impl Repair {
    pub async fn until_nodes_are_open(&self) {
        while !self.returning_nodes().is_empty() {
            sleep(TICK / 10).await;
        }
    }
}

/// Keeps one task for each node whose contact has yet to be opened.
async fn welcome_back(repair: Arc<Repair>, worker: Worker) {
    let (mut tasks, mut changed) = (BTreeMap::<NodeId, JoinHandle<()>>::new(), repair.catalogue.watch());
    loop {
        tasks.retain(|_, task| !task.is_finished());
        for node in repair.returning_nodes().into_iter().filter(|_| repair.catalogue.is_known()) {
            let (repair, topology, name) = (repair.clone(), repair.catalogue.nodes.topology(), node.clone());
            tasks.entry(node).or_insert_with(|| {
                let own = worker.clone();
                worker.spawn(async move {
                    let outcome = repair.welcome_back(&topology, &name).await;
                    own.stepped(outcome.as_ref());
                    if let Err(fault) = outcome {
                        tracing::warn!(node = %name, %fault, "cannot list a node's databases, so it cannot catch up");
                        sleep(5 * TICK).await;
                    }
                })
            });
        }

        let _ = timeout(TICK, changed.changed()).await;
    }
}
