//! `backup`, `restore` and `import`.

use std::path::{Path, PathBuf};

use rustix::process::Signal;
use sectional_tests::history::{self, Load};
use sectional_tests::{Behaviour, Client, Link, Rig, wait};
use serde_json::{Value, json};

use super::{in_background, json_of};

sectional_tests::tests![
    a_backup_brings_everything_to_a_cluster_of_another_shape,
    an_interrupted_or_damaged_backup_is_not_taken_for_a_whole_one,
    a_restore_unlocks_no_empty_database,
    an_import_brings_everything_resumes_and_follows,
];

/// Stores one of everything that plain replication, or a dump of the winning revisions, would lose.
fn furnish(client: &Client) {
    client.create("/parts?partitioned=true");
    client.put("/parts/p:1", json!({})).is(201);
    client.create("/a%2Fdb");
    client.fill("/a%2Fdb", "d", 30);
    let put = |path: &str, body: Value| client.put(&format!("/a%2Fdb/{path}"), body);
    put("_security", json!({ "members": { "names": ["ann"] } })).is(200);
    put("_revs_limit", json!(77)).is(200);
    put("_local/mark", json!({ "at": 7 })).is(201);
    let bytes = Vec::from_iter((0..300_000u32).map(|at| (at * 7) as u8));
    client.with("content-type", "image/png").send("PUT", "/a%2Fdb/file/a%20b.png", &bytes).is(201);
    let branches = ["a", "b"].map(|side| json!({ "_id": "fork", "_rev": format!("1-{}", side.repeat(32)) }));
    client.post("/a%2Fdb/_bulk_docs", json!({ "docs": branches, "new_edits": false })).is(201);
    put("dead", json!({ "_rev": put("dead", json!({})).rev(), "_deleted": true })).is(200);
    let design = json!({
        "views": { "v": { "map": "function (doc) { emit(doc.n); }" } },
        "validate_doc_update": "function (doc) { if (doc.n === 3) throw({forbidden: 'too late'}); }",
    });
    put("_design/d", design).is(201);
    let ann = json!({ "name": "ann", "password": "pw", "type": "user", "roles": [] });
    client.put("/_users/org.couchdb.user:ann", ann).is(201);
}

#[track_caller]
fn assert_same(old: &Client, new: &Client) {
    for db in ["/a%2Fdb", "/parts"] {
        assert_eq!(history::leaves(new, db), history::leaves(old, db), "{db}");
    }
    for path in ["_security", "_revs_limit", "_local/mark", "file/a%20b.png", "fork?conflicts=true&revs=true"]
    {
        let [old, new] = [old, new].map(|client| client.get(&format!("/a%2Fdb/{path}")).is(200));
        assert!(old == new, "{path}: {old:.200} is now {new:.200}");
    }
    assert_eq!(new.get("/parts").is(200)["props"]["partitioned"], true);
    new.login("ann", "pw").get("/a%2Fdb/d00003").is(200);
    new.anonymous().get("/a%2Fdb/d00003").is(401);
}

fn files(dir: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(dir.join("files")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn a_backup_brings_everything_to_a_cluster_of_another_shape() {
    let rig = Rig::new(3);
    let (old, new) =
        (rig.proxy(2, "--q 3 --n 2"), rig.unstarted(&Rig::map(&rig.urls(3)[2..], "--q 2")).started());
    let (path, client) = (rig.dir.path().join("backup"), &old.client);
    let dir = path.to_str().unwrap();
    furnish(client);
    client.create("/gone");
    history::prepare(client, "/load", "");
    assert_eq!(json_of(&old, &["backup", dir, "--dry-run"])["databases"]["parts"]["revisions"], 1);
    assert!(!path.exists());
    let load = Load::start(std::slice::from_ref(client), "/load", 1);
    load.let_run(20);
    old.ok(&["backup", dir]);
    load.let_run(20);
    let history = load.finish(|| old.until_healthy());

    client.put("/a%2Fdb/later", json!({})).is(201);
    client.delete("/gone").is(200);
    let rev = client.put("/parts/p:secret", json!({})).rev();
    let second = json_of(&old, &["backup", dir]);
    assert_eq!(second["databases"]["a/db"]["revisions"], 1, "{second}");
    client.post("/parts/_purge", json!({ "p:secret": [rev] })).is(201);
    old.ok(&["backup", dir, "parts"]);

    new.fails(&["backup", dir], "another cluster");
    new.ok(&["restore", dir, "--dry-run"]);
    new.client.get("/parts").is(404);
    new.ok(&["restore", dir]);
    assert_same(client, &new.client);
    assert_eq!(history::leaves(&new.client, "/load"), history::leaves(client, "/load"));
    assert_eq!(history.errors, Vec::<String>::new());
    new.client.get("/gone").is(404);
    new.ok(&["restore", dir, "gone"]);
    new.client.get("/gone").is(200);
    assert_eq!(json_of(&new, &["restore", dir])["databases"]["a/db"]["revisions"], 0);

    // A restore does not undo a lock that was set since the backup.
    new.client.put("/a%2Fdb/_security", json!({ "members": { "names": ["bob"] } })).is(200);
    new.fails(&["restore", dir, "a/db"], "another _security");
    new.client.login("ann", "pw").get("/a%2Fdb").is(403);
}

fn an_interrupted_or_damaged_backup_is_not_taken_for_a_whole_one() {
    let rig = Rig::new(1);
    let (proxy, path) = (&rig.proxy(1, "--q 2"), rig.dir.path().join("backup"));
    let (client, dir) = (&proxy.client, path.to_str().unwrap());
    let link = Link::to(proxy.address.rsplit(':').next().unwrap().parse().unwrap());
    link.set(Behaviour::Hold("/db/_bulk_get".into()));
    let interrupt = || {
        let asked = link.requests("/db/_bulk_get").len();
        let mut backup = in_background(proxy, &client.at(&link.url).admin_url(), &["backup", dir]);
        wait("the backup is in the middle", || link.requests("/db/_bulk_get").len() > asked);
        proxy.fails(&["restore", dir], "is being written");
        backup.signal(Signal::KILL);
        wait("it has ended", || backup.has_ended());
    };
    client.create("/db");
    client.fill("/db", "d", 10);
    proxy.fails(&["backup", proxy.dir.to_str().unwrap()], "has other files");
    interrupt();
    proxy.fails(&["restore", dir], "no whole backup");
    proxy.ok(&["backup", dir]);
    client.fill("/db", "later", 5);
    interrupt();
    client.delete("/db").is(200);

    let manifest = path.join("manifest.json");
    for file in
        files(&path).into_iter().filter(|file| file.extension().unwrap() == "gz").chain([manifest.clone()])
    {
        let whole = std::fs::read(&file).unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() / 2] ^= 1;
        for damaged in [&flipped, &whole[..whole.len() - 2]] {
            std::fs::write(&file, damaged).unwrap();
            proxy.fails(&["restore", dir], "is damaged");
        }
        std::fs::write(&file, whole).unwrap();
    }
    let whole = std::fs::read_to_string(&manifest).unwrap();
    std::fs::write(&manifest, whole.replace("\"format\":2", "\"format\":3")).unwrap();
    proxy.fails(&["restore", dir], "from a newer Sectional");
    client.get("/db").is(404);
    std::fs::write(&manifest, whole).unwrap();
    assert!(proxy.ok(&["restore", dir]).contains("This is the whole backup before it"));
    assert_eq!(client.get("/db").is(200)["doc_count"], 10);

    files(&path).iter().for_each(|file| std::fs::write(file, "").unwrap());
    assert!(proxy.ok(&["backup", dir]).contains("saved anew"));
    proxy.ok(&["restore", dir]);
}

fn a_restore_unlocks_no_empty_database() {
    let rig = Rig::new(1);
    let (proxy, path) = (&rig.proxy(1, "--q 1"), rig.dir.path().join("backup"));
    let (client, dir) = (&proxy.client, path.to_str().unwrap());
    let only = |name: &str| json!({ "members": { "names": [name] } });
    client.put("/db", Value::Null).is(201);
    let initial = client.get("/db/_security").is(200);
    client.put("/db/_security", only("ann")).is(200);
    proxy.ok(&["backup", dir, "db"]);

    let assert_stays = |security: Value| {
        client.put("/db/_security", security.clone()).is(200);
        proxy.fails(&["restore", dir], "another _security");
        assert_eq!(client.get("/db/_security").is(200), security);
    };
    assert_stays(initial);
    client.delete("/db").is(200);
    client.put("/db", Value::Null).is(201);
    assert_stays(only("bob"));

    client.delete("/db").is(200);
    client.put("/db?q=2", Value::Null).is(201);
    proxy.ok(&["restore", dir]);
    assert_eq!(client.get("/db/_security").is(200), only("ann"));
}

fn an_import_brings_everything_resumes_and_follows() {
    let rig = Rig::new(2);
    let (proxy, old, link) = (&rig.proxy(1, "--q 3"), &rig.nodes[1].client, Link::to(rig.nodes[1].port));
    let (new, source) = (&proxy.client, old.at(&link.url).admin_url());
    furnish(old);
    proxy.fails(&["import", &link.url], "does not list its databases");
    proxy.fails(&["import", &new.admin_url()], "this cluster itself");
    assert_eq!(json_of(proxy, &["import", &source, "--dry-run"])["databases"]["parts"]["revisions"], 1);
    let lacking =
        json_of(proxy, &["replicate", &format!("{source}/parts"), "parts", "--create-target", "--dry-run"]);
    assert_eq!(lacking["missing_found"], 1);
    new.get("/parts").is(404);

    link.set(Behaviour::Hold("/a%2Fdb/_local_docs".into()));
    let mut stopped = in_background(proxy, &new.admin_url(), &["import", &source]);
    wait("the import is in the middle", || !link.requests("/a%2Fdb/_local_docs").is_empty());
    stopped.signal(Signal::KILL);
    link.set(Behaviour::Open);
    assert_eq!(json_of(proxy, &["import", &source])["databases"]["a/db"]["revisions"], 0);
    let view =
        |client: &Client, query: &str| client.get(&format!("/a%2Fdb/_design/d/_view/v{query}")).is(200);
    assert_eq!(view(new, "?stale=ok"), view(old, ""), "the views are built");
    assert!(
        proxy
            .ok(&["replicate", &format!("{source}/parts"), "parts", "--dry-run"])
            .contains("lacks 0 revisions")
    );
    assert_same(old, new);

    let mut following = in_background(proxy, &new.admin_url(), &["import", &source, "--follow"]);
    wait("it follows", || proxy.log("command.log").contains("Following"));
    old.create("/newer");
    old.put("/newer/doc", json!({})).is(201);
    old.put("/parts/_security", json!({ "members": { "names": ["bob"] } })).is(200);
    wait("a new database arrives", || new.get("/newer/doc").status == 200);
    wait("a new lock arrives", || new.get("/parts/_security").json()["members"]["names"] == json!(["bob"]));
    old.put("/a%2Fdb/last", json!({})).is(201);
    following.signal(Signal::TERM);
    wait("it has ended", || following.has_ended());
    assert_same(old, new);
    assert!(!old.get("/parts/_local_docs").text().contains("sectional"), "the source is only read");
}
