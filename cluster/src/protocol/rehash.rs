//! Finding the leaves of a user's record that only hold the same password in a new hash.
//!
//! A node that upgrades a hash at login writes a revision by itself. If the record is changed or
//! deleted through another node before that revision has spread, the two conflict. A node logs
//! nobody in from a record with a conflict, and a live leaf would undo a deletion.

use serde_json::{Map, Value};

use super::leaf::Leaf;

const METHOD: [&str; 3] = ["password_scheme", "pbkdf2_prf", "iterations"];
const HASH: [&str; 2] = ["derived_key", "password_sha"];

pub type Fields = Map<String, Value>;

/// One leaf of a user's record.
pub struct Version {
    pub leaf: Leaf,
    pub fields: Fields,
    /// The fields of the leaf's parent revision, unless that has been compacted away.
    pub parent: Option<Fields>,
}

/// Whether two records differ at most in how one password is hashed. A new password has a new salt.
fn is_same_user(a: &Fields, b: &Fields) -> bool {
    let differs = |name: &str| a.get(name) != b.get(name);
    let is_hashing =
        |name: &str| METHOD.contains(&name) || HASH.contains(&name) || matches!(name, "_rev" | "_revisions");
    a.contains_key("salt")
        && a.keys().chain(b.keys()).all(|name| is_hashing(name) || !differs(name))
        && (METHOD.into_iter().any(differs) || !HASH.into_iter().any(differs))
}

impl Version {
    fn is_rehash(&self) -> bool {
        self.leaf.live && self.parent.as_ref().is_some_and(|parent| is_same_user(&self.fields, parent))
    }

    fn gives_way_to(&self, other: &Version) -> bool {
        let is_twin = other.leaf.live && is_same_user(&self.fields, &other.fields);
        if is_twin {
            return self.leaf < other.leaf;
        }
        if !self.is_rehash() {
            return false;
        }
        let Some(parent) = self.leaf.history().nth(1) else { return false };
        if other.leaf.live {
            return other.leaf.includes(&parent);
        }
        // Only a deletion of the parent itself counts. A later deletion may be that of a conflict's
        // loser, by someone who chose to keep this leaf.
        other.leaf.history().nth(1) == Some(parent)
    }
}

/// The live leaves that can be deleted without losing anything that a client wrote.
pub fn superseded(versions: &[Version]) -> Vec<&Leaf> {
    let gives_way = |version: &&Version| versions.iter().any(|other| version.gives_way_to(other));
    versions
        .iter()
        .filter(|version| version.leaf.live)
        .filter(gives_way)
        .map(|version| &version.leaf)
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A child of revision `1-p`, with these changes to it.
    fn child(hash: &str, changes: Value) -> Version {
        let parent = json!({ "name": "ann", "roles": [], "salt": "s", "iterations": 10, "derived_key": "k" });
        let mut fields = parent.as_object().unwrap().clone();
        fields.extend(changes.as_object().unwrap().clone());
        let leaf = Leaf {
            live: !fields.contains_key("_deleted"),
            generation: 2,
            hashes: vec![hash.into(), "p".into()],
        };
        Version { leaf, fields, parent: parent.as_object().cloned() }
    }

    fn dropped_beside_a_rehash(other: Value) -> Vec<String> {
        let versions = [child("z", json!({ "iterations": 99, "derived_key": "l" })), child("a", other)];
        superseded(&versions).into_iter().map(Leaf::rev).collect()
    }

    #[test]
    fn a_rehash_gives_way_to_whatever_a_client_wrote() {
        for edit in [
            json!({ "salt": "t", "derived_key": "m" }),
            json!({ "roles": ["a"] }),
            json!({ "_deleted": true }),
        ] {
            assert_eq!(dropped_beside_a_rehash(edit), ["2-z"]);
        }
    }

    #[test]
    fn of_two_rehashes_the_winner_stays() {
        assert_eq!(dropped_beside_a_rehash(json!({ "iterations": 50, "derived_key": "m" })), ["2-a"]);
    }

    #[test]
    fn a_rehash_stays_once_its_rival_has_been_deleted() {
        let mut loser = child("a", json!({ "_deleted": true }));
        loser.leaf = Leaf { live: false, generation: 3, hashes: ["x", "a", "p"].map(String::from).into() };
        assert!(superseded(&[child("z", json!({ "iterations": 99, "derived_key": "l" })), loser]).is_empty());
    }

    #[test]
    fn a_conflict_between_clients_stays() {
        let versions = [child("a", json!({ "roles": ["a"] })), child("b", json!({ "derived_key": "other" }))];
        assert!(superseded(&versions).is_empty());
    }
}
