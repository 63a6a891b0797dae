//! What a database on a node is to the cluster, and whether it may answer.

use sectional_core::{NodeId, Range};
use serde::Serialize;

use super::marker::{CopyId, Label, Owner};
use super::record::{Incarnation, Life, Record, Ticket};

/// How fit a copy is to answer, best first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Rank {
    /// The copy agrees with its record, and is not known to lack a write.
    Current,
    /// The copy may lack writes. It is read only if no current copy is up.
    Behind,
    /// The copy's node is down.
    Down,
    /// The copy is not known to agree with its database's record, or is being filled. It is never used.
    Barred,
}

/// What was found under a copy's name.
#[derive(Debug, Clone, PartialEq)]
pub enum Found {
    Absent,
    Unmarked { empty: bool },
    Marked(Box<Label>),
}

/// Where a copy was looked for.
pub struct Place<'a> {
    /// The value for [`Owner::cluster`]: the cluster's uuid, unless its map has none of its own.
    pub cluster: Option<&'a str>,
    pub uuid: &'a str,
    pub node: &'a NodeId,
    pub range: Range,
    /// Whether the database is one of CouchDB's own, which a node makes by itself.
    pub system: bool,
    /// Identifies the node's present run (the time since its last start), if the node can tell.
    pub boot: Option<&'a str>,
}

impl Place<'_> {
    pub fn owner(&self, incarnation: Incarnation) -> Owner {
        Owner {
            cluster: self.cluster.map(String::from),
            incarnation,
            range: self.range,
            node: self.node.clone(),
        }
    }
}

/// Why no record accounts for a copy. Such a copy is never read, synced or deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Stray {
    #[error("it belongs to another cluster")]
    OtherCluster,
    #[error("it is from a creation of the database that was never recorded")]
    OtherIncarnation,
    #[error("it is marked for another range")]
    OtherRange,
    #[error("it has documents, and no marker that ties it to the database")]
    Unmarked,
    #[error("its database has no record")]
    Unrecorded,
    #[error("the map has no such copy on this node")]
    NotInMap,
}

/// What a copy of the present incarnation needs before it agrees with its record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Needs {
    pub owner: bool,
    /// The copy was cloned from another node. It needs its own id, since the original's checkpoints
    /// do not hold for it.
    pub identity: bool,
    pub epoch: bool,
    pub settings: bool,
    pub purges: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Absent,
    /// The copy has no marker, because its creation was cut short or its node made it. It can be
    /// marked and filled.
    Blank,
    /// The copy predates the catalogue and has documents but no marker, so it is taken as it is.
    Inherited,
    /// The copy is from an incarnation whose deletion is recorded.
    Obsolete,
    Stray(Stray),
    /// The copy has had a change that the record does not know of.
    Ahead,
    Ours(Needs),
}

/// Compares what is on a node with the record.
pub fn examine(found: &Found, place: &Place, record: &Record) -> Verdict {
    let origin = record.origin.as_ref();
    let is_adopted_life = origin.is_some() && record.incarnation == Incarnation::ADOPTED;
    let missed_deletion =
        origin.is_some_and(|origin| origin.deleted.contains(&(place.node.clone(), place.range)));
    let label = match found {
        Found::Absent => return Verdict::Absent,
        Found::Marked(label) => label,
        Found::Unmarked { .. } if place.system && record.exists() => return Verdict::Blank,
        Found::Unmarked { .. } if place.system => return Verdict::Stray(Stray::Unmarked),
        Found::Unmarked { empty: true } if record.exists() => return Verdict::Blank,
        Found::Unmarked { empty: true } => return Verdict::Obsolete,
        Found::Unmarked { empty: false } => {
            return match record.life {
                _ if missed_deletion => Verdict::Obsolete,
                Life::Deleted if is_adopted_life => Verdict::Obsolete,
                Life::Live if is_adopted_life => Verdict::Inherited,
                // Only a database that is older than the catalogue had unmarked copies in an earlier life.
                Life::Live if origin.is_none() => Verdict::Blank,
                _ => Verdict::Stray(Stray::Unmarked),
            };
        }
    };
    let incarnation = match &label.owner {
        Some(owner) if owner.cluster.as_ref().is_some_and(|uuid| uuid != place.uuid) => {
            return Verdict::Stray(Stray::OtherCluster);
        }
        Some(owner) if owner.range != place.range => return Verdict::Stray(Stray::OtherRange),
        Some(owner) => owner.incarnation,
        None if missed_deletion => return Verdict::Obsolete,
        None if origin.is_some() => Incarnation::ADOPTED,
        None => return Verdict::Stray(Stray::OtherIncarnation),
    };
    if incarnation.number < record.incarnation.number {
        return Verdict::Obsolete;
    }
    if incarnation.number > record.incarnation.number {
        return Verdict::Ahead;
    }
    if incarnation != record.incarnation {
        return Verdict::Stray(Stray::OtherIncarnation);
    }
    if !record.exists() {
        return Verdict::Obsolete;
    }
    if label.settings_at > record.settings_at || label.purged_at > record.purged_at {
        return Verdict::Ahead;
    }
    let cloned = label.owner.as_ref().is_some_and(|owner| owner.node != *place.node);
    let restarted = place.boot.is_some_and(|boot| match &label.owner {
        Some(_) => label.boot.as_deref() != Some(boot),
        None => !origin.is_some_and(|origin| origin.boots.contains(boot)),
    });
    Verdict::Ours(Needs {
        owner: label.owner.is_none() || cloned,
        identity: cloned,
        epoch: restarted || cloned,
        settings: label.settings_at < record.settings_at,
        purges: label.purged_at < record.purged_at,
    })
}

/// What a check found a copy to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Whole {
        id: CopyId,
        epoch: CopyId,
        unproven: bool,
    },
    Filling {
        id: CopyId,
        epoch: CopyId,
    },
    /// The copy is not there, or is from an earlier incarnation.
    Missing,
    /// The copy is there, and has no marker.
    Blank,
    Stray(Stray),
    /// The copy could not be read, or could not be brought to agree with its record.
    Unsettled,
}

impl Condition {
    pub fn of(label: &Label) -> Condition {
        let (id, epoch) = (label.marker.id, label.epoch());
        match label.marker.filling {
            true => Condition::Filling { id, epoch },
            false => Condition::Whole { id, epoch, unproven: label.unproven },
        }
    }

    pub fn is_whole(self) -> bool {
        matches!(self, Condition::Whole { .. })
    }

    /// Whether the copy still has to be made, or filled, from another copy.
    pub fn is_lacking(self) -> bool {
        matches!(self, Condition::Missing | Condition::Blank | Condition::Filling { .. })
    }

    pub fn is_unproven(self) -> bool {
        matches!(self, Condition::Whole { unproven: true, .. })
    }

    /// The copy's id and its epoch, if it agrees with its record.
    pub fn ids(self) -> Option<(CopyId, CopyId)> {
        match self {
            Condition::Whole { id, epoch, .. } | Condition::Filling { id, epoch } => Some((id, epoch)),
            _ => None,
        }
    }
}

/// The parts of a record that a check depends on: the incarnation, whether the database exists, and
/// the tickets of its settings and last purge. The check holds until one of these changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Terms(Incarnation, bool, Ticket, Ticket);

impl Terms {
    pub fn of(record: &Record) -> Terms {
        Terms(record.incarnation, record.exists(), record.settings_at, record.purged_at)
    }
}

/// Ranks a copy. `checked` is the result of a check against the present record, made since the node
/// was last away. `lags` says that the copy is known to have missed a write.
pub fn rank(is_down: bool, life: Life, checked: Option<Condition>, lags: bool) -> Rank {
    match checked {
        _ if is_down => Rank::Down,
        _ if life != Life::Live => Rank::Barred,
        Some(Condition::Whole { unproven, .. }) if unproven || lags => Rank::Behind,
        Some(Condition::Whole { .. }) => Rank::Current,
        _ => Rank::Barred,
    }
}

#[cfg(test)]
mod tests {
    use super::super::marker::Marker;
    use super::super::record::Origin;
    use super::*;

    const LIFE: Incarnation = Incarnation { number: 2, id: 7, started: 9 };

    fn verdict(record: &Record, found: impl FnOnce(Label) -> Found) -> Verdict {
        let node = "a".parse().unwrap();
        let place = Place {
            cluster: Some("u"),
            uuid: "u",
            node: &node,
            range: Range::ALL,
            system: false,
            boot: Some("1"),
        };
        let label = Label::bare(Marker { id: 1, filling: false, leaving: false });
        let label = Label { owner: Some(place.owner(LIFE)), boot: Some("1".into()), ..label };
        examine(&found(label), &place, record)
    }

    fn edited(record: &Record, edit: impl FnOnce(&mut Label)) -> Verdict {
        verdict(record, |mut label| {
            edit(&mut label);
            Found::Marked(label.into())
        })
    }

    fn owned(record: &Record, edit: impl FnOnce(&mut Owner)) -> Verdict {
        edited(record, |label| edit(label.owner.as_mut().unwrap()))
    }

    #[test]
    fn a_restored_copy_needs_the_lock_the_purges_and_a_new_epoch() {
        let record = Record { settings_at: 5, purged_at: 6, ..Record::new(LIFE, Life::Live) };
        let needs = Needs { epoch: true, settings: true, purges: true, ..Needs::default() };
        assert_eq!(edited(&record, |label| label.boot = Some("0".into())), Verdict::Ours(needs));
    }

    #[test]
    fn a_clone_gets_an_identity_of_its_own() {
        let needs = Needs { owner: true, identity: true, epoch: true, ..Needs::default() };
        let clone = owned(&Record::new(LIFE, Life::Live), |owner| owner.node = "b".parse().unwrap());
        assert_eq!(clone, Verdict::Ours(needs));
    }

    #[test]
    fn only_a_recorded_deletion_makes_a_copy_obsolete() {
        let (live, deleted) = (Record::new(LIFE, Life::Live), Record::new(LIFE, Life::Deleted));
        assert_eq!(owned(&deleted, |_| ()), Verdict::Obsolete);
        assert_eq!(owned(&live, |owner| owner.incarnation.number = 1), Verdict::Obsolete);
        assert_eq!(owned(&deleted, |owner| owner.incarnation.number = 3), Verdict::Ahead);
        assert_eq!(
            owned(&deleted, |owner| owner.incarnation.id = 8),
            Verdict::Stray(Stray::OtherIncarnation)
        );
        assert_eq!(
            owned(&deleted, |owner| owner.cluster = Some("v".into())),
            Verdict::Stray(Stray::OtherCluster)
        );
        assert_eq!(edited(&deleted, |label| label.owner = None), Verdict::Stray(Stray::OtherIncarnation));
        assert_eq!(verdict(&deleted, |_| Found::Unmarked { empty: false }), Verdict::Stray(Stray::Unmarked));
    }

    #[test]
    fn a_copy_from_before_the_catalogue_belongs_to_the_adopted_life_alone() {
        let origin = Some(Origin { boots: ["1".into()].into(), ..Origin::default() });
        let adopted = Record { origin, ..Record::new(Incarnation::ADOPTED, Life::Live) };
        let stamped = Verdict::Ours(Needs { owner: true, ..Needs::default() });
        assert_eq!(edited(&adopted, |label| label.owner = None), stamped);
        let recreated = Record::created(Some(&adopted.deleted()), 4, 5, 6).unwrap();
        assert_eq!(edited(&recreated, |label| label.owner = None), Verdict::Obsolete);
    }

    #[test]
    fn older_settings_are_never_put_over_newer_ones() {
        assert_eq!(edited(&Record::new(LIFE, Life::Live), |label| label.settings_at = 1), Verdict::Ahead);
    }

    #[test]
    fn a_copy_that_was_not_checked_does_not_answer() {
        let whole = Some(Condition::Whole { id: 1, epoch: 1, unproven: false });
        assert_eq!(rank(false, Life::Live, whole, false), Rank::Current);
        assert_eq!(rank(false, Life::Live, whole, true), Rank::Behind);
        assert_eq!(rank(false, Life::Live, None, false), Rank::Barred);
        assert_eq!(rank(false, Life::Deleted, whole, false), Rank::Barred);
    }
}
