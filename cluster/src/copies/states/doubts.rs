//! What a node may have missed in the databases that were not loaded when it came back.
//!
//! A small catalogue gives each database a mark then. A large one gets one **doubt** for the node, which counts as a mark
//! on every database until that has been given its own, at its first use or in the long round.

use std::collections::BTreeMap;

use sectional_core::NodeId;
use tokio::time::Instant;

use crate::record::catalogue::View;

#[derive(Clone, Copy)]
pub(crate) struct Doubt {
    /// When the node came back.
    pub since: Instant,
    /// How many databases the long round has dealt with since.
    pub compared: usize,
}

pub(crate) type Doubts = BTreeMap<NodeId, Doubt>;

impl Doubt {
    pub fn from_now() -> Doubt {
        Doubt { since: Instant::now(), compared: 0 }
    }

    /// Whether a database's marks have yet to take account of this.
    pub fn covers(&self, view: &View) -> bool {
        *view.marked_through.lock() <= Some(self.since)
    }
}
