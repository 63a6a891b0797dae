//! Members' `_local` documents. A device reads its checkpoint before each write, so the last write is remembered, and
//! other reads share a request.

use bytes::Bytes;
use hyper::header::ETAG;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sectional_cluster::client::{Endpoint, Reply};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Topic, json};
use sectional_core::uri;
use serde_json::{Map, Value};

use super::latest::AsOf;
use super::verdicts::Member;
use crate::fanout;
use crate::fanout::batcher::{self, BATCH_BYTES, Batcher, Work};

const READS_IN_A_BATCH: usize = 256;
const BUDGET: u64 = 32 << 20;
const LARGEST: usize = 64 << 10;

/// A `_local` document as a copy has it.
#[derive(Clone)]
pub enum Checkpoint {
    Missing,
    /// With its ETag.
    Stored(Bytes, String),
}

/// A copy's URL, and an id.
type Key = (String, String);

#[derive(Clone)]
struct BySize;

impl Weighter<Key, (Bytes, AsOf)> for BySize {
    fn weight(&self, (url, id): &Key, (doc, _): &(Bytes, AsOf)) -> u64 {
        (200 + url.len() + id.len() + doc.len()) as u64
    }
}

pub struct Checkpoints {
    written: Cache<Key, (Bytes, AsOf), BySize>,
    reads: Batcher<String, Vec<Option<Checkpoint>>>,
}

impl Default for Checkpoints {
    fn default() -> Checkpoints {
        Checkpoints {
            written: Cache::with_weighter(BUDGET as usize / 1024, BUDGET, BySize),
            reads: Batcher::default(),
        }
    }
}

/// Whether the copy's `_local` documents can be read and written in batches.
pub fn suits(copy: &Copy) -> bool {
    batcher::suits(copy) && copy.at.kind().lists_local_docs() && !copy.at.kind().checks_local_revs()
}

/// Whether `doc` can only be stored as the `_local` document `id`, and only by the rules of a plain `PUT`. It goes
/// into a batch under the sidecar's login, where a second `_id` would name any document at all.
pub fn is_plain(id: &str, doc: &[u8]) -> bool {
    let mut special = json::fields(doc).filter_map(|(name, value)| match json::text(name) {
        Some(name) => name.starts_with('_').then(|| (name, json::text(value))),
        None => Some(Default::default()),
    });
    let is_count = |rev: &str| rev.strip_prefix("0-").is_some_and(|count| count.parse::<u32>().is_ok());
    let (mut ids, mut revs) = (0, 0);
    let are_known = special.all(|(name, value)| match (&*name, value) {
        ("_id", Some(value)) if value == id => std::mem::replace(&mut ids, 1) == 0,
        ("_rev", Some(value)) if is_count(&value) => std::mem::replace(&mut revs, 1) == 0,
        _ => false,
    });
    are_known && ids == 1 && id.starts_with("_local/")
}

/// A plain document as a node shows it at a revision. There is none if it has a number that a node may write otherwise.
fn as_stored(doc: &[u8], id: &str, rev: &str) -> Option<Bytes> {
    fn is_exact(value: &Value) -> bool {
        match value {
            Value::Array(items) => items.iter().all(is_exact),
            Value::Object(fields) => fields.values().all(is_exact),
            other => !other.is_f64(),
        }
    }
    let mut stored = Map::from_iter([("_id".into(), id.into()), ("_rev".into(), Value::Null)]);
    stored.extend(serde_json::from_slice::<Map<_, _>>(doc).ok()?);
    stored["_rev"] = rev.into();
    let stored = Value::Object(stored);
    is_exact(&stored).then(|| Bytes::copy_from_slice(stored.to_string().as_bytes()))
}

impl Member {
    /// What a checkpoint depends on beside its own writes. Other proxies do not tell of theirs.
    fn stamp_around_checkpoints(&self, copy: &Copy) -> Option<u64> {
        let generations = Some(&self.0.cluster.generations).filter(|generations| generations.is_alone())?;
        generations.stamp(&[Topic::CLUSTER, Topic::database(&copy.db)])
    }

    /// Runs `put`, which sends the copy a document that [`is_plain`], and remembers what it has stored.
    pub async fn remembering(
        &self,
        (copy, id, doc): (&Copy, &str, &[u8]),
        put: impl Future<Output = Result<Option<Reply>, Fault>>,
    ) -> Result<Option<Reply>, Fault> {
        let (key, around) = ((copy.at.url(), id.to_string()), self.stamp_around_checkpoints(copy));
        let (reply, own) = self.0.cluster.generations.writing(Topic::document(&key.0, id), put).await;
        if let (Ok(Some(reply)), Some(around), Some(own)) = (&reply, around, own)
            && reply.status == 201
            && doc.len() <= LARGEST
            && let Some(stored) =
                json::text_field(&reply.body, "rev").and_then(|rev| as_stored(doc, id, &rev))
        {
            self.0
                .shared
                .checkpoints
                .written
                .insert(key, (stored, AsOf::now(Some(around.wrapping_add(own)))));
        }
        reply
    }

    fn last_written(&self, copy: &Copy, id: &str) -> Option<Bytes> {
        let (key, generations) = ((copy.at.url(), id.to_string()), &self.0.cluster.generations);
        let (doc, as_of) = self.0.shared.checkpoints.written.get(&key)?;
        let own = generations.stamp(&[Topic::document(&key.0, id)])?;
        as_of
            .holds(Some(self.stamp_around_checkpoints(copy)?.wrapping_add(own)), generations.max_age())
            .then_some(doc)
    }

    /// `None` means that the document must be read by a request of its own.
    pub async fn checkpoint(&self, copy: &Copy, id: &str) -> Result<Option<Checkpoint>, Fault> {
        if !suits(copy) {
            return Ok(None);
        }
        let remembered = self.last_written(copy, id);
        self.0.cluster.metrics.count_shared("checkpoint", remembered.is_some(), 1);
        if let Some(doc) = remembered {
            return Ok(Some(Checkpoint::Stored(doc.clone(), crate::http::etag::of(&[&doc]))));
        }
        let work = Work {
            at: self.as_ours(&copy.at),
            items: vec![id.into()],
            bytes: BATCH_BYTES / READS_IN_A_BATCH,
            linger: 0,
        };
        let (all, at) = self.0.shared.checkpoints.reads.submit(work, read).await?;
        Ok(all.get(at).cloned().flatten())
    }
}

async fn read(at: Endpoint, ids: Vec<String>) -> Result<Vec<Option<Checkpoint>>, Fault> {
    if let [id] = &ids[..] {
        return Ok(vec![read_one(&at, id).await?]);
    }
    let keys = json::join("{\"keys\":[", ids.iter().map(|id| json::quote(id)), "]}");
    let mut rows = match at.query("/_local_docs?include_docs=true", keys).rows().await {
        Err(fault) if !fault.is_transient() && !fault.is_no_database() => return Ok(Vec::new()),
        other => other?,
    };
    let (mut all, mut bytes) = (Vec::new(), 0);
    while bytes < BATCH_BYTES && rows.advance().await? {
        bytes += rows.row().len();
        all.push(ids.get(all.len()).and_then(|id| in_row(rows.row(), id)));
    }
    Ok(all)
}

async fn read_one(at: &Endpoint, id: &str) -> Result<Option<Checkpoint>, Fault> {
    let reply = fanout::send(at.get(&uri::doc_path(id, None))).await?.read().await?;
    let tag = reply.headers.get(ETAG).and_then(|tag| tag.to_str().ok());
    Ok(match (reply.status.as_u16(), tag) {
        (200, Some(tag)) => {
            Some(Checkpoint::Stored(reply.body.slice_ref(reply.body.trim_ascii_end()), tag.into()))
        }
        (404, _) => Some(Checkpoint::Missing),
        _ => None,
    })
}

fn in_row(row: &[u8], id: &str) -> Option<Checkpoint> {
    json::text_field(row, "key").filter(|key| key == id)?;
    match json::field(row, "doc").filter(|doc| json::is_object(doc)) {
        Some(doc) => Some(Checkpoint::Stored(Bytes::copy_from_slice(doc), crate::http::etag::of(&[doc]))),
        None => (json::text_field(row, "error")? == "not_found").then_some(Checkpoint::Missing),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_is_remembered_as_a_node_writes_it_or_not_at_all() {
        let stored = |doc: &str| as_stored(doc.as_bytes(), "_local/a", "0-2");
        let doc = r#"{"b": 1, "_rev": "0-1", "a": ["\u0041"], "b": 2, "_id": "_local/a"}"#;
        assert_eq!(stored(doc).unwrap(), r#"{"_id":"_local/a","_rev":"0-2","b":2,"a":["A"]}"#);
        assert_eq!([r#"{"a":[1e3]}"#, r#"{"a":123456789012345678901234}"#].map(stored), [None, None]);
    }

    #[test]
    fn a_checkpoint_that_could_name_another_document_is_not_plain() {
        let is = |fields: &str| is_plain("_local/a", format!("{{{fields}}}").as_bytes());
        assert!(is(r#""_id":"_local/a","_rev":"0-7","last_seq":{"_id":1}"#));
        for more in [r#""_id":"_design/b""#, r#""\u005fid":"b""#, r#""_id":"_local/a""#, r#""_deleted":true"#]
        {
            assert!(!is(&format!(r#""_id":"_local/a",{more}"#)), "{more}");
        }
        assert!(!is(r#""_id":"_local/a","_rev":"1-x""#) && !is(""));
    }
}
