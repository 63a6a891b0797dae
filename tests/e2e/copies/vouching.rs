//! A copy is used only while a sidecar vouches for it.

use std::{fs, thread};

use sectional_core::route_table::{self, Vouch};
use sectional_tests::{Behaviour, Client, wait};
use serde_json::json;

use super::Setup;
use crate::id_in_first_shard;

sectional_tests::tests![
    a_node_that_is_restored_unwatched_opens_no_lock,
    a_state_file_that_cannot_be_written_opens_no_lock,
    a_request_waits_for_a_sidecar_that_restarts,
];

/// Locks a database after a snapshot of the first node. Returns what restores it, and a document's path.
fn lock(setup: &mut Setup) -> (impl FnOnce(&mut Setup) + use<>, String) {
    let (client, path) = (&setup.proxy.client, format!("/db/{}", id_in_first_shard(&setup.proxy, "db", "d")));
    client.create("/db");
    client.put("/db/_security", json!({})).is(200);
    client.put(&format!("{path}?w=3"), json!({})).is(201);
    let snapshot = setup.rig.nodes[0].snapshot();
    client.put("/db/_security", json!({ "members": { "names": ["only"] } })).is(200);
    setup.proxy.until_healthy();
    let restore = move |setup: &mut Setup| {
        setup.rig.nodes[0].restore(&snapshot);
        setup.rig.nodes[0].start();
    };
    (restore, path)
}

fn is_shut_out(stranger: &Client, path: &str, status: u16) {
    stranger.get(path).is(status);
    stranger.delete(&format!("{path}?w=1&rev=1-967a00dff5e02add41819138abb3284d")).is(status);
}

fn until_nothing_is_vouched_for(setup: &Setup) {
    let path = route_table::path_beside(&setup.proxy.map_path());
    wait("the sidecar takes its word back", || fs::read(&path).unwrap()[8..16] == [0; 8]);
}

fn a_node_that_is_restored_unwatched_opens_no_lock() {
    let setup = &mut Setup::new();
    let ((restore, path), stranger) = (lock(setup), setup.proxy.client.anonymous());
    setup.proxy.kill_sidecar();
    wait("nginx misses its sidecar", || stranger.get(&path).status == 503);
    restore(setup);
    is_shut_out(&stranger, &path, 503);
    // Nor does nginx know which databases there are, and a lost file grants nothing.
    fs::remove_file(route_table::path_beside(&setup.proxy.map_path())).unwrap();
    setup.proxy.start_nginx(&sectional_tests::Proxy::conf("minimal.conf"));
    assert_eq!(setup.proxy.client.get("/other/a").is(503)["reason"], "The sidecar is not reachable.");
    is_shut_out(&stranger, &path, 503);

    setup.proxy.env = vec![("SECTIONAL_COUCH_PASSWORD", "mistyped".into())];
    setup.proxy.start_sidecar();
    is_shut_out(&stranger, &path, 503);
    stranger.get("/db/_all_docs").is(503);

    setup.proxy.env.clear();
    setup.proxy.kill_sidecar();
    setup.proxy.start_sidecar();
    is_shut_out(&stranger, &path, 401);
    setup.proxy.until_healthy();
    setup.proxy.client.get(&path).is(200);
}

fn a_state_file_that_cannot_be_written_opens_no_lock() {
    let setup = &mut Setup::new();
    let ((restore, path), stranger) = (lock(setup), setup.proxy.client.anonymous());
    let sidecar = setup.proxy.sidecar.as_ref().unwrap().id();
    let scratch = setup.proxy.dir.join(format!("shards.json.behind.{sidecar}.new"));
    wait("the sidecar's scratch file is taken", || fs::create_dir(&scratch).is_ok());
    setup.links[0].set(Behaviour::Cut);
    until_nothing_is_vouched_for(setup);
    let has_failed = |worker: &serde_json::Value| worker["name"] == "routes" && worker["error"].is_string();
    wait("the worker's trouble is listed", || {
        setup.proxy.client.get("/_sectional/summary").is(200)["workers"]
            .as_array()
            .unwrap()
            .iter()
            .any(has_failed)
    });
    assert!(setup.proxy.ok(&["status"]).contains("  routes: "));
    restore(setup);
    setup.links[0].set(Behaviour::Open);
    wait("the node is back", || {
        is_shut_out(&stranger, &path, 401);
        setup.proxy.client.get(&path).is(200);
        setup.proxy.status()["nodes"][0]["state"] == "up"
    });
    fs::remove_dir(scratch).unwrap();
    setup.proxy.until_healthy();
}

fn a_request_waits_for_a_sidecar_that_restarts() {
    let setup = &mut Setup::new();
    let client = setup.proxy.client.clone();
    client.create("/db");
    setup.proxy.stop_sidecar();
    let path = route_table::path_beside(&setup.proxy.map_path());
    let [_, until, booted] =
        [0, 1, 2].map(|at| u64::from_le_bytes(fs::read(&path).unwrap().as_chunks().0[at]));
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 - booted;
    assert!(0 < until && until < now(), "requests wait from the moment that it stops");
    // The file says that the sidecar stopped a moment ago, for as long as the test needs.
    let falls_silent = || {
        let until = now() - 500;
        let file = fs::File::options().write(true).open(&path).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, &Vouch { until, era: 0 }.to_slot(booted), 0).unwrap();
    };
    falls_silent();
    setup.proxy.start_nginx(&sectional_tests::Proxy::conf("minimal.conf"));
    thread::scope(|scope| {
        let write = scope.spawn(|| client.put("/db/a", json!({})).status);
        let began = std::time::Instant::now();
        wait("the request has waited", || {
            falls_silent();
            began.elapsed().as_millis() > 500
        });
        assert!(!write.is_finished());
        setup.proxy.start_sidecar();
        assert_eq!(write.join().unwrap(), 201);
    });
}
