//! An `authentication_db` other than `_users`.

use sectional_tests::{Client, Proxy, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![users_log_in_from_the_database_that_the_setting_names];

fn sign_up(admin: &Client, db: &str, name: &str) -> u16 {
    let user = json!({ "name": name, "password": "secret", "type": "user", "roles": [] });
    admin.put(&format!("/{db}/org.couchdb.user:{name}"), user).status
}

fn users_log_in_from_the_database_that_the_setting_names() {
    let mut rig = Rig::new(2);
    let mut proxy = rig.proxy(2, "--q 2 --n 1");
    proxy.start_nginx(&Proxy::conf("cache.conf"));
    let admin = &proxy.client;
    let name_it =
        |db: &str| admin.put("/_node/_local/_config/chttpd_auth/authentication_db", json!(db)).is(200);
    let logs_in_everywhere = |rig: &Rig, name: &str| {
        let login = json!({ "name": name, "password": "secret" });
        rig.nodes.iter().all(|node| node.client.anonymous().post("/_session", login.clone()).status == 200)
    };

    // One that has documents stays in its shards, and loses none.
    admin.create("/filled");
    admin.put("/filled/kept", json!({})).is(201);
    name_it("filled");
    assert_eq!(sign_up(admin, "filled", "ann"), 501);
    admin.get("/filled/kept").is(200);
    proxy.fails(&["doctor"], "authentication_db names filled");

    // An empty one is made anew, with its settings.
    admin.create("/early");
    admin.put("/early/_revs_limit", json!(2000)).is(200);
    name_it("early");
    assert_eq!(sign_up(admin, "early", "ann"), 201);
    assert_eq!(admin.get("/early/_revs_limit").is(200), 2000);
    admin.put("/filled/more", json!({})).is(201);

    name_it("people");
    admin.create("/people");
    // Until it restarts, a node looks for changed passwords in the database that it started with.
    for node in &mut rig.nodes {
        node.kill();
        node.start_as_it_was();
    }
    wait("the nodes are back", || admin.get("/people").status == 200);
    proxy.until_healthy();
    assert_eq!(sign_up(admin, "people", "bob"), 201);
    wait("each node logs the user in", || logs_in_everywhere(&rig, "bob"));
    let stored = admin.get("/people/org.couchdb.user:bob");
    assert!(stored.is(200)["derived_key"].is_string() && !stored.text().contains("secret"));
    assert_eq!(admin.get("/people/org.couchdb.user:bob").header("x-cache"), "");
    assert_eq!(proxy.ok(&["doctor"]), "Nothing is wrong.\n");
    proxy.fails(&["split", "people", "00000000-ffffffff"], "is on every node");

    // A change of a password ends what the cache has for that user.
    admin.put("/filled/_security", json!({ "members": { "names": ["bob"] } })).is(200);
    let bob = admin.login("bob", "secret");
    wait("the cache serves the user", || bob.get("/filled/kept").header("x-cache") == "HIT");
    let mut changed = stored.json();
    changed["password"] = "another".into();
    admin.put("/people/org.couchdb.user:bob", changed).is(201);
    wait("the old password is refused", || bob.get("/filled/kept").status != 200);

    rig.nodes[1].wipe();
    rig.nodes[1].start();
    wait("a blank node gets the users", || {
        rig.nodes[1].client.get("/people/org.couchdb.user:bob").status == 200
    });

    // Under another setting, the name is an ordinary one again.
    name_it("_users");
    admin.delete("/people").is(200);
    admin.put("/people?q=2&n=2", Value::Null).is(201);
    assert_eq!(admin.get("/people").is(200)["cluster"]["q"], 2);
    assert_eq!((rig.nodes[0].copies_of("people").len(), rig.nodes[0].client.get("/people").status), (2, 404));
    // They would go on watching those databases for other tests.
    rig.nodes.iter_mut().for_each(|node| node.kill());
}
