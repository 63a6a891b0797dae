//! What members share is read once for all of them, and reaches nobody whom a node would refuse.

pub mod feeds;

use sectional_tests::{Client, Link, Proxy, Reply, Rig, needs_couchdb, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    a_second_member_costs_the_nodes_only_a_verdict,
    no_verdict_outlives_a_right_of_any_kind_of_login,
    a_locked_address_is_refused_and_an_old_cookie_renewed,
    strangers_and_sign_ups_end_nobodys_entries,
    members_share_nginxs_entries_and_nobody_else_does,
    a_login_that_nginx_sets_or_clears_is_shared_with_nobody,
    nodes_that_require_a_login_get_one,
    many_devices_checkpoints_reach_every_copy,
    many_owners_writes_need_no_waiver,
];

struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
}

impl Setup {
    /// With `/db`, which has 20 documents, and whose members are the staff: ann and bob.
    fn with(nodes: usize, settings: &[(&str, &str)]) -> Setup {
        let mut rig = Rig::new(nodes);
        for node in &mut rig.nodes {
            settings.iter().for_each(|(name, value)| node.set(name, value));
        }
        let (links, map) = rig.linked(&format!("--q 2 --n {nodes}"));
        let mut proxy = rig.unstarted(&map).started();
        proxy.start_nginx(&Proxy::conf("cache.conf"));
        let setup = Setup { proxy, links, rig };
        let admin = &setup.proxy.client;
        admin.create("/db");
        admin.fill("/db", "d", 20);
        admin.put("/db/_security", json!({ "members": { "roles": ["staff"] } })).is(200);
        ["ann", "bob"].into_iter().for_each(|name| setup.sign_up(name));
        setup
    }

    fn sign_up(&self, name: &str) {
        let user = json!({ "name": name, "password": "secret", "type": "user", "roles": ["staff"] });
        self.proxy.client.put(&format!("/_users/org.couchdb.user:{name}"), user).is(201);
    }

    fn with_cookie(&self, name: &str) -> Client {
        let stranger = self.proxy.client.anonymous();
        let session = stranger.post("/_session", json!({ "name": name, "password": "secret" }));
        stranger.with("cookie", session.header("set-cookie").split(';').next().unwrap())
    }

    fn asked_of_nodes(&self) -> [f64; 3] {
        ["login", "document", "changes"].map(|kind| shared(&self.proxy, kind, "node"))
    }

    /// Pulls until all of it comes from memory.
    #[track_caller]
    fn until_remembered(&self, client: &Client) {
        wait("a pull comes from memory", || {
            let before = (self.asked_of_nodes(), shared(&self.proxy, "login", "memory"));
            assert_eq!(statuses(client), [200; 5]);
            let after = self.asked_of_nodes();
            after[..2] == before.0[..2] && shared(&self.proxy, "login", "memory") >= before.1 + 3.0
        });
    }
}

fn shared(proxy: &Proxy, kind: &str, from: &str) -> f64 {
    proxy.metric(&format!("sectional_shared_reads_total{{kind=\"{kind}\",from=\"{from}\"}}"))
}

/// Each kind of request that is shared.
fn pull(client: &Client) -> [Reply; 5] {
    let wanted = json!({ "docs": [{ "id": "d00001", "rev": "1-7a7e4b29f3af401e69b6f86e4c26b727" }] });
    let checkpoint = client.put("/db/_local/device", json!({}));
    [
        client.get("/db/_changes?style=all_docs"),
        client.post("/db/_bulk_get?revs=true&latest=true", wanted),
        client.get("/db/d00002"),
        client.get("/db"),
        if checkpoint.status == 201 { client.get("/db/_local/device") } else { checkpoint },
    ]
}

fn statuses(client: &Client) -> [u16; 5] {
    pull(client).map(|reply| reply.status)
}

fn a_second_member_costs_the_nodes_only_a_verdict() {
    let setup = Setup::with(2, &[]);
    let [ann, bob] = ["ann", "bob"].map(|name| setup.with_cookie(name));
    let rows = ann.get("/db/_changes").is(200)["results"].as_array().unwrap().clone();
    let wanted =
        Vec::from_iter(rows.iter().map(|row| json!({ "id": row["id"], "rev": row["changes"][0]["rev"] })));
    let read = |client: &Client| {
        let docs = client.post("/db/_bulk_get?revs=true&latest=true", json!({ "docs": wanted })).is(200);
        [
            docs,
            client.get("/db/_changes").is(200)["results"].as_array().unwrap().len().into(),
            client.get("/db/d00003").is(200),
        ]
    };
    let of_nodes = read(&ann.with("cache-control", "no-store"));
    wait("only the verdict is asked with bob's login", || {
        let mark = format!("mark{}.", fastrand::u32(..));
        let before = (read(&ann), shared(&setup.proxy, "document", "node"));
        assert_eq!([&before.0, &read(&bob.with("x-trace", &mark))], [&of_nodes; 2]);
        let asked = Vec::from_iter(setup.links.iter().flat_map(|link| link.requests(&mark)));
        asked.iter().all(|head| head.contains("/_security "))
            && shared(&setup.proxy, "document", "node") == before.1
    });
    assert!(setup.proxy.ok(&["status"]).contains("shared reads came from memory"));

    let rev = ann.put("/db/d00003", json!({ "_rev": of_nodes[2]["_rev"], "n": -1 })).rev();
    let latest = read(&bob);
    let row = latest[0]["results"].as_array().unwrap().iter().find(|row| row["id"] == "d00003").unwrap();
    assert_eq!([&row["docs"][0]["ok"]["_rev"], &latest[2]["_rev"]], [&json!(rev); 2]);
    assert_eq!(statuses(&setup.proxy.client.anonymous()), [401; 5]);
}

fn no_verdict_outlives_a_right_of_any_kind_of_login() {
    let setup = Setup::with(1, &[("chttpd_auth_lockout/mode", "off")]);
    let (admin, stranger) = (&setup.proxy.client, setup.proxy.client.anonymous());
    let by_proxy = stranger.with("x-auth-couchdb-username", "pat");
    let logins = [
        admin.login("ann", "secret"),
        setup.with_cookie("ann"),
        stranger.with("authorization", crate::MEMBERS_TOKEN),
        by_proxy.with("x-auth-couchdb-roles", "staff"),
    ];
    let members = json!({ "members": { "names": ["member"], "roles": ["staff"] } });
    admin.put("/db/_security", members.clone()).is(200);
    logins.iter().for_each(|client| setup.until_remembered(client));
    assert_eq!(statuses(&by_proxy), [403; 5]);
    admin.put("/db/_security", json!({ "members": { "roles": ["others"] } })).is(200);
    logins.iter().for_each(|client| assert_eq!(statuses(client), [403; 5]));
    admin.put("/db/_security", members).is(200);

    let (node, copy) = (&setup.rig.nodes[0].client.base, &setup.rig.nodes[0].copies_of("db")[0]);
    let changes = [
        ("a", "roles", json!([]), 403),
        ("b", "password", json!("new"), 401),
        ("c", "_deleted", json!(true), 401),
    ];
    for (name, field, value, status) in changes {
        setup.sign_up(name);
        let (record, logins) = (
            format!("/_users/org.couchdb.user:{name}"),
            [admin.login(name, "secret"), setup.with_cookie(name)],
        );
        logins.iter().for_each(|client| setup.until_remembered(client));
        let mut feed = logins[1].lines("/db/_changes?feed=continuous&since=now&timeout=30000");
        let mut user = admin.get(&record).is(200);
        user[field] = value;
        assert!(admin.put(&record, user).status < 300);
        // A node takes a moment to forget a user, and until then no proxy could do better.
        wait("the node refuses", || logins[1].at(node).get(&format!("/{copy}")).status == status);
        logins.iter().for_each(|client| assert_eq!(statuses(client), [status; 5], "{field}"));
        admin.put(&format!("/db/after-{name}"), json!({})).is(201);
        assert!(feed.next().unwrap().contains("last_seq"), "{field}");
    }
}

fn a_locked_address_is_refused_and_an_old_cookie_renewed() {
    needs_couchdb((3, 4), "for lock-outs");
    let setup = Setup::with(1, &[("chttpd_auth_lockout/mode", "enforce"), ("chttpd_auth/timeout", "12")]);
    let (ann, bob) = (setup.proxy.client.login("ann", "secret"), setup.with_cookie("bob"));
    wait("the cookie is renewed", || !bob.get("/db").header("set-cookie").is_empty());
    setup.until_remembered(&ann);
    wait("the address is locked out", || ann.login("ann", "guess").get("/db").status == 403);
    assert_eq!(statuses(&ann), [403; 5]);
}

fn strangers_and_sign_ups_end_nobodys_entries() {
    let setup = Setup::with(2, &[]);
    let (ann, stranger) = (setup.with_cookie("ann"), setup.proxy.client.anonymous());
    let is_hit = || ann.get("/db/d00002").header("x-cache") == "HIT";
    wait("nothing has ended ann's entries", || {
        setup.until_remembered(&ann);
        wait("there is a hit", is_hit);
        let before = setup.asked_of_nodes();
        for path in
            ["/db/d00002", "/db/_security", "/_users/org.couchdb.user:ann", "/_node/_local/_config/a/b"]
        {
            assert!(stranger.put(path, json!({})).status >= 400, "{path}");
        }
        setup.sign_up(&format!("new{}", fastrand::u32(..)));
        is_hit() && statuses(&ann) == [200; 5] && setup.asked_of_nodes()[..2] == before[..2]
    });
}

const SHARED: [&str; 3] = ["/db/d00003", "/db/d00004/file", "/db/_all_docs?limit=2"];

impl Setup {
    /// Has ann and then bob read `SHARED`, until bob finds all of it in nginx's cache at his first try.
    fn until_shared(&self, ann: &Client, bob: &Client) {
        let rev = ann.get("/db/d00004").is(200)["_rev"].as_str().unwrap().to_string();
        ann.with("content-type", "text/plain")
            .send("PUT", &format!("/db/d00004/file?rev={rev}"), b"a")
            .is(201);
        wait("a member finds another's entries", || {
            let bob = bob.with("x-device", &fastrand::u64(..).to_string());
            ["/db/d00002"].iter().chain(&SHARED).for_each(|path| assert_eq!(ann.get(path).status, 200));
            assert_ne!(bob.get("/db/d00002").header("x-cache"), "HIT", "a node has yet to see this login");
            SHARED.iter().all(|path| bob.get(path).header("x-cache") == "HIT")
        });
    }
}

fn members_share_nginxs_entries_and_nobody_else_does() {
    let setup = Setup::with(1, &[]);
    let (admin, [ann, bob]) = (&setup.proxy.client, ["ann", "bob"].map(|name| setup.with_cookie(name)));
    let eve = admin.anonymous().with("x-auth-couchdb-username", "eve");
    admin.create("/open");
    admin.put("/open/_security", json!({})).is(200);
    admin.put("/open/a", json!({})).is(201);
    setup.until_shared(&ann, &bob);
    for (outsider, status) in [(&eve, 403), (&admin.anonymous(), 401)] {
        outsider.get("/open/a").is(200);
        assert_eq!(SHARED.map(|path| outsider.get(path).status), [status; 3]);
    }
    assert_eq!(SHARED.map(|path| bob.get(path).status), [200; 3]);
    admin.put("/db/_security", json!({ "members": { "names": ["ann"] } })).is(200);
    for _ in 0..2 {
        assert_eq!(
            [&ann, &bob].map(|client| SHARED.map(|path| client.get(path).status)),
            [[200; 3], [403; 3]]
        );
    }
}

fn a_login_that_nginx_sets_or_clears_is_shared_with_nobody() {
    let mut setup = Setup::with(1, &[]);
    // One document is public, and below `/outside/` no client may name its own roles.
    let roles = "map $uri $roles { /db/d00009 staff; default $http_x_auth_couchdb_roles; }
        map $uri $user { /db/d00009 guest; default $http_x_auth_couchdb_username; } map $shard_cache_key";
    let set = "proxy_set_header X-Auth-CouchDB-Roles $roles; proxy_set_header X-Auth-CouchDB-UserName $user;
        location /outside/ { proxy_pass http://couch/; proxy_set_header X-Auth-CouchDB-Roles \"\"; }
        location /missing { error_page 404 =200 /db/d00001; return 404; } # These views";
    let conf = Proxy::conf("cache.conf").replace("map $shard_cache_key", roles).replace("# These views", set);
    setup.proxy.start_nginx(&conf);
    let (stranger, [ann, bob]) =
        (setup.proxy.client.anonymous(), ["ann", "bob"].map(|name| setup.with_cookie(name)));
    setup.until_shared(&ann, &bob);
    assert_eq!(stranger.get("/missing").is(200)["error"], "unauthorized");
    wait("the public document is a hit", || stranger.get("/db/d00009").header("x-cache") == "HIT");
    assert_eq!((SHARED.map(|path| stranger.get(path).status), statuses(&stranger)), ([401; 3], [401; 5]));
    let pat = stranger.with("x-auth-couchdb-username", "pat").with("x-auth-couchdb-roles", "staff");
    setup.until_remembered(&pat);
    assert_eq!(statuses(&pat.at(&format!("{}/outside", pat.base))), [403; 5]);
}

fn nodes_that_require_a_login_get_one() {
    let setup = Setup::with(1, &[]);
    let (admin, stranger) = (&setup.proxy.client, setup.proxy.client.anonymous());
    admin.put("/db/_security", json!({})).is(200);
    setup.until_remembered(&stranger);
    admin.put("/_node/_local/_config/chttpd/require_valid_user", json!("true")).is(200);
    setup.until_remembered(&admin.login("ann", "secret"));
    assert_eq!(statuses(&stranger), [401; 5]);
}

fn many_devices_checkpoints_reach_every_copy() {
    let setup = Setup::with(3, &[]);
    let logins = ["ann", "bob"].map(|name| setup.with_cookie(name));
    let device = |number: usize| {
        let (client, path) = (&logins[number % 2], format!("/db/_local/device {number}").replace(' ', "%20"));
        assert_eq!(client.get(&path).is(404)["reason"], "missing");
        let mut doc = json!({ "_id": format!("_local/device {number}") });
        for round in 1..=4 {
            doc["last_seq"] = round.into();
            doc["_rev"] = client.put(&path, doc.clone()).rev().into();
            assert_eq!(
                (client.get(&path).is(200), &doc["_rev"]),
                (doc.clone(), &json!(format!("0-{round}")))
            );
        }
        doc
    };
    let mut written = Vec::new();
    wait("checkpoints have shared requests", || {
        std::thread::scope(|scope| {
            let devices = Vec::from_iter(
                (written.len()..written.len() + 16).map(|number| scope.spawn(move || device(number))),
            );
            written.extend(devices.into_iter().map(|device| device.join().unwrap()));
        });
        setup
            .links
            .iter()
            .any(|link| link.requests("/_local_docs").iter().any(|head| head.starts_with("POST")))
            && shared(&setup.proxy, "checkpoint", "memory") > 0.0
    });
    for node in &setup.rig.nodes {
        wait("the node has every checkpoint", || {
            let rows = |copy: &String| {
                node.client.get(&format!("/{copy}/_local_docs?include_docs=true")).is(200)["rows"].clone()
            };
            let all = Vec::from_iter(
                node.copies_of("db").iter().flat_map(|copy| rows(copy).as_array().unwrap().clone()),
            );
            written.iter().all(|doc| all.iter().any(|row| row["doc"] == *doc))
        });
    }
    // Every other way of changing one ends what is remembered of it.
    let (ann, path) = (&logins[0], "/db/_local/changed");
    let changes: [&dyn Fn() -> Reply; 4] = [
        &|| ann.post("/db/_bulk_docs", json!({ "docs": [{ "_id": "_local/changed", "by": "bulk" }] })),
        &|| ann.with("cache-control", "no-store").put(path, json!({ "by": "a node" })),
        &|| ann.with("destination", "_local/changed").send("COPY", "/db/d00001", b""),
        &|| ann.delete(path),
    ];
    for change in changes {
        ann.put(path, json!({ "text": "é\n/", "by": "memory" })).is(201);
        assert_eq!(ann.get(path).text(), ann.with("cache-control", "no-store").get(path).text());
        assert!(change().status < 300);
        assert!(!ann.get(path).text().contains("memory"));
    }
    let two_ids = br#"{"_id":"_design/mine","_id":"_local/a"}"#;
    logins[0].with("content-type", "application/json").send("PUT", "/db/_local/a", two_ids).is(201);
    setup.proxy.client.get("/db/_design/mine").is(404);
}

fn many_owners_writes_need_no_waiver() {
    let setup = Setup::with(3, &[]);
    let names = ["ann", "bob", "cy", "di"];
    names[2..].iter().for_each(|name| setup.sign_up(name));
    let write = |round: &str| {
        std::thread::scope(|scope| {
            for (name, client) in names.map(|name| (name, setup.with_cookie(name))) {
                let put = move |n| {
                    client.put(&format!("/db/{round}-{name}{n}?w=3"), json!({ "owner": name })).is(201)
                };
                scope.spawn(move || (0..10).map(put).collect::<Vec<Value>>());
            }
        });
    };
    write("free");
    let rule = "function (doc, old, user) { if (doc.owner !== user.name) throw({forbidden: 'not yours'}); }";
    setup.proxy.until_healthy();
    setup.proxy.client.put("/db/_design/rule?w=3", json!({ "validate_doc_update": rule })).is(201);
    let leaves = || {
        let of_node = |node: &sectional_tests::Node| {
            let feed = |copy: &String| {
                node.client.get(&format!("/{copy}/_changes?filter=_design&style=all_docs")).is(200)["results"]
                    [0]["changes"]
                    .clone()
            };
            Vec::from_iter(node.copies_of("db").iter().map(feed))
        };
        Vec::from_iter(setup.rig.nodes.iter().map(of_node))
    };
    let before = leaves();
    write("ruled");
    setup.with_cookie("ann").put("/db/stolen", json!({ "owner": "bob" })).is(403);
    assert_eq!(leaves(), before, "a waiver leaves a leaf of the design document");
}
