//! The sidecar's background loops. Each is relied on, so none may end unnoticed.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::SetOnce;
use tokio::task::JoinHandle;

/// All loops of one sidecar.
#[derive(Clone, Default)]
pub struct Workers(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// By name, why each worker's last step failed, if it did.
    errors: Mutex<BTreeMap<&'static str, Option<String>>>,
    failed: SetOnce<&'static str>,
}

/// One loop's handle.
#[derive(Clone)]
pub struct Worker {
    name: &'static str,
    among: Arc<Shared>,
}

/// One loop, as `status` shows it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerStatus {
    /// What the worker looks after.
    pub name: String,
    /// Why its last step failed, if it did.
    pub error: Option<String>,
}

impl Workers {
    /// Starts a loop that is to run for as long as the process.
    pub fn start<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        work: impl FnOnce(Worker) -> F,
    ) {
        let worker = Worker { name, among: self.0.clone() };
        self.0.errors.lock().insert(name, None);
        let (work, among) = (work(worker.clone()), self.0.clone());
        worker.spawn(async move {
            work.await;
            let _ = among.failed.set(name);
        });
    }

    /// Returns the name of the first loop that has ended, or has had a panic.
    pub async fn failed(&self) -> &'static str {
        self.0.failed.wait().await
    }

    pub(crate) fn list(&self) -> Vec<WorkerStatus> {
        let status = |(name, error): (&&str, &Option<String>)| WorkerStatus {
            name: name.to_string(),
            error: error.clone(),
        };
        self.0.errors.lock().iter().map(status).collect()
    }
}

impl Worker {
    /// Notes how a step went.
    pub fn stepped<T>(&self, outcome: Result<T, impl Display>) {
        self.among.errors.lock().insert(self.name, outcome.err().map(|error| error.to_string()));
    }

    /// Runs a part of the work as a task of its own. It may end, and a panic in it counts as the loop's.
    pub fn spawn(&self, part: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        let Worker { name, among } = self.clone();
        tokio::spawn(AssertUnwindSafe(part).catch_unwind().map(move |outcome| {
            if let Err(panic) = outcome {
                let _ = among.failed.set(name);
                resume_unwind(panic);
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn a_loop_that_ends_is_a_failure() {
        let workers = Workers::default();
        workers.start("brief", |_| async {});
        assert_eq!(workers.failed().await, "brief");
    }

    #[tokio::test]
    async fn a_part_may_end_but_not_panic() {
        let workers = Workers::default();
        workers.start("calm", |worker| async move {
            worker.spawn(async {}).await.unwrap();
            worker.stepped(Err::<(), _>("the disk is full"));
            pending().await
        });
        workers.start("rash", |worker| async move {
            while worker.among.errors.lock()["calm"].is_none() {
                tokio::task::yield_now().await;
            }
            worker.spawn(async { panic!("planted") });
            pending().await
        });
        assert_eq!(workers.failed().await, "rash");
        let calm = WorkerStatus { name: "calm".into(), error: Some("the disk is full".into()) };
        assert_eq!(workers.list()[0], calm);
    }
}
