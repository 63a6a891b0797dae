//! Every parameter of a view, in the URL, in the body and in `/queries`, against a standalone node.

use sectional_tests::{Client, Pair, Proxy, Rig, query};
use serde_json::{Value, json};

sectional_tests::tests![
    every_parameter_of_a_view_equals_a_standalone_nodes,
    every_parameter_of_the_built_in_listings_equals_a_standalone_nodes,
    every_parameter_below_a_partition_equals_a_standalone_nodes,
    every_parameter_beside_the_partition_parameter_equals_a_standalone_nodes,
    a_partitions_update_seq_is_the_databases,
];

struct Setup {
    pair: Pair,
    _proxy: Proxy,
    _rig: Rig,
}

fn views() -> Value {
    let map = "function (doc) { emit([doc.n % 2, doc.n % 4], doc.n == 3 ? {_id: 'q:1'} : 1); }";
    json!({ "map": { "map": map }, "count": { "map": map, "reduce": "_count" } })
}

/// Three partitions' worth of ids, with a conflict, a deletion, an attachment and links among them.
fn setup(options: &str, views: Value) -> Setup {
    let rig = Rig::new(2);
    let proxy = rig.proxy(1, "--q 3");
    let pair = Pair { reference: rig.nodes[1].client.clone(), cluster: proxy.client.clone() };
    pair.ok("PUT", &format!("/db{options}"), Value::Null);
    let rev = |digit: &str| format!("1-{}", digit.repeat(32));
    let doc = |n: usize| json!({ "_id": format!("{}:{}", ["p", "q", "s"][n % 3], n / 3), "_rev": rev("a"), "n": n / 3 });
    let mut docs: Vec<Value> = (0..24).map(doc).collect();
    docs[6]["_attachments"] = json!({ "note": { "content_type": "text/plain", "data": "aGVsbG8=" } });
    docs[21]["_deleted"] = true.into();
    docs.push(json!({ "_id": "p:1", "_rev": rev("b"), "n": 1 }));
    docs.extend(
        ["d", "e", "f"]
            .map(|name| json!({ "_id": format!("_design/{name}"), "_rev": rev("a"), "views": views })),
    );
    pair.ok("POST", "/db/_bulk_docs", json!({ "docs": docs, "new_edits": false }));
    for name in ["d", "e", "f"] {
        pair.ok("PUT", &format!("/db/_local/{name}"), json!({}));
    }
    Setup { pair, _proxy: proxy, _rig: rig }
}

/// Three keys of an index in their order, one that it lacks, and one that it lacks here but another has.
type Keys = [Value; 5];

fn view_keys() -> Keys {
    [json!([0, 0]), json!([0, 2]), json!([1, 1]), json!([0, 1]), json!("q:1")]
}

fn ids(prefix: &str, names: [&str; 4]) -> Keys {
    let [a, b, c, absent] = names.map(|name| json!(format!("{prefix}{name}")));
    [a, b, c, absent, json!("q:1")]
}

/// Each parameter alone, and beside those that change its meaning.
fn variations([a, b, c, absent, foreign]: &Keys) -> Vec<Value> {
    let mut all = vec![
        json!({}),
        json!({ "key": b }),
        json!({ "key": absent }),
        json!({ "key": foreign }),
        json!({ "startkey": b }),
        json!({ "start_key": b, "descending": true }),
        json!({ "endkey": b }),
        json!({ "end_key": b, "inclusive_end": false }),
        json!({ "startkey": a, "endkey": c, "skip": 1, "limit": 3 }),
        json!({ "startkey": c, "endkey": a }),
        json!({ "startkey": b, "startkey_docid": "p:3" }),
        json!({ "startkey": b, "start_key_doc_id": "p:3", "descending": true }),
        json!({ "endkey": b, "endkey_docid": "p:3" }),
        json!({ "endkey": b, "end_key_doc_id": "p:2", "inclusive_end": false }),
        json!({ "startkey_docid": "p:3" }),
        json!({ "endkey_docid": "p:3" }),
        json!({ "limit": 0 }),
        json!({ "limit": 2, "descending": true }),
        json!({ "limit": -1 }),
        json!({ "skip": 2 }),
        json!({ "skip": 100 }),
        json!({ "include_docs": true, "conflicts": true }),
        json!({ "include_docs": true, "attachments": true }),
        json!({ "include_docs": true, "att_encoding_info": true }),
        json!({ "conflicts": true }),
        json!({ "update_seq": true }),
        json!({ "update_seq": true, "include_docs": true }),
        json!({ "sorted": false }),
        json!({ "stale": "ok" }),
        json!({ "stale": "never" }),
        json!({ "stable": true, "update": false }),
        json!({ "reduce": true }),
        json!({ "reduce": false, "limit": 2 }),
        json!({ "group": true }),
        json!({ "group": true, "descending": true, "skip": 1, "limit": 2 }),
        json!({ "group": true, "reduce": false }),
        json!({ "group_level": 1 }),
        json!({ "group": false, "group_level": 1 }),
        json!({ "unknown": "ignored" }),
    ];
    for keys in [json!([]), json!([b]), json!([absent]), json!([c, absent, a, foreign, b])] {
        for mut more in [
            json!({}),
            json!({ "group": true }),
            json!({ "group_level": 1 }),
            json!({ "descending": true, "skip": 1, "limit": 3 }),
            json!({ "include_docs": true, "conflicts": true, "update_seq": true }),
            json!({ "startkey": a }),
        ] {
            more["keys"] = keys.clone();
            all.push(more);
        }
    }
    all
}

/// What must be equal in two replies.
fn essence(reply: &mut Value, is_of_one_shard: bool, sorted: bool) {
    if let Some(results) = reply.get_mut("results").and_then(Value::as_array_mut) {
        return results.iter_mut().for_each(|result| essence(result, is_of_one_shard, sorted));
    }
    let Some(fields) = reply.as_object_mut() else { return };
    fields.retain(|name, _| name != "reason" && name != "ref");
    for (name, value) in fields.iter_mut() {
        // As in CouchDB's own cluster, these count the rows of the partition's shard.
        let is_count = is_of_one_shard && matches!(name.as_str(), "total_rows" | "offset");
        if !value.is_null() && (is_count || name == "update_seq") {
            *value = "some".into();
        }
    }
    if !sorted && let Some(rows) = fields.get_mut("rows") {
        *rows = Pair::in_any_order(rows.take());
    }
}

/// Sends every variation to an index in every way. `base` are parameters that each has in its URL.
fn compare(pair: &Pair, path: &str, base: &str, keys: &Keys) {
    let is_of_one_shard = path.contains("_partition") || base.contains("partition");
    let (mut differences, mut with_rows) = (Vec::new(), 0);
    let mut ask = |method: &str, path: String, body: Value| {
        let sorted = !format!("{path}{body}").contains("sorted");
        let answer = |client: &Client| {
            let reply = client.call(method, &path, &body);
            let mut json = reply.json();
            essence(&mut json, is_of_one_shard, sorted);
            (reply.status, json)
        };
        let (want, got) = (answer(&pair.reference), answer(&pair.cluster));
        with_rows += usize::from(got.1.to_string().contains("\"key\""));
        // In a partition, CouchDB fails on `sorted=false`, and 3.5 on several `keys` in the `/queries`
        // of `_all_docs`. We give the rows.
        let has_keys = path.contains("_all_docs/queries") && body["queries"][0]["keys"][1].is_string();
        let fails_there = if has_keys { want.0 == 400 } else { !sorted && want.0 == 500 };
        let is_nodes_bug = is_of_one_shard && fails_there && got.0 == 200;
        if want != got && !is_nodes_bug {
            let [want, got] = [want, got].map(|(status, json)| format!("{status} {:.400}", json.to_string()));
            differences.push(format!("{method} {path} {body}\n want {want}\n got  {got}"));
        }
    };
    for params in variations(keys) {
        ask("GET", format!("{path}{}&{base}", query(&params)), Value::Null);
        ask("POST", format!("{path}?{base}"), params.clone());
        ask("POST", format!("{path}/queries?{base}"), json!({ "queries": [params] }));
    }
    let [a, b, c, ..] = keys;
    ask("GET", format!("{path}{}&{base}", query(&json!({ "keys": [b], "startkey": a }))), Value::Null);
    // Where the URL and the body disagree.
    for (in_url, in_body) in [
        (
            json!({ "limit": 1, "descending": true }),
            json!({ "limit": 2, "descending": false, "reduce": false }),
        ),
        (json!({ "keys": [a, b] }), json!({ "keys": [c, b], "reduce": false })),
        (json!({ "startkey": b }), json!({ "start_key": a, "reduce": false })),
        (json!({ "key": b }), json!({ "startkey": a, "reduce": false })),
        (json!({ "startkey": a, "endkey": c }), json!({ "key": b, "reduce": false })),
        (json!({ "keys": [b] }), json!({ "reduce": false })),
        (json!({ "group": true }), json!({ "limit": 3 })),
    ] {
        ask("POST", format!("{path}{}&{base}", query(&in_url)), in_body.clone());
        ask(
            "POST",
            format!("{path}/queries{}&{base}", query(&in_url)),
            json!({ "queries": [in_body, { "reduce": false }] }),
        );
    }
    assert!(differences.is_empty(), "{} differ:\n{}", differences.len(), differences.join("\n"));
    assert!(with_rows > 40, "only {with_rows} replies of {path} had rows");
}

fn every_parameter_of_a_view_equals_a_standalone_nodes() {
    let Setup { pair, .. } = &setup("", views());
    compare(pair, "/db/_design/d/_view/map", "", &view_keys());
    compare(pair, "/db/_design/d/_view/count", "", &view_keys());
}

fn every_parameter_of_the_built_in_listings_equals_a_standalone_nodes() {
    // A view would add a `_local` document of its own, at a time of its own.
    let Setup { pair, .. } = &setup("", json!({}));
    compare(pair, "/db/_all_docs", "", &ids("p:", ["1", "2", "7", "9"]));
    compare(pair, "/db/_design_docs", "", &ids("_design/", ["d", "e", "f", "x"]));
    compare(pair, "/db/_local_docs", "", &ids("_local/", ["d", "e", "f", "x"]));
}

fn every_parameter_below_a_partition_equals_a_standalone_nodes() {
    let Setup { pair, .. } = &setup("?partitioned=true", views());
    compare(pair, "/db/_partition/p/_all_docs", "", &ids("p:", ["1", "2", "7", "9"]));
    compare(pair, "/db/_partition/p/_design/d/_view/map", "", &view_keys());
    compare(pair, "/db/_partition/p/_design/d/_view/count", "", &view_keys());
}

fn every_parameter_beside_the_partition_parameter_equals_a_standalone_nodes() {
    let Setup { pair, .. } = &setup("?partitioned=true", views());
    compare(pair, "/db/_all_docs", "partition=p", &ids("p:", ["1", "2", "7", "9"]));
    compare(pair, "/db/_design/d/_view/map", "partition=p", &view_keys());
    pair.fails("GET", "/db/_partition/p/_all_docs?partition=q", Value::Null, "bad_request");
    pair.fails(
        "POST",
        "/db/_partition/p/_all_docs/queries?partition=q",
        json!({ "queries": [] }),
        "bad_request",
    );
    pair.ok("PUT", "/plain", Value::Null);
    pair.fails("GET", "/plain/_all_docs?partition=p", Value::Null, "query_parse_error");
    pair.fails("POST", "/plain/_partition/p/_all_docs", json!({ "keys": ["p:1"] }), "bad_request");
    pair.fails("POST", "/plain/_partition/p/_all_docs/queries", json!({ "queries": [{}] }), "bad_request");
}

fn a_partitions_update_seq_is_the_databases() {
    let Setup { pair: Pair { cluster, .. }, .. } = &setup("?partitioned=true", views());
    for (at, path) in
        ["_all_docs?", "_design/d/_view/map?", "_design/d/_view/map?include_docs=true&"].iter().enumerate()
    {
        let seq =
            cluster.get(&format!("/db/_partition/p/{path}update_seq=true")).is(200)["update_seq"].clone();
        let id = format!("q:new{at}");
        cluster.put(&format!("/db/{id}"), json!({})).is(201);
        assert_eq!(cluster.changes("/db", seq.as_str().unwrap()).0, [id]);
    }
}
