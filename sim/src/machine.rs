//! A proxy's machine: its files, and a wall clock that can jump.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::BoxFuture;
use sectional_cluster::Host;
use sectional_core::route_table::Slot;
use tokio::time::Instant;

use crate::nginx::Nginx;
use crate::world::Shared;

pub const MAP_PATH: &str = "/shards.json";
/// The wall clock when a run begins.
const EPOCH_MILLIS: i64 = 1_800_000_000_000;

/// The monotonic clock at a virtual time.
pub fn monotonic(now: u64) -> u64 {
    now + 1_000_000
}

#[derive(Default)]
pub struct Machine {
    /// Each file's stamp and text.
    files: BTreeMap<PathBuf, (u64, Vec<u8>)>,
    stamp: u64,
    /// How far the wall clock is off, in milliseconds.
    pub clock_error: i64,
    pub is_full: bool,
    /// The table of routes, by position.
    pub slots: BTreeMap<u64, Slot>,
    pub nginx: Nginx,
    /// Tells the last run of its sidecar from every other.
    pub life: u64,
    /// The virtual time at which the sidecar's present step began, by its runtime's clock too, and the step's length.
    pub step: Option<(u64, Instant, u64)>,
}

impl Machine {
    pub fn read(&self, path: &Path) -> Option<&[u8]> {
        self.files.get(path).map(|(_, text)| &text[..])
    }

    pub fn write(&mut self, path: &Path, text: Vec<u8>) {
        self.stamp += 1;
        self.files.insert(path.into(), (self.stamp, text));
    }

    pub fn stamp(&self, path: &Path) -> u64 {
        self.files.get(path).map_or(0, |(stamp, _)| *stamp)
    }

    pub fn lose_disk(&mut self) {
        *self = Machine { stamp: self.stamp, ..Machine::default() };
    }

    /// The virtual time, for code on the sidecar's runtime.
    pub fn now(&self) -> u64 {
        self.step.map_or(0, |(from, began, length)| from + length.min(began.elapsed().as_millis() as u64))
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
        self.0.lock().machines[self.1].stamp(path)
    }

    /// No other process runs here.
    fn try_lock(&self, _: &Path) -> io::Result<Option<Box<dyn Any + Send>>> {
        Ok(Some(Box::new(())))
    }

    fn write_in_place(&self, path: &Path, slots: &[(u64, Slot)]) -> io::Result<()> {
        let machine = &mut self.0.lock().machines[self.1];
        machine.write(path, Vec::new());
        for (at, slot) in slots {
            // The file has holes, and filling one takes space.
            if machine.is_full && !machine.slots.contains_key(at) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            machine.slots.insert(*at, *slot);
        }
        Ok(())
    }

    fn name(&self) -> String {
        format!("p{}", self.1)
    }

    fn monotonic_millis(&self) -> u64 {
        monotonic(self.0.lock().machines[self.1].now())
    }

    fn unix_millis(&self) -> u64 {
        let world = self.0.lock();
        world.machines[self.1].unix_millis(world.now)
    }
}
