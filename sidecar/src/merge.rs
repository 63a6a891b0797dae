//! The one k-way merge: one pending row for each shard, for views, `_all_docs` and `_find`.

pub mod fields;
mod order;
mod paging;

use std::cmp::Ordering;
use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use sectional_cluster::client::RowReader;
use sectional_cluster::copy::{Copy, is_own};
use sectional_cluster::{Fault, Topology, json};
use sectional_core::{DbName, Layout, Refusal, Shard};

pub use order::{Order, Place};
pub use paging::Window;

use self::paging::{Paging, Resume};
use crate::fanout::{self, Candidates};
use crate::http::limits::STALL;
use crate::http::request::Caller;

/// When a merge is dropped, replies with a limit up to this are read to their end, so that their
/// connections can be used again.
const WORTH_DRAINING: u64 = 500;

/// Makes the request to one copy.
pub type Opener = Arc<dyn Fn(Copy, Window) -> BoxFuture<'static, Result<RowReader, Fault>> + Send + Sync>;
/// Finds the key of a copy's error row, from the place of the row before it.
pub type KeyFinder =
    Arc<dyn Fn(Copy, Option<Place>) -> BoxFuture<'static, Result<Vec<u8>, Fault>> + Send + Sync>;

/// Fails if the rows of a request that was repeated do not belong with those from before.
pub type Confirmer = Arc<dyn Fn() -> BoxFuture<'static, Result<(), Refusal>> + Send + Sync>;

/// Asks the next copy that answers, and for fewer rows at a time if its node has a `query_limit`.
async fn open(
    candidates: &mut Candidates,
    opener: &Opener,
    paging: &mut Paging,
) -> Result<(Copy, RowReader), Refusal> {
    let paging = parking_lot::Mutex::new(paging);
    let ask = async |copy: Copy| loop {
        let window = paging.lock().window;
        match opener(copy.clone(), window).await {
            Err(fault) if fault.row_limit().is_some_and(|cap| paging.lock().learn(cap)) => {}
            other => return other,
        }
    };
    let (copy, mut reader) = candidates.ask(&ask).await?;
    if candidates.first_current().is_some() {
        reader.limit_silence(STALL);
    }
    Ok((copy, reader))
}

/// One shard's rows.
pub struct Cursor {
    pub copy: Copy,
    pub reader: RowReader,
    /// The place of the pending row.
    pub place: Place,
    candidates: Candidates,
    /// The place of the row being read, until it is accepted.
    scratch: Place,
    /// How many consecutive rows have had `place`. Zero until the first row is accepted.
    run: u64,
    /// Set after a request is repeated: how many rows at `place` have been passed on already.
    /// The new reply's rows are dropped up to and including those.
    replay: Option<u64>,
    /// The place of the last row that `replay` dropped, from which `find_key` starts.
    repeated: Option<Place>,
    paging: Paging,
}

impl Cursor {
    /// Reads a row, and finds its place.
    async fn next_row(&mut self, order: &Order, find_key: Option<&KeyFinder>) -> Result<bool, Fault> {
        if !self.reader.advance().await? {
            return Ok(false);
        }
        if order.scan(self.reader.row(), &mut self.scratch).is_some() {
            return Ok(true);
        }
        if json::field(self.reader.row(), "error").is_none() {
            return Err(Fault::garbage("a row is malformed"));
        }
        let before = match self.replay {
            Some(_) => self.repeated.clone(),
            None => (self.run > 0).then(|| self.place.clone()),
        };
        self.scratch.key = match find_key {
            Some(find_key) => find_key(self.copy.clone(), before).await?,
            None => b"null".into(),
        };
        order.rank(&mut self.scratch);
        Ok(true)
    }

    /// Makes a cursor that has not begun drop everything up to and at `place`.
    pub fn start_after(&mut self, place: Place) {
        (self.place, self.run, self.replay) = (place, u64::MAX, Some(u64::MAX));
    }
}

/// A merge's open requests, one for each shard. They can be sent before the rows' order is known.
pub struct Opened {
    caller: Caller,
    topology: Arc<Topology>,
    db: DbName,
    /// As it was when the shards were asked. The database may be created again meanwhile.
    layout: Layout,
    opener: Opener,
    /// How many rows the client can get at most.
    wanted: Option<u64>,
    /// Finds the keys of error rows. If it is `None`, an error row has the key `null`.
    pub find_key: Option<KeyFinder>,
    pub confirm: Option<Confirmer>,
    pub cursors: Vec<Cursor>,
}

impl Opened {
    /// Opens a request to one copy of each shard. `first_limit` may be less than `wanted`, since a shard
    /// that has more to give is asked again.
    pub async fn all(
        caller: &Caller,
        topology: &Arc<Topology>,
        db: &DbName,
        opener: Opener,
        wanted: Option<u64>,
        first_limit: Option<u64>,
    ) -> Result<Opened, Refusal> {
        let begin = async |shard: &Shard| {
            let mut candidates = Candidates::of(caller, topology, db, shard);
            let mut paging = Paging::up_to(first_limit);
            let (copy, reader) = open(&mut candidates, &opener, &mut paging).await?;
            Ok(Cursor {
                copy,
                reader,
                candidates,
                place: Place::default(),
                scratch: Place::default(),
                run: 0,
                replay: None,
                repeated: None,
                paging,
            })
        };
        let layout = topology.layout(db);
        let shards = &layout.shards;
        let cursors =
            fanout::gather(shards.iter().map(|shard| shard.range), join_all(shards.iter().map(begin)).await)?;
        Ok(Opened {
            caller: caller.clone(),
            topology: topology.clone(),
            db: db.clone(),
            layout: layout.clone(),
            opener,
            wanted,
            find_key: None,
            confirm: None,
            cursors,
        })
    }

    /// Prepares to ask a shard's copy for its next rows.
    fn turn_page(&mut self, index: usize) -> Resume {
        let (cursor, shard) = (&mut self.cursors[index], &self.layout.shards[index]);
        cursor.candidates =
            Candidates::of(&self.caller, &self.topology, &self.db, shard).prefer(&cursor.copy.node);
        cursor.paging.advance(self.wanted)
    }

    /// The nodes' `query_limit`, if the first limit was above it.
    pub fn cap(&self) -> Option<u64> {
        self.cursors.iter().filter_map(|cursor| cursor.paging.cap).min()
    }

    /// The sum of a number that each shard gives before its rows, if all give it.
    pub fn sum(&self, name: &str) -> Option<u64> {
        self.cursors.iter().try_fold(0u64, |sum, cursor| {
            Some(sum.saturating_add(json::number_field(cursor.reader.frame(), name)?))
        })
    }

    pub async fn merge(self, order: Order) -> Result<Merge, Refusal> {
        self.cursors.iter().try_for_each(|cursor| order.check(&cursor.place))?;
        let layout = Layout { partitioned: self.layout.partitioned, ..Layout::new(Vec::new()) };
        let mut merge =
            Merge { heap: Vec::new(), taken: false, strays: 0, doubt: None, layout, order, shards: self };
        for index in 0..merge.shards.cursors.len() {
            if merge.load(index).await? {
                merge.heap.push(index);
            }
        }
        (0..merge.heap.len() / 2).rev().for_each(|at| merge.sift(at));
        Ok(merge)
    }
}

pub struct Merge {
    pub shards: Opened,
    pub order: Order,
    /// The cursors that have a pending row, as a binary heap.
    heap: Vec<usize>,
    /// Whether the top's row has been handed out.
    taken: bool,
    /// Rows dropped so far whose documents, other than design documents, are on the wrong shard.
    pub strays: u64,
    /// Why the rows' order cannot be judged. With one shard its node's order is all that counts, so the rows go
    /// on, but a place in them cannot be found again.
    doubt: Option<Refusal>,
    /// A layout with no shards, used only to hash ids as the database does.
    layout: Layout,
}

impl Merge {
    /// The cursor that stands at the next row.
    pub fn peek(&self) -> Option<&Cursor> {
        self.heap.first().map(|index| &self.shards.cursors[*index])
    }

    /// Moves to the next row. A shard's reply is read further only once its pending row has been used.
    #[inline]
    pub async fn next(&mut self) -> Result<Option<&Cursor>, Refusal> {
        if self.taken
            && let Some(&top) = self.heap.first()
        {
            if !self.load_buffered(top).map_err(|refusal| *refusal)? && !Box::pin(self.load(top)).await? {
                self.heap.swap_remove(0);
            }
            self.sift(0);
        }
        self.taken = true;
        Ok(self.peek())
    }

    #[inline]
    fn sift(&mut self, mut at: usize) {
        // Equal rows are ordered by shard, so that reduced values are always combined in one order.
        let (cursors, order) = (&self.shards.cursors, &self.order);
        let before =
            |a: usize, b: usize| order.compare(&cursors[a].place, &cursors[b].place).then(a.cmp(&b)).is_lt();
        let heap = &mut self.heap[..];
        while let Some(&left) = heap.get(2 * at + 1) {
            let child =
                2 * at + 1 + usize::from(heap.get(2 * at + 2).is_some_and(|right| before(*right, left)));
            if !before(heap[child], heap[at]) {
                break;
            }
            heap.swap(at, child);
            at = child;
        }
    }

    #[inline]
    fn load_buffered(&mut self, index: usize) -> Result<bool, Box<Refusal>> {
        loop {
            let Cursor { reader, scratch, .. } = &mut self.shards.cursors[index];
            if !reader.advance_buffered(|text| self.order.scan(text, scratch)) {
                return Ok(false);
            }
            if self.accept(index)? {
                return Ok(true);
            }
        }
    }

    /// Makes the row that has just been scanned the pending one, unless it is to be dropped.
    #[inline]
    fn accept(&mut self, index: usize) -> Result<bool, Box<Refusal>> {
        let is_alone = self.shards.cursors.len() == 1;
        let cursor = &mut self.shards.cursors[index];
        cursor.paging.count();
        let id = &cursor.scratch.id;
        if id.first().is_some_and(|first| *first == b'_' || self.layout.partitioned) {
            let id = String::from_utf8_lossy(id);
            if !cursor.copy.range.contains(self.layout.hash_of(&id))
                || is_own(&self.shards.topology.map, &self.shards.db, &id)
            {
                self.strays += u64::from(!id.starts_with('_') && cursor.replay.is_none());
                return Ok(false);
            }
        } else if !id.is_empty() && !cursor.copy.range.contains(crc32fast::hash(id)) {
            self.strays += u64::from(cursor.replay.is_none());
            return Ok(false);
        }
        if let Err(doubt) = self.order.check(&cursor.scratch) {
            if !is_alone || cursor.replay.is_some() {
                return Err(doubt.into());
            }
            self.doubt = Some(doubt);
        }
        let order = if cursor.run == 0 {
            Ordering::Greater
        } else {
            self.order.compare(&cursor.scratch, &cursor.place)
        };
        if !cursor.paging.follows(order) {
            return Ok(false);
        }
        if cursor.replay.is_some() && self.shards.find_key.is_some() {
            cursor.repeated = Some(cursor.scratch.clone());
        }
        match (&mut cursor.replay, order) {
            (Some(_), Ordering::Less) => return Ok(false),
            (Some(left @ 1..), Ordering::Equal) => {
                *left -= 1;
                return Ok(false);
            }
            (None, Ordering::Less) if self.doubt.is_none() => {
                return Err(self.order.disordered(self.shards.caller.cluster(), &cursor.copy).into());
            }
            _ => {}
        }
        cursor.replay = None;
        cursor.run = if order.is_eq() { cursor.run + 1 } else { 1 };
        std::mem::swap(&mut cursor.place, &mut cursor.scratch);
        Ok(true)
    }

    /// Reads a shard's next row, asking again or asking another copy if need be.
    async fn load(&mut self, index: usize) -> Result<bool, Refusal> {
        loop {
            let Opened { cursors, find_key, .. } = &mut self.shards;
            let cursor = &mut cursors[index];
            let resume = match cursor.next_row(&self.order, find_key.as_ref()).await {
                Ok(true) => {
                    if self.accept(index).map_err(|refusal| *refusal)? {
                        return Ok(true);
                    }
                    if !self.shards.cursors[index].paging.has_gap() {
                        continue;
                    }
                    self.shards.turn_page(index)
                }
                Ok(false) if cursor.paging.is_complete() => return Ok(false),
                // The shard gave all that it was asked for, and the merge wants more of it.
                Ok(false) => self.shards.turn_page(index),
                Err(fault) if fault.is_transient() => {
                    cursor.candidates.note(fault);
                    cursor.paging.restart();
                    Resume::Repeating
                }
                Err(fault) => return Err(fault.into()),
            };
            let Opened { cursors, opener, confirm, .. } = &mut self.shards;
            let cursor = &mut cursors[index];
            // Resuming finds the last row in the new reply by comparing, so the node must sort as we do.
            if let Some(doubt) = self.doubt.take() {
                return Err(doubt);
            }
            (cursor.copy, cursor.reader) = open(&mut cursor.candidates, opener, &mut cursor.paging).await?;
            if let Some(confirm) = confirm {
                confirm().await?;
            }
            if resume == Resume::Repeating {
                (cursor.replay, cursor.repeated) = ((cursor.run > 0).then_some(cursor.run), None);
            }
        }
    }

    /// Reads every reply to its end, so that the fields after its rows are available.
    pub async fn drain(&mut self) -> Result<(), Fault> {
        for cursor in &mut self.shards.cursors {
            while cursor.reader.advance().await? {}
        }
        Ok(())
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        let short = self
            .cursors
            .drain(..)
            .filter(|cursor| cursor.paging.window.limit.is_some_and(|limit| limit <= WORTH_DRAINING));
        let mut readers: Vec<RowReader> = short.map(|cursor| cursor.reader).collect();
        let drain = async move {
            for reader in &mut readers {
                while reader.advance().await == Ok(true) {}
            }
        };
        tokio::spawn(tokio::time::timeout(std::time::Duration::from_millis(250), drain));
    }
}
