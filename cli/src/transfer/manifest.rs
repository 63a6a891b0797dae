//! A backup's directory, and the manifests that say which of its files make each generation.
//!
//! A run writes new files beside the old, and replaces the newest manifest last. So the directory always has
//! the last whole backup, or no manifest.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ring::digest::{Context, SHA256};
use sectional_cluster::json;
use sectional_cluster::store::write_atomically;
use sectional_core::DbName;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::database::Properties;
use super::segment::{Segment, hex};
use crate::Result;
use crate::dates::{AsOf, Keep, date_of};

/// Format 2 is like 1. It keeps a release that knows of no generations from deleting their files.
const FORMAT: u64 = 2;
const EARLIER: &str = "earlier";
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
    /// The rule that holds until a run is given another.
    #[serde(default)]
    pub keep: Keep,
}

impl Manifest {
    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.databases.values().flat_map(Saved::segments)
    }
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
    /// When it was last read, in Unix milliseconds. A run for other databases leaves it as it is.
    #[serde(default)]
    pub read_at: Option<u64>,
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

    /// What to say when there is no generation.
    pub fn lack_of_backup(&self) -> String {
        format!("{} has no whole backup: no run has ended there", self.path.display())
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

    /// The newest manifest, or `None` if no run has ended.
    pub fn manifest(&self) -> Result<Option<Manifest>> {
        read(&self.path.join(MANIFEST))
    }

    fn path_of_earlier(&self, finished: u64) -> PathBuf {
        self.path.join(EARLIER).join(format!("{finished}.json"))
    }

    /// When the generations in `earlier/` ended. After a crash the newest may be among them.
    pub fn earlier(&self) -> Result<BTreeSet<u64>> {
        let entries = match std::fs::read_dir(self.path.join(EARLIER)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeSet::new()),
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        Ok(entries
            .iter()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok())
            .collect())
    }

    pub fn earlier_manifest(&self, finished: u64) -> Result<Manifest> {
        read(&self.path_of_earlier(finished))?
            .ok_or_else(|| format!("the backup of {} is gone", date_of(finished)).into())
    }

    /// The generation that a run builds on. If the newest manifest was removed, that is the last other one that can be read,
    /// so that its rule and its cluster still hold.
    pub fn base(&self) -> Result<Option<Manifest>> {
        let (newest, earlier) = (self.manifest()?, self.earlier()?);
        if newest.is_some() || earlier.is_empty() {
            return Ok(newest);
        }
        let readable = earlier.iter().rev().find_map(|finished| self.earlier_manifest(*finished).ok());
        Ok(Some(readable.ok_or_else(|| format!("no manifest in {} can be read", self.path.display()))?))
    }

    /// The newest generation that had ended by then.
    pub fn as_of(&self, AsOf(time): AsOf) -> Result<Manifest> {
        let earlier = self.earlier()?;
        let with_advice =
            |error| format!("{error}; give --at the whole date of another, as `backup --list` shows it");
        if earlier.range(time..).next().is_none()
            && let Some(newest) =
                self.manifest().map_err(with_advice)?.filter(|newest| newest.finished <= time)
        {
            return Ok(newest);
        }
        match earlier.range(..=time).next_back() {
            Some(finished) => self.earlier_manifest(*finished),
            None => Err(format!(
                "no backup had ended by {}; `sectional backup DIR --list` lists them",
                date_of(time)
            )
            .into()),
        }
    }

    /// Stores `manifest` as the newest generation. `before` is when the one that it follows ended.
    pub async fn commit(&self, manifest: &Manifest, before: u64) -> Result {
        if self.path.join(MANIFEST).try_exists()? {
            DirBuilder::new().recursive(true).mode(0o700).create(self.path.join(EARLIER))?;
            let text = std::fs::read_to_string(self.path.join(MANIFEST))?;
            write_atomically(&self.path_of_earlier(before), text, true).await?;
            File::open(&self.path)?.sync_all()?;
        }
        File::open(self.files())?.sync_all()?;
        let body = serde_json::to_string(manifest)?;
        let text =
            format!("{{\"format\":{FORMAT},\"sha256\":\"{}\",\"backup\":{body}}}\n", sha256(body.as_bytes()));
        write_atomically(&self.path.join(MANIFEST), text, true).await?;
        Ok(std::fs::remove_file(self.path.join(UNFINISHED))?)
    }

    /// Deletes the generations that the newest one's rule does not keep, and then the files that no other lists. If a
    /// manifest that is kept cannot be read, all files stay.
    pub fn prune(&self, newest: &Manifest) -> Result {
        let (files, earlier) = (self.files(), self.earlier()?);
        let kept = newest.keep.among(&earlier.iter().copied().chain([newest.finished]).collect());
        for finished in earlier.difference(&kept) {
            std::fs::remove_file(self.path_of_earlier(*finished))?;
        }
        let mut needed = BTreeSet::from_iter(newest.segments().map(|one| one.path(&files)));
        for finished in earlier.intersection(&kept) {
            needed.extend(self.earlier_manifest(*finished)?.segments().map(|one| one.path(&files)));
        }
        for path in std::fs::read_dir(&files)?.flatten().map(|entry| entry.path()) {
            if !needed.contains(&path) && path.extension().is_some_and(|kind| kind == "gz" || kind == "part")
            {
                std::fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

/// Reads a manifest and checks its SHA-256. Returns `None` if there is no such file.
fn read(path: &Path) -> Result<Option<Manifest>> {
    let text = match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(|error| format!("{}: {error}", path.display()))?,
    };
    let format = json::number_field(&text, "format");
    if let Some(format) = format.filter(|format| *format > FORMAT) {
        return Err(format!("{} has format {format}, from a newer Sectional", path.display()).into());
    }
    let is_whole = |body: &&[u8]| {
        matches!(format, Some(1..=FORMAT))
            && json::text_field(&text, "sha256").is_some_and(|sum| sum == sha256(body))
            && serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok()
    };
    let manifest =
        json::field(&text, "backup").filter(is_whole).and_then(|body| serde_json::from_slice(body).ok());
    Ok(Some(manifest.ok_or_else(|| format!("{} is damaged", path.display()))?))
}
