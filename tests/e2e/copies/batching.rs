//! Requests that share one to a node, and reads that go to a second copy.

use rustix::process::Signal;
use sectional_tests::{Behaviour, Client, Link, Proxy, Reply, Rig, wait};
use serde_json::json;

sectional_tests::tests![
    a_cookies_edits_share_requests_and_keep_their_history,
    reads_share_requests_only_within_one_login,
    a_slow_read_is_answered_by_the_second_copy,
    a_slow_read_never_goes_to_a_copy_that_writes_do_not_wait_for,
];

const CLIENTS: usize = 16;

/// Two copies of one shard, each behind a link, with `/db` for ann.
struct Setup {
    proxy: Proxy,
    links: Vec<Link>,
    rig: Rig,
    ann: Client,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(2);
        let (links, proxy) = rig.linked_proxy("--q 1 --n 2");
        let admin = &proxy.client;
        admin.create("/db");
        admin.put("/db/_security", json!({ "members": { "names": ["ann"] } })).is(200);
        let login = json!({ "name": "ann", "password": "secret", "type": "user", "roles": [] });
        admin.put("/_users/org.couchdb.user:ann", login).is(201);
        let ann = log_in(admin);
        Setup { proxy, links, rig, ann }
    }

    /// How many requests with ann's cookie the first node has had whose first line holds a text.
    fn anns(&self, text: &str) -> usize {
        let heads = self.links[0].requests("AuthSession=");
        heads.iter().filter(|head| head.lines().next().unwrap().contains(text)).count()
    }
}

fn log_in(client: &Client) -> Client {
    let stranger = client.anonymous().with("cookie", "");
    let session = stranger.post("/_session", json!({ "name": "ann", "password": "secret" }));
    session.is(200);
    stranger.with("cookie", session.header("set-cookie").split(';').next().unwrap())
}

fn at_once<T: Send>(work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..CLIENTS).map(|n| {
            scope.spawn({
                let work = &work;
                move || work(n)
            })
        }));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn a_cookies_edits_share_requests_and_keep_their_history() {
    let setup = Setup::new();
    let (ann, admin) = (&setup.ann, &setup.proxy.client);
    setup.links[0].set(Behaviour::Slow("/db_".into()));
    let last = at_once(|n| {
        let path = format!("/db/doc{n}");
        let mut rev = ann.put(&path, json!({})).rev();
        rev = ann.put(&path, json!({ "_rev": rev })).rev();
        rev = ann.put(&format!("{path}?rev={rev}"), json!({ "n": 3 })).rev();
        rev = ann.with("if-match", &rev).put(&path, json!({ "n": 4 })).rev();
        let deleted = match n % 2 {
            0 => ann.delete(&format!("{path}?rev={rev}")),
            _ => ann.put(&path, json!({ "_rev": rev, "_deleted": true })),
        };
        assert_eq!(deleted.header("etag"), deleted.is(200)["rev"].to_string());
        (rev, deleted.json()["rev"].as_str().unwrap().to_string())
    });
    assert!(setup.anns("/db_") < 5 * CLIENTS / 2, "{} requests", setup.anns("/db_"));
    assert_eq!(setup.anns("_bulk_get"), 0);
    let copy = &setup.rig.nodes[0].copies_of("db")[0];
    for (n, (_, rev)) in last.iter().enumerate() {
        let path = format!("/{copy}/doc{n}?open_revs=all&revs=true");
        let [first, second] =
            [0, 1].map(|at| setup.rig.nodes[at].client.with("accept", "application/json").get(&path).is(200));
        assert_eq!(first, second);
        assert_eq!((&second[0]["ok"]["_rev"], second.as_array().unwrap().len()), (&json!(rev), 1));
        assert_eq!(second[0]["ok"]["_revisions"]["ids"].as_array().unwrap().len(), 5);
    }

    // Each is refused as it is by itself.
    admin.fill("/db", "live", CLIENTS);
    let wrong = format!("1-{}", "a".repeat(32));
    let statuses = at_once(|n| {
        let (live, dead) = &last[n];
        [
            format!("doc{n}?rev={live}"),
            format!("doc{n}?rev={dead}"),
            format!("none{n}?rev={wrong}"),
            format!("live{n:05}?rev={wrong}"),
        ]
        .map(|target| ann.delete(&format!("/db/{target}")).status)
    });
    assert_eq!(statuses, [[404, 404, 404, 409]; CLIENTS]);
    ann.put(&format!("/db/live00000?rev={wrong}"), admin.get("/db/live00000").is(200)).is(400);

    // A cookie that the node renews reaches every client of the batch.
    admin.put("/_node/_local/_config/chttpd_auth/timeout", json!("19")).is(200);
    let ann = log_in(ann);
    wait("the cookie is due", || !ann.get("/_session").header("set-cookie").is_empty());
    let cookies = at_once(|n| ann.put(&format!("/db/late{n}"), json!({})).header("set-cookie").to_string());
    assert!(cookies.iter().all(|cookie| cookie.starts_with("AuthSession=")), "{cookies:?}");
}

fn reads_share_requests_only_within_one_login() {
    let setup = Setup::new();
    let (ann, admin) = (&setup.ann, &setup.proxy.client);
    admin.fill("/db", "d", CLIENTS);
    let rival = json!({ "_id": "d00001", "_rev": format!("1-{}", "f".repeat(32)), "n": "rival" });
    admin.post("/db/_bulk_docs", json!({ "docs": [rival], "new_edits": false })).is(201);
    admin
        .delete(&format!("/db/d00002?rev={}", admin.get("/db/d00002").is(200)["_rev"].as_str().unwrap()))
        .is(200);
    let attach = format!("/db/d00003/file?rev={}", admin.get("/db/d00003").is(200)["_rev"].as_str().unwrap());
    admin.with("content-type", "text/plain").send("PUT", &attach, b"text").is(201);
    let (copy, node) = (&setup.rig.nodes[0].copies_of("db")[0], &setup.rig.nodes[0].client);
    let seen = |reply: Reply| {
        (reply.status, reply.text(), ["etag", "content-type"].map(|name| reply.header(name).to_string()))
    };
    let wanted = Vec::from_iter((0..=CLIENTS).map(|n| seen(node.get(&format!("/{copy}/d{n:05}")))));
    // Slow probes make the node count as busy.
    setup.links[0].set(Behaviour::Slow(" /".into()));
    for query in ["?r=2", ""] {
        wait("reads share requests", || {
            let (before, batches) = (setup.anns("/db_"), setup.anns("_bulk_get"));
            at_once(|n| {
                let path = |n| format!("/db/d{n:05}{query}");
                assert_eq!([n, n + 1].map(|n| seen(ann.get(&path(n)))), wanted[n..n + 2]);
                admin.anonymous().get(&path(n)).is(401);
                ann.with("if-none-match", &wanted[0].2[0]).get(&path(0)).is(304);
            });
            setup.anns("_bulk_get") > batches && setup.anns("/db_") - before < 2 * CLIENTS
        });
    }
}

fn a_slow_read_is_answered_by_the_second_copy() {
    let mut setup = Setup::new();
    let (ann, admin) = (setup.ann.clone(), setup.proxy.client.clone());
    admin.fill("/db", "d", 2);
    admin
        .put("/db/_design/d", json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } } }))
        .is(201);
    setup.proxy.until_healthy();
    // The node answers its probes, so nothing but a second request can end these reads.
    setup.links[0].set(Behaviour::Hold("/d00001".into()));
    let sidecar = ann.at(&format!("http://{}", setup.proxy.sidecar_address));
    for client in [&ann, &sidecar] {
        assert_eq!(client.get("/db/d00001?conflicts=true").is(200)["_id"], "d00001");
    }
    assert!(setup.links[0].held() > 0 && setup.proxy.metric("sectional_hedged_reads_total") > 0.0);
    setup.links[0].set(Behaviour::Open);

    wait("a query is hedged", || {
        setup.proxy.until_healthy();
        let before = setup.proxy.metric("sectional_hedged_reads_total");
        setup.rig.nodes[0].signal(Signal::STOP);
        assert_eq!(ann.get("/db/_design/d/_view/v?limit=9").is(200)["total_rows"], 2);
        setup.rig.nodes[0].signal(Signal::CONT);
        setup.proxy.metric("sectional_hedged_reads_total") > before
    });
}

fn a_slow_read_never_goes_to_a_copy_that_writes_do_not_wait_for() {
    let rig = Rig::new(3);
    let (links, proxy) = rig.linked_proxy("--q 1 --n 3");
    proxy.client.create("/db");
    proxy.client.put("/db/doc?w=3", json!({})).is(201);
    let asked = |at: usize| links[at].requests("/doc?conflicts").len();
    // On a busy machine a copy can count as behind for a moment, and the third then takes its place.
    wait("the third copy is left alone", || {
        proxy.until_healthy();
        let before = [0, 1, 2].map(asked);
        links[..2].iter().for_each(|link| link.set(Behaviour::Hold("/doc?conflicts".into())));
        std::thread::scope(|scope| {
            let reading = scope.spawn(|| proxy.client.get("/db/doc?conflicts=true").is(200));
            wait("both are asked again", || {
                reading.is_finished() || asked(0) + asked(1) > before[0] + before[1] + 2
            });
            links.iter().for_each(|link| link.set(Behaviour::Open));
        });
        asked(2) == before[2]
    });
}
