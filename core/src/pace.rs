//! How long a read of one document may take before another copy is asked.

use std::sync::atomic::{AtomicU64, Ordering};

/// The limits to choose from, in milliseconds. They are few, since the module keeps a set of
/// nginx's settings for each.
const LIMITS: [u64; 3] = [120, 240, 400];
/// The newest read has a weight of `1 / SMOOTHING` in the moving average.
const SMOOTHING: u64 = 16;

/// The smoothed time of one node's reads.
#[derive(Debug, Default)]
pub struct ReadPace(AtomicU64);

impl ReadPace {
    /// Counts a read that took, or was given up after, so many milliseconds.
    pub fn note(&self, millis: u64) {
        let sum = self.0.load(Ordering::Relaxed);
        self.0.store(sum - sum / SMOOTHING + millis.min(LIMITS[2]), Ordering::Relaxed);
    }

    /// The milliseconds after which a read is slower than usual. The limit rises with the node's
    /// load, so that second requests do not double an overload.
    pub fn limit(&self) -> u64 {
        let usual = self.0.load(Ordering::Relaxed) / SMOOTHING;
        LIMITS.into_iter().find(|limit| *limit >= 2 * usual).unwrap_or(LIMITS[2])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_follows_lasting_load_and_not_one_slow_read() {
        let pace = ReadPace::default();
        let after = |count: usize, millis| {
            (0..count).for_each(|_| pace.note(millis));
            pace.limit()
        };
        assert_eq!(
            [after(50, 2), after(1, 30_000), after(50, 100), after(50, 900), after(80, 2)],
            [120, 120, 240, 400, 120]
        );
    }
}
