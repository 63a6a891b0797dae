//! What one proxy remembers ends before another acknowledges a write.

use sectional_tests::{Behaviour, Client, Etcd, Link, Proxy, Rig, wait};
use serde_json::{Value, json};

use super::{by_name, outcome, undisturbed, until_hit, with_cookie};

sectional_tests::tests![another_proxys_changes_hold_at_once, so_do_those_of_a_proxy_that_has_lost_etcd];

/// A reader with the cache, and a writer that reaches etcd through the link. ann is a member of `/db` and `/calm`.
struct Setup {
    proxies: [Proxy; 2],
    link: Link,
    etcd: Etcd,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(1);
        let mut etcd = Etcd::new(rig.dir.path(), "http");
        etcd.start();
        let link = Link::to(etcd.url.rsplit(':').next().unwrap().parse().unwrap());
        let map = Rig::map(&rig.urls(1), "--q 2 --n 1");
        let mut proxies = [&etcd.url, &link.url].map(|url| {
            let mut proxy = rig.unstarted(&map);
            proxy.ok(&["map", "push", &proxy.map_path().to_string_lossy(), "--etcd", url]);
            proxy.args = vec!["--etcd".into(), url.clone()];
            proxy.started()
        });
        proxies[0].start_nginx(&Proxy::conf("cache.conf"));
        // A proxy's own writes are not listed to itself, so it has hits at once.
        let reader = &proxies[0].client;
        for db in ["/db", "/calm"] {
            reader.create(db);
            reader.fill(db, "d", 4);
            reader.put(&format!("{db}/_security"), json!({ "members": { "names": ["ann", "bob"] } })).is(200);
        }
        let user = json!({ "name": "ann", "password": "anns-secret", "type": "user", "roles": [] });
        reader.put("/_users/org.couchdb.user:ann", user).is(201);
        Setup { proxies, link, etcd, rig }
    }

    fn remember(&self, client: &Client) {
        ["/db/d00000", "/db/_all_docs"].into_iter().for_each(|path| drop(until_hit(client, path)));
        let hits =
            || self.proxies[0].metric("sectional_shared_reads_total{kind=\"changes\",from=\"memory\"}");
        wait("a feed comes from memory", || client.get("/db/_changes").status == 200 && hits() > 0.0);
    }

    /// Each way of reading shows each edit as soon as that is acknowledged.
    fn assert_edits_hold(&self, client: &Client) {
        let writer = &self.proxies[1].client;
        let since = client.get("/db").is(200)["update_seq"].as_str().unwrap().to_string();
        let mut feed = client.lines(&format!("/db/_changes?feed=continuous&timeout=60000&since={since}"));
        for (method, path) in [("PUT", "/db/d00000"), ("POST", "/db")].repeat(3) {
            let rev = writer.call(method, path, &writer.get("/db/d00000").is(200)).rev();
            assert_eq!(client.get("/db/d00000").is(200)["_rev"], rev);
            assert_eq!(client.get("/db/_all_docs").is(200)["rows"][0]["value"]["rev"], rev);
            assert!(client.get("/db/_changes").text().contains(&rev));
            assert!(feed.next().unwrap().contains(&rev));
        }
    }
}

fn another_proxys_changes_hold_at_once() {
    let setup = Setup::new();
    let [reader, writer] = setup.proxies.each_ref().map(|proxy| &proxy.client);
    let (ann, bob) = (with_cookie(reader, "ann").0, by_name(reader, "bob"));
    setup.remember(&ann);
    undisturbed("another database keeps its hits", || {
        until_hit(&ann, "/calm/d00000");
        setup.assert_edits_hold(&ann);
        assert_eq!(writer.anonymous().put("/calm/d00000", Value::Null).status / 100, 4);
        outcome(ann.get("/calm/d00000")) == "HIT"
    });

    assert_eq!(ann.get("/db").is(200)["doc_count"], 4);
    writer.put("/db/_design/on-every-shard", json!({})).is(201);
    assert_eq!(ann.get("/db").is(200)["doc_count"], 5);

    until_hit(&bob, "/calm/d00001");
    bob.get("/db/_changes").is(200);
    writer.put("/db/_security", json!({ "members": { "names": ["ann"] } })).is(200);
    assert_eq!(["/db/d00001", "/db/_changes", "/db"].map(|path| bob.get(path).status), [403; 3]);

    until_hit(&ann, "/calm/d00001");
    let (record, node) = ("/_users/org.couchdb.user:ann", &setup.rig.nodes[0].client.base);
    writer.delete(&format!("{record}?rev={}", writer.get(record).is(200)["_rev"].as_str().unwrap())).is(200);
    // A node takes a moment to forget a user, and until then no proxy could do better.
    wait("the node refuses", || ann.at(node).get("/_session").is(200)["userCtx"]["name"].is_null());
    assert_eq!(["/calm/d00001", "/calm/_changes"].map(|path| ann.get(path).status), [401; 2]);
}

fn so_do_those_of_a_proxy_that_has_lost_etcd() {
    let mut setup = Setup::new();
    let reader = setup.proxies[0].client.clone();
    setup.remember(&reader);
    setup.link.set(Behaviour::Cut);
    setup.assert_edits_hold(&reader);
    setup.etcd.kill();
    assert_ne!(outcome(reader.get("/calm/d00001")), "HIT");
    wait("a proxy without etcd revalidates", || outcome(reader.get("/calm/d00001")) == "REVALIDATED");
}
