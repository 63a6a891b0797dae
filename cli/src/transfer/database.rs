//! What a database has that replication does not carry: its kind, its settings and its `_local` documents.

use std::collections::BTreeMap;

use hyper::Method;
use sectional_cluster::client::{Endpoint, Listing};
use sectional_cluster::copy::local_rev;
use sectional_cluster::replicator::{Life, Rejected};
use sectional_cluster::{Fault, Writes, json};
use sectional_core::DbName;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Result;

const SECURITY: &str = "_security";
const SETTINGS: [&str; 3] = [SECURITY, "_revs_limit", "_purged_infos_limit"];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Properties {
    pub partitioned: bool,
    /// `_security` and the limits, by name.
    pub settings: BTreeMap<String, Value>,
}

/// The databases of a server that hold users' data. A node's own, such as `_dbs`, are left out.
pub async fn names(root: &Endpoint) -> std::result::Result<Vec<DbName>, Fault> {
    let all = root.all_databases().await?;
    Ok(all
        .iter()
        .filter(|name| *name != DbName::NODE_LOG)
        .filter_map(|name| DbName::new(name).ok())
        .collect())
}

/// The number of live and deleted documents in a database's info.
pub fn changes_in(info: &Value) -> u64 {
    ["doc_count", "doc_del_count"].iter().filter_map(|name| info[name].as_u64()).sum()
}

/// Whether `doc` is a design document that CouchDB itself puts into a system database. Such a document
/// is not transferred, since each version of CouchDB makes its own.
pub fn is_nodes_own(db: &DbName, doc: &[u8]) -> bool {
    let is_usual = |name: &str| name.starts_with('_') || matches!(name, "language" | "validate_doc_update");
    db.is_system()
        && matches!(json::text_field(doc, "_id").as_deref(), Some("_design/_auth" | "_design/_replicator"))
        && json::fields(doc).all(|(name, _)| json::text(name).is_some_and(|name| is_usual(&name)))
}

pub fn check_none_refused(refused: &[Rejected]) -> Result {
    match refused.first() {
        Some(Rejected { id, reason, .. }) => {
            Err(format!("the cluster refuses the document {id:?}: {reason}").into())
        }
        None => Ok(()),
    }
}

impl Properties {
    pub async fn read(db: &Endpoint, info: &Value) -> Result<Properties> {
        let mut settings = BTreeMap::new();
        for name in SETTINGS {
            match db.get(&format!("/{name}")).parse().await {
                // An older server lacks a limit.
                Err(fault) if name != SECURITY && matches!(fault.status(), Some(400 | 404)) => {}
                value => drop(settings.insert(name.into(), value?)),
            }
        }
        Ok(Properties { partitioned: info["props"]["partitioned"] == true, settings })
    }

    /// Whether the `_security` is one that CouchDB gives a new database.
    fn has_initial_security(&self) -> bool {
        let admins = json!({ "roles": ["_admin"] });
        let initial = [json!({}), json!({ "members": admins, "admins": admins })];
        self.settings.get(SECURITY).is_some_and(|security| initial.contains(security))
    }

    /// Prepares `db` for the documents of a source database that had these properties. A missing database
    /// is created, and an empty one with the initial `_security` gets the settings. Any other keeps its
    /// settings, and must have the same `_security`, or a lock would be undone or private documents shown.
    ///
    /// `origin` is the source's `instance_start_time`, if the source was in this cluster. If `db` is that
    /// very database, its present settings are newer than the saved ones, and are kept even if it is empty.
    /// Returns the life of `db` for which that holds.
    pub async fn prepare(
        &self,
        name: &DbName,
        db: &Endpoint,
        origin: Option<&str>,
        dry_run: bool,
    ) -> Result<Life> {
        let info: Value = match db.get("").parse().await {
            Err(fault) if fault.is_no_database() && dry_run => return Ok(Life::Unknown),
            Err(fault) if fault.is_no_database() => {
                db.call(
                    Method::PUT,
                    if self.partitioned { "?partitioned=true" } else { "" },
                    Writes::Creation,
                )
                .bytes()
                .await?;
                db.get("").parse().await?
            }
            info => info?,
        };
        let present = Properties::read(db, &info).await?;
        if present.partitioned != self.partitioned {
            return Err(
                "it is in the cluster already, and only one of the two is partitioned; delete it there"
                    .into(),
            );
        }
        // A node puts one design document into `_users` by itself.
        let is_empty = changes_in(&info) <= u64::from(name.as_str() == "_users");
        let is_origin = origin.is_some_and(|started| info["instance_start_time"] == started);
        let has_same_security = present.settings.get(SECURITY) == self.settings.get(SECURITY);
        if is_empty && !is_origin && (has_same_security || present.has_initial_security()) {
            if !dry_run {
                self.apply(db, &present).await?;
            }
        } else if !has_same_security {
            return Err("it is in the cluster already, with another _security; delete it there, \
                        or give it the same _security to merge the two"
                .into());
        }
        Ok(Life::started(&info))
    }

    /// Gives a database each of these settings that differs from `before`.
    pub async fn apply(&self, db: &Endpoint, before: &Properties) -> Result {
        for (name, value) in
            self.settings.iter().filter(|(name, value)| before.settings.get(*name) != Some(value))
        {
            let stored = db.put_setting(name, value.to_string()).bytes().await;
            stored.map_err(|fault| format!("its {name} cannot be set: {fault}"))?;
        }
        Ok(())
    }
}

/// Lists the `_local` documents that clients have written to a database.
pub struct Locals(Listing);

impl Locals {
    pub async fn of(db: &Endpoint) -> Result<Locals> {
        Ok(Locals(db.listing("/_local_docs?include_docs=true", None).await?))
    }

    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        // These ids are skipped: they hold the state of a server's indexes and shards, or of an import.
        const OTHERS: [&str; 4] =
            ["_local/purge-", "_local/shard-sync-", "_local/sectional-", super::IMPORT_PREFIX];
        while self.0.advance().await? {
            let id = json::text_field(self.0.row(), "id").unwrap_or_default();
            if let Some(doc @ [b'{', ..]) = json::field(self.0.row(), "doc")
                && !OTHERS.iter().any(|prefix| id.starts_with(prefix))
            {
                return Ok(Some(doc.into()));
            }
        }
        Ok(None)
    }
}

/// Stores a `_local` document under its own revision, unless the database has a later one. With `overrules`,
/// a different document of the same revision is replaced too: writes without a `_rev` never raise it.
pub async fn put_local(db: &Endpoint, doc: &[u8], overrules: bool) -> Result {
    let (id, rev) = (json::text_field(doc, "_id").unwrap_or_default(), local_rev(doc));
    let is_kept = |stored: &[u8]| match local_rev(stored) == rev {
        true => !overrules || stored.trim_ascii() == doc,
        false => local_rev(stored) > rev,
    };
    if db.find(&id).await?.is_none_or(|stored| !is_kept(&stored)) {
        let before = json::quote(&format!("0-{}", rev.saturating_sub(1)));
        let doc = json::with_fields(doc, &[("_rev", (rev > 1).then_some(before.as_bytes()))]);
        db.put(&id, doc).bytes().await?;
    }
    Ok(())
}
