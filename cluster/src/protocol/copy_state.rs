//! What a database on a node is to the cluster, and whether it may answer.

use sectional_core::{NodeId, Range, Suffix};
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
    pub suffix: Suffix,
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
    /// The copy has missed purges that the record no longer has, so it cannot be brought to agree.
    Outdated,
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
        // No life but the present one is being made, so an empty copy of another is what a late request has left.
        Found::Unmarked { empty } if place.suffix != record.suffix => {
            let is_obsolete = *empty || (missed_deletion && place.suffix.is_none());
            return if is_obsolete { Verdict::Obsolete } else { Verdict::Stray(Stray::Unmarked) };
        }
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
    if (incarnation, place.suffix) != (record.incarnation, record.suffix) {
        return Verdict::Stray(Stray::OtherIncarnation);
    }
    if !record.exists() {
        return Verdict::Obsolete;
    }
    if label.settings_at > record.settings_at || label.purged_at > record.purged_at {
        return Verdict::Ahead;
    }
    if label.purged_at < record.forgotten_at {
        return Verdict::Outdated;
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Condition {
    #[error("it is whole")]
    Whole { id: CopyId, epoch: CopyId, unproven: bool },
    #[error("it is being filled")]
    Filling { id: CopyId, epoch: CopyId },
    #[error("it is not there, or is from an earlier life of its database")]
    Missing,
    #[error("it has no marker, and waits to be filled")]
    Blank,
    #[error("it has missed purges that are no longer kept, and waits to be made anew")]
    Outdated,
    #[error("{0}")]
    Stray(Stray),
    #[error("it could not be read, or brought to agree with its record")]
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
        matches!(
            self,
            Condition::Missing | Condition::Blank | Condition::Outdated | Condition::Filling { .. }
        )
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

/// How far a node may be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Each write that the node has missed is noted for its database.
    Open,
    /// A contact has begun, and the node is still being looked over. `lags` says that it may have missed any write.
    Returning {
        lags: bool,
    },
    /// An operator is taking the node out of use.
    Leaving,
    Down,
}

impl Standing {
    /// Whether the node may lack writes that are noted for no database.
    pub fn lags(self) -> bool {
        !matches!(self, Standing::Open | Standing::Returning { lags: false })
    }
}

/// All that decides whether a copy may be used.
#[derive(Debug, Clone, Copy)]
pub struct Facts {
    pub standing: Standing,
    /// Where the copy's database is in its life.
    pub life: Life,
    /// What a check against the present record has found, in the present contact with the node.
    pub checked: Option<Condition>,
    /// Whether the copy is known to have missed a write.
    pub has_missed: bool,
}

/// Whether a copy may be used, and if not, why. Its text is the reason that an operator is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum State {
    #[error("it is current")]
    Current,
    #[error("it has yet to be compared with the others, since it is new or its node was restarted")]
    Unproven,
    #[error("it has missed a write, and waits for a sync")]
    Missed,
    #[error("its node has been away")]
    Away,
    #[error("its node is being paused")]
    Leaving,
    #[error("its node is being looked over")]
    Returning,
    #[error("its node is down")]
    Down,
    #[error("its database is being created, or is deleted")]
    NotLive,
    #[error("it has yet to be checked against its database's record")]
    Unchecked,
    #[error("{0}")]
    Unfit(Condition),
}

/// The one judgement of a copy. The sidecar, the table of routes and `status` all go by it.
pub fn state(Facts { standing, life, checked, has_missed }: Facts) -> State {
    match (standing, checked) {
        (Standing::Down, _) => State::Down,
        _ if life != Life::Live => State::NotLive,
        (_, None) => State::Unchecked,
        (_, Some(condition)) if !condition.is_whole() => State::Unfit(condition),
        (_, Some(condition)) if condition.is_unproven() => State::Unproven,
        _ if has_missed => State::Missed,
        (Standing::Leaving, _) => State::Leaving,
        (Standing::Returning { lags: true }, _) => State::Away,
        (Standing::Returning { lags: false }, _) => State::Returning,
        (Standing::Open, _) => State::Current,
    }
}

impl State {
    pub fn rank(self) -> Rank {
        match self {
            State::Current => Rank::Current,
            State::Unproven | State::Missed | State::Away | State::Leaving | State::Returning => Rank::Behind,
            State::Down => Rank::Down,
            State::NotLive | State::Unchecked | State::Unfit(_) => Rank::Barred,
        }
    }

    /// Whether there is some sign that the copy lacks a write.
    pub fn is_suspect(self) -> bool {
        !matches!(self, State::Current | State::Returning)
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
            suffix: Suffix::NONE,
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
    fn a_copy_from_before_a_forgotten_purge_is_outdated() {
        let record = Record { purged_at: 9, forgotten_at: 6, ..Record::new(LIFE, Life::Live) };
        assert_eq!(edited(&record, |label| label.purged_at = 5), Verdict::Outdated);
        assert!(matches!(edited(&record, |label| label.purged_at = 6), Verdict::Ours(_)));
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
        let recreated = Record::created(Some(&adopted.deleted()), 4, (5, 6), None).unwrap();
        assert_eq!(edited(&recreated, |label| label.owner = None), Verdict::Obsolete);
    }

    #[test]
    fn older_settings_are_never_put_over_newer_ones() {
        assert_eq!(edited(&Record::new(LIFE, Life::Live), |label| label.settings_at = 1), Verdict::Ahead);
    }

    #[test]
    fn a_copy_under_another_lifes_name_is_never_ours() {
        let record = Record { suffix: Suffix(7), ..Record::new(LIFE, Life::Live) };
        assert_eq!(owned(&record, |_| ()), Verdict::Stray(Stray::OtherIncarnation));
        assert_eq!(owned(&record, |owner| owner.incarnation.number = 1), Verdict::Obsolete);
        let unmarked = [true, false].map(|empty| verdict(&record, |_| Found::Unmarked { empty }));
        assert_eq!(unmarked, [Verdict::Obsolete, Verdict::Stray(Stray::Unmarked)]);
    }

    #[test]
    fn a_copy_is_current_only_if_nothing_speaks_against_it() {
        let whole = |unproven| Some(Condition::Whole { id: 1, epoch: 1, unproven });
        let good =
            Facts { standing: Standing::Open, life: Life::Live, checked: whole(false), has_missed: false };
        for (facts, rank) in [
            (good, Rank::Current),
            (Facts { has_missed: true, ..good }, Rank::Behind),
            (Facts { checked: whole(true), ..good }, Rank::Behind),
            (Facts { standing: Standing::Returning { lags: false }, ..good }, Rank::Behind),
            (Facts { standing: Standing::Leaving, ..good }, Rank::Behind),
            (Facts { standing: Standing::Down, ..good }, Rank::Down),
            (Facts { checked: None, ..good }, Rank::Barred),
            (Facts { checked: Some(Condition::Outdated), ..good }, Rank::Barred),
            (Facts { life: Life::Creating, ..good }, Rank::Barred),
        ] {
            assert_eq!(state(facts).rank(), rank, "{facts:?}");
        }
    }
}
