//! One sidecar following another: the socket that systemd holds between them, and the lock that keeps them apart.
//!
//! A sidecar that stops in good order leaves its socket in systemd's store of file descriptors, and the next one takes
//! it out first thing. So connections wait through a restart, and are refused at once after a crash or a failed start.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use listenfd::ListenFd;
use sd_notify::NotifyState;
use sectional_sidecar::Listener;

use crate::Result;

/// The name of the socket in systemd's store.
const KEPT: &str = "sectional-kept";
/// Longer than a sidecar takes to stop.
const FORMER_ENDS_WITHIN: Duration = Duration::from_secs(30);

fn is_kept_socket_passed() -> bool {
    std::env::var_os("LISTEN_FDNAMES").is_some_and(|names| names == KEPT)
}

/// Has systemd close its copy of a socket that it kept for this process. Call it before anything that can fail.
pub fn take_kept_socket() {
    if is_kept_socket_passed() {
        let _ = sd_notify::notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(KEPT)]);
    }
}

fn passed_socket() -> io::Result<Option<Listener>> {
    let mut passed = ListenFd::from_env();
    if passed.len() > 1 {
        return Err(io::Error::other("the sidecar was passed several sockets, and takes one"));
    }
    if let Ok(Some(socket)) = passed.take_tcp_listener(0) {
        socket.set_nonblocking(true)?;
        return Ok(Some(Listener::Tcp(socket.try_into()?)));
    }
    let Some(socket) = passed.take_unix_listener(0)? else { return Ok(None) };
    socket.set_nonblocking(true)?;
    Ok(Some(Listener::Unix(socket.try_into()?)))
}

/// Takes the lock of the map's one sidecar.
async fn lock_beside(map: &Path, patience: Duration) -> Result<Option<File>> {
    let (path, began) = (map.with_added_extension("serving"), Instant::now());
    // A sidecar that cannot make this file cannot write the others either, and so gets in nobody's way.
    let Ok(file) = File::open(&path).or_else(|_| File::create(&path)) else { return Ok(None) };
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) if began.elapsed() < patience => {
                tokio::time::sleep(Duration::from_millis(10)).await
            }
            Err(TryLockError::WouldBlock) => {
                return Err(format!("another sidecar serves {}; stop it first", map.display()).into());
            }
            Err(error) => return Err(format!("{}: {error}", path.display()).into()),
        }
    }
}

/// This process's place as the sidecar of a map, which lasts until it is dropped.
pub struct Succession {
    _lock: Option<File>,
    /// The socket, unless systemd holds it anyway, for a socket unit.
    to_keep: Option<OwnedFd>,
}

impl Succession {
    /// Returns when no other sidecar serves the map, with the socket that was passed or else a new one.
    pub async fn begin(address: &str, map: &Path) -> Result<(Succession, Listener)> {
        let passed = passed_socket()?;
        let is_of_a_unit = passed.is_some() && !is_kept_socket_passed();
        let patience = if passed.is_some() { FORMER_ENDS_WITHIN } else { Duration::ZERO };
        let listener = match passed {
            Some(listener) if is_of_a_unit || listener.is_at(address).await => listener,
            elsewhere => {
                drop(elsewhere);
                Listener::bind(address)
                    .await
                    .map_err(|error| format!("cannot listen on {address}: {error}"))?
            }
        };
        let to_keep = if is_of_a_unit { None } else { Some(listener.as_fd().try_clone_to_owned()?) };
        Ok((Succession { _lock: lock_beside(map, patience).await?, to_keep }, listener))
    }

    pub fn announce_ready(&self) {
        if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
            tracing::warn!(%error, "systemd cannot be told that the sidecar is ready");
        }
    }

    /// Leaves the socket with systemd, if that has started the sidecar.
    pub fn pass_on(&mut self) {
        let Some(socket) = self.to_keep.take() else { return };
        let states = [NotifyState::FdStore, NotifyState::FdName(KEPT)];
        if let Err(error) = sd_notify::notify_with_fds(&states, &[socket.as_fd()]) {
            tracing::warn!(%error, "systemd cannot be given the socket");
        }
    }
}
