//! The work that may block, on threads beside each worker: files, host names and notices to the sidecar.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, ptr, thread};

use sectional_core::generations::{self, DbKey};
use sectional_core::host_state::{POLL, StateFile};
use sectional_core::route::{CACHED_PATH, WRITTEN_PATH};
use sectional_core::route_table::{self, Vouch};
use sectional_core::{DbName, Map};
use socket2::{Socket, Type};

use crate::glue::{booted, event_time, log, monotonic_time};
use crate::source::{self, Hosts, Peer, Shared, Snapshot, Source, TableFile};

const NOTICE_EVERY: Duration = Duration::from_millis(100);
/// The most database names in one notice. A notice has no login, so the sidecar accepts at most 256 KiB.
const NAMES_IN_A_NOTICE: usize = 1000;
const RESOLVE_EVERY: Duration = Duration::from_secs(5);

/// How often a worker says again that it reads a database from its cache, in milliseconds.
const TELL_CACHED_EVERY: u64 = 1000;

enum Notice {
    /// A database was written to directly. The sidecar of the request's upstream is told.
    Written(Arc<Peer>, DbName),
    /// A database is read from the cache. Every sidecar is told, since a hit never reaches an upstream and so
    /// has no sidecar of its own.
    Cached(DbName),
}

static NOTICES: OnceLock<SyncSender<Notice>> = OnceLock::new();

fn tell(notice: Notice) {
    if let Some(notices) = NOTICES.get() {
        let _ = notices.try_send(notice);
    }
}

/// Asks the sidecar to sync the copies of a database that was written to directly. The call never waits: a
/// lost notice only leaves the work to the sidecar's regular rounds.
pub fn tell_written(sidecar: &Arc<Peer>, db: &DbName) {
    tell(Notice::Written(sidecar.clone(), db.clone()));
}

/// Asks the sidecar to look for other proxies' writes to a database. Until it does, hits are revalidated.
#[cfg_attr(not(nginx_has_cache), expect(dead_code))]
pub fn tell_cached(source: &Source, db: &DbName) {
    let (DbKey(key), now) = (DbKey::of(db), event_time());
    let told = &source.told_cached[key as usize % source.told_cached.len()];
    if told.get().0 != key || told.get().1 + TELL_CACHED_EVERY <= now {
        told.set((key, now));
        tell(Notice::Cached(db.clone()));
    }
}

pub fn start(sources: &[Rc<Source>], sidecars: &[Arc<Peer>]) {
    if sources.is_empty() {
        return;
    }
    let shared: Vec<Arc<Shared>> = sources.iter().map(|source| source.shared.clone()).collect();
    let mut watchers: Vec<Watcher> = shared.iter().cloned().map(Watcher::new).collect();
    // Check once before any request: a worker that replaces a crashed one starts from the master's map, which
    // may be old.
    watchers.iter_mut().for_each(Watcher::check);
    spawn("sectional-map", move || {
        loop {
            thread::sleep(POLL);
            watchers.iter_mut().for_each(Watcher::check);
        }
    });
    spawn("sectional-dns", move || {
        loop {
            shared.iter().for_each(|shared| resolve_again(shared));
            thread::sleep(RESOLVE_EVERY);
        }
    });
    let (sender, receiver) = mpsc::sync_channel(4096);
    NOTICES.get_or_init(|| sender);
    let sidecars = sidecars.to_vec();
    spawn("sectional-tell", move || send_notices(&receiver, &sidecars));
}

/// Starts a thread that takes no signals, since nginx needs them on its event loop.
fn spawn(name: &str, body: impl FnOnce() + Send + 'static) {
    // SAFETY: the sets are plain data on this stack, and the old mask is put back before return.
    let started = unsafe {
        let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let started = thread::Builder::new().name(name.into()).spawn(body);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        started
    };
    if let Err(error) = started {
        log(&format!("cannot start a thread, so all requests go through the sidecar: {error}"));
    }
}

/// Enough of a file's metadata to see that it was replaced or edited.
type Stamp = Option<(u64, u64, i64, i64)>;

/// The inode and mode of a table, which is written in place all the time.
type TableStamp = Option<(u64, u32)>;

fn stamp(path: &Path) -> io::Result<Stamp> {
    match fs::metadata(path) {
        Ok(meta) => Ok(Some((meta.ino(), meta.size(), meta.ctime(), meta.ctime_nsec()))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

struct Watcher {
    shared: Arc<Shared>,
    /// The stamps of the map, the state file and the two tables when they were last read.
    seen: Option<(Stamp, Stamp, [TableStamp; 2])>,
    hosts: Hosts,
    complained: bool,
    /// Replaced maps that requests may still use. They are freed on this thread, since freeing a large one
    /// would hold up the event loop for milliseconds.
    retired: Vec<Arc<Map>>,
}

impl Watcher {
    fn new(shared: Arc<Shared>) -> Watcher {
        Watcher { shared, seen: None, hosts: Hosts::new(), complained: false, retired: Vec::new() }
    }

    fn check(&mut self) {
        self.retired.retain(|map| Arc::strong_count(map) > 1);
        let began = monotonic_time();
        // The vouch is read first, so that the files are at least as new as what it is for.
        let mut header = [0; route_table::SLOT];
        let read = fs::File::open(route_table::path_beside(&self.shared.path))
            .and_then(|file| file.read_at(&mut header, 0));
        let (mut result, none) = (self.refresh(), Vouch::default());
        self.shared.set_vouch(match read {
            Ok(_) if result.is_ok() => Vouch::parse(&header, booted()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                result = Err(error);
                none
            }
            Err(_) if !self.was_served() => Vouch::NOT_NEEDED,
            _ => none,
        });
        match &result {
            Ok(()) => self.shared.confirm(began),
            Err(_) if self.complained => {}
            Err(error) => log(&format!(
                "workers cannot read {} or a sidecar's file beside it, so all requests go through the sidecar: {error}",
                self.shared.path.display()
            )),
        }
        self.complained = result.is_err();
    }

    /// Whether a sidecar may have served the map. The nodes can then have copies that only a sidecar can judge.
    fn was_served(&self) -> bool {
        !matches!(stamp(&StateFile::path_beside(&self.shared.path)), Ok(None))
            || self.shared.latest().is_none_or(|latest| latest.map.basis.is_some())
    }

    fn refresh(&mut self) -> io::Result<()> {
        let (path, state_path) = (&self.shared.path, StateFile::path_beside(&self.shared.path));
        let tables = [generations::path_beside(path), route_table::path_beside(path)];
        let table_stamp = |path| fs::metadata(path).ok().map(|meta| (meta.ino(), meta.mode()));
        let stamps = (stamp(path)?, stamp(&state_path)?, tables.each_ref().map(table_stamp));
        let hosts = self.shared.hosts.lock().map(|hosts| hosts.clone()).unwrap_or_default();
        if self.seen == Some(stamps) && hosts == self.hosts {
            return Ok(());
        }
        let before = self.shared.latest().ok_or(io::ErrorKind::Other)?;
        let mut map = before.map.clone();
        if self.seen.is_none_or(|seen| seen.0 != stamps.0 || seen.1.is_some() != stamps.1.is_some()) {
            if stamps.0.is_some() {
                fs::File::open(path)?;
            }
            match source::read_map(path, stamps.1.is_some()) {
                Ok(new) if new.version >= map.version => {
                    self.retired.push(std::mem::replace(&mut map, Arc::new(new)))
                }
                Ok(new) => log(&format!(
                    "{}: ignored, since its version {} is older than {}",
                    path.display(),
                    new.version,
                    map.version
                )),
                Err(error) => log(&format!("{error}; keeping version {}", map.version)),
            }
        }
        let state = match stamps.1 {
            Some(_) => StateFile::parse(&fs::read(&state_path)?).map_err(io::Error::other)?,
            None => StateFile::default(),
        };
        let [table, routes] = tables.map(|path| fs::File::open(path).ok());
        let snapshot = Snapshot::new(map, state, &hosts, Some(&before));
        self.shared.replace(Snapshot { table: table.map(TableFile), routes, ..snapshot });
        (self.seen, self.hosts) = (Some(stamps), hosts);
        Ok(())
    }
}

/// Resolves the map's host names again. A name that stops resolving keeps its last addresses.
fn resolve_again(shared: &Shared) {
    let Some(snapshot) = shared.latest() else { return };
    let names: BTreeSet<&String> = source::host_names(&snapshot.map).collect();
    let found: Hosts =
        names.iter().filter_map(|host| Some((host.to_string(), source::resolve(host).ok()?))).collect();
    if let Ok(mut hosts) = shared.hosts.lock() {
        hosts.retain(|host, _| names.contains(host));
        hosts.extend(found);
    }
}

fn send_notices(receiver: &Receiver<Notice>, sidecars: &[Arc<Peer>]) {
    while let Ok(first) = receiver.recv() {
        let mut batches: BTreeMap<_, (Arc<Peer>, BTreeSet<DbName>)> = BTreeMap::new();
        let mut add = |sidecar: &Arc<Peer>, path: &'static str, db: &DbName| {
            let batch = batches
                .entry((sidecar.label().to_string(), path))
                .or_insert((sidecar.clone(), BTreeSet::new()));
            batch.1.insert(db.clone());
        };
        for notice in [first].into_iter().chain(receiver.try_iter().take(4096)) {
            match notice {
                Notice::Written(sidecar, db) => add(&sidecar, WRITTEN_PATH, &db),
                Notice::Cached(db) => sidecars.iter().for_each(|sidecar| add(sidecar, CACHED_PATH, &db)),
            }
        }
        for ((_, path), (sidecar, dbs)) in &batches {
            for some in dbs.iter().collect::<Vec<_>>().chunks(NAMES_IN_A_NOTICE) {
                // A failure is ignored: a sidecar that is stopped compares all copies when it starts.
                let _ = post_names(sidecar, path, some);
            }
        }
        thread::sleep(NOTICE_EVERY);
    }
}

fn post_names(sidecar: &Peer, path: &str, dbs: &[&DbName]) -> io::Result<()> {
    let timeout = Duration::from_secs(1);
    let address = sidecar.address().ok_or(io::ErrorKind::NotFound)?;
    let mut socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.connect_timeout(address, timeout)?;
    socket.set_write_timeout(Some(timeout))?;
    socket.set_read_timeout(Some(timeout))?;
    let body: String = dbs.iter().map(|db| format!("{db}\n")).collect();
    let head = format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
    socket.write_all((head + &body).as_bytes())?;
    socket.read(&mut [0; 1024]).map(drop)
}
