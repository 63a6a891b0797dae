//! When copies are compared: after writes, when a node returns, and in a slow round of everything.

mod database;
pub(crate) mod designs;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use sectional_core::{DbName, NodeId, Range};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::Cluster;

const TICK: Duration = Duration::from_millis(100);
/// The slow round looks at one copy in this time, whatever their number, which bounds its cost.
const ROUND_PACE: Duration = Duration::from_millis(50);
const FIRST_ROUND_PACE: Duration = Duration::from_millis(10);
const BETWEEN_ROUNDS: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Some copy lacks a write.
    Now,
    /// Every copy has the write, and only checkpoints are behind. That can wait for a pause.
    WhenQuiet,
}

struct Due {
    at: Instant,
    /// However busy the database stays.
    at_latest: Instant,
}

#[derive(Default)]
pub(crate) struct Healer {
    queue: Mutex<HashMap<DbName, Due>>,
    /// Databases that are being healed, or resting after it.
    busy: Mutex<BTreeSet<DbName>>,
    /// For each shard, a hash of its copies' `update_seq`s when they last agreed.
    agreed: Mutex<HashMap<DbName, HashMap<Range, u64>>>,
}

impl Healer {
    pub fn backlog(&self) -> usize {
        self.queue.lock().len()
    }

    fn take_due(&self) -> Option<DbName> {
        let (mut queue, mut busy, now) = (self.queue.lock(), self.busy.lock(), Instant::now());
        let due = queue.iter().filter(|(db, due)| due.at.min(due.at_latest) <= now && !busy.contains(*db));
        let db = due.min_by_key(|(_, due)| due.at_latest)?.0.clone();
        queue.remove(&db);
        busy.insert(db.clone());
        Some(db)
    }

    fn enqueue(&self, db: &DbName, urgency: Urgency) {
        let now = Instant::now();
        let (at, at_latest) = match urgency {
            Urgency::Now => (now, now),
            Urgency::WhenQuiet => (now + Duration::from_millis(700), now + Duration::from_secs(10)),
        };
        let mut queue = self.queue.lock();
        // Anyone on this host can send names, so the queue has a limit. The slow round covers the rest.
        if queue.len() < 100_000 {
            let due = queue.entry(db.clone()).or_insert(Due { at, at_latest });
            (due.at, due.at_latest) = (at, due.at_latest.min(at_latest));
        }
    }
}

impl Cluster {
    /// Notes that a database has been written to.
    pub fn touch(&self, db: &DbName, urgency: Urgency) {
        if urgency == Urgency::Now || self.topology().map.layout(db).n() > 1 {
            self.healer.enqueue(db, urgency);
        }
    }

    /// Makes the next pass look at every shard of a database.
    pub(crate) fn healer_forget(&self, db: &DbName) {
        self.healer.agreed.lock().remove(db);
    }
}

pub(crate) fn start(cluster: &Arc<Cluster>) {
    tokio::spawn(work_queue(cluster.clone()));
    tokio::spawn(welcome_back(cluster.clone()));
    tokio::spawn(slow_rounds(cluster.clone()));
}

async fn work_queue(cluster: Arc<Cluster>) {
    let slots = Arc::new(Semaphore::new(2));
    loop {
        sleep(TICK).await;
        let topology = cluster.topology();
        for (db, node) in cluster.standing.all_stale() {
            if topology.health(&node).is_none_or(|health| !health.is_down())
                && !cluster.healer.busy.lock().contains(&db)
            {
                cluster.healer.enqueue(&db, Urgency::Now);
            }
        }
        drop(topology);
        while let Ok(slot) = slots.clone().try_acquire_owned()
            && let Some(db) = cluster.healer.take_due()
        {
            let cluster = cluster.clone();
            tokio::spawn(async move {
                let began = Instant::now();
                let mended = cluster.heal(&db).await;
                drop(slot);
                if !mended {
                    cluster.healer.enqueue(&db, Urgency::Now);
                }
                // Resting for as long as it took keeps a busy database from being compared without pause.
                sleep(if mended {
                    began.elapsed().min(Duration::from_secs(1))
                } else {
                    Duration::from_secs(2)
                })
                .await;
                cluster.healer.busy.lock().remove(&db);
            });
        }
    }
}

/// Goes through every database of a node that was away, before the node is read again.
async fn welcome_back(cluster: Arc<Cluster>) {
    loop {
        sleep(TICK).await;
        let topology = cluster.topology();
        let returned = |node: &NodeId| {
            let health = topology.health(node)?;
            (!health.is_down() && cluster.standing.is_behind(node, health))
                .then(|| (node.clone(), health.outages()))
        };
        let back: Vec<(NodeId, u64)> = topology.servers.keys().filter_map(returned).collect();
        if back.is_empty() {
            continue;
        }
        cluster.settle_ledger().await;
        let dbs = match cluster.databases(&topology, &cluster.login).await {
            Ok(dbs) => dbs,
            Err(fault) => {
                tracing::warn!(%fault, "cannot list the databases, so a node that is back cannot catch up");
                sleep(Duration::from_secs(2)).await;
                continue;
            }
        };
        // From here each database has its own mark, and is read again as soon as it is mended.
        let mut marked = BTreeSet::new();
        for (node, outages) in back {
            for db in dbs.iter().filter(|db| topology.map.layout(db).uses(&node)) {
                cluster.standing.mark(db, &node, |_| ());
                marked.insert(db.clone());
            }
            cluster.standing.set_caught_up(&node, outages);
        }
        drop(topology);
        let cluster = &cluster;
        let heal = |db: DbName| async move {
            if !cluster.standing.stale_nodes(&db).is_empty() {
                cluster.heal(&db).await;
            }
        };
        stream::iter(marked).for_each_concurrent(2, heal).await;
    }
}

/// Finds what nobody told us of, such as writes made while no sidecar ran.
async fn slow_rounds(cluster: Arc<Cluster>) {
    let mut pace = FIRST_ROUND_PACE;
    loop {
        let listed = cluster.databases(&cluster.topology(), &cluster.login).await;
        if let Ok(dbs) = &listed {
            cluster.healer.agreed.lock().retain(|db, _| dbs.contains(db));
        }
        for db in listed.iter().flatten() {
            // Each proxy makes the first round, since its own nginx may have written alone.
            if !cluster.is_owner() && pace == ROUND_PACE {
                break;
            }
            if !cluster.healer.queue.lock().contains_key(db) {
                cluster.heal(db).await;
            }
            let copies: usize =
                cluster.topology().map.layout(db).shards.iter().map(|shard| shard.copies.len()).sum();
            sleep(pace * copies.min(200) as u32).await;
        }
        if listed.is_ok() {
            pace = ROUND_PACE;
        }
        sleep(BETWEEN_ROUNDS).await;
    }
}
