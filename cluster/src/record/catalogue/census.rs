//! Counting the databases of a catalogue that is too large for the mirror, and finding the names that are always kept.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::handle::Catalogue;
use super::load::Scan;
use super::mirror::Census;
use super::mirror::Need;
use super::trim::is_always_kept;
use crate::process::workers::Workers;
use crate::protocol::membership::Powerless;

const SHORTEST_REST: Duration = Duration::from_secs(1);
/// After a count, the nodes are left alone for this many times as long as it took.
const REST: u32 = 20;

impl Catalogue {
    /// The last count. There is none of a catalogue that the mirror has whole.
    pub fn census(&self) -> Option<Census> {
        self.mirror(|mirror| mirror.census.clone())
    }

    async fn count(&self) -> Result<(), Powerless> {
        let (mut census, mut scan) = (Census::default(), Scan::all());
        while let Some(records) = self.next_records(&mut scan).await? {
            let (topology, settings) = (self.nodes.topology(), self.nodes.settings());
            let kept = records.iter().filter(|(db, record)| is_always_kept(db, record, &settings.users_db));
            drop(self.load_all(Vec::from_iter(kept.map(|(db, _)| db)), Need::Upkeep).await?);
            for (db, record) in records.iter().filter(|(_, record)| record.exists()) {
                let mut holders = BTreeSet::new();
                for node in
                    topology.map.layout(db, record.shape).shards.iter().flat_map(|shard| &shard.copies)
                {
                    let (databases, copies) = census.nodes.entry(node.clone()).or_default();
                    (*databases, *copies) = (*databases + usize::from(holders.insert(node)), *copies + 1);
                }
                census.databases += 1;
            }
        }
        self.edit_mirror(|mirror| mirror.census = Some(census));
        Ok(())
    }
}

/// Counts again whenever the catalogue or the map has changed.
pub(super) fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    let catalogue = catalogue.clone();
    workers.start("census", |worker| async move {
        let mut counted = None;
        loop {
            let (began, now) = (
                Instant::now(),
                (catalogue.mirror(|mirror| mirror.seen), catalogue.nodes.topology().map.version),
            );
            let mut rest = SHORTEST_REST;
            if catalogue.is_partial() && catalogue.is_known() && counted != Some(now) {
                let outcome = catalogue.count().await;
                if outcome.is_ok() {
                    (counted, rest) = (Some(now), rest.max(began.elapsed() * REST));
                }
                worker.stepped(outcome);
            }
            sleep(rest).await;
        }
    });
}
