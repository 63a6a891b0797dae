//! Random names.

use std::cell::RefCell;

thread_local! {
    static SEEDED: RefCell<Option<fastrand::Rng>> = const { RefCell::new(None) };
}

/// Makes every name that this thread draws from now on follow from `seed`, for a simulation.
pub fn seed_this_thread(seed: u64) {
    SEEDED.set(Some(fastrand::Rng::with_seed(seed)));
}

pub(crate) fn number() -> u64 {
    let seeded = SEEDED.with_borrow_mut(|random| Some(random.as_mut()?.u64(..)));
    seeded.or_else(|| getrandom::u64().ok()).unwrap_or_else(|| fastrand::u64(..))
}

/// A random number other than zero, and small enough for JavaScript.
pub(crate) fn id() -> u32 {
    (number() as u32).max(1)
}

/// 32 random hexadecimal digits, for names that must be unique but need not be secret.
pub fn random_uuid() -> String {
    format!("{:016x}{:016x}", number(), number())
}
