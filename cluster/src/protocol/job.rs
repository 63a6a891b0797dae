//! A job as the map stores it.

use std::collections::BTreeMap;
use std::fmt;

use sectional_core::map::NodeUrl;
use sectional_core::{DbName, Layout, Map, NodeId, Phase, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::cutover::{Stage, Step};

pub(crate) const FORMAT: u32 = 1;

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

/// What a job is to bring about. Parts are taken out as they are reached.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Goal {
    pub databases: BTreeMap<DbName, Layout>,
    /// A new default layout, which every database that has the old one moves to.
    pub default: Option<Layout>,
    /// A node to take out of the map at the end.
    pub remove: Option<NodeId>,
    /// A node to give a new address, and to refill there.
    pub replace: Option<(NodeId, NodeUrl)>,
}

impl Goal {
    pub fn is_cluster_wide(&self) -> bool {
        self.default.is_some() || self.remove.is_some() || self.replace.is_some()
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

    pub(crate) fn store(&self, map: &mut Map) {
        match map.jobs.iter_mut().find(|job| job["id"] == *self.id) {
            Some(stored) => *stored = json!(self),
            None => map.jobs.push(json!(self)),
        }
    }

    /// Whether the job has work left on a database.
    pub(crate) fn touches(&self, db: &DbName) -> bool {
        let has_work =
            self.goal.databases.contains_key(db) || self.step.as_ref().is_some_and(|step| step.db == *db);
        has_work && !self.state.is_over()
    }

    pub(crate) fn set_stage(&mut self, stage: Stage) {
        self.step.iter_mut().for_each(|step| step.stage = stage);
    }

    /// Gives up the step, unless it is past the point of no return.
    pub(crate) fn turn_back(&mut self, map: &mut Map) {
        if let Some(step) =
            self.step.as_mut().filter(|step| matches!(step.stage, Stage::Copy | Stage::Switch))
        {
            step.stage = Stage::Clean;
            step.set_phase(map, Phase::Steady);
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
