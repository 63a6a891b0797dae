//! Reading single entries of a node's catalogue, or a page of them, in place of all.

use std::sync::Arc;

use sectional_core::{DbName, uri};
use serde_json::json;

use super::{Book, CALL_TIMEOUT};
use crate::Fault;
use crate::nodes::couch::{Call, Endpoint, Fence};
use crate::nodes::json;
use crate::record::catalogue::entry::{Body, Entry, purge_keys, record_key, user_key};
use crate::record::upgrade::Debt;

/// The most rows in one reply.
const PAGE: u64 = 500;

/// One document of a node's catalogue.
pub(in crate::record::catalogue) struct Row {
    pub key: String,
    pub rev: String,
    /// There is none in a document that is deleted or missing, or is no entry.
    pub entry: Option<Arc<Entry>>,
    pub debt: Option<Debt>,
}

impl Row {
    pub fn parse(row: &[u8]) -> Result<Row, Fault> {
        let key = json::text_field(row, "id")
            .or_else(|| json::text_field(row, "key"))
            .unwrap_or_default()
            .into_owned();
        if json::text_field(row, "error").is_some_and(|error| error != "not_found") {
            return Err(Fault::garbage(format!("{key} cannot be read from the catalogue")));
        }
        let doc = json::field(row, "doc").unwrap_or_default();
        Ok(Row {
            rev: json::text_field(doc, "_rev").unwrap_or_default().into_owned(),
            entry: Entry::parse(doc)?.map(Arc::new),
            debt: key.starts_with("db:").then(|| Debt::parse(doc)).flatten(),
            key,
        })
    }
}

async fn rows_of(call: Call) -> Result<Vec<Row>, Fault> {
    let (mut reader, mut rows) = (call.timeout(CALL_TIMEOUT).rows().await?, Vec::new());
    while reader.advance().await? {
        rows.push(Row::parse(reader.row())?);
    }
    Ok(rows)
}

fn most_rows(at: &Endpoint) -> u64 {
    at.settings().row_limit.map_or(PAGE, |limit| limit.clamp(2, PAGE))
}

/// A row for each key, in their order.
pub(super) async fn by_keys(at: &Endpoint, keys: &[String]) -> Result<Vec<Row>, Fault> {
    let mut all = Vec::new();
    for keys in keys.chunks(most_rows(at) as usize) {
        let rows =
            rows_of(at.query("/_all_docs?include_docs=true", json!({ "keys": keys }).to_string())).await?;
        if !rows.iter().map(|row| &row.key).eq(keys) {
            return Err(Fault::garbage("it has left out a key of the catalogue"));
        }
        all.extend(rows);
    }
    Ok(all)
}

/// The first rows on the way from one key to another, both included, and whether there may be more.
pub(in crate::record::catalogue) async fn page(
    at: &Endpoint,
    (from, to): (&str, &str),
    wanted: usize,
) -> Result<(Vec<Row>, bool), Fault> {
    let ([start, end], limit) =
        ([from, to].map(|key| uri::encode(&json::quote(key))), most_rows(at).min(wanted as u64));
    let query =
        format!("include_docs=true&descending={}&startkey={start}&endkey={end}&limit={limit}", from > to);
    let rows = rows_of(at.get(&format!("/_all_docs?{query}"))).await?;
    let has_more = rows.len() as u64 >= limit;
    Ok((rows, has_more))
}

/// All rows from one key up to another.
pub(super) async fn between(at: &Endpoint, from: &str, to: &str) -> Result<Vec<Row>, Fault> {
    let mut all = Vec::<Row>::new();
    loop {
        let start = all.last().map_or(from.into(), |last| format!("{}\0", last.key));
        if start.as_str() > to {
            return Ok(all);
        }
        let (rows, has_more) = page(at, (&start, to), usize::MAX).await?;
        all.extend(rows);
        if !has_more {
            return Ok(all);
        }
    }
}

impl Book {
    /// Takes into the mirror what the node has of some residents.
    pub async fn look_up(&self, names: &[DbName]) -> Result<(), Fault> {
        let fence = Fence::default().during(&self.server, self.run().ok_or_else(Fence::broken)?.contact);
        let has_purges =
            |entry: &Entry| matches!(&entry.body, Body::Record { record, .. } if record.purged_at > 0);
        let looking = async {
            let keys = Vec::from_iter(names.iter().flat_map(|db| [record_key(db), user_key(db)]));
            let (mut rows, mut purges) = (by_keys(&self.at, &keys).await?, Vec::new());
            for (db, record) in names.iter().zip(rows.iter().step_by(2)) {
                let known = self.mirror.read().entries.get(&record.key).cloned();
                if record.entry.iter().chain(&known).any(|entry| has_purges(entry)) {
                    let keys = purge_keys(db);
                    purges.extend(between(&self.at, keys.start(), keys.end()).await?);
                }
            }
            rows.extend(purges);
            // The mirror takes changes in their order, so one that it has yet to read comes with those before it.
            let seen = self.mirror.read().seen;
            if rows.iter().flat_map(|row| &row.entry).any(|entry| entry.turn() > seen) {
                let _busy = self.busy.lock().await;
                self.read_changes(&self.at).await?;
            }
            Ok::<_, Fault>(rows)
        };
        let mut rows = fence.around(looking).await?;
        rows.retain(|row| row.entry.is_some());
        fence.allows(&self.server).map(|()| self.take_rows(rows, |_, _| true))
    }
}
