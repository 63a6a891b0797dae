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
use crate::protocol::repair::{Urgency, rest};
use crate::workers::{Worker, Workers};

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
            // A node that has returned counts as back only once `welcome_back` has marked all its databases.
            let is_back = |node: &NodeId| {
                topology.health(node).is_none_or(|health| !health.is_down() && !health.is_lagging())
            };
            let stale =
                repair.states.all_stale().into_iter().filter(|(_, node)| is_back(node)).map(|(db, _)| db);
            // Repair cannot lift the bar of a stray, whose database has no record or is deleted.
            let exists = |db: &DbName| repair.catalogue.view(db).is_some_and(|view| view.record.exists());
            let barred =
                repair.states.barred().into_iter().filter(|db| exists(db) && !repair.memory.has_deferred(db));
            for db in stale.chain(barred) {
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

/// Keeps one task for each node that is up, and has not been swept since it was last away.
async fn welcome_back(repair: Arc<Repair>, worker: Worker) {
    let (mut tasks, mut changed) = (BTreeMap::<NodeId, JoinHandle<()>>::new(), repair.catalogue.watch());
    loop {
        tasks.retain(|_, task| !task.is_finished());
        let topology = repair.catalogue.nodes.topology();
        for node in topology.servers.keys().filter(|node| topology.is_up(node) && repair.catalogue.is_known())
        {
            if topology
                .health(node)
                .is_some_and(|health| health.is_paused() || (health.is_swept() && !health.is_lagging()))
            {
                continue;
            }
            let (repair, topology, name) = (repair.clone(), topology.clone(), node.clone());
            tasks.entry(node.clone()).or_insert_with(|| {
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
        drop(topology);
        let _ = timeout(TICK, changed.changed()).await;
    }
}

/// Goes over every database again and again, to find what was never reported, such as writes made
/// while no sidecar ran.
async fn slow_rounds(repair: Arc<Repair>, worker: Worker) {
    let (catalogue, mut pace) = (&repair.catalogue, FIRST_ROUND_PACE);
    loop {
        let is_settling = || {
            let topology = catalogue.nodes.topology();
            topology.servers.keys().any(|node| {
                topology.is_up(node) && !topology.health(node).is_some_and(|health| health.is_swept())
            })
        };
        while !repair.catalogue.is_known()
            || (pace == FIRST_ROUND_PACE && is_settling() && repair.started.elapsed() < BETWEEN_ROUNDS)
        {
            sleep(TICK).await;
        }
        worker.stepped(repair.survey().await);
        // Every proxy makes the first round, since its own nginx may have written while its sidecar
        // was down. Later rounds are the owner's, apart from deferred databases.
        for db in catalogue.existing().into_iter().filter(|db| {
            pace == FIRST_ROUND_PACE || catalogue.maps.is_owner() || repair.memory.has_deferred(db)
        }) {
            if !repair.schedule.lock().has(&db) {
                repair.heal(&db).await;
            }
            if catalogue.maps.is_owner() {
                let _ = repair.retire_spares(&db).await;
            }
            let copies: usize = catalogue
                .nodes
                .topology()
                .map
                .layout(&db)
                .shards
                .iter()
                .map(|shard| shard.copies.len())
                .sum();
            // A node that has just returned needs its CPU to catch up.
            let pace = if is_settling() { SETTLING_PACE } else { pace };
            sleep(pace * copies.min(200) as u32).await;
        }
        pace = ROUND_PACE;
        repair.has_seen_all.store(true, Ordering::Relaxed);
        sleep(BETWEEN_ROUNDS).await;
    }
}
