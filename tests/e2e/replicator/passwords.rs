//! Passwords in the URLs of replications, which must be shown nowhere.

use sectional_tests::{Proxy, Rig, wait};
use serde_json::{Value, json};

sectional_tests::tests![
    no_password_reaches_an_error_a_log_or_the_scheduler,
    the_command_line_repeats_no_password,
    a_password_with_any_character_logs_in,
];

/// Every password below has this before or after its awkward character.
const SECRET: &str = "hunter2";

/// URLs that are malformed or lead nowhere. Those that can be read in two ways lead to loopback in both.
fn urls(node: &str) -> Vec<String> {
    let host = node.strip_prefix("http://").unwrap();
    let port = host.rsplit(':').next().unwrap();
    [
        "http://me:PW@HOST/absent",
        "http://me:PW@127.0.0.1:1/db",
        "http://me:PW/PW@HOST/db",
        "http://me:PW@PW@HOST/db",
        "http://me:PW#PW@HOST/db",
        "http://me:PW?PW@HOST/db",
        "http://me:PW PW@HOST/d b",
        "http://me:PW%ff@HOST/db",
        "http://localhost:1/PW@HOST/db",
        "http://localhost:PORT/PW@HOST/db",
        "http://localhost:PORT/PW#PW@HOST/db",
        "http://me:PW@localhost:1/PW@HOST/db",
        "http://me:PW/db",
        "http://me:PW%40HOST/db",
        "http://me:PW@HOST:x/db",
        "http://me:PW@[/db",
        "ftp://me:PW@HOST/db",
        "http:/me:PW@HOST/db",
        "me:PW@HOST/db",
        "me:PW://PW@HOST/db",
    ]
    .map(|url| url.replace("PW", SECRET).replace("HOST", host).replace("PORT", port))
    .into()
}

#[track_caller]
fn assert_hidden(text: &str) {
    assert!(!text.is_empty() && !text.contains(SECRET), "{text}");
}

fn no_password_reaches_an_error_a_log_or_the_scheduler() {
    let rig = Rig::new(1);
    let mut proxy = rig.unstarted(&Rig::map(&rig.urls(1), "--q 1"));
    proxy.args = vec!["--log".into(), "debug".into()];
    let proxy = proxy.started();
    let (client, here) = (&proxy.client, proxy.client.admin_url() + "/here");
    client.create("/here");
    let mut docs = Vec::new();
    for url in urls(&rig.nodes[0].client.base) {
        for mut doc in [
            json!({ "source": url, "target": here }),
            json!({ "source": here, "target": { "url": url }, "create_target": true }),
            json!({ "source": "http://127.0.0.1:1/db", "target": here, "source_proxy": url, "doc_ids": [docs.len().to_string()] }),
        ] {
            doc["retries_per_request"] = 0.into();
            let reply = client.post("/_replicate", doc.clone());
            assert!(reply.json()["error"].is_string(), "{doc}: {}", reply.text());
            assert_hidden(&reply.text());
            docs.push(doc);
        }
    }
    client.post("/_replicator/_bulk_docs", json!({ "docs": docs })).is(201);
    wait("every document has failed or is crashing", || {
        let listed = client.get("/_scheduler/docs").is(200);
        assert_hidden(&listed.to_string());
        let has_failed = |doc: &&Value| doc["info"]["error"].is_string();
        listed["docs"].as_array().unwrap().iter().filter(has_failed).count() == docs.len()
    });
    let listed = client.get("/_scheduler/jobs").is(200).to_string();
    assert!(listed.contains("127.0.0.1:1/db"), "{listed}");
    assert_hidden(&listed);
    assert_hidden(&client.get("/_active_tasks").is(200).to_string());
    for row in client.get("/_replicator/_all_docs?include_docs=true").is(200)["rows"].as_array().unwrap() {
        assert_hidden(&row["doc"]["_replication_state_reason"].to_string());
    }
    assert!(proxy.log("sidecar.log").contains("a replication failed"));
    assert_hidden(&proxy.log("sidecar.log"));
}

fn the_command_line_repeats_no_password() {
    let rig = Rig::new(1);
    let (proxy, node) = (rig.proxy(1, "--q 1"), &rig.nodes[0].client.base);
    proxy.client.create("/here");
    for url in urls(node) {
        assert_hidden(&proxy.fails(&["replicate", &url, "here", "--retries", "0"], "sectional: "));
        assert_hidden(
            &proxy.fails(&["replicate", "here", "there", "--url", &url, "--retries", "0"], "sectional: "),
        );
        let through = ["replicate", "http://127.0.0.1:1/db", "here", "--proxy", &url, "--retries", "0"];
        assert_hidden(&proxy.fails(&through, "sectional: "));
    }
    let (passed, output) =
        sectional_tests::run(Proxy::binary().args(["replicate", "a", "b", &urls(node)[0]]));
    assert!(!passed && output.contains("unexpected argument"), "{output}");
    assert_hidden(&output);
}

fn a_password_with_any_character_logs_in() {
    let rig = Rig::new(2);
    let (proxy, outside) = (rig.proxy(1, "--q 1"), &rig.nodes[1].client);
    let user = json!({ "name": "me", "password": "a@b#c?d:e/f", "type": "user", "roles": [] });
    outside.put("/_users/org.couchdb.user:me", user).is(201);
    outside.create("/source");
    outside.fill("/source", "d", 3);
    outside.put("/source/_security", json!({ "members": { "names": ["me"] } })).is(200);
    let source = |password: &str| outside.base.replace("://", &format!("://me:{password}@")) + "/source";
    let replicate = |password| {
        proxy.client.post(
            "/_replicate",
            json!({ "source": source(password), "target": "copy", "create_target": true }),
        )
    };
    assert_eq!(replicate("a@b#c?d:e%2Ff").is(200)["history"][0]["docs_written"], 3);
    assert!(replicate("a@b#c?d:e/f").is(400)["reason"].to_string().contains("%2F"));
}
