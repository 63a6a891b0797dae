//! Requests that concern every copy of a database: settings, purges and compaction.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use hyper::Method;
use sectional_cluster::{Rank, Topic, Urgency};
use sectional_core::{DbName, Refusal};
use serde_json::{Value, json};

use super::stamp;
use crate::http::memory::Weight;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;
use crate::routes::checks;

fn parse(body: &[u8]) -> Result<Value, Refusal> {
    serde_json::from_slice(body).map_err(|_| Refusal::bad_request("invalid UTF-8 JSON"))
}

pub async fn setting(mut request: Request, db: DbName, name: &'static str) -> Answer {
    if request.method != Method::PUT {
        let (topology, path) = (request.cluster().topology(), format!("/{name}"));
        let first = &topology.layout(&db).shards[0];
        let (_, stored) =
            request.caller.ask_shard(&topology, &db, first, |copy| copy.at.get(&path).bytes()).await?;
        return Ok(match request.cluster().database(&db).short_history() {
            Some(limit) if name == "_revs_limit" => reply::json(200, &limit),
            _ => reply::text(200, stored),
        });
    }
    // Membership is checked first, so that no stranger's body is read.
    request.require_member_of_any_shard(&db).await?;
    let value = parse(&request.bytes_to_parse(Weight::Broadcast).await?)?;
    checks::setting(name, &value)?;
    let done = request.cluster().lifecycle.set(&db, name, value, &request.caller.headers).await?;
    Ok(stamp(&request.caller, done, request.w(), reply::ok(200)))
}

pub async fn purge(mut request: Request, db: DbName) -> Answer {
    request.caller.require_admin().await?;
    let body = request.object_to_parse(Weight::Broadcast).await?;
    let docs: BTreeMap<String, Vec<String>> =
        serde_json::from_slice(&body).map_err(|_| Refusal::bad_request("Invalid list of revisions"))?;
    let is_revision =
        |rev: &String| rev.split_once('-').is_some_and(|(generation, _)| generation.parse::<u64>().is_ok());
    if !docs.values().flatten().all(is_revision) {
        return Err(Refusal::bad_request("Invalid rev format"));
    }
    let topology = request.cluster().topology();
    if !docs.keys().all(|id| topology.layout(&db).admits(id)) {
        return Err(Refusal::new(400, "illegal_docid", "Doc id must be of form partition:id"));
    }
    drop(topology);
    let (done, purged) = request.cluster().lifecycle.purge(&db, docs, &request.caller.headers).await?;
    Ok(stamp(
        &request.caller,
        done,
        request.w(),
        reply::json(201, &json!({ "purge_seq": null, "purged": purged })),
    ))
}

pub async fn purged_infos(request: Request, db: DbName) -> Answer {
    request.require_member_of_any_shard(&db).await?;
    let infos = request.cluster().purged(&db).into_iter().map(|(id, revs)| json!({ "id": id, "revs": revs }));
    Ok(reply::json(200, &json!({ "purged_infos": Vec::from_iter(infos) })))
}

/// `_compact` and `_view_cleanup`. A copy that is down or behind is left out: it loses nothing by that.
pub async fn on_every_copy(request: Request, db: DbName, path: String) -> Answer {
    if path != "/_view_cleanup" {
        request.require_json_type()?;
    }
    let (caller, topology) = (&request.caller, request.cluster().topology());
    let asked = caller.ask_all(&topology, &db, |copy| copy.at.query(&path, "").bytes()).await?;
    // The database's info says whether it is being compacted.
    asked
        .iter()
        .for_each(|(copy, _)| caller.cluster().generations.note_change(Topic::polled(&copy.at.url())));
    let shards = topology.layout(&db).shards.iter().zip(&asked);
    let others = shards.flat_map(|(shard, (first, _))| {
        topology.copies(&db, shard, &caller.headers).into_iter().filter(|copy| copy.node != first.node)
    });
    let others = Vec::from_iter(others.filter(|copy| caller.cluster().rank(copy) == Rank::Current));
    let answers = join_all(others.iter().map(|copy| copy.at.query(&path, "").bytes())).await;
    for (copy, answer) in others.iter().zip(answers) {
        if !copy.is_down() {
            answer?;
        }
    }
    Ok(reply::ok(202))
}

/// Every write is committed before it is acknowledged, so there is nothing to do.
pub async fn ensure_full_commit(request: Request, db: DbName) -> Answer {
    request.require_json_type()?;
    request.caller.require_member(&request.cluster().topology(), &db).await?;
    Ok(reply::json(
        201,
        &json!({ "ok": true, "instance_start_time": request.cluster().database(&db).start_time() }),
    ))
}

pub async fn sync_shards(request: Request, db: DbName) -> Answer {
    request.caller.require_admin().await?;
    request.caller.require_member(&request.cluster().topology(), &db).await?;
    request.cluster().touch(&db, Urgency::Now);
    Ok(reply::ok(202))
}
