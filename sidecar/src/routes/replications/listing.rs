//! Replications as `_scheduler` and `_active_tasks` show them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_cluster::client::shown_url;
use sectional_cluster::copy::Copy;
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

/// The states that a document's replication can be in.
const STATES: [&str; 7] = ["initializing", "error", "running", "pending", "crashing", "completed", "failed"];
/// A topic of its own, since the whole list can be too large to share.
const COUNTS: &str = "counts of replications";
/// The key of a job under which the snapshot has what only `_active_tasks` shows.
const AS_TASK: &str = "task";

fn job(node: &str, id: String, task: &Task) -> Value {
    let (replication, is_running) = (&task.replication, task.error().is_none());
    let (db, doc_id) = task.doc.clone().unzip();
    let mut as_task = replication.progress.figures();
    as_task["continuous"] = replication.continuous.into();
    as_task["started_on"] = task.started.into();
    as_task["checkpoint_interval"] =
        json!(replication.tuning.checkpoint_every.map_or(0, |every| every.as_millis() as u64));
    let history = task.history.lock().events.clone();
    json!({
        "id": id, "database": db, "doc_id": doc_id, "node": node, "user": task.starter.name(),
        "pid": is_running.then(|| format!("<0.{}.0>", std::process::id())),
        "source": shown(&replication.source.url().into()), "target": shown(&replication.target.url().into()),
        "start_time": timestamp(task.started), "info": task.info(), "history": history,
        AS_TASK: is_running.then_some(as_task),
    })
}

/// A document's replication. One that has no task and has not ended is in the state `waiting`.
fn document(node: &str, (db, doc_id): &DocKey, Entry { doc, task }: &Entry, waiting: &str) -> Value {
    let ended = &doc["_replication_state_time"];
    let mut entry = json!({
        "database": db, "doc_id": doc_id, "id": null, "source": shown(&doc["source"]), "target": shown(&doc["target"]),
        "state": doc["_replication_state"], "info": null, "error_count": 0, "start_time": ended, "last_updated": ended,
    });
    match (task, doc["_replication_state"].as_str()) {
        (Some((id, task)), _) => {
            (entry["id"], entry["node"], entry["info"]) = (json!(id), json!(node), task.info());
            let is_crashing = task.error().is_some();
            entry["state"] = if is_crashing { "crashing" } else { "running" }.into();
            entry["start_time"] = timestamp(task.started).into();
            for name in ["source_proxy", "target_proxy"] {
                entry[name] = doc.get(name).or(doc.get("proxy")).map_or(Value::Null, shown);
            }
            let history = task.history.lock();
            entry["error_count"] = if is_crashing { history.crashes } else { 0 }.into();
            entry["last_updated"] =
                history.events.front().map_or(&entry["start_time"], |last| &last["timestamp"]).clone();
        }
        (None, Some("completed")) => {
            let mut stats = doc["_replication_stats"].clone();
            if let Some(started) = stats.as_object_mut().and_then(|stats| stats.remove("start_time")) {
                entry["start_time"] = started;
            }
            entry["info"] = stats;
        }
        (None, Some("failed")) => {
            (entry["info"], entry["error_count"]) =
                (json!({ "error": doc["_replication_state_reason"] }), 1.into());
        }
        (None, _) => {
            let now = json!(timestamp(unix_millis() / 1000));
            (entry["state"], entry["node"]) = (waiting.into(), node.into());
            (entry["start_time"], entry["last_updated"]) = (now.clone(), now);
        }
    }
    entry
}

/// This proxy's replications as `_scheduler` lists them: those with a document, or those without.
fn snapshot(sidecar: &Sidecar, with_docs: bool) -> Value {
    let node = &sidecar.cluster.id;
    let job = |(id, task): (String, Arc<Task>)| job(node, id, &task);
    let doc = |(key, entry)| document(node, key, entry, "pending");
    let tasks = sidecar.replications.tasks().into_iter().filter(|(_, task)| task.doc.is_some() == with_docs);
    let docs: Vec<Value> =
        if with_docs { sidecar.replications.docs.lock().iter().map(doc).collect() } else { Vec::new() };
    json!({ "jobs": tasks.map(job).collect::<Vec<_>>(), "docs": docs, "read": *sidecar.replications.read.lock() })
}

/// How many replications of a snapshot's documents are in each state.
fn counts(snapshot: &Value) -> BTreeMap<String, usize> {
    let docs = snapshot["docs"].as_array().map_or(&[][..], Vec::as_slice);
    let count = |state: &str| (state.into(), docs.iter().filter(|doc| doc["state"] == state).count());
    STATES.map(count).into()
}

/// The same of the owning proxy, if it is known.
pub async fn owners_counts(sidecar: &Sidecar) -> Option<BTreeMap<String, usize>> {
    let shared = sidecar.cluster.shared_by_owner(COUNTS).await.ok()?;
    serde_json::from_value(shared.unwrap_or_else(|| json!(counts(&snapshot(sidecar, true))))).ok()
}

/// Tells the other proxies and the metrics what this one runs from documents.
pub(super) fn publish(sidecar: &Sidecar) {
    let snapshot = snapshot(sidecar, true);
    let counts = counts(&snapshot);
    counts.iter().for_each(|(state, count)| sidecar.cluster.metrics.set_replications(state, *count));
    sidecar.cluster.share(COUNTS, json!(counts));
    sidecar.cluster.share("replications", snapshot);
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
        let mut task = Value::Object(job[AS_TASK].as_object()?.clone());
        for name in ["database", "doc_id", "source", "target", "node", "pid", "user"] {
            task[name] = job[name].clone();
        }
        (task["type"], task["process_status"]) = ("replication".into(), "waiting".into());
        (task["replication_id"], task["updated_on"]) = (job["id"].clone(), (unix_millis() / 1000).into());
        Some(task)
    };
    Ok(listed(sidecar, "jobs", DB).await?.into_iter().filter_map(task).collect())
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
        (["docs", ..], None) => return Err(Refusal::bad_request("Invalid path")),
        _ => return Err(Refusal::not_found("missing")),
    };
    if let Some(db) = db.as_ref().filter(|db| *db != DB)
        && !request.cluster().is_recorded(&DbName::new(db)?).await?
    {
        return Err(Refusal::no_database());
    }
    let mut all = listed(&request.caller.sidecar, what, db.as_deref().unwrap_or(DB)).await?;
    all.retain(|item| db.as_ref().is_none_or(|db| item["database"] == *db));
    all.iter_mut().filter_map(Value::as_object_mut).for_each(|item| item.retain(|name, _| name != AS_TASK));
    if let Some((name, id)) = only {
        return match (all.iter().find(|item| item[name] == id), db) {
            (Some(item), _) => Ok(reply::json(200, item)),
            (None, Some(db)) => Ok(reply::json(200, &just_written(&request, DbName::new(&db)?, id).await?)),
            (None, None) => Err(Refusal::not_found("missing")),
        };
    }
    let total = all.len();
    if let Some(states) = request.query.get("states").filter(|_| db.is_some()).map(str::to_lowercase) {
        let states = Vec::from_iter(states.split(',').filter(|state| !state.is_empty()));
        if !states.iter().all(|state| STATES.contains(state)) {
            let reason = format!("States must be one or more of [{}]", STATES.join(","));
            return Err(Refusal::new(400, "query_parse_error", reason));
        }
        all.retain(|item| states.is_empty() || states.iter().any(|state| item["state"] == *state));
    }
    let usual_limit = if db.is_some() { u64::MAX } else { 100 };
    let (skip, limit) =
        (request.query.number("skip")?.unwrap_or(0), request.query.number("limit")?.unwrap_or(usual_limit));
    let page: Vec<_> = all.iter().skip(skip as usize).take(limit as usize).collect();
    Ok(reply::json(200, &json!({ "total_rows": total, "offset": skip.min(total as u64), what: page })))
}

/// The entry of a document that the scheduler has yet to read, if there is such a document.
async fn just_written(request: &Request, db: DbName, id: String) -> Result<Value, Refusal> {
    let _loaded = request.cluster().open_briefly(&db).await?;
    let (topology, name) = (request.cluster().topology(), &id);
    let find = |copy: Copy| async move { copy.at.find(name).await };
    let (_, stored) = request.caller.ask_shard(&topology, &db, topology.layout(&db).home(&id), find).await?;
    let doc = stored.filter(|_| !id.starts_with('_')).and_then(|doc| serde_json::from_slice(&doc).ok());
    let entry = Entry { doc: doc.ok_or_else(|| Refusal::not_found("missing"))?, task: None };
    Ok(document(&request.cluster().id, &(db, id), &entry, "initializing"))
}

/// The database of a node's task, which CouchDB names by its file: `shards/RANGE/NAME.SUFFIX`.
fn database_of(task: &Value) -> &str {
    let file = task["database"].as_str().unwrap_or_default();
    file.strip_prefix("shards/")
        .and_then(|rest| Some(rest.split_once('/')?.1.rsplit_once('.')?.0))
        .unwrap_or(file)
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
        let list = list?;
        let _loaded = sidecar.cluster.open_copies(&Vec::from_iter(list.iter().map(database_of))).await?;
        for mut task in list {
            if let Some((db, range)) = sidecar.cluster.parse_copy_name(database_of(&task)) {
                (task["database"], task["range"], task["node"]) = (json!(db), json!(range), json!(node));
                tasks.push(task);
            }
        }
    }
    Ok(reply::json(200, &tasks))
}
