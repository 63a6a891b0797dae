//! Letting work that arrives while a request to a node is in flight share the next request.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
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
/// With this many queues open, work is taken to come from many clients at once.
const CROWD: usize = 4;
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
    copy.at.kind().is_modern() && !copy.has_own_name() && !copy.health().is_some_and(Health::is_proxy)
}

/// Whether requests to this place log in by a password. A node then also goes by the client's address, for which the
/// account may be locked.
pub fn has_password(at: &Endpoint) -> bool {
    at.headers.get(AUTHORIZATION).is_some_and(|value| sectional_core::login::is_password(value.as_bytes()))
}

fn key_of(at: &Endpoint) -> Key {
    let counts = |name: &HeaderName| name != REQUEST_ID && (name != "x-forwarded-for" || has_password(at));
    let credentials = at.headers.iter().filter(|(name, _)| counts(name));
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
            let is_crowded = counts.len() > 1 || self.linger(&key).is_some() || self.0.lock().len() >= CROWD;
            let mut position = 0;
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

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use hyper::header::COOKIE;
    use sectional_cluster::client::Http;
    use tokio::time::sleep;

    use super::*;

    const TAKES: Duration = Duration::from_millis(10);

    /// A batch comes back as its items, with the cookie that it was sent with.
    type Echo = Batcher<u32, (String, Vec<u32>)>;

    async fn echo(at: Endpoint, items: Vec<u32>) -> Result<(String, Vec<u32>), Fault> {
        sleep(TAKES).await;
        let cookie = at.headers[COOKIE].clone();
        LOGIN_HEADERS.with(|headers| headers.borrow_mut().insert("set-cookie", cookie.clone()));
        if items.contains(&13) { Err(Fault::Timeout) } else { Ok((cookie.to_str().unwrap().into(), items)) }
    }

    fn work(user: &'static str, item: u32, bytes: usize) -> Work<u32> {
        static HTTP: std::sync::LazyLock<Http> =
            std::sync::LazyLock::new(|| Http::new(&Default::default(), None).unwrap());
        let headers =
            HeaderMap::from_iter([(COOKIE, HeaderValue::from_static(user)), (REQUEST_ID, item.into())]);
        Work {
            at: Endpoint::from_url(HTTP.clone(), "http://node/db", headers).unwrap(),
            items: vec![item],
            bytes,
            linger: 3,
        }
    }

    /// The batch that each piece of work went in. They come a millisecond apart.
    async fn batches(works: Vec<Work<u32>>) -> Vec<Option<(String, Vec<u32>)>> {
        let batcher = &Echo::default();
        let submit = async |(work, place): (Work<u32>, u64)| {
            sleep(Duration::from_millis(place)).await;
            let (item, cookie) = (work.items[0], work.at.headers[COOKIE].clone());
            let (batch, at) = batcher.submit(work, echo).await.ok()?;
            assert_eq!(batch.1[at], item);
            assert_eq!(LOGIN_HEADERS.with(|headers| headers.borrow()["set-cookie"].clone()), cookie);
            Some((*batch).clone())
        };
        join_all(works.into_iter().zip(0..).map(|work| LOGIN_HEADERS.scope(RefCell::default(), submit(work))))
            .await
    }

    #[tokio::test(start_paused = true)]
    async fn work_shares_a_request_only_with_that_of_its_own_login() {
        let users = ["ann", "bob", "ann", "bob", "ann"];
        let found =
            batches(users.into_iter().zip(0..).map(|(user, item)| work(user, item, 1)).collect()).await;
        let wanted =
            [("ann", vec![0]), ("bob", vec![1]), ("ann", vec![2, 4]), ("bob", vec![3]), ("ann", vec![2, 4])];
        assert_eq!(found, wanted.map(|(user, items)| Some((user.to_string(), items))));
    }

    #[tokio::test(start_paused = true)]
    async fn a_batch_is_closed_at_its_size_and_fails_alone() {
        let found =
            batches([10, 11, 12, 13, 14, 15].map(|item| work("ann", item, BATCH_BYTES / 2)).into()).await;
        let sizes = Vec::from_iter(found.iter().map(|batch| batch.as_ref().map(|(_, items)| items.len())));
        assert_eq!(sizes, [Some(1), Some(2), Some(2), None, None, Some(1)]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_sends_one_request_at_a_time_never_waits() {
        let (batcher, began) = (Echo::default(), Instant::now());
        for item in 0..5 {
            batcher.submit(work("ann", item, 1), echo).await.unwrap();
        }
        assert_eq!(began.elapsed(), 5 * TAKES);
    }

    #[tokio::test(start_paused = true)]
    async fn work_past_the_limit_is_refused() {
        let batcher = Echo::default();
        let all = join_all((0..=MAX_WAITING).map(|_| batcher.submit(work("ann", 0, 1), echo))).await;
        assert_eq!(all.iter().filter(|outcome| outcome.is_err()).count(), 1);
    }
}
