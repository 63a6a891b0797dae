//! Real clients from the registries, with nothing in them that knows of shards.

use std::process::Command;

use sectional_tests::{Rig, repository, run};

sectional_tests::tests![
    pouchdb_syncs_both_ways_and_across_a_split,
    an_application_on_nano_runs,
    couchbackup_saves_and_restores,
];

fn run_script(name: &str) {
    let rig = Rig::new(2);
    let proxy = rig.proxy(2, "--q 4 --n 2");
    let mut node = Command::new("node");
    node.arg(repository().join("tests/clients").join(name))
        .arg(proxy.client.admin_url())
        .current_dir(&proxy.dir);
    let (passed, output) = run(&mut node);
    assert!(passed && output.contains("passed"), "{output}");
}

fn pouchdb_syncs_both_ways_and_across_a_split() {
    run_script("pouchdb.mjs");
}

fn an_application_on_nano_runs() {
    run_script("nano.mjs");
}

fn couchbackup_saves_and_restores() {
    run_script("couchbackup.mjs");
}
