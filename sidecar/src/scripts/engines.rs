//! The processes in which JavaScript reduce functions run.
//!
//! QuickJS cannot be interrupted inside its own loops, such as the `join` of an endless array. Only
//! a process can always be stopped.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, Refusal};
use tokio::io::{self, AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::javascript::{ENGINE_COMMAND, Failure, Outcome, Task};

/// How long a task waits for an engine.
const WAIT: Duration = Duration::from_secs(10);
/// Engines that run at once, in all and for one database.
const MOST: usize = 16;
const MOST_FOR_ONE: usize = 8;

/// Dropping it kills it.
struct Engine {
    _process: Child,
    tasks: ChildStdin,
    outcomes: BufReader<ChildStdout>,
}

impl Engine {
    fn start() -> io::Result<Engine> {
        // This name still leads to the running program after an upgrade has replaced its file.
        let mut process = Command::new("/proc/self/exe")
            .arg0("sectional")
            .arg(ENGINE_COMMAND)
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (tasks, outcomes) =
            process.stdin.take().zip(process.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Engine { _process: process, tasks, outcomes: BufReader::new(outcomes) })
    }

    async fn run(&mut self, task: &[u8]) -> io::Result<Outcome> {
        self.tasks.write_all(task).await?;
        let mut line = Vec::new();
        self.outcomes.read_until(b'\n', &mut line).await?;
        Ok(serde_json::from_slice(&line)?)
    }
}

pub struct Engines {
    idle: Mutex<Vec<Engine>>,
    all: Semaphore,
    shares: Mutex<HashMap<DbName, Weak<Semaphore>>>,
}

impl Default for Engines {
    fn default() -> Engines {
        Engines { idle: Mutex::default(), all: Semaphore::new(MOST), shares: Mutex::default() }
    }
}

fn failed(reason: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Refusal::new(500, "os_process_error", reason)
}

impl Engines {
    /// Each input is a JSON array of values, and each output one value. `time` is the nodes' `os_process_timeout`.
    pub async fn rereduce(&self, db: &DbName, task: &Task, time: Duration) -> Result<Vec<String>, Refusal> {
        if task.inputs.is_empty() {
            return Ok(Vec::new());
        }
        let share = self.share_of(db);
        let turn = async { (share.acquire().await, self.all.acquire().await) };
        let _turn = timeout(WAIT, turn).await.map_err(|_| {
            Refusal::unavailable(format!(
                "The sidecar is at its limit of {MOST} on JavaScript reduce functions running at once, \
                 or of {MOST_FOR_ONE} for one database."
            ))
        })?;
        let mut line = serde_json::to_vec(task).unwrap_or_default();
        line.push(b'\n');
        let outcome = timeout(time, self.run(&line)).await;
        match outcome.map_err(|_| {
            failed(format!("The reduce function ran over the limit of {} s.", time.as_secs_f64()))
        })? {
            Ok(Ok(values)) if values.len() == task.inputs.len() => Ok(values),
            Ok(Ok(_)) => Err(failed("The reduce function could not be run: results are missing.")),
            Ok(Err(Failure::Memory)) => {
                Err(failed("The reduce function ran over the limit of 64 MiB of memory."))
            }
            Ok(Err(Failure::Compilation)) => Err(Refusal::new(
                500,
                "compilation_error",
                "The reduce function does not compile in QuickJS, in which Sectional runs it.",
            )),
            Ok(Err(Failure::Dialect(what))) => Err(Refusal::not_implemented(format!(
                "The reduce function cannot be combined across shards: Sectional runs it in QuickJS, \
                 which differs from the nodes' engine in this: {what}"
            ))),
            Ok(Err(Failure::Other(why))) => {
                Err(failed(format!("The reduce function could not be run: {why}")))
            }
            Err(error) => Err(failed(format!("The reduce function could not be run: {error}"))),
        }
    }

    async fn run(&self, line: &[u8]) -> io::Result<Outcome> {
        loop {
            let idle = self.idle.lock().pop();
            let (was_idle, mut engine) = (idle.is_some(), idle.map_or_else(Engine::start, Ok)?);
            match engine.run(line).await {
                // Something has ended it while it waited.
                Err(error) if was_idle && error.kind() == io::ErrorKind::BrokenPipe => {}
                outcome => return outcome.inspect(|_| self.idle.lock().push(engine)),
            }
        }
    }

    fn share_of(&self, db: &DbName) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        shares.retain(|_, share| share.strong_count() > 0);
        shares.get(db).and_then(Weak::upgrade).unwrap_or_else(|| {
            let share = Arc::new(Semaphore::new(MOST_FOR_ONE));
            shares.insert(db.clone(), Arc::downgrade(&share));
            share
        })
    }
}
