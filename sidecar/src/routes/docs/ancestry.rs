//! The histories of the revisions that were last written, so that the next edit needs no fetch.
//!
//! A revision goes to the other copies with its whole history. An edit's history is its parent's plus
//! the new revision. A revision's history does not change until its database is purged or deleted.

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sectional_cluster::client::Fence;
use sectional_cluster::json;
use sectional_cluster::replicator::transfer::Revision;
use sectional_core::DbName;

const BUDGET: u64 = 16 << 20;
/// The most bytes of a cached history: about 1,000 revisions, which is what a node keeps by default.
const LONGEST: usize = 40_000;
/// About what an entry takes beside its text.
const OVERHEAD: usize = 200;

#[derive(Clone)]
struct Known {
    rev: String,
    /// The `ids` of its `_revisions`.
    hashes: Bytes,
    fence: Fence,
}

#[derive(Clone)]
struct BySize;

impl Weighter<(DbName, String), Known> for BySize {
    fn weight(&self, (db, id): &(DbName, String), known: &Known) -> u64 {
        (db.len() + id.len() + known.rev.len() + known.hashes.len() + OVERHEAD) as u64
    }
}

/// The cache. It has at most one revision for each document, and never a deletion.
pub struct Ancestry(Cache<(DbName, String), Known, BySize>);

impl Default for Ancestry {
    fn default() -> Ancestry {
        Ancestry(Cache::with_weighter(BUDGET as usize / 1024, BUDGET, BySize))
    }
}

impl Ancestry {
    /// Caches a revision's history. `fence` is the database's `history` fence, taken before the revision was
    /// read or written, so that any purge since then invalidates the entry.
    pub fn remember(&self, db: &DbName, doc: &Revision, fence: &Fence) {
        let (key, rev) = ((db.clone(), doc.id()), doc.rev());
        let hashes = match json::field(&doc.0, "_revisions") {
            Some(history) => json::field(history, "ids").map(Bytes::copy_from_slice),
            None => first_hashes(&rev),
        };
        match hashes {
            Some(hashes) if hashes.len() <= LONGEST && !json::is_deletion(&doc.0) => {
                self.0.insert(key, Known { rev, hashes, fence: fence.clone() })
            }
            _ => drop(self.0.remove(&key)),
        }
    }

    /// The hashes of a revision and its ancestors, as a JSON list, if the document was live at it.
    pub fn of(&self, db: &DbName, id: &str, rev: &str) -> Option<Bytes> {
        let known = self.0.get(&(db.clone(), id.to_string()))?;
        (known.rev == rev && known.fence.holds()).then_some(known.hashes)
    }
}

/// The history of a first revision, which is only itself.
pub fn first_hashes(rev: &str) -> Option<Bytes> {
    Some(json::join("[", [json::quote(rev.strip_prefix("1-")?)], "]").into())
}

/// The `_revisions` of `rev`, if it directly follows `parent`, whose history is `hashes`.
pub fn continued(rev: &str, parent: &str, hashes: &[u8]) -> Option<Vec<u8>> {
    let ((generation, hash), (before, _)) = (rev.split_once('-')?, parent.split_once('-')?);
    if generation.parse::<u64>().ok()? != before.parse::<u64>().ok()?.checked_add(1)? {
        return None;
    }
    let (start, hash) = (format!("{{\"start\":{generation},\"ids\":["), json::quote(hash));
    Some(json::join(&start, [hash.as_bytes()].into_iter().chain(json::items(hashes)), "]}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_has_its_parents_history() {
        let history = continued("3-c", "2-b", br#"["b", "a"]"#).unwrap();
        assert_eq!(history, br#"{"start":3,"ids":["c","b","a"]}"#);
        assert_eq!(continued("2-b", "2-b", br#"["b","a"]"#), None);
    }

    #[test]
    fn only_the_last_live_revision_of_a_document_is_known() {
        let (ancestry, db) = (Ancestry::default(), "db".parse().unwrap());
        let write = |doc: &'static str| ancestry.remember(&db, &Revision(doc.into()), &Fence::default());
        write(r#"{"_id":"d","_rev":"1-a"}"#);
        assert_eq!(ancestry.of(&db, "d", "1-a").unwrap(), r#"["a"]"#);
        assert_eq!(ancestry.of(&"other".parse().unwrap(), "d", "1-a"), None);
        write(r#"{"_id":"d","_rev":"2-b","_deleted":true,"_revisions":{"start":2,"ids":["b","a"]}}"#);
        assert_eq!([ancestry.of(&db, "d", "1-a"), ancestry.of(&db, "d", "2-b")], [None, None]);
    }
}
