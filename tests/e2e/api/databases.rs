//! Databases as a whole, and partitions.

use sectional_tests::{Pair, wait};
use serde_json::{Value, json};

use super::NONE;
use crate::Bench;

sectional_tests::tests![
    databases_are_created_and_deleted_on_every_copy,
    illegal_names_are_refused,
    the_servers_own_routes_answer,
    housekeeping_routes_speak_of_the_whole_cluster,
    a_setting_reaches_every_copy,
    purged_documents_are_gone,
    browsers_get_cors_headers,
    db_updates_announces_a_new_database,
    partitions_equal_a_standalone_nodes,
];

fn databases_are_created_and_deleted_on_every_copy() {
    let Bench { pair, rig, .. } = &Bench::new();
    pair.fails("GET", "/life", NONE, "not_found");
    pair.ok("PUT", "/life", NONE);
    pair.fails("PUT", "/life", NONE, "file_exists");
    for (method, path) in [("GET", "/absent/doc"), ("DELETE", "/absent"), ("GET", "/absent/_all_docs")] {
        pair.fails(method, path, NONE, "not_found");
    }
    assert_eq!(rig.nodes.iter().map(|node| node.copies_of("life").len()).collect::<Vec<_>>(), [4, 4, 4, 0]);
    wait("the lists agree", || {
        pair.cluster.get("/_all_dbs").json() == pair.reference.get("/_all_dbs").json()
    });
    pair.ok("PUT", "/life/doc", json!({}));
    pair.ok("DELETE", "/life", NONE);
    assert!(rig.nodes.iter().all(|node| node.copies_of("life").is_empty()));
    pair.ok("PUT", "/life", NONE);
    pair.fails("GET", "/life/doc", NONE, "not_found");
}

fn illegal_names_are_refused() {
    let Bench { proxy, .. } = &Bench::new();
    proxy.client.create("/life");
    proxy.client.put(&format!("/{}", "x".repeat(239)), NONE).is(400);
    proxy.client.put("/Life", NONE).is(400);
    for path in ["/Life", "/Life/doc", "/life/_doc"] {
        proxy.client.get(path).is(404);
    }
}

fn the_servers_own_routes_answer() {
    let Bench { proxy, .. } = &Bench::new();
    let listed = proxy.client.get("/_all_dbs");
    assert_eq!(proxy.client.with("if-none-match", listed.header("etag")).get("/_all_dbs").status, 304);
    assert_eq!(
        proxy.client.put("/located", NONE).header("location"),
        format!("{}/located", proxy.client.base)
    );
    assert_eq!(proxy.client.get("/_uuids?count=3").is(200)["uuids"].as_array().unwrap().len(), 3);
    assert_eq!(
        (&proxy.client.get("/").is(200)["couchdb"], &proxy.client.get("/_up").is(200)["status"]),
        (&json!("Welcome"), &json!("ok"))
    );
}

fn house(pair: &Pair) {
    pair.database("/house", "", (0..10).map(|n| json!({ "_id": format!("d{n}") })).collect());
}

fn housekeeping_routes_speak_of_the_whole_cluster() {
    let Bench { pair, proxy, .. } = &Bench::new();
    house(pair);
    let client = &proxy.client;
    client.post("/house/_compact", NONE).is(202);
    client.with("content-type", "").post("/house/_view_cleanup", NONE).is(202);
    assert_eq!(client.get("/_membership").is(200)["cluster_nodes"], json!(["node1", "node2", "node3"]));
    let home = client.get("/house/_shards/d1").is(200);
    assert_eq!(
        client.get("/house/_shards").is(200)["shards"][home["range"].as_str().unwrap()],
        home["nodes"]
    );
    let infos = client.post("/_dbs_info", json!({ "keys": ["house", "absent"] })).is(200);
    assert_eq!((&infos[0]["info"]["doc_count"], &infos[1]["error"]), (&json!(10), &json!("not_found")));
    assert_eq!(client.get("/_utils").header("location"), format!("{}/_utils/", client.base));
}

fn a_setting_reaches_every_copy() {
    let Bench { pair, rig, .. } = &Bench::new();
    house(pair);
    // Copies keep no less than CouchDB's default of history, whatever clients are told.
    for (set, kept) in [(7, 1000), (1500, 1500)] {
        pair.ok("PUT", "/house/_revs_limit", json!(set));
        assert_eq!(pair.get("/house/_revs_limit"), set);
        for node in &rig.nodes[..3] {
            let limit = |copy: &String| node.client.get(&format!("/{copy}/_revs_limit")).is(200);
            assert_eq!(node.copies_of("house").iter().map(limit).collect::<Vec<_>>(), [kept; 4]);
        }
    }
}

fn purged_documents_are_gone() {
    let Bench { pair, .. } = &Bench::new();
    house(pair);
    let revs: Value = ["d1", "d2", "d3"]
        .map(|id| (id, json!([pair.get(&format!("/house/{id}"))["_rev"]])))
        .into_iter()
        .collect();
    pair.ok("POST", "/house/_purge", revs);
    assert_eq!(pair.get("/house/_all_docs")["total_rows"], 7);
}

fn browsers_get_cors_headers() {
    let Bench { pair, proxy, .. } = &Bench::new();
    house(pair);
    let client = &proxy.client;
    let browser = client.with("origin", "http://app.test");
    let preflight =
        browser.anonymous().with("access-control-request-method", "PUT").send("OPTIONS", "/house/d4", b"");
    for reply in
        [preflight, browser.get("/house/d4"), browser.get("/house/_all_docs"), browser.get("/absent")]
    {
        assert_eq!(reply.header("access-control-allow-origin"), "http://app.test", "{reply:?}");
    }
}

fn db_updates_announces_a_new_database() {
    let Bench { proxy, .. } = &Bench::new();
    let client = &proxy.client;
    client.create("/_global_changes");
    let since = client.get("/_db_updates?since=now").is(200)["last_seq"].as_str().unwrap().to_string();
    client.create("/announced");
    wait("the new database is announced", || {
        client
            .get(&format!("/_db_updates?feed=longpoll&since={since}"))
            .text()
            .contains(r#"{"db_name":"announced","type":"created""#)
    });
    client.delete("/_global_changes").is(200);
}

fn partitions_equal_a_standalone_nodes() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.ok("PUT", "/parts?partitioned=true", NONE);
    let view = json!({ "v": { "map": "function (doc) { emit(doc.n, {_id: doc.n % 3 ? 'key' + (doc.n + 1) % 7 + ':' + (doc.n + 1) : null}); }" } });
    let mut docs: Vec<_> = (0..40).map(|n| json!({ "_id": format!("key{}:{n}", n % 7), "n": n })).collect();
    docs.extend([
        json!({ "_id": "_design/within", "views": view }),
        json!({ "_id": "_design/all", "views": view, "options": { "partitioned": false } }),
    ]);
    pair.ok("POST", "/parts/_bulk_docs", json!({ "docs": docs }));
    pair.fails("GET", "/parts/_design/within/_view/v", NONE, "query_parse_error");
    for path in ["_all_docs", "key3:3", "_design/all/_view/v?include_docs=true&limit=150"] {
        pair.get(&format!("/parts/{path}"));
    }
    for path in ["_all_docs", "_design/within/_view/v", "_design/within/_view/v?include_docs=true"] {
        pair.ok_in("GET", &format!("/parts/_partition/key3/{path}"), b"", |listing| listing["rows"].clone());
    }
    pair.fails("PUT", "/parts/no-partition", json!({}), "illegal_docid");
    pair.ok("POST", "/parts/_partition/key3/_find", json!({ "selector": { "n": { "$gt": 5 } } }));
    pair.ok_in("GET", "/parts/_partition/key3", b"", |info| json!([info["db_name"], info["doc_count"]]));
    assert_eq!(
        proxy.client.get("/parts/_shards/key3:a").is(200),
        proxy.client.get("/parts/_shards/key3:b").is(200)
    );
}
