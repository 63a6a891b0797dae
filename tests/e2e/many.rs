//! A database for each user: more of them than the sidecar keeps in memory, or than a node keeps open.

use base64::prelude::{BASE64_STANDARD, Engine};
use sectional_tests::Behaviour;
use sectional_tests::{Client, Etcd, Link, Proxy, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    databases_beyond_the_sidecars_memory_are_listed_and_served,
    users_get_their_databases_across_a_restart,
    more_databases_are_in_use_than_a_node_keeps_open,
    a_node_with_no_room_to_open_a_copy_is_asked_again,
    a_fourth_node_takes_its_share_of_the_groups,
    etcd_is_watched_and_holds_no_progress,
];

fn name(n: usize) -> String {
    format!("user{n:02}")
}

fn at_once(count: usize, work: impl Fn(usize) + Sync) {
    let work = &work;
    std::thread::scope(|scope| {
        (0..8).for_each(|lane| drop(scope.spawn(move || (lane..count).step_by(8).for_each(work))));
    });
}

fn sign_ups(client: &Client, count: usize) {
    at_once(count, |n| {
        client.create(&format!("/{}", name(n)));
        client.put(&format!("/{}/_security", name(n)), json!({ "members": { "names": [name(n)] } })).is(200);
        client.put(&format!("/{}/doc", name(n)), json!({ "n": n })).is(201);
    });
}

fn forgetful(rig: &Rig, args: &str) -> Proxy {
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(rig.nodes.len()), args));
    proxy.args = vec!["--max-databases".into(), "4".into()];
    proxy.started()
}

fn until_unloaded(proxy: &Proxy) {
    wait("the databases are unloaded", || proxy.metric("sectional_loaded_databases") <= 7.0);
}

fn databases_beyond_the_sidecars_memory_are_listed_and_served() {
    let rig = Rig::new(1);
    rig.nodes[0].client.put("/_global_changes", Value::Null);
    let mut proxy = forgetful(&rig, "--q 1");
    let client = proxy.client.clone();
    client.create("/team%2F_replicator");
    let map = proxy.map();
    sign_ups(&client, 112);
    assert_eq!(proxy.map(), map);
    client.delete("/user05").is(200);
    until_unloaded(&proxy);
    proxy.stop_sidecar();
    proxy.start_sidecar();

    let mut names = Vec::from_iter((0..112).filter(|n| *n != 5).map(name));
    names.sort();
    assert_eq!(client.get("/_all_dbs?startkey=%22user%22").is(200), json!(names));
    let page = client.get(
        "/_all_dbs?startkey=%22user07%22&endkey=%22user02%22&descending=true&skip=1&inclusive_end=false",
    );
    assert_eq!(page.is(200), json!(["user06", "user04", "user03"]));
    client.anonymous().get("/_all_dbs").is(401);
    let infos = client.get("/_dbs_info?startkey=%22user%22").is(200);
    let counts = infos.as_array().unwrap().iter().map(|row| json!([row["key"], row["info"]["doc_count"]]));
    assert_eq!(Value::from_iter(counts), Value::from_iter(names.iter().map(|name| json!([name, 1]))));
    wait("the updates name the databases", || {
        let updates = client.get("/_db_updates").text();
        updates.contains("\"user77\"") && updates.contains(r#""db_name":"user05","type":"deleted""#)
    });

    let owner = |n| client.anonymous().with("x-auth-couchdb-username", &name(n));
    until_unloaded(&proxy);
    assert_eq!(owner(7).get("/user07/doc").is(200)["n"], 7);
    owner(7).get("/user08/doc").is(403);
    client.get("/user05/doc").is(404);
    client.put("/user09", Value::Null).is(412);
    let asked = || proxy.metric(r#"sectional_requests_total{route="document",status="2xx"}"#);
    assert!(asked() > 0.0);
    wait("a read takes one hop", || {
        let before = asked();
        owner(7).get("/user07/doc").is(200);
        asked() == before
    });

    wait("the databases are counted", || {
        client.get("/_sectional/summary").is(200)["databases"].as_u64() > Some(111)
    });
    assert!(proxy.ok(&["status", "--wait", "100"]).contains("databases at the last count"));
    assert!(proxy.ok(&["status", "user42", "--wait", "100"]).contains("In sync"));
    assert_eq!(client.get("/_scheduler/docs/team/_replicator").is(200)["total_rows"], 0);
    let backup = rig.dir.path().join("backup").display().to_string();
    proxy.ok(&["backup", &backup]);
    client.delete("/user50").is(200);
    proxy.ok(&["restore", &backup, "user50"]);
    assert_eq!(owner(50).get("/user50/doc").is(200)["n"], 50);
}

fn users_get_their_databases_across_a_restart() {
    let rig = Rig::new(1);
    let mut proxy = forgetful(&rig, "--q 1");
    let client = proxy.client.clone();
    client.put("/_node/_local/_config/couch_peruser/enable", "true".into()).is(200);
    let db = |n| format!("/userdb-{}", String::from_iter(name(n).bytes().map(|byte| format!("{byte:x}"))));
    let add = |numbers: std::ops::Range<usize>| {
        let user = |n| json!({ "_id": format!("org.couchdb.user:{}", name(n)), "name": name(n), "type": "user", "roles": [] });
        client
            .post("/_users/_bulk_docs", json!({ "docs": Vec::from_iter(numbers.clone().map(user)) }))
            .is(201);
        for n in numbers {
            wait("the user has a database", || {
                client.get(&format!("{}/_security", db(n))).json()["members"]["names"] == json!([name(n)])
            });
        }
    };
    add(0..20);
    until_unloaded(&proxy);
    client.delete(&db(3)).is(200);
    until_unloaded(&proxy);
    proxy.stop_sidecar();
    proxy.start_sidecar();
    add(20..21);
    add(21..22);
    client.get(&db(3)).is(404);
}

fn more_databases_are_in_use_than_a_node_keeps_open() {
    let mut rig = Rig::new(2);
    rig.nodes.iter_mut().for_each(|node| node.set("couchdb/max_dbs_open", "12"));
    let proxy = rig.proxy(2, "--q 1 --n 2");
    let client = &proxy.client;
    sign_ups(client, 40);
    at_once(40, |n| {
        client.put(&format!("/{}/more", name(n)), json!({})).is(201);
        assert_eq!(client.get(&format!("/{}/_all_docs", name(n))).is(200)["total_rows"], 2);
    });
    proxy.fails(&["doctor"], "max_dbs_open is 12");
    proxy.until_healthy();
    assert!(!proxy.log("sidecar.log").contains("restarted"), "{}", proxy.log("sidecar.log"));
}

fn a_node_with_no_room_to_open_a_copy_is_asked_again() {
    let rig = Rig::new(2);
    let (links, proxy) = rig.linked_proxy("--q 1 --n 2");
    proxy.client.create("/db");
    proxy.until_healthy();
    let busy = r#"{"error":"internal_server_error","reason":"No DB shards could be opened."}"#;
    let write = "POST /db_00000000-ffffffff/_bulk_docs";
    links[1].set(Behaviour::Answer(write.into(), crate::reply_with("500 Error", busy)));
    proxy.client.put("/db/doc", json!({})).is(202);
    assert!(links[1].requests(write).len() >= 5, "{:?}", links[1].requests(write));
    links[1].set(Behaviour::Open);
    proxy.until_healthy();
}

fn a_fourth_node_takes_its_share_of_the_groups() {
    let rig = Rig::new(4);
    let proxy = rig.proxy(3, "--q 2 --n 3");
    sign_ups(&proxy.client, 12);
    proxy.ok(&["node", "add", "node4", &rig.nodes[3].client.base]);
    let plan: Value = serde_json::from_str(&proxy.ok(&["rebalance", "--dry-run", "--json"])).unwrap();
    proxy.ok(&["rebalance", "--yes"]);
    let counts = Vec::from_iter(
        rig.nodes.iter().map(|node| (0..12).map(|n| node.copies_of(&name(n)).len()).sum::<usize>()),
    );
    assert!(counts.iter().all(|count| (17..=19).contains(count)), "{counts:?}");
    let moves = plan["plan"]["changes"].as_array().unwrap().iter();
    let nodes = |shards: &Value| {
        std::collections::BTreeSet::from_iter(
            shards[0]["copies"].as_array().unwrap().iter().map(Value::to_string),
        )
    };
    let moves: usize =
        moves.map(|change| nodes(&change["to"]).difference(&nodes(&change["from"])).count()).sum();
    assert!((17..=27).contains(&moves), "{moves} moves, where 18 are the least");
    assert!(proxy.map().databases.is_empty());
    (0..12).for_each(|n| assert_eq!(proxy.client.get(&format!("/{}/doc?r=3", name(n))).is(200)["n"], n));
}

fn etcd_is_watched_and_holds_no_progress() {
    let rig = Rig::new(1);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let link = Link::to(etcd.url.rsplit(':').next().unwrap().parse().unwrap());
    let [owner, mut other] = rig.proxies_on(&etcd, &Rig::map(&rig.urls(1), "--q 1"));
    other.kill_sidecar();
    other.args = vec!["--etcd".into(), link.url.clone()];
    other.start_sidecar();

    let node = &rig.nodes[0].client;
    ["/from", "/to"].into_iter().for_each(|db| node.create(db));
    let ends = ["/from", "/to"].map(|db| node.admin_url() + db);
    owner
        .client
        .put("/_replicator/one", json!({ "source": ends[0], "target": ends[1], "continuous": true }))
        .is(201);
    let replicate = |count: usize| {
        node.put(&format!("/from/doc{count}"), json!({})).is(201);
        wait("the other proxy shows the progress", || {
            other.client.get("/_scheduler/docs/_replicator/one").json()["info"]["docs_written"] == count
        });
    };
    replicate(1);
    let from = |key: &str, end: &str| {
        let range = json!({ "key": BASE64_STANDARD.encode(key), "range_end": BASE64_STANDARD.encode(end) });
        Client::new(&etcd.url).post("/v3/kv/range", range).is(200)["kvs"].take()
    };
    wait("the killed sidecar's lease has ended", || {
        from("/sectional/proxies/", "/sectional/proxies0").as_array().map(Vec::len) == Some(2)
    });
    let stored = || from("\0", "\0").to_string();
    let (size, roster) = (stored().len(), from("/sectional/roster/", "/sectional/roster0"));
    (2..5).for_each(replicate);
    assert!(size < 4000 && stored().len() < size + 50, "{}", stored());
    assert_eq!(roster.as_array().map(Vec::len), Some(2), "{}", stored());
    assert!(size - roster.to_string().len() < 3000, "{size}: {}", stored());

    // The listings take up to 20 reads for each renewal of the lease. Polling the map and the head would take 40 more.
    let counts = || ["/v3/lease/keepalive", "/v3/kv/range"].map(|path| link.requests(path).len());
    let before = counts();
    wait("the lease is renewed", || counts()[0] >= before[0] + 4);
    let [renewals, reads] = [0, 1].map(|at| counts()[at] - before[at]);
    assert!(
        reads < 35 * renewals && !link.requests("/v3/watch").is_empty(),
        "{reads} reads in {renewals} renewals"
    );
    owner.client.create("/own?q=65");
    assert_eq!(other.map().databases.len(), 1);
}
