//! What it costs a write and a hit that no proxy is stale after another's write.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use sectional_tests::{Client, Etcd, Proxy, Rig, wait};
use serde_json::json;

use crate::measure::{Samples, seconds, until_quiet, wrk};

const ROUNDS: usize = 3;

fn write_ms(client: &Client) -> f64 {
    1000.0 * seconds(|| drop(client.post("/db", json!({})).is(201)))
}

fn reads(client: &Client) -> f64 {
    let load =
        wrk(&client.base, 3, "return wrk.format('GET', string.format('/db/d%05d', math.random(0, 499)))");
    load.requests / load.seconds
}

/// The rows of the table, for a proxy that reads and one that writes.
fn round(reader: &Client, writer: &Client) -> [f64; 4] {
    // By then the last round's writes are no longer listed.
    sleep(Duration::from_secs(11));
    wait("there are hits", || reader.get("/db/d00000").header("x-cache") == "HIT");
    until_quiet();
    let (calm, first, later) =
        (reads(reader), write_ms(writer), Samples::of(21, || write_ms(writer)).median());
    let is_over = AtomicBool::new(false);
    let written = scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::SeqCst) {
                write_ms(writer);
                sleep(Duration::from_millis(500));
            }
        });
        let rate = reads(reader);
        is_over.store(true, Ordering::SeqCst);
        rate
    });
    [first, later, calm, written]
}

pub fn run() {
    let rigs = [Rig::new(3), Rig::new(3)];
    let mut etcd = Etcd::new(rigs[1].dir.path(), "http");
    etcd.start();
    let mut lone = rigs[0].proxy(3, "--q 2 --n 3");
    let [mut reader, writer] = rigs[1].proxies_on(&etcd, &Rig::map(&rigs[1].urls(3), "--q 2 --n 3"));
    for proxy in [&mut lone, &mut reader] {
        proxy.start_nginx(&Proxy::conf("cache.conf"));
        proxy.client.create("/db");
        proxy.client.put("/db/_security", json!({})).is(200);
        proxy.client.fill("/db", "d", 500);
    }
    let mut figures: [[Samples; 4]; 2] = Default::default();
    for _ in 0..ROUNDS {
        for (side, (reader, writer)) in figures.iter_mut().zip([(&lone, &lone), (&reader, &writer)]) {
            side.iter_mut().zip(round(&reader.client, &writer.client)).for_each(|(all, one)| all.0.push(one));
        }
    }
    println!("| Work | One proxy | Two, with etcd | Ratio |\n|---|---|---|---|");
    let names = [
        "A database's first write in 10 s, ms",
        "Further writes, ms",
        "Reads of 500 hot documents, per second",
        "The same, while the writing proxy adds two documents a second",
    ];
    for (name, (one, two)) in names.iter().zip(figures[0].iter().zip(&figures[1])) {
        let digits = usize::from(one.median() < 100.0);
        println!("| {name} | {one:.digits$} | {two:.digits$} | {:.2}x |", two.median() / one.median());
    }
}
