//! The `_replicator` database: the owning proxy runs its documents.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use sectional_cluster::{Fault, json, unix_millis};
use sectional_core::{DbName, Refusal, uri};
use serde_json::{Value, json};

use super::{DB, Entry, Replications, Task, listing, timestamp};
use crate::Sidecar;
use crate::request::{Caller, Query};

const POLL: Duration = Duration::from_millis(500);

pub async fn run(sidecar: Arc<Sidecar>) {
    let (mut seen, mut created) = (None, false);
    loop {
        if !sidecar.cluster.is_owner() {
            take_up(&sidecar.replications, BTreeMap::new());
            seen = None;
        } else {
            match step(&sidecar, &mut seen).await {
                Err(fault) if fault.is_no_database() => {
                    take_up(&sidecar.replications, BTreeMap::new());
                    // CouchDB makes it at start, and leaves it deleted if an admin deletes it.
                    created = created || create(&sidecar).await;
                }
                Err(fault) => tracing::debug!(%fault, "cannot read _replicator"),
                Ok(()) => created = true,
            }
            sidecar.cluster.share("replications", listing::snapshot(&sidecar, true));
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn create(sidecar: &Arc<Sidecar>) -> bool {
    let caller = Caller::new(sidecar.clone(), sidecar.cluster.login.clone());
    let Ok(db) = DbName::new(DB) else { return false };
    crate::databases::create_as(&caller, &db, &Query::default()).await.is_ok()
}

async fn step(sidecar: &Arc<Sidecar>, seen: &mut Option<Value>) -> Result<(), Fault> {
    // Asked of a copy and not of ourselves, which keeps this poll out of the request metrics.
    let (caller, topology, name) = (
        Caller::new(sidecar.clone(), sidecar.cluster.login.clone()),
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
            (copy.at.listing("/_all_docs?include_docs=true", None).await?, BTreeMap::new());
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
        take_up(&sidecar.replications, docs);
        *seen = Some(mark);
    }
    start_pending(sidecar).await;
    let report_of = |entry: &Entry| {
        let task = &entry.task.as_ref()?.1;
        task.outcome.borrow().as_ref()?.as_ref().ok().map(|_| (entry.doc.clone(), task.info()))
    };
    let completed: Vec<_> = sidecar.replications.docs.lock().values().filter_map(report_of).collect();
    for (doc, stats) in completed {
        record(sidecar, doc, "completed", ("_replication_stats", stats)).await?;
    }
    Ok(())
}

/// Writes a final state into a document, so that it is not run again.
async fn record(
    sidecar: &Arc<Sidecar>,
    mut doc: Value,
    state: &str,
    (name, detail): (&str, Value),
) -> Result<(), Fault> {
    (doc["_replication_state"], doc["_replication_state_time"], doc[name]) =
        (state.into(), timestamp(unix_millis() / 1000).into(), detail);
    let db = Replications::own_root(sidecar, &sidecar.cluster.login).await?.database(DB);
    db.put(&uri::doc_path(doc["_id"].as_str().unwrap_or_default(), None), doc.to_string())
        .bytes()
        .await
        .map(drop)
}

/// Stops the replications whose documents have changed or gone, and lists the new ones as pending.
fn take_up(replications: &Replications, docs: BTreeMap<String, Value>) {
    let mut entries = replications.docs.lock();
    for (_, entry) in entries.extract_if(.., |id, entry| docs.get(id) != Some(&entry.doc)) {
        entry.task.into_iter().for_each(|(id, _)| _ = replications.stop(&id));
    }
    for (id, doc) in docs {
        entries.entry(id).or_insert(Entry { doc, task: None });
    }
}

/// Starts pending replications for as long as there is room.
async fn start_pending(sidecar: &Arc<Sidecar>) {
    let entries = &sidecar.replications.docs;
    let pending =
        |(id, entry): (&String, &Entry)| entry.is_pending().then(|| (id.clone(), entry.doc.clone()));
    let room = Replications::room(sidecar);
    let next: Vec<_> = entries.lock().iter().filter_map(pending).take(room).collect();
    for (doc_id, doc) in next {
        match start(sidecar, &doc_id, &doc).await {
            Ok(task) => _ = entries.lock().insert(doc_id, Entry { doc, task: Some(task) }),
            Err(refusal) if refusal.status == 503 => return,
            // If this is not stored, the document stays pending and is tried again.
            Err(refusal) => {
                _ = record(sidecar, doc, "failed", ("_replication_state_reason", refusal.reason.into())).await
            }
        }
    }
}

async fn start(sidecar: &Arc<Sidecar>, doc_id: &str, doc: &Value) -> Result<(String, Arc<Task>), Refusal> {
    // A document brings its own logins, also for the cluster's databases.
    let (id, replication) =
        Replications::describe(sidecar, doc.to_string().as_bytes(), &HeaderMap::new()).await?;
    let task = Replications::start(sidecar, id.clone(), replication, Some(doc_id.into()))?;
    if task.doc_id.as_deref() != Some(doc_id) {
        return Err(Refusal::bad_request(format!(
            "Replication {id} is already running, for {:?}",
            task.doc_id
        )));
    }
    Ok((id, task))
}
