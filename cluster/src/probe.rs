//! Asking each node whether it is there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::NodeId;
use serde_json::Value;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::Fault;
use crate::couch::{Endpoint, Health, Kind, Server};
use crate::nodes::Nodes;

const EVERY: Duration = Duration::from_millis(250);
/// A node is down when a probe has waited this many ticks in which the node sent nothing at all.
/// Ticks are counted, not timed, so that a pause of our own is not blamed on the nodes.
const SILENT_TICKS: u32 = 9;
const TICK: Duration = Duration::from_millis(100);

/// A node's reply to `GET /`, and whether it needed no login.
pub(crate) async fn welcome(nodes: &Nodes, server: &Arc<Server>) -> Result<(Value, bool), Fault> {
    let mut anonymous = (*nodes.login).clone();
    anonymous.remove(hyper::header::AUTHORIZATION);
    let ask =
        async |headers| Endpoint::root(server.clone(), headers).get("/").patient(true).parse::<Value>().await;
    match ask(Arc::new(anonymous)).await {
        Err(fault) if fault.status() == Some(401) => Ok((ask(nodes.login.clone()).await?, false)),
        other => Ok((other?, true)),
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

async fn silence(health: &Health) {
    let (mut heard, mut ticks) = (health.signs_of_life(), 0);
    while ticks < SILENT_TICKS {
        sleep(TICK).await;
        ticks = if heard == health.signs_of_life() { ticks + 1 } else { 0 };
        heard = health.signs_of_life();
    }
}

/// Probes once. An error means that the node answers, but does not fit the cluster.
async fn probe(nodes: &Nodes, node: &NodeId, server: &Arc<Server>) -> Result<(), OtherKind> {
    let Some(health) = &server.health else { return Ok(()) };
    let began = Instant::now();
    let answer = tokio::select! {
        answer = welcome(nodes, server) => answer,
        () = silence(health) => Err(Fault::Timeout),
    };
    let (fits, problem) = match answer {
        Ok(welcome) => {
            health.note_probe(began.elapsed());
            health.identify(&welcome.0);
            let fits = check_kind(nodes, welcome);
            (fits.clone(), fits.err().map(|misfit| misfit.to_string()))
        }
        Err(fault) => (Ok(()), fault.is_transient().then(|| fault.to_string())),
    };
    match (health.set_silent(problem.clone()), problem) {
        (true, Some(problem)) => tracing::warn!(%node, problem, "a node is down"),
        (true, None) => tracing::info!(%node, "a node is back"),
        _ => {}
    }
    fits
}

pub(crate) async fn first_round(nodes: &Nodes) -> Result<(), (NodeId, OtherKind)> {
    let topology = nodes.topology();
    let probes = topology.servers.iter().map(async |(node, server)| {
        probe(nodes, node, server).await.map_err(|misfit| (node.clone(), misfit))
    });
    join_all(probes).await.into_iter().collect()
}

/// Keeps one probing task for each node of the map.
pub(crate) fn start(nodes: &Arc<Nodes>) {
    let nodes = nodes.clone();
    tokio::spawn(async move {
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
                    let task = tokio::spawn(async move {
                        loop {
                            // A node that does not fit stays down, and `status` says why.
                            let _ = probe(&nodes, &node, &watched).await;
                            sleep(EVERY).await;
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
