//! The slots that this proxy has written to lately, and whether the other proxies know of them.
//!
//! While a proxy lists a slot, the others serve nothing unchecked that depends on it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use sectional_core::generations::{HEADER, Slot};
use tokio::time::Instant;

/// How long a slot stays listed after its last write. That outlasts a node's memory of a changed user.
const KEPT_FOR: Duration = Duration::from_secs(10);
/// In a long listing a slot stays this long for each that is listed. So over time at most two are added a second,
/// however many databases are written to.
const KEPT_FOR_EACH: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Listing {
    /// When each slot was last written to.
    written: BTreeMap<Slot, Instant>,
    pub last_write: Option<Instant>,
    /// Rises whenever the others must take the listing up anew.
    pub number: u64,
    /// A tenure of this proxy's lease, and the highest number that all others go by in it.
    pub heard: Option<(u64, u64)>,
    /// When the flag on the nodes keeps all others from serving anything unchecked.
    pub flagged: Option<Range<Instant>>,
}

impl Listing {
    /// Says whether any of the slots is new.
    pub fn add(&mut self, slots: &[Slot]) -> bool {
        let (now, before) = (Instant::now(), self.written.len());
        self.written.extend(slots.iter().map(|slot| (*slot, now)));
        let has_grown = self.written.len() > before;
        (self.last_write, self.number) = (Some(now), self.number + u64::from(has_grown));
        has_grown
    }

    pub fn is_empty(&self) -> bool {
        self.written.is_empty()
    }

    pub fn slots(&self) -> BTreeSet<Slot> {
        self.written.keys().copied().collect()
    }

    /// Whether no other proxy goes by what it remembers of the slots that were listed at `number`.
    pub fn is_known(&self, number: u64, tenure: Option<u64>) -> bool {
        self.is_empty()
            || self.heard.is_some_and(|(then, heard)| Some(then) == tenure && heard >= number)
            || self.flagged.as_ref().is_some_and(|span| span.contains(&Instant::now()))
    }

    /// Drops the slots that have not been written to for a while. None goes before the others have known of it.
    pub fn trim(&mut self, tenure: Option<u64>) {
        if self.is_known(self.number, tenure) {
            let (now, kept_for) = (Instant::now(), KEPT_FOR.max(KEPT_FOR_EACH * self.written.len() as u32));
            // Every reply depends on the slots of the header.
            self.written
                .retain(|slot, written| now < *written + if slot.0 < HEADER { KEPT_FOR } else { kept_for });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_new_slot_must_be_heard_of_and_only_in_one_tenure() {
        let mut listing = Listing::default();
        assert!(listing.add(&[Slot(9)]) && !listing.is_known(1, Some(0)));
        listing.heard = Some((0, 1));
        assert!(!listing.add(&[Slot(9)]) && listing.is_known(listing.number, Some(0)));
        assert_eq!([None, Some(1)].map(|tenure| listing.is_known(1, tenure)), [false; 2]);
        advance(KEPT_FOR).await;
        listing.trim(None);
        assert!(!listing.is_empty());
        listing.trim(Some(0));
        assert!(listing.is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn writes_to_many_databases_in_turn_stop_changing_the_listing() {
        let mut listing = Listing { heard: Some((0, u64::MAX)), ..Listing::default() };
        for write in 0..5000 {
            listing.add(&[Slot(HEADER + write % 500)]);
            advance(Duration::from_millis(100)).await;
            listing.trim(Some(0));
        }
        assert_eq!(listing.number, 500);
    }
}
