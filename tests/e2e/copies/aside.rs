//! A leaf that is too far behind to be mended is set aside, and the operator decides.

use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![a_copy_that_missed_a_thousand_edits_brings_no_deleted_document_back];

fn a_copy_that_missed_a_thousand_edits_brings_no_deleted_document_back() {
    let setup = &Setup::new();
    let (proxy, client) = (&setup.proxy, &setup.proxy.client);
    client.create("/db");
    let id = id_in_first_shard(proxy, "db", "busy");
    let first = client.put(&format!("/db/{id}?w=3"), json!({ "old": true })).rev();
    setup.cut(&[0]);
    let ids = Vec::from_iter((0..1100).rev().map(|n| format!("{n:032x}")).chain([first[2..].into()]));
    let history = json!({ "start": ids.len(), "ids": ids });
    let deletion =
        json!({ "_id": id, "_rev": format!("1101-{}", ids[0]), "_deleted": true, "_revisions": history });
    client.post("/db/_bulk_docs", json!({ "docs": [deletion], "new_edits": false })).is(201);
    setup.mend();
    assert!(setup.on_nodes("db", &id).iter().all(|doc| doc["reason"] == "deleted"));

    assert!(proxy.ok(&["status"]).contains("sectional aside"));
    let listed: Value = serde_json::from_str(&proxy.ok(&["aside", "--json"])).unwrap();
    let place = format!("/{}/{id}", listed[0]["name"].as_str().unwrap_or_else(|| panic!("{listed}")));
    assert_eq!(setup.rig.nodes[0].client.get(&place).is(200)["old"], true);
    setup.rig.nodes[0].client.anonymous().get(&place).is(401);
    client.anonymous().post("/_sectional/aside", json!({ "db": "db", "action": "drop" })).is(401);
    assert_eq!(client.get("/_all_dbs").is(200), json!(["_replicator", "_users", "db"]));

    proxy.ok(&["aside", "db", "--restore", "--dry-run"]);
    client.get(&format!("/db/{id}")).is(404);
    proxy.ok(&["aside", "db", "--restore"]);
    proxy.until_healthy();
    assert!(setup.on_nodes("db", &id).iter().all(|doc| doc["_rev"] == first));
    setup.rig.nodes[0].client.get(&place).is(404);
}
