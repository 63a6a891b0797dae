//! Running a `_show` or `_update` function on the shard of its document, where the sidecar cannot run it.
//!
//! The function then sees its copy's name, which is replaced in its reply.

use std::borrow::Cow;
use std::sync::Arc;

use hyper::Method;
use hyper::header::{CONTENT_LENGTH, LOCATION};
use sectional_cluster::client::{Reply, content_length};
use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::transfer::copy_document;
use sectional_cluster::{Fault, Pass, Writes, json};
use sectional_core::{DbName, DocId, Refusal, uri};
use serde_json::json;

use crate::fanout::Candidates;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;
use crate::routes::docs::propagate::Propagation;
use crate::routes::docs::write::leaves_of;
use crate::routes::names::{self, Renames};

pub async fn call(
    request: &Request,
    db: &DbName,
    path: &str,
    writes: bool,
    doc: Option<DocId>,
    body: bytes::Bytes,
) -> Answer {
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
    let send = |copy: &Copy| {
        // An update function can store its result under any id.
        let writes = if writes { Writes::AnyDocuments } else { Writes::Nothing };
        copy.at.call(request.method.clone(), &tail, writes).headers(headers.clone()).body(body.clone())
    };
    if !writes {
        let topology = caller.cluster().topology();
        let shard = topology.layout(db).home(doc.as_deref().unwrap_or_default());
        let show = async |copy: Copy| {
            let response = send(&copy).send().await?;
            let length = content_length(&response.headers);
            // The reply is held whole, and once more while names are replaced in it.
            match caller.memory.grow(length.unwrap_or(0).saturating_mul(2)) {
                Ok(()) => judge(&copy, response.read().await?).await.map(Ok),
                Err(refusal) => Ok(Err(refusal)),
            }
        };
        let (copy, reply) = caller.ask_shard(&topology, db, shard, &show).await?;
        return Ok(relay(request, &copy, reply?));
    }
    if doc.as_ref().is_some_and(DocId::is_local) {
        return Err(Refusal::not_implemented(
            "A function that runs on a node cannot update a _local document.",
        ));
    }
    let id = doc.as_deref().unwrap_or_default();
    let pass = Arc::new(caller.cluster().enter(db, &[]).await?);
    let mut candidates = Candidates::of(caller, &pass.topology, db, pass.topology.layout(db).home(id));
    // A function may give another result each time, so it is never run again after it may have run.
    let once = async |copy: Copy| match async { judge(&copy, send(&copy).reply().await?).await }.await {
        Err(fault) if matches!(fault, Fault::Unreachable(_)) || fault.is_no_database() => Err(fault),
        other => Ok(other),
    };
    let (ran_on, reply) = candidates.ask(&once).await?;
    let reply = reply?;
    if !reply.headers.contains_key("x-couch-update-newrev") && reply.status != 201 {
        return Ok(relay(request, &ran_on, reply));
    }
    let written = reply
        .headers
        .get("x-couch-id")
        .and_then(|id| uri::decode(id.as_bytes()).ok())
        .map_or(id.to_string(), String::from);
    let first = bring_home(request, &pass, ran_on.clone(), &written).await?;
    let copies = Propagation {
        caller,
        pass: &pass,
        first: &first,
        w: request.w().filter(|w| *w <= pass.topology.layout(db).n()),
    }
    .revisions(leaves_of(&first, &written).await?)
    .await?;
    Ok(copies.stamp(caller, relay(request, &ran_on, reply)))
}

/// Tells a node's fault from a function's own reply. A function chooses its status and its body, so a 404
/// that names a missing database is checked by asking the copy.
async fn judge(copy: &Copy, reply: Reply) -> Result<Reply, Fault> {
    match reply.status.as_u16() {
        404 if reply.refusal() == Refusal::no_database() => copy.at.get("").bytes().await.map(|_| reply),
        // Only a JSON error counts as the node's fault. A function's own error page is passed on.
        500 | 502..=504 if json::field(&reply.body, "error").is_some() => Err(reply.refusal().into()),
        _ => Ok(reply),
    }
}

/// Passes a function's reply on. The function saw its node's address and its copy's name, so both are
/// replaced by those that the client knows.
fn relay(request: &Request, ran_on: &Copy, mut reply: Reply) -> reply::Response {
    let topology = request.cluster().topology();
    let renames = Renames::of_ranges(&topology, &ran_on.db, [ran_on.range])
        .with_host(&ran_on.at.server.url, request.host());
    if let Cow::Owned(renamed) = renames.apply(&reply.body) {
        reply.body = renamed.into();
    }
    // `Location` is cut down to a path, to which nginx adds its own scheme, host and prefix.
    names::make_location_relative(&topology, &mut reply.headers);
    renames.apply_to_headers(&mut reply.headers);
    if request.method != Method::HEAD {
        reply.headers.remove(CONTENT_LENGTH);
    }
    let location = reply.headers.get(LOCATION).cloned();
    let mut response = reply::relay_whole(reply);
    response.headers_mut().extend(location.map(|location| (LOCATION, location)));
    response
}

/// An update function can store its result under any id. If the id's home is another shard, the document is
/// copied there and purged from `ran_on`. Returns the copy that then has the document.
async fn bring_home(request: &Request, pass: &Pass, ran_on: Copy, id: &str) -> Result<Copy, Refusal> {
    let home = pass.topology.layout(&ran_on.db).home(id);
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
    if let Err(fault) = stray.purge(json!({ id: revs }).to_string()).bytes().await {
        tracing::warn!(db = %ran_on.db, doc = ?id, %fault, "an update function left a document on the wrong shard");
    }
    let (first, copied) = brought?;
    copied.rejected.into_iter().next().map_or(Ok(first), |doc| Err(Refusal::new(403, doc.error, doc.reason)))
}
