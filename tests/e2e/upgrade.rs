//! Clusters as earlier releases left them: in the middle of a split, and with a node away.
//!
//! `tests/data/releases.md` says what the files hold.

use std::process::Command;

use sectional_tests::{Node, Proxy, Rig, encode, needs_couchdb, repository, run, wait};
use serde_json::{Value, json};

sectional_tests::tests![a_cluster_of_format_1_opens_whole, a_cluster_of_format_2_opens_whole];

fn ids(listing: &Value, rows: &str, name: &str) -> Vec<String> {
    listing[rows].as_array().unwrap().iter().map(|row| row[name].as_str().unwrap().into()).collect()
}

/// What must hold from the first request on, whether the third node is away or not.
fn assert_whole(proxy: &Proxy, told: &Value) {
    let client = &proxy.client;
    assert_eq!(client.get("/_all_dbs").is(200), told["all_dbs"]);
    for (db, docs) in told["documents"].as_object().unwrap() {
        let listing = client.get(&format!("/{db}/_all_docs?include_docs=true&conflicts=true")).is(200);
        assert!(listing["rows"] == *docs, "{db}: {listing}");
    }
    client.get("/gone").is(404);
    client.anonymous().get("/locked/d00").is(401);
    client.login("ann", "pw").get("/locked/d00").is(200);
    assert_eq!(client.get("/plain/d00/note").text(), "attached");
    assert_eq!(client.get("/plain/_local/mine").is(200)["at"], 7);
    assert_eq!(client.get("/plain").is(200)["instance_start_time"], told["started"].as_str().unwrap_or("0"));
}

fn a_cluster_of_format_1_opens_whole() {
    opens_whole(1, |_, _| ());
}

fn a_cluster_of_format_2_opens_whole() {
    opens_whole(2, |rig, proxy| {
        wait("the node that was away has the shared setting", || {
            rig.nodes[2].setting("shop/colour") == "green"
        });
        let dir = rig.dir.path().join("backup").display().to_string();
        proxy.ok(&["restore", &dir, "plain", "--as", "restored"]);
        // The old backup becomes the first generation.
        let date = proxy.ok(&["backup", &dir, "--list"]).split(' ').next().unwrap().to_string();
        proxy.ok(&["backup", &dir]);
        proxy.ok(&["restore", &dir, "plain", "--at", &date, "--as", "dated"]);
        let listing =
            |db| proxy.client.get(&format!("/{db}/_all_docs?include_docs=true&conflicts=true")).is(200);
        assert_eq!([listing("restored"), listing("dated")], [listing("plain"), listing("plain")]);
    });
}

fn opens_whole(format: u8, check_more: impl FnOnce(&Rig, &Proxy)) {
    needs_couchdb((3, 3), "to open its files");
    let mut rig = Rig::new(0);
    let (dir, archive) =
        (rig.dir.path().to_owned(), repository().join(format!("tests/data/format-{format}.tar.gz")));
    assert!(run(Command::new("tar").arg("-xzf").arg(archive).current_dir(&dir)).0);
    let read = |name: &str| std::fs::read_to_string(dir.join(name)).unwrap();
    let (told, mut map): (Value, _) =
        (serde_json::from_str(&read("told.json")).unwrap(), read("shards.json"));
    for name in ["node1", "node2", "node3"] {
        rig.nodes.push(Node::new(&dir, name));
        map = map.replace(&format!("http://{name}"), &rig.node(name).client.base);
    }
    std::thread::scope(|scope| rig.nodes[..2].iter_mut().for_each(|node| drop(scope.spawn(|| node.start()))));
    let proxy = rig.unstarted(&map);
    for name in &["shards.json.state", "shards.json.catalogue"][..format.into()] {
        std::fs::copy(dir.join(name), proxy.dir.join(name)).unwrap();
    }
    let mut map = proxy.map();
    assert!(map.basis.is_some() == (format > 1) && map.jobs.last().unwrap()["step"]["stage"] == "copy");
    if map.basis.is_some() {
        // The nodes have this version too, with the addresses that they had then.
        map.version += 1;
        proxy.write_map(&map.to_json());
    }
    let proxy = proxy.started();
    let client = &proxy.client;
    assert_whole(&proxy, &told);

    wait("the split is done", || proxy.map().jobs.last().unwrap()["state"] == "done");
    rig.nodes[2].start();
    wait("the cluster is healthy", || {
        client.anonymous().get("/locked/d00").is(401);
        client.get("/gone/d00").is(404);
        proxy.status()["healthy"] == true
    });
    assert_whole(&proxy, &told);
    proxy.ok(&["verify"]);
    assert_eq!((rig.nodes[2].copies_of("gone"), &proxy.status()["strays"]), (Vec::new(), &json!([])));
    assert!(proxy.log("shards.json").contains("\"format\": 2"), "a sidecar of format 1 must stop on it");

    for (db, token) in told["tokens"].as_object().unwrap() {
        let (mut changed, _) = client.changes(&format!("/{db}"), token.as_str().unwrap());
        changed.retain(|id| !id.starts_with("_design/"));
        let later = changed.iter().filter(|id| id.starts_with("later")).count();
        assert_eq!(later, 5, "the feed of {db} skips: {changed:?}");
        // A job that is taken up in the middle of its first round cannot place older positions.
        assert!(changed.len() < 20 || db == "busy", "the feed of {db} starts over: {changed:?}");
    }
    let page = client
        .post("/plain/_find", json!({ "selector": {}, "limit": 3, "bookmark": told["bookmark"] }))
        .is(200);
    assert_eq!(json!(ids(&page, "docs", "_id")), told["next_page"]);
    let again = client.post("/_replicate", json!({ "source": "wide", "target": "mirror" })).is(200);
    assert_eq!(again["history"][1]["session_id"], told["session"], "it goes on from its checkpoint");
    let checked = |run: usize| again["history"][run]["missing_checked"].as_u64().unwrap();
    assert_eq!(checked(0) - checked(1), 5);
    client.get(&format!("/mirror/{}", encode("later04"))).is(200);
    check_more(&rig, &proxy);
}
