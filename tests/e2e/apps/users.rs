//! What users get who are not admins: a database each, and replications with their own rights.

use sectional_tests::{Rig, wait};
use serde_json::{Value, json};

use super::{CONFIG, user};

sectional_tests::tests![
    each_user_gets_one_database_of_the_cluster,
    no_name_leads_to_another_users_database,
    a_name_that_promises_the_rules_of_users_is_refused,
    users_replicate_with_their_own_rights_only
];

fn each_user_gets_one_database_of_the_cluster() {
    let mut rig = Rig::new(2);
    rig.nodes[1].set("couch_peruser/enable", "true");
    let mut proxy = rig.proxy(2, "--q 4 --n 2");
    let client = &proxy.client.clone();
    wait("the sidecar has taken the setting over", || {
        rig.nodes[1].setting("couch_peruser/enable") == "false"
    });
    assert_eq!(client.get(&format!("{CONFIG}/couch_peruser/enable")).is(200), "true");
    let path = |name: &str| format!("/_users/org.couchdb.user:{name}");
    let add = |name: &str| {
        let rev = client
            .put(&path(name), json!({ "name": name, "type": "user", "roles": [], "password": "pw" }))
            .rev();
        let db = format!("/userdb-{}", String::from_iter(name.bytes().map(|byte| format!("{byte:x}"))));
        wait("the user has a database", || user(client, name).get(&db).status == 200);
        (db, format!("{}?rev={rev}", path(name)))
    };
    let (anns, _) = add("ann");
    client.put(&format!("{CONFIG}/couch_peruser/q"), "2".into()).is(200);
    let ((bobs, bob), (cats, cat)) = (add("bob"), add("cat"));
    assert_eq!([&anns, &bobs].map(|db| client.get(db).is(200)["cluster"]["q"].take()), [1, 2]);
    let only_ann = json!({ "names": ["ann"], "roles": ["_admin"] });
    assert_eq!(
        client.get(&format!("{anns}/_security")).is(200),
        json!({ "admins": only_ann, "members": only_ann })
    );
    client.login("ann", "pw").put(&format!("{anns}/note"), json!({})).is(201);
    client.login("bob", "pw").get(&format!("{anns}/note")).is(403);

    client.delete(&bob).is(200);
    wait("bob is no member", || user(client, "bob").get(&bobs).status == 403);
    client.put(&format!("{anns}/_security"), json!({ "members": { "roles": ["_admin"] } })).is(200);
    // The next user is dealt with after all that came before.
    add("dan");
    client.put(&format!("{CONFIG}/couch_peruser/delete_dbs"), "true".into()).is(200);
    proxy.kill_sidecar();
    proxy.start_sidecar();
    client.delete(&cat).is(200);
    wait("cat's database is deleted", || client.get(&cats).status == 404);
    // Reading `_users` anew has neither undone the lock, nor deleted what was kept.
    user(client, "ann").get(&anns).is(403);
    client.get(&bobs).is(200);
    for node in &rig.nodes {
        node.client.get(&anns).is(404);
    }
}

fn no_name_leads_to_another_users_database() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1");
    let client = &proxy.client;
    client.put(&format!("{CONFIG}/couch_peruser/enable"), "true".into()).is(200);
    let add = |name: &str| {
        let id = format!("org.couchdb.user:{name}");
        client.post("/_users", json!({ "_id": id, "name": name, "type": "user", "roles": [] })).is(201);
    };
    let admins = || client.get("/userdb-616c696365/_security").json()["admins"]["names"].take();
    add("alice");
    wait("alice has her database", || admins() == json!(["alice"]));
    // In CouchDB's hex this name reads as hers. The next user is dealt with after it.
    let twin = "\u{6}\u{1}lice";
    add(twin);
    add("z");
    wait("the next user has a database", || client.get("/userdb-7a").status == 200);
    assert_eq!(admins(), json!(["alice"]));

    // A twin that is there already, as after an import, is taken out.
    let both = json!({ "names": [twin, "alice"] });
    client.put("/userdb-616c696365/_security", json!({ "admins": both, "members": both })).is(200);
    let mut proxy = proxy;
    proxy.kill_sidecar();
    proxy.start_sidecar();
    let security = || proxy.client.get("/userdb-616c696365/_security").json();
    wait("the twin is out", || {
        ["admins", "members"].iter().all(|group| security()[group]["names"] == json!(["alice"]))
    });
}

fn a_name_that_promises_the_rules_of_users_is_refused() {
    let mut rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 2");
    let client = &proxy.client;
    assert_eq!(client.put("/team%2F_users", Value::Null).is(400)["error"], "illegal_database_name");
    client.get("/team%2F_users").is(404);
    client.create("/team%2Fpeople");
    rig.nodes[0].set("couchdb/users_db_suffix", "people");
    wait("doctor names the one that exists", || {
        proxy.cli(&["doctor"]).1.contains("The database team/people")
    });
    client.put("/other%2Fpeople", Value::Null).is(400);
}

fn users_replicate_with_their_own_rights_only() {
    let rig = Rig::new(2);
    let proxy = &rig.proxy(2, "--q 2 --n 2");
    let (admin, [ann, bob]) = (&proxy.client, ["ann", "bob"].map(|name| user(&proxy.client, name)));
    let both = json!(["ann", "bob"]);
    for (db, names) in [
        ("anns", json!(["ann"])),
        ("shared", both.clone()),
        ("copy", both.clone()),
        ("team%2F_replicator", both.clone()),
    ] {
        admin.create(&format!("/{db}"));
        admin.put(&format!("/{db}/_security"), json!({ "members": { "names": names } })).is(200);
    }
    admin.fill("/anns", "d", 5);
    let by_name = json!({ "source": "anns", "target": "shared" });
    admin.anonymous().post("/_replicate", by_name.clone()).is(401);
    assert_ne!(bob.post("/_replicate", by_name.clone()).status, 200);
    assert_eq!(ann.post("/_replicate", by_name).is(200)["history"][0]["docs_written"], 5);
    ann.post("/_replicate", json!({ "source": "anns", "target": format!("{}/x", rig.nodes[0].client.base) }))
        .is(403);
    let continuous = json!({ "source": "shared", "target": "copy", "continuous": true });
    let [anns, bobs] =
        [&ann, &bob].map(|user| user.post("/_replicate", continuous.clone()).is(202)["_local_id"].take());
    bob.post("/_replicate", json!({ "cancel": true, "replication_id": anns })).is(401);
    ann.post("/_replicate", json!({ "cancel": true, "replication_id": anns })).is(200);
    admin.post("/_replicate", json!({ "cancel": true, "replication_id": bobs })).is(200);

    let end = |db: &str| json!({ "url": format!("{}/{db}", admin.base), "headers": { "X-Auth-CouchDB-UserName": "ann", "X-Key": "hidden" } });
    let job = json!({ "source": end("anns"), "target": end("copy") });
    ann.put("/_replicator/job", job.clone()).is(403);
    admin.put("/_replicator/_security", json!({ "members": { "names": both } })).is(200);
    ann.get("/_replicator/_all_docs").is(401);
    for (db, id) in [("/team%2F_replicator", "first"), ("/_replicator", "second")] {
        admin.put(&format!("/anns/{id}"), json!({})).is(201);
        let path = &format!("{db}/job");
        ann.put(path, job.clone()).is(201);
        wait("the document has been run", || ann.get(path).json()["_replication_state"] == "completed");
        admin.get(&format!("/copy/{id}")).is(200);
        let stored = ann.get(path).is(200);
        assert_eq!((&stored["owner"], &stored["source"]), (&json!("ann"), &job["source"]));
        for read in [
            bob.get(path),
            bob.with("accept", "*/*").get(&format!("{path}?open_revs=all")),
            bob.post(&format!("{db}/_bulk_get"), json!({ "docs": [{ "id": "job" }] })),
        ] {
            assert!(
                read.status == 200 && read.text().contains("/anns") && !read.text().contains("hidden"),
                "{read:?}"
            );
        }
        bob.put(path, json!({ "_rev": stored["_rev"], "source": "a", "target": "b" })).is(403);
        bob.delete(&format!("{path}?rev={}", stored["_rev"].as_str().unwrap())).is(403);
        bob.post(db, json!({ "owner": "ann", "source": "a", "target": "b" })).is(403);
        bob.with("destination", "mine").call("COPY", path, &Value::Null).is(403);
        bob.post(&format!("{db}/_find"), json!({ "selector": {} })).is(403);
    }
    for listing in ["_all_docs", "_changes"] {
        let [own, other] = [&ann, &bob]
            .map(|user| user.get(&format!("/team%2F_replicator/{listing}?include_docs=true")).is(200));
        assert!(own.to_string().contains("hidden") && !other.to_string().contains("hidden"), "{other}");
    }
    assert_eq!(admin.get("/_scheduler/docs/team/_replicator/job").is(200)["database"], "team/_replicator");
    assert_eq!(admin.get("/_scheduler/docs").is(200)["total_rows"], 1);

    // A name alone is reached with no login, and never with the sidecar's.
    bob.put("/team%2F_replicator/theft", json!({ "source": "anns", "target": "shared" })).is(201);
    wait("it is refused", || {
        admin.get("/_scheduler/docs/team%2F_replicator/theft").json()["state"] == "crashing"
    });
    admin.delete("/team%2F_replicator").is(200);
    wait("its replications end", || admin.get("/_scheduler/jobs").is(200)["total_rows"] == 0);
}
