//! Letting work that arrives while a request is in flight share the next request.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use sectional_cluster::Fault;
use tokio::sync::oneshot;

/// The most that waits for one key. Past it the copy counts as having missed the write.
const MAX_WAITING: usize = 4096;
const MAX_WAITING_BYTES: usize = 256 << 20;
/// A batch is closed when it reaches this size.
const BATCH_BYTES: usize = 2 << 20;

type Outcome<Out> = Result<Arc<Out>, Fault>;

struct Waiting<In, Out> {
    items: Vec<In>,
    bytes: usize,
    done: oneshot::Sender<Outcome<Out>>,
}

type Queues<K, In, Out> = HashMap<K, Vec<Waiting<In, Out>>>;

/// One batch at a time is in flight for each key, and nothing waits for a batch to fill.
pub struct Batcher<K, In, Out>(Arc<Mutex<Queues<K, In, Out>>>);

impl<K, In, Out> Default for Batcher<K, In, Out> {
    fn default() -> Self {
        Batcher(Arc::default())
    }
}

impl<K: Hash + Eq + Clone + Send + 'static, In: Send + 'static, Out: Send + Sync + 'static>
    Batcher<K, In, Out>
{
    /// Returns the outcome of the whole batch that the items went in. `run` must do the same for
    /// every caller with this key.
    pub async fn submit<F>(
        &self,
        key: K,
        items: Vec<In>,
        bytes: usize,
        run: impl Fn(Vec<In>) -> F + Send + 'static,
    ) -> Outcome<Out>
    where
        F: Future<Output = Result<Out, Fault>> + Send + 'static,
    {
        let (done, outcome) = oneshot::channel();
        {
            let mut queues = self.0.lock();
            if !queues.contains_key(&key) {
                tokio::spawn(drive(self.0.clone(), key.clone(), run));
            }
            let queue = queues.entry(key).or_default();
            if queue.len() >= MAX_WAITING
                || queue.iter().map(|waiting| waiting.bytes).sum::<usize>() > MAX_WAITING_BYTES
            {
                return Err(Fault::Timeout);
            }
            queue.push(Waiting { items, bytes, done });
        }
        outcome.await.unwrap_or(Err(Fault::Timeout))
    }
}

async fn drive<K: Hash + Eq, In, Out, F>(
    queues: Arc<Mutex<Queues<K, In, Out>>>,
    key: K,
    run: impl Fn(Vec<In>) -> F,
) where
    F: Future<Output = Result<Out, Fault>>,
{
    loop {
        let (items, waiters): (Vec<_>, Vec<_>) = {
            let mut queues = queues.lock();
            let Some(queue) = queues.get_mut(&key).filter(|queue| !queue.is_empty()) else {
                queues.remove(&key);
                return;
            };
            let mut bytes = 0;
            let has_room = |waiting: &&Waiting<In, Out>| {
                bytes += waiting.bytes;
                bytes - waiting.bytes < BATCH_BYTES
            };
            let count = queue.iter().take_while(has_room).count();
            queue.drain(..count).map(|waiting| (waiting.items, waiting.done)).unzip()
        };
        let outcome = run(items.into_iter().flatten().collect()).await.map(Arc::new);
        waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
    }
}
