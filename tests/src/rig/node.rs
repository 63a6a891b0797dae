//! A node that can be killed, frozen, wiped and restored.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use sectional::dev::nodes::Spec;
use sectional::dev::process::{Process, free_port};
use serde_json::Value;
use tempfile::TempDir;

use super::{ADMIN, SOFTWARE, copy_dir, couchdb_version, kill, pool, scratch_dir, until_it_listens};
use crate::{Client, encode, wait};

/// Proxy authentication, JWT and CORS are on, so that tests can use them.
pub(super) const MORE_INI: &str = "[chttpd]\nenable_cors = true\nauthentication_handlers = {chttpd_auth, cookie_authentication_handler}, \
    {chttpd_auth, proxy_authentication_handler}, {chttpd_auth, jwt_authentication_handler}, {chttpd_auth, default_authentication_handler}\n\
    [cors]\norigins = http://app.test\ncredentials = true\n[jwt_keys]\nhmac:_default = and0LXNlY3JldA==\n";

pub struct Node {
    pub name: String,
    pub port: u16,
    pub client: Client,
    pub dir: PathBuf,
    pub process: Option<Process>,
    /// What the pool compares to tell whether another test can have it.
    pub(super) when_new: Value,
}

impl Node {
    /// A node that has not been started.
    pub fn new(dir: &Path, name: &str) -> Node {
        let port = free_port().expect("a port");
        let client = Client::new(&format!("http://127.0.0.1:{port}")).login(ADMIN.0, ADMIN.1);
        Node { name: name.into(), port, client, dir: dir.join(name), process: None, when_new: Value::Null }
    }

    /// What starts it, with more settings if it is a CouchDB.
    pub fn command(&self, more: &str) -> Command {
        let login = (ADMIN.0.into(), ADMIN.1.into());
        // CouchDB 3.3 spends up to a third of its time on summing up statistics, which no test reads.
        let is_wasteful = pool::is_open() && couchdb_version().is_some_and(|version| version < (3, 4));
        let more = &format!("{}{more}", if is_wasteful { "[stats]\ninterval = 3600\n" } else { "" });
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

    pub fn launch(&mut self, mut command: Command) {
        if pool::is_open() {
            // A dozen nodes share the cores. With few threads each, they spend a tenth less on switching,
            // and with larger heaps for new processes another tenth less.
            command.env("ERL_FLAGS", "+S 1:1 +SDcpu 1 +SDio 2 +hms 4185");
        }
        self.process =
            Some(Process::start(&self.name, command, &self.dir.join("output.log")).expect("a node"));
    }

    pub fn until_ready(&mut self) {
        until_it_listens(self.process.as_mut().expect("a started node"), &format!("127.0.0.1:{}", self.port));
        let has = |path: &&str| self.client.get(path).status == 200;
        wait("the node has its own databases", || ["/_users/_design/_auth", "/_replicator"].iter().all(has));
    }

    pub fn start(&mut self) {
        self.launch(self.command(MORE_INI));
        self.until_ready();
    }

    /// As `start`, with the settings that it has stored since.
    pub fn start_as_it_was(&mut self) {
        let path = self.dir.join("local.ini");
        let (settings, command) = (fs::read(&path).expect("its settings"), self.command(MORE_INI));
        fs::write(path, settings).expect("its settings");
        self.launch(command);
        self.until_ready();
    }

    /// Changes a setting, given as `section/key`, until the end of the test.
    #[track_caller]
    pub fn set(&mut self, name: &str, value: &str) {
        self.client.put(&format!("/_node/_local/_config/{name}"), value.into()).is(200);
    }

    /// A setting's value, or null.
    pub fn setting(&self, name: &str) -> Value {
        let reply = self.client.get(&format!("/_node/_local/_config/{name}"));
        if reply.status == 404 { Value::Null } else { reply.is(200) }
    }

    /// Gives it the settings that it had when it was new, as far as it takes them.
    pub(super) fn undo_settings(&self) {
        let (now, then) = (self.client.get("/_node/_local/_config").json(), &self.when_new[0]);
        for (section, values) in [&now, then].into_iter().filter_map(Value::as_object).flatten() {
            for key in values.as_object().into_iter().flat_map(|values| values.keys()) {
                let path = format!("/_node/_local/_config/{}/{}", encode(section), encode(key));
                match &then[section][key] {
                    old if *old == now[section][key] || key == "uuid" => {}
                    Value::Null => drop(self.client.delete(&path)),
                    old => drop(self.client.put(&path, old.clone())),
                }
            }
        }
    }

    pub fn kill(&mut self) {
        kill(&mut self.process);
    }

    /// Kills it, and deletes all its data.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.dir.join("data")).expect("a data directory");
    }

    /// Copies its data, as a snapshot of the disk would.
    pub fn snapshot(&mut self) -> TempDir {
        let snapshot = scratch_dir();
        self.signal(Signal::STOP);
        copy_dir(&self.dir.join("data"), &snapshot.path().join("data"));
        self.signal(Signal::CONT);
        snapshot
    }

    /// Kills it, and gives it the data of a snapshot.
    pub fn restore(&mut self, snapshot: &TempDir) {
        self.wipe();
        copy_dir(&snapshot.path().join("data"), &self.dir.join("data"));
    }

    /// Stops it at once, and deletes its files.
    pub(super) fn discard(mut self) {
        if self.process.is_some() {
            self.kill();
        }
        let _ = fs::remove_dir_all(&self.dir);
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().expect("a running node").signal(signal);
    }

    /// The names of its copies of a database, with a suffix or without.
    pub fn copies_of(&self, db: &str) -> Vec<String> {
        let names: std::collections::BTreeSet<String> =
            serde_json::from_value(self.client.get("/_all_dbs").is(200)).expect("names");
        names
            .into_iter()
            .filter(|name| name.strip_prefix(db).is_some_and(|rest| matches!(rest.len(), 18 | 27)))
            .collect()
    }
}
