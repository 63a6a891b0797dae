//! What requests can make the sidecar hold in memory.

use std::io::{Read, Write};
use std::net::TcpStream;

use sectional_tests::{Behaviour, Client, Link, Proxy, Rig, gzip, wait};
use serde_json::{Value, json};

use crate::ADMIN_LOGIN;

sectional_tests::tests![
    a_strangers_body_is_refused_before_it_is_built,
    a_stranger_is_refused_before_the_body_is_sent,
    only_admins_send_large_settings_to_an_open_database,
    whoever_may_write_can_send_a_large_body,
    a_shard_that_is_down_fails_no_check_of_the_client,
    requests_in_flight_share_one_budget,
    what_a_body_grows_into_counts_against_the_budget,
    a_token_counts_as_what_it_unpacks_to,
    stored_documents_that_a_small_write_names_count,
    a_reply_that_is_held_counts_until_it_is_read,
];

/// The sidecar's budget, in MiB.
const BUDGET: u64 = 32;

struct Setup {
    proxy: Proxy,
    link: Link,
    _rig: Rig,
}

impl Setup {
    /// With `/db`, which only admins can read.
    fn new() -> Setup {
        let rig = Rig::new(1);
        let (mut links, map) = rig.linked("--q 8");
        let mut proxy = rig.unstarted(&map);
        proxy.args = vec!["--max-request-memory".into(), BUDGET.to_string()];
        let proxy = proxy.started();
        proxy.client.create("/db");
        let design = json!({ "views": { "v": { "map": "function (doc) { emit(doc._id); }" } } });
        proxy.client.put("/db/_design/d", design).is(201);
        Setup { proxy, link: links.remove(0), _rig: rig }
    }
}

/// Every route that reads a body.
const ROUTES: [(&str, &str); 29] = [
    ("PUT", "/db/_security"),
    ("PUT", "/db/_revs_limit"),
    ("PUT", "/db/_purged_infos_limit"),
    ("POST", "/db/_purge"),
    ("POST", "/db"),
    ("PUT", "/db/doc?w=2"),
    ("PUT", "/db/_local/doc"),
    ("PUT", "/db/_design/doc"),
    ("POST", "/db/_bulk_docs"),
    ("POST", "/db/_bulk_get"),
    ("POST", "/db/_revs_diff"),
    ("POST", "/db/_missing_revs"),
    ("POST", "/db/_all_docs"),
    ("POST", "/db/_all_docs/queries"),
    ("POST", "/db/_design/d/_view/v"),
    ("POST", "/db/_partition/p/_all_docs"),
    ("POST", "/db/_changes"),
    ("POST", "/db/_find"),
    ("POST", "/db/_explain"),
    ("POST", "/db/_index"),
    ("POST", "/db/_design/d/_show/s/doc"),
    ("POST", "/db/_design/d/_update/u/doc"),
    ("PUT", "/_users/org.couchdb.user:a"),
    ("PUT", "/_replicator/doc"),
    ("POST", "/_replicate"),
    ("POST", "/_dbs_info"),
    ("POST", "/_sectional/jobs"),
    ("POST", "/_session"),
    ("POST", "/_utils/"),
];

/// JSON of about this size that takes twenty times as much as a tree.
fn empty_lists(bytes: usize) -> Vec<u8> {
    format!("{{\"a\":[{}[]]}}", "[],".repeat(bytes / 3)).into()
}

fn zipping(client: &Client) -> Client {
    client.with("content-encoding", "gzip")
}

fn a_strangers_body_is_refused_before_it_is_built() {
    let Setup { proxy, link, .. } = &Setup::new();
    let (plain, before) = (empty_lists(6 << 20), proxy.peak_memory());
    let (zipped, stranger) = (gzip(&plain), proxy.client.anonymous());
    std::thread::scope(|scope| {
        for (method, path) in ROUTES {
            let (plain, zipped, stranger) = (&plain, &zipped, &stranger);
            scope.spawn(move || {
                let status = if matches!(path, "/_session" | "/_utils/") { 413 } else { 401 };
                zipping(stranger).send(method, path, zipped).is(status);
                stranger.send(method, path, &plain[..1 << 20]).is(status);
            });
        }
    });
    stranger.send("PUT", "/db/doc/attachment?w=2", &plain).is(401);
    zipping(&proxy.client.login("nobody", "wrong")).send("PUT", "/db/doc?w=2", &zipped).is(401);
    zipping(&stranger).send("POST", "/absent/_bulk_docs", &zipped).is(404);
    let grown = proxy.peak_memory() - before;
    assert!(grown < 24, "the sidecar took {grown} MiB more");
    let passed_on = link.requests("/doc").into_iter().filter(|head| !head.starts_with("GET "));
    assert_eq!(Vec::from_iter(passed_on), Vec::<String>::new(), "no body was passed on");
}

fn a_stranger_is_refused_before_the_body_is_sent() {
    let Setup { proxy, .. } = &Setup::new();
    for (method, path) in
        ROUTES.into_iter().chain([("PUT", "/db/doc/attachment"), ("POST", "/_nginx/written")])
    {
        let mut socket = TcpStream::connect(&proxy.sidecar_address).unwrap();
        let head = "Host: a\r\nContent-Type: application/json\r\nContent-Length: 300000";
        write!(socket, "{method} {path} HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        assert!(matches!(&status, b"HTTP/1.1 401" | b"HTTP/1.1 413"), "{path}: {}", status.escape_ascii());
    }
}

fn only_admins_send_large_settings_to_an_open_database() {
    let Setup { proxy, .. } = &Setup::new();
    let user = json!({ "name": "ann", "password": "ann", "type": "user", "roles": [] });
    proxy.client.put("/_users/org.couchdb.user:ann", user).is(201);
    proxy.client.put("/db/_security", json!({})).is(200);
    let names: Vec<String> = (0..2000).map(|n| format!("user{n}")).chain(["ann".into()]).collect();
    let (large, ann) = (json!({ "admins": { "names": names } }), proxy.client.login("ann", "ann"));
    proxy.client.anonymous().put("/db/_security", large.clone()).is(401);
    ann.put("/db/_security", large.clone()).is(403);
    proxy.client.put("/db/_security", json!({ "admins": { "names": ["ann"] } })).is(200);
    ann.put("/db/_security", large.clone()).is(200);
    assert_eq!(proxy.client.get("/db/_security").is(200), large);
    ann.post("/db/_purge", json!({})).is(401);
}

fn whoever_may_write_can_send_a_large_body() {
    let Setup { proxy, link, .. } = &Setup::new();
    proxy.client.put("/db/_security", json!({})).is(200);
    let (stranger, text) = (proxy.client.anonymous(), "x".repeat(1 << 20));
    let body = gzip(json!({ "docs": [{ "_id": "large", "text": text }] }).to_string().as_bytes());
    assert_eq!(zipping(&stranger).send("POST", "/db/_bulk_docs", &body).is(201)[0]["ok"], true);
    assert!(stranger.get("/db/large").is(200)["text"] == text);

    // The check is one request to a node, and a small body is spared it.
    let checks = || link.requests("GET /db_").iter().filter(|head| head.contains("x-test")).count();
    let marked = stranger.with("x-test", "1");
    marked.post("/db/_bulk_docs", json!({ "docs": [{}] })).is(201);
    assert_eq!(checks(), 0);
    marked.post("/db/_bulk_docs", json!({ "docs": [{ "text": text }] })).is(201);
    assert_eq!(checks(), 1);
}

fn a_shard_that_is_down_fails_no_check_of_the_client() {
    let mut rig = Rig::new(2);
    let proxy = rig.proxy(2, "--q 2 --n 1");
    proxy.client.create("/db");
    let layout = proxy.map().default;
    rig.node(&layout.shards[0].copies[0]).kill();
    proxy.until_down(&layout.shards[0].copies[0]);
    let id = (0..).map(|n| format!("d{n}")).find(|id| layout.home(id) == &layout.shards[1]).unwrap();
    let docs = json!({ "docs": [{ "_id": id, "text": "x".repeat(1 << 20) }] });
    assert_eq!(proxy.client.post("/db/_bulk_docs", docs).is(201)[0]["ok"], true);
    proxy.client.put("/db/_security", json!({})).is(202);
    proxy.client.anonymous().get(&format!("/db/{id}")).is(200);
}

fn requests_in_flight_share_one_budget() {
    let Setup { proxy, link, .. } = &Setup::new();
    let client = &zipping(&proxy.client);
    // An edited body counts four times, and large requests have seven eighths of the budget.
    let body = |mebibytes: usize| {
        gzip(json!({ "docs": [{ "text": "x".repeat(mebibytes << 20) }] }).to_string().as_bytes())
    };
    let (half, too_much) = (body(4), body(8));
    assert!(
        client.send("POST", "/db/_bulk_docs", &too_much).is(413)["reason"].to_string().contains("28 MiB")
    );
    link.set(Behaviour::Hold("/_bulk_docs".into()));
    std::thread::scope(|scope| {
        let first = scope.spawn(|| client.send("POST", "/db/_bulk_docs", &half));
        wait("the first is on its way to a node", || link.held() == 1);
        for path in ["/db/_bulk_docs", "/db/_find", "/db/_all_docs"] {
            assert!(client.send("POST", path, &half).is(503)["reason"].to_string().contains("32 MiB"));
        }
        proxy.client.post("/db/_all_docs", json!({ "keys": ["small"] })).is(200);
        link.set(Behaviour::Open);
        first.join().unwrap().is(201);
    });
    wait("its memory is free again", || client.send("POST", "/db/_bulk_docs", &half).status == 201);
}

fn what_a_body_grows_into_counts_against_the_budget() {
    let Setup { proxy, .. } = &Setup::new();
    let (client, before) = (&proxy.client, proxy.peak_memory());
    let lists = empty_lists(400 << 10);
    for (method, path) in [
        ("PUT", "/db/_security"),
        ("POST", "/db/_purge"),
        ("POST", "/_replicate"),
        ("POST", "/_sectional/jobs"),
    ] {
        client.send(method, path, &lists).is(413);
    }
    let (many, megabytes) = (vec![json!({}); 60_000], "x".repeat(3 << 20));
    for (path, body) in [
        ("/db/_bulk_docs", json!({ "docs": many[..30_000] })),
        ("/db/_bulk_get", json!({ "docs": many })),
        ("/db/_all_docs", json!({ "keys": many })),
        ("/db/_all_docs", json!({ "keys": ["a", "b"], "unknown": megabytes })),
        ("/db/_all_docs/queries", json!({ "queries": vec![json!({ "keys": many[..100] }); 600] })),
        ("/db/_find", json!({ "selector": { "a": megabytes } })),
        ("/db/_find", json!({ "selector": {}, "fields": ["a.".repeat(400_000)] })),
    ] {
        assert!(client.post(path, body).is(413)["reason"].to_string().contains("memory"), "{path}");
    }
    // These fit, as long as the eight shards do not each get a copy.
    client.post("/db/_bulk_docs", json!({ "unknown": megabytes, "docs": many[..50] })).is(201);
    client.post("/db/_design/d/_view/v", json!({ "startkey": megabytes, "limit": 1 })).is(200);
    client.post("/db/_changes?filter=_doc_ids", json!({ "doc_ids": [megabytes] })).is(200);
    assert!(client.post("/db/_all_docs", json!({ "descending": megabytes })).is(400).to_string().len() < 300);
    let grown = proxy.peak_memory() - before;
    assert!(grown < BUDGET, "the sidecar took {grown} MiB more");
}

fn a_token_counts_as_what_it_unpacks_to() {
    let Setup { proxy, link, .. } = &Setup::new();
    // One position for the whole hash space, which every shard would get.
    let token = |length| crate::token_with_position_of(length, 1 << 32);
    proxy.client.create("/wide?q=32");
    let refusal = proxy.client.get(&format!("/wide/_changes?since={}", token(900_000))).is(413);
    assert!(refusal["reason"].to_string().contains("memory"), "{refusal}");
    proxy.client.anonymous().get(&format!("/db/_changes?since={}", token(100_000))).is(401);
    assert_eq!(link.requests("/_changes").iter().filter(|head| !head.contains("authorization")).count(), 0);
}

fn stored_documents_that_a_small_write_names_count() {
    let rig = Rig::new(2);
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(2), "--q 1 --n 2"));
    proxy.args = vec!["--max-request-memory".into(), "16".into()];
    let proxy = proxy.started();
    proxy.client.create("/db");
    let stub = |n: usize| json!({ "_id": format!("d{n}"), "_rev": format!("2-{}", "a".repeat(32)) });
    let store =
        |docs: Vec<Value>| proxy.client.post("/db/_bulk_docs", json!({ "docs": docs, "new_edits": false }));
    for n in 0..6 {
        let mut doc = stub(n);
        doc["text"] = "x".repeat(1 << 20).into();
        wait("it fits", || store(vec![doc.clone()]).status == 201);
    }
    store(vec![stub(0)]).is(201);
    assert_eq!(store((0..6).map(stub).collect()).header("x-sectional-copies"), "1/2");
    proxy.until_healthy();
}

fn a_reply_that_is_held_counts_until_it_is_read() {
    let Setup { proxy, .. } = &Setup::new();
    // More than the sockets on its way hold.
    let (length, path) = (6 << 20, "/db/large?r=2");
    proxy.client.put("/db/large?w=1", json!({ "text": "x".repeat(length) })).is(201);
    let mut dawdlers = Vec::new();
    wait("the budget is taken", || {
        assert!(dawdlers.len() < 20, "replies that nobody reads are not counted");
        let mut socket = TcpStream::connect(&proxy.sidecar_address).unwrap();
        write!(socket, "GET {path} HTTP/1.1\r\nHost: a\r\nAuthorization: {ADMIN_LOGIN}\r\n\r\n").unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        dawdlers.push(socket);
        &status == b"HTTP/1.1 503"
    });
    assert!(dawdlers.len() > 4, "four replies fit");
    drop(dawdlers);
    wait("it is free again", || proxy.client.get(path).body.len() > length);
}
