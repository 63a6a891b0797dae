//! A node that goes silent in the middle of a reply.

use sectional_tests::{Behaviour, Rig};
use serde_json::{Value, json};

sectional_tests::tests![a_reply_that_stalls_goes_on_in_another_copy];

fn a_reply_that_stalls_goes_on_in_another_copy() {
    let rig = Rig::new(2);
    let (links, proxy) = rig.linked_proxy("--q 2 --n 2");
    let client = &proxy.client;
    client.create("/stalled");
    client.fill("/stalled", "d", 400);
    let design = json!({ "views": { "v": { "map": "function (doc) { emit(doc.n % 7, doc._id); }" } } });
    client.put("/stalled/_design/d", design).is(201);
    proxy.until_healthy();
    let ids = Vec::from_iter((0..400).map(|n| format!("d{n:05}")));
    let reads = [
        ("GET", "_design/d/_view/v", Value::Null, "rows"),
        ("GET", "_all_docs", Value::Null, "rows"),
        ("POST", "_all_docs", json!({ "keys": ids }), "rows"),
        ("POST", "_find", json!({ "selector": { "n": { "$gte": 0 } }, "limit": 1000 }), "docs"),
        (
            "POST",
            "_bulk_get",
            json!({ "docs": Vec::from_iter(ids.iter().map(|id| json!({ "id": id }))) }),
            "results",
        ),
    ];
    let read = |(method, path, body, list): &(&str, &str, Value, &str)| {
        client.call(method, &format!("/stalled/{path}"), body).is(200)[list].take()
    };
    let wanted = reads.each_ref().map(read);
    links[0].set(Behaviour::StallAfter("/stalled_".into(), 3000));
    // Each of these waits out the deadline, so they wait together.
    std::thread::scope(|scope| {
        for (asked, wanted) in reads.iter().zip(&wanted) {
            scope.spawn(move || assert!(read(asked) == *wanted, "{}", asked.1));
        }
        let (mut changed, _) = client.changes("/stalled", "0");
        changed.sort();
        changed.dedup();
        assert_eq!(changed[1..], ids);
    });
    for path in ["/_view/v", "/_all_docs", "/_find", "/_bulk_get", "/_changes"] {
        assert!(!links[0].requests(path).is_empty(), "{path} did not meet the stall");
    }
}
