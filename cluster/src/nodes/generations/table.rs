//! The table in this process's memory, and its copy in the file that nginx's workers read.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use parking_lot::Mutex;
use sectional_core::DbName;
use sectional_core::generations::{CacheToken, DbKey, FORMAT, HEADER, Slot, Table, Vouched, WORDS, WRITING};
use sectional_core::login::token_expiry;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::listing::Listing;
use super::topics::{ALL_WORDS, Topic};
use crate::process::host::{Host, unix_millis};

/// Generations rise by this odd number. Successive generations then differ in most bytes, so a read that
/// overlaps a write of the file cannot piece an earlier generation together.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// The delays after a change of a user at which generations are raised again. A node empties its cache of
/// users in the background: usually at once, and after 5 s if its listener has to start again.
const ECHOES: [Duration; 3] = [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(6)];

/// The generations of what this proxy's caches hold. The default has no table, and vouches for nothing.
#[derive(Default)]
pub struct Generations {
    state: Option<Mutex<State>>,
    /// Whether there is etcd, and so other proxies to tell.
    is_shared: bool,
    pub(crate) listing: watch::Sender<Listing>,
}

struct State {
    host: Arc<dyn Host>,
    /// Where workers read the table, unless it is only in memory.
    path: Option<PathBuf>,
    file: Option<File>,
    words: Vec<u64>,
    /// The slots for which writes are under way.
    open: BTreeMap<Slot, Open>,
    /// The slots that other proxies list. Each counts as a write that is under way.
    held: BTreeSet<Slot>,
    /// Whether a node has been found to take writes that no proxy tells of.
    has_hidden_writers: bool,
    /// Who waits for the end of a write.
    watchers: BTreeMap<Slot, watch::Sender<()>>,
    newest: u64,
    /// The highest count of direct writes that a token has had.
    direct_writes: u64,
}

struct Open {
    writers: usize,
    /// How many have begun since the slot had a generation.
    begun: usize,
    /// The generation from before the writes, for as long as a node has refused each that has ended.
    unchanged: Option<u64>,
}

/// A guard that keeps slots at [`WRITING`]. When a slot's last guard is dropped, the slot gets a new
/// generation, unless all its writes were refused.
pub(crate) struct Writing {
    pub(super) generations: Arc<Generations>,
    slots: Vec<Slot>,
    pub was_refused: bool,
}

impl State {
    fn set(&mut self, slot: Slot, value: u64) {
        if std::mem::replace(&mut self.words[slot.0], value) == value || slot.0 >= WORDS {
            return;
        }
        let (Some(file), Some(path)) = (&self.file, &self.path) else { return };
        if let Err(error) = file.write_all_at(&value.to_le_bytes(), slot.offset()) {
            tracing::error!(%error, path = %path.display(), "nginx cannot be told of a write");
            // Workers revalidate every hit once the file is gone.
            let _ = fs::remove_file(path);
            self.file = None;
        }
    }

    fn raise(&mut self, slot: Slot) {
        match self.open.get_mut(&slot) {
            Some(open) => open.unchanged = None,
            None => {
                self.newest = self.newest.wrapping_add(STEP);
                self.set(slot, self.newest);
            }
        }
        if self.watchers.get(&slot).is_some_and(|watchers| watchers.send(()).is_err()) {
            self.watchers.remove(&slot);
        }
    }

    fn begin_write(&mut self, slot: Slot) {
        let unchanged = Some(self.words[slot.0]);
        let open = self.open.entry(slot).or_insert(Open { writers: 0, begun: 0, unchanged });
        (open.writers, open.begun) = (open.writers + 1, open.begun + 1);
        self.set(slot, WRITING);
    }

    fn end_write(&mut self, slot: Slot, was_refused: bool) {
        let Some(open) = self.open.get_mut(&slot) else { return };
        open.writers -= 1;
        let (is_last, unchanged) = (open.writers == 0, open.unchanged.filter(|_| was_refused));
        if is_last {
            self.open.remove(&slot);
        }
        match unchanged {
            Some(generation) if is_last => self.set(slot, generation),
            Some(_) => {}
            None => self.raise(slot),
        }
    }

    fn is_vouched(&self) -> bool {
        self.words.header(self.host.monotonic_millis()).is_some()
    }

    /// Generations only rise, by equal steps, so their sum changes whenever one does.
    fn sum(&self, topics: &[Topic]) -> Option<u64> {
        let mut words = topics.iter().map(|Topic(slot)| self.words[slot.0]);
        words.try_fold(0u64, |sum, word| (word != WRITING).then(|| sum.wrapping_add(word)))
    }

    /// Whether the file is still the one that was opened, with the header that was last written.
    fn is_intact(&self) -> io::Result<bool> {
        let (Some(file), Some(path)) = (&self.file, &self.path) else { return Ok(self.path.is_none()) };
        let (named, opened, mut header) = (fs::metadata(path)?, file.metadata()?, [0; 8 * HEADER]);
        file.read_exact_at(&mut header, 0)?;
        let is_ours =
            header.iter().copied().eq(self.words[..HEADER].iter().flat_map(|word| word.to_le_bytes()));
        Ok(is_ours && named.ino() == opened.ino() && opened.len() >= Slot(WORDS).offset())
    }

    /// Writes the whole table in place, since workers may still have the file open from an earlier sidecar.
    fn rewrite(&mut self) -> io::Result<()> {
        self.file = None;
        self.raise(Slot::CLUSTER);
        self.set(Slot::VOUCHED_UNTIL, 0);
        let Some(path) = &self.path else { return Ok(()) };
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(path);
        // A sidecar that ran as another user may have left the file.
        let file = open().or_else(|_| fs::remove_file(path).and_then(|()| open()))?;
        file.write_all_at(
            &Vec::from_iter(self.words[..WORDS].iter().flat_map(|word| word.to_le_bytes())),
            0,
        )?;
        // nginx's workers run as another user, and the file holds nothing that is secret on this host.
        file.set_permissions(fs::Permissions::from_mode(0o644))?;
        self.file = Some(file);
        Ok(())
    }
}

impl Generations {
    /// Takes over the file at `path`, which ends all that an earlier sidecar vouched for. Without a path the
    /// table is only in memory.
    pub(crate) fn new(host: &Arc<dyn Host>, path: Option<&Path>, is_shared: bool) -> Generations {
        let mut words = vec![0; ALL_WORDS];
        words[Slot::FORMAT.0] = FORMAT;
        words[Slot::SECRET.0] = getrandom::u64().unwrap_or(0);
        let newest = crate::process::random::number();
        let mut state = State {
            host: host.clone(),
            path: path.map(Into::into),
            file: None,
            words,
            open: BTreeMap::new(),
            held: BTreeSet::new(),
            has_hidden_writers: false,
            watchers: BTreeMap::new(),
            newest,
            direct_writes: 0,
        };
        if let Err(error) = state.rewrite() {
            tracing::error!(%error, ?path, "nginx will revalidate every hit of its cache");
        }
        Generations { state: Some(Mutex::new(state)), is_shared, listing: watch::Sender::default() }
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.state.as_ref().map(|state| work(&mut state.lock()))
    }

    /// The time by the clock that `vouch` goes by.
    pub(crate) fn now(&self) -> u64 {
        self.with(|state| state.host.monotonic_millis()).unwrap_or(0)
    }

    /// The generations that a cached reply for `slot` of a database depends on. `None` means that the table
    /// cannot vouch for them now, so a node has to be asked.
    pub fn vouched(&self, db: DbKey, slot: Slot) -> Option<Vouched> {
        self.with(|state| state.words.vouched(state.words.header(state.host.monotonic_millis())?, db, slot))?
    }

    /// Whether no other proxy writes to the nodes.
    pub fn is_alone(&self) -> bool {
        !self.is_shared && self.with(|state| !state.has_hidden_writers).unwrap_or(false)
    }

    /// Whether no other proxy writes to this database for now.
    pub fn is_alone_in(&self, db: &DbName) -> bool {
        let is_unlisted =
            |state: &mut State| state.is_vouched() && !state.held.contains(&Topic::database(db).0);
        self.is_alone() || self.with(is_unlisted).unwrap_or(false)
    }

    /// Reads a value of `CACHE_HEADER`, if a module that reads this table made it, and not a client. From then on,
    /// stamps account for the direct writes that it tells of.
    pub fn take_token(&self, text: &[u8]) -> Option<CacheToken> {
        self.with(|state| {
            let token = CacheToken::parse(text, state.words[Slot::SECRET.0])?;
            // Requests overtake each other, so a count may be a little old. One that is far off is of a new nginx.
            if state.direct_writes.wrapping_sub(token.direct_writes) > u32::MAX.into() {
                state.direct_writes = token.direct_writes;
                state.raise(Topic::DIRECT_WRITES.0);
            }
            Some(token)
        })?
    }

    /// The token that a module would send now, if it had counted nothing.
    pub fn token(&self) -> Option<CacheToken> {
        self.with(|state| Some(state.words.header(state.host.monotonic_millis())?.token(0, 0)))?
    }

    /// A number that stays the same for as long as none of the topics changes. There is none while a write of one
    /// is under way, or while another proxy may write one.
    pub fn stamp(&self, topics: &[Topic]) -> Option<u64> {
        self.with(|state| state.sum(topics).filter(|_| state.is_vouched()))?
    }

    /// As `stamp`, but only of this proxy's writes that have ended. If there is none, watchers are sure to be told soon.
    pub fn own_stamp(&self, topics: &[Topic]) -> Option<u64> {
        let last = |state: &State, slot: Slot| match state.open.get(&slot) {
            Some(open) if open.writers == 1 && state.held.contains(&slot) => Some(0),
            Some(open) => open.unchanged,
            None => Some(state.words[slot.0]),
        };
        self.with(|state| {
            topics.iter().try_fold(0u64, |sum, topic| Some(sum.wrapping_add(last(state, topic.0)?)))
        })?
    }

    /// Runs work that writes to a topic once. If no other write has met it, the topic's stamp after it is returned too,
    /// and so the node holds what was sent for as long as that stamp does.
    pub async fn writing<T>(
        self: &Arc<Self>,
        topic: Topic,
        work: impl Future<Output = T>,
    ) -> (T, Option<u64>) {
        let mut around = self.begin_write(vec![topic.0]);
        let outcome = work.await;
        around.slots.clear();
        let stamp = self.with(|state| {
            let was_alone = state.open.get(&topic.0).is_some_and(|open| open.begun == 2);
            // Only the writes within say whether anything has changed.
            state.end_write(topic.0, true);
            state.sum(&[topic]).filter(|_| was_alone)
        });
        (outcome, stamp.flatten())
    }

    /// How long a node's word on a login may be gone by.
    pub fn max_age(&self) -> Duration {
        Duration::from_secs(self.with(|state| state.words[Slot::MAX_AGE.0]).unwrap_or(0))
    }

    /// As `max_age`, but never past the end of a token among these headers.
    pub fn max_age_for(&self, headers: &HeaderMap) -> Duration {
        let expiries =
            headers.get_all(AUTHORIZATION).iter().filter_map(|value| token_expiry(value.as_bytes()));
        let left = expiries.map(|expiry| expiry.saturating_mul(1000).saturating_sub(unix_millis()));
        left.map(Duration::from_millis).fold(self.max_age(), Duration::min)
    }

    /// A receiver that is told whenever a write of the topic has ended.
    pub fn watch(&self, Topic(slot): Topic) -> watch::Receiver<()> {
        self.with(|state| state.watchers.entry(slot).or_default().subscribe())
            .unwrap_or_else(|| watch::channel(()).1)
    }

    /// Ends what is remembered of a topic.
    pub fn note_change(&self, Topic(slot): Topic) {
        self.raise(&[slot]);
    }

    pub(crate) fn raise(&self, slots: &[Slot]) {
        self.with(|state| slots.iter().for_each(|slot| state.raise(*slot)));
    }

    /// Raises the users' generation a few times more, while the nodes take in a change of a user. Until they have,
    /// the slots of the `changed` users have no generation.
    pub(super) fn raise_as_nodes_follow(self: &Arc<Self>, changed: Vec<Slot>) {
        let unsettled = self.begin_write(changed);
        let (generations, began) = (self.clone(), Instant::now());
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(async move {
            for delay in ECHOES {
                sleep_until(began + delay).await;
                generations.raise(&[Slot::USERS]);
            }
            drop(unsettled);
        });
    }

    pub(crate) fn begin_write(self: &Arc<Self>, slots: Vec<Slot>) -> Writing {
        self.with(|state| slots.iter().for_each(|slot| state.begin_write(*slot)));
        Writing { generations: self.clone(), slots, was_refused: false }
    }

    /// Adds to what the other proxies are told.
    pub(super) fn list(&self, slots: &[Slot]) {
        if self.is_shared && !slots.is_empty() {
            self.listing.send_if_modified(|listing| listing.add(slots));
        }
    }

    /// Takes these for all the slots that other proxies list.
    pub(crate) fn hold(&self, slots: Vec<Slot>) {
        let slots = BTreeSet::from_iter(
            slots.into_iter().filter(|slot| (Slot::CLUSTER.0..ALL_WORDS).contains(&slot.0)),
        );
        self.with(|state| {
            let before = std::mem::replace(&mut state.held, slots.clone());
            for slot in slots.difference(&before) {
                state.begin_write(*slot);
                state.raise(*slot);
            }
            before.difference(&slots).for_each(|slot| state.end_write(*slot, false));
        });
    }

    /// Notes that not all who write to the nodes can be known. That holds until the next `vouch`.
    pub(crate) fn note_hidden_writers(&self) {
        self.with(|state| state.has_hidden_writers = true);
    }

    /// Lets the workers trust the table until `until`. The caller must know that the table reflects every
    /// write that was acknowledged `VOUCH_MS` or more before that time.
    pub(crate) fn vouch(&self, until: u64, max_age: u64) {
        self.with(|state| {
            // A restore of the directory would bring old generations back, and with them old replies. So a
            // file that is not as it was left is written anew.
            if !state.is_intact().unwrap_or(false) {
                let _ = state.rewrite();
            }
            // Others may have written while nobody looked.
            if (std::mem::take(&mut state.has_hidden_writers) || self.is_shared) && !state.is_vouched() {
                state.raise(Slot::CLUSTER);
            }
            state.set(Slot::MAX_AGE, max_age);
            state.set(Slot::VOUCHED_UNTIL, until);
        });
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.generations
            .with(|state| self.slots.iter().for_each(|slot| state.end_write(*slot, self.was_refused)));
    }
}

#[cfg(test)]
mod tests {
    use sectional_core::generations::VOUCH_MS;

    use super::*;

    fn in_file(path: &Path) -> Arc<Generations> {
        Arc::new(Generations::new(&(Arc::new(crate::process::host::Machine) as _), Some(path), false))
    }

    struct Setup {
        generations: Arc<Generations>,
        path: PathBuf,
        _dir: tempfile::TempDir,
    }

    impl Setup {
        fn new() -> Setup {
            let dir = tempfile::tempdir().unwrap();
            let path = dir.path().join("table");
            Setup { generations: in_file(&path), path, _dir: dir }
        }

        /// What a worker finds for the document `a`, just after a heartbeat.
        fn seen(&self) -> Option<[u64; 4]> {
            let (db, bytes) = (DbKey::of("db"), {
                self.generations.vouch(VOUCH_MS, 60);
                fs::read(&self.path).unwrap()
            });
            let words = Vec::from_iter(bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)));
            Some(words.vouched(words.header(0)?, db, Slot::document(db, "a"))?.generations)
        }

        fn write(&self) -> Writing {
            self.generations.begin_write(vec![Slot::document(DbKey::of("db"), "a")])
        }
    }

    #[test]
    fn nothing_is_vouched_for_until_the_last_write_has_ended() {
        let setup = Setup::new();
        let before = setup.seen().unwrap();
        let (first, second) = (setup.write(), setup.write());
        drop(first);
        assert_eq!(setup.seen(), None);
        drop(second);
        assert_ne!(setup.seen().unwrap(), before);
    }

    #[test]
    fn a_refused_write_ends_nothing_unless_another_was_taken_beside_it() {
        let setup = Setup::new();
        let refuse = |mut write: Writing| write.was_refused = true;
        let before = setup.seen().unwrap();
        let topics = [Topic(Slot::document(DbKey::of("db"), "a"))];
        let (stamp, write) = (setup.generations.own_stamp(&topics), setup.write());
        assert_eq!(setup.generations.own_stamp(&topics), stamp, "no watcher would hear of its end");
        refuse(write);
        assert_eq!(setup.seen(), Some(before));
        let refused = setup.write();
        drop(setup.write());
        refuse(refused);
        assert_ne!(setup.seen().unwrap(), before);
    }

    #[test]
    fn a_stamp_follows_its_topics_and_the_direct_writes_that_tokens_tell_of() {
        let Setup { generations, .. } = &Setup::new();
        let topics = [Topic::DIRECT_WRITES, Topic::feed("copy")];
        let tell = |direct_writes| {
            generations.vouch(generations.now() + 2 * VOUCH_MS, 60);
            let mut token = generations.token().unwrap();
            token.direct_writes = direct_writes;
            generations.take_token(token.to_string().as_bytes()).unwrap();
            generations.stamp(&topics).unwrap()
        };
        let [first, second] = [tell(1 << 40), tell((1 << 40) + 2)];
        assert!(first != second && tell((1 << 40) + 1) == second && tell(5) != second);
        let (before, watcher) = (tell(5), generations.watch(topics[1]));
        let write = generations.begin_write(vec![topics[1].0]);
        assert_eq!((generations.stamp(&topics), watcher.has_changed().unwrap()), (None, false));
        drop(write);
        assert!(tell(5) != before && watcher.has_changed().unwrap());
        let before = tell(5);
        generations.hold(vec![topics[1].0, Slot::FORMAT, Slot(usize::MAX)]);
        assert_eq!(generations.stamp(&topics), None, "another proxy may write");
        generations.hold(Vec::new());
        assert_ne!(tell(5), before);
        assert!(generations.take_token(b"0000000000000001-0-0").is_none());
    }

    #[tokio::test]
    async fn only_a_write_that_met_no_other_knows_its_stamp() {
        let (Setup { generations, .. }, topic) = (&Setup::new(), Topic::document("copy", "a"));
        let write = || generations.begin_write(vec![topic.0]);
        let (_, stamp) = generations.writing(topic, async { drop(write()) }).await;
        assert!(stamp.is_some() && stamp == generations.own_stamp(&[topic]));
        let earlier = write();
        assert_eq!(generations.writing(topic, async { drop((earlier, write())) }).await.1, None);
        assert_eq!(generations.writing(topic, async { write() }).await.1, None, "it may yet land");
    }

    #[test]
    fn no_generation_comes_back_with_an_old_file_or_a_new_sidecar() {
        let mut setup = Setup::new();
        let mut all = vec![setup.seen().unwrap()];
        let old = fs::read(&setup.path).unwrap();
        drop(setup.write());
        setup.generations.vouch(VOUCH_MS + 1, 60);
        fs::write(&setup.path, old).unwrap();
        all.push(setup.seen().unwrap());
        fs::remove_file(&setup.path).unwrap();
        all.push(setup.seen().unwrap());
        setup.generations = in_file(&setup.path);
        all.push(setup.seen().unwrap());
        assert_eq!(std::collections::BTreeSet::from_iter(all).len(), 4);
    }
}
