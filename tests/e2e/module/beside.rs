//! The module beside other directives, as `docs/nginx.md` describes each.

use sectional_tests::{Behaviour, Proxy, Rig, wait};
use serde_json::json;

use super::uris::Setup;

sectional_tests::tests![
    rules_of_access_hold_for_both_routes,
    a_replaced_method_or_body_is_routed_as_what_is_sent,
    replies_pass_other_filters,
    a_replaced_method_is_not_sent_twice,
];

fn rules_of_access_hold_for_both_routes() {
    let setup = &mut Setup::with("");
    std::fs::write(setup.proxy.dir.join("passwords"), "guest:{PLAIN}guest\n").unwrap();
    setup.configure(
        "limit_req_zone $shard_db zone=dbs:1m rate=1r/m; set_real_ip_from 127.0.0.1; real_ip_header X-Real-IP;",
        &format!(
            r#"location /read/ {{ proxy_pass http://couch/shop/; PASS limit_except GET {{ deny all; }} }}
               location /write/ {{ proxy_pass http://couch/shop/; PASS limit_except GET {{ allow 10.0.0.1; deny all; }} }}
               location /if/ {{
                   proxy_pass http://couch$shard_uri; PASS
                   if ($shard_db = payroll) {{ return 403; }}
                   if ($arg_marked) {{ add_header X-Marked yes; }}
                   rewrite ^/if/alias/(.*)$ /if/shop/$1 last;
               }}
               location /guest/ {{
                   auth_basic guests; auth_basic_user_file passwords;
                   proxy_pass http://couch/shop/; PASS proxy_set_header Authorization "{}";
               }}
               location /rate/ {{ limit_req zone=dbs; limit_req_status 429; proxy_pass http://couch; PASS }}
               location /small/ {{ shard_map /etc/sectional/shards.json; proxy_pass http://couch; client_max_body_size 10; }}
               location /wrong/ {{ PASS uwsgi_pass couch; }}"#,
            crate::ADMIN_LOGIN
        ),
    );
    let client = &setup.client;
    for route in ["d00000", "_all_docs"] {
        client.get(&format!("/read/{route}")).is(200);
        assert_eq!(client.post(&format!("/read/{route}"), json!({})).is(403)["error"], "forbidden");
        assert_eq!(client.get(&format!("/if/payroll/{route}")).is(403)["error"], "forbidden");
        assert_eq!(client.get(&format!("/if/shop/{route}?marked=1")).header("x-marked"), "yes");
        client.get(&format!("/if/alias/{route}")).is(200);
        client.login("guest", "guest").get(&format!("/guest/{route}")).is(200);
        assert_eq!(client.anonymous().get(&format!("/guest/{route}")).is(401)["error"], "unauthorized");
    }
    client.put("/write/new", json!({})).is(403);
    client.with("x-real-ip", "10.0.0.1").put("/write/new", json!({})).is(201);
    client.get("/shop/new").is(200);
    client.get("/rate/shop/d00000").is(200);
    client.get("/rate/payroll/d00000").is(200);
    assert_eq!(client.get("/rate/shop/_all_docs").is(429)["error"], "too_many_requests");
    assert_eq!(client.put("/small/shop/big", json!({ "text": "too long" })).is(413)["error"], "too_large");
    assert_eq!(client.get("/wrong/shop/d00000").status, 500);
    assert!(setup.proxy.log("nginx.log").contains("no \"proxy_pass\""));
}

fn a_replaced_method_or_body_is_routed_as_what_is_sent() {
    let Setup { client, .. } = &Setup::with(
        r#"location = /found {
               proxy_pass http://couch/shop/_find; PASS
               proxy_method POST; proxy_set_body '{"selector":{"of":"/shop"}}';
           }
           location /touch/ { proxy_pass http://couch/shop/; PASS proxy_method PUT; proxy_set_body '{}'; }
           location /fixed/ { proxy_pass http://couch/shop/; PASS proxy_set_body '{"_id":"other"}'; }
           location /streamed/ { proxy_pass http://couch/shop/; PASS proxy_request_buffering off; }"#,
    );
    wait("documents are reached directly", || client.get("/streamed/d00000").header("x-route") == "direct");
    assert_eq!(client.get("/found").is(200)["docs"][0]["_id"], "d00000");
    client.send("PUT", "/streamed/film/a.mp4?w=1", &vec![7; 1 << 20]).is(201);
    for reply in [client.get("/touch/touched"), client.put("/fixed/named?w=1", json!({}))] {
        assert_eq!((reply.status, reply.header("x-route")), (201, "sidecar"), "{}", reply.text());
    }
    for id in ["touched", "named", "film"] {
        assert_eq!(client.get(&format!("/shop/{id}")).is(200)["_id"], id);
    }
}

fn replies_pass_other_filters() {
    let Setup { client, .. } = &Setup::with(
        r#"location /sub/ { proxy_pass http://couch/shop/; PASS sub_filter_types application/json; sub_filter d00000 first; }
           location /plain/ { proxy_pass http://couch/shop/; PASS proxy_buffering off; proxy_hide_header ETag; }
           location /kind/ { proxy_pass http://couch/shop/; PASS proxy_intercept_errors on; error_page 404 = /shop/d00000; }
           location /sliced/ { proxy_pass http://couch/shop/; PASS slice 64k; proxy_set_header Range $slice_range; }"#,
    );
    assert_eq!(client.get("/sub/d00000").is(200)["_id"], "first");
    assert_eq!(client.get("/sub/_all_docs").is(200)["rows"][0]["id"], "first");
    let plain = client.get("/plain/d00000");
    assert_eq!((&plain.is(200)["of"], plain.header("etag")), (&json!("/shop"), ""));
    assert_eq!(client.get("/kind/absent").is(200)["_id"], "d00000");
    let film = Vec::from_iter((0..300_000).map(|at: u32| (at % 251) as u8));
    client.with("content-type", "video/mp4").send("PUT", "/shop/a%2Fb/film", &film).is(201);
    assert!(client.get("/sliced/a%2Fb/film").body == film);

    let show = "function () { return {code: 302, headers: {Location: '/login'}}; }";
    let away = "function () { return {code: 302, headers: {Location: '//cdn.test/x'}}; }";
    client.put("/shop/_design/d", json!({ "shows": { "here": show, "away": away } })).is(201);
    assert_eq!(client.get("/plain/_design/d/_show/here").header("location"), "/login");
    assert_eq!(client.get("/plain/_design/d/_show/away").header("location"), "//cdn.test/x");
}

fn a_replaced_method_is_not_sent_twice() {
    let rig = Rig::new(1);
    let mut proxy = rig.proxy(1, "--q 1");
    proxy.client.create("/db");
    let link = sectional_tests::Link::to(proxy.sidecar_address.rsplit(':').next().unwrap().parse().unwrap());
    proxy.sidecar_address = link.url["http://".len()..].into();
    proxy.start_nginx(
        &Proxy::conf("minimal.conf").replace("location / {", "location / { proxy_method DELETE;"),
    );
    proxy.client.get("/db/first").is(404);
    link.set(Behaviour::BreakAfter("/db/doc".into(), 0));
    proxy.client.get("/db/doc").is(502);
    assert_eq!(link.requests("/db/doc").len(), 1);
}
