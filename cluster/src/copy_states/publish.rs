//! Keeping the state file current, by which nginx's workers choose among copies, and vouching for it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::generations::{DbKey, Slot};
use sectional_core::host_state::{STATE_TTL, StateFile, VOUCH_FOR};
use sectional_core::{DbName, NodeId};
use tokio::time::{Instant, sleep, timeout};

use super::states::CopyStates;
use crate::couch::Health;
use crate::generations::Generations;
use crate::host::Host;
use crate::protocol::cutover::holds;
use crate::protocol::record::Life;
use crate::topology::Topology;
use crate::workers::Workers;

struct Publisher {
    states: Arc<CopyStates>,
    generations: Arc<Generations>,
    /// For each watched database, the nodes that have a copy which is not known to be whole.
    unfit: BTreeMap<DbName, BTreeSet<NodeId>>,
    short_history: BTreeSet<DbName>,
}

impl Publisher {
    fn take_changes(&mut self, topology: &Topology) {
        let (states, catalogue) = (&self.states, &self.states.catalogue);
        for (db, was_deleted_elsewhere) in catalogue.take_changes() {
            self.generations.raise_database(&db);
            match catalogue.view(&db).and_then(|view| view.record.short_history()) {
                Some(_) => self.short_history.insert(db.clone()),
                None => self.short_history.remove(&db),
            };
            if was_deleted_elsewhere && !states.is_changing(&db) {
                topology.servers.keys().for_each(|node| states.mark(&db, node));
            }
            self.unfit.entry(db).or_default();
        }
        for db in std::mem::take(&mut *states.watched.lock()) {
            self.unfit.entry(db).or_default();
        }
    }

    fn unfit_nodes(states: &CopyStates, topology: &Topology, db: &DbName) -> BTreeSet<NodeId> {
        let mut unfit = BTreeSet::new();
        if states.catalogue.view(db).is_none_or(|view| view.record.life != Life::Live) {
            return unfit;
        }
        for shard in &topology.map.layout(db).shards {
            for node in &shard.copies {
                let Some(health) = topology.health(node).filter(|health| !health.is_down()) else { continue };
                let is_whole = || {
                    states
                        .checked_at(db, shard.range, node, health)
                        .is_some_and(|checked| checked.condition().is_whole())
                };
                if !unfit.contains(node) && !is_whole() {
                    unfit.insert(node.clone());
                }
            }
        }
        unfit
    }

    fn state(&mut self) -> StateFile {
        let (states, topology) = (self.states.clone(), self.states.catalogue.nodes.topology());
        let catalogue = &states.catalogue;
        let mut state = StateFile { lease_until: catalogue.maps.lease_until(), ..StateFile::default() };
        let newer = catalogue.newer_map();
        let is_lost = !catalogue.is_known()
            || newer.as_ref().is_some_and(|newer| newer.default != topology.map.default);
        // The nodes' health is read before the bars. A sweep sets its bars before its node counts as swept,
        // so no state has a swept node without its bars.
        for (node, server) in &topology.servers {
            let Some(health) = &server.health else { continue };
            state.down.extend(health.is_down().then(|| node.clone()));
            let is_behind = is_lost || health.is_lagging() || !health.is_swept();
            state.behind.extend(is_behind.then(|| node.clone()));
        }
        self.take_changes(&topology);
        self.unfit.retain(|db, nodes| {
            if !states.is_changing(db) {
                *nodes = Publisher::unfit_nodes(&states, &topology, db);
            }
            !nodes.is_empty() || states.is_changing(db)
        });
        let mut bars: Vec<(DbName, NodeId)> = Vec::new();
        for (db, nodes) in &self.unfit {
            bars.extend(
                nodes
                    .iter()
                    .filter(|node| !state.behind.contains(*node))
                    .map(|node| (db.clone(), node.clone())),
            );
        }
        for (db, node) in states.all_stale() {
            // A stale copy of a database that is not live is left over from a deletion, so it is barred.
            if catalogue.view(&db).is_some_and(|view| view.record.life != Life::Live) {
                bars.push((db.clone(), node.clone()));
            }
            state.stale.entry(db).or_default().insert(node);
        }
        let leftovers = states.records.read().leftovers.clone();
        for (node, dbs) in leftovers {
            // Once the name is live again, each copy is barred until it has been checked.
            let is_live = |db: &DbName| catalogue.view(db).is_some_and(|view| view.record.life == Life::Live);
            bars.extend(
                dbs.into_iter()
                    .filter(|db| !is_live(db) || states.is_changing(db))
                    .map(|db| (db, node.clone())),
            );
        }
        for (node, strays) in states.strays() {
            let places = strays.keys().filter_map(|name| catalogue.parse_copy_name(&topology.map, name));
            let in_use = places.filter(|(db, range)| holds(topology.map.layout(db), &node, *range));
            let unchecked =
                in_use.filter(|(db, _)| catalogue.view(db).is_none_or(|view| !view.record.exists()));
            bars.extend(unchecked.map(|(db, _)| (db, node.clone())));
        }
        let own_layouts =
            newer.iter().flat_map(|newer| newer.databases.keys().chain(topology.map.databases.keys()));
        for db in own_layouts.filter(|db| catalogue.check_layout(db).is_err()) {
            bars.extend(topology.servers.keys().map(|node| (db.clone(), node.clone())));
        }
        for (db, node) in bars {
            state.barred.entry(db.clone()).or_default().insert(node.clone());
            state.stale.entry(db).or_default().insert(node);
        }
        state.short_history = self.short_history.clone();
        let settings = catalogue.nodes.settings();
        (state.cors, state.keeps_plus) = (settings.cors.clone(), settings.keeps_plus);
        state.has_virtual_hosts = !settings.virtual_hosts.is_empty();
        let is_busy = |node: &&NodeId| topology.health(node).is_some_and(Health::is_busy);
        state.busy.extend(topology.servers.keys().filter(is_busy).cloned());
        state
    }
}

/// The generation slots of the databases that workers may read from different copies under `new` than
/// under `old`. A change in which nodes are down or behind concerns the whole cluster.
fn rerouted(old: &StateFile, new: &StateFile) -> Vec<Slot> {
    if (&old.down, &old.behind) != (&new.down, &new.behind) {
        return vec![Slot::CLUSTER];
    }
    let named = [&old.stale, &old.barred, &new.stale, &new.barred].into_iter().flat_map(BTreeMap::keys);
    let differs =
        |db: &&DbName| old.stale.get(*db) != new.stale.get(*db) || old.barred.get(*db) != new.barred.get(*db);
    named.filter(differs).map(|db| Slot::database(DbKey::of(db))).collect()
}

/// The right to vouch for the state file, until the sidecar stops.
#[derive(Clone)]
pub(crate) struct Voucher(Arc<Mutex<Option<Arc<dyn Host>>>>);

impl Voucher {
    fn vouch(&self, map: &Path, until: Option<Instant>) -> io::Result<()> {
        self.0.lock().as_ref().map_or(Ok(()), |host| host.vouch(map, until))
    }

    /// Ends the vouch now, and leaves its file to the next sidecar.
    pub fn give_up(&self, map: &Path) -> io::Result<()> {
        self.0.lock().take().map_or(Ok(()), |host| host.vouch(map, Some(Instant::now())))
    }
}

pub(crate) fn start(
    states: &Arc<CopyStates>,
    generations: &Arc<Generations>,
    host: Arc<dyn Host>,
    map: PathBuf,
    workers: &Workers,
) -> Voucher {
    let voucher = Voucher(Arc::new(Mutex::new(Some(host.clone()))));
    let handle = voucher.clone();
    let (states, generations, path) = (states.clone(), generations.clone(), StateFile::path_beside(&map));
    let (unfit, short_history) = Default::default();
    let mut publisher = Publisher { states: states.clone(), generations, unfit, short_history };
    let mut catalogue = states.catalogue.watch();
    workers.start("state file", |worker| async move {
        // The state that the file has, and its stamp, which shows if someone else has replaced it.
        let (mut written, mut failing) = (Err(io::ErrorKind::NotFound.into()), false);
        loop {
            let (began, has_lease) = (Instant::now(), states.catalogue.maps.has_lease());
            let state = Arc::new(publisher.state());
            if written.as_ref().ok() != Some(&(state.clone(), host.stamp(&path))) {
                // Until every worker has the new state, one may cache a reply from a copy that lags. So the
                // change counts as a write in the generations until then.
                let before = states.written.borrow().clone();
                let rerouting = publisher.generations.begin_write(rerouted(&before, &state));
                let text = serde_json::to_string(&*state).unwrap_or_default();
                written = host.replace(&path, text, false).await.map(|()| (state.clone(), host.stamp(&path)));
                states.written.send_replace(state.clone());
                let (settled, delay) = (states.settled.clone(), if written.is_ok() { STATE_TTL } else { VOUCH_FOR });
                worker.spawn(async move {
                    sleep(delay).await;
                    drop(rerouting);
                    settled.send_replace(state);
                });
            }
            // Other proxies do not wait for one without a lease, so its state may lack their changes.
            let vouched = voucher.vouch(&map, (written.is_ok() && has_lease).then_some(began + VOUCH_FOR));
            let outcome = written.as_ref().and(vouched.as_ref());
            if let (Err(error), false) = (outcome, std::mem::replace(&mut failing, outcome.is_err())) {
                tracing::error!(%error, path = %path.display(), "nginx cannot be told which copies it may use, and sends all requests here");
            }
            worker.stepped(outcome);
            sleep(Duration::from_millis(10)).await;
            let news = async {
                tokio::select! {
                    () = states.changed.notified() => {}
                    _ = catalogue.changed() => {}
                }
            };
            let _ = timeout(Duration::from_millis(100), news).await;
        }
    });
    handle
}
