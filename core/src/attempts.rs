//! The order in which nginx tries a shard's copies and the sidecar for one request. Times are in milliseconds.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::route::Access;
use crate::route_table::Vouch;

/// How long a worker passes over a peer that has failed, or has been slow.
const PASS_OVER_MS: u64 = 2000;

/// Where an attempt goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// The copy at this position in the shard.
    Copy(usize),
    /// The sidecar.
    Sidecar,
}

/// How a node or the sidecar has lately served one worker.
#[derive(Debug, Default)]
pub struct Conduct {
    failed_until: AtomicU64,
    slow_until: AtomicU64,
}

impl Conduct {
    /// Has the worker try others first for a while.
    pub fn note_failure(&self, now: u64) {
        self.failed_until.store(now + PASS_OVER_MS, Ordering::Relaxed);
    }

    /// Has the worker start its reads at the next copy for a while.
    pub fn note_slowness(&self, now: u64) {
        self.slow_until.store(now + PASS_OVER_MS, Ordering::Relaxed);
    }

    #[inline]
    fn has_failed(&self, now: u64) -> bool {
        now < self.failed_until.load(Ordering::Relaxed)
    }
}

/// A request that one copy can answer.
pub trait Direct {
    /// A bit for each of the shard's copies that the table of routes allows.
    fn allowed(&self) -> u64;
    /// Whether it reads or writes.
    fn access(&self) -> Access;
    /// How many copies a write to the shard waits for.
    fn w(&self) -> usize;
    /// The conduct of a copy's node, unless the worker has no way to reach it.
    fn conduct(&self, copy: usize) -> Option<&Conduct>;
}

/// Whether a copy may be asked before the sidecar. A write waits only for the first `w` current copies, so a read
/// of a later one could miss it. That holds even once a copy before it is left out, since a write that was
/// acknowledged earlier may still be on its way there.
#[inline]
fn is_in_line(direct: &impl Direct, copy: usize) -> bool {
    let is_first = direct.allowed() & ((1 << copy) - 1) == 0;
    is_first || copy < direct.w() || direct.access() == Access::Write || direct.w() == 1
}

/// What one request has tried so far.
#[derive(Debug, Default)]
pub struct Attempts {
    /// A bit for each copy that was tried.
    tried: u64,
    sidecar_tried: bool,
    /// Whether the sidecar is tried before any more copies. It is set when only the sidecar can settle a
    /// doubt, as with a map that may be old or a copy that lacks the database.
    pub sidecar_next: bool,
    /// No copy is tried from this time on.
    pub vouched_until: u64,
    /// How many copies answered that they have no such database.
    pub absent: usize,
}

impl Attempts {
    /// Allowed copies in the map's order, then the sidecar, then those that were failing. A copy that is not in line
    /// is left to the sidecar, if there has ever been one.
    #[inline]
    pub fn next(&mut self, direct: Option<&impl Direct>, sidecar: &Conduct, now: u64) -> Option<Target> {
        let copy = |even_failing: bool| self.find(direct?, even_failing, now);
        let sidecar_if = |wanted: bool| (wanted && !self.sidecar_tried).then_some(Target::Sidecar);
        let in_line = |copy: &usize| direct.is_some_and(|direct| is_in_line(direct, *copy));
        let may_be_last = |copy: &usize| self.vouched_until == Vouch::NOT_NEEDED.until || in_line(copy);
        let target = sidecar_if(self.sidecar_next)
            .or_else(|| copy(false).filter(in_line).map(Target::Copy))
            .or_else(|| sidecar_if(!sidecar.has_failed(now)))
            .or_else(|| {
                copy(false).filter(may_be_last).or_else(|| copy(true).filter(may_be_last)).map(Target::Copy)
            })
            .or_else(|| sidecar_if(true))?;
        match target {
            Target::Copy(copy) => self.tried |= 1 << copy,
            Target::Sidecar => self.sidecar_tried = true,
        }
        Some(target)
    }

    /// The first allowed copy that has not been tried.
    #[inline]
    pub fn find(&self, direct: &impl Direct, even_failing: bool, now: u64) -> Option<usize> {
        let mut left = if now < self.vouched_until { direct.allowed() & !self.tried } else { 0 };
        while left != 0 {
            let copy = left.trailing_zeros() as usize;
            if direct.conduct(copy).is_some_and(|conduct| even_failing || !conduct.has_failed(now)) {
                return Some(copy);
            }
            left &= left - 1;
        }
        None
    }

    /// Whether any attempt went to a node.
    pub fn has_tried_a_copy(&self) -> bool {
        self.tried != 0
    }

    /// Whether no attempt has been made.
    pub fn is_first(&self) -> bool {
        self.tried == 0 && !self.sidecar_tried
    }

    /// Chooses the copy for a first read: the next allowed copy if `first` has just been slow and that one
    /// has not, and otherwise `first`.
    #[inline]
    pub fn pass_slow(&mut self, direct: &impl Direct, first: usize, now: u64) -> usize {
        let is_slow = |copy| {
            direct.conduct(copy).is_none_or(|conduct| now < conduct.slow_until.load(Ordering::Relaxed))
        };
        if !is_slow(first) {
            return first;
        }
        match self.find(direct, false, now).filter(|second| !is_slow(*second) && is_in_line(direct, *second))
        {
            Some(second) => {
                self.tried = 1 << second;
                second
            }
            None => first,
        }
    }

    /// Whether one of a shard's `n` copies is left to take over from a slow one, by way of the sidecar if need be.
    pub fn copy_in_reserve(&self, n: usize) -> bool {
        (self.tried.count_ones() as usize) < n
    }
}

#[cfg(test)]
mod tests {
    use super::Target::{Copy, Sidecar};
    use super::*;

    struct Read(u64, [Conduct; 3]);

    impl Direct for Read {
        fn allowed(&self) -> u64 {
            self.0
        }
        fn access(&self) -> Access {
            Access::Read
        }
        fn w(&self) -> usize {
            2
        }
        fn conduct(&self, copy: usize) -> Option<&Conduct> {
            self.1.get(copy)
        }
    }

    fn order(read: &Read, now: u64) -> Vec<Target> {
        let mut attempts = Attempts { vouched_until: 100, ..Attempts::default() };
        std::iter::from_fn(|| attempts.next(Some(read), &Conduct::default(), now)).collect()
    }

    #[test]
    fn a_copy_that_writes_do_not_wait_for_is_left_to_the_sidecar() {
        let read = |allowed| Read(allowed, Default::default());
        assert_eq!(order(&read(0b111), 0), [Copy(0), Copy(1), Sidecar]);
        assert_eq!(order(&read(0b110), 0), [Copy(1), Sidecar]);
    }

    #[test]
    fn a_failing_node_comes_last_and_none_is_tried_without_a_vouch() {
        let read = Read(0b011, Default::default());
        read.1[0].note_failure(0);
        assert_eq!(order(&read, 99), [Copy(1), Sidecar, Copy(0)]);
        assert_eq!(order(&read, 100), [Sidecar]);
    }
}
