//! What the nodes and etcd say of themselves when they are asked: disks, index builds, compactions and health.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::NodeId;
use sectional_core::map::NodeUrl;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::{Instant, timeout};

use crate::Fault;
use crate::nodes::couch::{Endpoint, Server};
use crate::record::catalogue::Catalogue;
use crate::record::map_store::EtcdMember;

const ANSWER_WITHIN: Duration = Duration::from_secs(2);
/// Anyone may ask for the metrics, and the nodes are asked at most this often.
const GOOD_FOR: Duration = Duration::from_secs(1);

/// The file system that has a node's data.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Disk {
    /// Where it is mounted.
    pub mount: String,
    /// The bytes that CouchDB can still write.
    pub free: u64,
    /// Its size in bytes.
    pub size: u64,
}

/// What a node is working on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tasks {
    /// How many changes its running index builds have left.
    pub index_lag: u64,
    /// How many databases and indexes it is compacting.
    pub compactions: u64,
}

/// What is known of a node that is up.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NodeVitals {
    /// Its work, if it has told.
    pub tasks: Option<Tasks>,
    /// Its disk, if its settings name an exporter and that has told.
    pub disk: Option<Disk>,
    /// Why the exporter that its settings name has not told.
    pub disk_problem: Option<String>,
}

pub(crate) struct Vitals {
    pub nodes: BTreeMap<NodeId, NodeVitals>,
    pub etcd: Vec<EtcdMember>,
}

fn tasks_of(listed: &[Value]) -> Tasks {
    let mut tasks = Tasks::default();
    for task in listed {
        let count = |name: &str| task[name].as_u64().unwrap_or(0);
        match task["type"].as_str().unwrap_or_default() {
            "indexer" | "search_indexer" => {
                tasks.index_lag += count("total_changes").saturating_sub(count("changes_done"))
            }
            "database_compaction" | "view_compaction" => tasks.compactions += 1,
            _ => {}
        }
    }
    tasks
}

/// The file system of a directory, from the text of Prometheus's node exporter.
fn disk_in(metrics: &str, dir: &Path) -> Option<Disk> {
    let by_mount = |metric: &str| {
        let sample = |line: &str| {
            let (labels, value) = line.strip_prefix(metric)?.strip_prefix('{')?.rsplit_once("} ")?;
            let mount = labels.split_once("mountpoint=\"")?.1.split_once('"')?.0;
            Some((mount.to_string(), value.trim().parse::<f64>().ok()? as u64))
        };
        BTreeMap::from_iter(metrics.lines().filter_map(sample))
    };
    let sizes = by_mount("node_filesystem_size_bytes");
    let (mount, size) =
        sizes.into_iter().filter(|(mount, _)| dir.starts_with(mount)).max_by_key(|(mount, _)| mount.len())?;
    Some(Disk { free: *by_mount("node_filesystem_avail_bytes").get(&mount)?, mount, size })
}

/// CouchDB tells nothing of its disk, so the node exporter on its machine is asked, if its settings name one.
async fn disk_of(catalogue: &Catalogue, node: &NodeUrl, root: &Endpoint) -> Result<Option<Disk>, String> {
    let settings = root.settings();
    let Some(port) = &settings.exporter_port else { return Ok(None) };
    let port: u16 = port.parse().map_err(|_| "[sectional] exporter_port is not a port")?;
    let dir = Path::new(&settings.data_dir);
    if dir.is_relative() {
        return Err("set [sectional] data_dir to the absolute path of its data".into());
    }
    let url = format!("http://{}", NodeUrl { port, ..node.clone() }.authority());
    let exporter = Server::new(catalogue.nodes.http.clone(), url, None);
    let asked = Endpoint::root(exporter, Arc::default()).get("/metrics?collect%5B%5D=filesystem").bytes();
    let text = timeout(ANSWER_WITHIN, asked).await.unwrap_or(Err(Fault::Timeout));
    let text = text.map_err(|fault| format!("its exporter at port {port}: {fault}"))?;
    let disk = disk_in(&String::from_utf8_lossy(&text), dir);
    disk.map(Some).ok_or_else(|| format!("its exporter has no file system with {}", dir.display()))
}

async fn gather(catalogue: &Catalogue) -> Vitals {
    let topology = catalogue.nodes.topology();
    let mut roots = topology.roots(&catalogue.nodes.login);
    roots.retain(|(node, _)| topology.is_up(node));
    let ask = async |(node, root): &(NodeId, Endpoint)| {
        let listing = timeout(ANSWER_WITHIN, root.get("/_active_tasks").parse::<Vec<Value>>());
        let (listed, disk) = tokio::join!(listing, disk_of(catalogue, &topology.map.nodes[node].url, root));
        let tasks = listed.ok().and_then(Result::ok).map(|listed| tasks_of(&listed));
        (node.clone(), NodeVitals { tasks, disk_problem: disk.clone().err(), disk: disk.ok().flatten() })
    };
    let (nodes, etcd) = tokio::join!(join_all(roots.iter().map(ask)), catalogue.maps.etcd_members());
    Vitals { nodes: nodes.into_iter().collect(), etcd }
}

/// The last answers, and when they came.
#[derive(Default)]
pub(crate) struct LastVitals(tokio::sync::Mutex<Option<(Instant, Arc<Vitals>)>>);

impl LastVitals {
    pub async fn get(&self, catalogue: &Catalogue) -> Arc<Vitals> {
        let mut last = self.0.lock().await;
        if let Some((_, vitals)) = last.as_ref().filter(|(at, _)| at.elapsed() < GOOD_FOR) {
            return vitals.clone();
        }
        let vitals = Arc::new(gather(catalogue).await);
        *last = Some((Instant::now(), vitals.clone()));
        vitals
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_directory_is_on_the_deepest_mount_above_it() {
        let metrics =
            [("/", "1e+03"), ("/var/lib", "2.5e+10"), ("/var/lib/couch", "7")].map(|(mount, value)| {
                ["avail", "size"]
                    .map(|kind| {
                        format!(
                            "node_filesystem_{kind}_bytes{{fstype=\"x\",mountpoint=\"{mount}\"}} {value}\n"
                        )
                    })
                    .concat()
            });
        let found =
            |dir: &str| disk_in(&metrics.concat(), Path::new(dir)).map(|disk| (disk.mount, disk.free));
        assert_eq!(found("/var/lib/couchdb"), Some(("/var/lib".into(), 25_000_000_000)));
        assert_eq!(found("/srv"), Some(("/".into(), 1000)));
        assert_eq!(disk_in("", Path::new("/srv")), None);
    }

    #[test]
    fn builds_and_compactions_are_added_up() {
        let build = |done: u64| json!({ "type": "indexer", "total_changes": 100, "changes_done": done });
        let listed = [build(30), build(101), json!({ "type": "view_compaction", "total_changes": 9 })];
        assert_eq!(tasks_of(&listed), Tasks { index_lag: 70, compactions: 1 });
    }
}
