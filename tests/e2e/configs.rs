//! The configs in `nginx-conf/`, run as they are.

pub mod balancer;

use std::process::Command;

use rustix::process::Signal;
use sectional_tests::{Client, Proxy, Rig, run, wait};
use serde_json::json;

sectional_tests::tests![
    gzip_keeps_etags_and_feeds_working,
    the_minimal_config_serves_and_keeps_errors_json,
    a_prefix_keeps_the_other_site_and_its_rules,
    tls_to_nodes_is_verified_on_both_paths,
    a_stop_is_graceful,
];

struct Setup {
    proxy: Proxy,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        Setup::with("--q 2")
    }

    fn with(args: &str) -> Setup {
        let rig = Rig::new(1);
        let mut proxy = rig.unstarted(&Rig::map(&rig.urls(1), args));
        proxy.sidecar_address = format!("unix:{}", proxy.dir.join("sidecar.sock").display());
        let proxy = proxy.started();
        proxy.client.create("/db");
        proxy.client.fill("/db", "d", 50);
        proxy.client.put("/db/big", json!({ "text": "x".repeat(5000) })).is(201);
        let views = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } } });
        proxy.client.put("/db/_design/d", views).is(201);
        proxy.client.put("/db/_security", json!({ "members": { "names": ["only"] } })).is(200);
        Setup { proxy, rig }
    }
}

fn gzip_keeps_etags_and_feeds_working() {
    let Setup { proxy, .. } = &mut Setup::new();
    let client = proxy.client.with("accept-encoding", "gzip");
    let first = client.get("/db/big");
    assert!(
        first.header("content-encoding") == "gzip" && first.header("etag").starts_with("W/"),
        "{:?}",
        first.headers
    );
    assert_eq!(client.with("if-none-match", first.header("etag")).get("/db/big").status, 304);
    // A document's ETag is its revision, also when gzip has made it weak.
    let etag = format!("W/{}", proxy.client.get("/db/big").is(200)["_rev"]);
    assert_eq!(etag, first.header("etag"));
    proxy.client.with("if-match", &etag).put("/db/big", json!({ "text": "y".repeat(5000) })).is(201);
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

fn the_minimal_config_serves_and_keeps_errors_json() {
    let Setup { proxy, .. } = &mut Setup::new();
    proxy.start_nginx(
        &Proxy::conf("minimal.conf").replace("location /", "error_page 404 502 /sorry.html; location /"),
    );
    assert_eq!(proxy.client.put("/Db", json!({})).is(400)["error"], "illegal_database_name");
    proxy.client.get("/db/d00001").is(200);
    assert_eq!(proxy.client.get("/db/_design/d/_view/v").is(200)["total_rows"], 51);
}

fn a_prefix_keeps_the_other_site_and_its_rules() {
    let Setup { proxy, .. } = &mut Setup::new();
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

fn tls_to_nodes_is_verified_on_both_paths() {
    let Setup { rig, proxy, .. } = &mut Setup::with("--q 2 --no-groups");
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
    proxy.stop_sidecar();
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
        edge.leave_nginx_alone();
        wait("nginx alone gives its answer", || curl("/db/d00001").ends_with(status));
    }
    // With no variable, `proxy_pass` gets no TLS context. The node is then left to the sidecar.
    edge.start_nginx(&Proxy::conf("tls.conf").replace("$shard_uri", ""));
    assert!(curl("/db/d00001").ends_with("2 503"));
    edge.start_sidecar();
    wait("the sidecar takes the request", || curl("/db/d00001").ends_with("2 200"));
    edge.kill_sidecar();
    let source = Client::new(&format!("https://{}", front.address)).admin_url() + "/db_00000000-7fffffff";
    let copy = [&source, &(source.clone() + "-copy"), "--create-target", "--retries", "0"];
    let fails = |args: &[&str], why: &str| {
        let (passed, output) = run(Proxy::binary().arg("replicate").args(args).args(copy));
        assert!(!passed && output.contains(why), "{output}");
    };
    fails(&[], "certificate");
    assert!(run(Proxy::binary().arg("replicate").args(copy).arg("--ca").arg(front.dir.join("node.crt"))).0);

    // The node now wants to know who is calling, on both paths and from the replicator.
    crate::certificate(&dir, "client");
    let [ca, cert, key] = [front.dir.join("node.crt"), dir.join("client.crt"), dir.join("client.key")]
        .map(|path| path.display().to_string());
    front.start_nginx(
        &in_front
            .replace("location", &format!("ssl_verify_client on; ssl_client_certificate {cert}; location")),
    );
    fails(&["--ca", &ca], "bad_request");
    edge.args = ["--ca", &ca, "--cert", &cert, "--key", &key].map(String::from).into();
    assert!(run(Proxy::binary().arg("replicate").args(copy).args(&edge.args)).0);
    edge.start_sidecar();
    edge.start_nginx(&Proxy::conf("tls.conf").replace("# proxy_ssl_certificate", "proxy_ssl_certificate"));
    wait("the sidecar is let in", || curl("/db/_all_docs?limit=0").ends_with("2 200"));
    edge.leave_nginx_alone();
    wait("nginx alone is let in", || curl("/db/d00001").ends_with("2 200"));
}

fn a_stop_is_graceful() {
    let Setup { proxy, .. } = &mut Setup::new();
    let mut feed = proxy.client.lines("/db/_changes?feed=continuous&since=now&heartbeat=50");
    feed.next();
    proxy.sidecar.as_mut().unwrap().signal(Signal::TERM);
    assert!(feed.last().unwrap().contains("last_seq"));
    wait("the sidecar has stopped", || proxy.log("sidecar.log").contains("has stopped"));
}
