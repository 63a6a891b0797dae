//! The one replicator. It speaks CouchDB's protocol, and serves replica sync, jobs and users alike.

mod checkpoint;
mod replay;
mod request;
pub mod transfer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use sectional_core::{Layout, Range, Refusal, uri};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use request::Request;
pub use transfer::Rejected;

use self::checkpoint::Log;
use crate::client::{Call, Endpoint, Kind};
use crate::{Fault, json};

/// The most refused documents that a replication keeps the details of.
const MAX_REJECTED: usize = 100;

#[derive(Debug, Clone)]
pub struct Tuning {
    /// Batches in flight. Each holds its changes, and a few megabytes of documents.
    pub workers: usize,
    /// Changes in a batch.
    pub batch: usize,
    /// Requests in flight, which matters when many documents have attachments.
    pub connections: usize,
    pub timeout: Duration,
    /// Further tries of a batch, after pauses that double from a quarter of a second.
    pub retries: u32,
    /// `None` turns checkpoints off.
    pub checkpoint_every: Option<Duration>,
    /// Sessions kept in a checkpoint.
    pub history: usize,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            workers: 4,
            batch: 500,
            connections: 20,
            timeout: Duration::from_secs(30),
            retries: 4,
            checkpoint_every: Some(Duration::from_secs(5)),
            history: 50,
        }
    }
}

/// Which changes to copy.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Filter {
    /// Parameters of `_changes`: `filter` and what goes with it.
    pub query: Vec<(String, String)>,
    /// The body of `_changes`: `doc_ids` or `selector`.
    pub body: Option<Value>,
    /// Only ids whose hash is in one of these.
    pub ranges: Option<Vec<Range>>,
    /// Whether the hash is that of an id's partition.
    pub partitioned: bool,
    /// Only design documents, or none of them.
    pub design: Option<bool>,
}

impl Filter {
    pub fn admits(&self, id: &str) -> bool {
        let in_range = |ranges: &Vec<Range>| {
            let hash = Layout { partitioned: self.partitioned, ..Layout::new(Vec::new()) }.hash_of(id);
            ranges.iter().any(|range| range.contains(hash))
        };
        self.design.is_none_or(|design| design == id.starts_with("_design/"))
            && self.ranges.as_ref().is_none_or(in_range)
    }
}

/// How far a replication has come. Others may read it while it runs.
#[derive(Debug, Default, Serialize)]
pub struct Progress {
    pub changes_read: AtomicU64,
    pub changes_pending: AtomicU64,
    pub revisions_checked: AtomicU64,
    pub missing_revisions_found: AtomicU64,
    pub docs_read: AtomicU64,
    pub docs_written: AtomicU64,
    pub doc_write_failures: AtomicU64,
    #[serde(serialize_with = "locked")]
    pub checkpointed_source_seq: Mutex<Value>,
    #[serde(serialize_with = "locked")]
    pub through_seq: Mutex<Value>,
}

fn locked<S: serde::Serializer>(value: &Mutex<Value>, serializer: S) -> Result<S::Ok, S::Error> {
    value.lock().serialize(serializer)
}

fn add(counter: &AtomicU64, count: usize) {
    counter.fetch_add(count as u64, Ordering::Relaxed);
}

#[derive(Clone)]
pub struct Replication {
    pub source: Endpoint,
    pub target: Endpoint,
    /// Names the checkpoints: they are `_local/{id}` on both ends.
    pub id: String,
    pub filter: Filter,
    pub tuning: Tuning,
    pub since: Option<Value>,
    pub continuous: bool,
    /// The query with which to create a missing target.
    pub create_target: Option<String>,
    /// Whether a refused document holds the checkpoint back, so that it is offered again.
    pub insists: bool,
    pub progress: Arc<Progress>,
}

/// 32 hexadecimal digits that stand for some text.
pub fn digest(text: &str) -> String {
    hex_md5(text.as_bytes())
}

fn hex_md5(bytes: &[u8]) -> String {
    Md5::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A `seq` as the value of `since`.
pub fn seq_param(seq: &Value) -> String {
    seq.as_str().map_or_else(|| uri::encode(&seq.to_string()), uri::encode)
}

/// A document's leaf revisions, as `_changes` lists them.
#[derive(Debug, Clone, Deserialize)]
pub struct Change {
    pub id: String,
    #[serde(default)]
    pub seq: Value,
    #[serde(deserialize_with = "revs")]
    pub changes: Vec<String>,
}

fn revs<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    struct Leaf {
        rev: String,
    }
    Ok(Vec::<Leaf>::deserialize(deserializer)?.into_iter().map(|leaf| leaf.rev).collect())
}

pub struct Page {
    pub changes: Vec<Change>,
    pub last_seq: Value,
    /// Whether the feed had no more.
    pub last: bool,
}

impl Replication {
    /// A one-shot replication between two of the cluster's own copies.
    pub fn internal(source: Endpoint, target: Endpoint, id: String, filter: Filter) -> Replication {
        // Whoever runs it tries again by itself, and nobody reads the history.
        let tuning = Tuning { retries: 0, history: 3, ..Tuning::default() };
        let progress = Arc::default();
        Replication {
            source,
            target,
            id,
            filter,
            tuning,
            since: None,
            continuous: false,
            create_target: None,
            insists: true,
            progress,
        }
    }

    /// Copies what is there, and for a continuous replication goes on until it is dropped or fails.
    pub async fn run(&self) -> Result<Session<'_>, Fault> {
        let mut session = self.open().await?;
        loop {
            session.catch_up().await?;
            if !self.continuous {
                session.checkpoint().await?;
                return Ok(session);
            }
            let wait =
                self.tuning.checkpoint_every.unwrap_or(self.tuning.timeout).min(self.tuning.timeout / 2);
            // PouchDB ignores `timeout`, so the wait is bounded here. Any fault shows in the next read.
            let query = format!("feed=longpoll&limit=1&timeout={}", wait.as_millis());
            let woken = tokio::time::timeout(wait, self.changes_call(&session.seq, &query).bytes()).await;
            if matches!(woken, Ok(Err(_))) {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            session.checkpoint_if_due().await?;
        }
    }

    /// Checks both ends, and finds where to go on from.
    pub async fn open(&self) -> Result<Session<'_>, Fault> {
        let mut target_kind = self.target.kind();
        if self.target.server.health.is_none() {
            self.retrying(|| self.check_ends()).await?;
            let root = self.target.path.rsplit_once('/').map_or("", |(root, _)| root);
            let root = Endpoint { path: root.into(), ..self.target.clone() };
            target_kind = root.get("/").parse().await.map_or(Kind::default(), |welcome| Kind::of(&welcome));
        }
        let log = self.retrying(|| Log::read(self)).await?;
        let seq = self.since.clone().unwrap_or_else(|| log.start.clone());
        let connections = Semaphore::new(self.tuning.connections);
        Ok(Session {
            of: self,
            safe: seq.clone(),
            seq,
            log,
            saved_at: Instant::now(),
            rejected: Vec::new(),
            target_kind,
            connections,
        })
    }

    async fn check_ends(&self) -> Result<(), Fault> {
        for (end, create) in [(&self.source, None), (&self.target, self.create_target.as_ref())] {
            let mut found = end.get("").timeout(self.tuning.timeout).bytes().await;
            if let Some(query) =
                create.filter(|_| found.as_ref().is_err_and(|fault| fault.status() == Some(404)))
            {
                found = end.call(Method::PUT, query).bytes().await;
            }
            match found {
                Err(fault) if fault.status() == Some(404) => {
                    return Err(
                        Refusal::new(404, "db_not_found", format!("could not open {}", end.url())).into()
                    );
                }
                Err(Fault::Unreachable(why)) => {
                    return Err(Fault::Unreachable(format!("{}: {why}", end.url())));
                }
                Err(fault) if fault.status() != Some(412) => return Err(fault),
                _ => {}
            }
        }
        Ok(())
    }

    async fn retrying<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        mut work: impl FnMut() -> F,
    ) -> Result<T, Fault> {
        let mut tries = 0;
        loop {
            match work().await {
                Err(fault) if fault.is_transient() && tries < self.tuning.retries => {
                    tokio::time::sleep(Duration::from_millis(250 << tries.min(7))).await;
                    tries += 1;
                }
                other => return other,
            }
        }
    }

    fn changes_call(&self, since: &Value, more: &str) -> Call {
        let mut path = format!("/_changes?style=all_docs&since={}&{more}", seq_param(since));
        for (name, value) in &self.filter.query {
            path += &format!("&{}={}", uri::encode(name), uri::encode(value));
        }
        if self.filter.design == Some(true) && self.source.kind().is_modern() {
            path += "&filter=_design";
        }
        let call = match &self.filter.body {
            Some(body) => self.source.post(&path, body.to_string()),
            None => self.source.get(&path),
        };
        call.timeout(self.tuning.timeout)
    }

    /// The changes after `since`, unfiltered by hash. Only with `every_seq` has each its own `seq`.
    pub async fn page(&self, since: &Value, limit: usize, every_seq: bool) -> Result<Page, Fault> {
        let query = format!("limit={limit}&seq_interval={}", if every_seq { 1 } else { limit });
        let read = || async {
            let mut rows = self.changes_call(since, &query).rows().await?;
            let mut changes = Vec::new();
            while rows.advance().await? {
                changes.push(serde_json::from_slice(rows.row()).map_err(Fault::garbage)?);
            }
            let last_seq =
                json::field(rows.frame(), "last_seq").and_then(|seq| serde_json::from_slice(seq).ok());
            let pending = json::number_field(rows.frame(), "pending").unwrap_or(0);
            self.progress.changes_pending.store(pending, Ordering::Relaxed);
            let last_seq = last_seq.ok_or_else(|| Fault::garbage("_changes has no last_seq"))?;
            Ok(Page { last: changes.len() < limit, changes, last_seq })
        };
        self.retrying(read).await
    }
}

/// One run of a replication.
pub struct Session<'a> {
    of: &'a Replication,
    /// Every change up to here has been offered to the target.
    pub seq: Value,
    /// What a checkpoint may claim.
    safe: Value,
    log: Log,
    saved_at: Instant,
    pub rejected: Vec<Rejected>,
    target_kind: Kind,
    connections: Semaphore,
}

impl Session<'_> {
    /// Brings some changes to the target, and returns those that it refused.
    pub async fn copy(&self, changes: &[Change]) -> Result<Vec<Rejected>, Fault> {
        transfer_changes(self.of, self.target_kind, &self.connections, changes).await
    }

    /// Records that everything up to `seq` has been copied, but for `rejected`.
    pub fn advance(&mut self, seq: Value, rejected: Vec<Rejected>) {
        for doc in rejected.into_iter().take(MAX_REJECTED - self.rejected.len()) {
            tracing::warn!(replication = self.of.id, doc = ?doc.id, reason = ?doc.reason, "the target refused a document");
            self.rejected.push(doc);
        }
        if self.rejected.is_empty() || !self.of.insists {
            self.safe = seq.clone();
        }
        *self.of.progress.through_seq.lock() = seq.clone();
        self.seq = seq;
    }

    /// Copies batches, several at a time, until the source has no more.
    pub async fn catch_up(&mut self) -> Result<(), Fault> {
        let (of, kind) = (self.of, self.target_kind);
        let connections = &Semaphore::new(of.tuning.connections);
        let pages = stream::try_unfold(Some(self.seq.clone()), |since| async move {
            let Some(since) = since else { return Ok(None) };
            let page = of.page(&since, of.tuning.batch, false).await?;
            let next = (!page.last).then(|| page.last_seq.clone());
            Ok::<_, Fault>(Some((page, next)))
        });
        let copy = |page: Page| async move {
            Ok((transfer_changes(of, kind, connections, &page.changes).await?, page.last_seq))
        };
        // Batches finish in the feed's order here, so a checkpoint is never ahead of what is stored.
        let mut batches = pages.map_ok(copy).try_buffered(of.tuning.workers).boxed();
        while let Some((rejected, seq)) = batches.try_next().await? {
            self.advance(seq, rejected);
            self.checkpoint_if_due().await?;
        }
        Ok(())
    }

    pub async fn checkpoint_if_due(&mut self) -> Result<(), Fault> {
        match self.of.tuning.checkpoint_every {
            Some(every) if self.saved_at.elapsed() >= every => self.checkpoint().await,
            _ => Ok(()),
        }
    }

    pub async fn checkpoint(&mut self) -> Result<(), Fault> {
        self.saved_at = Instant::now();
        if self.log.record(self.of, &self.safe) && self.of.tuning.checkpoint_every.is_some() {
            self.of.retrying(|| self.log.write(self.of)).await?;
            *self.of.progress.checkpointed_source_seq.lock() = self.safe.clone();
        }
        Ok(())
    }

    /// The reply that CouchDB gives to a one-shot `POST /_replicate`.
    pub fn report(&self) -> Value {
        let mut report = json!({ "ok": true });
        if self.safe == self.log.start {
            report["no_changes"] = true.into();
        }
        for (name, value) in self.log.document().as_object().into_iter().flatten() {
            report[name] = value.clone();
        }
        report
    }
}

async fn transfer_changes(
    of: &Replication,
    kind: Kind,
    connections: &Semaphore,
    changes: &[Change],
) -> Result<Vec<Rejected>, Fault> {
    let offered: Vec<_> = changes.iter().filter(|change| of.filter.admits(&change.id)).collect();
    let progress = &of.progress;
    let link = transfer::Link {
        source: &of.source,
        target: &of.target,
        kind,
        timeout: of.tuning.timeout,
        connections,
    };
    let attempt = || async {
        let wanted =
            link.missing(offered.iter().map(|change| (change.id.as_str(), &change.changes[..]))).await?;
        Ok((wanted.len(), link.copy(&wanted).await?))
    };
    let (found, copied) = of.retrying(attempt).await?;
    add(&progress.changes_read, changes.len());
    add(&progress.revisions_checked, offered.iter().map(|change| change.changes.len()).sum());
    add(&progress.missing_revisions_found, found);
    add(&progress.docs_read, copied.read);
    add(&progress.docs_written, copied.read.saturating_sub(copied.rejected.len()));
    add(&progress.doc_write_failures, copied.rejected.len());
    Ok(copied.rejected)
}
