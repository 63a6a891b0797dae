//! Letting plain `PUT`s that wait for one first copy share a `_bulk_docs`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use hyper::StatusCode;
use sectional_cluster::client::{Endpoint, Reply};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json};
use sectional_core::uri;

use crate::batcher::{Batcher, Work};
use crate::fanout;
use crate::reply::{self, WithHeader};

/// A number that tells a write from the others in its batch, and its document.
type Put = (u64, Bytes);

#[derive(Default)]
pub struct Together {
    tickets: AtomicU64,
    batches: Batcher<Put, HashMap<u64, Reply>>,
}

impl Together {
    /// The reply that a `PUT` of the document would get. `None` means that nothing was stored, and
    /// that only a `PUT` of its own can tell why.
    pub async fn put(&self, copy: &Copy, doc: Bytes) -> Result<Option<Reply>, Fault> {
        let (ticket, bytes) = (self.tickets.fetch_add(1, Ordering::Relaxed), doc.len());
        // The batch before is still on its way to the second copy, where this one would wait for it.
        let work = Work { at: copy.at.clone(), items: vec![(ticket, doc)], bytes, patience: 1 };
        let replies = self.batches.submit(work, send).await?;
        Ok(replies.get(&ticket).cloned())
    }
}

async fn send(at: Endpoint, puts: Vec<Put>) -> Result<HashMap<u64, Reply>, Fault> {
    if let [(ticket, doc)] = &puts[..] {
        let path = uri::doc_path(&json::text_field(doc, "_id").unwrap_or_default(), None);
        return Ok([(*ticket, fanout::send(at.put(&path, doc.clone())).await?.read().await?)].into());
    }
    let body = json::join("{\"docs\":[", puts.iter().map(|(_, doc)| doc), "]}");
    let rows = match at.post("/_bulk_docs", body).bytes().await {
        Err(fault) if !fault.is_transient() && !fault.is_no_database() => return Ok(HashMap::new()),
        other => other?,
    };
    if json::items(&rows).count() != puts.len() {
        return Err(Fault::garbage("_bulk_docs did not answer for each document"));
    }
    Ok(puts
        .iter()
        .zip(json::items(&rows))
        .filter_map(|((ticket, _), row)| Some((*ticket, reply_of(row)?)))
        .collect())
}

fn reply_of(row: &[u8]) -> Option<Reply> {
    let (status, head, body) = match json::text_field(row, "error").as_deref() {
        None => (
            StatusCode::CREATED,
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
