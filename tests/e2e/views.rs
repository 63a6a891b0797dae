//! Views and `_all_docs`: random queries against a standalone node, reducers, and ETags.

pub mod collation;
pub mod edits;
pub mod parameters;

use fastrand::Rng;
use sectional_tests::{Behaviour, Link, Pair, Rig, needs_couchdb, query, wait};
use serde_json::{Value, json};

use crate::Bench;

sectional_tests::tests![
    random_queries_equal_a_standalone_nodes,
    repeated_keys_give_their_rows_again,
    pages_that_share_a_request_keep_their_own_answers,
    first_last_top_and_bottom_equal_a_standalone_nodes,
    distinct_keys_are_counted_across_shards,
    arrays_are_summed_item_by_item,
    raw_collation_is_merged_in_its_own_order,
    a_changed_design_document_holds_at_once,
    etags_hold_until_a_write,
    long_replies_come_whole_with_their_documents,
    strays_are_left_out,
];

fn random_key(random: &mut Rng, depth: usize) -> Value {
    const WORDS: [&str; 12] = ["a", "A", "aa", "b", "B", "é", "e", "Z", "_", "10", "李", "q\"\\"];
    match random.usize(..if depth < 2 { 9 } else { 6 }) {
        0 => [json!(null), json!(true), json!(false)][random.usize(..3)].clone(),
        1 => json!(random.i32(-3..12)),
        2 => json!(f64::from(random.i32(-2..3)) + 0.5),
        3..6 => json!(WORDS[random.usize(..WORDS.len())]),
        6 if depth == 0 => json!({ WORDS[random.usize(..3)]: random.u8(..2) }),
        _ => (0..random.usize(..3)).map(|_| random_key(random, depth + 1)).collect(),
    }
}

fn random_params(random: &mut Rng, mut key: impl FnMut(&mut Rng) -> Value, reduced: bool) -> Value {
    let mut params = json!({});
    let mut maybe = |random: &mut Rng, one_in: usize, name: &str, value: Value| {
        if random.usize(..one_in) == 0 {
            params[name] = value;
        }
    };
    let (limit, skip, first, second) = (random.usize(..12), random.usize(..9), key(random), key(random));
    let keys: Value = (0..random.usize(2..6))
        .map(|at| if at == 3 { first.clone() } else { key(random) })
        .chain([first.clone()])
        .collect();
    let with_keys = random.usize(..4) == 0;
    maybe(random, 2, "limit", limit.into());
    maybe(random, 3, "skip", skip.into());
    maybe(random, 3, "descending", true.into());
    if with_keys {
        maybe(random, 1, "keys", keys);
    } else if random.usize(..6) == 0 {
        maybe(random, 1, "key", first);
    } else {
        let spelling = random.usize(..2);
        maybe(random, 2, ["startkey", "start_key"][spelling], first);
        maybe(random, 3, ["endkey", "end_key"][spelling], second);
        maybe(random, 4, "inclusive_end", false.into());
    }
    match (reduced, with_keys || random.bool()) {
        (true, true) => maybe(random, 1, "group", true.into()),
        (true, false) => maybe(random, 2, "group_level", (limit % 3).into()),
        (false, _) => maybe(random, 3, "include_docs", true.into()),
    }
    params
}

fn id(random: &mut Rng) -> String {
    format!("{}{}", ["a", "B", "é", "c"][random.usize(..4)], random.usize(..30))
}

/// Fills a database with random documents and views of them, and returns the keys that they emit.
fn random_database(pair: &Pair, db: &str, q: usize, random: &mut Rng) -> Vec<Value> {
    let keys: Vec<Value> = (0..40).map(|_| random_key(random, 0)).collect();
    let ids: std::collections::BTreeSet<String> = (0..90).map(|_| id(random)).collect();
    let doc = |own: &String| json!({ "_id": own, "k": keys[random.usize(..40)], "j": keys[random.usize(..40)], "n": random.u8(..), "link": id(random) });
    let mut docs: Vec<Value> = ids.iter().map(doc).collect();
    let by_key = "function (doc) { emit(doc.k, doc.n); emit(doc.j, 1); }";
    let mean = "function (k, v, again) { return again ? {n: sum(v.map(function (x) { return x.n; })), s: sum(v.map(function (x) { return x.s; }))} : {n: v.length, s: sum(v)}; }";
    let mut views = json!({ "map": { "map": by_key }, "link": { "map": "function (doc) { emit(doc.k, doc.n % 2 ? {_id: doc.link} : null); }" } });
    for (name, reduce) in [("sum", "_sum"), ("count", "_count"), ("stats", "_stats"), ("mean", mean)] {
        views[name] = json!({ "map": by_key, "reduce": reduce });
    }
    docs.extend([json!({ "_id": "_design/d", "views": views }), json!({ "_id": "_design/other" })]);
    pair.database(db, &format!("?q={q}&n=1"), docs);
    keys
}

fn random_queries_equal_a_standalone_nodes() {
    let Bench { pair, .. } = &Bench::new();
    for (seed, q) in [(1, 1), (2, 3), (3, 8)] {
        let (random, db) = (&mut Rng::with_seed(seed), format!("/random{seed}"));
        let (keys, mut with_rows) = (random_database(pair, &db, q, random), 0);
        for _ in 0..150 {
            let view = ["_all_docs", "_all_docs", "map", "map", "link", "sum", "count", "stats", "mean"]
                [random.usize(..9)];
            let (path, mut params) = match view {
                "_all_docs" => {
                    (format!("{db}/_all_docs"), random_params(random, |random| id(random).into(), false))
                }
                _ => (
                    format!("{db}/_design/d/_view/{view}"),
                    random_params(
                        random,
                        |random| keys[random.usize(..40)].clone(),
                        !matches!(view, "map" | "link"),
                    ),
                ),
            };
            if view == "map" && params.get("startkey").is_some() && random.bool() {
                params["startkey_docid"] = id(random).into();
            }
            // A standalone node is no measure for repeated keys: it may sort their rows together.
            if view != "_all_docs"
                && let Some(keys) = params.get_mut("keys").and_then(Value::as_array_mut)
            {
                let mut seen = Vec::new();
                keys.retain(|key| {
                    !seen.contains(key) && {
                        seen.push(key.clone());
                        true
                    }
                });
            }
            let answer = if random.bool() {
                pair.same("GET", &format!("{path}{}", query(&params)), Value::Null)
            } else {
                pair.same("POST", &path, params)
            };
            assert!(answer["rows"].is_array() || answer["error"] == "query_parse_error", "{answer}");
            with_rows += usize::from(!answer["rows"][0].is_null());
        }
        assert!(with_rows > 50, "only {with_rows} queries gave rows");
    }
}

fn repeated_keys_give_their_rows_again() {
    let Bench { pair, .. } = &Bench::new();
    let db = "/repeated";
    let keys = random_database(pair, db, 3, &mut Rng::with_seed(2));
    for (view, options) in [("map", "?"), ("sum", "?group=true")] {
        let path = format!("{db}/_design/d/_view/{view}{options}");
        let asked = [&keys[2], &keys[1], &keys[2], &keys[2], &keys[5], &keys[1]];
        let expected: Vec<Value> = asked
            .iter()
            .flat_map(|key| {
                pair.reference.post(&path, json!({ "keys": [key] })).is(200)["rows"]
                    .as_array()
                    .unwrap()
                    .clone()
            })
            .collect();
        assert_eq!(pair.cluster.post(&path, json!({ "keys": asked })).is(200)["rows"], json!(expected));
        assert!(expected.len() >= 3, "{expected:?}");
    }
}

fn pages_that_share_a_request_keep_their_own_answers() {
    let rig = Rig::new(4);
    let links: Vec<Link> = rig.nodes[..3].iter().map(|node| Link::to(node.port)).collect();
    let urls: Vec<String> = links.iter().map(|link| link.url.clone()).collect();
    let proxy = rig.unstarted(&Rig::map(&urls, "")).started();
    let pair = Pair { reference: rig.nodes[3].client.clone(), cluster: proxy.client.clone() };
    random_database(&pair, "/random2", 3, &mut Rng::with_seed(2));
    let shared = || links.iter().map(|link| link.requests("/queries").len()).sum::<usize>();
    // Slow probes make the nodes count as busy.
    links.iter().for_each(|link| link.set(Behaviour::Slow("GET / ".into())));
    wait("pages share requests", || {
        pair.get("/random2/_design/d/_view/map?limit=1");
        shared() > 0
    });
    let client = |seed| {
        let random = &mut Rng::with_seed(seed);
        for _ in 0..20 {
            let view = ["map", "sum"][random.usize(..2)];
            let mut params = random_params(random, |random| random_key(random, 0), view == "sum");
            params.as_object_mut().unwrap().retain(|name, _| name != "keys" && name != "include_docs");
            params["limit"] = random.usize(..9).into();
            pair.same("GET", &format!("/random2/_design/d/_view/{view}{}", query(&params)), Value::Null);
            // CouchDB refuses this one with two replies, and no other request may get the second.
            pair.fails(
                "GET",
                "/random2/_design/d/_view/map?startkey=9&endkey=1&limit=1",
                Value::Null,
                "query_parse_error",
            );
        }
    };
    std::thread::scope(|scope| (0..6).for_each(|seed| drop(scope.spawn(move || client(seed)))));
    pair.both(|client| client.anonymous()).fails(
        "GET",
        "/random2/_design/d/_view/map?limit=1",
        Value::Null,
        "unauthorized",
    );
    assert!(shared() > 10);
}

/// A database `/words` whose `_design/d` has these views.
fn words(pair: &Pair, views: Value) {
    let words = ["é", "e\u{301}", "a", "B", "_"];
    let docs = (0..60).map(|n| json!({ "_id": format!("d{n}"), "n": n, "word": words[n % 5] }));
    pair.database("/words", "", docs.chain([json!({ "_id": "_design/d", "views": views })]).collect());
}

fn first_last_top_and_bottom_equal_a_standalone_nodes() {
    needs_couchdb((3, 5), "for these reducers");
    let Bench { pair, .. } = &Bench::new();
    let names = ["first", "last", "top_3", "bottom_4"];
    let map = "function (doc) { emit([doc.n % 3, doc.word], doc.n % 17); }";
    words(
        pair,
        names.iter().map(|name| (*name, json!({ "map": map, "reduce": format!("_{name}") }))).collect(),
    );
    for name in names {
        for options in ["", "group_level=1&group=true", "group_level=1&descending=true&skip=1&limit=1"] {
            pair.get(&format!("/words/_design/d/_view/{name}?{options}"));
        }
    }
    pair.ok_in("GET", "/words/_design/d/_view/first?group=true", b"", |view| {
        view["rows"].as_array().unwrap().iter().map(|row| row["value"].clone()).collect()
    });
}

fn distinct_keys_are_counted_across_shards() {
    let Bench { pair, .. } = &Bench::new();
    let map = "function (doc) { emit([doc.n % 3, doc.n % 7]); }";
    words(pair, json!({ "v": { "map": map, "reduce": "_approx_count_distinct" } }));
    for options in
        ["", "group_level=1", "group_level=1&descending=true&skip=1&limit=1", "startkey=[1]&endkey=[1,4]"]
    {
        pair.get(&format!("/words/_design/d/_view/v?{options}"));
    }
}

fn arrays_are_summed_item_by_item() {
    let Bench { pair, .. } = &Bench::new();
    words(
        pair,
        json!({ "v": { "map": "function (doc) { emit(doc.n % 2, [doc.n, 0.25]); }", "reduce": "_sum" } }),
    );
    pair.get("/words/_design/d/_view/v?group=true");
}

fn raw_collation_is_merged_in_its_own_order() {
    let Bench { pair, proxy, .. } = &Bench::new();
    let map = "function (doc) { emit([doc.word, null, doc.n, {}, []][doc.n % 5]); emit(doc.word); }";
    words(pair, json!({ "v": { "map": map, "options": { "collation": "raw" } } }));
    for options in [
        "",
        "stale=ok",
        "stable=true&update=lazy",
        "sorted=false",
        "update_seq=true",
        "include_docs=true&conflicts=true&attachments=true&limit=3",
    ] {
        pair.get(&format!("/words/_design/d/_view/v?{options}"));
    }
    let queries = json!({ "queries": [{ "limit": 2 }, { "keys": ["a", "_"], "skip": 1 }, { "descending": true, "limit": 1 }] });
    pair.ok("POST", "/words/_design/d/_view/v/queries", queries.clone());
    pair.ok("POST", "/words/_all_docs/queries", queries);
    pair.ok_in("GET", "/words/_design/d/_info", b"", |info| {
        json!([info["name"], info["view_index"]["signature"]])
    });
    assert_eq!(proxy.metric("sectional_disordered_rows_total"), 0.0);
}

fn a_changed_design_document_holds_at_once() {
    let Bench { proxy, .. } = &Bench::new();
    let client = &proxy.client;
    client.create("/changing?q=4");
    client.fill("/changing", "d", 30);
    let mut design = json!({});
    for (function, expected) in [("max", 29), ("min", 0)] {
        design["views"] = json!({ "v": { "map": "function (doc) { emit(1, doc.n); }", "reduce": format!("function (k, v) {{ return Math.{function}.apply(null, v); }}") } });
        design["_rev"] = client.put("/changing/_design/d", design.clone()).rev().into();
        assert_eq!(client.get("/changing/_design/d/_view/v").is(200)["rows"][0]["value"], expected);
    }
    let foreign = json!({ "_id": "_design/e", "_rev": format!("1-{}", "a".repeat(32)), "language": "python", "views": { "v": { "map": "", "reduce": "def f(): pass" } } });
    client.post("/changing/_bulk_docs", json!({ "docs": [foreign], "new_edits": false })).is(201);
    assert!(client.get("/changing/_design/e/_view/v").is(501)["reason"].to_string().contains("python"));
}

fn etags_hold_until_a_write() {
    let Bench { proxy, .. } = &Bench::new();
    let client = &proxy.client.with("accept-encoding", "gzip");
    proxy.client.create("/tagged?q=3");
    proxy.client.fill("/tagged", "d", 60);
    client
        .put("/tagged/_design/d", json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } } }))
        .is(201);
    for (at, path) in ["_all_docs", "_all_docs?limit=100", "_design/d/_view/v", "_design/d/_view/v?limit=50"]
        .map(|path| format!("/tagged/{path}"))
        .iter()
        .enumerate()
    {
        let first = client.get(path);
        assert!(
            first.header("content-encoding") == "gzip" && first.header("etag").starts_with("W/"),
            "{:?}",
            first.headers
        );
        let again = client.with("if-none-match", first.header("etag"));
        assert_eq!(again.get(path).status, 304);
        client.put(&format!("/tagged/new{at}"), json!({ "n": -1 })).is(201);
        assert_eq!(again.get(path).status, 200);
    }
}

fn long_replies_come_whole_with_their_documents() {
    let Bench { pair, .. } = &Bench::new();
    let doc = |n: usize| json!({ "_id": format!("d{n}"), "n": n * 7919 % 1000, "pad": "x".repeat(900) });
    let design = json!({ "_id": "_design/d", "views": { "v": { "map": "function (doc) { emit(doc.n, {_id: 'd' + doc.n}); }" } } });
    pair.database("/long", "?q=8&n=1", (0..1000).map(doc).chain([design]).collect());
    for path in [
        "_all_docs?include_docs=true",
        "_all_docs?include_docs=true&skip=400&limit=300",
        "_design/d/_view/v?include_docs=true",
        "_design/d/_view/v?include_docs=true&skip=700",
    ] {
        assert!(pair.get(&format!("/long/{path}"))["rows"].as_array().unwrap().len() >= 300);
    }
}

fn strays_are_left_out() {
    let Bench { proxy, rig, .. } = &Bench::new();
    proxy.client.create("/strays?q=2&n=1");
    proxy.client.fill("/strays", "d", 10);
    let wrong = proxy.map().databases["strays"].shards[1].clone();
    let node = rig.nodes.iter().find(|node| node.name == *wrong.copies[0]).unwrap();
    let id = crate::id_in_first_shard(proxy, "strays", "a");
    node.client.put(&format!("/strays_{}/{id}", wrong.range), json!({})).is(201);
    let listed = proxy.client.get("/strays/_all_docs").is(200);
    assert_eq!((&listed["total_rows"], listed["rows"].as_array().unwrap().len()), (&json!(10), 10));
    let (passed, report) = proxy.cli(&["verify", "strays"]);
    assert!(!passed && report.contains(&format!("\"{id}\" belongs in 00000000-7fffffff")), "{report}");
    proxy.ok(&["verify", "strays", "--repair"]);
    proxy.client.get(&format!("/strays/{id}")).is(200);
}
