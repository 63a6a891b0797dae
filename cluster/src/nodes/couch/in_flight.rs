//! The writes that one node may yet carry out.
//!
//! CouchDB cannot make a write conditional on a database's incarnation. So code that recreates a copy, purges
//! it or sets its `_security` first asks here whether an earlier write could still land afterwards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::nodes::generations::{self, UnderWay};

/// How long a write is assumed to be able to land after its connection has broken.
const IN_DOUBT_FOR: Duration = Duration::from_secs(5);

/// What a write changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Effect {
    Documents,
    Settings,
    /// Whether the database exists.
    Existence,
}

impl Effect {
    /// The effect of a request on its database, if it has one.
    pub fn of(writes: &generations::Writes) -> Option<Effect> {
        use generations::Writes::*;
        match writes {
            Nothing | Server => None,
            Documents(_) | NewDocuments(_) | AnyDocuments | Purge => Some(Effect::Documents),
            Settings => Some(Effect::Settings),
            Creation | Deletion => Some(Effect::Existence),
        }
    }
}

struct Write {
    path: String,
    effect: Effect,
    began: Instant,
    /// When the write stops counting as in flight. `None` while a reply can still come.
    expires: Option<Instant>,
}

#[derive(Default)]
struct Writes {
    next: u64,
    open: BTreeMap<u64, Write>,
}

#[derive(Default, Clone)]
pub(crate) struct InFlight(Arc<Mutex<Writes>>);

/// One write's entry. If it is dropped unsettled, the write stays listed for `IN_DOUBT_FOR`.
pub(super) struct Entry {
    writes: InFlight,
    id: u64,
    /// Keeps the cache from serving what the write concerns, for as long as the write may land.
    under_way: Option<UnderWay>,
}

impl InFlight {
    pub(super) fn begin(&self, path: &str, effect: Effect, under_way: Option<UnderWay>) -> Entry {
        let (mut writes, now) = (self.0.lock(), Instant::now());
        while let Some(oldest) = writes.open.first_entry()
            && oldest.get().expires.is_some_and(|at| at <= now)
        {
            oldest.remove();
        }
        writes.next += 1;
        let id = writes.next;
        writes.open.insert(id, Write { path: path.into(), effect, began: now, expires: None });
        Entry { writes: self.clone(), id, under_way }
    }

    /// The database's path, the effect and the start of each write that began by `instant`, and may
    /// still land.
    pub fn begun_by(&self, instant: Instant) -> Vec<(String, Effect, Instant)> {
        let (mut writes, now) = (self.0.lock(), Instant::now());
        writes.open.retain(|_, write| write.expires.is_none_or(|at| now < at));
        let early = writes.open.values().filter(|write| write.began <= instant);
        early.map(|write| (write.path.clone(), write.effect, write.began)).collect()
    }
}

impl Entry {
    /// Removes the entry of a write that was answered with a status, or never sent.
    pub fn settle(mut self, status: Option<u16>) {
        if let Some((under_way, status)) = self.under_way.take().zip(status) {
            under_way.answered(status);
        }
        self.writes.0.lock().open.remove(&self.id);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut writes = self.writes.0.lock();
        let Some(write) = writes.open.get_mut(&self.id) else { return };
        write.expires = Some(Instant::now() + IN_DOUBT_FOR);
        if let (Some(under_way), Ok(runtime)) = (self.under_way.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move {
                tokio::time::sleep(IN_DOUBT_FOR).await;
                drop(under_way);
            });
        }
    }
}
