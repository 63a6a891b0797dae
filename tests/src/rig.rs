//! The servers of a test, and the directory that they live in.

mod etcd;
mod node;
mod pool;
mod proxy;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, LazyLock};

use rustix::process::Signal;
use sectional::dev::nodes::{Software, icu_of};
use sectional::dev::process::{Process, free_port};
use tempfile::TempDir;

pub use etcd::Etcd;
pub use node::Node;
pub(crate) use pool::Pool;
pub use proxy::Proxy;

use self::node::MORE_INI;
use crate::{Client, Link, wait};

pub const ADMIN: (&str, &str) = ("admin", "test-password");
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

static SOFTWARE: LazyLock<Software> =
    LazyLock::new(|| match std::env::var_os("SECTIONAL_COUCHDB").filter(|dir| !dir.is_empty()) {
        Some(dir) => Software::couchdb_in(Path::new(&dir)).expect("CouchDB"),
        None => Software::PouchDb(repository().join("build/nodes")),
    });

pub fn is_couchdb() -> bool {
    matches!(*SOFTWARE, Software::CouchDb(_))
}

/// The directory of the nodes' ICU, unless they use the system's.
pub fn nodes_icu() -> Option<PathBuf> {
    let Software::CouchDb(install) = &*SOFTWARE else { return None };
    icu_of(install)
}

/// The major and minor version of the nodes, if they are CouchDB.
pub(crate) fn couchdb_version() -> Option<(u32, u32)> {
    let Software::CouchDb(install) = &*SOFTWARE else { return None };
    let version = |application: std::fs::DirEntry| {
        let name = application.file_name().into_string().ok()?;
        let mut numbers = name.strip_prefix("couch-")?.split('.').map(|number| number.parse().ok());
        numbers.next()?.zip(numbers.next()?)
    };
    // A build from an untagged checkout has no number, and is given every test.
    let mut applications = std::fs::read_dir(install.join("lib")).expect("CouchDB's applications").flatten();
    Some(applications.find_map(version).unwrap_or((u32::MAX, 0)))
}

fn scratch_dir() -> TempDir {
    tempfile::Builder::new().prefix("sectional-").tempdir().expect("a directory")
}

/// Runs a command to its end: whether it succeeded, and all that it printed.
pub fn run(command: &mut Command) -> (bool, String) {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

fn copy_dir(from: &Path, to: &Path) {
    let (passed, output) = run(Command::new("cp").arg("-r").arg(from).arg(to));
    assert!(passed, "{output}");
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

/// Nodes, and a directory for everything else. Proxies are made from it, and dropped before it.
pub struct Rig {
    pub nodes: Vec<Node>,
    pub dir: TempDir,
    /// Each of its proxies holds a clone.
    in_use: Arc<()>,
}

impl Drop for Rig {
    fn drop(&mut self) {
        // A sidecar that still ran would mend its databases on nodes that another test has.
        assert!(Arc::strong_count(&self.in_use) == 1 || std::thread::panicking(), "a proxy outlives its rig");
        if pool::is_open() {
            self.nodes.drain(..).for_each(pool::give_back);
        }
    }
}

impl Rig {
    /// Empty nodes named `node1` and on. In a test they come from the pool.
    pub fn new(count: usize) -> Rig {
        if count > 0 && pool::is_open() {
            crate::needs_couchdb((3, 3), "for its nodes");
        }
        let (dir, mut nodes) =
            (scratch_dir(), std::iter::from_fn(pool::borrow).take(count).collect::<Vec<_>>());
        let borrowed = nodes.len();
        for number in borrowed + 1..=count {
            let name = format!("node{number}");
            let mut node = pool::new_node(&name).unwrap_or_else(|| Node::new(dir.path(), &name));
            node.launch(node.command(MORE_INI));
            nodes.push(node);
        }
        for node in &mut nodes[borrowed..] {
            node.until_ready();
            pool::note_new(node);
        }
        nodes.iter_mut().zip(1..).for_each(|(node, number)| node.name = format!("node{number}"));
        Rig { nodes, dir, in_use: Arc::default() }
    }

    /// A link in front of each node, and a map that goes through them. It has no groups, so that a fault can be aimed at
    /// a copy by its place in the default layout.
    pub fn linked(&self, args: &str) -> (Vec<Link>, String) {
        let links: Vec<Link> = self.nodes.iter().map(|node| Link::to(node.port)).collect();
        let map = Rig::map(
            &links.iter().map(|link| link.url.clone()).collect::<Vec<_>>(),
            &format!("{args} --no-groups"),
        );
        (links, map)
    }

    pub fn urls(&self, count: usize) -> Vec<String> {
        self.nodes[..count].iter().map(|node| node.client.base.clone()).collect()
    }

    /// What `sectional map init` writes for these nodes and arguments. With `--no-groups` among them, the map turns groups
    /// off, so that a test knows from it alone which node has which copy.
    pub fn map(urls: &[String], args: &str) -> String {
        let (success, map) = run(Proxy::binary()
            .args(["map", "init"])
            .args(urls.iter().flat_map(|url| ["--node", url]))
            .args(args.split_whitespace().filter(|arg| *arg != "--no-groups")));
        assert!(success, "{map}");
        match args.contains("--no-groups") {
            true => map.replacen("\"databases\"", "\"groups\": [],\n  \"databases\"", 1),
            false => map,
        }
    }

    pub fn unstarted(&self, map: &str) -> Proxy {
        Proxy::new(self.dir.path().join(format!("proxy-{:08x}", fastrand::u32(..))), map, self.in_use.clone())
    }

    /// A running proxy in front of the first nodes.
    pub fn proxy(&self, nodes: usize, args: &str) -> Proxy {
        self.unstarted(&Rig::map(&self.urls(nodes), args)).started()
    }

    /// A running proxy that reaches each node through a link.
    pub fn linked_proxy(&self, args: &str) -> (Vec<Link>, Proxy) {
        let (links, map) = self.linked(args);
        (links, self.unstarted(&map).started())
    }

    /// Two running proxies that share their map through etcd.
    pub fn proxies_on(&self, etcd: &Etcd, map: &str) -> [Proxy; 2] {
        self.proxies_with(etcd, map, &[])
    }

    /// As `proxies_on`, with more variables for their sidecars.
    pub fn proxies_with(&self, etcd: &Etcd, map: &str, env: &[(&'static str, String)]) -> [Proxy; 2] {
        [(); 2].map(|()| {
            let mut proxy = self.unstarted(map);
            proxy.ok(&["map", "push", &proxy.map_path().to_string_lossy(), "--etcd", &etcd.url]);
            proxy.args = vec!["--etcd".into(), etcd.url.clone()];
            proxy.env = env.into();
            proxy.started()
        })
    }

    pub fn node(&mut self, name: &str) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.name == name).expect("a node of that name")
    }
}
