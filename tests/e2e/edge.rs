//! The configs in `nginx-conf/`, run as they are, and the status page in a real browser.

use std::process::Command;

use rustix::process::Signal;
use sectional_tests::{Client, Link, Proxy, Rig, is_couchdb, repository, run, scenarios, wait};
use serde_json::json;

struct Setup {
    proxy: Proxy,
    link: Link,
    rig: Rig,
}

#[test]
fn configs() {
    let rig = Rig::new(1);
    let link = Link::to(rig.nodes[0].port);
    let mut proxy = rig.unstarted(&Rig::map(std::slice::from_ref(&link.url), "--q 2"));
    proxy.sidecar_address = format!("unix:{}", proxy.dir.join("sidecar.sock").display());
    let proxy = proxy.started();
    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 50);
    proxy.client.put("/db/big", json!({ "text": "x".repeat(5000) })).is(201);
    let views = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } } });
    ["d", "reports"]
        .iter()
        .for_each(|name| drop(proxy.client.put(&format!("/db/_design/{name}"), views.clone()).is(201)));
    proxy.client.put("/db/_security", json!({ "members": { "names": ["only"] } })).is(200);
    scenarios!(Setup { proxy, link, rig }, [gzip, minimal, prefix, cache, balancer, tls, a_stop_is_graceful]);
}

fn gzip(Setup { proxy, .. }: &mut Setup) {
    let client = proxy.client.with("accept-encoding", "gzip");
    let first = client.get("/db/big");
    assert!(
        first.header("content-encoding") == "gzip" && first.header("etag").starts_with("W/"),
        "{:?}",
        first.headers
    );
    assert_eq!(client.with("if-none-match", first.header("etag")).get("/db/big").status, 304);
    // On CouchDB a document's ETag is its revision, also when gzip has made it weak.
    let etag = format!("W/{}", proxy.client.get("/db/big").is(200)["_rev"]);
    assert!(!is_couchdb() || etag == first.header("etag"));
    proxy
        .client
        .with("if-match", &etag)
        .put("/db/big", json!({ "text": "y".repeat(5000) }))
        .is(if is_couchdb() { 201 } else { 409 });
    let mut feed = std::io::BufReader::new(flate2::read::GzDecoder::new(
        client
            .open("GET", "/db/_changes?feed=continuous&heartbeat=true", ())
            .unwrap()
            .into_body()
            .into_reader(),
    ));
    assert!(
        std::io::BufRead::lines(&mut feed).next().unwrap().unwrap().contains("\"seq\""),
        "gzip does not hold a feed back"
    );
}

fn minimal(Setup { proxy, .. }: &mut Setup) {
    proxy.start_nginx(
        &Proxy::conf("minimal.conf").replace("location /", "error_page 404 502 /sorry.html; location /"),
    );
    assert_eq!(proxy.client.put("/Db", json!({})).is(400)["error"], "illegal_database_name");
    proxy.client.get("/db/d00001").is(200);
    assert_eq!(proxy.client.get("/db/_design/d/_view/v").is(200)["total_rows"], 51);
}

fn prefix(Setup { proxy, .. }: &mut Setup) {
    proxy.start_nginx(&Proxy::conf("prefix.conf"));
    let client = &proxy.client;
    assert_eq!(client.get("/db/d00001").text(), "The other site.\n");
    assert_eq!(client.get("/couch/db/_all_docs?limit=1").is(200)["rows"][0]["id"], "_design/d");
    for path in ["/couch/new", "/couch/db/a%2Fb", "/couch/db/_local/l"] {
        assert_eq!(client.put(path, json!({})).header("location"), format!("{}{path}", client.base));
    }
    assert_eq!(
        client.get("/couch/_sectional").header("location"),
        format!("{}/couch/_sectional/", client.base)
    );
    assert_eq!(client.get("/couch/private/doc").is(403)["error"], "forbidden");
    client.with("x-team", "ours").get("/couch/private/doc").is(404);
    for sneaky in
        ["/couch/private/../db/d00001", "/couch/private/x%2F..%2F..%2Fdb", "/other/../couch/db/d00001"]
    {
        client.get(sneaky).is(400);
    }
    wait("the rate limit answers in JSON", || {
        client.get("/couch/_session/").json()["error"] == "too_many_requests"
    });
}

fn cache(Setup { proxy, link, .. }: &mut Setup) {
    proxy.start_nginx(&Proxy::conf("cache.conf"));
    let client = &proxy.client;
    let cached = |path: &str| {
        let reply = client.get(path);
        (reply.header("x-cache").to_string(), reply.is(200))
    };
    for path in ["/db/d00002", "/db/_design/d/_view/v", "/db/_all_docs?limit=9"] {
        let (first, second) = (cached(path), cached(path));
        assert_eq!(
            (first.0.as_str(), second.0.as_str(), first.1 == second.1),
            ("MISS", "REVALIDATED", true),
            "{path}"
        );
        client.anonymous().get(path).is(401);
    }
    assert!(!link.requests("/d00002").iter().all(|head| !head.contains("If-None-Match")));
    let show = "function () { return {body: 'secret', headers: {'Cache-Control': 'max-age=600'}}; }";
    client.put("/db/_design/shows", json!({ "shows": { "s": show } })).is(201);
    for _ in 0..2 {
        assert_eq!(client.get("/db/_design/shows/_show/s/d00002").text(), "secret");
        client.anonymous().get("/db/_design/shows/_show/s/d00002").is(401);
    }
    let stale = "/db/_design/reports/_view/v";
    let before = cached(stale).1;
    let rev = client.put("/db/d00002", json!({ "_rev": cached("/db/d00002").1["_rev"], "n": -1 })).rev();
    assert_eq!(cached(stale), ("HIT".into(), before));
    client.anonymous().get(stale).is(401);
    assert_eq!(cached("/db/d00002").1["_rev"], rev);
    assert_eq!(
        cached("/db/_design/d/_view/v").1["rows"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|row| row["key"] == -1)
            .count(),
        1
    );
    assert_eq!([cached("/db/_changes").0, cached("/db/_changes").0], ["MISS", "MISS"]);
}

fn balancer(Setup { proxy, rig, .. }: &mut Setup) {
    let mut second = rig.unstarted(&proxy.map().to_json()).started();
    let mut front = rig.unstarted("");
    front.start_nginx(
        &Proxy::conf("balancer.conf")
            .replace("10.0.1.1:5984", &proxy.address)
            .replace("10.0.1.2:5984", &second.address),
    );
    assert_eq!(
        front.client.put("/db/balanced", json!({})).header("location"),
        format!("{}/db/balanced", front.client.base)
    );
    second.nginx = None;
    front.client.get("/db/balanced").is(200);
    second.start_nginx(&Proxy::conf("minimal.conf"));
    proxy.nginx = None;
    wait("the other proxy serves", || front.client.get("/db/balanced").status == 200);
    proxy.start_nginx(&Proxy::conf("minimal.conf"));
}

fn tls(Setup { rig, proxy, .. }: &mut Setup) {
    // A plain nginx puts TLS in front of the node, and the edge must check its certificate.
    let mut front = rig.unstarted("");
    crate::certificate(&front.dir, "node");
    let upstream = &rig.nodes[0].client.base;
    let in_front = format!(
        "events {{}}\nhttp {{ server {{ listen 127.0.0.1:5984 ssl; ssl_certificate node.crt; ssl_certificate_key node.key; location / {{ proxy_pass {upstream}; }} }} }}"
    );
    front.start_nginx(&in_front);
    let mut map = proxy.map();
    map.nodes.values_mut().for_each(|node| {
        node.url = format!("https://{}", front.address.replace("127.0.0.1", "localhost")).parse().unwrap()
    });
    let mut edge = rig.unstarted(&map.to_json());
    crate::certificate(&edge.dir, "edge");
    let (url, dir) = (edge.client.admin_url().replace("http:", "https:"), edge.dir.clone());
    let curl = |path: &str| {
        run(Command::new("curl")
            .args(["-sS", "--http2", "-w", "%{http_version} %{http_code}", "--cacert"])
            .arg(dir.join("edge.crt"))
            .arg(format!("{url}{path}")))
        .1
    };
    for (trusted, status) in [(dir.join("edge.crt"), "2 503"), (front.dir.join("node.crt"), "2 200")] {
        std::fs::copy(&trusted, dir.join("nodes-ca.crt")).unwrap();
        edge.args = vec!["--ca".into(), trusted.display().to_string()];
        edge.start_sidecar();
        edge.start_nginx(&Proxy::conf("tls.conf"));
        wait("the sidecar's path gives its answer", || curl("/db/_all_docs?limit=0").ends_with(status));
        edge.kill_sidecar();
        assert!(curl("/db/d00001").ends_with(status), "{}", curl("/db/d00001"));
    }
    let source = Client::new(&format!("https://{}", front.address)).admin_url() + "/db_00000000-7fffffff";
    let copy = [&source, &(source.clone() + "-copy"), "--create-target", "--retries", "0"];
    assert!(proxy.cli(&[&["replicate"], &copy[..]].concat()).1.contains("certificate"));
    assert!(run(Proxy::binary().arg("replicate").args(copy).arg("--ca").arg(front.dir.join("node.crt"))).0);

    // The node now wants to know who is calling, on both paths and from the replicator.
    crate::certificate(&dir, "client");
    let [ca, cert, key] = [front.dir.join("node.crt"), dir.join("client.crt"), dir.join("client.key")]
        .map(|path| path.display().to_string());
    front.start_nginx(
        &in_front
            .replace("location", &format!("ssl_verify_client on; ssl_client_certificate {cert}; location")),
    );
    assert!(!proxy.cli(&[&["replicate", "--ca", &ca], &copy[..]].concat()).0);
    edge.args = ["--ca", &ca, "--cert", &cert, "--key", &key].map(String::from).into();
    assert!(run(Proxy::binary().arg("replicate").args(copy).args(&edge.args)).0);
    edge.start_sidecar();
    edge.start_nginx(&Proxy::conf("tls.conf").replace("# proxy_ssl_certificate", "proxy_ssl_certificate"));
    wait("the sidecar is let in", || curl("/db/_all_docs?limit=0").ends_with("2 200"));
    edge.kill_sidecar();
    assert!(curl("/db/d00001").ends_with("2 200"), "{}", curl("/db/d00001"));
}

fn a_stop_is_graceful(Setup { proxy, .. }: &mut Setup) {
    let mut feed = proxy.client.lines("/db/_changes?feed=continuous&since=now&heartbeat=50");
    feed.next();
    proxy.sidecar.as_mut().unwrap().signal(Signal::TERM);
    assert!(feed.last().unwrap().contains("last_seq"));
    wait("the sidecar has stopped", || proxy.log("sidecar.log").contains("has stopped"));
}

#[test]
fn the_status_page_shows_a_node_down_and_a_split_running() {
    let mut rig = Rig::new(4);
    let proxy = rig.proxy(4, "--q 8 --n 3");
    proxy.client.create("/orders");
    proxy.client.fill("/orders", "order-", 1500);
    proxy.client.create("/wide?q=256&n=1");
    let shard = proxy
        .map()
        .default
        .shards
        .iter()
        .find(|shard| !shard.copies.iter().any(|node| node.as_str() == "node3"))
        .unwrap()
        .clone();
    proxy.ok(&["split", "orders", &shard.range.to_string(), "--yes", "--detach", "--rate", "5"]);
    wait("the split is copying", || {
        proxy.client.get("/_sectional/jobs").json()["jobs"][0]["copied"].as_u64() > Some(0)
    });
    rig.node("node3").kill();
    let home = proxy.map().locate(&"orders".parse().unwrap(), "order-00042").range.to_string();
    let shots = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (passed, output) = run(Command::new("node")
        .arg(repository().join("tests/clients/page.mjs"))
        .args([&proxy.client.admin_url(), &home])
        .arg(shots));
    assert!(passed && output.contains("passed"), "{output}");
}
