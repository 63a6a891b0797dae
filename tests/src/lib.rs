//! Real nginx, real nodes and real etcd on loopback, for the tests, the benchmarks and the fault campaign.

pub mod campaign;
mod client;
pub mod history;
mod link;
mod pair;
mod rig;
pub mod suite;

use std::time::{Duration, Instant};

pub use client::{Client, Reply, encode, gzip, query};
pub use link::{Behaviour, Link};
pub use pair::Pair;
pub use rig::{ADMIN, Etcd, Node, Proxy, Rig, is_couchdb, nodes_icu, repository, run};
pub use suite::needs_couchdb;

/// Polls until `check` gives a value. The deadline is only there to end a test that has failed.
#[track_caller]
pub fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(began.elapsed() < Duration::from_secs(300), "gave up waiting until {what}");
        std::thread::sleep(
            (began.elapsed() / 8).clamp(Duration::from_millis(10), Duration::from_millis(400)),
        );
    }
}

#[track_caller]
pub fn wait(what: &str, mut check: impl FnMut() -> bool) {
    until(what, || check().then_some(()));
}
