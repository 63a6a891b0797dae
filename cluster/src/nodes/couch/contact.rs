//! One unbroken stretch of knowing a node. What was learned of the node in another stretch may be wrong.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::Instant;

use crate::protocol::copy_state::Standing;

/// A node that has been unheard for this long may have been restored from a snapshot and started again. It is
/// normally found down sooner, unless this process was itself stalled.
const LONGEST_GAP: Duration = Duration::from_millis(1500);

/// Names one contact with one node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Contact(u64);

/// A contact, and how far the node has been welcomed in it: `Returning` or `Open`.
type Stretch = (Contact, Standing);

fn begin(lags: bool) -> Stretch {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    (Contact(NEXT.fetch_add(1, Ordering::Relaxed)), Standing::Returning { lags })
}

struct Stretches {
    present: Stretch,
    /// The contact before a gap, which goes on if the node turns out not to have been restarted.
    suspended: Option<Stretch>,
    heard_at: Instant,
}

/// The contacts with one node.
pub(crate) struct Contacts(Mutex<Stretches>);

impl Default for Contacts {
    fn default() -> Contacts {
        Contacts(Mutex::new(Stretches { present: begin(false), suspended: None, heard_at: Instant::now() }))
    }
}

impl Contacts {
    fn now(&self) -> MappedMutexGuard<'_, Stretches> {
        MutexGuard::map(self.0.lock(), |stretches| {
            if stretches.heard_at.elapsed() > LONGEST_GAP {
                let next = begin(stretches.present.1.lags());
                let before = std::mem::replace(&mut stretches.present, next);
                (stretches.suspended, stretches.heard_at) =
                    (stretches.suspended.or(Some(before)), Instant::now());
            }
            stretches
        })
    }

    pub fn present(&self) -> Stretch {
        self.now().present
    }

    pub fn note_heard(&self) {
        self.now().heard_at = Instant::now();
    }

    /// Ends the contact, so that everything known of the node must be learned again. `lags` says that the node may
    /// have missed writes.
    pub fn end(&self, lags: bool) {
        let mut stretches = self.now();
        (stretches.present, stretches.suspended) = (begin(lags || stretches.present.1.lags()), None);
    }

    /// The contact that a gap has interrupted.
    pub fn suspended(&self) -> Option<Contact> {
        self.now().suspended.map(|(contact, _)| contact)
    }

    /// Goes on with the suspended contact. The caller has found the node in the same run, during `present`.
    pub fn resume(&self, present: Contact) {
        let mut stretches = self.now();
        if stretches.present.0 == present
            && let Some(before) = stretches.suspended.take()
        {
            stretches.present = before;
        }
    }

    /// Notes that all which the node may have missed before `contact` began is accounted for.
    pub fn open(&self, contact: Contact) {
        let mut stretches = self.now();
        if stretches.present.0 == contact {
            stretches.present.1 = Standing::Open;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_gap_suspends_a_contact_and_an_outage_ends_it() {
        let contacts = Contacts::default();
        let (first, _) = contacts.present();
        contacts.open(first);
        tokio::time::advance(2 * LONGEST_GAP).await;
        let (interim, standing) = contacts.present();
        assert_eq!((standing, contacts.suspended()), (Standing::Returning { lags: false }, Some(first)));
        contacts.resume(interim);
        assert_eq!(contacts.present(), (first, Standing::Open));

        tokio::time::advance(2 * LONGEST_GAP).await;
        let (interim, _) = contacts.present();
        contacts.end(true);
        contacts.resume(interim);
        contacts.open(first);
        contacts.end(false);
        assert_eq!((contacts.present().1, contacts.suspended()), (Standing::Returning { lags: true }, None));
    }
}
