//! Jobs that replace copies with others: their stored state, and submitting, listing and cancelling them.

mod carry;
pub mod plan;
mod runner;
mod switch;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use sectional_core::{DbName, Layout, Map, Node, NodeId, Range, Refusal, Shard};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use runner::start;

use self::plan::{Goal, Inventory, Order, Plan, Size};
use crate::client::Server;
use crate::{Cluster, Fault, Topology, probe, status, unix_millis};

const FORMAT: u32 = 1;
/// Finished jobs that stay listed.
const HISTORY: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Queued,
    Running,
    Done,
    Failed,
    Cancelled,
}

impl State {
    pub const ALL: [State; 5] = [State::Queued, State::Running, State::Done, State::Failed, State::Cancelled];

    pub fn is_over(self) -> bool {
        !matches!(self, State::Queued | State::Running)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The points at which a step can be taken up again. Each can be run any number of times.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Create the targets, fill them, and build their views.
    Copy,
    /// Hold writes, copy the last of them, and change the map. That change is the point of no return.
    Switch,
    /// Bring over anything that reached the old copies late, and verify the targets.
    Verify,
    /// Delete whichever of the step's copies the map does not use: the old ones, or after a
    /// failure the new.
    Clean,
}

/// Replacing some shards of one database with others that cover the same ranges.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub db: DbName,
    pub from: Vec<Shard>,
    pub to: Vec<Shard>,
    pub stage: Stage,
}

impl Step {
    fn only_in(these: &[Shard], those: &[Shard]) -> Vec<(Range, NodeId)> {
        let all = these.iter().flat_map(|shard| shard.copies.iter().map(|node| (shard.range, node.clone())));
        all.filter(|(range, node)| {
            !those.iter().any(|shard| shard.range == *range && shard.copies.contains(node))
        })
        .collect()
    }

    /// The copies that the step makes.
    pub fn targets(&self) -> Vec<(Range, NodeId)> {
        Step::only_in(&self.to, &self.from)
    }

    /// The copies that it retires.
    pub fn retired(&self) -> Vec<(Range, NodeId)> {
        Step::only_in(&self.from, &self.to)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Catch up a database that is already on the target, where it would otherwise be in the way.
    pub seeded: bool,
    /// Changes a second, for the whole job.
    pub rate: Option<u64>,
    /// Shards that are copied at once, and switched together.
    pub concurrency: usize,
    /// The longest that writes are held at a switch, if not the usual 800.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_hold_ms: Option<u64>,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { seeded: false, rate: None, concurrency: 2, max_hold_ms: None }
    }
}

/// A job as the map stores it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub format: u32,
    pub id: String,
    pub title: String,
    pub state: State,
    pub created: u64,
    pub limits: Limits,
    pub goal: Goal,
    pub step: Option<Step>,
    /// Documents to copy, as planned.
    pub documents: u64,
    /// Set when the job is to end as soon as its step is tidied up.
    pub ending: Option<State>,
    pub error: Option<String>,
}

impl Job {
    pub fn all(map: &Map) -> Vec<Job> {
        map.jobs
            .iter()
            .filter_map(|job| Job::deserialize(job).ok())
            .filter(|job| job.format == FORMAT)
            .collect()
    }

    pub fn find(map: &Map, id: &str) -> Result<Job, Refusal> {
        let stored = map.jobs.iter().find(|job| job["id"] == id);
        stored
            .and_then(|job| Job::deserialize(job).ok())
            .ok_or_else(|| Refusal::not_found("There is no such job."))
    }

    fn store(&self, map: &mut Map) {
        match map.jobs.iter_mut().find(|job| job["id"] == *self.id) {
            Some(stored) => *stored = json!(self),
            None => map.jobs.push(json!(self)),
        }
    }

    /// Gives up the step, unless it is past the point of no return.
    fn turn_back(&mut self, map: &mut Map) {
        if let Some(step) =
            self.step.as_mut().filter(|step| matches!(step.stage, Stage::Copy | Stage::Switch))
        {
            step.stage = Stage::Clean;
            switch::set_phase(map, step, sectional_core::Phase::Steady);
        }
    }
}

/// Makes jobs stop copying a database. If it is not deleted after all, they begin their step again.
pub fn stop_copying(map: &mut Map, db: &DbName) {
    for mut job in
        Job::all(map).into_iter().filter(|job| job.step.as_ref().is_some_and(|step| step.db == *db))
    {
        job.turn_back(map);
        job.store(map);
    }
}

/// Takes a database that is being deleted out of the map and its jobs. The job then deletes
/// the copies that it had made.
pub fn forget_database(map: &mut Map, db: &DbName) {
    for mut job in Job::all(map).into_iter().filter(|job| !job.state.is_over()) {
        job.goal.databases.remove(db);
        if let Some(step) = job.step.as_mut().filter(|step| step.db == *db) {
            step.stage = Stage::Clean;
        }
        job.store(map);
    }
    map.databases.remove(db);
}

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
