//! Our order of keys against orders recorded from real servers.

use std::cmp::Ordering;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_icu::{Library, Strength};
use sectional_sidecar::collate::{Collation, Strings};
use serde_json::Value;

static LIBRARY: LazyLock<Library> = LazyLock::new(|| Library::newest(None).expect("the system's ICU"));
static STRINGS: LazyLock<Strings> = LazyLock::new(|| Strings::new(Some(*LIBRARY), [].into()));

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
    for (name, collation) in [("couchdb", Collation::Icu(&STRINGS)), ("pouchdb", Collation::CodePoints)] {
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
    assert_eq!(Collation::Icu(&STRINGS).compare(b"[1.0]", b"[1]"), Ordering::Equal);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 5000, failure_persistence: None, ..Default::default() })]

    /// Escaped text never takes the short cut for plain characters.
    #[test]
    fn the_short_cut_agrees_with_the_collator(start in "[ -~é]{0,9}", a in "[ -~é\u{301}\t]{0,4}", b in "[ -~é\u{301}\t]{0,4}") {
        let (a, b) = (Value::from(start.clone() + &a), Value::from(start + &b));
        for collation in [Collation::Icu(&STRINGS), Collation::CodePoints] {
            let slowly = collation.compare(escaped(&a).as_bytes(), escaped(&b).as_bytes());
            prop_assert_eq!(collation.compare(a.to_string().as_bytes(), b.to_string().as_bytes()), slowly);
        }
    }

    /// The alphabets have letters that contract, expand, swap places or count only as accents.
    #[test]
    fn the_short_cut_for_other_scripts_agrees_with_the_library(texts in prop_oneof![
        Just("иИйЙеёїіґг\u{306}\u{308} -’"), Just("αάΑσςΣιϊΐ\u{301}·"), Just("lL·ŀßsæaeǆdž\u{30c}’'"), Just("اآأإبةتیي\u{64e}\u{653}\u{654}\u{200c}ـ"),
        Just("เแโกขาำํ่้"), Just("かがカガーゝっつ\u{3099}東京"), Just("कक़खाि़्ंेो"), Just("가각간\u{1100}\u{1161}\u{11a8}"), Just("கொெோாௗள"),
    ].prop_flat_map(|letters| {
        prop::array::uniform3(prop::collection::vec(prop::sample::select(Vec::from_iter(letters.chars())), 0..4))
    })) {
        let [a, b] = [1, 2].map(|at| String::from_iter(texts[0].iter().chain(&texts[at])));
        let wanted = LIBRARY.collator(Strength::Tertiary).unwrap().compare(a.as_bytes(), b.as_bytes());
        let [a, b] = [a, b].map(|text| Value::from(text).to_string());
        prop_assert_eq!(Collation::Icu(&STRINGS).compare(a.as_bytes(), b.as_bytes()), wanted, "{} and {}", a, b);
    }
}
