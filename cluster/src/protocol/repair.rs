//! What repair does next: when a database is compared, and what is done to one shard's copies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sectional_core::DbName;

use super::copy_state::Condition;

/// How long writes must pause before checkpoints are brought up to date.
const QUIET: Duration = Duration::from_millis(700);
/// The longest that a database waits for such a pause.
const AT_LATEST: Duration = Duration::from_secs(10);
/// Any process on this host can report a database as written to, so the queue has a limit. The slow
/// round covers the databases that do not fit.
const MAX_QUEUED: usize = 100_000;

/// How soon a database that was written to must be compared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Some copy lacks a write.
    Now,
    /// Every copy has the write, and only checkpoints are behind. That can wait for a pause.
    WhenQuiet,
}

/// While writes go on and more databases than this wait, only one of them has its checkpoints moved in each `IN_A_RUSH`.
const RUSH: usize = 20;
const IN_A_RUSH: Duration = Duration::from_millis(500);

struct Due {
    at: Duration,
    /// When the database is due even if writes never pause.
    at_latest: Duration,
    /// Whether some copy lacks a write.
    is_urgent: bool,
}

impl Due {
    /// The database's place in the queue. Those with a copy that lacks a write come first.
    fn place(&self, db: &DbName) -> (bool, Duration, DbName) {
        (!self.is_urgent, self.at.min(self.at_latest), db.clone())
    }
}

/// The databases that wait to be compared. Times count from any fixed moment.
#[derive(Default)]
pub struct Schedule {
    queue: BTreeMap<DbName, Due>,
    order: BTreeSet<(bool, Duration, DbName)>,
    /// When a write last made a database wait, and when one that is not urgent was last taken.
    written_at: Duration,
    taken_at: Duration,
    /// Databases that are being compared, or resting after it.
    busy: BTreeSet<DbName>,
}

impl Schedule {
    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub fn urgent(&self) -> Vec<DbName> {
        self.queue.iter().filter(|(_, due)| due.is_urgent).map(|(db, _)| db.clone()).collect()
    }

    /// The databases that are being compared, and the next that are urgent.
    pub fn first_unsynced(&self, most: usize) -> Vec<DbName> {
        let urgent = self.order.iter().take_while(|(can_wait, ..)| !can_wait).map(|(.., db)| db);
        self.busy.iter().chain(urgent).take(most).cloned().collect()
    }

    pub fn busy(&self) -> Vec<DbName> {
        self.busy.iter().cloned().collect()
    }

    pub fn has(&self, db: &DbName) -> bool {
        self.queue.contains_key(db) || self.is_busy(db)
    }

    pub fn is_busy(&self, db: &DbName) -> bool {
        self.busy.contains(db)
    }

    pub fn add(&mut self, db: &DbName, urgency: Urgency, now: Duration) {
        let (at, at_latest) = match urgency {
            Urgency::Now => (now, now),
            Urgency::WhenQuiet => (now + QUIET, now + AT_LATEST),
        };
        if self.queue.len() < MAX_QUEUED {
            let due = self.queue.entry(db.clone()).or_insert(Due { at, at_latest, is_urgent: false });
            self.order.remove(&due.place(db));
            due.is_urgent |= urgency == Urgency::Now;
            (due.at, due.at_latest) = (at, due.at_latest.min(at_latest));
            self.order.insert(due.place(db));
        }
        if urgency == Urgency::WhenQuiet {
            self.written_at = now;
        }
    }

    /// Takes the first database that is due. That database is busy until `release`.
    pub fn take(&mut self, now: Duration) -> Option<DbName> {
        let place @ (can_wait, at, _) = &self.order.iter().find(|(.., db)| !self.busy.contains(db))?.clone();
        let is_rushed =
            self.queue.len() > RUSH && now < self.written_at + QUIET && now < self.taken_at + IN_A_RUSH;
        if *at > now || (*can_wait && is_rushed) {
            return None;
        }
        if *can_wait {
            self.taken_at = now;
        }
        let (.., db) = self.order.take(place)?;
        self.queue.remove(&db);
        self.busy.insert(db.clone());
        Some(db)
    }

    pub fn release(&mut self, db: &DbName) {
        self.busy.remove(db);
    }
}

/// How long a database rests after a pass, so that a busy one is not compared without pause.
pub fn rest(mended: bool, took: Duration) -> Duration {
    if mended { took.min(Duration::from_secs(1)) } else { Duration::from_secs(2) }
}

/// One of a shard's copies on a node that is up.
#[derive(Debug, Clone, Copy)]
pub struct Seen {
    pub condition: Condition,
    /// Whether the copy is known to have missed a write, or may have been restored.
    pub suspect: bool,
}

/// One step of a shard's repair. The numbers are positions among the copies that were seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Replicate one way. A suspect target gets the `_local` documents too.
    Sync { from: usize, to: usize },
    /// Make the copy if it is missing, fill it, and then call it whole.
    Fill { from: usize, to: usize },
    /// Call the copy whole as it is, and make it if it is missing.
    Restart(usize),
    /// Take an outdated copy as it is.
    Accept(usize),
    /// The copy cannot be mended or vouched for now.
    Wait(usize, Obstacle),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("no whole copy is up")]
    NoSource,
    #[error("too few copies are up to compare with")]
    TooFewPeers,
    #[error("it waits for the sidecar that may create copies")]
    NoAuthority,
    #[error("its views are being built")]
    Views,
}

/// Whether the copies that were seen have, between them, every write that a majority of the `n` copies took.
pub fn have_everything(copies: &[Seen], n: usize) -> bool {
    let whole = || copies.iter().filter(|copy| copy.condition.is_whole());
    // A missing, blank or filling copy has no write that the others could lack.
    let accounted_for = whole().count() + copies.iter().filter(|copy| copy.condition.is_lacking()).count();
    let never_went_back = whole().filter(|copy| !copy.condition.is_unproven()).count();
    whole().any(|copy| !copy.suspect) || never_went_back > n / 2 || accounted_for == n
}

/// Plans the repair of a shard with `n` copies. `copies` are those that are up, in order of preference.
///
/// The first copy is the first whole one, passing over suspect ones if it can. Every other whole
/// copy is synced into it, and only then from it, so that one pass carries each write everywhere.
pub fn plan(copies: &[Seen], n: usize, system: bool, may_create: bool) -> Vec<Action> {
    let those = |test: fn(Condition) -> bool| (0..copies.len()).filter(move |at| test(copies[*at].condition));
    let lacking = those(Condition::is_lacking);
    let Some(first_copy) = those(Condition::is_whole).min_by_key(|at| copies[*at].suspect) else {
        // No whole copy is up. CouchDB's own databases may begin again empty, as CouchDB would make
        // them anew. Any other database does so only if someone has made every copy by hand.
        let by_hand = those(|condition| condition == Condition::Blank).count() == n;
        let has_outdated = those(|condition| condition == Condition::Outdated).next().is_some();
        if may_create && (by_hand || (system && !has_outdated && lacking.clone().count() == n)) {
            return vec![Action::Restart(0)];
        }
        if let Some(at) = those(|condition| condition == Condition::Outdated).next()
            && may_create
            && lacking.clone().count() == n
        {
            return vec![Action::Accept(at)];
        }
        return lacking.map(|at| Action::Wait(at, Obstacle::NoSource)).collect();
    };
    let other_copies = || those(Condition::is_whole).filter(|at| *at != first_copy);
    let mut actions: Vec<Action> = other_copies().map(|from| Action::Sync { from, to: first_copy }).collect();
    actions.extend(other_copies().map(|to| Action::Sync { from: first_copy, to }));
    actions.extend(lacking.map(|to| match may_create {
        true => Action::Fill { from: first_copy, to },
        false => Action::Wait(to, Obstacle::NoAuthority),
    }));
    if !have_everything(copies, n) {
        actions.extend(those(Condition::is_whole).map(|at| Action::Wait(at, Obstacle::TooFewPeers)));
    }
    actions
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    const WHOLE: Seen =
        Seen { condition: Condition::Whole { id: 1, epoch: 1, unproven: false }, suspect: false };
    const SUSPECT: Seen = Seen { suspect: true, ..WHOLE };
    const MISSING: Seen = Seen { condition: Condition::Missing, suspect: true };

    #[test]
    fn the_first_copy_is_one_that_lacks_nothing_and_it_gathers_before_it_gives() {
        let actions = plan(&[SUSPECT, WHOLE, MISSING], 3, false, true);
        assert_eq!(actions, [Sync { from: 0, to: 1 }, Sync { from: 1, to: 0 }, Fill { from: 1, to: 2 }]);
    }

    #[test]
    fn no_copy_is_made_without_a_source_or_without_authority() {
        assert_eq!(plan(&[MISSING], 1, false, true), [Wait(0, Obstacle::NoSource)]);
        assert_eq!(plan(&[MISSING], 3, true, true), [Wait(0, Obstacle::NoSource)]);
        assert_eq!(plan(&[WHOLE, MISSING], 2, false, false), [Wait(1, Obstacle::NoAuthority)]);
        assert_eq!(plan(&[MISSING], 1, true, true), [Restart(0)]);
    }

    #[test]
    fn an_outdated_copy_is_a_source_only_when_no_copy_is_better() {
        let outdated = Seen { condition: Condition::Outdated, suspect: true };
        assert_eq!(plan(&[outdated, WHOLE], 2, false, true), [Fill { from: 1, to: 0 }]);
        assert_eq!(plan(&[outdated], 2, false, true), [Wait(0, Obstacle::NoSource)]);
        assert_eq!(plan(&[MISSING, outdated], 2, true, true), [Accept(1)]);
    }

    #[test]
    fn a_suspect_copy_is_not_cleared_while_its_peers_are_down() {
        assert_eq!(plan(&[SUSPECT], 3, false, true), [Wait(0, Obstacle::TooFewPeers)]);
        assert_eq!(plan(&[SUSPECT], 1, false, true), []);
    }

    #[test]
    fn a_restored_copy_and_a_lagging_one_do_not_vouch_for_each_other() {
        let restored =
            Seen { condition: Condition::Whole { id: 1, epoch: 2, unproven: true }, suspect: true };
        assert!(!have_everything(&[restored, SUSPECT], 3));
        assert!(have_everything(&[SUSPECT, SUSPECT], 3));
        assert!(have_everything(&[restored, WHOLE], 3));
    }

    #[test]
    fn steady_writes_put_off_a_comparison_only_so_long() {
        let (mut schedule, db) = (Schedule::default(), "db".parse().unwrap());
        let taken = (0..40).map(|step| Duration::from_millis(500) * step).find(|now| {
            schedule.add(&db, Urgency::WhenQuiet, *now);
            schedule.take(*now).is_some()
        });
        assert_eq!(taken, Some(AT_LATEST));
        schedule.add(&db, Urgency::Now, AT_LATEST);
        assert_eq!(schedule.take(AT_LATEST), None, "it is still busy");
    }
}
