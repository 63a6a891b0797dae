//! The cluster that a restore or an import writes to, and making a database there ready for its documents.

use hyper::Method;
use sectional_cluster::Writes;
use sectional_cluster::client::{Config, Endpoint};
use sectional_cluster::replicator::Life;
use sectional_core::{DbName, Map, uri};
use serde_json::{Value, json};

use super::database::{Properties, SECURITY, changes_in};
use crate::Result;
use crate::remote::Edge;

pub struct Destination {
    pub edge: Edge,
    /// The map's uuid.
    pub uuid: String,
    usual_q: u64,
}

impl Destination {
    /// Fails unless the edge answers, and the login is an admin's.
    pub async fn at(edge: Edge) -> Result<Destination> {
        let map = Map::parse(edge.get::<Box<serde_json::value::RawValue>>("map").await?.get().as_bytes())?;
        Ok(Destination { edge, usual_q: map.default.shards.len() as u64, uuid: map.uuid })
    }

    pub fn database(&self, name: &DbName) -> Endpoint {
        self.edge.0.database(name)
    }

    /// Where to write the revisions that a database's validation functions refuse. It is slower, and cannot be read.
    pub fn accepting(&self, name: &DbName) -> Endpoint {
        self.edge.0.database("_sectional").database("accept").database(name)
    }

    /// Changes a setting of all nodes.
    pub async fn set(&self, section: &str, key: &str, value: &str) -> Result {
        let path = format!("{}/{}/{}", Config::PATH, uri::encode(section), uri::encode(key));
        let call = self.edge.0.call(Method::PUT, &path, Writes::Server).json(json!(value).to_string());
        call.bytes().await.map(drop).map_err(|fault| self.edge.explain(fault))
    }

    /// Prepares a database for the documents of one that had these properties. A missing database
    /// is created, and an empty one with the initial `_security` gets the settings. Any other keeps its
    /// settings, and must have the same `_security`, or a lock would be undone or private documents shown.
    ///
    /// `origin` is the source's `instance_start_time`, if the source was in this cluster. If this is that
    /// very database, its present settings are newer than the saved ones, and are kept even if it is empty.
    /// Returns the life of the database for which that holds.
    pub async fn prepare(
        &self,
        name: &DbName,
        wanted: &Properties,
        origin: Option<&str>,
        dry_run: bool,
    ) -> Result<Life> {
        let db = self.database(name);
        let info: Value = match db.get("").parse().await {
            Err(fault) if fault.is_no_database() && dry_run => return Ok(Life::Unknown),
            Err(fault) if fault.is_no_database() => {
                let mut query = format!("?partitioned={}", wanted.partitioned);
                if let Some(q) = wanted.q.filter(|q| *q < self.usual_q) {
                    query += &format!("&q={q}");
                }
                db.call(Method::PUT, &query, Writes::Creation).bytes().await?;
                db.get("").parse().await?
            }
            info => info?,
        };
        let present = Properties::read(&db, &info).await?;
        if present.partitioned != wanted.partitioned {
            return Err(
                "it is in the cluster already, and only one of the two is partitioned; delete it there"
                    .into(),
            );
        }
        // A node puts one design document into `_users` by itself.
        let is_empty = changes_in(&info) <= u64::from(name.as_str() == "_users");
        let is_origin = origin.is_some_and(|started| info["instance_start_time"] == started);
        let has_same_security = present.settings.get(SECURITY) == wanted.settings.get(SECURITY);
        if is_empty && !is_origin && (has_same_security || present.has_initial_security()) {
            if !dry_run {
                self.apply(name, wanted, &present).await?;
            }
        } else if !has_same_security {
            return Err("it is in the cluster already, with another _security; delete it there, \
                        or give it the same _security to merge the two"
                .into());
        }
        Ok(Life::started(&info))
    }

    /// Gives a database each of the `wanted` settings that differs from `before`.
    pub async fn apply(&self, name: &DbName, wanted: &Properties, before: &Properties) -> Result {
        let db = self.database(name);
        for (setting, value) in
            wanted.settings.iter().filter(|(name, value)| before.settings.get(*name) != Some(value))
        {
            let store = || db.put_setting(setting, value.to_string()).bytes();
            let mut stored = store().await;
            // An admin gets 403 only for the database of users. Its `_security` shows that the source allowed this.
            if setting == SECURITY && stored.as_ref().is_err_and(|fault| fault.status() == Some(403)) {
                self.set("couchdb", "users_db_security_editable", "true").await?;
                eprintln!(
                    "{name} has a _security of its own, so [couchdb] users_db_security_editable is now true."
                );
                stored = store().await;
            }
            stored.map_err(|fault| format!("its {setting} cannot be set: {fault}"))?;
        }
        Ok(())
    }
}
