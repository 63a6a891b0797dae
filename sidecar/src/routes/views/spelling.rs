//! Rewriting the view parameters that CouchDB treats as other ones, such as `keys` with one key as `key`.

use std::collections::HashSet;

use bytes::Bytes;
use sectional_cluster::json;

use crate::http::limits;
use crate::http::request::Query;

fn only_item(list: &[u8]) -> Option<&[u8]> {
    let mut items = json::items(list);
    let first = items.next()?;
    items.next().is_none().then_some(first)
}

/// Writes `keys` with one key as `key`, in the same place, since a later `startkey` or `endkey`
/// overrules it and an earlier one does not. Returns the key found in the URL, and the one in the body.
pub fn one_key_as_key(query: &mut Query, body: &mut Bytes) -> (Option<Bytes>, Option<Bytes>) {
    let (mut in_url, mut in_body) = (None, None);
    if let Some(key) = json::field(body, "keys").and_then(only_item) {
        // Of a repeated `keys` only the last counts, and only that one is kept.
        let field = |(name, value): (&[u8], &[u8])| match json::is_named(name, "keys") {
            true => value.as_ptr_range().contains(&key.as_ptr()).then(|| [b"\"key\":", key].concat()),
            false => Some([name, b":", value].concat()),
        };
        in_body = Some(body.slice_ref(key));
        *body = json::join("{", json::fields(body).filter_map(field), "}").into();
    }
    for (name, value) in &mut query.0 {
        if name == "keys"
            && limits::check_json(value.as_bytes()).is_ok()
            && let Some(key) = only_item(value.as_bytes())
        {
            (*name, *value) = ("key".into(), String::from_utf8_lossy(key).into());
            in_url = Some(value.clone().into());
        }
    }
    (in_url, in_body)
}

/// The URL's parameters that one query of `/queries` inherits. The query's own parameters overrule them,
/// in any spelling.
pub fn inherited(url: &Query, own: &[u8]) -> Query {
    const SETTING_ONE_THING: [&[&str]; 6] = [
        &["startkey", "start_key", "key"],
        &["endkey", "end_key", "key"],
        &["startkey_docid", "start_key_doc_id"],
        &["endkey_docid", "end_key_doc_id"],
        &["stable", "stale"],
        &["update", "stale"],
    ];
    let mut kept = Vec::new();
    for (name, value) in &url.0 {
        match (name.as_str(), value.as_str()) {
            // CouchDB reads these parameters only from the query itself, never from the URL.
            ("keys" | "group" | "group_level", _) => {}
            // `key` and `stale` each set two things, and are split since a query may overrule only one.
            ("key", key) => kept.extend([("startkey", key), ("endkey", key)]),
            ("stale", "ok") => kept.extend([("stable", "true"), ("update", "false")]),
            ("stale", "update_after") => kept.extend([("stable", "true"), ("update", "lazy")]),
            pair => kept.push(pair),
        }
    }
    let mut names: HashSet<&str> = kept.iter().map(|(name, _)| *name).collect();
    for own in json::fields(own).filter_map(|(name, _)| json::text(name)) {
        let spellings =
            SETTING_ONE_THING.into_iter().filter(|spellings| spellings.contains(&&*own)).flatten();
        for name in spellings.copied().chain([&*own]) {
            names.remove(name);
        }
    }
    kept.retain(|(name, _)| names.contains(name));
    Query(kept.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_key_is_written_once_in_the_place_of_the_last_keys() {
        let mut body =
            Bytes::from_static(br#"{"keys":0,"startkey":1,"keys":[2,3],"keys":[ [4] ],"endkey":5}"#);
        assert_eq!(one_key_as_key(&mut Query::default(), &mut body).1.unwrap(), "[4]");
        assert_eq!(body, r#"{"startkey":1,"key":[4],"endkey":5}"#);
    }
}
