//! What a replication may do for someone who is no server admin.

use sectional_tests::Rig;
use serde_json::{Value, json};

sectional_tests::tests![
    an_admin_of_the_replicator_database_cannot_act_as_a_server_admin,
    no_spelling_or_proxy_leads_a_user_to_a_node,
];

fn an_admin_of_the_replicator_database_cannot_act_as_a_server_admin() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1");
    let admin = &proxy.client;
    let [ann, bob, impostor] =
        ["ann", "bob", "admin"].map(|name| admin.anonymous().with("x-auth-couchdb-username", name));
    let security = json!({ "admins": { "names": ["ann"] }, "members": { "names": ["bob", "admin"] } });
    admin.put("/_replicator/_security", security).is(200);
    let job = |more: Value| {
        let mut job = json!({ "source": "a", "target": "b", "continuous": true });
        job.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        job
    };
    let as_admin = job(json!({ "_id": "theft", "owner": "admin" }));
    ann.put("/_replicator/theft", as_admin.clone()).is(403);
    ann.post("/_replicator", as_admin.clone()).is(403);
    ann.post("/_replicator/_bulk_docs", json!({ "docs": [as_admin] })).is(403);
    impostor.put("/_replicator/theft", job(json!({}))).is(403);
    // These would store a document as it is, and one with no owner runs as a server admin's.
    let replicated = job(json!({ "_id": "theft", "_rev": "1-a" }));
    ann.put("/_replicator/theft?new_edits=false", replicated.clone()).is(403);
    ann.post("/_replicator/_bulk_docs", json!({ "new_edits": false, "docs": [replicated] })).is(403);
    let update = format!("function () {{ return [{}, 'ok']; }}", job(json!({ "_id": "theft" })));
    admin.put("/_replicator/_design/d", json!({ "updates": { "u": update } })).is(201);
    ann.post("/_replicator/_design/d/_update/u", json!({})).is(403);
    admin.get("/_replicator/theft").is(404);

    let owner = |id: &str| admin.get(&format!("/_replicator/{id}")).is(200)["owner"].take();
    ann.put("/_replicator/unowned", job(json!({ "owner": null }))).is(201);
    assert_eq!(owner("unowned"), "ann");
    let rev = admin.put("/_replicator/admins", job(json!({}))).rev();
    ann.put("/_replicator/admins", job(json!({ "_rev": rev, "owner": "admin", "target": "mine" }))).is(403);
    // She still looks after the users' documents.
    let rev = bob.put("/_replicator/bobs", job(json!({}))).rev();
    ann.put("/_replicator/bobs", job(json!({ "_rev": rev, "owner": "bob", "target": "c" }))).is(201);
    assert_eq!(owner("bobs"), "bob");
}

fn no_spelling_or_proxy_leads_a_user_to_a_node() {
    let rig = Rig::new(1);
    let proxy = rig.proxy(1, "--q 1");
    let (ann, port) = (proxy.client.anonymous().with("x-auth-couchdb-username", "ann"), rig.nodes[0].port);
    let edge = format!("{}/db", proxy.client.base);
    for host in ["127.0.0.1", "localhost", "127.1", "[::ffff:127.0.0.1]"] {
        for field in ["source", "target", "proxy", "source_proxy", "target_proxy"] {
            let mut job = json!({ "source": edge, "target": edge });
            job[field] =
                format!("http://{host}:{port}{}", if field.ends_with("proxy") { "" } else { "/db" }).into();
            let reason = ann.post("/_replicate", job).is(403)["reason"].to_string();
            assert!(reason.contains("with a node directly"), "{field} at {host}: {reason}");
        }
    }
}
