//! Bulk reads and writes.

use serde_json::{Value, json};

use super::NONE;
use crate::Bench;

sectional_tests::tests![
    bulk_writes_answer_in_the_clients_order,
    replicated_branches_become_conflicts,
    a_body_may_be_gzipped_or_chunked,
    a_bulk_request_that_is_refused_stores_nothing,
    bulk_reads_equal_a_standalone_nodes,
];

fn bulk_writes_answer_in_the_clients_order() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/bulk", "", (0..40).map(|n| json!({ "_id": format!("d{n:02}"), "n": n })).collect());
    let docs = json!({ "docs": [{ "_id": "z" }, { "_id": "d07" }, { "no": "id" }, { "_id": "_local/l" }, { "_id": "a" }] });
    let rows = proxy.client.post("/bulk/_bulk_docs", docs).is(201);
    let seen: Vec<_> = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| (row["id"].as_str().unwrap().len(), row["ok"] == true))
        .collect();
    assert_eq!(seen, [(1, true), (3, false), (32, true), (8, true), (1, true)]);
    proxy.client.get("/bulk/_local/l?r=3").is(200);
}

fn replicated_branches_become_conflicts() {
    let Bench { pair, .. } = &Bench::new();
    pair.database("/bulk", "", Vec::new());
    let branches: Vec<_> =
        ["a", "b"].map(|side| json!({ "_id": "fork", "_rev": format!("1-{}", side.repeat(32)) })).into();
    pair.ok("POST", "/bulk/_bulk_docs", json!({ "docs": branches, "new_edits": false }));
    assert!(pair.get("/bulk/fork?conflicts=true")["_conflicts"].is_array());
}

fn a_body_may_be_gzipped_or_chunked() {
    let Bench { proxy, .. } = &Bench::new();
    proxy.client.create("/bulk");
    let zipped = sectional_tests::gzip(br#"{"docs":[{"_id":"zipped"},{"_id":"zipped2"}]}"#);
    proxy.client.with("content-encoding", "gzip").send("POST", "/bulk/_bulk_docs", &zipped).is(201);
    let chunked = ureq::SendBody::from_owned_reader(&br#"{"docs":[{"_id":"chunked"}]}"#[..]);
    assert_eq!(proxy.client.open("POST", "/bulk/_bulk_docs", chunked).unwrap().status(), 201);
    ["zipped", "chunked"].into_iter().for_each(|id| drop(proxy.client.get(&format!("/bulk/{id}")).is(200)));
}

fn a_bulk_request_that_is_refused_stores_nothing() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/whole", "", Vec::new());
    for bad in [
        json!({ "_id": "_x" }),
        json!({ "_id": "x", "_nonsense": 1 }),
        json!({ "_id": 7 }),
        json!({ "_id": "x", "_rev": "no" }),
        json!({ "_id": "x", "_attachments": { "a": { "data": "!" } } }),
        json!(7),
    ] {
        let docs: Vec<_> = (0..20).map(|n| json!({ "_id": format!("good{n}") })).chain([bad]).collect();
        assert!(pair.same("POST", "/whole/_bulk_docs", json!({ "docs": docs }))["error"].is_string());
    }
    assert_eq!(proxy.client.get("/whole").is(200)["doc_count"], 0);
}

fn bulk_reads_equal_a_standalone_nodes() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/reads", "", (0..30).map(|n| json!({ "_id": format!("d{n:02}") })).collect());
    let rev = |n: usize| pair.reference.get(&format!("/reads/d{n:02}")).json()["_rev"].clone();
    let wanted: Vec<_> = (0..20).rev().map(|n| json!({ "id": format!("d{n:02}"), "rev": rev(n) })).collect();
    pair.ok("POST", "/reads/_bulk_get?revs=true&latest=true", json!({ "docs": wanted }));
    let asked: Value =
        (0..12).map(|n| (format!("d{n:02}"), json!([rev(n), format!("9-{}", "f".repeat(32))]))).collect();
    pair.ok("POST", "/reads/_revs_diff", asked.clone());
    assert_eq!(proxy.client.post("/reads/_ensure_full_commit", NONE).is(201)["ok"], true);
    pair.ok("POST", "/reads/_missing_revs", asked);
    pair.ok(
        "POST",
        "/reads/_bulk_get",
        json!({ "docs": [{ "id": "d01" }, {}, { "id": "absent" }, { "id": "d01" }] }),
    );
    let reply =
        proxy.client.with("accept", "multipart/mixed").post("/reads/_bulk_get", json!({ "docs": wanted }));
    let boundary = format!("--{}", reply.header("content-type").split('"').nth(1).unwrap());
    let text = reply.text();
    let parts: Vec<&str> = text.split(&boundary).collect();
    assert_eq!((parts.len(), parts[0], parts[21]), (22, "\r\n", "--\r\n"), "{text}");
    assert!(
        parts[1..21].iter().all(|part| part.ends_with("}\r\n")
            && serde_json::from_str::<Value>(part.split_once("\r\n\r\n").unwrap().1).is_ok()),
        "{text}"
    );
}
