//! Replications that users start: running them, and `POST /_replicate`.

pub mod access;
pub mod listing;
pub mod scheduler;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use hyper::HeaderMap;
use parking_lot::Mutex;
use sectional_cluster::client::{Endpoint, Http, OffLimits};
use sectional_cluster::replicator::{self, Replication};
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
const DB: &str = "_replicator";
/// The header that marks the scheduler's write of a document's state. Only an admin's is honoured.
const OWN_WRITE: &str = "x-sectional-scheduler";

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
    /// How often the replication has failed, and the reason while it waits to be tried again.
    crashes: Mutex<(u64, Option<String>)>,
    outcome: watch::Sender<Outcome>,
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
    fn info(&self) -> Value {
        let mut info = json!(*self.replication.progress);
        if let Some(error) = &self.crashes.lock().1 {
            info["error"] = error.as_str().into();
        }
        info
    }

    /// Runs the replication. If it is continuous, or has a document, it is started again after each failure.
    async fn run(&self) {
        loop {
            let result = self.replication.run().await.map(|session| session.report());
            let (Err(fault), true) = (&result, self.replication.continuous || self.doc.is_some()) else {
                self.outcome.send_replace(Some(result));
                return;
            };
            let count = self.crashes.lock().0 + 1;
            tracing::warn!(replication = self.replication.id, %fault, "a replication failed, and will be tried again");
            *self.crashes.lock() = (count, Some(fault.to_string()));
            tokio::time::sleep(Duration::from_millis(500 << count.min(9))).await;
            self.crashes.lock().1 = None;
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
        let (uuid, mut tls) = (cluster.topology().map.uuid.clone(), cluster.options.tls.clone());
        let replication = match starter {
            Starter::Admin(_) => request.build(&uuid, (&tls, &OffLimits::default()), Some(&own))?,
            // A user's replication does not get the sidecar's certificate. Its id includes the user, so that
            // it cannot share another user's job or checkpoints.
            Starter::User(who, _) => {
                tls.identity = None;
                let inside = check_outside(cluster, &request).await?;
                request.build(&format!("{uuid} {who}"), (&tls, &inside), Some(&own))?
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
            crashes: Mutex::default(),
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

/// Refuses a source, a target or an outbound proxy on a node or on etcd, where a user would get round nginx.
/// Returns those servers, since a name may lead to one of them only later.
async fn check_outside(cluster: &Cluster, request: &replicator::Request) -> Result<OffLimits, Refusal> {
    let topology = cluster.topology();
    let nodes = topology.servers.values().map(|server| &server.url);
    let urls = Vec::from_iter(
        nodes.chain(cluster.options.etcd.iter().flat_map(|etcd| &etcd.urls)).map(String::as_str),
    );
    let (inside, named) = tokio::join!(OffLimits::of(urls), OffLimits::of(request.urls()));
    if inside.meets(&named) {
        return Err(Refusal::new(
            403,
            "forbidden",
            "Only a server admin may replicate with a node directly.",
        ));
    }
    Ok(inside)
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
