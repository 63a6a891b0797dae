//! What `sectional status` and the status page show: nodes, and each copy's state, size and lag.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use sectional_core::{DbName, NodeId, Phase, Range, Shard};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Semaphore;

use crate::client::{Endpoint, Kind};
use crate::copy::Copy;
use crate::replicator::transfer::Link;
use crate::{Cluster, Fault, Rank, Topology};

/// Lag is counted among this many changes past the checkpoint.
const LAG_WINDOW: usize = 2000;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub map_version: u64,
    /// Whether every node is up, every copy shown is in sync, and there is no problem.
    pub healthy: bool,
    pub problems: Vec<String>,
    /// The live proxies. The first does the background work.
    pub proxies: Vec<String>,
    pub nodes: Vec<NodeStatus>,
    pub databases: Vec<DbStatus>,
    /// The name of every database, also those beyond this page.
    pub all_databases: Vec<DbName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: NodeId,
    pub url: String,
    pub zone: Option<String>,
    /// `up`, `behind` or `down`.
    pub state: String,
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DbStatus {
    pub name: DbName,
    pub shards: Vec<ShardStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ShardStatus {
    pub range: Range,
    pub phase: Phase,
    pub copies: Vec<CopyStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CopyStatus {
    pub node: NodeId,
    /// `in_sync`, `behind`, `refused`, `filling`, `missing` or `down`.
    pub state: String,
    pub docs: Option<u64>,
    pub bytes: Option<u64>,
    /// Revisions that other copies have and this one lacks.
    pub lag: Option<usize>,
    pub problem: Option<String>,
}

/// A database's size on disk, from its info.
pub fn bytes_of(info: &Value) -> Option<u64> {
    info["sizes"]["file"].as_u64().or(info["disk_size"].as_u64())
}

impl Cluster {
    /// The status of the nodes, and of at most `limit` databases from `start` on.
    pub async fn status(&self, start: &str, limit: usize) -> Status {
        let topology = self.topology();
        let (listed, mut problems, proxies) = tokio::join!(
            self.databases(&topology, &self.login),
            self.unshared_settings(&topology),
            self.proxies()
        );
        let all = listed.unwrap_or_else(|fault| {
            problems.push(format!("The sidecar cannot list the databases ({fault}). Is SECTIONAL_COUCH_USER an admin on the nodes?"));
            BTreeSet::new()
        });
        problems.extend(self.require_lease().err().map(|refusal| refusal.reason.into()));
        let mut databases = Vec::new();
        for db in all.iter().filter(|db| db.as_str() >= start && db.as_str() != DbName::NODE_LOG).take(limit)
        {
            let shards: Vec<_> = topology
                .map
                .layout(db)
                .shards
                .iter()
                .map(|shard| self.shard_status(&topology, db, shard))
                .collect();
            databases.push(DbStatus {
                name: db.clone(),
                shards: stream::iter(shards).buffered(8).collect().await,
            });
        }
        let stale = self.standing.all_stale();
        let node_status = |(name, node): (&NodeId, &sectional_core::Node)| {
            let state = match topology.health(name) {
                Some(health) if health.is_down() => "down",
                Some(health)
                    if self.standing.is_behind(name, health)
                        || stale.iter().any(|(_, stale)| stale == name) =>
                {
                    "behind"
                }
                _ => "up",
            };
            let problem = self.standing.probe_problem(name);
            NodeStatus {
                name: name.clone(),
                url: node.url.to_string(),
                zone: node.zone.clone(),
                state: state.into(),
                problem,
            }
        };
        let nodes: Vec<_> = topology.map.nodes.iter().map(node_status).collect();
        let mut copies = databases.iter().flat_map(|db| &db.shards).flat_map(|shard| &shard.copies);
        let healthy = problems.is_empty()
            && nodes.iter().all(|node| node.state == "up")
            && copies.all(|copy| copy.state == "in_sync");
        Status {
            map_version: topology.map.version,
            healthy,
            problems,
            proxies,
            nodes,
            databases,
            all_databases: all.into_iter().collect(),
        }
    }

    async fn shard_status(&self, topology: &Topology, db: &DbName, shard: &Shard) -> ShardStatus {
        let all = topology.copies(db, shard, &self.login);
        let infos = join_all(all.iter().map(|copy| copy.at.get("").parse::<Value>())).await;
        let up = || {
            all.iter().zip(&infos).filter_map(|(copy, info)| Some((copy, &info.as_ref().ok()?["update_seq"])))
        };
        let agree = self.still_agree(db, shard, up());
        let hub = up().map(|(copy, _)| copy).min_by_key(|copy| self.rank(copy));
        let mut copies = Vec::new();
        for (copy, info) in all.iter().zip(&infos) {
            let mut lag = info.is_ok().then_some(0);
            // Copies are synced through the hub, so only those pairs have checkpoints.
            let is_hub = |copy: &Copy| hub.is_some_and(|hub| hub.node == copy.node);
            for (other, _) in
                up().filter(|(other, _)| !agree && other.node != copy.node && (is_hub(copy) || is_hub(other)))
            {
                lag = lag.zip(self.lag(other, copy).await.ok()).map(|(so_far, lag)| so_far.max(lag));
            }
            let stale = self.standing.stale(db, &copy.node).unwrap_or_default();
            let state = match (info, self.rank(copy)) {
                (Err(fault), _) if fault.is_no_database() => "missing",
                (Err(_), _) => "down",
                _ if stale.filling => "filling",
                _ if stale.problem.as_ref().is_some_and(|problem| problem.starts_with("refused"))
                    && lag != Some(0) =>
                {
                    "refused"
                }
                (_, Rank::Current) if lag == Some(0) => "in_sync",
                _ => "behind",
            };
            let info = info.as_ref().ok();
            let docs = info.and_then(|info| info["doc_count"].as_u64());
            copies.push(CopyStatus {
                node: copy.node.clone(),
                state: state.into(),
                docs,
                bytes: info.and_then(bytes_of),
                lag,
                problem: stale.problem,
            });
        }
        ShardStatus { range: shard.range, phase: shard.phase, copies }
    }

    async fn lag(&self, from: &Copy, to: &Copy) -> Result<usize, Fault> {
        let replication = self.sync_of(from, to).await?;
        let page = replication.page(&replication.open().await?.seq, LAG_WINDOW, false).await?;
        Ok(Link::between(&from.at, &to.at, &Semaphore::new(1))
            .missing(page.changes.iter().map(|change| (change.id.as_str(), &change.changes[..])))
            .await?
            .len())
    }

    /// Reports the settings that every node must share for a login to hold on all of them.
    async fn unshared_settings(&self, topology: &Topology) -> Vec<String> {
        let sections: [(&str, &str); 2] = match self.kind() {
            Kind::CouchDb => [
                ("admins", "/_node/_local/_config/admins"),
                ("cookie secret", "/_node/_local/_config/chttpd_auth/secret"),
            ],
            Kind::PouchDb => {
                [("admins", "/_config/admins"), ("cookie secret", "/_config/couch_httpd_auth/secret")]
            }
        };
        let roots: Vec<(NodeId, Endpoint)> = topology.roots(&self.login);
        let mut problems = Vec::new();
        for (what, path) in sections {
            let values = join_all(roots.iter().map(|(_, root)| root.get(path).parse::<Value>())).await;
            let read: Vec<_> = roots
                .iter()
                .zip(&values)
                .filter_map(|((node, _), value)| Some((node, value.as_ref().ok()?)))
                .collect();
            if let Some((other, _)) = read.iter().find(|(_, value)| *value != read[0].1) {
                problems.push(format!(
                    "Nodes {} and {other} differ in their {what}, so a cookie from one fails on the other.",
                    read[0].0
                ));
            }
        }
        problems
    }
}
