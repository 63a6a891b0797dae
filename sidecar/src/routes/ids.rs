//! Ids for documents that come without one, by the algorithm that the nodes' `[uuids]` names.

use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use sectional_cluster::random_uuid;

#[derive(Default)]
struct State {
    /// For `sequential`: the first 26 digits, which stay the same until `count`, the rest of the id, runs
    /// out.
    prefix: String,
    count: u32,
    /// For the algorithms whose ids begin with the time: the last time used, in microseconds.
    clock: u64,
}

#[derive(Default)]
pub struct Ids(Mutex<State>);

impl Ids {
    /// `suffix` is `utc_id_suffix`. An algorithm that is not known gives random ids.
    pub fn next(&self, algorithm: &str, suffix: &str) -> String {
        let (state, random) = (&mut *self.0.lock(), random_uuid());
        let mut tick = || {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            state.clock = (now.as_micros() as u64).max(state.clock + 1);
            state.clock
        };
        match algorithm {
            "utc_random" => format!("{:014x}{}", tick(), &random[..18]),
            "utc_id" => format!("{:014x}{suffix}", tick()),
            "uuid_v7" => format!("{:012x}7{}8{}", tick() / 1000, &random[..3], &random[3..18]),
            "sequential" => {
                if state.prefix.is_empty() || state.count >= 0xfff000 {
                    (state.prefix, state.count) = (random[..26].into(), 0);
                }
                state.count += u32::from_str_radix(&random[29..], 16).unwrap_or(0).max(1);
                format!("{}{:06x}", state.prefix, state.count)
            }
            _ => random,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_rise_but_for_random_ones() {
        for (algorithm, length, rises) in
            [("sequential", 32, true), ("utc_random", 32, true), ("utc_id", 16, true), ("random", 32, false)]
        {
            let ids = Ids::default();
            let some = Vec::from_iter((0..1000).map(|_| ids.next(algorithm, "-a")));
            assert!(some.iter().all(|id| id.len() == length), "{algorithm}");
            assert_eq!(some.is_sorted_by(|a, b| a < b), rises, "{algorithm}");
        }
    }
}
