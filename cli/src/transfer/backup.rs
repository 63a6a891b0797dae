//! `sectional backup`.

use std::path::Path;
use std::time::Duration;

use hyper::Method;
use hyper::header::{ACCEPT, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use indicatif::{HumanBytes, ProgressBar};
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::transfer::Revision;
use sectional_cluster::replicator::{Filter, Life, Replication};
use sectional_cluster::{Fault, unix_millis};
use sectional_core::{DbName, uri};
use serde::Serialize;
use serde_json::{Value, json};

use super::database::{self, Locals, Properties};
use super::manifest::{Directory, Manifest, Saved, sha256};
use super::report::{Outcome, Report};
use super::segment::{Attached, Kind, Writer};
use crate::args::Backup;
use crate::dates::date_of;
use crate::inspect::printable;
use crate::remote::{Edge, uuid_in};
use crate::{Result, say_json};

const PAGE: usize = 500;
const TIMEOUT: Duration = Duration::from_secs(120);
/// The most tries at saving one database, when a node or a proxy fails in the middle, or the database is replaced.
const TRIES: u32 = 4;

/// One line of `backup --list`.
#[derive(Serialize)]
struct Generation {
    date: String,
    databases: usize,
    bytes: u64,
}

/// `backup --list`, which needs no cluster.
fn list(args: &Backup) -> Result {
    let directory = Directory::to_read(&args.dir)?;
    let (files, newest) = (directory.files(), directory.manifest().transpose());
    let describe = |manifest: &Manifest| {
        let bytes =
            manifest.segments().filter_map(|one| one.path(&files).metadata().ok()).map(|file| file.len());
        let databases = manifest.databases.values().filter(|saved| !saved.is_deleted).count();
        Generation { date: date_of(manifest.finished), databases, bytes: bytes.sum() }
    };
    let last = newest.as_ref().and_then(|newest| newest.as_ref().ok());
    let (keep, last_ended) = (last.map(|last| last.keep.to_string()), last.map(|last| last.finished));
    let earlier = directory.earlier()?.into_iter().filter(|finished| Some(*finished) != last_ended);
    let (mut generations, mut damage) = (Vec::new(), Vec::new());
    for manifest in earlier.map(|finished| directory.earlier_manifest(finished)).chain(newest) {
        match manifest {
            Ok(manifest) => generations.push(describe(&manifest)),
            Err(error) => damage.push(error.to_string()),
        }
    }
    if generations.is_empty() && damage.is_empty() {
        return Err(directory.lack_of_backup().into());
    }
    if args.transfer.json {
        say_json(&json!({ "keep": keep, "generations": generations }))?;
    } else {
        for Generation { date, databases, bytes } in generations {
            say!("{date}  {databases} databases  {}", HumanBytes(bytes));
        }
        keep.iter().for_each(|keep| say!("Kept: {keep}. Generations share their files."));
    }
    if damage.is_empty() { Ok(()) } else { Err(printable(&damage.join("; ")).into()) }
}

pub async fn backup(args: Backup) -> Result {
    if args.list {
        return list(&args);
    }
    let (edge, dry_run) = (Edge::of(&args.transfer.remote)?, args.transfer.dry_run);
    let existing = database::names(&edge.0).await.map_err(|fault| edge.explain(fault))?;
    if let Some(unknown) = args.dbs.iter().find(|db| !existing.contains(db)) {
        return Err(format!("there is no database {unknown}").into());
    }
    let welcome: Value = edge.0.get("/").parse().await.map_err(|fault| edge.explain(fault))?;
    let cluster = uuid_in(&welcome).to_string();
    let directory = if dry_run { Directory::to_read(&args.dir)? } else { Directory::to_write(&args.dir)? };
    let before = directory.base()?.unwrap_or(Manifest { cluster: cluster.clone(), ..Manifest::default() });
    if before.cluster != cluster {
        return Err(format!("{} has the backup of another cluster", args.dir.display()).into());
    }
    if !dry_run {
        directory.begin_run()?;
    }

    let (files, databases) = (directory.files(), std::sync::Mutex::new(before.databases.clone()));
    let keep = |name: &DbName, saved: Option<Saved>| {
        let mut databases = databases.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        match saved {
            Some(saved) => drop(databases.insert(name.clone(), saved)),
            None => databases.get_mut(name).into_iter().for_each(|saved| saved.is_deleted = true),
        }
    };
    let work = async |name: &DbName, bar: &ProgressBar| {
        let job = Job { db: edge.0.database(name), name, files: &files, bar, dry_run };
        for tries in 1.. {
            match job.run(before.databases.get(name)).await {
                Ok((saved, outcome)) => {
                    keep(name, Some(saved));
                    return Ok(outcome);
                }
                Err(error) => match error.downcast_ref::<Fault>() {
                    Some(fault) if fault.is_no_database() && args.dbs.is_empty() => break,
                    Some(fault) if fault.is_transient() && tries < TRIES => {
                        tokio::time::sleep(Duration::from_secs(tries.into())).await
                    }
                    _ => return Err(error),
                },
            }
        }
        keep(name, None);
        Ok(Outcome { notes: vec!["it was deleted meanwhile".into()], ..Outcome::default() })
    };
    let mut report = Report::of(if args.dbs.is_empty() { &existing } else { &args.dbs }, work).await?;
    if !dry_run && report.failures() == 0 {
        before
            .databases
            .keys()
            .filter(|db| existing.binary_search(db).is_err())
            .for_each(|db| keep(db, None));
        let databases = databases.into_inner().unwrap_or_else(|poisoned| poisoned.into_inner());
        // Generations stay in order if the clock is set back.
        let (finished, keep) = (unix_millis().max(before.finished + 1), args.keep.unwrap_or(before.keep));
        let newest = Manifest { cluster, finished, databases, keep };
        directory.commit(&newest, before.finished).await?;
        if let Err(error) = directory.prune(&newest) {
            report.notes.push(format!("Old files are not deleted: {error}"));
        }
        if args.dbs.is_empty()
            && let Err(error) = edge.call::<Value>(Method::POST, "backups", Some(json!({}))).await
        {
            report.notes.push(format!("`sectional status` will not know of this backup: {error}"));
        }
    }
    report
        .finish(&args.transfer, "Saved")
        .map_err(|error| format!("{error}, so the backup is as it was before").into())
}

/// The saving of one database.
struct Job<'a> {
    db: Endpoint,
    name: &'a DbName,
    files: &'a Path,
    bar: &'a ProgressBar,
    dry_run: bool,
}

impl Job<'_> {
    async fn run(&self, before: Option<&Saved>) -> Result<(Saved, Outcome)> {
        let (info, mut outcome) = (self.db.get("").parse::<Value>().await?, Outcome::default());
        let purges = self.db.get("/_purged_infos").bytes().await?;
        let history =
            format!("{} {}", info["instance_start_time"].as_str().unwrap_or_default(), sha256(&purges));
        let fresh = || Saved { history: history.clone(), since: 0.into(), ..Saved::default() };
        // Adding to files that are damaged would give a backup that cannot be restored.
        let damage = |saved: &Saved| saved.segments().find_map(|segment| segment.verify(self.files).err());
        let mut saved = match before.map(|before| (before, damage(before))) {
            Some((before, None)) if before.history == history => {
                Saved { is_deleted: false, ..before.clone() }
            }
            Some((_, damage)) => {
                let why = damage.unwrap_or("it was purged, or created again".into());
                outcome.notes.push(format!("{why}, so all of it is saved anew"));
                fresh()
            }
            None => fresh(),
        };
        let feed = Replication::internal(self.db.clone(), self.db.clone(), String::new(), Filter::default());
        if self.dry_run {
            let first = feed.page(&saved.since, 1, false).await?;
            let pending = feed.progress.changes_pending.load(std::sync::atomic::Ordering::Relaxed);
            return Ok((saved, Outcome { revisions: pending + first.changes.len() as u64, ..outcome }));
        }
        // `_local` documents are saved first, so that no client's checkpoint is ahead of the saved documents.
        let (mut locals, mut writer) = (Locals::of(&self.db).await?, Writer::new(self.files));
        while let Some(doc) = locals.next().await? {
            writer.write(Kind::Document, &doc)?;
        }
        saved.locals = writer.finish()?;
        outcome.revisions = self.save_changes(&feed, &mut saved).await?;
        saved.properties = Properties::read(&self.db, &info).await?;
        // If the database has been replaced meanwhile, the next try saves the new one from its start.
        Life::started(&info).check(&self.db).await?;
        saved.read_at = Some(unix_millis());
        Ok((saved, outcome))
    }

    /// Saves every leaf revision that has come since the last run, and returns how many.
    async fn save_changes(&self, feed: &Replication, saved: &mut Saved) -> Result<u64> {
        let (mut documents, mut designs) = (Writer::new(self.files), Writer::new(self.files));
        loop {
            let page = feed.page(&saved.since, PAGE, false).await?;
            let leaves =
                page.changes.iter().flat_map(|change| change.changes.iter().map(|rev| (&*change.id, &**rev)));
            let leaves = Vec::from_iter(leaves);
            for some in leaves.chunks(PAGE) {
                let mut fetching =
                    sectional_cluster::replicator::fetch(&self.db, some.iter().copied(), TIMEOUT).await?;
                while let batch = fetching.next_batch().await?
                    && !batch.is_empty()
                {
                    for doc in batch.iter().filter(|doc| !database::is_nodes_own(self.name, &doc.0)) {
                        let writer =
                            if doc.id().starts_with("_design/") { &mut designs } else { &mut documents };
                        self.save_revision(doc, writer).await?;
                    }
                }
            }
            saved.since = page.last_seq;
            if page.last {
                break;
            }
        }
        let [documents, designs] = [documents.finish()?, designs.finish()?];
        let count = documents.iter().chain(&designs).map(|segment| segment.documents).sum();
        saved.documents.extend(documents);
        saved.designs.extend(designs);
        Ok(count)
    }

    async fn save_revision(&self, doc: &Revision, writer: &mut Writer) -> Result {
        self.bar.inc(1);
        if !doc.has_attachments() {
            return Ok(writer.write(Kind::Document, &doc.0)?);
        }
        let (id, rev) = (doc.id(), doc.rev());
        let path =
            format!("{}?rev={}&revs=true&attachments=true", uri::doc_path(&id, None), uri::encode(&rev));
        let call = self
            .db
            .get(&path)
            .header(ACCEPT, HeaderValue::from_static("multipart/related, application/json"))
            // A backup reads each attachment once, which would only push others out of nginx's cache.
            .header(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        let mut body = match call.timeout(TIMEOUT).open().await {
            // The revision was compacted away just now. The next try finds its successor.
            Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => {
                return Err(Fault::Lost(format!("revision {rev} of {id:?} is gone")).into());
            }
            body => body?,
        };
        let header = |name| body.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let head = Attached {
            id,
            rev,
            content_type: header(CONTENT_TYPE).into(),
            length: header(CONTENT_LENGTH).parse().ok(),
        };
        writer.write(Kind::Attached, &serde_json::to_vec(&head)?)?;
        while let Some(piece) = body.chunk().await? {
            if !piece.is_empty() {
                writer.write(Kind::Piece, &piece)?;
            }
        }
        Ok(writer.write(Kind::Piece, b"")?)
    }
}
