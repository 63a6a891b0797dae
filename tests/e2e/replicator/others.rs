//! Servers that are not like the nodes: one that is older than `_bulk_get`, and one that has moved.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use sectional_tests::{Behaviour, Link};
use serde_json::json;

use super::Setup;
use crate::{ADMIN_LOGIN, reply_with};

sectional_tests::tests![a_source_needs_no_bulk_get, redirects_are_followed_without_the_login];

fn a_source_needs_no_bulk_get() {
    let Setup { proxy, outside, rig } = &Setup::new();
    let link = Link::to(rig.nodes[2].port);
    let source = format!("{}/source", outside.at(&link.url).admin_url());
    for (target, status) in [("first", "400 Bad Request"), ("second", "405 Method Not Allowed")] {
        link.set(Behaviour::Answer("/_bulk_get".into(), reply_with(status, r#"{"error":"bad_request"}"#)));
        let job = json!({ "source": source, "target": target, "create_target": true });
        assert_eq!(proxy.client.post("/_replicate", job).is(200)["history"][0]["bulk_get_docs"], 0);
        for path in ["_all_docs?include_docs=true&conflicts=true", "dead?open_revs=all"] {
            let copied = proxy.client.get(&format!("/{target}/{path}")).is(200);
            assert_eq!(copied, outside.get(&format!("/source/{path}")).is(200), "{path}");
        }
    }
}

/// A server that answers each request with a redirect to the same path below `to`. It ends with the tests.
fn moved_to(to: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut reader = BufReader::new(&client);
            let head = Vec::from_iter(
                reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
            );
            let Some(path) = head.first().and_then(|line| line.split(' ').nth(1)) else { continue };
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            let _ = std::io::copy(&mut reader.take(length.unwrap_or(0)), &mut std::io::sink());
            let _ = write!(
                client,
                "HTTP/1.1 301 Moved\r\nLocation: {to}{path}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
            );
        }
    });
    format!("http://{address}")
}

fn redirects_are_followed_without_the_login() {
    let Setup { proxy, outside, rig } = &Setup::new();
    outside.create("/copy");
    for db in ["/source", "/copy"] {
        outside.put(&format!("{db}/_security"), json!({})).is(200);
    }
    let (client, link) = (&proxy.client, Link::to(rig.nodes[2].port));
    let headers = json!({ "Authorization": ADMIN_LOGIN, "X-Key": "private" });
    let end = |server: &str, db: &str| json!({ "url": format!("{server}/{db}"), "headers": headers });
    let moved = moved_to(link.url.clone());
    client
        .post(
            "/_replicate",
            json!({ "source": end(&moved, "source"), "target": "in", "create_target": true }),
        )
        .is(200);
    client.post("/_replicate", json!({ "source": "in", "target": end(&moved, "copy") })).is(200);
    assert_eq!(outside.get("/copy/file/text").text().len(), 100_000);
    assert_eq!(client.get("/in").is(200)["doc_count"], outside.get("/source").is(200)["doc_count"]);
    assert!(link.requests(ADMIN_LOGIN).is_empty() && link.requests("private").is_empty());

    let inward = moved_to(rig.nodes[0].client.base.clone());
    let job = json!({ "source": end(&inward, "_users"), "target": "in", "retries_per_request": 0 });
    assert!(client.post("/_replicate", job).is(500)["reason"].as_str().unwrap().contains("that address"));
}
