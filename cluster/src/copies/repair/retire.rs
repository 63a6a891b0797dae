//! Deleting a copy that the map no longer uses, once each of its leaf revisions is shown to be elsewhere.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use futures_util::{StreamExt, TryStreamExt, stream};
use sectional_core::{Layout, NodeId, Range, Refusal, Shard};

use super::check::{Checker, Depth};
use super::make::Removal;
use super::mover::Lane;
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::nodes::couch::Fence;
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::Condition;
use crate::protocol::cutover::{Proof, Snapshot, holds, may_delete};
use crate::protocol::membership::Powerless;
use crate::record::catalogue::View;
use crate::replicator::compare::Pages;
use crate::replicator::{Change, Filter, Rejected};

const HEIRS_AT_ONCE: usize = 12;
/// The most documents that `Found` remembers, which takes about 35 MB.
const MOST_FOUND: usize = 1 << 20;

/// The leaves that have just been found on some heirs. A shard's old copies mostly have the same, so only the first
/// one's need be looked for.
#[derive(Default)]
pub(crate) struct Found {
    heirs: Vec<Snapshot>,
    documents: HashSet<[u64; 2]>,
    keys: [RandomState; 2],
}

impl Found {
    fn digest(&self, change: &Change) -> [u64; 2] {
        self.keys.each_ref().map(|key| key.hash_one((&change.id, &change.changes)))
    }
}

/// Why a copy cannot be deleted now.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RetireError {
    /// The copy itself, or one that must take over its documents, does not answer.
    #[error("{0}: {1}")]
    Node(NodeId, Fault),
    #[error("the copy of {1} on {0} is not whole")]
    NotWhole(NodeId, Range),
    #[error("{} refuses the document {:?}: {}", .0, .1.id, .1.reason)]
    Refused(NodeId, Rejected),
    #[error("a copy changed while it was compared")]
    Changed,
    #[error(transparent)]
    Powerless(#[from] Powerless),
}

impl From<RetireError> for Fault {
    fn from(error: RetireError) -> Fault {
        match error {
            RetireError::Refused(..) => Refusal::new(403, "refused", error.to_string()).into(),
            _ => Refusal::unavailable(error.to_string()).into(),
        }
    }
}

fn on(copy: &Copy) -> impl FnOnce(Fault) -> RetireError + use<> {
    let node = copy.node.clone();
    move |fault| RetireError::Node(node, fault)
}

/// The shard that must have document `id` of `old`. Every shard has every design document, so one
/// whose home lies outside `old`'s range goes to the shard in which that range begins.
pub(super) fn heir_of<'a>(layout: &'a Layout, old: &Copy, id: &str) -> &'a Shard {
    let home = layout.home(id);
    match id.starts_with("_design/") && home.range.overlap(old.range).is_none() {
        true => &layout.shards[layout.index_of(old.range.begin())],
        false => home,
    }
}

impl Checker {
    async fn heir_snapshot(&self, heir: &Copy) -> Result<Snapshot, RetireError> {
        match self.check(heir, Depth::NOW).await.map_err(on(heir))? {
            Condition::Whole { epoch, .. } => {
                Ok(Snapshot { node: heir.node.clone(), range: heir.range, epoch })
            }
            _ => Err(RetireError::NotWhole(heir.node.clone(), heir.range)),
        }
    }

    /// What a proof would say now of `old` and these heirs, or `None` if `old` is gone, outdated or not ours.
    async fn snapshot(&self, old: &Copy, heirs: &[Copy]) -> Result<Option<Proof>, RetireError> {
        let epoch = match self.check(old, Depth::NOW).await.map_err(on(old))? {
            Condition::Whole { epoch, .. } | Condition::Filling { epoch, .. } => epoch,
            Condition::Blank => 0,
            Condition::Unsettled => return Err(RetireError::Changed),
            Condition::Missing | Condition::Outdated | Condition::Stray(_) => return Ok(None),
        };
        let copy = Snapshot { node: old.node.clone(), range: old.range, epoch };
        let snapshots = Vec::from_iter(heirs.iter().map(|heir| self.heir_snapshot(heir)));
        let heirs = stream::iter(snapshots).buffered(HEIRS_AT_ONCE).try_collect().await?;
        Ok(Some(Proof { copy, heirs, seq: old.at.update_seq().await.map_err(on(old))? }))
    }

    fn heirs_of(topology: &Topology, old: &Copy, proof: &Proof) -> Vec<Copy> {
        proof
            .heirs
            .iter()
            .filter_map(|heir| topology.copy(&old.db, heir.range, &heir.node, &old.at.headers))
            .collect()
    }

    /// Gives the copies that the map uses whatever they lack of `old`, and returns the proof that
    /// they have it all. Returns `None` if `old` is gone, outdated or not ours.
    pub async fn prove(&self, old: &Copy, found: &mut Found) -> Result<Option<Proof>, RetireError> {
        let topology = self.catalogue.nodes.topology();
        let (layout, view) =
            (topology.layout(&old.db), self.catalogue.view(&old.db).ok_or(RetireError::Changed)?);
        let overlapping = layout.shards.iter().filter(|shard| shard.range.overlap(old.range).is_some());
        let heirs: Vec<Copy> =
            overlapping.flat_map(|shard| topology.copies(&old.db, shard, &old.at.headers)).collect();
        let Some(mut proof) = self.snapshot(old, &heirs).await? else { return Ok(None) };
        if found.heirs != proof.heirs {
            *found = Found { heirs: proof.heirs.clone(), ..Found::default() };
        }
        let fence = Fence::new(&view.history).on(&old.at.server);
        let mut pages = Pages::of(old.at.clone(), Filter::default());
        while let Some(changes) = fence.around(pages.next()).await.map_err(on(old))? {
            let mut by_heir = BTreeMap::<Range, (&Shard, Vec<Change>)>::new();
            for change in
                changes.into_iter().filter(|change| !found.documents.contains(&found.digest(change)))
            {
                let shard = heir_of(layout, old, &change.id);
                by_heir.entry(shard.range).or_insert((shard, Vec::new())).1.push(change);
            }
            let mut handings = Vec::new();
            for (shard, changes) in by_heir.values() {
                let heirs = topology.copies(&old.db, shard, &old.at.headers);
                for heir in &heirs {
                    if !proof.heirs.iter().any(|known| (&known.node, known.range) == (&heir.node, heir.range))
                    {
                        proof.heirs.push(self.heir_snapshot(heir).await?);
                    }
                }
                handings.push(self.hand_over(&view, old, heirs, changes));
            }
            stream::iter(handings).buffered(HEIRS_AT_ONCE).try_collect::<()>().await?;
            let at_home = by_heir.values().filter(|(shard, _)| shard.range.overlap(old.range).is_some());
            for change in at_home.flat_map(|(_, changes)| changes).take(MOST_FOUND - found.documents.len()) {
                found.documents.insert(found.digest(change));
            }
        }
        Ok(Some(proof))
    }

    /// Returns when the heirs were asked for all of `changes`, and lacked none.
    async fn hand_over(
        &self,
        view: &View,
        old: &Copy,
        heirs: Vec<Copy>,
        changes: &[Change],
    ) -> Result<(), RetireError> {
        let lanes = Vec::from_iter(heirs.iter().map(Lane::to));
        let fence = self.fence(view, &heirs).map_err(|_| RetireError::Changed)?.on(&old.at.server);
        for _ in 0..2 {
            let carried = fence.around(self.carry(old, &lanes, changes)).await.map_err(on(old))?;
            if let Some((heir, doc)) =
                heirs.iter().zip(&carried).find_map(|(heir, one)| Some((heir, one.refused.first()?)))
            {
                return Err(RetireError::Refused(heir.node.clone(), doc.clone()));
            }
            if carried.iter().all(|one| one.revisions == 0) {
                return Ok(());
            }
        }
        Err(RetireError::Changed)
    }

    /// Deletes a copy that the map does not use. If `proof` is still true, the copy is not read again.
    pub async fn retire(&self, old: &Copy, mut proof: Option<Proof>) -> Result<Removal, RetireError> {
        match self.remove_obsolete(old).await.map_err(on(old))? {
            Removal::Ours => {}
            other => return Ok(other),
        }
        if self.check(old, Depth::Any).await == Ok(Condition::Outdated) {
            self.catalogue.confirm_map().await?;
            return self.retire_outdated(old).await.map(|()| Removal::Gone).map_err(on(old));
        }
        for _ in 0..2 {
            let proof = match proof.take() {
                Some(proof) => proof,
                None => self.prove(old, &mut Found::default()).await?.ok_or(RetireError::Changed)?,
            };
            self.catalogue.confirm_map().await?;
            let (topology, view) =
                (self.catalogue.nodes.topology(), self.catalogue.view(&old.db).ok_or(RetireError::Changed)?);
            if holds(topology.layout(&old.db), &old.node, old.range) {
                return Ok(Removal::Ours);
            }
            let heirs = Checker::heirs_of(&topology, old, &proof);
            let fence = heirs
                .iter()
                .chain([old])
                .fold(Fence::new(&view.life), |fence, copy| fence.on(&copy.at.server));
            let now = self.snapshot(old, &heirs).await?.ok_or(RetireError::Changed)?;
            let _lock = self.lock(old).await;
            self.catalogue.authority()?;
            if fence.holds() && may_delete(&proof, &now, self.catalogue.nodes.topology().layout(&old.db)) {
                let deleted = fence.around(old.delete()).await;
                self.states.forget_check(old);
                return deleted.map(|()| Removal::Gone).map_err(on(old));
            }
        }
        Err(RetireError::Changed)
    }
}
