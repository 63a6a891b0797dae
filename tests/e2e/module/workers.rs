//! nginx's workers: how many feeds they hold, and that they end after a reload.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use sectional_tests::{Proxy, Rig, encode, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    a_reload_ends_feeds_in_good_order_and_leaves_no_worker,
    a_site_can_raise_the_connections_and_doctor_names_too_few,
    each_example_takes_a_long_url,
];

/// The ids of an nginx's workers.
pub fn workers(proxy: &Proxy) -> Vec<i32> {
    let master = proxy.nginx.as_ref().unwrap().id();
    let children = std::fs::read_to_string(format!("/proc/{master}/task/{master}/children")).unwrap();
    children.split_whitespace().map(|id| id.parse().unwrap()).collect()
}

fn a_reload_ends_feeds_in_good_order_and_leaves_no_worker() {
    let rig = Rig::new(1);
    let proxy = &mut rig.proxy(1, "--q 2");
    let client = proxy.client.clone();
    client.create("/db");
    let mut feeds = ["continuous", "longpoll"]
        .map(|style| client.lines(&format!("/db/_changes?feed={style}&heartbeat=50")));
    let beginnings = feeds.each_mut().map(|feed| feed.next().unwrap());
    let before = workers(proxy);
    proxy.nginx.as_mut().unwrap().signal(Signal::HUP);
    for (beginning, feed) in beginnings.into_iter().zip(feeds) {
        let whole: Value = serde_json::from_str(&(beginning + &String::from_iter(feed))).unwrap();
        assert!(whole["last_seq"].is_string(), "{whole}");
    }
    wait("the old worker has ended", || !workers(proxy).iter().any(|id| before.contains(id)));

    let mut feed = client.lines("/db/_changes?feed=continuous&heartbeat=50");
    assert!(feed.by_ref().take(20).all(|line| line.is_empty()), "the new worker's feeds go on");
    client.put("/db/later", json!({})).is(201);
    assert!(feed.any(|line| line.contains("later")));
}

fn a_site_can_raise_the_connections_and_doctor_names_too_few() {
    let rig = Rig::new(1);
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(1), "--q 1"));
    proxy.args = ["--max-feeds", "600"].map(String::from).into();
    let proxy = &mut proxy.started();
    proxy.client.create("/db");
    let debians = Proxy::conf("minimal.conf")
        .replace("worker_connections 20000", "worker_connections 768")
        .replace("worker_rlimit_nofile 20000", "worker_rlimit_nofile 1024");
    proxy.start_nginx(&debians.replace("large_client_header_buffers 4 128k;", ""));
    let findings = proxy.fails(&["doctor"], "2 things are wrong");
    for text in ["about 284 feeds", "at least 1400", "large_client_header_buffers"] {
        assert!(findings.contains(text), "{findings}");
    }

    proxy.start_nginx(&debians.replace("    server {", "shard_connections 1400; server {"));
    proxy.ok(&["doctor"]);
    let open = |_| {
        let mut socket = TcpStream::connect(&proxy.address).unwrap();
        let head = "GET /db/_changes?feed=continuous&heartbeat=60000 HTTP/1.1\r\nHost: a\r\nAuthorization:";
        write!(socket, "{head} {}\r\n\r\n", crate::ADMIN_LOGIN).unwrap();
        socket
    };
    let feeds = Vec::from_iter((0..600).map(open));
    wait("all feeds are open", || proxy.metric("sectional_open_feeds") == 600.0);
    proxy.client.put("/db/doc", json!({})).is(201);
    for feed in &feeds {
        assert!(BufReader::new(feed).lines().any(|line| line.unwrap().contains("\"doc\"")));
    }
}

fn each_example_takes_a_long_url() {
    let rig = Rig::new(1);
    let proxy = &mut rig.proxy(1, "--q 1");
    proxy.client.create("/db");
    for (conf, prefix) in [("minimal", ""), ("gzip", ""), ("cache", ""), ("prefix", "/couch")] {
        proxy.start_nginx(&Proxy::conf(&format!("{conf}.conf")));
        let keys = Vec::from_iter((0..600).map(|n| format!("{n:090}")));
        let reply =
            proxy.client.get(&format!("{prefix}/db/_all_docs?keys={}", encode(&json!(keys).to_string())));
        assert_eq!(reply.is(200)["rows"].as_array().unwrap().len(), 600, "{conf}");
    }
}
