//! The nodes as this proxy reaches them now: the topology in use, and the login for its own work.

use std::sync::{Arc, OnceLock, Weak};

use hyper::HeaderMap;
use parking_lot::Mutex;
use sectional_core::{DbName, Map, Node, NodeId, Range};
use serde_json::Value;
use tokio::sync::watch;

use crate::nodes::couch::{Health, Http, Kind, NodeSettings, Server};
use crate::nodes::generations::Generations;
use crate::nodes::topology::Topology;
use crate::protocol::cutover::holds;

pub(crate) struct Nodes {
    /// The headers of background work.
    pub login: Arc<HeaderMap>,
    pub http: Http,
    /// The nodes' reply to `GET /`, and whether they give it without a login.
    pub welcome: OnceLock<(Value, bool)>,
    topology: watch::Sender<Arc<Topology>>,
    /// Earlier topologies, which requests may still be using.
    retired: Mutex<Vec<Weak<Topology>>>,
    pub generations: Arc<Generations>,
}

fn watched(http: &Http, login: &Arc<HeaderMap>, generations: &Arc<Generations>, node: &Node) -> Arc<Server> {
    Server::cached(http.clone(), node.url.to_string(), Some(Health::with_login(login)), generations.clone())
}

impl Nodes {
    pub fn new(map: Map, http: Http, login: Arc<HeaderMap>, generations: Arc<Generations>) -> Arc<Nodes> {
        let servers = map
            .nodes
            .iter()
            .map(|(name, node)| (name.clone(), watched(&http, &login, &generations, node)))
            .collect();
        let topology = watch::Sender::new(Arc::new(Topology { map, servers, placings: Default::default() }));
        Arc::new(Nodes {
            login,
            http,
            welcome: OnceLock::new(),
            topology,
            retired: Mutex::default(),
            generations,
        })
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Topology>> {
        self.topology.subscribe()
    }

    /// Routes by `map` from now on, unless it is older than the present one.
    pub fn adopt(&self, map: Map) {
        self.topology.send_if_modified(|current| {
            if map.is_older_than(&current.map) || map == current.map {
                return false;
            }
            let server = |(name, node): (&NodeId, &Node)| {
                let same = current.servers.get(name).filter(|old| old.url == node.url.to_string()).cloned();
                let new = || {
                    let server = watched(&self.http, &self.login, &self.generations, node);
                    server.health.iter().for_each(|health| health.contacts.end(true));
                    server
                };
                (name.clone(), same.unwrap_or_else(new))
            };
            let servers = map.nodes.iter().map(server).collect();
            tracing::info!(version = map.version, "routing by a new map");
            let placings = current.placings.clone();
            let old = std::mem::replace(current, Arc::new(Topology { map, servers, placings }));
            let mut retired = self.retired.lock();
            retired.retain(|old| old.strong_count() > 0);
            retired.push(Arc::downgrade(&old));
            true
        });
    }

    /// Whether a request still works with a map in which `db` has this copy.
    pub fn still_read(&self, db: &DbName, range: Range, node: &NodeId) -> bool {
        self.retired.lock().iter().filter_map(Weak::upgrade).any(|old| holds(old.layout(db), node, range))
    }

    /// Forces a new check of every copy, and stops the work that relies on earlier checks.
    pub fn distrust_all(&self) {
        let topology = self.topology();
        topology
            .servers
            .values()
            .flat_map(|server| &server.health)
            .for_each(|health| health.contacts.end(false));
    }

    /// One node's settings, from a node that is up if there is any. `doctor` reports nodes that differ.
    pub fn settings(&self) -> Arc<NodeSettings> {
        let topology = self.topology.borrow();
        let all = || topology.servers.values().flat_map(|server| &server.health);
        let up = all().filter(|health| !health.is_down());
        up.chain(all()).find_map(Health::settings).unwrap_or_else(NodeSettings::usual)
    }

    /// The kind of the nodes. All are of one kind.
    pub fn kind(&self) -> Kind {
        self.welcome.get().map_or(Kind::default(), |(welcome, _)| Kind::of(welcome))
    }
}
