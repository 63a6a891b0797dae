//! `/queries`: several listings in one reply.

use std::collections::VecDeque;

use bytes::Bytes;
use sectional_cluster::json;
use sectional_core::Refusal;

use super::listing::Listing;
use super::params::Params;
use super::{HELD_REPLY, Index, Tries, partition, state_of};
use crate::http::limits;
use crate::http::reply::{self, Answer, CHUNK};
use crate::http::request::Request;

/// The listings that are still to be written.
struct Queries {
    index: Index,
    update_seq: Option<String>,
    waiting: VecDeque<Params>,
    open: Option<Listing>,
}

impl Queries {
    /// Writes the start of the reply, and returns it with the rest, if there is any.
    async fn begin(
        index: &Index,
        all: &[Params],
        update_seq: Option<String>,
    ) -> Result<(Vec<u8>, Option<Queries>), Refusal> {
        // A mistake in any query is reported by the status, so each is tried before the reply begins.
        for params in all {
            let limit = params.limit.filter(|limit| index.may_refuse(*limit)).unwrap_or(0).to_string();
            Listing::open(index, &params.edit(&[("limit", Some(&limit)), ("skip", None)]), None).await?;
        }
        let mut queries =
            Queries { index: index.clone(), update_seq, waiting: all.iter().cloned().collect(), open: None };
        let mut start = b"{\"results\":[\r\n".to_vec();
        let more = queries.fill(&mut start, HELD_REPLY).await?;
        Ok((start, more.then_some(queries)))
    }

    /// Appends to `out` until it has about `size` bytes, and says whether there is more.
    async fn fill(&mut self, out: &mut Vec<u8>, size: usize) -> Result<bool, Refusal> {
        while out.len() < size {
            let more = if let Some(listing) = &mut self.open {
                listing.fill(out, size).await?
            } else if let Some(params) = self.waiting.pop_front() {
                let listing =
                    self.open.insert(Listing::open(&self.index, &params, self.update_seq.clone()).await?);
                let mut rows = Vec::new();
                let more = listing.fill(&mut rows, CHUNK).await?;
                out.extend([listing.head(), rows].concat());
                more
            } else {
                out.extend_from_slice(b"\r\n]}\n");
                return Ok(false);
            };
            if !more {
                self.open = None;
                out.extend_from_slice(if self.waiting.is_empty() { b"\r\n]}" } else { b"\r\n]},\r\n" });
            }
        }
        Ok(true)
    }
}

pub(super) async fn answer(mut request: Request, mut index: Index, body: Bytes) -> Answer {
    let queries = json::field(&body, "queries").filter(|queries| queries.starts_with(b"["));
    let queries =
        queries.ok_or_else(|| Refusal::bad_request("POST body must include `queries` parameter."))?;
    limits::check_count("the number of queries", json::items(queries).count(), limits::MAX_QUERIES)?;
    let (shared, mut all) = (partition::into_parameter(&mut index, &request.query).await?, Vec::new());
    for query in json::items(queries) {
        if !query.starts_with(b"{") {
            return Err(Refusal::bad_request("Each query must be a JSON object"));
        }
        all.push(Params::of_queries(&mut request, &index, &shared, body.slice_ref(query)).await?);
    }
    let token = if all.iter().any(|params| params.is("update_seq")) {
        state_of(&index, &all).await?.token
    } else {
        None
    };
    if all.is_empty() {
        index.caller.require_member(&index.topology, &index.db).await?;
    }
    let mut tries = Tries::default();
    let (start, rest) = loop {
        index.assume_design(&all).await?;
        match Queries::begin(&index, &all, token.clone()).await {
            Ok(begun) => break begun,
            Err(refusal) => tries.again(&index, refusal).await?,
        }
    };
    let Some(mut rest) = rest else { return Ok(reply::text(200, start)) };
    let body = reply::streamed(|mut out| async move {
        out.buffer = start;
        out.flush().await;
        while rest.fill(&mut out.buffer, CHUNK).await? {
            out.flush().await;
        }
        drop(request);
        Ok(out)
    });
    Ok(reply::with_body(200, body))
}
