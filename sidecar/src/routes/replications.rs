//! Replications that users start: running them, and `POST /_replicate`.

pub mod access;
pub mod listing;
pub mod scheduler;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, UNIX_EPOCH};

use hyper::HeaderMap;
use parking_lot::Mutex;
use sectional_cluster::client::{Endpoint, Http, OffLimits};
use sectional_cluster::replicator::{self, Reach, Replication};
use sectional_cluster::{Cluster, Fault, json, unix_millis};
use sectional_core::{DbName, Refusal};
use serde_json::{Value, json};
use tokio::sync::{Notify, OnceCell, watch};
use tokio::task::AbortHandle;

use crate::Sidecar;
use crate::http::memory::Weight;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;

/// How many replications run at once, by default: the same as CouchDB's `max_jobs`.
pub const MAX_REPLICATIONS: usize = 500;
/// A replication that has run this long is tried again at once when it fails, whatever happened before.
const HEALTHY_AFTER: Duration = Duration::from_secs(120);
const DB: &str = "_replicator";
/// The header that marks the scheduler's write of a document's state. Only an admin's is honoured.
const OWN_WRITE: &str = "x-sectional-scheduler";

/// How many events of a replication are shown: the same as CouchDB's `max_history`.
const MAX_HISTORY: usize = 20;

/// A replicator database, and the id of a document in it.
type DocKey = (DbName, String);

/// On whose behalf a replication runs.
#[derive(Clone, PartialEq)]
enum Starter {
    /// A server admin, with the name that is shown.
    Admin(Option<String>),
    /// Any other user: a value that identifies the user, and the name that is shown.
    User(Value, Option<String>),
}

impl Starter {
    fn name(&self) -> Option<&str> {
        let (Starter::Admin(name) | Starter::User(_, name)) = self;
        name.as_deref()
    }
}

/// A Unix time as CouchDB writes it.
fn timestamp(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

/// How a one-shot replication ended.
type Outcome = Option<Result<Value, Fault>>;

struct Task {
    replication: Replication,
    /// The document that describes the replication, unless `_replicate` started it.
    doc: Option<DocKey>,
    starter: Starter,
    started: u64,
    history: Mutex<History>,
    outcome: watch::Sender<Outcome>,
}

#[derive(Default)]
struct History {
    /// As `_scheduler/jobs` shows them, newest first.
    events: VecDeque<Value>,
    /// How often in a row the replication has failed.
    crashes: u64,
    /// The reason of the last failure, and how many sessions had begun by then.
    last_crash: Option<(String, u64)>,
}

impl History {
    fn note(&mut self, mut event: Value) {
        event["timestamp"] = timestamp(unix_millis() / 1000).into();
        self.events.push_front(event);
        self.events.truncate(MAX_HISTORY);
    }
}

/// A document of `_replicator`, and what became of it.
struct Entry {
    doc: Value,
    task: Option<(String, Arc<Task>)>,
}

impl Entry {
    fn is_pending(&self) -> bool {
        self.task.is_none()
            && !matches!(self.doc["_replication_state"].as_str(), Some("completed" | "failed"))
    }
}

#[derive(Default)]
pub struct Replications {
    running: Mutex<BTreeMap<String, (Arc<Task>, AbortHandle)>>,
    /// A loopback address of this sidecar, by which replications reach the cluster's own databases.
    own_root: OnceCell<Endpoint>,
    docs: Mutex<BTreeMap<DocKey, Entry>>,
    /// The replicator databases whose documents are all in `docs`, and for any other why they are not.
    read: Mutex<BTreeMap<DbName, Option<String>>>,
    /// Wakes the scheduler.
    written: Notify,
}

impl Task {
    /// Why the replication has failed, until it has opened both ends again.
    fn error(&self) -> Option<String> {
        let sessions = self.replication.progress.sessions.load(Ordering::Relaxed);
        self.history.lock().last_crash.clone().filter(|(_, then)| *then == sessions).map(|(reason, _)| reason)
    }

    fn info(&self) -> Value {
        self.error().map_or_else(|| self.replication.progress.figures(), |error| json!({ "error": error }))
    }

    /// Runs the replication. If it is continuous, or has a document, it is started again after each failure.
    async fn run(&self) {
        self.history.lock().note(json!({ "type": "added" }));
        loop {
            self.history.lock().note(json!({ "type": "started" }));
            let began = tokio::time::Instant::now();
            let result = self.replication.run().await.map(|session| session.report());
            let (Err(fault), true) = (&result, self.replication.continuous || self.doc.is_some()) else {
                self.outcome.send_replace(Some(result));
                return;
            };
            tracing::warn!(replication = self.replication.id, %fault, "a replication failed, and will be tried again");
            let count = {
                let (mut history, reason) = (self.history.lock(), fault.to_string());
                history.note(json!({ "type": "crashed", "reason": reason }));
                history.last_crash =
                    Some((reason, self.replication.progress.sessions.load(Ordering::Relaxed)));
                history.crashes = if began.elapsed() < HEALTHY_AFTER { history.crashes + 1 } else { 1 };
                history.crashes
            };
            tokio::time::sleep(Duration::from_millis(500 << count.min(9))).await;
        }
    }
}

impl Replications {
    /// The cluster itself, as a client with these headers sees it.
    async fn own_root(sidecar: &Arc<Sidecar>, headers: &HeaderMap) -> Result<Endpoint, Refusal> {
        let listen = async || {
            let http = Http::new(&sidecar.cluster.options.tls, None).map_err(Refusal::unavailable)?;
            let failed = |error: std::io::Error| Refusal::unavailable(error.to_string());
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.map_err(failed)?;
            let url = format!("http://{}", listener.local_addr().map_err(failed)?);
            tokio::spawn((sidecar.serve_on)(listener, sidecar.clone()));
            Endpoint::from_url(http, &url, HeaderMap::new())
        };
        let root = sidecar.replications.own_root.get_or_try_init(listen).await?;
        let mut headers = headers.clone();
        headers.remove(Cluster::VIA);
        Ok(Endpoint { headers: Arc::new(headers), ..root.clone() })
    }

    /// Reads a replication, and gives it the id under which it is listed.
    async fn describe(
        sidecar: &Arc<Sidecar>,
        body: &[u8],
        headers: &HeaderMap,
        starter: &Starter,
    ) -> Result<(String, Replication), Refusal> {
        let (request, cluster) = (replicator::Request::parse(body)?, &sidecar.cluster);
        let own = Replications::own_root(sidecar, headers).await?;
        let (uuid, tls) = (cluster.topology().map.uuid.clone(), cluster.options.tls.clone());
        let mut reach = Reach { tls, inside: inside_of(cluster).await, may_enter: true };
        let replication = match starter {
            Starter::Admin(_) => request.build(&uuid, &reach, Some(&own))?,
            // A user's replication does not get the sidecar's certificate. Its id includes the user, so that
            // it cannot share another user's job or checkpoints.
            Starter::User(who, _) => {
                if reach.inside.meets(&OffLimits::of(request.urls()).await) {
                    let reason = "Only a server admin may replicate with a node directly.";
                    return Err(Refusal::new(403, "forbidden", reason));
                }
                (reach.tls.identity, reach.may_enter) = (None, false);
                request.build(&format!("{uuid} {who}"), &reach, Some(&own))?
            }
        };
        Ok((replication.id.clone() + &request.id_suffix(), replication))
    }

    /// Starts a replication, or returns the same one that is already running.
    fn start(
        sidecar: &Arc<Sidecar>,
        id: String,
        replication: Replication,
        doc: Option<DocKey>,
        starter: Starter,
    ) -> Result<Arc<Task>, Refusal> {
        let mut running = sidecar.replications.running.lock();
        if let Some((task, _)) = running.get(&id) {
            return Ok(task.clone());
        }
        let most = sidecar.max_replications;
        if running.len() >= most {
            return Err(Refusal::unavailable(format!(
                "The sidecar is at its limit of {most} on running replications."
            )));
        }
        let task = Arc::new(Task {
            replication,
            doc,
            starter,
            started: unix_millis() / 1000,
            history: Mutex::default(),
            outcome: watch::Sender::new(None),
        });
        let (sidecar, key, own) = (sidecar.clone(), id.clone(), task.clone());
        let handle = tokio::spawn(async move {
            own.run().await;
            sidecar.replications.running.lock().remove(&key);
        });
        running.insert(id, (task.clone(), handle.abort_handle()));
        Ok(task)
    }

    /// How many more replications may be started.
    fn room(sidecar: &Sidecar) -> usize {
        sidecar.max_replications.saturating_sub(sidecar.replications.running.lock().len())
    }

    fn stop(&self, id: &str) -> bool {
        let Some((task, handle)) = self.running.lock().remove(id) else { return false };
        handle.abort();
        task.outcome
            .send_replace(Some(Err(Refusal::new(500, "shutdown", "The replication was cancelled.").into())));
        true
    }

    fn tasks(&self) -> Vec<(String, Arc<Task>)> {
        self.running.lock().iter().map(|(id, (task, _))| (id.clone(), task.clone())).collect()
    }
}

/// The nodes and etcd, at which a replication would get round nginx.
async fn inside_of(cluster: &Cluster) -> OffLimits {
    let topology = cluster.topology();
    let nodes = topology.servers.values().map(|server| &server.url);
    let urls = Vec::from_iter(
        nodes.chain(cluster.options.etcd.iter().flat_map(|etcd| &etcd.urls)).map(String::as_str),
    );
    OffLimits::of(urls).await
}

pub async fn replicate(mut request: Request) -> Answer {
    let starter = match request.caller.require_user().await? {
        (name, true) => Starter::Admin(name),
        (name, false) => Starter::User(json!(name), name),
    };
    let body = request.object_to_parse(Weight::Edited).await?;
    let (sidecar, headers) = (&request.caller.sidecar, &request.caller.headers);
    if json::field(&body, "cancel") == Some(b"true") {
        let id = match ["replication_id", "id", "_local_id"]
            .into_iter()
            .find_map(|name| json::text_field(&body, name))
        {
            Some(id) => id.into(),
            None => Replications::describe(sidecar, &body, headers, &starter).await?.0,
        };
        let is_anothers =
            sidecar.replications.running.lock().get(&id).is_some_and(|(task, _)| task.starter != starter);
        if is_anothers {
            request.caller.require_admin().await?;
        }
        return match sidecar.replications.stop(&id) {
            true => Ok(reply::json(200, &json!({ "ok": true, "_local_id": id }))),
            false => Err(Refusal::not_found("missing")),
        };
    }
    let (id, replication) = Replications::describe(sidecar, &body, headers, &starter).await?;
    if replication.continuous {
        // Both ends are opened first, so that a mistake shows in the reply, and not only in the log.
        replication.open().await.map_err(failure)?;
        Replications::start(sidecar, id.clone(), replication, None, starter)?;
        return Ok(reply::json(202, &json!({ "ok": true, "_local_id": id })));
    }
    let mut outcome = Replications::start(sidecar, id, replication, None, starter)?.outcome.subscribe();
    let ended = outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
    Ok(reply::json(200, &ended.unwrap_or(Err(Fault::Timeout)).map_err(failure)?))
}

/// The refusal for a failed replication. The client chose the source and target, so it may name them.
fn failure(fault: Fault) -> Refusal {
    match fault {
        Fault::Refused(refusal) => refusal,
        other => Refusal::new(500, "replication_failed", other.to_string()),
    }
}
