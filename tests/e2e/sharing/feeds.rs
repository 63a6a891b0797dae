//! Feeds that come from memory are those of a node.

use sectional_tests::{Client, Pair, wait};
use serde_json::{Value, json};

use super::{Setup, shared};
use crate::Bench;

sectional_tests::tests![
    generated_selectors_match_as_on_a_node,
    a_feed_is_right_after_a_purge_a_split_and_a_new_life,
    waiting_feeds_hold_no_connection_and_miss_nothing,
    a_change_wakes_only_the_feeds_that_select_it,
];

/// Values that are equal, or nearly so, in ways that their text does not show.
fn value(random: &mut fastrand::Rng) -> Value {
    let all = json!([
        "a", "A", "b", "", "é", "e\u{301}", "a\u{1}", "1", 1, 1.0, 2, -0.0, 0, 1e3, 1000, true, false, null
    ]);
    all[random.usize(..18)].clone()
}

fn field(random: &mut fastrand::Rng, depth: u32) -> Value {
    match random.u32(..8) {
        0 if depth > 0 => Vec::from_iter((0..random.u32(..3)).map(|_| field(random, depth - 1))).into(),
        1 | 2 if depth > 0 => json!({ "x": field(random, depth - 1) }),
        _ => value(random),
    }
}

/// Conflicting leaves, some of them deleted.
fn revisions(random: &mut fastrand::Rng, id: usize, generation: u32) -> Vec<Value> {
    let leaf = |random: &mut fastrand::Rng| {
        let mut doc =
            json!({ "_id": format!("d{id}"), "_rev": format!("{generation}-{:032x}", random.u128(..)) });
        for name in ["a", "b"] {
            if random.u32(..5) > 0 {
                doc[name] = field(random, 2);
            }
        }
        doc["_deleted"] = (random.u32(..4) == 0).into();
        doc
    };
    Vec::from_iter((0..random.u32(1..4)).map(|_| leaf(random)))
}

fn selector(random: &mut fastrand::Rng, depth: u32) -> Value {
    let path = ["a", "a", "b", "a.x"][random.usize(..4)];
    match random.u32(..if depth > 0 { 9 } else { 6 }) {
        0 | 1 => json!({ path: value(random) }),
        2 => json!({ path: { "$eq": value(random) } }),
        3 | 4 => json!({ path: { "$in": [value(random), value(random), value(random)] } }),
        5 => [json!({ "_deleted": true }), json!({ "_id": { "$in": ["d1", "D2", 3] } })][random.usize(..2)]
            .clone(),
        6 => json!({ "$and": [selector(random, depth - 1), selector(random, depth - 1)] }),
        _ => json!({ "$or": [selector(random, depth - 1), selector(random, depth - 1)] }),
    }
}

/// A feed's rows without their `seq`, read in pages and sorted.
fn rows(client: &Client, path: &str, body: &Value) -> Vec<String> {
    let (mut since, mut all) = ("0".to_string(), Vec::new());
    loop {
        let page = client.post(&format!("{path}&limit=40&since={since}"), body.clone()).is(200);
        let rows = page["results"].as_array().unwrap();
        all.extend(rows.iter().map(|row| json!([row["id"], row["changes"], row["deleted"]]).to_string()));
        since = page["last_seq"].as_str().unwrap().into();
        if rows.len() < 40 {
            all.sort();
            return all;
        }
    }
}

fn a_change_wakes_only_the_feeds_that_select_it() {
    let setup = Setup::with(2, &[]);
    let (ann, proxy) = (setup.with_cookie("ann"), &setup.proxy);
    let path = |feed: &str, ids: &str| {
        let ids = sectional_tests::encode(&json!([ids]).to_string());
        format!("/db/_changes?feed=continuous&since=now&filter=_doc_ids&doc_ids={ids}&{feed}")
    };
    let poll = |owner: usize| {
        let path = "/db/_changes?feed=longpoll&since=now&filter=_selector&heartbeat=true";
        ann.post(path, json!({ "selector": { "owner": owner } })).is(200)["results"][0]["id"].clone()
    };
    let reads = || shared(proxy, "changes", "memory") + shared(proxy, "changes", "node");
    setup.until_remembered(&ann);
    std::thread::scope(|scope| {
        let polls = Vec::from_iter((0..20).map(|owner| scope.spawn(move || poll(owner))));
        wait("all wait", || proxy.metric("sectional_open_feeds") == 20.0);
        wait("changes for nobody cost no feed a read", || {
            let before = reads();
            (0..5).for_each(|_| drop(ann.post("/db", json!({ "owner": "nobody" })).is(201)));
            reads() == before
        });
        for (owner, poll) in polls.into_iter().enumerate() {
            ann.put(&format!("/db/for{owner}"), json!({ "owner": owner as f64 })).is(201);
            assert_eq!(poll.join().unwrap(), format!("for{owner}"));
        }
    });
    wait("a feed ends after the changes that it slept through", || {
        let mut feed = ann.lines(&path("timeout=1500", "none"));
        ann.post("/db", json!({})).is(201);
        let end: Value = serde_json::from_str(&feed.next().unwrap()).unwrap();
        ann.changes("/db", end["last_seq"].as_str().unwrap()).0.is_empty()
    });
}

fn generated_selectors_match_as_on_a_node() {
    let Bench { pair: Pair { reference, cluster }, proxy, .. } = &Bench::new();
    let (mut random, mut matches) = (fastrand::Rng::with_seed(7), 0);
    [reference, cluster].into_iter().for_each(|client| client.create("/db"));
    for (generation, ids) in [(1, 0..80), (2, 60..100)] {
        let docs = Vec::from_iter(ids.flat_map(|id| revisions(&mut random, id, generation)));
        for client in [reference, cluster] {
            client.post("/db/_bulk_docs", json!({ "new_edits": false, "docs": docs })).is(201);
        }
        for round in 0..120 {
            let (filter, body) = match round % 20 {
                0 => ("", json!({})),
                1 => ("&filter=_doc_ids", json!({ "doc_ids": ["d1", "d70", "none"] })),
                _ => ("&filter=_selector", json!({ "selector": selector(&mut random, 2) })),
            };
            let path = format!(
                "/db/_changes?style={}{filter}",
                if random.bool() { "all_docs" } else { "main_only" }
            );
            let wanted = rows(reference, &path, &body);
            assert_eq!(rows(cluster, &path, &body), wanted, "{path} {body}");
            matches += wanted.len();
        }
    }
    assert!(matches > 2000 && shared(proxy, "changes", "memory") > 100.0, "{matches}");
}

fn a_feed_is_right_after_a_purge_a_split_and_a_new_life() {
    let Setup { proxy, .. } = &Setup::with(2, &[]);
    let admin = &proxy.client;
    let is_right = |count: usize| {
        wait("the feed comes from memory", || {
            let before = shared(proxy, "changes", "memory");
            let (ids, end) = admin.changes("/db", "0");
            assert_eq!((ids.len(), admin.changes("/db", &end).0.len()), (count, 0));
            assert_eq!(admin.get("/db").is(200)["doc_count"], count);
            shared(proxy, "changes", "memory") > before + 1.0
        });
    };
    is_right(20);
    let rev = admin.get("/db/d00001").is(200)["_rev"].clone();
    let fetch = || {
        admin.post("/db/_bulk_get", json!({ "docs": [{ "id": "d00001", "rev": rev }] })).is(200)["results"][0]
            ["docs"][0]
            .clone()
    };
    assert_eq!(fetch()["ok"]["n"], 1);
    admin.post("/db/_purge", json!({ "d00001": [rev] })).is(201);
    assert_eq!(fetch()["error"]["error"], "not_found");
    is_right(19);
    let (_, since) = admin.changes("/db", "0");
    proxy.ok(&["split", "db", "00000000-7fffffff", "--yes"]);
    admin.fill("/db", "e", 5);
    is_right(24);
    assert!(admin.changes("/db", &since).0.iter().filter(|id| id.starts_with('e')).count() == 5);
    admin.delete("/db").is(200);
    admin.create("/db");
    admin.fill("/db", "f", 3);
    is_right(3);
}

fn waiting_feeds_hold_no_connection_and_miss_nothing() {
    let setup @ Setup { proxy, links, rig } = &Setup::with(2, &[]);
    let [ann, bob] = ["ann", "bob"].map(|name| setup.with_cookie(name));
    let path = "/db/_changes?feed=continuous&since=now&timeout=60000";
    let mut feeds = [&ann, &bob, &ann].map(|client| client.lines(path));
    let mut all_get = |id: &str| {
        for feed in &mut feeds {
            assert!(feed.any(|row| row.contains(&format!("\"id\":\"{id}\""))), "{id}");
        }
    };
    for id in ["one", "two", "three"] {
        ann.put(&format!("/db/{id}"), json!({})).is(201);
        all_get(id);
    }
    assert!(shared(proxy, "changes", "memory") > 0.0);
    assert!(links.iter().flat_map(|link| link.requests("feed=longpoll")).all(|head| !head.contains("/db")));
    // A write that goes past the proxy is found by a poll.
    let copy = proxy.locate("db", "aside").name;
    for node in &rig.nodes {
        let name = node.copies_of("db").into_iter().find(|name| name.starts_with(&copy)).unwrap();
        node.client.put(&format!("/{name}/aside?new_edits=false"), json!({ "_rev": "1-a" })).is(201);
    }
    all_get("aside");
}
