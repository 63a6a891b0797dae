//! The nginx module by itself: routing, failover, refusals and its configuration.

pub mod beside;
pub mod uris;
pub mod workers;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::prelude::*;
use rustix::process::Signal;
use sectional_core::{Map, Quorum};
use sectional_tests::{ADMIN, Behaviour, Link, Proxy, Rig, encode, run, wait};
use serde_json::json;

use crate::id_in_first_shard;

sectional_tests::tests![
    documents_reach_their_first_copy_intact,
    connections_are_kept_alive,
    shards_and_nodes_stay_hidden,
    odd_bytes_get_json_errors,
    a_write_that_may_have_arrived_is_not_sent_again,
    a_write_whose_copy_has_left_the_map_is_not_sent_again,
    a_new_map_needs_no_reload_and_a_bad_one_is_ignored,
    a_request_outlives_its_map_and_a_reload,
    copies_are_tried_in_order,
    the_locations_limit_on_tries_stops_no_failover,
    nodes_that_only_their_names_tell_apart_are_left_to_the_sidecar,
    mistakes_in_the_configuration_are_named,
    a_request_without_a_host_header_keeps_its_host,
    http2_to_nodes_is_refused,
];

/// A proxy on a Lounge map with no sidecar, with a link to each of two nodes.
struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(2);
        let links: Vec<Link> = rig.nodes.iter().map(|node| Link::to(node.port)).collect();
        let nodes: Vec<_> =
            links.iter().map(|link| json!(["localhost", link.url.rsplit(':').next()])).collect();
        let mut proxy =
            rig.unstarted(&json!({ "shard_map": [[0, 1], [1, 0]], "nodes": nodes }).to_string()).started();
        for db in ["/db", "/a%2Bb%24c"] {
            proxy.client.create(db);
        }
        assert_eq!(proxy.client.get("/db").is(200)["cluster"]["w"], 2);
        let reply = proxy.client.put("/a%2Bb%24c/on-both", json!({}));
        assert_eq!(reply.header("x-sectional-copies"), "2/2", "a sidecar makes a majority the default");
        proxy.leave_nginx_alone();
        wait("nginx writes alone", || proxy.client.put("/db/present", json!({})).status == 201);
        Setup { proxy, links, rig }
    }
}

/// The map as the module reads it alone.
fn map_of(proxy: &Proxy) -> Map {
    let mut map = proxy.map();
    map.w = Quorum::Count(1);
    map
}

fn documents_reach_their_first_copy_intact() {
    let Setup { proxy, rig, .. } = &mut Setup::new();
    for id in ["plain", "a/b", "a+b", "100%", "%41", "what?", "a b", "#", "é", "日本語", "a/../b", "😀"]
    {
        for db in ["db", "a+b$c"] {
            let path = format!("/{}/{}", encode(db), encode(id));
            let rev = proxy.client.put(&path, json!({})).rev();
            proxy
                .client
                .with("content-type", "text/plain")
                .send("PUT", &format!("{path}/dir/a%20b?rev={rev}"), b"hello")
                .is(201);
            assert_eq!(proxy.client.get(&format!("{path}/dir/a+b")).text(), "hello");
            let home = proxy.locate(db, id);
            let first = usize::from(home.copies[0].as_str() == "node1");
            let on_node = format!("/{}/{}", encode(&home.name), encode(id));
            assert_eq!(rig.nodes[first].client.get(&on_node).is(200)["_id"], id);
            rig.nodes[1 - first].client.get(&on_node).is(404);
        }
    }
    assert_eq!(proxy.client.get("/db/a+b").is(200)["_id"], "a b");
    let rev = proxy.client.put("/db/brief", json!({})).rev();
    proxy.client.delete(&format!("/db/brief?rev={rev}")).is(200);
    assert_eq!(proxy.client.get("/db/_all_docs").is(503)["reason"], "The sidecar is not reachable.");
    wait("the log has the variables", || {
        proxy.log("sectional.log").contains("\"a+b$c\" 80000000-ffffffff direct")
    });
    wait("the log has the other route", || proxy.log("sectional.log").contains("\"db\" - sidecar"));
}

fn connections_are_kept_alive() {
    let Setup { proxy, links, .. } = &mut Setup::new();
    let accepted = || links.iter().map(Link::accepted).sum::<usize>();
    let before = accepted();
    (0..30).for_each(|_| drop(proxy.client.get("/db/present").is(200)));
    assert!(accepted() - before < 10);

    // From 1.29.7, nginx keeps connections without being told to.
    let version = run(std::process::Command::new(Proxy::edge().nginx).arg("-v")).1;
    let numbers = version.split(['/', '.', ' ', '\n']).filter_map(|part| part.parse::<u32>().ok());
    let has_default_pool = Vec::from_iter(numbers.take(3)) >= vec![1, 29, 7];
    proxy.start_nginx(&Proxy::conf("minimal.conf").replace("keepalive 64;", ""));
    let before = accepted();
    (0..30).for_each(|_| drop(proxy.client.get("/db/present").is(200)));
    assert_eq!(accepted() - before < 10, has_default_pool, "{version}");
}

fn shards_and_nodes_stay_hidden() {
    let Setup { proxy, .. } = &mut Setup::new();
    let reply = proxy.client.put("/db/x%2Fy", json!({}));
    assert_eq!(reply.header("location"), format!("{}/db/x%2Fy", proxy.client.base));
    for range in ["00000000-7fffffff", "80000000-ffffffff"] {
        assert_eq!(
            proxy.client.get(&format!("/db_{range}/present")).is(404)["reason"],
            "Database does not exist."
        );
    }
}

fn odd_bytes_get_json_errors() {
    let Setup { proxy, .. } = &mut Setup::new();
    let raw = |request: &[u8]| {
        let mut socket = TcpStream::connect(&proxy.address).unwrap();
        socket.write_all(&[request, b"Host: edge\r\nConnection: close\r\n\r\n"].concat()).unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).unwrap();
        String::from_utf8_lossy(&reply).into_owned()
    };
    for target in [
        &b"/db/\xff\xfe"[..],
        b"/db/%ff",
        b"/\xc3",
        b"/db/../other/x",
        b"/db/a%2F..%2F..%2Fother",
        b"/Db/x",
        b"/db/_x",
    ] {
        let reply = raw(&[b"PUT ", target, b" HTTP/1.1\r\n"].concat());
        assert!(
            reply.starts_with(if target == b"/Db/x" { "HTTP/1.1 404" } else { "HTTP/1.1 400" })
                && reply.contains("application/json")
                && reply.contains("{\"error\":"),
            "{reply}"
        );
    }
    assert!(raw(b"GET /db/present?x=\xff HTTP/1.1\r\nX-Odd: \xff\xfe\r\n").contains("{\""));
    assert!(raw(b"BREW /db/present HTTP/1.1\r\n").contains("{\"error\":"));
    let huge = raw(b"PUT /db/big HTTP/1.1\r\nContent-Length: 9000000000\r\n");
    assert!(huge.starts_with("HTTP/1.1 413") && huge.contains("\"too_large\""), "{huge}");
}

fn a_write_that_may_have_arrived_is_not_sent_again() {
    let Setup { proxy, links, .. } = &mut Setup::new();
    let id = id_in_first_shard(proxy, "db", "doubt");
    links[0].set(Behaviour::BreakAfter(id.clone(), 0));
    let reason = proxy.client.put(&format!("/db/{id}"), json!({})).is(502)["reason"].to_string();
    links[0].set(Behaviour::Open);
    assert!(reason.contains("may or may not"), "{reason}");
    assert_eq!((links[0].requests(&id).len(), links[1].requests(&id).len()), (1, 0));
    wait("the first copy is asked again", || proxy.client.get(&format!("/db/{id}")).status == 200);
}

fn a_write_whose_copy_has_left_the_map_is_not_sent_again() {
    let Setup { proxy, links, rig } = &mut Setup::new();
    let [id, marker] = ["late", "marker"].map(|name| id_in_first_shard(proxy, "db", name));
    proxy.client.put(&format!("/db/{marker}"), json!({})).is(201);

    // A second try would go to the sidecar's address.
    let sidecar = Link::between(&proxy.sidecar_address, rig.nodes[1].port);
    links[0].set(Behaviour::Hold(id.clone()));
    let reply = std::thread::scope(|scope| {
        let write = scope.spawn(|| proxy.client.put(&format!("/db/{id}"), json!({})));
        wait("the write is at its copy", || links[0].held() > 0);
        let mut map = map_of(proxy);
        map.version += 1;
        map.default.shards[0].copies.remove(0);
        proxy.write_map(&map.to_json());
        wait("the worker has the new map", || proxy.client.get(&format!("/db/{marker}")).status == 404);
        links[0].set(Behaviour::Open);
        write.join().unwrap()
    });
    assert!(reply.is(502)["reason"].to_string().contains("may or may not"));
    assert_eq!([&links[0], &links[1], &sidecar].map(|link| link.requests(&id).len()), [1, 0, 0]);
}

fn a_new_map_needs_no_reload_and_a_bad_one_is_ignored() {
    let Setup { proxy, .. } = &mut Setup::new();
    let path = format!("/db/{}", id_in_first_shard(proxy, "db", "live"));
    proxy.client.put(&path, json!({})).is(201);
    let (original, mut turned) = (map_of(proxy), map_of(proxy));
    turned.version = 5;
    turned.default.shards[0].copies.reverse();
    proxy.write_map(&turned.to_json());
    wait("the other copy is read", || proxy.client.get(&path).status == 404);

    proxy.write_map(&original.to_json());
    wait("the older map is refused", || proxy.log("nginx.log").contains("its version 0 is older than 5"));
    proxy.write_map("{\"shard_map\": [[7]], \"nodes\": [[\"a\", 1]]}");
    wait("the damaged map is refused", || proxy.log("nginx.log").contains("keeping version 5"));
    let (passed, output) = run(Proxy::edge().command(&proxy.dir).arg("-t"));
    assert!(
        !passed && output.contains("shards.json: shard_map[0][0]: node index 7 is out of range"),
        "{output}"
    );
    proxy.nginx.as_mut().unwrap().signal(Signal::HUP);
    wait("the reload has failed", || proxy.log("nginx.log").contains("[emerg]"));
    assert_eq!(proxy.client.get(&path).is(404)["reason"], "missing");

    turned.version = 6;
    turned.default.shards[0].copies.reverse();
    proxy.write_map(&turned.to_json());
    wait("the first copy is read again", || proxy.client.get(&path).status == 200);
}

fn a_request_outlives_its_map_and_a_reload() {
    let Setup { proxy, .. } = &mut Setup::new();
    let path = format!("/db/{}", id_in_first_shard(proxy, "db", "patient"));
    let live = format!("/db/{}", id_in_first_shard(proxy, "db", "live"));
    proxy.client.put(&live, json!({})).is(201);
    let mut socket = TcpStream::connect(&proxy.address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let head = format!(
        "PUT {path} HTTP/1.1\r\nHost: a\r\nAuthorization: Basic {}\r\nContent-Type: application/json\r\n\
         Content-Length: 2\r\nExpect: 100-continue\r\nConnection: close\r\n\r\n",
        BASE64_STANDARD.encode(format!("{}:{}", ADMIN.0, ADMIN.1))
    );
    socket.write_all(head.as_bytes()).unwrap();
    let mut go_on = [0; 25];
    socket.read_exact(&mut go_on).unwrap();
    assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");

    let mut map = map_of(proxy);
    for status in [404, 200] {
        map.version += 1;
        map.default.shards[0].copies.reverse();
        proxy.write_map(&map.to_json());
        wait("the worker has the new map", || proxy.client.get(&live).status == status);
    }
    let conf =
        proxy.log("nginx.conf").replace("location / {", "location / { add_header X-Reloaded yes always;");
    std::fs::write(proxy.dir.join("nginx.conf"), conf).unwrap();
    proxy.nginx.as_mut().unwrap().signal(Signal::HUP);
    wait("a new worker answers", || proxy.client.get(&path).header("x-reloaded") == "yes");

    socket.write_all(b"{}").unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 201") && !reply.contains("X-Reloaded"), "{reply}");
    proxy.client.get(&path).is(200);
}

fn copies_are_tried_in_order() {
    let Setup { proxy, links, rig } = &mut Setup::new();
    let path = format!("/db/{}", id_in_first_shard(proxy, "db", "both"));
    for (at, node) in rig.nodes.iter().enumerate() {
        node.client.put(&path.replace("/db/", "/db_00000000-7fffffff/"), json!({ "on": at })).is(201);
    }
    let on = || proxy.client.get(&path).is(200)["on"].clone();
    wait("the first copy is read", || on() == 0);
    rig.nodes[0].signal(Signal::STOP);
    assert_eq!(on(), 1);
    rig.nodes[0].signal(Signal::CONT);
    wait("the first copy is tried again", || on() == 0);

    links.remove(0);
    assert_eq!(on(), 1);
    proxy.client.put(&format!("/db/{}", id_in_first_shard(proxy, "db", "later")), json!({})).is(201);
    links.clear();
    assert_eq!(proxy.client.get(&path).is(503)["reason"], "No copy of range 00000000-7fffffff is reachable.");
}

fn the_locations_limit_on_tries_stops_no_failover() {
    let Setup { proxy, rig, .. } = &mut Setup::new();
    let limits =
        "proxy_next_upstream off; proxy_next_upstream_tries 1; proxy_next_upstream_timeout 1ms; server {";
    proxy.start_nginx(&Proxy::conf("minimal.conf").replace("server {", limits));
    let id = id_in_first_shard(proxy, "db", "second");
    rig.nodes[1].client.put(&format!("/db_00000000-7fffffff/{id}"), json!({})).is(201);
    rig.nodes[0].client.delete("/db_00000000-7fffffff").is(200);
    proxy.client.get(&format!("/db/{id}")).is(200);
}

fn nodes_that_only_their_names_tell_apart_are_left_to_the_sidecar() {
    let Setup { proxy, links, .. } = &mut Setup::new();
    let (mut map, port) = (map_of(proxy), links[0].url.rsplit(':').next().unwrap());
    for (node, host) in map.nodes.values_mut().zip(["localhost", "127.0.0.1"]) {
        node.url = format!("https://{host}:{port}").parse().unwrap();
    }
    map.version += 1;
    proxy.write_map(&map.to_json());
    let verified = "proxy_ssl_verify on; proxy_ssl_trusted_certificate ca.crt; server {";
    crate::certificate(&proxy.dir, "ca");
    proxy.start_nginx(&Proxy::conf("minimal.conf").replace("server {", verified));
    let before = links[0].accepted();
    proxy.client.get("/db/present").is(503);
    assert_eq!(links[0].accepted(), before);
}

fn mistakes_in_the_configuration_are_named() {
    let rig = Rig::new(0);
    let proxy = rig.unstarted(&Rig::map(&["http://127.0.0.1:1".into()], ""));
    for (old, new, expected) in [
        ("keepalive 64;", "server 127.0.0.1:1;", "takes no \"server\""),
        ("shard_select", "keepalive_requests 9; least_conn; shard_select", "must come first"),
        ("sidecar=127.0.0.1:2008", "127.0.0.1:2008", "takes sidecar=HOST:PORT"),
        ("/etc/sectional/shards.json", "absent.json", "absent.json: No such file"),
        ("shard_map /etc/sectional/shards.json;", "", "its location needs a \"shard_map\""),
        ("$shard_uri", "/old_$shard_db", "cannot use $shard_db"),
        ("server {", "shard_connections many; server {", "takes a number"),
    ] {
        Proxy::edge()
            .configure(
                &Proxy::conf("minimal.conf").replace(old, new),
                &proxy.dir,
                &proxy.map_path(),
                &proxy.address,
                "127.0.0.1:1",
            )
            .unwrap();
        let (passed, output) = run(Proxy::edge().command(&proxy.dir).arg("-t"));
        assert!(!passed && output.contains(expected), "{output}");
    }
}

/// HTTP/3 has no `Host` header. Nor has this request, which nginx reads into the same fields.
fn a_request_without_a_host_header_keeps_its_host() {
    let Setup { proxy, links, .. } = &Setup::new();
    let (mut socket, mut reply) = (TcpStream::connect(&proxy.address).unwrap(), String::new());
    let login = crate::ADMIN_LOGIN;
    write!(
        socket,
        "PUT http://edge.test/db/new HTTP/1.0\r\nAuthorization: {login}\r\nContent-Length: 2\r\n\r\n{{}}"
    )
    .unwrap();
    socket.read_to_string(&mut reply).unwrap();
    assert!(reply.contains("Location: http://edge.test/db/new\r\n"), "{reply}");
    assert!(links.iter().any(|link| !link.requests("X-Forwarded-Host: edge.test").is_empty()));
}

fn http2_to_nodes_is_refused() {
    let Setup { proxy, links, .. } = &mut Setup::new();
    let own = Proxy::conf("sectional-proxy.conf").replace("proxy_http_version 1.1", "proxy_http_version 2");
    let (conf, edge) =
        (Proxy::conf("minimal.conf").replace("include sectional-proxy.conf;", &own), Proxy::edge());
    edge.configure(&conf, &proxy.dir, &proxy.map_path(), &proxy.address, &proxy.sidecar_address).unwrap();
    // Before 1.29.4, nginx itself refuses the directive.
    if let (false, output) = run(edge.command(&proxy.dir).arg("-t")) {
        return assert!(output.contains("invalid value \"2\""), "{output}");
    }
    proxy.start_nginx(&conf);
    assert!(
        proxy.client.get("/db/present").is(500)["reason"].as_str().unwrap().contains("proxy_http_version")
    );
    assert!(links.iter().all(|link| link.requests("PRI").is_empty()));
}
