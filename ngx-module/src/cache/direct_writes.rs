//! A count of the writes that went straight to a node, in memory that all workers share.
//!
//! The sidecar does not see such a write and changes no generation for it, so the count is part of every
//! cache key that has generations. Where nginx caches, writes go direct only while the sidecar is stopped.

use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// The master maps the count once, so workers from before and after a reload share it.
static COUNT: OnceLock<&'static AtomicU64> = OnceLock::new();

/// Maps the count, unless an earlier configuration has. The count starts at random: the sidecar keys its
/// cached answers by it, and they outlive a restart of nginx.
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

/// Raises the count. Call it before a write is sent, and again before the client is told the outcome.
pub fn count_direct_write() {
    if let Some(count) = COUNT.get() {
        count.fetch_add(1, Ordering::SeqCst);
    }
}
