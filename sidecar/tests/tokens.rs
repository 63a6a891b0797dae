//! Tokens and bookmarks: they read back, stay short, and those of format 1 stay readable.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_cluster::Position;
use sectional_core::Range;
use sectional_sidecar::changes::token::{Segment, Token};
use sectional_sidecar::find::bookmark::Bookmark;

/// Recorded from CouchDB 3.5.0.
const COUCH_SEQ: &str =
    "6-g1AAAABHeJzLYWBgYMxgTmHgzcvPy09JdcjLz8gvLskBCjMlMuSxMPwHgqwM5kS2XKAQu3GaZZqhgQG68iwA05wVlw";

fn token(positions: Vec<Position>) -> Token {
    let ranges = Range::ALL.divide(positions.len()).unwrap();
    Token(
        ranges
            .into_iter()
            .zip(positions)
            .map(|(range, position)| Segment {
                range,
                copy: sectional_core::hash(&range.to_string()),
                position,
            })
            .collect(),
    )
}

#[test]
fn format_1_stays_readable() {
    let expected = token(vec![
        Position::Number(300),
        Position::of(&COUCH_SEQ.into()),
        Position::Opaque("9-child".into()),
    ]);
    assert_eq!(expected.0[1].position.number(), Some(6));
    let stored = "315-AQAA1arVqgWo4tMqAKwCAADXSTTSAihsAAAAAWgDZAANbm9ub2RlQG5vaG9zdGwAAAACYQBuBAD_____amgDEWQADW5vbm9kZUBub2hvc3RqBgczZjlmMTAwAAMESJ0PAQc5LWNoaWxknU_w2w";
    assert_eq!(stored.parse(), Ok(expected));
    let bookmark = Bookmark::from_json(
        b"\"1q1bKSSwuUbKqVspOrVSyUoo2j1XSUcpMATJT8pOBzKLUMiDbUDdRqVZHqTgjsSilGKTaAAp006CAOCNqawE\"",
    )
    .unwrap()
    .unwrap();
    assert!(format!("{bookmark:?}").contains(r#"key: "[7]", id: "doc""#));
}

#[test]
fn sixty_four_busy_shards_fit_in_2000_characters() {
    let couch = Position::of(&COUCH_SEQ.into());
    let positions = (0..64u32).map(|at| {
        let Position::Couch(_, term) = &couch else { panic!("{couch:?}") };
        let uuid = format!("{:08x}", sectional_core::hash(&at.to_string()))[..7].into();
        Position::Couch(
            4_000_000_000 + u64::from(at) * 7_654_321,
            sectional_cluster::position::Term { uuid, frame: term.frame.clone() }.into(),
        )
    });
    let text = token(positions.collect()).to_string();
    assert!(text.len() < 2000, "{}", text.len());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn tokens_read_back_and_damage_is_noticed(numbers in proptest::collection::vec(1..u64::MAX >> 12, 1..300), at: proptest::sample::Index) {
        let position = |number: u64| if number.is_multiple_of(5) { Position::Opaque(format!("{number}-x")) } else { Position::Number(number) };
        let token = token(numbers.into_iter().map(position).collect());
        let text = token.to_string();
        prop_assert_eq!(text.parse(), Ok(token));
        let from = text.find('-').unwrap() + 1;
        let (mut damaged, at) = (text.clone().into_bytes(), from + at.index(text.len() - from));
        damaged[at] = if damaged[at] == b'A' { b'B' } else { b'A' };
        prop_assert!(String::from_utf8(damaged).unwrap().parse::<Token>().is_err());
    }
}
