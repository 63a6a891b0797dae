//! Replies that are put together from several nodes' in unusual ways.

use sectional_tests::{Client, Pair, Proxy, Rig};
use serde_json::{Value, json};

use super::NONE;

sectional_tests::tests![
    bulk_requests_answer_in_a_nodes_form_and_order,
    long_ids_fit,
    a_reduce_that_does_not_shrink_has_its_error_row,
    a_reduce_gives_the_nodes_result_or_names_the_cause,
    mango_reports_what_a_node_would,
    the_count_of_a_seq_does_not_fall_after_a_job,
];

struct Setup {
    pair: Pair,
    proxy: Proxy,
    rig: Rig,
}

impl Setup {
    fn new() -> Setup {
        let rig = Rig::new(2);
        let proxy = rig.proxy(1, "--q 4 --n 1");
        Setup {
            pair: Pair { reference: rig.nodes[1].client.clone(), cluster: proxy.client.clone() },
            proxy,
            rig,
        }
    }
}

fn numbered(count: usize) -> Vec<Value> {
    (0..count).map(|n| json!({ "_id": format!("d{n:03}"), "n": n })).collect()
}

fn bulk_requests_answer_in_a_nodes_form_and_order() {
    let Setup { pair, .. } = &Setup::new();
    let mut docs = numbered(12);
    docs[3]["_attachments"] = json!({ "a": { "content_type": "image/png", "data": "QUJD".repeat(30_000) } });
    pair.database("/bulk", "", docs);
    let conflict = json!({ "_id": "d005", "_rev": format!("1-{:032}", 1) });
    pair.ok("POST", "/bulk/_bulk_docs", json!({ "new_edits": false, "docs": [conflict] }));
    let wanted = Vec::from_iter([9, 3, 77, 5, 0, 1, 2, 3, 11].map(|n| json!({ "id": format!("d{n:03}") })));
    for accept in ["multipart/related", "multipart/mixed", "multipart/*", "*/*, application/json;q=0"] {
        let [want, got] = [&pair.reference, &pair.cluster].map(|client| {
            let reply = client
                .with("accept", accept)
                .post("/bulk/_bulk_get?attachments=true", json!({ "docs": wanted }));
            let text = format!("{} {}\n{}", reply.status, reply.header("content-type"), reply.text());
            let boundaries =
                text.split("boundary=").skip(1).map(|rest| rest.lines().next().unwrap().trim_matches('"'));
            boundaries.fold(text.clone(), |text, boundary| text.replace(boundary, "B"))
        });
        assert!(want == got && got.contains("multipart/"), "{accept}\n{want:.900}\n{got:.900}");
    }
    let atomic = json!({ "all_or_nothing": true, "docs": numbered(20)[10..] });
    assert_eq!(pair.same("POST", "/bulk/_bulk_docs", atomic)[9]["error"], "not_implemented");
    pair.get("/bulk/_all_docs");
}

fn long_ids_fit() {
    let Setup { pair, .. } = &Setup::new();
    pair.database("/long", "", Vec::new());
    for (length, query) in [(4500, ""), (7000, "?w=2")] {
        let path = format!("/long/{}", "x".repeat(length));
        // The second cannot have its quorum.
        assert!(pair.cluster.put(&format!("{path}{query}"), json!({})).header("location").ends_with(&path));
        pair.reference.put(&path, json!({})).is(201);
        pair.get(&path);
        pair.both(|client| client.with("destination", &"y".repeat(length))).ok("COPY", &path, NONE);
    }
    for length in [5000, 40_000] {
        pair.ok("POST", "/long", json!({ "_id": "z".repeat(length) }));
    }
}

fn a_reduce_that_does_not_shrink_has_its_error_row() {
    let Setup { pair, .. } = &Setup::new();
    let grows = "function (keys, values) { return values.join(''); }";
    // Group 1 overflows on one shard and not on the others. Group 3 overflows only when they are combined.
    let map = "function (doc) { var group = doc.n % 5;
        emit([group, doc.n % 2], new Array(doc.n === 6 ? 5000 : group === 3 ? 700 : 1).join('x')); }";
    let design = json!({ "_id": "_design/d", "views": { "v": { "map": map, "reduce": grows } } });
    pair.database("/grows", "", [numbered(40), vec![design]].concat());
    let view =
        |query: &str| pair.cluster.get(&format!("/grows/_design/d/_view/v?{query}")).is(200)["rows"].clone();
    let keys = |query: &str| {
        let row = |row: &Value| {
            if row["error"] == "reduce_overflow_error" { json!("overflow") } else { row["key"].clone() }
        };
        json!(Vec::from_iter(view(query).as_array().unwrap().iter().map(row)))
    };
    assert_eq!(pair.get("/grows/_design/d/_view/v")["rows"][0]["error"], "reduce_overflow_error");
    assert_eq!(keys("group_level=1"), json!([[0], "overflow", [2], "overflow", [4]]));
    assert_eq!(keys("group_level=1&descending=true"), json!([[4], "overflow", [2], "overflow", [0]]));
    assert_eq!(keys("group=true&limit=3&skip=1"), json!([[0, 1], "overflow", [1, 1]]));
    assert_eq!(
        keys("group=true&keys=%5B%5B2,0%5D,%5B1,0%5D,%5B0,0%5D%5D"),
        json!([[2, 0], "overflow", [0, 0]])
    );
}

fn a_reduce_gives_the_nodes_result_or_names_the_cause() {
    let Setup { pair, rig, .. } = &Setup::new();
    let view =
        |reduce: &str| json!({ "map": "function (doc) { emit(null, 'n=' + doc.n); }", "reduce": reduce });
    let views = json!({
        "last": view("function (k, v) { return 'n=' + sum(v.map(function (x) { /=(\\d+)/.test(x); return Number(RegExp.$1); })); }"),
        "locale": view("function (k, v) { return v.sort(function (a, b) { return a.localeCompare(b); })[0]; }"),
    });
    pair.database(
        "/dialect",
        "",
        [numbered(20), vec![json!({ "_id": "_design/d", "views": views })]].concat(),
    );
    pair.get("/dialect/_design/d/_view/last");
    if rig.nodes[0].client.get("/").text().contains("quickjs") {
        pair.get("/dialect/_design/d/_view/locale");
    } else {
        let refusal = pair.cluster.get("/dialect/_design/d/_view/locale").is(501);
        assert!(refusal["reason"].as_str().unwrap().ends_with("localeCompare"), "{refusal}");
    }
}

fn mango_reports_what_a_node_would() {
    let Setup { pair, .. } = &Setup::new();
    pair.database("/told", "", numbered(120));
    pair.ok("POST", "/told/_index", json!({ "index": { "fields": ["n"] }, "ddoc": "by", "name": "n" }));
    let report = |client: &Client, body: &Value| {
        let mut found = client.post("/told/_find", body.clone()).is(200);
        found["bookmark"].take();
        found.get_mut("execution_stats").map(|stats| stats["execution_time_ms"].take());
        found
    };
    for body in [
        json!({ "selector": { "n": { "$gte": 0 } }, "fields": ["_id", "n"], "limit": 200, "execution_stats": true }),
        json!({ "selector": { "n": { "$gte": 100 } }, "r": 2, "execution_stats": true }),
        json!({ "selector": { "absent": 1 }, "execution_stats": true }),
        json!({ "selector": { "_id": { "$gt": "d1" } }, "execution_stats": true }),
        json!({ "selector": { "n": { "$gte": 0, "$mod": [100, 7] } } }),
        json!({ "selector": { "n": { "$lt": 16, "$mod": [100, 7] } } }),
        json!({ "selector": { "n": { "$lt": 60, "$mod": [4, 0] } }, "use_index": "other" }),
        json!({ "selector": { "n": { "$gte": 0 } }, "limit": 2 }),
    ] {
        assert_eq!(report(&pair.cluster, &body), report(&pair.reference, &body), "{body}");
    }
    for odd in [
        json!({ "r": 0 }),
        json!({ "r": "2" }),
        json!({ "bookmark": "x" }),
        json!({ "bookmark": "nil" }),
        json!({ "bookmark": null }),
    ] {
        let mut body = odd.clone();
        body["selector"] = json!({ "n": 1 });
        pair.same("POST", "/told/_find", body.clone());
        pair.same_in("POST", "/told/_explain", body.to_string().as_bytes(), |plan| plan["opts"].clone());
    }
    for path in [
        "_index",
        "_index/x",
        "_index/_bulk_delete",
        "_index/a/json/b",
        "_index/_design/a/json/b",
        "_index/a/b",
        "_find/x",
        "_explain",
    ] {
        for method in ["GET", "PUT", "POST", "DELETE", "COPY"] {
            pair.same(
                method,
                &format!("/told/{path}"),
                if method.starts_with('P') { json!({}) } else { NONE },
            );
        }
    }

    // Pages that the index covers have no revisions, by which to tell that a document has changed.
    let (mut body, mut paged) =
        (json!({ "selector": { "n": { "$gte": 60 } }, "fields": ["_id", "n"], "limit": 7 }), Vec::new());
    while let page = pair.cluster.post("/told/_find", body.clone()).is(200)
        && let Some(last) = page["docs"].as_array().unwrap().last()
    {
        paged.extend(page["docs"].as_array().unwrap().iter().map(|doc| doc["n"].as_u64().unwrap()));
        body["bookmark"] = page["bookmark"].clone();
        let path = format!("/told/{}", last["_id"].as_str().unwrap());
        pair.cluster.put(&path, json!({ "_rev": pair.cluster.get(&path).is(200)["_rev"], "n": 0 })).is(201);
    }
    assert_eq!(paged, Vec::from_iter(60..120));
}

fn the_count_of_a_seq_does_not_fall_after_a_job() {
    let Setup { proxy, .. } = &Setup::new();
    let client = &proxy.client;
    let count = |seq: &str| seq.split('-').next().unwrap().parse::<u64>().unwrap();
    let end = || client.get("/counted").is(200)["update_seq"].as_str().unwrap().to_string();
    client.create("/counted?q=1");
    client.fill("/counted", "d", 6);
    let mut rev = client.put("/counted/a", json!({})).rev();
    for _ in 0..30 {
        rev = client.put("/counted/a", json!({ "_rev": rev })).rev();
    }
    let halves = ["00000000-7fffffff", "80000000-ffffffff"];
    for job in [&["split", "counted", "00000000-ffffffff"][..], &["merge", "counted", halves[0], halves[1]]] {
        let before = end();
        proxy.ok(&[job, &["--yes"]].concat());
        assert!((0..=2).contains(&(count(&end()) as i64 - count(&before) as i64)), "{before} {}", end());
        client.put(&format!("/counted/after-{}", job[0]), json!({})).is(201);
        for since in [&before, "0"] {
            let (_, last) = client.changes("/counted", since);
            assert!(
                count(&last) > count(&before) && count(&last) == count(&end()),
                "{before} {last} {}",
                end()
            );
        }
    }
}
