//! Jobs that replace copies with others: submitting, listing and cancelling them.

mod carry;
pub mod plan;
mod runner;
mod state;
mod switch;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use sectional_core::{DbName, Layout, Map, Node, NodeId, Refusal, Shard};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use runner::start;
pub use state::{Job, Limits, Stage, State, Step, forget_database, stop_copying};

use self::plan::{Goal, Inventory, Order, Plan, Size};
use self::state::FORMAT;
use crate::client::Server;
use crate::{Cluster, Fault, Topology, probe, status, unix_millis};

/// Finished jobs that stay listed.
const HISTORY: usize = 20;

/// What the owner knows of a running job beyond its stored state.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    pub copied: u64,
    /// The fault that it is waiting out.
    pub waiting_for: Option<String>,
    /// The longest that it has held writes, in milliseconds.
    pub longest_hold_ms: u64,
}

pub(crate) type Board = Mutex<BTreeMap<String, Progress>>;

/// A job as it is listed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub id: String,
    pub title: String,
    pub state: State,
    pub created: u64,
    pub step: Option<Step>,
    pub documents: u64,
    pub error: Option<String>,
    #[serde(flatten)]
    pub progress: Progress,
}

impl Cluster {
    pub async fn jobs(&self) -> Vec<Listing> {
        let shared = self.shared_by_owner("jobs").await.and_then(|board| serde_json::from_value(board).ok());
        let mut board: BTreeMap<String, Progress> = shared.unwrap_or_else(|| self.progress.lock().clone());
        let list = |Job { id, title, state, created, step, documents, error, .. }| Listing {
            progress: board.remove(&id).unwrap_or_default(),
            id,
            title,
            state,
            created,
            step,
            documents,
            error,
        };
        Job::all(&self.topology().map).into_iter().map(list).collect()
    }

    /// Plans an order, and unless it is a dry run or there is nothing to do, starts it as a job.
    pub async fn submit(
        &self,
        order: &Order,
        limits: Limits,
        dry_run: bool,
    ) -> Result<(Plan, Option<String>), Refusal> {
        if !(1..=64).contains(&limits.concurrency) || limits.rate == Some(0) {
            return Err(Refusal::bad_request("concurrency must be from 1 to 64, and rate at least 1."));
        }
        if limits.max_hold_ms.is_some_and(|hold| !(1..=10_000).contains(&hold)) {
            return Err(Refusal::bad_request("The longest hold must be from 1 to 10,000 ms."));
        }
        let topology = self.topology();
        let plan = plan::plan(&topology.map, &self.inventory(&topology, order.db()).await?, order)?;
        if let Order::Replace { node, url } = order {
            self.check_new_node(node, &Node { url: url.clone(), zone: None }).await?;
        }
        check_no_overlap(&topology.map, &plan.goal)?;
        if dry_run || plan.goal == Goal::default() {
            return Ok((plan, None));
        }
        let job = Job {
            format: FORMAT,
            id: crate::random_uuid()[..8].into(),
            title: plan.title.clone(),
            state: State::Queued,
            created: unix_millis(),
            limits,
            goal: plan.goal.clone(),
            step: None,
            documents: plan.changes.iter().map(|change| change.documents).sum(),
            ending: None,
            error: None,
        };
        let enlist = |map: &mut Map| {
            check_no_overlap(map, &job.goal)?;
            let same = |db: &DbName| map.layout(db) == topology.map.layout(db);
            if !job.goal.databases.keys().all(same) || map.default != topology.map.default {
                return Err(Refusal::new(
                    409,
                    "conflict",
                    "The map changed while the job was planned. Try again.",
                ));
            }
            let over: Vec<String> =
                Job::all(map).into_iter().filter(|job| job.state.is_over()).map(|job| job.id).collect();
            map.jobs
                .retain(|job| !over[..over.len().saturating_sub(HISTORY)].iter().any(|id| job["id"] == **id));
            job.store(map);
            Ok(())
        };
        self.change_map(enlist).await?;
        Ok((plan, Some(job.id)))
    }

    /// A step that has switched is finished first. Any other is undone.
    pub async fn cancel(&self, id: &str) -> Result<(), Refusal> {
        let edit = |map: &mut Map| {
            let mut job = Job::find(map, id)?;
            if job.state.is_over() {
                return Err(Refusal::new(409, "conflict", format!("The job is already {}.", job.state)));
            }
            job.ending.get_or_insert(State::Cancelled);
            job.turn_back(map);
            job.store(map);
            Ok(())
        };
        self.change_map(edit).await
    }

    async fn check_new_node(&self, name: &NodeId, node: &Node) -> Result<(), Refusal> {
        let unfit = |cause: String| Refusal::bad_request(format!("Node {name} at {}: {cause}", node.url));
        let server: Arc<Server> = Server::new(self.http.clone(), node.url.to_string(), None);
        let welcome = probe::welcome(self, &server).await.map_err(|fault| unfit(fault.to_string()))?;
        probe::check_kind(self, welcome).map_err(unfit)
    }

    /// Adds a node that answers and fits. It holds no shard until something is moved there.
    pub async fn add_node(&self, name: &NodeId, node: Node) -> Result<(), Refusal> {
        self.check_new_node(name, &node).await?;
        let add = |map: &mut Map| match map.nodes.insert(name.clone(), node.clone()) {
            Some(old) if old != node => {
                Err(Refusal::new(409, "conflict", format!("There is already a node {name}.")))
            }
            _ => Ok(()),
        };
        self.change_map(add).await
    }

    /// The size of each shard, of one database or of all.
    async fn inventory(&self, topology: &Topology, only: Option<&DbName>) -> Result<Inventory, Fault> {
        let mut dbs = self.databases(topology, &self.login).await?;
        dbs.retain(|db| !db.is_system() && only.is_none_or(|only| only == db));
        let mut inventory = Inventory::new();
        for db in dbs {
            let sizes: Vec<_> = topology
                .map
                .layout(&db)
                .shards
                .iter()
                .map(|shard| self.size_of(topology, &db, shard))
                .collect();
            let sizes = stream::iter(sizes).buffered(8).collect().await;
            inventory.insert(db, sizes);
        }
        Ok(inventory)
    }

    async fn size_of(&self, topology: &Topology, db: &DbName, shard: &Shard) -> Size {
        for (_, copy) in self.ranked(topology, db, shard, &self.login) {
            if let Ok(info) = copy.at.get("").parse::<Value>().await {
                let count = |name: &str| info[name].as_u64().unwrap_or(0);
                return Size {
                    documents: count("doc_count") + count("doc_del_count"),
                    bytes: status::bytes_of(&info).unwrap_or(0),
                };
            }
        }
        Size::default()
    }
}

fn check_no_overlap(map: &Map, goal: &Goal) -> Result<(), Refusal> {
    let touches = |job: &Job, db: &DbName| {
        job.goal.databases.contains_key(db) || job.step.as_ref().is_some_and(|step| step.db == *db)
    };
    let overlaps = |job: &Job| {
        job.goal.is_cluster_wide()
            || goal.is_cluster_wide()
            || goal.databases.keys().any(|db| touches(job, db))
    };
    match Job::all(map).iter().find(|job| !job.state.is_over() && overlaps(job)) {
        Some(job) => Err(Refusal::new(
            409,
            "conflict",
            format!("Job {} ({}) overlaps with this one. Wait for it, or cancel it.", job.id, job.title),
        )),
        None => Ok(()),
    }
}

/// The layout that a job is changing. From here on the database has one of its own.
fn own_layout<'a>(map: &'a mut Map, db: &DbName) -> &'a mut Layout {
    map.databases.entry(db.clone()).or_insert_with(|| map.default.clone())
}
