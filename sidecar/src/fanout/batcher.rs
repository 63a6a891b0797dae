//! Letting work that arrives while a request to a node is in flight share the next request.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use sectional_cluster::Fault;
use sectional_cluster::client::{Endpoint, Fence, Health, LOGIN_HEADERS};
use sectional_cluster::copy::Copy;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::http::request::REQUEST_ID;

/// The most work that may wait in one queue. Past that, the node counts as too slow.
const MAX_WAITING: usize = 4096;
const MAX_WAITING_BYTES: usize = 256 << 20;
/// A batch is closed when it reaches this size.
pub const BATCH_BYTES: usize = 2 << 20;
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// A place on a node, and a client's credentials. Only work that shares both can share a request.
type Key = (String, Vec<(HeaderName, HeaderValue)>);
/// The result of a whole batch, and the position in it of one caller's first item.
type Outcome<Out> = Result<(Arc<Out>, usize), Fault>;

/// One caller's share of a batch.
pub struct Work<In> {
    pub at: Endpoint,
    pub items: Vec<In>,
    pub bytes: usize,
    /// How long the work may wait for more work after the previous batch has ended, as a multiple of the time
    /// that batch took. Waiting pays because a node's cost is for each commit, and hardly for each document.
    pub linger: u32,
}

/// Work that waits, with the fence that its caller was within. Beside the outcome, each caller gets
/// what the node said of the login that they share, such as a renewed cookie.
type Waiting<In, Out> = (Work<In>, (Fence, oneshot::Sender<(Outcome<Out>, HeaderMap)>));

struct Queue<In, Out> {
    waiting: Vec<Waiting<In, Out>>,
    bytes: usize,
    arrived: Arc<Notify>,
}

/// One batch at a time is in flight for each key. Work that meets an idle node goes at once.
pub struct Batcher<In, Out>(Arc<Mutex<HashMap<Key, Queue<In, Out>>>>);

impl<In, Out> Default for Batcher<In, Out> {
    fn default() -> Self {
        Batcher(Arc::default())
    }
}

/// Whether a copy gives the same answers to work that is batched. A child proxy batches for itself.
pub fn suits(copy: &Copy) -> bool {
    copy.at.kind().is_modern() && !copy.db.is_system() && !copy.health().is_some_and(Health::is_proxy)
}

fn key_of(at: &Endpoint) -> Key {
    let credentials =
        at.headers.iter().filter(|(name, _)| **name != REQUEST_ID && *name != "x-forwarded-for");
    (at.url(), credentials.map(|(name, value)| (name.clone(), value.clone())).collect())
}

impl<In: Send + 'static, Out: Send + Sync + 'static> Batcher<In, Out> {
    /// Returns the outcome of the whole batch that the work went in, which began after this call.
    pub async fn submit<F>(&self, work: Work<In>, run: fn(Endpoint, Vec<In>) -> F) -> Outcome<Out>
    where
        F: Future<Output = Result<Out, Fault>> + Send + 'static,
    {
        let (done, outcome) = oneshot::channel();
        {
            let (key, mut queues) = (key_of(&work.at), self.0.lock());
            let queue = queues.entry(key).or_insert_with_key(|key| {
                let arrived = Arc::<Notify>::default();
                tokio::spawn(Batcher(self.0.clone()).drive(key.clone(), arrived.clone(), run));
                Queue { waiting: Vec::new(), bytes: 0, arrived }
            });
            if queue.waiting.len() >= MAX_WAITING || queue.bytes > MAX_WAITING_BYTES {
                return Err(Fault::Timeout);
            }
            queue.bytes += work.bytes;
            queue.waiting.push((work, (Fence::current(), done)));
            queue.arrived.notify_one();
        }
        let (outcome, of_login) = outcome.await.map_err(|_| Fault::Timeout)?;
        let _ = LOGIN_HEADERS.try_with(|headers| headers.borrow_mut().extend(of_login));
        outcome
    }

    async fn drive<F>(self, key: Key, arrived: Arc<Notify>, run: fn(Endpoint, Vec<In>) -> F)
    where
        F: Future<Output = Result<Out, Fault>>,
    {
        loop {
            // Yielding lets all callers that one reply has woken queue up, so that they share a batch again.
            tokio::task::yield_now().await;
            let batch = self.take_batch(&key);
            if batch.is_empty() {
                return;
            }
            let (mut works, mut waiters, mut fence) = (Vec::new(), Vec::new(), Fence::default());
            for (work, (own, waiter)) in batch {
                // The database may have been purged, or deleted and made again, while the work waited.
                if let Err(fault) = own.allows(&work.at.server) {
                    let _ = waiter.send((Err(fault), HeaderMap::new()));
                    continue;
                }
                fence = own;
                works.push(work);
                waiters.push(waiter);
            }
            let Some(at) = works.first().map(|work| work.at.clone()) else { continue };
            let (began, usual) = (Instant::now(), works[0].linger);
            let counts: Vec<usize> = works.iter().map(|work| work.items.len()).collect();
            let running = fence.around(run(at, works.into_iter().flat_map(|work| work.items).collect()));
            let with_login = async { (running.await.map(Arc::new), LOGIN_HEADERS.with(RefCell::take)) };
            let (outcome, of_login) = LOGIN_HEADERS.scope(RefCell::default(), with_login).await;
            // Only a queue with several callers lingers. A client that sends one request at a time would wait
            // for more work in vain.
            let (is_crowded, mut position) = (counts.len() > 1 || self.linger(&key).is_some(), 0);
            for (waiter, count) in waiters.into_iter().zip(counts) {
                let _ = waiter.send((outcome.clone().map(|out| (out, position)), of_login.clone()));
                position += count;
            }
            let (ended, took) = (Instant::now(), began.elapsed());
            while is_crowded
                && let pause = (took * self.linger(&key).unwrap_or(usual)).min(LONGEST_PAUSE)
                && ended.elapsed() < pause
                && timeout_at(ended + pause, arrived.notified()).await.is_ok()
            {}
        }
    }

    /// The least linger among the work that waits. A full batch has none.
    fn linger(&self, key: &Key) -> Option<u32> {
        let queues = self.0.lock();
        let queue = queues.get(key)?;
        queue.waiting.iter().map(|(work, _)| if queue.bytes < BATCH_BYTES { work.linger } else { 0 }).min()
    }

    /// Takes the next batch. If no work waits, the queue is closed, and the next caller opens a new one.
    fn take_batch(&self, key: &Key) -> Vec<Waiting<In, Out>> {
        let mut queues = self.0.lock();
        let Some(queue) = queues.get_mut(key).filter(|queue| !queue.waiting.is_empty()) else {
            queues.remove(key);
            return Vec::new();
        };
        let (mut count, mut bytes) = (0, 0);
        while bytes < BATCH_BYTES
            && let Some((work, _)) = queue.waiting.get(count)
        {
            (count, bytes) = (count + 1, bytes + work.bytes);
        }
        queue.bytes -= bytes;
        queue.waiting.drain(..count).collect()
    }
}
