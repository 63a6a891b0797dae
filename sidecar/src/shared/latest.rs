//! The latest answer to one question, which only one caller at a time asks a node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_cluster::Fault;
use sectional_cluster::client::Fence;
use tokio::time::Instant;

/// When a read began, and the stamp of what it depends on at that time.
#[derive(Clone, Copy)]
pub struct AsOf {
    stamp: Option<u64>,
    time: Instant,
}

impl AsOf {
    pub fn now(stamp: Option<u64>) -> AsOf {
        AsOf { stamp, time: Instant::now() }
    }

    /// Whether no write has been seen since. The age limits the harm of one that went past this proxy.
    pub fn holds(&self, stamp: Option<u64>, max_age: Duration) -> bool {
        stamp.is_some() && self.stamp == stamp && self.time.elapsed() < max_age
    }
}

#[derive(Clone)]
pub struct Latest<T>(Arc<Question<T>>);

struct Question<T> {
    turn: tokio::sync::Mutex<()>,
    /// How many reads have begun.
    reads: AtomicU64,
    last: Mutex<Last<T>>,
}

/// The last answer and the last outage, each with the number of its read.
struct Last<T> {
    answer: Option<(u64, T)>,
    outage: Option<(u64, Fault)>,
}

impl<T> Default for Latest<T> {
    fn default() -> Latest<T> {
        let last = Mutex::new(Last { answer: None, outage: None });
        Latest(Arc::new(Question { turn: Default::default(), reads: AtomicU64::new(0), last }))
    }
}

impl<T: Clone + Send + 'static> Latest<T> {
    /// An answer that `holds`, or else one whose read began after this call. So a caller waits for two reads at most.
    /// `read` is given an earlier answer. The flag says that this caller did not have to read.
    pub async fn get<F>(
        &self,
        holds: impl Fn(&T) -> bool + Send + 'static,
        read: impl FnOnce(Option<T>) -> F,
    ) -> Result<(T, bool), Fault>
    where
        F: Future<Output = Result<T, Fault>> + Send + 'static,
    {
        let before_me = self.0.reads.load(Ordering::SeqCst);
        let before = self.0.last.lock().answer.as_ref().map(|(_, answer)| answer.clone());
        if let Some(answer) = before.as_ref().filter(|answer| holds(answer)) {
            return Ok((answer.clone(), true));
        }
        let (question, reading) = (self.0.clone(), Box::pin(Fence::current().around(read(before))));
        // A caller stands still while its client does not read, and so must not be the one who has the turn.
        let task = tokio::spawn(async move {
            let _turn = question.turn.lock().await;
            match &*question.last.lock() {
                Last { answer: Some((number, answer)), .. } if *number > before_me || holds(answer) => {
                    return Ok((answer.clone(), true));
                }
                Last { outage: Some((number, outage)), .. } if *number > before_me => {
                    return Err(outage.clone());
                }
                _ => {}
            }
            let number = question.reads.fetch_add(1, Ordering::SeqCst) + 1;
            let outcome = reading.await;
            match &outcome {
                Ok(answer) => question.last.lock().answer = Some((number, answer.clone())),
                Err(fault) if fault.is_transient() => {
                    question.last.lock().outage = Some((number, fault.clone()))
                }
                Err(_) => {}
            }
            Ok((outcome?, false))
        });
        task.await.unwrap_or(Err(Fault::Timeout))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    /// Three callers come a millisecond apart, and a read takes ten. Gives what each got, and the time that all took.
    async fn three_callers(holds: bool, fails: bool) -> (Vec<Option<u64>>, u128) {
        let (latest, began) = (&Latest::default(), Instant::now());
        let call = async |place| {
            sleep(Duration::from_millis(place)).await;
            let read = |_| async move {
                sleep(Duration::from_millis(10)).await;
                if fails { Err(Fault::Timeout) } else { Ok(place) }
            };
            latest.get(move |_| holds, read).await.ok().map(|(answer, _)| answer)
        };
        (join_all((0..3).map(call)).await, began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_read_that_began_earlier_serves_only_while_it_holds() {
        assert_eq!(three_callers(true, false).await, (vec![Some(0); 3], 10));
        assert_eq!(three_callers(false, false).await, (vec![Some(0), Some(1), Some(1)], 20));
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_that_stands_still_holds_up_nobody() {
        let (latest, read) = (Latest::default(), |_| sleep(Duration::from_millis(10)).map(Ok));
        let mut stalled = std::pin::pin!(latest.get(|()| false, read));
        assert!(futures_util::poll!(&mut stalled).is_pending());
        assert!(tokio::time::timeout(Duration::from_secs(1), latest.get(|()| false, read)).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_wait_share_an_outage() {
        assert_eq!(three_callers(true, true).await, (vec![None; 3], 20));
    }
}
