//! Clocks, medians, what `/proc` knows of a process, and load from wrk.

use std::fmt;
use std::process::Command;
use std::time::{Duration, Instant};

/// Figures of one kind, from several rounds.
#[derive(Default, Clone)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn of(rounds: usize, measure: impl FnMut() -> f64) -> Samples {
        Samples(std::iter::repeat_with(measure).take(rounds).collect())
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub fn median(&self) -> f64 {
        self.sorted()[self.0.len() / 2]
    }
}

/// The median, and the lowest and highest.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sorted, digits) = (self.sorted(), f.precision().unwrap_or(0));
        write!(
            f,
            "{:.digits$} ({:.digits$} to {:.digits$})",
            self.median(),
            sorted[0],
            sorted[sorted.len() - 1]
        )
    }
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// The CPU time of a process's live threads, in seconds.
pub fn cpu(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).expect("a process").flatten();
    let nanos = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
    };
    threads.filter_map(nanos).sum::<f64>() / 1e9
}

/// `VmRSS`, or its peak `VmHWM`, in megabytes.
pub fn memory(pid: u32, field: &str) -> f64 {
    memory_if_alive(pid, field).expect("a process")
}

pub fn memory_if_alive(pid: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<f64>().ok());
    Some(kilobytes? / 1000.0)
}

/// Waits until the machine is mostly idle, so that one side's leftover work is not charged to the other.
pub fn until_quiet() {
    let idle =
        || std::fs::read_to_string("/proc/uptime").ok()?.split_whitespace().nth(1)?.parse::<f64>().ok();
    let cores = std::thread::available_parallelism().map_or(1, usize::from) as f64;
    for _ in 0..40 {
        let before = idle();
        std::thread::sleep(Duration::from_secs(1));
        if idle().zip(before).is_none_or(|(now, before)| now - before > 0.8 * cores) {
            return;
        }
    }
}

pub struct Load {
    pub requests: f64,
    pub seconds: f64,
    pub p99_ms: f64,
}

/// Runs wrk with 32 connections. `request` is the body of a Lua function, with a counter `n`.
/// Every reply must be a success.
pub fn wrk(base: &str, seconds: u32, request: &str) -> Load {
    wrk_with(base, seconds, "", request)
}

/// As `wrk`, with more Lua that runs first.
pub fn wrk_with(base: &str, seconds: u32, first: &str, request: &str) -> Load {
    let script = tempfile::NamedTempFile::new().expect("a file");
    let done = "io.write(string.format('\\n%d %d %d %d', s.requests, s.duration, l:percentile(99), s.errors.status + s.errors.read + s.errors.connect))";
    let lua = format!(
        "n = 0\nwrk.headers['Accept'] = 'application/json'\nwrk.headers['Content-Type'] = 'application/json'\n\
         {first}\nfunction request() n = n + 1; {request} end\nfunction done(s, l) {done} end"
    );
    std::fs::write(&script, lua).expect("a script");
    let (passed, output) = sectional_tests::run(
        Command::new("wrk")
            .args(["-t1", "-c32", "--timeout=30s", &format!("-d{seconds}s"), "-s"])
            .arg(script.path())
            .arg(base),
    );
    let figures: Vec<f64> = output
        .lines()
        .last()
        .unwrap_or_default()
        .split(' ')
        .filter_map(|figure| figure.parse().ok())
        .collect();
    assert!(passed && figures.len() == 4 && figures[3] == 0.0, "{output}");
    Load { requests: figures[0], seconds: figures[1] / 1e6, p99_ms: figures[2] / 1e3 }
}
