//! The latest answer to one question, which only one caller at a time asks a node.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use sectional_cluster::Fault;
use tokio::sync::Mutex;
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

pub struct Latest<T> {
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
        Latest { reads: AtomicU64::new(0), last: Mutex::new(Last { answer: None, outage: None }) }
    }
}

impl<T: Clone> Latest<T> {
    /// An answer that `holds`, or else one whose read began after this call. So a caller waits for two reads at most.
    /// `read` is given the answer before. The flag says that this caller did not have to read.
    pub async fn get<F>(
        &self,
        holds: impl FnOnce(&T) -> bool,
        read: impl FnOnce(Option<T>) -> F,
    ) -> Result<(T, bool), Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let before_me = self.reads.load(Ordering::SeqCst);
        let mut last = self.last.lock().await;
        match (&last.answer, &last.outage) {
            (Some((number, answer)), _) if *number > before_me || holds(answer) => {
                return Ok((answer.clone(), true));
            }
            (_, Some((number, outage))) if *number > before_me => return Err(outage.clone()),
            _ => {}
        }
        let number = self.reads.fetch_add(1, Ordering::SeqCst) + 1;
        let outcome = Box::pin(read(last.answer.as_ref().map(|(_, answer)| answer.clone()))).await;
        match &outcome {
            Ok(answer) => last.answer = Some((number, answer.clone())),
            Err(fault) if fault.is_transient() => last.outage = Some((number, fault.clone())),
            Err(_) => {}
        }
        Ok((outcome?, false))
    }
}

#[cfg(test)]
mod tests {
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
            latest.get(|_| holds, read).await.ok().map(|(answer, _)| answer)
        };
        (join_all((0..3).map(call)).await, began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_read_that_began_earlier_serves_only_while_it_holds() {
        assert_eq!(three_callers(true, false).await, (vec![Some(0); 3], 10));
        assert_eq!(three_callers(false, false).await, (vec![Some(0), Some(1), Some(1)], 20));
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_wait_share_an_outage() {
        assert_eq!(three_callers(true, true).await, (vec![None; 3], 20));
    }
}
