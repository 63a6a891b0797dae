//! The route table: what a request asks for.

mod direct;
mod illegal;
mod module;
mod plain;
mod reuse;

use std::borrow::Cow;

pub use direct::{Access, may_name_other_id, one_copy_is_enough, shows_history};
pub use illegal::{Entitled, Illegal};
pub use module::{LEAVING_PATH, MODULE_PARAMETER, ModuleFacts, RELEASE, WORKER_HEADER, WRITTEN_PATH};
pub use plain::plain_document;
pub use reuse::Reuse;

use crate::{DbName, DocId, Map, Range, Refusal, uri};

/// The `Content-Length` of CouchDB's and of PouchDB's 404 for a missing database. Their 404 for a missing
/// document has another length, so this header tells the two apart, even for `HEAD`.
pub const NO_DATABASE_LENGTHS: [i64; 2] = [58, 44];

/// The most proxies that a request may pass on its way to a node.
pub const MAX_DEPTH: usize = 4;

/// What a request's path asks for. The method and the query play no part.
#[derive(Debug, Clone, PartialEq)]
pub enum Route {
    /// An operation on the server as a whole.
    Server(ServerOp),
    /// An operation on one database.
    Db(DbName, DbOp),
}

/// An operation whose path names no database.
#[derive(Debug, Clone, PartialEq)]
pub enum ServerOp {
    /// `/`: the server's greeting.
    Welcome,
    /// `/_up`: CouchDB's health check.
    Up,
    /// `/_sectional/health`: whether a balancer should use this proxy.
    Health,
    /// `/_uuids`: new ids for documents.
    Uuids,
    /// `/_all_dbs`: the names of the databases.
    AllDbs,
    /// `/_dbs_info`: information about several databases.
    DbsInfo,
    /// `/_db_updates`: the feed of databases that were created, written to or deleted.
    DbUpdates,
    /// `/_membership`: the cluster's nodes.
    Membership,
    /// `/_active_tasks`: the tasks that are running.
    ActiveTasks,
    /// `/_replicate`: starts or cancels a replication.
    Replicate,
    /// `/_scheduler` and the decoded parts of the path below it.
    Scheduler(Vec<String>),
    /// Our own routes under `/_sectional/`.
    Admin(Vec<String>),
    /// Something that every node answers alike, with its encoded path.
    AnyNode(String),
    /// `_node` and the decoded parts below it, of which the first is a node's name.
    Node(Vec<String>),
    /// `/_cluster_setup`: CouchDB's setup wizard.
    ClusterSetup,
}

/// An operation on one database. The paths here are below the database's name.
#[derive(Debug, Clone, PartialEq)]
pub enum DbOp {
    /// The database itself: creating, describing or deleting it, or posting a document to it.
    Root,
    /// One document, or one of its attachments.
    Doc {
        /// The document's id.
        id: DocId,
        /// The attachment's decoded name, which may have slashes. `None` means the document itself.
        attachment: Option<String>,
    },
    /// The rows of a view, or of a listing such as `_all_docs`.
    Rows {
        /// The index that is read.
        source: Source,
        /// Whether the path ends in `/queries`, so that the body holds several queries.
        queries: bool,
        /// The partition to which the rows are limited, if the path names one.
        partition: Option<String>,
    },
    /// `_find`: a Mango query.
    Find {
        /// The partition to which the query is limited, if the path names one.
        partition: Option<String>,
    },
    /// `_explain`: which index a Mango query would use.
    Explain {
        /// The partition to which the query is limited, if the path names one.
        partition: Option<String>,
    },
    /// `_partition/KEY`: information about the partition with this key.
    PartitionInfo(String),
    /// `_index` and the encoded path below it.
    Index(String),
    /// `_design/NAME/_info`: the state of this design document's index.
    DesignInfo(DocId),
    /// A call of a `_show` or `_update` function.
    Function {
        /// The encoded path from the database to the function, without the document's id.
        path: String,
        /// True for `_update`, and false for `_show`.
        writes: bool,
        /// The document that the function is given, if the path names one.
        doc: Option<DocId>,
    },
    /// `_bulk_docs`: writes many documents.
    BulkDocs,
    /// `_bulk_get`: reads many documents.
    BulkGet,
    /// `_revs_diff`: which of the given revisions the database lacks, and their possible ancestors.
    RevsDiff,
    /// `_missing_revs`: which of the given revisions the database lacks.
    MissingRevs,
    /// `_changes`: the database's feed.
    Changes,
    /// `_purge`: removes revisions for good.
    Purge,
    /// `_security`, `_revs_limit` or `_purged_infos_limit`: a value that every copy holds.
    Setting(&'static str),
    /// Upkeep that every copy is asked to do, with its encoded path.
    Upkeep(String),
    /// `_ensure_full_commit`, which replicators call before they write a checkpoint.
    EnsureFullCommit,
    /// `_shards`: the database's ranges and their nodes, or with an id the range of that document.
    Shards(Option<String>),
    /// `_sync_shards`: asks for each shard's copies to be brought into sync.
    SyncShards,
    /// A call of a `_list` function.
    List {
        /// The design document that has the function.
        design: DocId,
        /// The decoded parts of the path below `_list`, which name the function and the view.
        parts: Vec<String>,
    },
    /// A request that a design document's `_rewrite` turns into another.
    Rewrite {
        /// The design document that has the rules.
        design: DocId,
        /// The decoded parts of the path below `_rewrite`.
        parts: Vec<String>,
    },
    /// `_purged_infos`: the ids and revisions that were purged.
    PurgedInfos,
}

impl DbOp {
    /// Whether a design document decides what the reply is.
    pub fn runs_function(&self) -> bool {
        matches!(self, DbOp::Function { .. } | DbOp::List { .. } | DbOp::Rewrite { .. })
    }
}

/// An index whose rows can be listed.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// `_all_docs`: every document but the `_local` ones, by id.
    AllDocs,
    /// `_design_docs`: the design documents.
    DesignDocs,
    /// `_local_docs`: the `_local` documents.
    LocalDocs,
    /// A view of a design document.
    View {
        /// The design document that defines the view.
        design: DocId,
        /// The view's decoded name.
        name: String,
    },
}

impl Route {
    /// Whether every user who may read this route gets the same reply under one ETag. Functions do not
    /// qualify, since they are told who asks. Nor do CouchDB's own databases, which show each user different
    /// documents and fields.
    pub fn is_same_for_all(&self, map: &Map) -> bool {
        match self {
            Route::Db(db, DbOp::Doc { .. } | DbOp::Rows { .. }) => map.has_same_documents_for_all(db),
            Route::Db(..) => false,
            Route::Server(op) => *op == ServerOp::AllDbs,
        }
    }

    /// A short fixed name for logs and metrics, and the methods that the route takes.
    pub fn describe(&self) -> (&'static str, &'static str) {
        const READ: &str = "GET,HEAD";
        const QUERY: &str = "GET,HEAD,POST";
        const ANY: &str = "DELETE,GET,HEAD,POST,PUT";
        match self {
            Route::Server(op) => match op {
                ServerOp::Welcome => ("welcome", READ),
                ServerOp::Up => ("up", READ),
                ServerOp::Health => ("health", READ),
                ServerOp::Uuids => ("uuids", READ),
                ServerOp::AllDbs => ("all_dbs", READ),
                ServerOp::DbsInfo => ("dbs_info", QUERY),
                ServerOp::DbUpdates => ("db_updates", READ),
                ServerOp::Membership => ("membership", READ),
                ServerOp::ActiveTasks => ("active_tasks", READ),
                ServerOp::Replicate => ("replicate", "POST"),
                ServerOp::Scheduler(_) => ("scheduler", READ),
                ServerOp::Admin(_) => ("sectional", ANY),
                ServerOp::AnyNode(_) => ("any_node", ANY),
                ServerOp::Node(_) => ("node", ANY),
                ServerOp::ClusterSetup => ("cluster_setup", QUERY),
            },
            Route::Db(_, op) => match op {
                DbOp::Root => ("database", ANY),
                DbOp::Doc { attachment: None, .. } => ("document", "DELETE,GET,HEAD,POST,PUT,COPY"),
                DbOp::Doc { .. } => ("attachment", "DELETE,GET,HEAD,PUT"),
                DbOp::Rows { queries: true, .. } => ("queries", "POST"),
                DbOp::Rows { source: Source::View { .. }, .. } => ("view", QUERY),
                DbOp::Rows { .. } => ("all_docs", QUERY),
                DbOp::Find { .. } => ("find", "POST"),
                DbOp::Explain { .. } => ("explain", "POST"),
                DbOp::PartitionInfo(_) => ("partition", READ),
                DbOp::Index(_) => ("index", "DELETE,GET,HEAD,POST"),
                DbOp::DesignInfo(_) => ("design_info", READ),
                DbOp::Function { .. } => ("function", ANY),
                DbOp::BulkDocs => ("bulk_docs", "POST"),
                DbOp::BulkGet => ("bulk_get", "POST"),
                DbOp::RevsDiff => ("revs_diff", "POST"),
                DbOp::MissingRevs => ("missing_revs", "POST"),
                DbOp::Changes => ("changes", QUERY),
                DbOp::Purge => ("purge", "POST"),
                DbOp::Setting(_) => ("setting", "GET,HEAD,PUT"),
                DbOp::Upkeep(_) | DbOp::EnsureFullCommit | DbOp::SyncShards => ("upkeep", "POST"),
                DbOp::Shards(_) => ("shards", READ),
                DbOp::List { .. } => ("list", "GET,HEAD,POST,OPTIONS"),
                DbOp::Rewrite { .. } => ("rewrite", "DELETE,GET,HEAD,POST,PUT,COPY,OPTIONS"),
                DbOp::PurgedInfos => ("purged_infos", READ),
            },
        }
    }
}

/// Names the route of a raw path, which has neither a location prefix nor a query.
pub fn classify(path: &[u8]) -> Result<Route, Refusal> {
    let mut raw = uri::parts(path);
    let Some(first) = raw.next() else { return Ok(Route::Server(ServerOp::Welcome)) };
    let first = uri::decode(first)?;
    let mut ahead = raw.clone();
    // Nearly every request has two parts, and needs no list of them.
    if let (Some(second), None) = (ahead.next(), ahead.next()) {
        return classify_parts(&first, &[&uri::decode(second)?], path);
    }
    let rest: Vec<Cow<str>> = raw.map(uri::decode).collect::<Result<_, _>>()?;
    classify_parts(&first, &rest.iter().map(AsRef::as_ref).collect::<Vec<_>>(), path)
}

fn classify_parts(first: &str, rest: &[&str], path: &[u8]) -> Result<Route, Refusal> {
    let dotted = rest.iter().any(|part| part.as_bytes().contains(&b'.'));
    if dotted && uri::climbs(rest.iter().copied()) {
        return Err(Refusal::bad_request("The path's `..` parts lead out of its database."));
    }
    if (first.starts_with('_') || first == "favicon.ico")
        && let Some(op) = server_op(first, rest, path.ends_with(b"/"))?
    {
        return Ok(Route::Server(op));
    }
    if nesting(first) >= MAX_DEPTH {
        return Err(Refusal::looping());
    }
    Ok(Route::Db(DbName::new(first)?, db_op(rest)?))
}

/// How many proxies have appended their range to this database name. If the maps of a proxy tree form a loop,
/// the name grows without end.
fn nesting(mut name: &str) -> usize {
    let mut levels = 0;
    while let Some(at) = name.len().checked_sub(Range::TEXT_LEN + 1)
        && let Some((rest, suffix)) = name.split_at_checked(at)
        && suffix.strip_prefix('_').is_some_and(|range| range.parse::<Range>().is_ok())
    {
        (name, levels) = (rest, levels + 1);
    }
    levels
}

fn joined(parts: &[&str]) -> String {
    parts.iter().map(|part| format!("/{}", uri::encode(part))).collect()
}

fn owned(parts: &[&str]) -> Vec<String> {
    parts.iter().map(|part| part.to_string()).collect()
}

fn server_op(first: &str, rest: &[&str], slash: bool) -> Result<Option<ServerOp>, Refusal> {
    let any_node = || format!("/{first}{}{}", joined(rest), if slash { "/" } else { "" });
    Ok(Some(match (first, rest) {
        ("_up", []) => ServerOp::Up,
        ("_uuids", []) => ServerOp::Uuids,
        ("_all_dbs", []) => ServerOp::AllDbs,
        ("_dbs_info", []) => ServerOp::DbsInfo,
        ("_db_updates", []) => ServerOp::DbUpdates,
        ("_membership", []) => ServerOp::Membership,
        ("_active_tasks", []) => ServerOp::ActiveTasks,
        ("_replicate", []) => ServerOp::Replicate,
        ("_scheduler", _) => ServerOp::Scheduler(owned(rest)),
        ("_sectional", ["health"]) => ServerOp::Health,
        ("_sectional", _) => ServerOp::Admin(owned(rest)),
        ("_session" | "favicon.ico", []) | ("_utils", _) => ServerOp::AnyNode(any_node()),
        ("_node", _) => ServerOp::Node(owned(rest)),
        ("_cluster_setup", _) => ServerOp::ClusterSetup,
        ("_config", _) => return Err(Refusal::not_implemented("Use /_node/_local/_config.")),
        ("_reshard", _) => {
            return Err(Refusal::not_implemented("Use `sectional split`, or the jobs of /_sectional/."));
        }
        ("_search_analyze" | "_nouveau_analyze", _) => return Err(no_search()),
        ("_nginx", _) => return Err(Refusal::no_database()),
        _ => return Ok(None),
    }))
}

fn no_search() -> Refusal {
    Refusal::not_implemented("Search indexes are not supported: merging the shards' results is not built.")
}

fn db_op(parts: &[&str]) -> Result<DbOp, Refusal> {
    let Some((first, rest)) = parts.split_first() else { return Ok(DbOp::Root) };
    if !first.starts_with('_') {
        return doc_op(first, rest);
    }
    let rows = |source| DbOp::Rows { source, queries: !rest.is_empty(), partition: None };
    Ok(match (*first, rest) {
        ("_all_docs", [] | ["queries"]) => rows(Source::AllDocs),
        ("_design_docs", [] | ["queries"]) => rows(Source::DesignDocs),
        ("_local_docs", [] | ["queries"]) => rows(Source::LocalDocs),
        ("_bulk_docs", []) => DbOp::BulkDocs,
        ("_bulk_get", []) => DbOp::BulkGet,
        ("_revs_diff", []) => DbOp::RevsDiff,
        ("_missing_revs", []) => DbOp::MissingRevs,
        ("_changes", []) => DbOp::Changes,
        ("_purge", []) => DbOp::Purge,
        ("_find", _) => DbOp::Find { partition: None },
        ("_explain", _) => DbOp::Explain { partition: None },
        ("_index", _) => DbOp::Index(joined(parts)),
        ("_security", []) => DbOp::Setting("_security"),
        ("_revs_limit", []) => DbOp::Setting("_revs_limit"),
        ("_purged_infos_limit", []) => DbOp::Setting("_purged_infos_limit"),
        ("_compact", [] | [_]) | ("_view_cleanup", []) => DbOp::Upkeep(joined(parts)),
        ("_ensure_full_commit", []) => DbOp::EnsureFullCommit,
        ("_shards", []) => DbOp::Shards(None),
        ("_shards", id) => DbOp::Shards(Some(id.join("/"))),
        ("_sync_shards", []) => DbOp::SyncShards,
        ("_partition", [key, rest @ ..]) => partition_op(key, rest)?,
        ("_partition", []) => return Err(Refusal::bad_request("invalid_partition_req")),
        ("_design", [name, rest @ ..]) => design_op(name, rest)?,
        ("_local", [name, attachment @ ..]) => doc_op(&format!("_local/{name}"), attachment)?,
        ("_local" | "_local/", []) => return Err(Refusal::bad_request("Invalid _local document id.")),
        ("_auto_purge" | "_time_seq", _) => {
            return Err(Refusal::not_implemented(
                "A node must not purge by itself, or its copies would differ. Use _purge.",
            ));
        }
        ("_search_cleanup" | "_nouveau_cleanup", _) => return Err(no_search()),
        ("_temp_view", _) => {
            return Err(Refusal::new(410, "gone", "Temporary views are not supported in CouchDB"));
        }
        ("_purged_infos", []) => DbOp::PurgedInfos,
        _ => match first.strip_prefix("_design/") {
            Some(name) => design_op(name, rest)?,
            None => doc_op(first, rest)?,
        },
    })
}

fn doc_op(id: &str, attachment: &[&str]) -> Result<DbOp, Refusal> {
    let attachment = (!attachment.is_empty()).then(|| attachment.join("/"));
    if attachment.is_some() && id.starts_with("_local/") {
        return Err(Refusal::bad_request("_local documents do not accept attachments."));
    }
    Ok(DbOp::Doc { id: DocId::new(id)?, attachment })
}

fn design_op(name: &str, rest: &[&str]) -> Result<DbOp, Refusal> {
    let design = DocId::new(&format!("_design/{name}"))?;
    Ok(match rest {
        ["_view", view] | ["_view", view, "queries"] => DbOp::Rows {
            source: Source::View { design, name: view.to_string() },
            queries: rest.len() == 3,
            partition: None,
        },
        ["_info"] => DbOp::DesignInfo(design),
        [kind @ ("_show" | "_update"), function, doc @ ..] => DbOp::Function {
            path: uri::doc_path(&design, None) + &joined(&[kind, function]),
            writes: *kind == "_update",
            doc: (!doc.is_empty()).then(|| DocId::new(&doc.join("/"))).transpose()?,
        },
        ["_show"] => return Err(Refusal::new(404, "show_error", "Invalid path.")),
        ["_update"] => return Err(Refusal::new(404, "update_error", "Invalid path.")),
        ["_list", parts @ ..] => DbOp::List { design, parts: owned(parts) },
        ["_rewrite", parts @ ..] => DbOp::Rewrite { design, parts: owned(parts) },
        ["_search" | "_search_info" | "_nouveau" | "_nouveau_info", ..] => return Err(no_search()),
        [other, ..] if other.starts_with('_') => return Err(Refusal::not_found("missing")),
        attachment => doc_op(&design, attachment)?,
    })
}

fn partition_op(key: &str, rest: &[&str]) -> Result<DbOp, Refusal> {
    if key.starts_with('_') || key.contains(':') {
        let reason = "Partition must not start with an underscore or contain a colon";
        return Err(Refusal::new(400, "illegal_partition", reason));
    }
    let partition = Some(key.to_string());
    match db_op(rest) {
        Ok(DbOp::Root) => Ok(DbOp::PartitionInfo(key.to_string())),
        Ok(DbOp::Find { .. }) => Ok(DbOp::Find { partition }),
        Ok(DbOp::Explain { .. }) => Ok(DbOp::Explain { partition }),
        Ok(DbOp::Rows { source: source @ (Source::AllDocs | Source::View { .. }), queries, .. }) => {
            Ok(DbOp::Rows { source, queries, partition })
        }
        Err(refusal) if refusal.status == 501 => Err(refusal),
        _ => Err(Refusal::not_found("missing")),
    }
}
