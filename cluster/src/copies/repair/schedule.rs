//! When copies are compared: after writes, when a node returns, and in a slow round of everything.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sectional_core::{DbName, NodeId};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::heal::Repair;
use crate::process::workers::{Worker, Workers};
use crate::protocol::copy_state::Standing;
use crate::protocol::repair::{Urgency, rest};

const TICK: Duration = Duration::from_millis(100);
/// Databases that are compared at once.
const AT_ONCE: usize = 2;
/// The slow round pauses this long for each copy that it looks at, which bounds its cost however
/// many copies there are.
const ROUND_PACE: Duration = Duration::from_millis(50);
const FIRST_ROUND_PACE: Duration = Duration::from_millis(10);
const SETTLING_PACE: Duration = Duration::from_millis(250);
const BETWEEN_ROUNDS: Duration = Duration::from_secs(4);

pub(crate) fn start(repair: &Arc<Repair>, workers: &Workers) {
    workers.start("syncs", |worker| work_queue(repair.clone(), worker));
    workers.start("returning nodes", |worker| welcome_back(repair.clone(), worker));
    workers.start("slow round", |worker| slow_rounds(repair.clone(), worker));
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
    fn returning_nodes(&self) -> Vec<NodeId> {
        let topology = self.catalogue.nodes.topology();
        let is_returning = |node: &&NodeId| matches!(topology.standing(node), Standing::Returning { .. });
        topology.servers.keys().filter(is_returning).cloned().collect()
    }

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

/// Goes over every database again and again, to find what was never reported, such as writes made
/// while no sidecar ran.
async fn slow_rounds(repair: Arc<Repair>, worker: Worker) {
    let (catalogue, mut pace) = (&repair.catalogue, FIRST_ROUND_PACE);
    loop {
        let is_settling = || !repair.returning_nodes().is_empty();
        while !repair.catalogue.is_known()
            || (pace == FIRST_ROUND_PACE && is_settling() && repair.started.elapsed() < BETWEEN_ROUNDS)
        {
            sleep(TICK).await;
        }
        worker.stepped(repair.survey().await);
        // Every proxy makes the first round, since its own nginx may have written while its sidecar
        // was down. Later rounds are the owner's, apart from the copies that this proxy has yet to check.
        for db in catalogue.existing().into_iter().filter(|db| {
            pace == FIRST_ROUND_PACE || catalogue.maps.is_owner() || repair.states.has_unchecked(db)
        }) {
            if !repair.schedule.lock().has(&db) {
                repair.heal(&db).await;
            }
            if catalogue.maps.is_owner() {
                let _ = (repair.retire_spares(&db).await, repair.forget_purges(&db).await);
            }
            let copies: usize =
                catalogue.nodes.topology().layout(&db).shards.iter().map(|shard| shard.copies.len()).sum();
            // A node that has just returned needs its CPU to catch up.
            let pace = if is_settling() { SETTLING_PACE } else { pace };
            sleep(pace * copies.min(200) as u32).await;
        }
        pace = ROUND_PACE;
        repair.has_seen_all.store(true, Ordering::Relaxed);
        sleep(BETWEEN_ROUNDS).await;
    }
}
