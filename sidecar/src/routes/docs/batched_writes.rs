//! Letting plain edits that wait for one first copy share a `_bulk_docs`.

use std::collections::BTreeSet;

use bytes::Bytes;
use hyper::StatusCode;
use sectional_cluster::client::{Endpoint, Reply};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Writes, json};
use sectional_core::uri;

use crate::fanout;
use crate::fanout::batcher::{Batcher, Work};
use crate::http::reply::{self, WithHeader};

/// The longest path of a document that is sent in a URL. A node reads a request line of up to 8 KiB, which
/// must also hold the copy's name.
pub const LONGEST_PATH: usize = 7500;

#[derive(Default)]
pub struct BatchedWrites(Batcher<Bytes, Vec<Option<Reply>>>);

impl BatchedWrites {
    /// The reply that a `PUT` of the document would get. `None` means that nothing was stored, and
    /// that only a `PUT` of its own can tell why.
    pub async fn put(&self, copy: &Copy, doc: Bytes) -> Result<Option<Reply>, Fault> {
        // A linger of 1 costs nothing: during that time the previous batch is on its way to the second copy,
        // where this batch would have to wait for it anyway.
        let linger = if copy.is_busy() { 2 } else { 1 };
        let work = Work { at: copy.at.clone(), bytes: doc.len(), items: vec![doc], linger };
        let (replies, at) = self.0.submit(work, send).await?;
        Ok(replies.get(at).cloned().flatten())
    }
}

async fn send(at: Endpoint, docs: Vec<Bytes>) -> Result<Vec<Option<Reply>>, Fault> {
    let ids = docs.iter().map(|doc| json::text_field(doc, "_id").unwrap_or_default());
    if let ([doc], Some(id)) = (&docs[..], ids.clone().next())
        && uri::doc_path(&id, None).len() <= LONGEST_PATH
    {
        return Ok(vec![Some(fanout::send(at.put(&id, doc.clone())).await?.read().await?)]);
    }
    // A node keeps only one of two `_local` documents with the same id.
    let mut locals = BTreeSet::new();
    if !ids.clone().filter(|id| id.starts_with("_local/")).all(|id| locals.insert(id)) {
        return Ok(Vec::new());
    }
    let call = at.post("/_bulk_docs", json::join("{\"docs\":[", &docs, "]}"), Writes::documents(ids));
    let rows = match call.bytes().await {
        // A failed login is not retried by single `PUT`s, since each would count as another failure.
        Err(fault) if fault.is_failed_login() => return Err(fault),
        Err(fault) if !fault.is_transient() && !fault.is_no_database() => return Ok(Vec::new()),
        other => other?,
    };
    if json::items(&rows).count() != docs.len() {
        return Err(Fault::garbage("_bulk_docs did not answer for each document"));
    }
    Ok(json::items(&rows).zip(&docs).map(|(row, doc)| reply_of(row, doc)).collect())
}

fn reply_of(row: &[u8], doc: &[u8]) -> Option<Reply> {
    let (status, head, body) = match json::text_field(row, "error").as_deref() {
        None => (
            if json::is_deletion(doc) { StatusCode::OK } else { StatusCode::CREATED },
            reply::ok(201).with("etag", json::quote(&json::text_field(row, "rev")?)),
            row.to_vec(),
        ),
        Some("conflict") => {
            (StatusCode::CONFLICT, reply::ok(409), json::with_fields(row, &[("id", None), ("rev", None)]))
        }
        Some(_) => return None,
    };
    Some(Reply { status, headers: head.headers().clone(), body: [&body[..], b"\n"].concat().into() })
}
