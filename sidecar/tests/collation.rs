//! Our order of keys against orders recorded from real servers.

use std::cmp::Ordering;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_sidecar::collate::Collation;
use serde_json::Value;

/// The same JSON, with every character of its strings outside a few written as an escape.
fn escaped(value: &Value) -> String {
    match value {
        Value::String(text) => {
            format!("\"{}\"", text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect::<String>())
        }
        Value::Array(items) => format!("[ {} ]", items.iter().map(escaped).collect::<Vec<_>>().join(" , ")),
        other => other.to_string(),
    }
}

#[test]
fn recorded_orders_hold() {
    let data: Value = serde_json::from_str(include_str!("data/collation.json")).unwrap();
    for (name, collation) in [("couchdb", Collation::Icu), ("pouchdb", Collation::CodePoints)] {
        let groups = data[name].as_array().unwrap().iter().enumerate();
        let keys: Vec<(usize, &Value)> = groups
            .flat_map(|(rank, group)| group.as_array().unwrap().iter().map(move |key| (rank, key)))
            .collect();
        for ((x, a), (y, b)) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!(
                collation.compare(a.to_string().as_bytes(), b.to_string().as_bytes()),
                x.cmp(y),
                "{name}: {a} and {b}"
            );
            assert_eq!(
                collation.compare(escaped(a).as_bytes(), b.to_string().as_bytes()),
                x.cmp(y),
                "{name}: {a} and {b}"
            );
        }
    }
}

#[test]
fn raw_is_erlangs_order_and_numbers_compare_by_value() {
    let keys = [
        "-1e3",
        "2",
        "9007199254740992",
        "9007199254740993",
        "false",
        "null",
        "true",
        "{}",
        "[]",
        "\"B\"",
        "\"a\"",
    ];
    assert!(keys.is_sorted_by(|a, b| Collation::Raw.compare(a.as_bytes(), b.as_bytes()).is_lt()));
    assert_eq!(Collation::Icu.compare(b"[1.0]", b"[1]"), Ordering::Equal);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 5000, failure_persistence: None, ..Default::default() })]

    /// Escaped text never takes the short cut for plain characters.
    #[test]
    fn the_short_cut_agrees_with_the_collator(start in "[ -~é]{0,9}", a in "[ -~é\u{301}\t]{0,4}", b in "[ -~é\u{301}\t]{0,4}") {
        let (a, b) = (Value::from(start.clone() + &a), Value::from(start + &b));
        for collation in [Collation::Icu, Collation::CodePoints] {
            let slowly = collation.compare(escaped(&a).as_bytes(), escaped(&b).as_bytes());
            prop_assert_eq!(collation.compare(a.to_string().as_bytes(), b.to_string().as_bytes()), slowly);
        }
    }
}
