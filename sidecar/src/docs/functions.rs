//! `_show` and `_update` functions, which run on the shard of their document.

use std::sync::Arc;

use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::transfer::copy_document;
use sectional_cluster::{Fault, Pass};
use sectional_core::{DbName, DocId, Refusal, uri};
use serde_json::json;

use super::spread::Spread;
use super::write::leaves_of;
use crate::fanout::{self, Candidates};
use crate::memory::Weight;
use crate::reply::{self, Answer};
use crate::request::Request;

pub async fn call(
    mut request: Request,
    db: DbName,
    path: String,
    writes: bool,
    doc: Option<DocId>,
) -> Answer {
    doc.iter().try_for_each(|id| super::check_not_ours(&request, &db, id))?;
    let body = request.bytes(Weight::PassedOn).await?;
    let (caller, mut headers) = (&request.caller, request.headers.clone());
    for name in
        ["host", "connection", "content-length", "transfer-encoding", "accept-encoding", "x-sectional-via"]
    {
        headers.remove(name);
    }
    let tail = format!(
        "{path}{}{}",
        doc.as_ref().map_or(String::new(), |id| format!("/{}", uri::encode(id))),
        request.query.text()
    );
    let send =
        |copy: &Copy| copy.at.call(request.method.clone(), &tail).headers(headers.clone()).body(body.clone());
    if !writes {
        let topology = caller.cluster().topology();
        let shard = topology.map.layout(&db).home(doc.as_deref().unwrap_or_default());
        return Ok(reply::relay(
            caller.ask_shard(&topology, &db, shard, |copy| fanout::send(send(&copy))).await?.1,
        ));
    }
    let id = doc.filter(|id| !id.is_local()).ok_or_else(|| {
        Refusal::not_implemented(
            "An update function needs a document id in its URL, which picks the shard that runs it.",
        )
    })?;
    let pass = Arc::new(caller.cluster().enter(&db, &[]).await?);
    let mut candidates = Candidates::of(caller, &pass.topology, &db, pass.topology.map.layout(&db).home(&id));
    // A function may give another result each time, so it is never run again after it may have run.
    let once = async |call| match fanout::send(call).await {
        Err(fault) if matches!(fault, Fault::Unreachable(_)) || fault.is_no_database() => Err(fault),
        Err(fault) => Ok(Err(fault)),
        Ok(response) => Ok(response.read().await),
    };
    let (ran_on, reply) = candidates.ask(|copy| once(send(&copy))).await?;
    let reply = reply?;
    if !reply.headers.contains_key("x-couch-update-newrev") && reply.status != 201 {
        return Ok(reply::relay_whole(reply));
    }
    let written = reply
        .headers
        .get("x-couch-id")
        .and_then(|id| uri::decode(id.as_bytes()).ok())
        .map_or(id.to_string(), String::from);
    let first = bring_home(&request, &pass, ran_on, &written).await?;
    let copies = Spread {
        caller,
        pass: &pass,
        first: &first,
        w: request.w().filter(|w| *w <= pass.topology.map.layout(&db).n()),
    }
    .revisions(leaves_of(&first, &written).await?)
    .await?;
    Ok(copies.stamp(caller, reply::relay_whole(reply)))
}

/// A function can store its result under any id. If that belongs elsewhere, the document is taken there.
async fn bring_home(request: &Request, pass: &Pass, ran_on: Copy, id: &str) -> Result<Copy, Refusal> {
    let home = pass.topology.map.layout(&ran_on.db).home(id);
    if home.range == ran_on.range || id.starts_with("_design/") {
        return Ok(ran_on);
    }
    let (source, made) = (&ran_on.at, ran_on.leaves(id).await?);
    let bring = async |copy: Copy| {
        let there = copy.leaves(id).await?;
        let follows = there.iter().any(|(old, _)| made.iter().any(|(new, _)| new.descends_from(old)));
        if !follows && there.iter().any(|(old, _)| old.live) {
            return Err(Refusal::new(409, "conflict", "Document update conflict.").into());
        }
        pass.history.clone().on(&copy.at.server).around(copy_document(source, &copy.at, id)).await
    };
    let brought = request.caller.ask_shard(&pass.topology, &ran_on.db, home, &bring).await;
    let revs: Vec<String> = made.iter().map(|(leaf, _)| leaf.rev()).collect();
    let stray =
        sectional_cluster::client::Endpoint { headers: request.cluster().login.clone(), ..ran_on.at.clone() };
    if let Err(fault) = stray.post("/_purge", json!({ id: revs }).to_string()).bytes().await {
        tracing::warn!(db = %ran_on.db, doc = ?id, %fault, "an update function left a document on the wrong shard");
    }
    let (first, copied) = brought?;
    copied.rejected.into_iter().next().map_or(Ok(first), |doc| Err(Refusal::new(403, doc.error, doc.reason)))
}
