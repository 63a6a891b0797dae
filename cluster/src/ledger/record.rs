//! What can be owed, and the record of it that each node keeps.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use hyper::Method;
use sectional_core::{DbName, NodeId, Range, uri};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::client::Endpoint;
use crate::copy::Copy;
use crate::{Fault, json, unix_millis};

pub(super) const FORMAT: u32 = 1;
/// After this long, an action that was begun and not finished is taken over by the background.
const ABANDONED_MS: u64 = 10_000;
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Delete,
    Set {
        name: String,
        value: Value,
    },
    Purge {
        docs: Value,
    },
    DeleteLocal {
        id: String,
    },
    /// Delete copies that a job made and the map never used.
    Discard,
}

impl Action {
    pub(super) async fn apply(&self, copy: &Copy) -> Result<Bytes, Fault> {
        match self {
            Action::Delete | Action::Discard => copy.at.call(Method::DELETE, "").bytes().await,
            Action::Set { name, value } => copy.at.put(&format!("/{name}"), value.to_string()).bytes().await,
            Action::Purge { docs } => copy.at.post("/_purge", docs.to_string()).bytes().await,
            Action::DeleteLocal { id } => copy.at.remove(id).await.map(|()| Bytes::new()),
        }
    }

    /// Whether the copy needs the action no more. One that is not there gets it with its refill.
    pub(super) async fn settles(&self, copy: &Copy) -> bool {
        self.apply(copy).await.map_or_else(|fault| fault.is_no_database(), |_| true)
    }

    /// Records with one key replace each other.
    pub(super) fn key(&self, db: &DbName, stamp: u64) -> String {
        match self {
            Action::Delete => format!("db:{db}:delete"),
            Action::Set { name, .. } => format!("db:{db}:{name}"),
            Action::DeleteLocal { id } => format!("db:{db}:{id}"),
            Action::Purge { .. } | Action::Discard => format!("db:{db}:{stamp}-{:08x}", fastrand::u32(..)),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub format: u32,
    pub db: DbName,
    pub action: Action,
    /// Unix time in milliseconds, and higher than that of the record it replaces.
    pub stamp: u64,
    /// Whether the proxy that wrote it is still working through `owed`.
    pub in_flight: bool,
    pub owed: BTreeSet<(NodeId, Range)>,
}

impl Record {
    /// The later record wins, and a copy that either one calls settled is settled.
    pub(super) fn merge(&mut self, other: Record) {
        if other.stamp > self.stamp {
            *self = other;
        } else if other.stamp == self.stamp {
            self.in_flight &= other.in_flight;
            self.owed.retain(|copy| other.owed.contains(copy));
        }
    }

    pub(super) fn is_due(&self) -> bool {
        !self.owed.is_empty() && (!self.in_flight || unix_millis() > self.stamp + ABANDONED_MS)
    }

    pub(super) fn bars(&self) -> bool {
        self.is_due() && self.action != Action::Discard
    }
}

/// Merges a record into what one node has under its key.
pub(super) async fn store(book: &Endpoint, key: &str, record: &Record) -> Result<(), Fault> {
    for _ in 0..8 {
        let stored = match book.find(key).await {
            Err(fault) if fault.is_no_database() => {
                match book.call(Method::PUT, "?q=1&n=1").bytes().await {
                    Err(fault) if fault.status() != Some(412) => return Err(fault),
                    _ => continue,
                };
            }
            other => other?.unwrap_or_default(),
        };
        let old: Option<Record> = serde_json::from_slice(&stored).ok();
        let mut new = record.clone();
        old.clone().into_iter().for_each(|old| new.merge(old));
        if old.as_ref() == Some(&new) {
            return Ok(());
        }
        let doc = json::with_fields(
            &serde_json::to_vec(&new).unwrap_or_default(),
            &[("_rev", json::field(&stored, "_rev"))],
        );
        match book.put(&uri::doc_path(key, None), doc).bytes().await {
            Err(fault) if fault.status() == Some(409) => {}
            other => return other.map(drop),
        }
    }
    Err(Fault::Timeout)
}

/// One node's records, for one database or for all.
pub(super) async fn read(book: &Endpoint, db: Option<&DbName>) -> Result<BTreeMap<String, Record>, Fault> {
    let bound = |db: &DbName, end: char| uri::encode(&json::quote(&format!("db:{db}{end}")));
    let within =
        db.map_or(String::new(), |db| format!("&startkey={}&endkey={}", bound(db, ':'), bound(db, ';')));
    let mut rows = match book.get(&format!("/_all_docs?include_docs=true{within}")).rows().await {
        Err(fault) if fault.is_no_database() => return Ok(BTreeMap::new()),
        other => other?,
    };
    let mut records = BTreeMap::new();
    while rows.advance().await? {
        let record = serde_json::from_slice::<Record>(json::field(rows.row(), "doc").unwrap_or_default());
        let key = json::text_field(rows.row(), "id").unwrap_or_default().into_owned();
        records.extend(record.ok().filter(|record| record.format == FORMAT).map(|record| (key, record)));
    }
    Ok(records)
}
