//! Telling the other proxies through etcd which slots this one writes to, and taking up their listings.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::generations::{Slot, VOUCH_MS};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use crate::Fault;
use crate::nodes::generations::Generations;
use crate::process::workers::Workers;
use crate::protocol::membership::Powerless;
use crate::record::map_store::{Maps, POLL};
use crate::record::packing;

const FOLDER: &str = "listings";
/// A proxy that has not taken a listing up this long after it was stored has stopped vouching.
pub(super) const SURELY_AFTER: Duration = Duration::from_millis(VOUCH_MS + 100);

/// One proxy's key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    format: u32,
    id: String,
    number: u64,
    /// The steps from each slot to the next, packed. They repeat, so that a full listing is short too.
    slots: String,
    /// The number of each other proxy's listing that this one goes by.
    taken_up: BTreeMap<String, u64>,
}

fn pack(slots: &BTreeSet<Slot>) -> String {
    let steps = slots.iter().scan(0, |last, slot| Some(slot.0 - std::mem::replace(last, slot.0)));
    packing::pack(&serde_json::json!(Vec::from_iter(steps)).to_string())
}

fn unpack(packed: &str) -> Option<Vec<Slot>> {
    let (steps, mut last): (Vec<u32>, _) = (serde_json::from_slice(&packing::unpack(packed)?).ok()?, 0);
    let next = |step: u32| {
        last += step as usize;
        Slot(last)
    };
    Some(steps.into_iter().map(next).collect())
}

/// How far the exchange has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    /// When the last look began whose listings the table reflects, by the table's clock.
    pub looked: u64,
    /// When etcd last had, or took, all that this proxy has to say.
    pub stored: Option<Instant>,
}

struct Exchange {
    generations: Arc<Generations>,
    maps: Arc<Maps>,
    progress: Arc<Mutex<Progress>>,
    /// The packed slots of the others, as the table has them.
    held: Vec<String>,
    /// The slots that were last packed, and the result.
    packed: (BTreeSet<Slot>, String),
    /// The numbers that the own key has had since it was last missing, and when each was first seen there.
    numbers: VecDeque<(u64, Instant)>,
}

impl Exchange {
    /// The highest number of the own listing that every other proxy goes by.
    fn heard(&mut self, own: &Entry, others: &[Entry]) -> Option<u64> {
        if self.numbers.back().is_none_or(|(number, _)| *number < own.number) {
            self.numbers.push_back((own.number, Instant::now()));
        }
        let is_heard = |(number, since): &(u64, Instant)| {
            since.elapsed() >= SURELY_AFTER
                || others.iter().all(|other| other.taken_up.get(&own.id) >= Some(number))
        };
        self.numbers.drain(..self.numbers.iter().rposition(is_heard)?);
        self.numbers.front().map(|(number, _)| *number)
    }

    /// Takes up the others' listings, and stores the own. Says whether there is nothing left to wait for.
    async fn step(&mut self) -> Result<bool, Fault> {
        let (generations, maps, began) =
            (self.generations.clone(), self.maps.clone(), self.generations.now());
        let (etcd, lease) = maps.leased().ok_or_else(|| sectional_core::Refusal::from(Powerless::NoLease))?;
        let mut entries: Vec<(Entry, _)> = etcd.list(FOLDER).await?;
        let own = entries.extract_if(.., |(entry, _)| entry.id == maps.id).next();
        let others = Vec::from_iter(entries.into_iter().map(|(entry, _)| entry));
        if !others.iter().map(|other| &other.slots).eq(&self.held) {
            let slots: Option<Vec<_>> = others.iter().map(|other| unpack(&other.slots)).collect();
            generations.hold(slots.ok_or_else(|| Fault::garbage("a listing is damaged"))?.concat());
            self.held = others.iter().map(|other| other.slots.clone()).collect();
        }
        let heard = own.as_ref().and_then(|(own, _)| self.heard(own, &others));
        match own {
            // Only a proxy that has a key is waited for, so only such a one may vouch.
            Some(_) => self.progress.lock().looked = began,
            None => self.numbers.clear(),
        }
        generations.listing.send_if_modified(|listing| {
            // The others have let go of a listing whose key was missing, whatever they said of it before.
            listing.number += u64::from(own.is_none());
            let heard = heard.map(|number| (lease.tenure, number));
            std::mem::replace(&mut listing.heard, heard) != heard
        });
        let (number, slots) = {
            let listing = generations.listing.borrow();
            (listing.number, listing.slots())
        };
        if self.packed.0 != slots {
            self.packed = (slots.clone(), pack(&slots));
        }
        let taken_up = others.into_iter().map(|other| (other.id, other.number)).collect();
        let wanted = Entry { format: 1, id: maps.id.clone(), number, slots: self.packed.1.clone(), taken_up };
        // The revision keeps a late request from putting an older listing back.
        let (stored, revision) = own.unzip();
        if stored.as_ref() == Some(&wanted)
            || etcd.put_leased((FOLDER, &lease.id), revision.unwrap_or(0), &wanted).await?
        {
            self.progress.lock().stored = Some(Instant::now());
        }
        Ok(heard == Some(number))
    }
}

/// Starts the exchange.
pub(super) fn start(
    generations: &Arc<Generations>,
    maps: &Arc<Maps>,
    workers: &Workers,
) -> Arc<Mutex<Progress>> {
    let (generations, maps, progress) =
        (generations.clone(), maps.clone(), Arc::<Mutex<Progress>>::default());
    let (mut changes, packed) = (generations.listing.subscribe(), (BTreeSet::new(), pack(&BTreeSet::new())));
    let mut exchange = Exchange {
        generations,
        maps,
        progress: progress.clone(),
        held: Vec::new(),
        packed,
        numbers: VecDeque::new(),
    };
    workers.start("listings", |worker| async move {
        loop {
            let outcome = exchange.step().await;
            let pause = if outcome == Ok(false) { POLL / 8 } else { POLL };
            worker.stepped(outcome);
            let _ = timeout(pause, changes.changed()).await;
        }
    });
    progress
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_of_every_database_is_short_and_reads_back() {
        let slots =
            BTreeSet::from_iter((0..4096).map(|at| Slot(8 + 2 * at)).chain([Slot::USERS, Slot(90_000)]));
        assert!(pack(&slots).len() < 300);
        assert_eq!(unpack(&pack(&slots)), Some(Vec::from_iter(slots)));
    }
}
