//! Making a record for copies that have none, because they predate the catalogue or it was lost.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::{NodeId, Range};
use serde_json::Value;

use super::copy_state::Found;
use super::marker::Label;
use super::record::{Incarnation, Life, Origin, Record};

/// What is at one place where the map expects a copy.
#[derive(Debug, Clone)]
pub struct Sighting {
    pub place: (NodeId, Range),
    pub found: Found,
    pub boot: Option<String>,
    pub settings: BTreeMap<String, Value>,
}

/// What the ledger of format 1 says is still owed to a database's copies: deletions and settings.
#[derive(Debug, Clone, Default)]
pub struct Debts {
    pub deleted: BTreeSet<(NodeId, Range)>,
    pub spare: BTreeSet<(NodeId, Range)>,
    pub settings: BTreeMap<String, Value>,
}

#[derive(Debug, PartialEq)]
pub struct Adoption {
    pub record: Record,
    /// The unmarked copies that count as whole. Any other unmarked copy is blank, and its shard has
    /// a copy with the data.
    pub whole: Vec<(NodeId, Range)>,
}

impl Sighting {
    fn label(&self) -> Option<&Label> {
        match &self.found {
            Found::Marked(label) => Some(label),
            _ => None,
        }
    }

    /// Whether the copy's marker names its owner.
    pub fn is_owned(&self) -> bool {
        self.label().is_some_and(|label| label.owner.is_some())
    }

    fn incarnation(&self) -> Incarnation {
        self.label()
            .and_then(|label| label.owner.as_ref())
            .map_or(Incarnation::ADOPTED, |owner| owner.incarnation)
    }
}

/// Builds a record from what the copies of cluster `uuid` show. Without such copies, the result is
/// a deleted record if the ledger owes a deletion, and otherwise `None`.
pub fn adopt(uuid: &str, system: bool, sightings: &[Sighting], debts: Debts) -> Option<Adoption> {
    let is_ours = |sighting: &&Sighting| match sighting.label().and_then(|label| label.owner.as_ref()) {
        Some(owner) => owner.cluster.as_ref().is_none_or(|cluster| cluster == uuid),
        None => sighting.found != Found::Absent && !debts.deleted.contains(&sighting.place),
    };
    let mut copies: Vec<&Sighting> = sightings.iter().filter(is_ours).collect();
    let boots = sightings.iter().filter_map(|sighting| sighting.boot.clone()).collect();
    let origin = Some(Origin { boots, deleted: debts.deleted.clone() });
    let Some(incarnation) = copies.iter().map(|copy| copy.incarnation()).max() else {
        let record = Record { origin, ..Record::new(Incarnation::ADOPTED, Life::Deleted) };
        return (!debts.deleted.is_empty()).then_some(Adoption { record, whole: Vec::new() });
    };
    copies.retain(|copy| copy.incarnation() == incarnation);
    let has_data = |copy: &Sighting| match &copy.found {
        Found::Marked(label) => !label.marker.filling,
        found => *found == Found::Unmarked { empty: false } && !system,
    };
    let is_whole = |copy: &Sighting| {
        let mut siblings = copies.iter().filter(|other| other.place.1 == copy.place.1);
        has_data(copy) || (copy.label().is_none() && !siblings.any(|other| has_data(other)))
    };
    let newest = |ticket: fn(&Label) -> u64| copies.iter().filter_map(|copy| copy.label()).map(ticket).max();
    let (settings_at, purged_at) =
        (newest(|label| label.settings_at).unwrap_or(0), newest(|label| label.purged_at).unwrap_or(0));
    let is_newest = |copy: &Sighting| copy.label().map_or(0, |label| label.settings_at) == settings_at;
    let voters: Vec<&Sighting> =
        copies.iter().copied().filter(|copy| is_whole(copy) && is_newest(copy)).collect();
    let votes = |copy: &Sighting| voters.iter().filter(|other| other.settings == copy.settings).count();
    let mut settings = voters
        .iter()
        .rev()
        .max_by_key(|copy| votes(copy))
        .map_or_else(BTreeMap::new, |copy| copy.settings.clone());
    let is_old = copies.iter().all(|copy| copy.label().is_none_or(|label| label.owner.is_none()));
    if is_old {
        settings.extend(debts.settings);
    }
    let record = Record {
        settings,
        // At least 1, so that every copy from before the catalogue is given the settings once.
        settings_at: settings_at.max(1),
        purged_at,
        forgotten_at: purged_at,
        spare: if is_old { debts.spare } else { BTreeSet::new() },
        origin: if incarnation == Incarnation::ADOPTED { origin } else { None },
        ..Record::new(incarnation, Life::Live)
    };
    let unmarked = copies.iter().filter(|copy| copy.label().is_none() && is_whole(copy));
    Some(Adoption { record, whole: unmarked.map(|copy| copy.place.clone()).collect() })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::marker::Marker;
    use super::*;

    fn sighting(node: &str, found: Found, security: &str) -> Sighting {
        let settings = [("_security".to_string(), json!(security))].into();
        Sighting { place: (node.parse().unwrap(), Range::ALL), found, boot: None, settings }
    }

    fn marked() -> Found {
        Found::Marked(Label::bare(Marker { id: 1, filling: false, leaving: false }).into())
    }

    #[test]
    fn the_lock_that_most_copies_have_is_kept_unless_the_ledger_has_a_later_one() {
        let copies = [
            sighting("a", marked(), "open"),
            sighting("b", marked(), "locked"),
            sighting("c", marked(), "locked"),
        ];
        let security =
            |debts| adopt("u", false, &copies, debts).unwrap().record.settings["_security"].clone();
        assert_eq!(security(Debts::default()), "locked");
        let settings = [("_security".to_string(), json!("later"))].into();
        assert_eq!(security(Debts { settings, ..Debts::default() }), "later");
    }

    #[test]
    fn a_copy_that_missed_a_deletion_does_not_bring_its_database_back() {
        let copies = [sighting("a", marked(), ""), sighting("b", Found::Absent, "")];
        let debts = Debts { deleted: [copies[0].place.clone()].into(), ..Debts::default() };
        assert_eq!(adopt("u", false, &copies, debts).unwrap().record.life, Life::Deleted);
        assert_eq!(adopt("u", false, &copies[1..], Debts::default()), None);
    }

    #[test]
    fn an_empty_copy_is_whole_only_if_no_other_has_data() {
        let [empty, full] = [true, false].map(|empty| Found::Unmarked { empty });
        let whole = |other| {
            let copies = [sighting("a", empty.clone(), ""), sighting("b", other, "")];
            adopt("u", false, &copies, Debts::default()).unwrap().whole.len()
        };
        assert_eq!([whole(empty.clone()), whole(full), whole(marked())], [2, 1, 0]);
    }
}
