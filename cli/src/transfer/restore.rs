//! `sectional restore`.

use std::path::Path;
use std::time::Duration;

use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::Method;
use hyper::body::Frame;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE};
use indicatif::ProgressBar;
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::Life;
use sectional_cluster::replicator::transfer::{self, Link, Revision};
use sectional_cluster::{Fault, Writes};
use sectional_core::{DbName, uri};
use serde_json::Value;
use tokio::sync::{Semaphore, mpsc};

use super::database;
use super::manifest::{Directory, Saved};
use super::report::{Outcome, Report};
use super::segment::{Attached, Kind, Reader, Segment};
use crate::Result;
use crate::args::Restore;
use crate::remote::Edge;

/// The most revisions, and about the most bytes, in one request.
const BATCH: usize = 500;
const BATCH_BYTES: usize = 2 << 20;
const TIMEOUT: Duration = Duration::from_secs(120);
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

pub async fn restore(args: Restore) -> Result {
    let (edge, directory) = (Edge::of(&args.transfer.remote)?, Directory::to_read(&args.dir)?);
    let (dir, files) = (args.dir.display(), directory.files());
    let manifest =
        directory.manifest()?.ok_or_else(|| format!("{dir} has no whole backup: no run has ended there"))?;
    if directory.has_unfinished_run() {
        let ended = std::time::UNIX_EPOCH + Duration::from_millis(manifest.finished);
        let ended = humantime::format_rfc3339_seconds(ended);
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
    edge.get::<Value>("jobs").await?;
    let is_same_cluster = edge.0.get("/").parse::<Value>().await?["uuid"] == manifest.cluster;

    let work = async |name: &DbName, bar: &ProgressBar| {
        let is_renamed = args.rename.as_ref().is_some_and(|to| to != name);
        let (saved, name) = (&manifest.databases[name], args.rename.as_ref().unwrap_or(name));
        let db = edge.0.database(name);
        let origin = (is_same_cluster && !is_renamed).then(|| saved.start_time());
        let life = saved.properties.prepare(name, &db, origin, args.transfer.dry_run).await?;
        let revisions = match args.transfer.dry_run {
            true => saved.documents.iter().chain(&saved.designs).map(|segment| segment.documents).sum(),
            false => load(&db, &life, saved, &files, bar).await?,
        };
        Ok(Outcome { revisions, ..Outcome::default() })
    };
    let finished = Report::of(&dbs, work).await?.finish(&args.transfer, "Restored");
    finished.map_err(|error| format!("{error}; running it again adds only what is missing").into())
}

/// Loads one saved database into `db`, and returns how many revisions `db` lacked.
async fn load(db: &Endpoint, life: &Life, saved: &Saved, files: &Path, bar: &ProgressBar) -> Result<u64> {
    let mut written = 0;
    // The newest segments come first. A superseded revision is then already in its successor's history,
    // and is not sent.
    for segment in saved.documents.iter().rev().chain(saved.designs.iter().rev()) {
        written += load_segment(db, life, segment, files, bar).await?;
    }
    if let Some(locals) = &saved.locals {
        let mut reader = locals.open(files)?;
        while let Some((_, doc)) = reader.next()? {
            database::put_local(db, &doc, false).await?;
        }
    }
    life.check(db).await?;
    Ok(written)
}

/// The database's life is checked before each request, so that nothing goes into one that has other members.
async fn load_segment(
    db: &Endpoint,
    life: &Life,
    segment: &Segment,
    files: &Path,
    bar: &ProgressBar,
) -> Result<u64> {
    let (mut reader, mut batch, mut bytes, mut written) = (segment.open(files)?, Vec::new(), 0, 0);
    while let Some((kind, content)) = reader.next()? {
        bar.inc(1);
        if kind == Kind::Attached {
            life.check(db).await?;
            written += u64::from(upload(db, &serde_json::from_slice(&content)?, &mut reader).await?);
            continue;
        }
        bytes += content.len();
        batch.push(Revision(content.into()));
        if batch.len() >= BATCH || bytes >= BATCH_BYTES {
            life.check(db).await?;
            written += store(db, std::mem::take(&mut batch)).await?;
            bytes = 0;
        }
    }
    life.check(db).await?;
    Ok(written + store(db, batch).await?)
}

/// The pairs of id and revision, among those given, that `db` lacks.
async fn lacking(db: &Endpoint, revisions: &[(String, [String; 1])]) -> Result<Vec<(String, String)>> {
    let asked = revisions.iter().map(|(id, rev)| (id.as_str(), &rev[..]));
    let missing = Link::between(db, db, &Semaphore::new(1)).missing(asked).await?;
    Ok(missing.into_iter().map(|wanted| (wanted.id, wanted.rev)).collect())
}

async fn store(db: &Endpoint, mut batch: Vec<Revision>) -> Result<u64> {
    let lacking = lacking(db, &Vec::from_iter(batch.iter().map(|doc| (doc.id(), [doc.rev()])))).await?;
    let lacking = std::collections::BTreeSet::from_iter(lacking);
    batch.retain(|doc| lacking.contains(&(doc.id(), doc.rev())));
    database::check_none_refused(&transfer::store(db, &batch, TIMEOUT).await?)?;
    Ok(batch.len() as u64)
}

/// Sends the body that follows in `reader`, unless the database has that revision. Says whether it did.
async fn upload(db: &Endpoint, head: &Attached, reader: &mut Reader) -> Result<bool> {
    if lacking(db, &[(head.id.clone(), [head.rev.clone()])]).await?.is_empty() {
        while reader.piece()?.is_some() {}
        return Ok(false);
    }
    let (sender, mut receiver) = mpsc::channel::<Vec<u8>>(4);
    let pieces = stream::poll_fn(move |context| {
        receiver.poll_recv(context).map(|piece| piece.map(|piece| Ok::<_, Fault>(Frame::data(piece.into()))))
    });
    let path = format!("{}?new_edits=false", uri::doc_path(&head.id, None));
    let mut call = db.call(Method::PUT, &path, Writes::document(&head.id));
    call = call.header(CONTENT_TYPE, head.content_type.parse()?);
    if let Some(length) = head.length {
        call = call.header(CONTENT_LENGTH, length.into());
    }
    let sending = async {
        let stored =
            call.stream(StreamBody::new(pieces).boxed_unsync()).timeout(UPLOAD_TIMEOUT).bytes().await;
        stored.map_err(|fault| format!("the document {:?} cannot be stored: {fault}", head.id).into())
    };
    let reading = async move {
        while let Some(piece) = reader.piece()? {
            // A server that stops reading gives its reason in its reply.
            let _ = sender.send(piece).await;
        }
        Result::Ok(())
    };
    tokio::try_join!(sending, reading).map(|_| true)
}
