//! The map in a file: replaced whole, under a lock.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sectional_core::Map;

use super::store::{MapStore, Proxy, Revision, StoreError};
use crate::process::host::{Host, Machine};

/// Reads a map file in any format.
pub fn read_map(path: &Path) -> Result<Map, String> {
    MapFile { host: Arc::new(Machine), path: path.into() }.read().map_err(|error| error.to_string())
}

/// Replaces a file so that readers see the old text or the new, whatever fails.
/// A `durable` write also survives a loss of power.
pub async fn write_atomically(path: &Path, text: String, durable: bool) -> Result<(), String> {
    Machine.replace(path, text, durable).await.map_err(|error| StoreError::file(path, error).to_string())
}

/// This host's map file. Without etcd it is the store, and with etcd a copy for nginx.
pub(crate) struct MapFile {
    pub host: Arc<dyn Host>,
    pub path: PathBuf,
}

impl MapFile {
    pub fn read(&self) -> Result<Map, StoreError> {
        let bytes = self.host.read(&self.path).map_err(|error| StoreError::file(&self.path, error))?;
        Map::parse(&bytes).map_err(|error| StoreError::file(&self.path, error))
    }

    pub async fn write(&self, map: &Map) -> Result<(), StoreError> {
        self.replace(&self.path, map.to_json(), true).await
    }

    /// Keeps a map that is about to be overwritten, in case someone had edited it.
    pub async fn set_aside(&self, map: &Map) -> Result<(), StoreError> {
        self.replace(&self.path.with_added_extension("refused"), map.to_json(), false).await
    }

    /// Whether the file is Lounge's `shards.conf`.
    pub fn is_lounge(&self) -> bool {
        self.read().is_ok_and(|map| map.version == 0)
    }

    async fn replace(&self, path: &Path, text: String, durable: bool) -> Result<(), StoreError> {
        self.host.replace(path, text, durable).await.map_err(|error| StoreError::file(path, error))
    }

    fn head_path(&self) -> PathBuf {
        self.path.with_added_extension("catalogue")
    }

    /// Takes the lock that every writer holds. Dropping the result lets go of it.
    async fn lock(&self) -> Result<Box<dyn Any + Send>, StoreError> {
        let path = self.path.with_added_extension("lock");
        for _ in 0..500 {
            if let Some(lock) = self.host.try_lock(&path).map_err(|error| StoreError::file(&path, error))? {
                return Ok(lock);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Err(StoreError::Locked(path))
    }

    async fn swap(
        &self,
        path: &Path,
        revision: Revision,
        text: String,
        durable: bool,
    ) -> Result<Option<Revision>, StoreError> {
        let _lock = self.lock().await?;
        if self.host.stamp(path) != revision {
            return Ok(None);
        }
        self.replace(path, text, durable).await?;
        Ok(Some(self.host.stamp(path)))
    }
}

impl MapStore for MapFile {
    fn map_revision(&self) -> BoxFuture<'_, Result<Revision, StoreError>> {
        Box::pin(async { Ok(self.host.stamp(&self.path)) })
    }

    fn load_map(&self) -> BoxFuture<'_, Result<(Map, Revision), StoreError>> {
        Box::pin(async {
            let revision = self.host.stamp(&self.path);
            Ok((self.read()?, revision))
        })
    }

    /// A file's write has ended before the next turn begins.
    fn swap_map<'a>(
        &'a self,
        revision: Revision,
        _: Option<Revision>,
        map: &'a Map,
    ) -> BoxFuture<'a, Result<bool, StoreError>> {
        Box::pin(async move { Ok(self.swap(&self.path, revision, map.to_json(), true).await?.is_some()) })
    }

    fn load_head(&self) -> BoxFuture<'_, Result<(Vec<u8>, Revision), StoreError>> {
        Box::pin(async {
            let (path, revision) = (self.head_path(), self.host.stamp(&self.head_path()));
            match revision {
                0 => Ok(Default::default()),
                _ => Ok((self.host.read(&path).map_err(|error| StoreError::file(&path, error))?, revision)),
            }
        })
    }

    fn swap_head(
        &self,
        revision: Revision,
        text: String,
        durable: bool,
    ) -> BoxFuture<'_, Result<Option<Revision>, StoreError>> {
        Box::pin(async move { self.swap(&self.head_path(), revision, text, durable).await })
    }

    fn proxies(&self) -> BoxFuture<'_, Result<Vec<Proxy>, StoreError>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_write_that_is_based_on_an_old_revision_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let file = MapFile { host: Arc::new(Machine), path: dir.path().join("map") };
        let first = file.swap_head(0, "one".into(), true).await.unwrap().unwrap();
        assert_eq!(file.swap_head(0, "two".into(), true).await.unwrap(), None);
        assert_eq!(file.load_head().await.unwrap(), (b"one".to_vec(), first));
    }
}
