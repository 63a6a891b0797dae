//! Keeping the state file current, by which nginx's workers choose among copies.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::generations::{DbKey, Slot};
use sectional_core::host_state::{HostState, STATE_TTL, StateFile};
use sectional_core::{DbName, NodeId};
use tokio::time::{sleep, timeout};

use super::states::CopyStates;
use crate::couch::Health;
use crate::generations::Generations;
use crate::host::Host;
use crate::protocol::cutover::holds;
use crate::protocol::record::Life;
use crate::topology::Topology;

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
        if states.catalogue.is_bypassed() {
            return topology
                .servers
                .keys()
                .filter(|node| states.is_barred_unchecked(db, node))
                .cloned()
                .collect();
        }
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
        let (catalogue, is_bypassed) = (&states.catalogue, states.catalogue.is_bypassed());
        let mut state = HostState { lease_until: catalogue.maps.lease_until(), ..HostState::default() };
        let newer = catalogue.newer_map();
        let is_lost = !is_bypassed
            && (!catalogue.is_known()
                || newer.as_ref().is_some_and(|newer| newer.default != topology.map.default));
        // The nodes' health is read before the bars. A sweep sets its bars before its node counts as swept,
        // so no state has a swept node without its bars.
        for (node, server) in &topology.servers {
            let Some(health) = &server.health else { continue };
            state.down.extend(health.is_down().then(|| node.clone()));
            let is_behind = is_lost || health.is_lagging() || !(is_bypassed || health.is_swept());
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
            if !is_bypassed && catalogue.view(&db).is_some_and(|view| view.record.life != Life::Live) {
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
        let mut file = StateFile::from(state);
        file.short_history = self.short_history.clone();
        let settings = catalogue.nodes.settings();
        (file.cors, file.keeps_plus) = (settings.cors.clone(), settings.keeps_plus);
        file.has_virtual_hosts = !settings.virtual_hosts.is_empty();
        file.busy.extend(
            topology
                .servers
                .keys()
                .filter(|node| topology.health(node).is_some_and(Health::is_busy))
                .cloned(),
        );
        file
    }
}

/// The generation slots of the databases that workers may read from different copies under `new` than
/// under `old`. A change in which nodes are down or behind concerns the whole cluster.
fn rerouted(old: &HostState, new: &HostState) -> Vec<Slot> {
    if (&old.down, &old.behind) != (&new.down, &new.behind) {
        return vec![Slot::CLUSTER];
    }
    let named = [&old.stale, &old.barred, &new.stale, &new.barred].into_iter().flat_map(BTreeMap::keys);
    let differs =
        |db: &&DbName| old.stale.get(*db) != new.stale.get(*db) || old.barred.get(*db) != new.barred.get(*db);
    named.filter(differs).map(|db| Slot::database(DbKey::of(db))).collect()
}

pub(crate) fn start(
    states: &Arc<CopyStates>,
    generations: &Arc<Generations>,
    host: Arc<dyn Host>,
    path: PathBuf,
) {
    let unfit = states.unchecked_bars.lock().keys().map(|db| (db.clone(), BTreeSet::new())).collect();
    let mut publisher = Publisher {
        states: states.clone(),
        generations: generations.clone(),
        unfit,
        short_history: BTreeSet::new(),
    };
    let (states, mut catalogue) = (states.clone(), states.catalogue.watch());
    tokio::spawn(async move {
        let (mut written, mut failing) = (None, false);
        loop {
            let state = Arc::new(publisher.state());
            if written.as_ref() != Some(&state) {
                // Until every worker has the new state, one may cache a reply from a copy that lags. So the
                // change counts as a write in the generations until `STATE_TTL` has passed.
                let before = states.written.borrow().clone();
                let rerouting = publisher.generations.begin_write(rerouted(&before, &state));
                let text = serde_json::to_string(&*state).unwrap_or_default();
                let result = host.replace(&path, text, false).await;
                if !failing && let Err(error) = &result {
                    tracing::error!(%error, path = %path.display(), "nginx cannot be told which copies are behind");
                }
                failing = result.is_err();
                written = result.is_ok().then(|| state.clone());
                states.written.send_replace(state.clone());
                let settled = states.settled.clone();
                tokio::spawn(async move {
                    sleep(STATE_TTL).await;
                    drop(rerouting);
                    settled.send_replace(state);
                });
            }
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
}
