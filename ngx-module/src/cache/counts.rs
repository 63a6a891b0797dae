//! Counts of what the sidecar may not see, in memory that all workers share: writes that went straight to a node,
//! and each address's failed logins.
//!
//! They are part of the cache's keys, and the sidecar is told them with each request that it may answer from memory.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{ptr, slice};

use crate::keyed::KeyedHash;

/// The count of writes, and then those of addresses by their hash.
const WORDS: usize = 8192;

/// The master maps the counts once, so workers from before and after a reload share them.
static COUNTS: OnceLock<&'static [AtomicU64]> = OnceLock::new();

/// Maps the counts, unless an earlier configuration has. They start at random: the sidecar keys what it remembers
/// by them, and that outlives a restart of nginx.
pub fn prepare() -> Option<()> {
    if COUNTS.get().is_some() {
        return Some(());
    }
    let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping is aligned and zeroed, and this one is never unmapped.
    let counts = unsafe {
        let pages = libc::mmap(ptr::null_mut(), WORDS * size_of::<AtomicU64>(), protection, flags, -1, 0);
        if pages == libc::MAP_FAILED {
            return None;
        }
        slice::from_raw_parts(pages.cast::<AtomicU64>(), WORDS)
    };
    let start = getrandom::u64().ok()?;
    counts.iter().for_each(|count| count.store(start, Ordering::SeqCst));
    COUNTS.set(counts).ok()
}

fn of_writes() -> Option<&'static AtomicU64> {
    COUNTS.get()?.first()
}

fn of_address(address: &[u8]) -> Option<&'static AtomicU64> {
    let mut hash = KeyedHash::new()?;
    hash.add(address);
    COUNTS.get()?.get(1 + hash.number() as usize % (WORDS - 1))
}

pub fn direct_writes() -> u64 {
    of_writes().map_or(0, |count| count.load(Ordering::SeqCst))
}

/// Raises the count. Call it before a write is sent, and again before the client is told the outcome.
pub fn count_direct_write() {
    if let Some(count) = of_writes() {
        count.fetch_add(1, Ordering::SeqCst);
    }
}

pub fn failed_logins(address: &[u8]) -> u64 {
    of_address(address).map_or(0, |count| count.load(Ordering::SeqCst))
}

/// Ends what is remembered of passwords from this address, which a node may have locked out by now.
pub fn count_failed_login(address: &[u8]) {
    if let Some(count) = of_address(address) {
        count.fetch_add(1, Ordering::SeqCst);
    }
}
