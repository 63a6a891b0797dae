//! A job as the map stores it.

use std::collections::BTreeMap;
use std::fmt;

use sectional_core::map::NodeUrl;
use sectional_core::{DbName, Layout, Map, NodeId, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::cutover::{Stage, Step};
use super::regrouping::Regrouping;

pub(crate) const FORMAT: u32 = 1;
/// The format of a job while it has more than one step.
const SEVERAL_STEPS: u32 = 2;
/// The format of a job while it has groups to move.
const WITH_GROUPS: u32 = 3;

/// Where a job is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Submitted, and not yet begun.
    Queued,
    /// Begun, and not yet over.
    Running,
    /// The goal was reached.
    Done,
    /// A fault ended the job. The job's `error` says which.
    Failed,
    /// An operator ended the job.
    Cancelled,
}

impl State {
    /// Every state.
    pub const ALL: [State; 5] = [State::Queued, State::Running, State::Done, State::Failed, State::Cancelled];

    /// Whether the job has ended: done, failed or cancelled.
    pub fn is_over(self) -> bool {
        !matches!(self, State::Queued | State::Running)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The operator's settings for one job.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Whether a database that is already on the target is caught up, and not refused as being in
    /// the way. The default is false.
    pub seeded: bool,
    /// The most changes copied in a second, for the whole job. By default there is no limit.
    pub rate: Option<u64>,
    /// How many shards are copied at once, and switched together. The default is 2.
    pub concurrency: usize,
    /// The longest that writes are held at a switch, in milliseconds. By default it is 800 in the first try, and
    /// doubles with each further one, up to 6,400.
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
    /// The layout that each of these databases is to have.
    pub databases: BTreeMap<DbName, Layout>,
    /// A new default layout, which every database that has the old one moves to.
    pub default: Option<Layout>,
    /// What is to become of the groups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub groups: Option<Regrouping>,
    /// A node to take out of the map at the end.
    pub remove: Option<NodeId>,
    /// A node to give a new address, and to refill there.
    pub replace: Option<(NodeId, NodeUrl)>,
}

impl Goal {
    /// Whether the goal changes the default layout, the groups or a node, and not only named databases.
    pub fn is_cluster_wide(&self) -> bool {
        self.default.is_some() || self.groups.is_some() || self.remove.is_some() || self.replace.is_some()
    }
}

/// A job as the map stores it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    /// The version of the stored form: 1, 2 while `more_steps` is not empty, and 3 while the goal has `groups`.
    pub format: u32,
    /// The random id by which operators name the job.
    pub id: String,
    /// What the job does, in words for operators.
    pub title: String,
    /// The database that the job was ordered for, unless it was ordered for nodes or for all databases.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<DbName>,
    /// Where the job is in its life.
    pub state: State,
    /// When the job was submitted, in milliseconds since the Unix epoch.
    pub created: u64,
    /// The operator's settings for the job.
    pub limits: Limits,
    /// What is still to be brought about.
    pub goal: Goal,
    /// The step in progress, if there is one.
    pub step: Option<Step>,
    /// The steps on other databases that run beside `step`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_steps: Vec<Step>,
    /// Documents to copy, as planned.
    pub documents: u64,
    /// The state in which the job is to end, as soon as its step is tidied up.
    pub ending: Option<State>,
    /// Why the job failed, if it did.
    pub error: Option<String>,
}

impl Job {
    /// The map's jobs, without those that are malformed or in a format that this release does not know.
    pub fn all(map: &Map) -> Vec<Job> {
        map.jobs
            .iter()
            .filter_map(|job| Job::deserialize(job).ok())
            .filter(|job| matches!(job.format, FORMAT | SEVERAL_STEPS | WITH_GROUPS))
            .collect()
    }

    /// The job with this id, or a 404 if the map has none that can be read.
    pub fn find(map: &Map, id: &str) -> Result<Job, Refusal> {
        let stored = map.jobs.iter().find(|job| job["id"] == id);
        stored
            .and_then(|job| Job::deserialize(job).ok())
            .ok_or_else(|| Refusal::not_found("There is no such job."))
    }

    pub(crate) fn store(mut self, map: &mut Map) {
        if self.step.is_none() {
            self.step = self.more_steps.pop();
        }
        self.format = match (&self.goal.groups, &self.more_steps[..]) {
            (Some(_), _) => WITH_GROUPS,
            (None, []) => FORMAT,
            (None, _) => SEVERAL_STEPS,
        };
        match map.jobs.iter_mut().find(|job| job["id"] == *self.id) {
            Some(stored) => *stored = json!(self),
            None => map.jobs.push(json!(self)),
        }
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = &Step> {
        self.step.iter().chain(&self.more_steps)
    }

    /// Moves the step on `db` into `step`, and all others into `more_steps`. `step` is `None` if
    /// the job is not at work on `db`.
    pub(crate) fn turn_to(&mut self, db: &DbName) {
        self.more_steps.extend(self.step.take());
        self.step =
            self.more_steps.iter().position(|step| step.db == *db).map(|at| self.more_steps.remove(at));
    }

    /// The job as if it concerned `db` alone. This avoids cloning a goal that has thousands of databases.
    pub(crate) fn part_for(&self, db: &DbName) -> Job {
        let databases = self.goal.databases.get(db).map(|layout| (db.clone(), layout.clone()));
        let goal = Goal {
            databases: databases.into_iter().collect(),
            remove: self.goal.remove.clone(),
            ..Goal::default()
        };
        Job {
            id: self.id.clone(),
            title: self.title.clone(),
            subject: self.subject.clone(),
            limits: self.limits.clone(),
            goal,
            step: self.steps().find(|step| step.db == *db).cloned(),
            more_steps: Vec::new(),
            error: self.error.clone(),
            ..*self
        }
    }

    /// Whether the job has work left on a database.
    pub(crate) fn touches(&self, db: &DbName) -> bool {
        let has_work = self.goal.databases.contains_key(db) || self.steps().any(|step| step.db == *db);
        has_work && !self.state.is_over()
    }

    pub(crate) fn set_stage(&mut self, stage: Stage) {
        self.step.iter_mut().for_each(|step| step.stage = stage);
    }

    /// Gives up each step that is not past the point of no return.
    pub(crate) fn turn_back(&mut self, map: &mut Map) {
        self.step.iter_mut().chain(&mut self.more_steps).for_each(|step| step.turn_back(map));
    }
}

/// Takes a database that is being deleted out of the map and its jobs. Each job then deletes the
/// copies that it had made. One that was ordered for this database fails, and any other goes on without it.
pub fn forget_database(map: &mut Map, db: &DbName) {
    for mut job in Job::all(map).into_iter().filter(|job| job.touches(db)) {
        if job.subject.as_ref() == Some(db) && job.ending.is_none() {
            job.ending = Some(State::Failed);
            job.error = Some(format!("The database {db} was deleted meanwhile."));
        }
        job.goal.databases.remove(db);
        job.turn_to(db);
        job.set_stage(Stage::Clean);
        job.store(map);
    }
    map.databases.remove(db);
    map.on_every_node.remove(db);
}
