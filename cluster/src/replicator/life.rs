//! Telling whether a database is still the one that some work began with, or another under the same name.

use sectional_core::Refusal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Fault;
use crate::nodes::couch::{Endpoint, shown_url};

const ERROR: &str = "database_replaced";

/// Something that stays true of a database until it is deleted.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Life {
    /// Nothing is known, so every check passes.
    #[default]
    Unknown,
    /// Its `instance_start_time`.
    Started(String),
    /// It has this id at this revision or a later one. That serves for CouchDB before 3.3, where
    /// `instance_start_time` is always "0", or changes with each start of the server.
    Has(String, String),
}

impl Life {
    /// The life of the database with this info, if it tells one.
    pub fn started(info: &Value) -> Life {
        info["instance_start_time"].as_str().map_or(Life::Unknown, |time| Life::Started(time.into()))
    }

    /// A life by the document that has gone unchanged for the longest. An empty database has none.
    pub async fn by_a_document(db: &Endpoint) -> Result<Life, Fault> {
        let feed: Value = db.get("/_changes?limit=1").parse().await?;
        let row = &feed["results"][0];
        let first = row["id"].as_str().zip(row["changes"][0]["rev"].as_str());
        Ok(first.map_or(Life::Unknown, |(id, rev)| Life::Has(id.into(), rev.into())))
    }

    /// Fails unless `db` is still in this life. If it is, all that was read from it so far came from this life.
    pub async fn check(&self, db: &Endpoint) -> Result<(), Fault> {
        let holds = match self {
            Life::Unknown => true,
            Life::Started(_) => Life::started(&db.get("").parse().await?) == *self,
            Life::Has(id, rev) => {
                let lacking: Value =
                    db.query("/_revs_diff", json!({ id: [rev] }).to_string()).parse().await?;
                lacking == json!({})
            }
        };
        if holds { Ok(()) } else { Err(Life::ended(db)) }
    }

    pub(super) fn ended(db: &Endpoint) -> Fault {
        let reason = format!("{} was deleted and created again, or lost what it had.", shown_url(&db.url()));
        Refusal::new(500, ERROR, reason).into()
    }

    /// Whether a fault is that of a failed `check`.
    pub fn has_ended(fault: &Fault) -> bool {
        matches!(fault, Fault::Refused(refusal) if refusal.error == ERROR)
    }
}
