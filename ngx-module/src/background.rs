//! The work that may block, on threads beside each worker: files and host names.

use std::collections::BTreeSet;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, ptr, thread};

use sectional_core::host_state::{POLL, StateFile};
use sectional_core::route_table::{self, Vouch};
use sectional_core::{Map, generations};

use crate::glue::{booted, log, monotonic_time};
use crate::notices;
use crate::source::{self, Hosts, Peer, Shared, Snapshot, Source, TableFile};

const RESOLVE_EVERY: Duration = Duration::from_secs(5);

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
    spawn("sectional-tell", notices::sender(sidecars.to_vec()));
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
