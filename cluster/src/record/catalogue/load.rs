//! Bringing names into the mirror when they are needed, and going through all records a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sectional_core::DbName;
use tokio::time::{Instant, timeout, timeout_at};

use super::book::{Book, page};
use super::entry::{Body, Entry, RECORD_KEYS, record_key};
use super::handle::{Catalogue, GRACE};
use super::mirror::{Loaded, Need};
use crate::process::workers::Workers;
use crate::protocol::membership::Powerless;
use crate::protocol::record::Record;

/// How long the other nodes are waited for, once one that is whole has answered.
const OTHERS_WITHIN: Duration = Duration::from_millis(150);
const LOAD_WITHIN: Duration = Duration::from_secs(12);
/// How many names a pass over all of them takes at a time.
const NAMES: usize = 500;

pub(super) fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    for (name, need) in [("loading for clients", Need::Client), ("loading for upkeep", Need::Upkeep)] {
        let catalogue = catalogue.clone();
        workers.start(name, |_| async move {
            let queue = &catalogue.queues[need as usize];
            loop {
                let names =
                    BTreeSet::from_iter(std::iter::from_fn(|| queue.names.lock().pop_first()).take(NAMES));
                match names.is_empty() {
                    true => queue.asked.notified().await,
                    false => _ = queue.outcome.send_replace(catalogue.look_up(names).await),
                }
            }
        });
    }
}

/// A walk through the records, those of deleted databases too. It holds only one page.
#[derive(Clone)]
pub(crate) struct Scan {
    /// The key to go on from, and whether its record has been given. There is none at the end.
    from: Option<(String, bool)>,
    is_descending: bool,
}

impl Scan {
    /// Begins at the first name.
    pub fn all() -> Scan {
        Scan::from(None, false)
    }

    /// Begins at `start`, or where it would be.
    pub fn from(start: Option<&str>, is_descending: bool) -> Scan {
        let first = if is_descending { RECORD_KEYS.1 } else { RECORD_KEYS.0 };
        Scan { from: Some((start.map_or(first.into(), record_key), false)), is_descending }
    }

    pub fn is_over(&self) -> bool {
        self.from.is_none()
    }

    /// Begins behind `name`.
    pub fn after(name: Option<&str>) -> Scan {
        Scan { from: Some((record_key(name.unwrap_or_default()), true)), is_descending: false }
    }
}

impl Catalogue {
    /// Whether the catalogue is too large for the mirror, which then has only some names.
    pub fn is_partial(&self) -> bool {
        self.mirror(|mirror| mirror.floor.is_some())
    }

    /// Has the mirror know a name until the result is dropped. Call it before anything is looked up by that name.
    pub async fn load(&self, db: &DbName, need: Need) -> Result<Loaded, Powerless> {
        match self.mirror(|mirror| {
            mirror.pin(db, need).filter(|_| mirror.complete_at.is_some() && mirror.is_loaded(db))
        }) {
            Some(pin) => Ok(Loaded::of(vec![pin])),
            None => Box::pin(self.load_all([db], need)).await,
        }
    }

    /// As `load`, for a name that is loaded already.
    pub fn keep(&self, db: &DbName) -> Option<Loaded> {
        self.mirror(|mirror| {
            mirror.is_loaded(db).then(|| Loaded::of(Vec::from_iter(mirror.pin(db, Need::Upkeep))))
        })
    }

    /// As `load`, for several names at once.
    pub async fn load_all<'a>(
        &self,
        names: impl IntoIterator<Item = &'a DbName>,
        need: Need,
    ) -> Result<Loaded, Powerless> {
        let names = BTreeSet::from_iter(names);
        // Until then the mirror may yet turn out to have only some names.
        if !names.is_empty() {
            self.until_once_complete().await?;
        }
        let pins = self.edit_mirror(|mirror| {
            names.iter().for_each(|db| mirror.admit(db));
            Loaded::of(names.iter().filter_map(|db| mirror.pin(db, need)).collect())
        });
        let (queue, mut lacking) = (&self.queues[need as usize], names);
        let (mut outcomes, limit) =
            (queue.outcome.subscribe(), LOAD_WITHIN * (1 + lacking.len() / NAMES) as u32);
        let loading = async {
            // The first failure may be that of a look-up which began before this call.
            for _ in 0..2 {
                loop {
                    self.mirror(|mirror| lacking.retain(|db| !mirror.is_loaded(db)));
                    if lacking.is_empty() {
                        return Ok(());
                    }
                    queue.names.lock().extend(lacking.iter().map(|db| (*db).clone()));
                    queue.asked.notify_one();
                    if outcomes.changed().await.is_err() || outcomes.borrow().is_err() {
                        break;
                    }
                }
            }
            Err(Powerless::Unheard)
        };
        timeout(limit, loading).await.unwrap_or(Err(Powerless::Unheard)).map(|()| pins)
    }

    /// Waits briefly for the first reading that has every change. Only then is it settled what the mirror leaves out.
    pub async fn until_once_complete(&self) -> Result<(), Powerless> {
        let is_ready = || self.mirror(|mirror| mirror.complete_at.is_some());
        if !is_ready() {
            self.require_access()?;
            let _ = timeout(GRACE, self.watch().wait_for(|()| is_ready())).await;
        }
        is_ready().then_some(()).ok_or(Powerless::Unheard)
    }

    /// The nodes' catalogues. If none is known to be whole, as after a stall, the nodes are admitted first.
    async fn admitted_books(&self) -> Vec<Arc<Book>> {
        let books = self.books().1;
        if !books.iter().any(|book| book.is_whole()) {
            self.refresh().await;
        }
        books
    }

    /// Asks every node, so that one which lacks a record is given it. One that is whole must answer.
    async fn look_up(&self, names: BTreeSet<DbName>) -> Result<(), Powerless> {
        let pin = |db: DbName| {
            self.mirror(|mirror| {
                Some((mirror.pin(&db, Need::Upkeep).filter(|_| !mirror.is_loaded(&db))?, db))
            })
        };
        let (_pins, names): (Vec<_>, Vec<_>) = names.into_iter().filter_map(pin).unzip();
        if names.is_empty() {
            return Ok(());
        }
        let names = Arc::new(names);
        let ask = |book: Arc<Book>| {
            let (is_whole, names) = (book.is_whole(), names.clone());
            tokio::spawn(async move { book.look_up(&names).await.is_ok() && is_whole })
        };
        let mut answers: FuturesUnordered<_> = self.admitted_books().await.into_iter().map(ask).collect();
        while !answers.next().await.ok_or(Powerless::Unheard)?.unwrap_or(false) {}
        let _ = timeout_at(Instant::now() + OTHERS_WITHIN, answers.count()).await;
        self.edit_mirror(|mirror| names.iter().for_each(|db| mirror.note_loaded(db)));
        Ok(())
    }

    /// The next records of a scan, or `None` at its end. They are not loaded.
    pub async fn next_records(&self, scan: &mut Scan) -> Result<Option<Vec<(DbName, Record)>>, Powerless> {
        self.next_few_records(scan, NAMES).await
    }

    /// As `next_records`, with about `wanted` of them at most.
    pub async fn next_few_records(
        &self,
        scan: &mut Scan,
        wanted: usize,
    ) -> Result<Option<Vec<(DbName, Record)>>, Powerless> {
        let (Some((from, is_given)), is_descending) = (scan.from.clone(), scan.is_descending) else {
            return Ok(None);
        };
        let (to, wanted) =
            (if is_descending { RECORD_KEYS.0 } else { RECORD_KEYS.1 }, wanted.clamp(1, NAMES) + 1);
        let is_past = |key: &str, end: &str| if is_descending { key < end } else { key > end };
        // The mirror is looked at first. What it lets go of before that is on the node that is then found whole.
        let (is_partial, mut found) = self.mirror(|mirror| {
            let copy = |(key, entry): (&String, &Arc<Entry>)| (key.clone(), entry.clone());
            let found: BTreeMap<_, _> = match is_descending {
                true => {
                    mirror.entries.range(to.to_string()..=from.clone()).rev().take(wanted).map(copy).collect()
                }
                false => mirror
                    .entries
                    .range(from.clone()..)
                    .take_while(|(key, _)| !is_past(key, to))
                    .take(wanted)
                    .map(copy)
                    .collect(),
            };
            (mirror.floor.is_some(), found)
        });
        let last = if is_descending { found.keys().next() } else { found.keys().next_back() };
        let mut end = last.filter(|_| found.len() == wanted).cloned();
        if is_partial && from != to && !is_past(&from, to) {
            let (rows, has_more) = self.page_of_any_node((&from, to), wanted).await?;
            if let Some(last) =
                rows.last().filter(|last| has_more && end.as_ref().is_none_or(|end| is_past(end, &last.key)))
            {
                end = Some(last.key.clone());
            }
            for (key, entry) in rows.into_iter().filter_map(|row| Some((row.key, row.entry?))) {
                let known = found.entry(key).or_insert_with(|| entry.clone());
                if known.order() < entry.order() {
                    *known = entry;
                }
            }
        }
        found.retain(|key, _| {
            !(is_given && *key == from) && end.as_ref().is_none_or(|end| !is_past(key, end))
        });
        scan.from = end.map(|end| (end, true));
        let record = |entry: &Arc<Entry>| match &entry.body {
            Body::Record { db, record } => Some((db.clone(), (**record).clone())),
            _ => None,
        };
        let mut records = Vec::from_iter(found.values().filter_map(record));
        if is_descending {
            records.reverse();
        }
        Ok(Some(records))
    }

    async fn page_of_any_node(
        &self,
        keys: (&str, &str),
        wanted: usize,
    ) -> Result<(Vec<super::book::Row>, bool), Powerless> {
        self.until_once_complete().await?;
        for book in self.admitted_books().await {
            let fence = crate::nodes::couch::Fence::default().on(&book.server);
            if book.is_whole()
                && let Ok(rows) = fence.around(page(&book.at, keys, wanted)).await
            {
                return Ok(rows);
            }
        }
        Err(Powerless::Unheard)
    }

    /// The first databases of a scan that exist. They are not loaded.
    pub async fn first_existing(&self, mut scan: Scan, count: usize) -> Result<Vec<DbName>, Powerless> {
        let mut found = Vec::new();
        while found.len() < count
            && let Some(records) = self.next_few_records(&mut scan, count).await?
        {
            found.extend(records.into_iter().filter(|(_, record)| record.exists()).map(|(db, _)| db));
        }
        found.truncate(count);
        Ok(found)
    }

    /// Loads the databases that these names on a node may stand for, so that `parse_copy_name` can tell.
    pub async fn load_for_copies(&self, names: &[impl AsRef<str>]) -> Result<Loaded, Powerless> {
        let (topology, mut dbs, mut stems) = (self.nodes.topology(), Vec::new(), BTreeSet::new());
        let map = &topology.map;
        for name in names.iter().map(AsRef::as_ref) {
            stems.extend(map.parse_shortened_name(name).map(|(stem, ..)| stem));
            dbs.extend(
                map.parse_copy_name(name).map(|(db, ..)| db).or_else(|| map.on_every_node.get(name).cloned()),
            );
        }
        for stem in stems.into_iter().filter(|_| self.is_partial()) {
            let mut scan = Scan::from(Some(stem), false);
            while let Some(records) = self.next_records(&mut scan).await? {
                let is_last = records.last().is_some_and(|(db, _)| !db.starts_with(stem));
                dbs.extend(records.into_iter().map(|(db, _)| db).filter(|db| db.starts_with(stem)));
                if is_last {
                    break;
                }
            }
        }
        self.load_all(&dbs, Need::Upkeep).await
    }
}
