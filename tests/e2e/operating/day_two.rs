//! What `status` tells of proxies, etcd, disks and jobs, and what a new node is given.

use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use sectional::dev::process::{Process, free_port};
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, Etcd, Link, Rig, until, wait};
use serde_json::{Value, json};

use super::json_of;
use crate::reply_of;

sectional_tests::tests![
    losing_one_of_three_etcd_members_stops_nothing_and_a_lost_proxy_is_missed,
    status_and_the_metrics_show_disks_indexes_compactions_and_replications,
    a_new_node_gets_the_settings_and_a_replaced_one_shows_only_its_own_copies,
    a_jobs_progress_outlasts_a_restart_and_stays_within_its_total,
    a_certificate_error_says_what_to_do,
    lists_that_are_cut_short_say_so,
];

fn losing_one_of_three_etcd_members_stops_nothing_and_a_lost_proxy_is_missed() {
    let rig = Rig::new(1);
    let mut members = Etcd::three(rig.dir.path());
    // Each proxy begins with the leader, whose loss is the worst.
    members.sort_by_key(|member| !member.is_leader());
    let (urls, map) =
        (members.each_ref().map(|member| member.url.clone()).join(","), Rig::map(&rig.urls(1), "--q 1"));
    let [first, mut second] = [(); 2].map(|()| {
        let mut proxy = rig.unstarted(&map);
        std::fs::remove_file(proxy.map_path()).unwrap();
        proxy.ok(&[
            "map",
            "ensure",
            &proxy.map_path().to_string_lossy(),
            "--etcd",
            &urls,
            "--node",
            &rig.urls(1)[0],
            "--q",
            "1",
            "--login-file",
            &login_file(&rig),
        ]);
        proxy.args = vec!["--etcd".into(), urls.clone()];
        proxy.started()
    });
    assert_eq!(first.map().uuid, second.map().uuid);
    let client = &first.client;
    client.put("/_node/_local/_config/couch_peruser/enable", json!("true")).is(200);
    history::prepare(client, "/load", "");
    client.create("/mirror");
    let end = |db: &str| format!("{}/{db}", client.admin_url());
    client
        .put("/_replicator/r", json!({ "source": end("load"), "target": end("mirror"), "continuous": true }))
        .is(201);
    wait("the other proxy knows of it", || second.ok(&["status"]).contains("Replications: 1 running"));
    let status = until("all is healthy", || {
        Some(second.ok(&["status"])).filter(|status| status.starts_with("Healthy"))
    });
    let version = format!("up      version {}", env!("CARGO_PKG_VERSION"));
    assert!(
        status.matches(&version).count() == 2 && status.matches("runs the jobs").count() == 1,
        "{status}"
    );

    let load = Load::start(&[client.clone(), second.client.clone()], "/load", 1);
    load.let_run(10);
    members[0].freeze();
    // A starved machine can take longer over the election than a lease lasts.
    wait("a database is created", || {
        matches!(second.client.put("/meanwhile", Value::Null).status, 201 | 412)
    });
    client
        .put(
            "/_users/org.couchdb.user:ann",
            json!({ "name": "ann", "password": "pw", "type": "user", "roles": [] }),
        )
        .is(201);
    client.put("/load/later", json!({})).is(201);
    wait("the user has a database", || second.client.get("/userdb-616e6e").status == 200);
    wait("the replication goes on", || client.get("/mirror/later").status == 200);
    assert_eq!(load.finish(|| first.until_healthy()).errors, Vec::<String>::new());
    let lost = members[0].url.clone();
    wait("the member is missed", || first.ok(&["status"]).contains(&format!("{lost}  down")));
    assert!(first.ok(&["status"]).starts_with("Not healthy"));
    let is_up =
        |at: usize| first.metric(&format!("sectional_etcd_member_up{{member=\"{}\"}}", members[at].url));
    wait("the metrics tell", || [0, 1, 2].map(is_up) == [0.0, 1.0, 1.0]);
    members[0].kill();
    members[0].start();

    let host = json_of(&first, &["status"])["summary"]["hosts"][1]["host"].as_str().unwrap().to_string();
    first.fails(&["proxy", "forget", &host], "No proxy of that name is lost");
    second.kill_sidecar();
    wait("the proxy is missed", || first.ok(&["status"]).contains(&format!("The proxy on {host} is lost")));
    assert_eq!(json_of(&first, &["status"])["healthy"], false);
    first.ok(&["status", "--wait", "300"]);
    first.ok(&["proxy", "forget", &host]);
    wait("all is healthy again", || first.ok(&["status"]).starts_with("Healthy"));
}

fn login_file(rig: &Rig) -> String {
    let (path, (user, password)) = (rig.dir.path().join("login"), sectional_tests::ADMIN);
    std::fs::write(&path, format!("{user}:{password}\n")).unwrap();
    path.display().to_string()
}

fn status_and_the_metrics_show_disks_indexes_compactions_and_replications() {
    let rig = Rig::new(1);
    let ((links, proxy), port) = (rig.linked_proxy("--q 1"), free_port().unwrap());
    let set = |key: &str, value: &str| {
        proxy.client.put(&format!("/_node/_local/_config/sectional/{key}"), json!(value)).is(200)
    };
    let shows = |words: &str| wait(words, || proxy.ok(&["status"]).contains(words));
    let level = |name: &str| proxy.metric(&format!("sectional_node_{name}{{node=\"node1\"}}"));
    shows("set [sectional] exporter_port");
    set("data_dir", "./data");
    set("exporter_port", &port.to_string());
    shows("free disk unknown: set [sectional] data_dir");
    set("data_dir", &rig.nodes[0].dir.display().to_string());
    shows("free disk unknown: its exporter at port");
    let mut exporter = Command::new("prometheus-node-exporter");
    exporter.arg(format!("--web.listen-address=127.0.0.1:{port}"));
    exporter.args([
        "--collector.disable-defaults",
        "--collector.filesystem",
        "--collector.filesystem.fs-types-exclude=^(proc|sysfs)$",
    ]);
    let _exporter = Process::start("the exporter", exporter, &proxy.dir.join("exporter.log")).unwrap();
    shows(" free on /");
    let disk = rustix::fs::statvfs(&rig.nodes[0].dir).unwrap();
    assert_eq!(level("disk_size_bytes"), (disk.f_blocks * disk.f_frsize) as f64);
    assert!((1.0..level("disk_size_bytes")).contains(&level("disk_free_bytes")));

    // A real build, which a slow function keeps going.
    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 1000);
    let slow = "function () { for (var end = Date.now() + 10; Date.now() < end;); }";
    proxy.client.put("/db/_design/d", json!({ "views": { "v": { "map": slow } } })).is(201);
    proxy.client.get("/db/_design/d/_view/v?update=lazy").is(200);
    wait("the build shows", || level("index_lag_changes") > 0.0);
    wait("there is garbage", || level("garbage_bytes") > 0.0 && level("data_bytes") > level("garbage_bytes"));
    proxy.client.delete("/db").is(200);
    let tasks = json!([{ "type": "database_compaction" }, { "type": "indexer", "total_changes": 2000, "changes_done": 500 }]);
    links[0].set(Behaviour::Answer("/_active_tasks".into(), reply_of(&tasks.to_string())));
    shows("index lag 1,500, 1 compactions");
    assert_eq!(level("compactions"), 1.0);

    let ends = json!({ "source": format!("{}/absent", proxy.client.admin_url()), "target": "other", "continuous": true });
    proxy.client.put("/_replicator/r", ends).is(201);
    shows("Replications: 1 crashing");
    wait("the metric follows", || proxy.metric("sectional_replications{state=\"crashing\"}") == 1.0);
}

fn a_new_node_gets_the_settings_and_a_replaced_one_shows_only_its_own_copies() {
    let mut rig = Rig::new(4);
    for node in &mut rig.nodes[..2] {
        node.set("chttpd_auth/secret", "only in the files");
        node.set("couchdb/max_document_size", "900000");
    }
    rig.nodes[2].set("chttpd/max_uri_length", "9000");
    let (proxy, link) = (rig.proxy(2, "--q 2 --n 2"), Link::to(rig.nodes[3].port));
    let said = proxy.ok(&["node", "add", "node3", &rig.nodes[2].client.base]);
    assert!(said.contains("the cluster's [chttpd_auth] secret, [couchdb] max_document_size."), "{said}");
    assert!(
        said.contains("differs from other nodes in [chttpd] max_uri_length.") && !said.contains("only in"),
        "{said}"
    );
    assert_eq!(rig.nodes[2].setting("chttpd_auth/secret"), "only in the files");

    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 50);
    proxy.ok(&["status", "--wait", "300"]);
    let node2 = || proxy.client.get("/_sectional/summary").is(200)["nodes"][1].take();
    let copies = node2()["copies"].as_u64().unwrap();
    rig.nodes[1].kill();
    proxy.until_down("node2");
    link.set(Behaviour::Hold("PUT /db_".into()));
    proxy.ok(&["node", "replace", "node2", &link.url, "--yes", "--detach"]);
    wait("the refill has begun", || link.held() > 0);
    let meanwhile = node2();
    assert!(
        meanwhile["url"] == link.url.as_str() && meanwhile["copies"].as_u64() <= Some(copies - 2),
        "{meanwhile}"
    );
    link.set(Behaviour::Open);
    proxy.ok(&["status", "--wait", "300"]);
    assert_eq!(
        (node2()["copies"].take(), rig.nodes[3].setting("couchdb/max_document_size")),
        (copies.into(), "900000".into())
    );
}

fn a_jobs_progress_outlasts_a_restart_and_stays_within_its_total() {
    let rig = Rig::new(1);
    let (links, mut proxy) = rig.linked_proxy("--q 1");
    let client = proxy.client.clone();
    let job = || -> Value { client.get("/_sectional/jobs").is(200)["jobs"][0].take() };
    let copied = |job: &Value| job["copied"].as_u64().unwrap();
    client.create("/db");
    client.fill("/db", "d", 400);
    // The job gets as far as the `_local` documents.
    proxy.until_healthy();
    links[0].set(Behaviour::Hold("/db_00000000-ffffffff/_local_docs".into()));
    proxy.ok(&["split", "db", "00000000-ffffffff", "--yes", "--detach"]);
    let first = until("some are copied", || Some(copied(&job())).filter(|copied| *copied > 0));
    let posted = || {
        let doc = rig.nodes[0].client.get(&format!("/sectional_{}/_local/progress", proxy.map().uuid)).json();
        let deflated = BASE64_STANDARD.decode(doc["packed"].as_str()?).ok()?;
        let board: Value = serde_json::from_reader(flate2::read::DeflateDecoder::new(&deflated[..])).ok()?;
        board["jobs"].as_object()?.values().next()?["copied"].as_u64()
    };
    wait("the nodes are told", || posted() >= Some(first));
    proxy.kill_sidecar();
    proxy.start_sidecar();
    assert!(copied(&job()) >= first && job()["state"] == "running", "{}", job());
    client.fill("/db", "later", 100);
    links[0].set(Behaviour::Open);
    wait("the job is done", || {
        let job = job();
        assert!((first..=400).contains(&copied(&job)) && job["documents"] == 400, "{job}");
        job["state"] == "done"
    });
    assert_eq!(copied(&job()), 400);
}

fn lists_that_are_cut_short_say_so() {
    let rig = Rig::new(2);
    let (links, proxy) = rig.linked_proxy("--q 1 --n 2");
    (0..25).for_each(|at| proxy.client.create(&format!("/db{at}?q=2&n=1")));
    proxy.client.create("/astray?q=2&n=1");
    proxy.until_healthy();
    // About half of these belong in the other shard.
    let node = rig.nodes.iter().find(|node| !node.copies_of("astray").is_empty()).unwrap();
    node.client.fill(&format!("/{}", node.copies_of("astray")[0]), "d", 2400);
    let said = proxy.fails(&["verify", "astray"], " differences");
    let all: usize = said.split(" differences").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!(all > 1000 && said.contains(&format!("  and {} more\n", all - 1000)), "{said}");

    links[1].set(Behaviour::Cut);
    proxy.until_down("node2");
    let said = proxy.ok(&["status"]);
    let all = json_of(&proxy, &["status"])["summary"]["troubled"].as_u64().unwrap();
    assert!(all >= 25 && said.contains(&format!("and {} more databases", all - 8)), "{said}");
}

fn a_certificate_error_says_what_to_do() {
    let rig = Rig::new(1);
    let (proxy, port) = (rig.proxy(1, "--q 1"), free_port().unwrap());
    crate::certificate(&proxy.dir, "edge");
    let mut server = Command::new("openssl");
    server.args([
        "s_server",
        "-www",
        "-cert",
        "edge.crt",
        "-key",
        "edge.key",
        "-accept",
        &format!("127.0.0.1:{port}"),
    ]);
    server.current_dir(&proxy.dir);
    let _server = Process::start("openssl", server, &proxy.dir.join("openssl.log")).unwrap();
    wait("it listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    proxy.fails(&["status", "--url", &format!("https://127.0.0.1:{port}")], "with --ca or SECTIONAL_CA");
    proxy.fails(&["status", "--url", &format!("https://{}", proxy.address)], "begin its URL with http://");
}
