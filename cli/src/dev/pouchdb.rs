//! pouchdb-server as a node, for a machine that has no CouchDB.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use crate::Result;

const PACKAGE: &str = include_str!("../../nodes/package.json");
const LOCK: &str = include_str!("../../nodes/package-lock.json");
const SERVER: &str = "node_modules/pouchdb-server/bin/pouchdb-server";
/// The name of a node's file of settings.
pub(super) const CONFIG: &str = "config.json";

/// The directory of pouchdb-server beside the binary, or else in the user's cache, where it is installed if need be.
pub(super) fn find() -> Result<PathBuf> {
    let beside = std::env::current_exe()?.with_file_name("nodes");
    if beside.join(SERVER).is_file() {
        return Ok(beside);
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
            .status()
            .map_err(|error| {
                format!("cannot run npm ({error}); install Node, or give running nodes with --node")
            })?;
        if !npm.success() {
            return Err("npm could not install pouchdb-server".into());
        }
        std::fs::write(dir.join("installed"), "")?;
    }
    Ok(dir)
}

/// The text of `CONFIG`. `admin` is a name and a password's hash.
pub(super) fn config(admin: Option<(&String, String)>, secret: &str) -> String {
    let admins = serde_json::Map::from_iter(admin.map(|(user, hash)| (user.clone(), hash.into())));
    let log = json!({ "level": "error", "file": "pouchdb.log" });
    json!({ "admins": admins, "couch_httpd_auth": { "secret": secret }, "log": log }).to_string()
}

pub(super) fn command(install: &Path, port: u16) -> Command {
    let mut command = Command::new("node");
    command.arg(install.join(SERVER));
    command.args(["-o", "127.0.0.1", "-p", &port.to_string(), "-d", "data", "-c", CONFIG, "-n"]);
    command
}
