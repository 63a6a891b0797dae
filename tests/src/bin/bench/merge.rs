//! The merge's speed and memory, against a model node that answers views from memory.

use std::collections::HashMap;
use std::io::Read;
use std::sync::{Arc, LazyLock, Mutex, RwLock};

use sectional_sim::model::{Node, User};
use sectional_tests::{Client, Proxy, Rig};
use serde_json::json;

use crate::measure::{Samples, cpu, memory};
use crate::stand_in::{StandIn, listen};

#[derive(Default)]
struct Views {
    /// Each copy's view, by its database's name.
    views: RwLock<HashMap<String, Arc<Vec<u8>>>>,
    /// Answers all else.
    model: Mutex<Node>,
}

/// The stand-in sorts as this host's ICU does.
static VERSIONS: LazyLock<String> = LazyLock::new(|| {
    let release = sectional_icu::Library::newest(None).expect("the system's ICU").release();
    format!(r#"{{"collation_driver":{{"library_version":"{release}"}}}}"#)
});

impl StandIn for Views {
    fn answer(&self, method: &str, target: &str, sent: &[u8]) -> Option<(u16, Arc<Vec<u8>>)> {
        let path: Vec<&str> = target.split(['/', '?']).skip(1).collect();
        Some(match (self.views.read().ok()?.get(path[0]), &path[1..]) {
            (Some(view), ["_design", _, "_view", ..] | [_, "bytes"]) => (200, view.clone()),
            (None, ["_local", "_versions"]) => (200, Arc::new(VERSIONS.as_bytes().to_vec())),
            _ => {
                let (status, reply) = self.model.lock().ok()?.answer(User::Admin, method, target, sent, 1);
                (status, Arc::new(reply.to_string().into()))
            }
        })
    }
}

/// A script's name, a word in it, and ten of its characters in order, which stand for the digits.
type Script = (&'static str, &'static str, &'static str);
const ASCII: Script = ("ASCII", "key", "0123456789");
const SCRIPTS: [Script; 4] = [
    ASCII,
    ("Cyrillic", "ключ", "абвгдежзик"),
    ("Chinese", "键", "一人力十口土大女子山"),
    ("Thai", "กุญแจ", "กขคงจฉชซญด"),
];

/// A sidecar in front of a view with these many rows, whose keys rise with their numbers.
fn serve(rig: &Rig, url: &str, node: &Views, q: usize, rows: usize, (_, word, digits): Script) -> Proxy {
    let digits = Vec::from_iter(digits.chars());
    let mut proxy = rig.unstarted(&Rig::map(&[url.into()], &format!("--q {q}")));
    let layout = proxy.map().default;
    let mut lists = vec![Vec::new(); q];
    for n in 0..rows {
        let id = format!("doc-{n:08}");
        let number = String::from_iter(id[4..].bytes().map(|digit| digits[usize::from(digit - b'0')]));
        lists[layout.index_of(layout.hash_of(&id))]
            .push(format!(r#"{{"id":"{id}","key":"{word}{number}{word}","value":1}}"#));
    }
    let body = |list: &Vec<String>| {
        format!("{{\"total_rows\":{},\"offset\":0,\"rows\":[\r\n{}\r\n]}}\n", list.len(), list.join(",\r\n"))
    };
    *node.model.lock().expect("a lock") = Node::default();
    *node.views.write().expect("a lock") = layout
        .shards
        .iter()
        .zip(&lists)
        .map(|(shard, list)| (format!("db_{}", shard.range), Arc::new(body(list).into())))
        .collect();
    proxy.start_sidecar();
    let client = Client::new(&format!("http://{}", proxy.sidecar_address));
    client.create("/db");
    client.put("/db/_design/d", json!({ "views": { "v": { "map": "" } } })).is(201);
    proxy
}

fn pid(proxy: &Proxy) -> u32 {
    proxy.sidecar.as_ref().expect("a sidecar").id()
}

/// The sidecar's CPU time for some requests, and their bodies.
fn cost(proxy: &Proxy, paths: &[String]) -> (f64, Vec<u8>) {
    let (client, before, mut body) =
        (Client::new(&format!("http://{}", proxy.sidecar_address)), cpu(pid(proxy)), Vec::new());
    for path in paths {
        client
            .open("GET", path, ())
            .expect("a reply")
            .into_body()
            .into_reader()
            .read_to_end(&mut body)
            .expect("a whole reply");
    }
    (cpu(pid(proxy)) - before, body)
}

fn merged(proxy: &Proxy, rows: usize) -> f64 {
    let (time, body) = cost(proxy, &["/db/_design/d/_view/v".into()]);
    let ids: Vec<&[u8]> = body
        .split(|byte| *byte == b'\n')
        .filter_map(|line| line.strip_prefix(b"{\"id\":\"")?.get(..12))
        .collect();
    assert!(ids.len() == rows && ids.is_sorted(), "{} rows", ids.len());
    time
}

pub fn run() {
    let (rig, node) = (Rig::new(0), Arc::<Views>::default());
    let url = listen(node.clone());
    const ROWS: usize = 1_000_000;
    println!(
        "| q | Keys | Million rows for each CPU second | The same, only passing the bytes on |\n|---|---|---|---|"
    );
    for (q, script @ (keys, ..)) in SCRIPTS.into_iter().flat_map(|script| [(8, script), (64, script)]) {
        let proxy = serve(&rig, &url, &node, q, ROWS, script);
        let layout = proxy.map().default;
        let home = |shard| {
            (0..)
                .map(|n| format!("d{n}"))
                .find(|id| layout.home(id) == shard)
                .map(|id| format!("/db/{id}/bytes"))
        };
        let files: Vec<String> = layout.shards.iter().filter_map(home).collect();
        let (merging, passing) =
            (Samples::of(5, || 1.0 / merged(&proxy, ROWS)), Samples::of(5, || 1.0 / cost(&proxy, &files).0));
        println!("| {q} | {keys} | {merging:.2} | {passing:.1} |");
    }
    println!("\n| Rows at q=64 | Peak memory, MB | CPU ms |\n|---|---|---|");
    for rows in [ROWS / 10, ROWS] {
        let (mut peaks, mut times) = (Samples::default(), Samples::default());
        for _ in 0..3 {
            let proxy = serve(&rig, &url, &node, 64, rows, ASCII);
            times.0.push(1000.0 * merged(&proxy, rows));
            peaks.0.push(memory(pid(&proxy), "VmHWM"));
        }
        println!("| {rows} | {peaks:.1} | {times} |");
    }
}
