//! What the module costs an nginx worker, against a stand-in node that answers from memory.

use std::process::Command;
use std::time::Duration;

use sectional::dev::process::Process;
use sectional_core::Map;
use sectional_tests::{Proxy, Rig, wait};

use crate::measure;

fn stand_in(rig: &Rig) -> Proxy {
    let mut node = rig.unstarted("");
    let reply = format!("{{\"_id\":\"doc\",\"text\":\"{}\"}}", "x".repeat(220));
    node.start_nginx(&format!("events {{}}\nhttp {{ keepalive_requests 10000000; server {{ listen 127.0.0.1:5984; return 200 '{reply}'; }} }}"));
    node
}

fn one_process(conf: &str) -> String {
    format!("{conf}\nmaster_process off;")
}

/// The instructions of the event loop's thread over a whole run with this many requests.
fn count(proxy: &Proxy, conf: &str, requests: usize) -> f64 {
    let edge = Proxy::edge();
    // Nothing listens at the sidecar's address, so every request that is answered went direct.
    edge.configure(&one_process(conf), &proxy.dir, &proxy.map_path(), &proxy.address, &proxy.sidecar_address)
        .expect("a config");
    let (mut command, output) = (Command::new("valgrind"), proxy.dir.join("counts"));
    command
        .args(["--tool=callgrind", "--separate-threads=yes", "--fair-sched=yes"])
        .arg(format!("--callgrind-out-file={}", output.display()));
    command.arg(&edge.nginx).args(edge.command(&proxy.dir).get_args());
    let nginx = Process::start("nginx", command, &proxy.dir.join("nginx.log")).expect("valgrind");
    let client = proxy.client.anonymous();
    wait("nginx answers", || client.get("/db0/doc").status == 200);
    (0..requests)
        .for_each(|n| assert_eq!(client.get(&format!("/db{}/doc-{n:08}", n * 7919 % 10_000)).status, 200));
    drop(nginx);
    let counts = std::fs::read_to_string(output.with_file_name("counts-01")).expect("callgrind's output");
    counts.lines().find_map(|line| line.strip_prefix("totals: ")?.parse().ok()).expect("a total")
}

pub fn instructions() {
    let rig = Rig::new(0);
    let node = stand_in(&rig);
    let map = |q: usize| {
        Map::parse(Rig::map(std::slice::from_ref(&node.client.base), &format!("--q {q}")).as_bytes())
            .expect("a map")
    };
    let mut many = map(2);
    many.databases =
        (0..10_000).map(|n| (format!("db{n}").parse().expect("a name"), many.default.clone())).collect();
    let ours = Proxy::conf("minimal.conf");
    let settings = Proxy::conf("sectional-proxy.conf")
        .replace("$shard_client", "$remote_addr")
        .replace("$shard_request_id", "$request_id");
    let stock = |balancing: &str, uri: &str| {
        let lines = ours.lines().filter(|line| !line.contains("load_module") && !line.contains("shard_map"));
        lines
            .collect::<Vec<_>>()
            .join("\n")
            .replace("include sectional-proxy.conf;", &settings)
            .replace("$shard_uri", uri)
            .replace("shard_select sidecar=127.0.0.1:2008;", &format!("{balancing} server {};", node.address))
    };
    println!("| Configuration | Instructions for each request | Over plain |\n|---|---|---|");
    let mut plain = None;
    for (name, conf, map) in [
        ("Plain `proxy_pass`", stock("", ""), map(8)),
        ("Plain, with a variable in `proxy_pass`", stock("", "$request_uri"), map(8)),
        ("`hash $request_uri consistent`", stock("hash $request_uri consistent;", ""), map(8)),
        ("Sectional, q=8, 10,000 databases on the default layout", ours.clone(), map(8)),
        ("The same, with `proxy_pass http://couch;`", ours.replace("$shard_uri", ""), map(8)),
        ("Sectional, q=4,096", ours.clone(), map(4096)),
        ("Sectional, 10,000 databases with their own layouts", ours.clone(), many),
    ] {
        let proxy = rig.unstarted(&map.to_json());
        // The difference between two runs leaves out starting and stopping.
        let each = (count(&proxy, &conf, 6000) - count(&proxy, &conf, 1000)) / 5000.0;
        println!("| {name} | {each:.0} | {:+.1}% |", 100.0 * (each / *plain.get_or_insert(each) - 1.0));
    }
}

pub fn memory() {
    let rig = Rig::new(0);
    let node = stand_in(&rig);
    let mut proxy = rig.unstarted(&Rig::map(std::slice::from_ref(&node.client.base), "--q 64"));
    proxy.start_nginx(&one_process(&Proxy::conf("minimal.conf")));
    let (pid, mut map, mut requests) = (proxy.nginx.as_ref().expect("nginx").id(), proxy.map(), 0.0);
    println!("| Requests | Map changes | Worker's memory, MB |\n|---|---|---|");
    while requests < 1e6 || map.version <= 1000 {
        std::thread::scope(|scope| {
            let load = scope
                .spawn(|| measure::wrk(&proxy.client.base, 10, "return wrk.format('GET', '/db/doc' .. n)"));
            while !load.is_finished() {
                map.version += 1;
                proxy.write_map(&map.to_json());
                // A little longer than a worker's look at the file, so that it takes up each.
                std::thread::sleep(Duration::from_millis(35));
            }
            requests += load.join().expect("wrk").requests;
        });
        println!("| {requests:.0} | {} | {:.1} |", map.version - 1, measure::memory(pid, "VmRSS"));
    }
}
