//! Sending clients elsewhere: from a proxy that is drained, and from an nginx worker that is to end.
//!
//! Most requests end by themselves. A feed is ended in good order, so that its client asks again from its `last_seq`.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sectional_cluster::store::write_atomically;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

/// How long a feed lasts on a drained proxy. A client that a balancer still sends here thus asks again, but not at once.
const DRAINED_FEED: Duration = Duration::from_secs(5);
/// How many workers that are to end are remembered. Each repeats its notice.
const WORKERS: usize = 1024;

#[derive(Default)]
struct State {
    is_drained: bool,
    workers: VecDeque<u64>,
}

#[derive(Default)]
pub struct Leaving(watch::Sender<State>);

/// The file whose presence keeps a proxy drained across restarts.
fn mark_beside(map: &Path) -> PathBuf {
    map.with_added_extension("drained")
}

impl Leaving {
    pub fn recall(&self, map: &Path) {
        self.0.send_modify(|state| state.is_drained = mark_beside(map).exists());
    }

    pub fn is_drained(&self) -> bool {
        self.0.borrow().is_drained
    }

    pub async fn set_drained(&self, map: &Path, is_drained: bool) -> Result<(), String> {
        let mark = mark_beside(map);
        if is_drained {
            write_atomically(&mark, "{\"format\":1}\n".into(), true).await?;
        } else if let Err(error) = std::fs::remove_file(&mark)
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(format!("{}: {error}", mark.display()));
        }
        self.0.send_modify(|state| state.is_drained = is_drained);
        Ok(())
    }

    pub fn note_worker(&self, worker: u64) {
        self.0.send_if_modified(|state| {
            let is_new = !state.workers.contains(&worker);
            if is_new {
                state.workers.truncate(WORKERS - 1);
                state.workers.push_front(worker);
            }
            is_new
        });
    }

    /// Returns when a feed should end that began at `opened`, and is carried by `worker`.
    pub async fn ends_feed(&self, worker: Option<u64>, opened: Instant) {
        let mut changes = self.0.subscribe();
        loop {
            let (is_drained, has_left) = {
                let state = changes.borrow_and_update();
                (state.is_drained, worker.is_some_and(|worker| state.workers.contains(&worker)))
            };
            if has_left {
                return;
            }
            tokio::select! {
                biased;
                () = sleep_until(opened + DRAINED_FEED), if is_drained => return,
                _ = changes.changed() => {}
            }
        }
    }
}
