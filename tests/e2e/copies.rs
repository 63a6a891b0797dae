//! Quorums, and copies that are killed, frozen, wiped and cut off.

use std::sync::Barrier;

use rustix::process::Signal;
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, Link, Proxy, Rig, is_couchdb, scenarios, wait};
use serde_json::{Value, json};

use crate::id_in_first_shard;

/// Three nodes behind links. The first shard's first copy is on the first.
struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(3);
        let links: Vec<Link> = rig.nodes.iter().map(|node| Link::to(node.port)).collect();
        let mut proxy = rig.unstarted(&Rig::map(
            &links.iter().map(|link| link.url.clone()).collect::<Vec<_>>(),
            "--q 2 --n 3",
        ));
        proxy.args = vec!["--quorum-timeout".into(), "3000".into()];
        Setup { proxy: proxy.started(), links, rig }
    }

    fn cut(&self, nodes: &[usize]) {
        for at in nodes {
            self.links[*at].set(Behaviour::Cut);
            self.proxy.until_down(&self.rig.nodes[*at].name);
        }
    }

    fn mend(&self) {
        self.links.iter().for_each(|link| link.set(Behaviour::Open));
        self.proxy.until_healthy();
    }

    /// What each node has at a path below its copy of the first shard.
    fn on_nodes(&self, db: &str, path: &str) -> Vec<Value> {
        self.rig
            .nodes
            .iter()
            .map(|node| node.client.get(&format!("/{db}_00000000-7fffffff/{path}")).json())
            .collect()
    }
}

#[test]
fn quorums() {
    scenarios!(
        Setup::new(),
        [
            the_table_of_replies,
            racing_updates_give_one_winner,
            a_lost_reply_is_no_conflict,
            a_lagging_copy_gets_the_whole_history,
            a_quorum_read_gives_the_winner_and_repairs,
            direct_writes_are_copied,
            a_refused_document_is_reported,
            validated_updates_reach_every_copy,
            the_request_id_reaches_the_nodes,
        ]
    );
}

fn the_table_of_replies(setup: &Setup) {
    let (client, links) = (&setup.proxy.client, &setup.links);
    client.create("/table");
    let seen = |reply: sectional_tests::Reply| (reply.status, reply.header("x-sectional-copies").to_string());
    let put = |path: &str| seen(client.put(&format!("/table/{path}"), json!({})));
    let get = |path: &str| seen(client.get(&format!("/table/{path}")));
    assert_eq!(
        [put("a"), put("b?w=3"), get("b?r=3")],
        [(201, "2/2".into()), (201, "3/3".into()), (200, "3/3".into())]
    );

    let slow = id_in_first_shard(&setup.proxy, "table", "slow");
    links[1..].iter().for_each(|link| link.set(Behaviour::Hold("/table_00000000".into())));
    assert_eq!(put(&slow), (202, "1/2".into()));
    assert_eq!(client.get(&format!("/table/{slow}?r=2")).is(500)["reason"], "timeout");
    setup.mend();

    setup.cut(&[1, 2]);
    for path in ["c", "c2/attachment", "_design/d", "_local/l"] {
        assert_eq!(
            [put(path), get(&format!("{path}?r=2"))],
            [(202, "1/2".into()), (200, "1/2".into())],
            "{path}"
        );
    }
    let rev = client.get("/table/a").is(200)["_rev"].as_str().unwrap().to_string();
    client.delete(&format!("/table/a?rev={rev}")).is(202);
    links[0].set(Behaviour::Cut);
    wait("no node is left", || client.get("/_up").status == 503);
    for reply in [
        client.put("/table/d", json!({})),
        client.get("/table/b?r=2"),
        client.get("/table/b"),
        client.get("/table/_all_docs"),
    ] {
        // A link that is cut accepts the connection first, so the request may have arrived.
        assert!(matches!(reply.status, 500 | 503), "{reply:?}");
    }
    setup.mend();
    assert_eq!([get("_local/l?r=3"), get("a?r=3")].map(|(status, _)| status), [200, 404]);
    assert!(setup.proxy.metric("sectional_missed_quorums_total{kind=\"write\"}") >= 6.0);
    setup.proxy.ok(&["verify", "table"]);
}

fn racing_updates_give_one_winner(Setup { proxy, .. }: &Setup) {
    proxy.client.create("/race");
    let (rev, start) = (proxy.client.put("/race/doc", json!({})).rev(), Barrier::new(20));
    let mut statuses: Vec<u16> = std::thread::scope(|scope| {
        let race = |n: usize| {
            let (rev, start) = (&rev, &start);
            scope.spawn(move || {
                start.wait();
                proxy.client.put("/race/doc", json!({ "_rev": rev, "n": n })).status
            })
        };
        (0..20).map(race).collect::<Vec<_>>().into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [vec![201], vec![409; 19]].concat());
    assert_eq!(proxy.client.get("/race/doc?open_revs=all&r=3").is(200).as_array().unwrap().len(), 1);
}

fn a_lost_reply_is_no_conflict(setup: &Setup) {
    setup.proxy.client.create("/lost");
    let id = id_in_first_shard(&setup.proxy, "lost", "doc");
    // As if the first copy had stored it, and a sync had brought it to the others before our retry.
    let rev = format!("1-{}", "a".repeat(32));
    for node in &setup.rig.nodes[1..] {
        node.client
            .put(&format!("/lost_00000000-7fffffff/{id}?new_edits=false"), json!({ "_rev": rev, "v": 1 }))
            .is(201);
    }
    setup.links[0].set(Behaviour::BreakAfter(format!("PUT /lost_00000000-7fffffff/{id}"), 0));
    assert_eq!(setup.proxy.client.put(&format!("/lost/{id}"), json!({ "v": 1 })).rev(), rev);
    setup.mend();
}

fn a_lagging_copy_gets_the_whole_history(setup: &Setup) {
    let (client, id) = (&setup.proxy.client, id_in_first_shard(&setup.proxy, "lag", "doc"));
    client.create("/lag");
    let mut rev = client.put(&format!("/lag/{id}?w=3"), json!({})).rev();
    setup.links.iter().for_each(|link| link.set(Behaviour::Answer("_changes".into(), Vec::new())));
    for _ in 0..3 {
        rev = setup.rig.nodes[0]
            .client
            .put(&format!("/lag_00000000-7fffffff/{id}"), json!({ "_rev": rev }))
            .rev();
    }
    rev = client.put(&format!("/lag/{id}?w=3"), json!({ "_rev": rev })).rev();
    assert_eq!(
        setup.on_nodes("lag", &format!("{id}?conflicts=true")),
        vec![json!({ "_id": id, "_rev": rev }); 3]
    );
    setup.mend();
}

fn a_quorum_read_gives_the_winner_and_repairs(setup: &Setup) {
    let (client, id) = (&setup.proxy.client, id_in_first_shard(&setup.proxy, "repair", "doc"));
    client.create("/repair");
    let rev = client.put(&format!("/repair/{id}?w=3"), json!({})).rev();
    // Background sync cannot read changes meanwhile, so what follows is the read's own doing.
    setup.links.iter().for_each(|link| link.set(Behaviour::Answer("_changes".into(), Vec::new())));
    let newer = setup.rig.nodes[2]
        .client
        .put(&format!("/repair_00000000-7fffffff/{id}"), json!({ "_rev": rev }))
        .rev();
    assert_eq!(client.get(&format!("/repair/{id}?r=3")).is(200)["_rev"], newer);
    wait("the other copies are repaired", || {
        setup.on_nodes("repair", &id).iter().all(|doc| doc["_rev"] == newer)
    });
    setup.mend();
}

fn direct_writes_are_copied(setup: &Setup) {
    let id = id_in_first_shard(&setup.proxy, "direct", "doc");
    setup.proxy.client.create("/direct");
    let rev = setup.proxy.client.put(&format!("/direct/{id}/file?w=1"), json!("content")).rev();
    wait("every copy has it", || setup.on_nodes("direct", &id).iter().all(|doc| doc["_rev"] == rev));
    assert_eq!(setup.on_nodes("direct", &format!("{id}/file")), vec![json!("content"); 3]);
}

fn a_refused_document_is_reported(setup: &Setup) {
    let (proxy, id) = (&setup.proxy, id_in_first_shard(&setup.proxy, "picky", "bad"));
    proxy.client.create("/picky");
    setup.cut(&[2]);
    setup.rig.nodes[2].client.put("/picky_00000000-7fffffff/_design/v", json!({ "validate_doc_update": "function (doc) { if (doc.bad) throw({forbidden: 'not here'}); }" })).is(201);
    let rev = proxy.client.put(&format!("/picky/{id}"), json!({ "bad": true })).rev();
    setup.links[2].set(Behaviour::Open);
    wait("status shows the refusal", || {
        let status = proxy.ok(&["status"]);
        status.contains("node3 (refused, lag 1)") && status.contains(&format!("\"{id}\" (not here)"))
    });
    assert!(!proxy.cli(&["verify", "picky", "--repair"]).0);
    proxy.client.put(&format!("/picky/{id}"), json!({ "_rev": rev })).is(201);
    setup.mend();
}

fn validated_updates_reach_every_copy(setup: &Setup) {
    let (proxy, id) = (&setup.proxy, id_in_first_shard(&setup.proxy, "strict", "doc"));
    let (client, path) = (&proxy.client, format!("/strict/{id}?w=3"));
    client.create("/strict");
    client.put("/strict/_design/v?w=3", json!({ "validate_doc_update": "function () {}" })).is(201);
    let all_have = |rev: &str, generations: usize| {
        for leaves in setup.on_nodes("strict", &format!("{id}?open_revs=all&revs=true")) {
            let history = leaves[0]["ok"]["_revisions"]["ids"].as_array().unwrap();
            assert_eq!(
                (&leaves[0]["ok"]["_rev"], &leaves[1], history.len()),
                (&json!(rev), &Value::Null, generations)
            );
        }
    };
    let mut rev = client.put(&path, json!({ "a": 1 })).rev();
    rev =
        client.put(&path, json!({ "A": "\u{e9}\u{1f600}\n", "_rev": rev, "7": [1.5, {}], "b": null })).rev();
    all_have(&rev, 2);
    client.delete(&format!("{path}&rev={rev}")).is(200);
    rev = client.put(&path, json!({ "again": true })).rev();
    all_have(&rev, 4);

    setup.cut(&[2]);
    for n in 0..3 {
        rev = client.put(&format!("/strict/{id}"), json!({ "_rev": rev, "n": n })).rev();
    }
    setup.mend();
    all_have(&rev, 7);

    // PouchDB cannot be brought to store this one, and then nobody may be told that it did.
    let reply = client.put(&format!("/strict/{id}/file?w=3&rev={rev}"), json!("content"));
    let holders =
        setup.on_nodes("strict", &id).iter().filter(|doc| doc["_rev"] == reply.json()["rev"]).count();
    assert_eq!((reply.status, holders), if is_couchdb() { (201, 3) } else { (202, 1) });
    assert_eq!(reply.header("x-sectional-copies"), format!("{holders}/3"));
    wait("status tells", || is_couchdb() || proxy.ok(&["status"]).contains("PouchDB drops this revision"));
    client.delete("/strict").is(200);
    setup.mend();
}

fn the_request_id_reaches_the_nodes(Setup { proxy, links, .. }: &Setup) {
    proxy.client.create("/traced");
    let id = proxy.client.put("/traced/doc?w=3", json!({})).header("x-couch-request-id").to_string();
    assert!(id.len() == 32 && links.iter().all(|link| !link.requests(&id).is_empty()), "{id}");
    wait("nginx has logged it", || proxy.log("sectional.log").contains(&id));
}

#[test]
fn lost_nodes() {
    scenarios!(
        Setup::new(),
        [
            no_client_notices_a_kill_a_freeze_or_a_wipe,
            a_node_that_was_away_learns_what_it_missed,
            a_blank_node_is_never_believed,
            a_feed_goes_on_in_another_copy,
            with_no_copy_left_the_range_is_named,
        ]
    );
}

fn no_client_notices_a_kill_a_freeze_or_a_wipe(Setup { proxy, rig, .. }: &mut Setup) {
    history::prepare(&proxy.client, "/load", "");
    let load = Load::start(&vec![proxy.client.clone(); 3], "/load", 1);
    let caught_up = || {
        wait("every node has caught up", || {
            proxy.client.get("/_sectional/status?limit=0").json()["healthy"] == true
        })
    };
    load.let_run(30);
    rig.nodes[0].kill();
    load.let_run(40);
    rig.nodes[0].start();
    load.let_run(20);
    caught_up();
    rig.nodes[1].signal(Signal::STOP);
    load.let_run(40);
    rig.nodes[1].signal(Signal::CONT);
    load.let_run(20);
    caught_up();
    rig.nodes[0].wipe();
    load.let_run(20);
    rig.nodes[0].start();
    load.let_run(40);
    let history = load.finish(|| proxy.until_healthy());
    assert_eq!(history.errors, Vec::<String>::new());
    history.assert_kept(&proxy.client, "/load");
}

fn a_node_that_was_away_learns_what_it_missed(setup: &mut Setup) {
    let client = setup.proxy.client.clone();
    let first = |db: &str, prefix: &str| id_in_first_shard(&setup.proxy, db, prefix);
    let (old, local, purged) =
        (first("again", "old"), first("guarded", "_local/l"), first("guarded", "purged"));
    for db in ["/gone", "/again", "/guarded"] {
        client.create(db);
        client.put(&format!("{db}/{old}?w=3"), json!({})).is(201);
    }
    let revs = [&local, &purged].map(|id| client.put(&format!("/guarded/{id}?w=3"), json!({})).rev());
    setup.rig.nodes[0].kill();
    setup.proxy.until_down("node1");
    let security = json!({ "members": { "names": ["only"], "roles": [] } });
    client.delete("/gone").is(200);
    client.delete("/again").is(200);
    client.create("/again");
    client.create("/born");
    client.put("/born/_design/d", json!({})).is(201);
    client.put("/guarded/_security", security.clone()).is(200);
    client.delete(&format!("/guarded/{local}?rev={}", revs[0])).is(200);
    if is_couchdb() {
        client.post("/guarded/_purge", json!({ &purged: [revs[1]] })).is(201);
    }
    // What is owed must not depend on the sidecar's memory.
    setup.proxy.kill_sidecar();
    std::fs::remove_file(setup.proxy.dir.join("shards.json.state")).unwrap();
    setup.proxy.start_sidecar();
    setup.proxy.until_down("node1");
    setup.rig.nodes[0].start();
    wait("the cluster is healthy", || {
        client.get(&format!("/again/{old}")).is(404);
        client.get(&format!("/gone/{old}")).is(404);
        setup.proxy.status()["healthy"] == true
    });
    assert_eq!(setup.rig.nodes[0].copies_of("gone"), Vec::<String>::new());
    assert_eq!(setup.on_nodes("guarded", "_security"), vec![security; 3]);
    assert!(setup.on_nodes("born", "_design/d").iter().all(|doc| doc["_rev"].is_string()));
    for (db, id) in [("again", &old), ("guarded", &local), ("guarded", &purged)]
        .into_iter()
        .take(if is_couchdb() { 3 } else { 2 })
    {
        assert!(setup.on_nodes(db, id).iter().all(|doc| doc["error"] == "not_found"), "{db}/{id}");
    }
}

fn a_blank_node_is_never_believed(setup: &mut Setup) {
    let (client, local) = (setup.proxy.client.clone(), id_in_first_shard(&setup.proxy, "blank", "_local/l"));
    client.create("/blank");
    client.fill("/blank", "d", 40);
    client.put(&format!("/blank/{local}"), json!({ "at": 7 })).is(201);
    // This would refuse the documents, were it copied before them.
    client.put("/blank/_design/v", json!({ "validate_doc_update": "function (doc) { if ('n' in doc) throw({forbidden: 'too late'}); }" })).is(201);
    client.put("/blank/_security", json!({ "members": { "names": ["only"] } })).is(200);
    setup.proxy.until_healthy();
    setup.proxy.kill_sidecar();
    setup.rig.nodes[0].wipe();
    setup.rig.nodes[0].start();
    let all_there = || (0..40).for_each(|n| drop(client.get(&format!("/blank/d{n:05}")).is(200)));
    all_there();
    setup.proxy.start_sidecar();
    wait("the node is refilled", || {
        all_there();
        assert_eq!(client.get("/blank/_all_docs").is(200)["total_rows"], 41);
        setup.proxy.status()["healthy"] == true
    });
    assert!(setup.on_nodes("blank", &local).iter().all(|doc| doc["at"] == 7));
    assert!(
        setup
            .on_nodes("blank", "_security")
            .iter()
            .all(|security| security["members"]["names"] == json!(["only"]))
    );
    setup.proxy.ok(&["verify"]);
}

fn a_feed_goes_on_in_another_copy(Setup { proxy, rig, .. }: &mut Setup) {
    let client = &proxy.client;
    client.create("/feed");
    client.fill("/feed", "d", 2000);
    proxy.until_healthy();
    let (ids, token) = client.changes("/feed", "0");
    assert_eq!(ids.len(), 2000);
    let peers =
        format!("/feed_00000000-7fffffff/_local/sectional-{:08x}-peers", sectional_core::hash("feed"));
    let checkpointed = |node: &sectional_tests::Node| {
        let end = node.client.get("/feed_00000000-7fffffff").json()["update_seq"].to_string();
        node.client.get(&peers).text().contains(end.split('-').next().unwrap())
    };
    wait("the copies' checkpoints are written", || rig.nodes[1..].iter().all(checkpointed));
    let mut live = client.lines(&format!("/feed/_changes?feed=continuous&heartbeat=100&since={token}"));
    rig.nodes[0].kill();
    client.fill("/feed", "late", 10);
    let (again, _) = client.changes("/feed", &token);
    assert!(
        again.iter().filter(|id| id.starts_with("late")).count() == 10 && again.len() <= 110,
        "{} changes",
        again.len()
    );
    assert_eq!(live.by_ref().filter(|line| line.contains("late")).take(10).count(), 10);
    rig.nodes[0].start();
    proxy.until_healthy();
}

fn with_no_copy_left_the_range_is_named(Setup { proxy, links, .. }: &mut Setup) {
    proxy.client.create("/nowhere");
    links.clear();
    wait("the proxy is out of service", || proxy.client.get("/_up").status == 503);
    let id = id_in_first_shard(proxy, "nowhere", "doc");
    for reply in [
        proxy.client.put(&format!("/nowhere/{id}"), json!({})),
        proxy.client.get(&format!("/nowhere/{id}?r=2")),
        proxy.client.get("/nowhere/_all_docs"),
    ] {
        assert_eq!(reply.is(503)["reason"], "No copy of range 00000000-7fffffff is reachable.");
    }
}

#[test]
fn both_sides_of_a_partition_take_writes_and_then_agree() {
    let rig = Rig::new(3);
    let sides: Vec<Vec<Link>> =
        (0..2).map(|_| rig.nodes.iter().map(|node| Link::to(node.port)).collect()).collect();
    let map = Rig::map(&rig.urls(3), "--q 2 --n 3");
    let through = |links: &Vec<Link>| {
        rig.nodes
            .iter()
            .zip(links)
            .fold(map.clone(), |map, (node, link)| map.replace(&node.client.base, &link.url))
    };
    let proxies: Vec<Proxy> = sides.iter().map(|links| rig.unstarted(&through(links)).started()).collect();
    proxies[0].client.create("/split");
    let rev = proxies[0].client.put("/split/doc?w=3", json!({})).rev();
    for (side, node) in [(0, 2), (1, 0), (1, 1)] {
        sides[side][node].set(Behaviour::Cut);
        proxies[side].until_down(&rig.nodes[node].name);
    }
    for (side, status) in [(0, 201), (1, 202)] {
        proxies[side].client.put("/split/doc", json!({ "_rev": rev, "side": side })).is(status);
        for path in ["/split/doc", "/split/doc?r=2"] {
            assert_eq!(proxies[side].client.get(path).is(200)["side"], side);
        }
    }
    sides.iter().flatten().for_each(|link| link.set(Behaviour::Open));
    proxies.iter().for_each(Proxy::until_healthy);
    let home = proxies[0].map().locate(&"split".parse().unwrap(), "doc");
    let docs: Vec<Value> = rig
        .nodes
        .iter()
        .map(|node| node.client.get(&format!("/{}/doc?conflicts=true", home.name)).is(200))
        .collect();
    assert!(
        docs[0]["_conflicts"].as_array().unwrap().len() == 1 && docs.iter().all(|doc| *doc == docs[0]),
        "{docs:?}"
    );
}
