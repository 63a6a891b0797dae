//! What all changes of a database share: the handles, and how their outcome is counted.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use sectional_core::host_state::VOUCH_FOR;
use sectional_core::{DbName, Shard};

use crate::copies::repair::Checker;
use crate::copies::states::CopyStates;
use crate::nodes::copy::Copy;
use crate::process::host::Host;
use crate::record::catalogue::Catalogue;
use crate::record::catalogue::Seats;
use crate::record::gate::Gate;

/// Copies that are worked on at once.
pub(super) const AT_ONCE: usize = 24;

/// Makes the changes of databases that the catalogue records.
pub struct Lifecycle {
    pub(super) catalogue: Arc<Catalogue>,
    pub(super) states: Arc<CopyStates>,
    pub(super) checker: Arc<Checker>,
    pub(crate) seats: Arc<Seats>,
    pub(super) gate: Gate,
    pub(super) host: Arc<dyn Host>,
    /// Deleted databases that stay in the map until a majority of the nodes has the deletion's record.
    /// If that record were lost, the database would be back, and would need its layout.
    pub(super) lingering: Mutex<BTreeSet<DbName>>,
    /// Held while the database of users is put on every node.
    pub(super) gathering: tokio::sync::Mutex<()>,
}

/// How far a change got.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Done {
    /// Whether a majority of the nodes has recorded the change.
    pub is_durable: bool,
    /// How many copies have the change, in the shard where they are fewest.
    pub fewest: usize,
    /// How many copies each shard has.
    pub n: usize,
}

/// Each copy, and whether it has had a change.
pub(super) type Reached = Vec<(Copy, bool)>;

impl Done {
    pub(super) fn count<'a>(
        is_durable: bool,
        shards: impl Iterator<Item = &'a Shard>,
        reached: &Reached,
    ) -> Done {
        let have_it = |shard: &Shard| {
            reached.iter().filter(|(copy, has_it)| *has_it && copy.range == shard.range).count()
        };
        let (fewest, n) = shards.map(|shard| (have_it(shard), shard.copies.len())).min().unwrap_or((1, 1));
        Done { is_durable, fewest, n }
    }
}

impl Lifecycle {
    pub(crate) fn new(checker: &Arc<Checker>, gate: &Gate, host: &Arc<dyn Host>) -> Arc<Lifecycle> {
        Arc::new(Lifecycle {
            catalogue: checker.catalogue.clone(),
            states: checker.states.clone(),
            checker: checker.clone(),
            seats: Seats::new(&checker.catalogue),
            gate: gate.clone(),
            host: host.clone(),
            lingering: Mutex::default(),
            gathering: Default::default(),
        })
    }

    /// Returns when no nginx worker uses the copies that have missed a change.
    pub(super) async fn shut_out(&self, db: &DbName, reached: &Reached, has_peers: bool) {
        let missed: Vec<&Copy> = reached.iter().filter(|(_, has_it)| !has_it).map(|(copy, _)| copy).collect();
        for copy in &missed {
            self.states.forget_check(copy);
            self.states.mark(db, &copy.node);
        }
        match (missed.is_empty(), has_peers) {
            (true, _) => {}
            // The other proxies may reach a node that this one cannot. They have seen the record, so after this
            // their workers go by routes that were worked out from it, or by none.
            (false, true) => tokio::time::sleep(VOUCH_FOR).await,
            (false, false) => self.states.until_unread().await,
        }
    }
}
