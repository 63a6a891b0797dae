//! The steps that scenarios are written in.

use futures_util::FutureExt;
use parking_lot::MutexGuard;
use sectional_core::Shard;
use serde_json::Value;
use tokio::task::JoinHandle;

use crate::checker::Change;
use crate::clients::{Client, DATABASES};
use crate::machine::{MAP_PATH, Machine};
use crate::model::Disk;
use crate::model::User::Admin;
use crate::network::Peer;
use crate::proxy::Proxy;
use crate::run::{Broken, Run, Shape};
use crate::world::{Power, World, node_number};

pub const ONE_PROXY: Shape =
    Shape { nodes: 3, q: 1, n: 3, proxies: 1, has_etcd: false, groups: 8, max_databases: 10_000 };

pub struct Script {
    pub run: Run,
}

impl Script {
    /// Runs `steps` on a healthy cluster whose databases have the default q and n, and lets it settle. `LOG=trace`
    /// shows every request.
    pub fn run(shape: Shape, steps: impl FnOnce(&mut Script) + Send) {
        let play = || {
            let level = std::env::var("LOG").ok().and_then(|level| level.parse::<tracing::Level>().ok());
            let log = tracing_subscriber::fmt().with_max_level(level).with_test_writer().without_time();
            let _log = tracing::subscriber::set_default(log.finish());
            let script = &mut Script { run: Run::new(fastrand::Rng::with_seed(1), shape) };
            script.until("the sidecars have started", |script| {
                (0..shape.proxies).all(|at| script.is_ready(at))
            });
            for db in DATABASES {
                script.ok(0, "PUT", &format!("/{db}"), Value::Null);
                script.note_acknowledged(db, Change::Create);
            }
            script.until_healthy();
            steps(script);
            script.release();
            script.world().network.cuts.clear();
            let settled = script.run.settle();
            script.require(settled);
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(64 << 20);
            thread.spawn_scoped(scope, play).unwrap().join().unwrap();
        });
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.run.world.lock()
    }

    #[track_caller]
    fn require(&self, outcome: Result<(), Broken>) {
        let world = self.world();
        assert!(
            outcome.is_ok(),
            "{}\n{:?}",
            Vec::from(world.history.clone()).join("\n"),
            world.checker.violation
        );
    }

    #[track_caller]
    fn until_by(&mut self, longest: u64, what: &str, mut holds: impl FnMut(&mut Script) -> bool) {
        let deadline = self.run.now() + 200_000;
        while !holds(self) {
            let is_in_time = self.run.now() < deadline;
            self.world().checker.require(is_in_time, 6, || format!("never: {what}"));
            let stepped = self.run.step_by(longest);
            self.require(stepped);
        }
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, holds: impl FnMut(&mut Script) -> bool) {
        self.until_by(50, what, holds);
    }

    /// For what holds only between two requests.
    #[track_caller]
    pub fn until_in_small_steps(&mut self, what: &str, holds: impl FnMut(&mut Script) -> bool) {
        self.until_by(1, what, holds);
    }

    pub fn wait(&mut self, millis: u64) {
        let end = self.run.now() + millis;
        self.until("time passes", |script| script.run.now() >= end);
    }

    #[track_caller]
    pub fn until_healthy(&mut self) {
        self.until("the cluster is healthy", |script| {
            script.wait(300);
            script.on(0, async |client| client.status().await)["healthy"] == true
        });
    }

    pub fn is_ready(&self, proxy: usize) -> bool {
        self.run.proxies[proxy].as_ref().is_some_and(|proxy| proxy.edge.is_ready())
    }

    /// Starts a client's work on a proxy.
    pub fn start<F>(&mut self, proxy: usize, work: impl FnOnce(Client) -> F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        self.until("the sidecar has started", |script| script.is_ready(proxy));
        let proxy = self.run.proxies[proxy].as_ref().unwrap();
        proxy.runtime.spawn(work(self.run.client_of(proxy)))
    }

    pub fn finish<T>(&mut self, work: JoinHandle<T>) -> T {
        self.until("a request ends", |_| work.is_finished());
        work.now_or_never().unwrap().unwrap()
    }

    pub fn on<F>(&mut self, proxy: usize, work: impl FnOnce(Client) -> F) -> F::Output
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let work = self.start(proxy, work);
        self.finish(work)
    }

    /// An admin's request, of which the checker knows nothing.
    pub fn call(&mut self, proxy: usize, method: &'static str, target: &str, body: Value) -> (u16, Value) {
        let target = target.to_string();
        self.on(proxy, async move |client| {
            let answer = client.edge.call(Admin, method, &target, body).await;
            client.note(&format!("{method} {target}"), &answer);
            answer
        })
    }

    #[track_caller]
    pub fn ok(&mut self, proxy: usize, method: &'static str, target: &str, body: Value) -> Value {
        let (status, body) = self.call(proxy, method, target, body);
        assert!((200..300).contains(&status), "{method} {target}: {status} {body}");
        body
    }

    #[track_caller]
    pub fn change(&mut self, proxy: usize, db: &'static str, change: Change) {
        assert!(self.on(proxy, async move |client| client.change(db, change).await));
    }

    /// Tells the checker of a change that was made by `call`.
    pub fn note_acknowledged(&mut self, db: &'static str, change: Change) {
        let checker = &mut self.world().checker;
        let mut attempt = checker.begin();
        (attempt.ended, attempt.is_acknowledged) = (checker.tick(), true);
        checker.changes.push((db, change, attempt));
    }

    pub fn shards(&self, db: &str) -> Vec<Shard> {
        let world = self.world();
        world.layout(&world.map().unwrap(), &db.parse().unwrap()).shards.clone()
    }

    /// The nodes of a database's first shard, in order.
    pub fn copies_of(&self, db: &str) -> Vec<usize> {
        self.shards(db)[0].copies.iter().filter_map(|node| node_number(node)).collect()
    }

    /// The proxy that runs jobs.
    pub fn owner(&self) -> usize {
        self.run
            .proxies
            .iter()
            .position(|proxy| proxy.as_ref().is_some_and(|proxy| proxy.edge.is_owner()))
            .unwrap()
    }

    pub fn hold(&mut self, words: &str) {
        self.world().network.holds.push(words.into());
    }

    #[track_caller]
    pub fn until_held(&mut self, words: &str) {
        self.until_in_small_steps(words, |script| script.world().network.has_on_its_way(words));
    }

    pub fn release(&mut self) {
        self.world().network.holds.clear();
    }

    /// Cuts a node off from the first proxy, and waits until that has noticed.
    pub fn cut(&mut self, node: usize) {
        self.world().network.cuts.insert((0, Peer::Node(node)));
        self.wait(5000);
    }

    pub fn pause(&mut self, proxy: usize, millis: u64) {
        let until = self.run.now() + millis;
        self.run.proxies[proxy].as_mut().unwrap().paused_until = until;
    }

    /// Kills a sidecar, and starts another in its place.
    pub fn crash(&mut self, proxy: usize) {
        self.world().close_connections(proxy);
        self.run.proxies[proxy] = None;
        self.run.proxies[proxy] = Some(Proxy::start(&self.run.world, proxy));
    }

    /// Starts a sidecar on a new machine that has the first one's map.
    pub fn add_proxy(&mut self) -> usize {
        let (mut machine, at) = (Machine::default(), self.run.proxies.len());
        machine.write(MAP_PATH.as_ref(), self.world().stored_map().unwrap());
        self.world().machines.push(machine);
        self.run.proxies.push(Some(Proxy::start(&self.run.world, at)));
        at
    }

    /// Kills a node, and starts it two seconds later on this disk.
    pub fn restart(&mut self, node: usize, disk: Disk) {
        self.world().nodes[node].0 = Power::Off;
        self.world().reset_connections(node);
        self.wait(2000);
        let world = &mut *self.world();
        (world.nodes[node].0, world.nodes[node].1.disk) = (Power::On, disk);
        world.nodes[node].1.restart(world.now);
    }

    /// As `restart`, on an older disk.
    pub fn restore(&mut self, node: usize, snapshot: Disk) {
        self.restart(node, snapshot);
        let checker = &mut self.world().checker;
        (checker.may_have_lost, checker.went_back_at) = (true, checker.tick());
    }
}
