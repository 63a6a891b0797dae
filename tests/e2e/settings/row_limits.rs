//! `query_limit` and `partition_query_limit`.

use serde_json::{Value, json};

use super::bench;
use crate::Bench;

sectional_tests::tests![capped_listings_equal_a_nodes, jobs_and_checks_see_past_the_cap];

const LIMITS: [(&str, &str); 2] =
    [("query_server_config/query_limit", "5"), ("query_server_config/partition_query_limit", "3")];

fn capped_listings_equal_a_nodes() {
    let Bench { pair, proxy, .. } = &bench(1, "--q 3 --n 1", &LIMITS);
    let views = json!({
        "v": { "map": "function (doc) { emit([doc.n % 20, doc.n]); }", "reduce": "_count" },
        "same": { "map": "function (doc) { for (var n = 0; n < 7; n++) emit(doc.n % 2, {_id: 'p:' + n}); }" },
        "distinct": { "map": "function (doc) { emit(doc.n % 40); }", "reduce": "_approx_count_distinct" },
    });
    let mut docs = Vec::from_iter((0..60).map(|n| json!({ "_id": format!("p:{n}"), "n": n })));
    docs.extend((0..7).map(|n| json!({ "_id": format!("_design/d{n}"), "views": views })));
    pair.database("/capped", "", docs.clone());
    let keys = sectional_tests::encode(&json!(Vec::from_iter((0..30).map(|n| format!("p:{n}")))).to_string());
    for listing in [
        "_all_docs?",
        &format!("_all_docs?keys={keys}&"),
        "_design_docs?",
        "_design/d0/_view/v?reduce=false&",
        "_design/d0/_view/v?group_level=1&",
        "_design/d0/_view/same?include_docs=true&",
        "_design/d0/_view/same?keys=%5B1,0%5D&",
    ] {
        let path = |query: &str| format!("/capped/{listing}{query}");
        for query in ["", "limit=5", "skip=17", "skip=26&limit=4&descending=true"] {
            pair.ok_in("GET", &path(query), b"", |body| body["rows"].clone());
        }
        pair.same("GET", &path("limit=6"), Value::Null);
    }
    pair.get("/capped/_design/d0/_view/same?skip=300&limit=5&include_docs=true");
    assert_eq!(proxy.client.get("/capped/_design/d0/_view/distinct").is(200)["rows"][0]["value"], 40);
    pair.fails("GET", "/capped/_design/d0/_view/same?limit=6", Value::Null, "query_parse_error");
    pair.ok("POST", "/capped/_design/d0/_view/same/queries", json!({ "queries": [{}, { "skip": 20 }] }));
    pair.fails(
        "POST",
        "/capped/_design/d0/_view/same/queries",
        json!({ "queries": [{}, { "limit": 6 }] }),
        "query_parse_error",
    );
    pair.ok_in("GET", "/capped", b"", |info| info["doc_count"].clone());
    pair.ok("POST", "/capped/_index", json!({ "index": { "fields": ["n"] }, "ddoc": "n" }));
    for selector in [json!({ "n": { "$gte": 0 } }), json!({ "_id": { "$gt": "p" } })] {
        pair.ok("POST", "/capped/_find", json!({ "selector": selector, "skip": 1, "limit": 9 }));
    }
    let sparse =
        proxy.client.post("/capped/_find", json!({ "selector": { "n": { "$gte": 0, "$mod": [50, 49] } } }));
    assert!(sparse.is(200)["warning"].as_str().unwrap().contains("query_limit"), "{}", sparse.text());

    pair.both(|client| {
        client.create("/parts?partitioned=true");
        client.post("/parts/_bulk_docs", json!({ "docs": docs[..61] })).is(201);
        client.clone()
    });
    for path in ["_all_docs?", "_design/d0/_view/v?reduce=false&"] {
        assert_eq!(
            pair.get(&format!("/parts/_partition/p/{path}skip=9"))["rows"].as_array().unwrap().len(),
            3
        );
        pair.fails("GET", &format!("/parts/_partition/p/{path}limit=4"), Value::Null, "query_parse_error");
    }
    (0..4).for_each(|n| drop(pair.ok("PUT", &format!("/db{n}"), Value::Null)));
    for query in ["", "?skip=4", "?limit=6"] {
        pair.same("GET", &format!("/_all_dbs{query}"), Value::Null);
    }
}

fn jobs_and_checks_see_past_the_cap() {
    let Bench { proxy, rig, .. } = &bench(1, "--q 1 --n 1", &[("query_server_config/query_limit", "2")]);
    let client = &proxy.client;
    for db in ["/a", "/b", "/c", "/d", "/e"] {
        client.create(db);
    }
    for n in 0..5 {
        client.put(&format!("/e/_local/l{n}"), json!({})).is(201);
        client.put(&format!("/e/_design/d{n}"), json!({})).is(201);
    }
    assert_eq!(proxy.ok(&["verify"]).matches("0 differences").count(), 7);
    proxy.ok(&["node", "add", "node2", &rig.nodes[1].client.base]);
    proxy.ok(&["node", "drain", "node1", "--yes"]);
    let left = rig.nodes[0].client.get("/_all_dbs?startkey=%22a%22&endkey=%22f%22").is(200);
    assert_eq!(left, json!([]));
    for n in 0..5 {
        client.get(&format!("/e/_local/l{n}")).is(200);
        client.get(&format!("/e/_design/d{n}")).is(200);
    }
}
