//! A proxy's handle on the cluster: the current map, its nodes, and the state kept about them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use parking_lot::Mutex;
use sectional_core::{DbName, Map, NodeId, Range, Refusal, Shard};
use tokio::sync::{OwnedMutexGuard, watch};
use tokio::time::Instant;

use crate::client::{Endpoint, Health, Http, Kind, Login, Server, TlsOptions, basic_login};
use crate::copy::Copy;
use crate::gate::Gate;
use crate::heal::Healer;
use crate::ledger::Ledger;
use crate::lineage::CopyId;
use crate::metrics::Metrics;
use crate::standing::{Rank, Standing};
use crate::store::{EtcdOptions, Store};
use crate::{Fault, heal, jobs, ledger, probe, standing, store};

/// How long a copy's id is remembered. Another proxy may have replaced the copy meanwhile.
const COPY_ID_TTL: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub map_path: PathBuf,
    /// A server admin on the nodes, for background work.
    pub login: Option<Login>,
    /// For nodes and the ends of replications.
    pub tls: TlsOptions,
    pub etcd: Option<EtcdOptions>,
}

/// One version of the map, with a client for each of its nodes.
pub struct Topology {
    pub map: Map,
    pub servers: BTreeMap<NodeId, Arc<Server>>,
}

impl Topology {
    pub fn health(&self, node: &NodeId) -> Option<&Health> {
        self.servers.get(node)?.health.as_ref()
    }

    /// The copy that `node` has, or would have, of a range. The node must be in the map.
    pub fn copy(&self, db: &DbName, range: Range, node: &NodeId, headers: &Arc<HeaderMap>) -> Option<Copy> {
        let root = Endpoint::root(self.servers.get(node)?.clone(), headers.clone());
        Some(Copy {
            node: node.clone(),
            db: db.clone(),
            range,
            at: root.database(&self.map.copy_name(db, range)),
            own_prefix: crate::copy::own_prefix(&self.map, db),
        })
    }

    /// A shard's copies in the map's order.
    pub fn copies(&self, db: &DbName, shard: &Shard, headers: &Arc<HeaderMap>) -> Vec<Copy> {
        shard.copies.iter().filter_map(|node| self.copy(db, shard.range, node, headers)).collect()
    }

    /// Every node's root, those that are up first.
    pub fn roots(&self, headers: &Arc<HeaderMap>) -> Vec<(NodeId, Endpoint)> {
        let root = |(node, server): (&NodeId, &Arc<Server>)| {
            (node.clone(), Endpoint::root(server.clone(), headers.clone()))
        };
        let mut roots: Vec<_> = self.servers.iter().map(root).collect();
        roots.sort_by_cached_key(|(node, _)| self.health(node).is_some_and(Health::is_down));
        roots
    }
}

#[derive(Default)]
struct DbLock {
    turn: Arc<tokio::sync::Mutex<()>>,
    wanted: tokio::sync::Notify,
}

/// Holds a database's lock.
pub struct DbGuard {
    _turn: OwnedMutexGuard<()>,
    lock: Arc<DbLock>,
}

impl DbGuard {
    /// Returns when a client has waited long for the lock.
    pub(crate) async fn wanted(&self) {
        self.lock.wanted.notified().await;
    }
}

pub struct Cluster {
    pub options: Options,
    /// Names this process to etcd, and in `VIA`.
    pub id: String,
    pub metrics: Metrics,
    /// The headers of background work. They never serve a client's request.
    pub login: Arc<HeaderMap>,
    pub(crate) http: Http,
    pub(crate) store: Store,
    pub(crate) standing: Standing,
    pub(crate) gate: Gate,
    pub(crate) ledger: Ledger,
    pub(crate) healer: Healer,
    pub(crate) progress: jobs::Board,
    /// The nodes' reply to `GET /`, and whether they give it to anyone.
    pub(crate) welcome: OnceLock<(serde_json::Value, bool)>,
    topology: watch::Sender<Arc<Topology>>,
    /// Earlier topologies, which requests may still be using.
    retired: Mutex<Vec<Weak<Topology>>>,
    db_locks: Mutex<HashMap<DbName, Weak<DbLock>>>,
    copy_ids: Mutex<HashMap<(NodeId, String), (CopyId, Instant)>>,
}

impl Cluster {
    /// Lists the sidecars that a request has passed, so that one can tell when it comes back.
    pub const VIA: HeaderName = HeaderName::from_static("x-sectional-via");

    /// Loads the map, finds out which nodes are up, and starts the background work.
    pub async fn start(options: Options) -> Result<Arc<Cluster>, String> {
        let id = crate::random_uuid()[..16].to_string();
        let store = Store::new(&options, &id)?;
        let map = store.first_map().await?;
        let http = Http::new(&options.tls, None)?;
        let mut login = HeaderMap::new();
        login.extend(
            options.login.as_ref().map(|(user, password)| (AUTHORIZATION, basic_login(user, password))),
        );
        login.extend(HeaderValue::try_from(&id).ok().map(|id| (Cluster::VIA, id)));
        let servers =
            map.nodes.iter().map(|(name, node)| (name.clone(), watched(&http, &node.url))).collect();
        let cluster = Arc::new(Cluster {
            standing: Standing::recover(&options.map_path, &map),
            topology: watch::Sender::new(Arc::new(Topology { map, servers })),
            options,
            id,
            metrics: Metrics::default(),
            login: Arc::new(login),
            http,
            store,
            gate: Gate::default(),
            ledger: Ledger::default(),
            healer: Healer::default(),
            progress: jobs::Board::default(),
            welcome: OnceLock::new(),
            retired: Mutex::default(),
            db_locks: Mutex::default(),
            copy_ids: Mutex::default(),
        });
        probe::first_round(&cluster).await?;
        // What is owed decides which copies may be read, so it is known before the first request.
        let _ = tokio::time::timeout(Duration::from_secs(2), cluster.settle_ledger()).await;
        store::start(&cluster).await;
        standing::start(&cluster);
        probe::start(&cluster);
        ledger::start(&cluster);
        heal::start(&cluster);
        jobs::start(&cluster);
        Ok(cluster)
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    pub fn watch_topology(&self) -> watch::Receiver<Arc<Topology>> {
        self.topology.subscribe()
    }

    /// Routes by `map` from now on, unless it is older than the present one.
    pub(crate) fn adopt(&self, map: Map) {
        self.topology.send_if_modified(|current| {
            if map.version < current.map.version || map == current.map {
                return false;
            }
            let server = |(name, node): (&NodeId, &sectional_core::Node)| {
                let same = current.servers.get(name).filter(|old| old.url == node.url.to_string()).cloned();
                let new = || {
                    self.standing.set_behind(name);
                    watched(&self.http, &node.url)
                };
                (name.clone(), same.unwrap_or_else(new))
            };
            let servers = map.nodes.iter().map(server).collect();
            tracing::info!(version = map.version, "routing by a new map");
            let old = std::mem::replace(current, Arc::new(Topology { map, servers }));
            let mut retired = self.retired.lock();
            retired.retain(|old| old.strong_count() > 0);
            retired.push(Arc::downgrade(&old));
            true
        });
    }

    /// Whether a request still works with a map in which `db` has this copy.
    pub(crate) fn still_read(&self, db: &DbName, range: Range, node: &NodeId) -> bool {
        let has_it = |old: Arc<Topology>| {
            old.map.layout(db).shard(range).is_some_and(|shard| shard.copies.contains(node))
        };
        self.retired.lock().iter().filter_map(Weak::upgrade).any(has_it)
    }

    /// The kind of the nodes. All are of one kind.
    pub fn kind(&self) -> Kind {
        self.welcome.get().map_or(Kind::default(), |(welcome, _)| Kind::of(welcome))
    }

    /// The nodes' reply to `GET /`, if they give it to anyone who asks.
    pub fn public_welcome(&self) -> Option<&serde_json::Value> {
        self.welcome.get().filter(|(_, public)| *public).map(|(welcome, _)| welcome)
    }

    /// The copies that may be asked, best first, and in the map's order among equals.
    pub fn ranked(
        &self,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
        headers: &Arc<HeaderMap>,
    ) -> Vec<(Rank, Copy)> {
        let ranked = topology.copies(db, shard, headers).into_iter().map(|copy| (self.rank(&copy), copy));
        let mut ranked: Vec<_> = ranked.filter(|(rank, _)| *rank != Rank::Barred).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked
    }

    /// Keeps healing, creating and deleting one database apart, within this process.
    /// Refilling a copy can take hours, so after a few seconds healing is asked to give way.
    pub async fn lock_db(&self, db: &DbName) -> DbGuard {
        let lock = self.db_lock(db);
        let mut waiting = std::pin::pin!(lock.turn.clone().lock_owned());
        loop {
            match tokio::time::timeout(Duration::from_secs(3), &mut waiting).await {
                Ok(turn) => return DbGuard { _turn: turn, lock },
                Err(_) => lock.wanted.notify_waiters(),
            }
        }
    }

    /// As `lock_db`, for work that can wait.
    pub(crate) async fn lock_db_in_turn(&self, db: &DbName) -> DbGuard {
        let lock = self.db_lock(db);
        DbGuard { _turn: lock.turn.clone().lock_owned().await, lock }
    }

    fn db_lock(&self, db: &DbName) -> Arc<DbLock> {
        let mut locks = self.db_locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        locks.get(db).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            locks.insert(db.clone(), Arc::downgrade(&lock));
            lock
        })
    }

    /// The id that positions in a copy belong to.
    pub async fn copy_id(&self, copy: &Copy) -> Result<CopyId, Fault> {
        let key = (copy.node.clone(), copy.at.path.clone());
        if let Some((id, _)) = self.copy_ids.lock().get(&key).filter(|(_, at)| at.elapsed() < COPY_ID_TTL) {
            return Ok(*id);
        }
        let id = copy.marker().await?.unwrap_or_else(|| copy.assumed_marker()).id;
        let mut ids = self.copy_ids.lock();
        if ids.len() >= 16_384 {
            ids.clear();
        }
        ids.insert(key, (id, Instant::now()));
        Ok(id)
    }

    /// To be called when copies have been created or deleted.
    pub fn forget_copy_ids(&self) {
        self.copy_ids.lock().clear();
    }

    /// Every database that has a copy where the map expects one.
    ///
    /// It fails rather than leave any out: each layout needs a shard with a copy that answered.
    pub async fn databases(
        &self,
        topology: &Topology,
        headers: &Arc<HeaderMap>,
    ) -> Result<BTreeSet<DbName>, Fault> {
        let roots = topology.roots(headers);
        let lists =
            join_all(roots.iter().map(|(_, root)| root.get("/_all_dbs").parse::<Vec<String>>())).await;
        let (map, mut found, mut heard) = (&topology.map, BTreeSet::new(), BTreeSet::new());
        for ((node, _), list) in roots.iter().zip(lists) {
            let names = match list {
                Err(fault) if fault.is_transient() => continue,
                other => other?,
            };
            heard.insert(node);
            for (db, range) in names.iter().filter_map(|name| map.parse_copy_name(name)) {
                let expected = map.layout(&db).shard(range).is_some_and(|shard| shard.copies.contains(node));
                if expected && !self.ledger.is_deleting(&db, node) {
                    found.insert(db);
                }
            }
        }
        let mut layouts = map.databases.values().chain([&map.default]);
        match layouts.find(|layout| !heard.iter().any(|node| layout.uses(node))) {
            Some(unseen) => Err(Refusal::unreachable(unseen.shards[0].range).into()),
            None => Ok(found),
        }
    }
}

fn watched(http: &Http, url: &sectional_core::map::NodeUrl) -> Arc<Server> {
    Server::new(http.clone(), url.to_string(), Some(Health::default()))
}
