//! Holding back the sidecar's own password once a node has refused it.
//!
//! CouchDB 3.4 and later lock an account at its fifth failed login within 300 s. The sidecar would
//! get there in a second, and then even the right password would fail.

use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use parking_lot::Mutex;
use sectional_core::Refusal;
use tokio::time::Instant;

/// The pauses between tries, in seconds. The last repeats. No five tries fall within 300 s.
const PAUSES: [u64; 4] = [5, 25, 120, 160];
/// The pause between tries on a node that never locks an account.
const SHORT_PAUSE: Duration = Duration::from_secs(2);

/// A node's lockout rule: `failures` failed logins within the time `within` lock the account.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lockout {
    pub failures: u32,
    pub within: Duration,
}

impl Lockout {
    pub const USUAL: Lockout = Lockout { failures: 5, within: Duration::from_secs(300) };
}

struct Refused {
    refusal: Refusal,
    at: Instant,
    tries: usize,
}

/// Whether one node accepts the sidecar's own login.
#[derive(Default)]
pub(crate) struct OwnLogin {
    headers: Option<Arc<HeaderMap>>,
    refused: Mutex<Option<Refused>>,
}

impl OwnLogin {
    pub fn new(headers: &Arc<HeaderMap>) -> OwnLogin {
        OwnLogin { headers: Some(headers.clone()), refused: Mutex::default() }
    }

    /// Whether `headers` are the sidecar's own. They are compared by address and not by value, since a client
    /// may log in as the same admin.
    pub fn is(&self, headers: &Arc<HeaderMap>) -> bool {
        self.headers.as_ref().is_some_and(|own| Arc::ptr_eq(own, headers))
    }

    /// The node's last refusal of the login, unless a later try has succeeded.
    pub fn refusal(&self) -> Option<Refusal> {
        self.refused.lock().as_ref().map(|refused| refused.refusal.clone())
    }

    /// Notes a failed login, and says whether it is the first in a row.
    pub fn note_refusal(&self, refusal: &Refusal) -> bool {
        let mut refused = self.refused.lock();
        let tries = refused.as_ref().map_or(0, |refused| refused.tries) + 1;
        *refused = Some(Refused { refusal: refusal.clone(), at: Instant::now(), tries });
        tries == 1
    }

    /// Notes a login that has passed, and says whether the one before had failed.
    pub fn note_success(&self) -> bool {
        self.refused.lock().take().is_some()
    }

    /// Whether a refused login may be tried again by now. `lockout` is the node's, if it has any.
    pub fn is_due(&self, lockout: Option<Lockout>) -> bool {
        self.refused.lock().as_ref().is_some_and(|refused| {
            let pause = match lockout {
                None => SHORT_PAUSE,
                Some(Lockout::USUAL) => Duration::from_secs(PAUSES[refused.tries.min(PAUSES.len()) - 1]),
                Some(Lockout { failures, within }) => {
                    within / failures.saturating_sub(1).max(1) + SHORT_PAUSE
                }
            };
            refused.at.elapsed() >= pause
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_tries_never_reach_a_nodes_threshold() {
        for lockout in [Lockout::USUAL, Lockout { failures: 3, within: Duration::from_secs(600) }] {
            let (login, refusal, mut tries) = (OwnLogin::default(), Refusal::bad_request(""), vec![0]);
            assert!(login.note_refusal(&refusal));
            for second in 1..4000 {
                tokio::time::advance(Duration::from_secs(1)).await;
                if login.is_due(Some(lockout)) {
                    assert!(!login.note_refusal(&refusal));
                    tries.push(second);
                }
            }
            let is_safe = |some: &[u64]| some[some.len() - 1] - some[0] > lockout.within.as_secs();
            assert!(tries.len() > 10 && tries.windows(lockout.failures as usize).all(is_safe), "{tries:?}");
            assert!(login.note_success() && login.refusal().is_none());
        }
    }
}
