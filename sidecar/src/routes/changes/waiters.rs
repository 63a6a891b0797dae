//! The feeds that wait for one copy, and which of them a change concerns.
//!
//! Filters are tried here, on one read of the copy, so that a change for one device leaves the others asleep.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_cluster::copy::Copy;
use sectional_cluster::lineage::CopyId;
use sectional_cluster::{Cluster, Rank, Topic};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::Sidecar;
use crate::shared::filter::Filter;
use crate::shared::windows::Sieve;

/// A feed is woken after this many changes that were not for it, so that its place stays within the window.
const MOST_PASSED_OVER: u64 = 256;
/// If the changes are not read by then, each feed asks for itself.
const SIFT_WITHIN: Duration = Duration::from_secs(2);

/// A stamp that changes whenever this proxy learns that the copy's feed may have grown.
pub fn stamp_of(cluster: &Cluster, copy: &Copy) -> Option<u64> {
    let url = copy.at.url();
    cluster.generations.own_stamp(&[Topic::feed(&url), Topic::polled(&url), Topic::database(&copy.db)])
}

/// One feed's wait for one copy.
pub struct Waiter {
    /// The feed's own, for all its copies.
    bell: Arc<Notify>,
    is_rung: AtomicBool,
    read_to: Option<u64>,
    /// The feed's filter if a window can try it, and the copy's epoch.
    filter: Option<(Arc<Filter>, CopyId)>,
    /// No change up to here passes the filter.
    tried_to: AtomicU64,
}

impl Waiter {
    pub fn new(
        bell: &Arc<Notify>,
        read_to: Option<u64>,
        filter: Option<(Arc<Filter>, CopyId)>,
    ) -> Arc<Waiter> {
        let (filter, tried_to) = (filter.filter(|_| read_to.is_some()), read_to.unwrap_or(0).into());
        Arc::new(Waiter { bell: bell.clone(), is_rung: false.into(), read_to, filter, tried_to })
    }

    pub fn ring(&self) {
        self.is_rung.store(true, Ordering::SeqCst);
        self.bell.notify_one();
    }

    pub fn is_rung(&self) -> bool {
        self.is_rung.load(Ordering::SeqCst)
    }

    /// Whether the copy has had changes that were only for others.
    pub fn is_behind(&self) -> bool {
        self.read_to.is_some_and(|read_to| read_to < self.tried_to())
    }

    fn tried_to(&self) -> u64 {
        self.tried_to.load(Ordering::SeqCst)
    }
}

#[derive(Default)]
pub struct Waiters {
    /// By their addresses.
    all: Mutex<HashMap<usize, Arc<Waiter>>>,
    unsifted: Notify,
}

impl Waiters {
    pub fn add(&self, waiter: &Arc<Waiter>) {
        self.all.lock().insert(Arc::as_ptr(waiter).addr(), waiter.clone());
    }

    pub fn remove(&self, waiter: &Arc<Waiter>) {
        self.all.lock().remove(&Arc::as_ptr(waiter).addr());
    }

    /// Says that the copy has changed, or is in trouble. `end` is where its feed ends now, if that is known.
    pub fn tell(&self, end: Option<u64>) {
        let is_concerned = |waiter: &&Arc<Waiter>| {
            !waiter.is_rung() && end.zip(waiter.read_to).is_none_or(|(end, _)| end > waiter.tried_to())
        };
        let mut has_filters = false;
        for waiter in self.all.lock().values().filter(is_concerned) {
            if waiter.filter.is_some() { has_filters = true } else { waiter.ring() }
        }
        if has_filters {
            self.unsifted.notify_one();
        }
    }

    /// After each change, wakes the feeds with a filter unless that is known to pass none of it. It never returns.
    pub async fn sift(&self, sidecar: &Arc<Sidecar>, copy: &Copy) {
        loop {
            self.unsifted.notified().await;
            let waiting =
                Vec::from_iter(self.all.lock().values().filter(|waiter| !waiter.is_rung()).cloned());
            let mut by_window = BTreeMap::<_, Vec<(&Waiter, &Filter)>>::new();
            for waiter in &waiting {
                if let Some((filter, epoch)) = &waiter.filter {
                    by_window.entry((*epoch, filter.fields())).or_default().push((waiter, filter));
                }
            }
            for ((epoch, _), alike) in by_window {
                let since = alike.iter().map(|(waiter, _)| waiter.tried_to()).min().unwrap_or(0);
                let reading = Box::pin(Sieve::of(sidecar, (copy, epoch), alike[0].1, since));
                // A copy that is behind may lack just the change that a feed waits for.
                let is_current = |_: &Sieve| sidecar.cluster.rank(copy) == Rank::Current;
                let sieve = timeout(SIFT_WITHIN, reading).await.ok().flatten().filter(is_current);
                for (waiter, filter) in alike {
                    let end =
                        sieve.as_ref().and_then(|sieve| sieve.end_if_none_pass(waiter.tried_to(), filter));
                    match end.filter(|end| Some(end.saturating_sub(MOST_PASSED_OVER)) <= waiter.read_to) {
                        Some(end) => waiter.tried_to.store(end, Ordering::SeqCst),
                        None => waiter.ring(),
                    }
                }
            }
        }
    }
}
