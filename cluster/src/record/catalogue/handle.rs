//! What this proxy knows of the catalogue, how sure it is, and what that allows it to do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use parking_lot::{Mutex, RwLock};
use sectional_core::{DbName, Layout, Map, NodeId, Refusal};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::book::{Book, Run};

use super::entry::{Entry, MAP_KEY, database_name, record_key};
use super::identity::{self, AdmitError};
use super::mirror::{Mirror, View};
use super::queue::Queue;

use crate::Fault;
use crate::nodes::Nodes;
use crate::nodes::copy::Copy;
use crate::nodes::couch::{Effect, Endpoint, Fence, Server};
use crate::nodes::topology::Topology;
use crate::protocol::membership::{self, Credentials, Head, Heard, Powerless, is_majority};
use crate::protocol::record::Ticket;
use crate::record::map_store::{Maps, POLL, Proxy, Revision, StoreError};

/// How long a reading waits for the slowest nodes, once enough have answered.
pub(super) const GRACE: Duration = Duration::from_secs(1);
const READ_WITHIN: Duration = Duration::from_secs(15);
/// How long earlier writes are waited for, before a copy is left for a later try.
const QUIET_WITHIN: Duration = Duration::from_secs(6);

/// How sure this proxy is of what it has read.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Certainty {
    /// No acknowledged change is missing from the mirror.
    pub known: bool,
    /// Some reading has reached at least half of the nodes, so their map cannot be far ahead unnoticed.
    pub heard_half: bool,
    /// Why no node lets this proxy read a catalogue, if none does.
    pub refused: Option<Powerless>,
    /// The tenure in which the store's head was last compared with the nodes.
    pub tenure: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct StoredHead {
    format: u32,
    uuid: String,
    #[serde(flatten)]
    head: Head,
}

/// The catalogue of the cluster that the map names.
#[derive(Default)]
struct Shelf {
    uuid: String,
    mirror: Arc<RwLock<Mirror>>,
    books: BTreeMap<NodeId, Arc<Book>>,
}

pub(crate) struct Catalogue {
    pub nodes: Arc<Nodes>,
    pub maps: Arc<Maps>,
    shelf: RwLock<Shelf>,
    pub(super) certainty: Mutex<Certainty>,
    /// Makes this process's changes take turns. The value is the last ticket that the process drew.
    pub(super) turn: Arc<tokio::sync::Mutex<Ticket>>,

    pub(super) queues: [Queue; 2],
    /// Keeps the mirror's floor where it is, while a node is given what lies below it.
    pub(super) catching_up: tokio::sync::Mutex<()>,
    /// When the last turn began to read the nodes, and what it heard.
    pub(super) last_heard: Mutex<Option<(Instant, Heard)>>,
    /// What this proxy shows the others on each topic, while it is the owner.
    pub(super) board: Mutex<BTreeMap<String, serde_json::Value>>,
    /// Signals each change of the mirror or of the certainty.
    pub(super) changed: watch::Sender<()>,
}

impl Catalogue {
    pub fn new(nodes: &Arc<Nodes>, maps: &Arc<Maps>) -> Arc<Catalogue> {
        let (shelf, certainty, turn, last_heard, changed, queues, catching_up) = Default::default();
        Arc::new(Catalogue {
            nodes: nodes.clone(),
            maps: maps.clone(),
            shelf,
            certainty,
            turn,
            last_heard,
            changed,
            queues,
            catching_up,

            board: Mutex::default(),
        })
    }

    pub(super) fn mirror<T>(&self, look: impl FnOnce(&Mirror) -> T) -> T {
        look(&self.shelf.read().mirror.read())
    }

    pub(super) fn edit_mirror<T>(&self, edit: impl FnOnce(&mut Mirror) -> T) -> T {
        edit(&mut self.shelf.read().mirror.write())
    }

    pub(super) fn absorb(&self, entries: &[Arc<Entry>]) {
        // Tasks that wait on `changed` hold its lock while they read the mirror. The mirror's lock is
        // released before the signal is sent, or the two would deadlock.
        {
            let shelf = self.shelf.read();
            let mut mirror = shelf.mirror.write();
            entries.iter().for_each(|entry| mirror.absorb(entry.clone()));
        }
        self.changed.send_replace(());
    }

    /// The catalogue on each node of the present map.
    pub(super) fn books(&self) -> (Arc<Topology>, Vec<Arc<Book>>) {
        let topology = self.nodes.topology();
        let shelf = &mut *self.shelf.write();
        if shelf.uuid != topology.map.uuid {
            *shelf = Shelf { uuid: topology.map.uuid.clone(), ..Shelf::default() };
            shelf.mirror.write().placings = topology.placings.cleared();
            *self.certainty.lock() = Certainty::default();
            self.nodes.distrust_all();
        }
        shelf.books.retain(|node, book| {
            topology.servers.get(node).is_some_and(|server| Arc::ptr_eq(server, &book.server))
        });
        for (node, server) in &topology.servers {
            shelf.books.entry(node.clone()).or_insert_with(|| {
                Book::new(node, server, &self.nodes.login, &shelf.uuid, &shelf.mirror).into()
            });
        }
        let books = shelf.books.values().cloned().collect();
        (topology, books)
    }

    /// Notes that the mirror has every acknowledged change up to `seen`.
    pub(super) fn note_complete(&self, seen: Ticket) {
        self.edit_mirror(|mirror| mirror.complete_at = mirror.complete_at.max(Some(seen)));
    }

    /// The databases whose records have changed since the last call.
    pub fn take_changes(&self) -> BTreeSet<DbName> {
        std::mem::take(&mut self.shelf.read().mirror.write().changes)
    }

    pub fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Fails while no node lets this proxy read its catalogue. Nothing is served then.
    pub fn require_access(&self) -> Result<(), Powerless> {
        let certainty = *self.certainty.lock();
        certainty.refused.filter(|_| !certainty.known).map_or(Ok(()), Err)
    }

    /// Whether no acknowledged change can be missing, as far as this proxy can tell.
    pub fn is_known(&self) -> bool {
        self.certainty.lock().known
    }

    /// Whether the catalogue is known, and was read in the present tenure. During a tenure, every other
    /// proxy waits for this one before it acknowledges a change.
    pub fn is_current(&self) -> bool {
        let certainty = *self.certainty.lock();
        certainty.known && certainty.tenure.is_some() && certainty.tenure == self.maps.tenure()
    }

    /// Waits until the mirror has every change that was acknowledged before this call. Fails if too few
    /// nodes answer to tell.
    pub async fn require_known(&self) -> Result<(), Powerless> {
        if self.is_current() {
            return Ok(());
        }
        self.require_access()?;
        let mut changed = self.watch();
        let _ = timeout(GRACE, changed.wait_for(|()| self.is_known())).await;
        // Other proxies do not wait for one without a lease, so the nodes must be asked for changes.
        let is_sure = self.is_current()
            || (self.is_known() && self.read(Heard::is_half, Duration::ZERO).await.is_half());
        if is_sure { Ok(()) } else { Err(Powerless::Unheard) }
    }

    /// The map on the nodes, if it is a later one than this proxy's.
    pub fn newer_map(&self) -> Option<Arc<Map>> {
        let recorded = self.mirror(|mirror| mirror.map.clone())?;
        self.nodes.topology().map.is_older_than(&recorded).then_some(recorded)
    }

    /// Whether this proxy may create and delete copies.
    pub fn authority(&self) -> Result<(), Powerless> {
        self.authority_after(self.is_current())
    }

    /// As `authority`, for a caller that has just read the nodes for itself.
    pub(super) fn authority_after(&self, knows_catalogue: bool) -> Result<(), Powerless> {
        self.require_access()?;
        membership::authority(Credentials {
            has_lease: self.maps.has_lease(),
            overtaken: self.newer_map().map(|newer| (self.nodes.topology().map.version, newer.version)),
            knows_catalogue,
        })
    }

    /// Refuses a database that this proxy's map puts nowhere, or elsewhere than the nodes' map does.
    pub fn check_layout(&self, db: &DbName) -> Result<(), Powerless> {
        if db.is_system() {
            return Ok(());
        }
        let topology = self.nodes.topology();
        let (ours, shape) = (&topology.map, topology.placings.of(db).ok_or(Powerless::Unheard)?.shape);
        let Some(newer) = self.newer_map() else {
            return if ours.layout(db, shape).n() == 0 { Err(Powerless::NoGroups) } else { Ok(()) };
        };
        let places = |layout: &Layout| {
            (
                layout.partitioned,
                Vec::from_iter(layout.shards.iter().map(|shard| (shard.range, shard.copies.clone()))),
            )
        };
        let is_same = match (ours.is_on_every_node(db), newer.is_on_every_node(db)) {
            (false, false) => {
                ours.layout(db, shape).n() > 0
                    && places(ours.layout(db, shape)) == places(newer.layout(db, shape))
            }
            (ours, theirs) => ours == theirs,
        };
        match is_same {
            true => Ok(()),
            false => Err(Powerless::OlderMap { ours: ours.version, theirs: newer.version }),
        }
    }

    fn is_on_majority(&self, key: &str) -> bool {
        let (books, entry) = (self.books().1, self.mirror(|mirror| mirror.entries.get(key).cloned()));
        entry.is_some_and(|entry| {
            is_majority(books.iter().filter(|book| book.has(&entry)).count(), books.len())
        })
    }

    /// Whether a database's record is safe from the loss of a minority of the nodes.
    pub fn is_durable(&self, db: &DbName) -> bool {
        self.is_on_majority(&record_key(db))
    }

    /// Has a majority of the nodes confirm that this proxy's map is the newest.
    pub async fn confirm_map(&self) -> Result<(), Powerless> {
        let heard = self.refresh().await;
        self.record_map().await;
        self.authority()?;
        match is_majority(heard.answered, heard.nodes) && self.is_on_majority(MAP_KEY) {
            true => Ok(()),
            false => Err(Powerless::Unheard),
        }
    }

    /// Why a node's catalogue could not be read.
    pub fn fault_of(&self, node: &NodeId) -> Option<Fault> {
        self.shelf.read().books.get(node)?.fault()
    }

    /// What is known of a copy's node, which is admitted first if it has been away.
    pub async fn run_of(&self, copy: &Copy) -> Result<Run, Fault> {
        let is_its = |book: &Arc<Book>| Arc::ptr_eq(&book.server, &copy.at.server);
        if let Some(run) =
            self.shelf.read().books.get(&copy.node).filter(|book| is_its(book)).and_then(|book| book.run())
        {
            return Ok(run);
        }
        let (topology, books) = self.books();
        let book = books.into_iter().find(is_its).ok_or_else(Fence::broken)?;
        book.read(&topology, copy.at.patient).await?;
        self.changed.send_replace(());
        book.run().ok_or_else(Fence::broken)
    }

    /// Makes sure that a server which is not in the map may join it as `name`, and stores that name on it.
    pub async fn admit(&self, name: &NodeId, server: &Arc<Server>) -> Result<(), AdmitError> {
        let topology = self.nodes.topology();
        let root = Endpoint::root(server.clone(), self.nodes.login.clone());
        identity::admit(&topology, name, &root.database(&database_name(&topology.map.uuid))).await
    }

    /// Reads what is new on every node that is up.
    pub async fn refresh(&self) -> Heard {
        self.read(|heard| is_majority(heard.answered, heard.nodes), GRACE).await
    }

    /// As `refresh`. Once `enough` holds and `grace` has passed, slower nodes are not waited for.
    pub(super) async fn read(&self, enough: impl Fn(&Heard) -> bool, grace: Duration) -> Heard {
        let ((topology, books), began) = (self.books(), Instant::now());
        let mut heard =
            Heard { nodes: books.len(), seen: self.mirror(|mirror| mirror.seen), ..Heard::default() };
        let read = |book: Arc<Book>| {
            let topology = topology.clone();
            tokio::spawn(async move { book.read(&topology, false).await.map(|()| book.is_blank()) })
        };
        let mut readings: FuturesUnordered<_> = books.into_iter().map(read).collect();
        while let Ok(Some(reading)) =
            timeout_at(began + if enough(&heard) { grace } else { READ_WITHIN }, readings.next()).await
        {
            if let Ok(Ok(is_blank)) = reading {
                heard.answered += 1;
                heard.with_records += usize::from(!is_blank);
                heard.seen = self.mirror(|mirror| mirror.seen);
            }
        }
        self.certainty.lock().heard_half |= heard.is_half();
        self.changed.send_replace(());
        heard
    }

    /// Gives the admitted nodes what they lack, and then `extra`. Returns how many have it all, without
    /// waiting for more than a majority. If none has, fails with the first refusal or a transient fault.
    pub(super) async fn write(&self, extra: &[Arc<Entry>]) -> Result<usize, Fault> {
        let books = self.books().1;
        let write = |book: &Arc<Book>| {
            let (book, extra) = (book.clone(), extra.to_vec());
            tokio::spawn(async move { book.write(&extra).await })
        };
        let mut writings: FuturesUnordered<_> =
            books.iter().filter(|book| book.run().is_some()).map(write).collect();
        let (mut count, mut failure, deadline) = (0, Fault::Timeout, Instant::now() + READ_WITHIN);
        while !is_majority(count, books.len())
            && let Ok(Some(writing)) = timeout_at(deadline, writings.next()).await
        {
            match writing {
                Ok(Ok(())) => count += 1,
                Ok(Err(fault)) if failure.is_transient() => failure = fault,
                _ => {}
            }
        }
        if count > 0 { Ok(count) } else { Err(failure) }
    }

    /// Gives every node that is up all that it lacks.
    pub async fn spread_all(&self) {
        join_all(self.books().1.iter().map(|book| book.write(&[]))).await;
    }

    /// Puts this proxy's map on the nodes, unless theirs is the same or a later one.
    pub(super) async fn record_map(&self) {
        let topology = self.books().0;
        if self.newer_map().is_some() || !self.certainty.lock().heard_half {
            return;
        }
        let count = self.mirror(|mirror| match mirror.map.as_deref() == Some(&topology.map) {
            true => None,
            false => Some(mirror.entries.get(MAP_KEY).map_or(0, |entry| entry.ticket) + 1),
        });
        self.absorb(&Vec::from_iter(count.map(|count| Entry::of_map(&topology.map, count).into())));
        if !self.is_on_majority(MAP_KEY) {
            let _ = timeout(2 * GRACE, self.write(&[])).await;
        }
    }

    /// Stores an edit as the map's next version, and records it on the nodes.
    pub async fn commit_map<T>(
        &self,
        edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<(T, u64), Refusal> {
        self.commit_map_at(None, edit).await
    }

    /// As `commit_map`. With a `head`, the edit is stored only while the catalogue's head has that revision.
    pub(super) async fn commit_map_at<T>(
        &self,
        head: Option<u64>,
        edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<(T, u64), Refusal> {
        // An edit of an older map would pass for the newest, so it is refused if the nodes have a later one.
        self.until_map_is_newest().await;
        let has_heard_half = self.certainty.lock().heard_half;
        self.authority_after(has_heard_half)?;
        let outcome = self.maps.commit(head, edit).await?;
        self.record_map().await;
        Ok(outcome)
    }

    /// As `commit_map`, and returns when no proxy routes by an older map.
    pub async fn change_map<T>(
        &self,
        edit: impl FnMut(&mut Map) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let (outcome, version) = self.commit_map(edit).await?;
        self.maps.acknowledged(version).await.map(|()| outcome)
    }

    /// Waits briefly until this proxy's map is no older than the one on the nodes. Another proxy's map
    /// can reach the nodes a moment before it reaches this proxy through etcd.
    pub async fn until_map_is_newest(&self) {
        if self.maps.is_shared() && self.maps.has_lease() {
            let _ = timeout(
                2 * GRACE,
                self.nodes.watch().wait_for(|ours| {
                    self.mirror(|mirror| {
                        mirror.map.as_ref().is_none_or(|recorded| !ours.map.is_older_than(recorded))
                    })
                }),
            )
            .await;
        }
    }

    /// The store's head, if it has one for this cluster.
    pub(super) async fn load_head(&self) -> Result<(Option<Head>, Revision), StoreError> {
        let (text, revision) = self.maps.store().load_head().await?;
        let stored = serde_json::from_slice::<StoredHead>(&text).ok();
        Ok((
            stored.filter(|stored| stored.uuid == self.nodes.topology().map.uuid).map(|stored| stored.head),
            revision,
        ))
    }

    pub(super) async fn swap_head(
        &self,
        revision: Revision,
        head: &Head,
        durable: bool,
    ) -> Result<Option<Revision>, StoreError> {
        let stored =
            StoredHead { format: 1, uuid: self.nodes.topology().map.uuid.clone(), head: head.clone() };
        self.maps.store().swap_head(revision, serde_json::json!(stored).to_string() + "\n", durable).await
    }

    /// The database whose copy has this path on a node.
    pub(super) fn database_at(&self, map: &Map, path: &str) -> Option<DbName> {
        let name = sectional_core::uri::decode(path.trim_start_matches('/').as_bytes()).ok()?;
        Some(self.parse_copy_name(map, &name)?.0)
    }

    /// This proxy's writes that were sent before their database's record changed, and may still land.
    pub(super) fn stragglers(&self) -> BTreeSet<(NodeId, String, Effect)> {
        let (topology, mut late) = (self.nodes.topology(), BTreeSet::new());
        for (node, server) in &topology.servers {
            for (path, effect, began) in server.in_flight.begun_by(Instant::now()) {
                let view = self.database_at(&topology.map, &path).and_then(|db| self.view(&db));
                if view.is_some_and(|view| began <= view.changed.1) {
                    late.insert((node.clone(), path.clone(), effect));
                }
            }
        }
        late
    }

    /// Waits until no proxy has a straggler to `copy` with one of these effects: a write that was sent
    /// before the record changed, and may still land.
    pub async fn until_quiet(&self, copy: &Copy, view: &View, effects: &[Effect]) -> Result<(), Fault> {
        let matters = |path: &String, effect: &Effect| *path == copy.at.path && effects.contains(effect);
        let is_quiet = |peer: &Proxy| {
            let mut late = peer.stragglers.iter().filter(|(node, ..)| *node == copy.node);
            peer.ticket >= view.changed.0 && !late.any(|(_, path, effect)| matters(path, effect))
        };
        let waiting = async {
            while copy
                .at
                .server
                .in_flight
                .begun_by(view.changed.1)
                .iter()
                .any(|(path, effect, _)| matters(path, effect))
                || !self.maps.peers().await.is_ok_and(|peers| peers.iter().all(is_quiet))
            {
                sleep(POLL / 4).await;
            }
        };
        timeout(QUIET_WITHIN, waiting).await.map_err(|_| Fault::Timeout)
    }

    /// Waits until every live proxy has every entry that this one has.
    pub async fn until_all_have_read(&self) -> Result<(), Refusal> {
        let seen = self.mirror(|mirror| mirror.seen);
        self.maps.until_all(|proxy| proxy.id == self.maps.id || proxy.ticket >= seen).await
    }

    /// Waits until every live proxy goes by a database's present record. Returns whether there may be
    /// a live proxy besides this one.
    pub async fn acknowledged(&self, view: &View) -> Result<bool, Refusal> {
        if !self.maps.is_shared() {
            return Ok(false);
        }
        self.maps.until_all(|proxy| proxy.id == self.maps.id || proxy.ticket >= view.changed.0).await?;
        Ok(self.maps.peers().await.map_or(true, |peers| !peers.is_empty()))
    }
}
