//! Copies that are brought to agree in the background, or by `verify`.

use sectional_tests::{Behaviour, wait};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    direct_writes_are_copied,
    a_refused_document_is_reported,
    validated_updates_reach_every_copy,
    design_documents_reach_a_shard_that_missed_them,
    verify_finds_and_mends_what_a_copy_lacks,
];

fn direct_writes_are_copied() {
    let setup = &Setup::new();
    let id = id_in_first_shard(&setup.proxy, "direct", "doc");
    setup.proxy.client.create("/direct");
    let rev = setup.proxy.client.put(&format!("/direct/{id}/file?w=1"), json!("content")).rev();
    wait("every copy has it", || setup.on_nodes("direct", &id).iter().all(|doc| doc["_rev"] == rev));
    assert_eq!(setup.on_nodes("direct", &format!("{id}/file")), vec![json!("content"); 3]);
}

fn a_refused_document_is_reported() {
    let setup = &mut Setup::new();
    setup.rig.nodes[2].set("couchdb/max_document_size", "300000");
    let (proxy, id) = (&setup.proxy, id_in_first_shard(&setup.proxy, "picky", "large"));
    proxy.client.create("/picky");
    let rev = proxy.client.put(&format!("/picky/{id}"), json!({ "a": "x".repeat(300_001) })).rev();
    wait("status shows the refusal", || {
        let status = proxy.ok(&["status"]);
        status.contains("node3 (refused, lag 1)") && status.contains(&format!("\"{id}\""))
    });
    proxy.fails(&["verify", "picky", "--repair"], &id);
    proxy.client.put(&format!("/picky/{id}"), json!({ "_rev": rev })).is(201);
    setup.mend();
}

fn validated_updates_reach_every_copy() {
    let setup = &Setup::new();
    let (proxy, id) = (&setup.proxy, id_in_first_shard(&setup.proxy, "strict", "doc"));
    let (client, path) = (&proxy.client, format!("/strict/{id}?w=3"));
    client.create("/strict");
    client.put("/strict/_design/v?w=3", json!({ "validate_doc_update": "function () {}" })).is(201);
    let all_have = |rev: &str, generations: usize| {
        for leaves in setup.on_nodes("strict", &format!("{id}?open_revs=all&revs=true")) {
            let history = leaves[0]["ok"]["_revisions"]["ids"].as_array().unwrap();
            assert_eq!(
                (&leaves[0]["ok"]["_rev"], &leaves[1], history.len()),
                (&json!(rev), &Value::Null, generations)
            );
        }
    };
    let mut rev = client.put(&path, json!({ "a": 1 })).rev();
    rev =
        client.put(&path, json!({ "A": "\u{e9}\u{1f600}\n", "_rev": rev, "7": [1.5, {}], "b": null })).rev();
    all_have(&rev, 2);
    client.delete(&format!("{path}&rev={rev}")).is(200);
    rev = client.put(&path, json!({ "again": true })).rev();
    all_have(&rev, 4);

    setup.cut(&[2]);
    for n in 0..3 {
        rev = client.put(&format!("/strict/{id}"), json!({ "_rev": rev, "n": n })).rev();
    }
    setup.mend();
    all_have(&rev, 7);

    all_have(&client.put(&format!("/strict/{id}/file?w=3&rev={rev}"), json!("content")).rev(), 8);
}

fn design_documents_reach_a_shard_that_missed_them() {
    let setup = &Setup::new();
    let client = &setup.proxy.client;
    client.create("/designs");
    // `_design/d` is at home in one of the two shards, so this covers both directions.
    let mut design = json!({});
    for (at, range) in ["80000000-ffffffff", "00000000-7fffffff"].into_iter().enumerate() {
        design["version"] = at.into();
        let path = format!("/designs_{range}/_design/d");
        design["_rev"] = setup.rig.nodes[2].client.put(&path, design.clone()).rev().into();
        client.put(&format!("/designs/doc{at}"), json!({})).is(201);
        wait("every copy of both shards has it", || {
            setup.rig.nodes.iter().all(|node| {
                let revs = node.copies_of("designs").into_iter();
                revs.map(|copy| node.client.get(&format!("/{copy}/_design/d")).json()["_rev"].clone())
                    .eq([design["_rev"].clone(), design["_rev"].clone()])
            })
        });
    }
    let path = format!("/designs_80000000-ffffffff/_design/d?rev={}", design["_rev"].as_str().unwrap());
    setup.rig.nodes[1].client.delete(&path).is(200);
    client.put("/designs/last", json!({})).is(201);
    wait("the deletion has spread", || {
        let leaves = setup.on_nodes("designs", "_design/d?open_revs=all");
        leaves.iter().all(|leaves| leaves[0]["ok"]["_deleted"] == true)
    });
}

fn verify_finds_and_mends_what_a_copy_lacks() {
    let setup = &Setup::new();
    let (proxy, id) = (&setup.proxy, id_in_first_shard(&setup.proxy, "checked", "doc"));
    proxy.client.create("/checked");
    let rev = |digit: &str| format!("1-{}", digit.repeat(32));
    let store = |node: usize, rev: &str| {
        let path = format!("/checked_00000000-7fffffff/{id}?new_edits=false");
        setup.rig.nodes[node].client.put(&path, json!({ "_rev": rev })).is(201);
    };
    (0..3).for_each(|node| store(node, &rev("b")));
    proxy.ok(&["verify", "checked"]);
    // Background sync reads batches of 500 and verify does not, so only verify can mend this.
    setup.links.iter().for_each(|link| link.set(Behaviour::Answer("limit=500&".into(), Vec::new())));
    // It loses, so the copies still agree on the winning revision.
    store(1, &rev("a"));
    let (passed, report) = proxy.cli(&["verify", "checked"]);
    assert!(!passed && report.contains("1 documents, 2 differences, 0 repaired"), "{report}");
    for node in ["node1", "node3"] {
        let finding = format!("on {node}: \"{id}\" lacks revision {}, which node2 has", rev("a"));
        assert!(report.contains(&finding), "{report}");
    }
    proxy.fails(&["verify", "checked", "--repair", "--dry-run"], "0 repaired");
    assert!(proxy.ok(&["verify", "checked", "--repair"]).contains("2 differences, 2 repaired"));
    assert_eq!(
        setup.on_nodes("checked", &format!("{id}?conflicts=true")),
        vec![json!({ "_id": id, "_rev": rev("b"), "_conflicts": [rev("a")] }); 3]
    );
    setup.mend();
    proxy.ok(&["verify", "checked"]);
}
