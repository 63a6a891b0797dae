//! Which replies a cache may use again.

use super::{DbOp, Route, Source};
use crate::{Map, uri};

/// How a stored reply may be used for a later request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    /// The reply is not stored.
    Never,
    /// The reply is stored, but a node must confirm its ETag before each use.
    IfRevalidated,
    /// The reply is served without asking a node, until one of its generations changes. It is the same for all members.
    UntilWritten,
}

/// Parameters with which a document's reply can change by compaction, with no write.
const OF_DOCUMENTS: [&str; 4] = ["rev", "open_revs", "revs_info", "meta"];
/// Parameters with which rows can change as their index catches up, with no write.
const OF_ROWS: [&str; 2] = ["stale", "update"];
/// Keys of a posted body with which the reply can change with no write. `\u00` is listed because an escape
/// could hide one of them.
const IN_BODIES: [&str; 4] = ["\"stale\"", "\"update\"", "\"execution_stats\"", "\\u00"];

impl Route {
    /// How the reply to this route may be reused. `posted` is the body of a `POST`, and `None` for a `GET`.
    pub fn reuse(&self, map: &Map, query: &[u8], posted: Option<&[u8]>) -> Reuse {
        let lacks = |names: &[&str]| {
            uri::query_pairs(query).all(|pair| pair.is_ok_and(|(name, _)| !names.contains(&&*name)))
        };
        let follows_writes = match self {
            // A checkpoint is mostly read once between two writes, and no generation follows its writes.
            Route::Db(_, DbOp::Doc { id, .. }) if id.is_local() => return Reuse::Never,
            Route::Db(db, _) if !map.has_same_documents_for_all(db) => false,
            Route::Db(_, DbOp::Doc { .. }) => posted.is_none() && lacks(&OF_DOCUMENTS),
            Route::Db(_, DbOp::Rows { source, .. }) => *source != Source::LocalDocs && lacks(&OF_ROWS),
            Route::Db(_, DbOp::Find { .. }) => posted.is_some(),
            _ => false,
        };
        let is_plain =
            |body| IN_BODIES.iter().all(|word| memchr::memmem::find(body, word.as_bytes()).is_none());
        if follows_writes && posted.is_none_or(is_plain) {
            Reuse::UntilWritten
        } else if posted.is_none() && self.is_same_for_all(map) {
            Reuse::IfRevalidated
        } else {
            Reuse::Never
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::classify;

    #[test]
    fn only_what_changes_with_writes_alone_is_served_unchecked() {
        use Reuse::*;
        let mut map = Map::parse(br#"{"shard_map":[[0]],"nodes":[["a",1]]}"#).unwrap();
        map.on_every_node.insert("people".parse().unwrap());
        for (target, posted, reuse) in [
            ("/db/doc?conflicts=true", None, UntilWritten),
            ("/db/doc/photo.png", None, UntilWritten),
            ("/db/_design/d/_view/v?limit=2", None, UntilWritten),
            ("/db/_all_docs", Some(r#"{"keys":["a"]}"#), UntilWritten),
            ("/db/_find", Some(r#"{"selector":{}}"#), UntilWritten),
            ("/db/doc?%72ev=1-a", None, IfRevalidated),
            ("/db/_local/doc", None, Never),
            ("/db/_local_docs", None, IfRevalidated),
            ("/db/_design/d/_view/v?update=lazy", None, IfRevalidated),
            ("/_all_dbs", None, IfRevalidated),
            ("/db/_find", Some(r#"{"selector":{},"\u0075pdate":false}"#), Never),
            ("/db/doc", Some("{}"), Never),
            ("/db/_bulk_docs", Some("{}"), Never),
            ("/db/_changes", None, Never),
            ("/db/_design/d/_show/s", None, Never),
            ("/_users/_find", Some("{}"), Never),
            ("/people/doc", None, Never),
            ("/team%2F_replicator/doc", None, Never),
        ] {
            let (path, query) = uri::split(target.as_bytes());
            assert_eq!(
                classify(path).unwrap().reuse(&map, query, posted.map(str::as_bytes)),
                reuse,
                "{target}"
            );
        }
    }
}
