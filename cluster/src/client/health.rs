//! Whether a node answers.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::watch;

use super::Kind;

pub struct Health {
    down: watch::Sender<bool>,
    /// Rises with everything that the node sends. A busy node is slow, and a frozen one is silent.
    signs_of_life: AtomicU64,
    outages: AtomicU64,
    /// The node's kind, and whether it is another Sectional.
    identity: Mutex<Option<(Kind, bool)>>,
}

impl Default for Health {
    fn default() -> Health {
        Health {
            down: watch::Sender::new(false),
            signs_of_life: AtomicU64::new(0),
            outages: AtomicU64::new(0),
            identity: Mutex::new(None),
        }
    }
}

impl Health {
    pub fn is_down(&self) -> bool {
        *self.down.borrow()
    }

    /// How often the node has gone down. What was learned of it before the last time may be wrong.
    pub fn outages(&self) -> u64 {
        self.outages.load(Ordering::SeqCst)
    }

    pub fn kind(&self) -> Option<Kind> {
        self.identity.lock().map(|(kind, _)| kind)
    }

    pub fn is_proxy(&self) -> bool {
        self.identity.lock().is_some_and(|(_, proxy)| proxy)
    }

    pub(crate) fn identify(&self, welcome: &Value) {
        *self.identity.lock() = Some((Kind::of(welcome), welcome.get("sectional").is_some()));
    }

    pub(crate) fn set_down(&self, down: bool) {
        self.down.send_if_modified(|was| {
            if down && !*was {
                self.outages.fetch_add(1, Ordering::SeqCst);
            }
            std::mem::replace(was, down) != down
        });
    }

    pub(crate) fn heard(&self) {
        self.signs_of_life.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn signs_of_life(&self) -> u64 {
        self.signs_of_life.load(Ordering::Relaxed)
    }

    /// Returns when the node is down.
    pub(crate) async fn gone(&self) {
        let _ = self.down.subscribe().wait_for(|down| *down).await;
    }
}
