//! Copies and documents that are too far behind to be mended. What only they have is set aside.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;
use serde_json::json;
use tokio::sync::Semaphore;

use super::check::Checker;
use super::retire::heir_of;
use crate::Fault;
use crate::nodes::copy::{Copy, Leaf};
use crate::nodes::couch::Fence;
use crate::protocol::copy_state::{Found, Verdict};
use crate::protocol::cutover::holds;
use crate::protocol::outgrown::{Fate, are_far_apart, fate};
use crate::replicator::compare::{Pages, missing};
use crate::replicator::transfer::{Link, Wanted};
use crate::replicator::{Change, Filter};

/// A revision that no document has. A node that is asked for it names all of the document's leaves.
const BEYOND_ALL: &str = "999999999000-0";

impl Checker {
    /// Takes out of `wanted` what `target` must not be given, and sets aside the leaves that a lagging copy has kept.
    pub(super) async fn without_outgrown(
        &self,
        source: &Copy,
        target: &Copy,
        mut wanted: Vec<Wanted>,
    ) -> Result<Vec<Wanted>, Fault> {
        let mut revs = BTreeMap::<String, Vec<String>>::new();
        wanted.iter().for_each(|one| revs.entry(one.id.clone()).or_default().push(one.rev.clone()));
        let (beyond, connections) = ([BEYOND_ALL.to_string()], Semaphore::new(1));
        let asked = Vec::from_iter(revs.keys().map(|id| (id.as_str(), &beyond[..])));
        for theirs in Link::between(&source.at, &target.at, &connections).missing(asked.into_iter()).await? {
            if are_far_apart(revs.get(&theirs.id).into_iter().flatten().chain(&theirs.ancestors)) {
                let kept_back = self.judge_leaves(source, target, &theirs.id).await?;
                wanted.retain(|one| one.id != theirs.id || !kept_back.contains(&one.rev));
            }
        }
        Ok(wanted)
    }

    /// Sets aside a document's outgrown leaves on every copy that has them. Returns the leaves that are not sent.
    async fn judge_leaves(&self, source: &Copy, target: &Copy, id: &str) -> Result<BTreeSet<String>, Fault> {
        let topology = self.catalogue.nodes.topology();
        let layout = topology.layout(&source.db);
        let judged = if holds(layout, &source.node, source.range) { source } else { target };
        let shard = layout.shard(judged.range).ok_or_else(Fence::broken)?;
        let mut copies = topology.copies(&source.db, shard, &source.at.headers);
        copies.retain(|copy| self.is_in_use(copy));
        let peers = copies.len();
        for end in [source, target] {
            let is_listed = copies.iter().any(|copy| (&copy.node, copy.range) == (&end.node, end.range));
            copies.extend((!is_listed).then(|| end.clone()));
        }
        let read = try_join_all(copies.iter().map(|copy| copy.at.leaves(id))).await?;
        let lists =
            Vec::from_iter(read.iter().map(|leaves| Vec::from_iter(leaves.iter().map(|(leaf, _)| leaf))));
        let (all, mut kept_back): (Vec<&Leaf>, _) = (lists.concat(), BTreeSet::new());
        for (copy, leaves) in copies.iter().zip(&lists) {
            for leaf in leaves {
                let has_it = |list: &&Vec<&Leaf>| list.iter().any(|other| other.rev() == leaf.rev());
                let fate = fate(leaf, &all, lists[..peers].iter().filter(has_it).count(), shard.copies.len());
                kept_back.extend((fate != Fate::Send).then(|| leaf.rev()));
                if fate == Fate::SetAside {
                    self.take_leaf_away(copy, id, leaf).await?;
                }
            }
        }
        Ok(kept_back)
    }

    async fn take_leaf_away(&self, copy: &Copy, id: &str, leaf: &Leaf) -> Result<(), Fault> {
        self.set_aside(copy, &[Wanted { id: id.into(), rev: leaf.rev(), ancestors: Vec::new() }]).await?;
        // The copy may be left without the document until it is synced.
        if self.is_in_use(copy) {
            self.states.mark(&copy.db, &copy.node);
            self.states.until_unread().await;
        }
        copy.at.purge(json!({ id: [leaf.rev()] }).to_string()).bytes().await.map(drop)
    }

    /// Deletes a copy that has missed forgotten purges. Its leaves that the copies in use lack may be purged ones or
    /// its own writes, so they are set aside first.
    pub async fn retire_outdated(&self, old: &Copy) -> Result<(), Fault> {
        let _lock = self.lock(old).await;
        let (case, topology) = (self.case(old).await?, self.catalogue.nodes.topology());
        let work = async {
            let found = old.find().await?;
            let (Verdict::Outdated, Found::Marked(label)) = (case.verdict(&found), found) else {
                return Err(Fence::broken());
            };
            self.apply_purges(&case, label.purged_at).await?;
            let mut pages = Pages::of(old.at.clone(), Filter::default());
            while let Some(changes) = pages.next().await? {
                let mut by_heir = BTreeMap::<_, (_, Vec<Change>)>::new();
                for change in changes {
                    let shard = heir_of(topology.layout(&old.db), old, &change.id);
                    by_heir.entry(shard.range).or_insert((shard, Vec::new())).1.push(change);
                }
                for (shard, changes) in by_heir.values() {
                    let heirs = topology.copies(&old.db, shard, &old.at.headers);
                    let heir = heirs.iter().find(|heir| self.is_in_use(heir)).ok_or_else(Fence::broken)?;
                    self.set_aside(old, &missing(&old.at, &heir.at, changes).await?).await?;
                }
            }
            self.delete(&case).await
        };
        let outcome = case.fence.around(Box::pin(work)).await;
        self.states.forget_check(old);
        outcome
    }

    /// Takes an outdated copy as it is, since its shard has no better one.
    pub(super) async fn accept_outdated(&self, copy: &Copy) -> Result<(), Fault> {
        let _lock = self.lock(copy).await;
        let case = self.case(copy).await?;
        let found = case.fence.around(copy.find()).await?;
        if let (Verdict::Outdated, Found::Marked(mut label)) = (case.verdict(&found), found) {
            tracing::warn!(db = %copy.db, range = %copy.range, "no copy has had all purges, so purged documents may be back");
            label.purged_at = case.view.record.forgotten_at;
            case.fence.around(copy.set_label(&label)).await?;
        }
        self.states.forget_check(copy);
        Ok(())
    }
}
