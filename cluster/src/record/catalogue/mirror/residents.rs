//! Which names the mirror has whole, and letting go of those that are not in use.
//!
//! A small catalogue is in the mirror whole. Of a large one the mirror has what concerns the cluster, every change after
//! its **floor**, and the names that were loaded. Of any other name it knows nothing.

use std::sync::Arc;

use parking_lot::Mutex;
use sectional_core::DbName;
use tokio::time::Instant;

use super::{Mirror, View};
use crate::nodes::topology::Placing;
use crate::protocol::record::Ticket;
use crate::record::catalogue::entry::{Body, Entry, purge_keys, record_key, user_key};

/// Keeps names in the mirror for as long as it lives.
#[derive(Clone, Default)]
#[must_use]
pub struct Loaded {
    _pins: Vec<Arc<()>>,
}

impl Loaded {
    pub(in crate::record::catalogue) fn of(pins: Vec<Arc<()>>) -> Loaded {
        Loaded { _pins: pins }
    }
}

/// Who needs a name.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// The name then stays until others need the room.
    Client,
    /// The name goes as soon as the work is done, so that a round of all databases pushes out none that is in use.
    Upkeep,
}

#[derive(Default)]
pub(in crate::record::catalogue) struct Resident {
    pin: Arc<()>,
    /// When a client last needed the name.
    used_at: Mutex<Option<Instant>>,
    /// False while the nodes are being asked.
    pub is_loaded: bool,
}

impl Resident {
    pub fn used_at(&self) -> Option<Instant> {
        *self.used_at.lock()
    }
}

impl View {
    fn is_relied_on(self: &Arc<View>) -> bool {
        Arc::strong_count(self) > 1 || self.life.is_shared() || self.history.is_shared()
    }
}

impl Mirror {
    /// Whether the mirror can tell all about a name, or that it has no record.
    pub fn is_loaded(&self, db: &DbName) -> bool {
        self.floor.is_none() || self.residents.get(db).is_some_and(|resident| resident.is_loaded)
    }

    /// Whether the mirror keeps such an entry.
    pub fn wants(&self, entry: &Entry) -> bool {
        self.floor.is_none_or(|floor| entry.ticket > floor)
            || entry.database().is_none_or(|db| self.residents.contains_key(&db))
    }

    /// Keeps a name, if it is a resident already.
    pub fn pin(&self, db: &DbName, need: Need) -> Option<Arc<()>> {
        let resident = self.residents.get(db)?;
        if need == Need::Client {
            *resident.used_at.lock() = Some(Instant::now());
        }
        Some(resident.pin.clone())
    }

    /// Makes a name a resident, whose entries are kept from now on.
    pub fn admit(&mut self, db: &DbName) {
        if !self.residents.contains_key(db) {
            self.residents.insert(db.clone(), Resident::default());
            if self.floor.is_none() {
                self.note_loaded(db);
            }
        }
    }

    /// Notes that the mirror has all entries of a resident.
    pub fn note_loaded(&mut self, db: &DbName) {
        let Some(resident) = self.residents.get_mut(db).filter(|resident| !resident.is_loaded) else {
            return;
        };
        resident.is_loaded = true;
        match self.entries.get(&record_key(db)).cloned().as_deref() {
            Some(Entry { body: Body::Record { record, .. }, ticket, .. }) => {
                self.take_record(db, record, *ticket);
                // What the copies have missed before now has not been noted.
                self.views[db].marked_through.lock().take();
            }
            _ => self.placings.set(db, Placing::default()),
        }
    }

    pub fn keys_of(&self, db: &DbName) -> Vec<String> {
        let purges = self.entries.range(purge_keys(db)).map(|(key, _)| key.clone());
        [record_key(db), user_key(db)]
            .into_iter()
            .filter(|key| self.entries.contains_key(key))
            .chain(purges)
            .collect()
    }

    /// From now on a name's entries up to `floor` are kept only for a resident. Returns the keys of those that go.
    pub fn set_floor(&mut self, floor: Ticket) -> Vec<String> {
        self.floor = Some(floor);
        self.placings.expect_gaps();
        let unwanted = self.entries.iter().filter(|(_, entry)| !self.wants(entry));
        let keys = Vec::from_iter(unwanted.map(|(key, _)| key.clone()));
        keys.iter().for_each(|key| _ = self.entries.remove(key));
        keys
    }

    /// Notes that a node is not read before `ticket`. Whatever was loaded may then lack a change.
    pub fn skip_to(&mut self, ticket: Ticket) {
        if self.floor < Some(ticket) {
            Vec::from_iter(self.residents.keys().cloned()).iter().for_each(|db| self.unload(db));
            self.residents.retain(|_, resident| Arc::strong_count(&resident.pin) > 1);
            self.set_floor(ticket);
        }
        self.seen = self.seen.max(ticket);
    }

    fn unload(&mut self, db: &DbName) {
        self.residents.get_mut(db).into_iter().for_each(|resident| resident.is_loaded = false);
        self.placings.remove(db);
        if let Some(view) = self.views.remove(db) {
            view.revoke();
        }
    }

    /// Lets go of the names that no client has needed, and then of those needed longest ago, until `most` are left. One
    /// stays if it is in use, or unless it `may_go` with its entries. Returns those that went.
    pub fn evict(&mut self, most: usize, may_go: impl Fn(&DbName, &[&Entry]) -> bool) -> Vec<DbName> {
        let surplus = self.residents.len().saturating_sub(most);
        let used_at = |db: &DbName, resident: &Resident| match self.views.get(db) {
            Some(view) if view.record.exists() => resident.used_at(),
            _ => None,
        };
        let all = self.residents.iter().map(|(db, resident)| (used_at(db, resident), db, resident));
        let mut idle = Vec::from_iter(all.filter(|(used_at, ..)| used_at.is_none() || surplus > 0));
        idle.sort_unstable_by_key(|(used_at, db, _)| (*used_at, *db));
        let mut going = Vec::new();
        for (used_at, db, resident) in idle {
            if used_at.is_some() && going.len() >= surplus {
                break;
            }
            let is_in_use =
                Arc::strong_count(&resident.pin) > 1 || self.views.get(db).is_some_and(View::is_relied_on);
            if is_in_use || (self.floor.is_none() && self.views.contains_key(db)) {
                continue;
            }
            let entries = Vec::from_iter(self.keys_of(db).iter().map(|key| &*self.entries[key]));
            if entries.iter().all(|entry| Some(entry.ticket) <= self.floor) && may_go(db, &entries) {
                going.push(db.clone());
            }
        }
        for db in &going {
            self.keys_of(db).iter().for_each(|key| _ = self.entries.remove(key));
            self.unload(db);
            self.residents.remove(db);
        }
        going
    }
}
