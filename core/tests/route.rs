//! Classifying requests, and carrying names through URIs intact.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_core::route::{Access, DbOp, Route, classify, may_name_other_id, one_copy_is_enough};
use sectional_core::{Map, uri};

fn doc(path: &str) -> (String, String, Option<String>) {
    match classify(path.as_bytes()) {
        Ok(Route::Db(db, DbOp::Doc { id, attachment })) => (db.to_string(), id.to_string(), attachment),
        other => panic!("{path} is {other:?}"),
    }
}

#[test]
fn parts_are_decoded_once() {
    assert_eq!(doc("/a%2Fb/x+y%2B%2541"), ("a/b".into(), "x y+%41".into(), None));
    assert_eq!(doc("/db/_design%2Fx"), doc("//db//_design/x/"));
    assert_eq!(doc("/db/100%").1, "100%");
    assert_eq!(doc("/db/d/a/b%20c").2.unwrap(), "a/b c");
    assert_eq!(doc("/db/a%2F..%2Fb").1, "a/../b");
}

#[test]
fn bad_paths_are_refused() {
    for (path, status) in [
        ("/db/../other/x", 400),
        ("/db/a%2F..%2F..%2Fother", 400),
        ("/db/%2e%2e", 400),
        ("/_utils/../db_00000000-ffffffff", 400),
        ("/./db/x", 400),
        ("/db/%ff", 400),
        ("/Db/x", 400),
        ("/db/_nothing", 400),
        ("/db/_local/a/file", 400),
        ("/db/_local%2Fa/file", 400),
        ("/db/_design/d/_search/s", 501),
        ("/_nginx/written", 404),
        (&format!("/db{}/x", "_00000000-ffffffff".repeat(4)), 508),
    ] {
        assert_eq!(classify(path.as_bytes()).unwrap_err().status, status, "{path}");
    }
}

#[test]
fn the_mount_is_taken_off_the_raw_target() {
    assert_eq!(uri::below_mount(b"/couch/db/a%2Fb?x=1", b"/couch/").unwrap(), b"/db/a%2Fb?x=1");
    assert_eq!(uri::below_mount(b"//%63ouch?x", b"/couch").unwrap(), b"?x");
    assert!(uri::below_mount(b"/other/../couch/db", b"/couch/").is_err());
    assert!(uri::below_mount(b"/couch%2Fdb/x", b"/couch/").is_err());
}

#[test]
fn only_requests_that_need_one_copy_go_direct() {
    let map = Map::parse(br#"{"shard_map": [[0, 1]], "nodes": [["a", 1], ["b", 1]]}"#).unwrap();
    for (db, id, access, query, direct) in [
        ("db", "x", Access::Read, "", true),
        ("db", "x", Access::Read, "r=2", false),
        ("db", "x", Access::Read, "%72=0", false),
        ("db", "x", Access::Write, "", false),
        ("db", "x", Access::Write, "rev=1-a&w=1", true),
        ("db", "x", Access::Write, "w=1&id=y", false),
        ("db", "_design/d", Access::Read, "", true),
        ("db", "_design/d", Access::Write, "w=1", false),
        ("db", "_local/l", Access::Read, "", false),
        ("_users", "x", Access::Write, "w=1", false),
    ] {
        let names = (&db.parse().unwrap(), &id.parse().unwrap());
        let got = one_copy_is_enough(&map, names, &map.default.shards[0], access, query.as_bytes());
        assert_eq!(got, direct, "{db}/{id}?{query}");
    }
    assert!(!may_name_other_id(br#"{"_id" : "x", "v": 1}"#, "x"));
    assert!(may_name_other_id(br#"{"_id": "xy"}"#, "x"));
    assert!(may_name_other_id(br#"{"\u005fid": "y"}"#, "x"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn ids_and_attachments_survive_the_trip(
        id in "(_design/)?[^_.][a-z/+%? #é日\\x00-\\x1f]{0,12}",
        attachment in proptest::option::of("[a-z/+%? é]{1,8}"),
    ) {
        let path = format!("/db{}", uri::doc_path(&id, attachment.as_deref()));
        prop_assert!(path.bytes().all(|byte| byte.is_ascii_graphic() && !b"+?#".contains(&byte)));
        prop_assert_eq!(doc(&path), ("db".into(), id, attachment));
    }

    #[test]
    fn any_bytes_get_a_route_or_a_refusal(path in proptest::collection::vec(
        prop_oneof![Just(b'/'), Just(b'%'), Just(b'_'), Just(b'.'), b'a'..=b'f', any::<u8>()], 0..40,
    )) {
        match classify(&path) {
            Ok(route) => prop_assert!(!route.describe().0.is_empty()),
            Err(refusal) => prop_assert!(refusal.status >= 400),
        }
    }
}

#[test]
fn only_replies_that_cannot_depend_on_the_user_are_the_same_for_all() {
    let map = sectional_core::Map::parse(br#"{"shard_map":[[0]],"nodes":[["a",1]]}"#).unwrap();
    let is_same = |path: &str| classify(path.as_bytes()).unwrap().is_same_for_all(&map);
    for path in ["/db/doc", "/db/doc/file", "/db/_all_docs", "/db/_design/d/_view/v", "/_all_dbs"] {
        assert!(is_same(path), "{path}");
    }
    for path in ["/db/_design/d/_show/s/doc", "/_users/a", "/_replicator/a", "/team%2F_users/a", "/_session"]
    {
        assert!(!is_same(path), "{path}");
    }
}
