//! The one budget for the memory that requests in flight take, beyond what every request needs.
//!
//! A request reserves memory before it takes it. The figures here say how much, and err high.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use sectional_core::Refusal;

use crate::http::limits;

/// A request that stays within this many bytes is small. A small request is served without a check of who
/// sent it, and may also use the part of the budget that is closed to large ones.
pub const SMALL: usize = 256 << 10;

/// What we keep for each document or key of a list: its place, its id, its row of the answer.
pub const PER_ITEM: usize = 512;

/// What a written document takes beyond `PER_ITEM`: its revision, and its delivery to the other copies.
pub const PER_WRITE: usize = 1024;

/// How many times a body is in memory at once while its request is served.
#[derive(Debug, Clone, Copy)]
pub enum Weight {
    /// The body is sent on unchanged, and all requests to nodes share the one buffer.
    PassedOn = 1,
    /// The body is also held in parts or with changes, which are on their way to two more copies.
    Edited = 4,
    /// The body is written out for each copy of each shard, 32 at a time, and into the catalogue.
    Broadcast = 40,
}

/// The most that JSON text takes as a tree of values, beyond its strings.
pub fn as_tree(json: &[u8]) -> usize {
    PER_ITEM * json.iter().filter(|byte| matches!(byte, b'[' | b'{' | b',' | b':')).count()
}

impl Weight {
    /// How many trees of values are made if such a body is parsed. A broadcast body needs more, since the
    /// catalogue clones and rereads it.
    pub fn trees(self) -> usize {
        if matches!(self, Weight::Broadcast) { 4 } else { 1 }
    }
}

pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn of(limit: usize) -> Arc<Budget> {
        Arc::new(Budget { limit, used: AtomicUsize::new(0) })
    }

    /// A share that holds nothing yet.
    pub fn share(self: &Arc<Budget>) -> Arc<Share> {
        Arc::new(Share { budget: self.clone(), held: AtomicUsize::new(0) })
    }

    /// The part of the budget that large requests may use. They leave an eighth, so that they cannot shut out
    /// the small ones.
    fn for_large(&self) -> usize {
        self.limit - self.limit / 8
    }
}

/// What one request has reserved. The memory returns to the budget when the request's last work has ended.
pub struct Share {
    budget: Arc<Budget>,
    held: AtomicUsize,
}

impl Share {
    pub fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed)
    }

    /// Reserves more, or refuses at once: with 413 if the request could never fit, and with 503 if other
    /// requests hold the memory that it needs.
    pub fn grow(&self, bytes: usize) -> Result<(), Refusal> {
        if bytes == 0 {
            return Ok(());
        }
        let (budget, total) = (&self.budget, self.held().saturating_add(bytes));
        let room = if total <= SMALL { budget.limit } else { budget.for_large() };
        if total > room {
            return Err(limits::too_large("the memory for one request", format!("{} MiB", room >> 20)));
        }
        let take = |used: usize| Some(used + bytes).filter(|used| *used <= room);
        if budget.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_err() {
            return Err(Refusal::unavailable(format!(
                "The sidecar is at its limit of {} MiB on the memory of requests in flight.",
                budget.limit >> 20
            )));
        }
        self.held.fetch_add(bytes, Ordering::Relaxed);
        Ok(())
    }

    /// Grows the share to `total` bytes in all. It is for data that takes the place of the request's body,
    /// and so can reuse the body's reservation.
    pub fn cover(&self, total: usize) -> Result<(), Refusal> {
        self.grow(total.saturating_sub(self.held()))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.held(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(result: Result<(), Refusal>) -> u16 {
        result.map_or_else(|refusal| refusal.status, |()| 200)
    }

    #[test]
    fn a_request_that_could_never_fit_gets_413_and_one_that_must_wait_503() {
        let budget = Budget::of(8 << 20);
        assert_eq!(status(budget.share().grow((7 << 20) + 1)), 413);
        assert_eq!(status(budget.share().grow(usize::MAX)), 413);
        let first = budget.share();
        first.grow(4 << 20).unwrap();
        assert_eq!(status(first.grow(4 << 20)), 413);
        assert_eq!(status(budget.share().grow(4 << 20)), 503);
        drop(first);
        assert_eq!(status(budget.share().grow(7 << 20)), 200);
    }

    #[test]
    fn large_requests_leave_room_for_small_ones() {
        let budget = Budget::of(8 << 20);
        let (large, small) = (budget.share(), [(); 5].map(|()| budget.share()));
        large.grow(7 << 20).unwrap();
        assert_eq!(small.each_ref().map(|share| status(share.grow(SMALL))), [200, 200, 200, 200, 503]);
    }
}
