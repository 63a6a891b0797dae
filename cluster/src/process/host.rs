//! What a sidecar uses of its machine: a few files, its name and its clocks.

use std::any::Any;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use rustix::time::{ClockId, clock_gettime};
use sectional_core::route_table::Slot;

/// The machine under a sidecar: the real one, or that of a simulation.
pub trait Host: Send + Sync {
    /// Reads a whole file.
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    /// Replaces a file so that readers see the old text or the new, whatever fails.
    /// With `durable`, the new text also survives a loss of power.
    fn replace(&self, path: &Path, text: String, durable: bool) -> BoxFuture<'static, io::Result<()>>;

    /// A number that changes whenever the file does. It is zero if the file does not exist.
    fn stamp(&self, path: &Path) -> u64;

    /// Takes a file's lock, or returns `None` if another process has it. Dropping the result releases the
    /// lock.
    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send>>>;

    /// Writes slots at these positions, in order. Overwriting needs no free space.
    fn write_in_place(&self, path: &Path, slots: &[(u64, Slot)]) -> io::Result<()>;

    /// The name by which other proxies and operators know the machine.
    fn name(&self) -> String;

    /// The clock that nginx's workers go by, in milliseconds.
    fn monotonic_millis(&self) -> u64;

    /// The wall clock, which may jump. Nothing is put in order by it.
    fn unix_millis(&self) -> u64;
}

/// The machine that this process runs on.
pub(crate) struct Machine;

impl Host for Machine {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    fn replace(&self, path: &Path, text: String, durable: bool) -> BoxFuture<'static, io::Result<()>> {
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let write = move || {
            let scratch = target.with_added_extension(format!("{}.new", std::process::id()));
            replace(&scratch, &target, text.as_bytes(), durable)
                .inspect_err(|_| drop(fs::remove_file(&scratch)))
        };
        Box::pin(async { tokio::task::spawn_blocking(write).await.map_err(io::Error::other)? })
    }

    fn stamp(&self, path: &Path) -> u64 {
        let Ok(meta) = fs::metadata(path) else { return 0 };
        let mut hasher = DefaultHasher::new();
        (meta.ino(), meta.size(), meta.ctime(), meta.ctime_nsec()).hash(&mut hasher);
        hasher.finish()
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send>>> {
        let file = File::options().create(true).append(true).open(path)?;
        Ok(file.try_lock().is_ok().then(|| Box::new(file) as _))
    }

    fn write_in_place(&self, path: &Path, slots: &[(u64, Slot)]) -> io::Result<()> {
        let open = || File::options().write(true).create(true).truncate(false).open(path);
        // A sidecar that ran as another user may have left the file.
        let file = open().or_else(|_| fs::remove_file(path).and_then(|()| open()))?;
        if file.metadata()?.len() == 0 {
            file.set_permissions(fs::Permissions::from_mode(0o644))?;
        }
        slots.iter().try_for_each(|(at, slot)| file.write_all_at(slot, *at))
    }

    fn name(&self) -> String {
        rustix::system::uname().nodename().to_string_lossy().into()
    }

    fn monotonic_millis(&self) -> u64 {
        let now = clock_gettime(ClockId::Monotonic);
        now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
    }

    fn unix_millis(&self) -> u64 {
        unix_millis()
    }
}

/// The real wall clock, in milliseconds since the Unix epoch.
pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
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
