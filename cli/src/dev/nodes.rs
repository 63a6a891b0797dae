//! Starting real nodes on loopback: CouchDB from an install, or pouchdb-server from npm.

use std::fs::{File, Permissions};
use std::io::Write;
use std::num::NonZeroU32;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use ring::pbkdf2;
use ring::rand::{SecureRandom, SystemRandom};
use sectional_cluster::client::Login;
use serde_json::json;

use super::process::Process;
use crate::Result;

const PACKAGE: &str = include_str!("../../nodes/package.json");
const LOCK: &str = include_str!("../../nodes/package-lock.json");
const SERVER: &str = "node_modules/pouchdb-server/bin/pouchdb-server";
const COUCHDB_CONFIG: &str = "local.ini";
const POUCHDB_CONFIG: &str = "config.json";
/// PBKDF2 iterations. That is far too few for real passwords, but these nodes listen on loopback only.
const ITERATIONS: NonZeroU32 = NonZeroU32::new(10).unwrap();

#[derive(Clone)]
pub enum Software {
    /// The directory in which npm has installed pouchdb-server.
    PouchDb(PathBuf),
    /// The directory with `bin/couchdb`.
    CouchDb(PathBuf),
}

pub struct Spec<'a> {
    pub dir: &'a Path,
    pub port: u16,
    pub login: Option<&'a Login>,
    /// Signs cookies. A cookie holds on all nodes only if they share the secret and the admin's hash.
    pub secret: &'a str,
    /// More sections for CouchDB's `local.ini`.
    pub more: &'a str,
}

/// Hashes an admin's password with PBKDF2-SHA1, which every kind and version of node reads.
/// CouchDB 3.3 knows no newer hash.
fn hashed(password: &str, salt: &str) -> String {
    let mut key = [0; 20];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA1, ITERATIONS, salt.as_bytes(), password.as_bytes(), &mut key);
    format!("-pbkdf2-{},{salt},{ITERATIONS}", hex(&key))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The directory of the ICU that a CouchDB install brings along, if it does. conda's is beside the install.
pub fn icu_of(couchdb: &Path) -> Option<PathBuf> {
    let beside = couchdb.canonicalize().ok()?.parent()?.to_path_buf();
    beside.join("libicui18n.so").exists().then_some(beside)
}

/// Writes a file that only its owner can read.
fn write_private(path: &Path, text: &str) -> std::io::Result<()> {
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    // `mode` applies only to a new file, and this one may exist already.
    file.set_permissions(Permissions::from_mode(0o600))?;
    file.write_all(text.as_bytes())
}

/// The secret with which the nodes in `dir` sign cookies. The first call draws it from the
/// operating system's generator.
pub(super) fn shared_secret(dir: &Path) -> Result<String> {
    let path = dir.join("secret");
    let mut secret = std::fs::read_to_string(&path).unwrap_or_default();
    if secret.is_empty() {
        let mut bytes = [0; 32];
        SystemRandom::new().fill(&mut bytes).map_err(|_| "the operating system gives no random numbers")?;
        secret = hex(&bytes);
    }
    write_private(&path, &secret)?;
    Ok(secret)
}

impl Software {
    /// As `find`, for a node whose directory may have data. The other kind of node would not see
    /// that data, and would start empty.
    pub(super) fn for_data_in(node: &Path, couchdb: Option<&Path>) -> Result<Software> {
        let dir = node.parent().unwrap_or(node).display();
        match (node.join(COUCHDB_CONFIG).exists(), node.join(POUCHDB_CONFIG).exists(), couchdb) {
            (true, false, None) => {
                Err(format!("{dir} has the data of CouchDB nodes; give --couchdb DIR, or use another --dir")
                    .into())
            }
            (false, true, Some(_)) => {
                eprintln!(
                    "{dir} has the data of pouchdb-server nodes, so those run. For CouchDB, use another --dir."
                );
                Software::find(None)
            }
            _ => Software::find(couchdb),
        }
    }

    /// The kind of node, as people write it.
    pub(super) fn name(&self) -> &'static str {
        match self {
            Software::PouchDb(_) => "pouchdb-server",
            Software::CouchDb(_) => "CouchDB",
        }
    }

    /// Finds the CouchDB in the given directory. Without a directory it finds pouchdb-server beside
    /// the binary, or else installs that in the user's cache.
    pub fn find(couchdb: Option<&Path>) -> Result<Software> {
        if let Some(dir) = couchdb {
            let dir = dir
                .canonicalize()
                .ok()
                .filter(|dir| dir.join("bin/couchdb").is_file())
                .ok_or_else(|| format!("there is no bin/couchdb in {}", dir.display()))?;
            return Ok(Software::CouchDb(dir));
        }
        let beside = std::env::current_exe()?.with_file_name("nodes");
        if beside.join(SERVER).is_file() {
            return Ok(Software::PouchDb(beside));
        }
        let cache = std::env::var_os("XDG_CACHE_HOME")
            .map(PathBuf::from)
            .or_else(|| Some(std::env::home_dir()?.join(".cache")));
        let dir = cache
            .ok_or("there is no home directory to install nodes in")?
            .join(format!("sectional/nodes-{:08x}", sectional_core::hash(LOCK)));
        if !dir.join("installed").exists() {
            eprintln!("Installing pouchdb-server from npm in {}", dir.display());
            std::fs::create_dir_all(&dir)?;
            std::fs::write(dir.join("package.json"), PACKAGE)?;
            std::fs::write(dir.join("package-lock.json"), LOCK)?;
            let npm = Command::new("npm")
                .args(["ci", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"])
                .current_dir(&dir)
                .status();
            if !npm
                .map_err(|error| {
                    format!("cannot run npm ({error}); install Node, or give running nodes with --node")
                })?
                .success()
            {
                return Err("npm could not install pouchdb-server".into());
            }
            std::fs::write(dir.join("installed"), "")?;
        }
        Ok(Software::PouchDb(dir))
    }

    pub fn start(&self, spec: &Spec) -> Result<Process> {
        let name = spec.dir.file_name().unwrap_or_default().to_string_lossy();
        Process::start(&name, self.command(spec)?, &spec.dir.join("output.log"))
    }

    /// Writes the node's configuration, and returns the command that starts the node.
    pub fn command(&self, spec: &Spec) -> Result<Command> {
        let Spec { dir, port, login, secret, more } = *spec;
        std::fs::create_dir_all(dir.join("data"))?;
        let salt = sectional_cluster::replicator::digest(secret);
        let mut command;
        match self {
            Software::PouchDb(install) => {
                let admin = |(user, password): &Login| (user.clone(), json!(hashed(password, &salt)));
                let admins: serde_json::Map<_, _> = login.map(admin).into_iter().collect();
                let config = json!({ "admins": admins, "couch_httpd_auth": { "secret": secret }, "log": { "level": "error", "file": "pouchdb.log" } });
                write_private(&dir.join(POUCHDB_CONFIG), &config.to_string())?;
                command = Command::new("node");
                command.arg(install.join(SERVER)).args([
                    "-o",
                    "127.0.0.1",
                    "-p",
                    &port.to_string(),
                    "-d",
                    "data",
                    "-c",
                    POUCHDB_CONFIG,
                    "-n",
                ]);
            }
            Software::CouchDb(install) => {
                let (user, password) = login.ok_or("CouchDB needs an admin")?;
                let (data, hash) = (dir.join("data"), hashed(password, &salt));
                // A node that upgraded the admin's hash would salt it anew, and refuse the others' cookies.
                let ini = format!(
                    "[couchdb]\nsingle_node = true\ndatabase_dir = {data}\nview_index_dir = {data}\n[cluster]\nq = 1\nn = 1\n\
                     [chttpd]\nbind_address = 127.0.0.1\nport = {port}\n[chttpd_auth]\nsecret = {secret}\niterations = {ITERATIONS}\n\
                     upgrade_hash_on_auth = false\n[admins]\n{user} = {hash}\n[log]\nwriter = stderr\nlevel = error\n{more}\n",
                    data = data.display()
                );
                write_private(&dir.join(COUCHDB_CONFIG), &ini)?;
                // The VM gets no `-name`, so it needs no Erlang port mapper. Busy waiting is off, since
                // schedulers that spin would starve the other nodes.
                std::fs::write(
                    dir.join("vm.args"),
                    "+Bd -noinput\n+sbwt none +sbwtdcpu none +sbwtdio none\n+SDio 16\n-kernel error_logger silent\n-sasl sasl_error_logger false\n-os_mon start_cpu_sup false\n-os_mon start_memsup false\n",
                )?;
                command = Command::new(install.join("bin/couchdb"));
                command
                    .env("COUCHDB_ARGS_FILE", dir.join("vm.args"))
                    .arg("-couch_ini")
                    .arg(install.join("etc/default.ini"))
                    .arg(dir.join(COUCHDB_CONFIG));
            }
        }
        command.current_dir(dir);
        Ok(command)
    }
}
