//! `/_node/{name}/…`: one node by its name, and under `_local` the settings of all.

use hyper::Method;
use sectional_cluster::client::Endpoint;
use sectional_cluster::node_config::Change;
use sectional_cluster::{Fault, Topology, Writes};
use sectional_core::{NodeId, Refusal, uri};
use serde_json::json;

use crate::http::memory::Weight;
use crate::http::reply::{self, Answer, WithHeader};
use crate::http::request::Request;

/// Whether a name stands for the whole cluster. Set-up scripts use the Erlang names that a single
/// server has, which is safe while no node of the map has such a name.
fn means_cluster(topology: &Topology, name: &str) -> bool {
    let is_erlangs = name == "nonode@nohost" || name.starts_with("couchdb@");
    name == "_local" || (is_erlangs && !topology.map.nodes.keys().any(|node| node.contains('@')))
}

pub async fn answer(mut request: Request, parts: &[String]) -> Answer {
    let topology = request.cluster().topology();
    let node = parts.first().and_then(|name| topology.map.nodes.get_key_value(name.as_str()));
    let node = node.map(|(name, _)| name.clone()).filter(|name| name.as_str() != "_local");
    if node.is_none() && !parts.first().is_some_and(|name| means_cluster(&topology, name)) {
        request.caller.require_admin().await?;
        let unknown = |name| Refusal::not_found(format!("no such node: {name}"));
        return Err(parts.first().map_or(Refusal::bad_request("Incomplete path to _node request"), unknown));
    }
    drop(topology);
    let (config, path) =
        (request.cluster().config.clone(), Vec::from_iter(parts[1..].iter().map(String::as_str)));
    match (&node, &request.method, &path[..]) {
        (_, _, []) => {
            request.caller.require_admin().await?;
            Ok(reply::json(200, &json!({ "name": node.as_deref().unwrap_or("_local") })))
        }
        (_, &Method::PUT | &Method::DELETE, ["_config", section, key])
            if node.is_none() || config.is_kept(section, key) =>
        {
            change(&mut request, node.as_ref(), section, key).await
        }
        (None, &Method::POST, ["_config", "_reload"]) => {
            request.cluster().changing_settings(reload(&request)).await
        }
        (None, &Method::GET | &Method::HEAD, ["_config", below @ ..]) if below != ["_reload"] => {
            let mut all = config.all(&request.caller.headers).await?;
            match below {
                [] => Ok(reply::json(200, &all)),
                [section] => Ok(reply::json(200, &all.remove(*section).unwrap_or_default())),
                [section, key] => {
                    let value = all.get(*section).and_then(|values| values.get(*key));
                    Ok(reply::json(200, value.ok_or_else(|| Refusal::not_found("unknown_config_value"))?))
                }
                _ => Err(Refusal::not_found("missing")),
            }
        }
        _ => pass_on(request, node, &path).await,
    }
}

async fn change(request: &mut Request, node: Option<&NodeId>, section: &str, key: &str) -> Answer {
    request.caller.require_admin().await?;
    let mut value = None;
    if request.method == Method::PUT {
        let body = request.bytes(Weight::Edited).await?;
        crate::http::limits::check_json(&body)?;
        value = Some(
            serde_json::from_slice::<String>(&body)
                .map_err(|_| Refusal::bad_request("a JSON string expected"))?,
        );
    }
    let change = Change { section, key, value: value.as_deref() };
    let changed = request.cluster().changing_settings(request.cluster().config.set(node, change)).await?;
    let response = reply::json(if changed.is_durable { 200 } else { 202 }, &changed.old.unwrap_or_default());
    Ok(match changed.is_ignored {
        true => response
            .with("x-sectional-ignored", "This setting belongs to one machine. Name its node to change it."),
        false => response,
    })
}

async fn reload(request: &Request) -> Answer {
    request.caller.require_admin().await?;
    for (_, root) in request.cluster().topology().roots(&request.caller.headers) {
        match root.post("/_node/_local/_config/_reload", "", Writes::Server).bytes().await {
            // A node that is down reads its files when it starts.
            Ok(_) | Err(Fault::Unreachable(_)) => {}
            Err(fault) => return Err(fault.into()),
        }
    }
    Ok(reply::ok(200))
}

/// Sends the request to `node`, or to the first that is up if none is named. The node checks the client.
async fn pass_on(mut request: Request, node: Option<NodeId>, parts: &[&str]) -> Answer {
    if parts.contains(&"..") {
        return Err(Refusal::not_found("missing"));
    }
    // A write ends all that is cached before its node has judged it, which no stranger may bring about.
    let writes = if request.method.is_safe() { Writes::Nothing } else { Writes::Server };
    if writes == Writes::Server {
        request.caller.require_admin().await?;
    }
    let body = request.bytes(Weight::PassedOn).await?;
    let path: String = parts.iter().map(|part| format!("/{}", uri::encode(part))).collect();
    let tail = format!("/_node/_local{path}{}", request.query.text());
    let mut roots = request.cluster().topology().roots(&request.caller.headers).into_iter();
    let (name, root) = roots
        .find(|(name, _)| node.as_ref().is_none_or(|node| node == name))
        .ok_or_else(|| Refusal::not_found("no such node"))?;
    // The call is patient, since a node in maintenance counts as down, and this route is the way to bring it
    // back.
    let call = Endpoint { patient: true, ..root }.call(request.method.clone(), &tail, writes);
    let headers = request.pick(&["accept", "content-type", "if-match", "if-none-match", "x-couch-persist"]);
    let sending = call.headers(headers).body(body).send();
    let is_change = parts.first() == Some(&"_config") && !request.method.is_safe();
    match if is_change { request.cluster().changing_settings(sending).await } else { sending.await } {
        Ok(response) => Ok(reply::relay(response)),
        Err(_) => {
            request.caller.require_admin().await?;
            Err(Refusal::unavailable(format!("Node {name} does not answer.")))
        }
    }
}
