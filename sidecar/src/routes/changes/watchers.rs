//! Finding out when a copy that feeds wait for has changed.
//!
//! The sidecar sees its own writes pass, and only polls slowly for others. While writes go past it, it holds a
//! long poll for each copy, as far as the node has connections to spare. Waking tells a feed only that the copy may
//! have moved on. The feed then reads with its client's rights.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_cluster::client::{Endpoint, Health};
use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::seq_param;
use sectional_cluster::{Cluster, Fault, Position, Topic};
use sectional_core::{DbName, NodeId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::waiters::{Waiter, Waiters};
use crate::http::request::Caller;

const LONG_POLL: Duration = Duration::from_secs(20);
/// The least time between two slow polls of a copy, and (`PACE`) of a node.
const SLOW_POLL: Duration = Duration::from_secs(2);
const PACE: Duration = Duration::from_millis(20);
/// Long polls take at most one in this many of a node's connections.
const SHARE: usize = 4;
/// How long a watcher outlives its last feed. A client that long-polls comes back at once, and reuses it.
const LINGER: Duration = Duration::from_millis(500);
/// How many woken feeds may ask the nodes at once. One write can wake thousands.
const TURNS: usize = 32;

/// What the watchers of one node's copies share.
#[derive(Default)]
struct Polls {
    /// Each long poll holds a clone.
    long: Arc<()>,
    slow: tokio::sync::Mutex<()>,
}

pub struct Watchers {
    /// By the copy's URL. Each feed holds a receiver, and the watcher ends when none is left.
    running: Arc<Mutex<HashMap<String, watch::Sender<Arc<Waiters>>>>>,
    nodes: Mutex<HashMap<NodeId, Arc<Polls>>>,
    turns: Arc<Semaphore>,
}

impl Default for Watchers {
    fn default() -> Watchers {
        Watchers { running: Arc::default(), nodes: Mutex::default(), turns: Arc::new(Semaphore::new(TURNS)) }
    }
}

/// Keeps a waiter among those of its copy.
pub struct Watch {
    pub waiter: Arc<Waiter>,
    among: watch::Receiver<Arc<Waiters>>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.among.borrow().remove(&self.waiter);
    }
}

impl Watchers {
    pub async fn turn(&self) -> Option<OwnedSemaphorePermit> {
        // After 10 s a feed goes on without a turn, so that feeds stuck on a slow shard cannot hold up all.
        timeout(Duration::from_secs(10), self.turns.clone().acquire_owned()).await.ok()?.ok()
    }

    pub fn watch(&self, caller: &Caller, copy: &Copy, waiter: Arc<Waiter>) -> Watch {
        let mut running = self.running.lock();
        let among =
            running.entry(copy.at.url()).or_insert_with(|| self.start(caller, copy.clone())).subscribe();
        drop(running);
        among.borrow().add(&waiter);
        Watch { waiter, among }
    }

    fn start(&self, caller: &Caller, mut copy: Copy) -> watch::Sender<Arc<Waiters>> {
        let (sidecar, url, waiters) = (caller.sidecar.clone(), copy.at.url(), Arc::<Waiters>::default());
        if sidecar.cluster.options.login.is_some() {
            copy.at.headers = sidecar.cluster.login.clone();
        }
        let [mut named, mut others] = [Topic::feed(&url), Topic::database(&copy.db)]
            .map(|topic| sidecar.cluster.generations.watch(topic));
        let polls = self.nodes.lock().entry(copy.node.clone()).or_default().clone();
        let (sender, running) = (watch::Sender::new(waiters.clone()), self.running.clone());
        let own = sender.clone();
        tokio::spawn(async move {
            let unwanted = async {
                loop {
                    own.closed().await;
                    sleep(LINGER).await;
                    let mut running = running.lock();
                    if own.is_closed() {
                        return drop(running.remove(&url));
                    }
                }
            };
            let writes = async {
                loop {
                    tokio::select! {
                        Ok(()) = named.changed() => waiters.tell(None),
                        Ok(()) = others.changed() => waiters.tell(None),
                        else => return,
                    }
                }
            };
            let follow = follow((&sidecar.cluster, &copy.db), &copy.at, &polls, &waiters);
            tokio::select! {
                () = unwanted => {}
                _ = async { tokio::join!(writes, follow, waiters.sift(&sidecar, &copy)) } => {}
            }
        });
        sender
    }
}

/// Whether writes to a database reach its copies without the sidecar, so that only a node can tell of one at once.
fn is_written_past_us(cluster: &Cluster, db: &DbName) -> bool {
    let (topology, generations) = (cluster.topology(), &cluster.generations);
    let goes_direct = generations.is_alone() && topology.map.w.of(topology.layout(db).n()) == 1;
    goes_direct || !generations.is_alone_in(db) || db.is_system()
}

async fn follow((cluster, db): (&Cluster, &DbName), at: &Endpoint, polls: &Polls, waiters: &Waiters) {
    let (mut known, health) = (None, at.server.health.as_ref());
    let mut listings = cluster.generations.watch(Topic::database(db));
    loop {
        let poll = async {
            let seq = Box::pin(at.update_seq()).await?;
            if known.replace(seq.clone()).as_ref() != Some(&seq) {
                cluster.generations.note_change(Topic::polled(&at.url()));
                waiters.tell(Position::of(&seq).number());
            }
            let has_room =
                Arc::strong_count(&polls.long) <= health.map_or(0, Health::max_connections) / SHARE;
            let counted = (has_room && is_written_past_us(cluster, db)).then(|| polls.long.clone());
            if let Some(health) = health.filter(|_| counted.is_none()) {
                let turn = async {
                    sleep(SLOW_POLL).await;
                    let _turn = polls.slow.lock().await;
                    sleep(PACE).await;
                };
                let is_listed = async {
                    while listings.changed().await.is_ok() && cluster.generations.is_alone_in(db) {}
                };
                tokio::select! {
                    () = turn => return Ok(()),
                    () = is_listed, if has_room => return Ok(()),
                    () = health.gone() => return Err(Fault::Timeout),
                }
            }
            let path = format!(
                "/_changes?feed=longpoll&limit=1&timeout={}&since={}",
                LONG_POLL.as_millis(),
                seq_param(&seq)
            );
            // PouchDB ignores `timeout`.
            timeout(LONG_POLL, Box::pin(at.get(&path).bytes())).await.map_or(Ok(()), |reply| reply.map(drop))
        };
        if poll.await.is_err() {
            // The feeds are woken, and meet the fault in their own reads. Until it ends they poll slowly.
            known = None;
            cluster.generations.note_change(Topic::polled(&at.url()));
            waiters.tell(None);
            sleep(Duration::from_millis(500)).await;
        }
    }
}
