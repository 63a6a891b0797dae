//! What all jobs share: the handles, their progress, and how their stored state changes.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use sectional_core::{DbName, Map, NodeId, Range, Refusal};
use serde::{Deserialize, Serialize};

use super::amendments::{Amendment, Amendments, Haste};
use crate::Fault;
use crate::copies::repair::{Checker, Repair};
use crate::databases::lifecycle::Lifecycle;
use crate::nodes::copy::Copy;
use crate::nodes::topology::Topology;
use crate::process::host::Host;
use crate::protocol::cutover::Step;
use crate::protocol::job::{Job, State};
use crate::record::catalogue::{Catalogue, JOBS};

/// What the owner knows of a running job beyond its stored state.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    /// How many documents have been given to new copies. In a listing it is at most the job's `documents`.
    pub copied: u64,
    /// The fault that the job is waiting out.
    pub waiting_for: Option<String>,
    /// The longest that the job has held writes, in milliseconds.
    pub longest_hold_ms: u64,
}

/// A job as it is listed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    /// The id by which the job is cancelled.
    pub id: String,
    /// What the job does, such as `drain node5`.
    pub title: String,
    /// Whether the job is queued or running, or how it ended.
    pub state: State,
    /// When the job was submitted, in milliseconds since the Unix epoch.
    pub created: u64,
    /// The step in progress, or one of them if several databases move at once.
    pub step: Option<Step>,
    /// How many documents the plan expected to copy.
    pub documents: u64,
    /// Why the job failed.
    pub error: Option<String>,
    /// What the owner reports of the running job.
    #[serde(flatten)]
    pub progress: Progress,
}

pub(crate) struct Jobs {
    pub(super) catalogue: Arc<Catalogue>,
    pub(super) checker: Arc<Checker>,
    pub(super) repair: Arc<Repair>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) host: Arc<dyn Host>,
    pub(super) progress: Mutex<BTreeMap<String, Progress>>,
    pub(super) amendments: Amendments,
    /// The parsed jobs of the last topology that was asked for. Parsing a large goal takes milliseconds.
    parsed: Mutex<(Weak<Topology>, Vec<Arc<Job>>)>,
}

impl Jobs {
    pub fn new(repair: &Arc<Repair>, lifecycle: &Arc<Lifecycle>, host: &Arc<dyn Host>) -> Arc<Jobs> {
        Arc::new(Jobs {
            catalogue: repair.catalogue.clone(),
            checker: repair.checker.clone(),
            repair: repair.clone(),
            lifecycle: lifecycle.clone(),
            host: host.clone(),
            progress: Mutex::default(),
            amendments: Amendments::default(),
            parsed: Mutex::default(),
        })
    }

    /// Takes over the figures that earlier owners have posted.
    pub(super) async fn recall(&self) {
        for board in self.catalogue.ever_shared(JOBS).await {
            for (id, posted) in
                serde_json::from_value::<BTreeMap<String, Progress>>(board).unwrap_or_default()
            {
                self.report(&id, |progress| {
                    progress.copied = progress.copied.max(posted.copied);
                    progress.longest_hold_ms = progress.longest_hold_ms.max(posted.longest_hold_ms);
                });
            }
        }
    }

    pub async fn list(&self) -> Vec<Listing> {
        // The jobs themselves are in the map. Only their progress is the owner's to tell.
        let shared = self.catalogue.shared_by_owner(JOBS).await.ok().flatten();
        let shared = shared.and_then(|board| serde_json::from_value(board).ok());
        let is_running_them = self.amendments.tenure.lock().is_some();
        if shared.is_none() && !is_running_them {
            self.recall().await;
        }
        let board: BTreeMap<String, Progress> = shared.unwrap_or_else(|| self.progress.lock().clone());
        // A plan only estimates, and what is written meanwhile is copied too.
        let within_plan = |job: &Job| {
            let progress = board.get(&job.id).cloned().unwrap_or_default();
            let copied =
                if job.state == State::Done { job.documents } else { progress.copied.min(job.documents) };
            Progress { copied, ..progress }
        };
        let list = |job: &Arc<Job>| Listing {
            progress: within_plan(job),
            id: job.id.clone(),
            title: job.title.clone(),
            state: job.state,
            created: job.created,
            step: job.step.clone(),
            documents: job.documents,
            error: job.error.clone(),
        };
        self.stored_in(&self.catalogue.nodes.topology()).iter().map(list).collect()
    }

    pub(super) fn stored_in(&self, topology: &Arc<Topology>) -> Vec<Arc<Job>> {
        let (of, jobs) = &mut *self.parsed.lock();
        if !of.ptr_eq(&Arc::downgrade(topology)) {
            (*of, *jobs) =
                (Arc::downgrade(topology), Job::all(&topology.map).into_iter().map(Arc::new).collect());
        }
        jobs.clone()
    }

    /// A job as the present map has it, unless it is over.
    pub(super) fn open_job(&self, id: &str) -> Option<Arc<Job>> {
        self.stored_in(&self.catalogue.nodes.topology())
            .into_iter()
            .find(|job| job.id == id && !job.state.is_over())
    }

    pub(super) fn report<T>(&self, id: &str, edit: impl FnOnce(&mut Progress) -> T) -> T {
        edit(self.progress.lock().entry(id.into()).or_default())
    }

    /// The copies of a database at these places.
    pub(super) fn copies(&self, db: &DbName, places: Vec<(Range, NodeId)>) -> Vec<Copy> {
        let (topology, login) = (self.catalogue.nodes.topology(), &self.catalogue.nodes.login);
        places.iter().filter_map(|(range, node)| topology.copy(db, *range, node, login)).collect()
    }

    /// Changes a job and the map together. Fails with 409 if the stored job no longer matches `seen`. Returns
    /// the map's new version, which other proxies may not have yet.
    pub(super) async fn amend(
        &self,
        seen: &Job,
        edit: impl FnMut(&mut Job, &mut Map) + Send + 'static,
    ) -> Result<u64, Fault> {
        self.amendments.commit(&self.catalogue, Amendment::new(seen, edit), Haste::None).await
    }

    /// As `amend`, for a change that held writes wait for.
    pub(super) async fn amend_at_once(
        &self,
        seen: &Job,
        edit: impl FnMut(&mut Job, &mut Map) + Send + 'static,
    ) -> Result<u64, Fault> {
        self.amendments.commit(&self.catalogue, Amendment::new(seen, edit), Haste::WritesWait).await
    }

    /// Waits until every proxy routes by the present map.
    pub(super) async fn acknowledged(&self) -> Result<(), Refusal> {
        self.catalogue.maps.acknowledged(self.catalogue.nodes.topology().map.version).await
    }
}
