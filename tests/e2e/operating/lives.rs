//! A backup, a restore and an import each hold one life of a database.

use sectional_tests::{Behaviour, Client, Link, Proxy, Rig, run, wait};
use serde_json::json;

sectional_tests::tests![
    a_backup_holds_one_life_of_a_database,
    a_restore_puts_nothing_into_a_database_that_took_its_targets_place,
    an_import_does_not_join_two_lives,
];

fn make_private(client: &Client) {
    client.create("/db");
    client.fill("/db", "private", 20);
    client.put("/db/_security", json!({ "members": { "names": ["ann"] } })).is(200);
}

/// Deletes `/db`, and creates it again for everyone, with one document.
fn replace(client: &Client) {
    let started = || client.get("/db").is(200)["instance_start_time"].take();
    let before = started();
    // CouchDB tells lives apart by the second in which each began.
    wait("the database is a new one", || {
        client.delete("/db").is(200);
        client.create("/db");
        started() != before
    });
    client.put("/db/_security", json!({})).is(200);
    client.put("/db/public", json!({})).is(201);
}

#[track_caller]
fn assert_nothing_leaks(client: &Client) {
    let seen = client.anonymous().get("/db/_all_docs").text();
    assert!(!seen.contains("private"), "{seen}");
}

/// Runs a command against `url`, and `meanwhile` when the link holds one of its requests.
fn interrupted(
    link: &Link,
    held: &str,
    url: &str,
    args: &[&str],
    meanwhile: impl FnOnce(),
) -> (bool, String) {
    link.set(Behaviour::Hold(held.into()));
    std::thread::scope(|scope| {
        let command = scope.spawn(|| run(Proxy::binary().args(args).env("SECTIONAL_URL", url)));
        wait("the command is in the middle", || link.held() > 0);
        meanwhile();
        link.set(Behaviour::Open);
        command.join().unwrap()
    })
}

fn link_to(proxy: &Proxy) -> Link {
    Link::to(proxy.address.rsplit(':').next().unwrap().parse().unwrap())
}

fn a_backup_holds_one_life_of_a_database() {
    let rig = Rig::new(1);
    let (proxy, path) = (&rig.proxy(1, "--q 1"), rig.dir.path().join("backup"));
    let (client, dir, link) = (&proxy.client, path.to_str().unwrap(), link_to(proxy));
    make_private(client);
    // The documents have been saved by then, and the settings have not.
    let url = client.at(&link.url).admin_url();
    let (passed, output) = interrupted(&link, "/db/_security", &url, &["backup", dir], || replace(client));
    assert!(passed, "{output}");
    proxy.ok(&["restore", dir, "db", "--as", "again"]);
    assert_eq!(client.anonymous().changes("/again", "0").0, ["public"]);
    proxy.fails(&["restore", dir, "--as", "again"], "exactly one database");
}

fn a_restore_puts_nothing_into_a_database_that_took_its_targets_place() {
    let rig = Rig::new(1);
    let (proxy, path) = (&rig.proxy(1, "--q 1"), rig.dir.path().join("backup"));
    let (client, dir, link) = (&proxy.client, path.to_str().unwrap(), link_to(proxy));
    make_private(client);
    proxy.ok(&["backup", dir]);
    client.delete("/db").is(200);
    let url = client.at(&link.url).admin_url();
    let (passed, output) =
        interrupted(&link, "PUT /db/_security", &url, &["restore", dir, "db"], || replace(client));
    assert!(!passed && output.contains("deleted and created again"), "{output}");
    assert_eq!(client.changes("/db", "0").0, ["public"]);
}

fn an_import_does_not_join_two_lives() {
    let rig = Rig::new(2);
    let (proxy, old, link) = (&rig.proxy(1, "--q 1"), &rig.nodes[1].client, Link::to(rig.nodes[1].port));
    let (new, source) = (&proxy.client, old.at(&link.url).admin_url());
    make_private(old);
    let (passed, output) =
        interrupted(&link, "/db/_local_docs", &new.admin_url(), &["import", &source], || replace(old));
    assert!(!passed && output.contains("deleted and created again"), "{output}");
    proxy.fails(&["import", &source], "delete it in the cluster");
    assert_nothing_leaks(new);
    new.delete("/db").is(200);
    proxy.ok(&["import", &source]);
    assert_eq!(new.anonymous().changes("/db", "0").0, ["public"]);
}
