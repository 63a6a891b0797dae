//! How far a node's catalogue is whole, for a mirror that cannot give it everything.
//!
//! A node's **milestone** says that it has every change up to a ticket. A sidecar that starts reads only what came
//! after, and believes a record, or that there is none, only from a node whose ticket has reached the mirror's floor.

use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::rows::{self, Row};
use super::{Book, boot_of};
use crate::Fault;
use crate::nodes::couch::{Contact, Endpoint, Fence};
use crate::nodes::position::Position;
use crate::protocol::record::Ticket;
use crate::record::catalogue::entry::{ALL_KEYS, CLUSTER_KEYS};

const ID: &str = "_local/milestone";
const FORMAT: u64 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::record::catalogue) struct Milestone {
    format: u64,
    /// The node has every change up to this ticket.
    pub ticket: Ticket,
    /// A place in the node's feed, up to which it has no later change.
    seq: Value,
    /// Earlier tickets and places, oldest first and ever further apart, for a sidecar that has missed this one.
    earlier: Vec<(Ticket, Value)>,
}

impl Milestone {
    pub fn new(ticket: Ticket, seq: Value) -> Milestone {
        Milestone { format: FORMAT, ticket, seq, earlier: Vec::new() }
    }

    fn into_all(self) -> Vec<(Ticket, Value)> {
        [self.earlier, vec![(self.ticket, self.seq)]].concat()
    }

    /// Keeps enough of a milestone before this one that no sidecar reads more than twice what it has missed.
    fn after(&self, before: Option<Milestone>) -> Milestone {
        let (mut earlier, number) = (before.map_or_else(Vec::new, Milestone::into_all), |seq: &Value| {
            Position::of(seq).rough_number()
        });
        for at in (1..earlier.len().saturating_sub(1)).rev() {
            let [older, newer] = [at - 1, at + 1].map(|at| number(&earlier[at].1));
            if newer.saturating_sub(older) <= number(&self.seq).saturating_sub(newer) {
                earlier.remove(at);
            }
        }
        Milestone { earlier, ..self.clone() }
    }
}

async fn stored_on(at: &Endpoint) -> Result<Option<Milestone>, Fault> {
    let found = at.find(ID).await?.and_then(|doc| serde_json::from_slice::<Milestone>(&doc).ok());
    Ok(found.filter(|found| found.format == FORMAT))
}

/// Where a reading begins that leaves out the entries before a milestone.
pub(super) struct Shortcut {
    pub ticket: Ticket,
    pub seq: Value,
    /// The entries that concern the whole cluster.
    pub rows: Vec<Row>,
}

impl Book {
    /// Reads the milestone of a node that is being admitted, whose feed ends at `end`.
    pub(super) async fn find_shortcut(&self, at: &Endpoint, end: &Value) -> Result<Option<Shortcut>, Fault> {
        let number = |seq: &Value| Position::of(seq).number();
        let found = stored_on(at).await?.filter(|found| number(&found.seq) <= number(end));
        self.milestone.store(found.as_ref().map_or(0, |found| found.ticket), Ordering::Relaxed);
        let mut all = found.map_or_else(Vec::new, Milestone::into_all);
        // A start sets the floor. Another node may not have had the last milestone yet, and would not count as whole.
        if all.len() > 1 && self.mirror.read().complete_at.is_none() {
            all.pop();
        }
        let Some((ticket, seq)) =
            all.into_iter().rfind(|(ticket, _)| self.mirror.read().may_skip_to(*ticket))
        else {
            return Ok(None);
        };
        let parts = CLUSTER_KEYS.map(|(from, to)| rows::between(at, from, to));
        let rows = futures_util::future::try_join_all(parts).await?.into_iter().flatten().collect();
        Ok(Some(Shortcut { ticket, seq, rows }))
    }

    /// The ticket up to which the node has every change, if it is admitted.
    pub fn through(&self) -> Option<Ticket> {
        self.run().map(|_| self.page.lock().through)
    }

    /// Whether the node has all that the mirror has let go of.
    pub fn is_whole(&self) -> bool {
        let floor = self.mirror.read().floor;
        self.through().is_some_and(|through| Some(through) >= floor)
    }

    /// Where the node's feed ended when it was last read.
    pub fn end(&self) -> Option<(Contact, Value)> {
        Some((self.run()?.contact, self.page.lock().read_to.clone()?.1))
    }

    /// Stores a milestone for a place that was read in `contact`, once the node has all that it claims.
    pub async fn leave(&self, contact: Contact, milestone: &Milestone) -> Result<(), Fault> {
        self.write(&[]).await?;
        let _busy = self.busy.lock().await;
        let run = self.run().filter(|run| run.contact == contact).ok_or_else(Fence::broken)?;
        let leaving = async {
            // A node that was restored a moment ago would keep a false milestone for good.
            self.read_changes(&self.at).await?;
            if boot_of(&self.at).await? != run.boot || self.through() < Some(milestone.ticket) {
                return Err(Fence::broken());
            }
            let milestone = milestone.after(stored_on(&self.at).await?);
            self.at.overwrite(ID, json!(milestone).to_string().as_bytes()).await
        };
        Fence::default().during(&self.server, contact).around(leaving).await?;
        self.milestone.store(milestone.ticket, Ordering::Relaxed);
        Ok(())
    }

    /// Makes the node whole from one that is. The mirror's floor must not rise meanwhile.
    ///
    /// Whoever finds a change from `durable` on at a node takes the node to have all earlier ones. So those come last.
    pub async fn catch_up(&self, source: &Book, durable: Ticket) -> Result<(), Fault> {
        let ((ours, theirs), floor) =
            (self.run().zip(source.run()).ok_or_else(Fence::broken)?, self.mirror.read().floor);
        let fence =
            Fence::default().during(&self.server, ours.contact).during(&source.server, theirs.contact);
        let copying = async {
            let (mut from, mut last) = (ALL_KEYS.0.to_string(), Vec::new());
            loop {
                let (rows, has_more) = rows::page(&source.at, (&from, ALL_KEYS.1), usize::MAX).await?;
                from = rows.last().map_or(from, |row| format!("{}\0", row.key));
                let mut old = Vec::from_iter(rows.into_iter().filter_map(|row| row.entry));
                old.retain(|entry| entry.database().is_some() && Some(entry.ticket) <= floor);
                last.extend(old.extract_if(.., |entry| entry.ticket >= durable));
                let theirs =
                    rows::by_keys(&self.at, &Vec::from_iter(old.iter().map(|entry| entry.key()))).await?;
                let lacking = old.into_iter().zip(theirs).filter(|(entry, row)| {
                    row.entry.as_ref().is_none_or(|there| there.order() < entry.order())
                });
                let lacking = Vec::from_iter(lacking.map(|(entry, row)| (entry, row.entry.map(|_| row.rev))));
                if self.store(&self.at, &lacking).await?.contains(&None) {
                    return Err(Fault::Unreachable("another proxy gives the node the catalogue".into()));
                }
                if !has_more {
                    break;
                }
            }
            // The mirror must have the newer entries that were passed over.
            let reading = source.busy.lock().await;
            source.read_changes(&source.at).await?;
            drop(reading);
            let _busy = self.busy.lock().await;
            self.give(&last).await?;
            fence.holds().then(|| self.page.lock().through = floor.unwrap_or(0)).ok_or_else(Fence::broken)
        };
        fence.around(copying).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_earlier_milestones_are_kept_and_none_is_far_from_any_ticket() {
        let last = (1..=10_000u64).fold(None, |before, at| Some(Milestone::new(at, at.into()).after(before)));
        let all = last.unwrap().into_all();
        assert!(all.len() < 40, "{all:?}");
        for known in 1..10_000 {
            let (from, _) = all.iter().rfind(|(ticket, _)| *ticket <= known).unwrap();
            assert!(10_000 - from <= 2 * (10_000 - known), "{known}: {all:?}");
        }
    }
}
