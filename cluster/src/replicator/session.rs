//! One run of a replication: its batches, and how far its checkpoint may go.

use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::checkpoint::Checkpoint;
use super::{Change, Life, Page, Rejected, Replication, transfer};
use crate::Fault;
use crate::nodes::couch::Kind;

/// The most refused documents that a replication keeps the details of.
const MAX_REJECTED: usize = 100;

fn add(counter: &AtomicU64, count: usize) {
    counter.fetch_add(count as u64, Ordering::Relaxed);
}

/// One run of a replication.
pub struct Session<'a> {
    of: &'a Replication,
    /// Every change up to here has been offered to the target.
    pub seq: Value,
    /// The position that a checkpoint may claim. If the replication `insists`, it stays behind `seq` once the
    /// target has refused a document.
    safe: Value,
    log: Checkpoint,
    /// The lives of the source and the target when the session began. A checkpoint is true only of those.
    lives: [Life; 2],
    saved_at: Instant,
    /// The first 100 revisions that the target has refused.
    pub rejected: Vec<Rejected>,
    target_kind: Kind,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        of: &'a Replication,
        log: Checkpoint,
        target_kind: Kind,
        lives: [Life; 2],
    ) -> Session<'a> {
        let seq = log.start.clone();
        Session {
            of,
            safe: seq.clone(),
            seq,
            log,
            lives,
            saved_at: Instant::now(),
            rejected: Vec::new(),
            target_kind,
        }
    }

    /// Records that everything up to `seq` has been copied, but for `rejected`.
    fn advance(&mut self, seq: Value, rejected: Vec<Rejected>) {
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
        let (of, target) = (self.of, self.target_kind);
        let connections = &Semaphore::new(of.tuning.connections);
        let pages = stream::try_unfold(Some(self.seq.clone()), |since| async move {
            let Some(since) = since else { return Ok(None) };
            let page = of.page(&since, of.tuning.batch, false).await?;
            let next = (!page.last).then(|| page.last_seq.clone());
            Ok::<_, Fault>(Some((page, next)))
        });
        let copy = |page: Page| async move {
            Ok((transfer_changes(of, target, connections, &page.changes).await?, page.last_seq))
        };
        // Batches finish in the feed's order here, so a checkpoint is never ahead of what is stored.
        let mut batches = pages.map_ok(copy).try_buffered(of.tuning.workers).boxed();
        while let Some((rejected, seq)) = batches.try_next().await? {
            self.advance(seq, rejected);
            self.checkpoint_if_due().await?;
        }
        Ok(())
    }

    /// Writes a checkpoint if `checkpoint_every` has passed since the last one.
    pub async fn checkpoint_if_due(&mut self) -> Result<(), Fault> {
        match self.of.tuning.checkpoint_every {
            Some(every) if self.saved_at.elapsed() >= every => self.checkpoint().await,
            _ => Ok(()),
        }
    }

    /// Writes a checkpoint to both ends, unless checkpoints are off or the position has not moved. It fails if
    /// either end has been made anew, and the next session then starts over.
    pub async fn checkpoint(&mut self) -> Result<(), Fault> {
        self.saved_at = Instant::now();
        if self.log.record(self.of, &self.safe) && self.of.tuning.checkpoint_every.is_some() {
            let (of, [source, target]) = (self.of, &self.lives);
            let write = || async {
                tokio::try_join!(source.check(&of.source), target.check(&of.target))?;
                self.log.write(of).await
            };
            of.retrying(write).await?;
            self.log.is_stored = true;
            *self.of.progress.checkpointed_source_seq.lock() = self.safe.clone();
        }
        Ok(())
    }

    pub(super) fn filter_code(&self) -> Option<String> {
        self.log.filter_code.clone()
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
        let has_ids = self.of.filter.body.as_ref().is_some_and(|body| body.get("doc_ids").is_some());
        if has_ids && let Some(newest) = self.log.newest() {
            for name in ["start_time", "end_time", "docs_read", "docs_written", "doc_write_failures"] {
                report[name] = newest[name].clone();
            }
            if newest["missing_checked"] == 0 {
                report["no_changes"] = true.into();
            }
        }
        report
    }
}

async fn transfer_changes(
    of: &Replication,
    target_kind: Kind,
    connections: &Semaphore,
    changes: &[Change],
) -> Result<Vec<Rejected>, Fault> {
    let offered: Vec<_> = changes.iter().filter(|change| of.filter.admits(&change.id)).collect();
    let progress = &of.progress;
    let link = transfer::Link {
        source: &of.source,
        target: &of.target,
        kind: target_kind,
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
    add(&progress.bulk_get_docs, copied.read_in_bulk);
    add(&progress.docs_written, copied.read.saturating_sub(copied.rejected.len()));
    add(&progress.doc_write_failures, copied.rejected.len());
    Ok(copied.rejected)
}
