//! Answering a member's plain `GET` of a document from what all members share.

use hyper::Method;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Rank, json};
use sectional_core::{DbName, DocId, Refusal};

use super::propagate::Copies;
use super::read::whole;
use crate::fanout::Candidates;
use crate::http::reply::Response;
use crate::http::request::Request;
use crate::shared::checkpoints::Checkpoint;
use crate::shared::{Member, documents};

/// `None` leaves the request to an ordinary read.
pub async fn get(
    request: &Request,
    db: &DbName,
    id: &DocId,
    is_document: bool,
) -> Result<Option<Response>, Refusal> {
    let (caller, topology) = (&request.caller, request.cluster().topology());
    let shard = topology.layout(db).home(id);
    let is_plain = is_document
        && request.method == Method::GET
        && request.query.0.is_empty()
        && request.accepts("application/json")
        && request.header("accept").is_none_or(|accept| !accept.contains("multipart"))
        && !request.headers.contains_key("if-match");
    if !is_plain || request.r(topology.map.r, shard.copies.len()) > 1 || id.is_design() {
        return Ok(None);
    }
    let Some(member) = &Member::of(caller, db).await? else { return Ok(None) };
    let ask = |copy: Copy| async move {
        // A copy that is not current cannot prove an absence.
        if caller.cluster().rank(&copy) != Rank::Current {
            return Ok(None);
        }
        if id.is_local() {
            return Ok(member.checkpoint(&copy, id).await?.map(|checkpoint| match checkpoint {
                Checkpoint::Stored(doc, tag) => Ok(whole(&request.headers, &tag, &doc)),
                Checkpoint::Missing => Err("missing"),
            }));
        }
        if !documents::suits(&copy, id) {
            return Ok(None);
        }
        let found = member.leaves(&copy, &[id.as_str()]).await?;
        Ok(found.get(id.as_str()).map(|leaves| match leaves.iter().max_by_key(|(leaf, _)| leaf) {
            Some((winner, doc)) if winner.live => {
                Ok(whole(&request.headers, &json::quote(&winner.rev()), doc))
            }
            Some(_) => Err("deleted"),
            None => Err("missing"),
        }))
    };
    let (copy, answer) = Candidates::of(caller, &topology, db, shard).ask(ask).await?;
    match answer {
        Some(Ok(response)) => Ok(Some(Copies { got: 1, wanted: 1 }.report(caller, "read", response))),
        Some(Err(reason)) if caller.cluster().rank(&copy) == Rank::Current => Err(Refusal::not_found(reason)),
        _ => Ok(None),
    }
}
