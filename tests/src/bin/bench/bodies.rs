//! How much memory the sidecar takes for large bodies, alone and at once.

use sectional_tests::{Client, Proxy, Rig, gzip};
use serde_json::{Value, json};

const MIB: usize = 1 << 20;

/// The statuses, and by how many MiB a new sidecar's peak memory rose.
fn cost(
    proxy: &mut Proxy,
    client: &Client,
    (method, path, body): (&str, &str, &Value),
    count: usize,
) -> (Vec<u16>, u64) {
    let (body, client) = (gzip(body.to_string().as_bytes()), client.with("content-encoding", "gzip"));
    proxy.kill_sidecar();
    proxy.start_sidecar();
    proxy.until_healthy();
    let before = proxy.peak_memory();
    let mut statuses: Vec<u16> = std::thread::scope(|scope| {
        let sends: Vec<_> =
            (0..count).map(|_| scope.spawn(|| client.send(method, path, &body).status)).collect();
        sends.into_iter().map(|send| send.join().expect("a client")).collect()
    });
    statuses.sort_unstable();
    (statuses, proxy.peak_memory() - before)
}

pub fn run() {
    let rig = Rig::new(3);
    let mut proxy = rig.proxy(3, "--q 8 --n 3");
    let (admin, stranger) = (proxy.client.clone(), proxy.client.anonymous());
    let texts =
        |count: usize, size: usize| (0..count).map(move |n| format!("{n}{}", "x".repeat(size / count)));
    let bulk = json!({ "docs": texts(64, 32 * MIB).map(|text| json!({ "text": text })).collect::<Vec<_>>() });
    let keys = json!({ "keys": texts(1000, 32 * MIB).collect::<Vec<_>>() });
    let (lists, find) = (
        json!({ "a": vec![json!([]); 10 * MIB / 3 + 1] }),
        json!({ "selector": { "a": "x".repeat(32 * MIB) } }),
    );
    println!(
        "| Gzipped bodies | MiB each, inflated | Answers | The sidecar's peak rises by, MiB |\n|---|---|---|---|"
    );
    for (name, client, count, request) in [
        ("64 to `_security` at once, with no login", &stranger, 64, ("PUT", "/db/_security", &lists)),
        ("One `_bulk_docs`", &admin, 1, ("POST", "/db/_bulk_docs", &bulk)),
        ("32 `_bulk_docs` at once", &admin, 32, ("POST", "/db/_bulk_docs", &bulk)),
        ("One `_all_docs` with `keys`", &admin, 1, ("POST", "/db/_all_docs", &keys)),
        ("One `_find`", &admin, 1, ("POST", "/db/_find", &find)),
        ("32 `_find` at once", &admin, 32, ("POST", "/db/_find", &find)),
    ] {
        admin.create("/db");
        let (statuses, rise) = cost(&mut proxy, client, request, count);
        let answers: Vec<String> =
            statuses.chunk_by(PartialEq::eq).map(|same| format!("{} × {}", same.len(), same[0])).collect();
        println!(
            "| {name} | {} | {} | {rise} |",
            request.2.to_string().len().div_euclid(MIB),
            answers.join(", ")
        );
        admin.delete("/db").is(200);
    }
}
