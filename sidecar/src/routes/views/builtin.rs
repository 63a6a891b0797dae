//! Combining the shards' results of CouchDB's built-in reducers, in the order of the shards.

use std::collections::BTreeMap;

use sectional_cluster::json;
use sectional_core::Refusal;

use crate::collate::Collation;

/// Deeper sums are refused, so that the recursion here is bounded.
const MAX_DEPTH: usize = 100;

/// Adds two JSON numbers. Erlang's integers have no limit, so integers are added as `i128` while they fit.
fn add_numbers(a: &[u8], b: &[u8]) -> Option<Vec<u8>> {
    let (a, b) = (str::from_utf8(a).ok()?, str::from_utf8(b).ok()?);
    let whole = a.parse::<i128>().ok().zip(b.parse().ok()).and_then(|(a, b)| a.checked_add(b));
    let float = || serde_json::Number::from_f64(a.parse::<f64>().ok()? + b.parse::<f64>().ok()?);
    Some(whole.map(|sum| sum.to_string()).or_else(|| Some(float()?.to_string()))?.into())
}

/// Adds numbers, arrays item by item, and objects field by field. A number counts as an array of one.
fn add(a: &[u8], b: &[u8], depth: usize) -> Option<Vec<u8>> {
    fn list(value: &[u8]) -> Vec<&[u8]> {
        if value.starts_with(b"[") { json::items(value).collect() } else { vec![value] }
    }
    match (a.first()?, b.first()?) {
        _ if depth > MAX_DEPTH => None,
        (b'{', b'{') => {
            let mut fields: BTreeMap<&[u8], Vec<u8>> =
                json::fields(a).map(|(name, value)| (name, value.into())).collect();
            for (name, value) in json::fields(b) {
                let total =
                    fields.get(name).map_or(Some(value.into()), |so_far| add(so_far, value, depth + 1))?;
                fields.insert(name, total);
            }
            Some(json::join("{", fields.iter().map(|(name, value)| [name, &b":"[..], value].concat()), "}"))
        }
        (b'[', _) | (_, b'[') => {
            let (a, b) = (list(a), list(b));
            let item = |at: usize| match (a.get(at), b.get(at)) {
                (Some(a), Some(b)) => add(a, b, depth + 1),
                (a, b) => a.or(b).map(|only| only.to_vec()),
            };
            Some(json::join("[", (0..a.len().max(b.len())).map(item).collect::<Option<Vec<_>>>()?, "]"))
        }
        _ => add_numbers(a, b),
    }
}

/// Combines values in turn. As in CouchDB, an error becomes the group's value.
fn fold(values: &[Vec<u8>], combine: impl Fn(&[u8], &[u8]) -> Option<Vec<u8>>) -> Vec<u8> {
    let is_error = |value: &&Vec<u8>| {
        json::text_field(value, "error").is_some() && json::field(value, "reason").is_some()
    };
    if let Some(error) = values.iter().find(is_error) {
        return error.clone();
    }
    let mut total = values.first().cloned().unwrap_or_default();
    for value in values.iter().skip(1) {
        let Some(combined) = combine(&total, value) else {
            let head = br#"{"error":"builtin_reduce_error","reason":"The shards' values are of kinds that cannot be combined.","caused_by":"#;
            return [head, &value[..], b"}"].concat();
        };
        total = combined;
    }
    total
}

pub fn sum(values: &[Vec<u8>]) -> Vec<u8> {
    fold(values, |a, b| add(a, b, 0))
}

pub fn stats(values: &[Vec<u8>]) -> Vec<u8> {
    fn of_objects(a: &[u8], b: &[u8]) -> Option<Vec<u8>> {
        let field = |(name, ours): (&[u8], &[u8])| {
            let theirs = json::field(b, &json::text(name)?)?;
            let less = Collation::CodePoints.compare(theirs, ours).is_lt();
            let value = match name {
                // PouchDB has no answer for some of these when the values are arrays.
                _ if ours == b"null" || theirs == b"null" => b"null".into(),
                b"\"min\"" => if less { theirs } else { ours }.into(),
                b"\"max\"" => if less { ours } else { theirs }.into(),
                _ => add(ours, theirs, 0)?,
            };
            Some([name, b":", &value].concat())
        };
        a.starts_with(b"{").then_some(())?;
        Some(json::join("{", json::fields(a).map(field).collect::<Option<Vec<_>>>()?, "}"))
    }
    let combine = |a: &[u8], b: &[u8]| {
        if !a.starts_with(b"[") {
            return of_objects(a, b);
        }
        (json::items(a).count() == json::items(b).count()).then_some(())?;
        Some(json::join(
            "[",
            json::items(a).zip(json::items(b)).map(|(a, b)| of_objects(a, b)).collect::<Option<Vec<_>>>()?,
            "]",
        ))
    };
    fold(values, combine)
}

/// `_top_N` and `_bottom_N`: the most extreme distinct values.
pub fn extremes(
    values: &[Vec<u8>],
    count: usize,
    top: bool,
    collation: Collation,
) -> Result<Vec<u8>, Refusal> {
    let mut all: Vec<&[u8]> = values.iter().flat_map(|list| json::items(list)).collect();
    all.iter().try_for_each(|value| collation.check(value))?;
    all.sort_by(|a, b| if top { collation.compare(b, a) } else { collation.compare(a, b) });
    all.dedup_by(|a, b| collation.compare(a, b).is_eq());
    Ok(json::join("[", all.into_iter().take(count), "]"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(reducer: fn(&[Vec<u8>]) -> Vec<u8>, values: &[&str]) -> String {
        String::from_utf8(reducer(&values.iter().map(|value| value.as_bytes().to_vec()).collect::<Vec<_>>()))
            .unwrap()
    }

    #[test]
    fn sums_keep_integers_whole_and_shapes_as_couchdb_does() {
        assert_eq!(run(sum, &["9007199254740993", "18446744073709551616"]), "18455751272964292609");
        assert_eq!(run(sum, &["1", "[1,2.5]", "[1]"]), "[3,2.5]");
        assert_eq!(
            run(sum, &[r#"{"b":1,"a":{"x":[1]}}"#, r#"{"a":{"x":2},"c":0.5}"#]),
            r#"{"a":{"x":[3]},"b":1,"c":0.5}"#
        );
        assert!(run(sum, &["1", "{}"]).contains("builtin_reduce_error"));
    }

    #[test]
    fn stats_combine_field_by_field() {
        let parts = [
            r#"[{"sum":3,"count":2,"min":1,"max":2,"sumsqr":5}]"#,
            r#"[{"sum":-1,"count":1,"min":-1,"max":-1,"sumsqr":1}]"#,
        ];
        assert_eq!(run(stats, &parts), r#"[{"sum":2,"count":3,"min":-1,"max":2,"sumsqr":6}]"#);
    }
}
