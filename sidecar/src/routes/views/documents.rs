//! Fetching rows' documents in batches: those that a row links to, or all, after the rows are chosen.

use std::collections::HashMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use sectional_cluster::copy::{Copy, is_own};
use sectional_cluster::{Fault, json};
use sectional_core::{Refusal, uri};

use super::Index;
use super::params::Params;
use crate::http::request::Query;

/// About how many bytes a batch holds.
pub const BATCH_BYTES: usize = 1 << 20;
const LARGEST_BATCH: usize = 500;

pub struct Documents {
    index: Index,
    /// The parameters that shape a document.
    options: Query,
    /// Whether the rows come without documents. If not, only links need fetching.
    all: bool,
    batch: usize,
}

/// An id, and a revision if the row names one.
type Link = (String, Option<String>);

impl Documents {
    pub fn new(index: &Index, params: &Params, all: bool) -> Documents {
        let given =
            ["conflicts", "attachments", "att_encoding_info"].into_iter().filter(|name| params.is(name));
        Documents {
            index: index.clone(),
            options: given.fold(Query::default(), |query, name| query.with(name, true)),
            all,
            batch: 50,
        }
    }

    /// How many rows to gather for the next batch, judged by the size of the last batch's documents.
    pub fn batch(&self) -> usize {
        self.batch
    }

    fn link_of(&self, row: &[u8]) -> Option<Link> {
        let own = json::text_field(row, "id")?;
        let is_view = matches!(self.index.source, sectional_core::route::Source::View { .. });
        let value: &[u8] = if is_view { json::field(row, "value").unwrap_or_default() } else { &[] };
        let kind = self.index.caller.cluster().kind();
        // `"_id": null` links to nothing. The empty id stands for that, since no document has it.
        let nowhere =
            (json::field(value, "_id") == Some(b"null") && kind.shows_missing_links()).then_some("".into());
        let id = json::text_field(value, "_id").or(nowhere).unwrap_or(own.clone());
        let rev = if kind.is_modern() { json::text_field(value, "_rev") } else { None };
        (self.all || id != own).then(|| (id.into(), rev.map(String::from)))
    }

    pub async fn add_to(&mut self, mut rows: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>, Refusal> {
        let links: Vec<Option<Link>> = rows.iter().map(|row| self.link_of(row)).collect();
        let (topology, db) = (&self.index.topology, &self.index.db);
        let may_exist = |(id, _): &&Link| {
            !id.is_empty() && topology.layout(db).admits(id) && !is_own(&topology.map, db, id)
        };
        let mut wanted: Vec<&Link> = links.iter().flatten().filter(may_exist).collect();
        wanted.sort();
        wanted.dedup();
        // `_all_docs` has neither old revisions nor `_local` documents.
        let (plain, special): (Vec<&Link>, Vec<&Link>) =
            wanted.into_iter().partition(|(id, rev)| rev.is_none() && !id.starts_with("_local/"));
        let mut docs = self.current(&plain).await?;
        let singly: Vec<_> = special.into_iter().map(|link| self.one(link)).collect();
        docs.extend(
            stream::iter(singly).buffer_unordered(8).try_collect::<Vec<_>>().await?.into_iter().flatten(),
        );
        let missing = self.index.caller.cluster().kind().shows_missing_links().then_some(&b"null"[..]);
        for (row, link) in rows.iter_mut().zip(&links) {
            if let Some(link) = link {
                *row = json::with_fields(row, &[("doc", docs.get(link).map(Vec::as_slice).or(missing))]);
            }
        }
        let average = rows.iter().map(Vec::len).sum::<usize>() / rows.len().max(1);
        self.batch = (BATCH_BYTES / average.max(1)).clamp(1, LARGEST_BATCH);
        Ok(rows)
    }

    async fn current(&self, links: &[&Link]) -> Result<HashMap<Link, Vec<u8>>, Refusal> {
        let ids: Vec<&str> = links.iter().map(|(id, _)| id.as_str()).collect();
        if ids.is_empty() {
            return Ok(HashMap::new());
        }
        let (query, ids) = (&self.options.clone().with("include_docs", true), &ids);
        let ask = |copy: Copy, items: Vec<usize>| async move {
            let (mut rest, mut most, mut docs) = (&items[..], items.len(), Vec::new());
            while !rest.is_empty() {
                // A node with a `query_limit` silently leaves keys out if it is sent no limit. It refuses a
                // limit that is too high, and the keys are then sent in smaller parts.
                let (some, later) = rest.split_at(most.min(rest.len()));
                let tail = format!("/_all_docs{}", query.clone().with("limit", some.len()).text());
                let keys = json::join("{\"keys\":[", some.iter().map(|at| json::quote(ids[*at])), "]}");
                let mut rows = match copy.at.query(&tail, keys).rows().await {
                    Ok(rows) => rows,
                    Err(fault) => {
                        most = fault
                            .row_limit()
                            .map(|cap| cap as usize)
                            .filter(|cap| (1..most).contains(cap))
                            .ok_or(fault)?;
                        continue;
                    }
                };
                let mut count = 0;
                while rows.advance().await? {
                    count += 1;
                    let doc = json::field(rows.row(), "doc").filter(|doc| doc.starts_with(b"{"));
                    docs.extend(
                        json::text_field(rows.row(), "id")
                            .zip(doc)
                            .map(|(id, doc)| ((id.into(), None), doc.to_vec())),
                    );
                }
                if count < some.len() {
                    return Err(Fault::garbage("_all_docs did not answer for every key"));
                }
                rest = later;
            }
            Ok(docs)
        };
        let Index { caller, topology, db, .. } = &self.index;
        Ok(caller.ask_homes(topology, db, ids, ask).await?.into_iter().flat_map(|(_, docs)| docs).collect())
    }

    async fn one(&self, link: &Link) -> Result<Option<(Link, Vec<u8>)>, Refusal> {
        let query = link.1.iter().fold(self.options.clone(), |query, rev| query.with("rev", rev));
        let tail = uri::doc_path(&link.0, None) + &query.text();
        let ask = async |copy: Copy| match copy.at.get(&tail).bytes().await {
            Err(fault) if matches!(fault.status(), Some(400 | 404)) && !fault.is_no_database() => {
                Ok::<_, Fault>(None)
            }
            other => other.map(Some),
        };
        // An invalid id, such as `_changes`, would name a route of the node and not a document.
        if sectional_core::DocId::new(&link.0).is_err() {
            return Ok(None);
        }
        let Index { caller, topology, db, .. } = &self.index;
        let (_, doc) = caller.ask_shard(topology, db, topology.layout(db).home(&link.0), &ask).await?;
        Ok(doc.map(|doc| (link.clone(), doc.trim_ascii().to_vec())))
    }
}
