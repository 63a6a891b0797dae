//! Telling a leaf that a copy merely kept by lagging from a true conflict, once the history between them is cut.
//!
//! A copy keeps only so many revisions behind each leaf. An older leaf on another copy then looks like a conflict,
//! and would bring a deleted document back.

use std::collections::BTreeSet;

use super::leaf::Leaf;
use super::membership::is_majority;
use super::record::MIN_HISTORY;

/// Whether any of these revisions, each as `N-hash`, can have outgrown another.
pub fn are_far_apart<'a>(revs: impl Iterator<Item = &'a String>) -> bool {
    let generations = BTreeSet::from_iter(revs.filter_map(|rev| rev.split_once('-')?.0.parse::<u64>().ok()));
    generations.first().zip(generations.last()).is_some_and(|(low, high)| high - low >= MIN_HISTORY)
}

/// Whether a live leaf is older than all the history that a longer branch still has, and so may be its ancestor.
pub fn is_outgrown_by(leaf: &Leaf, other: &Leaf) -> bool {
    let kept = other.hashes.len() as u64;
    leaf.live && kept >= MIN_HISTORY && other.generation.saturating_sub(kept) >= leaf.generation
}

/// What becomes of an outgrown leaf that a copy lacks.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    /// It is sent, as any other.
    Send,
    /// Another copy has a descendant, which is sent in its place.
    Withhold,
    /// It is set aside, and purged where it is.
    SetAside,
}

/// `all` are the leaves of every copy that was read. `holders` of the shard's `n` copies have `leaf` among theirs. An
/// acknowledged conflict is on a majority.
pub fn fate(leaf: &Leaf, all: &[&Leaf], holders: usize, n: usize) -> Fate {
    match all.iter().any(|other| is_outgrown_by(leaf, other)) && !is_majority(holders, n) {
        false => Fate::Send,
        true if all.iter().any(|other| other.descends_from(leaf)) => Fate::Withhold,
        true => Fate::SetAside,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A leaf of the one branch, with this much history.
    fn leaf(generation: u64, kept: u64) -> Leaf {
        let hashes = (1..=generation).rev().take(kept as usize).map(|at| at.to_string());
        Leaf { live: true, generation, hashes: hashes.collect() }
    }

    #[test]
    fn only_a_leaf_behind_a_cut_history_and_on_a_minority_is_set_aside() {
        let (old, far) = (leaf(5, 5), leaf(1005, 1000));
        assert_eq!(fate(&old, &[&old, &far], 1, 3), Fate::SetAside);
        assert_eq!(fate(&old, &[&old, &far], 2, 3), Fate::Send);
        assert_eq!(fate(&old, &[&old, &leaf(9, 9), &far], 1, 3), Fate::Withhold);
        assert_eq!(fate(&old, &[&old, &leaf(1004, 1000)], 1, 3), Fate::Send);
        assert_eq!(
            fate(&old, &[&old, &leaf(1005, 3)], 1, 3),
            Fate::Send,
            "a client sent it without its history"
        );
        assert!(are_far_apart([old.rev(), far.rev()].iter()) && !are_far_apart([far.rev()].iter()));
    }
}
