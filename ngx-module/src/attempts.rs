//! The order in which one request tries a shard's copies and the sidecar. No nginx in here.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use sectional_core::route::Access;
use sectional_core::{DbName, Shard};

use crate::source::{Peer, Snapshot};

/// How long a worker passes over a peer that has failed, in milliseconds.
const PASS_OVER_MS: u64 = 2000;

/// Where an attempt goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// The copy at this position in the shard.
    Copy(usize),
    Sidecar,
}

/// A request that one copy can answer.
pub struct Direct<'a> {
    pub snapshot: &'a Snapshot,
    pub db: &'a DbName,
    pub shard: &'a Shard,
    pub access: Access,
    /// Whether nginx would check a node's certificate. If not, nodes with TLS are left to the sidecar.
    pub verifies_tls: bool,
}

impl<'a> Direct<'a> {
    pub fn peer(&self, copy: usize) -> Option<&'a Arc<Peer>> {
        self.snapshot.peers.get(self.shard.copies.get(copy)?)
    }

    /// Whether a current copy may be asked before the sidecar. A write waits only for the first `w` current
    /// copies, so a read of a later one could miss it, if those before are only slow.
    #[inline]
    fn is_in_line(&self, copy: usize) -> bool {
        if copy < 2 || self.access == Access::Write {
            return true;
        }
        let (w, state) = (self.snapshot.map.w.of(self.shard.copies.len()), &self.snapshot.state);
        w == 1
            || self.shard.copies.iter().take(copy).filter(|node| state.is_current(self.db, node)).count() < w
    }

    fn reachable(&self, peer: &Peer) -> bool {
        let Some(url) = &peer.url else { return false };
        // nginx matches certificates against names only.
        let checkable = || self.verifies_tls && url.host.parse::<std::net::IpAddr>().is_err();
        !peer.addresses.is_empty() && (!url.tls || checkable())
    }
}

#[derive(Default)]
pub struct Attempts {
    /// A bit for each copy that was tried. Copies past the 64th are left to the sidecar.
    tried: u64,
    sidecar_tried: bool,
    /// Whether the sidecar is tried before any more copies. It is set when only the sidecar can settle a
    /// doubt, as with a snapshot that may be old or a copy that lacks the database.
    pub sidecar_next: bool,
    /// No copy is tried from this `event_time` on.
    pub vouched_until: u64,
    /// How many copies answered that they have no such database.
    pub absent: usize,
}

impl Attempts {
    /// Current copies in the map's order, then the sidecar, then copies that may lag or were failing.
    pub fn next(&mut self, direct: Option<&Direct>, sidecar: &Peer, now: u64) -> Option<Target> {
        let copy = |current: bool| self.find(direct?, current, now).map(Target::Copy);
        let sidecar_if = |wanted: bool| (wanted && !self.sidecar_tried).then_some(Target::Sidecar);
        let target = sidecar_if(self.sidecar_next)
            .or_else(|| {
                self.find(direct?, true, now)
                    .filter(|copy| direct.is_some_and(|direct| direct.is_in_line(*copy)))
                    .map(Target::Copy)
            })
            .or_else(|| sidecar_if(!passed_over(sidecar, now)))
            .or_else(|| copy(true))
            .or_else(|| copy(false))
            .or_else(|| sidecar_if(true))?;
        match target {
            Target::Copy(copy) => self.tried |= 1 << copy,
            Target::Sidecar => self.sidecar_tried = true,
        }
        Some(target)
    }

    /// The first untried copy that is current and has not failed, or without `current` any that is not barred.
    pub fn find(&self, direct: &Direct, current: bool, now: u64) -> Option<usize> {
        let state = &direct.snapshot.state;
        let usable = |copy: &usize| {
            let node = &direct.shard.copies[*copy];
            self.tried & 1 << copy == 0
                && direct
                    .peer(*copy)
                    .is_some_and(|peer| direct.reachable(peer) && (!current || !passed_over(peer, now)))
                && if current { state.is_current(direct.db, node) } else { !state.is_barred(direct.db, node) }
        };
        (0..direct.shard.copies.len().min(64)).find(usable).filter(|_| now < self.vouched_until)
    }

    pub fn has_tried_a_copy(&self) -> bool {
        self.tried != 0
    }

    /// Whether no attempt has been made.
    pub fn is_first(&self) -> bool {
        self.tried == 0 && !self.sidecar_tried
    }

    /// Chooses the copy for a first read: the second current copy if `first` has just been slow and the
    /// second has not, and otherwise `first`. A write is on both before it is acknowledged, which does not
    /// hold for any later copy.
    pub fn pass_slow(&mut self, direct: &Direct, first: usize, now: u64) -> usize {
        let is_slow =
            |copy| direct.peer(copy).is_none_or(|peer| now < peer.slow_until.load(Ordering::Relaxed));
        if !is_slow(first) {
            return first;
        }
        match self.find(direct, true, now).filter(|second| !is_slow(*second) && direct.is_in_line(*second)) {
            Some(second) => {
                self.tried = 1 << second;
                second
            }
            None => first,
        }
    }

    /// Whether a copy is left that could take over from a slow one.
    pub fn copy_in_reserve(&self, shard: &Shard) -> bool {
        (self.tried.count_ones() as usize) < shard.copies.len()
    }
}

fn passed_over(peer: &Peer, now: u64) -> bool {
    now < peer.failed_until.load(Ordering::Relaxed)
}

pub fn record_failure(peer: &Peer, now: u64) {
    peer.failed_until.store(now + PASS_OVER_MS, Ordering::Relaxed);
}

pub fn record_slowness(peer: &Peer, now: u64) {
    peer.slow_until.store(now + PASS_OVER_MS, Ordering::Relaxed);
}
