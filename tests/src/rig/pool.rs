//! Running nodes that tests use in turn. Each test has its nodes to itself, and gets them empty.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Node, copy_dir, scratch_dir};
use crate::{encode, wait};

struct Shelf {
    dir: TempDir,
    started: usize,
    idle: Vec<Node>,
}

impl Shelf {
    fn first_files(&self) -> PathBuf {
        self.dir.path().join("first")
    }
}

static SHELF: Mutex<Option<Shelf>> = Mutex::new(None);

fn shelf() -> MutexGuard<'static, Option<Shelf>> {
    SHELF.lock().expect("a lock")
}

/// While this lives, rigs borrow their nodes. Dropping it stops them.
pub struct Pool(());

impl Pool {
    pub fn open() -> Pool {
        *shelf() = Some(Shelf { dir: scratch_dir(), started: 0, idle: Vec::new() });
        Pool(())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(shelf) = shelf().take() {
            shelf.idle.into_iter().for_each(Node::discard);
        }
    }
}

pub(super) fn is_open() -> bool {
    shelf().is_some()
}

/// A running node with no data, if one is idle.
pub(super) fn borrow() -> Option<Node> {
    let node = shelf().as_mut()?.idle.pop()?;
    empty(&node);
    Some(node)
}

/// A node that has yet to be started, with its files in the pool's directory.
///
/// On an empty directory CouchDB takes 5 s to set up `_users`, so it gets the files of one that has.
pub(super) fn new_node(name: &str) -> Option<Node> {
    let mut shelf = shelf();
    let shelf = shelf.as_mut()?;
    shelf.started += 1;
    let node = Node::new(&shelf.dir.path().join(shelf.started.to_string()), name);
    if shelf.first_files().exists() {
        std::fs::create_dir_all(&node.dir).expect("a directory");
        copy_dir(&shelf.first_files(), &node.dir.join("data"));
    }
    Some(node)
}

/// Takes note of a node that has just become ready for the first time.
pub(super) fn note_new(node: &mut Node) {
    node.when_new = lasting_state(node);
    if let Some(shelf) = &*shelf()
        && !shelf.first_files().exists()
    {
        copy_dir(&node.dir.join("data"), &shelf.first_files());
    }
}

/// Keeps a node for the next test, unless this one failed or left something that emptying would not undo.
pub(super) fn give_back(node: Node) {
    if std::thread::panicking() || node.process.is_none() {
        return node.discard();
    }
    node.undo_settings();
    if lasting_state(&node) != node.when_new {
        return node.discard();
    }
    shelf().as_mut().expect("an open pool").idle.push(node);
}

/// A node's settings and users. It caches logins, so deleting a user would not hold at once.
fn lasting_state(node: &Node) -> Value {
    let (mut config, users) =
        (node.client.get("/_node/_local/_config").json(), node.client.get("/_users").json());
    // A node draws its uuid when it is first asked for it.
    if let Some(section) = config.get_mut("couchdb").and_then(Value::as_object_mut) {
        section.remove("uuid");
    }
    json!([config, users["doc_count"], users["doc_del_count"], node.client.get("/_users/_security").json()])
}

fn empty(node: &Node) {
    const OWN: [&str; 2] = ["_replicator", "_users"];
    let client = &node.client;
    // The last test's sidecar may have had a creation on its way when it was stopped.
    wait("the node has only its own databases", || {
        let names: Vec<String> = serde_json::from_value(client.get("/_all_dbs").is(200)).expect("names");
        for name in names.iter().filter(|name| !OWN.contains(&name.as_str())) {
            client.delete(&format!("/{}", encode(name))).is(200);
        }
        names == OWN
    });
    for row in client.get("/_users/_local_docs").is(200)["rows"].as_array().expect("rows") {
        client.delete(&format!("/_users/{}", row["id"].as_str().expect("an id"))).is(200);
    }
}
