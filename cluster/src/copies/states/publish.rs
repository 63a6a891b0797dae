//! Telling this host's nginx which copies it may ask, and vouching for that a moment at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sectional_core::generations::{DbKey, Slot};
use sectional_core::host_state::{STATE_TTL, StateFile, VOUCH_FOR};
use sectional_core::route_table::{self, Entry, Vouch};
use sectional_core::{DbName, NodeId};
use serde::Serialize;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::behind::Behind;
use super::handle::{CopyStates, Round};
use super::routes::Routes;
use crate::nodes::couch::{Contact, Health};
use crate::nodes::generations::Topic;
use crate::nodes::topology::Topology;
use crate::process::host::Host;
use crate::process::workers::Workers;
use crate::protocol::copy_state::{Standing, State};
use crate::protocol::record::Life;

/// The least and the most time between two rounds.
const PAUSES: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(100)];
/// The most databases without an entry that are looked at in one round, so that no round outlasts its vouch.
const NEW_IN_A_ROUND: usize = 500;

/// The right to write the table of routes, until the sidecar stops.
#[derive(Clone)]
pub(crate) struct Voucher {
    host: Arc<Mutex<Option<Arc<dyn Host>>>>,
    path: PathBuf,
}

impl Voucher {
    /// Writes entries, and then a header that lasts until `until`.
    fn write(
        &self,
        host: &dyn Host,
        entries: BTreeMap<u64, route_table::Slot>,
        (until, era): (Option<Instant>, u64),
    ) -> io::Result<()> {
        let now = host.monotonic_millis();
        let left = |until: Instant| until.saturating_duration_since(Instant::now()).as_millis() as u64;
        let vouch = Vouch { until: until.map_or(0, |until| now + left(until)), era };
        let header = (0, vouch.to_slot(host.unix_millis().saturating_sub(now)));
        host.write_in_place(&self.path, &Vec::from_iter(entries.into_iter().chain([header])))
    }

    /// Ends the vouch now, and leaves the table to the next sidecar.
    pub fn give_up(&self) -> io::Result<()> {
        let end = |host: Arc<dyn Host>| self.write(&*host, BTreeMap::new(), (Some(Instant::now()), 0));
        self.host.lock().take().map_or(Ok(()), end)
    }
}

/// A file that is replaced whenever it is to say something else, or someone else has touched it.
struct Kept<T> {
    path: PathBuf,
    written: Option<(T, u64)>,
}

impl<T: PartialEq + Serialize> Kept<T> {
    async fn keep(&mut self, host: &dyn Host, value: T) -> io::Result<()> {
        if self.written.as_ref().is_some_and(|(old, stamp)| *old == value && *stamp == host.stamp(&self.path))
        {
            return Ok(());
        }
        self.written = None;
        host.replace(&self.path, serde_json::to_string(&value)?, false).await?;
        self.written = Some((value, host.stamp(&self.path)));
        Ok(())
    }
}

/// What all entries rest on: the contact with each node, and the version of the nodes' map if that is a later one.
type Outlook = (Vec<(Contact, Standing)>, Option<u64>);

struct Publisher {
    states: Arc<CopyStates>,
    host: Arc<dyn Host>,
    voucher: Voucher,
    state_file: Kept<StateFile>,
    behind: Kept<Behind>,
    routes: Routes,
    outlook: Outlook,
    /// The table's stamp, if its last write succeeded.
    stamp: Option<u64>,
    /// The databases that wait to be looked at for an entry, and whether a request has asked for one.
    waiting: BTreeMap<DbName, bool>,
}

fn healths(topology: &Topology) -> impl Iterator<Item = (&NodeId, &Health)> {
    topology.servers.iter().filter_map(|(node, server)| Some((node, server.health.as_ref()?)))
}

impl Publisher {
    async fn keep_files(&mut self) -> io::Result<()> {
        let catalogue = &self.states.catalogue;
        let (topology, settings) = (catalogue.nodes.topology(), catalogue.nodes.settings());
        let those = |test: fn(&Health) -> bool| {
            BTreeSet::from_iter(
                healths(&topology).filter(|(_, health)| test(health)).map(|(node, _)| node.clone()),
            )
        };
        // The nodes are read before the marks, since a returning node gets its marks before it stops lagging.
        let mut lagging = those(|health| health.standing().lags());
        lagging.extend(self.states.doubts().into_keys());
        let mut behind = Behind::new(lagging, self.states.all_marks());
        behind.unsynced.clone_from(&self.states.unsynced.lock());
        let state = StateFile {
            has_etcd: catalogue.maps.is_shared(),
            busy: those(Health::is_busy),
            ..settings.for_nginx()
        };
        drop(topology);
        // An earlier release's state file is the only note of what is behind, until that has its own file.
        self.behind.keep(&*self.host, behind).await?;
        self.state_file.keep(&*self.host, state).await
    }

    /// Works out one database's entry, and has repair look at copies that keep a node out of it.
    fn look_at(&mut self, topology: &Topology, db: &DbName, is_asked: bool) {
        let (states, catalogue) = (&self.states, &self.states.catalogue);
        let view = catalogue.view(db).filter(|view| view.record.life == Life::Live);
        let Some(view) = view.filter(|_| catalogue.check_layout(db).is_ok()) else {
            states.set_passed_over(db, BTreeSet::new());
            return self.routes.set(db, None, false);
        };
        let (mut unfit, mut needs_repair) = (BTreeSet::new(), false);
        for shard in &topology.layout(db).shards {
            for node in &shard.copies {
                let state = states.state_at(&view, (db, shard.range, node), topology.health(node));
                unfit.extend((state != State::Current).then(|| node.clone()));
                // A copy that nobody asks for is checked in the slow round.
                needs_repair |= matches!(state, State::Unproven | State::Unfit(_))
                    || (matches!(state, State::Unchecked | State::Missed) && is_asked);
            }
        }
        if needs_repair && !states.is_changing(db) {
            states.unsettled.lock().insert(db.clone());
        }
        let (name, is_short) =
            ((db, view.record.suffix, view.record.shape), view.record.short_history().is_some());
        let entry = Entry::new(&topology.map, name, is_short, |node| {
            !topology.map.is_on_every_node(db) && !unfit.contains(node)
        });
        self.routes.set(db, entry, is_asked);
        states.set_passed_over(db, if self.routes.has(db) { unfit } else { BTreeSet::new() });
    }

    /// Brings the entries up to date. Returns the generations of the databases that lose some of their copies.
    fn update_routes(&mut self) -> Vec<Slot> {
        let (catalogue, mut narrowed) = (self.states.catalogue.clone(), Vec::new());
        let topology = catalogue.nodes.topology();
        let contacts = healths(&topology).map(|(_, health)| (health.contact(), health.standing())).collect();
        let outlook = (contacts, catalogue.newer_map().map(|newer| newer.version));
        // A table that someone else has touched, as by restoring the directory, may have entries that were withdrawn.
        if outlook != self.outlook || self.stamp != Some(self.host.stamp(&self.voucher.path)) {
            self.outlook = outlook;
            for db in self.routes.begin_era() {
                self.waiting.entry(db).or_default();
            }
            narrowed.push(Slot::CLUSTER);
        }
        let mut news = std::mem::take(&mut *self.states.news.lock());
        for db in catalogue.take_changes() {
            catalogue.nodes.generations.note_change(Topic::database(&db));
            catalogue.nodes.generations.note_change(Topic::access(&db));
            news.entry(db).or_default();
        }
        let mut room = NEW_IN_A_ROUND;
        for (db, is_asked) in news {
            match self.routes.has(&db) {
                true => self.look_at(&topology, &db, is_asked),
                false => *self.waiting.entry(db).or_default() |= is_asked,
            }
        }
        while room > 0
            && let Some((db, is_asked)) = self.waiting.pop_first()
        {
            self.look_at(&topology, &db, is_asked);
            room -= 1;
        }
        for db in std::mem::take(&mut self.routes.withdrawn) {
            if !self.routes.has(&db) {
                self.states.set_passed_over(&db, BTreeSet::new());
            }
            narrowed.push(Slot::database(DbKey::of(&db)));
        }
        narrowed
    }

    /// `began` is a time before anything was looked at. Returns when the round's withdrawals hold, if it has any.
    async fn round(&mut self, began: Instant) -> (Option<(Instant, Vec<Slot>)>, io::Result<()>) {
        // Other proxies do not wait for one without a lease, so its records may lack their changes.
        let is_sure = self.states.catalogue.is_current();
        let kept = self.keep_files().await;
        let narrowed = self.update_routes();
        let vouch = ((is_sure && kept.is_ok()).then_some(began + VOUCH_FOR), self.routes.era);
        let entries = std::mem::take(&mut self.routes.unwritten);
        let written = self
            .voucher
            .host
            .lock()
            .as_ref()
            .map_or(Ok(()), |host| self.voucher.write(&**host, entries, vouch));
        self.stamp = written.is_ok().then(|| self.host.stamp(&self.voucher.path));
        let holds_at = Instant::now() + if written.is_ok() { STATE_TTL } else { VOUCH_FOR };
        ((!narrowed.is_empty()).then_some((holds_at, narrowed)), kept.and(written))
    }
}

pub(crate) fn start(states: &Arc<CopyStates>, host: Arc<dyn Host>, map: &Path, workers: &Workers) -> Voucher {
    let voucher =
        Voucher { host: Arc::new(Mutex::new(Some(host.clone()))), path: route_table::path_beside(map) };
    let mut publisher = Publisher {
        states: states.clone(),
        host,
        voucher: voucher.clone(),
        state_file: Kept { path: StateFile::path_beside(map), written: None },
        behind: Kept { path: Behind::path_beside(map), written: None },
        routes: Routes::default(),
        outlook: Outlook::default(),
        stamp: None,
        waiting: BTreeMap::new(),
    };
    let (states, mut records) = (states.clone(), states.catalogue.watch());
    workers.start("routes", |worker| async move {
        let (mut holds_at, mut failing) = (Instant::now(), false);
        loop {
            let began = Instant::now();
            let (narrowed, outcome) = publisher.round(began).await;
            if let Some((then, slots)) = narrowed {
                // Until then a worker may cache a reply from a copy that lags, so the change counts as a write.
                let rerouting = states.catalogue.nodes.generations.begin_write(slots);
                holds_at = holds_at.max(then);
                worker.spawn(async move {
                    sleep_until(then).await;
                    drop(rerouting);
                });
            }
            states.rounds.send_replace(Some(Round { began, holds_at }));
            if let (Err(error), false) = (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
                tracing::error!(%error, "the files beside the map cannot be written, so nginx sends all requests here");
            }
            worker.stepped(outcome);
            sleep(PAUSES[0]).await;
            let news = async {
                tokio::select! {
                    () = states.changed.notified() => {}
                    _ = records.changed() => {}
                }
            };
            if publisher.waiting.is_empty() {
                let _ = timeout(PAUSES[1], news).await;
            }
        }
    });
    voucher
}
