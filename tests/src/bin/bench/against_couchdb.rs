//! Sectional against CouchDB's own cluster: three nodes each, q=8, n=3, w=2, in alternation.

use std::process::Command;

use sectional::dev::process::{Process, free_port};
use sectional_tests::{Client, Node, Proxy, Rig, encode, repository, wait};
use serde_json::{Value, json};

use crate::measure::{Load, Samples, cpu, seconds, until_quiet, wrk_with};

const DOCS: usize = 20_000;
const ROUNDS: usize = 5;
/// More documents than a run can edit.
const EDITED: usize = 4000;
const SECONDS: u32 = 3;

struct Side<'a> {
    admin: Client,
    /// How many writes the copies of a database have had between them.
    held: &'a dyn Fn(&str) -> u64,
}

/// A rate, and a p99 latency if there is one.
type Work<'a> = &'a dyn Fn(&Side, usize) -> (f64, f64);

fn padding() -> String {
    "x".repeat(180)
}

impl Side<'_> {
    fn add_user(&self) {
        let user = json!({ "name": "ann", "password": "secret", "type": "user", "roles": ["staff"] });
        self.admin.put("/_users/org.couchdb.user:ann", user).is(201);
    }

    /// A new one for each run, since a node renews a cookie in every reply once it is a minute old.
    fn cookie(&self) -> String {
        let login = json!({ "name": "ann", "password": "secret" });
        let session = self.admin.anonymous().post("/_session", login);
        session.is(200);
        session.header("set-cookie").split(';').next().unwrap_or_default().into()
    }

    fn member(&self) -> Client {
        self.admin.anonymous().with("cookie", &self.cookie())
    }

    /// Load from the member. `request` is a Lua expression.
    fn wrk(&self, first: &str, request: &str) -> Load {
        let first = format!("wrk.headers['Cookie'] = '{}'\n{first}", self.cookie());
        wrk_with(&self.admin.base, SECONDS, &first, &format!("return {request}"))
    }

    fn create(&self, db: &str) {
        self.admin.create(db);
        self.admin.put(&format!("{db}/_security"), json!({ "members": { "roles": ["staff"] } })).is(200);
        // CouchDB's cluster answers before every copy has it.
        until_quiet();
    }

    fn until_held(&self, db: &str, writes: u64) {
        wait("all three copies hold every write", || (self.held)(&db[1..]) >= 3 * writes);
    }

    /// Stores documents at a generation, and returns their revisions.
    fn load(&self, db: &str, docs: usize, generation: usize) -> Vec<Value> {
        let (member, mut revs) = (self.member(), vec![Value::Null; docs]);
        for start in (0..generation).flat_map(|_| (0..docs).step_by(500)) {
            let doc = |n: usize| {
                let mut doc =
                    json!({ "_id": format!("doc-{n:08}"), "key": n * 7919 % docs, "text": padding() });
                if !revs[n].is_null() {
                    doc["_rev"] = revs[n].clone();
                }
                doc
            };
            let body = json!({ "docs": Vec::from_iter((start..start + 500).map(doc)) });
            let rows = member.post(&format!("{db}/_bulk_docs"), body).is(201);
            for at in 0..500 {
                assert_eq!(rows[at]["ok"], true);
                revs[start + at] = rows[at]["rev"].clone();
            }
        }
        self.until_held(db, (docs * generation) as u64);
        revs
    }

    /// GETs of a path with one of the first `count` numbers in it. With `writes`, each fiftieth
    /// request creates a document instead.
    fn gets(&self, path: &str, count: usize, writes: bool) -> (f64, f64) {
        let get = format!("wrk.format('GET', string.format('{path}', math.random(0, {count} - 1)))");
        let put = format!("wrk.format('PUT', '/read/new-{}-' .. n, nil, '{{}}')", fastrand::u32(..));
        let load = self.wrk("", &format!("{writes} and n % 50 == 0 and {put} or {get}"));
        (load.requests / load.seconds, load.p99_ms)
    }

    /// Writes to a new database, timed until all three copies hold them. With a generation, each
    /// replaces another document that is at that one.
    fn writes(&self, generation: usize, method: &str) -> (f64, f64) {
        let db = format!("/write{}", fastrand::u32(..));
        self.create(&db);
        let revs = json!(self.load(&db, if generation > 0 { EDITED } else { 0 }, generation)).to_string();
        let revs = format!("revs = {{{}}}", revs.trim_matches(['[', ']']));
        let (path, text) = (format!("string.format('{db}/doc-%08d', n)"), padding());
        let request = match (method, generation) {
            ("DELETE", _) => format!("wrk.format('DELETE', {path} .. '?rev=' .. revs[n + 1])"),
            (_, 0) => format!("wrk.format('PUT', {path}, nil, '{{\"text\":\"{text}\"}}')"),
            _ => format!(
                "wrk.format('PUT', {path}, nil, '{{\"_rev\":\"' .. revs[n + 1] .. '\",\"text\":\"{text}\"}}')"
            ),
        };
        until_quiet();
        let (before, load) = ((self.held)(&db[1..]), self.wrk(&revs, &request));
        let late = seconds(|| self.until_held(&db, before / 3 + load.requests as u64));
        (load.requests / (load.seconds + late), load.p99_ms)
    }

    fn rows_per_second(&self, path: &str, list: &str) -> (f64, f64) {
        let (member, mut replies) = (self.member(), Vec::new());
        let time = seconds(|| replies.extend((0..3).map(|_| member.get(path))));
        let rows: usize =
            replies.iter().map(|reply| reply.is(200)[list].as_array().map_or(0, Vec::len)).sum();
        assert!((3 * DOCS..=3 * DOCS + 3).contains(&rows), "{rows} rows");
        (rows as f64 / time, 0.0)
    }
}

/// Three named nodes that are joined into a cluster, and the port mapper by which they find each other.
pub fn couchdb_cluster(rig: &Rig) -> (Vec<Node>, Process) {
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

fn writes_in(nodes: &[Node], root: &str, is_copy: impl Fn(&str) -> bool) -> u64 {
    let on = |node: &Node| {
        let names: Vec<String> =
            serde_json::from_value(node.client.get(&format!("{root}/_all_dbs")).is(200)).expect("names");
        names
            .iter()
            .filter(|name| is_copy(name))
            .filter_map(|name| {
                let seq =
                    node.client.get(&format!("{root}/{}", encode(name))).json()["update_seq"].to_string();
                seq.trim_matches('"').split('-').next()?.parse::<u64>().ok()
            })
            .sum::<u64>()
    };
    nodes.iter().map(on).sum()
}

pub fn run() {
    let rig = Rig::new(3);
    let (members, _mapper) = couchdb_cluster(&rig);
    let mut proxy = rig.proxy(3, "--q 8 --n 3");
    let spent = |proxy: &Proxy| {
        let of = |process: &Option<Process>| cpu(process.as_ref().expect("a process").id());
        [rig.nodes.iter().map(|node| of(&node.process)).sum(), of(&proxy.nginx), of(&proxy.sidecar)]
    };
    let sides = [
        Side {
            admin: members[0].client.clone(),
            held: &|db| writes_in(&members, "/_node/_local", |name| name.contains(&format!("/{db}."))),
        },
        Side {
            admin: proxy.client.clone(),
            held: &|db| writes_in(&rig.nodes, "", |name| name.starts_with(&format!("{db}_"))),
        },
    ];
    let page = "/read/_design/d/_view/v?limit=20&startkey=";
    for side in &sides {
        side.add_user();
        side.create("/read");
        side.load("/read", DOCS, 1);
        side.admin
            .put(
                "/read/_design/d",
                json!({ "views": { "v": { "map": "function (doc) { if (doc.text) emit(doc.key, null); }" } } }),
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

    let bulk: Work = &|side, round| {
        side.create(&format!("/bulk{round}"));
        (DOCS as f64 / seconds(|| drop(side.load(&format!("/bulk{round}"), DOCS, 1))), 0.0)
    };
    let (doc, page, pages) = ("/read/doc-%08d", &format!("{page}%d"), DOCS - 20);
    // Those that write to `/read` come last.
    let works: [(&str, f64, Work); 13] = [
        ("GET a document", 2.0, &|side, _| side.gets(doc, DOCS, false)),
        ("GET with r=2", 1.2, &|side, _| side.gets("/read/doc-%08d?r=2", DOCS, false)),
        ("A view page of 20", 1.2, &|side, _| side.gets(page, pages, false)),
        ("A whole view, rows", 2.0, &|side, _| side.rows_per_second("/read/_design/d/_view/v", "rows")),
        ("All of _changes, rows", 1.5, &|side, _| side.rows_per_second("/read/_changes", "results")),
        ("Create a document", 2.0, &|side, _| side.writes(0, "PUT")),
        ("Update a document", 2.0, &|side, _| side.writes(1, "PUT")),
        ("Update, history fetched", 0.0, &|side, _| side.writes(2, "PUT")),
        ("Delete a document", 0.0, &|side, _| side.writes(1, "DELETE")),
        ("_bulk_docs of 500, documents", 1.0, bulk),
        ("Cached: 500 hot documents", 20.0, &|side, _| side.gets(doc, 500, false)),
        ("Cached: 50 hot view pages", 100.0, &|side, _| side.gets(page, 50, false)),
        ("Cached: hot, and 2% writes", 8.0, &|side, _| side.gets(doc, 500, true)),
    ];
    println!(
        "| Work | CouchDB's cluster, per second | Sectional, per second | Ratio | Target | p99 ms, theirs and ours | Our CPU: nodes, nginx, sidecar |\n|---|---|---|---|---|---|---|"
    );
    let mut ratios = Vec::new();
    let only = std::env::var("WORK").unwrap_or_default();
    for (name, target, work) in
        works.into_iter().filter(|(name, ..)| only.split(',').any(|word| name.contains(word)))
    {
        let conf = if name.starts_with("Cached") { "cache.conf" } else { "minimal.conf" };
        proxy.start_nginx(&(Proxy::conf(conf) + "master_process off;"));
        let (mut results, mut shares): ([(Samples, Samples); 2], [f64; 3]) = Default::default();
        for (round, side) in (0..ROUNDS).flat_map(|round| [(round, round % 2), (round, 1 - round % 2)]) {
            until_quiet();
            let before = spent(&proxy);
            let (rate, p99) = work(&sides[side], round);
            if side == 1 {
                shares
                    .iter_mut()
                    .zip(spent(&proxy))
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

pub fn report<'a>(
    name: &'a str,
    theirs: &Samples,
    ours: &Samples,
    target: f64,
    more: &str,
) -> (&'a str, f64) {
    let (ratio, target) =
        (ours.median() / theirs.median(), if target > 0.0 { format!("{target:.1}x") } else { String::new() });
    let digits = usize::from(theirs.median() < 100.0);
    println!("| {name} | {theirs:.digits$} | {ours:.digits$} | {ratio:.2}x | {target} | {more} |");
    (name, ratio)
}

/// Both replicators copy the same database from one standalone node to another.
fn replicators(rig: &Rig, proxy: &Proxy, ours: &Side) -> (&'static str, f64) {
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
    // The cache's bars would leave no room for the others.
    let ratios = Vec::from_iter(ratios.iter().filter(|(name, _)| !name.starts_with("Cached")));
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
