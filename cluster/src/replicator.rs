//! The one replicator. It speaks CouchDB's protocol, and serves replica sync, jobs and users alike.

mod checkpoint;
pub mod compare;
mod fan_out;
mod replay;
mod request;
mod session;
pub mod transfer;
pub mod waiver;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hyper::Method;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use sectional_core::{Layout, Range, Refusal, uri};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use fan_out::fan_out;
pub use request::Request;
pub use session::Session;
pub use transfer::Rejected;

use self::checkpoint::Log;
use crate::couch::{Call, Endpoint, Kind, shown_url};
use crate::{Fault, json};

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
    /// Parameters of `_changes`: `filter` and what goes with it, and `style` if not `all_docs`.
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

    /// As a one-shot `run` between copies, whatever the target's validation functions say.
    pub(crate) async fn run_unvalidated(&self) -> Result<Session<'_>, Fault> {
        let mut session = self.open().await?.unvalidated();
        session.catch_up().await?;
        session.checkpoint().await?;
        Ok(session)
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
        Ok(Session::new(self, log, target_kind))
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
                    return Err(Refusal::new(
                        404,
                        "db_not_found",
                        format!("could not open {}", shown_url(&end.url())),
                    )
                    .into());
                }
                Err(Fault::Unreachable(why)) => {
                    return Err(Fault::Unreachable(format!("{}: {why}", shown_url(&end.url()))));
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
        let mut path = format!("/_changes?since={}&{more}", seq_param(since));
        if self.filter.query.iter().all(|(name, _)| name != "style") {
            path += "&style=all_docs";
        }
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
