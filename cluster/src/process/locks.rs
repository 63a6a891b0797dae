//! Locks by name, which take memory only while they are in use.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};

/// How long a client waits for a lock before its holder is asked to give way.
const POLITE_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Lock {
    turn: Arc<tokio::sync::Mutex<()>>,
    wanted: Notify,
}

pub(crate) struct Locks<K>(Mutex<BTreeMap<K, Weak<Lock>>>);

/// Holds a lock.
pub struct Guard {
    _turn: OwnedMutexGuard<()>,
    lock: Arc<Lock>,
}

impl Guard {
    /// Returns when a `lock_soon` has waited `POLITE_WAIT` for this lock, so that the holder can give way.
    pub(crate) async fn wanted(&self) {
        self.lock.wanted.notified().await;
    }
}

impl<K> Default for Locks<K> {
    fn default() -> Locks<K> {
        Locks(Mutex::default())
    }
}

impl<K: Ord + Clone> Locks<K> {
    pub async fn lock(&self, key: &K) -> Guard {
        let lock = self.named(key);
        Guard { _turn: lock.turn.clone().lock_owned().await, lock }
    }

    /// As `lock`, but asks the holder to give way after each `POLITE_WAIT`. It is for work that cannot wait
    /// as long as the refill of a copy may take.
    pub async fn lock_soon(&self, key: &K) -> Guard {
        let lock = self.named(key);
        let mut waiting = std::pin::pin!(lock.turn.clone().lock_owned());
        loop {
            match tokio::time::timeout(POLITE_WAIT, &mut waiting).await {
                Ok(turn) => return Guard { _turn: turn, lock },
                Err(_) => lock.wanted.notify_waiters(),
            }
        }
    }

    fn named(&self, key: &K) -> Arc<Lock> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        locks.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            locks.insert(key.clone(), Arc::downgrade(&lock));
            lock
        })
    }
}
