//! Small routes about the server as a whole.

use std::time::Duration;

use hyper::Method;
use sectional_cluster::client::{Endpoint, Health};
use sectional_cluster::{Writes, random_uuid};
use sectional_core::Refusal;
use serde_json::{Value, json};

use crate::fanout;
use crate::http::memory::Weight;
use crate::http::reply::{self, Answer, Response, WithHeader};
use crate::http::request::Request;
use crate::routes::checks;

/// CouchDB's own default limit, for nodes that have none.
const MAX_UUIDS: u64 = 1000;
/// How long `/_up` waits for a node to judge the login. A balancer must not be kept waiting.
const LOGIN_WITHIN: Duration = Duration::from_millis(500);

pub async fn welcome(request: Request) -> Answer {
    let cluster = request.cluster();
    // A parent proxy probes this route, so it must not hang on a frozen node. A request without an
    // `Authorization` header gets the remembered welcome, if the nodes show that to anyone.
    let known = if request.headers.contains_key("authorization") { None } else { cluster.public_welcome() };
    let mut welcome: Value = match known {
        Some(welcome) => welcome.clone(),
        None => request.caller.ask_any(|root| root.get("/").parse()).await?,
    };
    let fields =
        welcome.as_object_mut().ok_or_else(|| Refusal::bad_gateway("A node's welcome is not an object."))?;
    fields.entry("couchdb").or_insert("Welcome".into());
    let (mut ours, mut uuid) =
        (json!({ "version": env!("CARGO_PKG_VERSION") }), cluster.topology().map.uuid.clone());
    // PouchDB's checkpoints are named by this uuid, so that of a server which was imported stays.
    if let Some(taken_over) = cluster.identity() {
        ours["uuid"] = std::mem::replace(&mut uuid, taken_over.uuid).into();
    }
    fields.insert("uuid".into(), uuid.into());
    fields.insert("sectional".into(), ours);
    if let Some(features) = fields.get_mut("features").and_then(Value::as_array_mut) {
        features.retain(|feature| !matches!(feature.as_str(), Some("reshard" | "search" | "nouveau")));
    }
    Ok(reply::json(200, &welcome))
}

/// `/_sectional/health`, which asks nobody and needs no login. It fails only for what another proxy may not share:
/// a balancer that dropped every proxy over one lost shard would stop the other shards too.
pub fn health(request: &Request) -> Response {
    let (cluster, topology) = (request.cluster(), request.cluster().topology());
    let status = if request.caller.sidecar.leaving.is_drained() {
        "drained"
    } else if cluster.require_access().is_err() {
        "login_refused"
    } else if topology.map.nodes.keys().all(|node| topology.health(node).is_none_or(Health::is_down)) {
        "no_nodes"
    } else {
        "ok"
    };
    reply::json(if status == "ok" { 200 } else { 503 }, &json!({ "status": status }))
        .with("cache-control", "no-store")
}

/// `/_up`: 200 while this proxy reaches a copy of every default shard and group. A drained one answers as a server in
/// `maintenance_mode` does.
pub async fn up(request: Request) -> Answer {
    if request.caller.sidecar.leaving.is_drained() {
        return Ok(reply::json(404, &json!({ "status": "maintenance_mode" })));
    }
    request.cluster().require_access()?;
    let verdict = request.caller.ask_any(|root| root.get("/_up").bytes());
    match tokio::time::timeout(LOGIN_WITHIN, verdict).await {
        Ok(Err(refusal)) if matches!(refusal.status, 401 | 403) => return Err(refusal),
        Ok(Err(refusal)) if refusal.status < 500 => {}
        Ok(Ok(_)) => {}
        _ if request.cluster().node_settings().requires_login_for_up => {
            return Err(Refusal::unavailable("No node can check the login."));
        }
        _ => {}
    }
    let topology = request.cluster().topology();
    let is_down = |node| topology.health(node).is_none_or(Health::is_down);
    match topology.map.usual_shards().find(|(_, nodes)| nodes.iter().all(is_down)) {
        Some((lost, _)) => Err(Refusal::unreachable(lost)),
        None => Ok(reply::json(200, &json!({ "status": "ok", "seeds": {} }))),
    }
}

/// `/_uuids`. CouchDB answers it, since its settings say who may ask, for how many ids, and of which
/// kind. For other nodes the sidecar makes the ids.
pub async fn uuids(request: Request) -> Answer {
    if request.cluster().kind().is_modern() {
        return any_node(request, "/_uuids").await;
    }
    let count =
        request.query.number("count").map_err(|refusal| Refusal::bad_request(refusal.reason))?.unwrap_or(1);
    if count > MAX_UUIDS {
        return Err(Refusal::bad_request("count parameter too large"));
    }
    let uuids: Vec<String> = (0..count).map(|_| request.caller.new_id()).collect();
    let response =
        reply::json(200, &json!({ "uuids": uuids })).with("etag", format!("\"{}\"", random_uuid()));
    Ok(response.with("cache-control", "must-revalidate, no-cache").with("pragma", "no-cache"))
}

pub async fn membership(request: Request) -> Answer {
    request.caller.require_admin().await?;
    // Fauxton turns its configuration and account pages off unless there is just one node.
    if request.header("referer").is_some_and(|page| page.contains("/_utils")) {
        return Ok(reply::json(200, &json!({ "all_nodes": ["_local"], "cluster_nodes": ["_local"] })));
    }
    let topology = request.cluster().topology();
    let all: Vec<_> = topology.map.nodes.keys().collect();
    let up: Vec<_> =
        all.iter().filter(|node| topology.health(node).is_some_and(|health| !health.is_down())).collect();
    Ok(reply::json(200, &json!({ "all_nodes": up, "cluster_nodes": all })))
}

/// `_session`, `_utils` and CORS preflights, which every node answers alike.
pub async fn any_node(mut request: Request, path: &str) -> Answer {
    const HEADERS: [&str; 9] = [
        "accept",
        "accept-encoding",
        "content-type",
        "if-modified-since",
        "if-none-match",
        "origin",
        "referer",
        "access-control-request-method",
        "access-control-request-headers",
    ];
    let (body, tail) = (request.bytes(Weight::PassedOn).await?, format!("{path}{}", request.query.text()));
    checks::login(&body)?;
    let ask = |root: Endpoint| {
        let mut headers = request.pick(&HEADERS);
        // A node fails on a `POST` that declares no length.
        if request.method == Method::POST && body.is_empty() {
            headers.insert(hyper::header::CONTENT_LENGTH, 0.into());
        }
        // CORS rules can differ by host.
        if request.method == Method::OPTIONS {
            headers.extend(request.pick(&["x-forwarded-host"]));
        }
        fanout::send(
            root.call(request.method.clone(), &tail, Writes::Nothing).headers(headers).body(body.clone()),
        )
    };
    Ok(reply::relay(request.caller.ask_any(ask).await?))
}
