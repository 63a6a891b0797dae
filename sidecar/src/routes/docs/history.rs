//! Showing no more history than a database's `_revs_limit`, where its copies keep more.

use sectional_cluster::json;

use crate::http::request::Query;

/// Whether a read with this query shows a document's history.
pub fn is_shown(query: &Query) -> bool {
    ["revs", "revs_info", "meta"].iter().any(|name| query.is(name))
}

/// A document, a list of `open_revs` or a result of `_bulk_get`, with at most `limit` revisions in each
/// history.
pub fn shortened(reply: &[u8], limit: u64) -> Vec<u8> {
    let entries = |list: &[u8]| {
        let entry = |entry| match json::field(entry, "ok") {
            Some(doc) => json::with_fields(entry, &[("ok", Some(&of_document(doc, limit)))]),
            None => entry.to_vec(),
        };
        json::join("[", json::items(list).map(entry), "]")
    };
    if reply.trim_ascii_start().starts_with(b"[") {
        entries(reply)
    } else if let Some(docs) = json::field(reply, "docs")
        && json::field(reply, "_id").is_none()
    {
        json::with_fields(reply, &[("docs", Some(&entries(docs)))])
    } else {
        of_document(reply, limit)
    }
}

fn of_document(doc: &[u8], limit: u64) -> Vec<u8> {
    let newest = |list: &[u8]| json::join("[", json::items(list).take(limit as usize), "]");
    let revisions = json::field(doc, "_revisions").map(|history| {
        json::with_fields(history, &[("ids", json::field(history, "ids").map(newest).as_deref())])
    });
    let infos = json::field(doc, "_revs_info").map(newest);
    json::with_fields(doc, &[("_revisions", revisions.as_deref()), ("_revs_info", infos.as_deref())])
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    #[test]
    fn each_shape_of_reply_is_shortened() {
        let doc = |ids: &[&str]| json!({ "_id": "a", "docs": [1], "_revisions": { "start": 3, "ids": ids }, "_revs_info": ids });
        let shapes: [fn(Value) -> Value; 3] = [
            |doc| doc,
            |doc| json!([{ "ok": doc }, { "missing": "1-x" }]),
            |doc| json!({ "id": "a", "docs": [{ "ok": doc }] }),
        ];
        for shape in shapes {
            let short = super::shortened(shape(doc(&["c", "b", "a"])).to_string().as_bytes(), 2);
            assert_eq!(serde_json::from_slice::<Value>(&short).unwrap(), shape(doc(&["c", "b"])));
        }
    }
}
