//! A count of the writes that went straight to a node, in memory that all workers share.
//!
//! The sidecar does not see such a write, so the count is part of every key. Where nginx caches,
//! writes take that way only while the sidecar is stopped.

use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// The master maps it once, so the workers from before a reload have the same.
static COUNT: OnceLock<&'static AtomicU64> = OnceLock::new();

/// Maps the count, unless an earlier configuration has. It starts at random, since the sidecar keeps
/// answers by it across restarts of nginx.
pub fn prepare() -> Option<()> {
    if COUNT.get().is_some() {
        return Some(());
    }
    let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping is aligned and zeroed, and this one is never unmapped.
    let count = unsafe {
        let page = libc::mmap(ptr::null_mut(), size_of::<AtomicU64>(), protection, flags, -1, 0);
        if page == libc::MAP_FAILED {
            return None;
        }
        page.cast::<AtomicU64>().as_ref()?
    };
    count.store(getrandom::u64().ok()?, Ordering::SeqCst);
    COUNT.set(count).ok()
}

pub fn direct_writes() -> u64 {
    COUNT.get().map_or(0, |count| count.load(Ordering::SeqCst))
}

/// To be called before a write is sent, and again before its end is reported.
pub fn count_direct_write() {
    if let Some(count) = COUNT.get() {
        count.fetch_add(1, Ordering::SeqCst);
    }
}
