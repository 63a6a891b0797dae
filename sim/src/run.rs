//! One run: building a cluster from a seed, and stepping it through its faults.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use sectional_cluster::client::Http;
use sectional_cluster::placement;
use sectional_cluster::store::recover;
use sectional_core::Groups;
use sectional_core::{Map, Node};
use tokio::task::JoinHandle;

use crate::checker::Change;
use crate::clients::{Client, DATABASES, Role, Tokens};
use crate::etcd::Etcd;
use crate::faults::Faults;
use crate::machine::Machine;
use crate::network::Inspector;
use crate::proxy::{Proxy, runtime};
use crate::world::{Power, Shared, World, node_name, node_url};

/// How long faults strike, in virtual milliseconds.
const STORM: u64 = 12_000;
/// How long one run may take in real time. It needs about a second.
const DEADLINE: Duration = Duration::from_secs(120);
/// Each client, and its longest pause between two requests.
const CLIENTS: [(Role, u64); 8] = [
    (Role::Rival, 700),
    (Role::Rival, 700),
    (Role::Writer, 400),
    (Role::Writer, 400),
    (Role::Reader, 120),
    (Role::Admin, 1400),
    (Role::Operator, 2600),
    (Role::Maintainer, 4000),
];

/// What one run or several came to.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    pub counts: BTreeMap<&'static str, u64>,
    /// Stands for every request, and for their order.
    pub digest: u32,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Failure {
    pub seed: u64,
    pub violation: String,
    pub history: Vec<String>,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Failure { seed, violation, history } = self;
        write!(
            f,
            "{}\nSeed {seed} breaks {violation}\nReplay it with `make sim SEED={seed} SEEDS=1 LOG=trace`.",
            history.join("\n")
        )
    }
}

/// The run has broken an invariant, which the checker names.
pub(crate) struct Broken;

pub(crate) struct Run {
    pub world: Shared,
    pub proxies: Vec<Option<Proxy>>,
    pub faults: Faults,
    tokens: Tokens,
    n: usize,
}

/// What a cluster is made of.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub nodes: usize,
    pub q: usize,
    pub n: usize,
    pub proxies: usize,
    pub has_etcd: bool,
    /// How many groups the map begins with. With none, databases get the default layout or their own.
    pub groups: usize,
    /// How many databases each sidecar keeps in memory.
    pub max_databases: usize,
}

impl Shape {
    fn draw(random: &mut fastrand::Rng) -> Shape {
        let (n, proxies) = ([1, 2, 3, 3, 3, 3][random.usize(..6)], [1, 1, 1, 2, 2, 3][random.usize(..6)]);
        let has_etcd = proxies > 1 || random.u8(..4) == 0;
        Shape {
            nodes: random.usize(3..=4),
            q: random.usize(1..=2),
            n,
            proxies,
            has_etcd,
            groups: [0, 1, 2, 8][random.usize(..4)],
            max_databases: [0, 1, 100, 100, 100, 100][random.usize(..6)],
        }
    }
}

impl Run {
    pub fn new(mut random: fastrand::Rng, shape: Shape) -> Run {
        sectional_cluster::random::seed_this_thread(random.u64(..));
        let Shape { nodes: count, q, n, proxies, has_etcd, groups, max_databases } = shape;
        let node = |at| {
            (
                node_name(at).parse().expect("a name"),
                Node { url: node_url(at).parse().expect("a URL"), zone: None },
            )
        };
        let nodes: placement::Nodes = (0..count).map(node).collect();
        let layout = placement::spread(&nodes, q, n, None, 0).expect("a layout");
        let table = placement::fresh_table(&nodes, groups, n).unwrap_or(Vec::new().into());
        let mut map = Map::new(sectional_cluster::random_uuid(), nodes, layout).expect("a map");
        map.groups = Some(Groups::new(table));
        let faults = Faults::new((n > 1).then(|| random.usize(..count)));
        let mut world = World {
            now: 0,
            nodes: vec![(Power::On, Default::default()); count],
            etcd: has_etcd.then(Etcd::default),
            machines: (0..proxies).map(|_| Machine::default()).collect(),
            max_databases,
            network: Default::default(),
            checker: Default::default(),
            counts: BTreeMap::new(),
            history: Default::default(),
            digest: 0,
            troubled_until: vec![0; count],
            random,
        };
        world.note(format!("{shape:?}"));
        world.store_map(map.to_json().into());
        let world = Arc::new(Mutex::new(world));
        let proxies = (0..proxies).map(|at| Some(Proxy::start(&world, at))).collect();
        Run { world, proxies, faults, tokens: Tokens::default(), n }
    }

    pub fn now(&self) -> u64 {
        self.world.lock().now
    }

    /// Moves everything on by a few milliseconds, and checks the invariants.
    pub fn step(&mut self) -> Result<(), Broken> {
        self.step_by(50)
    }

    pub fn step_by(&mut self, longest: u64) -> Result<(), Broken> {
        let (from, length) = (self.now(), self.world.lock().random.u64(1..=longest));
        self.proxies.iter_mut().flatten().for_each(|proxy| proxy.step(from, from + length));
        self.world.lock().now += length;
        self.faults.end(&self.world, &mut self.proxies, from + length);
        self.world.lock().deliver_overdue();
        self.world.lock().poll_files();
        for (at, proxy) in self.proxies.iter().enumerate() {
            match proxy.as_ref().filter(|proxy| proxy.edge.is_ready()) {
                Some(proxy) if proxy.paused_until <= from => {}
                paused => self.world.lock().read_past_the_sidecar(at, paused.is_some()),
            }
        }
        if std::mem::take(&mut self.world.lock().checker.may_have_lost) {
            let recovered = self.recovered_map();
            self.world.lock().check_disks(recovered);
        }
        let mut world = self.world.lock();
        world.count("steps");
        world.checker.violation.as_ref().map_or(Ok(()), |_| Err(Broken))
    }

    /// What `sectional map recover` makes of the nodes' disks.
    pub fn recovered_map(&self) -> Option<Map> {
        let urls: Vec<_> =
            (0..self.world.lock().nodes.len()).filter_map(|at| node_url(at).parse().ok()).collect();
        let http = Http::over(Arc::new(Inspector(self.world.clone())));
        runtime(0)
            .block_on(recover(&http, &urls, Default::default(), None))
            .ok()
            .map(|recovered| recovered.map)
    }

    /// Starts a client on any proxy that has a sidecar.
    fn spawn<F: Future<Output: Send + 'static> + Send + 'static>(
        &self,
        work: impl FnOnce(Client) -> F,
    ) -> Option<JoinHandle<F::Output>> {
        let ready = Vec::from_iter(self.proxies.iter().flatten().filter(|proxy| proxy.edge.is_ready()));
        let proxy = self.world.lock().random.choice(ready)?;
        Some(proxy.runtime.spawn(work(self.client_of(proxy))))
    }

    pub fn client_of(&self, proxy: &Proxy) -> Client {
        Client { world: self.world.clone(), edge: proxy.edge.clone(), tokens: self.tokens.clone(), n: self.n }
    }

    /// Repeats a client's work until it gives a value. It is a violation if that takes `patience` milliseconds.
    pub fn until<T: Send + 'static, F>(
        &mut self,
        what: &str,
        patience: u64,
        work: impl Fn(Client) -> F,
    ) -> Result<T, Broken>
    where
        F: Future<Output = Option<T>> + Send + 'static,
    {
        let (deadline, mut task, mut next) = (self.now() + patience, None::<JoinHandle<Option<T>>>, 0);
        loop {
            if let Some(ended) = task.take_if(|task| task.is_finished()) {
                if let Some(Ok(Some(value))) = futures_util::FutureExt::now_or_never(ended) {
                    return Ok(value);
                }
                next = self.now() + 700;
            }
            if task.is_none() && self.now() >= next {
                task = self.spawn(&work);
            }
            let is_in_time = self.now() < deadline;
            self.world.lock().checker.require(is_in_time, 6, || format!("{what}: not within {patience} ms"));
            self.step()?;
        }
    }

    fn storm(&mut self) -> Result<(), Broken> {
        for db in DATABASES {
            self.until("a database is created", 20_000, |client| async move {
                client.change(db, Change::Create).await.then_some(())
            })?;
        }
        let (end, mut clients) = (self.now() + STORM, CLIENTS.map(|_| (None::<JoinHandle<()>>, 0)));
        let pace = [1200, 2500, 5000][self.world.lock().random.usize(..3)];
        let (mut next_fault, mut next_backup) = (self.now() + 1000, 0);
        while self.now() < end || !self.faults.are_over() {
            let now = self.now();
            for ((role, pause), (task, next)) in CLIENTS.into_iter().zip(&mut clients) {
                if task.take_if(|task| task.is_finished()).is_some() {
                    *next = now + self.world.lock().random.u64(..pause);
                }
                if task.is_none() && now >= *next {
                    *task = self.spawn(|client| async move { client.act(role).await });
                }
            }
            if now >= next_backup {
                self.faults.back_up(&self.world.lock());
                next_backup = now + self.world.lock().random.u64(..1500);
            }
            if now >= next_fault && now < end {
                self.faults.strike(&self.world, &mut self.proxies);
                next_fault = now + self.world.lock().random.u64(..pace);
            }
            self.step()?;
        }
        let deadline = self.now() + 180_000;
        while clients.iter().flat_map(|(task, _)| task).any(|task| !task.is_finished()) {
            let is_in_time = self.now() < deadline;
            self.world.lock().checker.require(is_in_time, 6, || "a request never ends".into());
            self.step()?;
        }
        Ok(())
    }
}

/// Runs one seed. A deadlock stops virtual time, so the run has a thread of its own and a real deadline.
pub fn run(seed: u64) -> Result<Outcome, Failure> {
    let (done, outcome) = mpsc::channel();
    let thread = std::thread::Builder::new().stack_size(64 << 20);
    thread.spawn(move || done.send(run_here(seed))).expect("a thread");
    outcome.recv_timeout(DEADLINE).unwrap_or_else(|_| {
        Err(Failure { seed, violation: "the rule that no thread blocks".into(), history: Vec::new() })
    })
}

fn run_here(seed: u64) -> Result<Outcome, Failure> {
    let mut random = fastrand::Rng::with_seed(seed);
    let shape = Shape::draw(&mut random);
    let mut run = Run::new(random, shape);
    let ended =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run.storm().and_then(|()| run.settle())));
    run.proxies.clear();
    let mut world = run.world.lock();
    let seconds = world.now / 1000;
    world.counts.extend([("seeds", 1), ("virtual seconds", seconds)]);
    match ended {
        Ok(Ok(())) => Ok(Outcome { counts: world.counts.clone(), digest: world.digest }),
        _ => {
            let violation = world.checker.violation.clone().unwrap_or("the rule that nothing panics".into());
            Err(Failure { seed, violation, history: world.history.iter().cloned().collect() })
        }
    }
}

/// Runs seeds on all cores. It stops after a failure, and returns that of the lowest seed.
pub fn run_many(seeds: std::ops::Range<u64>) -> Result<Outcome, Failure> {
    let (next, all) = (AtomicU64::new(seeds.start), Mutex::new(Ok::<_, Failure>(Outcome::default())));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
            && all.lock().is_ok()
        {
            let outcome = run(seed);
            match (&mut *all.lock(), outcome) {
                (Ok(all), Ok(one)) => {
                    one.counts
                        .into_iter()
                        .for_each(|(what, count)| *all.counts.entry(what).or_default() += count);
                    all.digest ^= one.digest;
                }
                (Err(first), Err(failure)) if first.seed < failure.seed => {}
                (all, Err(failure)) => *all = Err(failure),
                (Err(_), Ok(_)) => {}
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    all.into_inner()
}
