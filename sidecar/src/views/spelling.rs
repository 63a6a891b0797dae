//! The parameters of a view that CouchDB reads as others, written out as those.

use bytes::Bytes;
use sectional_cluster::json;

use crate::limits;
use crate::request::Query;

fn only_item(list: &[u8]) -> Option<&[u8]> {
    let mut items = json::items(list);
    items.next().filter(|_| items.next().is_none())
}

/// Writes `keys` with one key as `key`, in the same place, since a later `startkey` or `endkey`
/// overrules it and an earlier one does not. Returns that key.
pub fn one_key_as_key(query: &mut Query, body: &mut Bytes) -> Option<Bytes> {
    let mut only = None;
    if let Some(key) = json::field(body, "keys").and_then(only_item) {
        let field = |(name, value): (&[u8], &[u8])| match json::is_named(name, "keys") {
            true => [b"\"key\":", key].concat(),
            false => [name, b":", value].concat(),
        };
        only = Some(body.slice_ref(key));
        *body = json::join("{", json::fields(body).map(field), "}").into();
    }
    for (name, value) in &mut query.0 {
        if name == "keys"
            && limits::check_json(value.as_bytes()).is_ok()
            && let Some(key) = only_item(value.as_bytes())
        {
            (*name, *value) = ("key".into(), String::from_utf8_lossy(key).into());
            only = Some(value.clone().into());
        }
    }
    only
}

/// What a query of `/queries` keeps of the URL's parameters. Its own overrule them, in any spelling.
pub fn inherited(url: &Query, own: &[u8]) -> Query {
    const SETTING_ONE_THING: [&[&str]; 6] = [
        &["startkey", "start_key", "key"],
        &["endkey", "end_key", "key"],
        &["startkey_docid", "start_key_doc_id"],
        &["endkey_docid", "end_key_doc_id"],
        &["stable", "stale"],
        &["update", "stale"],
    ];
    let mut kept = Query::default();
    for (name, value) in &url.0 {
        kept = match (name.as_str(), value.as_str()) {
            // CouchDB takes these from each query alone.
            ("keys" | "group" | "group_level", _) => kept,
            // These set two things, of which a query may overrule one.
            ("key", _) => kept.with("startkey", value).with("endkey", value),
            ("stale", "ok") => kept.with("stable", true).with("update", false),
            ("stale", "update_after") => kept.with("stable", true).with("update", "lazy"),
            _ => kept.with(name, value),
        };
    }
    for name in json::fields(own).filter_map(|(name, _)| json::text(name)) {
        let is_overruled = |other: &str| {
            other == name
                || SETTING_ONE_THING.iter().any(|names| names.contains(&other) && names.contains(&&*name))
        };
        kept.0.retain(|(other, _)| !is_overruled(other));
    }
    kept
}
