//! Letting reads of documents that wait for one copy share a `_bulk_get`.

use bytes::Bytes;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::{Copy, Leaf, Leaves};
use sectional_cluster::{Fault, json};

use crate::fanout::batcher::{self, BATCH_BYTES, Batcher, Work};

const READS_IN_A_BATCH: usize = 64;

/// Batches of ids, answered with each document's leaves. An id that its batch does not answer for is read by
/// a request of its own.
#[derive(Default)]
pub struct BatchedReads(Batcher<String, Vec<Option<Leaves>>>);

/// Whether `_bulk_get` shows a document just as a `GET` does.
pub fn suits(copy: &Copy, id: &str) -> bool {
    batcher::suits(copy) && !id.starts_with('_') && !copy.db.ends_with("/_users") && !copy.at.patient
}

impl BatchedReads {
    /// The leaves of a document, as they were at some moment after this call began.
    pub async fn leaves(&self, copy: &Copy, id: &str) -> Result<Leaves, Fault> {
        if suits(copy, id) {
            let bytes = BATCH_BYTES / READS_IN_A_BATCH;
            let work = Work { at: copy.at.clone(), items: vec![id.into()], bytes, linger: 0 };
            let (all, at) = self.0.submit(work, ask).await?;
            if let Some(Some(leaves)) = all.get(at) {
                return Ok(leaves.clone());
            }
        }
        copy.leaves(id).await
    }
}

/// The leaves of each document, as far as one `_bulk_get` answers for them.
pub async fn ask(at: Endpoint, ids: Vec<String>) -> Result<Vec<Option<Leaves>>, Fault> {
    let asked = ids.iter().map(|id| format!("{{\"id\":{}}}", json::quote(id)));
    let call = at.query("/_bulk_get?revs=true", json::join("{\"docs\":[", asked, "]}"));
    let mut rows = match call.rows().await {
        // A failed login is not retried by single reads, since each would count as another failure.
        Err(fault) if fault.is_failed_login() => return Err(fault),
        Err(fault) if !fault.is_transient() && !fault.is_no_database() => return Ok(Vec::new()),
        other => other?,
    };
    let (mut all, mut bytes) = (Vec::new(), 0);
    // A batch is in no request's budget, so large documents are left to their own requests.
    while bytes < BATCH_BYTES && rows.advance().await? {
        let row = Bytes::copy_from_slice(rows.row());
        bytes += row.len();
        all.push(ids.get(all.len()).and_then(|id| leaves_in(&row, id)));
    }
    Ok(all)
}

fn leaves_in(row: &Bytes, id: &str) -> Option<Leaves> {
    if json::text_field(row, "id")? != id {
        return None;
    }
    let mut leaves = Leaves::new();
    for entry in json::items(json::field(row, "docs")?) {
        match json::field(entry, "ok") {
            Some(doc) => leaves.push((Leaf::of(doc)?, row.slice_ref(doc))),
            None if json::text_field(json::field(entry, "error")?, "error")? == "not_found" => {}
            None => return None,
        }
    }
    Some(leaves)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_row_that_answers_for_its_document_is_used() {
        let revs = |docs: &str| {
            let row = Bytes::from(format!(r#"{{"id":"a","docs":[{docs}]}}"#));
            assert!(leaves_in(&row, "b").is_none());
            leaves_in(&row, "a").map(|leaves| Vec::from_iter(leaves.iter().map(|(leaf, _)| leaf.rev())))
        };
        let leaf = |hash| format!(r#"{{"ok":{{"_revisions":{{"start":2,"ids":["{hash}","p"]}}}}}}"#);
        assert_eq!(revs(&[leaf("x"), leaf("y")].join(",")).unwrap(), ["2-x", "2-y"]);
        assert!(revs(r#"{"error":{"error":"not_found"}}"#).unwrap().is_empty());
        assert_eq!(revs(r#"{"error":{"error":"timeout"}}"#), None);
    }
}
