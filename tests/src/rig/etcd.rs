//! A member of etcd, alone or one of three.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use sectional::dev::process::Process;

use super::{address, kill};
use crate::{Client, wait};

pub struct Etcd {
    pub url: String,
    pub args: Vec<String>,
    name: String,
    peer: String,
    /// All members, as `--initial-cluster` takes them.
    members: String,
    dir: PathBuf,
    process: Option<Process>,
}

impl Etcd {
    pub fn new(dir: &Path, scheme: &str) -> Etcd {
        Etcd::named("etcd", dir, scheme)
    }

    fn named(name: &str, dir: &Path, scheme: &str) -> Etcd {
        let (url, peer) = (format!("{scheme}://{}", address()), format!("http://{}", address()));
        let members = format!("{name}={peer}");
        Etcd { url, args: Vec::new(), name: name.into(), peer, members, dir: dir.into(), process: None }
    }

    /// Three running members of one etcd.
    pub fn three(dir: &Path) -> [Etcd; 3] {
        let mut three = ["etcd1", "etcd2", "etcd3"].map(|name| Etcd::named(name, dir, "http"));
        let members = three.each_ref().map(|one| one.members.clone()).join(",");
        std::thread::scope(|scope| {
            for one in &mut three {
                one.members.clone_from(&members);
                scope.spawn(|| one.start());
            }
        });
        three
    }

    pub fn start(&mut self) {
        let (mut etcd, log) = (Command::new("etcd"), self.dir.join(format!("{}.log", self.name)));
        etcd.arg("--data-dir").arg(self.dir.join(&self.name)).args(["--name", &self.name]);
        etcd.args(["--listen-client-urls", &self.url, "--advertise-client-urls", &self.url]);
        etcd.args(["--listen-peer-urls", &self.peer, "--initial-advertise-peer-urls", &self.peer]);
        etcd.args(["--initial-cluster", &self.members]).args(&self.args);
        fs::write(&log, "").expect("a log");
        self.process = Some(Process::start("etcd", etcd, &log).expect("etcd"));
        wait("etcd serves", || {
            fs::read_to_string(&log)
                .is_ok_and(|log| log.contains("serving") && log.contains("client requests on"))
        });
    }

    pub fn is_leader(&self) -> bool {
        let status = Client::new(&self.url).post("/v3/maintenance/status", serde_json::json!({})).is(200);
        status["leader"] == status["header"]["member_id"]
    }

    /// Makes it silent, as a machine that is lost is.
    pub fn freeze(&mut self) {
        self.process.as_mut().expect("a running member").signal(rustix::process::Signal::STOP);
    }

    pub fn kill(&mut self) {
        kill(&mut self.process);
    }
}
