//! The processes in which JavaScript runs, and the turns that requests take at them.
//!
//! QuickJS cannot be interrupted inside its own loops, such as the `join` of an endless array. Only
//! a process can always be stopped.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{DbName, Refusal};
use serde::de::DeserializeOwned;
use tokio::io::{self, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::design::{Job, Kind, Message};
use super::process::{ENGINE_COMMAND, Order};
use super::quickjs::Failure;
use super::reduce::{Outcome, Task};
use crate::http::memory::Share;

/// How long a request waits for an engine.
const WAIT: Duration = Duration::from_secs(10);
/// Engines that run at once for one kind of work, in all and for one database.
const MOST: usize = 16;
const MOST_FOR_ONE: usize = 8;
/// How many times an engine's message is in memory at once: as it came, parsed, and on its way to the client.
const COPIES_OF_A_MESSAGE: usize = 3;

/// A child process that runs JavaScript. Dropping the `Engine` kills the process.
struct Engine {
    process: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Engine {
    fn start() -> io::Result<Engine> {
        // `/proc/self/exe` still leads to the running program after an upgrade has replaced its file.
        let mut process = Command::new("/proc/self/exe")
            .arg0("sectional")
            .arg(ENGINE_COMMAND)
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (input, output) =
            process.stdin.take().zip(process.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Engine { process, input, output: BufReader::new(output) })
    }

    /// Sends a line, and reads the answer within `memory`.
    async fn exchange<T: DeserializeOwned>(
        &mut self,
        mut line: Vec<u8>,
        memory: &Share,
    ) -> io::Result<Result<T, Refusal>> {
        // A message must be one line. Valid JSON has line breaks only between tokens, where spaces will do.
        line.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
        line.push(b'\n');
        self.input.write_all(&line).await?;
        line.clear();
        while !line.ends_with(b"\n")
            && (&mut self.output).take(64 << 10).read_until(b'\n', &mut line).await? > 0
        {
            if let Err(refusal) = memory.cover(COPIES_OF_A_MESSAGE * line.len()) {
                return Ok(Err(refusal));
            }
        }
        Ok(Ok(serde_json::from_slice(&line)?))
    }
}

/// The limits on running engines for one kind of work: in all, and for each database.
struct Lane {
    all: Arc<Semaphore>,
    shares: Mutex<HashMap<DbName, Weak<Semaphore>>>,
}

impl Default for Lane {
    fn default() -> Lane {
        Lane { all: Arc::new(Semaphore::new(MOST)), shares: Mutex::default() }
    }
}

impl Lane {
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

/// The pool of engines. A list keeps its engine while its client reads, and may itself wait for a reduce,
/// so lists, reduces and other functions have separate lanes.
#[derive(Default)]
pub struct Engines {
    idle: Arc<Mutex<Vec<Engine>>>,
    reduces: Lane,
    lists: Lane,
    others: Lane,
}

/// One engine, for one piece of work. Dropping it before the work's end kills the engine.
pub struct Session {
    engine: Option<Engine>,
    idle: Arc<Mutex<Vec<Engine>>>,
    _turn: [OwnedSemaphorePermit; 2],
    /// The kind of function, for errors.
    what: &'static str,
    /// How long the engine may take to answer one line.
    time: Duration,
    /// The memory for the engine's longest message so far.
    memory: Arc<Share>,
}

fn failed(reason: String) -> Refusal {
    Refusal::new(500, "os_process_error", reason)
}

/// What a client is told of a function of the kind `what` that could not be run.
pub fn failure(what: &str, failure: Failure) -> Refusal {
    match failure {
        Failure::Memory => failed(format!("The {what} function ran over the limit of 64 MiB of memory.")),
        Failure::Compilation => Refusal::new(
            500,
            "compilation_error",
            format!("The {what} function does not compile in QuickJS, in which Sectional runs it."),
        ),
        Failure::Dialect(feature) => Refusal::not_implemented(format!(
            "The {what} function cannot be run across shards: Sectional runs it in QuickJS, \
             which differs from the nodes' engine in this: {feature}"
        )),
        Failure::Other(why) => failed(format!("The {what} function could not be run: {why}")),
    }
}

impl Session {
    async fn exchange<T: DeserializeOwned>(&mut self, line: Vec<u8>) -> Result<T, Refusal> {
        let (what, time) = (self.what, self.time);
        let late = |_| failed(format!("The {what} function ran over the limit of {} s.", time.as_secs_f64()));
        let answer = match &mut self.engine {
            Some(engine) => timeout(time, engine.exchange(line, &self.memory)).await.map_err(late)?,
            None => Err(io::ErrorKind::BrokenPipe.into()),
        };
        answer.map_err(|error| failure(what, Failure::Other(error.to_string())))?
    }

    fn release(&mut self) {
        let mut idle = self.idle.lock();
        if idle.len() < MOST {
            idle.extend(self.engine.take());
        }
    }

    /// Sends a function the JSON that its last message wanted, and returns its next message.
    pub async fn answer(&mut self, json: Vec<u8>) -> Result<Message, Refusal> {
        let message: Message = self.exchange(json).await?;
        // After a failure the engine may still be in the middle of the function, so it is not reused.
        if message.wants.is_none() && message.failure.is_none() {
            self.release();
        }
        Ok(message)
    }
}

impl Engines {
    async fn session(
        &self,
        lane: &Lane,
        what: &'static str,
        db: &DbName,
        time: Duration,
        memory: Arc<Share>,
    ) -> Result<Session, Refusal> {
        let turn = async {
            Some([
                lane.share_of(db).acquire_owned().await.ok()?,
                lane.all.clone().acquire_owned().await.ok()?,
            ])
        };
        let turn = timeout(WAIT, turn).await.ok().flatten().ok_or_else(|| {
            Refusal::unavailable(format!(
                "The sidecar is at its limit of {MOST} on JavaScript {what} functions running at once, \
                 or of {MOST_FOR_ONE} for one database."
            ))
        })?;
        // An engine's process may have been killed while it was idle.
        let is_alive = |mut engine: Engine| matches!(engine.process.try_wait(), Ok(None)).then_some(engine);
        let idle = std::iter::from_fn(|| self.idle.lock().pop()).find_map(is_alive);
        let engine = idle.map_or_else(Engine::start, Ok);
        let engine = engine.map_err(|error| failure(what, Failure::Other(error.to_string())))?;
        Ok(Session { engine: Some(engine), idle: self.idle.clone(), _turn: turn, what, time, memory })
    }

    /// Reduces each of the task's inputs, a JSON array of values, to one value.
    /// `time` is the nodes' `os_process_timeout`.
    pub async fn rereduce(
        &self,
        db: &DbName,
        task: &Task,
        time: Duration,
        memory: Arc<Share>,
    ) -> Result<Vec<String>, Refusal> {
        if task.inputs.is_empty() {
            return Ok(Vec::new());
        }
        let mut session = self.session(&self.reduces, "reduce", db, time, memory).await?;
        let order = serde_json::to_vec(&Order::<_, ()>::Reduce(task)).unwrap_or_default();
        let outcome: Outcome = session.exchange(order).await?;
        session.release();
        match outcome {
            Ok(values) if values.len() == task.inputs.len() => Ok(values),
            Ok(_) => Err(failure("reduce", Failure::Other("results are missing.".into()))),
            Err(why) => Err(failure("reduce", why)),
        }
    }

    /// Starts a design document's function, and returns its first message.
    pub async fn call(
        &self,
        db: &DbName,
        job: &Job,
        time: Duration,
        memory: Arc<Share>,
    ) -> Result<(Session, Message), Refusal> {
        let lane = if job.kind == Kind::List { &self.lists } else { &self.others };
        let mut session =
            self.session(lane, job.kind.field().trim_end_matches('s'), db, time, memory).await?;
        let first =
            session.answer(serde_json::to_vec(&Order::<(), _>::Function(job)).unwrap_or_default()).await?;
        Ok((session, first))
    }
}
