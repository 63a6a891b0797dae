//! One proxy: a sidecar on a runtime of its own, and the reads that nginx would make without it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Request;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE};
use sectional_cluster::client::{Http, basic_login};
use sectional_cluster::store::EtcdOptions;
use sectional_cluster::{Cluster, Options};
use sectional_core::host_state::StateFile;
use sectional_core::{DbName, Map, Phase, uri};
use sectional_sidecar::{Capacity, Service, Settings};
use serde_json::Value;
use tokio::runtime::{Builder, RngSeed, Runtime, UnhandledPanic};

use crate::etcd::Etcd;
use crate::machine::{HostOf, MAP_PATH};
use crate::model::User;
use crate::network::{Peer, Wire, reply_body};
use crate::world::{Power, Shared, World};

/// A runtime whose clock stands still, and whose choices follow from `seed`.
pub fn runtime(seed: u64) -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.enable_time().start_paused(true).rng_seed(RngSeed::from_bytes(&seed.to_le_bytes()));
    builder.unhandled_panic(UnhandledPanic::ShutdownRuntime).build().expect("a runtime")
}

/// A sidecar's process.
pub struct Proxy {
    pub runtime: Runtime,
    pub edge: Edge,
    /// The virtual time that its runtime has reached.
    reached: u64,
    pub paused_until: u64,
}

/// What a client connects to.
#[derive(Clone)]
pub struct Edge {
    pub at: usize,
    /// Tells this run of the sidecar from every other.
    pub life: u64,
    world: Shared,
    service: Arc<OnceLock<Service>>,
}

impl Proxy {
    pub fn start(world: &Shared, at: usize) -> Proxy {
        let (life, now, is_shared) = {
            let mut world = world.lock();
            (world.random.u64(..), world.now, world.etcd.is_some())
        };
        let edge = Edge { at, life, world: world.clone(), service: Arc::default() };
        let etcd = EtcdOptions {
            urls: vec!["http://etcd:2379".into()],
            prefix: Etcd::PREFIX.into(),
            ..EtcdOptions::default()
        };
        let login = Some(("admin".into(), "secret".into()));
        let options = Options {
            map_path: MAP_PATH.into(),
            login,
            etcd: is_shared.then_some(etcd),
            ..Options::default()
        };
        let (runtime, world, service) = (runtime(life), world.clone(), edge.service.clone());
        runtime.spawn(async move {
            let (host, http) =
                (Arc::new(HostOf(world.clone(), at)), Http::over(Arc::new(Wire(world.clone(), at))));
            // As a supervisor would, it starts a sidecar again that has stopped at once.
            loop {
                match Cluster::start_on(host.clone(), http.clone(), Some(http.clone()), options.clone()).await
                {
                    Ok(cluster) => {
                        return drop(service.set(Service::start(
                            cluster,
                            Settings::default(),
                            Capacity::default(),
                        )));
                    }
                    Err(error) => tracing::info!("p{at} does not start: {error}"),
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        Proxy { runtime, edge, reached: now, paused_until: 0 }
    }

    /// Runs the sidecar from virtual time `from` up to `to`, unless it is paused.
    pub fn step(&mut self, from: u64, to: u64) {
        if from < self.paused_until {
            return;
        }
        let missed = from.saturating_sub(std::mem::replace(&mut self.reached, to));
        let _span = tracing::info_span!("proxy", at = self.edge.at, ms = from).entered();
        self.runtime.block_on(async {
            if missed > 0 {
                tokio::time::advance(Duration::from_millis(missed)).await;
            }
            tokio::time::sleep(Duration::from_millis(to - from)).await;
        });
    }
}

impl Edge {
    pub fn is_ready(&self) -> bool {
        self.service.get().is_some()
    }

    /// Sends a request to the sidecar. A reply that breaks off has status 0.
    pub async fn call(&self, user: User, method: &str, target: &str, body: Value) -> (u16, Value) {
        let mut request =
            Request::builder().method(method).uri(target).header(CONTENT_TYPE, "application/json");
        if user == User::Admin {
            request = request.header(AUTHORIZATION, basic_login("admin", "secret"));
        }
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (Some(service), Ok(request)) = (self.service.get(), request.body(reply_body(body))) else {
            return (0, Value::Null);
        };
        let (head, body) = service.answer(request).await.into_parts();
        let parsed = body.collect().await.ok().and_then(|body| serde_json::from_slice(&body.to_bytes()).ok());
        parsed.map_or((0, Value::Null), |body| (head.status.as_u16(), body))
    }

    /// Reads a document as nginx does: from a node if the state file allows, or else from the sidecar.
    pub async fn read(&self, user: User, db: &str, id: &str) -> (u16, Value) {
        let direct = self.read_directly(&mut self.world.lock(), user, db, id);
        match direct {
            Some(answer) => answer,
            None => self.call(user, "GET", &format!("/{db}/{id}"), Value::Null).await,
        }
    }

    fn read_directly(&self, world: &mut World, user: User, db: &str, id: &str) -> Option<(u16, Value)> {
        let (machine, db) = (&world.machines[self.at], DbName::new(db).ok()?);
        let state = StateFile::parse(machine.read(&StateFile::path_beside(MAP_PATH.as_ref()))?).ok()?;
        if world.now >= machine.vouched_until || world.random.bool() {
            return None;
        }
        let map = Map::parse(machine.read(MAP_PATH.as_ref())?).ok()?;
        let shard = Some(map.layout(&db).home(id)).filter(|shard| shard.phase == Phase::Steady)?;
        let at: usize = shard.copies.iter().find(|node| state.is_current(&db, node))?[1..].parse().ok()?;
        if world.nodes[at].0 != Power::On || world.network.cuts.contains(&(self.at, Peer::Node(at))) {
            return None;
        }
        let target = format!("/{}/{id}", uri::encode(&map.copy_name(&db, shard.range)));
        let answer = world.nodes[at].1.answer(user, "GET", &target, b"", world.now);
        tracing::trace!("p{} nginx n{at} {target} => {answer:?}", self.at);
        world.count("direct reads");
        (answer.1["reason"] != "Database does not exist.").then_some(answer)
    }
}
