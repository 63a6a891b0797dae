//! Whether one node can answer a request by itself.

use crate::{DbName, DocId, Map, Shard, uri};

/// Whether a request reads or writes, for the methods that can go straight to a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// `GET` or `HEAD`.
    Read,
    /// `PUT` or `DELETE`.
    Write,
}

/// Whether one copy of `shard` can answer a request for the document `id` by itself.
#[inline]
pub fn one_copy_is_enough(
    map: &Map,
    (db, id): (&DbName, &DocId),
    shard: &Shard,
    access: Access,
    query: &[u8],
) -> bool {
    // `_local` documents are not replicated, so the sidecar handles them. It also handles system databases
    // and writes of design documents, which must reach every node.
    if id.is_local() || map.is_on_every_node(db) || (access == Access::Write && id.is_design()) {
        return false;
    }
    // Replication documents hold passwords, which the sidecar hides from all but each document's owner.
    if db.is_replicator() {
        return false;
    }
    let (name, default) = match access {
        Access::Read => ("r", map.r),
        Access::Write => ("w", map.w),
    };
    let enough = default.of(shard.copies.len()) == 1;
    if query.is_empty() { enough } else { is_enough_with(query, name, enough) }
}

/// Whether one copy is enough once the query is taken into account. `name` is the quorum that applies, `r` or
/// `w`, and `enough` says whether the map's default for it is one copy.
fn is_enough_with(query: &[u8], name: &str, mut enough: bool) -> bool {
    for pair in uri::query_pairs(query) {
        match pair {
            Ok((key, value)) if key == name => enough = value == "1",
            // The sidecar must check the quorum that does not apply, unless that is 1. It must also see an
            // `id` parameter, which PouchDB lets override the id in the path.
            Ok((key, value)) if key == "id" || (matches!(&*key, "r" | "w") && value != "1") => {
                return false;
            }
            Ok(_) => {}
            Err(_) => return false,
        }
    }
    enough
}

/// Whether a read with this query shows a document's history.
pub fn shows_history(query: &[u8]) -> bool {
    uri::query_pairs(query).flatten().any(|(name, _)| matches!(&*name, "revs" | "revs_info" | "meta"))
}

/// Whether a JSON body might give its document an `_id` other than `id`.
///
/// PouchDB would store it under that other id, on the wrong shard. False alarms are harmless:
/// they cost a trip through the sidecar.
pub fn may_name_other_id(body: &[u8], id: &str) -> bool {
    let escaped_name = || memchr::memmem::find(body, b"\\u00").is_some();
    let differs = |at: usize| {
        let value = body[at + 5..].trim_ascii_start().strip_prefix(b":").map(<[u8]>::trim_ascii_start);
        let after = value.and_then(|value| value.strip_prefix(b"\"")?.strip_prefix(id.as_bytes()));
        id.contains(['"', '\\']) || !after.is_some_and(|after| after.starts_with(b"\""))
    };
    id == "null" || memchr::memmem::find_iter(body, b"\"_id\"").any(differs) || escaped_name()
}
