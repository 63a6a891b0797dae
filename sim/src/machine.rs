//! A proxy's machine: its files, and a wall clock that can jump.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::BoxFuture;
use sectional_cluster::Host;
use tokio::time::Instant;

use crate::world::Shared;

pub const MAP_PATH: &str = "/shards.json";
/// The wall clock when a run begins.
const EPOCH_MILLIS: i64 = 1_800_000_000_000;

#[derive(Default)]
pub struct Machine {
    /// Each file's stamp and text.
    files: BTreeMap<PathBuf, (u64, Vec<u8>)>,
    stamp: u64,
    /// How far the wall clock is off, in milliseconds.
    pub clock_error: i64,
    pub is_full: bool,
    /// The virtual time until which its sidecar vouches for the state file.
    pub vouched_until: u64,
}

impl Machine {
    pub fn read(&self, path: &Path) -> Option<&[u8]> {
        self.files.get(path).map(|(_, text)| &text[..])
    }

    pub fn write(&mut self, path: &Path, text: Vec<u8>) {
        self.stamp += 1;
        self.files.insert(path.into(), (self.stamp, text));
    }

    pub fn lose_disk(&mut self) {
        self.files.clear();
        self.vouched_until = 0;
    }

    pub fn unix_millis(&self, now: u64) -> u64 {
        (EPOCH_MILLIS + now as i64 + self.clock_error) as u64
    }
}

/// What the sidecar on one machine sees of it.
pub struct HostOf(pub Shared, pub usize);

impl Host for HostOf {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.lock().machines[self.1].read(path).map(Vec::from).ok_or(io::ErrorKind::NotFound.into())
    }

    fn replace(&self, path: &Path, text: String, _: bool) -> BoxFuture<'static, io::Result<()>> {
        let (world, at, path) = (self.0.clone(), self.1, path.to_path_buf());
        Box::pin(async move {
            tokio::time::sleep(Duration::from_millis(1)).await;
            let machine = &mut world.lock().machines[at];
            if machine.is_full {
                return Err(io::ErrorKind::StorageFull.into());
            }
            machine.write(&path, text.into());
            Ok(())
        })
    }

    fn stamp(&self, path: &Path) -> u64 {
        self.0.lock().machines[self.1].files.get(path).map_or(0, |(stamp, _)| *stamp)
    }

    /// No other process runs here.
    fn try_lock(&self, _: &Path) -> io::Result<Option<Box<dyn Any + Send>>> {
        Ok(Some(Box::new(())))
    }

    fn vouch(&self, _: &Path, until: Option<Instant>) -> io::Result<()> {
        let world = &mut *self.0.lock();
        let left = |until: Instant| until.saturating_duration_since(Instant::now()).as_millis() as u64;
        world.machines[self.1].vouched_until = until.map_or(0, |until| world.now + left(until));
        Ok(())
    }

    fn unix_millis(&self) -> u64 {
        let world = self.0.lock();
        world.machines[self.1].unix_millis(world.now)
    }
}
