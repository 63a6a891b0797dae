//! Replications as `_scheduler` and `_active_tasks` show them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_cluster::client::shown_url;
use sectional_cluster::unix_millis;
use sectional_core::{DbName, Refusal};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{DB, DocKey, Entry, Task, timestamp};
use crate::Sidecar;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;

/// How long a listing waits for the documents that it is made from to be read.
const FIRST_READING: Duration = Duration::from_secs(4);

/// A replication's source or target as it is shown: with no login.
fn shown(end: &Value) -> Value {
    let url = end.as_str().or(end["url"].as_str()).unwrap_or_default();
    if url.is_empty() || DbName::new(url).is_ok() {
        return url.into();
    }
    let mut shown = shown_url(url);
    if shown.starts_with("http") && !shown.ends_with('/') {
        shown.push('/');
    }
    shown.into()
}

/// This proxy's replications as `_scheduler` lists them: those with a document, or those without.
pub(super) fn snapshot(sidecar: &Sidecar, with_docs: bool) -> Value {
    let node = &sidecar.cluster.id;
    let job = |(id, task): (String, Arc<Task>)| {
        let (started, replication) = (timestamp(task.started), &task.replication);
        let (db, doc_id) = task.doc.clone().unzip();
        json!({
            "id": id, "database": db, "doc_id": doc_id, "node": node, "pid": null, "user": task.starter.name(),
            "source": shown(&replication.source.url().into()), "target": shown(&replication.target.url().into()),
            "continuous": replication.continuous, "start_time": started, "started_on": task.started, "info": task.info(),
            "history": [{ "timestamp": started, "type": "started" }, { "timestamp": started, "type": "added" }],
        })
    };
    let doc = |((db, doc_id), Entry { doc, task }): (&DocKey, &Entry)| {
        let crashes = task.as_ref().map(|(_, task)| task.crashes.lock().clone()).unwrap_or_default();
        let (state, info) = match task {
            Some((_, task)) => (json!(if crashes.1.is_some() { "crashing" } else { "running" }), task.info()),
            None if doc["_replication_state"] == "completed" => {
                (json!("completed"), doc["_replication_stats"].clone())
            }
            None if doc["_replication_state"] == "failed" => {
                (json!("failed"), json!({ "error": doc["_replication_state_reason"] }))
            }
            None => (json!("pending"), Value::Null),
        };
        let time = task
            .as_ref()
            .map_or(doc["_replication_state_time"].clone(), |(_, task)| timestamp(task.started).into());
        json!({
            "database": db, "doc_id": doc_id, "id": task.as_ref().map(|(id, _)| id), "node": node, "state": state, "info": info,
            "source": shown(&doc["source"]), "target": shown(&doc["target"]), "error_count": crashes.0, "start_time": time, "last_updated": time,
        })
    };
    let tasks = sidecar.replications.tasks().into_iter().filter(|(_, task)| task.doc.is_some() == with_docs);
    let docs: Vec<Value> =
        if with_docs { sidecar.replications.docs.lock().iter().map(doc).collect() } else { Vec::new() };
    json!({ "jobs": tasks.map(job).collect::<Vec<_>>(), "docs": docs, "read": *sidecar.replications.read.lock() })
}

/// What the owning proxy runs from documents, if it has read all of those in `db`.
async fn owners(sidecar: &Sidecar, db: &str) -> Result<Value, Refusal> {
    let owners =
        sidecar.cluster.shared_by_owner("replications").await?.unwrap_or_else(|| snapshot(sidecar, true));
    if owners.is_null() {
        return Err(Refusal::unavailable(
            "The list of replications is over the limit of 512 KiB that proxies share. Ask the one that runs them.",
        ));
    }
    let reason = match owners["read"].get(db) {
        Some(Value::Null) => return Ok(owners),
        Some(Value::String(why)) => format!("The replications of {db} are not known now. {why}"),
        _ => format!("The replications of {db} have not been read yet."),
    };
    Err(Refusal::unavailable(reason))
}

/// Lists the `jobs`, or the `docs` of `db`: those that the owning proxy runs from documents, and those that
/// `_replicate` started on this proxy.
async fn listed(sidecar: &Sidecar, what: &str, db: &str) -> Result<Vec<Value>, Refusal> {
    // A database that is new, or a proxy that has just taken over, is read within a few seconds.
    let deadline = Instant::now() + FIRST_READING;
    let owners = loop {
        match owners(sidecar, db).await {
            Err(_) if Instant::now() < deadline && sidecar.cluster.require_lease().is_ok() => {
                sleep(FIRST_READING / 40).await
            }
            other => break other?,
        }
    };
    Ok([owners, snapshot(sidecar, false)]
        .iter()
        .filter_map(|lists| lists[what].as_array())
        .flatten()
        .cloned()
        .collect())
}

/// The replications as `_active_tasks` lists them.
async fn tasks(sidecar: &Sidecar) -> Result<Vec<Value>, Refusal> {
    let task = |job: Value| {
        let mut task = job["info"].clone();
        for name in ["database", "doc_id", "source", "target", "continuous", "node", "started_on", "user"] {
            task[name] = job[name].clone();
        }
        (task["type"], task["replication_id"], task["updated_on"]) =
            ("replication".into(), job["id"].clone(), (unix_millis() / 1000).into());
        task
    };
    Ok(listed(sidecar, "jobs", DB).await?.into_iter().map(task).collect())
}

pub async fn scheduler(request: Request, parts: &[String]) -> Answer {
    request.caller.require_admin().await?;
    // The slashes in a database's name need not be encoded here.
    let name_ends = parts.iter().position(|part| part.rsplit('/').next() == Some(DB));
    let (what, db, only) = match (&parts.iter().map(String::as_str).collect::<Vec<_>>()[..], name_ends) {
        (["jobs"], _) => ("jobs", None, None),
        (["jobs", id], _) => ("jobs", None, Some(("id", id.to_string()))),
        (["docs"], _) => ("docs", Some(DB.to_string()), None),
        (["docs", ..], Some(last)) => {
            let id = (last + 1 < parts.len()).then(|| ("doc_id", parts[last + 1..].join("/")));
            ("docs", Some(parts[1..=last].join("/")), id)
        }
        _ => return Err(Refusal::not_found("missing")),
    };
    if let Some(db) = db.as_ref().filter(|db| *db != DB)
        && !request.cluster().recorded_databases().contains(&DbName::new(db)?)
    {
        return Err(Refusal::no_database());
    }
    let mut all = listed(&request.caller.sidecar, what, db.as_deref().unwrap_or(DB)).await?;
    if let Some(db) = db {
        all.retain(|item| item["database"] == db);
    }
    if let Some((name, id)) = only {
        return all
            .iter()
            .find(|item| item[name] == id)
            .map(|item| reply::json(200, item))
            .ok_or_else(|| Refusal::not_found("missing"));
    }
    all.retain(|item| {
        request.query.get("states").is_none_or(|states| states.split(',').any(|state| item["state"] == state))
    });
    let (skip, limit) =
        (request.query.number("skip")?.unwrap_or(0), request.query.number("limit")?.unwrap_or(100));
    let page: Vec<_> = all.iter().skip(skip as usize).take(limit as usize).collect();
    Ok(reply::json(200, &json!({ "total_rows": all.len(), "offset": skip, what: page })))
}

pub async fn active_tasks(request: Request) -> Answer {
    request.caller.require_admin().await?;
    let (sidecar, topology) = (&request.caller.sidecar, request.cluster().topology());
    let mut tasks = tasks(sidecar).await?;
    let roots = topology.roots(&request.caller.headers);
    let lists =
        join_all(roots.iter().map(|(_, root)| root.get("/_active_tasks").parse::<Vec<Value>>())).await;
    for ((node, _), list) in roots.iter().zip(lists) {
        // A node that is down works on nothing. Of one that is up, that is not known.
        if list.is_err() && topology.health(node).is_some_and(|health| health.is_down()) {
            continue;
        }
        for mut task in list? {
            // CouchDB names a database here by its file: shards/RANGE/NAME.SUFFIX.
            let file = task["database"].as_str().unwrap_or_default();
            let name = file
                .strip_prefix("shards/")
                .and_then(|rest| Some(rest.split_once('/')?.1.rsplit_once('.')?.0))
                .unwrap_or(file);
            if let Some((db, range)) = sidecar.cluster.parse_copy_name(name) {
                (task["database"], task["range"], task["node"]) = (json!(db), json!(range), json!(node));
                tasks.push(task);
            }
        }
    }
    Ok(reply::json(200, &tasks))
}
