//! A child process that writes to a log file, and is stopped when it is dropped.

use std::fs::File;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use sectional_cluster::client::{Endpoint, Http, TlsOptions};

use crate::Result;

const START_WITHIN: Duration = Duration::from_secs(90);
const STOP_WITHIN: Duration = Duration::from_secs(5);

/// A loopback port that nothing listens on.
///
/// The port is below the range that the kernel gives to outgoing connections, so that no connection
/// takes it before its server starts, or during a restart.
pub fn free_port() -> Result<u16> {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = || {
        (10_000
            + (std::process::id().wrapping_mul(997) % 22_000 + TAKEN.fetch_add(1, Ordering::Relaxed))
                % 22_000) as u16
    };
    let free = std::iter::repeat_with(next)
        .take(22_000)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    Ok(free.ok_or("there is no free port")?)
}

pub struct Process {
    pub name: String,
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(name: &str, command: Command, log: &Path) -> Result<Process> {
        Process::reading(name, command, Stdio::null(), log)
    }

    pub fn reading(name: &str, mut command: Command, input: Stdio, log: &Path) -> Result<Process> {
        let file = File::options()
            .create(true)
            .append(true)
            .open(log)
            .map_err(|error| format!("{}: {error}", log.display()))?;
        let child = command.stdin(input).stdout(file.try_clone()?).stderr(file).spawn();
        let child = child
            .map_err(|error| format!("cannot start {name} ({}): {error}", command.get_program().display()))?;
        Ok(Process { name: name.into(), child, log: log.into() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    pub fn has_succeeded(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(Some(status)) if status.success())
    }

    /// Sends a signal, unless the process has ended. A child that has not been waited for keeps its id,
    /// so the signal cannot reach another process.
    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    pub fn ask_to_stop(&mut self) {
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
    }

    /// A message that the process has ended, with the last lines of its log.
    pub fn epitaph(&self) -> String {
        let log = std::fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<&str> = log.lines().collect();
        format!(
            "{} has ended. The end of {}:\n{}",
            self.name,
            self.log.display(),
            lines[lines.len().saturating_sub(6)..].join("\n")
        )
    }

    /// Waits until the process gives any reply to `GET /` at `address`.
    pub async fn until_it_answers(&mut self, address: &str) -> Result {
        let http = Http::new(&TlsOptions::default(), None)?;
        let (root, began) =
            (Endpoint::from_url(http, &format!("http://{address}"), Default::default())?, Instant::now());
        while root.get("/").timeout(Duration::from_secs(5)).send().await.is_err() {
            if self.has_ended() {
                return Err(self.epitaph().into());
            }
            if began.elapsed() > START_WITHIN {
                return Err(format!("{} does not answer; see {}", self.name, self.log.display()).into());
            }
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.ask_to_stop();
        let began = Instant::now();
        while !self.has_ended() && began.elapsed() < STOP_WITHIN {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.signal(Signal::KILL);
        let _ = self.child.wait();
    }
}
