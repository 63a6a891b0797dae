//! What a database has that replication does not carry: its kind, its settings and its `_local` documents.

use std::collections::BTreeMap;
use std::time::Duration;

use sectional_cluster::client::{Endpoint, Listing};
use sectional_cluster::copy::local_rev;
use sectional_cluster::replicator::Rejected;
use sectional_cluster::{Fault, json};
use sectional_core::DbName;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Result;

/// How long the cluster may take over one batch of revisions.
pub const WRITE_WITHIN: Duration = Duration::from_secs(120);
/// A database is small below this many documents, and this many bytes of them.
const SMALL: [u64; 2] = [100_000, 256 << 20];

pub const SECURITY: &str = "_security";
const SETTINGS: [&str; 3] = [SECURITY, "_revs_limit", "_purged_infos_limit"];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Properties {
    pub partitioned: bool,
    /// `_security` and the limits, by name.
    pub settings: BTreeMap<String, Value>,
    /// The number of shards, if the database is small and would gain nothing by more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub q: Option<u64>,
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
        let is_small =
            changes_in(info) < SMALL[0] && info["sizes"]["external"].as_u64().unwrap_or(0) < SMALL[1];
        let q = is_small.then(|| info["cluster"]["q"].as_u64().unwrap_or(1));
        Ok(Properties { partitioned: info["props"]["partitioned"] == true, settings, q })
    }

    /// Whether the `_security` is one that CouchDB gives a new database.
    pub fn has_initial_security(&self) -> bool {
        let admins = json!({ "roles": ["_admin"] });
        let initial = [json!({}), json!({ "members": admins, "admins": admins })];
        self.settings.get(SECURITY).is_some_and(|security| initial.contains(security))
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
