//! The status page, in a real browser.

use std::process::Command;

use sectional_tests::{Rig, repository, run, wait};

sectional_tests::tests![the_status_page_shows_a_node_down_and_a_split_running,];

fn the_status_page_shows_a_node_down_and_a_split_running() {
    let mut rig = Rig::new(4);
    let proxy = rig.proxy(4, "--q 8 --n 3");
    proxy.client.create("/orders");
    proxy.client.fill("/orders", "order-", 1500);
    proxy.client.create("/wide?q=256&n=1");
    let shard = proxy
        .map()
        .default
        .shards
        .iter()
        .find(|shard| !shard.copies.iter().any(|node| node.as_str() == "node3"))
        .unwrap()
        .clone();
    proxy.ok(&["split", "orders", &shard.range.to_string(), "--yes", "--detach", "--rate", "5"]);
    wait("the split is copying", || {
        proxy.client.get("/_sectional/jobs").json()["jobs"][0]["copied"].as_u64() > Some(0)
    });
    rig.node("node3").kill();
    let home = proxy.locate("orders", "order-00042").range.to_string();
    let shots = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (passed, output) = run(Command::new("node")
        .arg(repository().join("tests/clients/page.mjs"))
        .args([&proxy.client.admin_url(), &home])
        .arg(shots));
    assert!(passed && output.contains("passed"), "{output}");
}
