//! What `sectional status` and the status page show: nodes, and each copy's state, size and lag.

mod summary;

use std::collections::BTreeSet;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use sectional_core::Refusal;
use sectional_core::{DbName, NodeId, Phase, Range, Shard};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use summary::summarize;
pub use summary::{NodeSummary, Summary, Trouble};

pub use super::vitals::{Disk, NodeVitals, Tasks};
pub use crate::copies::repair::{SetAside, bytes_of};
pub use crate::process::workers::WorkerStatus;
pub use crate::record::map_store::{EtcdMember, ProxyStatus};

use crate::Fault;
use crate::copies::repair::{self, Depth, Repair};
use crate::copies::states::Problem;
use crate::databases::lifecycle::Lifecycle;
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Endpoint, Pause};
use crate::nodes::probe;
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::{Condition, Standing, State, Stray};
use crate::protocol::marker::CopyId;
use crate::protocol::membership::Powerless;
use crate::record::catalogue::Catalogue;
use crate::record::catalogue::{Loaded, Need, Scan};

/// How many names on each side of a page are given, of a large catalogue.
const NEARBY: usize = 500;

/// The state of the nodes, and of each copy in one page of databases.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// The version of the map that this proxy routes by.
    pub map_version: u64,
    /// Whether every node is up, every copy shown is in sync, and there is no problem.
    pub healthy: bool,
    /// What is wrong with the cluster as a whole, as sentences for an operator.
    pub problems: Vec<String>,
    /// The ids of the live proxies. The first is the owner.
    pub proxies: Vec<String>,
    /// Every node of the map, by name.
    pub nodes: Vec<NodeStatus>,
    /// The databases of this page, by name.
    pub databases: Vec<DbStatus>,
    /// The name of every database, also those beyond this page. Of a catalogue that is too large for the sidecar's memory,
    /// it has only the 500 on each side of the page.
    pub all_databases: Vec<DbName>,
    /// The copies that no record accounts for, on all nodes.
    #[serde(default)]
    pub strays: Vec<StrayCopy>,
}

/// A node, as this proxy sees it.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// The node's name in the map.
    pub name: NodeId,
    /// The node's address in the map.
    pub url: String,
    /// The node's zone, if the map gives it one.
    pub zone: Option<String>,
    /// `up`, `behind`, `paused` or `down`.
    pub state: String,
    /// Why the node is down or in doubt, or why its copy of the catalogue cannot be used.
    pub problem: Option<String>,
}

/// A database on a node that is named like a copy, but that no record accounts for. It is never read, synced
/// or deleted.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StrayCopy {
    /// The node that has the database.
    pub node: NodeId,
    /// The database's name on that node.
    pub name: String,
    /// Why it counts as a stray.
    pub reason: String,
}

/// The state of one database's copies.
#[derive(Debug, Serialize, Deserialize)]
pub struct DbStatus {
    /// The database's name.
    pub name: DbName,
    /// Its shards, in the order of their ranges.
    pub shards: Vec<ShardStatus>,
}

/// The state of one shard's copies.
#[derive(Debug, Serialize, Deserialize)]
pub struct ShardStatus {
    /// The shard's range.
    pub range: Range,
    /// Whether a job is moving the shard, or holding its writes.
    pub phase: Phase,
    /// The shard's copies, in the map's order.
    pub copies: Vec<CopyStatus>,
}

/// One copy's state, size and lag.
#[derive(Debug, Serialize, Deserialize)]
pub struct CopyStatus {
    /// The node that holds the copy.
    pub node: NodeId,
    /// `in_sync`, `behind`, `refused`, `filling`, `missing` or `down`.
    pub state: String,
    /// The copy's `doc_count`, if it answered.
    pub docs: Option<u64>,
    /// The copy's size on disk, if it answered.
    pub bytes: Option<u64>,
    /// How many revisions other copies have and this one lacks, if that could be counted.
    pub lag: Option<usize>,
    /// Why the copy is not in sync, unless its state or its lag says it all.
    pub problem: Option<String>,
}

/// Lists the databases from their records, or from the nodes while some may lack a record. Of a large catalogue it lists
/// `before` ahead of `start`, and `after` from there on. A failure is added to `problems`.
async fn listed(
    lifecycle: &Lifecycle,
    catalogue: &Catalogue,
    (before, start, after): (usize, &str, usize),
    problems: &mut Vec<String>,
) -> BTreeSet<DbName> {
    let listing = async {
        if catalogue.is_partial() {
            let earlier = catalogue.first_existing(Scan::from(Some(start), true), before).await?;
            return Ok(
                [earlier, catalogue.first_existing(Scan::from(Some(start), false), after).await?].concat()
            );
        }
        if catalogue.is_surveyed() || catalogue.require_access().is_err() {
            return Ok(catalogue.existing());
        }
        Ok::<_, Refusal>(lifecycle.all().await?.next(usize::MAX).await?.unwrap_or_default())
    };
    BTreeSet::from_iter(listing.await.unwrap_or_else(|fault| {
        problems.push(format!(
            "The sidecar cannot list the databases ({fault}). Is SECTIONAL_COUCH_USER an admin on the nodes?"
        ));
        Vec::new()
    }))
}

/// Loads the databases that are to be shown. Those of a catalogue that cannot be read are left out.
async fn load(catalogue: &Catalogue, dbs: &mut Vec<DbName>, problems: &mut Vec<String>) -> Loaded {
    match catalogue.load_all(&*dbs, Need::Upkeep).await {
        Err(why) if catalogue.is_partial() => {
            problems.push(why.to_string());
            dbs.clear();
            Loaded::default()
        }
        outcome => outcome.unwrap_or_default(),
    }
}

/// What is wrong with the cluster as a whole.
async fn problems(repair: &Repair, topology: &Topology) -> Vec<String> {
    let catalogue = &repair.catalogue;
    let mut problems = unshared_settings(catalogue, topology).await;
    for node in topology.servers.keys() {
        let problem = topology.health(node).and_then(|health| probe::login_problem(&catalogue.nodes, health));
        problems.extend(problem.map(|problem| format!("Node {node}: {problem} {}", probe::LOGIN_REMEDY)));
    }
    problems.extend(catalogue_problems(repair, topology).await);
    problems
}

fn node_statuses(repair: &Repair, topology: &Topology) -> Vec<NodeStatus> {
    let catalogue = &repair.catalogue;
    let marked = BTreeSet::from_iter(repair.states.all_marks().into_values().flatten());
    let doubts = repair.states.doubts();
    let node_status = |(name, node): (&NodeId, &sectional_core::Node)| {
        let health = topology.health(name);
        let state = match topology.standing(name) {
            _ if catalogue.pause_of(name, node) != Pause::None => "paused",
            Standing::Down => "down",
            Standing::Open if !marked.contains(name) => "up",
            _ => "behind",
        };
        let fault = catalogue
            .fault_of(name)
            .filter(|fault| !fault.is_transient())
            .map(|fault| format!("its catalogue: {fault}"));
        let is_needed =
            state == "paused" && health.is_some_and(|health| !health.is_paused() && !health.has_failed());
        let in_use =
            is_needed.then(|| "it is in use again, since too few others are up, so do not stop it".into());
        let problem = health.and_then(|health| health.problem()).or(in_use).or(fault);
        let problem = problem.or(doubts
            .get(name)
            .map(|_| "it was away, and its copies of idle databases are being compared".into()));
        NodeStatus {
            name: name.clone(),
            url: node.url.to_string(),
            zone: node.zone.clone(),
            state: state.into(),
            problem,
        }
    };
    topology.map.nodes.iter().map(node_status).collect()
}

async fn db_status(repair: &Repair, topology: &Topology, db: &DbName) -> DbStatus {
    let shards = topology.layout(db).shards.iter().map(|shard| shard_status(repair, topology, db, shard));
    DbStatus { name: db.clone(), shards: stream::iter(Vec::from_iter(shards)).buffered(8).collect().await }
}

pub(crate) async fn gather(repair: &Repair, lifecycle: &Lifecycle, start: &str, limit: usize) -> Status {
    let (catalogue, topology) = (&repair.catalogue, repair.catalogue.nodes.topology());
    let (mut problems, proxies) = tokio::join!(problems(repair, &topology), catalogue.maps.live_ids());
    let all = listed(lifecycle, catalogue, (NEARBY, start, limit + NEARBY), &mut problems).await;
    let shown = all.iter().filter(|db| db.as_str() >= start && db.as_str() != DbName::NODE_LOG).take(limit);
    let mut shown = Vec::from_iter(shown.cloned());
    let _loaded = load(catalogue, &mut shown, &mut problems).await;
    let statuses = Vec::from_iter(shown.iter().map(|db| db_status(repair, &topology, db)));
    let databases: Vec<DbStatus> = stream::iter(statuses).buffered(4).collect().await;
    let nodes = node_statuses(repair, &topology);
    let mut copies = databases.iter().flat_map(|db| &db.shards).flat_map(|shard| &shard.copies);
    let healthy = problems.is_empty()
        && nodes.iter().all(|node| node.state == "up")
        && copies.all(|copy| copy.state == "in_sync");
    let stray = |(node, name, why): (_, _, Stray)| StrayCopy { node, name, reason: why.to_string() };
    let strays = repair.checker.strays.sure(&topology).into_iter().map(stray).collect();
    let (map_version, all_databases) = (topology.map.version, all.into_iter().collect());
    Status { map_version, healthy, problems, proxies, nodes, databases, all_databases, strays }
}

async fn catalogue_problems(repair: &Repair, topology: &Topology) -> Vec<String> {
    let catalogue = &repair.catalogue;
    catalogue.until_map_is_newest().await;
    let mut problems = Vec::from_iter(catalogue.authority().err().map(|why| why.to_string()));
    for node in topology.map.nodes.keys().filter(|node| topology.is_up(node)) {
        // Any other fault is that of a node which is going down or coming back, and shows in its state.
        if let Some(fault @ (Fault::Refused(_) | Fault::Garbage(_))) = catalogue.fault_of(node)
            && !fault.is_failed_login()
            && catalogue.require_access() != Err(Powerless::LoginRefused)
        {
            problems.push(format!("The catalogue on {node} cannot be read: {fault}"));
        }
    }
    // Clusters may share nodes if their copies have different names.
    let is_foreign = |why: &Stray| *why == Stray::OtherCluster;
    let is_ours_empty = !catalogue.is_partial() && catalogue.existing().iter().all(DbName::is_system);
    for (node, found) in repair.checker.strays.all(topology) {
        let others = found.clusters;
        if found.copies.values().any(is_foreign) || (is_ours_empty && !others.is_empty()) {
            problems.push(format!(
                "Node {node} has the data of another cluster ({}), which is left alone. If its map was lost, see `sectional map recover`.",
                others.join(", ")
            ));
        }
    }
    problems
}

async fn shard_status(repair: &Repair, topology: &Topology, db: &DbName, shard: &Shard) -> ShardStatus {
    let (states, all) = (&repair.states, topology.copies(db, shard, &repair.catalogue.nodes.login));
    let look = async |copy: &Copy| {
        let (info, condition) =
            tokio::join!(copy.at.get("").parse::<Value>(), repair.checker.check(copy, Depth::Any));
        (info, condition.unwrap_or(Condition::Unsettled))
    };
    let looks = join_all(all.iter().map(look)).await;
    let up: Vec<(&Copy, CopyId, &Value)> = all
        .iter()
        .zip(&looks)
        .filter_map(|(copy, (info, condition))| {
            Some((copy, condition.ids()?.0, &info.as_ref().ok()?["update_seq"]))
        })
        .collect();
    let agree =
        repair.memory.still_agree(states, &Vec::from_iter(up.iter().map(|(copy, _, seq)| (*copy, *seq))));
    // Nothing else would see to a database that only this has loaded.
    if all.iter().any(|copy| matches!(states.state(copy), State::Missed | State::Unproven)) {
        repair.touch(db, crate::Urgency::Now);
    }
    let first_copy = up.iter().map(|(copy, ..)| *copy).min_by_key(|copy| states.state(copy).rank());
    let is_first = |copy: &Copy| first_copy.is_some_and(|first_copy| first_copy.node == copy.node);
    let mut copies = Vec::new();
    for (copy, (info, condition)) in all.iter().zip(&looks) {
        let (id, mut lag) = (condition.ids().map_or(0, |(id, _)| id), info.is_ok().then_some(0));
        // Copies are synced through the first copy, so only pairs that include it have checkpoints.
        for (other, other_id, _) in up
            .iter()
            .filter(|(other, ..)| !agree && other.node != copy.node && (is_first(copy) || is_first(other)))
        {
            lag = lag
                .zip(repair::lag((other, *other_id), (copy, id)).await.ok())
                .map(|(so_far, lag)| so_far.max(lag));
        }
        let (problem, judged) =
            (states.mark_of(db, &copy.node).and_then(|mark| mark.problem), states.state(copy));
        let state = match (info, condition, judged) {
            (Err(fault), ..) if fault.is_no_database() => "missing",
            (Err(_), ..) => "down",
            (_, Condition::Missing | Condition::Stray(_), _) => "missing",
            (_, Condition::Filling { .. } | Condition::Blank | Condition::Outdated, _) => "filling",
            _ if matches!(problem, Some(Problem::Refuses(_))) && lag != Some(0) => "refused",
            (.., State::Current) if lag == Some(0) => "in_sync",
            _ => "behind",
        };
        let reason = match (judged, lag) {
            (State::Current, None) => Some("its lag could not be counted".into()),
            (State::Current, _) => None,
            _ => Some(judged.to_string()),
        };
        let info = info.as_ref().ok().inspect(|info| repair.memory.note_size(copy, info));
        copies.push(CopyStatus {
            node: copy.node.clone(),
            state: state.into(),
            docs: info.and_then(|info| info["doc_count"].as_u64()),
            bytes: info.and_then(bytes_of),
            lag,
            problem: problem.map(|problem| problem.to_string()).or(reason.filter(|_| state != "down")),
        });
    }
    ShardStatus { range: shard.range, phase: shard.phase, copies }
}

/// Reports nodes that differ in their admins or cookie secret. A login holds on all only if they agree.
async fn unshared_settings(catalogue: &Catalogue, topology: &Topology) -> Vec<String> {
    let sections = ["admins", "cookie secret"].into_iter().zip(catalogue.nodes.kind().login_settings());
    let roots: Vec<(NodeId, Endpoint)> = topology.roots(&catalogue.nodes.login);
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
