//! Asking each node whether it is there, how it is set, and whether it takes the sidecar's login.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue, SERVER};
use hyper::{HeaderMap, Method};
use sectional_core::NodeId;
use serde_json::Value;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::nodes::Nodes;
use crate::nodes::couch::{Config, Endpoint, Health, Kind, Server};
use crate::nodes::json;
use crate::process::workers::Workers;
use crate::{Fault, Writes};

const EVERY: Duration = Duration::from_millis(250);
/// A node is down when a probe has waited this many ticks in which the node sent nothing at all.
/// Ticks are counted, not timed, so that a pause of our own is not blamed on the nodes.
const SILENT_TICKS: u32 = 9;
const TICK: Duration = Duration::from_millis(100);

/// How many probes pass between two looks at a node's `/_up`, and at its settings.
const MAINTENANCE_EVERY: u32 = 2;
const SETTINGS_EVERY: u32 = 8;
/// The time within which every proxy has read a change of the nodes' settings.
pub(crate) const SETTINGS_READ_WITHIN: Duration = EVERY.saturating_mul(SETTINGS_EVERY + 2);
/// How long a probe waits for the test of the login before it counts a returning node as up.
const LOGIN_WITHIN: Duration = Duration::from_secs(3);

/// What Erlang calls a node that was started without a name.
pub(crate) const NAMELESS: &str = "nonode@nohost";

pub(crate) const LOGIN_REMEDY: &str = "Start the sidecar with a server admin's SECTIONAL_COUCH_USER and SECTIONAL_COUCH_PASSWORD, or with --login-file.";

fn root(server: &Arc<Server>, headers: Arc<HeaderMap>) -> Endpoint {
    Endpoint { patient: true, ..Endpoint::root(server.clone(), headers) }
}

fn anonymous(nodes: &Nodes) -> Arc<HeaderMap> {
    let mut headers = (*nodes.login).clone();
    headers.remove(AUTHORIZATION);
    Arc::new(headers)
}

/// A node's reply to `GET /`, and whether it needed no login.
pub(crate) async fn welcome(nodes: &Nodes, server: &Arc<Server>) -> Result<(Value, bool), Fault> {
    let ask = async |headers| {
        let reply = root(server, headers).get("/").open().await?.read().await?;
        if let Some(health) = &server.health {
            *health.product.lock() = reply.headers.get(SERVER).cloned();
        }
        serde_json::from_slice::<Value>(&reply.body).map_err(Fault::garbage)
    };
    match ask(anonymous(nodes)).await {
        Err(fault) if fault.status() == Some(401) => Ok((ask(nodes.login.clone()).await?, false)),
        other => Ok((other?, true)),
    }
}

/// Whether a node is in `maintenance_mode`, in which it still answers `GET /` but opens no database.
async fn is_in_maintenance(nodes: &Nodes, server: &Arc<Server>) -> Result<bool, Fault> {
    let mut reply = root(server, anonymous(nodes)).get("/_up").reply().await?;
    if reply.status == 401 {
        reply = root(server, nodes.login.clone()).get("/_up").reply().await?;
        server.note_own_fault(&reply.refusal().into());
    }
    Ok(json::text_field(&reply.body, "status").as_deref() == Some("maintenance_mode"))
}

/// Tries the sidecar's login, even while `OwnLogin` holds it back after a refusal.
async fn try_login(login: &HeaderMap, node: &NodeId, server: &Arc<Server>, health: &Health) {
    // `OwnLogin` knows the sidecar's headers by their `Arc`, so a new `Arc` is not held back.
    match root(server, Arc::new(login.clone())).get("/_session").parse::<Value>().await {
        Ok(session) => {
            if health.own_login.note_success() {
                tracing::info!(%node, "a node takes the sidecar's password again");
            }
            let is_admin =
                session["userCtx"]["roles"].as_array().is_none_or(|roles| roles.contains(&"_admin".into()));
            if !health.lacks_admin.swap(!is_admin, Ordering::Relaxed) && !is_admin {
                tracing::error!(%node, "the sidecar is not a server admin on a node. {LOGIN_REMEDY}");
            }
        }
        Err(fault) => server.note_own_fault(&fault),
    }
}

/// Tries the login if that is due, and reads the settings and the release of ICU. `is_back` says that the node has just
/// been found up, perhaps with another password.
async fn look_inside(login: Arc<HeaderMap>, node: NodeId, server: Arc<Server>, is_back: bool) {
    let Some(health) = &server.health else { return };
    if (is_back && health.own_login.refusal().is_none()) || health.own_login.is_due(health.lockout()) {
        try_login(&login, &node, &server, health).await;
    }
    let root = root(&server, login);
    if health.has_config() {
        // The last reading stands until one succeeds.
        let _ = root.read_config().await;
    }
    if root.kind().collates_by_icu() && (is_back || health.icu().is_none()) {
        health.set_icu(icu_of(&root, health).await.ok().flatten());
    }
}

/// Makes `_versions` safe to ask for. From 3.4 it also asks the search server Clouseau. On a node with no Erlang name
/// that crashes the queue of disk requests, and six such crashes end the node. Such a node cannot reach Clouseau
/// anyway, so it is told, in memory only, to look for it within itself.
pub(crate) async fn make_versions_safe(root: &Endpoint, health: &Health) -> Result<(), Fault> {
    if health.has_config()
        && health.version() >= Some([3, 4, 0])
        && root.get("/_node/_local").parse::<Value>().await?["name"] == NAMELESS
    {
        let call = root.call(Method::PUT, &format!("{}/dreyfus/name", Config::PATH), Writes::Nothing);
        let (persist, no) = (HeaderName::from_static("x-couch-persist"), HeaderValue::from_static("false"));
        call.json(json::quote(NAMELESS)).header(persist, no).bytes().await?;
    }
    Ok(())
}

/// The major number of a node's ICU. `collator_version` would not do: it is the same for 72 and 73, which differ.
async fn icu_of(root: &Endpoint, health: &Health) -> Result<Option<u32>, Fault> {
    make_versions_safe(root, health).await?;
    let versions: Value = root.get("/_node/_local/_versions").parse().await?;
    let version = versions["collation_driver"]["library_version"].as_str();
    Ok(version.and_then(|version| version.split('.').next()?.parse().ok()))
}

/// What is wrong with the sidecar's login on a node, as a sentence.
pub(crate) fn login_problem(nodes: &Nodes, health: &Health) -> Option<String> {
    match health.own_login.refusal() {
        Some(refusal) => Some(format!("The sidecar's password is refused: {}", refusal.reason)),
        None if !health.lacks_admin.load(Ordering::Relaxed) => None,
        None if nodes.login.contains_key(AUTHORIZATION) => {
            Some("The sidecar's login is not a server admin's.".into())
        }
        None => Some("The sidecar has no login.".into()),
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("it is a {kind:?} among {usual:?} nodes, and their collations differ")]
pub(crate) struct OtherKind {
    kind: Kind,
    usual: Kind,
}

/// Refuses a node that would sort views in another way than the others.
pub(crate) fn check_kind(nodes: &Nodes, welcome: (Value, bool)) -> Result<(), OtherKind> {
    let kind = Kind::of(&welcome.0);
    match Kind::of(&nodes.welcome.get_or_init(|| welcome).0) {
        usual if usual == kind => Ok(()),
        usual => Err(OtherKind { kind, usual }),
    }
}

/// Returns when the node has sent nothing for `SILENT_TICKS` ticks in a row.
async fn silence(health: &Health) {
    let (mut heard, mut ticks) = (health.signs_of_life(), 0);
    while ticks < SILENT_TICKS {
        sleep(TICK).await;
        ticks = if heard == health.signs_of_life() { ticks + 1 } else { 0 };
        heard = health.signs_of_life();
    }
}

/// What the probes of one node remember.
#[derive(Default)]
struct Prober {
    count: u32,
    is_in_maintenance: bool,
    /// The running `look_inside`. It is a task of its own, because a node can take long to hash a password
    /// and must not count as down for that.
    looking: Option<JoinHandle<()>>,
}

impl Prober {
    /// Probes once. An error means that the node answers, but does not fit the cluster.
    async fn probe(&mut self, nodes: &Nodes, node: &NodeId, server: &Arc<Server>) -> Result<(), OtherKind> {
        let Some(health) = &server.health else { return Ok(()) };
        let (began, is_new) =
            (Instant::now(), health.kind().is_none() && health.own_login.refusal().is_none());
        let ask = async {
            let answer = welcome(nodes, server).await?;
            health.note_probe(began.elapsed());
            health.identify(&answer.0);
            // A failed request for `/_up` is no sign that the node is down, so the last answer stands.
            if health.has_config() && (health.is_down() || self.count.is_multiple_of(MAINTENANCE_EVERY)) {
                self.is_in_maintenance =
                    is_in_maintenance(nodes, server).await.unwrap_or(self.is_in_maintenance);
            }
            Ok(answer)
        };
        let answer = tokio::select! {
            answer = ask => answer,
            () = silence(health) => Err(Fault::Timeout),
        };
        let answers = !answer.as_ref().is_err_and(Fault::is_transient) && !self.is_in_maintenance;
        let is_back = is_new || health.is_silent();
        if answers
            && (is_back || self.count.is_multiple_of(SETTINGS_EVERY))
            && self.looking.as_ref().is_none_or(JoinHandle::is_finished)
        {
            let look = look_inside(nodes.login.clone(), node.clone(), server.clone(), is_back);
            let looking = self.looking.insert(tokio::spawn(look));
            // A returning node stays down until the login has been tried. Otherwise other work would send a
            // wrong password many times before the first refusal came.
            if is_back {
                let _ = timeout(LOGIN_WITHIN, looking).await;
            }
        }
        self.count = self.count.wrapping_add(1);
        let (fits, problem) = match answer {
            Ok(welcome) => {
                let fits = check_kind(nodes, welcome);
                (fits.clone(), fits.err().map(|misfit| misfit.to_string()))
            }
            Err(fault) => (Ok(()), fault.is_transient().then(|| fault.to_string())),
        };
        let problem = problem.or_else(|| self.is_in_maintenance.then(|| "it is in maintenance_mode".into()));
        match (health.set_silent(problem.clone()), problem) {
            (true, Some(problem)) => tracing::warn!(%node, problem, "a node is down"),
            (true, None) => tracing::info!(%node, "a node is back"),
            _ => {}
        }
        fits
    }
}

pub(crate) async fn first_round(nodes: &Nodes) -> Result<(), (NodeId, OtherKind)> {
    let topology = nodes.topology();
    let probes = topology.servers.iter().map(async |(node, server)| {
        Prober::default().probe(nodes, node, server).await.map_err(|misfit| (node.clone(), misfit))
    });
    join_all(probes).await.into_iter().collect()
}

/// Keeps one probing task for each node of the map.
pub(crate) fn start(nodes: &Arc<Nodes>, workers: &Workers) {
    let nodes = nodes.clone();
    workers.start("probes", |worker| async move {
        let mut changes = nodes.watch();
        let mut tasks: BTreeMap<NodeId, (Arc<Server>, JoinHandle<()>)> = BTreeMap::new();
        loop {
            let servers = changes.borrow_and_update().servers.clone();
            let gone = |node: &NodeId, (old, _): &mut (Arc<Server>, _)| {
                !servers.get(node).is_some_and(|new| Arc::ptr_eq(old, new))
            };
            tasks.extract_if(.., gone).for_each(|(_, (_, task))| task.abort());
            for (node, server) in servers {
                let nodes = nodes.clone();
                tasks.entry(node.clone()).or_insert_with(|| {
                    let watched = server.clone();
                    let task = worker.spawn(async move {
                        let mut prober = Prober::default();
                        loop {
                            // A node that does not fit stays down, and `status` says why.
                            let _ = prober.probe(&nodes, &node, &watched).await;
                            let Some(health) = &watched.health else { return };
                            let _ = timeout(EVERY, health.probe_now.notified()).await;
                        }
                    });
                    (server, task)
                });
            }
            if changes.changed().await.is_err() {
                return;
            }
        }
    });
}
