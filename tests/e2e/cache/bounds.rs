//! What nginx does for the sake of its cache is bounded: by what was asked for, in size, and by the client's wait.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;

use sectional_tests::{Behaviour, Proxy, wait};
use serde_json::json;

use super::{Setup, VIEW, outcome};

sectional_tests::tests![
    only_what_was_asked_for_is_fetched,
    a_long_reply_is_not_stored,
    a_query_ends_with_its_client,
    the_zone_of_keys_keeps_room_for_requests_in_flight,
];

fn size_of(dir: &Path) -> u64 {
    let entries = std::fs::read_dir(dir).unwrap().flatten();
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(meta) if meta.is_dir() => size_of(&entry.path()),
        meta => meta.map_or(0, |meta| meta.len()),
    };
    entries.map(size).sum()
}

fn only_what_was_asked_for_is_fetched() {
    let Setup { proxy, link, .. } = &Setup::new();
    let (client, film) = (&proxy.client, Vec::from_iter((0..500_000).map(|at: u32| (at % 251) as u8)));
    client.with("content-type", "video/mp4").send("PUT", "/db/film/a.mp4", &film).is(201);
    let end = client.with("range", "bytes=-10").get("/db/film/a.mp4");
    assert_eq!((end.status, &end.body[..]), (206, &film[film.len() - 10..]));
    assert_eq!(client.send("HEAD", "/db/film/a.mp4", b"").header("content-length"), "500000");
    let reads = Vec::from_iter(link.requests("/a.mp4").into_iter().filter(|head| head.starts_with("GET")));
    assert!(reads.len() == 1 && reads[0].contains("bytes=-10"), "{reads:?}");
    assert!(client.with("cache-control", "no-store").get("/db/film/a.mp4").body == film);
    proxy.ok(&["backup", proxy.dir.join("backup").to_str().unwrap(), "db"]);
    assert!(size_of(&proxy.dir.join("cache")) < 100_000);
    wait("the whole of it is stored", || client.get("/db/film/a.mp4").header("x-cache") == "HIT");
}

fn a_long_reply_is_not_stored() {
    let Setup { proxy, .. } = &Setup::new();
    let (client, film) = (&proxy.client, Vec::from_iter((0..3_000_000).map(|at: u32| (at % 251) as u8)));
    client.with("content-type", "video/mp4").send("PUT", "/db/film/a.mp4", &film).is(201);
    let docs =
        Vec::from_iter((0..60).map(|n| json!({ "_id": format!("long{n}"), "text": "x".repeat(100_000) })));
    client.post("/db/_bulk_docs", json!({ "docs": docs })).is(201);
    wait("a short one is stored", || outcome(client.get("/db/_all_docs")) == "HIT");
    for _ in 0..2 {
        let whole = client.get("/db/film/a.mp4");
        assert!(whole.body == film && whole.header("x-cache") == "MISS");
        // This one's length is not known when it begins.
        let listing = client.get("/db/_all_docs?include_docs=true");
        assert_eq!(listing.is(200)["rows"].as_array().unwrap().len(), 83);
        assert_eq!((listing.header("x-cache"), listing.header("content-length")), ("MISS", ""));
    }
    wait("nothing of them is left", || size_of(&proxy.dir.join("cache")) < 100_000);
}

fn the_zone_of_keys_keeps_room_for_requests_in_flight() {
    // This zone has six pages of 31 keys.
    let Setup { proxy, .. } = &Setup::with(&Proxy::conf("cache.conf").replace("couch:10m", "couch:32k"));
    let read = |n: usize| outcome(proxy.client.with("origin", &format!("http://{n}")).get("/db/d00002"));
    for n in 0..300 {
        read(n);
        assert!(std::fs::read_dir(proxy.dir.join("cache")).unwrap().count() <= 170);
    }
    wait("room has been made", || read(300) == "HIT");
}

fn a_query_ends_with_its_client() {
    let Setup { proxy, link, .. } = &Setup::new();
    link.set(Behaviour::StallAfter("/_view/v".into(), 0));
    let mut socket = TcpStream::connect(&proxy.address).unwrap();
    write!(socket, "GET {VIEW} HTTP/1.1\r\nHost: a\r\nAuthorization: {}\r\n\r\n", crate::ADMIN_LOGIN)
        .unwrap();
    wait("both shards are asked", || link.stalled() == 2);
    drop(socket);
    wait("the query has ended on both", || link.stalled() == 0);
}
