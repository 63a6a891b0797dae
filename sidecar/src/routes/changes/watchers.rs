//! One long poll for each copy that has waiting feeds, however many they are.
//!
//! A watcher only learns that a copy has moved on. Each feed then reads with its client's credentials.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::seq_param;
use sectional_cluster::{Fault, Position};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};

use crate::http::request::Caller;

const POLL: Duration = Duration::from_secs(20);
/// How long a watcher outlives its last feed. A client that long-polls comes back at once, and reuses it.
const LINGER: Duration = Duration::from_millis(500);
/// How many woken feeds may ask the nodes at once. One write can wake thousands.
const TURNS: usize = 32;

/// Where a copy's feed ends, if that is known and can be compared.
type News = Option<u64>;

pub struct Watchers {
    running: Arc<Mutex<HashMap<String, watch::Sender<News>>>>,
    turns: Arc<Semaphore>,
}

impl Default for Watchers {
    fn default() -> Watchers {
        Watchers { running: Arc::default(), turns: Arc::new(Semaphore::new(TURNS)) }
    }
}

pub struct Watch(watch::Receiver<News>);

impl Watch {
    /// Returns when the copy may have changes past a position, or is in trouble.
    pub async fn passes(&mut self, read_to: Option<u64>) {
        while self.0.changed().await.is_ok() {
            if self.0.borrow_and_update().zip(read_to).is_none_or(|(end, read_to)| end > read_to) {
                return;
            }
        }
    }
}

impl Watchers {
    pub async fn turn(&self) -> Option<OwnedSemaphorePermit> {
        // After 10 s a feed goes on without a turn, so that feeds stuck on a slow shard cannot hold up all.
        timeout(Duration::from_secs(10), self.turns.clone().acquire_owned()).await.ok()?.ok()
    }

    pub fn watch(&self, caller: &Caller, copy: &Copy) -> Watch {
        let (key, cluster) = (copy.at.url(), caller.cluster());
        let mut running = self.running.lock();
        let news = running.entry(key.clone()).or_insert_with(|| {
            let news = watch::Sender::new(Some(0));
            let headers =
                if cluster.options.login.is_some() { cluster.login.clone() } else { caller.headers.clone() };
            let (at, sender, running) =
                (Endpoint { headers, ..copy.at.clone() }, news.clone(), self.running.clone());
            tokio::spawn(async move {
                let unwanted = async {
                    loop {
                        sender.closed().await;
                        sleep(LINGER).await;
                        let mut running = running.lock();
                        if sender.is_closed() {
                            return drop(running.remove(&key));
                        }
                    }
                };
                tokio::select! {
                    () = unwanted => {}
                    () = follow(&at, &sender) => {}
                }
            });
            news
        });
        let mut receiver = news.subscribe();
        // The copy may have changed since the feed's last read, so the feed checks the present news first.
        receiver.mark_changed();
        Watch(receiver)
    }
}

async fn follow(at: &Endpoint, news: &watch::Sender<News>) {
    let mut known = None;
    loop {
        let poll = async {
            let seq = at.update_seq().await?;
            if known.replace(seq.clone()).as_ref() != Some(&seq) {
                news.send_replace(Position::of(&seq).number());
            }
            let path = format!(
                "/_changes?feed=longpoll&limit=1&timeout={}&since={}",
                POLL.as_millis(),
                seq_param(&seq)
            );
            // PouchDB ignores `timeout`.
            timeout(POLL, at.get(&path).bytes()).await.map_or(Ok::<(), Fault>(()), |reply| reply.map(drop))
        };
        if poll.await.is_err() {
            // The feeds are woken, and meet the fault in their own reads. Until it ends they poll slowly.
            known = None;
            news.send_replace(None);
            sleep(Duration::from_millis(500)).await;
        }
    }
}
