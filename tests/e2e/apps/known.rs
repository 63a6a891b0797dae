//! The kinds of requests that well-known applications make as they set up and run. `docs/applications.md` reports on these.

use sectional_tests::{ADMIN, Pair, Rig};
use serde_json::{Value, json};

use super::functions::same;
use super::{CONFIG, user};
use crate::Bench;

sectional_tests::tests![obsidian_livesync, openwhisk, the_npm_registrys_couchapp, hyperledger_fabric];

fn obsidian_livesync() {
    let rig = Rig::new(2);
    let proxy = &rig.proxy(2, "--q 2 --n 2");
    let client = &proxy.client;
    let setup = json!({
        "action": "enable_single_node", "username": ADMIN.0, "password": ADMIN.1,
        "bind_address": "0.0.0.0", "port": 5984, "singlenode": true,
    });
    client.anonymous().post("/_cluster_setup", setup.clone()).is(401);
    client.post("/_cluster_setup", setup).is(201);
    let settings = [
        ("chttpd/require_valid_user", "true"),
        ("chttpd_auth/require_valid_user", "true"),
        ("httpd/WWW-Authenticate", "Basic realm=\"couchdb\""),
        ("chttpd/enable_cors", "true"),
        ("chttpd/max_http_request_size", "4294967296"),
        ("couchdb/max_document_size", "50000000"),
        ("cors/credentials", "true"),
        ("cors/origins", "app://obsidian.md,capacitor://localhost"),
    ];
    for (name, value) in settings {
        client.put(&format!("/_node/nonode@nohost/_config/{name}"), value.into()).is(200);
        // The plug-in checks its settings by reading all of them.
        assert_eq!(client.get(CONFIG).is(200).pointer(&format!("/{name}")), Some(&value.into()));
        assert!(rig.nodes.iter().all(|node| node.setting(name) == value), "{name}");
    }
    let app = client.with("origin", "app://obsidian.md");
    let preflight = app.anonymous().with("access-control-request-method", "POST").send(
        "OPTIONS",
        "/vault/_bulk_docs",
        b"",
    );
    app.create("/vault");
    let written = app.post(
        "/vault/_bulk_docs",
        json!({ "new_edits": false, "docs": [{ "_id": "h:+1", "_rev": "1-ab", "type": "leaf" }] }),
    );
    let feed = app
        .post("/vault/_changes?filter=_selector&style=all_docs", json!({ "selector": { "type": "leaf" } }));
    assert_eq!(feed.is(200)["results"][0]["id"], "h:+1");
    let refused = app.anonymous().get("/");
    for (reply, status) in [(&preflight, 204), (&written, 201), (&feed, 200), (&refused, 401)] {
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (status, "app://obsidian.md")
        );
    }
    assert_eq!(refused.header("www-authenticate"), "Basic realm=\"couchdb\"");
}

fn openwhisk() {
    let rig = Rig::new(2);
    let proxy = &rig.proxy(2, "--q 2 --n 2");
    let client = &proxy.client;
    assert_eq!(client.get("/_cluster_setup").is(200)["state"], "cluster_finished");
    client.delete("/_replicator").is(200);
    let needs = "/_cluster_setup?ensure_dbs_exist=%5B%22_replicator%22%5D";
    assert_eq!(client.get(needs).is(200)["state"], "cluster_enabled");
    for (step, status) in [
        (
            json!({ "action": "enable_cluster", "bind_address": "0.0.0.0", "username": "whisk", "password": "pw", "node_count": "2" }),
            201,
        ),
        (json!({ "action": "add_node", "host": "127.0.0.1", "port": rig.nodes[1].port }), 201),
        (json!({ "action": "add_node", "host": "127.0.0.1", "port": 1 }), 400),
        (json!({ "action": "finish_cluster" }), 201),
        (json!({ "action": "enable_single_node" }), 201),
        (json!({}), 400),
    ] {
        client.post("/_cluster_setup", step).is(status);
    }
    assert_eq!(client.get(needs).is(200)["state"], "cluster_finished");

    let whisk = client.login("whisk", "pw");
    whisk.create("/whisks");
    whisk.fill("/whisks", "guest/action", 60);
    let view = json!({
        "map": "function (doc) { emit(['guest', doc.n], doc._id + ' '.repeat(200)) }",
        "reduce": "function (keys, values, again) { return again ? [].concat.apply([], values) : values }",
    });
    whisk.put("/whisks/_design/whisks.v2", json!({ "views": { "actions": view } })).is(201);
    // Such a reduce does not shrink its input, so OpenWhisk turns the limit off.
    whisk.put("/_node/couchdb@couchdb0/_config/query_server_config/reduce_limit", "false".into()).is(200);
    let reduced = whisk.get("/whisks/_design/whisks.v2/_view/actions?group_level=1").is(200);
    assert_eq!(reduced["rows"][0]["value"].as_array().unwrap().len(), 60);
}

fn the_npm_registrys_couchapp() {
    let Bench { pair, .. } = &Bench::new();
    pair.ok("PUT", &format!("{CONFIG}/httpd/secure_rewrites"), "false".into());
    let app = json!({
        "_id": "_design/app",
        "latest": "module.exports = function (doc) { return Object.keys(doc.versions).sort().pop() }",
        "rewrites": [
            { "from": "/_session", "to": "../../../_session", "method": "GET" },
            { "from": "/-/all", "to": "_list/index/all", "method": "GET" },
            { "from": "/:pkg/-/:file", "to": "../../:pkg/:file", "method": "GET" },
            { "from": "/:pkg/-/:file/-rev/:rev", "to": "../../:pkg/:file", "method": "PUT" },
            { "from": "/:pkg", "to": "/_show/package/:pkg", "method": "GET" },
            { "from": "/:pkg/:version", "to": "_update/package/:pkg", "method": "PUT" },
        ],
        "views": { "all": { "map": "function (doc) { emit(doc._id, doc) }" } },
        "lists": { "index": "function () { var all = {}, row; while (row = getRow()) all[row.key] = require('latest')(row.value); send(toJSON(all)) }" },
        "shows": { "package": "function (doc, req) { var latest = require('latest')(doc); return {headers: {'Content-Type': 'application/json'}, \
            body: toJSON({by: doc.by, tarball: 'http://' + req.headers.Host + '/' + req.path[0] + '/' + doc._id + '/-/' + latest + '.tgz'})} }" },
        "updates": { "package": "function (doc, req) { doc = doc || {_id: req.id, versions: {}, by: req.userCtx.name}; \
            doc.versions[req.query.version] = JSON.parse(req.body); return [doc, toJSON({ok: 'added'})] }" },
        "validate_doc_update": "function (doc, old, user) { if (doc.by != user.name) throw {forbidden: 'not a maintainer'} }",
    });
    pair.database("/registry", "", vec![app]);
    pair.ok("PUT", "/registry/_security", json!({}));
    let [ann, eve] =
        ["ann", "eve"].map(|name| pair.both(|client| user(client, name).with("host", "registry.test")));
    let base = "/registry/_design/app/_rewrite";
    for path in ["left-pad/1.0.0", "left-pad/1.1.0", "%40ann%2Fscoped/0.1.0"] {
        same(&ann, "PUT", &format!("{base}/{path}"), r#"{"main":"index.js"}"#, 201);
    }
    same(&eve, "PUT", &format!("{base}/left-pad/6.6.6"), "{}", 403);
    for client in [&ann.reference, &ann.cluster] {
        let rev = client.get("/registry/left-pad").is(200)["_rev"].take();
        let upload = client.with("content-type", "application/octet-stream");
        upload
            .send("PUT", &format!("{base}/left-pad/-/1.1.0.tgz/-rev/{}", rev.as_str().unwrap()), b"tar")
            .is(201);
    }
    for (path, status) in [
        ("left-pad", 200),
        ("%40ann%2Fscoped", 200),
        ("none", 404),
        ("left-pad/-/1.1.0.tgz", 200),
        ("-/all", 200),
    ] {
        same(&eve, "GET", &format!("{base}/{path}"), "", status);
    }
    assert_eq!(eve.get(&format!("{base}/_session"))["userCtx"]["name"], "eve");
}

fn hyperledger_fabric() {
    let Bench { pair, proxy, .. } = &Bench::new();
    // Composite keys have a NUL before, between and after their parts.
    let ids = ["red", "blue", "green"].map(|colour| format!("\0colour\0{colour}\0"));
    let db = &format!("/channel_{}$$pprivate", "c".repeat(220));
    pair.database(
        db,
        "",
        ids.iter().map(|id| json!({ "_id": id, "~version": "CgMBAgA=", "size": id.len() })).collect(),
    );
    pair.ok("POST", &format!("{db}/_all_docs?include_docs=true"), json!({ "keys": ids }));
    let range =
        sectional_tests::query(&json!({ "startkey": "\0colour\0", "endkey": "\0colour\0\u{10ffff}" }));
    assert_eq!(pair.get(&format!("{db}/_all_docs{range}"))["rows"].as_array().unwrap().len(), 3);
    pair.ok("POST", &format!("{db}/_find"), json!({ "selector": { "size": { "$gt": 12 } } }));

    let path = &format!("{db}/%00colour%00red%00");
    assert_eq!(proxy.client.get(path).status, 400, "nginx refuses a NUL in a path");
    let sidecar =
        Pair { cluster: proxy.client.at(&format!("http://{}", proxy.sidecar_address)), ..pair.clone() };
    let rev = sidecar.get(&format!("{path}?attachments=true"))["_rev"].take();
    let rev = sidecar.ok("PUT", path, json!({ "_rev": rev, "size": 1 }))["rev"].take();
    sidecar.ok("DELETE", &format!("{path}?rev={}", rev.as_str().unwrap()), Value::Null);
    proxy.ok(&["verify", &db[1..]]);
}
