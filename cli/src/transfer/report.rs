//! Working through a list of databases, with progress, and saying what came of it.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use sectional_core::DbName;
use serde::Serialize;
use serde_json::json;
use tokio::time::{Instant, interval_at};

use crate::args::Transfer;
use crate::inspect::printable;
use crate::{Result, say_json};

/// Databases that are worked on at once.
pub const AT_ONCE: usize = 16;
/// How often progress is logged.
pub const LOG_EVERY: Duration = Duration::from_secs(5);
const MOST_LINES: usize = 20;

/// Prints a line with its time on standard error, which may be a log file.
pub fn log(text: &str) {
    eprintln!("{} {}", humantime::format_rfc3339_seconds(SystemTime::now()), printable(text));
}

/// The first lines, and one that says how many are left out.
fn first_of(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines = lines.map(|line| printable(&line)).fuse();
    let mut shown = Vec::from_iter(lines.by_ref().take(MOST_LINES));
    if let more @ 1.. = lines.count() {
        shown.push(format!("and {more} more, which --json lists"));
    }
    shown
}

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
pub struct Report {
    pub databases: BTreeMap<DbName, Outcome>,
    /// What the operator should know of the whole.
    pub notes: Vec<String>,
}

impl Report {
    /// Runs `work` for each database. A failure of one does not stop the others. `work` adds the
    /// revisions that it copies to the bar.
    pub async fn of(
        dbs: &[DbName],
        work: impl AsyncFn(&DbName, &ProgressBar) -> Result<Outcome>,
    ) -> Result<Report> {
        let style = ProgressStyle::with_template("{spinner} {msg}, {human_pos} revisions, {per_sec}")?;
        let (bar, mut report) = (ProgressBar::no_length().with_style(style), Report::default());
        let mut ticks = interval_at(Instant::now() + LOG_EVERY, LOG_EVERY);
        // Users and replications come last, since their documents act on other databases as they arrive.
        for acts in [false, true] {
            let some = dbs.iter().filter(|db| (db.is_replicator() || db.is_system()) == acts);
            let mut outcomes =
                stream::iter(some).map(async |db| (db, work(db, &bar).await)).buffer_unordered(AT_ONCE);
            loop {
                bar.set_message(format!("{} of {} databases", report.databases.len(), dbs.len()));
                let next = tokio::select! {
                    next = outcomes.next() => next,
                    _ = ticks.tick(), if !std::io::stderr().is_terminal() => {
                        log(&format!("{}, {} revisions", bar.message(), bar.position()));
                        continue;
                    }
                };
                let Some((db, outcome)) = next else { break };
                let failed =
                    |error: Box<_>| Outcome { error: Some(format!("{error}")), ..Outcome::default() };
                report.databases.insert(db.clone(), outcome.unwrap_or_else(failed));
            }
        }
        bar.finish_and_clear();
        Ok(report)
    }

    /// Each failure, after its database's name.
    pub fn errors(&self) -> impl Iterator<Item = String> {
        self.databases.iter().filter_map(|(db, one)| Some(format!("{db}: {}", one.error.as_ref()?)))
    }

    /// Each note on a database, after its name.
    pub fn database_notes(&self) -> impl Iterator<Item = String> {
        self.databases.iter().flat_map(|(db, one)| one.notes.iter().map(move |note| format!("{db}: {note}")))
    }

    pub fn failures(&self) -> usize {
        self.errors().count()
    }

    pub fn revisions(&self) -> u64 {
        self.databases.values().map(|outcome| outcome.revisions).sum()
    }

    /// Prints the report, and fails if any database did. `done` is a verb such as "Restored".
    pub fn finish(&self, args: &Transfer, done: &str) -> Result {
        let Report { databases, notes } = self;
        let failures = self.failures();
        if args.json {
            say_json(
                &json!({ "ok": failures == 0, "dry_run": args.dry_run, "databases": databases, "notes": notes }),
            )?;
        } else {
            if args.dry_run {
                let sizes =
                    databases.iter().map(|(db, one)| format!("{db}: about {} changes", one.revisions));
                first_of(sizes).iter().for_each(|line| say!("{line}"));
            }
            first_of(self.database_notes()).iter().for_each(|line| say!("{line}"));
            notes.iter().for_each(|note| say!("{}", printable(note)));
            let (count, revisions) = (databases.len() - failures, self.revisions());
            match args.dry_run {
                true => say!("{count} databases, about {revisions} changes. Nothing was changed."),
                false if failures == 0 => say!("{done} {count} databases: {revisions} revisions."),
                false => {}
            }
        }
        first_of(self.errors()).iter().for_each(|line| eprintln!("{line}"));
        if failures == 0 {
            Ok(())
        } else {
            Err(format!("{failures} of {} databases failed", databases.len()).into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_is_cut_short_says_so() {
        let last = |count: usize| first_of((1..=count).map(|at| at.to_string())).pop().unwrap();
        assert_eq!([last(20), last(23)], ["20", "and 3 more, which --json lists"]);
    }
}
