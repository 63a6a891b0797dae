//! Working through a list of databases, with progress, and saying what came of it.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use sectional_core::DbName;
use serde::Serialize;
use serde_json::json;

use crate::args::Transfer;
use crate::inspect::printable;
use crate::{Result, say_json};

/// Databases that are worked on at once.
const AT_ONCE: usize = 16;
const MOST_LINES: usize = 20;

/// What was done for one database.
#[derive(Default, Serialize)]
pub struct Outcome {
    /// Revisions that were copied. In a dry run, the number of changes that a real run would examine.
    pub revisions: u64,
    /// What the operator should know.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Default)]
pub struct Report(pub BTreeMap<DbName, Outcome>);

impl Report {
    /// Runs `work` for each database. A failure of one does not stop the others. `work` adds the
    /// revisions that it copies to the bar.
    pub async fn of(
        dbs: &[DbName],
        work: impl AsyncFn(&DbName, &ProgressBar) -> Result<Outcome>,
    ) -> Result<Report> {
        let style = ProgressStyle::with_template("{spinner} {msg}, {human_pos} revisions, {per_sec}")?;
        let (bar, mut report) = (ProgressBar::no_length().with_style(style), Report::default());
        // Replicator databases come last: their documents begin to run on arrival, and name other databases.
        for replicators in [false, true] {
            let some = dbs.iter().filter(|db| db.is_replicator() == replicators);
            let mut outcomes =
                stream::iter(some).map(async |db| (db, work(db, &bar).await)).buffer_unordered(AT_ONCE);
            bar.set_message(format!("{} of {} databases", report.0.len(), dbs.len()));
            while let Some((db, outcome)) = outcomes.next().await {
                let failed =
                    |error: Box<_>| Outcome { error: Some(format!("{error}")), ..Outcome::default() };
                report.0.insert(db.clone(), outcome.unwrap_or_else(failed));
                bar.set_message(format!("{} of {} databases", report.0.len(), dbs.len()));
            }
        }
        bar.finish_and_clear();
        Ok(report)
    }

    pub fn failures(&self) -> usize {
        self.0.values().filter(|outcome| outcome.error.is_some()).count()
    }

    pub fn revisions(&self) -> u64 {
        self.0.values().map(|outcome| outcome.revisions).sum()
    }

    /// Prints the report, and fails if any database did. `done` is a verb such as "Restored".
    pub fn finish(&self, args: &Transfer, done: &str) -> Result {
        let failures = self.failures();
        if args.json {
            say_json(&json!({ "ok": failures == 0, "dry_run": args.dry_run, "databases": self.0 }))?;
        } else {
            if args.dry_run {
                self.0
                    .iter()
                    .take(MOST_LINES)
                    .for_each(|(db, one)| say!("{db}: about {} changes", one.revisions));
            }
            let notes = self.0.iter().flat_map(|(db, one)| one.notes.iter().map(move |note| (db, note)));
            notes.take(MOST_LINES).for_each(|(db, note)| say!("{db}: {}", printable(note)));
            let (count, revisions) = (self.0.len() - failures, self.revisions());
            match args.dry_run {
                true => say!("{count} databases, about {revisions} changes. Nothing was changed."),
                false if failures == 0 => say!("{done} {count} databases: {revisions} revisions."),
                false => {}
            }
        }
        let errors = self.0.iter().filter_map(|(db, one)| Some((db, one.error.as_ref()?)));
        errors.take(MOST_LINES).for_each(|(db, error)| eprintln!("{db}: {}", printable(error)));
        if failures == 0 {
            Ok(())
        } else {
            Err(format!("{failures} of {} databases failed", self.0.len()).into())
        }
    }
}
