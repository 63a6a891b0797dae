//! A backup's directory, and the manifest that says which of its files make a whole backup.
//!
//! A run writes new files beside the old, and replaces the manifest last. So the directory always has
//! the last whole backup, or no manifest.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ring::digest::{Context, SHA256};
use sectional_cluster::json;
use sectional_core::DbName;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::database::Properties;
use super::segment::{Segment, hex};
use crate::Result;

const FORMAT: u64 = 1;
const MANIFEST: &str = "manifest.json";
const FILES: &str = "files";
const LOCK: &str = "lock";
/// A file that exists from the start of a run until its manifest is stored.
const UNFINISHED: &str = "unfinished";

#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    /// The cluster's uuid.
    pub cluster: String,
    /// When the run ended, in Unix milliseconds.
    pub finished: u64,
    pub databases: BTreeMap<DbName, Saved>,
}

/// One database in a backup.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Saved {
    pub properties: Properties,
    /// The database's `instance_start_time`, a space, and a hash of its purges. When this changes, the
    /// earlier files are out of date, and the database is saved anew.
    pub history: String,
    /// The `seq` up to which the database's changes have been saved.
    pub since: Value,
    pub documents: Vec<Segment>,
    /// Design documents, which are restored after the others: their validation might refuse old documents.
    pub designs: Vec<Segment>,
    pub locals: Option<Segment>,
    /// Whether the cluster had deleted the database by the last run. If so, it is restored only by name.
    pub is_deleted: bool,
}

impl Saved {
    pub fn start_time(&self) -> &str {
        self.history.split(' ').next().unwrap_or_default()
    }

    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.documents.iter().chain(&self.locals).chain(&self.designs)
    }
}

pub fn sha256(bytes: &[u8]) -> String {
    let mut context = Context::new(&SHA256);
    context.update(bytes);
    hex(context)
}

pub struct Directory {
    path: PathBuf,
    /// Held while the directory is in use.
    _lock: Option<File>,
}

impl Directory {
    /// Opens a directory that a backup is read from. The directory may be read-only or missing.
    pub fn to_read(path: &Path) -> Result<Directory> {
        let lock = File::open(path.join(LOCK)).ok();
        if lock
            .as_ref()
            .is_some_and(|lock| matches!(lock.try_lock_shared(), Err(std::fs::TryLockError::WouldBlock)))
        {
            return Err(format!("a backup is being written to {}", path.display()).into());
        }
        Ok(Directory { path: path.into(), _lock: lock })
    }

    /// Opens a directory for a run. Only its owner can read it, since a backup has users' password hashes.
    pub fn to_write(path: &Path) -> Result<Directory> {
        let named = |error: io::Error| format!("{}: {error}", path.display());
        let is_ours = [LOCK, MANIFEST].iter().any(|name| path.join(name).exists());
        let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
        if !is_ours && entries.into_iter().any(|entry| entry.file_name() != "lost+found") {
            return Err(format!("{} has other files, and no backup", path.display()).into());
        }
        let private = |path: &Path| DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(named);
        private(path)?;
        let lock = File::create(path.join(LOCK)).map_err(named)?;
        lock.try_lock().map_err(|_| format!("another command is using {}", path.display()))?;
        private(&path.join(FILES))?;
        Ok(Directory { path: path.into(), _lock: Some(lock) })
    }

    pub fn files(&self) -> PathBuf {
        self.path.join(FILES)
    }

    pub fn begin_run(&self) -> Result {
        Ok(File::create(self.path.join(UNFINISHED)).map(drop)?)
    }

    /// Whether a run has begun since the manifest was stored.
    pub fn has_unfinished_run(&self) -> bool {
        self.path.join(UNFINISHED).exists()
    }

    /// Reads the manifest and checks its SHA-256. Returns `None` if no run has ended.
    pub fn manifest(&self) -> Result<Option<Manifest>> {
        let path = self.path.join(MANIFEST);
        let text = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.map_err(|error| format!("{}: {error}", path.display()))?,
        };
        let format = json::number_field(&text, "format");
        if let Some(format) = format.filter(|format| *format > FORMAT) {
            return Err(format!("{} has format {format}, from a newer Sectional", path.display()).into());
        }
        let is_whole = |body: &&[u8]| {
            format == Some(FORMAT)
                && json::text_field(&text, "sha256").is_some_and(|sum| sum == sha256(body))
                && serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok()
        };
        let manifest =
            json::field(&text, "backup").filter(is_whole).and_then(|body| serde_json::from_slice(body).ok());
        Ok(Some(manifest.ok_or_else(|| format!("{} is damaged", path.display()))?))
    }

    /// Stores `manifest`, which makes it the backup, and deletes the files that it does not list.
    pub async fn commit(&self, manifest: &Manifest) -> Result {
        let (files, body) = (self.files(), serde_json::to_string(manifest)?);
        File::open(&files)?.sync_all()?;
        let text =
            format!("{{\"format\":{FORMAT},\"sha256\":\"{}\",\"backup\":{body}}}\n", sha256(body.as_bytes()));
        sectional_cluster::store::write_atomically(&self.path.join(MANIFEST), text, true).await?;
        std::fs::remove_file(self.path.join(UNFINISHED))?;
        let needed = BTreeSet::from_iter(
            manifest.databases.values().flat_map(Saved::segments).map(|one| one.path(&files)),
        );
        for path in std::fs::read_dir(&files)?.flatten().map(|entry| entry.path()) {
            if !needed.contains(&path) && path.extension().is_some_and(|kind| kind == "gz" || kind == "part")
            {
                std::fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}
