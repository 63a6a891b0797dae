//! Letting members' reads of `_local` documents share a request. Nothing of them is remembered.

use bytes::Bytes;
use hyper::header::ETAG;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json};
use sectional_core::uri;

use super::verdicts::Member;
use crate::fanout;
use crate::fanout::batcher::{self, BATCH_BYTES, Batcher, Work};

const READS_IN_A_BATCH: usize = 256;

/// A `_local` document as a copy has it.
#[derive(Clone)]
pub enum Checkpoint {
    Missing,
    /// With its ETag.
    Stored(Bytes, String),
}

#[derive(Default)]
pub struct Checkpoints(Batcher<String, Vec<Option<Checkpoint>>>);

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

impl Member {
    /// `None` means that the document must be read by a request of its own.
    pub async fn checkpoint(&self, copy: &Copy, id: &str) -> Result<Option<Checkpoint>, Fault> {
        if !suits(copy) {
            return Ok(None);
        }
        let work = Work {
            at: self.as_ours(&copy.at),
            items: vec![id.into()],
            bytes: BATCH_BYTES / READS_IN_A_BATCH,
            linger: 0,
        };
        let (all, at) = self.0.shared.checkpoints.0.submit(work, read).await?;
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
