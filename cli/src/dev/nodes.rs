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

use super::pouchdb;
use super::process::Process;
use crate::Result;

const COUCHDB_CONFIG: &str = "local.ini";
/// Where CouchDB is looked for after the `PATH`, unless `COUCHDB_SEARCH` names other directories.
const USUAL_PLACES: &str = "/opt/couchdb:/usr/lib/couchdb:/usr/local/lib/couchdb";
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

/// An install of CouchDB 3 that this user can start nodes from: on the `PATH`, in a usual place, or the one that `make`
/// has put beside the binary.
fn installed_couchdb() -> Option<PathBuf> {
    let list = |name, default: &str| {
        Vec::from_iter(std::env::split_paths(&std::env::var_os(name).unwrap_or(default.into())))
    };
    let programs = list("PATH", "").into_iter().filter_map(|dir| dir.join("couchdb").canonicalize().ok());
    let homes = programs.filter_map(|program| Some(program.parent()?.parent()?.to_path_buf()));
    let beside = std::env::current_exe().ok().map(|binary| binary.with_file_name("couchdb/lib/couchdb"));
    let is_usable = |dir: &PathBuf| {
        let mut applications = std::fs::read_dir(dir.join("lib")).into_iter().flatten().flatten();
        let is_old = |name: &str| name.starts_with("couch-1.") || name.starts_with("couch-2.");
        dir.join("bin/couchdb").is_file()
            && File::open(dir.join("etc/default.ini")).is_ok()
            && !applications.any(|entry| is_old(&entry.file_name().to_string_lossy()))
    };
    let on_the_path = homes.flat_map(|home| [home.clone(), home.join("lib/couchdb")]);
    on_the_path.chain(list("COUCHDB_SEARCH", USUAL_PLACES)).chain(beside).find(is_usable)
}

impl Software {
    /// The `given` CouchDB, else an installed one, else pouchdb-server. A node's directory may have data, which the
    /// other kind of node would not see.
    pub(super) fn for_data_in(node: &Path, given: Option<&Path>) -> Result<Software> {
        let (dir, couchdb) =
            (node.parent().unwrap_or(node).display(), given.map(PathBuf::from).or_else(installed_couchdb));
        match (node.join(COUCHDB_CONFIG).exists(), node.join(pouchdb::CONFIG).exists(), couchdb) {
            (true, false, None) => {
                Err(format!("{dir} has the data of CouchDB nodes; give --couchdb DIR, or use another --dir")
                    .into())
            }
            (false, true, Some(_)) => {
                eprintln!(
                    "{dir} has the data of pouchdb-server nodes, so those run. For CouchDB, use another --dir."
                );
                pouchdb::find().map(Software::PouchDb)
            }
            (.., Some(couchdb)) => Software::couchdb_in(&couchdb),
            (.., None) => pouchdb::find().map(Software::PouchDb),
        }
    }

    /// The kind of node, as people write it.
    pub(super) fn name(&self) -> &'static str {
        match self {
            Software::PouchDb(_) => "pouchdb-server",
            Software::CouchDb(_) => "CouchDB",
        }
    }

    /// The CouchDB in a directory.
    pub fn couchdb_in(dir: &Path) -> Result<Software> {
        let found = dir.canonicalize().ok().filter(|dir| dir.join("bin/couchdb").is_file());
        Ok(Software::CouchDb(found.ok_or_else(|| format!("there is no bin/couchdb in {}", dir.display()))?))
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
                let admin = login.map(|(user, password)| (user, hashed(password, &salt)));
                write_private(&dir.join(pouchdb::CONFIG), &pouchdb::config(admin, secret))?;
                command = pouchdb::command(install, port);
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
