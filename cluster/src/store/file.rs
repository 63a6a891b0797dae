//! The map in a file: replaced whole, under a lock, and followed when others edit it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::Map;

use crate::Cluster;

pub fn read_map(path: &Path) -> Result<Map, String> {
    let bytes = fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    Map::parse(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}

/// Replaces a file so that readers see the old text or the new, whatever fails.
/// A `durable` one also survives a loss of power.
pub async fn write_atomically(path: &Path, text: String, durable: bool) -> Result<(), String> {
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let write = move || {
        let scratch = target.with_added_extension(format!("{}.new", std::process::id()));
        let result = replace(&scratch, &target, text.as_bytes(), durable);
        if result.is_err() {
            let _ = fs::remove_file(&scratch);
        }
        result
    };
    let result =
        tokio::task::spawn_blocking(write).await.unwrap_or_else(|error| Err(io::Error::other(error)));
    result.map_err(|error| format!("{}: {error}", path.display()))
}

fn replace(scratch: &Path, target: &Path, bytes: &[u8], durable: bool) -> io::Result<()> {
    let mut file = File::create(scratch)?;
    // nginx's workers run as another user, and the file holds no secret.
    file.set_permissions(fs::Permissions::from_mode(0o644))?;
    file.write_all(bytes)?;
    if durable {
        file.sync_all()?;
    }
    fs::rename(scratch, target)?;
    match target.parent().filter(|dir| durable && dir.is_dir()) {
        Some(dir) => File::open(dir)?.sync_all(),
        None => Ok(()),
    }
}

/// Takes the lock that every writer of the map holds. Dropping the file lets go of it.
pub(super) async fn lock(path: &Path) -> Result<File, String> {
    let path = path.with_added_extension("lock");
    let file = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .map_err(|error| format!("{}: {error}", path.display()))?;
    for _ in 0..500 {
        if file.try_lock().is_ok() {
            return Ok(file);
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Err(format!("another process holds {}", path.display()))
}

pub(super) async fn follow(cluster: Arc<Cluster>) {
    let path = &cluster.store.path;
    let mut seen = None;
    loop {
        let stamp =
            fs::metadata(path).ok().map(|meta| (meta.ino(), meta.size(), meta.ctime(), meta.ctime_nsec()));
        if std::mem::replace(&mut seen, stamp) != stamp {
            let _turn = cluster.store.turn.lock().await;
            let version = cluster.topology().map.version;
            match read_map(path) {
                Ok(map) if map.version >= version => cluster.adopt(map),
                Ok(map) => tracing::error!(found = map.version, version, "ignoring an older map file"),
                Err(error) => tracing::error!(error, version, "ignoring a damaged map file"),
            }
        }
        tokio::time::sleep(super::POLL).await;
    }
}
