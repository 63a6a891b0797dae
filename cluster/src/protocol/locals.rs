//! Which version of a `_local` document a shard's copies should all have. It has no history to go by.

use super::repair::Seen;

/// The copy whose version counts, or `None` if the document should be on none. `revs` says how often each whole
/// copy's version was written, if it has one. The shard has `n` copies.
///
/// A deletion leaves no trace, so a restored copy has documents that were deleted since. Those are told by being on
/// that copy alone, while all others are above suspicion. An acknowledged write would be on one of them.
pub fn source(seen: &[Seen], revs: &[Option<u64>], n: usize) -> Option<usize> {
    let best = (0..seen.len()).rev().max_by_key(|at| (revs[*at], !seen[*at].suspect))?;
    let others_lack_it = (0..seen.len()).all(|at| at == best || (revs[at].is_none() && !seen[at].suspect));
    let was_deleted = seen.len() == n && n > 1 && seen[best].condition.is_unproven() && others_lack_it;
    (revs[best].is_some() && !was_deleted).then_some(best)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::copy_state::Condition;

    #[test]
    fn a_document_goes_only_if_a_restored_copy_alone_has_it_and_the_others_are_current() {
        let seen =
            |unproven, suspect| Seen { condition: Condition::Whole { id: 1, epoch: 1, unproven }, suspect };
        let (current, behind, restored) = (seen(false, false), seen(false, true), seen(true, true));
        assert_eq!(source(&[restored, current, current], &[Some(1), None, None], 3), None);
        assert_eq!(source(&[restored, current, behind], &[Some(1), None, None], 3), Some(0));
        assert_eq!(source(&[restored, current], &[Some(1), None], 3), Some(0));
        assert_eq!(source(&[current, current, behind], &[None, Some(1), Some(2)], 3), Some(2));
        assert_eq!(source(&[behind, current, current], &[Some(2); 3], 3), Some(1));
    }
}
