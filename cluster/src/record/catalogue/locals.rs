//! The `_local` documents in the catalogue's database, by which sidecars tell each other what needs no turn.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::NodeId;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::entry::database_name;
use super::handle::Catalogue;
use crate::nodes::couch::Endpoint;

const ANSWER_WITHIN: Duration = Duration::from_secs(2);

impl Catalogue {
    /// The catalogue's database on each node.
    pub(crate) fn databases(&self) -> Vec<(NodeId, Endpoint)> {
        let topology = self.nodes.topology();
        let roots = topology.roots(&self.nodes.login).into_iter();
        roots.map(|(node, root)| (node, root.database(&database_name(&topology.map.uuid)))).collect()
    }

    /// Stores a document on each node that is up. Says whether any has taken it.
    pub(crate) async fn overwrite_on_each_node(&self, id: &str, doc: &str) -> bool {
        let write = async |(_, book): (NodeId, Endpoint)| {
            timeout(ANSWER_WITHIN, book.overwrite(id, doc.as_bytes())).await
        };
        join_all(self.databases().into_iter().map(write)).await.contains(&Ok(Ok(())))
    }

    /// A document as each node has it that answers, and has one that can be read.
    pub(crate) async fn read_on_each_node<T: DeserializeOwned>(&self, id: &str) -> BTreeMap<NodeId, T> {
        let read = async |(node, book): (NodeId, Endpoint)| {
            let doc = timeout(ANSWER_WITHIN, book.find(id)).await.ok()?.ok()??;
            Some((node, serde_json::from_slice(&doc).ok()?))
        };
        join_all(self.databases().into_iter().map(read)).await.into_iter().flatten().collect()
    }
}
