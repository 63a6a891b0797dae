//! Requests that make no sense or ask too much, clients that dawdle, and nodes that talk nonsense.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sectional_tests::{Behaviour, Link, Proxy, Rig, encode, wait};
use serde_json::{Value, json};

use crate::{ADMIN_LOGIN, reply_of};

sectional_tests::tests![
    nonsense_gets_400,
    no_value_of_any_parameter_gets_500,
    excess_is_refused_by_name,
    slow_clients_take_no_more_than_their_share,
    a_runaway_reduce_harms_only_its_request,
    garbage_from_nodes_crashes_nothing,
];

const MAX_REQUESTS: usize = 12;
const VIEW: &str = "/db/_design/d/_view/v";

struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    _rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(2);
        let (links, map) = rig.linked("--q 2 --n 2");
        let mut proxy = rig.unstarted(&map);
        proxy.args = vec!["--max-requests".into(), MAX_REQUESTS.to_string()];
        let proxy = proxy.started();
        proxy.client.create("/db");
        proxy.client.fill("/db", "d", 20);
        let views =
            json!({ "v": { "map": "function (doc) { if ('n' in doc) emit(doc.n, 1); }", "reduce": "_sum" } });
        proxy.client.put("/db/_design/d", json!({ "views": views })).is(201);
        Setup { proxy, links, _rig: rig }
    }
}

fn nonsense_gets_400() {
    let Setup { proxy, .. } = &Setup::new();
    for path in [
        "doc?r=0",
        "doc?r=x",
        "doc?w=-1",
        "_all_docs?limit=-1",
        "_all_docs?keys=7",
        "_all_docs?startkey=%7B",
        "_design/d/_view/v?skip=1.5",
        "_design/d/_view/v?descending=maybe",
        "_design/d/_view/v?group_level=x",
        "_changes?since=7-damaged",
        "_changes?feed=sideways",
        "_changes?limit=x",
        "_changes?heartbeat=-1",
        "_changes?style=loud",
        "_changes?filter=_view&view=half",
        "_index?limit=x",
    ] {
        assert!(proxy.client.get(&format!("/db/{path}")).is(400)["error"].is_string());
    }
    for (method, path, body) in [
        ("POST", "/db/_all_docs", json!({ "attachments": {} })),
        ("POST", "/db/_find", json!({ "selector": {}, "fields": [{}] })),
        ("POST", "/db/_revs_diff", json!({ "doc": "1-a" })),
        ("POST", "/db/_bulk_get", json!({ "docs": [{ "id": 7 }] })),
        ("POST", "/_session", json!({ "name": 7, "password": "x" })),
        ("PUT", "/db/_security", json!({ "members": { "names": "all" } })),
        ("PUT", "/db/_revs_limit", json!(-1)),
    ] {
        assert!(proxy.client.call(method, path, &body).is(400)["error"].is_string());
    }
}

fn no_value_of_any_parameter_gets_500() {
    let Setup { proxy, .. } = &Setup::new();
    let listing = "conflicts descending group group_level include_docs attachments att_encoding_info \
        inclusive_end limit reduce skip sorted update_seq endkey endkey_docid key keys stable stale startkey \
        startkey_docid update partition";
    let document = "r attachments atts_since conflicts latest meta open_revs rev revs revs_info";
    let find = "bookmark selector limit skip sort fields use_index conflicts r update stale partition";
    let index = json!({ "index": { "fields": ["n"] }, "ddoc": "i" });
    let routes = [
        ("GET", "/db/d00001", Value::Null, document),
        ("PUT", "/db/_local/l", json!({}), "w rev batch new_edits"),
        ("DELETE", "/db/d00001", Value::Null, "w rev batch"),
        ("GET", "/db/_all_docs", Value::Null, listing),
        ("GET", VIEW, Value::Null, listing),
        ("POST", VIEW, json!({}), listing),
        ("GET", "/_all_dbs", Value::Null, "limit skip startkey endkey descending"),
        ("GET", "/db/_changes", Value::Null, "feed heartbeat limit since style timeout seq_interval filter"),
        ("POST", "/db/_find", json!({ "selector": {} }), find),
        ("POST", "/db/_index", index, "index type partitioned"),
        ("POST", "/db/_index/_bulk_delete", json!({}), "docids"),
        ("POST", "/db/_bulk_docs", json!({ "docs": [] }), "new_edits docs"),
        ("POST", "/db/_bulk_get", json!({}), "docs"),
        ("POST", "/db/_missing_revs", json!({}), "doc"),
        ("POST", "/db/_purge", json!({}), "doc"),
        ("POST", "/_sectional/jobs", json!({}), "order limits"),
    ];
    let values = json!(["", "1-x", "\0", -1, 1.5, 1e30, null, [7], [[]], [{}], { "a": 7 }]);
    let mut failures = Vec::new();
    for (method, path, base, names) in routes {
        for (name, value) in names
            .split_whitespace()
            .flat_map(|name| values.as_array().unwrap().iter().map(move |value| (name, value)))
        {
            let (mut path, mut body) = (path.to_string(), base.clone());
            match method {
                "POST" => body[name] = value.clone(),
                _ => {
                    path += &format!(
                        "?{name}={}",
                        encode(&value.as_str().map_or(value.to_string(), String::from))
                    )
                }
            }
            let reply = proxy.client.call(method, &path, &body);
            if !(200..500).contains(&reply.status) {
                failures.push(format!("{method} {path} {body}: {} {:.100}", reply.status, reply.text()));
            }
        }
    }
    assert_eq!(failures, Vec::<String>::new());
}

fn excess_is_refused_by_name() {
    let Setup { proxy, .. } = &Setup::new();
    let client = &proxy.client;
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(2000), "]".repeat(2000));
    let bomb = sectional_tests::gzip(&vec![b' '; 1 << 20]).repeat(130);
    // Both are well formed, and only too large. The token has one position of 2 MiB.
    let padding = "x".repeat(2 << 20);
    let bookmark = json!({ "last": { "key": "[]", "id": padding, "rev": "" }, "shards": {} }).to_string();
    let bookmark = format!("1{}", BASE64_URL_SAFE_NO_PAD.encode(crate::deflate(bookmark.as_bytes())));
    let token = crate::token_with_position_of(2 << 20, 1);
    let many = vec![json!({}); 100_001];
    for (reply, status, limit) in [
        (client.send("PUT", "/db/deep", deep.as_bytes()), 400, "1000 on depth"),
        (client.post("/db/_all_docs", json!({ "keys": many })), 413, "100000 on the number of keys"),
        (client.post("/db/_bulk_docs", json!({ "docs": many })), 413, "100000 on the number of documents"),
        (
            client.post("/db/_all_docs/queries", json!({ "queries": many[..1001] })),
            413,
            "1000 on the number of queries",
        ),
        (client.with("content-encoding", "gzip").send("POST", "/db/_bulk_docs", &bomb), 413, "128 MiB"),
        (client.get(&format!("/db/_changes?since={token}")), 400, "1 MiB"),
        (client.post("/db/_find", json!({ "selector": {}, "bookmark": bookmark })), 400, "1 MiB"),
        (
            client.get(&format!("/db/_all_docs?{}", "a&".repeat(1001))),
            413,
            "1000 on the number of parameters",
        ),
        (client.put("/wide?q=4097", Value::Null), 400, "4096"),
    ] {
        assert!(reply.is(status)["reason"].to_string().contains(limit), "{}", reply.text());
    }
}

fn slow_clients_take_no_more_than_their_share() {
    let Setup { proxy, .. } = &Setup::new();
    let dawdle = |address: &str| {
        let mut socket = TcpStream::connect(address).unwrap();
        let head = format!(
            "POST /db/_all_docs HTTP/1.0\r\nAuthorization: {ADMIN_LOGIN}\r\nContent-Type: application/json"
        );
        write!(socket, "{head}\r\nContent-Length: 2\r\n\r\n{{").unwrap();
        socket
    };
    // nginx waits for the whole body, so these never reach the sidecar.
    let mut at_the_edge: Vec<_> = (0..2 * MAX_REQUESTS).map(|_| dawdle(&proxy.address)).collect();
    proxy.client.get(VIEW).is(200);
    let mut at_the_sidecar = Vec::new();
    wait("the sidecar is full", || {
        at_the_sidecar.push(dawdle(&proxy.sidecar_address));
        proxy.client.get("/_uuids").text().contains("limit of 12 on requests in flight")
    });
    proxy.client.get("/db/d00001").is(200);
    drop(at_the_sidecar);
    wait("it has room again", || proxy.client.get(VIEW).status == 200);
    let mut reply = String::new();
    at_the_edge[0].write_all(b"}").and_then(|()| at_the_edge[0].read_to_string(&mut reply)).unwrap();
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
}

fn a_runaway_reduce_harms_only_its_request() {
    let Setup { proxy, .. } = &Setup::new();
    let client = &proxy.client;
    let runaways = [
        ("hungry", "var all = []; for (;;) { all.push(new Array(1e5).fill(1)); }", "limit of 64 MiB"),
        ("stubborn", "for (;;) { try { for (;;) {} } catch (e) {} }", "limit of 5 s"),
        ("native", "[].join.call({length: Math.pow(2, 53) - 1}, '');", "limit of 5 s"),
    ];
    // Only the sidecar ever sees all twenty.
    let view = |(name, runaway, _): (&str, &str, &str)| {
        let reduce = format!("function (k, v) {{ if (sum(v) == 20) {{ {runaway} }} return sum(v); }}");
        (
            name.to_string(),
            json!({ "map": "function (doc) { if ('n' in doc) emit(doc.n, 1); }", "reduce": reduce }),
        )
    };
    client
        .put("/db/_design/r", json!({ "views": runaways.map(view).into_iter().collect::<Value>() }))
        .is(201);
    let harmless =
        || assert_eq!(client.get("/db/_design/r/_view/native?startkey=5").is(200)["rows"][0]["value"], 15);
    harmless();
    std::thread::scope(|scope| {
        for (name, _, limit) in runaways {
            scope.spawn(move || {
                let reply = client.get(&format!("/db/_design/r/_view/{name}"));
                assert!(reply.is(500)["reason"].to_string().contains(limit), "{}", reply.text());
            });
        }
        harmless();
    });
    harmless();
    // A process's `stat` has its state and then its parent.
    let sidecar = proxy.sidecar.as_ref().unwrap().id();
    let stats_in = |dir: &std::path::Path| -> Vec<(String, std::path::PathBuf)> {
        let entries = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        entries.filter_map(|path| Some((std::fs::read_to_string(path.join("stat")).ok()?, path))).collect()
    };
    wait("no engine is still at work", || {
        let mut engines = stats_in("/proc".as_ref());
        engines.retain(|(stat, _)| {
            stat.rsplit(") ").next().unwrap().split(' ').nth(1) == Some(&sidecar.to_string())
        });
        let mut threads = engines.iter().flat_map(|(_, path)| stats_in(&path.join("task")));
        !engines.is_empty() && !threads.any(|(stat, _)| stat.contains(") R "))
    });
}

fn garbage_from_nodes_crashes_nothing() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    let bodies =
        ["", "<html>", "7", "[7]", "{}", r#"{"rows":[{}],"views":7}"#, r#"{"results":[{"id":7,"seq":[]}]}"#];
    let half = reply_of(r#"{"total_rows":2,"rows":[{"id":"a"},{"id":"b"}]}"#)
        .split_last_chunk::<9>()
        .unwrap()
        .0
        .to_vec();
    let docs = json!({ "docs": [{ "_id": "a", "id": "a" }, { "_id": "d", "id": "d" }] });
    for answer in bodies.map(reply_of).into_iter().chain([half, Vec::new(), b"\0\xff\r\n\r\n".into()]) {
        for (method, path, body) in [
            ("GET", "/db", Value::Null),
            ("GET", "/db/d00001?r=2", Value::Null),
            ("PUT", "/db/new", json!({})),
            ("PUT", "/db/_local/new", json!({})),
            ("GET", "/db/_all_docs", Value::Null),
            ("POST", "/db/_all_docs", json!({ "keys": ["a", "d"] })),
            ("GET", VIEW, Value::Null),
            ("GET", "/db/_design/d/_view/v?reduce=false&include_docs=true&skip=300", Value::Null),
            ("GET", "/db/_design/d/_info", Value::Null),
            ("GET", "/db/_changes", Value::Null),
            ("POST", "/db/_find", json!({ "selector": {} })),
            ("POST", "/db/_bulk_docs", docs.clone()),
            ("POST", "/db/_bulk_get", docs.clone()),
            ("POST", "/db/_revs_diff", json!({ "a": ["1-a"] })),
            ("POST", "/_sectional/verify", json!({ "db": "db" })),
            ("GET", "/_sectional/status", Value::Null),
        ] {
            // Otherwise the copies would be barred by now, and the request would not reach them.
            links.iter().for_each(|link| link.set(Behaviour::Open));
            wait("the copies are in use", || {
                client.with("cache-control", "no-store").get("/db").status == 200
            });
            links.iter().for_each(|link| link.set(Behaviour::Answer("/db_".into(), answer.clone())));
            let reply = client.call(method, path, &body);
            let context =
                format!("{method} {path} after {}: {}", String::from_utf8_lossy(&answer), reply.text());
            match path {
                "/_sectional/status" => assert_eq!(reply.json()["healthy"], false, "{context}"),
                "/_sectional/verify" => assert!(reply.json()["differences"].as_u64() > Some(0), "{context}"),
                // One document is passed on as the node sent it.
                "/db/d00001?r=2" if reply.status == 200 => {
                    assert!(answer.ends_with(reply.text().as_bytes()), "{context}")
                }
                // This is how a node says that nothing is missing.
                "/db/_revs_diff" if answer == reply_of("{}") => assert_eq!(reply.is(200), json!({})),
                // The status 0 is that of a reply which was broken off.
                _ => assert!(
                    reply.status == 0 || (reply.status >= 500 && reply.json()["error"].is_string()),
                    "{context}"
                ),
            }
            assert!(
                !proxy.log("sidecar.log").contains("panicked"),
                "{context}\n{}",
                proxy.log("sidecar.log")
            );
            assert!(method != "PUT" || reply.status >= 500, "acknowledged: {context}");
        }
    }
    links.iter().for_each(|link| link.set(Behaviour::Open));
    proxy.until_healthy();
    assert_eq!(client.get(VIEW).is(200)["rows"][0]["value"], 20);
}
