//! A backup's dated generations.

use sectional_tests::Rig;
use serde_json::json;

use super::json_of;

sectional_tests::tests![a_mistaken_deletion_is_undone_beside_the_live_database];

fn a_mistaken_deletion_is_undone_beside_the_live_database() {
    let rig = Rig::new(1);
    let (proxy, path) = (&rig.proxy(1, "--q 2"), rig.dir.path().join("backup"));
    let (client, dir) = (&proxy.client, path.to_str().unwrap());
    let files = || std::fs::read_dir(path.join("files")).unwrap().count();
    let dates = || {
        let listed = json_of(proxy, &["backup", dir, "--list"])["generations"].take();
        Vec::from_iter(listed.as_array().unwrap().iter().map(|one| one["date"].as_str().unwrap().to_string()))
    };
    let count = |db: &str| client.get(db).is(200)["doc_count"].take();
    proxy.fails(&["backup", dir, "--list"], "no whole backup");
    client.put("/db?q=1", json!(null)).is(201);
    client.fill("/db", "d", 10);
    assert!(proxy.ok(&["status"]).contains("Last backup: none"));
    proxy.ok(&["backup", dir]);
    assert!(
        proxy.ok(&["status"]).contains(" ago.")
            && proxy.metric("sectional_last_backup_timestamp_seconds") > 1e9
    );
    proxy.ok(&["backup", dir]);
    assert_eq!((dates().len(), files()), (2, 1), "generations share their files");

    let rev = client.get("/db/d00003").is(200)["_rev"].take();
    client.delete(&format!("/db/d00003?rev={}", rev.as_str().unwrap())).is(200);
    proxy.ok(&["backup", dir]);
    client.delete("/db").is(200);
    client.create("/db");
    client.fill("/db", "new", 2);
    proxy.ok(&["backup", dir]);
    let all = dates();
    for (name, at, documents) in
        [("before", &*all[1], 10), ("after", &all[2], 9), ("today", &all[3][..10], 2)]
    {
        proxy.ok(&["restore", dir, "db", "--at", at, "--as", name]);
        assert_eq!(count(&format!("/{name}")), documents, "{name}");
    }
    assert_eq!([count("/db"), client.get("/before").is(200)["cluster"]["q"].take()], [2, 1]);
    proxy.fails(&["restore", dir, "--at", "2001-01-01"], "no backup had ended by 2001-01-01");
    proxy.fails(&["restore", dir, "--at", "yesterday"], "expected a date");

    // The files of a generation that cannot be read are not known to be unused.
    let last_earlier =
        std::fs::read_dir(path.join("earlier")).unwrap().map(|entry| entry.unwrap().path()).max().unwrap();
    std::fs::write(last_earlier, "{").unwrap();
    proxy.fails(&["backup", dir, "--list"], "is damaged");
    assert!(proxy.ok(&["backup", dir, "db", "--keep", "3"]).contains("Old files are not deleted"));
    assert_eq!(files(), 3);
    proxy.ok(&["backup", dir, "db"]);
    assert_eq!((dates().len(), &dates()[0], files()), (3, &all[3], 1), "the rule holds for later runs");
    std::fs::remove_file(path.join("manifest.json")).unwrap();
    proxy.ok(&["backup", dir, "db"]);
    assert_eq!(json_of(proxy, &["backup", dir, "--list"])["keep"], "last=3,daily=0,weekly=0,monthly=0");
}
