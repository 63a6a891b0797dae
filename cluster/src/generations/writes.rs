//! Which generations a write to a node concerns.

use std::any::Any;
use std::sync::{Arc, Weak};

use hyper::Method;
use hyper::header::{CONTENT_ENCODING, IF_MATCH};
use sectional_core::generations::{DbKey, Slot};
use sectional_core::route::{self, DbOp, Route};
use sectional_core::{DbName, Range, uri};

use super::table::{Generations, Writing};
use crate::catalogue::Catalogue;
use crate::couch::{OutgoingWrite, WriteObserver};
use crate::json;

/// A write of more documents than this raises its whole database, which is less work.
pub(super) const MAX_DOCUMENTS: usize = 100;

/// The slots that a write to a copy concerns. `ids` is `None` if the write may have changed anything.
pub(super) fn slots_of(db: &DbName, range: Range, ids: Option<Vec<String>>) -> Vec<Slot> {
    let key = DbKey::of(db);
    match ids {
        Some(ids) if ids.iter().all(|id| id.starts_with("_local/")) => Vec::new(),
        _ if db.as_str() == "_users" => vec![Slot::CLUSTER],
        Some(ids) if ids.len() <= MAX_DOCUMENTS => {
            let documents = ids.iter().map(|id| Slot::document(key, id));
            documents.chain([Slot::rows(key), Slot::shard(key, range)]).collect()
        }
        _ => vec![Slot::database(key)],
    }
}

/// The documents of a `_bulk_docs`, or else the body.
fn documents<'a>(write: &'a OutgoingWrite) -> Vec<&'a [u8]> {
    match write.tail.starts_with("/_bulk_docs") {
        true => {
            json::items(json::field(write.body, "docs").unwrap_or_default()).take(MAX_DOCUMENTS + 1).collect()
        }
        false => vec![write.body],
    }
}

fn ids_of(write: &OutgoingWrite) -> Option<Vec<String>> {
    let path = [b"/db", uri::split(write.tail.as_bytes()).0].concat();
    let Route::Db(_, op) = route::classify(&path).ok()? else { return None };
    match op {
        DbOp::Doc { id, .. } => Some(vec![id.to_string()]),
        DbOp::BulkDocs | DbOp::Root if !write.headers.contains_key(CONTENT_ENCODING) => {
            let ids = documents(write).into_iter().map(|doc| json::text_field(doc, "_id").map(String::from));
            ids.collect::<Option<Vec<_>>>().filter(|ids| (1..=MAX_DOCUMENTS).contains(&ids.len()))
        }
        _ => None,
    }
}

/// Whether a write can only add documents. Adding a user takes no right from anyone, so it is not a
/// `LoginChange`.
fn only_creates(write: &OutgoingWrite) -> bool {
    let is_replicated = json::field(write.body, "new_edits") == Some(b"false");
    let is_new =
        |doc: &&[u8]| json::text_field(doc, "_rev").is_none_or(|rev| is_replicated && rev.starts_with("1-"));
    write.method != Method::DELETE
        && !write.tail.contains("rev=")
        && !write.headers.contains_key(IF_MATCH)
        && ids_of(write).is_some()
        && documents(write).iter().all(is_new)
}

pub(super) struct Observer {
    pub generations: Arc<Generations>,
    pub catalogue: Weak<Catalogue>,
}

/// A change of a user, which a node may go on ignoring for a moment after its reply.
struct LoginChange(Arc<Generations>, #[expect(dead_code, reason = "it acts when it is dropped")] Writing);

impl Drop for LoginChange {
    fn drop(&mut self) {
        self.0.raise_as_nodes_follow();
    }
}

impl WriteObserver for Observer {
    fn begin(&self, write: &OutgoingWrite) -> Option<Box<dyn Any + Send>> {
        let slots = match write.path.strip_prefix('/') {
            Some(name) => {
                let (catalogue, name) = (self.catalogue.upgrade()?, uri::decode(name.as_bytes()).ok()?);
                let (db, range) = catalogue.parse_copy_name(&catalogue.nodes.topology().map, &name)?;
                slots_of(&db, range, ids_of(write))
            }
            None if write.tail.starts_with("/_node/") => vec![Slot::CLUSTER],
            None => return None,
        };
        let is_edit = || write.tail.starts_with('/') && write.tail != "/_security" && !only_creates(write);
        let changes_users = slots == [Slot::CLUSTER]
            && !write.path.is_empty()
            && (write.method == Method::DELETE || is_edit());
        let writing = self.generations.begin_write(slots);
        if changes_users {
            return Some(Box::new(LoginChange(self.generations.clone(), writing)));
        }
        Some(Box::new(writing))
    }
}

#[cfg(test)]
mod tests {
    use hyper::HeaderMap;

    use super::*;

    fn look<T>(method: Method, tail: &str, body: &str, at: impl Fn(&OutgoingWrite) -> T) -> T {
        at(&OutgoingWrite {
            method: &method,
            path: "/db",
            tail,
            headers: &HeaderMap::new(),
            body: body.as_bytes(),
        })
    }

    #[test]
    fn a_write_whose_documents_are_not_known_concerns_its_whole_database() {
        let ids = |method, tail, body| look(method, tail, body, ids_of).map(|ids| ids.join(" "));
        assert_eq!(ids(Method::PUT, "/a%2Fb/photo?rev=1-a", "").unwrap(), "a/b");
        assert_eq!(ids(Method::DELETE, "/_design/d?rev=1-a", "").unwrap(), "_design/d");
        assert_eq!(
            ids(Method::POST, "/_bulk_docs", r#"{"docs":[{"_id":"a"},{"_id":"\u00e9"}]}"#).unwrap(),
            "a é"
        );
        assert_eq!(ids(Method::POST, "/", r#"{"_id":"a"}"#).unwrap(), "a");
        for (method, tail, body) in [
            (Method::POST, "/_bulk_docs", r#"{"docs":[{"_id":"a"},{}]}"#),
            (Method::POST, "/_purge", r#"{"a":[]}"#),
            (Method::POST, "/_design/d/_update/u/a", ""),
            (Method::POST, "/_index", "{}"),
            (Method::PUT, "/_security", "{}"),
            (Method::DELETE, "", ""),
        ] {
            assert_eq!(ids(method, tail, body), None, "{tail}");
        }
    }

    #[test]
    fn an_edit_of_a_user_is_told_from_a_new_one() {
        let creates = |tail, body| look(Method::PUT, tail, body, only_creates);
        assert!(creates("/ann", "{}"));
        assert!(creates("/_bulk_docs", r#"{"new_edits":false,"docs":[{"_id":"ann","_rev":"1-a"}]}"#));
        assert!(!creates("/ann", r#"{"_rev":"1-a"}"#) && !creates("/ann?rev=1-a", "{}"));
        assert!(!creates("/_bulk_docs", r#"{"new_edits":false,"docs":[{"_id":"ann","_rev":"2-a"}]}"#));
    }
}
