//! Which copies can be believed, and telling this host's nginx workers so.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use sectional_core::host_state::{HostState, LEASE};
use sectional_core::{DbName, Map, NodeId};
use serde::Serialize;
use tokio::sync::{Notify, watch};

use crate::Cluster;
use crate::client::Health;
use crate::copy::Copy;
use crate::store::write_atomically;

/// How fit a copy is to answer, best first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Rank {
    Current,
    /// It may lack writes. It is read only if no current copy is up.
    Behind,
    Down,
    /// It is being refilled, or has missed a deletion or a change of access. It is never used.
    Barred,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Stale {
    /// Rises with each missed write, so that a sync can tell whether it has covered them all.
    pub misses: u64,
    pub filling: bool,
    /// Why the last sync did not mend it.
    pub problem: Option<String>,
}

#[derive(Default)]
struct Records {
    /// For each node, its count of outages when it was last known to have everything.
    caught_up_at: BTreeMap<NodeId, u64>,
    stale: BTreeMap<DbName, BTreeMap<NodeId, Stale>>,
    probe_problems: BTreeMap<NodeId, String>,
    misses: u64,
}

pub(crate) struct Standing {
    records: RwLock<Records>,
    changed: Notify,
    /// The state that has been in the file for a whole lease, so that every worker has it.
    settled: watch::Sender<Arc<HostState>>,
}

impl Standing {
    /// Goes on from the state file of an earlier run, if there is one.
    pub fn recover(map_path: &Path, map: &Map) -> Standing {
        let saved = std::fs::read(HostState::path_beside(map_path)).ok();
        let state = saved.and_then(|bytes| HostState::parse(&bytes).ok()).unwrap_or_default();
        let standing = Standing {
            records: RwLock::default(),
            changed: Notify::new(),
            settled: watch::Sender::default(),
        };
        state.down.union(&state.behind).for_each(|node| standing.set_behind(node));
        for (db, nodes) in &state.stale {
            nodes
                .iter()
                .filter(|node| map.nodes.contains_key(*node))
                .for_each(|node| standing.mark(db, node, |stale| stale.filling = state.is_barred(db, node)));
        }
        standing
    }

    pub fn note_probe(&self, node: &NodeId, problem: Option<String>) {
        if self.records.read().probe_problems.get(node) == problem.as_ref() {
            return;
        }
        let problems = &mut self.records.write().probe_problems;
        match problem {
            Some(problem) => {
                tracing::warn!(%node, problem, "a node is down");
                problems.insert(node.clone(), problem);
            }
            None => {
                tracing::info!(%node, "a node is back");
                problems.remove(node);
            }
        }
        self.changed.notify_one();
    }

    pub fn probe_problem(&self, node: &NodeId) -> Option<String> {
        self.records.read().probe_problems.get(node).cloned()
    }

    pub fn is_behind(&self, node: &NodeId, health: &Health) -> bool {
        self.records.read().caught_up_at.get(node).copied().unwrap_or(0) != health.outages()
    }

    pub fn set_behind(&self, node: &NodeId) {
        self.set_caught_up(node, u64::MAX);
    }

    pub fn set_caught_up(&self, node: &NodeId, outages: u64) {
        self.records.write().caught_up_at.insert(node.clone(), outages);
        self.changed.notify_one();
    }

    /// Records that a node's copies of a database lack something.
    pub fn mark(&self, db: &DbName, node: &NodeId, edit: impl FnOnce(&mut Stale)) {
        let records = &mut *self.records.write();
        records.misses += 1;
        let stale = records.stale.entry(db.clone()).or_default().entry(node.clone()).or_default();
        stale.misses = records.misses;
        edit(stale);
        self.changed.notify_one();
    }

    pub fn unbar(&self, db: &DbName, node: &NodeId) {
        if let Some(stale) = self.records.write().stale.get_mut(db).and_then(|nodes| nodes.get_mut(node)) {
            stale.filling = false;
        }
    }

    /// A point in time, for `clear`.
    pub fn misses(&self) -> u64 {
        self.records.read().misses
    }

    /// Records that a sync which began at `misses` has succeeded.
    pub fn clear(&self, db: &DbName, node: &NodeId, misses: u64) {
        let all = &mut self.records.write().stale;
        let Some(nodes) = all.get_mut(db) else { return };
        match nodes.get_mut(node) {
            Some(stale) if stale.misses > misses => (stale.filling, stale.problem) = (false, None),
            _ => drop(nodes.remove(node)),
        }
        if nodes.is_empty() {
            all.remove(db);
        }
        self.changed.notify_one();
    }

    pub fn stale(&self, db: &DbName, node: &NodeId) -> Option<Stale> {
        self.records.read().stale.get(db)?.get(node).cloned()
    }

    pub fn stale_nodes(&self, db: &DbName) -> BTreeSet<NodeId> {
        self.records.read().stale.get(db).into_iter().flat_map(BTreeMap::keys).cloned().collect()
    }

    pub fn all_stale(&self) -> Vec<(DbName, NodeId)> {
        let stale = &self.records.read().stale;
        stale.iter().flat_map(|(db, nodes)| nodes.keys().map(|node| (db.clone(), node.clone()))).collect()
    }

    pub fn publish_soon(&self) {
        self.changed.notify_one();
    }
}

impl Cluster {
    fn is_barred(&self, db: &DbName, node: &NodeId) -> bool {
        self.standing.stale(db, node).is_some_and(|stale| stale.filling) || self.ledger.bars(db, node)
    }

    pub fn rank(&self, copy: &Copy) -> Rank {
        let stale = self.standing.stale(&copy.db, &copy.node);
        if self.is_barred(&copy.db, &copy.node) {
            Rank::Barred
        } else if copy.is_down() {
            Rank::Down
        } else if stale.is_some()
            || copy.health().is_some_and(|health| self.standing.is_behind(&copy.node, health))
        {
            Rank::Behind
        } else {
            Rank::Current
        }
    }

    /// Records that a copy has missed a write. It is not read again until it has been mended.
    pub fn missed(&self, copy: &Copy) {
        self.standing.mark(&copy.db, &copy.node, |_| ());
    }

    /// Waits until no nginx worker on this host reads from a copy that has been marked.
    pub async fn until_unread(&self, copy: &Copy) {
        let mut settled = self.standing.settled.subscribe();
        let unread = settled.wait_for(|state| !state.is_current(&copy.db, &copy.node));
        // It may have been mended, and so be current again, before the workers ever knew.
        let _ = tokio::time::timeout(3 * LEASE, unread).await;
    }

    fn host_state(&self) -> HostState {
        let mut state = HostState { lease_until: self.store.lease_until(), ..HostState::default() };
        for (node, server) in &self.topology().servers {
            let Some(health) = &server.health else { continue };
            state.down.extend(health.is_down().then(|| node.clone()));
            state.behind.extend(self.standing.is_behind(node, health).then(|| node.clone()));
        }
        for (db, node) in self.standing.all_stale().into_iter().chain(self.ledger.all_barred()) {
            if self.is_barred(&db, &node) {
                state.barred.entry(db.clone()).or_default().insert(node.clone());
            }
            state.stale.entry(db).or_default().insert(node);
        }
        state
    }
}

/// Keeps the state file current.
pub(crate) fn start(cluster: &Arc<Cluster>) {
    let cluster = cluster.clone();
    tokio::spawn(async move {
        let path = HostState::path_beside(&cluster.options.map_path);
        let (mut written, mut failing) = (None, false);
        loop {
            let state = Arc::new(cluster.host_state());
            if written.as_ref() != Some(&state) {
                let text = serde_json::to_string(&*state).unwrap_or_default();
                let result = write_atomically(&path, text, false).await;
                if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                    tracing::error!(%error, "nginx cannot be told which copies are behind");
                }
                failing = result.is_err();
                written = result.is_ok().then(|| state.clone());
                let settled = cluster.standing.settled.clone();
                tokio::spawn(async move {
                    tokio::time::sleep(LEASE).await;
                    settled.send_replace(state);
                });
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
            let _ =
                tokio::time::timeout(Duration::from_millis(250), cluster.standing.changed.notified()).await;
        }
    });
}
