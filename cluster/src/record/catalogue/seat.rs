//! Changes of different databases that wait together share one turn, and one write to each node.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use sectional_core::{DbName, Refusal};
use tokio::sync::oneshot;

use super::handle::Catalogue;
use super::mirror::View;
use super::turn::Turn;

/// The most changes in one turn.
const SEATS: usize = 256;
/// A change that stores more than this has its turn alone, so that a node which refuses it refuses no other.
const LARGEST_SHARED: usize = 4096;

/// A change that is recorded.
pub(crate) struct Stored {
    /// Whether a majority of the nodes has it.
    pub is_durable: bool,
    /// The database's record, before any later change.
    pub view: Option<Arc<View>>,
}

/// A change that waits for a turn.
struct Waiting {
    db: DbName,
    is_large: bool,
    seat: oneshot::Sender<Result<Seat, Refusal>>,
}

/// The turn, lent to the change of one database. What is put is taken back unless `commit` is called.
pub(crate) struct Seat {
    /// It is there until the seat is left.
    lent: Option<(Turn, oneshot::Sender<Turn>)>,
    /// How many of the turn's entries are to be stored.
    kept: usize,
    outcome: Option<oneshot::Receiver<Result<Stored, Refusal>>>,
}

fn stopped() -> Refusal {
    Refusal::unavailable("The sidecar is stopping. The change may or may not take effect.")
}

impl Seat {
    /// Passes the turn on, and returns when it has ended.
    pub async fn commit(mut self) -> Result<Stored, Refusal> {
        self.kept = self.entries.len();
        let outcome = self.outcome.take().ok_or_else(stopped)?;
        drop(self);
        outcome.await.map_err(|_| stopped())?
    }
}

impl Deref for Seat {
    type Target = Turn;

    fn deref(&self) -> &Turn {
        &self.lent.as_ref().expect("only `drop` takes the turn").0
    }
}

impl DerefMut for Seat {
    fn deref_mut(&mut self) -> &mut Turn {
        &mut self.lent.as_mut().expect("only `drop` takes the turn").0
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Some((mut turn, back)) = self.lent.take() {
            turn.entries.truncate(self.kept);
            let _ = back.send(turn);
        }
    }
}

/// The changes that may share the next turns.
pub(crate) struct Seats {
    catalogue: Arc<Catalogue>,
    waiting: parking_lot::Mutex<Vec<Waiting>>,
}

impl Seats {
    pub fn new(catalogue: &Arc<Catalogue>) -> Arc<Seats> {
        Arc::new(Seats { catalogue: catalogue.clone(), waiting: Default::default() })
    }
    /// Waits for a turn in which nothing else changes `db`. `bytes` is about how much the change stores.
    pub async fn join(self: &Arc<Self>, db: &DbName, bytes: usize) -> Result<Seat, Refusal> {
        let (seat, given) = oneshot::channel();
        let is_first = {
            let waiting = &mut *self.waiting.lock();
            waiting.push(Waiting { db: db.clone(), is_large: bytes > LARGEST_SHARED, seat });
            waiting.len() == 1
        };
        // A task of its own holds the turn, so that a client which goes away fails no other's change.
        if is_first {
            tokio::spawn(self.clone().host_turns());
        }
        given.await.map_err(|_| stopped())?
    }

    /// Takes turns until it has left nobody waiting.
    async fn host_turns(self: Arc<Self>) {
        loop {
            let turn = self.catalogue.begin_after_recent_reading().await;
            let (next, is_last) = {
                let waiting = &mut *self.waiting.lock();
                (if turn.is_ok() { take_next(waiting) } else { std::mem::take(waiting) }, waiting.is_empty())
            };
            match turn {
                Ok(turn) => _ = self.lend(turn, next).await,
                Err(refusal) => next.into_iter().for_each(|one| _ = one.seat.send(Err(refusal.clone()))),
            }
            if is_last {
                return;
            }
        }
    }

    async fn lend(&self, mut turn: Turn, to: Vec<Waiting>) -> Option<()> {
        let mut members = Vec::new();
        for Waiting { db, seat, .. } in to {
            let ((back, returned), (tell, outcome)) = (oneshot::channel(), oneshot::channel());
            let kept = turn.entries.len();
            drop(seat.send(Ok(Seat { lent: Some((turn, back)), kept, outcome: Some(outcome) })));
            turn = returned.await.ok()?;
            members.push((db, tell));
        }
        let committed = turn.commit().await;
        for (db, tell) in members {
            let _ = tell.send(
                committed.clone().map(|is_durable| Stored { is_durable, view: self.catalogue.view(&db) }),
            );
        }
        turn.end().await;
        Some(())
    }
}

/// Takes the changes of the next turn: one large one, or the first small one of each database.
fn take_next(waiting: &mut Vec<Waiting>) -> Vec<Waiting> {
    if waiting.first().is_some_and(|first| first.is_large) {
        return vec![waiting.remove(0)];
    }
    let mut named = std::collections::BTreeSet::new();
    waiting.extract_if(.., |one| named.insert(one.db.clone()) && !one.is_large).take(SEATS).collect()
}
