//! `/_cluster_setup`, for scripts that set a server up. The map has already made the cluster.

use hyper::Method;
use sectional_cluster::node_config::Change;
use sectional_core::{DbName, Refusal};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::http::memory::Weight;
use crate::http::reply::{self, Answer};
use crate::http::request::{Caller, Query, Request};
use crate::routes::databases;

/// The fields of the request that are used. `bind_address` is ignored, and so is `port` except by `add_node`,
/// since they are settings of one machine.
#[derive(Deserialize)]
struct Setup {
    #[serde(default)]
    action: String,
    username: Option<String>,
    password: Option<String>,
    password_hash: Option<String>,
    ensure_dbs_exist: Option<Vec<DbName>>,
    host: Option<String>,
    port: Option<Value>,
}

pub async fn answer(mut request: Request) -> Answer {
    request.caller.require_admin().await?;
    if request.method != Method::POST {
        return state(&request).await;
    }
    let setup: Setup = serde_json::from_slice(&request.object_to_parse(Weight::Edited).await?)
        .map_err(|error| Refusal::bad_request(error.to_string()))?;
    let caller = &request.caller;
    match setup.action.as_str() {
        "enable_single_node" => {
            // The admin comes last, since a new password ends the client's login.
            ensure_databases(caller, &setup).await?;
            set_admin(caller, &setup).await?;
        }
        "enable_cluster" => set_admin(caller, &setup).await?,
        "finish_cluster" => ensure_databases(caller, &setup).await?,
        "add_node" if is_in_map(caller, &setup) => {}
        "add_node" | "remove_node" | "receive_cookie" => {
            return Err(Refusal::bad_request(
                "Nodes join by `sectional node add`, and leave by `sectional node drain`.",
            ));
        }
        _ => return Err(Refusal::bad_request("Invalid Action'")),
    }
    Ok(reply::ok(201))
}

async fn state(request: &Request) -> Answer {
    let wanted = serde_json::from_str::<Vec<DbName>>(request.query.get("ensure_dbs_exist").unwrap_or("[]"));
    let wanted = wanted.map_err(|_| Refusal::bad_request("`ensure_dbs_exist` must be a list of names."))?;
    let mut is_finished = true;
    for db in &wanted {
        is_finished = is_finished && request.cluster().is_recorded(db).await?;
    }
    Ok(reply::json(
        200,
        &json!({ "state": if is_finished { "cluster_finished" } else { "cluster_enabled" } }),
    ))
}

async fn ensure_databases(caller: &Caller, setup: &Setup) -> Result<(), Refusal> {
    let usual = [DbName::new("_users")?, DbName::new("_replicator")?];
    for db in setup.ensure_dbs_exist.as_deref().unwrap_or(&usual) {
        match databases::create_as(caller, db, &Query::default()).await {
            Err(refusal) if refusal.status != 412 => return Err(refusal),
            _ => {}
        }
    }
    Ok(())
}

async fn set_admin(caller: &Caller, setup: &Setup) -> Result<(), Refusal> {
    let password = setup.password_hash.as_deref().or(setup.password.as_deref());
    if let (Some(key), Some(_)) = (&setup.username, password) {
        let change = Change { section: "admins", key, value: password };
        caller.cluster().config.set(None, change).await?;
    }
    Ok(())
}

fn is_in_map(caller: &Caller, setup: &Setup) -> bool {
    let port = setup.port.as_ref().map_or("5984".into(), Value::to_string);
    let address = format!("{}:{}", setup.host.as_deref().unwrap_or_default(), port.trim_matches('"'));
    caller.cluster().topology().servers.values().any(|server| server.url.split('/').nth(2) == Some(&address))
}
