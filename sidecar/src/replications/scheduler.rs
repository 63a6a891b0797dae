//! The `_replicator` database: the owning proxy runs its documents, and `_scheduler` shows them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use sectional_cluster::client::Endpoint;
use sectional_cluster::{Fault, json, unix_millis};
use sectional_core::{DbName, Refusal, uri};
use serde_json::{Value, json};

use super::{Replications, Task};
use crate::Sidecar;
use crate::reply::{self, Answer};
use crate::request::{Caller, Query, Request};

const POLL: Duration = Duration::from_millis(500);
const DB: &str = "_replicator";

/// A document of `_replicator`, and what became of it.
pub(super) struct Entry {
    doc: Value,
    task: Option<(String, Arc<Task>)>,
}

/// A time as CouchDB writes it, by Howard Hinnant's method for the calendar.
fn timestamp(seconds: u64) -> String {
    let (days, rest) = (seconds / 86_400 + 719_468, seconds % 86_400);
    let (era, day_of_era) = (days / 146_097, days % 146_097);
    let year_of_era = (day_of_era - day_of_era / 1460 + day_of_era / 36_524 - day_of_era / 146_096) / 365;
    let day_of_year = day_of_era - (365 * year_of_era + year_of_era / 4 - year_of_era / 100);
    let from_march = (5 * day_of_year + 2) / 153;
    let (day, month) = (day_of_year - (153 * from_march + 2) / 5 + 1, (from_march + 2) % 12 + 1);
    let year = era * 400 + year_of_era + u64::from(month <= 2);
    format!("{year}-{month:02}-{day:02}T{:02}:{:02}:{:02}Z", rest / 3600, rest / 60 % 60, rest % 60)
}

pub async fn run(sidecar: Arc<Sidecar>) {
    let (mut seen, mut created, mut db) = (None, false, None);
    loop {
        if !sidecar.cluster.is_owner() {
            let docs = std::mem::take(&mut *sidecar.replications.docs.lock());
            docs.into_values()
                .filter_map(|entry| entry.task)
                .for_each(|(id, _)| _ = sidecar.replications.stop(&id));
            seen = None;
        } else if let Some(db) = &db {
            match step(&sidecar, db, &mut seen).await {
                Err(fault) if fault.is_no_database() => {
                    take_up(&sidecar, db, BTreeMap::new()).await;
                    // CouchDB makes it at start, and leaves it deleted if an admin deletes it.
                    created = created || create(&sidecar).await;
                }
                Err(fault) => tracing::debug!(%fault, "cannot read _replicator"),
                Ok(()) => created = true,
            }
            sidecar.cluster.share("replications", snapshot(&sidecar, true));
        } else {
            db = Replications::own_root(&sidecar, &sidecar.cluster.login)
                .await
                .ok()
                .map(|root| root.database(DB));
            continue;
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn create(sidecar: &Arc<Sidecar>) -> bool {
    let caller = Caller { sidecar: sidecar.clone(), headers: sidecar.cluster.login.clone() };
    let Ok(db) = DbName::new(DB) else { return false };
    crate::databases::create_as(&caller, &db, &Query::default()).await.is_ok()
}

async fn step(sidecar: &Arc<Sidecar>, db: &Endpoint, seen: &mut Option<Value>) -> Result<(), Fault> {
    // Asked of a copy and not of ourselves, which keeps this poll out of the request metrics.
    let (caller, topology, name) = (
        Caller { sidecar: sidecar.clone(), headers: sidecar.cluster.login.clone() },
        sidecar.cluster.topology(),
        DbName::new(DB)?,
    );
    let (copy, seq) = caller
        .ask_shard(&topology, &name, &topology.map.layout(&name).shards[0], |copy| async move {
            copy.at.update_seq().await
        })
        .await?;
    drop(topology);
    let mark = json!([copy.node, seq]);
    if seen.as_ref() != Some(&mark) {
        let (mut rows, mut docs) =
            (copy.at.get("/_all_docs?include_docs=true").rows().await?, BTreeMap::new());
        while rows.advance().await? {
            let doc: Value = serde_json::from_slice(json::field(rows.row(), "doc").unwrap_or_default())
                .unwrap_or_default();
            docs.extend(
                doc["_id"]
                    .as_str()
                    .filter(|id| !id.starts_with('_'))
                    .map(String::from)
                    .map(|id| (id, doc.clone())),
            );
        }
        take_up(sidecar, db, docs).await;
        *seen = Some(mark);
    }
    let report_of = |entry: &Entry| {
        let task = &entry.task.as_ref()?.1;
        task.outcome.borrow().as_ref()?.as_ref().ok().map(|_| (entry.doc.clone(), task.info()))
    };
    let completed: Vec<_> = sidecar.replications.docs.lock().values().filter_map(report_of).collect();
    for (doc, stats) in completed {
        record(db, doc, "completed", ("_replication_stats", stats)).await?;
    }
    Ok(())
}

/// Writes a final state into a document, so that it is not run again.
async fn record(
    db: &Endpoint,
    mut doc: Value,
    state: &str,
    (name, detail): (&str, Value),
) -> Result<(), Fault> {
    (doc["_replication_state"], doc["_replication_state_time"], doc[name]) =
        (state.into(), timestamp(unix_millis() / 1000).into(), detail);
    db.put(&uri::doc_path(doc["_id"].as_str().unwrap_or_default(), None), doc.to_string())
        .bytes()
        .await
        .map(drop)
}

/// Stops the replications whose documents have changed or gone, and starts the new ones.
async fn take_up(sidecar: &Arc<Sidecar>, db: &Endpoint, mut docs: BTreeMap<String, Value>) {
    let replications = &sidecar.replications;
    let outdated: Vec<_> =
        replications.docs.lock().extract_if(.., |id, entry| docs.get(id) != Some(&entry.doc)).collect();
    outdated.into_iter().filter_map(|(_, entry)| entry.task).for_each(|(id, _)| _ = replications.stop(&id));
    docs.retain(|id, _| !replications.docs.lock().contains_key(id));
    for (doc_id, doc) in docs {
        let mut task = None;
        if !matches!(doc["_replication_state"].as_str(), Some("completed" | "failed")) {
            // A document brings its own logins, also for the cluster's databases.
            let started = Replications::describe(sidecar, doc.to_string().as_bytes(), &HeaderMap::new())
                .await
                .and_then(|(id, replication)| {
                    let running =
                        Replications::start(sidecar, id.clone(), replication, Some(doc_id.clone()))?;
                    let twin = || {
                        Refusal::bad_request(format!(
                            "Replication {id} is already running, for {:?}",
                            running.doc_id
                        ))
                    };
                    if running.doc_id.as_ref() == Some(&doc_id) { Ok((id, running)) } else { Err(twin()) }
                });
            match started {
                Ok(started) => task = Some(started),
                Err(refusal)
                    if record(
                        db,
                        doc.clone(),
                        "failed",
                        ("_replication_state_reason", refusal.reason.clone().into()),
                    )
                    .await
                    .is_ok() => {}
                Err(_) => continue,
            }
        }
        replications.docs.lock().insert(doc_id, Entry { doc, task });
    }
}

/// An end of a replication as it is shown: with no login.
fn shown(end: &Value) -> Value {
    let url = end.as_str().or(end["url"].as_str()).unwrap_or_default();
    sectional_cluster::client::split_login(url)
        .map_or(url.into(), |(url, _)| format!("{}/", url.trim_end_matches('/')))
        .into()
}

/// This proxy's replications as `_scheduler` lists them: those with a document, or those without.
fn snapshot(sidecar: &Sidecar, with_docs: bool) -> Value {
    let node = &sidecar.cluster.id;
    let job = |(id, task): (String, Arc<Task>)| {
        let (started, replication) = (timestamp(task.started), &task.replication);
        json!({
            "id": id, "database": task.doc_id.as_ref().map(|_| DB), "doc_id": task.doc_id, "node": node, "pid": null, "user": null,
            "source": shown(&replication.source.url().into()), "target": shown(&replication.target.url().into()),
            "continuous": replication.continuous, "start_time": started, "started_on": task.started, "info": task.info(),
            "history": [{ "timestamp": started, "type": "started" }, { "timestamp": started, "type": "added" }],
        })
    };
    let doc = |(doc_id, Entry { doc, task }): (&String, &Entry)| {
        let crashes = task.as_ref().map(|(_, task)| task.crashes.lock().clone()).unwrap_or_default();
        let (state, info) = match task {
            Some((_, task)) => (json!(if crashes.1.is_some() { "crashing" } else { "running" }), task.info()),
            None if doc["_replication_state"] == "completed" => {
                (json!("completed"), doc["_replication_stats"].clone())
            }
            None => (json!("failed"), json!({ "error": doc["_replication_state_reason"] })),
        };
        let time = task
            .as_ref()
            .map_or(doc["_replication_state_time"].clone(), |(_, task)| timestamp(task.started).into());
        json!({
            "database": DB, "doc_id": doc_id, "id": task.as_ref().map(|(id, _)| id), "node": node, "state": state, "info": info,
            "source": shown(&doc["source"]), "target": shown(&doc["target"]), "error_count": crashes.0, "start_time": time, "last_updated": time,
        })
    };
    let tasks =
        sidecar.replications.tasks().into_iter().filter(|(_, task)| task.doc_id.is_some() == with_docs);
    let docs: Vec<Value> = sidecar.replications.docs.lock().iter().filter(|_| with_docs).map(doc).collect();
    json!({ "jobs": tasks.map(job).collect::<Vec<_>>(), "docs": docs })
}

/// The `jobs` or the `docs`: the owner's, and those started by `_replicate` on this proxy.
async fn listed(sidecar: &Sidecar, what: &str) -> Result<Vec<Value>, Refusal> {
    let owners =
        sidecar.cluster.shared_by_owner("replications").await.unwrap_or_else(|| snapshot(sidecar, true));
    if owners.is_null() {
        return Err(Refusal::unavailable(
            "The list of replications is over the limit of 512 KiB that proxies share. Ask the one that runs them.",
        ));
    }
    Ok([owners, snapshot(sidecar, false)]
        .iter()
        .filter_map(|lists| lists[what].as_array())
        .flatten()
        .cloned()
        .collect())
}

/// The replications as `_active_tasks` lists them.
pub(super) async fn tasks(sidecar: &Sidecar) -> Result<Vec<Value>, Refusal> {
    let task = |job: Value| {
        let mut task = job["info"].clone();
        for name in ["database", "doc_id", "source", "target", "continuous", "node", "started_on", "user"] {
            task[name] = job[name].clone();
        }
        (task["type"], task["replication_id"], task["updated_on"]) =
            ("replication".into(), job["id"].clone(), (unix_millis() / 1000).into());
        task
    };
    Ok(listed(sidecar, "jobs").await?.into_iter().map(task).collect())
}

pub async fn show(request: Request, parts: &[String]) -> Answer {
    request.caller.require_admin().await?;
    let (what, only) = match &parts.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["jobs"] => ("jobs", None),
        ["jobs", id] => ("jobs", Some(("id", id.to_string()))),
        ["docs"] | ["docs", DB] => ("docs", None),
        ["docs", DB, id @ ..] => ("docs", Some(("doc_id", id.join("/")))),
        _ => return Err(Refusal::not_found("missing")),
    };
    let mut all = listed(&request.caller.sidecar, what).await?;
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

#[cfg(test)]
mod tests {
    #[test]
    fn times_are_written_in_iso_8601() {
        assert_eq!(super::timestamp(0), "1970-01-01T00:00:00Z");
        assert_eq!(super::timestamp(1_709_210_096), "2024-02-29T12:34:56Z");
    }
}
