//! Sectional against CouchDB's own cluster: three nodes each, q=8, n=3, w=2, in alternation.

use std::process::Command;

use sectional::dev::process::{Process, free_port};
use sectional_tests::{Client, Node, Rig, encode, repository, wait};
use serde_json::{Value, json};

use crate::measure::{Samples, cpu, seconds, until_quiet, wrk};

const DOCS: usize = 20_000;
const ROUNDS: usize = 7;
const SECONDS: u32 = 3;

struct Side<'a> {
    admin: Client,
    /// How many documents the copies of a database hold between them.
    held: &'a dyn Fn(&str) -> u64,
}

/// A rate, and a p99 latency if there is one.
type Work<'a> = &'a dyn Fn(&Side, usize) -> (f64, f64);

fn padding() -> String {
    "x".repeat(180)
}

impl Side<'_> {
    fn create(&self, db: &str) {
        self.admin.create(db);
        // Open to all, so that neither side's figures are those of checking passwords.
        self.admin.put(&format!("{db}/_security"), json!({})).is(200);
        // CouchDB's cluster answers before every copy has it.
        until_quiet();
    }

    fn until_held(&self, db: &str, docs: u64) {
        wait("all three copies hold every document", || (self.held)(&db[1..]) >= 3 * docs);
    }

    fn load(&self, db: &str, docs: usize) {
        for start in (0..docs).step_by(500) {
            let doc =
                |n: usize| json!({ "_id": format!("doc-{n:08}"), "key": n * 7919 % docs, "text": padding() });
            let rows = self
                .admin
                .anonymous()
                .post(
                    &format!("{db}/_bulk_docs"),
                    json!({ "docs": (start..start + 500).map(doc).collect::<Vec<_>>() }),
                )
                .is(201);
            assert!(
                rows.as_array()
                    .is_some_and(|rows| rows.len() == 500 && rows.iter().all(|row| row["ok"] == true))
            );
        }
        self.until_held(db, docs as u64);
    }

    fn random_gets(&self, path: &str) -> (f64, f64) {
        let load = wrk(
            &self.admin.base,
            SECONDS,
            &format!("return wrk.format('GET', string.format('{path}', math.random(0, {})))", DOCS - 21),
        );
        (load.requests / load.seconds, load.p99_ms)
    }

    fn rows_per_second(&self, path: &str, list: &str) -> (f64, f64) {
        let mut replies = Vec::new();
        let time = seconds(|| replies.extend((0..3).map(|_| self.admin.anonymous().get(path))));
        let rows: usize =
            replies.iter().map(|reply| reply.is(200)[list].as_array().map_or(0, Vec::len)).sum();
        assert!((3 * DOCS..=3 * DOCS + 3).contains(&rows), "{rows} rows");
        (rows as f64 / time, 0.0)
    }
}

/// Three named nodes that are joined into a cluster, and the port mapper by which they find each other.
fn couchdb_cluster(rig: &Rig) -> (Vec<Node>, Process) {
    let install = std::path::PathBuf::from(std::env::var_os("SECTIONAL_COUCHDB").expect("an install"));
    let mapper = std::fs::read_dir(install)
        .expect("an install")
        .flatten()
        .map(|entry| entry.path().join("bin/epmd"))
        .find(|path| path.exists());
    let (mut command, port) =
        (Command::new(mapper.unwrap_or("epmd".into())), free_port().expect("a port").to_string());
    command.args(["-address", "127.0.0.1", "-port", &port]);
    let mapper = Process::start("epmd", command, &rig.dir.path().join("epmd.log")).expect("epmd");
    let mut nodes: Vec<Node> =
        (1..=3).map(|number| Node::new(rig.dir.path(), &format!("member{number}"))).collect();
    for node in &mut nodes {
        let mut command = node.command("[couchdb]\nsingle_node = false\n[cluster]\nq = 8\nn = 3\n");
        command.args([
            "-name",
            &format!("{}@127.0.0.1", node.name),
            "-setcookie",
            "bench",
            "-start_epmd",
            "false",
        ]);
        command.args(["-kernel", "inet_dist_use_interface", "{127,0,0,1}"]).env("ERL_EPMD_PORT", &port);
        node.launch(command);
    }
    nodes.iter().for_each(|node| wait("a member is up", || node.client.get("/_up").status == 200));
    for node in &nodes[1..] {
        nodes[0].client.put(&format!("/_node/_local/_nodes/{}@127.0.0.1", node.name), json!({})).is(201);
    }
    let whole = |node: &Node| {
        ["all_nodes", "cluster_nodes"].iter().all(|list| {
            node.client.get("/_membership").json()[list].as_array().is_some_and(|all| all.len() == 3)
        })
    };
    wait("the members have met", || nodes.iter().all(whole));
    nodes[0].client.create("/_users");
    (nodes, mapper)
}

fn documents_in(nodes: &[Node], root: &str, is_copy: impl Fn(&str) -> bool) -> u64 {
    let on = |node: &Node| {
        let names: Vec<String> =
            serde_json::from_value(node.client.get(&format!("{root}/_all_dbs")).is(200)).expect("names");
        names
            .iter()
            .filter(|name| is_copy(name))
            .filter_map(|name| {
                node.client.get(&format!("{root}/{}", encode(name))).json()["doc_count"].as_u64()
            })
            .sum::<u64>()
    };
    nodes.iter().map(on).sum()
}

pub fn run() {
    let rig = Rig::new(3);
    let (members, _mapper) = couchdb_cluster(&rig);
    let mut proxy = rig.proxy(3, "--q 8 --n 3");
    proxy.start_nginx(&(sectional_tests::Proxy::conf("minimal.conf") + "master_process off;"));
    let spent = || {
        let of = |process: &Option<Process>| cpu(process.as_ref().expect("a process").id());
        [rig.nodes.iter().map(|node| of(&node.process)).sum(), of(&proxy.nginx), of(&proxy.sidecar)]
    };
    let sides = [
        Side {
            admin: members[0].client.clone(),
            held: &|db| documents_in(&members, "/_node/_local", |name| name.contains(&format!("/{db}."))),
        },
        Side {
            admin: proxy.client.clone(),
            held: &|db| documents_in(&rig.nodes, "", |name| name.starts_with(&format!("{db}_"))),
        },
    ];
    let page = "/read/_design/d/_view/v?limit=20&startkey=";
    for side in &sides {
        side.create("/read");
        side.load("/read", DOCS);
        side.admin
            .put(
                "/read/_design/d",
                json!({ "views": { "v": { "map": "function (doc) { emit(doc.key, null); }" } } }),
            )
            .is(201);
        side.admin.get(&format!("{page}0")).is(200);
    }
    for path in
        ["/read/doc-00000007", "/read/doc-00019999?r=2", &format!("{page}777"), "/read/_design/d/_view/v"]
    {
        assert!(
            sides[0].admin.get(path).is(200) == sides[1].admin.get(path).is(200),
            "the sides differ on {path}"
        );
    }

    let puts: Work = &|side, round| {
        let (db, mut load) = (format!("/put{round}"), None);
        side.create(&db);
        let time = seconds(|| {
            let done = load.insert(wrk(&side.admin.base, SECONDS, &format!("return wrk.format('PUT', '{db}/doc-' .. n, nil, '{{\"key\":' .. n .. ',\"text\":\"{}\"}}')", padding())));
            side.until_held(&db, done.requests as u64);
        });
        load.map(|load| (load.requests / time, load.p99_ms)).unwrap_or_default()
    };
    let bulk: Work = &|side, round| {
        side.create(&format!("/bulk{round}"));
        (DOCS as f64 / seconds(|| side.load(&format!("/bulk{round}"), DOCS)), 0.0)
    };
    let works: [(&str, f64, Work); 7] = [
        ("GET a document (ours r=1)", 2.0, &|side, _| side.random_gets("/read/doc-%08d")),
        ("GET a document, r=2", 0.0, &|side, _| side.random_gets("/read/doc-%08d?r=2")),
        ("A whole view, rows", 2.0, &|side, _| side.rows_per_second("/read/_design/d/_view/v", "rows")),
        ("A view page of 20", 1.0, &|side, _| side.random_gets(&format!("{page}%d"))),
        ("All of _changes, rows", 1.5, &|side, _| side.rows_per_second("/read/_changes", "results")),
        ("PUT a document", 1.5, puts),
        ("_bulk_docs of 500, documents", 1.0, bulk),
    ];
    println!(
        "| Work | CouchDB's cluster, per second | Sectional, per second | Ratio | Target | p99 ms, theirs and ours | Our CPU: nodes, nginx, sidecar |\n|---|---|---|---|---|---|---|"
    );
    let mut ratios = Vec::new();
    let only = std::env::var("WORK").unwrap_or_default();
    for (name, target, work) in
        works.into_iter().filter(|(name, ..)| only.split(',').any(|word| name.contains(word)))
    {
        let (mut results, mut shares): ([(Samples, Samples); 2], [f64; 3]) = Default::default();
        for (round, side) in (0..ROUNDS).flat_map(|round| [(round, round % 2), (round, 1 - round % 2)]) {
            until_quiet();
            let before = spent();
            let (rate, p99) = work(&sides[side], round);
            if side == 1 {
                shares
                    .iter_mut()
                    .zip(spent())
                    .zip(before)
                    .for_each(|((share, now), before)| *share += now - before);
            }
            results[side].0.0.push(rate);
            results[side].1.0.push(p99);
        }
        let [(theirs, their_p99), (ours, our_p99)] = results;
        let p99 = if our_p99.median() > 0.0 {
            format!("{:.0}, {:.0}", their_p99.median(), our_p99.median())
        } else {
            String::new()
        };
        let shares =
            shares.map(|share| format!("{:.0}%", 100.0 * share / shares.iter().sum::<f64>())).join(", ");
        ratios.push(report(name, &theirs, &ours, target, &format!("{p99} | {shares}")));
    }
    if !only.is_empty() {
        return;
    }
    ratios.push(replicators(&rig, &proxy, &sides[1]));
    std::fs::write(repository().join("docs/performance.svg"), chart(&ratios)).expect("the chart");
}

fn report<'a>(name: &'a str, theirs: &Samples, ours: &Samples, target: f64, more: &str) -> (&'a str, f64) {
    let (ratio, target) =
        (ours.median() / theirs.median(), if target > 0.0 { format!("{target:.1}x") } else { String::new() });
    println!("| {name} | {theirs} | {ours} | {ratio:.2}x | {target} | {more} |");
    (name, ratio)
}

/// Both replicators copy the same database from one standalone node to another.
fn replicators(rig: &Rig, proxy: &sectional_tests::Proxy, ours: &Side) -> (&'static str, f64) {
    let source = rig.nodes[0].client.admin_url() + "/source";
    ours.admin
        .post("/_replicate", json!({ "source": "bulk0", "target": source, "create_target": true }))
        .is(200);
    let mut rates: [Samples; 2] = Default::default();
    for (round, side) in (0..ROUNDS).flat_map(|round| [(round, 0), (round, 1)]) {
        let target = format!("/target{round}{side}");
        let body: Value = json!({ "source": source, "target": rig.nodes[1].client.admin_url() + &target, "create_target": true });
        until_quiet();
        rates[side].0.push(
            DOCS as f64
                / seconds(|| {
                    drop([&rig.nodes[2].client, &proxy.client][side].post("/_replicate", body).is(200))
                }),
        );
        assert_eq!(rig.nodes[1].client.get(&target).is(200)["doc_count"], DOCS);
    }
    report("Replication, documents", &rates[0], &rates[1], 1.5, "|")
}

fn chart(ratios: &[(&str, f64)]) -> String {
    let (scale, height) =
        (380.0 / ratios.iter().map(|(_, ratio)| *ratio).fold(2.0, f64::max), 56 + 28 * ratios.len());
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"680\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n<text x=\"{}\" y=\"22\" text-anchor=\"middle\" fill=\"#555\">CouchDB's cluster = 1x</text>\n",
        230.0 + scale
    );
    for (at, (name, ratio)) in ratios.iter().enumerate() {
        let (y, width) = (38 + 28 * at, ratio * scale);
        svg += &format!(
            "<text x=\"220\" y=\"{0}\" text-anchor=\"end\">{name}</text><rect x=\"230\" y=\"{y}\" width=\"{width:.0}\" height=\"20\" fill=\"#4579c4\"/>\
             <text x=\"{1:.0}\" y=\"{0}\">{ratio:.2}x</text>\n",
            y + 15,
            236.0 + width.max(scale)
        );
    }
    svg + &format!(
        "<path d=\"M{:.0} 30V{}\" stroke=\"#222\" stroke-dasharray=\"4 3\"/>\n</svg>\n",
        230.0 + scale,
        height - 14
    )
}
