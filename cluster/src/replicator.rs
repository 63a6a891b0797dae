//! CouchDB's replication protocol: users' replications, and the parts from which copies are moved.

mod bridge;
mod checkpoint;
pub mod compare;
mod fan_out;
mod fetching;
mod life;
mod progress;
mod request;
mod revision;
mod session;
pub mod transfer;
pub mod waiver;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hyper::Method;
use md5::{Digest, Md5};
use sectional_core::{Layout, Range, Refusal, uri};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use bridge::{Bridge, Identity};
pub(crate) use fan_out::fan_out;
pub use fetching::fetch;
pub use life::Life;
pub use progress::Progress;
pub use request::{Reach, Request};
pub use session::Session;
pub use transfer::Rejected;

use crate::nodes::couch::{Call, Endpoint, Kind, shown_url};
use crate::nodes::json;
use crate::{Fault, Writes};
pub(crate) use checkpoint::Checkpoint;

/// How much a replication does at once, and how it waits, retries and checkpoints.
#[derive(Debug, Clone)]
pub struct Tuning {
    /// Batches in flight. Each holds its changes, and a few megabytes of documents. The default is 4.
    pub workers: usize,
    /// Changes in a batch. The default is 500.
    pub batch: usize,
    /// Requests in flight, which matters when many documents have attachments. The default is 20.
    pub connections: usize,
    /// How long to wait for a reply to begin, and then for each part of it. The default is 30 s.
    pub timeout: Duration,
    /// Further tries of a batch, after pauses that double from a quarter of a second. The default is 4.
    pub retries: u32,
    /// The time between checkpoints. `None` turns them off. The default is 5 s.
    pub checkpoint_every: Option<Duration>,
    /// Sessions kept in a checkpoint. The default is 50.
    pub history: usize,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            workers: 4,
            batch: 500,
            connections: 20,
            timeout: transfer::TIMEOUT,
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
    /// Whether an id passes `ranges` and `design`. The source applies `query` and `body`.
    pub fn admits(&self, id: &str) -> bool {
        let in_range = |ranges: &Vec<Range>| {
            let hash = Layout { partitioned: self.partitioned, ..Layout::new(Vec::new()) }.hash_of(id);
            ranges.iter().any(|range| range.contains(hash))
        };
        self.design.is_none_or(|design| design == id.starts_with("_design/"))
            && self.ranges.as_ref().is_none_or(in_range)
    }
}

/// What to copy from one database to another, and how. Each run of it is a `Session`.
#[derive(Clone)]
pub struct Replication {
    /// The database that is read.
    pub source: Endpoint,
    /// The database that is written to.
    pub target: Endpoint,
    /// Names the checkpoints: they are `_local/{id}` on both ends.
    pub id: String,
    /// Which changes are copied.
    pub filter: Filter,
    /// Concurrency, timeouts, retries and checkpoints.
    pub tuning: Tuning,
    /// The source's `seq` to start after, if there is no checkpoint. 0 overrules a checkpoint too.
    pub since: Option<Value>,
    /// The life of the source that every page of changes must come from.
    pub source_life: Life,
    /// Whether `run` goes on waiting for changes once it has caught up.
    pub continuous: bool,
    /// The query with which to create a missing target.
    pub create_target: Option<String>,
    /// Whether a refused document holds the checkpoint back, so that it is offered again.
    pub insists: bool,
    /// The counters that a run updates.
    pub progress: Arc<Progress>,
}

/// 32 hexadecimal digits that stand for some text.
pub fn digest(text: &str) -> String {
    hex_md5(text.as_bytes())
}

pub(crate) fn hex_md5(bytes: &[u8]) -> String {
    Md5::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A `seq` as the value of `since`.
pub fn seq_param(seq: &Value) -> String {
    seq.as_str().map_or_else(|| uri::encode(&seq.to_string()), uri::encode)
}

/// A document's leaf revisions, as `_changes` lists them.
#[derive(Debug, Clone, Deserialize)]
pub struct Change {
    /// The document's id.
    pub id: String,
    /// The change's position in the feed. It may be `null` unless the page was read with `every_seq`.
    #[serde(default)]
    pub seq: Value,
    /// The revisions, each as `N-hash`.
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

/// One reply of the source's `_changes`.
pub struct Page {
    /// The rows, in the feed's order.
    pub changes: Vec<Change>,
    /// The `since` of the next page.
    pub last_seq: Value,
    /// Whether the feed had no more.
    pub last: bool,
}

impl Replication {
    /// A one-shot replication between two of the cluster's own copies.
    pub fn internal(source: Endpoint, target: Endpoint, id: String, filter: Filter) -> Replication {
        // No retries, since the caller tries again by itself. The history is short, since nobody reads it.
        let tuning = Tuning { retries: 0, history: 3, ..Tuning::default() };
        let progress = Arc::default();
        Replication {
            source,
            target,
            id,
            filter,
            tuning,
            since: None,
            source_life: Life::Unknown,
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
            let before = session.seq.clone();
            session.catch_up().await?;
            // A change of the filter's code is a change in the feed too.
            if self.continuous && session.seq != before && self.filter_code().await? != session.filter_code()
            {
                session = self.open().await?;
                continue;
            }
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
        // The copies of the cluster need no lives, since work on them is within a fence.
        let (mut target_kind, mut lives) = (self.target.kind(), Default::default());
        if self.target.server.health.is_none() {
            lives = self.retrying(|| self.check_ends()).await?;
            let root = self.target.path.rsplit_once('/').map_or("", |(root, _)| root);
            let root = Endpoint { path: root.into(), ..self.target.clone() };
            target_kind = root.get("/").parse().await.map_or(Kind::default(), |welcome| Kind::of(&welcome));
        }
        let code = self.filter_code().await?;
        let log = self.retrying(|| Checkpoint::read(self, code.clone())).await?;
        self.progress.begin_session(&log.start, log.newest(), self.tuning.timeout);
        Ok(Session::new(self, log, target_kind, lives))
    }

    /// A digest of the filter function's code, or of the map that stands for one, if the source shows it.
    async fn filter_code(&self) -> Result<Option<String>, Fault> {
        let given =
            |name| self.filter.query.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str());
        let (section, name) = match given("filter") {
            Some("_view") => ("views", given("view")),
            name => ("filters", name),
        };
        let Some((design, name)) = name.and_then(|name| name.split_once('/')) else { return Ok(None) };
        let id = format!("_design/{design}");
        let doc = match self.retrying(|| self.source.find(&id)).await {
            // A gateway may run filters without showing their design documents.
            Err(fault) if matches!(fault.status(), Some(401 | 403)) => None,
            other => other?,
        };
        let doc: Value = doc.and_then(|doc| serde_json::from_slice(&doc).ok()).unwrap_or_default();
        let function = &doc[section][name];
        Ok(function.as_str().or(function["map"].as_str()).map(|code| digest(code.trim())))
    }

    /// Makes sure that the source and the target exist, and returns their lives.
    async fn check_ends(&self) -> Result<[Life; 2], Fault> {
        Ok([
            self.check_end(&self.source, None).await?,
            self.check_end(&self.target, self.create_target.as_deref()).await?,
        ])
    }

    /// `create` is the query with which the database is created if it is missing.
    async fn check_end(&self, end: &Endpoint, create: Option<&str>) -> Result<Life, Fault> {
        let read = || end.get("").timeout(self.tuning.timeout).parse::<Value>();
        let mut info = read().await;
        if let Some(query) = create
            && info.as_ref().is_err_and(|fault| fault.status() == Some(404))
        {
            info = match end.call(Method::PUT, query, Writes::Creation).bytes().await {
                Err(fault) if fault.status() != Some(412) => Err(fault),
                _ => read().await,
            };
        }
        let url = shown_url(&end.url());
        match info {
            Ok(info) => Ok(Life::started(&info)),
            Err(fault) if fault.status() == Some(404) => {
                Err(Refusal::new(404, "db_not_found", format!("could not open {url}")).into())
            }
            Err(Fault::Unreachable(why)) => Err(Fault::Unreachable(format!("{url}: {why}"))),
            Err(fault) => Err(fault),
        }
    }

    async fn retrying<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        mut work: impl FnMut() -> F,
    ) -> Result<T, Fault> {
        let mut tries = 0;
        loop {
            match work().await {
                Err(fault)
                    if fault.is_transient() && !Life::has_ended(&fault) && tries < self.tuning.retries =>
                {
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
            Some(body) => self.source.query(&path, body.to_string()),
            None => self.source.get(&path),
        };
        call.timeout(self.tuning.timeout)
    }

    /// Up to `limit` changes after `since`, unfiltered by hash. Each change is sure to have its own `seq`
    /// only with `every_seq`.
    pub async fn page(&self, since: &Value, limit: usize, every_seq: bool) -> Result<Page, Fault> {
        let query = format!("limit={limit}&seq_interval={}", if every_seq { 1 } else { limit });
        let read = || async {
            let mut rows = self.changes_call(since, &query).rows().await?;
            let mut changes = Vec::new();
            while rows.advance().await? {
                changes.push(serde_json::from_slice(rows.row()).map_err(Fault::garbage)?);
            }
            let last_seq: Option<Value> =
                json::field(rows.frame(), "last_seq").and_then(|seq| serde_json::from_slice(seq).ok());
            let pending = json::number_field(rows.frame(), "pending").unwrap_or(0);
            self.progress.changes_pending.store(pending, Ordering::Relaxed);
            let last_seq = last_seq.ok_or_else(|| Fault::garbage("_changes has no last_seq"))?;
            self.source_life.check(&self.source).await?;
            *self.progress.source_seq.lock() = Value::clone(&last_seq);
            Ok(Page { last: changes.len() < limit, changes, last_seq })
        };
        self.retrying(read).await
    }
}
