//! Making the copies of one database agree.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Layout, NodeId, Refusal, Shard};
use serde_json::Value;

use super::designs::spread_design_docs;
use crate::copy::{Copy, Kin, Marker};
use crate::replicator::{Filter, Rejected, Replication, digest};
use crate::{Cluster, Fault, Position, Rank, Topology};

/// Marks kept for each pair of copies. They thin out with age.
const PEER_MARKS: usize = 32;

/// What is still wrong with each node's copies after a pass.
type Problems = BTreeMap<NodeId, String>;

struct Found {
    copy: Copy,
    marker: Marker,
}

/// What one shard's pass came to.
#[derive(Default)]
struct Outcome {
    problems: Problems,
    /// The copy that stands for the shard, if any has the database.
    hub: Option<Copy>,
    changed: bool,
    /// The nodes whose markers say that they are not being filled.
    whole: Vec<NodeId>,
}

pub(super) fn refused(docs: &[Rejected]) -> Fault {
    let ids: Vec<_> = docs.iter().take(5).map(|doc| format!("{:?} ({})", doc.id, doc.reason)).collect();
    Refusal::new(403, "refused", ids.join(", ")).into()
}

fn fingerprint<'a>(seqs: impl Iterator<Item = (&'a Copy, &'a Value)>) -> u64 {
    let mut hasher = DefaultHasher::new();
    let by_node: BTreeMap<_, _> = seqs.map(|(copy, seq)| (&copy.node, seq)).collect();
    by_node.hash(&mut hasher);
    hasher.finish()
}

impl Cluster {
    /// Syncs every shard's copies, and its design documents with the other shards. Says whether
    /// all that is up now agrees.
    pub(crate) async fn heal(&self, db: &DbName) -> bool {
        if db.as_str() == DbName::NODE_LOG {
            self.standing.stale_nodes(db).iter().for_each(|node| self.standing.clear(db, node, u64::MAX));
            return true;
        }
        let lock = self.lock_db_in_turn(db).await;
        tokio::select! {
            mended = Box::pin(self.heal_locked(db)) => mended,
            () = lock.wanted() => false,
        }
    }

    async fn heal_locked(&self, db: &DbName) -> bool {
        let (topology, began) = (self.topology(), self.standing.misses());
        let layout = topology.map.layout(db);
        let stale = self.standing.stale_nodes(db);
        let passes: Vec<_> =
            layout.shards.iter().map(|shard| self.heal_shard(&topology, db, shard, &stale)).collect();
        let outcomes: Vec<Outcome> = stream::iter(passes).buffered(4).collect().await;
        let mut problems: Problems = outcomes.iter().flat_map(|outcome| outcome.problems.clone()).collect();
        // A copy that turns out to be whole is usable again, whatever else is still wrong with it.
        for node in stale.iter().filter(|node| {
            outcomes
                .iter()
                .zip(&layout.shards)
                .all(|(outcome, shard)| !shard.copies.contains(node) || outcome.whole.contains(node))
        }) {
            self.standing.unbar(db, node);
        }
        let hubs: Vec<&Copy> = outcomes.iter().filter_map(|outcome| outcome.hub.as_ref()).collect();
        if hubs.len() > 1 && outcomes.iter().any(|outcome| outcome.changed) {
            match spread_design_docs(layout, &hubs).await {
                Ok(false) => {}
                Ok(true) => self.touch(db, crate::Urgency::Now),
                Err((node, fault)) => drop(problems.insert(node, format!("design documents: {fault}"))),
            }
        }
        if hubs.is_empty() && !problems.is_empty() && self.is_gone(&topology, db).await {
            problems.clear();
        }
        // A sync that merely failed says nothing against a copy that was current. It is only tried again.
        let counts = |(node, problem): &(&NodeId, &String)| {
            problem.contains("refused: ") || self.standing.stale(db, node).is_some()
        };
        for (node, problem) in problems.iter().filter(counts) {
            if self.standing.stale(db, node).is_none_or(|stale| stale.problem.as_ref() != Some(problem)) {
                tracing::warn!(%db, %node, problem, "a copy is not in sync");
            }
            self.standing.mark(db, node, |stale| stale.problem = Some(problem.clone()));
        }
        for node in self.standing.stale_nodes(db).into_iter().filter(|node| !problems.contains_key(node)) {
            if !layout.uses(&node)
                || (!self.ledger.bars(db, &node)
                    && topology.health(&node).is_some_and(|health| !health.is_down()))
            {
                self.standing.clear(db, &node, began);
            }
        }
        if !problems.is_empty() {
            self.healer_forget(db);
        }
        problems.is_empty()
    }

    async fn is_gone(&self, topology: &Topology, db: &DbName) -> bool {
        self.databases(topology, &self.login).await.is_ok_and(|dbs| !dbs.contains(db))
    }

    /// Whether a shard's copies have not changed since they last agreed.
    pub(crate) fn still_agree<'a>(
        &self,
        db: &DbName,
        shard: &Shard,
        seqs: impl Iterator<Item = (&'a Copy, &'a Value)>,
    ) -> bool {
        self.healer.agreed.lock().get(db).and_then(|shards| shards.get(&shard.range))
            == Some(&fingerprint(seqs))
    }

    async fn heal_shard(
        &self,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
        stale: &BTreeSet<NodeId>,
    ) -> Outcome {
        let mut outcome = Outcome::default();
        let mut copies = topology.copies(db, shard, &self.login);
        copies.retain(|copy| {
            !copy.is_down() && !self.ledger.bars(db, &copy.node) && !self.ledger.is_deleting(db, &copy.node)
        });
        copies.sort_by_cached_key(|copy| self.rank(copy));
        let thorough = copies.iter().any(|copy| stale.contains(&copy.node));
        let seqs = join_all(copies.iter().map(|copy| copy.at.update_seq())).await;
        let answers = || copies.iter().zip(&seqs).filter_map(|(copy, seq)| Some((copy, seq.as_ref().ok()?)));
        outcome.hub = answers().next().map(|(copy, _)| copy.clone());
        if !thorough && seqs.iter().all(Result::is_ok) && self.still_agree(db, shard, answers()) {
            return outcome;
        }
        outcome.changed = true;
        let layout = topology.map.layout(db);
        let mut found = self.survey(&copies, &seqs, layout, &mut outcome.problems).await;
        found.sort_by_key(|found| found.marker.filling);
        outcome.whole =
            found.iter().filter(|found| !found.marker.filling).map(|found| found.copy.node.clone()).collect();
        let Some((hub, spokes)) = found.split_first().filter(|(hub, _)| !hub.marker.filling) else {
            let unsure = copies.iter().filter(|copy| stale.contains(&copy.node) || !found.is_empty());
            outcome.problems.extend(
                unsure.map(|copy| (copy.node.clone(), format!("no whole copy of {} is up", shard.range))),
            );
            outcome.hub = None;
            return outcome;
        };
        outcome.hub = Some(hub.copy.clone());
        if spokes.is_empty() && shard.copies.len() > 1 && stale.contains(&hub.copy.node) {
            outcome.problems.insert(
                hub.copy.node.clone(),
                format!("no other copy of {} is up to compare with", shard.range),
            );
        }
        let mut written = 0;
        let mut note = |result: Result<u64, Fault>, target: &Found, outcome: &mut Outcome| match result {
            Ok(count) => written += count,
            // The hub is not to blame when the other end fails.
            Err(fault)
                if target.copy.node == hub.copy.node
                    && fault.status() != Some(403)
                    && !stale.contains(&hub.copy.node) =>
            {
                written += 1
            }
            Err(fault) => drop(outcome.problems.insert(target.copy.node.clone(), fault.to_string())),
        };
        for spoke in spokes.iter().filter(|spoke| !spoke.marker.filling) {
            note(self.sync(spoke, hub, stale.contains(&hub.copy.node)).await, hub, &mut outcome);
        }
        for spoke in spokes {
            let result = if spoke.marker.filling {
                self.fill(hub, spoke).await
            } else {
                self.sync(hub, spoke, stale.contains(&spoke.copy.node)).await
            };
            note(result, spoke, &mut outcome);
        }
        if written > 0 {
            // The copies' own feeds have moved, so their checkpoints need one more pass.
            self.healer.enqueue(db, crate::Urgency::WhenQuiet);
        } else if outcome.problems.is_empty() {
            self.healer
                .agreed
                .lock()
                .entry(db.clone())
                .or_default()
                .insert(shard.range, fingerprint(answers()));
        }
        outcome
    }

    /// Reads each copy's marker, and makes an empty copy where one is missing beside a whole one.
    async fn survey(
        &self,
        copies: &[Copy],
        seqs: &[Result<Value, Fault>],
        layout: &Layout,
        problems: &mut Problems,
    ) -> Vec<Found> {
        let read = async |(copy, seq): (&Copy, &Result<Value, Fault>)| match seq {
            Ok(_) => copy.marker().await,
            Err(fault) => Err(fault.clone()),
        };
        let markers = join_all(copies.iter().zip(seqs).map(read)).await;
        let is_whole = |marker: &Result<Option<Marker>, Fault>| {
            matches!(marker, Ok(Some(Marker { filling: false, .. })))
        };
        let marked = markers.iter().position(is_whole);
        let whole = marked
            .or_else(|| markers.iter().position(|marker| matches!(marker, Ok(None))))
            .map(|at| &copies[at]);
        let mut found = Vec::new();
        for ((copy, seq), marker) in copies.iter().zip(seqs).zip(markers) {
            let empty = seq.as_ref().is_ok_and(|seq| Position::of(seq).rough_number() == 0);
            let marker = match (marker, whole) {
                (Ok(Some(marker)), _) => Ok(marker),
                (Ok(None), Some(whole)) if marked.is_some() && (empty || copy.db.is_system()) => {
                    self.begin_fill(whole, copy, layout).await
                }
                // It was made by hand, or by Lounge. Its positions keep the id that they have had so far.
                (Ok(None), _) => {
                    copy.set_marker(&copy.assumed_marker()).await.map(|()| copy.assumed_marker())
                }
                (Err(fault), Some(whole)) if fault.is_no_database() => {
                    self.begin_fill(whole, copy, layout).await
                }
                (Err(fault), _) => Err(fault),
            };
            match marker {
                Ok(marker) => {
                    if marker.filling && self.rank(copy) != Rank::Barred {
                        self.standing.mark(&copy.db, &copy.node, |stale| stale.filling = true);
                    }
                    found.push(Found { copy: copy.clone(), marker });
                }
                Err(fault) if fault.is_no_database() || copies.len() == 1 => {}
                Err(fault) => drop(problems.insert(copy.node.clone(), fault.to_string())),
            }
        }
        found
    }

    async fn begin_fill(&self, whole: &Copy, copy: &Copy, layout: &Layout) -> Result<Marker, Fault> {
        // The database may be in the middle of being created or deleted through another proxy.
        self.settle_database(&copy.db, &self.login).await;
        tokio::time::sleep(sectional_core::host_state::LEASE).await;
        if let Ok(Some(marker)) = copy.marker().await {
            return Ok(marker);
        }
        whole.at.update_seq().await?;
        self.standing.mark(&copy.db, &copy.node, |stale| stale.filling = true);
        self.until_unread(copy).await;
        let (marker, created) = (Marker::fresh(true), copy.create(layout).await?);
        copy.set_marker(&marker).await?;
        self.forget_copy_ids();
        if created && whole.at.update_seq().await.is_err_and(|fault| fault.is_no_database()) {
            copy.delete().await?;
            return Err(Refusal::no_database().into());
        }
        Ok(marker)
    }

    async fn fill(&self, from: &Found, to: &Found) -> Result<u64, Fault> {
        from.copy.copy_settings_to(&to.copy).await?;
        // Design documents come last: a validation function may refuse documents older than itself.
        let mut plain = replication(from, to, "fill");
        plain.filter.design = Some(false);
        let filled = plain.run().await?.seq;
        let designs = Replication {
            filter: Filter { design: Some(true), ..Filter::default() },
            ..replication(from, to, "fill-design")
        };
        designs.run().await?;
        let written = self.sync(from, to, true).await?;
        to.copy.set_lineage(Kin::Ancestors, &from.copy.whole_lineage().await?).await?;
        to.copy.set_marker(&Marker { filling: false, ..to.marker.clone() }).await?;
        tracing::info!(db = %to.copy.db, range = %to.copy.range, node = %to.copy.node, seq = Position::of(&filled).rough_number(), "refilled a copy");
        Ok(written + 1)
    }

    /// Replicates one way, and records how far, so that a feed can go on in `from` if `to` is lost.
    async fn sync(&self, from: &Found, to: &Found, with_locals: bool) -> Result<u64, Fault> {
        let replication = replication(from, to, "sync");
        let session = replication.run().await?;
        let written = replication.progress.docs_written.load(std::sync::atomic::Ordering::Relaxed);
        self.metrics.synced_revisions.inc_by(written);
        if !session.rejected.is_empty() {
            self.metrics.refused_revisions.inc_by(session.rejected.len() as u64);
            return Err(refused(&session.rejected));
        }
        if with_locals {
            from.copy.copy_locals_to(&to.copy, |_| true, false).await?;
        }
        if !replication.progress.checkpointed_source_seq.lock().is_null()
            && let Some(reached_by) = Position::of(&to.copy.at.update_seq().await?).number()
        {
            let mut peers = from.copy.lineage(Kin::Peers).await?;
            peers.mark(
                (to.marker.id, from.marker.id, from.copy.range),
                (reached_by, session.seq.clone()),
                PEER_MARKS,
                true,
            );
            from.copy.set_lineage(Kin::Peers, &peers).await?;
        }
        Ok(written)
    }

    /// The replication that keeps `to` up with `from`, for those who only want to look at it.
    pub(crate) async fn sync_of(&self, from: &Copy, to: &Copy) -> Result<Replication, Fault> {
        let found = async |copy: &Copy| {
            let marker = Marker { id: self.copy_id(copy).await?, filling: false, leaving: false };
            Ok::<_, Fault>(Found { copy: copy.clone(), marker })
        };
        Ok(replication(&found(from).await?, &found(to).await?, "sync"))
    }
}

/// Its id names both copies as they now are, so a copy that is made anew starts from zero.
fn replication(from: &Found, to: &Found, purpose: &str) -> Replication {
    let id =
        from.copy.own_prefix.clone() + &digest(&format!("{purpose} {} {}", from.marker.id, to.marker.id));
    Replication::internal(from.copy.at.clone(), to.copy.at.clone(), id, Filter::default())
}
