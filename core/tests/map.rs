//! Reading, checking and writing maps, and placing ids.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_core::{DbName, Layout, Map, Quorum, Range, Shard, Suffix};
use serde_json::{Value, json};

const LOUNGE: &str =
    r#"{"shard_map": [[0, 1], [1, 0]], "nodes": [["10.0.0.1", 5984], ["db.example", 5984]]}"#;

fn parse(text: &str) -> Map {
    Map::parse(text.as_bytes()).unwrap()
}

fn error(text: &str) -> String {
    Map::parse(text.as_bytes()).unwrap_err().to_string()
}

fn even(q: usize) -> Layout {
    let shard = |range| Shard::new(range, vec!["a".parse().unwrap()]);
    Layout::new(Range::ALL.divide(q).unwrap().into_iter().map(shard).collect())
}

fn full(shards: Value) -> String {
    json!({"format": 1, "version": 1, "nodes": {"a": {"url": "http://a:1"}}, "shards": shards}).to_string()
}

#[test]
fn placement_equals_couchdb() {
    let data: Value = serde_json::from_str(include_str!("data/placement.json")).unwrap();
    for (q, ranges) in data["ranges"].as_object().unwrap() {
        assert_eq!(&json!(Range::ALL.divide(q.parse().unwrap())), ranges);
    }
    for (id, homes) in data["ids"].as_object().unwrap() {
        for (q, range) in homes.as_object().unwrap() {
            assert_eq!(&json!(even(q.parse().unwrap()).home(id).range), range, "{id} at q={q}");
        }
    }
    let partitioned = Layout { partitioned: true, ..even(16) };
    for (id, range) in data["partitioned_q16"].as_object().unwrap() {
        assert_eq!(&json!(partitioned.home(id).range), range, "{id}");
    }
}

#[test]
fn lounge_means_one_copy_for_reads_and_a_majority_for_writes() {
    let map = parse(LOUNGE);
    assert_eq!((map.r, map.w, map.version), (Quorum::Count(1), Quorum::Majority, 0));
    let alone = |text: &str| Map::parse_with(text.as_bytes(), Quorum::Count(1)).unwrap().w;
    assert_eq!([LOUNGE, &map.to_json()].map(alone), [Quorum::Count(1), Quorum::Majority]);
    assert_eq!(
        json!(map.default.shards[1]),
        json!({"range": "80000000-ffffffff", "copies": ["node1", "node0"]})
    );
    assert_eq!(parse(&map.to_json()), map);
}

#[test]
fn format_1_stays_readable() {
    let map = parse(include_str!("data/map-format-1.json"));
    let db: DbName = "a/b".parse().unwrap();
    assert_eq!(
        map.copy_name(&db, map.layout(&db, None).home("x").range, Suffix::NONE),
        "a/b_80000000-ffffffff"
    );
    assert!(map.layout(&"events".parse().unwrap(), None).partitioned);
    assert_eq!(map.to_json(), include_str!("data/map-format-1.json"));
    // The uuid derived for a file that has none must never change: stored names and replication ids use it.
    assert_eq!(parse(LOUNGE).uuid, "c8da1399c9427571cbeade49ca72b8a1");
}

#[test]
fn files_load_as_people_save_them() {
    let messy = "# shards\r\n{ /* two */ \"shard_map\": [[0, 1,], [\"1\", 0],], // nodes\r\n\
                 \"nodes\":\u{a0}[[\"10.0.0.1\", \"5984\"], [\" DB.example \", 5984]],}\r\n";
    let utf16 = |bom: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("{bom}{messy}").encode_utf16().flat_map(bytes).collect()
    };
    for bytes in [
        messy.as_bytes().to_vec(),
        format!("\u{feff}{messy}").into_bytes(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
    ] {
        assert_eq!(Map::parse(&bytes).unwrap(), parse(LOUNGE));
    }
    for bytes in [utf16("", u16::to_le_bytes), b"# caf\xe9".into(), b"\x1f\x8b\x08\0".into()] {
        assert_eq!(
            Map::parse(&bytes).unwrap_err().to_string(),
            "line 1: the text is not UTF-8; save the file as UTF-8"
        );
    }
    let map = parse(r#"{"shard_map": [[0, 1]], "nodes": [["::1", 1], ["[::1]", 2]]}"#);
    let urls: Vec<_> = map.nodes.values().map(|node| node.url.to_string()).collect();
    assert_eq!(urls, ["http://[::1]:1", "http://[::1]:2"]);
}

#[test]
fn errors_name_the_place_and_the_cause() {
    let shard = |range: &str| json!({"range": range, "copies": ["a"]});
    let whole = full(json!([shard("00000000-ffffffff")]));
    for (text, expected) in [
        (LOUNGE.replace("[1, 0]", "[1, 2]"), "shard_map[1][1]: node index 2 is out of range"),
        (LOUNGE.replace("[1, 0]", "[1, 0.0]"), "shard_map[1][1]: node index 0.0 is not a whole number"),
        (LOUNGE.replace("[1, 0]", "[1, 1]"), "shard_map[1]: node \"node1\" is listed twice"),
        (LOUNGE.replace("[1, 0]", "[]"), "shard_map[1]: range 80000000-ffffffff has no copy"),
        (LOUNGE.replace("{", "{\n\"colour\": 1,"), "line 2, column 8: unknown key `colour`"),
        (LOUNGE.replace("5984]]", "99999]]"), "nodes[1]: \"99999\" is not a port"),
        (LOUNGE.replace("db.example", "10.0.0.1"), "is also the address of node node0"),
        (LOUNGE.replace('"', "\u{201c}"), "line 1: JSON needs straight double quotes"),
        (LOUNGE[..30].to_string(), "the file ends too early"),
        (String::new(), "the file is empty"),
        (full(json!([shard("00000000-0fffffff")])), "shards: gap: no range covers 10000000-ffffffff"),
        (full(json!([shard("00000001-ffffffff")])), "shards[0]: gap: no range covers 00000000-00000000"),
        (full(json!([shard("00000000-8fffffff"), shard("80000000-ffffffff")])), "shards[1]: overlap"),
        (whole.replace("http://", "http://me:secret@"), "holds no login"),
        (whole.replace("[\"a\"]", "[\"b\"]"), "shards[0]: unknown node \"b\""),
        (whole.replace("\"format\":1", "\"format\":3"), "reads formats 1, 2, 4 and 5, not 3"),
        (
            whole.replace("\"format\":1", "\"format\":null"),
            "format: this Sectional reads formats 1, 2, 4 and 5, not null",
        ),
        (whole.replace("\"nodes\":{", "\"nodes\":{\"a\":{\"url\":\"http://b\"},"), "\"a\" is listed twice"),
    ] {
        let message = error(&text);
        assert!(message.contains(expected) && !message.contains("secret"), "{message}");
    }
}

#[test]
fn shortened_names_never_change() {
    let name = parse(LOUNGE).copy_name(
        &"c".repeat(238).parse().unwrap(),
        "00000000-7fffffff".parse().unwrap(),
        Suffix::NONE,
    );
    assert_eq!(name, "c".repeat(64) + "$639cff2649af6a01f24a91e8853c1c731385a7e0_00000000+7fffffff");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_hash_has_exactly_one_shard(q in 1..=4096usize, hash: u32) {
        let layout = even(q);
        let holders: Vec<_> = (0..q).filter(|at| layout.shards[*at].range.contains(hash)).collect();
        prop_assert_eq!(holders, [layout.index_of(hash)]);
    }

    #[test]
    fn ranges_read_back(a: u32, b: u32) {
        let range = Range::new(a.min(b), a.max(b)).unwrap();
        prop_assert_eq!(range.to_string(), format!("{:08x}-{:08x}", a.min(b), a.max(b)));
        prop_assert_eq!(range.to_string().parse(), Ok(range));
    }

    #[test]
    fn copy_names_read_back(
        db in "[a-z][a-z0-9_$()+/-]{0,30}(_00000000-ffffffff)?(_0000002a)?",
        lounge: bool,
        suffix in prop_oneof![Just(0), any::<u32>()].prop_map(Suffix),
    ) {
        let mut map = parse(LOUNGE);
        if lounge {
            map.shard_name = "shards/{range}/{db}".parse().unwrap();
        }
        let (db, range) = (db.parse::<DbName>().unwrap(), map.default.shards[1].range);
        let (name, mut encoded) = (map.copy_name(&db, range, suffix), Vec::new());
        map.push_copy_name(&mut encoded, &db, range, suffix);
        prop_assert_eq!(sectional_core::uri::decode(&encoded).unwrap(), name.as_str());
        prop_assert_eq!(map.parse_copy_name(&name), Some((db, range, suffix)));
    }

    #[test]
    fn only_a_name_that_is_too_long_for_a_node_is_shortened(db in "[a-z][a-z0-9$+-]{200,237}", suffix in (0..2u32).prop_map(Suffix)) {
        let (map, db) = (parse(LOUNGE), db.parse::<DbName>().unwrap());
        let range = map.default.shards[1].range;
        let (name, mut encoded) = (map.copy_name(&db, range, suffix), Vec::new());
        map.push_copy_name(&mut encoded, &db, range, suffix);
        prop_assert_eq!(sectional_core::uri::decode(&encoded).unwrap(), name.as_str());
        let whole = format!("{db}_{range}{}", if suffix.is_none() { "" } else { "_00000001" });
        if whole.len() <= 238 {
            prop_assert_eq!(name, whole);
        } else {
            prop_assert!(name.len() < 140 && name.parse::<DbName>().is_ok());
            prop_assert_eq!((map.parse_copy_name(&name), map.parse_shortened_name(&name)), (None, Some((&db[..64], range, suffix))));
        }
    }

    #[test]
    fn a_damaged_file_is_refused_or_sound(at in 0..LOUNGE.len(), byte: u8) {
        let mut bytes = LOUNGE.as_bytes().to_vec();
        bytes[at] = byte;
        match Map::parse(&bytes) {
            Ok(map) => prop_assert_eq!(parse(&map.to_json()), map),
            Err(error) => prop_assert!(!error.place.is_empty() && !error.cause.is_empty()),
        }
    }
}

#[test]
fn groups_place_a_database_by_its_name_and_shape() {
    let text = r#"{"format": 5, "version": 3, "nodes": {"a": {"url": "http://a"}, "b": {"url": "http://b"}, "c": {"url": "http://c"}},
        "shards": [{"range": "00000000-ffffffff", "copies": ["a"]}],
        "groups": [["a"], ["b"], ["c"]], "moved_groups": [{"through": "m", "groups": [["c", "a"]]}]}"#;
    let map = Map::parse(text.as_bytes()).unwrap();
    assert_eq!(Map::parse(map.to_json().as_bytes()).unwrap(), map);
    let nodes = |db: &str, q| {
        let layout = map.layout(&db.parse().unwrap(), sectional_core::Shape::new(q, false));
        Vec::from_iter(layout.shards.iter().map(|shard| shard.copies.join("")))
    };
    // The CRC32 of "orders" is 0xe52ffdee, which is 2 modulo 3.
    assert_eq!(
        [nodes("orders", 4), nodes("orders", 0), nodes("m", 1)],
        [vec!["c", "a", "b", "c"], vec!["a"], vec!["ca"]]
    );
    for (old, new, fault) in [
        (r#"["b"]"#, r#"["d"]"#, "groups[1]: unknown node \"d\""),
        (r#"["b"]"#, "[]", "groups[1]: the group has no node"),
        (
            r#"["c", "a"]"#,
            r#"["c", "c"]"#,
            "moved_groups[0].groups[0]: node \"c\" is listed twice in one shard",
        ),
        (r#""groups": [["a"], ["b"], ["c"]],"#, "", "moved_groups: the key \"groups\" is missing"),
    ] {
        assert_eq!(Map::parse(text.replace(old, new).as_bytes()).unwrap_err().to_string(), fault);
    }
}
