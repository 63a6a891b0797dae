//! Maps that are old, lost or wrong, and servers that are not what the map takes them for.

use std::fs;

use sectional_tests::{ADMIN, Behaviour, Etcd, Link, Node, Proxy, Rig, run, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    an_older_map_revives_no_job_and_deletes_nothing,
    a_lost_map_is_rebuilt_from_the_nodes,
    a_proxy_without_etcd_makes_no_retired_copy_again,
    a_second_proxy_is_refused_until_the_first_has_stopped,
    one_server_is_refused_under_a_second_name,
    a_member_of_a_couchdb_cluster_is_refused,
    a_copy_without_a_record_is_listed_and_kept,
    databases_on_the_default_layout_take_no_room_in_the_store,
];

const ALL: &str = "00000000-ffffffff";

/// Runs `sectional map recover` on a proxy's map file.
fn recover(proxy: &Proxy, urls: &[String]) -> (bool, String) {
    let mut command = Proxy::binary();
    command.args(["map", "recover"]).arg(proxy.map_path()).args(urls.iter().flat_map(|url| ["--node", url]));
    run(command.env("SECTIONAL_COUCH_USER", ADMIN.0).env("SECTIONAL_COUCH_PASSWORD", ADMIN.1))
}

/// Starts the sidecar and nginx again on the map that is in the file now.
fn restart(proxy: &mut Proxy) {
    proxy.start_sidecar();
    proxy.start_nginx(&Proxy::conf("gzip.conf"));
}

fn documents_on(node: &Node, db: &str) -> u64 {
    let count = |copy: &String| node.client.get(&format!("/{copy}")).is(200)["doc_count"].as_u64().unwrap();
    node.copies_of(db).iter().map(count).sum()
}

fn until_problem(proxy: &Proxy, text: &str) {
    wait(&format!("status says {text:?}"), || proxy.status()["problems"].to_string().contains(text));
    assert_eq!(proxy.status()["healthy"], false);
}

fn an_older_map_revives_no_job_and_deletes_nothing() {
    let rig = Rig::new(2);
    let (links, mut proxy) = rig.linked_proxy("--q 1 --n 2");
    let client = proxy.client.clone();
    client.create("/db");
    client.fill("/db", "d", 40);
    links[0].set(Behaviour::Hold("/db_80000000-ffffffff/_bulk_docs".into()));
    proxy.ok(&["split", "db", ALL, "--yes", "--detach"]);
    wait("the split copies", || links[0].held() > 0);
    let backup = fs::read_to_string(proxy.map_path()).unwrap();
    links[0].set(Behaviour::Open);
    wait("the split is done", || proxy.map().jobs[0]["state"] == "done");
    let newest = proxy.map();

    // A running sidecar knows better, and puts its own map back.
    proxy.write_map(&backup);
    wait("the newest map is back", || proxy.map() == newest);
    proxy.kill_sidecar();
    proxy.write_map(&backup);
    restart(&mut proxy);
    until_problem(&proxy, "older than the one on the nodes");
    wait("the job says why it waits", || client.get("/_sectional/jobs").text().contains("map recover"));
    for reply in [client.get("/db/_all_docs"), client.delete("/db"), client.put("/other", Value::Null)] {
        assert!(reply.is(503)["reason"].as_str().unwrap().contains("map recover"));
    }
    assert!(rig.nodes.iter().all(|node| documents_on(node, "db") == 40 && node.copies_of("db").len() == 2));

    let (passed, output) = recover(&proxy, &Vec::from_iter(links.iter().map(|link| link.url.clone())));
    assert!(passed && proxy.map() == newest, "{output}");
    proxy.until_healthy();
    assert_eq!(client.get("/db").is(200)["doc_count"], 40);
}

fn a_lost_map_is_rebuilt_from_the_nodes() {
    let rig = Rig::new(3);
    let mut proxy = rig.proxy(3, "--q 2 --n 2");
    let client = proxy.client.clone();
    for db in ["/plain", "/wide?q=3&n=3", "/parted?partitioned=true"] {
        client.create(db);
    }
    ["/plain", "/wide"].iter().for_each(|db| client.fill(db, "d", 10));
    proxy.until_healthy();
    let before = proxy.map();
    proxy.kill_sidecar();
    for name in ["", ".state", ".routes", ".behind", ".catalogue"] {
        fs::remove_file(proxy.dir.join(format!("shards.json{name}"))).unwrap();
    }

    proxy.write_map(&Rig::map(&rig.urls(3), "--q 2 --n 2"));
    restart(&mut proxy);
    until_problem(&proxy, "another cluster");
    for reply in [client.get("/plain"), client.put("/plain", Value::Null), client.delete("/plain")] {
        reply.is(503);
    }
    let mistaken = proxy.map().uuid;
    proxy.kill_sidecar();

    let (passed, output) = recover(&proxy, &rig.urls(3));
    assert!(!passed && output.contains(&before.uuid) && output.contains(&mistaken), "{output}");
    rig.nodes.iter().for_each(|node| drop(node.client.delete(&format!("/sectional_{mistaken}")).is(200)));
    let (passed, output) = recover(&proxy, &rig.urls(1));
    assert!(!passed && output.contains("only 1 of the map's 3 nodes"), "{output}");
    let (passed, output) = recover(&proxy, &rig.urls(2));
    assert!(passed && proxy.map() == before, "{output}");
    restart(&mut proxy);
    proxy.until_healthy();
    ["/plain", "/wide"].iter().for_each(|db| assert_eq!(client.get(db).is(200)["doc_count"], 10));
}

fn a_proxy_without_etcd_makes_no_retired_copy_again() {
    let rig = Rig::new(3);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let link = Link::to(etcd.url.rsplit(':').next().unwrap().parse().unwrap());
    let [owner, mut lonely] = rig.proxies_on(&etcd, &Rig::map(&rig.urls(3), "--q 1 --n 2 --no-groups"));
    lonely.kill_sidecar();
    lonely.args = vec!["--etcd".into(), link.url.clone()];
    lonely.start_sidecar();
    owner.client.create("/db");
    owner.client.fill("/db", "d", 10);
    link.set(Behaviour::Cut);
    owner.ok(&["move", "db", ALL, "node1", "node3", "--yes"]);
    let write = |n| lonely.client.put(&format!("/db/late{n}"), json!({})).status;
    assert_eq!([0, 1, 2].map(write), [503; 3], "its map is older than that of the nodes");
    until_problem(&lonely, "etcd");
    assert_eq!(rig.nodes[0].copies_of("db"), Vec::<String>::new());
    link.set(Behaviour::Open);
    [&lonely, &owner].iter().for_each(|proxy| proxy.until_healthy());
    assert_eq!(write(3), 201);
    assert_eq!(owner.client.get("/db").is(200)["doc_count"], 11);
    assert_eq!(rig.nodes[0].copies_of("db"), Vec::<String>::new());
}

fn a_second_proxy_is_refused_until_the_first_has_stopped() {
    let rig = Rig::new(1);
    let mut first = rig.proxy(1, "--q 1");
    first.client.create("/db");
    let second = rig.unstarted(&first.map().to_json());
    let mut serve = Proxy::binary();
    serve.args(["serve", "--listen", &second.sidecar_address, "--map"]).arg(second.map_path());
    let (started, output) =
        run(serve.env("SECTIONAL_COUCH_USER", ADMIN.0).env("SECTIONAL_COUCH_PASSWORD", ADMIN.1));
    assert!(
        !started && output.contains(&first.map_path().display().to_string()) && output.contains("--etcd"),
        "{output}"
    );
    first.client.put("/db/doc", json!({})).is(201);

    first.stop_sidecar();
    let second = second.started();
    assert!(
        !second.log("sidecar.log").contains("another sidecar"),
        "one that has said goodbye is not waited for"
    );
    second.client.get("/db/doc").is(200);
}

fn one_server_is_refused_under_a_second_name() {
    let rig = Rig::new(1);
    let (proxy, twin) = (rig.proxy(1, "--q 1 --n 1"), Link::to(rig.nodes[0].port));
    proxy.client.create("/db");
    proxy.client.fill("/db", "d", 10);
    proxy.fails(&["node", "add", "twin", &twin.url], "same server as node node1");

    // Someone writes it into the file by hand.
    let mut map: Value = serde_json::from_str(&proxy.map().to_json()).unwrap();
    (map["nodes"]["twin"], map["version"]) = (json!({ "url": twin.url }), (proxy.map().version + 1).into());
    proxy.write_map(&map.to_string());
    proxy.until_down("twin");
    assert!(proxy.ok(&["status", "--json"]).contains("same server"));
    proxy.cli(&["move", "db", ALL, "node1", "twin", "--seeded", "--yes", "--detach"]);
    wait("the job cannot use the twin", || {
        proxy.client.get("/_sectional/jobs").json()["jobs"][0]["waiting_for"].is_string()
    });
    assert_eq!(proxy.client.get("/db").is(200)["doc_count"], 10);
}

fn a_member_of_a_couchdb_cluster_is_refused() {
    let rig = Rig::new(2);
    let (proxy, member) = (rig.proxy(1, "--q 1 --n 1"), &rig.nodes[1].client);
    let peer = "/_node/_local/_nodes/peer@127.0.0.1";
    let rev = member.put(peer, json!({})).rev();
    let size = || member.get("/_membership").is(200)["cluster_nodes"].as_array().unwrap().len();
    wait("it is one of two", || size() == 2);
    proxy.fails(&["node", "add", "member", &member.base], "member of a CouchDB cluster");
    member.delete(&format!("{peer}?rev={rev}")).is(200);
    wait("it is alone again", || size() == 1);
    proxy.ok(&["node", "add", "member", &member.base]);
}

fn a_copy_without_a_record_is_listed_and_kept() {
    let rig = Rig::new(2);
    let (proxy, node) = (rig.proxy(2, "--q 1 --n 1"), &rig.nodes[1]);
    proxy.client.create("/db");
    let strays = ["db_00000000-ffffffff", "other_00000000-0fffffff"];
    for name in strays {
        node.client.create(&format!("/{name}"));
        node.client.put(&format!("/{name}/precious"), json!({})).is(201);
    }
    let are_listed = || strays.iter().all(|name| proxy.status()["strays"].to_string().contains(name));
    wait("both are listed", are_listed);
    assert!(proxy.ok(&["status"]).contains(strays[1]));
    proxy.client.delete("/db").is(200);
    proxy.client.create("/db");
    proxy.until_healthy();
    proxy.client.get("/db/precious").is(404);
    strays.iter().for_each(|name| drop(node.client.get(&format!("/{name}/precious")).is(200)));
}

fn databases_on_the_default_layout_take_no_room_in_the_store() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1 --n 1");
    proxy.until_healthy();
    let stored = || ["shards.json", "shards.json.catalogue"].map(|name| proxy.log(name).len());
    proxy.client.create("/first");
    let before = stored();
    for n in 0..10 {
        proxy.client.create(&format!("/db{n}"));
        proxy.client.put(&format!("/db{n}/_security"), json!({})).is(200);
    }
    proxy.client.delete("/db0").is(200);
    assert!(stored() == before && before[1] > 0, "{before:?} and {:?}", stored());
}
