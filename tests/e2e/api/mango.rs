//! `_find`, its indexes and its bookmarks.

use sectional_tests::Pair;
use serde_json::{Value, json};

use super::NONE;
use crate::Bench;

sectional_tests::tests![mango_finds_what_a_standalone_node_finds, mango_pages_miss_and_repeat_nothing,];

fn people(pair: &Pair, db: &str) {
    let person = |n: usize| json!({ "_id": format!("{}{n}", ["p", "Q"][n % 2]), "age": n * 7 % 23, "at": { "city": (["b", "A", "é"][n % 3]), "n": n } });
    pair.database(db, "", (0..90).map(person).collect());
    pair.ok(
        "POST",
        &format!("{db}/_index"),
        json!({ "index": { "fields": ["age"] }, "name": "age", "ddoc": "age" }),
    );
    pair.ok("POST", &format!("{db}/_index"), json!({ "index": { "fields": ["at.city", "age"] } }));
}

fn mango_finds_what_a_standalone_node_finds() {
    let Bench { pair, proxy, .. } = &Bench::new();
    people(pair, "/mango");
    pair.get("/mango/_index");
    for body in [
        json!({ "selector": { "age": { "$gte": 9 } }, "sort": ["age"], "limit": 15, "skip": 4 }),
        json!({ "selector": { "age": { "$lt": 9 } }, "sort": [{ "age": "desc" }], "fields": ["at.n"], "limit": 100 }),
        json!({ "selector": { "at.city": { "$gte": "A" }, "age": { "$gte": 0 } }, "sort": ["at.city", "age"], "fields": ["_id", "at"], "limit": 40 }),
        json!({ "selector": { "age": { "$gt": 9, "$lte": 20 } }, "sort": ["age"], "limit": 15, "skip": 2 }),
        json!({ "selector": { "age": { "$lt": 9 } }, "sort": [{ "age": "desc" }], "limit": 7 }),
        json!({ "selector": { "age": { "$gt": 9 }, "at.n": { "$ne": 4 } }, "sort": ["age"], "limit": 7 }),
        json!({ "selector": { "age": { "$gte": 3 } }, "use_index": ["age", "age"] }),
        json!({ "selector": { "at.n": { "$in": [1, 2, 3, 50] } } }),
    ] {
        assert!(!pair.ok("POST", "/mango/_find", body)["docs"].as_array().unwrap().is_empty());
    }
    let plan = proxy.client.post("/mango/_explain", json!({ "selector": { "age": 3 } })).is(200);
    assert_eq!((&plan["dbname"], &plan["index"]["name"]), (&json!("mango"), &json!("age")));
    pair.fails(
        "POST",
        "/mango/_find",
        json!({ "selector": { "age": 3 }, "sort": ["nothing"] }),
        "no_usable_index",
    );
    let stats = |found: Value| {
        json!([found["execution_stats"]["results_returned"], found["execution_stats"]["total_docs_examined"]])
    };
    pair.ok_in("POST", "/mango/_find", br#"{"selector":{"age":3},"execution_stats":true}"#, stats);
    pair.ok("DELETE", "/mango/_index/_design/age/json/age", NONE);
    pair.get("/mango/_index");
    proxy.ok(&["verify", "mango"]);
}

fn mango_pages_miss_and_repeat_nothing() {
    let Bench { pair, proxy, .. } = &Bench::new();
    people(pair, "/pages");
    for (at, mut body) in [
        json!({ "selector": { "age": { "$gte": 0 } }, "sort": [{ "age": "desc" }] }),
        json!({ "selector": { "at.n": { "$gte": 0 } } }),
    ]
    .into_iter()
    .enumerate()
    {
        body["limit"] = 1000.into();
        let all = pair.ok("POST", "/pages/_find", body.clone())["docs"].clone();
        body["limit"] = 11.into();
        let mut paged = Vec::new();
        while let page = proxy.client.post("/pages/_find", body.clone()).is(200)
            && page["docs"] != json!([])
        {
            paged.extend(page["docs"].as_array().unwrap().clone());
            body["bookmark"] = page["bookmark"].clone();
            // Deleting what has been read must not make the next page lose a document.
            if at == 1 {
                let last = paged.last().unwrap();
                proxy
                    .client
                    .delete(&format!(
                        "/pages/{}?rev={}",
                        last["_id"].as_str().unwrap(),
                        last["_rev"].as_str().unwrap()
                    ))
                    .is(200);
            }
        }
        assert_eq!((paged.len(), json!(paged)), (90, all));
    }
    proxy.client.post("/pages/_find", json!({ "selector": {}, "bookmark": "damaged" })).is(400);
}
