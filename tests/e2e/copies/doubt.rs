//! Writes whose first copy fails before it answers.

use sectional_tests::{Behaviour, Node};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    a_lost_reply_is_no_conflict,
    no_write_in_doubt_is_claimed_unless_its_content_is_found
];

const COPY: &str = "/db_00000000-7fffffff";

/// Gives some nodes' copies a revision, as a sync would.
fn plant(nodes: &[Node], id: &str, mut doc: Value) -> String {
    let rev = format!("1-{}", "a".repeat(32));
    doc["_rev"] = rev.clone().into();
    for node in nodes {
        node.client.put(&format!("{COPY}/{id}?new_edits=false"), doc.clone()).is(201);
    }
    rev
}

fn a_lost_reply_is_no_conflict() {
    let setup = &Setup::new();
    setup.proxy.client.create("/db");
    let id = id_in_first_shard(&setup.proxy, "db", "doc");
    // As if the first copy had stored it, and a sync had brought it to the others before our retry.
    let rev = plant(&setup.rig.nodes[1..], &id, json!({ "v": 1 }));
    setup.links[0].set(Behaviour::BreakAfter(format!("PUT {COPY}/{id}"), 0));
    assert_eq!(setup.proxy.client.put(&format!("/db/{id}"), json!({ "v": 1 })).rev(), rev);
    setup.mend();
}

fn no_write_in_doubt_is_claimed_unless_its_content_is_found() {
    let setup = &Setup::new();
    let client = &setup.proxy.client;
    client.create("/db");
    let attached = |data: &str| json!({ "v": 1, "_attachments": { "note": { "data": data, "revpos": 1 } } });
    let [bare, filed] = [("bare", json!({ "v": 1 })), ("filed", attached("b2xk"))].map(|(name, doc)| {
        let id = id_in_first_shard(&setup.proxy, "db", name);
        plant(&setup.rig.nodes, &id, doc);
        id
    });
    // The first copy's connection closes with no reply, and it has stored nothing.
    let lose = |request: String| {
        setup.mend();
        setup.links[0].set(Behaviour::Answer(request, Vec::new()));
    };
    let upload = client.with("content-type", "text/plain");
    for (id, status, error) in [(&bare, 409, "conflict"), (&filed, 500, "unknown_outcome")] {
        lose(format!("PUT {COPY}/{id}"));
        assert_eq!(upload.send("PUT", &format!("/db/{id}/note"), b"new").is(status)["error"], error);
        lose(format!("PUT {COPY}/{id}"));
        assert_eq!(client.put(&format!("/db/{id}"), attached("bmV3")).is(status)["error"], error);
        client.put(&format!("/db/{id}"), json!({ "v": 2 })).is(409);
        lose(format!("POST {COPY}/_bulk_docs"));
        let mut doc = attached("bmV3");
        doc["_id"] = id.clone().into();
        assert_eq!(client.post("/db/_bulk_docs", json!({ "docs": [doc] })).json()[0]["error"], error);
    }
    setup.mend();
    assert_eq!(client.get(&format!("/db/{filed}/note?r=3")).text(), "old");
    client.get(&format!("/db/{bare}/note?r=3")).is(404);
}
