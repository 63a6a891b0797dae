//! Whether a node answers, and whether work queues up on it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::watch;

use super::Kind;

/// How probes have fared.
struct Pace {
    fastest: Duration,
    /// A bit for each of the last eight, set if it had to wait.
    slow: u8,
}

pub struct Health {
    down: watch::Sender<bool>,
    /// Rises with everything that the node sends. A busy node is slow, and a frozen one is silent.
    signs_of_life: AtomicU64,
    outages: AtomicU64,
    /// The node's kind, and whether it is another Sectional.
    identity: Mutex<Option<(Kind, bool)>>,
    /// CouchDB's major and minor version.
    version: Mutex<Option<(u32, u32)>>,
    pace: Mutex<Pace>,
}

impl Default for Health {
    fn default() -> Health {
        Health {
            down: watch::Sender::new(false),
            signs_of_life: AtomicU64::new(0),
            outages: AtomicU64::new(0),
            identity: Mutex::new(None),
            version: Mutex::new(None),
            pace: Mutex::new(Pace { fastest: Duration::MAX, slow: 0 }),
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

    /// Whether the node has no CPU to spare. Fewer and larger requests then get more out of it.
    pub fn is_busy(&self) -> bool {
        self.pace.lock().slow.count_ones() >= 2
    }

    pub(crate) fn note_probe(&self, took: Duration) {
        let mut pace = self.pace.lock();
        // The best time creeps up, in case the way to the node has become longer.
        pace.fastest = took.min(pace.fastest.saturating_add(Duration::from_micros(5)));
        pace.slow = pace.slow << 1 | u8::from(took > 2 * pace.fastest + Duration::from_millis(2));
    }

    pub fn kind(&self) -> Option<Kind> {
        self.identity.lock().map(|(kind, _)| kind)
    }

    pub fn is_proxy(&self) -> bool {
        self.identity.lock().is_some_and(|(_, proxy)| proxy)
    }

    /// Whether it reads `keys` with one key as `key`, which CouchDB does from 3.4.
    pub fn takes_one_key_as_key(&self) -> bool {
        self.kind() == Some(Kind::CouchDb) && *self.version.lock() >= Some((3, 4))
    }

    pub(crate) fn identify(&self, welcome: &Value) {
        let mut numbers =
            welcome["version"].as_str().unwrap_or_default().split('.').map_while(|part| part.parse().ok());
        *self.version.lock() = numbers.next().zip(numbers.next());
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
