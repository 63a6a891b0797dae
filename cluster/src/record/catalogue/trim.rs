//! Keeping the mirror within its size, and the nodes whole without it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::DbName;
use tokio::time::{Instant, sleep, timeout};

use super::book::{Book, Milestone};
use super::entry::{Body, Entry};
use super::handle::Catalogue;
use super::mirror::Need;
use crate::Fault;
use crate::nodes::couch::Contact;
use crate::process::workers::Workers;
use crate::protocol::membership::Powerless;
use crate::protocol::record::{Life, Record, Ticket};

const MILESTONE_WITHIN: Duration = Duration::from_secs(2);
const CATCH_UP_EVERY: Duration = Duration::from_millis(500);
/// The floor waits for a node that is away until the mirror has this many entries for each name that it may keep.
const ENTRIES_PER_NAME: usize = 4;
/// With this many more, it waits for no majority either.
const LAST_ENTRIES: usize = 50_000;

/// Whether a name is kept even if no client needs it, since background work goes through all of its kind.
pub(super) fn is_always_kept(db: &DbName, record: &Record, users_db: &str) -> bool {
    let is_special =
        db.is_system() || db.is_replicator() || db.ends_with("/_users") || db.as_str() == users_db;
    record.life == Life::Creating || (is_special && record.exists())
}

pub(crate) struct Trimmer {
    catalogue: Arc<Catalogue>,
    most: usize,
    /// The milestones to leave next. They wait for a round, in which the mirror comes to have all before them.
    due: Vec<(Arc<Book>, Contact, Milestone)>,
}

impl Trimmer {
    /// `most` is how many names the mirror may keep that are not in use.
    pub fn new(catalogue: &Arc<Catalogue>, most: usize) -> Trimmer {
        Trimmer { catalogue: catalogue.clone(), most, due: Vec::new() }
    }

    /// Lets go of what the mirror has no room for, and returns the names that went.
    pub async fn trim(&mut self) -> Vec<DbName> {
        let catalogue = self.catalogue.clone();
        let books = catalogue.books().1;
        if catalogue.is_partial() {
            let _ = catalogue.load_all(&catalogue.unloaded_but_always_kept(), Need::Upkeep).await;
        }
        if catalogue.is_known()
            && catalogue.mirror(|mirror| mirror.floor.is_some() || mirror.views.len() > self.most)
        {
            self.leave_milestones(&books).await;
            if let Some(floor) = self.next_floor(&books) {
                let _ = self.raise_floor(&books, floor).await;
            }
        }
        let (users_db, written) = (&catalogue.nodes.settings().users_db, self.being_written());
        let whole = Vec::from_iter(books.iter().filter(|book| book.is_whole()));
        let may_go = |db: &DbName, entries: &[&Entry]| {
            let is_kept = |entry: &&Entry| matches!(&entry.body, Body::Record { record, .. } if is_always_kept(db, record, users_db));
            let is_spread = |entry: &&Entry| whole.iter().all(|book| book.has(entry));
            !written.contains(db) && !entries.iter().any(is_kept) && entries.iter().all(is_spread)
        };
        catalogue.edit_mirror(|mirror| {
            let gone = mirror.evict(self.most, may_go);
            books.iter().for_each(|book| book.forget_names(&gone));
            gone
        })
    }

    /// The databases with a write that may still land, which a later change of their records must wait for.
    fn being_written(&self) -> BTreeSet<DbName> {
        let topology = self.catalogue.nodes.topology();
        let paths = topology.servers.values().flat_map(|server| server.in_flight.begun_by(Instant::now()));
        paths.filter_map(|(path, ..)| self.catalogue.database_at(&topology.map, &path)).collect()
    }

    async fn leave_milestones(&mut self, books: &[Arc<Book>]) {
        let leave = async |(book, contact, milestone): (Arc<Book>, Contact, Milestone)| {
            if book.milestone.load(Ordering::Relaxed) < milestone.ticket {
                let _ = timeout(MILESTONE_WITHIN, book.leave(contact, &milestone)).await;
            }
        };
        join_all(std::mem::take(&mut self.due).into_iter().map(leave)).await;
        // The ticket is read after the places, so that no change before them has a higher one.
        let ends = Vec::from_iter(books.iter().filter_map(|book| Some((book.clone(), book.end()?))));
        let seen = self.catalogue.mirror(|mirror| mirror.seen);
        self.due = ends
            .into_iter()
            .map(|(book, (contact, seq))| (book, contact, Milestone::new(seen, seq)))
            .collect();
    }

    /// The milestone that all nodes have, or under pressure a majority. A node that is left behind must catch up.
    fn next_floor(&self, books: &[Arc<Book>]) -> Option<Ticket> {
        let mut tickets = Vec::from_iter(books.iter().map(|book| book.milestone.load(Ordering::Relaxed)));
        tickets.sort_unstable();
        self.catalogue.mirror(|mirror| {
            let left_behind =
                match mirror.entries.len().saturating_sub(ENTRIES_PER_NAME.saturating_mul(self.most)) {
                    0 => 0,
                    1..LAST_ENTRIES => tickets.len().saturating_sub(1) / 2,
                    _ => tickets.len().saturating_sub(1),
                };
            let floor = mirror.complete_at?.min(*tickets.get(left_behind)?);
            (floor > mirror.floor.unwrap_or(0)).then_some(floor)
        })
    }

    async fn raise_floor(&self, books: &[Arc<Book>], floor: Ticket) -> Result<(), Powerless> {
        let _kept = self.catalogue.load_all(&self.catalogue.unloaded_but_always_kept(), Need::Upkeep).await?;
        if let Ok(_steady) = self.catalogue.catching_up.try_lock() {
            self.catalogue.edit_mirror(|mirror| {
                let keys = mirror.set_floor(floor);
                books.iter().for_each(|book| book.forget_keys(&keys));
            });
        }
        Ok(())
    }
}

impl Catalogue {
    /// The names that `is_always_kept` holds for, among the changes that other proxies have made.
    fn unloaded_but_always_kept(&self) -> Vec<DbName> {
        let users_db = &self.nodes.settings().users_db;
        self.mirror(|mirror| {
            let wanted = |entry: &Arc<Entry>| match &entry.body {
                Body::Record { db, record }
                    if is_always_kept(db, record, users_db) && !mirror.is_loaded(db) =>
                {
                    Some(db.clone())
                }
                _ => None,
            };
            mirror.entries.values().filter_map(wanted).collect()
        })
    }

    /// Whether each node that is up has all that the mirror has let go of.
    pub fn are_nodes_whole(&self) -> bool {
        self.books().1.iter().all(|book| book.through().is_none() || book.is_whole())
    }

    /// Gives each node that is not whole the catalogue of one that is.
    async fn make_nodes_whole(&self) -> Result<(), Fault> {
        let _steady = self.catching_up.lock().await;
        let books = self.books().1;
        // With every node restored, the floor comes down to the best of them.
        if let Some(all) = books.iter().map(|book| book.through()).collect::<Option<Vec<_>>>()
            && !books.iter().any(|book| book.is_whole())
        {
            tracing::error!("every node has lost changes of the catalogue");
            self.edit_mirror(|mirror| mirror.floor = all.into_iter().max());
        }
        let Some(source) = books.iter().find(|book| book.is_whole()) else { return Ok(()) };
        let head = self.load_head().await.ok().and_then(|(head, _)| head).filter(|head| head.durable > 0);
        let durable = head.map(|head| head.durable).or(self.mirror(|mirror| mirror.floor)).unwrap_or(0);
        let lagging = books.iter().filter(|book| book.through().is_some() && !book.is_whole());
        let catch_up = async |book: &Arc<Book>| {
            tracing::info!(node = %book.node, "giving a node the catalogue");
            book.catch_up(source, durable).await
        };
        join_all(lagging.map(catch_up)).await.into_iter().collect()
    }
}

pub(super) fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    let catalogue = catalogue.clone();
    workers.start("lagging catalogues", |worker| async move {
        loop {
            sleep(CATCH_UP_EVERY).await;
            let has_work = catalogue.is_known() && !catalogue.are_nodes_whole();
            worker.stepped(if has_work { catalogue.make_nodes_whole().await } else { Ok(()) });
        }
    });
}
