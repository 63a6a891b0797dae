//! The map's one store, a file or etcd, and how a change to it reaches every proxy.

mod etcd;
mod file;

use std::sync::Arc;
use std::time::Duration;

use sectional_core::host_state::LEASE;
use sectional_core::{Layout, Map, NodeId, Phase, Range, Refusal, Shard};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

pub use etcd::{Etcd, EtcdOptions};
pub use file::{read_map, write_atomically};

use crate::{Cluster, Options};

/// How often the store is looked at for changes that others made.
const POLL: Duration = Duration::from_millis(50);
/// Long enough for the lease of a dead proxy to run out.
const ACKNOWLEDGE_WITHIN: Duration = Duration::from_secs(30);

pub(crate) struct Store {
    path: std::path::PathBuf,
    etcd: Option<Etcd>,
    /// Changes made by this process take turns.
    turn: tokio::sync::Mutex<()>,
    /// The newest version that this host has fully taken up: its workers have it, and the writes
    /// that it must wait for have ended.
    applied: watch::Sender<u64>,
}

impl Store {
    pub fn new(options: &Options, id: &str) -> Result<Store, String> {
        let etcd = options.etcd.as_ref().map(|etcd| Etcd::new(etcd, id)).transpose()?;
        Ok(Store {
            path: options.map_path.clone(),
            etcd,
            turn: Default::default(),
            applied: watch::Sender::new(0),
        })
    }

    /// The map to start with. While etcd is down, that is this host's last copy of it.
    pub async fn first_map(&self) -> Result<Map, String> {
        let Some(etcd) = &self.etcd else { return read_map(&self.path) };
        match etcd.load().await {
            Ok(Some((map, _))) => {
                read_map(&self.path).map_or(Ok(()), |ours| check_not_older(&map, &ours))?;
                write_atomically(&self.path, map.to_json(), true).await.map(|()| map)
            }
            Ok(None) => Err("etcd holds no map yet; put one there with `sectional map push`".into()),
            Err(fault) if !fault.is_transient() => Err(format!("etcd: {fault}")),
            Err(fault) => read_map(&self.path).map_err(|error| format!("etcd: {fault}; and {error}")),
        }
    }

    pub fn lease_until(&self) -> Option<u64> {
        self.etcd.as_ref().map(Etcd::lease_until)
    }

    pub fn has_lease(&self) -> bool {
        self.lease_until().is_none_or(|until| crate::unix_millis() < until)
    }
}

/// etcd goes back when it is restored from a snapshot. The hosts' files may then be the only record
/// of where the data is.
fn check_not_older(stored: &Map, ours: &Map) -> Result<(), String> {
    if stored.uuid != ours.uuid || stored.version >= ours.version {
        return Ok(());
    }
    Err(format!(
        "etcd has version {} of the map, and this host has {}; store the newest with `sectional map push`",
        stored.version, ours.version
    ))
}

fn no_store(cause: impl std::fmt::Display) -> Refusal {
    Refusal::unavailable(format!("The map cannot be changed now: {cause}"))
}

impl Cluster {
    /// Whether this proxy is the one that runs jobs, `_replicator` and the regular sync.
    pub fn is_owner(&self) -> bool {
        self.store.has_lease() && self.store.etcd.as_ref().is_none_or(Etcd::is_oldest)
    }

    /// Refuses work that needs the newest map, while this proxy may not have it.
    pub fn require_lease(&self) -> Result<(), Refusal> {
        if self.store.has_lease() { Ok(()) } else { Err(no_store("etcd is not reachable")) }
    }

    /// Shows the owner's view of something to the other proxies.
    pub fn share(&self, topic: &str, value: Value) {
        if let Some(etcd) = &self.store.etcd {
            etcd.share(topic, value);
        }
    }

    /// What the owner has shared, if that is another proxy. It is `null` if it was too large.
    pub async fn shared_by_owner(&self, topic: &str) -> Option<Value> {
        let etcd = self.store.etcd.as_ref().filter(|_| !self.is_owner())?;
        etcd.proxies().await.ok()?.first_mut()?.shared.remove(topic)
    }

    /// The ids of the live proxies, the owner first.
    pub async fn proxies(&self) -> Vec<String> {
        let Some(etcd) = &self.store.etcd else { return vec![self.id.clone()] };
        etcd.proxies().await.unwrap_or_default().into_iter().map(|proxy| proxy.id).collect()
    }

    /// Edits the map, and returns when no proxy routes by an older one.
    pub async fn change_map<T>(
        &self,
        edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let (outcome, version) = self.commit(edit).await?;
        self.acknowledged(version).await?;
        Ok(outcome)
    }

    /// Stores an edit as the next version, and routes by it here. `edit` may run more than once.
    pub(crate) async fn commit<T>(
        &self,
        mut edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<(T, u64), Refusal> {
        let store = &self.store;
        let _turn = store.turn.lock().await;
        let _lock = file::lock(&store.path).await.map_err(no_store)?;
        for _ in 0..100 {
            let current = self.topology();
            let (before, revision) = match &store.etcd {
                Some(etcd) => {
                    etcd.load().await.map_err(no_store)?.ok_or_else(|| no_store("etcd holds no map"))?
                }
                None => (
                    read_map(&store.path)
                        .ok()
                        .filter(|map| map.version >= current.map.version)
                        .unwrap_or_else(|| current.map.clone()),
                    0,
                ),
            };
            check_not_older(&before, &current.map).map_err(no_store)?;
            let mut map = before.clone();
            let outcome = edit(&mut map)?;
            let edited = map != before;
            map.version += u64::from(edited);
            let map = map.checked().map_err(|error| Refusal::bad_request(error.to_string()))?;
            let version = map.version;
            match &store.etcd {
                Some(etcd) if edited && !etcd.swap(revision, &map).await.map_err(no_store)? => continue,
                Some(_) => self.take_up(map).await.map_err(no_store)?,
                None if edited => self.take_up(map).await.map_err(no_store)?,
                None => self.adopt(map),
            }
            return Ok((outcome, version));
        }
        Err(no_store("other proxies keep changing it"))
    }

    /// Puts a map into this host's file, and then routes by it. The caller has the turn.
    async fn take_up(&self, map: Map) -> Result<(), String> {
        if map.version > self.topology().map.version {
            write_atomically(&self.store.path, map.to_json(), true).await?;
            self.adopt(map);
        }
        Ok(())
    }

    /// Waits until every live proxy has taken up a version.
    pub(crate) async fn acknowledged(&self, version: u64) -> Result<(), Refusal> {
        let everywhere = async {
            let _ = self.store.applied.subscribe().wait_for(|applied| *applied >= version).await;
            while let Some(etcd) = &self.store.etcd {
                let others_have_it = |proxies: Vec<etcd::Proxy>| {
                    proxies.iter().all(|proxy| proxy.id == self.id || proxy.version >= version)
                };
                if etcd.proxies().await.is_ok_and(others_have_it) {
                    break;
                }
                sleep(POLL / 4).await;
            }
        };
        let late =
            |_| Refusal::unavailable("The change is stored, but not every proxy has confirmed it yet.");
        timeout(ACKNOWLEDGE_WITHIN, everywhere).await.map_err(late)
    }
}

/// Starts following the store. With etcd it returns once this proxy has tried to join.
pub(crate) async fn start(cluster: &Arc<Cluster>) {
    tokio::spawn(track_applied(cluster.clone()));
    let follower = cluster.clone();
    if cluster.store.etcd.is_none() {
        tokio::spawn(file::follow(follower));
        return;
    }
    let (joined, tried) = tokio::sync::oneshot::channel();
    tokio::spawn(etcd::follow(follower, joined));
    let _ = tried.await;
}

/// Whether workers send every request the same way by a map and by the one after it. They know
/// nothing of jobs, and a range that is held is to them one that is moving.
fn same_for_workers(old: &Map, new: &Map) -> bool {
    fn seen(shard: &Shard) -> (Range, &[NodeId], bool) {
        (shard.range, &shard.copies, shard.phase == Phase::Steady)
    }
    let alike = |(old, new): (&Layout, &Layout)| {
        old.partitioned == new.partitioned && old.shards.iter().map(seen).eq(new.shards.iter().map(seen))
    };
    new.version == old.version + 1
        && (&old.nodes, old.r, old.w, &old.shard_name, &old.default)
            == (&new.nodes, new.r, new.w, &new.shard_name, &new.default)
        && old.databases.keys().eq(new.databases.keys())
        && old.databases.values().zip(new.databases.values()).all(alike)
}

async fn track_applied(cluster: Arc<Cluster>) {
    let mut maps = cluster.watch_topology();
    let (mut current, mut workers_have_it) = (maps.borrow_and_update().clone(), Instant::now() + LEASE);
    loop {
        let (cluster, version) = (cluster.clone(), current.map.version);
        tokio::spawn(async move {
            sleep_until(workers_have_it).await;
            // A later map may lift the hold that this one waits for.
            while !cluster.gate.is_drained(&cluster.topology().map) {
                sleep(Duration::from_millis(5)).await;
            }
            cluster.store.applied.send_modify(|applied| *applied = version.max(*applied));
        });
        if maps.changed().await.is_err() {
            return;
        }
        let old = std::mem::replace(&mut current, maps.borrow_and_update().clone());
        if !same_for_workers(&old.map, &current.map) {
            workers_have_it = Instant::now() + LEASE;
        }
    }
}
