//! One proxy's sidecar on a runtime of its own, and the way in for clients.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Request;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE};
use sectional_cluster::client::{Http, basic_login};
use sectional_cluster::store::EtcdOptions;
use sectional_cluster::{Cluster, Options};
use sectional_core::DbName;
use sectional_core::generations::{DbKey, Slot};
use sectional_sidecar::{Capacity, Service, Settings};
use serde_json::Value;
use tokio::runtime::{Builder, RngSeed, Runtime, UnhandledPanic};

use crate::checker::Moment;
use crate::etcd::Etcd;
use crate::machine::{HostOf, MAP_PATH};
use crate::model::User;
use crate::network::{Wire, reply_body};
use crate::nginx::Request as Read;
use crate::world::Shared;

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
    service: Arc<OnceLock<(Service, Arc<Cluster>)>>,
}

impl Proxy {
    pub fn start(world: &Shared, at: usize) -> Proxy {
        let (life, now, is_shared) = {
            let mut world = world.lock();
            world.machines[at].life = world.random.u64(..);
            (world.machines[at].life, world.now, world.etcd.is_some())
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
            max_databases: Some(world.lock().max_databases),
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
                        let started =
                            Service::start(cluster.clone(), Settings::default(), Capacity::default());
                        return drop(service.set((started, cluster)));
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
            self.edge.world.lock().machines[self.edge.at].step =
                Some((from, tokio::time::Instant::now(), to - from));
            tokio::time::sleep(Duration::from_millis(to - from)).await;
        });
    }
}

impl Edge {
    pub fn is_ready(&self) -> bool {
        self.service.get().is_some()
    }

    #[cfg(test)]
    pub fn is_owner(&self) -> bool {
        self.service.get().is_some_and(|(_, cluster)| cluster.is_owner())
    }

    /// Sends a request to the sidecar. A reply that breaks off has status 0.
    pub async fn call(&self, user: User, method: &str, target: &str, body: Value) -> (u16, Value) {
        let syncs = target.contains("/_changes") || target.contains("/_local/");
        self.send(user, (method, target), body, syncs).await
    }

    /// With `may_remember`, the request has the module's token, so that it may be answered from the sidecar's memory.
    async fn send(
        &self,
        user: User,
        (method, target): (&str, &str),
        body: Value,
        may_remember: bool,
    ) -> (u16, Value) {
        let mut request =
            Request::builder().method(method).uri(target).header(CONTENT_TYPE, "application/json");
        if user == User::Admin {
            request = request.header(AUTHORIZATION, basic_login("admin", "secret"));
        }
        if may_remember
            && let Some(token) = self.service.get().and_then(|(_, cluster)| cluster.generations.token())
        {
            request = request.header(sectional_core::generations::CACHE_HEADER, token.to_string());
        }
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (Some((service, _)), Ok(request)) = (self.service.get(), request.body(reply_body(body))) else {
            return (0, Value::Null);
        };
        let (head, body) = service.answer(request).await.into_parts();
        let parsed = body.collect().await.ok().and_then(|body| serde_json::from_slice(&body.to_bytes()).ok());
        parsed.map_or((0, Value::Null), |body| (head.status.as_u16(), body))
    }

    /// Reads a document as nginx does: from its cache if `may_cache`, from a node, or else from the sidecar. For
    /// a hit, it says when that was stored.
    pub async fn read(
        &self,
        user: User,
        db: &str,
        id: &str,
        may_cache: bool,
    ) -> ((u16, Value), Option<Moment>) {
        let (path, now) = (format!("/{db}/{id}"), self.world.lock().machines[self.at].now());
        let is_cached = may_cache
            && !id.starts_with("_local/")
            && self.world.lock().machines[self.at].nginx.is_fresh(now);
        let is_cached = is_cached && DbName::new(db).is_ok_and(|name| !name.is_system());
        let vouched = self.service.get().filter(|_| is_cached).and_then(|(_, cluster)| {
            cluster.generations.vouched(DbKey::of(db), Slot::document(DbKey::of(db), id))
        });
        let entry =
            vouched.map(|vouched| ((user, path.clone(), vouched.generations), now + 1000 * vouched.max_age));
        let is_shared = entry.is_some();
        let direct = {
            let mut world = self.world.lock();
            let hit = entry.as_ref().and_then(|(key, _)| world.machines[self.at].nginx.cache.get(key));
            if let Some((_, doc, stored)) = hit.filter(|(until, ..)| now < *until).cloned() {
                world.count("hits of the cache");
                return ((200, doc), Some(stored));
            }
            let read = Read { at: self.at, now, user, db, id, has_sidecar: true };
            if is_shared { None } else { world.read_directly(&read) }
        };
        let answer = match direct {
            Some(answer) => answer,
            None => {
                self.send(user, ("GET", &path), Value::Null, is_shared || id.starts_with("_local/")).await
            }
        };
        if let (Some((key, until)), (200, doc)) = (entry, &answer) {
            let world = &mut *self.world.lock();
            world.machines[self.at].nginx.cache.insert(key, (until, doc.clone(), world.checker.tick()));
        }
        (answer, None)
    }
}
