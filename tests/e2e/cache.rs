//! nginx's cache in front of the module: never stale unless told to be, and never another login's.

use sectional_tests::{Client, Link, Proxy, Reply, Rig};
use serde_json::json;

sectional_tests::tests![
    every_hit_is_revalidated,
    chosen_views_are_stale_for_a_while_and_for_one_login,
    no_entry_is_shared_by_two_logins,
    what_depends_on_the_user_is_never_stored,
    a_key_without_the_login_leaks_nothing_either,
    no_credential_is_written_to_the_cache,
];

struct Setup {
    proxy: Proxy,
    link: Link,
    rig: Rig,
}

const VIEW: &str = "/db/_design/d/_view/v";
/// `cache.conf` serves this one for 10 s without asking.
const REPORT: &str = "/db/_design/reports/_view/v";
const GREETING: &str = "/db/_design/d/_show/greeting/d00002";

impl Setup {
    /// With `/db`, whose members are ann and bob.
    fn with(conf: &str) -> Setup {
        let rig = Rig::new(1);
        let (mut links, map) = rig.linked("--q 2");
        let mut proxy = rig.unstarted(&map).started();
        proxy.start_nginx(conf);
        let client = &proxy.client;
        client.create("/db");
        client.fill("/db", "d", 20);
        let show = "function (doc, req) { return {body: 'for ' + req.userCtx.name, headers: {'Cache-Control': 'max-age=600'}}; }";
        let design = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n); }" } }, "shows": { "greeting": show } });
        for name in ["d", "reports"] {
            client.put(&format!("/db/_design/{name}"), design.clone()).is(201);
        }
        client.put("/db/_security", json!({ "members": { "names": ["ann", "bob"] } })).is(200);
        Setup { proxy, link: links.remove(0), rig }
    }

    fn new() -> Setup {
        Setup::with(&Proxy::conf("cache.conf"))
    }

    fn configure(&self, setting: &str, value: &str) {
        self.rig.nodes[0].client.put(&format!("/_node/_local/_config/{setting}"), json!(value)).is(200);
    }

    /// ann and bob, in a `_users` that lets each read their own record.
    fn users(&self) -> [Client; 2] {
        self.configure("couchdb/users_db_security_editable", "true");
        let client = &self.proxy.client;
        client.put("/_users/_security", json!({})).is(200);
        ["ann", "bob"].map(|name| {
            let user =
                json!({ "name": name, "password": format!("{name}s-secret"), "type": "user", "roles": [] });
            client.put(&format!("/_users/org.couchdb.user:{name}"), user).is(201);
            client.login(name, &format!("{name}s-secret"))
        })
    }
}

#[track_caller]
fn outcome(reply: Reply) -> String {
    reply.is(200);
    reply.header("x-cache").into()
}

fn with_cookie(client: &Client, name: &str) -> (Client, String) {
    let session =
        client.anonymous().post("/_session", json!({ "name": name, "password": format!("{name}s-secret") }));
    let cookie = session.header("set-cookie").split(';').next().unwrap();
    (client.anonymous().with("cookie", cookie), cookie.strip_prefix("AuthSession=").unwrap().into())
}

fn every_hit_is_revalidated() {
    let Setup { proxy: Proxy { client, .. }, link, .. } = &Setup::new();
    for path in ["/db/d00002", VIEW, "/db/_all_docs?limit=9"] {
        let (first, second) = (client.get(path), client.get(path));
        assert_eq!(first.text(), second.text());
        assert_eq!([outcome(first), outcome(second)], ["MISS", "REVALIDATED"], "{path}");
        client.anonymous().get(path).is(401);
    }
    assert!(link.requests("/d00002").iter().any(|head| head.contains("If-None-Match")));
    let rev =
        client.put("/db/d00002", json!({ "_rev": client.get("/db/d00002").is(200)["_rev"], "n": -1 })).rev();
    assert_eq!(client.get("/db/d00002").is(200)["_rev"], rev);
    assert_eq!(client.get(VIEW).is(200)["rows"][0]["key"], -1);
    assert_eq!([(); 2].map(|()| outcome(client.get("/db/_changes"))), ["MISS", "MISS"]);
}

fn chosen_views_are_stale_for_a_while_and_for_one_login() {
    // The time is raised, so that no slow machine sees the entry expire.
    let setup = Setup::with(&Proxy::conf("cache.conf").replace("200 10s", "200 1h"));
    setup.configure("chttpd_auth/x_auth_username", "X-Who");
    let client = &setup.proxy.client;
    let as_user = |name: &str| client.anonymous().with("x-who", name);
    let before = as_user("ann").get(REPORT).is(200);
    client.put("/db/new", json!({ "n": -1 })).is(201);
    let again = as_user("ann").get(REPORT);
    assert_eq!((again.json(), outcome(again)), (before, "HIT".into()));
    client.anonymous().get(REPORT).is(401);
    as_user("eve").get(REPORT).is(403);
    assert_eq!(as_user("bob").get(REPORT).is(200)["rows"][0]["key"], -1);
}

fn no_entry_is_shared_by_two_logins() {
    let setup = Setup::new();
    let [ann, bob] = setup.users();
    let (ann_by_cookie, bob_by_cookie) = (with_cookie(&ann, "ann").0, with_cookie(&bob, "bob").0);
    let by_proxy = |name| ann.anonymous().with("x-auth-couchdb-username", name);
    let in_a_browser = ann.with("origin", "http://app.test");
    for client in
        [&ann, &bob, &ann_by_cookie, &bob_by_cookie, &by_proxy("ann"), &by_proxy("bob"), &in_a_browser]
    {
        assert_eq!(outcome(client.get(VIEW)), "MISS");
    }
    // What only traces a request is no part of its login.
    let traced = ann.with("x-forwarded-for", "192.0.2.1").with("x-request-id", "7");
    assert_eq!([outcome(traced.get(VIEW)), outcome(by_proxy("bob").get(VIEW))], ["REVALIDATED"; 2]);
}

fn assert_each_gets_their_own(setup: &Setup) {
    let [ann, bob] = setup.users();
    let record = "/_users/org.couchdb.user:ann";
    for _ in 0..2 {
        assert_eq!([ann.get(GREETING).text(), bob.get(GREETING).text()], ["for ann", "for bob"]);
        ann.anonymous().get(GREETING).is(401);
        assert!(ann.get(record).is(200)["derived_key"].is_string());
        bob.get(record).is(404);
    }
    // With these, bob may read the record, but not all of it.
    setup.configure("chttpd_auth/users_db_public", "true");
    setup.configure("chttpd_auth/public_fields", "name");
    for client in [&ann, &bob, &ann.anonymous()] {
        let want = client.at(&setup.rig.nodes[0].client.base).get(record);
        let got = client.get(record);
        assert_eq!((got.status, got.text()), (want.status, want.text()));
    }
    assert_eq!([GREETING, record].map(|path| outcome(ann.get(path))), ["MISS"; 2]);
}

fn what_depends_on_the_user_is_never_stored() {
    assert_each_gets_their_own(&Setup::new());
}

fn a_key_without_the_login_leaks_nothing_either() {
    let setup = Setup::with(&Proxy::conf("cache.conf").replace("|$shard_login", ""));
    assert_each_gets_their_own(&setup);
    let client = &setup.proxy.client;
    assert_eq!([(); 2].map(|()| outcome(client.get("/db/d00002"))), ["MISS", "REVALIDATED"]);
}

fn no_credential_is_written_to_the_cache() {
    let setup = Setup::new();
    let [ann, _] = setup.users();
    let (by_cookie, cookie) = with_cookie(&ann, "ann");
    for client in [&setup.proxy.client, &by_cookie] {
        ["/db/d00002", VIEW, REPORT].into_iter().for_each(|path| drop(client.get(path).is(200)));
    }
    let stored = || -> Vec<String> {
        let files = std::fs::read_dir(setup.proxy.dir.join("cache")).unwrap().flatten();
        files.map(|file| String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into()).collect()
    };
    sectional_tests::wait("the replies are stored", || stored().len() >= 3);
    for file in stored() {
        assert!(!file.contains(&cookie) && !file.contains(&crate::ADMIN_LOGIN["Basic ".len()..]), "{file}");
    }
}
