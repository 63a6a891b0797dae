//! Requests are routed by the URI that nginx would send, and ids keep their escapes.

use sectional_tests::{Client, Proxy, Rig, encode, wait};
use serde_json::json;

sectional_tests::tests![
    one_database_is_published_and_no_other,
    ids_stay_exact_however_the_path_is_changed,
    subrequests_and_redirects_reach_what_they_name,
    only_requests_for_the_cluster_are_judged,
];

/// With `/shop` and `/payroll`, which each have the document `d00000`.
pub struct Setup {
    pub proxy: Proxy,
    pub client: Client,
    pub rig: Rig,
}

impl Setup {
    /// `minimal.conf` with more lines in its server. `PASS` in them stands for the map and the proxy settings.
    pub fn with(lines: &str) -> Setup {
        let rig = Rig::new(1);
        let proxy = rig.proxy(1, "--q 2");
        for db in ["/shop", "/payroll"] {
            proxy.client.create(db);
            proxy.client.put(&format!("{db}/d00000"), json!({ "of": db })).is(201);
        }
        let mut setup = Setup { client: proxy.client.clone(), proxy, rig };
        setup.configure("", lines);
        setup
    }

    pub fn configure(&mut self, in_http: &str, in_server: &str) {
        let pass = "shard_map /etc/sectional/shards.json; include sectional-proxy.conf; \
                    add_header X-Route $shard_route; add_header X-Db $shard_db;";
        let conf = Proxy::conf("minimal.conf")
            .replace("location / {", &format!("{}\nlocation / {{", in_server.replace("PASS", pass)))
            .replace("    server {", &format!("{in_http}\n    server {{"));
        self.proxy.start_nginx(&conf);
    }
}

fn one_database_is_published_and_no_other() {
    let Setup { client, proxy, .. } = &Setup::with(
        r"location /app/ { proxy_pass http://couch/shop/; PASS }
          location /shop/ { proxy_pass http://couch/shop/; PASS }
          location /own/ { proxy_pass http://couch/shop$shard_uri; PASS }
          location /moved/ { rewrite ^/moved/(.*)$ /shop/$1 break; proxy_pass http://couch; PASS }
          location ~ ^/caught/(.*)$ { proxy_pass http://couch/shop/$1$is_args$args; PASS }
          location ~ ^/same/(.*)$ { proxy_pass http://couch/same/$1; PASS }
          location = /health { proxy_pass http://couch/_up; PASS }",
    );
    for (at, place) in ["/app", "/shop", "/own", "/moved", "/caught"].into_iter().enumerate() {
        let document = format!("{place}/d00000");
        wait("it is read from the node", || client.get(&document).header("x-route") == "direct");
        let reply = client.get(&document);
        assert_eq!((&reply.is(200)["of"], reply.header("x-db")), (&json!("/shop"), "shop"), "{place}");
        assert_eq!(client.get(&format!("{place}/")).is(200)["db_name"], "shop");
        assert_eq!(client.get(&format!("{place}/_all_docs?limit=1")).is(200)["rows"][0]["id"], "d00000");
        for other in ["payroll/d00000", "_all_dbs", "x%2F..%2Fpayroll/d00000"] {
            let reply = client.get(&format!("{place}/{other}"));
            assert!(matches!(reply.status, 400 | 404), "{place}/{other}: {}", reply.text());
        }
        let expected = format!("{}{place}/new{at}", client.base);
        assert_eq!(client.put(&format!("{place}/new{at}"), json!({})).header("location"), expected);
        let posted = client.post(&format!("{place}/"), json!({ "_id": format!("new{at}p") }));
        assert_eq!(posted.header("location"), expected + "p");
        for no_id in ["%2F", "%2E", "x/%2E%2E"] {
            assert_ne!(client.delete(&format!("{place}/{no_id}")).status, 200, "{place}/{no_id}");
        }
    }
    assert_eq!(client.get("/health").is(200)["status"], "ok");

    // The client cannot make the published name the start of another's.
    client.at(&format!("http://{}", proxy.sidecar_address)).create("/same%2Fsecret");
    client.get("/same%2Fsecret").is(400);
    // A path that has no `$shard_uri` does not leave the database's own.
    client.delete("/x/../own/d00000").is(400);
    client.get("/app/").is(200);
}

fn ids_stay_exact_however_the_path_is_changed() {
    let Setup { client, .. } = &Setup::with(
        r"rewrite ^/old/(.*)$ /shop/$1;
          location /app/ { proxy_pass http://couch/shop/; PASS }
          location /all/ { proxy_pass http://couch/; PASS }
          location /own/ { proxy_pass http://couch/shop$shard_uri; PASS }
          location /moved/ { rewrite ^/moved/(.*)$ /shop/$1 break; proxy_pass http://couch$shard_uri; PASS }
          location /couch/ { rewrite ^/couch/(.*)$ /$1 break; proxy_pass http://couch$shard_uri; PASS }
          location /raw/ { rewrite ^ $request_uri; rewrite ^/raw/(.*) /$1 break; proxy_pass http://couch$uri; PASS }
          location /args/ { set $args conflicts=true; proxy_pass http://couch; PASS }
          location ~ ^/caught/(.*)$ { proxy_pass http://couch/shop/$1$is_args$args; PASS }
          location /piece/ { rewrite ^/piece/user-(.*)$ /shop/$1 break; proxy_pass http://couch; PASS }",
    );
    let places =
        ["/old", "/app", "/all/shop", "/own", "/moved", "/couch/shop", "/raw/shop", "/args/shop", "/caught"];
    for id in
        ["a/b", "a+b", "a b", "100%", "%41", "what?", "#", "é", "http://x.test/y", "a/../b", "/a/", "a\r\nb"]
    {
        let rev = client.put(&format!("/shop/{}", encode(id)), json!({})).rev();
        client.send("PUT", &format!("/shop/{}/x%2By?rev={rev}", encode(id)), b"hello").is(201);
        for place in places {
            let path = format!("{place}/{}", encode(id));
            // nginx's own patterns do not match across a line's end.
            if id.contains('\n') && !matches!(place, "/app" | "/all/shop" | "/own" | "/args/shop") {
                continue;
            }
            assert_eq!(client.get(&path).is(200)["_id"], id, "{path}");
            assert_eq!(client.get(&format!("{path}?r=2")).is(200)["_id"], id, "{path}");
            assert_eq!(client.get(&format!("{path}/x%2By")).text(), "hello", "{path}");
        }
    }
    client.create("/team%2Fdb");
    for place in ["/all", "/couch", "/raw", "/args"] {
        assert_eq!(client.get(&format!("{place}/team%2Fdb")).is(200)["db_name"], "team/db");
    }
    client.get("/piece/user-d00000").is(200);
    assert!(client.get("/piece/user-a%2Bb").is(400)["reason"].as_str().unwrap().contains("exact"));
}

fn subrequests_and_redirects_reach_what_they_name() {
    let setup = &mut Setup::with("");
    let old = setup.rig.nodes[0].client.clone();
    let application = format!("unix:{}", setup.proxy.dir.join("app.sock").display());
    setup.configure(
        &format!("server {{ listen {application}; add_header X-Accel-Redirect /files/shop/a%2Fb/page; return 200; }}"),
        &format!(
            r#"location /old/ {{ mirror /mirror; proxy_pass {}/; }}
               location = /mirror {{ internal; rewrite ^ $request_uri; rewrite ^/old(.*) $1 break; proxy_pass http://couch$uri; PASS }}
               location /tried/ {{ mirror /same; proxy_pass {}; }}
               location = /same {{ internal; proxy_pass http://couch$request_uri; PASS }}
               location /members/ {{ auth_request /auth; empty_gif; }}
               location = /auth {{
                   internal; proxy_pass http://couch/_session?basic=true; PASS
                   proxy_pass_request_body off; proxy_set_header Content-Length "";
               }}
               location /download/ {{ proxy_pass http://{application}; }}
               location /files/ {{ internal; proxy_pass http://couch$shard_uri; PASS }}
               location /gone/ {{ error_page 404 /files/shop/d00000/page; return 404; }}
               location /lost/ {{ error_page 404 /files/shop/d00000/absent; return 404; }}"#,
            old.base, old.base
        ),
    );
    let client = &setup.client;
    let page = "x".repeat(200_000);
    let html = client.with("content-type", "text/html");
    html.send("PUT", "/shop/a%2Fb/page", b"the file").is(201);
    let rev = client.get("/shop/d00000").is(200)["_rev"].as_str().unwrap().to_string();
    html.send("PUT", &format!("/shop/d00000/page?rev={rev}"), page.as_bytes()).is(201);

    for (asked, db) in [("/old/copied", "copied"), ("/tried/", "tried")] {
        client.put(asked, json!(null)).is(201);
        wait("the database is mirrored", || client.get("/_all_dbs").text().contains(db));
    }
    client.put("/old/copied/a%2Bb", json!({})).is(201);
    client.post("/old/copied/_bulk_docs", json!({ "docs": [{ "_id": "bulk" }] })).is(201);
    wait("the writes are mirrored", || {
        ["a%2Bb", "bulk"].iter().all(|id| client.get(&format!("/copied/{id}")).status == 200)
    });
    assert_eq!(
        client.get("/_all_dbs").is(200),
        json!(["_replicator", "_users", "copied", "payroll", "shop", "tried"])
    );

    assert_eq!(client.get("/members/a%2Fb").status, 200);
    assert_eq!(client.anonymous().get("/members/a%2Fb").status, 401);
    assert_eq!(client.get("/download/1").text(), "the file");
    let gone = client.get("/gone/x");
    assert!(gone.status == 404 && gone.header("content-type") == "text/html" && gone.text() == page);
    assert_eq!(client.get("/lost/x").is(404)["error"], "not_found");
}

fn only_requests_for_the_cluster_are_judged() {
    let setup = &mut Setup::with("");
    let (node, files) = (setup.rig.nodes[0].client.base.clone(), setup.proxy.dir.join("www"));
    std::fs::create_dir_all(files.join(".well-known/acme-challenge")).unwrap();
    for file in ["robots.txt", "App.js", ".well-known/acme-challenge/Token"] {
        std::fs::write(files.join(file), file).unwrap();
    }
    setup.configure(
        &format!("map $http_x_old $backend {{ 1 {}; default couch; }}", &node["http://".len()..]),
        &format!(
            r"shard_map /etc/sectional/shards.json;
              root www;
              location = /robots.txt {{ }}
              location /.well-known/ {{ }}
              location ~ \.js$ {{ try_files $uri @couch; }}
              location @couch {{ proxy_pass http://couch$shard_uri; include sectional-proxy.conf; }}
              location /Node/ {{ proxy_pass {node}/; }}
              location /_node/ {{ proxy_pass http://$backend$request_uri; }}
              location /couch/ {{
                  proxy_pass http://couch$shard_uri; PASS
                  location /couch/payroll {{ deny all; }}
                  location /couch/static/ {{ }}
              }}"
        ),
    );
    let check = |client: &Client| {
        for file in ["robots.txt", "App.js", ".well-known/acme-challenge/Token"] {
            assert_eq!(client.get(&format!("/{file}")).text(), file);
        }
        for absent in ["/.well-known/absent", "/couch/static/absent"] {
            let reply = client.get(absent);
            assert_eq!((reply.status, reply.header("content-type")), (404, "text/html"), "{absent}");
        }
        assert!(client.get("/Node/").is(200)["sectional"].is_null());
        client.with("x-old", "1").get("/_node/_local/_system").is(200);
        assert_eq!(client.get("/couch/payroll/d00000").is(403)["error"], "forbidden");
    };
    check(&setup.client);
    assert_eq!(setup.client.get("/shop/absent.js").is(404)["reason"], "missing");
    setup.client.get("/_node/_local/_config/couchdb").is(200);
    setup.proxy.kill_sidecar();
    wait("the cluster is out of reach", || {
        setup.client.get("/_node/_local/_config").json()["error"] == "service_unavailable"
    });
    check(&setup.client);
}
