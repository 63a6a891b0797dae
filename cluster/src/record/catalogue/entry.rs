//! The documents of the catalogue, as each node stores them.

use std::ops::RangeInclusive;

use sectional_core::{DbName, Map, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Fault;
use crate::nodes::json;
use crate::protocol::purge::Purge;
use crate::protocol::record::{Record, Ticket};
use crate::record::packing;

/// Format 1 is that of the ledger, whose documents are in the same database.
pub(super) const FORMAT: u64 = 2;
/// Format 3 adds facts, format 4 records with a suffix, and format 5 those with a shape. Other entries keep format 2.
const FACT_FORMAT: u64 = 3;
const SUFFIX_FORMAT: u64 = 4;
const SHAPE_FORMAT: u64 = 5;
pub(super) const MAP_KEY: &str = "map";
pub(super) const SURVEY_KEY: &str = "survey";
const PREFIX: &str = "sectional_";
/// The facts whose names begin so are about one database, which `couch_peruser` has made.
const USER_FACT: &str = "user:";

/// Keys that all others, all records, and all entries that are about no one database lie between.
pub(super) const ALL_KEYS: (&str, &str) = ("a", "~");
pub(super) const RECORD_KEYS: (&str, &str) = ("record:", "record;");
pub(super) const CLUSTER_KEYS: [(&str, &str); 3] =
    [("a", "fact:user:"), ("fact:user;", "purge:"), ("record;", "~")];

/// The name of a cluster's catalogue on its nodes.
pub(super) fn database_name(uuid: &str) -> String {
    format!("{PREFIX}{uuid}")
}

/// The uuid of the cluster whose catalogue has this name.
pub(crate) fn cluster_of(name: &str) -> Option<&str> {
    name.strip_prefix(PREFIX)
        .filter(|uuid| uuid.len() == 32 && uuid.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Of two entries with one key, the one with the higher order wins.
pub(super) type Order = (u64, Ticket, u32);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    format: u64,
    /// The change that wrote the entry. In the map's entry it is no ticket, but a count that rises each
    /// time a map is recorded, and so orders two maps of one version.
    pub ticket: Ticket,
    /// A random number, which settles a tie of tickets between proxies that share no store.
    draw: u32,
    pub body: Body,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Body {
    Record {
        db: DbName,
        record: Box<Record>,
    },
    Purge {
        db: DbName,
        purge: Purge,
    },
    /// The whole map, deflated and in base64, since a node limits the size of a document.
    Map {
        version: u64,
        packed: String,
    },
    /// Every database that is older than the catalogue has a record.
    Survey {},
    /// Something about the cluster as a whole, such as one setting of its nodes.
    Fact {
        name: String,
        value: Value,
    },
}

pub(super) fn fact_key(name: &str) -> String {
    format!("fact:{name}")
}

/// The name of the fact that says which revision of its user a database was made for.
pub(crate) fn user_fact(db: &DbName) -> String {
    format!("{USER_FACT}{db}")
}

pub(super) fn user_key(db: &DbName) -> String {
    fact_key(&user_fact(db))
}

pub(super) fn purge_keys(db: &DbName) -> RangeInclusive<String> {
    purge_key(db, 0)..=purge_key(db, Ticket::MAX)
}

/// The database whose purge has this key.
pub(super) fn purged_database(key: &str) -> Option<DbName> {
    DbName::new(key.strip_prefix("purge:")?.rsplit_once(':')?.0).ok()
}

pub(super) fn record_key(db: &str) -> String {
    format!("record:{db}")
}

pub(super) fn purge_key(db: &DbName, ticket: Ticket) -> String {
    format!("purge:{db}:{ticket:020}")
}

impl Entry {
    pub fn new(ticket: Ticket, body: Body) -> Entry {
        let format = match &body {
            Body::Fact { .. } => FACT_FORMAT,
            Body::Record { record, .. } if record.shape.is_some() => SHAPE_FORMAT,
            Body::Record { record, .. } if !record.suffix.is_none() => SUFFIX_FORMAT,
            _ => FORMAT,
        };
        Entry { format, ticket, draw: crate::process::random::id(), body }
    }

    pub fn of_map(map: &Map, count: u64) -> Entry {
        Entry::new(count, Body::Map { version: map.version, packed: packing::pack(&map.to_json()) })
    }

    /// Returns `None` for a document that is no entry, and fails on a format newer than this release's.
    pub fn parse(doc: &[u8]) -> Result<Option<Entry>, Fault> {
        match json::number_field(doc, "format") {
            Some(FORMAT..=SHAPE_FORMAT) if json::field(doc, "body").is_some() => {
                serde_json::from_slice(doc).map_err(Fault::garbage)
            }
            Some(format) if format > SHAPE_FORMAT => Err(Refusal::unavailable(format!(
                "The catalogue has format {format}, from a newer Sectional."
            ))
            .into()),
            _ => Ok(None),
        }
    }

    pub fn key(&self) -> String {
        match &self.body {
            Body::Record { db, .. } => record_key(db),
            Body::Purge { db, .. } => purge_key(db, self.ticket),
            Body::Map { .. } => MAP_KEY.into(),
            Body::Survey {} => SURVEY_KEY.into(),
            Body::Fact { name, .. } => fact_key(name),
        }
    }

    /// The name that the entry is loaded with, unless it concerns the whole cluster.
    pub fn database(&self) -> Option<DbName> {
        match &self.body {
            Body::Record { db, .. } | Body::Purge { db, .. } => Some(db.clone()),
            Body::Fact { name, .. } => DbName::new(name.strip_prefix(USER_FACT)?).ok(),
            Body::Map { .. } | Body::Survey {} => None,
        }
    }

    pub fn order(&self) -> Order {
        match self.body {
            Body::Map { version, .. } => (version, self.ticket, self.draw),
            _ => (0, self.ticket, self.draw),
        }
    }

    /// The entry's place in the order in which a node is given entries. The map comes first, so that a
    /// proxy which sees a record can tell whether its own map has that database's layout.
    pub fn turn(&self) -> Ticket {
        if matches!(self.body, Body::Map { .. }) { 0 } else { self.ticket }
    }

    pub fn map(&self) -> Option<Map> {
        let Body::Map { packed, .. } = &self.body else { return None };
        Map::parse(&packing::unpack(packed)?).ok()
    }
}
