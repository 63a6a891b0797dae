//! What the catalogue says of one database name: the state that its copies are brought to.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::Shape;
use sectional_core::{NodeId, Range, Suffix};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Copies keep at least this many revisions of history, whatever the database's `_revs_limit`.
/// With fewer, a copy that lags by some edits takes an old revision for a conflict, and a deleted
/// document returns.
pub const MIN_HISTORY: u64 = 1000;

/// The number of a change of the catalogue. A later change has a higher ticket.
pub type Ticket = u64;

/// One life of a database name, from a creation to a deletion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation {
    /// Counts the lives of the name, from 1.
    pub number: u64,
    /// Random, so that two lives that got the same number can be told apart.
    pub id: u32,
    /// The database's `instance_start_time`.
    pub started: u64,
}

impl Incarnation {
    /// The incarnation of a database that is older than the catalogue.
    pub const ADOPTED: Incarnation = Incarnation { number: 1, id: 0, started: 0 };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Life {
    /// Only in this state is a missing copy made empty and called whole.
    Creating,
    Live,
    Deleted,
}

/// What was known of a database that is older than the catalogue, when it got its record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// The runs of the nodes that were up then. A copy whose node is still in one of these runs has
    /// not been restored since.
    pub boots: BTreeSet<String>,
    /// Copies that had missed a deletion.
    pub deleted: BTreeSet<(NodeId, Range)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub incarnation: Incarnation,
    /// What the names of the incarnation's copies have beside their range.
    #[serde(default, skip_serializing_if = "Suffix::is_none")]
    pub suffix: Suffix,
    /// Set if the groups place the database, whenever the map has no entry for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shape: Option<Shape>,
    pub life: Life,
    /// The ticket of the change that created the incarnation.
    pub created_at: Ticket,
    /// `_security` and the limits, by name.
    pub settings: BTreeMap<String, Value>,
    /// The ticket of the last change of the settings.
    pub settings_at: Ticket,
    /// The ticket of the last purge. Each purge names the one before it.
    pub purged_at: Ticket,
    /// The purges up to this ticket are no longer kept.
    pub forgotten_at: Ticket,
    /// Copies that a job is done with, and could not delete at the time.
    pub spare: BTreeSet<(NodeId, Range)>,
    /// Set if the name is older than the catalogue. Each incarnation passes it to the next, since
    /// copies from that time can return at any moment.
    pub origin: Option<Origin>,
}

impl Record {
    pub fn new(incarnation: Incarnation, life: Life) -> Record {
        Record {
            incarnation,
            suffix: Suffix::NONE,
            shape: None,
            life,
            created_at: 0,
            settings: BTreeMap::new(),
            settings_at: 0,
            purged_at: 0,
            forgotten_at: 0,
            spare: BTreeSet::new(),
            origin: None,
        }
    }

    /// The record that begins a name's next life, or `None` if the database exists now. A database that the
    /// nodes know by its name has a `fixed` suffix, which is the same in each life.
    pub fn created(
        before: Option<&Record>,
        ticket: Ticket,
        (id, unix_seconds): (u32, u64),
        fixed: Option<Suffix>,
    ) -> Option<Record> {
        if before.is_some_and(Record::exists) {
            return None;
        }
        let (number, started) =
            before.map_or((0, 0), |old| (old.incarnation.number, old.incarnation.started));
        // The clock may have gone back, or not have moved since the last life began.
        let incarnation = Incarnation { number: number + 1, id, started: unix_seconds.max(started + 1) };
        let origin = before.and_then(|old| old.origin.clone());
        let suffix =
            fixed.unwrap_or(if before.is_some() { Suffix(id.min(u32::MAX - 1)) } else { Suffix::NONE });
        Some(Record { suffix, created_at: ticket, origin, ..Record::new(incarnation, Life::Creating) })
    }

    pub fn deleted(&self) -> Record {
        Record {
            suffix: self.suffix,
            shape: self.shape,
            origin: self.origin.clone(),
            ..Record::new(self.incarnation, Life::Deleted)
        }
    }

    pub fn exists(&self) -> bool {
        self.life != Life::Deleted
    }

    /// The `_revs_limit`, if the copies keep more history than it allows clients to see.
    pub fn short_history(&self) -> Option<u64> {
        self.settings.get("_revs_limit")?.as_u64().filter(|limit| *limit < MIN_HISTORY)
    }

    /// Whether revisions that were read under `before` may still be written to the copies.
    pub fn continues(&self, before: &Record) -> bool {
        let term = |record: &Record| (record.incarnation, record.exists(), record.purged_at);
        term(self) == term(before)
    }

    /// The `admins` of the database's `_security`.
    pub fn admins(&self) -> Option<&Value> {
        self.settings.get("_security")?.get("admins")
    }
}

/// The value that a copy gets for one of its database's settings.
pub fn stored_setting(name: &str, value: &Value) -> Value {
    match value.as_u64() {
        Some(limit) if name == "_revs_limit" => limit.max(MIN_HISTORY).into(),
        _ => value.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_life_has_a_later_start_time_whatever_the_clock_says() {
        let first = Record::created(None, 5, (77, 1000), None).unwrap();
        assert_eq!(Record::created(Some(&first), 6, (78, 2000), None), None);
        let second = Record::created(Some(&first.deleted()), 7, (79, 3), None).unwrap();
        assert_eq!([first.suffix, second.suffix, second.deleted().suffix], [0, 79, 79].map(Suffix));
        assert_eq!(second.incarnation, Incarnation { number: 2, id: 79, started: 1001 });
    }

    #[test]
    fn work_goes_on_across_a_setting_but_not_across_a_purge_or_a_deletion() {
        let record = Record::new(Incarnation::ADOPTED, Life::Live);
        assert!(Record { settings_at: 9, ..record.clone() }.continues(&record));
        assert!(!Record { purged_at: 9, ..record.clone() }.continues(&record));
        assert!(!record.deleted().continues(&record));
    }
}
