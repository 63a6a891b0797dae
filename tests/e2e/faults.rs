//! Nodes that break off or talk nonsense, and a short run of the fault campaign.

pub mod nonsense;
pub mod stalls;

use std::io::{Read, Write};
use std::time::Duration;

use sectional_tests::campaign::{Campaign, FAULTS};
use sectional_tests::history::Acknowledged;
use sectional_tests::{Behaviour, Link, Proxy, Rig, wait};
use serde_json::{Value, json};

use crate::{ADMIN_LOGIN, reply_of};

sectional_tests::tests![
    a_merge_goes_on_in_another_copy,
    a_merge_with_no_good_copy_is_broken_off,
    rows_out_of_order_fail_the_reply,
    skipped_rows_are_read_without_their_documents,
    the_nodes_requests_end_with_the_page_or_its_client,
    a_short_campaign_loses_nothing_and_the_checker_would_notice,
];

const VIEW: &str = "/db/_design/d/_view/v";

/// Two copies of two shards, each behind a link, and a view of 1,200 rows of a kilobyte.
struct Setup {
    whole: Value,
    proxy: Proxy,
    links: Vec<Link>,
    _rig: Rig,
}

fn asked() -> String {
    "_view/v".into()
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(2);
        let (links, proxy) = rig.linked_proxy("--q 2 --n 2");
        let client = &proxy.client;
        client.create("/db");
        client.fill("/db", "d", 600);
        let map =
            "function (doc) { for (var i = 0; i < 2; i++) emit(doc.n % 7, new Array(1000).join('x')); }";
        client.put("/db/_design/d", json!({ "views": { "v": { "map": map } } })).is(201);
        let whole = client.get(VIEW).is(200);
        assert_eq!(whole["rows"].as_array().unwrap().len(), 1200);
        Setup { whole, proxy, links, _rig: rig }
    }
}

fn a_merge_goes_on_in_another_copy() {
    let Setup { whole, proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    for behaviour in [
        Behaviour::BreakAfter(asked(), 0),
        Behaviour::BreakAfter(asked(), 3000),
        Behaviour::BreakAfter(asked(), 400_000),
        Behaviour::Answer(asked(), b"\x00\xff not HTTP\r\n\r\n".into()),
        Behaviour::Answer(asked(), reply_of("<html>")),
        Behaviour::Answer(asked(), reply_of(r#"{"total_rows":600,"offset":0,"rows":[7]}"#)),
    ] {
        links[0].set(behaviour.clone());
        assert!(client.get(VIEW).is(200)["rows"] == whole["rows"], "{behaviour:?}");
    }
    assert!(proxy.metric("sectional_failovers_total") >= 6.0);
}

fn a_merge_with_no_good_copy_is_broken_off() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    links.iter().for_each(|link| link.set(Behaviour::BreakAfter(asked(), 400_000)));
    assert_eq!(client.get(VIEW).status, 0, "a reply that lacks rows must not end in good order");
    links.iter().for_each(|link| link.set(Behaviour::Answer(asked(), reply_of("{\"rows\":[{\"key\":"))));
    assert!(client.get(VIEW).is(500)["error"].is_string());
}

fn rows_out_of_order_fail_the_reply() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    let id = crate::id_in_first_shard(proxy, "db", "d");
    let rows = json!({ "total_rows": 2, "offset": 0, "rows": [{ "id": id, "key": 9, "value": 0 }, { "id": id, "key": 1, "value": 0 }] });
    links[0].set(Behaviour::Answer(asked(), reply_of(&rows.to_string())));
    assert_eq!(client.get(&format!("{VIEW}?startkey=7")).is(502)["error"], "rows_out_of_order");
    assert_eq!(client.get(VIEW).status, 0, "a reply that has begun is broken off");
    assert!(proxy.metric("sectional_disordered_rows_total") >= 1.0);
}

fn skipped_rows_are_read_without_their_documents() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    let page = client.get(&format!("{VIEW}?skip=1000&limit=5&include_docs=true")).is(200);
    assert_eq!(page["rows"][4]["doc"]["_id"], page["rows"][4]["id"].as_str().unwrap());
    let heads: Vec<String> = links.iter().flat_map(|link| link.requests("_view/v?")).collect();
    assert!(!heads.is_empty() && heads.iter().all(|head| !head.contains("include_docs")), "{heads:?}");
}

fn the_nodes_requests_end_with_the_page_or_its_client() {
    let Setup { whole, proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    // Each shard has 600 rows of a kilobyte, and its node never sends the last hundred.
    let stalled = || links.iter().map(|link| link.stalled()).sum::<usize>();
    links.iter().for_each(|link| link.set(Behaviour::StallAfter(asked(), 520_000)));
    let page = client.get(&format!("{VIEW}?limit=700")).is(200);
    assert!(page["rows"].as_array().unwrap()[..] == whole["rows"].as_array().unwrap()[..700]);
    wait("the nodes' requests have ended at the limit", || stalled() == 0);
    for sent in [0, 200_000] {
        links.iter().for_each(|link| link.set(Behaviour::StallAfter(asked(), sent)));
        let mut socket = std::net::TcpStream::connect(&proxy.address).unwrap();
        write!(socket, "GET {VIEW} HTTP/1.1\r\nHost: edge\r\nAuthorization: {ADMIN_LOGIN}\r\n\r\n").unwrap();
        wait("both shards have been asked", || stalled() == 2);
        socket.read_exact(&mut vec![0; sent / 2]).unwrap();
        drop(socket);
        wait("the nodes' requests have ended with their client", || stalled() == 0);
    }
}

fn a_short_campaign_loses_nothing_and_the_checker_would_notice() {
    let mut campaign = Campaign::new(1, 1);
    campaign.fault_steps = 8..16;
    let mut history = campaign.round("/campaign", FAULTS.len(), Duration::MAX);
    let client = &campaign.proxies[1].client;
    history.assert_kept(client, "/campaign");
    assert_eq!(campaign.disagreements("/campaign"), Vec::<String>::new());

    // The cache's readers are told of a write that never was.
    let watcher = campaign.watcher.as_mut().unwrap();
    wait("they have had a hit", || {
        watcher.read(0, 0);
        watcher.findings.hits > 0
    });
    watcher.note_write(0, 1 << 20);
    watcher.read(0, 0);
    assert!(watcher.findings.violations.drain(..).any(|found| found.starts_with("a stale reply")));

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
    let home = campaign.proxies[0].locate("campaign", "lonely");
    let rev =
        campaign.rig.node(&home.copies[1]).client.put(&format!("/{}/lonely", home.name), json!({})).rev();
    assert!(campaign.disagreements("/campaign").contains(&format!("not on every copy: lonely {rev}")));
}
