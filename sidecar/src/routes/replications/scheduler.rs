//! `_replicator`, and the databases named `…/_replicator`: the owning proxy runs their documents.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json, unix_millis};
use sectional_core::{DbName, Refusal};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::{DB, DocKey, Entry, Replications, Starter, Task, listing, timestamp};
use crate::Sidecar;
use crate::http::request::{Caller, Query};

const POLL: Duration = Duration::from_millis(500);
/// How often the replicator databases other than `_replicator` are read, since there can be many. After a
/// write through this proxy they are read at once.
const POLL_OTHERS: Duration = Duration::from_secs(2);

/// For each database, the copies that its documents were last read from, and their `update_seq`.
type Seen = BTreeMap<DbName, Value>;

pub async fn run(sidecar: Arc<Sidecar>) {
    let Ok(main) = DbName::new(DB) else { return };
    let (mut seen, mut created, mut others_due) = (Seen::new(), false, Instant::now());
    loop {
        if sidecar.cluster.is_owner() {
            let mut dbs = vec![main.clone()];
            if others_due <= Instant::now() {
                others_due = Instant::now() + POLL_OTHERS;
                let recorded = sidecar.cluster.recorded_databases().into_iter();
                dbs.extend(recorded.filter(|db| db.is_replicator() && *db != main));
                forget(&sidecar, &mut seen, |db| !dbs.contains(db));
            }
            for db in &dbs {
                let outcome = read(&sidecar, db, &mut seen).await;
                let unread = outcome.clone().err().filter(|fault| !fault.is_no_database());
                match outcome {
                    Err(fault) if fault.is_no_database() => {
                        forget(&sidecar, &mut seen, |other| other == db);
                        // CouchDB creates `_replicator` at start, and leaves it deleted if an admin deletes
                        // it. So it is created at most once here too.
                        created = created || (*db == main && create(&sidecar, db).await);
                    }
                    Err(fault) => tracing::debug!(%db, %fault, "cannot read a replicator database"),
                    Ok(()) => created |= *db == main,
                }
                sidecar
                    .replications
                    .read
                    .lock()
                    .insert(db.clone(), unread.map(|fault| Refusal::from(fault).reason.into()));
            }
            start_pending(&sidecar).await;
            record_completed(&sidecar).await;
        } else {
            forget(&sidecar, &mut seen, |_| true);
        }
        listing::publish(&sidecar);
        if timeout(POLL, sidecar.replications.written.notified()).await.is_ok() {
            others_due = Instant::now();
            // Many writes in a row share one reading.
            tokio::time::sleep(POLL / 5).await;
        }
    }
}

fn ourselves(sidecar: &Arc<Sidecar>) -> Caller {
    Caller::new(sidecar.clone(), sidecar.cluster.login.clone())
}

async fn create(sidecar: &Arc<Sidecar>, db: &DbName) -> bool {
    crate::routes::databases::create_as(&ourselves(sidecar), db, &Query::default()).await.is_ok()
}

/// Stops the replications of the databases that `is_gone` picks.
fn forget(sidecar: &Sidecar, seen: &mut Seen, is_gone: impl Fn(&DbName) -> bool) {
    sidecar.replications.read.lock().retain(|db, _| !is_gone(db));
    for (db, _) in seen.extract_if(.., |db, _| is_gone(db)) {
        take_up(&sidecar.replications, &db, BTreeMap::new());
    }
}

/// Reads a database's documents and passes them to `take_up`, if they have changed.
async fn read(sidecar: &Arc<Sidecar>, db: &DbName, seen: &mut Seen) -> Result<(), Fault> {
    let _loaded = sidecar.cluster.open_briefly(db).await?;
    // The copies are asked directly, not through our own routes, to keep this poll out of the request
    // metrics.
    let topology = sidecar.cluster.topology();
    let ends = ourselves(sidecar)
        .ask_all(&topology, db, |copy: Copy| async move { copy.at.update_seq().await })
        .await?;
    let mark = ends.iter().map(|(copy, seq)| json!([copy.node, copy.range, seq])).collect();
    if seen.get(db) == Some(&mark) {
        return Ok(());
    }
    let mut docs = BTreeMap::new();
    for (copy, _) in &ends {
        let mut rows = copy.at.listing("/_all_docs?include_docs=true", None).await?;
        while rows.advance().await? {
            let id = json::text_field(rows.row(), "id").unwrap_or_default();
            if !id.starts_with('_') && topology.layout(db).home(&id).range == copy.range {
                let doc = serde_json::from_slice(json::field(rows.row(), "doc").unwrap_or_default());
                docs.extend(doc.ok().filter(Value::is_object).map(|doc| (id.to_string(), doc)));
            }
        }
    }
    take_up(&sidecar.replications, db, docs);
    seen.insert(db.clone(), mark);
    Ok(())
}

async fn record_completed(sidecar: &Arc<Sidecar>) {
    let report_of = |((db, _), entry): (&DocKey, &Entry)| {
        let task = &entry.task.as_ref()?.1;
        task.outcome.borrow().as_ref()?.as_ref().ok()?;
        let mut stats = task.info();
        stats.as_object_mut()?.retain(|name, _| !matches!(name.as_str(), "source_seq" | "through_seq"));
        stats["start_time"] = timestamp(task.started).into();
        Some((db.clone(), entry.doc.clone(), stats))
    };
    let completed: Vec<_> = sidecar.replications.docs.lock().iter().filter_map(report_of).collect();
    for (db, doc, stats) in completed {
        record(sidecar, &db, doc, "completed", ("_replication_stats", stats)).await;
    }
}

/// Writes a final state into a document, so that it is not run again. If that fails, the next round tries
/// again.
async fn record(
    sidecar: &Arc<Sidecar>,
    db: &DbName,
    mut doc: Value,
    state: &str,
    (name, detail): (&str, Value),
) {
    (doc["_replication_state"], doc["_replication_state_time"], doc[name]) =
        (state.into(), timestamp(unix_millis() / 1000).into(), detail);
    let write = async {
        let mut root = Replications::own_root(sidecar, &sidecar.cluster.login).await?;
        // The header keeps the document's `owner` as it is, even if it has none.
        Arc::make_mut(&mut root.headers)
            .insert(super::OWN_WRITE, hyper::header::HeaderValue::from_static("1"));
        root.database(db).put(doc["_id"].as_str().unwrap_or_default(), doc.to_string()).bytes().await
    };
    if let Err(fault) = write.await {
        tracing::debug!(%db, %fault, "cannot record a replication's state");
    }
}

/// Stops a database's replications whose documents have changed or gone, and lists the new ones as pending.
fn take_up(replications: &Replications, db: &DbName, docs: BTreeMap<String, Value>) {
    let mut entries = replications.docs.lock();
    for (_, entry) in entries.extract_if(.., |(of, id), entry| of == db && docs.get(id) != Some(&entry.doc)) {
        entry.task.into_iter().for_each(|(id, _)| _ = replications.stop(&id));
    }
    for (id, doc) in docs {
        entries.entry((db.clone(), id)).or_insert(Entry { doc, task: None });
    }
}

/// Starts pending replications for as long as there is room.
async fn start_pending(sidecar: &Arc<Sidecar>) {
    let entries = &sidecar.replications.docs;
    let pending =
        |(key, entry): (&DocKey, &Entry)| entry.is_pending().then(|| (key.clone(), entry.doc.clone()));
    let room = Replications::room(sidecar);
    let next: Vec<_> = entries.lock().iter().filter_map(pending).take(room).collect();
    for (key, doc) in next {
        match start(sidecar, &key, &doc).await {
            Ok(task) => _ = entries.lock().insert(key, Entry { doc, task: Some(task) }),
            Err(refusal) if refusal.status == 503 => return,
            Err(refusal) => {
                record(sidecar, &key.0, doc, "failed", ("_replication_state_reason", refusal.reason.into()))
                    .await
            }
        }
    }
}

async fn start(sidecar: &Arc<Sidecar>, key: &DocKey, doc: &Value) -> Result<(String, Arc<Task>), Refusal> {
    // Only a document of `_replicator` itself can run as a server admin. In any other replicator database,
    // that database's admins can write any name as a document's owner.
    let is_admins = |owner: &Value| sidecar.cluster.node_settings().admins.iter().any(|admin| owner == admin);
    let starter = match doc.get("owner") {
        owner if key.0.is_system() && owner.is_none_or(is_admins) => Starter::Admin(None),
        owner => Starter::User(json!([key.0, owner]), owner.and_then(Value::as_str).map(String::from)),
    };
    // No headers are passed: a document brings its own logins, even for the cluster's own databases.
    let (id, replication) =
        Replications::describe(sidecar, doc.to_string().as_bytes(), &HeaderMap::new(), &starter).await?;
    let task = Replications::start(sidecar, id.clone(), replication, Some(key.clone()), starter)?;
    if task.doc.as_ref() != Some(key) {
        let other = task.doc.as_ref().map(|(_, id)| id);
        return Err(Refusal::bad_request(format!("Replication {id} is already running, for {other:?}")));
    }
    Ok((id, task))
}
