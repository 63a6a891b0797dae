//! Requests that concern every copy of a database: settings, purges and compaction.

use futures_util::future::join_all;
use hyper::Method;
use sectional_cluster::ledger::Action;
use sectional_cluster::{Urgency, json};
use sectional_core::{DbName, Phase, Refusal};
use serde_json::{Map, Value, json};

use crate::docs::spread::Copies;
use crate::memory::Weight;
use crate::reply::{self, Answer};
use crate::request::Request;
use crate::{checks, fanout};

fn parse(body: &[u8]) -> Result<Value, Refusal> {
    serde_json::from_slice(body).map_err(|_| Refusal::bad_request("invalid UTF-8 JSON"))
}

pub async fn setting(mut request: Request, db: DbName, name: &'static str) -> Answer {
    if request.method != Method::PUT {
        let (topology, path) = (request.cluster().topology(), format!("/{name}"));
        let first = &topology.map.layout(&db).shards[0];
        return Ok(reply::text(
            200,
            request.caller.ask_shard(&topology, &db, first, |copy| copy.at.get(&path).bytes()).await?.1,
        ));
    }
    // Asked first, so that no stranger can queue for the database's lock.
    request.require_member_of_any_shard(&db).await?;
    let value = parse(&request.bytes_to_parse(Weight::Broadcast).await?)?;
    checks::setting(name, &value)?;
    let action = Action::Set { name: name.into(), value };
    let cluster = request.cluster();
    let _lock = cluster.lock_db(&db).await;
    let pass = cluster.enter(&db, &[]).await?;
    let (map, layout) = (&pass.topology.map, pass.topology.map.layout(&db));
    cluster.require_lease()?;
    let done =
        cluster.broadcast(&pass.topology, &db, &layout.shards, action, &request.caller.headers).await?;
    Ok(Copies { got: done.fewest, wanted: request.w().unwrap_or(map.w.of(layout.n())) }
        .stamp(&request.caller, reply::text(200, done.reply)))
}

pub async fn purge(mut request: Request, db: DbName) -> Answer {
    // Asked first, so that nobody else can take the database's lock.
    request.caller.require_admin().await?;
    let asked: Vec<(String, Value)> = match parse(&request.object_to_parse(Weight::Broadcast).await?)? {
        Value::Object(fields) => fields.into_iter().collect(),
        _ => Vec::new(),
    };
    let cluster = request.cluster();
    // The lock keeps a sync from carrying a document back while it is purged from one copy after another.
    let _lock = cluster.lock_db(&db).await;
    let pass = cluster.enter(&db, &[]).await?;
    let (map, layout) = (&pass.topology.map, pass.topology.map.layout(&db));
    cluster.require_lease()?;
    let copying = sectional_cluster::jobs::Job::all(map)
        .iter()
        .any(|job| job.step.as_ref().is_some_and(|step| step.db == db));
    if copying || layout.shards.iter().any(|shard| shard.phase != Phase::Steady) {
        return Err(Refusal::unavailable(
            "A job is copying this database, and would carry purged documents over. Try again after it.",
        ));
    }
    let (mut purged, mut counts) = (Map::new(), Vec::new());
    for (index, shard) in layout.shards.iter().enumerate() {
        let is_here =
            |(id, _): &&(String, Value)| id.starts_with("_design/") || layout.home(id).range == shard.range;
        let docs: Map<String, Value> = asked.iter().filter(is_here).cloned().collect();
        if docs.is_empty() && (index > 0 || !asked.is_empty()) {
            continue;
        }
        let action = Action::Purge { docs: docs.into() };
        let done = cluster
            .broadcast(&pass.topology, &db, std::slice::from_ref(shard), action, &request.caller.headers)
            .await?;
        purged.extend(
            json::field(&done.reply, "purged")
                .and_then(|part| serde_json::from_slice::<Map<_, _>>(part).ok())
                .unwrap_or_default(),
        );
        counts.push(Copies { got: done.fewest, wanted: request.w().unwrap_or(map.w.of(shard.copies.len())) });
    }
    let response = reply::json(201, &json!({ "purge_seq": null, "purged": purged }));
    Ok(Copies::worst(counts).unwrap_or(Copies { got: 1, wanted: 1 }).stamp(&request.caller, response))
}

/// `_compact` and `_view_cleanup`. A copy that is down is left out: it loses nothing by that.
pub async fn on_every_copy(request: Request, db: DbName, path: String) -> Answer {
    if path != "/_view_cleanup" {
        request.require_json_type()?;
    }
    let (caller, topology) = (&request.caller, request.cluster().topology());
    let asked = caller.ask_all(&topology, &db, |copy| copy.at.post(&path, "").bytes()).await?;
    let shards = topology.map.layout(&db).shards.iter().zip(&asked);
    let others = shards.flat_map(|(shard, (first, _))| {
        topology.copies(&db, shard, &caller.headers).into_iter().filter(|copy| copy.node != first.node)
    });
    join_all(others.map(|copy| fanout::send(copy.at.post(&path, ""))).collect::<Vec<_>>()).await;
    Ok(reply::ok(202))
}

/// Every write is committed before it is acknowledged, so there is nothing to do.
pub async fn ensure_full_commit(request: Request, db: DbName) -> Answer {
    request.require_json_type()?;
    request.caller.require_member(&request.cluster().topology(), &db).await?;
    Ok(reply::json(201, &json!({ "ok": true, "instance_start_time": "0" })))
}

pub async fn sync_shards(request: Request, db: DbName) -> Answer {
    request.caller.require_admin().await?;
    request.caller.require_member(&request.cluster().topology(), &db).await?;
    request.cluster().touch(&db, Urgency::Now);
    Ok(reply::ok(202))
}
