//! Asking each node whether it is there.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::NodeId;
use serde_json::Value;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::client::{Endpoint, Health, Kind, Server};
use crate::{Cluster, Fault};

const EVERY: Duration = Duration::from_millis(250);
/// A node is down when a probe has waited this many ticks in which the node sent nothing at all.
/// Ticks are counted, not timed, so that a pause of our own is not blamed on the nodes.
const SILENT_TICKS: u32 = 9;
const TICK: Duration = Duration::from_millis(100);

/// A node's reply to `GET /`, and whether it needed no login.
pub(crate) async fn welcome(cluster: &Cluster, server: &Arc<Server>) -> Result<(Value, bool), Fault> {
    let mut anonymous = (*cluster.login).clone();
    anonymous.remove(hyper::header::AUTHORIZATION);
    let ask =
        async |headers| Endpoint::root(server.clone(), headers).get("/").patient(true).parse::<Value>().await;
    match ask(Arc::new(anonymous)).await {
        Err(fault) if fault.status() == Some(401) => Ok((ask(cluster.login.clone()).await?, false)),
        other => Ok((other?, true)),
    }
}

/// Refuses a node that would sort views in another way than the others.
pub(crate) fn check_kind(cluster: &Cluster, welcome: (Value, bool)) -> Result<(), String> {
    let kind = Kind::of(&welcome.0);
    match Kind::of(&cluster.welcome.get_or_init(|| welcome).0) {
        usual if usual == kind => Ok(()),
        usual => Err(format!("it is a {kind:?} among {usual:?} nodes, and their collations differ")),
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
async fn probe(cluster: &Cluster, node: &NodeId, server: &Arc<Server>) -> Result<(), String> {
    let Some(health) = &server.health else { return Ok(()) };
    let began = Instant::now();
    let answer = tokio::select! {
        answer = welcome(cluster, server) => answer,
        () = silence(health) => Err(Fault::Timeout),
    };
    let (fits, problem) = match answer {
        Ok(welcome) => {
            health.note_probe(began.elapsed());
            health.identify(&welcome.0);
            let fits = check_kind(cluster, welcome);
            (fits.clone(), fits.err())
        }
        Err(fault) => (Ok(()), fault.is_transient().then(|| fault.to_string())),
    };
    health.set_down(problem.is_some());
    cluster.standing.note_probe(node, problem);
    fits.map_err(|cause| format!("node {node}: {cause}"))
}

pub(crate) async fn first_round(cluster: &Cluster) -> Result<(), String> {
    let topology = cluster.topology();
    join_all(topology.servers.iter().map(|(node, server)| probe(cluster, node, server)))
        .await
        .into_iter()
        .collect()
}

/// Keeps one probing task for each node of the map.
pub(crate) fn start(cluster: &Arc<Cluster>) {
    let cluster = cluster.clone();
    tokio::spawn(async move {
        let mut changes = cluster.watch_topology();
        let mut tasks: HashMap<NodeId, (Arc<Server>, JoinHandle<()>)> = HashMap::new();
        loop {
            let servers = changes.borrow_and_update().servers.clone();
            let gone = |node: &NodeId, (old, _): &mut (Arc<Server>, _)| {
                !servers.get(node).is_some_and(|new| Arc::ptr_eq(old, new))
            };
            tasks.extract_if(gone).for_each(|(_, (_, task))| task.abort());
            for (node, server) in servers {
                let cluster = cluster.clone();
                tasks.entry(node.clone()).or_insert_with(|| {
                    let watched = server.clone();
                    let task = tokio::spawn(async move {
                        loop {
                            // A node that does not fit stays down, and `status` says why.
                            let _ = probe(&cluster, &node, &watched).await;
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
