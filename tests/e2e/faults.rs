//! Nodes that break off or talk nonsense, and a short run of the fault campaign.

use std::io::{Read, Write};
use std::time::Duration;

use sectional_tests::campaign::{Campaign, FAULTS};
use sectional_tests::history::Acknowledged;
use sectional_tests::{Behaviour, Proxy, Rig, wait};
use serde_json::json;

use crate::{ADMIN_LOGIN, reply_of};

#[test]
fn a_merge_survives_a_bad_copy_or_is_broken_off() {
    let rig = Rig::new(2);
    let (links, map) = rig.linked("--q 2 --n 2");
    let proxy = rig.unstarted(&map).started();
    let client = &proxy.client;
    client.create("/db");
    client.fill("/db", "d", 600);
    let map = "function (doc) { for (var i = 0; i < 2; i++) emit(doc.n % 7, new Array(1000).join('x')); }";
    client.put("/db/_design/d", json!({ "views": { "v": { "map": map } } })).is(201);
    let (path, asked) = ("/db/_design/d/_view/v", || "_view/v".to_string());
    let whole = client.get(path).is(200);
    assert_eq!(whole["rows"].as_array().unwrap().len(), 1200);

    for behaviour in [
        Behaviour::BreakAfter(asked(), 0),
        Behaviour::BreakAfter(asked(), 3000),
        Behaviour::BreakAfter(asked(), 400_000),
        Behaviour::Answer(asked(), b"\x00\xff not HTTP\r\n\r\n".into()),
        Behaviour::Answer(asked(), reply_of("<html>")),
        Behaviour::Answer(asked(), reply_of(r#"{"total_rows":600,"offset":0,"rows":[7]}"#)),
    ] {
        links[0].set(behaviour.clone());
        assert!(client.get(path).is(200)["rows"] == whole["rows"], "{behaviour:?}");
    }
    assert!(proxy.metric("sectional_failovers_total") >= 6.0);

    links.iter().for_each(|link| link.set(Behaviour::BreakAfter(asked(), 400_000)));
    assert_eq!(client.get(path).status, 0, "a reply that lacks rows must not end in good order");
    links.iter().for_each(|link| link.set(Behaviour::Answer(asked(), reply_of("{\"rows\":[{\"key\":"))));
    assert!(client.get(path).is(500)["error"].is_string());

    let id = crate::id_in_first_shard(&proxy, "db", "d");
    let rows = json!({ "total_rows": 2, "offset": 0, "rows": [{ "id": id, "key": 9, "value": 0 }, { "id": id, "key": 1, "value": 0 }] });
    links[0].set(Behaviour::Answer(asked(), reply_of(&rows.to_string())));
    links[1].set(Behaviour::Open);
    client.get(path).is(200);
    assert!(
        proxy.metric("sectional_disordered_rows_total") >= 1.0
            && proxy.log("sidecar.log").contains("another ICU version")
    );

    links[0].set(Behaviour::Open);
    client.get(&format!("{path}?skip=1000&limit=5&include_docs=true")).is(200);
    assert!(
        links.iter().flat_map(|link| link.requests("_view/v?")).all(|head| !head.contains("include_docs"))
    );

    // Each shard has 600 rows of a kilobyte, and its node never sends the last hundred.
    let stalled = || links.iter().map(|link| link.stalled()).sum::<usize>();
    links.iter().for_each(|link| link.set(Behaviour::StallAfter(asked(), 520_000)));
    let page = client.get(&format!("{path}?limit=700")).is(200);
    assert!(page["rows"].as_array().unwrap()[..] == whole["rows"].as_array().unwrap()[..700]);
    wait("the nodes' requests have ended at the limit", || stalled() == 0);
    for sent in [0, 200_000] {
        links.iter().for_each(|link| link.set(Behaviour::StallAfter(asked(), sent)));
        let mut socket = std::net::TcpStream::connect(&proxy.address).unwrap();
        write!(socket, "GET {path} HTTP/1.1\r\nHost: edge\r\nAuthorization: {ADMIN_LOGIN}\r\n\r\n").unwrap();
        wait("both shards have been asked", || stalled() == 2);
        socket.read_exact(&mut vec![0; sent / 2]).unwrap();
        drop(socket);
        wait("the nodes' requests have ended with their client", || stalled() == 0);
    }
}

#[test]
fn a_short_campaign_loses_nothing_and_the_checker_would_notice() {
    let mut campaign = Campaign::new(1, 1);
    let mut history = campaign.round("/campaign", FAULTS.len(), Duration::MAX);
    let client = &campaign.proxies[1].client;
    history.assert_kept(client, "/campaign");
    assert_eq!(campaign.disagreements("/campaign"), Vec::<String>::new());

    // Three losses are planted: a write that is on no copy, a deletion that is undone, and a change that a feed never gave.
    let dead = history
        .acknowledged
        .iter()
        .rfind(|write| write.deleted && !history.in_doubt.contains(&write.id))
        .unwrap()
        .id
        .clone();
    client.put(&format!("/campaign/{dead}?w=3"), json!({ "n": 1 })).is(201);
    history.acknowledged.push(Acknowledged {
        id: "planted".into(),
        rev: format!("1-{}", "a".repeat(32)),
        deleted: false,
    });
    let found = history.violations(client, "/campaign").join("\n");
    for expected in ["lost: planted", &format!("back from the dead: {dead}"), "a feed missed planted"] {
        assert!(found.contains(expected), "{found}");
    }

    // With no sidecar to mend it, a write to a node stays on one copy.
    campaign.proxies.iter_mut().for_each(Proxy::kill_sidecar);
    let home = campaign.proxies[0].map().locate(&"campaign".parse().unwrap(), "lonely");
    let rev =
        campaign.rig.node(&home.copies[1]).client.put(&format!("/{}/lonely", home.name), json!({})).rev();
    assert!(campaign.disagreements("/campaign").contains(&format!("not on every copy: lonely {rev}")));
}
