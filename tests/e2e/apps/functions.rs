//! `_show`, `_update`, `_list` and `_rewrite`, beside one server.

use std::io::Read;

use sectional_tests::{Pair, Rig};
use serde_json::{Value, json};

use super::{CONFIG, user};
use crate::Bench;

sectional_tests::tests![
    functions_see_and_answer_what_they_would_on_one_server,
    rewrites_lead_where_they_would_on_one_server,
    a_list_streams_and_is_held_to_its_limits,
];

/// Compares the status, the headers that a function decides, and the body as text. Of an error only its name counts.
#[track_caller]
pub fn same(pair: &Pair, method: &str, path: &str, body: &str, status: u16) {
    let [want, got] = [&pair.reference, &pair.cluster].map(|client| {
        let reply = client.send(method, path, body.as_bytes());
        if let Some(error) = reply.json().get("error") {
            return (reply.status, error.to_string());
        }
        let headers = ["content-type", "content-security-policy", "x-own", "x-couch-id"];
        (reply.status, format!("{:?} {}", headers.map(|name| reply.header(name)), reply.text().trim_end()))
    });
    assert_eq!((&got, want.0), (&want, status), "{method} {path}");
}

fn documents(design: Value) -> Vec<Value> {
    (0..40).map(|n| json!({ "_id": format!("d{n:02}"), "n": n % 7 })).chain([design]).collect()
}

fn functions_see_and_answer_what_they_would_on_one_server() {
    let Bench { pair, proxy, .. } = &Bench::new();
    let echo = "{db: req.info.db_name, count: req.info.doc_count, user: req.userCtx, id: req.id, method: req.method, \
        path: req.path, asked: req.requested_path, raw: req.raw_path, query: req.query, body: req.body, form: req.form, \
        cookie: req.cookie, host: req.headers.Host, own: req.headers['X-Own'], login: req.headers.Authorization, \
        peer: req.peer, security: req.secObj, uuid: req.uuid.length}";
    let design = json!({
        "_id": "_design/f",
        "lib": { "wrap": "var mark = require('./mark'); exports.wrap = function (text) { return mark + text + mark }", "mark": "module.exports = '*'" },
        "views": { "n": { "map": "function (doc) { emit(doc.n, 1) }", "reduce": "function (k, v) { return sum(v) }" } },
        "shows": {
            "echo": format!("function (doc, req) {{ return {{json: [doc, {echo}]}} }}"),
            "typed": "function (doc) { provides('html', function () { send('<p>'); return doc._id }); \
                registerType('own', 'text/x-own'); provides('own', function () { return require('lib/wrap').wrap(doc._id) }) }",
            "bytes": "function () { return {code: 203, base64: 'AAEC', headers: {'X-Own': 'a'}} }",
            "throws": "function (doc, req) { throw JSON.parse(req.query.what) }",
            "locale": "function (doc) { return (1000).toLocaleString() }",
        },
        "updates": {
            "echo": format!("function (doc, req) {{ return [null, {{json: [doc, {echo}]}}] }}"),
            "make": "function (doc, req) { return [{_id: req.query.id || req.uuid, made: req.body}, 'made'] }",
            "count": "function (doc) { doc.n++; doc._deleted = doc.n > 3; return [doc, {code: 200, body: '' + doc.n}] }",
            "nameless": "function () { return [{}, ''] }",
        },
        "lists": {
            "csv": "function (head) { start({headers: {'Content-Type': 'text/csv'}}); send(toJSON(head)); var row; \
                while (row = getRow()) send(toJSON(row) + '\\n'); return this._id }",
            "first": "function () { var row = getRow(); start({code: 202, headers: {'X-Own': 'late'}}); return row ? row.id : 'none' }",
            "typed": "function () { provides('xml', function () { send('<a>'); while (getRow()) send('<b/>'); return '</a>' }) }",
            "echo": format!("function (head, req) {{ var seen = {echo}; delete seen.body; return toJSON(seen) }}"),
            "throws": "function () { throw ['error', 'forbidden', 'no'] }",
        },
        "validate_doc_update": "function (doc) { if (doc.made === 'bad') throw {forbidden: 'bad'} }",
    });
    pair.database("/f%2Fdb", "", documents(design));
    pair.ok("PUT", "/f%2Fdb/_security", json!({ "members": { "names": ["ann"] } }));
    let pair = &pair
        .both(|client| client.with("host", "shop.test:8080").with("x-own", "b").with("cookie", "a=1; b=2"));
    let check = |pair: &Pair, method, path: &str, body, status| {
        same(pair, method, &format!("/f%2Fdb/_design/f/{path}"), body, status)
    };
    for (method, path, body, status) in [
        ("GET", "_show/echo", "", 200),
        ("GET", "_show/echo/d01?key=%5B1%5D&w=wide&a=1&a=2", "", 200),
        ("POST", "_show/echo/no/such", "text", 200),
        ("GET", "_show/bytes", "", 203),
        ("GET", "_show/typed/d01?format=own", "", 200),
        ("GET", "_show/typed/d01", "", 406),
        ("GET", "_show/typed/none?format=own", "", 404),
        ("GET", "_show/none", "", 404),
        ("GET", "_show/locale", "", 200),
        ("GET", "_show/throws?what=%22text%22", "", 500),
        ("GET", "_show/throws?what=%7B%22error%22:%22forbidden%22,%22reason%22:%22no%22%7D", "", 403),
        ("PUT", "_update/echo/d02", "{}", 200),
        ("POST", "_update/make?id=a%2Fb", "good", 201),
        ("POST", "_update/make?id=a%2Fb", "again", 409),
        ("POST", "_update/make", "bad", 403),
        ("POST", "_update/make?id=_local/kept", "good", 201),
        ("POST", "_update/nameless", "", 400),
        ("PUT", "_update/count/d02", "", 200),
        ("PUT", "_update/count/d02", "", 200),
        ("GET", "_show/echo/d02", "", 200),
        ("GET", "_list/csv/n?reduce=false&startkey=2&skip=1&limit=9&include_docs=true", "", 200),
        ("GET", "_list/csv/f/n?group=true", "", 200),
        ("GET", "_list/csv/_all_docs?limit=3&descending=true", "", 200),
        ("POST", "_list/csv/n?group=true", r#"{"keys":[5,1]}"#, 200),
        ("GET", "_list/first/n?reduce=false", "", 202),
        ("GET", "_list/first/n?reduce=false&key=99", "", 202),
        ("GET", "_list/typed/n?format=xml&group=true", "", 200),
        ("GET", "_list/echo/n?x=1", "", 200),
        ("GET", "_list/throws/n", "", 403),
        ("GET", "_list/csv/n?limit=x", "", 400),
        ("GET", "_list/csv/none", "", 404),
        ("GET", "_list/none/n", "", 404),
        ("GET", "_list/csv", "", 404),
    ] {
        check(pair, method, path, body, status);
    }
    for accept in ["text/html", "text/x-own, */*", "*/*"] {
        check(&pair.both(|client| client.with("accept", accept)), "GET", "_show/typed/d01", "", 200);
    }
    let form =
        pair.both(|client| user(client, "ann").with("content-type", "application/x-www-form-urlencoded"));
    check(&form, "POST", "_update/echo", "a=b+c&d=%26", 200);
    for path in ["_show/echo/d01", "_list/csv/n", "_update/echo"] {
        check(&pair.both(|client| user(client, "eve")), "POST", path, "{}", 403);
    }

    let client = &proxy.client;
    // CouchDB 3.3 answers 500 here.
    client.get("/f%2Fdb/_design/f/_update/echo").is(405);
    let made = client.send("POST", "/f%2Fdb/_design/f/_update/make", b"with no id");
    let stored = client.get(&format!("/f%2Fdb/{}", made.header("x-couch-id"))).is(200);
    assert_eq!((made.status, &stored["_rev"]), (201, &made.header("x-couch-update-newrev").into()));
    let shown = client.get("/f%2Fdb/_design/f/_show/echo/d04");
    let again = client.with("if-none-match", shown.header("etag"));
    again.get("/f%2Fdb/_design/f/_show/echo/d04").is(304);
    client.put("/f%2Fdb/_design/f/_update/count/d04", Value::Null).is(200);
    again.get("/f%2Fdb/_design/f/_show/echo/d04").is(200);
    proxy.ok(&["verify", "f/db"]);
}

fn rewrites_lead_where_they_would_on_one_server() {
    let Bench { pair, .. } = &Bench::new();
    let design = json!({
        "_id": "_design/r",
        "views": { "n": { "map": "function (doc) { emit([doc.n, doc._id], null) }" } },
        "shows": { "echo": "function (doc, req) { return {json: [req.path, req.query.a, req.query.id, req.method, req.body, req.headers['X-Own']]} }" },
        "_attachments": { "static/a.css": { "content_type": "text/css", "data": "cCB7fQ==" } },
        "rewrites": [
            { "from": "/doc/:id", "to": "../../:id", "method": "GET" },
            { "from": "/doc/:id", "to": "../../:id", "method": "PUT" },
            { "from": "/n/:n", "to": "_view/n", "query": { "startkey": [":n"], "endkey": [":n", {}], "limit": "3" }, "formats": { "n": "int" } },
            { "from": "/echo/:id", "to": "/_show/echo/:id", "query": { "a": ":id" } },
            { "from": "/files/*", "to": "static/*" },
            { "from": "/db/*", "to": "../../*" },
            { "from": "/again", "to": "_rewrite/again" },
        ],
    });
    pair.database("/r", "", documents(design));
    let function = "function (req) { var what = req.path[4]; \
        if (what == 'teapot') return {code: 418, body: req.userCtx.db + req.body, headers: {'Content-Type': 'text/plain', 'X-Own': 'a'}}; \
        if (what == 'store') return {path: '../../stored', method: 'PUT', body: '{\"by\":\"get\"}'}; \
        if (what == 'echo') return {path: '../r/_show/echo', query: {a: 'b c'}, headers: {'X-Own': 'set'}}; \
        if (what == 'text') return '../../d03'; \
        if (what == 'throw') throw ['error', 'forbidden', 'no']; \
        if (what == 'pathless') return {method: 'GET'} }";
    pair.ok("PUT", "/r/_design/js", json!({ "rewrites": function }));
    pair.ok("PUT", "/r/_design/out", json!({ "rewrites": [{ "from": "/:id", "to": "../../../r/:id" }] }));
    pair.ok("PUT", "/r/_design/none", json!({}));
    let status_of = |method, path: &str, body: &str| {
        let path = format!("/r/_design/{}", path.replacen('/', "/_rewrite/", 1));
        pair.same_in(method, &path, body.as_bytes(), |body| body);
        pair.cluster.send("HEAD", &path, b"").status
    };
    for (path, status) in [
        ("r/doc/d01", 200),
        ("r/doc/none", 404),
        ("r/n/3?limit=9&descending=false", 200),
        ("r/echo/a%20b?a=lost", 200),
        ("r/files/a.css", 200),
        ("r/db/_all_docs?startkey=%22d38%22", 200),
        ("r/nowhere", 404),
        ("r/again", 400),
        ("js/teapot", 418),
        ("js/echo?a=lost", 200),
        ("js/text?revs=true", 200),
        ("js/store", 409),
        ("js/throw", 403),
        ("js/pathless", 500),
        ("js/nowhere", 404),
        ("out/d01", 500),
        ("none/x", 404),
    ] {
        assert_eq!(status_of("GET", path, ""), status, "{path}");
    }
    assert_eq!(status_of("PUT", "r/doc/new", r#"{"a":1}"#), 200);
    status_of("POST", "js/echo", "a body");
    pair.get("/r/stored");
    pair.ok("PUT", &format!("{CONFIG}/chttpd/secure_rewrites"), "false".into());
    assert_eq!(status_of("GET", "out/d01", ""), 200);
    pair.both(|client| user(client, "eve")).fails(
        "GET",
        "/r/_design/r/_rewrite/doc/d01",
        Value::Null,
        "forbidden",
    );
    pair.cluster.put("/r/_design/ours", json!({ "rewrites": [{ "to": "../../../_sectional/map" }] })).is(201);
    pair.cluster.get("/r/_design/ours/_rewrite").is(404);
}

fn a_list_streams_and_is_held_to_its_limits() {
    let rig = Rig::new(1);
    let proxy = &rig.proxy(1, "--q 3 --n 1");
    let client = &proxy.client;
    client.create("/big");
    client.fill("/big", "d", 1500);
    let lists = json!({
        "wide": "function () { var row; while (row = getRow()) send(row.id + ' '.repeat(100000)) }",
        "breaks": "function () { var row; while (row = getRow()) { if (row.id == 'd01400') throw 'late'; send(' '.repeat(1000)) } }",
                "headless": "function () { start({toJSON: function () {}}); var row; while (row = getRow()) send(row.id + ' '.repeat(100000)) }",
        "spins": "function () { getRow(); for (;;) {} }",
        "hungry": "function () { var all = []; for (;;) all.push(new Array(1e5).fill(1)) }",
        "count": "function () { var n = 0; while (getRow()) n++; return '' + n }",
    });
    client.put("/big/_design/l", json!({ "lists": lists })).is(201);
    let path = |name: &str| format!("/big/_design/l/_list/{name}/_all_docs?startkey=%22d%22");
    // This is more than an engine's memory.
    let before = proxy.peak_memory();
    for name in ["wide", "headless"] {
        let mut wide = client.open("GET", &path(name), ()).unwrap().into_body().into_reader();
        assert_eq!(std::io::copy(&mut wide, &mut std::io::sink()).unwrap(), 1500 * 100_006);
    }
    assert!(proxy.peak_memory() < before + 40);
    assert_eq!(client.get(&path("breaks")).status, 0, "the reply must be broken off");
    // A client that leaves gives its engine back.
    for _ in 0..10 {
        client
            .open("GET", &path("wide"), ())
            .unwrap()
            .into_body()
            .into_reader()
            .read_exact(&mut [0; 6])
            .unwrap();
    }
    assert!(client.get(&path("hungry")).is(500)["reason"].to_string().contains("64 MiB"));
    assert_eq!(client.get(&path("count")).is(200), 1500);
    client.put(&format!("{CONFIG}/couchdb/os_process_timeout"), "500".into()).is(200);
    assert!(client.get(&path("spins")).is(500)["reason"].to_string().contains("0.5 s"));
}
