//! Databases as a whole, and partitions.

use sectional_tests::{is_couchdb, wait};
use serde_json::{Value, json};

use super::NONE;
use crate::Bench;

pub fn databases(Bench { pair, proxy, rig }: &Bench) {
    for (method, path) in [
        ("GET", "/life"),
        ("PUT", "/life"),
        ("PUT", "/life"),
        ("GET", "/absent/doc"),
        ("DELETE", "/absent"),
        ("GET", "/absent/_all_docs"),
    ] {
        pair.same(method, path, NONE);
    }
    assert_eq!(rig.nodes.iter().map(|node| node.copies_of("life").len()).collect::<Vec<_>>(), [8, 8, 8, 0]);
    wait("the lists agree", || {
        pair.cluster.get("/_all_dbs").json() == pair.reference.get("/_all_dbs").json()
    });
    pair.same("PUT", "/life/doc", json!({}));
    pair.same("DELETE", "/life", NONE);
    assert!(rig.nodes.iter().all(|node| node.copies_of("life").is_empty()));
    pair.same("PUT", "/life", NONE);
    pair.get("/life/doc");
    proxy.client.put("/Life", NONE).is(400);
    for path in ["/Life", "/Life/doc", "/life/_doc"] {
        proxy.client.get(path).is(404);
    }
    let listed = proxy.client.get("/_all_dbs");
    assert_eq!(proxy.client.with("if-none-match", listed.header("etag")).get("/_all_dbs").status, 304);
    proxy.client.put(&format!("/{}", "x".repeat(230)), NONE).is(400);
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

pub fn housekeeping(Bench { pair, proxy, rig }: &Bench) {
    pair.database("/house", "", (0..10).map(|n| json!({ "_id": format!("d{n}") })).collect());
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
    assert_eq!(client.get("/_utils").status, pair.reference.get("/_utils").status);
    if !is_couchdb() {
        return assert_eq!(client.get("/_db_updates").status, pair.reference.get("/_db_updates").status);
    }
    assert_eq!(client.get("/_utils").header("location"), format!("{}/_utils/", client.base));
    pair.same("PUT", "/house/_revs_limit", json!(7));
    assert!(
        rig.nodes[1].copies_of("house").iter().all(|copy| rig.nodes[1]
            .client
            .get(&format!("/{copy}/_revs_limit"))
            .json()
            == 7)
    );
    let revs: Value = ["d1", "d2", "d3"]
        .map(|id| (id, json!([pair.get(&format!("/house/{id}"))["_rev"]])))
        .into_iter()
        .collect();
    pair.same("POST", "/house/_purge", revs);
    pair.get("/house/_all_docs");

    let browser = client.with("origin", "http://app.test");
    let preflight =
        browser.anonymous().with("access-control-request-method", "PUT").send("OPTIONS", "/house/d4", b"");
    for reply in
        [preflight, browser.get("/house/d4"), browser.get("/house/_all_docs"), browser.get("/absent")]
    {
        assert_eq!(reply.header("access-control-allow-origin"), "http://app.test", "{reply:?}");
    }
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

pub fn partitions(Bench { pair, proxy, .. }: &Bench) {
    if !is_couchdb() {
        return drop(proxy.client.put("/parts?partitioned=true", NONE).is(501));
    }
    pair.same("PUT", "/parts?partitioned=true", NONE);
    let view = json!({ "v": { "map": "function (doc) { emit(doc.n, {_id: doc.n % 3 ? 'key' + (doc.n + 1) % 7 + ':' + (doc.n + 1) : null}); }" } });
    let mut docs: Vec<_> = (0..40).map(|n| json!({ "_id": format!("key{}:{n}", n % 7), "n": n })).collect();
    docs.extend([
        json!({ "_id": "_design/within", "views": view }),
        json!({ "_id": "_design/all", "views": view, "options": { "partitioned": false } }),
    ]);
    pair.same("POST", "/parts/_bulk_docs", json!({ "docs": docs }));
    for path in
        ["_all_docs", "key3:3", "_design/all/_view/v?include_docs=true&limit=150", "_design/within/_view/v"]
    {
        pair.get(&format!("/parts/{path}"));
    }
    for path in ["_all_docs", "_design/within/_view/v", "_design/within/_view/v?include_docs=true"] {
        pair.same_in("GET", &format!("/parts/_partition/key3/{path}"), b"", |listing| {
            listing["rows"].clone()
        });
    }
    pair.same("PUT", "/parts/no-partition", json!({}));
    pair.same("POST", "/parts/_partition/key3/_find", json!({ "selector": { "n": { "$gt": 5 } } }));
    pair.same_in("GET", "/parts/_partition/key3", b"", |info| json!([info["db_name"], info["doc_count"]]));
    assert_eq!(
        proxy.client.get("/parts/_shards/key3:a").is(200),
        proxy.client.get("/parts/_shards/key3:b").is(200)
    );
}
