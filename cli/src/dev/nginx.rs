//! Running one of the configs in `nginx-conf/` out of a directory, as any user.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::process::Process;
use crate::Result;

pub const GZIP_CONF: &str = include_str!("../../../nginx-conf/gzip.conf");
pub const CACHE_CONF: &str = include_str!("../../../nginx-conf/cache.conf");
const PROXY_CONF: &str = include_str!("../../../nginx-conf/sectional-proxy.conf");
const MODULE: &str = "ngx_http_sectional_module.so";

/// An nginx binary, and our module built for it.
#[derive(Clone)]
pub struct Edge {
    pub nginx: PathBuf,
    pub module: PathBuf,
}

/// Quotes a path, so that nginx's configuration reads it as one word.
fn quoted(path: &Path) -> String {
    format!("\"{}\"", path.display().to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

impl Edge {
    pub fn find() -> Result<Edge> {
        let set = |name| std::env::var_os(name).map(PathBuf::from);
        // An ordinary user's PATH lacks the sbin directories.
        let dirs = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .chain(["/usr/sbin".into(), "/usr/local/sbin".into()])
            .collect::<Vec<_>>();
        let nginx = set("SECTIONAL_NGINX")
            .or_else(|| dirs.iter().map(|dir| dir.join("nginx")).find(|path| path.is_file()));
        let exe = std::env::current_exe()?;
        let places = [
            exe.with_file_name(MODULE),
            exe.with_file_name("../lib/nginx/modules").join(MODULE),
            Path::new("/usr/lib/nginx/modules").join(MODULE),
        ];
        let module = set("SECTIONAL_MODULE").or_else(|| places.iter().find(|path| path.is_file()).cloned());
        Ok(Edge {
            nginx: nginx.ok_or("nginx is not installed; on Debian: apt install nginx")?,
            module: module.ok_or_else(|| {
                format!(
                    "{MODULE} is not beside {}; put it there, or name it in SECTIONAL_MODULE",
                    exe.display()
                )
            })?,
        })
    }

    /// Writes the config into `dir`, with our paths and addresses in place of its usual ones.
    pub fn configure(&self, conf: &str, dir: &Path, map: &Path, listen: &str, sidecar: &str) -> Result {
        let temps: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("\n    {kind}_temp_path {kind}_temp;"))
            .concat();
        let conf = conf
            .replace(&format!("modules/{MODULE}"), &quoted(&self.module))
            .replace("/etc/sectional/shards.json", &quoted(map))
            .replace("/etc/sectional/", "")
            .replace("worker_processes auto", "worker_processes 2")
            .replace("/var/log/nginx/", "")
            .replace("/var/cache/nginx/sectional", "cache")
            .replace("sidecar=127.0.0.1:2008", &format!("sidecar={sidecar}"))
            .replace("listen 127.0.0.1:5984", &format!("listen {listen}"))
            .replace("listen 127.0.0.1:6984", &format!("listen {listen}"))
            .replace("\nhttp {", &format!("\nhttp {{\n    access_log off;{temps}\n"));
        // As root, workers would become nobody, who may not be allowed into the directory.
        let user = if rustix::process::geteuid().is_root() { "user root;\n" } else { "" };
        std::fs::write(dir.join("sectional-proxy.conf"), PROXY_CONF)?;
        Ok(std::fs::write(
            dir.join("nginx.conf"),
            format!("{conf}\n{user}daemon off;\npid nginx.pid;\nerror_log stderr warn;\n"),
        )?)
    }

    /// The command that runs nginx with the config that `configure` wrote.
    pub fn command(&self, dir: &Path) -> Command {
        let mut command = Command::new(&self.nginx);
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
        command
    }

    pub fn start(&self, conf: &str, dir: &Path, map: &Path, listen: &str, sidecar: &str) -> Result<Process> {
        self.configure(conf, dir, map, listen, sidecar)?;
        Process::start("nginx", self.command(dir), &dir.join("nginx.log"))
    }
}
