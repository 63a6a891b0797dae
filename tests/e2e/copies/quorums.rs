//! Reads and writes that wait for several copies.

use std::sync::Barrier;

use sectional_tests::{Behaviour, wait};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    a_reply_says_how_many_copies_answered,
    racing_updates_give_one_winner,
    a_lagging_copy_gets_the_whole_history,
    a_quorum_read_gives_the_winner_and_repairs,
    the_request_id_reaches_the_nodes,
];

fn a_reply_says_how_many_copies_answered() {
    let setup = &Setup::new();
    let (client, links) = (&setup.proxy.client, &setup.links);
    client.create("/table");
    let seen = |reply: sectional_tests::Reply| (reply.status, reply.header("x-sectional-copies").to_string());
    let put = |path: &str| seen(client.put(&format!("/table/{path}"), json!({})));
    let get = |path: &str| seen(client.get(&format!("/table/{path}")));
    assert_eq!(
        [put("a"), put("b?w=3"), get("b?r=3")],
        [(201, "2/2".into()), (201, "3/3".into()), (200, "3/3".into())]
    );

    let slow = id_in_first_shard(&setup.proxy, "table", "slow");
    links[1..].iter().for_each(|link| link.set(Behaviour::Hold("/table_00000000".into())));
    assert_eq!(put(&slow), (202, "1/2".into()));
    assert_eq!(client.get(&format!("/table/{slow}?r=2")).is(500)["reason"], "timeout");
    setup.mend();

    setup.cut(&[2]);
    let bulk = |query: &str, w: Value| {
        client.post(&format!("/table/_bulk_docs{query}"), json!({ "docs": [{}], "w": w })).status
    };
    assert_eq!([bulk("?w=3", Value::Null), bulk("", 3.into()), bulk("?w=3", 2.into())], [202, 202, 201]);

    setup.cut(&[1, 2]);
    for path in ["c", "c2/attachment", "_design/d", "_local/l"] {
        assert_eq!(
            [put(path), get(&format!("{path}?r=2"))],
            [(202, "1/2".into()), (200, "1/2".into())],
            "{path}"
        );
    }
    let rev = client.get("/table/a").is(200)["_rev"].as_str().unwrap().to_string();
    client.delete(&format!("/table/a?rev={rev}")).is(202);
    links[0].set(Behaviour::Cut);
    wait("no node is left", || client.get("/_up").status == 503);
    for reply in [
        client.put("/table/d", json!({})),
        client.get("/table/b?r=2"),
        client.get("/table/b"),
        client.get("/table/_all_docs"),
    ] {
        // A link that is cut accepts the connection first, so the request may have arrived.
        assert!(matches!(reply.status, 500 | 503), "{reply:?}");
    }
    setup.mend();
    assert_eq!([get("_local/l?r=3"), get("a?r=3")].map(|(status, _)| status), [200, 404]);
    assert!(setup.proxy.metric("sectional_missed_quorums_total{kind=\"write\"}") >= 6.0);
    setup.proxy.ok(&["verify", "table"]);
}

fn racing_updates_give_one_winner() {
    let Setup { proxy, .. } = &Setup::new();
    proxy.client.create("/race");
    let (rev, start) = (proxy.client.put("/race/doc", json!({})).rev(), Barrier::new(20));
    let mut statuses: Vec<u16> = std::thread::scope(|scope| {
        let race = |n: usize| {
            let (rev, start) = (&rev, &start);
            scope.spawn(move || {
                start.wait();
                proxy.client.put("/race/doc", json!({ "_rev": rev, "n": n })).status
            })
        };
        (0..20).map(race).collect::<Vec<_>>().into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [vec![201], vec![409; 19]].concat());
    assert_eq!(proxy.client.get("/race/doc?open_revs=all&r=3").is(200).as_array().unwrap().len(), 1);
}

fn a_lagging_copy_gets_the_whole_history() {
    let setup = &Setup::new();
    let (client, id) = (&setup.proxy.client, id_in_first_shard(&setup.proxy, "lag", "doc"));
    client.create("/lag");
    let mut rev = client.put(&format!("/lag/{id}?w=3"), json!({})).rev();
    setup.links.iter().for_each(|link| link.set(Behaviour::Answer("_changes".into(), Vec::new())));
    for _ in 0..3 {
        rev = setup.rig.nodes[0]
            .client
            .put(&format!("/lag_00000000-7fffffff/{id}"), json!({ "_rev": rev }))
            .rev();
    }
    rev = client.put(&format!("/lag/{id}?w=3"), json!({ "_rev": rev })).rev();
    assert_eq!(
        setup.on_nodes("lag", &format!("{id}?conflicts=true")),
        vec![json!({ "_id": id, "_rev": rev }); 3]
    );
    setup.mend();
}

fn a_quorum_read_gives_the_winner_and_repairs() {
    let setup = &Setup::new();
    let (client, id) = (&setup.proxy.client, id_in_first_shard(&setup.proxy, "repair", "doc"));
    client.create("/repair");
    let rev = client.put(&format!("/repair/{id}?w=3"), json!({})).rev();
    // Background sync cannot read changes meanwhile, so what follows is the read's own doing.
    setup.links.iter().for_each(|link| link.set(Behaviour::Answer("_changes".into(), Vec::new())));
    let newer = setup.rig.nodes[2]
        .client
        .put(&format!("/repair_00000000-7fffffff/{id}"), json!({ "_rev": rev }))
        .rev();
    assert_eq!(client.get(&format!("/repair/{id}?r=3")).is(200)["_rev"], newer);
    wait("the other copies are repaired", || {
        setup.on_nodes("repair", &id).iter().all(|doc| doc["_rev"] == newer)
    });
    setup.mend();
}

fn the_request_id_reaches_the_nodes() {
    let Setup { proxy, links, .. } = &Setup::new();
    proxy.client.create("/traced");
    let id = proxy.client.put("/traced/doc?w=3", json!({})).header("x-couch-request-id").to_string();
    assert!(id.len() == 32 && links.iter().all(|link| !link.requests(&id).is_empty()), "{id}");
    wait("nginx has logged it", || proxy.log("sectional.log").contains(&id));
}
