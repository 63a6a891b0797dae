//! `sectional restore`.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::Method;
use hyper::body::Frame;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE};
use indicatif::ProgressBar;
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::transfer::{self, Link, Revision};
use sectional_cluster::replicator::{Life, Rejected};
use sectional_cluster::{Fault, Writes};
use sectional_core::{DbName, Refusal, uri};
use tokio::sync::{Semaphore, mpsc};

use super::database;
use super::destination::Destination;
use super::manifest::{Directory, Saved};
use super::report::{Outcome, Report};
use super::segment::{Attached, Kind, Reader, Segment};
use crate::Result;
use crate::args::Restore;
use crate::dates::date_of;
use crate::remote::Edge;

/// The most revisions, and about the most bytes, in one request.
const BATCH: usize = 500;
const BATCH_BYTES: usize = 2 << 20;

/// A database that was saved this long before its generation ended is named, since the generation's date would mislead.
const SAME_RUN_MS: u64 = 3_600_000;
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

pub async fn restore(args: Restore) -> Result {
    let (edge, directory) = (Edge::of(&args.transfer.remote)?, Directory::to_read(&args.dir)?);
    let (dir, files) = (args.dir.display(), directory.files());
    let manifest = match args.at {
        Some(time) => directory.as_of(time)?,
        None => directory.manifest()?.ok_or_else(|| directory.lack_of_backup())?,
    };
    let ended = date_of(manifest.finished);
    if args.at.is_some() {
        eprintln!("This is the backup of {ended}.");
    } else if directory.has_unfinished_run() {
        eprintln!("The last run in {dir} did not end. This is the whole backup before it, of {ended}.");
    }
    if args.rename.is_some() && args.dbs.len() != 1 {
        return Err("--as needs exactly one database to be named".into());
    }
    let mut dbs = args.dbs.clone();
    if dbs.is_empty() {
        dbs.extend(
            manifest.databases.iter().filter(|(_, saved)| !saved.is_deleted).map(|(db, _)| db.clone()),
        );
    }
    // Every file is verified before anything is written.
    let checking = ProgressBar::new(dbs.len() as u64);
    for db in checking.wrap_iter(dbs.iter()) {
        let saved = manifest.databases.get(db).ok_or_else(|| format!("the backup has no database {db}"))?;
        let checked = saved.segments().try_for_each(|segment| segment.verify(&files));
        checked.map_err(|why| format!("{why}, so {db} cannot be restored; nothing was changed"))?;
    }
    checking.finish_and_clear();
    let cluster = Destination::at(edge).await?;
    let is_same_cluster = cluster.uuid == manifest.cluster;

    let work = async |name: &DbName, bar: &ProgressBar| {
        let is_renamed = args.rename.as_ref().is_some_and(|to| to != name);
        let (saved, name) = (&manifest.databases[name], args.rename.as_ref().unwrap_or(name));
        let origin = (is_same_cluster && !is_renamed).then(|| saved.start_time());
        let life = cluster.prepare(name, &saved.properties, origin, args.transfer.dry_run).await?;
        let (db, accepting) = (cluster.database(name), cluster.accepting(name));
        let revisions = match args.transfer.dry_run {
            true => saved.documents.iter().chain(&saved.designs).map(|segment| segment.documents).sum(),
            false => Loading { db, accepting, life, files: &files, bar }.load(saved).await?,
        };
        let is_older = |read_at: &u64| manifest.finished.saturating_sub(*read_at) > SAME_RUN_MS;
        let notes = saved
            .read_at
            .filter(is_older)
            .map(|read_at| format!("it was last saved at {}", date_of(read_at)));
        Ok(Outcome { revisions, notes: notes.into_iter().collect(), error: None })
    };
    let finished = Report::of(&dbs, work).await?.finish(&args.transfer, "Restored");
    finished.map_err(|error| format!("{error}; running it again adds only what is missing").into())
}

/// The restoring of one database.
struct Loading<'a> {
    db: Endpoint,
    accepting: Endpoint,
    /// It is checked before each request, so that nothing goes into a database that has other members.
    life: Life,
    files: &'a Path,
    bar: &'a ProgressBar,
}

impl Loading<'_> {
    /// Returns how many revisions the database lacked.
    async fn load(&self, saved: &Saved) -> Result<u64> {
        let mut written = 0;
        // The newest segments come first. A superseded revision is then already in its successor's history,
        // and is not sent.
        for segment in saved.documents.iter().rev() {
            // A database that is in use may have a rule that refuses some. They are all that a second reading sends.
            if !self.load_segment(segment, &self.db, &mut written).await?.is_empty() {
                database::check_none_refused(
                    &self.load_segment(segment, &self.accepting, &mut written).await?,
                )?;
            }
        }
        for segment in saved.designs.iter().rev() {
            database::check_none_refused(&self.load_segment(segment, &self.db, &mut written).await?)?;
        }
        if let Some(locals) = &saved.locals {
            let mut reader = locals.open(self.files)?;
            while let Some((_, doc)) = reader.next()? {
                database::put_local(&self.db, &doc, false).await?;
            }
        }
        self.life.check(&self.db).await?;
        Ok(written)
    }

    /// Writes the revisions that the database lacks to `to`, and counts them. Returns the first that are refused.
    async fn load_segment(
        &self,
        segment: &Segment,
        to: &Endpoint,
        written: &mut u64,
    ) -> Result<Vec<Rejected>> {
        let (mut reader, mut batch, mut bytes) = (segment.open(self.files)?, Vec::new(), 0);
        let mut first_refused = Vec::new();
        loop {
            let record = reader.next()?;
            let is_end = record.is_none();
            let (mut sent, mut refused) = (0, Vec::new());
            match record {
                Some((Kind::Attached, head)) => {
                    let head: Attached = serde_json::from_slice(&head)?;
                    if self.lacking(&[(head.id.clone(), [head.rev.clone()])]).await?.is_empty() {
                        while reader.piece()?.is_some() {}
                    } else {
                        (sent, refused) = (1, Vec::from_iter(upload(to, &head, &mut reader).await?));
                    }
                }
                Some((_, doc)) => {
                    bytes += doc.len();
                    batch.push(Revision(doc.into()));
                }
                None => {}
            }
            if is_end || batch.len() >= BATCH || bytes >= BATCH_BYTES {
                let lacking =
                    self.lacking(&Vec::from_iter(batch.iter().map(|doc| (doc.id(), [doc.rev()])))).await?;
                batch.retain(|doc| lacking.contains(&(doc.id(), doc.rev())));
                refused.extend(transfer::store(to, &batch, database::WRITE_WITHIN).await?);
                (sent, bytes) = (sent + std::mem::take(&mut batch).len(), 0);
            }
            let stored = sent.saturating_sub(refused.len()) as u64;
            *written += stored;
            self.bar.inc(stored);
            if first_refused.is_empty() {
                first_refused = refused;
            }
            if is_end {
                return Ok(first_refused);
            }
        }
    }

    /// The pairs of id and revision, among those given, that the database lacks.
    async fn lacking(&self, revisions: &[(String, [String; 1])]) -> Result<BTreeSet<(String, String)>> {
        let asked = revisions.iter().map(|(id, rev)| (id.as_str(), &rev[..]));
        let missing = Link::between(&self.db, &self.db, &Semaphore::new(1)).missing(asked).await?;
        self.life.check(&self.db).await?;
        Ok(missing.into_iter().map(|wanted| (wanted.id, wanted.rev)).collect())
    }
}

/// Sends the body that follows in `reader`, and says if it is refused.
async fn upload(to: &Endpoint, head: &Attached, reader: &mut Reader) -> Result<Option<Rejected>> {
    let (sender, mut receiver) = mpsc::channel::<Vec<u8>>(4);
    let pieces = stream::poll_fn(move |context| {
        receiver.poll_recv(context).map(|piece| piece.map(|piece| Ok::<_, Fault>(Frame::data(piece.into()))))
    });
    let path = format!("{}?new_edits=false", uri::doc_path(&head.id, None));
    let mut call = to.call(Method::PUT, &path, Writes::document(&head.id));
    call = call.header(CONTENT_TYPE, head.content_type.parse()?);
    if let Some(length) = head.length {
        call = call.header(CONTENT_LENGTH, length.into());
    }
    let sending = async {
        match call.stream(StreamBody::new(pieces).boxed_unsync()).timeout(UPLOAD_TIMEOUT).bytes().await {
            Ok(_) => Ok(None),
            Err(Fault::Refused(Refusal { status: 401 | 403, error, reason, .. })) => {
                Ok(Some(Rejected { id: head.id.clone(), error: error.into(), reason: reason.into() }))
            }
            Err(fault) => Err(format!("the document {:?} cannot be stored: {fault}", head.id).into()),
        }
    };
    let reading = async move {
        while let Some(piece) = reader.piece()? {
            // A server that stops reading gives its reason in its reply.
            let _ = sender.send(piece).await;
        }
        Result::Ok(())
    };
    tokio::try_join!(sending, reading).map(|(refused, ())| refused)
}
