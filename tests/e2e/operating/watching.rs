//! `status`, `doctor` and the metrics.

use std::process::Command;

use sectional::dev::process::free_port;
use sectional_tests::{Client, Proxy, Rig, repository, run};
use serde_json::{Value, json};

use super::json_of;

sectional_tests::tests![
    many_databases_fit_one_screen_outlast_a_restore_and_are_drained_together,
    doctor_names_what_an_install_gets_wrong,
    metrics_need_no_login_and_fit_the_alert_rules,
];

/// More than the sidecar would compare one by one.
const MANY: usize = 34;

fn many_databases_fit_one_screen_outlast_a_restore_and_are_drained_together() {
    let mut rig = Rig::new(4);
    let proxy = &rig.proxy(3, "--q 1 --n 3");
    let (client, copy) = (&proxy.client, |n: usize| format!("/db{n}_00000000-ffffffff"));
    for n in 0..MANY {
        client.create(&format!("/db{n}"));
        client.put(&format!("/db{n}/doc"), json!({ "n": n })).is(201);
    }
    let status = proxy.ok(&["status", "--wait", "300"]);
    assert!(
        status.starts_with("Healthy") && status.lines().count() < 15 && !status.contains("db7"),
        "{status}"
    );
    let one = proxy.ok(&["status", "db7"]);
    assert!(one.contains("node2 (in sync, lag 0)") && !one.contains("db8"), "{one}");
    proxy.fails(&["status", "db"], "no database db");
    assert!(proxy.ok(&["status", "--all"]).lines().count() > 2 * MANY);
    let full = json_of(proxy, &["status"]);
    assert!(full["healthy"] == true && full["databases"].as_array().unwrap().len() > MANY);
    assert_eq!(full["summary"]["nodes"][0]["databases"], full["summary"]["databases"]);

    // An earlier check's answers are not reused: they know nothing of this write.
    proxy.ok(&["status", "--wait", "300"]);
    rig.nodes[2].client.put(&format!("{}/direct", copy(9)), json!({})).is(201);
    proxy.ok(&["status", "--wait", "300"]);
    rig.nodes[0].client.get(&format!("{}/direct", copy(9))).is(200);

    // Most databases are idle. Three are not as they were when the node last agreed with the others.
    let snapshot = rig.nodes[1].snapshot();
    client.put("/db1/lost?w=3", json!({})).is(201);
    client.put("/db2/_security", json!({ "members": { "names": ["ann"] } })).is(200);
    proxy.ok(&["status", "--wait", "300"]);
    rig.nodes[1].restore(&snapshot);
    proxy.until_down("node2");
    client.put("/db3/missed", json!({})).is(201);
    assert!(proxy.ok(&["status"]).contains("node2        down"));
    proxy.fails(&["status", "--check"], "not all is in sync");
    proxy.fails(&["status", "--wait", "1"], "after 1 s");
    rig.nodes[1].start();
    proxy.ok(&["status", "--wait", "300"]);
    let node = &rig.nodes[1].client;
    node.get(&format!("{}/lost", copy(1))).is(200);
    assert_eq!(node.get(&format!("{}/_security", copy(2))).is(200)["members"]["names"], json!(["ann"]));
    node.get(&format!("{}/missed", copy(3))).is(200);

    proxy.ok(&["node", "add", "node4", &rig.nodes[3].client.base]);
    let before = proxy.map().version;
    proxy.ok(&["node", "drain", "node1", "--yes"]);
    let versions = proxy.map().version - before;
    assert!(versions < 3 * MANY as u64, "alone, each would take six versions of the map: {versions}");
    for n in 0..MANY {
        assert_eq!(rig.nodes[3].client.get(&format!("{}/doc", copy(n))).is(200)["n"], n);
    }
    assert!(!rig.nodes[0].client.get("/_all_dbs").text().contains("\"db"));
}

fn doctor_names_what_an_install_gets_wrong() {
    let mut rig = Rig::new(2);
    let mut proxy = rig.proxy(2, "--q 2 --n 2");
    proxy.ok(&["doctor"]);
    let sidecar = proxy.client.at(&format!("http://{}", proxy.sidecar_address));
    let findings = sidecar.get("/_sectional/doctor?module=0.0.1").text();
    assert!(findings.contains("0.0.1") && findings.contains("restart nginx"), "{findings}");

    proxy.start_nginx(&Proxy::conf("minimal.conf").replace("include sectional-proxy.conf;", ""));
    rig.nodes[1].set("chttpd_auth/secret", "another");
    rig.nodes[1].set("admins/extra", "password");
    let output = proxy.fails(&["doctor"], "3 things are wrong");
    for finding in ["Add `include sectional-proxy.conf;`", "node2: [chttpd_auth] secret", "node2: [admins]"] {
        assert!(output.contains(finding) && !output.contains("another"), "{finding}: {output}");
    }
}

fn metrics_need_no_login_and_fit_the_alert_rules() {
    let rig = Rig::new(2);
    let (links, map) = rig.linked("--q 1 --n 2");
    let (mut proxy, address) = (rig.unstarted(&map), format!("127.0.0.1:{}", free_port().unwrap()));
    proxy.args = vec!["--metrics-listen".into(), address.clone()];
    let (proxy, scraper) = (proxy.started(), Client::new(&format!("http://{address}")));
    proxy.client.create("/db");
    links[1].set(sectional_tests::Behaviour::Cut);
    proxy.client.put("/db/doc", json!({})).is(202);
    proxy.until_down("node2");
    for path in ["/db/doc", "/_sectional/map", "/_sectional/status"] {
        scraper.get(path).is(404);
    }
    scraper.post("/metrics", Value::Null).is(404);
    let newer = scraper.with("accept", "application/openmetrics-text; version=1.0.0").get("/metrics");
    assert!(newer.header("content-type").contains("openmetrics") && newer.text().ends_with("# EOF\n"));

    let (text, file) = (scraper.get("/metrics").text(), rig.dir.path().join("metrics"));
    std::fs::write(&file, &text).unwrap();
    // The first also fails on a metric with no HELP.
    let checks = "promtool check metrics <\"$0\" && promtool check rules packaging/alerts.yml && promtool test rules tests/data/alerts-test.yml";
    let (passed, output) = run(Command::new("sh").args(["-c", checks]).arg(&file).current_dir(repository()));
    assert!(passed, "{output}");
    let rules = std::fs::read_to_string(repository().join("packaging/alerts.yml")).unwrap();
    let words = rules.split(|char: char| !char.is_alphanumeric() && char != '_');
    // These need an exporter or etcd, and `day_two` reads them by the same names.
    let others =
        ["sectional_node_disk_free_bytes", "sectional_node_disk_size_bytes", "sectional_etcd_member_up"];
    for metric in words.filter(|word| word.starts_with("sectional_") && !others.contains(word)) {
        assert!(text.contains(&format!("# HELP {metric} ")), "a rule names {metric}: {text}");
    }
    assert!(text.contains("sectional_node_up{node=\"node2\"} 0"), "{text}");
}
