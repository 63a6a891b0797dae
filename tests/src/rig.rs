//! Starting, killing, freezing and wiping the servers of a test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use rustix::process::Signal;
use sectional::dev::nginx::Edge;
use sectional::dev::nodes::{Software, Spec};
use sectional::dev::process::{Process, free_port};
use sectional_core::Map;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Client, Link, wait};

pub const ADMIN: (&str, &str) = ("admin", "test-password");
/// Proxy authentication, JWT and CORS are on, so that tests can use them.
const MORE_INI: &str = "[chttpd]\nenable_cors = true\nauthentication_handlers = {chttpd_auth, cookie_authentication_handler}, \
    {chttpd_auth, proxy_authentication_handler}, {chttpd_auth, jwt_authentication_handler}, {chttpd_auth, default_authentication_handler}\n\
    [cors]\norigins = http://app.test\ncredentials = true\n[jwt_keys]\nhmac:_default = and0LXNlY3JldA==\n";

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

static SOFTWARE: LazyLock<Software> =
    LazyLock::new(|| match std::env::var_os("SECTIONAL_COUCHDB").filter(|dir| !dir.is_empty()) {
        Some(dir) => Software::find(Some(Path::new(&dir))).expect("CouchDB"),
        None => Software::PouchDb(repository().join("build/nodes")),
    });

pub fn is_couchdb() -> bool {
    matches!(*SOFTWARE, Software::CouchDb(_))
}

/// Runs a command to its end: whether it succeeded, and all that it printed.
pub fn run(command: &mut Command) -> (bool, String) {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

fn address() -> String {
    format!("127.0.0.1:{}", free_port().expect("a port"))
}

fn until_it_listens(process: &mut Process, address: &str) {
    let client = Client::new(&format!("http://{address}"));
    wait(&format!("{} listens", process.name), || {
        assert!(!process.has_ended(), "{}", process.epitaph());
        std::net::TcpStream::connect(address).is_ok()
            && (process.name == "nginx" || client.get("/").status != 0)
    });
}

fn kill(process: &mut Option<Process>) {
    process.take().expect("a running process").signal(Signal::KILL);
}

pub struct Node {
    pub name: String,
    pub port: u16,
    pub client: Client,
    pub dir: PathBuf,
    pub process: Option<Process>,
}

impl Node {
    /// A node that has not been started.
    pub fn new(dir: &Path, name: &str) -> Node {
        let port = free_port().expect("a port");
        let client = Client::new(&format!("http://127.0.0.1:{port}")).login(ADMIN.0, ADMIN.1);
        Node { name: name.into(), port, client, dir: dir.join(name), process: None }
    }

    /// What starts it, with more settings if it is a CouchDB.
    pub fn command(&self, more: &str) -> Command {
        let login = (ADMIN.0.into(), ADMIN.1.into());
        SOFTWARE
            .command(&Spec {
                dir: &self.dir,
                port: self.port,
                login: Some(&login),
                secret: "test-secret",
                more,
            })
            .expect("a node's files")
    }

    pub fn launch(&mut self, command: Command) {
        self.process =
            Some(Process::start(&self.name, command, &self.dir.join("output.log")).expect("a node"));
    }

    pub fn until_ready(&mut self) {
        until_it_listens(self.process.as_mut().expect("a started node"), &format!("127.0.0.1:{}", self.port));
        wait("the node has its own databases", || self.client.get("/_users/_design/_auth").status == 200);
    }

    pub fn start(&mut self) {
        self.launch(self.command(MORE_INI));
        self.until_ready();
    }

    pub fn kill(&mut self) {
        kill(&mut self.process);
    }

    /// Kills it, and deletes all its data.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.dir.join("data")).expect("a data directory");
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().expect("a running node").signal(signal);
    }

    /// The names of its copies of a database.
    pub fn copies_of(&self, db: &str) -> Vec<String> {
        let names: std::collections::BTreeSet<String> =
            serde_json::from_value(self.client.get("/_all_dbs").is(200)).expect("names");
        names.into_iter().filter(|name| name.strip_prefix(db).is_some_and(|rest| rest.len() == 18)).collect()
    }
}

/// One host's nginx and sidecar.
pub struct Proxy {
    pub dir: PathBuf,
    /// The edge, as the admin.
    pub client: Client,
    pub address: String,
    pub sidecar_address: String,
    /// More arguments for `sectional serve`.
    pub args: Vec<String>,
    /// More variables for the sidecar and nginx.
    pub env: Vec<(&'static str, String)>,
    pub sidecar: Option<Process>,
    pub nginx: Option<Process>,
}

impl Proxy {
    /// A proxy that has its map, and has not been started.
    pub fn new(dir: PathBuf, map: &str) -> Proxy {
        fs::create_dir_all(&dir).expect("a directory");
        fs::write(dir.join("shards.json"), map).expect("a map");
        let edge = address();
        let client = Client::new(&format!("http://{edge}")).login(ADMIN.0, ADMIN.1);
        Proxy {
            dir,
            client,
            address: edge,
            sidecar_address: address(),
            args: Vec::new(),
            env: Vec::new(),
            sidecar: None,
            nginx: None,
        }
    }

    pub fn started(mut self) -> Proxy {
        self.start_sidecar();
        self.start_nginx(&Proxy::conf("gzip.conf"));
        self
    }

    /// One of the configs that users copy.
    pub fn conf(name: &str) -> String {
        fs::read_to_string(repository().join("nginx-conf").join(name)).expect("a config")
    }

    pub fn map_path(&self) -> PathBuf {
        self.dir.join("shards.json")
    }

    pub fn map(&self) -> Map {
        Map::parse(&fs::read(self.map_path()).expect("a map file")).expect("a sound map")
    }

    /// Replaces the map's file in one step.
    pub fn write_map(&self, text: &str) {
        fs::write(self.dir.join("next.json"), text).expect("a file");
        fs::rename(self.dir.join("next.json"), self.map_path()).expect("a rename");
    }

    pub fn binary() -> Command {
        let mut command =
            Command::new(std::env::var_os("SECTIONAL_BIN").expect("SECTIONAL_BIN, which `make test` sets"));
        command.env_remove("SECTIONAL_URL");
        if !is_couchdb() {
            command.env_remove("SECTIONAL_COUCHDB");
        }
        command
    }

    pub fn start_sidecar(&mut self) {
        let mut serve = Proxy::binary();
        serve
            .args(["serve", "--listen", &self.sidecar_address, "--map"])
            .arg(self.map_path())
            .args(&self.args)
            .envs(self.env.clone());
        serve.env("SECTIONAL_COUCH_USER", ADMIN.0).env("SECTIONAL_COUCH_PASSWORD", ADMIN.1);
        let process = self
            .sidecar
            .insert(Process::start("the sidecar", serve, &self.dir.join("sidecar.log")).expect("a sidecar"));
        match self.sidecar_address.strip_prefix("unix:") {
            Some(path) => {
                wait("the sidecar listens", || std::os::unix::net::UnixStream::connect(path).is_ok())
            }
            None => until_it_listens(process, &self.sidecar_address),
        }
    }

    pub fn kill_sidecar(&mut self) {
        kill(&mut self.sidecar);
    }

    pub fn edge() -> Edge {
        Edge::find().expect("nginx and the module")
    }

    pub fn start_nginx(&mut self, conf: &str) {
        self.nginx = None;
        let edge = Proxy::edge();
        edge.configure(conf, &self.dir, &self.map_path(), &self.address, &self.sidecar_address)
            .expect("a config");
        let mut command = edge.command(&self.dir);
        command.envs(self.env.clone());
        let nginx = Process::start("nginx", command, &self.dir.join("nginx.log")).expect("nginx");
        until_it_listens(self.nginx.insert(nginx), &self.address);
    }

    /// Runs a `sectional` command against this proxy.
    pub fn cli(&self, args: &[&str]) -> (bool, String) {
        run(Proxy::binary().args(args).env("SECTIONAL_URL", self.client.admin_url()))
    }

    /// As `cli`, for a command that must succeed.
    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        let (success, output) = self.cli(args);
        assert!(success, "sectional {args:?}: {output}");
        output
    }

    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join(name)).unwrap_or_default()).into()
    }

    pub fn status(&self) -> Value {
        self.client.get("/_sectional/status").is(200)
    }

    #[track_caller]
    pub fn until_healthy(&self) {
        wait("the cluster is healthy", || self.client.get("/_sectional/status").json()["healthy"] == true);
    }

    #[track_caller]
    pub fn until_down(&self, node: &str) {
        let is_down = |status: &Value| status["name"] == node && status["state"] == "down";
        wait("the node is known to be down", || {
            self.client.get("/_sectional/status?limit=0").json()["nodes"]
                .as_array()
                .is_some_and(|nodes| nodes.iter().any(is_down))
        });
    }

    /// The value of a metric, with its labels.
    pub fn metric(&self, name: &str) -> f64 {
        let text = self.client.get("/_sectional/metrics").text();
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for name in ["sidecar.log", "nginx.log"] {
                let log = self.log(name);
                let lines: Vec<&str> = log.lines().collect();
                eprintln!("--- the end of {name}\n{}", lines[lines.len().saturating_sub(6)..].join("\n"));
            }
        } else {
            assert!(!self.log("sidecar.log").contains("panicked"), "{}", self.log("sidecar.log"));
            let nginx = self.log("nginx.log");
            assert!(
                !["panicked", "exited on signal", "Invalid read", "Invalid write", "Invalid free"]
                    .iter()
                    .any(|sign| nginx.contains(sign)),
                "{nginx}"
            );
        }
    }
}

pub struct Etcd {
    pub url: String,
    pub args: Vec<String>,
    peer: String,
    dir: PathBuf,
    process: Option<Process>,
}

impl Etcd {
    pub fn new(dir: &Path, scheme: &str) -> Etcd {
        Etcd {
            url: format!("{scheme}://{}", address()),
            args: Vec::new(),
            peer: format!("http://{}", address()),
            dir: dir.into(),
            process: None,
        }
    }

    pub fn start(&mut self) {
        let mut etcd = Command::new("etcd");
        etcd.arg("--data-dir").arg(self.dir.join("etcd")).args([
            "--listen-client-urls",
            &self.url,
            "--advertise-client-urls",
            &self.url,
        ]);
        etcd.args([
            "--listen-peer-urls",
            &self.peer,
            "--initial-advertise-peer-urls",
            &self.peer,
            "--initial-cluster",
            &format!("default={}", self.peer),
        ]);
        etcd.args(&self.args);
        fs::write(self.dir.join("etcd.log"), "").expect("a log");
        self.process = Some(Process::start("etcd", etcd, &self.dir.join("etcd.log")).expect("etcd"));
        wait("etcd serves", || {
            fs::read_to_string(self.dir.join("etcd.log"))
                .is_ok_and(|log| log.contains("serving") && log.contains("client requests on"))
        });
    }

    pub fn kill(&mut self) {
        kill(&mut self.process);
    }
}

/// Nodes, and a directory for everything else. Proxies are made from it, and dropped before it.
pub struct Rig {
    pub nodes: Vec<Node>,
    pub dir: TempDir,
}

impl Rig {
    pub fn new(nodes: usize) -> Rig {
        let dir = tempfile::Builder::new().prefix("sectional-").tempdir().expect("a directory");
        let mut nodes: Vec<Node> =
            (1..=nodes).map(|number| Node::new(dir.path(), &format!("node{number}"))).collect();
        nodes.iter_mut().for_each(|node| node.launch(node.command(MORE_INI)));
        nodes.iter_mut().for_each(Node::until_ready);
        Rig { nodes, dir }
    }

    /// A link in front of each node, and a map that goes through them.
    pub fn linked(&self, args: &str) -> (Vec<Link>, String) {
        let links: Vec<Link> = self.nodes.iter().map(|node| Link::to(node.port)).collect();
        let map = Rig::map(&links.iter().map(|link| link.url.clone()).collect::<Vec<_>>(), args);
        (links, map)
    }

    pub fn urls(&self, count: usize) -> Vec<String> {
        self.nodes[..count].iter().map(|node| node.client.base.clone()).collect()
    }

    /// What `sectional map init` writes for these nodes and arguments.
    pub fn map(urls: &[String], args: &str) -> String {
        let (success, map) = run(Proxy::binary()
            .args(["map", "init"])
            .args(urls.iter().flat_map(|url| ["--node", url]))
            .args(args.split_whitespace()));
        assert!(success, "{map}");
        map
    }

    pub fn unstarted(&self, map: &str) -> Proxy {
        Proxy::new(self.dir.path().join(format!("proxy-{:08x}", fastrand::u32(..))), map)
    }

    /// A running proxy in front of the first nodes.
    pub fn proxy(&self, nodes: usize, args: &str) -> Proxy {
        self.unstarted(&Rig::map(&self.urls(nodes), args)).started()
    }

    /// Two running proxies that share their map through etcd.
    pub fn proxies_on(&self, etcd: &Etcd, map: &str) -> [Proxy; 2] {
        [(); 2].map(|()| {
            let mut proxy = self.unstarted(map);
            proxy.ok(&["map", "push", &proxy.map_path().to_string_lossy(), "--etcd", &etcd.url]);
            proxy.args = vec!["--etcd".into(), etcd.url.clone()];
            proxy.started()
        })
    }

    pub fn node(&mut self, name: &str) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.name == name).expect("a node of that name")
    }
}
