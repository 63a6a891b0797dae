//! `_changes` in all its forms.

use std::collections::BTreeSet;

use sectional_tests::{Behaviour, Link, Pair, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    options_and_filters_equal_a_standalone_nodes,
    paging_misses_and_repeats_nothing,
    live_feeds_follow_writes_and_end_with_their_database,
    a_slow_scan_has_heartbeats,
    many_feeds_share_connections_and_free_them,
    tokens_stay_short,
];

struct Setup {
    pair: Pair,
    proxy: sectional_tests::Proxy,
    link: Link,
    _rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(2);
        let link = Link::to(rig.nodes[0].port);
        let mut proxy = rig.unstarted(&Rig::map(std::slice::from_ref(&link.url), "--q 4"));
        proxy.args = vec!["--max-feeds".into(), "60".into()];
        let proxy = proxy.started();
        Setup {
            pair: Pair { reference: rig.nodes[1].client.clone(), cluster: proxy.client.clone() },
            proxy,
            link,
            _rig: rig,
        }
    }
}

fn options_and_filters_equal_a_standalone_nodes() {
    let Setup { pair, .. } = &Setup::new();
    let design = json!({ "_id": "_design/d", "filters": { "over": "function (doc, req) { return doc.n > req.query.n; }" }, "views": { "v": { "map": "function (doc) { if (doc.n < 4) emit(1); }" } } });
    pair.database(
        "/options",
        "",
        (0..30)
            .map(|n| json!({ "_id": format!("d{n}"), "n": n, "_deleted": n == 9 }))
            .chain([design])
            .collect(),
    );
    let rows = |feed: Value| Pair::in_any_order(feed["results"].clone());
    let options = [
        "",
        "include_docs=true&conflicts=true&style=all_docs",
        "filter=d/over&n=20",
        "filter=_view&view=d/v",
        "descending=true",
        "since=now",
        "filter=_design",
        "limit=0",
    ];
    pair.fails("GET", "/options/_changes?filter=absent/f", Value::Null, "not_found");
    pair.ok_in("POST", "/options/_changes?filter=_selector", br#"{"selector":{"n":{"$lt":9}}}"#, rows);
    pair.ok_in("GET", "/options/_changes?limit=40", b"", |feed| feed["pending"].clone());
    options
        .into_iter()
        .for_each(|options| drop(pair.ok_in("GET", &format!("/options/_changes?{options}"), b"", rows)));
    pair.ok_in("POST", "/options/_changes?filter=_doc_ids", br#"{"doc_ids":["d1","d9","d22"]}"#, rows);

    let client = &pair.cluster;
    let sparse = client.get("/options/_changes?seq_interval=10").is(200);
    assert_eq!(sparse["results"].as_array().unwrap().iter().filter(|row| !row["seq"].is_null()).count(), 3);
    assert_eq!(sparse["last_seq"], client.get("/options").is(200)["update_seq"]);
    assert_eq!(
        sparse["last_seq"],
        client.get("/options/_design/d/_view/v?update_seq=true").is(200)["update_seq"]
    );
    assert!(client.get("/options/_changes?limit=5").is(200)["pending"].as_u64() > Some(0));
    let token = sparse["last_seq"].as_str().unwrap();
    let (head, tail) = token.split_at(token.len() - 20);
    let altered = format!("{head}{}{}", if tail.starts_with('A') { 'B' } else { 'A' }, &tail[1..]);
    for damaged in [&token[..token.len() - 2], &altered, "17"] {
        client.get(&format!("/options/_changes?since={damaged}")).is(400);
    }
}

fn paging_misses_and_repeats_nothing() {
    let Setup { proxy, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/paged");
    client.fill("/paged", "d", 50);
    client.put("/paged/_design/d", json!({})).is(201);
    for (limit, by_row) in [(1, false), (7, true), (7, false)] {
        let (mut ids, mut since) = (Vec::new(), "0".to_string());
        while let page = client.get(&format!("/paged/_changes?limit={limit}&since={since}")).is(200)
            && let Some(last) = page["results"].as_array().unwrap().last()
        {
            assert_eq!(page["results"].as_array().unwrap().len(), limit.min(51 - ids.len()));
            ids.extend(page["results"].as_array().unwrap().iter().map(|row| row["id"].to_string()));
            since = if by_row { &last["seq"] } else { &page["last_seq"] }.as_str().unwrap().into();
        }
        assert_eq!((ids.len(), ids.iter().collect::<BTreeSet<_>>().len()), (51, 51));
    }
}

fn live_feeds_follow_writes_and_end_with_their_database() {
    let Setup { proxy, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/live");
    let mut continuous = client.lines("/live/_changes?feed=continuous&since=now&heartbeat=50");
    let mut events = client.lines("/live/_changes?feed=eventsource&since=now&heartbeat=50");
    let mut longpoll = client.lines("/live/_changes?feed=longpoll&since=now&heartbeat=50");
    assert_eq!(continuous.next().unwrap(), "");
    assert_eq!(events.next().unwrap(), "event: heartbeat");
    for id in ["one", "two", "three"] {
        client.put(&format!("/live/{id}"), json!({})).is(201);
        assert_eq!(
            serde_json::from_str::<Value>(&continuous.find(|line| !line.is_empty()).unwrap()).unwrap()["id"],
            id
        );
        assert!(events.find(|line| line.starts_with("data: {")).unwrap().contains(id));
    }
    assert!(longpoll.any(|line| line.contains("\"one\"")) && longpoll.any(|line| line.contains("last_seq")));
    let last_event = events.next().unwrap().strip_prefix("id: ").unwrap().to_string();
    let resumed: Vec<String> = client
        .with("last-event-id", &last_event)
        .lines("/live/_changes?feed=continuous&timeout=50")
        .collect();
    assert!(resumed.len() == 1 && resumed[0].starts_with("{\"last_seq\":"), "{resumed:?}");
    assert_eq!(client.lines("/live/_changes?feed=continuous&limit=2").count(), 3);
    client.delete("/live").is(200);
    assert!(continuous.last().unwrap().starts_with("{\"last_seq\":"));
}

fn a_slow_scan_has_heartbeats() {
    let Setup { proxy, link, .. } = &Setup::new();
    proxy.client.create("/scanned?q=1");
    proxy.client.fill("/scanned", "d", 100);
    link.set(Behaviour::StallAfter("/scanned_00000000-ffffffff/_changes".into(), 2000));
    let mut lines = proxy.client.lines("/scanned/_changes?feed=continuous&heartbeat=50");
    let rows = lines.by_ref().take_while(|line| !line.is_empty()).count();
    link.set(Behaviour::Open);
    assert!((1..100).contains(&rows) && lines.next().unwrap().is_empty(), "{rows} rows");
}

fn many_feeds_share_connections_and_free_them() {
    let Setup { proxy, link, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/crowd");
    let mut feeds: Vec<_> =
        (0..60).map(|_| client.lines("/crowd/_changes?feed=continuous&heartbeat=100")).collect();
    assert!(
        client.get("/crowd/_changes?feed=longpoll").is(503)["reason"]
            .to_string()
            .contains("60 on open feeds")
    );
    wait("the shards are watched", || {
        link.requests("GET /crowd_").iter().filter(|head| head.contains("longpoll")).count() >= 4
    });
    wait("few connections are open", || link.open_connections() < 16);
    client.put("/crowd/news", json!({})).is(201);
    assert!(feeds.iter_mut().all(|feed| feed.any(|line| line.contains("news"))));
    assert_eq!(proxy.metric("sectional_open_feeds"), 60.0);
    drop(feeds);
    wait("the feeds are closed", || proxy.metric("sectional_open_feeds") == 0.0);
}

fn tokens_stay_short() {
    let Setup { proxy, .. } = &Setup::new();
    proxy.client.create("/wide?q=64");
    proxy.client.fill("/wide", "d", 500);
    let (ids, token) = proxy.client.changes("/wide", "0");
    assert!(ids.len() == 500 && token.len() < 2000, "{} changes, {} characters", ids.len(), token.len());
    assert!(token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)));
    assert_eq!(proxy.client.changes("/wide", &token).0, Vec::<String>::new());
}
