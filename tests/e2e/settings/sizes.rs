//! Limits on the size of requests and documents, and other numbers that a node goes by.

use sectional_tests::{Behaviour, Rig, wait};
use serde_json::{Value, json};

use super::bench;
use crate::Bench;

sectional_tests::tests![what_one_node_takes_reaches_the_others_once, limits_are_the_nodes_own];

/// Bytes that do not compress.
fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(|| random.u8(..)).take(length).collect()
}

fn what_one_node_takes_reaches_the_others_once() {
    let mut rig = Rig::new(3);
    rig.nodes.iter_mut().for_each(|node| node.set("chttpd/max_http_request_size", "40000"));
    let (links, map) = rig.linked("--q 1 --n 3");
    let proxy = &rig.unstarted(&map).started();
    let (client, file, copy) = (&proxy.client, noise(300_000), "/sized_00000000-ffffffff");
    let upload = |path: &str| client.with("content-type", "image/png").send("PUT", path, &file).is(201);
    client.create("/sized");

    // The sync finds the revision missing while its delivery is on the way.
    let storing = format!("PUT {copy}/racing?");
    links[2].set(Behaviour::Hold(storing.clone()));
    upload("/sized/racing/file");
    wait("a sync has compared the copies", || {
        client.post("/sized/_sync_shards", json!({})).is(202);
        links[2].requests(&format!("{copy}/_revs_diff")).len() > 1
    });
    links[2].set(Behaviour::Open);
    proxy.until_healthy();
    assert_eq!(links[2].requests(&storing).len(), 1);

    client.with("destination", "copied").send("COPY", "/sized/racing?w=3", b"").is(201);
    links[2].set(Behaviour::Cut);
    upload("/sized/missed/file");
    // With its id and its history it is over the limit.
    let rev = client.put("/sized/full", json!({})).rev();
    client.put(&format!("/sized/full?rev={rev}"), json!({ "a": "x".repeat(39_990) })).is(201);
    client.fill("/sized", &"long".repeat(50), 150);
    client.fill("/sized", &"more".repeat(50), 150);
    links[2].set(Behaviour::Open);
    proxy.until_healthy();
    for node in &rig.nodes {
        assert_eq!(node.client.get(copy).is(200)["doc_count"], 304);
        for id in ["racing", "copied", "missed"] {
            assert!(node.client.get(&format!("{copy}/{id}/file")).body == file, "{id} on {}", node.name);
        }
    }
}

fn limits_are_the_nodes_own() {
    let Bench { pair, .. } = &bench(
        1,
        "--q 4 --n 1",
        &[
            ("chttpd/max_http_request_size", "600000"),
            ("couchdb/max_document_size", "300000"),
            ("couchdb/max_attachment_size", "1000"),
            ("couchdb/max_document_id_length", "300"),
            ("couchdb/default_security", "everyone"),
            ("chttpd/max_db_number_for_dbs_info_req", "2"),
            ("chttpd/changes_timeout", "50"),
            ("chttpd/decode_plus_to_space", "false"),
            ("purge/max_document_id_number", "2"),
            ("uuids/max_count", "3"),
            ("mango/default_limit", "4"),
            ("mango/index_scan_warning_threshold", "0"),
            ("query_server_config/reduce_limit", "false"),
            ("uuids/algorithm", "utc_id"),
            ("uuids/utc_id_suffix", "-ours"),
        ],
    );
    let docs = Vec::from_iter((0..12).map(|n| json!({ "_id": format!("d{n}") })));
    pair.database("/limits", "", docs.clone());
    let many = Vec::from_iter((0..16).map(|n| json!({ "_id": format!("n{n}"), "a": "x".repeat(40_000) })));
    let with = |odd: Value| json!({ "docs": [{ "_id": "n1" }, { "_id": "n2" }, { "_id": "n3" }, { "_id": "n4" }, odd] });
    for (body, error) in [
        (json!({ "docs": many }), "too_large"),
        (with(json!({ "a": "x".repeat(300_001) })), "document_too_large"),
        (with(json!({ "_id": "x".repeat(301) })), "illegal_docid"),
    ] {
        // A node closes the connection after a 413.
        pair.both(|client| client.with("connection", "close")).fails(
            "POST",
            "/limits/_bulk_docs",
            body,
            error,
        );
    }
    pair.both(|client| client.with("connection", "close")).fails(
        "PUT",
        "/limits/a/file",
        json!("x".repeat(1001)),
        "attachment_too_large",
    );
    pair.ok("PUT", "/limits/a+b", json!({}));
    for path in [
        "/limits/a+b",
        "/limits/a+b?r=1&revs=true",
        "/limits/_security",
        "/limits/_changes?feed=longpoll&since=now",
    ] {
        pair.get(path);
    }
    assert_eq!(pair.both(|client| client.anonymous()).get("/limits/_all_docs")["rows"][0]["id"], "a+b");
    pair.ok("POST", "/limits/_find", json!({ "selector": {} }));
    pair.fails("POST", "/_dbs_info", json!({ "keys": ["a", "b", "c"] }), "bad_request");
    pair.fails("GET", "/_uuids?count=4", Value::Null, "bad_request");

    assert!(pair.cluster.get("/_uuids").text().contains("-ours"));
    let unwarned = json!({ "selector": { "absent": 1 } });
    pair.ok_in("POST", "/limits/_find", unwarned.to_string().as_bytes(), |found| found["docs"].clone());
    assert!(!pair.cluster.post("/limits/_find", unwarned).text().contains("examined"));
    let view = json!({ "map": "function () { emit(0, new Array(500).join('x')); }", "reduce": "function (k, v) { return v.join(''); }" });
    pair.ok("PUT", "/limits/_design/d", json!({ "views": { "v": view } }));
    assert!(pair.get("/limits/_design/d/_view/v")["rows"][0]["value"].is_string());

    let rows = pair.cluster.get("/limits/_all_docs").is(200)["rows"].clone();
    let revs = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| (row["id"].as_str().unwrap().into(), json!([row["value"]["rev"]])));
    pair.cluster.post("/limits/_purge", Value::Object(revs.collect())).is(201);
    assert_eq!(pair.cluster.get("/limits").is(200)["doc_count"], 0);
}
