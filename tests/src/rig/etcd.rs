//! A one-member etcd.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use sectional::dev::process::Process;

use super::{address, kill};
use crate::wait;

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
