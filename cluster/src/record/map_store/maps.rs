//! Changing the map, and this proxy's place among those that share it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::{Map, Refusal};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::etcd::Etcd;
use super::file::MapFile;
use super::store::{MapStore, Proxy, ProxyIdentity, Revision, StoreError};
use crate::nodes::Nodes;

/// How often a store that is not watched is looked at for changes that others made.
pub(crate) const POLL: Duration = Duration::from_millis(50);
/// Long enough for the lease of a dead proxy to run out.
const ACKNOWLEDGE_WITHIN: Duration = Duration::from_secs(30);

/// What the last renewal of the etcd lease showed.
#[derive(Clone)]
pub(crate) struct Lease {
    /// etcd's name for it.
    pub id: Value,
    /// Rises whenever the lease had run out before it was renewed.
    pub tenure: u64,
    /// When the lease may run out, by the monotonic clock and in Unix milliseconds. Both are kept, since
    /// the first stops while a machine sleeps, and the second can jump.
    pub until: (Instant, u64),
    pub is_oldest: bool,
}

pub(crate) struct Maps {
    pub id: String,
    pub(super) nodes: Arc<Nodes>,
    pub(super) file: MapFile,
    pub(super) etcd: Option<Etcd>,
    /// Changes made by this process take turns.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// What this proxy tells the others. Its `version` is the newest map that this host has fully
    /// taken up: its workers have it, and the writes that it must wait for have ended.
    pub(super) own: watch::Sender<Proxy>,
    pub(super) lease: Mutex<Option<Lease>>,
    /// Changes whenever etcd tells of a new map or head. It is `None` while etcd is not watched, and must be polled.
    pub(super) news: watch::Sender<Option<u64>>,
    /// The other proxies, and when they were asked for.
    peers: tokio::sync::Mutex<Option<(Instant, Arc<[Proxy]>)>>,
}

/// The map to start with. While etcd is down, that is this host's last copy of it.
pub(crate) async fn first_map(file: &MapFile, etcd: Option<&Etcd>) -> Result<Map, StoreError> {
    let Some(etcd) = etcd else { return file.read() };
    // The proxies are listed for the error that an older one gives.
    match tokio::try_join!(etcd.load_map(), etcd.proxies()) {
        Ok(((map, _), _)) => {
            file.read().map_or(Ok(()), |ours| check_not_older(&map, &ours))?;
            file.write(&map).await.map(|()| map)
        }
        Err(StoreError::Etcd(fault)) if fault.is_transient() => {
            file.read().inspect_err(|_| tracing::error!(%fault, "etcd cannot be used"))
        }
        Err(error) => Err(error),
    }
}

pub(super) fn check_not_older(stored: &Map, ours: &Map) -> Result<(), StoreError> {
    match stored.uuid == ours.uuid && stored.is_older_than(ours) {
        true => Err(StoreError::WentBack { stored: stored.version, ours: ours.version }),
        false => Ok(()),
    }
}

impl Maps {
    pub fn new(id: &str, nodes: Arc<Nodes>, file: MapFile, etcd: Option<Etcd>) -> Arc<Maps> {
        let identity = ProxyIdentity {
            format: ProxyIdentity::FORMAT,
            host: file.host.name(),
            map: file.path.display().to_string(),
            release: sectional_core::route::RELEASE.into(),
        };
        let own =
            watch::Sender::new(Proxy { format: Proxy::FORMAT, id: id.into(), identity, ..Proxy::default() });
        let (turn, lease, news, peers) = Default::default();
        Arc::new(Maps { id: id.into(), nodes, file, etcd, turn, own, lease, news, peers })
    }

    /// This proxy's host and map.
    pub fn place(&self) -> String {
        self.own.borrow().identity.place()
    }

    pub fn store(&self) -> &dyn MapStore {
        self.etcd.as_ref().map_or(&self.file, |etcd| etcd)
    }

    /// Whether other proxies may use the store.
    pub fn is_shared(&self) -> bool {
        self.etcd.is_some()
    }

    /// Whether the map or the head may have changed since the last call with the same `seen`.
    pub fn has_news(&self, seen: &mut Option<u64>) -> bool {
        let now = *self.news.borrow();
        std::mem::replace(seen, now) != now || now.is_none()
    }

    /// etcd and the lease there, while that runs.
    pub fn leased(&self) -> Option<(&Etcd, Lease)> {
        let runs =
            |lease: &Lease| Instant::now() < lease.until.0 && self.file.host.unix_millis() < lease.until.1;
        self.etcd.as_ref().zip(self.lease.lock().clone().filter(runs))
    }

    /// Numbers the present unbroken stretch of the lease, if there is one. Other proxies have waited
    /// for this one throughout it.
    pub fn tenure(&self) -> Option<u64> {
        if self.is_shared() { self.leased().map(|(_, lease)| lease.tenure) } else { Some(0) }
    }

    pub fn has_lease(&self) -> bool {
        self.tenure().is_some()
    }

    /// Whether this proxy is the one that runs jobs and `_replicator`, and makes and deletes copies.
    pub fn is_owner(&self) -> bool {
        self.owners_tenure().is_some()
    }

    /// The present tenure, if this proxy is the owner in it.
    pub fn owners_tenure(&self) -> Option<u64> {
        self.tenure().filter(|_| self.lease.lock().as_ref().is_none_or(|lease| lease.is_oldest))
    }

    /// Changes what this proxy tells the others.
    pub fn announce(&self, edit: impl FnOnce(&mut Proxy)) {
        self.own.send_if_modified(|own| {
            let before = (own.version, own.ticket, own.stragglers.clone());
            edit(own);
            before != (own.version, own.ticket, own.stragglers.clone())
        });
    }

    /// The ids of the live proxies, the owner first.
    pub async fn live_ids(&self) -> Vec<String> {
        match self.is_shared() {
            true => {
                self.store().proxies().await.unwrap_or_default().into_iter().map(|proxy| proxy.id).collect()
            }
            false => vec![self.id.clone()],
        }
    }

    /// The other live proxies, as they were at some moment after this call began.
    pub async fn peers(&self) -> Result<Arc<[Proxy]>, StoreError> {
        let asked = Instant::now();
        let mut last = self.peers.lock().await;
        if let Some((_, peers)) = last.as_ref().filter(|(at, _)| *at > asked) {
            return Ok(peers.clone());
        }
        let (at, all) = (Instant::now(), self.store().proxies().await?);
        let peers: Arc<[Proxy]> = all.into_iter().filter(|proxy| proxy.id != self.id).collect();
        *last = Some((at, peers.clone()));
        Ok(peers)
    }

    /// Stores an edit as the next version, and routes by it here. `edit` may run more than once.
    pub async fn commit<T>(
        &self,
        head: Option<Revision>,
        mut edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<(T, u64), Refusal> {
        let _turn = self.turn.lock().await;
        for _ in 0..100 {
            let (before, revision) = self.newest().await?;
            let mut map = before.clone();
            let outcome = edit(&mut map)?;
            if map != before {
                map.version += 1;
                map.basis = Some(map.version);
                map = map.checked().map_err(|error| Refusal::bad_request(error.to_string()))?;
                if !self.store().swap_map(revision, head, &map).await? {
                    continue;
                }
            }
            let version = map.version;
            self.take_up(map).await?;
            return Ok((outcome, version));
        }
        Err(StoreError::Contended.into())
    }

    /// Stores the map in the format that says that the nodes have a catalogue, so that a sidecar of
    /// the first release no longer starts on it. Lounge's file is left as it is.
    pub async fn raise_format(&self) -> Result<(), StoreError> {
        let _turn = self.turn.lock().await;
        let (mut map, revision) = self.store().load_map().await?;
        if map.basis.is_none()
            && map == self.nodes.topology().map
            && (self.is_shared() || !self.file.is_lounge())
        {
            map.basis = Some(0);
            if self.store().swap_map(revision, None, &map).await? {
                self.take_up(map).await?;
            }
        }
        Ok(())
    }

    /// The map to edit, and the store's revision. If the map file is damaged or older, the map in use is
    /// returned, so that the edit overwrites the file.
    async fn newest(&self) -> Result<(Map, u64), StoreError> {
        let current = self.nodes.topology();
        if self.is_shared() {
            let (stored, revision) = self.store().load_map().await?;
            return check_not_older(&stored, &current.map).map(|()| (stored, revision));
        }
        let revision = self.store().map_revision().await?;
        let stored = self.file.read().ok().filter(|stored| !stored.is_older_than(&current.map));
        Ok((stored.unwrap_or_else(|| current.map.clone()), revision))
    }

    /// Routes by a stored map, once this host's file has it. The caller holds `self.turn`.
    pub(super) async fn take_up(&self, map: Map) -> Result<(), StoreError> {
        let current = self.nodes.topology();
        if self.is_shared() && map != current.map && !map.is_older_than(&current.map) {
            self.file.write(&map).await?;
        }
        self.nodes.adopt(map);
        Ok(())
    }

    /// Waits until every live proxy has taken up a version.
    pub async fn acknowledged(&self, version: u64) -> Result<(), Refusal> {
        self.until_all(|proxy| proxy.version >= version).await
    }

    /// Waits until something holds for what each live proxy announces, this one too.
    pub async fn until_all(&self, holds: impl Fn(&Proxy) -> bool) -> Result<(), Refusal> {
        let everywhere = async {
            let _ = self.own.subscribe().wait_for(&holds).await;
            while !self.peers().await.is_ok_and(|peers| peers.iter().all(&holds)) {
                sleep(POLL / 4).await;
            }
        };
        let late =
            |_| Refusal::unavailable("The change is stored, but not every proxy has confirmed it yet.");
        timeout(ACKNOWLEDGE_WITHIN, everywhere).await.map_err(late)
    }
}
