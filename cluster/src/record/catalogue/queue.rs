//! The names that wait to be loaded.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use sectional_core::DbName;
use tokio::sync::{Notify, watch};

use crate::protocol::membership::Powerless;

/// There is one for each kind of `Need`. A worker asks the nodes, so that a caller which is not polled, such as a reply to
/// a slow client, holds up no other.
pub(super) struct Queue {
    pub names: Mutex<BTreeSet<DbName>>,
    pub asked: Notify,
    /// How the last look-up ended.
    pub outcome: watch::Sender<Result<(), Powerless>>,
}

impl Default for Queue {
    fn default() -> Queue {
        Queue { names: Mutex::default(), asked: Notify::new(), outcome: watch::Sender::new(Ok(())) }
    }
}
