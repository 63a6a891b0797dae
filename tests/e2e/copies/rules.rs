//! `validate_doc_update` functions that a lagging copy, or a new one, would not pass.

use sectional_tests::{Behaviour, Client, Node, wait};
use serde_json::{Value, json};

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    an_accepted_revision_reaches_every_copy,
    a_waiver_lets_nothing_else_through_and_outlives_no_crash,
    a_move_carries_what_the_rule_would_refuse,
    a_deleted_user_signs_up_again_on_every_copy,
    a_document_follows_its_deletion_whatever_the_rules_language,
];

/// It has a helper before it, and uses a module.
const STEPWISE: &str = "function next(old) { return old ? old.n + require('step').size : 0; }\n\
    function (doc, old) { if (doc.n !== next(old)) throw({forbidden: 'n must rise by one'}); };";

fn stepwise() -> Value {
    json!({
        "validate_doc_update": STEPWISE,
        "step": "exports.size = 1;",
        "views": { "v": { "map": "function (doc) { emit(doc.n); }" } },
    })
}

/// Raises a counter through these values, from revision `rev`.
fn count(
    client: &Client,
    path: &str,
    mut rev: Option<String>,
    values: std::ops::Range<u32>,
) -> Option<String> {
    for n in values {
        let mut doc = json!({ "n": n });
        rev.into_iter().for_each(|rev| doc["_rev"] = rev.into());
        rev = Some(client.put(path, doc).rev());
    }
    rev
}

/// Whether every copy has these leaves of the rule, and no others.
fn rule_is(setup: &Setup, db: &str, rev: &str) -> bool {
    let leaves = setup.on_nodes(db, "_design/rule?open_revs=all");
    leaves.iter().all(|leaves| leaves[0]["ok"]["_rev"] == rev && leaves[1].is_null())
}

fn an_accepted_revision_reaches_every_copy() {
    let setup = &Setup::new();
    let (proxy, client) = (&setup.proxy, &setup.proxy.client);
    let [counter, older, owned] =
        ["counter", "older", "owned"].map(|name| id_in_first_shard(proxy, "ruled", name));
    client.create("/ruled");
    client.put("/ruled/_security", json!({})).is(200);
    let path = format!("/ruled/{counter}");
    let rev = count(client, &path, None, 0..2);
    setup.cut(&[2]);
    client.put(&format!("/ruled/{older}"), json!({ "n": 7 })).is(201);
    let rule = client.put("/ruled/_design/rule", stepwise()).rev();
    let no_admins = "function (doc, old, user) { if (doc.owner && doc.owner !== user.name) throw({unauthorized: 'Name or password is incorrect.'}); }";
    client.put("/ruled/_design/owners", json!({ "validate_doc_update": no_admins })).is(201);
    let ann = client.anonymous().with("x-auth-couchdb-username", "ann");
    let rev = count(client, &path, rev, 2..6);
    setup.mend();

    // Now the copy has both rules, and misses more.
    setup.cut(&[2]);
    let rev = count(client, &path, rev, 6..9);
    let attached = json!({ "n": 0, "owner": "ann", "_attachments": { "a": { "data": "aGk=" } } });
    ann.put(&format!("/ruled/{owned}"), attached).is(201);
    setup.mend();
    assert!(rule_is(setup, "ruled", &rule));
    // These go straight to one copy, and a sync brings only the last.
    let rev = count(client, &format!("{path}?w=1"), rev, 9..20);
    wait("every copy has the last", || setup.on_nodes("ruled", &counter).iter().all(|doc| doc["n"] == 19));
    proxy.until_healthy();
    assert!(proxy.ok(&["verify", "ruled"]).contains("5 documents, 0 differences"));
    assert!(rule_is(setup, "ruled", &rule));
    for rows in setup.on_nodes("ruled", "_design/rule/_view/v?key=19") {
        assert_eq!(rows["rows"][0]["id"], counter, "{rows}");
    }
    client.put(&path, json!({ "_rev": rev, "n": 30 })).is(403);
    let replicated = json!({ "new_edits": false, "docs": [{ "_id": "new", "_rev": "1-a", "n": 5 }] });
    assert_eq!(client.post("/ruled/_bulk_docs", replicated).is(201)[0]["error"], "forbidden");
}

fn a_waiver_lets_nothing_else_through_and_outlives_no_crash() {
    let setup = &mut Setup::new();
    let (client, id) = (setup.proxy.client.clone(), id_in_first_shard(&setup.proxy, "waived", "counter"));
    let (path, copy) = (format!("/waived/{id}"), "/waived_00000000-7fffffff");
    client.create("/waived");
    let rule = client.put("/waived/_design/rule?w=3", stepwise()).rev();
    let rev = count(&client, &format!("{path}?w=3"), None, 0..1);
    setup.cut(&[2]);
    let rev = count(&client, &path, rev, 1..4);
    // The waiver has done its work, and is about to be deleted.
    setup.links[2].set(Behaviour::Hold(format!("PUT {copy}/_design/rule")));
    wait("the waiver is to be withdrawn", || setup.links[2].held() > 0);
    setup.proxy.kill_sidecar();
    setup.links[2].set(Behaviour::Cut);

    let node = &setup.rig.nodes[2].client;
    let waiver = node.get(&format!("{copy}/_design/rule")).is(200)["_rev"].clone();
    assert_ne!(waiver, rule);
    assert_eq!(node.get(&format!("{copy}/{id}")).is(200)["n"], 3);
    let refusal = node.put(&format!("{copy}/{id}"), json!({ "_rev": rev, "n": 9 })).is(403);
    assert_eq!(refusal["reason"], "n must rise by one");
    node.put(&format!("{copy}/other?new_edits=false"), json!({ "_rev": rev, "n": 3 })).is(403);
    count(node, &format!("{copy}/{id}"), rev, 4..5);

    setup.proxy.start_sidecar();
    setup.mend();
    wait("the waiver is gone", || rule_is(setup, "waived", &rule));
    client.put("/waived/_design/rule", json!({ "_rev": waiver })).is(409);
    assert!(!client.get("/waived/_changes?style=all_docs").text().contains("99999"));
    assert_eq!(client.get(&path).is(200)["n"], 4);
}

fn a_deleted_user_signs_up_again_on_every_copy() {
    let Setup { proxy, rig, .. } = &mut Setup::new();
    let (client, path) = (&proxy.client, "/_users/org.couchdb.user:ann");
    let ann = |password: &str| json!({ "name": "ann", "type": "user", "roles": [], "password": password });
    let rule = |node: &Node| node.client.get("/_users/_design/_auth?open_revs=all").is(200);
    let rules = Vec::from_iter(rig.nodes.iter().map(rule));
    let mut rev = client.put(&format!("{path}?w=3"), ann("first")).rev();
    // The last copy gets the first of these from the write itself, and the second from a sync.
    for (password, w) in [("second", 3), ("third", 2)] {
        client.delete(&format!("{path}?rev={rev}&w=3")).is(200);
        if w == 2 {
            rig.nodes[2].kill();
            proxy.until_down("node3");
        }
        rev = client.put(&format!("{path}?w={w}"), ann(password)).rev();
        if w == 2 {
            rig.nodes[2].start();
        }
        for node in &rig.nodes {
            let name =
                || node.client.login("ann", password).get("/_session").json()["userCtx"]["name"].take();
            wait("the node has her", || node.client.get(path).json()["_rev"] == rev);
            wait("the node lets her in", || name() == "ann");
        }
    }
    proxy.until_healthy();
    wait("the nodes' own rule is as it was", || rig.nodes.iter().map(rule).eq(rules.iter().cloned()));
    client.put("/_users/org.couchdb.user:bob", json!({ "name": "eve", "type": "user", "roles": [] })).is(403);
}

fn a_document_follows_its_deletion_whatever_the_rules_language() {
    let setup = &Setup::new();
    for node in &setup.rig.nodes {
        // A node takes this setting only from its files.
        let path = node.dir.join("local.ini");
        let ini = std::fs::read_to_string(&path).unwrap();
        std::fs::write(path, ini + "\n[native_query_servers]\nenable_erlang_query_server = true\n").unwrap();
        node.client.post("/_node/_local/_config/_reload", Value::Null).is(200);
        // A change in this section makes it look for its languages again.
        node.client.put("/_node/_local/_config/query_server_config/reduce_limit", "false".into()).is(200);
    }
    let client = &setup.proxy.client;
    // The first copy is shown no old document for a new one, and the others are shown its deletion.
    let in_erlang = "fun({Doc}, Old, _, _) ->\n\
        case {Old, proplists:get_value(<<\"_deleted\">>, Doc)} of\n\
        {{_}, undefined} -> {[{<<\"forbidden\">>, <<\"written once\">>}]};\n\
        _ -> 1 end end. % the end";
    for (language, rule) in [
        (
            "javascript",
            "function (doc, old) { if (old && !doc._deleted) throw({forbidden: 'written once'}); }",
        ),
        ("coffeescript", "(doc, old) ->\n  throw forbidden: 'written once' if old and not doc._deleted"),
        ("erlang", in_erlang),
    ] {
        client.create(&format!("/{language}"));
        let design = json!({ "language": language, "validate_doc_update": rule });
        let rule = client.put(&format!("/{language}/_design/rule?w=3"), design).rev();
        let id = id_in_first_shard(&setup.proxy, language, "once");
        let path = format!("/{language}/{id}?w=3");
        client.delete(&format!("{path}&rev={}", client.put(&path, json!({ "n": 1 })).rev())).is(200);
        let rev = client.put(&path, json!({ "n": 2 })).rev();
        assert!(setup.on_nodes(language, &id).iter().all(|doc| doc["_rev"] == rev), "{language}");
        assert_eq!(client.put(&path, json!({ "_rev": rev, "n": 3 })).is(403)["reason"], "written once");
        wait("the waivers are gone", || rule_is(setup, language, &rule));

        // A waiver that is held in place still runs the rule for all else.
        let copy = format!("/{language}_00000000-7fffffff");
        client.delete(&format!("{path}&rev={rev}")).is(200);
        setup.links[2].set(Behaviour::Hold(format!("PUT {copy}/_design/rule")));
        let rev = client.put(&format!("/{language}/{id}"), json!({ "n": 4 })).rev();
        wait("the waiver is to be withdrawn", || setup.links[2].held() > 0);
        let node = &setup.rig.nodes[2].client;
        let refusal = node.put(&format!("{copy}/{id}"), json!({ "_rev": rev, "n": 5 }));
        setup.mend();
        assert_eq!(refusal.is(403)["reason"], "written once");
    }
}

fn a_move_carries_what_the_rule_would_refuse() {
    let Setup { proxy, links, .. } = &Setup::new();
    let client = &proxy.client;
    client.create("/moved?q=1&n=1");
    client.put("/moved/older", json!({ "n": 7 })).is(201);
    let rule = client.put("/moved/_design/rule", stepwise()).rev();
    let rev = count(client, "/moved/counter", None, 0..3);
    let from = proxy.locate("moved", "a").copies[0].to_string();
    let (to, link) = if from == "node1" { ("node2", &links[1]) } else { ("node1", &links[0]) };
    // The job stops where it builds its views, when the target has the rule.
    link.set(Behaviour::Hold("_view/v".into()));
    let (_, since) = client.changes("/moved", "0");
    std::thread::scope(|scope| {
        scope.spawn(|| proxy.ok(&["move", "moved", "00000000-ffffffff", &from, to, "--yes"]));
        wait("the views are being built", || link.held() > 0);
        count(client, "/moved/counter", rev, 3..8);
        link.set(Behaviour::Open);
    });
    assert_eq!(client.get("/moved/counter").is(200)["n"], 7);
    assert_eq!(
        client.get("/moved/_design/rule?meta=true").is(200)["_revs_info"],
        json!([{ "rev": rule, "status": "available" }])
    );
    assert!(client.changes("/moved", &since).0.contains(&"counter".into()));
    assert!(client.changes("/moved", "0").0.contains(&"_design/rule".into()));
    assert_eq!(client.get("/moved/_design/rule/_view/v?key=7").is(200)["rows"].as_array().unwrap().len(), 2);
}
