//! Going over every database again and again, to find what was never reported, such as writes made while no sidecar ran.
//!
//! The slow round takes the databases that are loaded, and the long round all others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::{DbName, NodeId, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::heal::Repair;
use crate::process::workers::{Worker, Workers};
use crate::record::catalogue::{Need, Scan};

/// A round pauses this long for each copy that it looks at, which bounds its cost however many copies there are.
const SLOW_PACE: Duration = Duration::from_millis(50);
const LONG_PACE: Duration = Duration::from_millis(250);
/// The pace of the first slow round, and of the long round while a node is in doubt.
const HASTY_PACE: Duration = Duration::from_millis(10);
/// A node that has just returned needs its CPU to catch up.
const SETTLING_PACE: Duration = Duration::from_millis(250);
const BETWEEN_ROUNDS: Duration = Duration::from_secs(4);
const TICK: Duration = Duration::from_millis(100);
/// The names that the long round takes at a time.
const NAMES: usize = 50;
const BOOKMARK: &str = "_local/round";
const FORMAT: u64 = 1;

pub(super) fn start(repair: &Arc<Repair>, workers: &Workers) {
    workers.start("slow round", |worker| slow_rounds(repair.clone(), worker));
    workers.start("long round", |worker| long_rounds(repair.clone(), worker));
    workers.start("survey", |worker| surveys(repair.clone(), worker));
}

impl Repair {
    fn is_settling(&self) -> bool {
        !self.returning_nodes().is_empty()
    }

    /// One database's share of a round.
    async fn visit(&self, db: &DbName, pace: Duration) {
        if !self.schedule.lock().has(db) {
            self.heal(db).await;
        }
        if self.catalogue.maps.is_owner() {
            let _ = (self.retire_spares(db).await, self.forget_purges(db).await);
        }
        let copies: usize =
            self.catalogue.nodes.topology().layout(db).shards.iter().map(|shard| shard.copies.len()).sum();
        sleep(if self.is_settling() { SETTLING_PACE } else { pace } * copies.min(200) as u32).await;
    }
}

async fn slow_rounds(repair: Arc<Repair>, worker: Worker) {
    let (catalogue, mut is_first) = (&repair.catalogue, true);
    loop {
        while !catalogue.is_known()
            || (is_first && repair.is_settling() && repair.started.elapsed() < BETWEEN_ROUNDS)
        {
            sleep(TICK).await;
        }
        if !catalogue.is_partial() {
            worker.stepped(repair.survey(Duration::ZERO).await);
        }
        repair.tidy();
        // Every proxy makes the first round, since its own nginx may have written while its sidecar
        // was down. Later rounds are the owner's, apart from the copies that this proxy has yet to check.
        let is_due = |db: &DbName| is_first || catalogue.maps.is_owner() || repair.states.has_unchecked(db);
        for db in catalogue.existing() {
            if let Some(_loaded) = catalogue.keep(&db).filter(|_| is_due(&db)) {
                repair.visit(&db, if is_first { HASTY_PACE } else { SLOW_PACE }).await;
            }
        }
        is_first = false;
        repair.has_seen_all.store(true, Ordering::Relaxed);
        sleep(BETWEEN_ROUNDS).await;
    }
}

/// A survey of a large catalogue takes too long to be a part of the slow round.
async fn surveys(repair: Arc<Repair>, worker: Worker) {
    let catalogue = &repair.catalogue;
    loop {
        sleep(BETWEEN_ROUNDS).await;
        if catalogue.is_known() && catalogue.is_partial() {
            worker.stepped(
                repair.survey(if catalogue.is_surveyed() { SLOW_PACE } else { Duration::ZERO }).await,
            );
        }
    }
}

/// Where the owner's long round is. The nodes keep it, or restarts would keep the round from the last names.
#[derive(Serialize, Deserialize)]
struct Bookmark {
    format: u64,
    reached: Option<DbName>,
}

/// How many times the round has begun again, and the last name that it has dealt with since.
type Place = (u64, Option<DbName>);

struct LongRound {
    repair: Arc<Repair>,
    place: Place,
    /// For each doubt, when it began, and the place at which the round will have had every name since.
    ends: BTreeMap<NodeId, (Instant, Place)>,
}

impl LongRound {
    async fn resume(repair: Arc<Repair>) -> LongRound {
        let books = repair.catalogue.databases();
        let found =
            join_all(books.iter().map(|(_, book)| timeout(BETWEEN_ROUNDS, book.find(BOOKMARK)))).await;
        let mut marks =
            found.into_iter().filter_map(|doc| serde_json::from_slice::<Bookmark>(&doc.ok()?.ok()??).ok());
        let reached = marks.find(|mark| mark.format == FORMAT).and_then(|mark| mark.reached);
        LongRound { repair, place: (0, reached), ends: BTreeMap::new() }
    }

    /// Deals with the next few names.
    async fn step(&mut self) -> Result<(), Refusal> {
        let Repair { catalogue, states, .. } = &*self.repair;
        let doubts = states.doubts();
        self.ends.retain(|node, (since, _)| doubts.get(node).is_some_and(|doubt| doubt.since == *since));
        for (node, doubt) in doubts {
            self.ends.entry(node).or_insert((doubt.since, (self.place.0 + 1, self.place.1.clone())));
        }
        let mut scan = Scan::after(self.place.1.as_deref());
        let records = catalogue.next_few_records(&mut scan, NAMES).await?.unwrap_or_default();
        let dbs = Vec::from_iter(records.iter().filter(|(_, record)| record.exists()).map(|(db, _)| db));
        let in_slow_round = Vec::from_iter(dbs.iter().map(|db| catalogue.is_in_use(db)));
        let _loaded = catalogue.load_all(dbs.iter().copied(), Need::Upkeep).await?;
        for (db, is_in_slow_round) in dbs.iter().zip(in_slow_round) {
            let is_doubted = states.turn_doubts_into_marks(db);
            if is_doubted || !is_in_slow_round {
                self.repair.visit(db, if states.doubts().is_empty() { LONG_PACE } else { HASTY_PACE }).await;
            }
        }
        states.note_compared(dbs.len());
        self.place = match records.last().filter(|_| !scan.is_over()) {
            Some((last, _)) => (self.place.0, Some(last.clone())),
            None => (self.place.0 + 1, None),
        };
        for (node, (since, _)) in self.ends.iter().filter(|(_, (_, end))| *end <= self.place) {
            states.end_doubt(node, *since);
        }
        if catalogue.maps.is_owner() {
            let bookmark = Bookmark { format: FORMAT, reached: self.place.1.clone() };
            catalogue.overwrite_on_each_node(BOOKMARK, &json!(bookmark).to_string()).await;
        }
        Ok(())
    }
}

/// The owner makes these rounds, and any other proxy only while it doubts a node.
async fn long_rounds(repair: Arc<Repair>, worker: Worker) {
    let Repair { catalogue, states, .. } = &*repair;
    let is_due = || {
        catalogue.is_partial()
            && catalogue.is_known()
            && (catalogue.maps.is_owner() || !states.doubts().is_empty())
    };
    loop {
        while !is_due() {
            sleep(10 * TICK).await;
        }
        let mut round = LongRound::resume(repair.clone()).await;
        while is_due() {
            let outcome = round.step().await;
            let rests = outcome.is_err() || round.place.1.is_none();
            worker.stepped(outcome);
            sleep(if rests { BETWEEN_ROUNDS } else { 10 * TICK }).await;
        }
    }
}
