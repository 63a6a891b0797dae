//! How far a replication has come, and its figures as CouchDB shows them.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Duration, Instant};

/// The names of the counts in a checkpoint's history.
const COUNTS: [&str; 7] = [
    "missing_checked",
    "missing_found",
    "docs_read",
    "docs_written",
    "doc_write_failures",
    "bulk_get_docs",
    "bulk_get_attempts",
];

/// The counters begin at 0 with the process that runs the replication. Others may read them while it runs.
#[derive(Debug, Default)]
pub struct Progress {
    /// Rows of the source's feed that have been handled, whether or not the filter admitted them.
    pub changes_read: AtomicU64,
    /// Changes that the source had left after the last page, or 0 if it does not say.
    pub changes_pending: AtomicU64,
    /// Leaf revisions that were offered to the target.
    pub revisions_checked: AtomicU64,
    /// Offered revisions that the target lacked.
    pub missing_revisions_found: AtomicU64,
    /// Revisions that were read from the source.
    pub docs_read: AtomicU64,
    /// Those of them that came by `_bulk_get`.
    pub bulk_get_docs: AtomicU64,
    /// Revisions that the target took.
    pub docs_written: AtomicU64,
    /// Revisions that the target refused.
    pub doc_write_failures: AtomicU64,
    /// How often both ends have been opened.
    pub sessions: AtomicU64,
    /// The source's `seq` in the last checkpoint.
    pub(super) checkpointed_source_seq: Mutex<Value>,
    /// The source's `seq` up to which every change has been offered to the target.
    pub through_seq: Mutex<Value>,
    /// The source's `seq` up to which its feed has been read.
    pub(super) source_seq: Mutex<Value>,
    /// From when `changes_pending` is shown. CouchDB gives `null` for a session's first `connection_timeout`.
    shows_pending_from: Mutex<Option<Instant>>,
    /// What earlier processes had added to each of `COUNTS`.
    earlier: Mutex<[u64; COUNTS.len()]>,
}

impl Progress {
    fn counts(&self) -> [u64; COUNTS.len()] {
        [
            &self.revisions_checked,
            &self.missing_revisions_found,
            &self.docs_read,
            &self.docs_written,
            &self.doc_write_failures,
            &self.bulk_get_docs,
            &self.bulk_get_docs,
        ]
        .map(|counter| counter.load(Ordering::Relaxed))
    }

    /// Notes a session that begins at `start`, and whose figures go on from those of the `last` in its checkpoint.
    pub(super) fn begin_session(&self, start: &Value, last: Option<&Value>, timeout: Duration) {
        *self.shows_pending_from.lock() = Some(Instant::now() + timeout);
        for seq in [&self.checkpointed_source_seq, &self.through_seq, &self.source_seq] {
            *seq.lock() = start.clone();
        }
        for ((earlier, name), own) in self.earlier.lock().iter_mut().zip(COUNTS).zip(self.counts()) {
            let recorded = last.and_then(|last| last[name].as_u64()).unwrap_or(0);
            *earlier = recorded.saturating_sub(own).max(*earlier);
        }
        self.sessions.fetch_add(1, Ordering::Relaxed);
    }

    /// The counts of all sessions, as a checkpoint's history names them.
    pub(super) fn totals(&self) -> [(&'static str, u64); COUNTS.len()] {
        let (earlier, own) = (*self.earlier.lock(), self.counts());
        std::array::from_fn(|at| (COUNTS[at], earlier[at].saturating_add(own[at])))
    }

    /// The `info` of `_scheduler`.
    pub fn figures(&self) -> Value {
        let [checked, found, read, written, failures, in_bulk, attempts] =
            self.totals().map(|(_, count)| count);
        let seq = |seq: &Mutex<Value>| match seq.lock().clone() {
            Value::Null => json!("0"),
            Value::Number(number) => json!(number.to_string()),
            other => other,
        };
        let shows_pending = self.shows_pending_from.lock().is_some_and(|from| from <= Instant::now());
        json!({
            "revisions_checked": checked,
            "missing_revisions_found": found,
            "docs_read": read,
            "docs_written": written,
            "changes_pending": shows_pending.then(|| self.changes_pending.load(Ordering::Relaxed)),
            "doc_write_failures": failures,
            "bulk_get_docs": in_bulk,
            "bulk_get_attempts": attempts,
            "checkpointed_source_seq": seq(&self.checkpointed_source_seq),
            "source_seq": seq(&self.source_seq),
            "through_seq": seq(&self.through_seq),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_go_on_from_the_checkpoint_and_count_no_session_twice() {
        let progress = Progress::default();
        progress.begin_session(&json!(0), Some(&json!({ "docs_written": 5 })), Duration::ZERO);
        progress.docs_written.store(2, Ordering::Relaxed);
        progress.begin_session(&json!("7-a"), Some(&json!({ "docs_written": 7 })), Duration::ZERO);
        let figures = progress.figures();
        assert_eq!([&figures["docs_written"], &figures["through_seq"]], [&json!(7), &json!("7-a")]);
    }
}
