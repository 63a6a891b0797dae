//! Removing what replication cannot remove: purged revisions, and deleted `_local` documents.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::HeaderMap;
use sectional_core::{DbName, Phase, Refusal, Shard};

use super::change::Changed;
use super::handle::{Done, Lifecycle};
use crate::copies::repair::Depth;
use crate::nodes::copy::{Copy, Leaf};
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::Rank;
use crate::protocol::cutover::steps;
use crate::protocol::purge::{Purge, Purged};
use crate::protocol::record::Record;
use crate::record::catalogue::{Turn, View};

/// The most revisions in one document of the catalogue, which keeps it near a megabyte.
const MAX_REVISIONS: usize = 20_000;

/// Revisions by the id of their document.
type Revisions = BTreeMap<String, Vec<String>>;

impl Lifecycle {
    /// Purges revisions, and returns those that were there to be purged.
    pub async fn purge(
        &self,
        db: &DbName,
        docs: Revisions,
        client: &Arc<HeaderMap>,
    ) -> Result<(Done, Revisions), Refusal> {
        let view = self.require_live(db).await?;
        let topology = self.catalogue.nodes.topology();
        let layout = topology.layout(db);
        if steps(&topology.map).iter().any(|step| step.db == *db)
            || layout.shards.iter().any(|shard| shard.phase != Phase::Steady)
        {
            return Err(Refusal::unavailable(
                "A job is copying this database, and would carry purged documents over. Try again after it.",
            ));
        }
        // An empty purge shows whether the nodes can purge, and whether they let this client.
        self.try_on_a_copy(db, &view, client, |copy| copy.at.query("/_purge", "{}").bytes()).await?;
        let plans: Vec<_> =
            docs.into_iter().map(|(id, revs)| self.plan_purge(&topology, db, id, revs)).collect();
        let plans: Vec<(String, Purged, Vec<String>)> = stream::iter(plans).buffered(8).try_collect().await?;
        drop(topology);

        let (mut purges, mut removed, mut size) = (Vec::<Purge>::new(), Revisions::new(), MAX_REVISIONS);
        for (id, purged, revs) in plans {
            if size >= MAX_REVISIONS {
                purges.push(Purge::default());
                size = 0;
            }
            size += 1 + id.len() / 32 + purged.revs.len() + purged.ancestors.len();
            removed.insert(id.clone(), revs);
            purges.last_mut().map(|purge| purge.docs.insert(id, purged));
        }
        let changed = self.record_purges(db, &view, purges).await?;
        let is_concerned = |shard: &&Shard| {
            removed
                .keys()
                .any(|id| id.starts_with("_design/") || changed.layout.home(id).range == shard.range)
        };
        Ok((
            Done::count(
                changed.is_durable,
                changed.layout.shards.iter().filter(is_concerned),
                &changed.reached,
            ),
            removed,
        ))
    }

    /// Records purges, and has the copies carry them out. Old ones are forgotten only while every copy has had
    /// them, so a node that is away misses none, however long it stays away.
    async fn record_purges(&self, db: &DbName, view: &View, purges: Vec<Purge>) -> Result<Changed, Refusal> {
        let edit = |turn: &mut Turn, record: &mut Record| {
            if self.checker.all_agree(db, record) {
                turn.forget_old_purges(db, record);
            }
            purges.into_iter().for_each(|purge| turn.put_purge(db, record, purge));
        };
        self.change(self.states.begin_change(db), view, usize::MAX, edit).await
    }

    async fn plan_purge(
        &self,
        topology: &Topology,
        db: &DbName,
        id: String,
        revs: Vec<String>,
    ) -> Result<(String, Purged, Vec<String>), Refusal> {
        let (shard, login) = (topology.layout(db).home(&id), &self.catalogue.nodes.login);
        let read = async |copy: &Copy| {
            self.checker.check(copy, Depth::Any).await.ok()?;
            if self.states.state(copy).rank() >= Rank::Down {
                return None;
            }
            Some(copy.at.leaves(&id).await)
        };
        let (copies, mut leaves) = (topology.copies(db, shard, login), Vec::<Leaf>::new());
        let mut heard = Vec::new();
        for (copy, answer) in copies.iter().zip(join_all(copies.iter().map(read)).await) {
            match answer {
                None => continue,
                // The node refuses the id itself, so there is no such document.
                Some(Err(fault)) if matches!(fault.status(), Some(400 | 414)) => {}
                Some(Err(_)) => continue,
                Some(Ok(found)) => leaves.extend(found.into_iter().map(|(leaf, _)| leaf)),
            }
            heard.push(self.states.state(copy).rank());
        }
        let are_known =
            !heard.is_empty() && revs.iter().all(|rev| leaves.iter().any(|leaf| leaf.includes(rev)));
        // A copy that is behind may lack the revision, so only a current copy, or all copies together,
        // can show that there is nothing to purge.
        if !(are_known || heard.contains(&Rank::Current) || heard.len() == copies.len()) {
            return Err(Refusal::unreachable(shard.range));
        }
        let (purged, removed) = Purged::plan(revs, &leaves);
        Ok((id, purged, removed))
    }

    /// Records the deletion of a `_local` document. Without the record, a sync would bring the document back from a
    /// copy that has missed it.
    pub async fn delete_local(&self, db: &DbName, id: &str) -> Result<Done, Refusal> {
        let view = self.require_live(db).await?;
        if !self.catalogue.has_room_for_local(db) {
            return Err(Refusal::unavailable("Too many deletions of _local documents are kept already."));
        }
        let purge = Purge { locals: [id.to_string()].into(), ..Purge::default() };
        let changed = self.record_purges(db, &view, vec![purge]).await?;
        Ok(Done::count(changed.is_durable, [changed.layout.home(id)].into_iter(), &changed.reached))
    }
}
