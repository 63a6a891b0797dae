//! Moving in from another server, so that its users notice nothing.

use std::process::Command;

use rustix::process::Signal;
use sectional::dev::process::free_port;
use sectional_tests::{Behaviour, Client, Link, Proxy, Rig, encode, history, repository, run, wait};
use serde_json::{Value, json};

use super::{in_background, json_of};

sectional_tests::tests![
    pouchdb_goes_on_from_its_checkpoints,
    couchdbs_replicator_goes_on_from_its_checkpoint_and_misses_no_clients_write,
    an_import_carries_what_the_old_server_has_accepted,
    an_import_names_what_will_break_and_brings_the_settings,
    purges_are_followed_or_named,
    a_member_cannot_make_an_import_skip_a_change,
];

fn pouchdb_goes_on_from_its_checkpoints() {
    let rig = Rig::new(3);
    let (proxy, old) = (rig.proxy(2, "--q 3 --n 2"), &rig.nodes[2].client);
    old.put("/notes?q=2", Value::Null).is(201);
    let mut node = Command::new("node");
    node.arg(repository().join("tests/clients/moving.mjs")).arg(Proxy::binary().get_program());
    let (passed, output) = run(node.args([old.admin_url(), proxy.client.admin_url()]));
    assert!(passed && output.contains("passed"), "{output}");
}

fn couchdbs_replicator_goes_on_from_its_checkpoint_and_misses_no_clients_write() {
    let rig = Rig::new(3);
    let (proxy, old, device) = (&rig.proxy(1, "--q 2"), &rig.nodes[1].client, &rig.nodes[2].client);
    let (new, source, backup) = (&proxy.client, old.admin_url(), rig.dir.path().join("backup"));
    old.put("/db?q=3", Value::Null).is(201);
    old.fill("/db", "early", 100);
    // This raises the `update_seq`, and gives the feed no row.
    old.put("/db/_security", json!({ "members": { "names": ["ann"] } })).is(200);
    new.create("/other");
    proxy.ok(&["backup", backup.to_str().unwrap()]);
    proxy.fails(&["import", &source, "--keep-identity"], "other databases, such as other");
    new.get("/db").is(404);
    new.delete("/other").is(200);

    // The replicator knows a server by its address, which the cluster takes over.
    let address = format!("127.0.0.1:{}", free_port().unwrap());
    let link = Link::between(&address, rig.nodes[1].port);
    let ends = json!({ "source": format!("{}/db", old.at(&link.url).admin_url()), "target": format!("{}/db", device.admin_url()) });
    let pull = || {
        device.post("/_replicate", ends.clone()).is(200)["history"][0]["missing_checked"].as_u64().unwrap()
    };
    device.create("/db");
    let mut following =
        in_background(proxy, &new.admin_url(), &["import", &source, "--keep-identity", "--follow"]);
    wait("it follows", || proxy.log("command.log").contains("Following"));
    assert_eq!(new.anonymous().get("/").is(200)["uuid"], old.get("/").is(200)["uuid"]);
    let after_first_round = old.changes("/db", "0").1;

    new.put("/db/by-a-client", json!({})).is(201);
    old.put("/db/seen", json!({})).is(201);
    wait("it has arrived", || new.get("/db/seen").status == 200);
    let before = pull();
    old.put("/db/unseen", json!({})).is(201);
    following.signal(Signal::TERM);
    wait("it has ended", || following.has_ended());
    assert!(following.has_succeeded(), "{}", proxy.log("command.log"));
    drop(link);
    wait("the address is free", || std::net::TcpListener::bind(&address).is_ok());
    let _link = Link::between(&address, proxy.address.rsplit(':').next().unwrap().parse().unwrap());
    // Some releases count on from the checkpoint.
    let checked = pull();
    assert!(checked == 3 || checked == before + 3, "{checked} after {before}");
    assert_eq!(history::leaves(device, "/db"), history::leaves(new, "/db"));

    let count = |since: &str| new.changes("/db", since).0.len();
    assert_eq!(count(&after_first_round), 3);
    let midway = old.get("/db/_changes?limit=99").is(200)["last_seq"].take();
    device.fill("/db", "more", 200);
    assert_eq!([count(midway.as_str().unwrap()), count(&device.changes("/db", "0").1)], [103, 103]);
    new.anonymous().get(&format!("/db/_changes?since={}", encode(&after_first_round))).is(401);
    // A member can write the pairs' document, and so only make readers start over.
    let mut forged = new.get("/db/_local/import-by-sectional-seqs").is(200);
    forged["pairs"][0]["ours"] = new.changes("/db", "0").1.into();
    new.put("/db/_local/import-by-sectional-seqs", forged).is(201);
    assert_eq!(count(&after_first_round), 103);

    // A device would never send again what it has pushed during a round.
    let link = Link::to(rig.nodes[1].port);
    link.set(Behaviour::Hold("/db/_local_docs".into()));
    let mut last = in_background(proxy, &new.admin_url(), &["import", &old.at(&link.url).admin_url()]);
    wait("the documents have been read", || link.held() > 0);
    old.put("/db/straggler", json!({})).is(201);
    link.set(Behaviour::Open);
    wait("it has ended", || last.has_ended());
    assert!(last.has_succeeded() && new.get("/db/straggler").status == 200, "{}", proxy.log("command.log"));
    proxy.fails(&["import", &device.admin_url(), "--keep-identity"], "identity of another server");
    proxy.fails(&["import", &new.admin_url()], "this cluster itself");
    proxy.ok(&["backup", backup.to_str().unwrap()]);
}

fn rule(version: u8) -> String {
    format!(
        "function (doc, old, user) {{ if (doc.author !== user.name || doc.v !== {version}) throw({{forbidden: 'no'}}); }}"
    )
}

/// Writes as ann, as soon as the server has loaded its rule.
fn write(server: &Client, id: &str, version: u8) {
    let file = json!({ "a/b.txt": { "content_type": "text/plain", "data": "aGk=" } });
    let mut doc = json!({ "author": "ann", "v": version });
    if id.contains("file") {
        doc["_attachments"] = file;
    }
    wait("ann writes", || {
        server.login("ann", "pw").put(&format!("/db/{}", encode(id)), doc.clone()).status == 201
    });
}

fn an_import_carries_what_the_old_server_has_accepted() {
    let mut rig = Rig::new(3);
    rig.nodes[2].set("couchdb/users_db_security_editable", "true");
    let (proxy, old) = (&rig.proxy(2, "--q 4 --n 2"), &rig.nodes[2].client);
    let (new, source, open) = (
        &proxy.client,
        old.admin_url(),
        json!({ "members": { "roles": [] }, "admins": { "names": ["bob"] } }),
    );
    old.put("/_users/_security", open.clone()).is(200);
    old.put(
        "/_users/org.couchdb.user:ann",
        json!({ "name": "ann", "password": "pw", "type": "user", "roles": [] }),
    )
    .is(201);
    for (db, q) in [("db", 2), ("small", 1), ("wide", 8)] {
        old.put(&format!("/{db}?q={q}"), Value::Null).is(201);
    }
    old.put("/db/_security", json!({})).is(200);
    let first = old.put("/db/_design/rule", json!({ "validate_doc_update": rule(1) })).rev();
    write(old, "before", 1);
    assert!(proxy.ok(&["import", &source]).contains("users_db_security_editable"));
    assert_eq!(new.get("/_users/_security").is(200), open);
    assert_eq!(["/db", "/small", "/wide"].map(|db| new.get(db).is(200)["cluster"]["q"].take()), [2, 1, 4]);

    old.put("/db/_design/rule", json!({ "_rev": first, "validate_doc_update": rule(2) })).is(201);
    write(old, "by the new rule", 2);
    old.put("/db/_local/mark", json!({})).is(201);
    old.delete("/wide").is(200);
    let mut following = in_background(proxy, &new.admin_url(), &["import", &source, "--follow"]);
    let log = || proxy.log("command.log");
    wait("it follows", || log().contains("Following") || following.has_ended());
    new.get("/db/_local/mark").is(200);
    assert!(log().contains("wide: it was deleted on the old server"), "{}", log());
    ["after", "a/file+1"].iter().for_each(|id| write(old, id, 2));
    old.delete("/small").is(200);
    wait("the log tells", || {
        log().contains("more revisions were brought in") && log().contains("small: it was deleted")
    });
    following.signal(Signal::INT);
    wait("it has ended", || following.has_ended());
    assert!(following.has_succeeded(), "{}", log());
    assert_eq!(history::leaves(new, "/db"), history::leaves(old, "/db"));
    assert_eq!(new.get("/db/a%2Ffile%2B1/a/b.txt").text(), "hi");
    proxy.until_healthy();
    proxy.ok(&["verify", "db"]);
    assert!(rig.nodes.iter().all(|node| !node.client.get("/_all_dbs").text().contains("scratch")));

    // The rule holds for everyone else, and only an admin can go round it.
    let forged = json!({ "new_edits": false, "docs": [{ "_id": "forged", "_rev": format!("1-{:032}", 1), "author": "bob" }] });
    assert_eq!(new.post("/db/_bulk_docs", forged.clone()).json()[0]["error"], "forbidden");
    new.login("ann", "pw").post("/_sectional/accept/db/_bulk_docs", forged.clone()).is(401);
    new.post("/_sectional/accept/nothing/_bulk_docs", forged).is(404);
    new.get("/db/forged").is(404);

    // A restore goes the same way, into a database that has its rule.
    let dir = rig.dir.path().join("backup");
    proxy.ok(&["backup", dir.to_str().unwrap(), "db"]);
    let revs = |id: &str| json!([new.get(&format!("/db/{}", encode(id))).is(200)["_rev"]]);
    new.post("/db/_purge", json!({ "before": revs("before"), "a/file+1": revs("a/file+1") })).is(201);
    assert_eq!(json_of(proxy, &["restore", dir.to_str().unwrap()])["databases"]["db"]["revisions"], 2);
    assert_eq!(history::leaves(new, "/db"), history::leaves(old, "/db"));
}

fn an_import_names_what_will_break_and_brings_the_settings() {
    let mut rig = Rig::new(2);
    let settings =
        [("chttpd_auth/secret", "the old secret"), ("admins/olga", "pw"), ("couch_peruser/enable", "true")];
    settings.iter().for_each(|(name, value)| rig.nodes[1].set(name, value));
    let (proxy, old) = (&rig.proxy(1, "--q 1"), &rig.nodes[1].client);
    let (new, source) = (&proxy.client, old.admin_url());
    wait("the password is hashed", || old.login("olga", "pw").get("/_session").status == 200);
    old.create("/db");
    old.put("/db/_design/finder", json!({ "st_indexes": { "near": { "index": "function () {}" } } })).is(201);
    old.put("/db/_design/native", json!({ "language": "erlang" })).is(201);
    let said = proxy.ok(&["import", &source, "--dry-run", "--settings"]);
    for words in [
        "near of _design/finder",
        "_design/native is in erlang",
        "cookie will end",
        "admin olga is missing",
        "[couch_peruser] enable",
    ] {
        assert!(said.contains(words) && !said.contains("the old secret"), "{words}: {said}");
    }
    new.login("olga", "pw").get("/_session").is(401);

    let session = old.anonymous().post("/_session", json!({ "name": "olga", "password": "pw" }));
    let cookie = session.header("set-cookie").split(';').next().unwrap();
    assert!(proxy.ok(&["import", &source, "--settings"]).contains("[chttpd_auth] secret was brought over"));
    assert_eq!(new.anonymous().with("cookie", cookie).get("/_session").is(200)["userCtx"]["name"], "olga");
    assert_eq!(new.get("/_node/_local/_config/couch_peruser/enable").is(200), "true");
    assert_eq!(json_of(proxy, &["import", &source, "--dry-run"])["notes"], json!([]));
    rig.nodes[1].set("chttpd/authentication_handlers", "{chttpd_auth, default_authentication_handler}");
    let said = proxy.ok(&["import", &source, "--settings"]);
    assert!(
        said.contains("authentication_handlers is another in the cluster. Set it in each node's file"),
        "{said}"
    );
}

fn a_member_cannot_make_an_import_skip_a_change() {
    let rig = Rig::new(2);
    let (proxy, old) = (&rig.proxy(1, "--q 2"), &rig.nodes[1].client);
    let (new, source, lock) = (&proxy.client, old.admin_url(), json!({ "members": { "names": ["ann"] } }));
    old.create("/db");
    old.put("/db/_security", json!({})).is(200);
    proxy.ok(&["import", &source]);
    let state = format!("/db/{}", new.get("/db/_local_docs").is(200)["rows"][0]["id"].as_str().unwrap());
    let forge = |field: &str, value: Value| {
        let mut doc = new.anonymous().get(&state).is(200);
        *doc.pointer_mut(field).unwrap() = value;
        new.anonymous().put(&state, doc).is(201);
    };
    forge("/since", json!("now"));
    old.put("/db/between-runs", json!({})).is(201);
    let mut following = in_background(proxy, &new.admin_url(), &["import", &source, "--follow"]);
    wait("it follows", || proxy.log("command.log").contains("Following"));
    forge("/since", json!("now"));
    forge("/properties/settings/_security", lock.clone());
    old.put("/db/between-rounds", json!({})).is(201);
    old.put("/db/_security", lock.clone()).is(200);
    following.signal(Signal::TERM);
    wait("it has ended", || following.has_ended());
    assert!(following.has_succeeded(), "{}", proxy.log("command.log"));
    assert_eq!(history::leaves(new, "/db"), history::leaves(old, "/db"));
    assert_eq!(new.get("/db/_security").is(200), lock);
}

/// The second source is a cluster, which lists its purges whatever its nodes' release is.
fn purges_are_followed_or_named() {
    let rig = Rig::new(3);
    let (proxy, other) =
        (rig.proxy(1, "--q 2"), rig.unstarted(&Rig::map(&rig.urls(2)[1..], "--q 1")).started());
    for (old, db) in [(&rig.nodes[2].client, "/plain"), (&other.client, "/listed")] {
        old.create(db);
        let put = |id: &str, doc: Value| old.put(&format!("{db}/{id}"), doc).rev();
        let [gone, back, edited] = ["gone", "back", "edited"].map(|id| put(id, json!({})));
        proxy.ok(&["import", &old.admin_url()]);
        let edited = put("edited", json!({ "_rev": edited }));
        old.post(&format!("{db}/_purge"), json!({ "gone": [gone], "back": [back], "edited": [edited] }))
            .is(201);
        put("back", json!({}));
        let said = proxy.ok(&["import", &old.admin_url()]);
        let (follows, mut left) =
            (old.get(&format!("{db}/_purged_infos")).status == 200, proxy.client.changes(db, "0").0);
        left.sort();
        if follows {
            assert!(
                said.contains("\"edited\" was purged") && said.contains("1 documents were purged"),
                "{said}"
            );
            assert_eq!(left, ["back", "edited"]);
            // A client writes it again, and a later purge leaves that alone.
            proxy.client.put(&format!("{db}/gone"), json!({})).is(201);
            old.post(&format!("{db}/_purge"), json!({ "other": [put("other", json!({}))] })).is(201);
            proxy.ok(&["import", &old.admin_url()]);
            proxy.client.get(&format!("{db}/gone")).is(200);
        } else {
            assert!(db == "/plain" && said.contains("3 purges on the old server are not followed"), "{said}");
            assert_eq!(left, ["back", "edited", "gone"]);
        }
        assert!(!proxy.ok(&["import", &old.admin_url()]).contains("purge"));
    }
}
