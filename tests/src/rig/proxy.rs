//! One host's nginx and sidecar.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use sectional::dev::nginx::Edge;
use sectional::dev::process::Process;
use sectional_core::Map;
use sectional_core::map::Location;
use sectional_core::{Layout, Shard};
use serde_json::Value;

use super::{ADMIN, address, kill, nodes_icu, repository, run, until_it_listens};
use crate::{Client, wait};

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
    _rig: Arc<()>,
}

impl Proxy {
    /// A proxy that has its map, and has not been started.
    pub(super) fn new(dir: PathBuf, map: &str, rig: Arc<()>) -> Proxy {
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
            _rig: rig,
        }
    }

    pub fn started(mut self) -> Proxy {
        self.start_sidecar();
        self.start_nginx(&Proxy::conf("gzip.conf"));
        // A new sidecar creates this in the background, which no test should race with.
        wait("there is a _replicator", || {
            matches!(self.client.put("/_replicator", Value::Null).status, 201 | 412)
        });
        self
    }

    /// One of the configs that users copy. It has one worker, so that what one request shows holds for the next.
    pub fn conf(name: &str) -> String {
        let conf = fs::read_to_string(repository().join("nginx-conf").join(name)).expect("a config");
        conf.replace("worker_processes auto", "worker_processes 1")
    }

    pub fn map_path(&self) -> PathBuf {
        self.dir.join("shards.json")
    }

    pub fn map(&self) -> Map {
        Map::parse(&fs::read(self.map_path()).expect("a map file")).expect("a sound map")
    }

    /// A database's shards. The sidecar is asked unless the map tells.
    pub fn layout(&self, db: &str) -> Layout {
        let (map, name) = (self.map(), db.parse().expect("a name"));
        if !map.needs_shape(&name) {
            return map.layout(&name, None).clone();
        }
        let mut shards = self.client.get(&format!("/{}/_shards", sectional_core::uri::encode(db))).is(200);
        let shards: std::collections::BTreeMap<_, _> =
            serde_json::from_value(shards["shards"].take()).expect("shards");
        Layout::new(shards.into_iter().map(|(range, copies)| Shard::new(range, copies)).collect())
    }

    /// Where a document lives, in the first life of a database that is not partitioned.
    pub fn locate(&self, db: &str, id: &str) -> Location {
        let (mut map, name) = (self.map(), db.parse().expect("a name"));
        map.databases.insert(db.parse().expect("a name"), self.layout(db));
        map.locate(&name, None, id)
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
        command
    }

    pub fn serve_command(&self) -> Command {
        let mut serve = Proxy::binary();
        serve
            .args(["serve", "--listen", &self.sidecar_address, "--map"])
            .arg(self.map_path())
            .args(&self.args);
        serve.env("SECTIONAL_COUCH_USER", ADMIN.0).env("SECTIONAL_COUCH_PASSWORD", ADMIN.1);
        serve.envs(nodes_icu().map(|dir| ("SECTIONAL_ICU", dir)));
        // As many as one worker holds.
        serve.env("SECTIONAL_MAX_FEEDS", "9000");
        serve.envs(self.env.clone());
        serve
    }

    pub fn start_sidecar(&mut self) {
        let serve = self.serve_command();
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

    /// Stops the sidecar as a service manager does.
    pub fn stop_sidecar(&mut self) {
        let mut sidecar = self.sidecar.take().expect("a sidecar");
        sidecar.signal(rustix::process::Signal::TERM);
        wait("the sidecar has stopped", || sidecar.has_ended());
    }

    /// Kills the sidecar and removes its traces, so that the module goes by the map alone.
    pub fn leave_nginx_alone(&mut self) {
        self.kill_sidecar();
        let mut map = self.map();
        assert!(
            map.groups.take().is_none_or(|groups| groups.table.n() == 0),
            "only a sidecar knows what is in groups"
        );
        if map.basis.take().is_some() {
            map.version += 1;
            self.write_map(&map.to_json());
        }
        for name in ["shards.json.routes", "shards.json.state"] {
            fs::remove_file(self.dir.join(name)).expect("a sidecar's file");
        }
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

    /// As `cli`, for a command that must fail and say why.
    #[track_caller]
    pub fn fails(&self, args: &[&str], why: &str) -> String {
        let (success, output) = self.cli(args);
        assert!(!success && output.contains(why), "sectional {args:?} should fail with {why:?}: {output}");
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

    /// The value of a metric, with its labels. Labels that nothing was counted under give 0.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let text = self.client.get("/_sectional/metrics").text();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
        assert!(value.is_some() || name.contains('{'), "there is no metric {name}: {text:.200}");
        value.unwrap_or(0.0)
    }

    /// The most memory that the sidecar has held, in MiB.
    pub fn peak_memory(&self) -> u64 {
        let sidecar = self.sidecar.as_ref().expect("a sidecar").id();
        let status = fs::read_to_string(format!("/proc/{sidecar}/status")).expect("a process");
        let figure = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        figure.and_then(|figure| figure.parse::<u64>().ok()).expect("a figure") >> 10
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            if self.sidecar.is_some() {
                eprintln!("--- the status\n{:.4000}", self.client.get("/_sectional/status").text());
            }
            for name in ["sidecar.log", "nginx.log"] {
                let log = self.log(name);
                let lines: Vec<&str> = log.lines().collect();
                eprintln!("--- the end of {name}\n{}", lines[lines.len().saturating_sub(12)..].join("\n"));
            }
        } else {
            // What nginx does as it stops is checked too.
            self.nginx = None;
            assert!(!self.log("sidecar.log").contains("panicked"), "{}", self.log("sidecar.log"));
            let nginx = self.log("nginx.log");
            let signs = ["panicked", "exited on signal", "valgrind-error"];
            assert!(!signs.iter().any(|sign| nginx.contains(sign)), "{nginx}");
        }
    }
}
