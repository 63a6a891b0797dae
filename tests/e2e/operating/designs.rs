//! `design deploy`.

use sectional_tests::{Behaviour, Rig, wait};
use serde_json::json;

use super::{in_background, json_of};

sectional_tests::tests![a_design_document_is_switched_to_once_every_copy_has_its_indexes];

fn a_design_document_is_switched_to_once_every_copy_has_its_indexes() {
    let rig = Rig::new(2);
    let (links, proxy) = rig.linked_proxy("--q 2 --n 2");
    let (client, path) = (&proxy.client, rig.dir.path().join("design.json"));
    let deploy = ["design", "deploy", "db", path.to_str().unwrap()];
    let design = |key: &str| json!({ "_id": "_design/d", "_rev": "9-stale", "views": { "v": { "map": format!("function (doc) {{ emit({key}); }}") } } });
    let first_key = || client.get("/db/_design/d/_view/v?limit=1").is(200)["rows"][0]["key"].take();
    // As an editor on Windows saves it.
    std::fs::write(&path, format!("\u{feff}{:#}", design("'old'")).replace('\n', "\r\n")).unwrap();
    proxy.fails(&deploy, "does not exist");
    client.create("/db");
    client.fill("/db", "d", 200);
    assert!(proxy.ok(&[&deploy[..], &["--dry-run"]].concat()).contains("would get new indexes"));
    client.get("/db/_design/d").is(404);
    proxy.ok(&deploy);
    assert_eq!(json_of(&proxy, &deploy)["changed"], false);

    std::fs::write(&path, design("'new'").to_string()).unwrap();
    links[1].set(Behaviour::Hold("sectional-next-d/_view".into()));
    let mut deploying = in_background(&proxy, &client.admin_url(), &deploy);
    wait("it tells its progress", || proxy.log("command.log").contains("copies are at work"));
    assert_eq!(first_key(), "old");
    let signature = |name: &str| {
        client.get(&format!("/db/_design/{name}/_info")).is(200)["view_index"]["signature"].take()
    };
    let built = signature("sectional-next-d");
    links[1].set(Behaviour::Open);
    wait("it has ended", || {
        assert!(["old", "new"].contains(&first_key().as_str().unwrap()));
        deploying.has_ended()
    });
    assert!(deploying.has_succeeded(), "{}", proxy.log("command.log"));
    assert_eq!(signature("d"), built, "it uses the index that was built");
    // No client has queried the second copies, and `update=false` builds nothing.
    proxy.until_healthy();
    for node in &rig.nodes {
        for copy in node.copies_of("db") {
            let rows = node.client.get(&format!("/{copy}/_design/d/_view/v?update=false")).is(200);
            assert!(rows["rows"][0]["key"] == "new" && rows["total_rows"].as_u64() > Some(50), "{rows:.200}");
        }
    }
    assert_eq!(client.get("/db/_design_docs").is(200)["rows"].as_array().unwrap().len(), 1);

    let mut shown = design("'new'");
    shown["filters"] = json!({ "all": "function () { return true; }" });
    std::fs::write(&path, shown.to_string()).unwrap();
    assert!(proxy.ok(&deploy).contains("keeps its indexes"));
    for (text, why) in [
        (design("{{").to_string(), "is refused"),
        ("{}".into(), "has no _id"),
        ("[".into(), "not a JSON object"),
    ] {
        std::fs::write(&path, text).unwrap();
        proxy.fails(&deploy, why);
    }
    assert_eq!(first_key(), "new");
}
