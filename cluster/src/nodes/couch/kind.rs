//! The kinds of node, and every way in which we treat them differently.

use serde::Serialize;
use serde_json::Value;

/// The server software that a node runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Apache CouchDB, which is assumed until a node says otherwise.
    #[default]
    CouchDb,
    /// pouchdb-server, or another server that is built on express-pouchdb.
    PouchDb,
}

impl Kind {
    /// Tells the kind from the reply to `GET /`. A node that is itself a Sectional reports the kind of its
    /// own nodes.
    pub fn of(welcome: &Value) -> Kind {
        if welcome.get("express-pouchdb").is_some() { Kind::PouchDb } else { Kind::CouchDb }
    }

    /// Whether view keys are in ICU's order, as against that of code points.
    pub fn collates_by_icu(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether `offset` counts the rows before the start key. PouchDB only repeats `skip`.
    pub fn has_true_offset(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether `descending` reverses `keys` before anything else. PouchDB ignores it for a view's.
    pub fn reverses_keys(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether the node has `_local_docs`. For PouchDB we keep a list of our own.
    pub fn lists_local_docs(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether the node checks the revision of a `_local` document that is written.
    pub fn checks_local_revs(self) -> bool {
        self == Kind::PouchDb
    }

    /// Whether the node understands multipart documents whose attachments are compressed.
    pub fn takes_multipart(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether `_bulk_get` survives `latest=true` with a revision that it does not have.
    pub fn takes_latest(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether a row whose linked document is missing says `"doc":null`. PouchDB leaves it out.
    pub fn shows_missing_links(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether `_find` fills its `limit`. With `$gt`, PouchDB counts documents that it then drops.
    pub fn fills_find_limit(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether `_revs_diff` counts an ancestor as present when only its descendant was replicated.
    pub fn knows_bodiless_revs(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether a replicated revision keeps its history when `validate_doc_update` has passed it.
    pub fn validates_without_harm(self) -> bool {
        self == Kind::CouchDb
    }

    /// Whether a deletion of a database is final. On PouchDB, a write that overlaps with it can bring the database back.
    pub fn deletes_atomically(self) -> bool {
        self == Kind::CouchDb
    }

    /// The paths of the node's admins, and of the secret of its cookies.
    pub fn login_settings(self) -> [&'static str; 2] {
        match self {
            Kind::CouchDb => ["/_node/_local/_config/admins", "/_node/_local/_config/chttpd_auth/secret"],
            Kind::PouchDb => ["/_config/admins", "/_config/couch_httpd_auth/secret"],
        }
    }

    /// The settings that each database has.
    pub fn settings(self) -> &'static [&'static str] {
        match self {
            Kind::CouchDb => &["_security", "_revs_limit", "_purged_infos_limit"],
            Kind::PouchDb => &["_security"],
        }
    }

    /// Whether `_changes` can filter by `_design`, and Mango has bookmarks and a default limit,
    /// and databases can be partitioned: all that came with CouchDB 2 and 3.
    pub fn is_modern(self) -> bool {
        self == Kind::CouchDb
    }
}
