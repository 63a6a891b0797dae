//! A job's work on one node: refilling one that is replaced, and ridding one that leaves of its last copies.

use futures_util::{StreamExt, TryStreamExt, stream};
use sectional_core::{DbName, NodeId, Refusal};

use super::handle::Jobs;
use crate::copies::repair::Depth;
use crate::nodes::fault::Fault;
use crate::protocol::copy_state::Condition;
use crate::protocol::job::Job;
use crate::record::catalogue::{Need, Scan};

const NAMES: usize = 100;
const AT_ONCE: usize = 4;
/// The most shards without a copy that an error names.
const MOST_NAMED: usize = 50;

/// How far a refill has got, so that a fault does not make it begin again.
#[derive(Default)]
pub(super) struct Refilled {
    reached: Option<DbName>,
    documents: u64,
    lost: Vec<String>,
}

impl Jobs {
    /// Refills a replaced node's copies. Repair does the work, as for any blank node.
    pub(super) async fn refill(&self, job: &Job, node: &NodeId, done: &mut Refilled) -> Result<(), Fault> {
        self.acknowledged().await?;
        let mut names =
            self.lifecycle.list(&self.catalogue.nodes.login, done.reached.as_deref(), false).await?;
        while let Some(mut dbs) = names.next(NAMES).await? {
            dbs.retain(|db| Some(db) > done.reached.as_ref());
            let _loaded = self.catalogue.load_all(&dbs, Need::Upkeep).await.map_err(Refusal::from)?;
            let refills = Vec::from_iter(dbs.iter().map(|db| self.refill_database(db, node)));
            let mut refills = stream::iter(refills).buffered(AT_ONCE);
            for db in &dbs {
                let (documents, lost) = refills.try_next().await?.unwrap_or_default();
                done.lost.extend(lost);
                (done.reached, done.documents) = (Some(db.clone()), done.documents + documents);
                self.report(&job.id, |progress| progress.copied = progress.copied.max(done.documents));
            }
        }
        let more = match done.lost.len().saturating_sub(MOST_NAMED) {
            0 => String::new(),
            count => format!(", and {count} more"),
        };
        match done.lost[..done.lost.len().min(MOST_NAMED)].join(", ") {
            named if named.is_empty() => Ok(()),
            named => {
                Err(Refusal::new(410, "gone", format!("These shards had no other copy: {named}{more}."))
                    .into())
            }
        }
    }

    /// Returns how many documents the node's copies have, and the shards that had no other copy.
    async fn refill_database(&self, db: &DbName, node: &NodeId) -> Result<(u64, Vec<String>), Fault> {
        let (topology, mut documents, mut lost) = (self.catalogue.nodes.topology(), 0, Vec::new());
        if !topology.layout(db).uses(node)
            || self.catalogue.view(db).is_some_and(|view| !view.record.exists())
        {
            return Ok((0, lost));
        }
        self.repair.heal(db).await;
        for shard in topology.layout(db).shards.iter().filter(|shard| shard.copies.contains(node)) {
            let Some(copy) = topology.copy(db, shard.range, node, &self.catalogue.nodes.login) else {
                continue;
            };
            match self.checker.check(&copy, Depth::NOW).await? {
                Condition::Missing if shard.copies.len() == 1 => lost.push(format!("{db} {}", shard.range)),
                Condition::Whole { .. } => documents += self.size_of(&topology, db, shard).await.documents,
                _ => {
                    return Err(
                        Refusal::unavailable(format!("{db} {} is still being filled.", shard.range)).into()
                    );
                }
            }
        }
        Ok((documents, lost))
    }

    /// Fails unless a node is rid of the copies that earlier steps had to leave behind. Such a copy is in no
    /// layout, and may have revisions that no other has.
    pub(super) async fn retire_spares_on(&self, node: &NodeId) -> Result<(), Refusal> {
        // A node that is down can be drained, as the way to give it up for lost.
        if !self.catalogue.nodes.topology().is_up(node) {
            return Ok(());
        }
        let has_spare =
            |record: &crate::protocol::record::Record| record.spare.iter().any(|(on, _)| on == node);
        let mut scan = Scan::all();
        while let Some(records) = self.catalogue.next_records(&mut scan).await? {
            for (db, _) in records.iter().filter(|(_, record)| has_spare(record)) {
                let _loaded = self.catalogue.load(db, Need::Upkeep).await?;
                self.repair.retire_spares(db).await?;
                if self.catalogue.view(db).is_some_and(|view| has_spare(&view.record)) {
                    return Err(Refusal::unavailable(format!(
                        "{node} still has an old copy of {db}, with revisions that the copies in use may lack."
                    )));
                }
            }
        }
        Ok(())
    }
}
