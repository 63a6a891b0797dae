//! Layouts for single databases, proxies that share a map through etcd, and proxy trees.

use std::io::{Read, Write};
use std::process::Command;

use base64::prelude::*;
use sectional_tests::history::{self, Load};
use sectional_tests::{Client, Etcd, Link, Pair, Proxy, Rig, run, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    another_clusters_map_is_not_pushed,
    a_databases_own_layout_holds_on_both_proxies,
    racing_creations_have_one_winner,
    the_other_proxy_takes_over_jobs_and_replications,
    proxies_outlive_etcd,
    trouble_with_etcd_or_with_one_proxy_does_not_spread,
    etcd_is_reached_over_tls_with_a_login,
    a_sidecar_does_not_start_beside_one_of_an_older_format,
    a_tree_of_proxies_answers_as_one,
    a_loop_of_maps_gives_an_error,
    a_map_that_cannot_be_written_stays_whole,
    a_node_is_followed_to_its_new_address,
];

/// Two proxies that share their map through etcd.
struct Setup {
    proxies: [Proxy; 2],
    clients: [Client; 2],
    etcd: Etcd,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(3);
        let mut etcd = Etcd::new(rig.dir.path(), "http");
        etcd.start();
        let proxies = rig.proxies_on(&etcd, &Rig::map(&rig.urls(3), "--q 2 --n 3"));
        Setup { clients: proxies.each_ref().map(|proxy| proxy.client.clone()), proxies, etcd, rig }
    }
}

fn another_clusters_map_is_not_pushed() {
    let Setup { etcd, rig, .. } = &Setup::new();
    let other = rig.unstarted(&Rig::map(&rig.urls(3), ""));
    other.fails(&["map", "push", &other.map_path().to_string_lossy(), "--etcd", &etcd.url], "another map");
}

fn a_databases_own_layout_holds_on_both_proxies() {
    let Setup { proxies, clients, rig, .. } = &Setup::new();
    for (at, options) in ["?q=10&n=2", "?q=1&n=1", "?q=3"].into_iter().enumerate() {
        clients[at % 2].create(&format!("/own{at}{options}"));
        clients[1 - at % 2].put(&format!("/own{at}/doc?w=1"), json!({})).is(201);
        // With w=1 the proxies may choose different copies, and a sync follows.
        wait("the other proxy finds it", || clients[at % 2].get(&format!("/own{at}/doc")).status == 200);
    }
    let counts: Vec<usize> = rig.nodes.iter().map(|node| node.copies_of("own0").len()).collect();
    assert!(
        counts.iter().sum::<usize>() == 20 && counts.iter().all(|count| (6..=7).contains(count)),
        "{counts:?}"
    );
    for options in ["q=0", "q=4097", "q=x", "n=4", "n=0"] {
        clients[0].put(&format!("/never?{options}"), Value::Null).is(400);
    }
    assert!(proxies[0].map().databases.contains_key("own0"));
    clients[1].delete("/own0").is(200);
    assert!(!proxies[0].map().databases.contains_key("own0"));
}

fn racing_creations_have_one_winner() {
    let Setup { clients, .. } = &Setup::new();
    for (db, options) in [("a", ["", ""]), ("b", ["?q=3", "?q=5"])] {
        let mut statuses: Vec<u16> = std::thread::scope(|scope| {
            let racers: Vec<_> = (0..6)
                .map(|at| {
                    scope.spawn(move || {
                        clients[at % 2].put(&format!("/race-{db}{}", options[at % 2]), Value::Null).status
                    })
                })
                .collect();
            racers.into_iter().map(|racer| racer.join().unwrap()).collect()
        });
        statuses.sort_unstable();
        assert_eq!(statuses, [201, 412, 412, 412, 412, 412]);
    }
}

fn the_other_proxy_takes_over_jobs_and_replications() {
    let Setup { proxies, clients, rig, .. } = &mut Setup::new();
    clients[0].create("/own1?q=1&n=1");
    history::prepare(&clients[0], "/load", "");
    clients[0].fill("/load", "d", 600);
    clients[0].create("/mirror");
    let replication = json!({ "source": clients[1].admin_url() + "/own1", "target": clients[1].admin_url() + "/mirror", "continuous": true });
    clients[0].put("/_replicator/standing", replication).is(201);
    wait("the other proxy shows the replication", || {
        clients[1].get("/_scheduler/docs/_replicator/standing").json()["state"] == "running"
    });
    let load = Load::start(clients, "/load", 1);
    load.let_run(30);

    // The owner dies in the middle of a job, and the other proxy finishes it.
    proxies[1].ok(&["split", "load", "00000000-7fffffff", "--yes", "--detach", "--rate", "300"]);
    wait("the job is copying", || rig.nodes[0].copies_of("load").len() == 4);
    proxies[0].kill_sidecar();
    wait("the job is done", || clients[1].get("/_sectional/jobs").json()["jobs"][0]["state"] == "done");
    clients[1].put("/own1/after", json!({})).is(201);
    wait("the replication has a new owner", || clients[1].get("/mirror/after").status == 200);
    // Its nginx still has the old map, and must not write by it.
    clients[0].put("/load/fenced?w=1", json!({ "n": 1 })).is(503);
    proxies[0].start_sidecar();
    load.let_run(30);
    load.finish(|| proxies.iter().for_each(Proxy::until_healthy)).assert_kept(&clients[0], "/load");
}

fn proxies_outlive_etcd() {
    let Setup { proxies, clients, etcd, .. } = &mut Setup::new();
    clients[0].create("/own1?q=1&n=1");
    history::prepare(&clients[0], "/load", "");
    let load = Load::start(clients, "/load", 1);
    load.let_run(30);
    // An upload that began under the lease must not go straight to a node after it.
    let mut upload = std::net::TcpStream::connect(&proxies[1].address).unwrap();
    let head = format!("PUT /own1/upload/file?w=1 HTTP/1.0\r\nAuthorization: {}", crate::ADMIN_LOGIN);
    write!(upload, "{head}\r\nContent-Type: text/plain\r\nContent-Length: 4\r\n\r\nsl").unwrap();
    etcd.kill();
    wait("the leases have run out", || {
        proxies.iter().all(|proxy| proxy.status()["problems"].to_string().contains("etcd"))
    });
    let mut reply = String::new();
    upload.write_all(b"ow").and_then(|()| upload.read_to_string(&mut reply)).unwrap();
    assert!(reply.starts_with("HTTP/1.1 201") && reply.contains("X-Sectional-Copies"), "{reply}");
    for (at, client) in clients.iter().enumerate() {
        client.put(&format!("/load/without-etcd{at}?w=1"), json!({ "n": 1 })).is(201);
        client.get("/load/_all_docs").is(200);
        client.put("/refused?q=3", Value::Null).is(503);
        for listing in ["/_scheduler/docs", "/_scheduler/jobs", "/_active_tasks"] {
            assert!(client.get(listing).is(503)["reason"].to_string().contains("etcd"));
        }
        proxies[at].fails(&["doctor"], "etcd cannot be used");
    }
    load.let_run(30);
    etcd.start();
    wait("the map can change again", || clients[1].put("/refused?q=3", Value::Null).status == 201);
    load.finish(|| proxies.iter().for_each(Proxy::until_healthy)).assert_kept(&clients[0], "/load");
}

fn trouble_with_etcd_or_with_one_proxy_does_not_spread() {
    let rig = Rig::new(1);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let proxies = rig.proxies_on(&etcd, &Rig::map(&rig.urls(1), "--q 1"));
    let old = rig.unstarted(&proxies[0].map().to_json());

    // The owner cannot write its file, and the other goes on without it.
    let scratch =
        proxies[0].dir.join(format!("shards.json.{}.new", proxies[0].sidecar.as_ref().unwrap().id()));
    std::fs::create_dir(&scratch).unwrap();
    proxies[1].client.create("/first?q=2");
    std::fs::remove_dir(scratch).unwrap();
    wait("it has joined again", || proxies[1].status()["proxies"].as_array().unwrap().len() == 2);

    // etcd comes back from a snapshot, and its first member is silent.
    etcd.kill();
    std::fs::remove_dir_all(rig.dir.path().join("etcd")).unwrap();
    etcd.start();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let members = format!("http://{},{}", silent.local_addr().unwrap(), etcd.url);
    let push =
        |from: &Proxy| from.cli(&["map", "push", &from.map_path().to_string_lossy(), "--etcd", &members]);
    assert!(push(&old).0);
    proxies[1].client.put("/second?q=2", Value::Null).is(503);
    let map = old.dir.join("newer.json").display().to_string();
    std::fs::copy(proxies[1].map_path(), &map).unwrap();
    let (started, output) =
        old.cli(&["serve", "--listen", &old.sidecar_address, "--map", &map, "--etcd", &etcd.url]);
    assert!(!started && output.contains("etcd has version 1 of the map, and this host has 2"), "{output}");
    assert!(push(&proxies[1]).0);
    old.fails(&["map", "push", &old.map_path().to_string_lossy(), "--etcd", &members], "version");
    wait("the map can change again", || proxies[1].client.put("/second?q=2", Value::Null).status == 201);
    proxies[0].client.get("/first").is(200);
}

fn a_sidecar_does_not_start_beside_one_of_an_older_format() {
    let rig = Rig::new(0);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let proxy = rig.unstarted(&Rig::map(&["http://127.0.0.1:1".into()], ""));
    let map = proxy.map_path().display().to_string();
    proxy.ok(&["map", "push", &map, "--etcd", &etcd.url]);
    let older = json!({ "format": 3, "id": "older", "version": 1, "shared": {} }).to_string();
    let [key, value] = ["/sectional/proxies/older", &older].map(|text| BASE64_STANDARD.encode(text));
    Client::new(&etcd.url).post("/v3/kv/put", json!({ "key": key, "value": value })).is(200);
    let serve = ["serve", "--listen", &proxy.sidecar_address, "--map", &map, "--etcd", &etcd.url];
    proxy.fails(&serve, "the sidecar older is of a release that cannot run beside this one");
}

fn etcd_is_reached_over_tls_with_a_login() {
    let rig = Rig::new(1);
    let dir = rig.dir.path();
    crate::certificate(dir, "etcd");
    let (cert, key) =
        (dir.join("etcd.crt").display().to_string(), dir.join("etcd.key").display().to_string());
    let mut etcd = Etcd::new(dir, "https");
    etcd.args = vec!["--cert-file".into(), cert.clone(), "--key-file".into(), key];
    etcd.start();
    for (path, body) in [
        ("user/add", r#"{"name":"root","password":"pw"}"#),
        ("role/add", r#"{"name":"root"}"#),
        ("user/grant", r#"{"user":"root","role":"root"}"#),
        ("enable", "{}"),
    ] {
        let (passed, output) = run(Command::new("curl").args([
            "-sSf",
            "--cacert",
            &cert,
            "-d",
            body,
            &format!("{}/v3/auth/{path}", etcd.url),
        ]));
        assert!(passed, "{output}");
    }
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(1), "--q 1"));
    let (map, url) = (proxy.map_path().display().to_string(), etcd.url.replace("://", "://root:pw@"));
    proxy.fails(&["map", "push", &map, "--etcd", &url], "certificate");
    proxy.fails(&["map", "push", &map, "--etcd", &etcd.url, "--etcd-ca", &cert], "user name");
    proxy.ok(&["map", "push", &map, "--etcd", &url, "--etcd-ca", &cert]);
    proxy.args = vec!["--etcd".into(), url, "--etcd-ca".into(), cert];
    proxy.started().client.create("/db?q=2");
}

fn a_tree_of_proxies_answers_as_one() {
    let rig = Rig::new(3);
    let over = |urls: &[String], args| rig.unstarted(&Rig::map(urls, args)).started();
    let (left, leaf) = (over(&rig.urls(2)[..1], "--q 2"), over(&rig.urls(2)[1..], "--q 2"));
    let middle = over(std::slice::from_ref(&leaf.client.base), "--q 2");
    // One half of the hash space is two levels deep, and the other three.
    let top = over(&[left.client.base.clone(), middle.client.base.clone()], "--q 2 --n 1");
    let pair = Pair { reference: rig.nodes[2].client.clone(), cluster: top.client.clone() };
    let mut docs: Vec<Value> = (0..80)
        .map(|n| json!({ "_id": format!("d{n}"), "n": n % 9, "link": format!("d{}", n / 2) }))
        .collect();
    let views = json!({ "v": { "map": "function (doc) { emit(doc.n, doc.n); }", "reduce": "_stats" }, "link": { "map": "function (doc) { emit(doc.n, {_id: doc.link}); }" } });
    docs.extend(["d", "e", "f"].map(|name| json!({ "_id": format!("_design/{name}"), "views": views })));
    pair.database("/tree", "", docs);
    for node in &rig.nodes[..2] {
        let names: Vec<String> = serde_json::from_value(node.client.get("/_all_dbs").json()).unwrap();
        let filled = |name: &&String| {
            name.starts_with("tree_")
                && node.client.get(&format!("/{name}")).json()["doc_count"].as_u64() > Some(3)
        };
        assert_eq!(
            names.iter().filter(filled).count(),
            if node.name == "node1" { 2 } else { 4 },
            "each child divides its own range: {names:?}"
        );
    }
    let rev = pair.ok("PUT", "/tree/a%2Fb", json!({ "n": 1, "link": "d1" }))["rev"].clone();
    pair.ok("PUT", "/tree/a%2Fb", json!({ "_rev": rev, "n": 2, "link": "d1" }));
    pair.ok("PUT", "/tree/_local/l", json!({}));
    for path in [
        "a%2Fb",
        "_local/l",
        "_all_docs?skip=2&limit=30",
        "_design/d/_view/v?group=true",
        "_design/e/_view/v?reduce=false&startkey=3",
        "_design/f/_view/link?include_docs=true",
    ] {
        pair.get(&format!("/tree/{path}"));
    }
    pair.ok_in("GET", "/tree", b"", |info| info["doc_count"].clone());
    pair.ok("POST", "/tree/_find", json!({ "selector": { "n": 4 } }));
    let (ids, token) = top.client.changes("/tree", "0");
    assert_eq!(ids.len(), 84);
    let mut live = top.client.lines(&format!("/tree/_changes?feed=continuous&heartbeat=100&since={token}"));
    for id in ["x", "y", "z", "zz"] {
        top.client.put(&format!("/tree/{id}"), json!({})).is(201);
        assert!(live.find(|line| !line.is_empty()).unwrap().contains(&format!("\"{id}\"")));
    }
    top.client.put("/tree/_security", json!({ "members": { "names": ["only"] } })).is(200);
    (0..8).for_each(|n| drop(top.client.anonymous().get(&format!("/tree/d{n}")).is(401)));
    pair.get("/tree/_local_docs");

    // A range can also be split off into a child.
    left.client.create("/grown?q=1&n=1");
    left.ok(&["node", "add", "child", &leaf.client.base]);
    left.client.fill("/grown", "d", 40);
    let (_, token) = left.client.changes("/grown", "0");
    left.ok(&["split", "grown", "00000000-ffffffff", "--onto", "node1", "--onto", "child", "--yes"]);
    assert_eq!(
        (left.client.changes("/grown", "0").0.len(), left.client.changes("/grown", &token).0.len()),
        (40, 0)
    );
}

fn a_loop_of_maps_gives_an_error() {
    let rig = Rig::new(0);
    let mut proxy = rig.unstarted("");
    proxy.write_map(&Rig::map(std::slice::from_ref(&proxy.client.base), "--q 8"));
    proxy.start_sidecar();
    proxy.start_nginx(&Proxy::conf("gzip.conf"));
    for path in ["/db/doc", "/db/_all_docs", "/_all_dbs"] {
        wait("the loop is reported", || proxy.client.get(path).json()["error"] == "loop_detected");
    }
}

fn a_map_that_cannot_be_written_stays_whole() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1");
    let before = std::fs::read(proxy.map_path()).unwrap();
    // A directory in the place of the scratch file makes the write fail, as a full disk would.
    let scratch = proxy.dir.join(format!("shards.json.{}.new", proxy.sidecar.as_ref().unwrap().id()));
    std::fs::create_dir(&scratch).unwrap();
    assert!(
        proxy.client.put("/db?q=2", Value::Null).is(503)["reason"].to_string().contains("cannot be changed")
    );
    assert_eq!(std::fs::read(proxy.map_path()).unwrap(), before);
    std::fs::remove_dir(scratch).unwrap();
    proxy.client.create("/db?q=2");
}

fn a_node_is_followed_to_its_new_address() {
    let rig = Rig::new(1);
    let port = sectional::dev::process::free_port().unwrap();
    let [old, new] =
        ["127.0.0.2", "127.0.0.3"].map(|ip| Link::between(&format!("{ip}:{port}"), rig.nodes[0].port));
    let mut proxy = rig.unstarted(&Rig::map(&[format!("http://node.test:{port}")], "--q 2 --no-groups"));
    // nss_wrapper gives these processes a hosts file of their own.
    let hosts = proxy.dir.join("hosts");
    let point_to = |ip: &str| {
        std::fs::write(hosts.with_extension("next"), format!("{ip} node.test\n")).unwrap();
        std::fs::rename(hosts.with_extension("next"), &hosts).unwrap();
    };
    point_to("127.0.0.2");
    proxy.env =
        vec![("LD_PRELOAD", "libnss_wrapper.so".into()), ("NSS_WRAPPER_HOSTS", hosts.display().to_string())];
    let mut proxy = proxy.started();
    let before = proxy.map();
    proxy.client.create("/db");
    proxy.client.put("/db/doc", json!({})).is(201);
    assert_eq!(proxy.map(), before, "a database on the default layout is not in the map");
    assert_eq!((old.requests("/doc ").len(), new.accepted()), (1, 0));

    point_to("127.0.0.3");
    // nss_wrapper can crash if several threads find its file changed at once, as they would when all connections break.
    // A replication looks the node up once.
    proxy.client.post("/_replicate", json!({ "source": "missing", "target": "db" })).is(404);
    drop(old);
    wait("the sidecar has followed", || proxy.client.get("/db/_all_docs").status == 200);
    proxy.leave_nginx_alone();
    wait("nginx has followed", || proxy.client.get("/db/doc").status == 200);
}
