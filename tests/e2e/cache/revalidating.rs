//! Configs whose key lacks `$shard_cache_key`: never stale unless told to be, and never another login's.

use sectional_tests::{Proxy, wait};
use serde_json::json;

use super::{REPORT, Setup, VIEW, assert_each_gets_their_own, outcome, with_cookie};

sectional_tests::tests![
    every_hit_is_revalidated,
    chosen_views_are_stale_for_a_while_and_for_one_login,
    no_entry_is_shared_by_two_logins,
    what_depends_on_the_user_is_never_stored,
    a_key_without_the_login_leaks_nothing_either,
];

const CONF: &str = include_str!("revalidating.conf");

fn every_hit_is_revalidated() {
    let Setup { proxy: Proxy { client, .. }, link, .. } = &Setup::with(CONF);
    for path in ["/db/d00002", VIEW, "/db/_all_docs?limit=9"] {
        let (first, second) = (client.get(path), client.get(path));
        assert_eq!(first.text(), second.text());
        assert_eq!([outcome(first), outcome(second)], ["MISS", "REVALIDATED"], "{path}");
        client.anonymous().get(path).is(401);
    }
    wait("the node is asked only whether it has changed", || {
        client.get("/db/d00002").is(200);
        link.requests("/d00002").iter().any(|head| head.contains("If-None-Match"))
    });
    let rev =
        client.put("/db/d00002", json!({ "_rev": client.get("/db/d00002").is(200)["_rev"], "n": -1 })).rev();
    assert_eq!(client.get("/db/d00002").is(200)["_rev"], rev);
    assert_eq!(client.get(VIEW).is(200)["rows"][0]["key"], -1);
    assert_eq!([(); 2].map(|()| outcome(client.get("/db/_changes"))), ["MISS", "MISS"]);
}

fn chosen_views_are_stale_for_a_while_and_for_one_login() {
    [CONF, &Proxy::conf("cache.conf")].into_iter().for_each(assert_stale_for_one_login);
}

fn assert_stale_for_one_login(conf: &str) {
    // The time is raised, so that no slow machine sees the entry expire.
    let setup = Setup::with(&conf.replace("200 10s", "200 1h"));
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
    let setup = Setup::with(CONF);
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

fn what_depends_on_the_user_is_never_stored() {
    assert_each_gets_their_own(&Setup::with(CONF));
}

fn a_key_without_the_login_leaks_nothing_either() {
    let setup = Setup::with(&CONF.replace("|$shard_login", ""));
    assert_each_gets_their_own(&setup);
    let client = &setup.proxy.client;
    assert_eq!([(); 2].map(|()| outcome(client.get("/db/d00002"))), ["MISS", "REVALIDATED"]);
}
