//! The state of a cluster of any size in a few lines: its nodes, its totals, and only what is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, NodeId};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::load;
use super::{DbStatus, NodeStatus, SetAside, WorkerStatus, db_status, listed, node_statuses, problems};
use crate::copies::repair::Repair;
use crate::databases::lifecycle::Lifecycle;
use crate::nodes::topology::Topology;
use crate::operator::vitals::{LastVitals, NodeVitals, Vitals};
use crate::protocol::copy_state::State;
use crate::protocol::job::Job;
use crate::protocol::repair::Urgency;
use crate::record::map_store::{EtcdMember, ProxyStatus};

/// With at most this many copies in the cluster, a summary always asks the nodes about each.
const FEW_COPIES: usize = 100;
const MOST_TROUBLES: usize = 20;

/// What `sectional status` shows.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// Whether `in_sync` holds, and there is no warning.
    pub healthy: bool,
    /// Whether every node is up, no copy is known to lack anything, and there is no problem.
    pub in_sync: bool,
    /// What is lost or running out, though all is still served, as sentences for an operator.
    pub warnings: Vec<String>,
    /// Whether the nodes were asked about every copy of the `measured` databases. Otherwise the summary is what the sidecar remembers.
    pub compared: bool,
    /// The version of the map that this proxy routes by.
    pub map_version: u64,
    /// What is wrong with the cluster as a whole, as sentences for an operator.
    pub problems: Vec<String>,
    /// How many proxies are alive.
    pub proxies: usize,
    /// Every proxy that has joined and has not been forgotten, the owner first. It is empty if etcd does not answer.
    pub hosts: Vec<ProxyStatus>,
    /// The members of etcd that this proxy knows.
    pub etcd: Vec<EtcdMember>,
    /// How many of the owner's replications are in each state, if that is known.
    pub replications: Option<BTreeMap<String, usize>>,
    /// How many seconds ago the last backup of all databases ended, if there has been one.
    pub backup_age: Option<u64>,
    /// Every node of the map, by name.
    pub nodes: Vec<NodeSummary>,
    /// How many databases there are. Of a catalogue that is too large for the sidecar's memory, it is the last count, and 0
    /// until the first.
    pub databases: usize,
    /// How many databases `documents` and `bytes` cover: all, or of such a catalogue those that are in use.
    #[serde(default)]
    pub measured: usize,
    /// The number of documents, with each shard counted once. This and `bytes` are as they were when each
    /// copy was last looked at.
    pub documents: u64,
    /// The size on disk of all copies together.
    pub bytes: u64,
    /// How many databases have a trouble. `troubles` has the first few.
    pub troubled: usize,
    /// At most 20 troubles, the gravest first.
    pub troubles: Vec<Trouble>,
    /// How many databases have yet to be compared, since the sidecar started or a node came back.
    pub unseen: usize,
    /// How many databases wait for a sync, most of them only to bring its checkpoints up to date.
    pub backlog: usize,
    /// How many copies no record accounts for.
    pub strays: usize,
    /// The documents that copies which were too far behind had, and the others lack.
    #[serde(default)]
    pub set_aside: Vec<SetAside>,
    /// The sidecar's background workers, by name.
    #[serde(default)]
    pub workers: Vec<WorkerStatus>,
    /// Of the reads that members may share, how many this sidecar has answered from memory.
    #[serde(default)]
    pub reads_from_memory: u64,
    /// How many of them needed a node.
    #[serde(default)]
    pub reads_from_nodes: u64,
}

/// A node, and what it holds of all databases.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeSummary {
    /// The node's name, address and state.
    #[serde(flatten)]
    pub status: NodeStatus,
    /// How many databases have a copy on the node.
    pub databases: usize,
    /// How many copies the node has: those that the map puts there, without those that have yet to be filled.
    pub copies: usize,
    /// The size on disk of those copies, as last seen.
    pub bytes: u64,
    /// How many of those bytes compactions would free.
    pub garbage: u64,
    /// Its disk, and what it is working on.
    #[serde(flatten)]
    pub vitals: NodeVitals,
    /// In how many databases the node is not in sync.
    pub behind: usize,
}

/// What is wrong with one database. Copies on a node that is down count only if no other is left.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trouble {
    /// The database that has the trouble.
    pub db: DbName,
    /// The node whose copy has the trouble, or `None` if no single node is to blame.
    pub node: Option<NodeId>,
    /// A copy's state, as in `CopyStatus`.
    pub state: String,
    /// How many revisions the copy lacks. It is known only if the copies were compared.
    pub lag: Option<usize>,
    /// The cause, if one is known.
    pub problem: Option<String>,
}

/// What the sidecar knows to be wrong with a database, without asking.
fn remembered(repair: &Repair, topology: &Topology, db: &DbName) -> Vec<Trouble> {
    let trouble = |node: NodeId| {
        let problem = repair.states.mark_of(db, &node).and_then(|mark| mark.problem);
        let problem = problem.map_or_else(|| State::Missed.to_string(), |problem| problem.to_string());
        Trouble {
            db: db.clone(),
            node: Some(node),
            state: "behind".into(),
            lag: None,
            problem: Some(problem),
        }
    };
    repair.states.marked_nodes(db).into_iter().filter(|node| topology.is_up(node)).map(trouble).collect()
}

/// One trouble for each node that is up and has a copy which is not in sync.
fn found(topology: &Topology, DbStatus { name, shards }: DbStatus) -> Vec<Trouble> {
    let copies = shards.into_iter().flat_map(|shard| shard.copies);
    let mut wrong =
        Vec::from_iter(copies.filter(|copy| copy.state != "in_sync" && topology.is_up(&copy.node)));
    // The map below keeps each node's last entry, so the worst copy is sorted last.
    wrong.sort_by_key(|copy| (copy.state != "behind", copy.lag));
    let wrong = wrong.into_iter();
    let by_node = BTreeMap::from_iter(wrong.map(|copy| (copy.node, (copy.state, copy.lag, copy.problem))));
    let trouble =
        |(node, (state, lag, problem))| Trouble { db: name.clone(), node: Some(node), state, lag, problem };
    by_node.into_iter().map(trouble).collect()
}

/// Asks the nodes about every copy. Only the databases that have changed since they agreed are compared.
async fn compare(
    repair: &Repair,
    topology: &Topology,
    dbs: &[DbName],
    since: Instant,
    known: &mut BTreeMap<DbName, Vec<Trouble>>,
) {
    let unchanged = repair.memory.unchanged(topology, &repair.catalogue.nodes.login, dbs, since).await;
    let is_doubtful = |db: &&DbName| !unchanged.contains(*db) || known.contains_key(*db);
    let looks = Vec::from_iter(dbs.iter().filter(is_doubtful).map(|db| db_status(repair, topology, db)));
    let mut looks = stream::iter(looks).buffer_unordered(4);
    while let Some(status) = looks.next().await {
        let db = status.name.clone();
        known.remove(&db);
        let troubles = found(topology, status);
        if !troubles.is_empty() {
            repair.touch(&db, Urgency::Now);
            known.insert(db, troubles);
        }
    }
}

fn warnings(hosts: &[ProxyStatus], vitals: &Vitals) -> Vec<String> {
    let mut warnings = Vec::new();
    for lost in hosts.iter().filter(|proxy| !proxy.is_up) {
        let host = &lost.host;
        warnings
            .push(format!("The proxy on {host} is lost. Start it, or run `sectional proxy forget {host}`."));
    }
    for EtcdMember { url, problem } in &vitals.etcd {
        if let Some(problem) = problem {
            warnings.push(format!("The etcd member {url} cannot be used: {problem}"));
        }
    }
    for (node, NodeVitals { disk, .. }) in &vitals.nodes {
        if disk.as_ref().is_some_and(|disk| disk.free < disk.size / 10) {
            warnings.push(format!("Less than a tenth of the disk of {node} is free."));
        }
    }
    warnings
}

/// With `compares`, or with few copies, the nodes are asked about every copy. What they said
/// within `max_age` is not asked again.
pub(crate) async fn summarize(
    repair: &Repair,
    lifecycle: &Lifecycle,
    (workers, vitals): (Vec<WorkerStatus>, &LastVitals),
    compares: bool,
    max_age: Duration,
) -> Summary {
    let since = Instant::now().checked_sub(max_age).unwrap_or_else(Instant::now);
    let (catalogue, topology) = (&repair.catalogue, repair.catalogue.nodes.topology());
    let (mut problems, hosts, vitals) =
        tokio::join!(problems(repair, &topology), catalogue.maps.roster(), vitals.get(catalogue));
    let hosts = hosts.unwrap_or_default();
    let mut dbs = listed(lifecycle, catalogue, (0, "", FEW_COPIES + 1), &mut problems).await;
    let is_large = catalogue.is_partial() && dbs.len() > FEW_COPIES;
    if is_large {
        dbs = catalogue.existing().into_iter().filter(|db| catalogue.is_in_use(db)).collect();
        dbs.extend(repair.states.all_marks().into_keys());
        let lost =
            topology.map.usual_shards().find(|(_, nodes)| !nodes.iter().any(|node| topology.is_up(node)));
        problems.extend(lost.map(|(_, nodes)| {
            format!(
                "Some databases have copies only on {}, of which none is up.",
                Vec::from_iter(nodes.iter().map(NodeId::as_str)).join(", ")
            )
        }));
    }
    let mut dbs = Vec::from_iter(dbs);
    let _loaded = load(catalogue, &mut dbs, &mut problems).await;
    dbs.retain(|db| {
        db.as_str() != DbName::NODE_LOG && catalogue.view(db).is_none_or(|view| view.record.exists())
    });
    let mut troubles =
        BTreeMap::from_iter(dbs.iter().map(|db| (db.clone(), remembered(repair, &topology, db))));
    for db in repair.waiting() {
        if let Some(none) =
            troubles.get_mut(&db).filter(|known| known.is_empty() && topology.layout(&db).n() > 1)
        {
            none.push(Trouble {
                db,
                node: None,
                state: "behind".into(),
                lag: None,
                problem: Some("a sync is due".into()),
            });
        }
    }
    troubles.retain(|_, known| !known.is_empty());
    let shards = |db: &DbName| &topology.layout(db).shards;
    let compared = compares
        || (!is_large
            && dbs.iter().flat_map(shards).map(|shard| shard.copies.len()).sum::<usize>() <= FEW_COPIES);
    if compared {
        compare(repair, &topology, &dbs, since, &mut troubles).await;
    }

    let blank = |status: NodeStatus| {
        let (name, vitals) =
            (status.name.clone(), vitals.nodes.get(&status.name).cloned().unwrap_or_default());
        (name, NodeSummary { status, databases: 0, copies: 0, bytes: 0, garbage: 0, vitals, behind: 0 })
    };
    let open_jobs = Job::all(&topology.map).into_iter().filter(|job| !job.state.is_over());
    let refilled = Vec::from_iter(open_jobs.filter_map(|job| Some(job.goal.replace?.0)));
    // A copy that nobody has looked at is taken to be there, unless its node is new.
    let is_there = |db: &DbName, range, node: &NodeId| {
        let state = |view| repair.states.state_at(view, (db, range, node), topology.health(node));
        match catalogue.view(db).as_deref().map(state) {
            Some(State::Unfit(_)) => false,
            None | Some(State::Unchecked | State::Down) => !refilled.contains(node),
            Some(_) => true,
        }
    };
    let mut nodes = BTreeMap::from_iter(node_statuses(repair, &topology).into_iter().map(blank));
    let (mut documents, mut unseen) = (0, 0);
    for db in &dbs {
        let (mut holders, mut is_seen) = (BTreeSet::new(), true);
        for shard in shards(db) {
            let mut most = None;
            for name in shard.copies.iter().filter(|name| is_there(db, shard.range, name)) {
                let (Some(node), size) = (nodes.get_mut(name), repair.memory.size_of(db, shard.range, name))
                else {
                    continue;
                };
                node.databases += usize::from(holders.insert(name));
                node.copies += 1;
                node.bytes += size.map_or(0, |size| size.bytes);
                node.garbage += size.map_or(0, |size| size.garbage);
                most = most.max(size.map(|size| size.docs));
            }
            (documents, is_seen) = (documents + most.unwrap_or(0), is_seen && most.is_some());
            if !shard.copies.iter().any(|node| topology.is_up(node)) {
                let problem = Some(format!("no copy of {} is up", shard.range));
                let lost = Trouble { db: db.clone(), node: None, state: "down".into(), lag: None, problem };
                troubles.insert(db.clone(), vec![lost]);
            }
        }
        unseen += usize::from(!is_seen && !compared && !repair.has_seen_all.load(Ordering::Relaxed));
    }
    let mut databases = dbs.len();
    if is_large {
        let census = catalogue.census().unwrap_or_default();
        for (name, node) in nodes.iter_mut().filter(|(name, _)| !refilled.contains(name)) {
            (node.databases, node.copies) = census.nodes.get(name).copied().unwrap_or_default();
        }
        databases = census.databases;
        let compared = repair.states.doubts().values().map(|doubt| doubt.compared).min();
        unseen = compared.map_or(unseen, |compared| databases.saturating_sub(compared).max(1));
    }
    for name in troubles.values().flatten().filter_map(|trouble| trouble.node.as_ref()) {
        nodes.get_mut(name).into_iter().for_each(|node| node.behind += 1);
    }
    let troubled = troubles.len();
    let mut troubles = Vec::from_iter(troubles.into_values().flatten());
    troubles.sort_by_key(|trouble| {
        (
            trouble.state != "down",
            trouble.state == "behind",
            trouble.node.is_none(),
            trouble.problem.as_ref().is_none_or(|problem| *problem == State::Missed.to_string()),
        )
    });
    troubles.truncate(MOST_TROUBLES);
    let in_sync =
        problems.is_empty() && troubled + unseen == 0 && nodes.values().all(|node| node.status.state == "up");
    let warnings = warnings(&hosts, &vitals);
    Summary {
        healthy: in_sync && warnings.is_empty(),
        in_sync,
        warnings,
        compared,
        map_version: topology.map.version,
        problems,
        proxies: hosts.iter().filter(|proxy| proxy.is_up).count(),
        hosts,
        etcd: vitals.etcd.clone(),
        replications: None,
        backup_age: catalogue.last_backup().map(|ended| crate::unix_millis().saturating_sub(ended) / 1000),
        databases,
        measured: dbs.len(),
        documents,
        bytes: nodes.values().map(|node| node.bytes).sum(),
        nodes: nodes.into_values().collect(),
        troubled,
        troubles,
        unseen,
        backlog: repair.backlog(),
        strays: repair.checker.strays.sure(&topology).len(),
        set_aside: repair.checker.strays.asides(&topology),
        workers,
        reads_from_memory: 0,
        reads_from_nodes: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_with_less_than_a_tenth_free_is_named() {
        let with = |free: u64| {
            let disk = Some(crate::operator::vitals::Disk { mount: "/".into(), free, size: 1000 });
            let nodes = [("a".parse().unwrap(), NodeVitals { disk, ..NodeVitals::default() })].into();
            warnings(&[], &Vitals { nodes, etcd: Vec::new() })
        };
        assert_eq!([with(100), with(99)].concat(), ["Less than a tenth of the disk of a is free."]);
    }
}
