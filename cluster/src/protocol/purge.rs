//! A purge as the catalogue keeps it, and which revisions it removes from a copy that lags.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::NodeId;
use serde::{Deserialize, Serialize};

use super::leaf::Leaf;
use super::record::Ticket;

/// What is purged of one document.
///
/// A node purges only leaves. On a copy that lags, the leaf is an ancestor of the purged revision.
/// That ancestor must be purged too, or sync would bring the document back.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Purged {
    /// The leaves that the client named.
    pub revs: Vec<String>,
    /// The ancestors of `revs` that are in the history of no remaining leaf.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub ancestors: BTreeSet<String>,
    /// If no leaf remains, the generation at which the known history begins, and otherwise zero. A
    /// leaf of a lower generation is purged too.
    #[serde(default)]
    pub below: u64,
}

/// One request's removals, which replication would not carry to other copies.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Purge {
    /// The database's purge before this one, or zero.
    pub previous: Ticket,
    pub docs: BTreeMap<String, Purged>,
    /// Deleted `_local` documents.
    pub locals: BTreeSet<String>,
    /// The nodes that still need the purge, if the others are known to have had it.
    pub only_on: Option<BTreeSet<NodeId>>,
}

/// The newest purge that can be forgotten, with all before it, so that `keep` purges of documents
/// and `keep` deletions of `_local` documents stay.
///
/// Any member of a database can delete `_local` documents, so those deletions never push out a
/// purge of documents.
pub fn surplus(of_docs: &[Ticket], of_locals: &[Ticket], keep: usize) -> Option<Ticket> {
    let comes_first = |ticket: &&Ticket| of_docs.first().is_none_or(|first| *ticket < first);
    of_docs.iter().rev().nth(keep).max(of_locals.iter().rev().skip(keep).find(comes_first)).copied()
}

impl Purged {
    /// Plans the purge of `revs`, given the leaves of all copies. Also returns the revisions among
    /// `revs` that a single server would remove.
    pub fn plan(revs: Vec<String>, leaves: &[Leaf]) -> (Purged, Vec<String>) {
        let is_tip = |leaf: &&Leaf| !leaves.iter().any(|other| other.descends_from(leaf));
        let (going, staying): (Vec<&Leaf>, Vec<&Leaf>) =
            leaves.iter().filter(is_tip).partition(|leaf| revs.contains(&leaf.rev()));
        let kept: BTreeSet<String> = staying.iter().flat_map(|leaf| leaf.history()).collect();
        let ancestors =
            going.iter().flat_map(|leaf| leaf.history().skip(1)).filter(|rev| !kept.contains(rev));
        let oldest =
            going.iter().map(|leaf| (leaf.generation + 1).saturating_sub(leaf.hashes.len() as u64)).min();
        let below = if staying.is_empty() { oldest.unwrap_or(0) } else { 0 };
        let removed: BTreeSet<String> = going.iter().map(|leaf| leaf.rev()).collect();
        // A revision that none of these copies has is left out, since its ancestors are not known. If it were
        // purged, a copy that is away would lose it, and the others would keep an older one for good.
        let revs = Vec::from_iter(removed);
        (Purged { ancestors: ancestors.collect(), below, revs: revs.clone() }, revs)
    }

    /// Whether `revs_for` could name more than `revs`.
    pub fn reaches_back(&self) -> bool {
        !self.ancestors.is_empty() || self.below > 1
    }

    /// The revisions to purge on a copy that has these leaves.
    pub fn revs_for(&self, leaves: &[Leaf]) -> BTreeSet<String> {
        let is_ancestor = |leaf: &&Leaf| leaf.generation < self.below || self.ancestors.contains(&leaf.rev());
        leaves.iter().filter(is_ancestor).map(Leaf::rev).chain(self.revs.iter().cloned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(generation: u64, hashes: &str) -> Leaf {
        Leaf { live: true, generation, hashes: hashes.chars().map(String::from).collect() }
    }

    #[test]
    fn a_lagging_copy_loses_the_ancestor_of_a_purged_revision() {
        let (purged, removed) = Purged::plan(vec!["3-c".into()], &[leaf(3, "cba"), leaf(2, "ba")]);
        assert_eq!(removed, ["3-c"]);
        assert!(purged.revs_for(&[leaf(1, "a")]).contains("1-a"));
        assert!(!purged.revs_for(&[leaf(1, "x")]).contains("1-x"));
    }

    #[test]
    fn an_ancestor_of_a_remaining_branch_stays() {
        let (purged, _) = Purged::plan(vec!["3-c".into()], &[leaf(3, "cba"), leaf(2, "xa")]);
        assert_eq!(purged.ancestors, ["2-b".to_string()].into());
    }

    #[test]
    fn a_revision_that_one_copy_has_superseded_is_not_reported_as_purged() {
        assert!(Purged::plan(vec!["1-a".into()], &[leaf(1, "a"), leaf(2, "ba")]).1.is_empty());
    }

    #[test]
    fn a_revision_that_no_copy_has_shown_is_purged_on_none() {
        let (purged, removed) = Purged::plan(vec!["3-c".into()], &[leaf(1, "a")]);
        assert!(removed.is_empty() && purged.revs_for(&[leaf(3, "cba")]).is_empty());
    }

    #[test]
    fn history_that_was_stemmed_away_goes_with_the_whole_document() {
        let (purged, _) = Purged::plan(vec!["9-i".into()], &[leaf(9, "ih")]);
        assert!(purged.revs_for(&[leaf(2, "ba")]).contains("2-b"));
    }

    #[test]
    fn deleted_local_documents_push_out_only_their_own_kind() {
        assert_eq!(surplus(&[], &[1, 2, 3, 4], 2), Some(2));
        assert_eq!(surplus(&[2], &[1, 3, 4, 5, 6], 2), Some(1));
        assert_eq!(surplus(&[1], &[2, 3, 4, 5], 2), None);
        assert_eq!(surplus(&[2, 4, 5], &[1, 3], 2), Some(2));
    }
}
