//! Queries while their design document, their index or their documents change.

use std::collections::BTreeSet;

use sectional_tests::{Behaviour, Client, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    no_reply_mixes_two_revisions_of_a_view,
    a_shard_that_an_edit_has_not_reached_gives_no_rows,
    a_find_keeps_every_document_that_is_not_being_edited,
];

const VIEW: &str = "/db/_design/d/_view/v";

/// Makes the view emit this value for every document.
fn emit(client: &Client, value: u32) -> u16 {
    let map = format!("function (doc) {{ emit(doc._id, {value}); }}");
    let mut design = json!({ "views": { "v": { "map": map, "reduce": "_sum" } } });
    if let Some(rev) = client.get("/db/_design/d").json().get("_rev") {
        design["_rev"] = rev.clone();
    }
    client.put("/db/_design/d", design).status
}

/// Repeats `read` for as long as `change` takes, and at least once.
fn during(change: impl FnOnce() + Send, mut read: impl FnMut()) {
    std::thread::scope(|scope| {
        let changing = scope.spawn(change);
        read();
        while !changing.is_finished() {
            read();
        }
    });
}

fn no_reply_mixes_two_revisions_of_a_view() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 8");
    let client = &proxy.client;
    client.create("/db");
    client.fill("/db", "d", 40);
    assert_eq!(emit(client, 1), 201);
    let edit = || {
        for round in 0..16 {
            assert_eq!(emit(client, 2 - round % 2), 201);
            client.get(VIEW).is(200);
        }
    };
    let queries = json!({ "queries": [{ "reduce": false }, { "reduce": false, "descending": true }] });
    during(edit, || {
        let total = client.get(VIEW).is(200)["rows"][0]["value"].take();
        assert!(total == 40 || total == 80, "{total}");
        let lists = client.post(&format!("{VIEW}/queries"), queries.clone()).is(200);
        let rows =
            lists["results"].as_array().unwrap().iter().flat_map(|list| list["rows"].as_array().unwrap());
        let values = Vec::from_iter(rows.map(|row| row["value"].as_u64()));
        assert!(values.len() == 80 && values.iter().all(|value| *value == values[0]), "{values:?}");
    });
}

fn a_shard_that_an_edit_has_not_reached_gives_no_rows() {
    let rig = Rig::new(1);
    let (links, proxy) = rig.linked_proxy("--q 2");
    let client = &proxy.client;
    client.create("/db");
    client.fill("/db", "d", 40);
    assert_eq!(emit(client, 1), 201);
    assert_eq!(client.get(VIEW).is(200)["rows"][0]["value"], 40);
    let home = proxy.locate("db", "_design/d").name;
    let other = rig.nodes[0].copies_of("db").into_iter().find(|name| *name != home).unwrap();
    links[0].set(Behaviour::Hold(format!("/{other}/_bulk_docs")));
    std::thread::scope(|scope| {
        scope.spawn(|| emit(client, 2));
        wait("the edit is between the shards", || links[0].held() > 0);
        let reply = client.get(VIEW);
        links[0].set(Behaviour::Open);
        assert!(reply.is(503)["reason"].to_string().contains("is being changed"));
    });
    wait("the view is the new one", || client.get(VIEW).json()["rows"][0]["value"] == 80);
}

fn a_find_keeps_every_document_that_is_not_being_edited() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 4");
    let client = &proxy.client;
    client.create("/db");
    client.fill("/db", "still", 60);
    client.fill("/db", "busy", 20);
    let index = json!({ "index": { "fields": ["n"] }, "ddoc": "by", "name": "n" });
    let edit = || {
        for round in 0..40 {
            match round % 20 {
                0 => drop(client.post("/db/_index", index.clone()).is(200)),
                19 => drop(client.delete("/db/_index/by/json/n").is(200)),
                _ => {}
            }
            let rows = client.get("/db/_all_docs?startkey=%22busy%22&endkey=%22c%22").is(200);
            let moved = |(at, row): (usize, &Value)| json!({ "_id": row["id"], "_rev": row["value"]["rev"], "n": (at * 7 + round * 31) % 60 });
            let docs = Vec::from_iter(rows["rows"].as_array().unwrap().iter().enumerate().map(moved));
            client.post("/db/_bulk_docs", json!({ "docs": docs })).is(201);
        }
    };
    let mut answered = 0;
    during(edit, || {
        let reply = client.post("/db/_find", json!({ "selector": { "n": { "$gte": 0 } }, "limit": 500 }));
        // A node fails a query whose index is deleted under it, as one server would.
        if reply.status == 200 {
            let found = reply.json();
            let ids = found["docs"].as_array().unwrap().iter().map(|doc| doc["_id"].as_str().unwrap());
            let still = Vec::from_iter(ids.filter(|id| id.starts_with("still")));
            assert_eq!((still.len(), BTreeSet::from_iter(&still).len()), (60, 60));
            answered += 1;
        }
        assert_ne!(reply.json()["error"], "rows_out_of_order");
    });
    assert!(answered > 0);
}
