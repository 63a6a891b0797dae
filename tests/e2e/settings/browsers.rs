//! What a browser meets: redirects, CORS, framing and JSONP.

use sectional_tests::{Client, Proxy, Reply, wait};
use serde_json::{Value, json};

use super::bench;
use crate::Bench;

sectional_tests::tests![
    redirects_and_functions_name_no_node_and_no_copy,
    a_page_can_read_every_error,
    scripts_and_frames
];

/// A reply's status, `Location` and body, without the server's own address.
fn seen(client: &Client, path: &str) -> (u16, String, String) {
    let (reply, address) = (client.get(path), client.base.trim_start_matches("http://"));
    (reply.status, reply.header("location").replace(address, "HOST"), reply.text().replace(address, "HOST"))
}

fn redirects_and_functions_name_no_node_and_no_copy() {
    let Bench { pair, proxy, .. } =
        &mut bench(1, "--q 2 --n 1", &[("chttpd_auth/authentication_redirect", "/_utils/in.html")]);
    let here = "'http://' + request.headers.Host + '/' + request.path[0]";
    let shows = json!({
        "away": format!("function (doc, request) {{ return {{code: 302, headers: {{Location: {here}}}}}; }}"),
        "names": format!("function (doc, request) {{ return [{here}, request.info.db_name, request.raw_path].join(); }}"),
        "broken": "function () { return {code: 500, body: 'Sorry.'}; }",
        // As long as a node's reply for a missing database, and then the same as that.
        "long": "function () { return {code: 404, body: new Array(59).join('x')}; }",
        "same": "function () { return {code: 404, json: {error: 'not_found', reason: 'Database does not exist.'}}; }",
    });
    pair.database(
        "/a%2Fb",
        "",
        vec![json!({ "_id": "é :~" }), json!({ "_id": "_design/d", "shows": shows })],
    );
    for show in ["away", "names", "broken", "long", "same"] {
        let path = format!("/a%2Fb/_design/d/_show/{show}/x");
        assert_eq!(seen(&pair.cluster, &path), seen(&pair.reference, &path));
    }
    let pages = pair.both(|client| client.anonymous().with("accept", "text/html"));
    for path in ["/%C3%A9%20:~", "/x?r=2", "/x/file", "", "/_all_docs", "/_changes", "/_design/d/_show/away"]
    {
        let path = format!("/a%2Fb{path}");
        let got = seen(&pages.cluster, &path);
        assert_eq!((got.0, &got), (302, &seen(&pages.reference, &path)));
    }
    assert_eq!(seen(&pages.cluster, "/_all_dbs"), seen(&pages.reference, "/_all_dbs"));
    proxy.start_nginx(&Proxy::conf("prefix.conf"));
    for path in ["x", "_all_docs"] {
        let (_, location, _) = seen(&pages.cluster, &format!("/couch/a%2Fb/{path}"));
        assert!(
            location
                .starts_with(&format!("http://HOST/couch/_utils/in.html?return=%2Fcouch%2Fa%2Fb%2F{path}&")),
            "{location}"
        );
    }
}

fn a_page_can_read_every_error() {
    let Bench { proxy, rig, .. } =
        &mut bench(1, "--q 2 --n 1", &[("cors:own.test/origins", "http://other.test")]);
    proxy.client.create("/pages");
    let page = proxy.client.with("origin", "http://app.test");
    let allowed = |reply: Reply| {
        ["origin", "credentials"]
            .map(|name| reply.header(&format!("access-control-allow-{name}")).to_string())
    };
    let check = |method: &str, path: &str, status: u16| {
        let reply = page.send(method, path, b"");
        assert_eq!(
            (reply.status, allowed(reply)),
            (status, ["http://app.test".into(), "true".into()]),
            "{method} {path}"
        );
        let other = page.with("origin", "http://other.test");
        assert_eq!(allowed(other.send(method, path, b""))[0], "", "{method} {path}");
        assert_eq!(
            allowed(other.with("host", "own.test:80").send(method, path, b""))[0],
            "http://other.test",
            "{method} {path}"
        );
    };
    for (method, path, status) in [
        ("PUT", "/Bad", 400),
        ("PUT", "/pages/_bad", 400),
        ("GET", "/pages/%FF", 400),
        ("GET", "/pages/a?r=x", 400),
        ("GET", "/pages/_all_docs?limit=x", 400),
        ("GET", "/absent/a", 404),
        ("GET", "/pages/_design/d/_search/s", 501),
    ] {
        check(method, path, status);
        let preflight = page.with("access-control-request-method", method).send("OPTIONS", path, b"");
        assert_eq!((preflight.status, &*allowed(preflight)[0]), (204, "http://app.test"), "{path}");
    }
    rig.nodes[0].kill();
    wait("the node is known to be down", || proxy.client.get("/_up").status == 503);
    let reply = page.with("host", "new.test").get("/_up");
    assert_eq!((reply.status, &*allowed(reply)[0]), (503, "http://app.test"));
    proxy.kill_sidecar();
    check("GET", "/pages/_all_docs", 503);
}

fn scripts_and_frames() {
    let settings = [
        ("chttpd/allow_jsonp", "true"),
        ("chttpd/enable_xframe_options", "true"),
        ("x_frame_options/same_origin", "true"),
    ];
    let Bench { pair, .. } = &bench(1, "--q 2 --n 1", &settings);
    pair.database("/scripts", "", vec![json!({ "_id": "a" }), json!({ "_id": "b" })]);
    for path in ["/a?", "/a?r=2&", "/absent?", "/_all_docs?", "/_security?"] {
        let [want, got] = [&pair.reference, &pair.cluster].map(|client| {
            let reply = client.get(&format!("/scripts{path}callback=f.g"));
            let text = reply.text();
            let argument =
                text.strip_prefix("/* CouchDB */f.g(").and_then(|rest| rest.trim_end().strip_suffix(");"));
            let argument: Value =
                serde_json::from_str(argument.unwrap_or_else(|| panic!("{path}: {text}"))).unwrap();
            (
                reply.status,
                argument,
                reply.header("content-type").to_string(),
                reply.header("x-frame-options").to_string(),
            )
        });
        assert_eq!((&got, &*got.3), (&want, "SAMEORIGIN"), "{path}");
    }
    pair.fails("GET", "/scripts/_all_docs?callback=a(b", Value::Null, "bad_request");
}
