//! Asking one copy for rows. A short page costs a node less than the HTTP request for it, so short pages
//! that wait for a busy node share one `/queries`.

use bytes::Bytes;
use futures_util::stream;
use sectional_cluster::client::{Chunks, Endpoint, RowReader};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json};
use sectional_core::route::Source;

use super::params::Params;
use super::{BUILD_TIMEOUT, Index, call};
use crate::fanout::batcher::{self, BATCH_BYTES, Batcher, Work};
use crate::fanout::shard_cache::{Question, chunks_of};
use crate::http::limits::STALL;
use crate::merge::Window;

const FEW_ROWS: u64 = 100;
const PAGES_IN_A_BATCH: usize = 32;

/// Batches short queries into one `/queries`. A batch with no results means that each query must be sent
/// by itself.
pub type Pages = Batcher<Vec<u8>, Vec<Bytes>>;

pub(super) async fn open(
    index: &Index,
    copy: &Copy,
    params: &Params,
    Window { skip, limit }: Window,
) -> Result<RowReader, Fault> {
    let mut params = params.clone();
    params.query = limit.into_iter().fold(params.query, |query, limit| query.with("limit", limit));
    if skip > 0 {
        params.query = params.query.with("skip", skip);
    }
    let short = limit.is_some_and(|limit| limit <= FEW_ROWS) && !params.is("include_docs");
    let mut path = index.path() + &params.query.text();
    if let Some(design) = &index.design {
        design.require_on(&index.caller, copy).await?;
        // A cached answer is used only together with others that were asked for under the same revision.
        path += &String::from_utf8_lossy(design.tag());
    }
    let question = Question::of_shard(copy, &path, &params.body);
    index.caller.cached_rows(question, rows_of(index, copy, params.clone(), short)).await
}

async fn rows_of(index: &Index, copy: &Copy, mut params: Params, short: bool) -> Result<Chunks, Fault> {
    if short
        && matches!(index.source, Source::View { .. })
        && copy.is_busy()
        && batcher::suits(copy)
        && let Some(query) = as_json(&params)
    {
        let at = Endpoint { path: copy.at.path.clone() + &index.path(), ..copy.at.clone() };
        let work = Work { at, items: vec![query], bytes: BATCH_BYTES / PAGES_IN_A_BATCH, linger: 0 };
        let (results, at) = index.caller.sidecar.pages.submit(work, ask).await?;
        if let Some(result) = results.get(at) {
            return Ok(Box::pin(stream::iter([Ok(result.clone())])));
        }
    }
    // A few rows cost CouchDB less in one piece than in chunks.
    if short && copy.at.kind().is_modern() {
        params.query = params.query.with("buffer_response", true);
    }
    chunks_of(call(copy, &index.path(), &params)).await
}

/// A query as `/queries` takes it, if it has only parameters that mean the same there.
fn as_json(params: &Params) -> Option<Vec<u8>> {
    let field = |(name, value): &(String, String)| match name.as_str() {
        "key" | "startkey" | "start_key" | "endkey" | "end_key" => Some(format!("\"{name}\":{value}")),
        "descending" | "inclusive_end" | "reduce" | "group" => {
            Some(format!("\"{name}\":{}", value.parse::<bool>().ok()?))
        }
        "limit" | "group_level" => Some(format!("\"{name}\":{}", value.parse::<u32>().ok()?)),
        "startkey_docid" | "start_key_doc_id" | "endkey_docid" | "end_key_doc_id" => {
            Some(format!("\"{name}\":{}", json::quote(value)))
        }
        _ => None,
    };
    // Only the last value of a repeated name has been checked to be JSON, so no other may go into a batch.
    let is_last = |(name, value): &&(String, String)| params.query.get(name) == Some(value);
    let fields: Vec<String> = params.query.0.iter().filter(is_last).map(field).collect::<Option<_>>()?;
    (params.body == "{}" && fields.len() == params.query.0.len()).then(|| json::join("{", fields, "}"))
}

async fn ask(view: Endpoint, queries: Vec<Vec<u8>>) -> Result<Vec<Bytes>, Fault> {
    let call = view.query("/queries?buffer_response=true", json::join("{\"queries\":[", &queries, "]}"));
    // CouchDB sends two replies when a query fails after it was parsed, so `bytes_apart` does not reuse
    // the connection after a failure.
    let reply = match call.timeout(BUILD_TIMEOUT).silence(STALL).bytes_apart().await {
        // One query's mistake, or its huge rows, must not fail the others.
        Err(Fault::Refused(_) | Fault::Garbage(_)) => return Ok(Vec::new()),
        other => other?,
    };
    let results = json::items(json::field(&reply, "results").unwrap_or_default());
    let results: Vec<Bytes> = results.map(|result| reply.slice_ref(result)).collect();
    let whole = results.len() == queries.len() && json::field(&reply, "error").is_none();
    Ok(if whole { results } else { Vec::new() })
}
