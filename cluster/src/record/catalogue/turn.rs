//! Changing the catalogue. Changes take turns, in an order that the map's store gives.

use std::sync::Arc;
use std::time::Duration;

use sectional_core::{DbName, Map, Refusal};
use serde_json::Value;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep, timeout};

use super::entry::{Body, Entry, record_key};
use super::handle::{Catalogue, GRACE};
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::nodes::couch::Fence;
use crate::protocol::membership::{Head, Heard, Powerless, is_majority, next_ticket};
use crate::protocol::purge::{Purge, surplus};
use crate::protocol::record::{Record, Ticket};
use crate::record::map_store::{POLL, Revision, StoreError};

const TURN_WITHIN: Duration = Duration::from_secs(60);
/// How long a change that no node has taken is offered again.
const CONTACT_WITHIN: Duration = Duration::from_secs(5);
/// While turns follow each other closely, one reading of the nodes serves for this long.
const READING_LASTS: Duration = Duration::from_millis(200);
/// The purges that are kept for each database after every copy has had them, for a node that is restored.
const KEPT_PURGES: usize = 1000;
/// The most deletions of `_local` documents that are kept for each database, since any member can make them.
const MOST_LOCALS: usize = 20_000;

/// The sole right to change records. While it lasts, the mirror has every acknowledged change.
pub(crate) struct Turn {
    catalogue: Arc<Catalogue>,
    last_drawn: OwnedMutexGuard<Ticket>,
    tenure: Option<u64>,
    head: Head,
    revision: Revision,
    /// Whether the next ticket that is stored is this process's first, which begins a term.
    is_first: bool,
    pub(super) entries: Vec<Arc<Entry>>,
    /// What the nodes had to say when the turn began.
    pub heard: Heard,
}

fn lost_turn() -> Refusal {
    Refusal::unavailable("This proxy lost its turn to another. The change may or may not take effect.")
}

impl Catalogue {
    /// Makes sure that a copy cannot outlive its database's record: either a majority of the nodes has
    /// the record, or the copy's own node has.
    pub async fn secure_record(&self, copy: &Copy) -> Result<(), Fault> {
        let entry = self.mirror(|mirror| mirror.entries.get(&record_key(&copy.db)).cloned());
        let book = self.books().1.into_iter().find(|book| book.node == copy.node);
        let (entry, book) = entry.zip(book).ok_or_else(Fence::broken)?;
        let is_safe = || book.has(&entry) || self.is_durable(&copy.db);
        if !is_safe() {
            let _ = book.write(&[]).await;
        }
        if is_safe() { Ok(()) } else { Err(Fault::Unreachable("its node lacks the record".into())) }
    }

    /// Whether one more deletion of a `_local` document can be kept.
    pub fn has_room_for_local(&self, db: &DbName) -> bool {
        self.mirror(|mirror| mirror.purge_tickets(db).1.len() < MOST_LOCALS)
    }

    /// Whether a database has more purges than are kept once every copy has had them.
    pub fn has_old_purges(&self, db: &DbName) -> bool {
        let (of_docs, of_locals) = self.mirror(|mirror| mirror.purge_tickets(db));
        surplus(&of_docs, &of_locals, KEPT_PURGES).is_some()
    }

    /// Waits for the turn, and reads the nodes.
    pub async fn begin(self: &Arc<Self>) -> Result<Turn, Refusal> {
        self.begin_within(Duration::ZERO).await
    }

    /// As `begin`. The nodes are not read if all have just been, and the store shows that nothing has changed since.
    pub(super) async fn begin_after_recent_reading(self: &Arc<Self>) -> Result<Turn, Refusal> {
        self.begin_within(READING_LASTS).await
    }

    async fn begin_within(self: &Arc<Self>, reading_lasts: Duration) -> Result<Turn, Refusal> {
        let tenure = Some(self.maps.tenure().ok_or(Powerless::NoLease)?);
        let waiting =
            async { Ok::<_, StoreError>((self.turn.clone().lock_owned().await, self.take_head().await?)) };
        let (last_drawn, (head, revision)) =
            timeout(TURN_WITHIN, waiting).await.unwrap_or(Err(StoreError::Contended))?;
        let founded = self.nodes.topology().map.basis.is_some();
        // A head that was made just now, only to be held, says nothing of earlier changes.
        let stored = head.clone().filter(|head| head.latest > 0);
        let is_complete = |heard: &Heard| heard.is_complete(stored.as_ref(), founded);
        let seen = self.mirror(|mirror| mirror.seen);
        let has_all =
            self.is_current() && stored.as_ref().is_some_and(|head| head.drawn.max(*last_drawn) <= seen);
        let recent = self
            .last_heard
            .lock()
            .filter(|(at, heard)| at.elapsed() < reading_lasts && heard.answered == heard.nodes);
        let (read_at, heard) =
            match recent.filter(|(_, heard)| has_all && heard.nodes == self.nodes.topology().servers.len()) {
                Some((at, heard)) => (at, Heard { seen, ..heard }),
                None => (Instant::now(), self.read(is_complete, GRACE).await),
            };
        *self.last_heard.lock() = Some((read_at, heard));
        self.until_map_is_newest().await;
        self.authority_after(
            is_complete(&heard) || (self.is_known() && stored.is_none() && heard.answered > 0),
        )?;
        let (is_first, head) = (*last_drawn == 0, head.unwrap_or_default());

        Ok(Turn {
            catalogue: self.clone(),
            last_drawn,
            tenure,
            head,
            revision,
            is_first,
            entries: Vec::new(),
            heard,
        })
    }

    /// Loads the store's head. With etcd, waits until no other live proxy holds it, and makes this proxy
    /// the holder. A holder whose lease has run out is ignored.
    async fn take_head(&self) -> Result<(Option<Head>, Revision), StoreError> {
        loop {
            let (head, revision) = self.load_head().await?;
            if !self.maps.is_shared() {
                return Ok((head, revision));
            }
            let head = head.unwrap_or_default();
            let is_held = match &head.holder {
                Some(holder) => self.maps.peers().await?.iter().any(|peer| peer.id == *holder),
                None => false,
            };
            let ours = Head { holder: Some(self.maps.id.clone()), ..head };
            if !is_held && let Some(revision) = self.swap_head(revision, &ours, false).await? {
                return Ok((Some(ours), revision));
            }
            sleep(POLL / 5).await;
        }
    }
}

impl Turn {
    /// The ticket of the next change.
    pub fn draw(&mut self) -> Ticket {
        let seen = self.catalogue.mirror(|mirror| mirror.seen);
        self.head.drawn = next_ticket(self.head.drawn.max(*self.last_drawn), seen, *self.last_drawn == 0);
        *self.last_drawn = self.head.drawn;
        self.head.drawn
    }

    /// The ticket of what was put last.
    pub fn last_ticket(&self) -> Ticket {
        self.head.drawn
    }

    /// Makes the tickets that are drawn from now on higher than `ticket`, which was found on a copy.
    pub fn outrank(&mut self, ticket: Ticket) {
        self.head.drawn = self.head.drawn.max(ticket);
    }

    /// Adds a record to those that `commit` stores.
    pub fn put(&mut self, db: &DbName, record: Record) {
        let ticket = self.draw();
        self.entries.push(Entry::new(ticket, Body::Record { db: db.clone(), record: record.into() }).into());
    }

    /// Adds a purge, and makes it the last one of `record`. The caller must `put` the record afterwards.
    pub fn put_purge(&mut self, db: &DbName, record: &mut Record, purge: Purge) {
        let (ticket, purge) = (self.draw(), Purge { previous: record.purged_at, ..purge });
        self.entries.push(Entry::new(ticket, Body::Purge { db: db.clone(), purge }).into());
        record.purged_at = ticket;
    }

    /// Lets `record` forget all but its last purges. Every copy must have had the others.
    pub fn forget_old_purges(&self, db: &DbName, record: &mut Record) {
        let (of_docs, of_locals) = self.catalogue.mirror(|mirror| mirror.purge_tickets(db));
        record.forgotten_at =
            surplus(&of_docs, &of_locals, KEPT_PURGES).unwrap_or(0).max(record.forgotten_at);
    }

    /// Records that every database which is older than the catalogue has a record.
    pub fn put_survey(&mut self) {
        let ticket = self.draw();
        self.entries.push(Entry::new(ticket, Body::Survey {}).into());
    }

    /// Adds a fact.
    pub fn put_fact(&mut self, name: String, value: Value) {
        let ticket = self.draw();
        self.entries.push(Entry::new(ticket, Body::Fact { name, value }).into());
    }

    /// Stores entries on the nodes. A stall of the sidecar's own ends its contact with all of them at once, as taking
    /// up a large map can. So while a node is up, the write waits for the next contact.
    async fn write(&self, entries: &[Arc<Entry>]) -> Result<usize, Fault> {
        let deadline = Instant::now() + CONTACT_WITHIN;
        let is_any_up = || {
            let topology = self.catalogue.nodes.topology();
            topology.map.nodes.keys().any(|node| topology.is_up(node))
        };
        loop {
            match self.catalogue.write(entries).await {
                Err(fault) if fault.status().is_none() && is_any_up() && Instant::now() < deadline => {
                    sleep(CONTACT_WITHIN / 25).await
                }
                outcome => return outcome,
            }
        }
    }

    /// Stores what was put on the nodes, and says whether a majority of them has it.
    pub async fn commit(&mut self) -> Result<bool, Refusal> {
        let entries = std::mem::take(&mut self.entries);
        let Some(newest) = entries.last().map(|entry| entry.ticket) else { return Ok(true) };
        // A change of a name that is not loaded could replace a record that nobody has looked at.
        if !self.catalogue.mirror(|mirror| {
            entries.iter().filter_map(|entry| entry.database()).all(|db| mirror.is_loaded(&db))
        }) {
            return Err(Powerless::Unheard.into());
        }
        // The head is saved before the nodes are written, since a term's first ticket must outlive a crash.
        // With etcd, saving it also shows that the turn is still ours.
        if self.is_first || self.catalogue.maps.is_shared() {
            self.save_head().await.inspect_err(|_| *self.last_drawn *= u64::from(!self.is_first))?;
            self.is_first = false;
        }
        let count = self.write(&entries).await.map_err(|fault| match fault.is_transient() {
            true => Refusal::unavailable("No node confirmed the change. It may or may not take effect."),
            false => fault.into(),
        })?;
        self.catalogue.absorb(&entries);
        if self.catalogue.is_known() {
            self.catalogue.note_complete(newest);
        }
        let is_durable = is_majority(count, self.heard.nodes);
        (self.head.latest, self.head.durable) = (newest, if is_durable { newest } else { self.head.durable });
        self.save_head().await.map(|()| is_durable)
    }

    async fn save_head(&mut self) -> Result<(), Refusal> {
        let saved = self.catalogue.swap_head(self.revision, &self.head, self.is_first).await?;
        self.revision = saved.ok_or_else(lost_turn)?;
        Ok(())
    }

    /// Stores an edit of the map that relies on the records. The edit is refused if the tenure has
    /// ended, since the turn may then have been lost.
    pub async fn commit_map<T>(
        &mut self,
        mut edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<(T, u64), Refusal> {
        let (catalogue, tenure) = (&self.catalogue, self.tenure);
        let edit =
            |map: &mut Map| if catalogue.maps.tenure() == tenure { edit(map) } else { Err(lost_turn()) };
        catalogue.commit_map_at(Some(self.revision), edit).await
    }

    /// Lets the next proxy have its turn at once. A turn that is only dropped is released a moment
    /// later, by `Follower::follow_head`.
    pub async fn end(mut self) {
        if self.head.holder.take().is_some() {
            let _ = self.save_head().await;
        }
    }
}
