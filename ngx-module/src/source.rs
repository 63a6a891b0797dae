//! A map file as a worker sees it: the latest snapshot, and how long it may be trusted.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use ngx::ffi::ngx_str_t;
use sectional_core::attempts::Conduct;
use sectional_core::generations::{Slot, Table};
use sectional_core::host_state::{STATE_TTL, StateFile};
use sectional_core::map::NodeUrl;
use sectional_core::pace::ReadPace;
use sectional_core::route_table::Vouch;
use sectional_core::{Map, NodeId, Quorum};
use socket2::SockAddr;

/// Somewhere to connect to: a node, or the sidecar.
pub struct Peer {
    pub addresses: Vec<SockAddr>,
    /// Which address to use. The index moves on when an address refuses, as `::1` often does for `localhost`.
    pub turn: AtomicUsize,
    pub conduct: Conduct,
    pub read_pace: ReadPace,
    /// The node's URL. The sidecar has none.
    pub url: Option<NodeUrl>,
    /// `label`, in the form in which nginx logs a peer.
    pub name: ngx_str_t,
    label: String,
}

// SAFETY: `name` points into `label`, which is owned and never changed.
unsafe impl Send for Peer {}
// SAFETY: as for `Send`; all that changes is atomic.
unsafe impl Sync for Peer {}

impl Peer {
    pub fn new(label: String, addresses: Vec<SockAddr>, url: Option<NodeUrl>) -> Peer {
        let name = ngx_str_t { len: label.len(), data: label.as_ptr().cast_mut() };
        let (turn, conduct, read_pace) = Default::default();
        Peer { addresses, turn, conduct, read_pace, url, name, label }
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn address(&self) -> Option<&SockAddr> {
        self.addresses.get(self.turn.load(Ordering::Relaxed).checked_rem(self.addresses.len())?)
    }
}

/// Host names and the addresses that they last resolved to.
pub type Hosts = BTreeMap<String, Vec<IpAddr>>;

/// Asks the system's resolver. The call blocks, so a worker's own thread must not make it.
pub fn resolve(host: &str) -> Result<Vec<IpAddr>, String> {
    let found = (host, 0).to_socket_addrs().map_err(|error| format!("cannot resolve {host}: {error}"))?;
    let mut addresses: Vec<IpAddr> = found.map(|address| address.ip()).collect();
    addresses.sort();
    addresses.dedup();
    Ok(addresses)
}

/// The sidecar's table of generations. It is read and not mapped, since a mapped file that someone
/// cuts short would end the worker. Its pages are in constant use, so they stay in memory.
pub struct TableFile(pub File);

impl Table for TableFile {
    fn words<const N: usize>(&self, first: Slot) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.0.read_exact_at(words.as_flattened_mut(), first.offset()).ok()?;
        Some(words.map(u64::from_le_bytes))
    }
}

/// Everything that one request is routed by.
pub struct Snapshot {
    pub map: Arc<Map>,
    pub state: StateFile,
    pub peers: BTreeMap<NodeId, Arc<Peer>>,
    pub table: Option<TableFile>,
    /// The sidecar's table of routes.
    pub routes: Option<File>,
}

impl Snapshot {
    /// Makes a peer for each node. Unchanged peers carry over from `before`, with their record of failures.
    pub fn new(map: Arc<Map>, state: StateFile, hosts: &Hosts, before: Option<&Snapshot>) -> Snapshot {
        let sockets = |url: &NodeUrl| -> Vec<SocketAddr> {
            let literal = url.host.parse().ok().map(|address| vec![address]);
            let found = literal.or_else(|| hosts.get(&url.host).cloned()).unwrap_or_default();
            found.iter().map(|ip| SocketAddr::new(*ip, url.port)).collect()
        };
        let mut behind: BTreeMap<SocketAddr, Vec<&NodeUrl>> = BTreeMap::new();
        for url in map.nodes.values().map(|node| &node.url) {
            for socket in sockets(url) {
                behind.entry(socket).or_default().push(url);
            }
        }
        let peer = |name: &NodeId, url: &NodeUrl| {
            // nginx takes any idle connection to an address, whatever name it was made for, and sends one `Host` to
            // all. So nodes that only their names tell apart are left to the sidecar.
            let is_twin =
                |other: &&NodeUrl| other.host != url.host && (url.tls || other.prefix == url.prefix);
            let own = sockets(url).into_iter().filter(|socket| !behind[socket].iter().any(is_twin));
            let addresses: Vec<SockAddr> = own.map(SockAddr::from).collect();
            let old = before.and_then(|before| before.peers.get(name));
            match old.filter(|old| old.url.as_ref() == Some(url) && old.addresses == addresses) {
                Some(old) => old.clone(),
                None => Arc::new(Peer::new(url.authority(), addresses, Some(url.clone()))),
            }
        };
        let peers = map.nodes.iter().map(|(name, node)| (name.clone(), peer(name, &node.url))).collect();
        Snapshot { map, state, peers, table: None, routes: None }
    }
}

/// What the background threads share with the worker's own.
pub struct Shared {
    pub path: PathBuf,
    pub hosts: Mutex<Hosts>,
    latest: Mutex<Arc<Snapshot>>,
    replaced: AtomicBool,
    /// When, in `event_time`, the files were last known to match `latest`.
    checked_at: AtomicU64,
    /// The sidecar's `Vouch`, as it was before the files were last looked at.
    vouched_until: AtomicU64,
    era: AtomicU64,
}

impl Shared {
    pub fn latest(&self) -> Option<Arc<Snapshot>> {
        self.latest.lock().ok().map(|latest| latest.clone())
    }

    pub fn replace(&self, snapshot: Snapshot) {
        if let Ok(mut latest) = self.latest.lock() {
            *latest = Arc::new(snapshot);
            self.replaced.store(true, Ordering::SeqCst);
        }
    }

    /// Read it before the snapshot is taken up, which is then at least as new as what it is for.
    #[inline]
    pub fn vouch(&self) -> Vouch {
        Vouch { until: self.vouched_until.load(Ordering::SeqCst), era: self.era.load(Ordering::SeqCst) }
    }

    /// The era is stored first, so that no reader has an older one than belongs to its `until`.
    pub fn set_vouch(&self, vouch: Vouch) {
        self.era.store(vouch.era, Ordering::SeqCst);
        self.vouched_until.store(vouch.until, Ordering::SeqCst);
    }

    pub fn confirm(&self, checked_at: u64) {
        self.checked_at.store(checked_at, Ordering::SeqCst);
    }
}

/// One `shard_map` file, for the worker's own thread.
pub struct Source {
    pub shared: Arc<Shared>,
    /// Whether the configuration has `$shard_cache_key`.
    pub is_cached: Cell<bool>,
    /// How many reads of busy nodes are in flight, by the hash of their login and database.
    pub reads: Box<[Cell<u32>]>,
    current: RefCell<Arc<Snapshot>>,
}

/// Where no sidecar has been, none can pass a write on, so a Lounge file means w=1.
pub fn read_map(path: &Path, has_sidecar: bool) -> Result<Map, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let w = if has_sidecar { Quorum::Majority } else { Quorum::Count(1) };
    Map::parse_with(&bytes, w).map_err(|error| format!("{}: {error}", path.display()))
}

/// The host names in a map, without its literal addresses.
pub fn host_names(map: &Map) -> impl Iterator<Item = &String> {
    map.nodes.values().map(|node| &node.url.host).filter(|host| host.parse::<IpAddr>().is_err())
}

impl Source {
    /// Reads the file while nginx loads its configuration. A name that does not resolve is only
    /// a warning, so that one lost machine cannot keep nginx from starting.
    pub fn load(path: PathBuf, mut warn: impl FnMut(String)) -> Result<Source, String> {
        let map = Arc::new(read_map(&path, true)?);
        let resolved = |host: &String| Some((host.clone(), resolve(host).map_err(&mut warn).ok()?));
        let hosts: Hosts = host_names(&map).filter_map(resolved).collect();
        let snapshot = Arc::new(Snapshot::new(map, StateFile::default(), &hosts, None));
        let shared = Shared {
            path,
            hosts: Mutex::new(hosts),
            latest: Mutex::new(snapshot.clone()),
            replaced: AtomicBool::new(false),
            checked_at: AtomicU64::new(0),
            vouched_until: AtomicU64::new(0),
            era: AtomicU64::new(0),
        };
        Ok(Source {
            shared: Arc::new(shared),
            is_cached: Cell::new(false),
            reads: vec![Cell::default(); 4096].into(),
            current: RefCell::new(snapshot),
        })
    }

    /// The newest snapshot, and whether it matched the files within the last `STATE_TTL`. Never waits.
    pub fn snapshot(&self, now: u64) -> (Arc<Snapshot>, bool) {
        let fresh = self.refresh(now);
        (self.current.borrow().clone(), fresh)
    }

    /// Whether `snapshot` is the one that `refresh` last took up.
    pub fn is_current(&self, snapshot: &Arc<Snapshot>) -> bool {
        Arc::ptr_eq(&self.current.borrow(), snapshot)
    }

    /// Takes up the newest snapshot, and says whether it matched the files within the last `STATE_TTL`.
    #[inline]
    pub fn refresh(&self, now: u64) -> bool {
        let shared = &*self.shared;
        let mut fresh = now < shared.checked_at.load(Ordering::SeqCst) + STATE_TTL.as_millis() as u64;
        if shared.replaced.load(Ordering::SeqCst) {
            match shared.latest.try_lock() {
                Ok(latest) => {
                    shared.replaced.store(false, Ordering::SeqCst);
                    self.current.replace(latest.clone());
                }
                Err(_) => fresh = false,
            }
        }
        fresh
    }
}
