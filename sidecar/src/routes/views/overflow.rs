//! Groups whose reduce did not shrink its input. CouchDB gives such a group an error row with no key.

use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json};

use super::params::Params;
use super::{Index, call};
use crate::merge::Place;

/// Before CouchDB 3.5.1 has settings for them: the length that a result may always have, and how many times shorter
/// than its input a longer one must be.
const FIXED_LIMIT: (u64, f64) = (4096, 2.0);
/// A string that sorts after any id. An object with it as a field's name sorts after any other value.
const HIGHEST: &str = "\u{ffff}\u{10ffff}";

/// The error row for a group that was reduced from `input` bytes to `output`, if a node would refuse that.
pub fn row_for(index: &Index, input: usize, output: usize) -> Option<Vec<u8>> {
    let (settings, topology) = (index.caller.cluster().node_settings(), &index.topology);
    let has_settings = |node| topology.health(node).is_some_and(|health| health.version() >= Some([3, 5, 1]));
    let (threshold, ratio) = match topology.map.nodes.keys().any(has_settings) {
        true => (settings.reduce_threshold, settings.reduce_ratio),
        false => FIXED_LIMIT,
    };
    let reason = format!("Reduce output must shrink more rapidly: input size: {input} output size: {output}");
    (output as u64 > threshold && ratio * output as f64 > input as f64)
        .then(|| format!(r#"{{"key":null,"error":"reduce_overflow_error","reason":"{reason}"}}"#).into())
}

/// Finds the key of a shard's error row: that of its first map row after the group before.
///
/// Without the key, the other shards' values for that group would be taken for its whole result.
pub async fn key_after(
    index: &Index,
    copy: &Copy,
    params: &Params,
    before: Option<Place>,
) -> Result<Vec<u8>, Fault> {
    let (level, descending) = (params.group_level(), params.is("descending"));
    let mut asked = params.edit(&[
        ("group", None),
        ("group_level", None),
        ("reduce", Some("false")),
        ("limit", Some("1")),
    ]);
    if let Some(keys) = json::field(&params.body, "keys") {
        // Descending, a node goes through the keys of a map from the last, and of a reduce from the first.
        let rest = json::join("[", json::items(keys).skip(before.map_or(0, |place| place.rank + 1)), "]");
        asked = asked.edit(&[("descending", None)]);
        asked.body = json::with_fields(&asked.body, &[("keys", Some(&rest))]).into();
    } else if let Some(Place { mut key, .. }) = before {
        if !descending && key.starts_with(b"[") && json::items(&key).count() == level {
            let last = format!("{{\"{HIGHEST}\":0}}");
            key = json::join("[", json::items(&key).chain([last.as_bytes()]), "]");
        }
        let (key, id) = (String::from_utf8_lossy(&key), if descending { "" } else { HIGHEST });
        asked = asked.edit(&[
            ("start_key", None),
            ("start_key_doc_id", None),
            ("startkey", Some(&key)),
            ("startkey_docid", Some(id)),
        ]);
    }
    let reply = call(copy, &index.path(), &asked).bytes().await?;
    let first = json::items(json::field(&reply, "rows").unwrap_or_default()).next();
    let key = first.and_then(|row| json::field(row, "key"));
    let key = key.ok_or_else(|| Fault::Lost("a view changed while it was read".into()))?;
    Ok(group_key(key, level))
}

/// The part of a key that names its group at `group_level` `level`.
pub fn group_key(key: &[u8], level: usize) -> Vec<u8> {
    match level {
        0 => b"null".into(),
        _ if level == usize::MAX || !key.starts_with(b"[") => key.into(),
        _ => json::join("[", json::items(key).take(level), "]"),
    }
}
