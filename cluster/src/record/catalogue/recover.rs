//! Rebuilding the map from the nodes alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::join_all;
use hyper::HeaderMap;
use sectional_core::map::{MapError, NodeUrl};
use sectional_core::{Map, NodeId};

use super::entry::{Entry, MAP_KEY, cluster_of, database_name};
use super::identity::stored_name;
use crate::Fault;
use crate::nodes::couch::{Endpoint, Http, Server};

/// A map that was read from the nodes.
#[derive(Debug)]
pub struct Recovered {
    /// The newest map that was found, with each node that was read at the address where it answered.
    pub map: Map,
    /// The addresses that did not answer.
    pub silent: Vec<(NodeUrl, Fault)>,
}

/// Why no map could be rebuilt.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RecoverError {
    /// A node refused to be read, or did not answer while no other node had a map.
    #[error("{0}: {1}")]
    Node(NodeUrl, Fault),
    /// Every node answered, and none has a map of the cluster.
    #[error("these nodes have no map. A sidecar stores it there when it starts with a server admin's login")]
    NoMap,
    /// The nodes have maps of several clusters. Each item gives one's uuid and map version.
    #[error("these nodes serve several clusters. Choose one with --uuid: {}", .0.join(", "))]
    SeveralClusters(Vec<String>),
    /// Two addresses lead to the same node's name, and the map does not tell them apart.
    #[error("{0} and {1} both say that they are node {2}. Leave one of them out")]
    SameName(NodeUrl, NodeUrl, NodeId),
    /// Fewer than half of the map's nodes were read, so the others may have a newer map.
    #[error(
        "only {read} of the map's {nodes} nodes were read, so another may have a newer map. Name more with --node"
    )]
    TooFew {
        /// How many of the map's nodes were read.
        read: usize,
        /// How many nodes the map has.
        nodes: usize,
    },
    /// The map is not valid once the given addresses are put into it.
    #[error("the addresses do not fit the map: {0}")]
    Addresses(#[from] MapError),
}

/// What one node has of one cluster.
struct Witness<'a> {
    url: &'a NodeUrl,
    name: Option<NodeId>,
    entry: Entry,
}

/// Reads the newest map that these nodes have, and puts their addresses into it.
///
/// At least half of that map's nodes must be read, since a change of the map is kept on a majority.
pub async fn recover(
    http: &Http,
    urls: &[NodeUrl],
    login: HeaderMap,
    uuid: Option<&str>,
) -> Result<Recovered, RecoverError> {
    let login = Arc::new(login);
    let root =
        |url: &NodeUrl| Endpoint::root(Server::new(http.clone(), url.to_string(), None), login.clone());
    let readings = join_all(urls.iter().map(async |url| read_node(url, &root(url), uuid).await)).await;
    let (mut clusters, mut silent) = (BTreeMap::<String, Vec<Witness>>::new(), Vec::new());
    for (url, reading) in urls.iter().zip(readings) {
        match reading {
            Ok(found) => {
                found.into_iter().for_each(|(uuid, witness)| clusters.entry(uuid).or_default().push(witness))
            }
            Err(fault) if fault.is_transient() => silent.push((url.clone(), fault)),
            Err(fault) => return Err(RecoverError::Node(url.clone(), fault)),
        }
    }
    let newest =
        |witnesses: &[Witness]| witnesses.iter().max_by_key(|witness| witness.entry.order())?.entry.map();
    if clusters.len() > 1 {
        let describe = |(uuid, witnesses): (&String, &Vec<Witness>)| {
            format!("{uuid} (map version {})", newest(witnesses).map_or(0, |map| map.version))
        };
        return Err(RecoverError::SeveralClusters(clusters.iter().map(describe).collect()));
    }
    let witnesses = clusters.into_values().next().unwrap_or_default();
    let Some(mut map) = newest(&witnesses) else {
        return Err(silent.pop().map_or(RecoverError::NoMap, |(url, fault)| RecoverError::Node(url, fault)));
    };
    let mut named = BTreeMap::new();
    for Witness { url, name, .. } in &witnesses {
        // A clone carries its source's name until a sidecar has seen it. So where two servers have one
        // name, the name under which the map lists the address is preferred.
        let listed = map.nodes.iter().find(|(_, node)| node.url == **url).map(|(name, _)| name);
        let shared = witnesses.iter().filter(|other| other.name == *name).count() > 1;
        let Some(name) = if shared { listed.or(name.as_ref()) } else { name.as_ref() }.cloned() else {
            continue;
        };
        if let Some(other) = named.insert(name.clone(), *url) {
            return Err(RecoverError::SameName(other.clone(), (*url).clone(), name));
        }
    }
    named.retain(|name, _| map.nodes.contains_key(name));
    if 2 * named.len() < map.nodes.len() {
        return Err(RecoverError::TooFew { read: named.len(), nodes: map.nodes.len() });
    }
    for (name, node) in &mut map.nodes {
        named.get(name).into_iter().for_each(|url| node.url = (*url).clone());
    }
    Ok(Recovered { map: map.checked()?, silent })
}

async fn read_node<'a>(
    url: &'a NodeUrl,
    root: &Endpoint,
    only: Option<&str>,
) -> Result<Vec<(String, Witness<'a>)>, Fault> {
    let (names, mut found) = (root.all_databases().await?, Vec::new());
    let uuids: BTreeSet<&str> = names.iter().filter_map(|name| cluster_of(name)).collect();
    for uuid in uuids.into_iter().filter(|uuid| only.is_none_or(|only| only == *uuid)) {
        let book = root.database(&database_name(uuid));
        if let Some(entry) = Entry::parse(&book.find(MAP_KEY).await?.unwrap_or_default())? {
            let name = stored_name(&book).await?.map(|(name, _)| name);
            found.push((uuid.into(), Witness { url, name, entry }));
        }
    }
    Ok(found)
}
