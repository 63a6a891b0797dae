//! Looking things up in this proxy's mirror of the catalogue. No node is asked. A name must have been loaded.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::{DbName, Map, NodeId, Range, Suffix};
use serde_json::Value;
use tokio::time::Instant;

use super::config::Wanted;
use super::entry::SURVEY_KEY;
use super::handle::Catalogue;
use super::mirror::View;
use crate::protocol::purge::Purge;
use crate::protocol::record::{Life, Ticket};

impl Catalogue {
    pub fn view(&self, db: &DbName) -> Option<Arc<View>> {
        self.mirror(|mirror| mirror.views.get(db).cloned())
    }

    /// The loaded databases that exist, or are being created. They are all unless the catalogue `is_partial`.
    pub fn existing(&self) -> Vec<DbName> {
        self.mirror(|mirror| {
            mirror.views.iter().filter(|(_, view)| view.record.exists()).map(|(db, _)| db.clone()).collect()
        })
    }

    /// How many names are loaded.
    pub fn loaded(&self) -> usize {
        self.mirror(|mirror| mirror.residents.len())
    }

    /// Whether a client has needed the name since it was loaded.
    pub fn is_in_use(&self, db: &DbName) -> bool {
        self.mirror(|mirror| mirror.residents.get(db).is_some_and(|resident| resident.used_at().is_some()))
    }

    /// The databases that a client has needed lately.
    pub fn used_within(&self, age: Duration) -> Vec<DbName> {
        let is_recent = |at: Instant| at.elapsed() <= age;
        self.mirror(|mirror| {
            let used =
                mirror.residents.iter().filter(|(_, resident)| resident.used_at().is_some_and(is_recent));
            used.map(|(db, _)| db).filter(|db| mirror.views.contains_key(*db)).cloned().collect()
        })
    }

    pub fn is_loaded(&self, db: &DbName) -> bool {
        self.mirror(|mirror| mirror.is_loaded(db))
    }

    /// The databases whose creation has begun, and not ended.
    pub fn creating(&self) -> Vec<(DbName, Arc<View>)> {
        let is_creating = |(_, view): &(&DbName, &Arc<View>)| view.record.life == Life::Creating;
        self.mirror(|mirror| {
            mirror.views.iter().filter(is_creating).map(|(db, view)| (db.clone(), view.clone())).collect()
        })
    }

    /// Whether every database that is older than the catalogue has a record.
    pub fn is_surveyed(&self) -> bool {
        self.mirror(|mirror| mirror.entries.contains_key(SURVEY_KEY))
    }

    pub fn purges(&self, db: &DbName, view: &View, since: Ticket) -> Vec<(Ticket, Purge)> {
        self.mirror(|mirror| mirror.purges(db, &view.record, since))
    }

    /// The databases that have no record or are not loaded, and on which the ledger of the first release has debts.
    pub fn indebted(&self) -> Vec<DbName> {
        self.mirror(|mirror| {
            mirror.ledger.databases().filter(|db| !mirror.views.contains_key(*db)).cloned().collect()
        })
    }

    pub fn ledger_bars(&self, db: &DbName, node: &NodeId) -> bool {
        self.mirror(|mirror| {
            !mirror.views.contains_key(db) && mirror.ledger.barred(db).any(|barred| barred == node)
        })
    }

    /// As `Map::parse_copy_name`, also for a shortened name, or a database's own, if the database has a record.
    pub fn parse_copy_name(&self, map: &Map, name: &str) -> Option<(DbName, Range, Suffix)> {
        let Some((stem, range, suffix)) = map.parse_shortened_name(name) else {
            let is_own =
                |db: &DbName| self.view(db).is_some_and(|view| view.record.suffix == Suffix::OWN_NAME);
            let own = || Some((DbName::new(name).ok().filter(is_own)?, Range::ALL, Suffix::OWN_NAME));
            return map.parse_copy_name(name).or_else(own);
        };
        self.mirror(|mirror| {
            let from_stem = mirror.views.range::<str, _>((Bound::Included(stem), Bound::Unbounded));
            let mut alike = from_stem.map(|(db, _)| db).take_while(|db| db.starts_with(stem));
            Some((alike.find(|db| map.copy_name(db, range, suffix) == name)?.clone(), range, suffix))
        })
    }

    pub fn fact(&self, name: &str) -> Option<Value> {
        let exact = |(rest, _, value): (&str, Ticket, &Value)| rest.is_empty().then(|| value.clone());
        self.mirror(|mirror| mirror.facts(name).next().and_then(exact))
    }

    /// The settings that are recorded for a node, or with no node for all of them.
    pub fn wanted_config(&self, node: Option<&NodeId>) -> Wanted {
        self.mirror(|mirror| Wanted::of(mirror, node))
    }
}
