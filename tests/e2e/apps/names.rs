//! Long database names, ids that are drawn for a client, and the list of purges.

use sectional_tests::{Behaviour, Rig, wait};
use serde_json::{Value, json};

use super::CONFIG;

sectional_tests::tests![
    a_name_of_238_characters_lives_and_dies_as_any,
    ids_follow_the_algorithm_and_purges_are_listed
];

fn a_name_of_238_characters_lives_and_dies_as_any() {
    let rig = Rig::new(3);
    let (links, map) = rig.linked("--q 2 --n 3");
    let proxy = &rig.unstarted(&map).started();
    let (client, [one, other]) = (&proxy.client, ["a", "b"].map(|last| "c".repeat(237) + last));
    assert_eq!(client.put(&format!("/{one}c"), Value::Null).is(400)["error"], "database_name_too_long");
    for (db, count) in [(&one, 6), (&other, 3)] {
        client.create(&format!("/{db}"));
        client.fill(&format!("/{db}"), "d", count);
        client.put(&format!("/{db}/direct?w=1"), json!({})).is(201);
        client.get(&format!("/{db}/d00001")).is(200);
    }
    client
        .put(
            &format!("/{one}/_design/v"),
            json!({ "views": { "n": { "map": "function (doc) { emit(doc.n) }" } } }),
        )
        .is(201);
    proxy.ok(&["split", &one, "00000000-7fffffff", "--yes"]);
    assert_eq!(client.get(&format!("/{one}/_design/v/_view/n")).is(200)["total_rows"], 7);
    assert_eq!(client.get("/_all_dbs").is(200), json!(["_replicator", "_users", one, other]));

    links[2].set(Behaviour::Cut);
    proxy.until_down("node3");
    client.delete(&format!("/{one}")).is(200);
    links[2].set(Behaviour::Open);
    let copies = || rig.nodes[2].client.get("/_all_dbs").text().matches("cccc$").count();
    wait("the node that was away has only the other's copies", || copies() == 2);
    assert_eq!(client.get(&format!("/{other}")).is(200)["doc_count"], 4);
}

fn ids_follow_the_algorithm_and_purges_are_listed() {
    let rig = Rig::new(2);
    let proxy = &rig.proxy(2, "--q 4 --n 2");
    let client = &proxy.client;
    client.create("/db");
    client.put(&format!("{CONFIG}/uuids/utc_id_suffix"), "-shop".into()).is(200);
    for (algorithm, length, shared) in
        [("sequential", 32, 26), ("utc_random", 32, 5), ("utc_id", 19, 5), ("random", 32, 0)]
    {
        client.put(&format!("{CONFIG}/uuids/algorithm"), algorithm.into()).is(200);
        let written = client.post("/db/_bulk_docs", json!({ "docs": vec![json!({}); 19] })).is(201);
        let posted = client.post("/db", json!({})).is(201);
        let ids = written.as_array().unwrap().iter().chain([&posted]).map(|row| row["id"].clone()).collect();
        for ids in [ids, client.get("/_uuids?count=20").is(200)["uuids"].take()] {
            let ids: Vec<String> = serde_json::from_value(ids).unwrap();
            assert!(
                ids.iter().all(|id| id.len() == length && id[..shared] == ids[0][..shared]),
                "{algorithm}: {ids:?}"
            );
            assert_eq!(ids.is_sorted(), algorithm != "random", "{algorithm}: {ids:?}");
        }
    }

    assert_eq!(client.get("/db/_purged_infos").is(200), json!({ "purged_infos": [] }));
    let purged = ["a", "b", "_design/c"].map(|id| {
        let revs = json!([client.put(&format!("/db/{id}"), json!({})).rev()]);
        client.post("/db/_purge", json!({ id: revs })).is(201);
        json!({ "id": id, "revs": revs })
    });
    assert_eq!(client.get("/db/_purged_infos").is(200), json!({ "purged_infos": purged }));
    client.anonymous().get("/db/_purged_infos").is(401);
}
