//! `_index` and `_explain`. An index is a design document, so it is written once and then propagated.

use std::sync::Arc;

use bytes::Bytes;
use hyper::Method;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Writes, json};
use sectional_core::{DbName, uri};

use crate::fanout;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;
use crate::routes::checks;
use crate::routes::docs::propagate::Propagation;
use crate::routes::docs::write::leaves_of;

pub(crate) async fn explain(mut request: Request, db: DbName, partition: Option<String>) -> Answer {
    let asked = super::query_of(&mut request).await?;
    let partition = partition
        .or_else(|| json::text_field(&asked, "partition").map(String::from).filter(|key| !key.is_empty()));
    // A node only echoes the bookmark, and would not know ours, so it is taken out and put back in the plan.
    let bookmark =
        json::field(&asked, "bookmark").filter(|raw| json::text(raw).is_some_and(|text| !text.is_empty()));
    let body = Bytes::from(json::with_fields(&asked, &[("bookmark", None)]));
    let topology = request.cluster().topology();
    let path = partition.as_ref().map_or(String::new(), |key| format!("/_partition/{}", uri::encode(key)))
        + "/_explain";
    let shard = topology.layout(&db).home(partition.as_deref().unwrap_or_default());
    let (_, plan) = request
        .caller
        .ask_shard(&topology, &db, shard, |copy| copy.at.query(&path, body.clone()).bytes())
        .await?;
    let mut plan = json::with_fields(&plan, &[("dbname", Some(json::quote(&db).as_bytes()))]);
    if let (Some(options), Some(_)) = (json::field(&plan, "opts"), bookmark) {
        plan = json::with_fields(
            &plan,
            &[("opts", Some(&json::with_fields(options, &[("bookmark", bookmark)])))],
        );
    }
    Ok(reply::text(200, plan))
}

fn design_id(name: &str) -> String {
    format!("_design/{}", name.strip_prefix("_design/").unwrap_or(name))
}

pub(crate) async fn index(mut request: Request, db: DbName, path: String) -> Answer {
    let parts = Vec::from_iter(path.split('/').skip(2));
    let writes = match parts[..] {
        [] | ["_bulk_delete"] => request.method == Method::POST,
        [_, _, _] | ["_design", _, _, _] => request.method == Method::DELETE,
        _ => false,
    };
    let body = if writes { request.posted_object().await? } else { Bytes::from_static(b"{}") };
    let tail = format!("{path}{}", request.query.text());
    checks::index(&request.query, &body)?;
    // A node says what is wrong with any other `w`.
    if json::number_field(&body, "w") > Some(0) {
        request.take_w_from(&body)?;
    }
    let docids = json::field(&body, "docids").unwrap_or_default();
    request.reserve_items("the number of documents", json::items(docids).count()).await?;
    let (caller, method) = (&request.caller, &request.method);
    let send = |copy: Copy| {
        let writes = if writes { Writes::AnyDocuments } else { Writes::Nothing };
        let call = copy.at.call(method.clone(), &tail, writes).timeout(crate::http::limits::BUILD_TIMEOUT);
        let call = if method == Method::POST { call.json(body.clone()) } else { call };
        async move { fanout::send(call).await?.read().await }
    };
    if !writes {
        let topology = caller.cluster().topology();
        return Ok(reply::relay_whole(
            caller.ask_shard(&topology, &db, &topology.layout(&db).shards[0], send).await?.1,
        ));
    }
    let in_path = path
        .split('/')
        .skip(2)
        .find(|part| *part != "_design")
        .and_then(|name| uri::decode(name.as_bytes()).ok());
    let to_delete = if method == Method::DELETE { in_path } else { None };
    let mut ids: Vec<String> = match to_delete.or_else(|| json::text_field(&body, "ddoc")) {
        Some(name) => vec![design_id(&name)],
        None => json::items(docids).filter_map(json::text).map(|name| design_id(&name)).collect(),
    };
    let pass = Arc::new(caller.cluster().enter(&db, &[]).await?);
    // A name that the node makes up is a hash of the index, so it does not matter which shard is asked.
    let shard = pass.topology.layout(&db).home(ids.first().map_or("", String::as_str));
    let (first, reply) = caller.ask_shard(&pass.topology, &db, shard, send).await?;
    if !reply.status.is_success() {
        return Ok(reply::relay_whole(reply));
    }
    ids.extend(json::text_field(&reply.body, "id").map(|id| design_id(&id)));
    ids.sort_unstable();
    ids.dedup();
    let mut accepted = Vec::new();
    for id in &ids {
        accepted.extend(leaves_of(&first, id).await?);
    }
    let copies =
        Propagation { caller, pass: &pass, first: &first, w: request.w() }.revisions(accepted).await?;
    Ok(copies.stamp(caller, reply::relay_whole(reply)))
}
