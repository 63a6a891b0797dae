//! Changing q and n, and where new small databases go.

use sectional_core::Layout;
use sectional_tests::history::{self, Load};
use sectional_tests::{Etcd, Proxy, Rig, wait};
use serde_json::{Value, json};

use super::json_of;

sectional_tests::tests![
    q_and_n_change_under_load,
    small_databases_spread_and_follow_a_new_default,
    a_map_beyond_the_request_size_of_etcd_is_shared,
];

fn shape(proxy: &Proxy, db: &str) -> (usize, usize) {
    let layout: Layout = proxy.layout(db);
    (layout.shards.len(), layout.n())
}

fn q_and_n_change_under_load() {
    let rig = Rig::new(3);
    let proxy = &rig.proxy(3, "--q 2 --n 1");
    let client = &proxy.client;
    history::prepare(client, "/load", "");
    client.put("/load/_local/mark", json!({ "at": 7 })).is(201);
    let load = Load::start(std::slice::from_ref(client), "/load", 1);
    load.let_run(40);
    assert_eq!(json_of(proxy, &["reshape", "load", "--n", "3", "--dry-run"])["id"], Value::Null);
    proxy.fails(&["reshape", "load", "--n", "4", "--yes"], "nodes");
    proxy.fails(&["reshape", "absent", "--q", "4", "--yes"], "does not exist");
    for (args, wanted) in [("--q 3 --n 2", (3, 2)), ("--n 3", (3, 3)), ("--n 2", (3, 2))] {
        proxy.ok(&Vec::from_iter("reshape load --yes".split(' ').chain(args.split(' '))));
        assert_eq!(shape(proxy, "load"), wanted);
        let copies = || rig.nodes.iter().map(|node| node.copies_of("load").len()).sum::<usize>();
        wait("the old copies are gone", || copies() == wanted.0 * wanted.1);
    }
    assert!(proxy.ok(&["reshape", "load", "--q", "3", "--yes"]).contains("nothing to do"));
    let history = load.finish(|| proxy.until_healthy());
    assert_eq!(history.errors, Vec::<String>::new());
    history.assert_kept(client, "/load");
    assert_eq!(client.get("/load/_local/mark?r=2").is(200)["at"], 7);
}

fn small_databases_spread_and_follow_a_new_default() {
    let rig = Rig::new(3);
    let proxy = &rig.proxy(3, "--q 1 --n 1");
    let (client, dbs) = (&proxy.client, Vec::from_iter((0..9).map(|n| format!("user{n}"))));
    for db in &dbs {
        client.create(&format!("/{db}"));
        client.fill(&format!("/{db}"), "d", 3);
    }
    client.create("/other?q=2&partitioned=true");
    let held = |node: &sectional_tests::Node| dbs.iter().map(|db| node.copies_of(db).len()).sum::<usize>();
    assert!(rig.nodes.iter().all(|node| held(node) >= 2), "{:?}", Vec::from_iter(rig.nodes.iter().map(held)));

    let started = json_of(proxy, &["reshape", "--default", "--n", "2", "--yes", "--detach"]);
    assert_eq!(json_of(proxy, &["jobs", "follow", started["id"].as_str().unwrap()])["state"], "done");
    client.create("/later");
    assert_eq!((shape(proxy, "later"), shape(proxy, "other")), ((1, 2), (2, 2)), "the groups have one n");
    for db in &dbs {
        assert_eq!(shape(proxy, db), (1, 2));
        client.get(&format!("/{db}/d00002?r=2")).is(200);
    }
    assert!(rig.nodes.iter().all(|node| held(node) >= 4));
}

fn a_map_beyond_the_request_size_of_etcd_is_shared() {
    let rig = Rig::new(1);
    let mut etcd = Etcd::new(rig.dir.path(), "http");
    etcd.start();
    let mut map: Value = serde_json::from_str(&Rig::map(&rig.urls(1), "--q 1 --no-groups")).unwrap();
    let entry = |n: u32| (format!("userdb-{n:0100x}"), json!({ "shards": map["shards"] }));
    map["databases"] = Value::Object((0..10_000).map(entry).collect());
    assert!(map.to_string().len() > 1536 << 10);
    let proxies = rig.proxies_on(&etcd, &map.to_string());
    proxies[0].client.create("/own?q=2");
    assert_eq!((shape(&proxies[1], "own"), proxies[1].map().databases.len()), ((2, 1), 10_001));
}
