//! What a worker tells its sidecar unasked, from a thread of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use sectional_core::DbName;
use sectional_core::route::{LEAVING_PATH, WRITTEN_PATH};
use socket2::{Socket, Type};

use crate::source::Peer;

const NOTICE_EVERY: Duration = Duration::from_millis(100);
/// The most database names in one notice. A notice has no login, so the sidecar accepts at most 256 KiB.
const NAMES_IN_A_NOTICE: usize = 1000;
/// How often the thread looks whether its worker is to end, and then says so.
const LEAVING_EVERY: Duration = Duration::from_millis(500);

/// A database that was written to directly, and the sidecar of the request's upstream.
type Notice = (Arc<Peer>, DbName);

static NOTICES: OnceLock<SyncSender<Notice>> = OnceLock::new();

/// Asks the sidecar to sync the copies of a database that was written to directly. The call never waits: a
/// lost notice only leaves the work to the sidecar's regular rounds.
pub fn tell_written(sidecar: &Arc<Peer>, db: &DbName) {
    if let Some(notices) = NOTICES.get() {
        let _ = notices.try_send((sidecar.clone(), db.clone()));
    }
}

/// A number that tells this worker from all others.
pub fn worker_number() -> u64 {
    static NUMBER: OnceLock<u64> = OnceLock::new();
    *NUMBER.get_or_init(|| getrandom::u64().unwrap_or(std::process::id().into()))
}

/// Begins to take notices, and returns the work of the thread that sends them.
pub fn sender(sidecars: Vec<Arc<Peer>>) -> impl FnOnce() + Send {
    let (sender, receiver) = mpsc::sync_channel(4096);
    NOTICES.get_or_init(|| sender);
    move || {
        loop {
            if let Ok(first) = receiver.recv_timeout(LEAVING_EVERY) {
                send_names(first, &receiver);
                thread::sleep(NOTICE_EVERY);
            }
            // After a reload a worker stays for its last request, and a feed with a heartbeat would never end.
            if is_leaving() {
                for sidecar in &sidecars {
                    let _ = post(sidecar, LEAVING_PATH, &worker_number().to_string());
                }
            }
        }
    }
}

fn is_leaving() -> bool {
    // SAFETY: the flag is an aligned word that lives as long as the process, and is only ever set.
    unsafe { AtomicUsize::from_ptr(&raw mut ngx::ffi::ngx_exiting) }.load(Ordering::Relaxed) != 0
}

fn send_names(first: Notice, receiver: &Receiver<Notice>) {
    let mut batches: BTreeMap<String, (Arc<Peer>, BTreeSet<DbName>)> = BTreeMap::new();
    for (sidecar, db) in [first].into_iter().chain(receiver.try_iter().take(4096)) {
        batches.entry(sidecar.label().to_string()).or_insert((sidecar, BTreeSet::new())).1.insert(db);
    }
    for (sidecar, dbs) in batches.values() {
        for some in dbs.iter().collect::<Vec<_>>().chunks(NAMES_IN_A_NOTICE) {
            // A failure is ignored: a sidecar that is stopped compares all copies when it starts.
            let _ = post(sidecar, WRITTEN_PATH, &String::from_iter(some.iter().map(|db| format!("{db}\n"))));
        }
    }
}

fn post(sidecar: &Peer, path: &str, body: &str) -> io::Result<()> {
    let timeout = Duration::from_secs(1);
    let address = sidecar.address().ok_or(io::ErrorKind::NotFound)?;
    let mut socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.connect_timeout(address, timeout)?;
    socket.set_write_timeout(Some(timeout))?;
    socket.set_read_timeout(Some(timeout))?;
    let head = format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
    socket.write_all((head + body).as_bytes())?;
    socket.read(&mut [0; 1024]).map(drop)
}
