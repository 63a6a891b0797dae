//! Taking up the maps that others store, and keeping this proxy's lease.

use std::sync::Arc;
use std::time::Duration;

use sectional_core::host_state::STATE_TTL;
use sectional_core::{Layout, Map, NodeId, Phase, Range, Shard};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::etcd::Etcd;
use super::maps::{Lease, Maps, POLL, check_not_older};
use super::store::{MapStore, Proxy, Revision, StoreError};
use crate::process::workers::{Worker, Workers};
use crate::record::gate::Gate;

/// How long after a proxy's death the others go on without it.
const LEASE_SECONDS: u64 = 5;
const RENEW_EVERY: Duration = Duration::from_secs(1);

/// Starts following the store. With etcd it returns once this proxy has tried to join.
pub(crate) async fn start(maps: &Arc<Maps>, gate: &Gate, workers: &Workers) {
    workers.start("gate", |worker| track_applied(maps.clone(), gate.clone(), worker));
    if !maps.is_shared() {
        workers.start("map", |worker| follow_file(maps.clone(), worker));
        return;
    }
    workers.start("watch of etcd", |_| watch_etcd(maps.clone()));
    let (joined, tried) = oneshot::channel();
    workers.start("map", |worker| follow_etcd(maps.clone(), joined, worker));
    let _ = tried.await;
}

async fn follow_file(maps: Arc<Maps>, worker: Worker) {
    let mut seen = None;
    loop {
        let stamp = maps.file.map_revision().await.ok();
        if std::mem::replace(&mut seen, stamp) != stamp {
            let _turn = maps.turn.lock().await;
            let current = maps.nodes.topology();
            let version = current.map.version;
            let loaded = maps.file.load_map().await;
            worker.stepped(loaded.as_ref());
            match loaded {
                Ok((map, _)) if !map.is_older_than(&current.map) => maps.nodes.adopt(map),
                Ok((map, _)) if map.uuid != current.map.uuid => {
                    tracing::error!(
                        found = map.uuid,
                        "ignoring the map file of another cluster until the next start"
                    );
                }
                // The newest map is put back, since nginx would route by the older file after a reload.
                Ok((map, revision)) => {
                    tracing::error!(
                        found = map.version,
                        version,
                        "ignoring an older map file, and putting the newest back"
                    );
                    let _ = maps.file.set_aside(&map).await;
                    let _ = maps.file.swap_map(revision, None, &current.map).await;
                }
                Err(error) => tracing::error!(%error, version, "ignoring a damaged map file"),
            }
        }
        sleep(POLL).await;
    }
}

/// What this proxy has told etcd, and last heard from it.
#[derive(Default)]
struct Membership {
    lease: Option<(Value, Instant)>,
    announced: Option<Proxy>,
    is_enrolled: bool,
    map_revision: Revision,
    news: Option<u64>,
    /// When a renewal last went through to its end.
    in_order: Option<Instant>,
}

impl Membership {
    async fn step(&mut self, maps: &Maps, etcd: &Etcd) -> Result<(), StoreError> {
        let began = (Instant::now(), maps.file.host.unix_millis());
        let renewing = !maps.has_lease()
            || self.lease.as_ref().is_none_or(|(_, renewed)| renewed.elapsed() >= RENEW_EVERY);
        // A proxy that cannot follow the map, for a full disk say, must not hold up the others: it lets its
        // lease run out, and joins again only when it can follow.
        if self.in_order.is_none_or(|since| since.elapsed().as_secs() >= LEASE_SECONDS) {
            self.follow_map(maps, etcd).await?;
        }
        let is_new = renewing && self.renew(etcd).await?;
        // This proxy's key is stored before the map is read. So a proxy that changes the map either sees
        // the key and waits for this one, or has stored its map by the time that this one reads it.
        let own = maps.own.borrow().clone();
        let is_told = |old: &Proxy| match renewing {
            true => *old == own,
            false => (old.version, old.ticket, &old.stragglers) == (own.version, own.ticket, &own.stragglers),
        };
        let is_read = renewing | maps.has_news(&mut self.news);
        if let Some((lease, _)) = &self.lease
            && !self.announced.as_ref().is_some_and(is_told)
        {
            etcd.announce(&own, lease).await?;
            self.announced = Some(own);
        }
        if is_read {
            self.follow_map(maps, etcd).await?;
        }
        if renewing {
            let proxies = etcd.proxies().await?;
            // A delayed announcement may have landed on top of the last one, which is then sent again.
            let told = |proxy: &Proxy| (proxy.version, proxy.ticket, proxy.stragglers.clone());
            if proxies.iter().find(|proxy| proxy.id == maps.id).map(told) != self.announced.as_ref().map(told)
            {
                self.announced = None;
            }
            // The lease is trusted for a second less than etcd grants, since clocks run at different rates.
            let lasts = Duration::from_secs(LEASE_SECONDS - 1);
            let lapsed = is_new || !maps.has_lease();
            let lease = &mut *maps.lease.lock();
            *lease = Some(Lease {
                id: self.lease.as_ref().map(|(id, _)| id.clone()).unwrap_or_default(),
                tenure: lease.as_ref().map_or(0, |old| old.tenure + u64::from(lapsed)),
                until: (began.0 + lasts, began.1 + lasts.as_millis() as u64),
                is_oldest: proxies.first().is_some_and(|oldest| oldest.id == maps.id),
            });
            self.in_order = Some(Instant::now());
        }
        if !self.is_enrolled {
            let identity = maps.own.borrow().identity.clone();
            etcd.enrol(&identity).await?;
            self.is_enrolled = true;
        }
        Ok(())
    }

    async fn follow_map(&mut self, maps: &Maps, etcd: &Etcd) -> Result<(), StoreError> {
        if etcd.map_revision().await? != self.map_revision {
            let known = maps.nodes.topology();
            let (map, revision) = etcd.load_map().await?;
            check_not_older(&map, &known.map)?;
            let _turn = maps.turn.lock().await;
            maps.take_up(map).await?;
            self.map_revision = revision;
        }
        Ok(())
    }

    /// Renews the lease, or gets a new one if there is none or it has run out. Returns whether it is new.
    async fn renew(&mut self, etcd: &Etcd) -> Result<bool, StoreError> {
        if let Some((lease, renewed)) = &mut self.lease
            && etcd.keep_alive(lease).await?
        {
            *renewed = Instant::now();
            return Ok(false);
        }
        self.lease = Some((etcd.grant(LEASE_SECONDS).await?, Instant::now()));
        (self.announced, self.is_enrolled) = (None, false);
        Ok(true)
    }
}

/// A watch only saves the polls. Nothing relies on it, since each renewal of the lease reads the map too.
async fn watch_etcd(maps: Arc<Maps>) {
    let Some(etcd) = &maps.etcd else { return };
    loop {
        let ended = etcd.watch(|| _ = maps.news.send_replace(Some(crate::process::random::number()))).await;
        tracing::debug!(?ended, "etcd is polled until it can be watched");
        maps.news.send_replace(None);
        sleep(RENEW_EVERY).await;
    }
}

async fn follow_etcd(maps: Arc<Maps>, joined: oneshot::Sender<()>, worker: Worker) {
    let Some(etcd) = &maps.etcd else { return };
    let (mut membership, mut joined, mut failing) = (Membership::default(), Some(joined), false);
    let (mut own, mut news) = (maps.own.subscribe(), maps.news.subscribe());
    loop {
        let result = membership.step(&maps, etcd).await;
        match &result {
            Err(error) if !failing => tracing::error!(%error, "etcd cannot be used; the map cannot change"),
            Ok(()) if failing => tracing::info!("etcd is back"),
            _ => {}
        }
        failing = result.is_err();
        worker.stepped(result);
        joined.take().map(|joined| joined.send(()));
        let changed = async {
            tokio::select! {
                _ = own.changed() => {}
                _ = news.changed() => {}
            }
        };
        let _ = timeout(if failing { 5 * POLL } else { POLL }, changed).await;
    }
}

/// Whether nginx's workers route every request the same way by a map and by the one after it. Workers
/// know nothing of jobs, and treat a held range like a moving one.
fn same_for_workers(old: &Map, new: &Map) -> bool {
    fn seen(shard: &Shard) -> (Range, &[NodeId], bool) {
        (shard.range, &shard.copies, shard.phase == Phase::Steady)
    }
    let alike = |(old, new): (&Layout, &Layout)| {
        old.partitioned == new.partitioned && old.shards.iter().map(seen).eq(new.shards.iter().map(seen))
    };
    new.version <= old.version + 1
        && (&old.nodes, old.r, old.w, &old.shard_name, &old.default)
            == (&new.nodes, new.r, new.w, &new.shard_name, &new.default)
        && (&old.on_every_node, &old.groups) == (&new.on_every_node, &new.groups)
        && old.databases.keys().eq(new.databases.keys())
        && old.databases.values().zip(new.databases.values()).all(alike)
}

async fn track_applied(maps: Arc<Maps>, gate: Gate, worker: Worker) {
    let mut topologies = maps.nodes.watch();
    let (mut current, mut workers_have_it) =
        (topologies.borrow_and_update().clone(), Instant::now() + STATE_TTL);
    loop {
        let (maps, gate, version) = (maps.clone(), gate.clone(), current.map.version);
        worker.spawn(async move {
            sleep_until(workers_have_it).await;
            // The gate is asked about the newest map, since a later version may have lifted the hold.
            while !gate.is_drained(&maps.nodes.topology().map) {
                sleep(Duration::from_millis(5)).await;
            }
            maps.announce(|own| own.version = version.max(own.version));
        });
        if topologies.changed().await.is_err() {
            return;
        }
        let old = std::mem::replace(&mut current, topologies.borrow_and_update().clone());
        if !same_for_workers(&old.map, &current.map) {
            workers_have_it = Instant::now() + STATE_TTL;
        }
    }
}
