//! Which nodes an operator has paused, as the catalogue keeps it.

use sectional_core::{Node, NodeId};
use serde::Deserialize;
use serde_json::json;

use super::handle::Catalogue;
use super::turn::Turn;
use crate::nodes::couch::Pause;
use crate::protocol::membership::is_majority;

impl Turn {
    /// Adds a node's pause as a fact. The fact names the node's address, so that the pause does not
    /// hold for a replacement at another address.
    pub fn put_pause(&mut self, name: &NodeId, node: &Node, pause: Pause) {
        self.put_fact(format!("paused:{name}"), json!({ "url": node.url, "pause": pause }));
    }
}

impl Catalogue {
    pub fn pause_of(&self, name: &NodeId, node: &Node) -> Pause {
        match self.fact(&format!("paused:{name}")) {
            Some(fact) if fact["url"] == json!(node.url) => {
                Pause::deserialize(&fact["pause"]).unwrap_or_default()
            }
            _ => Pause::None,
        }
    }

    /// Takes the paused nodes out of use. If other nodes have failed or lack the catalogue, so that no majority would be
    /// left, the paused ones are used again.
    pub fn apply_pauses(&self) {
        let (topology, books) = self.books();
        let pause = |(name, node)| Some((name, topology.health(name)?, self.pause_of(name, node)));
        let all = Vec::from_iter(topology.map.nodes.iter().filter_map(pause));
        let lags = |name: &NodeId| {
            books.iter().any(|book| book.node == *name && book.through().is_some() && !book.is_whole())
        };
        let serving = all
            .iter()
            .filter(|(name, health, pause)| *pause == Pause::None && !health.has_failed() && !lags(name))
            .count();
        for (_, health, pause) in &all {
            health.set_pause(if is_majority(serving, all.len()) { *pause } else { Pause::None });
        }
    }
}
