//! Finding the leaf revisions that one database has and another lacks, without trusting a checkpoint.

use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::transfer::{Link, Wanted};
use super::{Change, Filter, Life, Replication};
use crate::Fault;
use crate::nodes::couch::Endpoint;

/// Reads a database's changes a page at a time, from the start.
pub struct Pages {
    replication: Replication,
    since: Value,
    has_ended: bool,
}

impl Pages {
    /// Begins reading `db`. Only the changes that `filter` admits are given.
    pub fn of(db: Endpoint, filter: Filter) -> Pages {
        Pages {
            replication: Replication::internal(db.clone(), db, String::new(), filter),
            since: json!(0),
            has_ended: false,
        }
    }

    /// Begins after this `seq` instead.
    pub fn after(mut self, seq: Value) -> Pages {
        self.since = seq;
        self
    }

    /// Makes reading fail once the database is no longer in this life.
    pub fn within(mut self, life: &Life) -> Pages {
        self.replication.source_life = life.clone();
        self
    }

    /// The next page of changes, or `None` after the last page.
    pub async fn next(&mut self) -> Result<Option<Vec<Change>>, Fault> {
        if self.has_ended {
            return Ok(None);
        }
        let mut page = self.replication.page(&self.since, 1000, false).await?;
        (self.since, self.has_ended) = (page.last_seq, page.last);
        page.changes.retain(|change| self.replication.filter.admits(&change.id));
        Ok(Some(page.changes))
    }

    /// Reads what is left, and gives the `seq` at which a reader of the whole feed stops. That is short of `update_seq`
    /// after a change of `_security`, which has no row.
    pub async fn end(mut self) -> Result<Value, Fault> {
        while self.next().await?.is_some() {}
        Ok(self.since)
    }
}

/// The leaves among `changes` of `from` that `to` lacks.
pub async fn missing(from: &Endpoint, to: &Endpoint, changes: &[Change]) -> Result<Vec<Wanted>, Fault> {
    let leaves = changes.iter().map(|change| (change.id.as_str(), &change.changes[..]));
    let mut lacking = Vec::new();
    for wanted in Link::between(from, to, &Semaphore::new(1)).missing(leaves).await? {
        if to.kind().knows_bodiless_revs() || !to.has_revision(&wanted.id, &wanted.rev).await? {
            lacking.push(wanted);
        }
    }
    Ok(lacking)
}

/// Whether `whole` has every leaf revision of `part` that passes `filter`.
pub(crate) async fn is_within(part: &Endpoint, whole: &Endpoint, filter: Filter) -> Result<bool, Fault> {
    let mut pages = Pages::of(part.clone(), filter);
    while let Some(changes) = pages.next().await? {
        if !missing(part, whole, &changes).await?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}
