//! Single documents, their attachments and their functions.

use sectional_tests::encode;
use serde_json::json;

use super::NONE;
use crate::Bench;

sectional_tests::tests![
    documents_of_any_id_are_written_read_and_deleted,
    every_way_to_write_a_document_stores_it,
    malformed_documents_are_refused,
    a_document_keeps_its_bytes,
    local_and_design_documents_have_their_own_listings,
    a_form_uploads_an_attachment,
    attachments_reach_every_copy_whole,
    design_documents_are_everywhere_and_counted_once,
    show_and_update_functions_run_on_the_documents_shard,
    routes_that_are_not_built_say_so,
];

fn documents_of_any_id_are_written_read_and_deleted() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/docs", "", Vec::new());
    for id in ["a b", "a+b", "a/b", "100%", "日本語", "_design/a b", "_local/a/b"] {
        let path = format!(
            "/docs/{}",
            encode(id).replace("%5Fdesign%2F", "_design/").replace("%5Flocal%2F", "_local/")
        );
        let rev = pair.ok("PUT", &path, json!({ "v": 1.5 }))["rev"].clone();
        let rev = pair.ok("PUT", &path, json!({ "_rev": rev, "v": 2 }))["rev"].clone();
        pair.get(&path);
        assert_eq!(proxy.client.get(&format!("{path}?r=3")).is(200)["_rev"], rev);
        pair.ok("DELETE", &format!("{path}?rev={}", rev.as_str().unwrap()), NONE);
        pair.fails("GET", &path, NONE, "not_found");
    }
}

fn every_way_to_write_a_document_stores_it() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/docs", "", Vec::new());
    let rev = pair.ok("POST", "/docs", json!({ "_id": "posted" }))["rev"].clone();
    pair.fails("PUT", "/docs/posted", json!({ "late": true }), "conflict");
    pair.get("/docs/posted?open_revs=all&revs=true");
    let made = proxy.client.post("/docs", json!({ "no": "id" }));
    assert_eq!(
        proxy.client.get(made.header("location").strip_prefix(&proxy.client.base).unwrap()).is(200)["no"],
        "id"
    );
    assert_eq!(
        proxy.client.put("/docs/batched?batch=ok", json!({})).is(202),
        json!({ "ok": true, "id": "batched" })
    );
    proxy.client.get("/docs/batched").is(200);
    for query in ["", "?w=1"] {
        let path = format!("/docs/url-wins{}", query.len());
        proxy.client.put(&format!("{path}{query}"), json!({ "_id": "body" })).is(201);
        proxy.client.get(&path).is(200);
    }
    pair.both(|client| client.with("if-match", rev.as_str().unwrap())).ok(
        "PUT",
        "/docs/posted",
        json!({ "v": 3 }),
    );
    let rev = pair.get("/docs/posted")["_rev"].clone();
    pair.ok_in("POST", "/docs", json!({ "_rev": rev }).to_string().as_bytes(), |reply| reply["rev"].clone());
    pair.ok("POST", "/docs?new_edits=false", json!({ "_id": "posted", "_rev": rev, "_deleted": true }));
}

fn malformed_documents_are_refused() {
    let Bench { pair, .. } = &Bench::new();
    pair.database("/docs", "", Vec::new());
    assert_eq!(pair.same_in("PUT", "/docs/bad", b"{\"a\":", |body| body)["error"], "bad_request");
    pair.fails("PUT", "/docs/bad", json!({ "_nonsense": 1 }), "doc_validation");
    pair.fails("PATCH", "/docs/_all_docs", json!({}), "method_not_allowed");
}

fn a_document_keeps_its_bytes() {
    let Bench { pair, .. } = &Bench::new();
    pair.database("/docs", "", Vec::new());

    let exact = br#"{"docs":[{"_id":"exact","big":123456789012345678901234567890,"a":1,"a":2}]}"#;
    pair.ok_in("POST", "/docs/_bulk_docs", exact, |body| body);
    assert_eq!(pair.cluster.get("/docs/exact").text(), pair.reference.get("/docs/exact").text());
    pair.get("/docs/exact");
}

fn local_and_design_documents_have_their_own_listings() {
    let Bench { pair, .. } = &Bench::new();
    pair.database("/docs", "", Vec::new());
    pair.ok("PUT", "/docs/posted", json!({}));
    pair.ok("PUT", "/docs/_local/listed", json!({}));
    pair.get("/docs/_local_docs?include_docs=true");
    for listing in ["_local_docs", "_design_docs"] {
        pair.ok(
            "POST",
            &format!("/docs/{listing}"),
            json!({ "keys": ["posted", "_local/listed", "_design/none"] }),
        );
    }
    pair.both(|client| client.with("content-type", "")).ok(
        "POST",
        "/docs/_all_docs/queries",
        json!({ "queries": [] }),
    );
}

fn a_form_uploads_an_attachment() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/docs", "", Vec::new());
    let rev = pair.ok("PUT", "/docs/form", json!({}))["rev"].clone();
    let form = format!(
        "--b\r\nContent-Disposition: form-data; name=\"_rev\"\r\n\r\n{}\r\n--b\r\nContent-Disposition: form-data; name=\"_attachments\"; filename=\"a\"\r\nContent-Type: text/plain\r\n\r\nhello\r\n--b--\r\n",
        rev.as_str().unwrap()
    );
    let browser = pair.both(|client| {
        client.with("content-type", "multipart/form-data; boundary=b").with("referer", &client.base)
    });
    assert_eq!(browser.same_in("POST", "/docs/form", form.as_bytes(), |reply| reply)["ok"], true);
    assert_eq!(proxy.client.get("/docs/form/a?r=3").text(), "hello");
}

fn attachments_reach_every_copy_whole() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/files", "", Vec::new());
    let big: Vec<u8> = (0..9_000_000u32).map(|at| (at % 251) as u8).collect();
    let mut rev = proxy
        .client
        .with("content-type", "application/octet-stream")
        .send("PUT", "/files/doc/big?w=3", &big)
        .rev();
    rev = proxy
        .client
        .with("content-type", "text/plain")
        .send("PUT", &format!("/files/doc/note?w=3&rev={rev}"), b"hello")
        .rev();
    proxy.client.with("destination", "twin").send("COPY", "/files/doc?w=3", b"").is(201);
    for id in ["doc", "twin"] {
        assert!(proxy.client.get(&format!("/files/{id}/big?r=3")).body == big);
        assert_eq!(proxy.client.get(&format!("/files/{id}/note")).text(), "hello");
    }
    proxy.client.delete(&format!("/files/doc/big?w=3&rev={rev}")).is(200);
    let multipart = "--b\r\nContent-Type: application/json\r\n\r\n{\"_id\":\"multi\",\"_attachments\":{\"a\":{\"follows\":true,\"length\":3,\"content_type\":\"x/y\"}}}\r\n\
                     --b\r\nContent-Disposition: attachment; filename=\"a\"\r\nContent-Type: x/y\r\n\r\nabc\r\n--b--";
    pair.both(|client| client.with("content-type", "multipart/related; boundary=b")).ok_in(
        "PUT",
        "/files/multi",
        multipart.as_bytes(),
        |body| body,
    );
    pair.get("/files/multi?attachments=true");
    pair.both(|client| client.with("destination", "multi2")).ok("COPY", "/files/multi", NONE);
    pair.get("/files/multi2?attachments=true");
    for query in ["", "?r=2"] {
        let part = proxy.client.with("range", "bytes=251-253").get(&format!("/files/twin/big{query}"));
        assert_eq!((part.status, part.body), (206, vec![0, 1, 2]));
    }
    let whole = proxy.client.with("accept", "multipart/related").get("/files/multi?attachments=true&r=2");
    assert!(whole.header("content-type").starts_with("multipart/related") && whole.text().contains("abc"));
    proxy.ok(&["verify", "files"]);
}

fn design_documents_are_everywhere_and_counted_once() {
    let Bench { pair, rig, .. } = &Bench::new();
    pair.database(
        "/designs",
        "",
        ["a", "_design/x", "_design/y", "_design/z"].map(|id| json!({ "_id": id })).into(),
    );
    let rev = pair.get("/designs/_design/z")["_rev"].clone();
    pair.ok("DELETE", &format!("/designs/_design/z?rev={}", rev.as_str().unwrap()), NONE);
    for node in &rig.nodes[..3] {
        let copies = node.copies_of("designs");
        assert_eq!(copies.len(), 4);
        for copy in copies {
            assert_eq!(
                [
                    node.client.get(&format!("/{copy}/_design/x")).status,
                    node.client.get(&format!("/{copy}/_design/z")).status
                ],
                [200, 404]
            );
        }
    }
    pair.ok_in("GET", "/designs", b"", |info| {
        json!([info["db_name"], info["doc_count"], info["doc_del_count"]])
    });
    pair.get("/designs/_all_docs");
    pair.get("/designs/_design_docs?startkey=%22_design%2Fy%22");
}

fn show_and_update_functions_run_on_the_documents_shard() {
    let Bench { pair, proxy, .. } = &Bench::new();
    let design = json!({
        "_id": "_design/f",
        "shows": { "n": "function (doc, req) { return 'n is ' + doc.n + req.query.w; }" },
        "updates": { "add": "function (doc, req) { doc = doc || {_id: req.query.as || req.id, n: 0}; doc.n++; return [doc, 'added']; }" },
    });
    pair.database("/functions", "", vec![design]);
    for id in ["a", "b", "c", "a"] {
        pair.ok("PUT", &format!("/functions/_design/f/_update/add/{id}"), json!({}));
        pair.get(&format!("/functions/_design/f/_show/n/{id}?w=wide"));
    }
    pair.ok("PUT", "/functions/_design/f/_update/add/new?as=elsewhere", json!({}));
    pair.fails("PUT", "/functions/_design/f/_update/add/new?as=a", json!({}), "conflict");
    pair.get("/functions/elsewhere");
    pair.get("/functions/a?conflicts=true");
    proxy.ok(&["verify", "functions"]);
}

fn routes_that_are_not_built_say_so() {
    let Bench { pair, proxy, .. } = &Bench::new();
    pair.database("/functions", "", Vec::new());
    for path in ["_search/s", "_nouveau/s"] {
        assert_eq!(
            proxy.client.post(&format!("/functions/_design/f/{path}"), json!({})).is(501)["error"],
            "not_implemented"
        );
    }
}
