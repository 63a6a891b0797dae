//! The one k-way merge: one pending row for each shard, for views, `_all_docs` and `_find`.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use sectional_cluster::client::RowReader;
use sectional_cluster::copy::{Copy, is_own};
use sectional_cluster::{Fault, Topology, json};
use sectional_core::{DbName, Layout, Refusal, Shard};

use crate::collate::{Collation, unquoted};
use crate::fanout::{self, Candidates};
use crate::request::Caller;

/// Replies up to this many rows are read to their end, so that their connections can be used again.
const WORTH_DRAINING: u64 = 500;

/// What a row is sorted by.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Place {
    /// With `keys`, the position of the row's key among them.
    pub rank: usize,
    /// Raw JSON.
    pub key: Vec<u8>,
    /// Decoded. A reduced row has none.
    pub id: Vec<u8>,
}

/// How the rows of one query are sorted.
pub struct Order {
    /// `None` sorts by id alone.
    pub collation: Option<Collation>,
    pub descending: bool,
    /// The wanted keys in collation order, each with its rank.
    pub keys: Vec<(Bytes, usize)>,
    /// For Mango, whose rows are documents: the paths of the index's fields.
    pub fields: Option<Vec<Vec<String>>>,
}

impl Order {
    #[inline]
    pub fn compare(&self, a: &Place, b: &Place) -> Ordering {
        let by_key = self
            .collation
            .filter(|_| self.keys.is_empty())
            .map_or(Ordering::Equal, |collation| collation.compare(&a.key, &b.key));
        let order = by_key.then_with(|| a.id.cmp(&b.id));
        a.rank.cmp(&b.rank).then(if self.descending { order.reverse() } else { order })
    }

    /// Finds the place of the row that `text` begins with, and returns the row's length.
    #[inline]
    fn scan(&self, text: &[u8], place: &mut Place) -> Option<usize> {
        place.key.clear();
        place.id.clear();
        if let Some(fields) = &self.fields {
            let doc = &text[..json::value_end(text, 0)?];
            place.id.extend_from_slice(&unquoted(json::field(doc, "_id").unwrap_or_default()));
            place.key = json::join(
                "[",
                fields.iter().map(|path| crate::fields::lookup(doc, path).unwrap_or(b"null")),
                "]",
            );
            return Some(doc.len());
        }
        let mut at = 0;
        while *text.get(at)? != b'}' {
            let name = json::skip_space(text, at + 1);
            if *text.get(name)? == b'}' {
                return Some(name + 1);
            }
            let name_end = json::string_end(text, name)?;
            let value = json::skip_space(text, json::skip_space(text, name_end) + 1);
            let end = json::value_end(text, value)?;
            match &text[name..name_end] {
                b"\"id\"" => place.id.extend_from_slice(&unquoted(&text[value..end])),
                b"\"key\"" => place.key.extend_from_slice(&text[value..end]),
                _ => {}
            }
            at = json::skip_space(text, end);
        }
        if let Some(collation) = self.collation.filter(|_| !self.keys.is_empty()) {
            let (Ok(found) | Err(found)) =
                self.keys.binary_search_by(|(key, _)| collation.compare(key, &place.key));
            place.rank = self.keys[found.min(self.keys.len() - 1)].1;
        }
        Some(at + 1)
    }
}

/// Makes the request to one copy, for at most so many rows.
pub type Opener =
    Arc<dyn Fn(Copy, Option<u64>) -> BoxFuture<'static, Result<RowReader, Fault>> + Send + Sync>;

/// One shard's rows.
pub struct Cursor {
    pub copy: Copy,
    pub reader: RowReader,
    /// The place of the pending row.
    pub place: Place,
    candidates: Candidates,
    /// The place of the row being read, until it is accepted.
    scratch: Place,
    /// How many rows in a row have had `place`.
    run: u64,
    /// After the request is made again: how many rows at `place` have been passed on already.
    /// Until they and all before them have come by, rows are dropped.
    replay: Option<u64>,
    limit: Option<u64>,
    read: u64,
}

impl Cursor {
    /// Makes a cursor that has not begun drop everything up to and at `place`.
    pub fn start_after(&mut self, place: Place) {
        (self.place, self.run, self.replay) = (place, u64::MAX, Some(u64::MAX));
    }
}

/// The requests of a merge, begun. They can be made before the order is known.
pub struct Opened {
    caller: Caller,
    topology: Arc<Topology>,
    db: DbName,
    opener: Opener,
    /// How many rows the client can get at most.
    wanted: Option<u64>,
    pub cursors: Vec<Cursor>,
}

impl Opened {
    /// `first_limit` may be less than `wanted`: a shard that has more to give is asked again.
    pub async fn all(
        caller: &Caller,
        topology: &Arc<Topology>,
        db: &DbName,
        opener: Opener,
        wanted: Option<u64>,
        first_limit: Option<u64>,
    ) -> Result<Opened, Refusal> {
        let open = async |shard: &Shard| {
            let mut candidates = Candidates::of(caller, topology, db, shard);
            let (copy, reader) = candidates.ask(|copy| opener(copy, first_limit)).await?;
            Ok(Cursor {
                copy,
                reader,
                candidates,
                place: Place::default(),
                scratch: Place::default(),
                run: 0,
                replay: None,
                limit: first_limit,
                read: 0,
            })
        };
        let shards = &topology.map.layout(db).shards;
        let cursors =
            fanout::gather(shards.iter().map(|shard| shard.range), join_all(shards.iter().map(open)).await)?;
        Ok(Opened {
            caller: caller.clone(),
            topology: topology.clone(),
            db: db.clone(),
            opener,
            wanted,
            cursors,
        })
    }

    /// The sum of a number that each shard gives before its rows, if all give it.
    pub fn sum(&self, name: &str) -> Option<u64> {
        self.cursors.iter().try_fold(0u64, |sum, cursor| {
            Some(sum.saturating_add(json::number_field(cursor.reader.frame(), name)?))
        })
    }

    pub async fn merge(self, order: Order) -> Result<Merge, Refusal> {
        let layout =
            Layout { partitioned: self.topology.map.layout(&self.db).partitioned, ..Layout::new(Vec::new()) };
        let mut merge = Merge {
            heap: Vec::new(),
            taken: false,
            strays: 0,
            disordered: false,
            layout,
            order,
            shards: self,
        };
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
    disordered: bool,
    /// Only for its way of hashing.
    layout: Layout,
}

impl Merge {
    /// The cursor that stands at the next row.
    pub fn peek(&self) -> Option<&Cursor> {
        self.heap.first().map(|index| &self.shards.cursors[*index])
    }

    /// Moves to the next row. A shard is only read on when its row has been used.
    #[inline]
    pub async fn next(&mut self) -> Result<Option<&Cursor>, Refusal> {
        if let Some(&top) = self.heap.first().filter(|_| self.taken) {
            if !self.load_buffered(top) && !Box::pin(self.load(top)).await? {
                self.heap.swap_remove(0);
            }
            self.sift(0);
        }
        self.taken = true;
        Ok(self.peek())
    }

    #[inline]
    fn sift(&mut self, mut at: usize) {
        // Equal rows go by shard, so that reduced values are always combined in one order.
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
    fn load_buffered(&mut self, index: usize) -> bool {
        loop {
            let Cursor { reader, scratch, .. } = &mut self.shards.cursors[index];
            if !reader.advance_buffered(|text| self.order.scan(text, scratch)) {
                return false;
            }
            if self.accept(index) {
                return true;
            }
        }
    }

    /// Makes the row that has just been scanned the pending one, unless it is to be dropped.
    #[inline]
    fn accept(&mut self, index: usize) -> bool {
        let cursor = &mut self.shards.cursors[index];
        cursor.read += 1;
        let id = &cursor.scratch.id;
        if id.first().is_some_and(|first| *first == b'_' || self.layout.partitioned) {
            let id = String::from_utf8_lossy(id);
            if !cursor.copy.range.contains(self.layout.hash_of(&id))
                || is_own(&self.shards.topology.map, &self.shards.db, &id)
            {
                self.strays += u64::from(!id.starts_with('_') && cursor.replay.is_none());
                return false;
            }
        } else if !id.is_empty() && !cursor.copy.range.contains(crc32fast::hash(id)) {
            self.strays += u64::from(cursor.replay.is_none());
            return false;
        }
        let order = if cursor.run == 0 {
            Ordering::Greater
        } else {
            self.order.compare(&cursor.scratch, &cursor.place)
        };
        match (&mut cursor.replay, order) {
            (Some(_), Ordering::Less) => return false,
            (Some(left @ 1..), Ordering::Equal) => {
                *left -= 1;
                return false;
            }
            (None, Ordering::Less) => {
                self.shards.caller.cluster().metrics.disordered_rows.inc();
                if !std::mem::replace(&mut self.disordered, true) {
                    tracing::warn!(node = %cursor.copy.node, db = %cursor.copy.db, "rows are out of our order; the node may have another ICU version");
                }
            }
            _ => {}
        }
        cursor.replay = None;
        cursor.run = if order.is_eq() { cursor.run + 1 } else { 1 };
        std::mem::swap(&mut cursor.place, &mut cursor.scratch);
        true
    }

    /// Reads a shard's next row, asking again or asking another copy if need be.
    async fn load(&mut self, index: usize) -> Result<bool, Refusal> {
        loop {
            let Opened { cursors, opener, wanted, caller, topology, db } = &mut self.shards;
            let cursor = &mut cursors[index];
            match cursor.reader.advance().await {
                Ok(true) => {
                    let scanned = self.order.scan(cursor.reader.row(), &mut cursor.scratch);
                    scanned.ok_or_else(|| Refusal::bad_gateway("A node sent a malformed row."))?;
                    if self.accept(index) {
                        return Ok(true);
                    }
                    continue;
                }
                Ok(false) if cursor.limit.is_none_or(|limit| cursor.read < limit || limit == 0) => {
                    return Ok(false);
                }
                // The shard gave all that it was asked for, and the merge wants more of it.
                Ok(false) => {
                    cursor.limit = cursor.limit.map(|limit| limit.saturating_mul(4).max(wanted.unwrap_or(0)));
                    let shard = &topology.map.layout(db).shards[index];
                    cursor.candidates = Candidates::of(caller, topology, db, shard).prefer(&cursor.copy.node);
                }
                Err(fault) if fault.is_transient() => cursor.candidates.note(fault),
                Err(fault) => return Err(fault.into()),
            }
            // Where the last row stands in a new reply can only be found if the order is ours.
            if self.disordered && cursor.run > 0 {
                return Err(Refusal::bad_gateway(
                    "A shard's rows cannot be resumed, since a node sorts them in another way.",
                ));
            }
            let limit = cursor.limit;
            (cursor.copy, cursor.reader) = cursor.candidates.ask(|copy| opener(copy, limit)).await?;
            (cursor.read, cursor.replay) = (0, (cursor.run > 0).then_some(cursor.run));
        }
    }

    /// Reads every reply to its end, for what follows the rows.
    pub async fn drain(&mut self) -> Result<(), Fault> {
        for cursor in &mut self.shards.cursors {
            while cursor.reader.advance().await? {}
        }
        Ok(())
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        let short =
            self.cursors.drain(..).filter(|cursor| cursor.limit.is_some_and(|limit| limit <= WORTH_DRAINING));
        let mut readers: Vec<RowReader> = short.map(|cursor| cursor.reader).collect();
        let drain = async move {
            for reader in &mut readers {
                while reader.advance().await == Ok(true) {}
            }
        };
        tokio::spawn(tokio::time::timeout(std::time::Duration::from_millis(250), drain));
    }
}
