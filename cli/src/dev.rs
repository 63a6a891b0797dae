//! `sectional dev`: a whole cluster in the foreground.

pub mod nginx;
pub mod nodes;
mod pouchdb;
pub mod process;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use sectional_cluster::client::{Login, split_login};
use sectional_cluster::store::{read_map, write_atomically};
use sectional_core::Map;

use self::nodes::{Software, Spec};
use self::process::{Process, free_port};
use crate::args::Dev;
use crate::{Result, maps};

const OWN_NODES: usize = 4;

pub async fn run(args: Dev) -> Result {
    crate::serve::allow_many_files();
    let stop = crate::stop_signal()?;
    // Processes are asked to stop in reverse order: nginx first, the nodes last. Dropping one waits for it.
    let mut started = Vec::new();
    let result = tokio::select! {
        result = Box::pin(start_and_watch(&args, &mut started)) => result,
        () = stop => Ok(()),
    };
    started.iter_mut().rev().for_each(Process::ask_to_stop);
    result
}

async fn start_and_watch(args: &Dev, started: &mut Vec<Process>) -> Result {
    let listen =
        if args.listen.contains(':') { args.listen.clone() } else { format!("127.0.0.1:{}", args.listen) };
    let taken = |error: std::io::Error| match error.kind() {
        std::io::ErrorKind::AddrInUse => format!(
            "{listen} is already in use; stop what listens there, or choose another port with --listen"
        ),
        _ => format!("cannot listen on {listen}: {error}"),
    };
    let address = std::net::TcpListener::bind(&listen).map_err(taken)?.local_addr()?.to_string();
    let edge = nginx::Edge::find()?;
    std::fs::create_dir_all(&args.dir).map_err(|error| format!("{}: {error}", args.dir.display()))?;
    let dir = args.dir.canonicalize()?;
    let lock = std::fs::File::create(dir.join("dev.lock"))?;
    lock.try_lock().map_err(|_| format!("another `sectional dev` is using {}", dir.display()))?;

    let map_path = dir.join("shards.json");
    let stored = map_path.exists().then(|| read_map(&map_path)).transpose()?;
    let mut login = crate::serve::login_from_env("SECTIONAL_COUCH");
    let mut urls = Vec::new();
    for given in &args.nodes {
        let (url, own) = split_login(given)?;
        login = login.or(own);
        urls.push(url);
    }
    let mut couchdb = args.couchdb.clone();
    if urls.is_empty() {
        let software = Software::for_data_in(&dir.join("node1"), couchdb.as_deref())?;
        if let Software::CouchDb(install) = &software {
            couchdb = Some(install.clone());
        }
        // CouchDB does not start without an admin.
        login = login.or(couchdb.as_ref().map(|_| ("admin".into(), "admin".into())));
        urls = start_nodes(&software, &dir, stored.as_ref(), login.as_ref(), started).await?;
    }
    let map = map_for(args, stored, &urls, &map_path)?;
    write_atomically(&map_path, map.to_json(), true).await?;

    let sidecar = format!("127.0.0.1:{}", free_port()?);
    let mut serve = Command::new(std::env::current_exe()?);
    serve.args(["serve", "--listen", &sidecar, "--map"]).arg(&map_path).env_remove("SECTIONAL_ETCD");
    serve.envs(login.iter().flat_map(|(user, password)| {
        [("SECTIONAL_COUCH_USER", user), ("SECTIONAL_COUCH_PASSWORD", password)]
    }));
    let icu = args.icu.clone().or_else(|| nodes::icu_of(couchdb.as_deref()?));
    serve.envs(icu.map(|dir| ("SECTIONAL_ICU", dir)));
    started.push(Process::start("the sidecar", serve, &dir.join("sidecar.log"))?);
    started.last_mut().ok_or("no sidecar")?.until_it_answers(&sidecar).await?;
    let conf = if args.cache { nginx::CACHE_CONF } else { nginx::GZIP_CONF };
    started.push(edge.start(conf, &dir, &map_path, &address, &sidecar)?);
    started.last_mut().ok_or("no nginx")?.until_it_answers(&address).await?;
    welcome(&map, &dir, &address, login.as_ref());

    // Only nginx's exit ends the command: a user may kill a node or the sidecar to see what happens.
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        for process in started.extract_if(.., Process::has_ended) {
            if process.name == "nginx" {
                return Err(process.epitaph().into());
            }
            eprintln!("sectional: {}", process.epitaph());
        }
    }
}

async fn start_nodes(
    software: &Software,
    dir: &Path,
    stored: Option<&Map>,
    login: Option<&Login>,
    started: &mut Vec<Process>,
) -> Result<Vec<String>> {
    let secret = nodes::shared_secret(dir)?;
    say!("Starting {OWN_NODES} {} nodes.", software.name());
    let mut addresses = Vec::new();
    for name in (1..=OWN_NODES).map(|number| format!("node{number}")) {
        let old = stored.and_then(|map| map.nodes.get(name.as_str())).map(|node| node.url.port);
        if old.is_some() && !dir.join(&name).exists() {
            return Err(format!(
                "the map in {} is for other nodes; give them with --node, or use another --dir",
                dir.display()
            )
            .into());
        }
        let port = old
            .filter(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
            .map_or_else(free_port, Ok)?;
        started.push(software.start(&Spec {
            dir: &dir.join(&name),
            port,
            login,
            secret: &secret,
            more: "",
        })?);
        addresses.push(format!("127.0.0.1:{port}"));
    }
    for (process, address) in started.iter_mut().zip(&addresses) {
        process.until_it_answers(address).await?;
    }
    Ok(addresses.iter().map(|address| format!("http://{address}")).collect())
}

/// The stored map, or a new one if there is none. A stored map says where the data is, so it is kept,
/// and only the addresses of the nodes that `dev` starts are updated.
fn map_for(args: &Dev, stored: Option<Map>, urls: &[String], path: &Path) -> Result<Map> {
    let nodes = maps::parse_nodes(urls)?;
    let Some(stored) = stored else { return maps::new_map(nodes, args.q.unwrap_or(8), args.n) };
    let (q, n, mut map) = (stored.default.shards.len(), stored.default.n(), stored.clone());
    if args.q.is_some_and(|asked| asked != q) || args.n.is_some_and(|asked| asked != n) {
        return Err(format!(
            "{} has q={q} and n={n}, and its data depends on that; use another --dir",
            path.display()
        )
        .into());
    }
    let known = |node: &sectional_core::Node| stored.nodes.values().any(|other| other.url == node.url);
    if !args.nodes.is_empty() && !nodes.values().any(known) {
        return Err(format!(
            "{} is for other nodes; edit their addresses there, or use another --dir",
            path.display()
        )
        .into());
    }
    if args.nodes.is_empty() {
        for (name, node) in nodes {
            map.nodes.entry(name).and_modify(|old| old.url = node.url);
        }
    }
    map.version += u64::from(map != stored);
    Ok(map.checked()?)
}

fn welcome(map: &Map, dir: &Path, address: &str, login: Option<&Login>) {
    // The password is shown only if it is the default, `admin`.
    let shown = login.map_or(String::new(), |(user, password)| {
        format!("{user}:{}@", if password == "admin" { "admin" } else { "PASSWORD" })
    });
    let (q, n) = (map.default.shards.len(), map.default.n());
    say!(
        "Sectional is ready at http://{address}: {} nodes, q={q}, n={n}. Data and logs are in {}.",
        map.nodes.len(),
        dir.display()
    );
    say!(
        r#"
  DB=http://{shown}{address}/pets
  curl -X PUT $DB
  curl -X PUT $DB/rex -H 'Content-Type: application/json' -d '{{"kind":"dog"}}'
  curl -X PUT $DB/tom -H 'Content-Type: application/json' -d '{{"kind":"cat"}}'
  curl -X PUT $DB/_design/pets -H 'Content-Type: application/json' -d '{{"views":{{"kinds":{{"map":"function (doc) {{ emit(doc.kind); }}"}}}}}}'
  curl $DB/_design/pets/_view/kinds
  curl $DB/_shards/rex

Fauxton:         http://{address}/_utils/
The status page: http://{address}/_sectional/
Ctrl-C stops everything."#
    );
}
