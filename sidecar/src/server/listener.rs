//! The socket on which the sidecar accepts connections.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use tokio::net::{TcpListener, UnixListener};

/// A socket on which the sidecar accepts connections.
pub enum Listener {
    /// A TCP socket, for an address of the form `HOST:PORT`.
    Tcp(TcpListener),
    /// A Unix socket, for an address of the form `unix:PATH`.
    Unix(UnixListener),
}

fn is_socket(path: &str) -> bool {
    std::fs::metadata(path).is_ok_and(|meta| meta.file_type().is_socket())
}

impl Listener {
    /// Listens on `HOST:PORT` or `unix:PATH`.
    pub async fn bind(address: &str) -> io::Result<Listener> {
        let listener = match address.strip_prefix("unix:") {
            None => Listener::Tcp(TcpListener::bind(address).await?),
            Some(path) => {
                if is_socket(path) && std::os::unix::net::UnixStream::connect(path).is_err() {
                    std::fs::remove_file(path)?;
                }
                let listener = UnixListener::bind(path)?;
                // nginx's workers run as another user, so the socket is open to all. The permissions of its
                // directory decide who can reach it.
                std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o666))?;
                Listener::Unix(listener)
            }
        };
        // Connections wait here during a restart, as many as the kernel allows.
        rustix::net::listen(&listener, i32::MAX)?;
        Ok(listener)
    }

    /// Whether a client that connects to this address reaches this socket.
    pub async fn is_at(&self, address: &str) -> bool {
        match (self, address.strip_prefix("unix:")) {
            (Listener::Unix(listener), Some(path)) => {
                is_socket(path)
                    && listener.local_addr().is_ok_and(|own| own.as_pathname() == Some(Path::new(path)))
            }
            (Listener::Tcp(listener), None) => {
                match (listener.local_addr(), tokio::net::lookup_host(address).await) {
                    (Ok(own), Ok(mut meant)) => meant.any(|one| one == own),
                    _ => false,
                }
            }
            _ => false,
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Listener::Tcp(listener) => listener.as_fd(),
            Listener::Unix(listener) => listener.as_fd(),
        }
    }
}
