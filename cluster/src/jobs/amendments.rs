//! Changes to jobs' stored state. Changes for databases that move side by side share one map version.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, Map, Refusal};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::Fault;
use crate::protocol::job::Job;
use crate::record::catalogue::Catalogue;

/// How long an amendment waits for those of other databases, so that one commit stores them all.
const GATHER: Duration = Duration::from_millis(250);
/// The same wait while writes are held.
const GATHER_IN_HASTE: Duration = Duration::from_millis(40);
const TICK: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Haste {
    None,
    WritesWait,
}

type Edit = Box<dyn FnMut(&mut Job, &mut Map) + Send>;

pub(super) struct Amendment {
    /// The job as the caller saw it: the whole job while it has no step, or else its part for one database.
    /// The amendment is refused if that has changed.
    seen: Job,
    edit: Edit,
}

fn conflict() -> Refusal {
    Refusal::new(409, "conflict", "The job was changed by someone else.")
}

impl Amendment {
    pub fn new(seen: &Job, edit: impl FnMut(&mut Job, &mut Map) + Send + 'static) -> Amendment {
        Amendment { seen: seen.clone(), edit: Box::new(edit) }
    }

    /// The database that this amendment concerns, if `seen` is the part of `job` for one database.
    fn database(&self, job: &Job) -> Option<DbName> {
        match &self.seen.step {
            Some(step) => Some(step.db.clone()),
            None if self.seen.goal != job.goal => self.seen.goal.databases.keys().next().cloned(),
            None => None,
        }
    }

    fn apply(&mut self, job: &mut Job, map: &mut Map) -> Result<(), Refusal> {
        let is_as_seen = match self.database(job) {
            Some(db) => {
                job.turn_to(&db);
                let has_same_goal = || job.goal.databases.get(&db) == self.seen.goal.databases.get(&db);
                job.step == self.seen.step && (job.step.is_some() || has_same_goal())
            }
            None => job.steps().next().is_none() && job.goal == self.seen.goal,
        };
        if !is_as_seen || job.state.is_over() {
            return Err(conflict());
        }
        (self.edit)(job, map);
        Ok(())
    }

    /// Turns the amendment into an edit of the map, for a caller that commits it without the queue.
    pub fn alone(mut self) -> impl FnMut(&mut Map) -> Result<(), Refusal> {
        move |map| apply_all([&mut self], map).remove(0)
    }
}

/// Each job is read and stored once, however many amendments it has.
fn apply_all<'a>(
    all: impl IntoIterator<Item = &'a mut Amendment>,
    map: &mut Map,
) -> Vec<Result<(), Refusal>> {
    let (mut jobs, mut outcomes) = (BTreeMap::new(), Vec::new());
    for amendment in all {
        let id = &amendment.seen.id;
        let (job, is_changed) = jobs.entry(id.clone()).or_insert_with(|| (Job::find(map, id), false));
        let outcome =
            job.as_mut().map_err(|missing| missing.clone()).and_then(|job| amendment.apply(job, map));
        *is_changed |= outcome.is_ok();
        outcomes.push(outcome);
    }
    jobs.into_values()
        .filter(|(_, is_changed)| *is_changed)
        .flat_map(|(job, _)| job)
        .for_each(|job| job.store(map));
    outcomes
}

struct Waiting {
    amendment: Amendment,
    until: Instant,
    done: oneshot::Sender<Result<u64, Fault>>,
}

#[derive(Default)]
pub(super) struct Amendments {
    queue: Mutex<Vec<Waiting>>,
    /// Whoever holds this lock commits everything in the queue.
    turn: tokio::sync::Mutex<()>,
    /// How many small databases are being worked on. Each will soon bring an amendment.
    pub expected: AtomicUsize,
    /// The tenure as the owner in which the running jobs were started. They store nothing in any other.
    pub tenure: Mutex<Option<u64>>,
}

impl Amendments {
    pub async fn commit(
        &self,
        catalogue: &Catalogue,
        amendment: Amendment,
        haste: Haste,
    ) -> Result<u64, Fault> {
        let (done, mut outcome) = oneshot::channel();
        let until = Instant::now() + if haste == Haste::WritesWait { GATHER_IN_HASTE } else { GATHER };
        self.queue.lock().push(Waiting { amendment, until, done });
        tokio::select! {
            biased;
            outcome = &mut outcome => return outcome.unwrap_or(Err(Fault::Timeout)),
            _turn = self.turn.lock() => self.commit_queue(catalogue).await,
        }
        outcome.await.unwrap_or(Err(Fault::Timeout))
    }

    async fn commit_queue(&self, catalogue: &Catalogue) {
        let is_due = |queue: &[Waiting]| {
            queue.len() >= self.expected.load(Ordering::Relaxed)
                || queue.iter().any(|one| one.until <= Instant::now())
        };
        while !is_due(&self.queue.lock()) {
            sleep(TICK).await;
        }
        // Work that was stopped while it waited must change nothing.
        let mut all = std::mem::take(&mut *self.queue.lock());
        all.retain(|one| !one.done.is_closed());
        // The edit runs after the map is read, and is stored only if that has not changed since. So no other owner
        // can have lifted a hold that the job relies on.
        let tenure = *self.tenure.lock();
        let edit = |map: &mut Map| match tenure.is_some() && tenure == catalogue.maps.owners_tenure() {
            true => Ok(apply_all(all.iter_mut().map(|one| &mut one.amendment), map)),
            false => Err(Refusal::unavailable("Another proxy may have taken the job over.")),
        };
        let committed = catalogue.commit_map(edit).await;
        for (at, one) in all.into_iter().enumerate() {
            let outcome = committed.as_ref().map_err(Refusal::clone);
            let outcome = outcome.and_then(|(outcomes, version)| outcomes[at].clone().map(|()| *version));
            let _ = one.done.send(outcome.map_err(Fault::from));
        }
    }
}
