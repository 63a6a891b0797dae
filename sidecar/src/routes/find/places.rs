//! Giving each of a shard's documents its place in the index, which the node's reply leaves out.
//!
//! A document's fields usually show its place. But a node reads the documents from a snapshot that is older than
//! its index, so one that is edited meanwhile comes at its new place with its old fields. The merge would wait
//! for that place, and pass over the rows behind it. So where fields are out of order, the node is asked which
//! of those documents have changed, and each of them is given the place of its neighbour.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use sectional_cluster::client::{Chunks, RowReader};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Cluster, Fault, json};

use crate::collate::unquoted;
use crate::merge::fields::lookup;
use crate::merge::{Order, Place};

/// About how many bytes of documents are looked at together.
const BATCH_BYTES: usize = 128 << 10;

/// The index that the shards are read by.
pub struct Index {
    pub order: Order,
    /// The paths of the index's fields.
    pub fields: Vec<Vec<String>>,
}

struct Row {
    place: Place,
    doc: Vec<u8>,
}

struct Placing {
    cluster: Arc<Cluster>,
    index: Arc<Index>,
    copy: Copy,
    reader: RowReader,
    /// The rows that have been read and not yet passed on.
    rows: Vec<Row>,
    bytes: usize,
    /// The place of the last row that was passed on.
    last: Option<Place>,
}

impl Index {
    fn place_of(&self, doc: &[u8]) -> Place {
        let values = self.fields.iter().map(|path| lookup(doc, path).unwrap_or(b"null"));
        let id = unquoted(json::field(doc, "_id").unwrap_or_default()).into_owned();
        Place { rank: 0, key: json::join("[", values, "]"), id }
    }
}

/// The document in a row of `placed`, and whether the row's place is the document's own.
pub fn document(row: &[u8]) -> (&[u8], bool) {
    match json::fields(row).last() {
        Some((name, doc)) => (doc, name == b"\"doc\""),
        None => (row, true),
    }
}

impl Placing {
    /// Whether the rows that are not `edited` are surely out of order. If one has a key that cannot be sorted
    /// here, the merge deals with that.
    fn is_disordered(&self, edited: &[bool]) -> bool {
        let (order, sure) = (&self.index.order, self.rows.iter().zip(edited).filter(|(_, edited)| !**edited));
        let mut places = self.last.iter().chain(sure.map(|(row, _)| &row.place));
        !places.clone().is_sorted_by(|a, b| order.compare(a, b).is_le())
            && places.all(|place| order.check(place).is_ok())
    }

    /// For each row, whether its document has been edited since the node read it.
    async fn edited(&self) -> Result<Vec<bool>, Fault> {
        let most = self.copy.at.settings().row_limit.map_or(usize::MAX, |most| most.max(1) as usize);
        let mut edited = Vec::new();
        for some in self.rows.chunks(most) {
            let keys =
                json::join("{\"keys\":[", some.iter().filter_map(|row| json::field(&row.doc, "_id")), "]}");
            let mut now =
                self.copy.at.query(&format!("/_all_docs?limit={}", some.len()), keys).rows().await?;
            for row in some {
                let has_row = now.advance().await?;
                let rev = json::field(now.row(), "value").and_then(|value| json::field(value, "rev"));
                edited.push(has_row && json::field(&row.doc, "_rev").is_some_and(|then| Some(then) != rev));
            }
        }
        Ok(edited)
    }

    /// The rows that have been read, as text. Unless the reply `has_ended`, the last is kept back, since only the
    /// next can show that it is out of place.
    async fn pass_on(&mut self, has_ended: bool) -> Result<Vec<u8>, Fault> {
        let mut edited = vec![false; self.rows.len()];
        if self.is_disordered(&edited) {
            edited = self.edited().await?;
            if self.is_disordered(&edited) {
                return Err(self.index.order.disordered(&self.cluster, &self.copy).into());
            }
        }
        let first_sure =
            self.rows.iter().zip(&edited).find(|(_, edited)| !**edited).map(|(row, _)| row.place.clone());
        let (count, mut text) =
            (self.rows.len() - usize::from(!has_ended), Vec::with_capacity(self.bytes * 2));
        for (Row { place, doc }, is_edited) in self.rows.drain(..count).zip(edited) {
            text.extend_from_slice(if self.last.is_some() { b"," } else { b"" });
            let neighbour = if is_edited { self.last.take().or(first_sure.clone()) } else { None };
            let Place { key, id, .. } = self.last.insert(neighbour.unwrap_or(place));
            let id = json::quote(&String::from_utf8_lossy(id));
            let name = if is_edited { ",\"moved\":" } else { ",\"doc\":" };
            for part in [b"{\"id\":", id.as_bytes(), b",\"key\":", key, name.as_bytes(), &doc, b"}"] {
                text.extend_from_slice(part);
            }
        }
        self.bytes = 0;
        Ok(text)
    }

    /// The next part of the new reply, and whether it is the last. A part is empty while a batch fills, which
    /// shows that the node is still at work.
    async fn next(&mut self) -> Result<(Vec<u8>, bool), Fault> {
        if !self.reader.advance().await? {
            let mut text = self.pass_on(true).await?;
            let rest = json::fields(self.reader.frame()).filter(|(name, _)| *name != b"\"docs\"");
            text.push(b']');
            text.extend(rest.flat_map(|(name, value)| [b",", name, b":", value].concat()));
            text.push(b'}');
            return Ok((text, true));
        }
        loop {
            let doc = self.reader.row();
            self.bytes += doc.len();
            self.rows.push(Row { place: self.index.place_of(doc), doc: doc.to_vec() });
            if self.bytes >= BATCH_BYTES {
                return Ok((self.pass_on(false).await?, false));
            }
            if !self.reader.advance_buffered(|text| json::value_end(text, 0)) {
                return Ok((Vec::new(), false));
            }
        }
    }
}

/// Turns a copy's reply to `_find` into rows with an `id` and a `key`, like those of a view.
pub async fn placed(
    cluster: Arc<Cluster>,
    index: Arc<Index>,
    copy: Copy,
    reader: RowReader,
) -> Result<RowReader, Fault> {
    let placing = Placing { cluster, index, copy, reader, rows: Vec::new(), bytes: 0, last: None };
    let parts = stream::try_unfold(Some(placing), |placing| async {
        let Some(mut placing) = placing else { return Ok(None) };
        let (text, is_last) = placing.next().await?;
        Ok(Some((Bytes::from(text), (!is_last).then_some(placing))))
    });
    let start = stream::iter([Ok(Bytes::from_static(b"{\"rows\":["))]);
    let chunks: Chunks = Box::pin(futures_util::StreamExt::chain(start, parts));
    RowReader::open(chunks).await
}
