//! The newest entries that this process has seen on any node.

mod residents;

use std::collections::VecDeque;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use sectional_core::NodeId;
use sectional_core::{DbName, Map};
use serde_json::Value;
use tokio::time::Instant;

use super::entry::purge_keys;
use super::entry::{Body, Entry, fact_key, purge_key};
use crate::nodes::couch::Token;
use crate::nodes::topology::Placing;
use crate::nodes::topology::Placings;
use crate::protocol::copy_state::Terms;
use crate::protocol::purge::Purge;
use crate::protocol::record::{Record, Ticket};
use crate::record::upgrade::Ledger;

pub use residents::Loaded;
pub(crate) use residents::Need;

/// How many of the last entries' keys are kept. A node that is further behind is compared with all entries.
const LOGGED: usize = 4096;

/// One database's record, with tokens for the work that relies on it.
#[derive(Debug)]
pub(crate) struct View {
    pub record: Record,
    /// Revoked when the database is deleted, or created.
    pub life: Token,
    /// Revoked when `life` is, and by a purge.
    pub history: Token,
    /// Revoked by any change that copies must be given.
    pub terms: Token,
    /// The ticket of the change that began the present `terms`, and when this process saw it.
    pub changed: (Ticket, Instant),
    /// Until when the database's own marks say what its copies have missed. A doubt covers the time after.
    pub marked_through: Arc<Mutex<Option<Instant>>>,
}

impl View {
    fn revoke(&self) {
        [&self.life, &self.history, &self.terms].into_iter().for_each(Token::revoke);
    }
}

/// A count of the databases that exist.
#[derive(Clone, Default)]
pub(crate) struct Census {
    pub databases: usize,
    /// How many of them each node has a part of, and how many copies.
    pub nodes: BTreeMap<NodeId, (usize, usize)>,
}

#[derive(Default)]
pub(super) struct Mirror {
    pub census: Option<Census>,
    pub entries: BTreeMap<String, Arc<Entry>>,
    /// The records of the names that are loaded.
    pub views: BTreeMap<DbName, Arc<View>>,
    pub residents: BTreeMap<DbName, residents::Resident>,

    /// The ticket after which the mirror has the changes of every name. It is `None` while it has all names.
    pub floor: Option<Ticket>,
    /// The keys of the last generations' entries.
    log: VecDeque<String>,
    /// The map that the nodes have.
    pub map: Option<Arc<Map>>,
    pub ledger: Ledger,
    /// The highest ticket of any entry that was taken, apart from the map's.
    pub seen: Ticket,
    /// Rises with each entry that is taken.
    pub generation: u64,
    /// Databases whose records have changed.
    pub changes: BTreeSet<DbName>,
    /// Where copies get their names and places from.
    pub placings: Placings,
    /// What `seen` was when the mirror last had every acknowledged change.
    pub complete_at: Option<Ticket>,
}

impl Mirror {
    /// Takes an entry unless a newer one is known.
    pub fn absorb(&mut self, entry: Arc<Entry>) {
        let key = entry.key();
        if !self.wants(&entry) || self.entries.get(&key).is_some_and(|known| known.order() >= entry.order()) {
            return;
        }
        entry.database().filter(|_| self.floor.is_none()).iter().for_each(|db| self.admit(db));
        match &entry.body {
            Body::Record { db, record } if self.is_loaded(db) => {
                self.changes.insert(db.clone());
                self.take_record(db, record, entry.ticket);
            }
            // What is cached of a database outlives its record's stay.
            Body::Record { db, .. } if Some(entry.ticket) > self.floor => _ = self.changes.insert(db.clone()),
            Body::Purge { db, .. } if self.is_forgotten(db, entry.ticket) => return,
            Body::Map { .. } => self.map = entry.map().map(Arc::new),
            _ => {}
        }
        self.seen = self.seen.max(entry.turn());
        self.generation += 1;
        self.log.drain(..self.log.len().saturating_sub(LOGGED - 1));
        self.log.push_back(key.clone());
        self.entries.insert(key, entry);
    }

    /// The entries that were taken after a generation, and perhaps others.
    pub fn entries_after(&self, generation: Option<u64>) -> Vec<(&String, &Arc<Entry>)> {
        match generation.and_then(|then| self.log.len().checked_sub((self.generation - then) as usize)) {
            Some(older) => {
                self.log.range(older..).filter_map(|key| self.entries.get_key_value(key)).collect()
            }
            None => self.entries.iter().collect(),
        }
    }

    /// Whether a node's changes up to a ticket need not be read.
    pub fn may_skip_to(&self, ticket: Ticket) -> bool {
        self.complete_at.is_none_or(|complete| self.floor.is_some() && ticket <= complete)
    }

    fn take_record(&mut self, db: &DbName, record: &Record, ticket: Ticket) {
        let old = self.views.get(db);
        let token = |pick: fn(&View) -> &Token, lasts: fn(&Record, &Record) -> bool| match old {
            Some(old) if lasts(record, &old.record) => pick(old).clone(),
            _ => {
                old.inspect(|old| pick(old).revoke());
                Token::default()
            }
        };
        let same_terms: fn(&Record, &Record) -> bool = |new, old| Terms::of(new) == Terms::of(old);
        let view = View {
            record: record.clone(),
            life: token(
                |view| &view.life,
                |new, old| (new.incarnation, new.exists()) == (old.incarnation, old.exists()),
            ),
            history: token(|view| &view.history, Record::continues),
            terms: token(|view| &view.terms, same_terms),
            changed: old
                .filter(|old| same_terms(record, &old.record))
                .map_or((ticket, Instant::now()), |old| old.changed),
            marked_through: match old {
                Some(old) if old.record.incarnation == record.incarnation => old.marked_through.clone(),
                _ => Arc::new(Mutex::new(Some(Instant::now()))),
            },
        };
        self.placings.set(db, Placing::of(record));
        self.views.insert(db.clone(), Arc::new(view));
        let purges = self.entries.range(purge_keys(db));
        let dead = purges.filter(|(_, entry)| self.is_forgotten_by(db, entry.ticket, ticket));
        for key in Vec::from_iter(dead.map(|(key, _)| key.clone())) {
            self.entries.remove(&key);
        }
    }

    pub fn is_forgotten(&self, db: &DbName, purge: Ticket) -> bool {
        self.views.get(db).is_some_and(|view| self.is_forgotten_by(db, purge, view.changed.0))
    }

    /// Whether the record with ticket `record` has no more use for a purge.
    fn is_forgotten_by(&self, db: &DbName, purge: Ticket, record: Ticket) -> bool {
        self.views.get(db).is_some_and(|view| match view.record.exists() {
            true => purge <= view.record.forgotten_at.max(view.record.created_at),
            false => purge < record,
        })
    }

    /// The facts whose names begin with `prefix`: the rest of each name, its ticket and its value.
    pub fn facts<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, Ticket, &'a Value)> {
        self.entries.range(fact_key(prefix)..).map_while(move |(_, entry)| match &entry.body {
            Body::Fact { name, value } => Some((name.strip_prefix(prefix)?, entry.ticket, value)),
            _ => None,
        })
    }

    /// A database's purges after ticket `since` that are still kept, oldest first.
    pub fn purges(&self, db: &DbName, record: &Record, since: Ticket) -> Vec<(Ticket, Purge)> {
        let (mut purges, mut ticket) = (Vec::new(), record.purged_at);
        while ticket > since
            && let Some(Body::Purge { purge, .. }) =
                self.entries.get(&purge_key(db, ticket)).map(|entry| &entry.body)
        {
            purges.push((ticket, purge.clone()));
            ticket = purge.previous.min(ticket - 1);
        }
        purges.reverse();
        purges
    }

    /// The tickets of a database's purges, oldest first, in two lists: purges of documents, and purges
    /// that only delete `_local` documents.
    pub fn purge_tickets(&self, db: &DbName) -> (Vec<Ticket>, Vec<Ticket>) {
        let (mut of_docs, mut of_locals) = (Vec::new(), Vec::new());
        for (_, entry) in self.entries.range(purge_keys(db)) {
            match &entry.body {
                Body::Purge { purge, .. } if purge.docs.is_empty() => of_locals.push(entry.ticket),
                _ => of_docs.push(entry.ticket),
            }
        }
        (of_docs, of_locals)
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        self.views.values().for_each(|view| view.revoke());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::record::{Incarnation, Life};

    fn db() -> DbName {
        "db".parse().unwrap()
    }

    fn record(ticket: Ticket, edit: impl FnOnce(Record) -> Record) -> Arc<Entry> {
        let record = edit(Record::new(Incarnation::ADOPTED, Life::Live)).into();
        Entry::new(ticket, Body::Record { db: db(), record }).into()
    }

    #[test]
    fn a_restored_nodes_record_does_not_replace_a_newer_one() {
        let mut mirror = Mirror::default();
        mirror.absorb(record(1, |live| live));
        let life = mirror.views[&db()].life.clone();
        mirror.absorb(record(2, |live| live.deleted()));
        mirror.absorb(record(1, |live| live));
        assert!(life.is_revoked() && !mirror.views[&db()].record.exists());
        assert_eq!(mirror.changes, [db()].into());
    }

    #[test]
    fn purges_are_kept_until_the_record_forgets_them() {
        let purge = |ticket, previous| {
            Arc::new(Entry::new(
                ticket,
                Body::Purge { db: db(), purge: Purge { previous, ..Purge::default() } },
            ))
        };
        let mut mirror = Mirror::default();
        for entry in [purge(2, 0), purge(4, 2), record(5, |live| Record { purged_at: 4, ..live })] {
            mirror.absorb(entry);
        }
        let kept = |mirror: &Mirror| mirror.purges(&db(), &mirror.views[&db()].record, 0).len();
        assert_eq!((kept(&mirror), mirror.purge_tickets(&db())), (2, (vec![], vec![2, 4])));
        mirror.absorb(record(6, |live| Record { purged_at: 4, forgotten_at: 2, ..live }));
        mirror.absorb(purge(2, 0));
        assert_eq!(kept(&mirror), 1);
    }
}
