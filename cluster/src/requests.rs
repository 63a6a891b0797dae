//! What a client's request asks of the cluster: which copies it may use, and on what terms.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::HeaderMap;
use sectional_core::{DbName, Refusal, Shard};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::Fault;
use crate::cluster::Cluster;
use crate::copies::repair::Depth;
use crate::copies::repair::Repair;
use crate::databases::lifecycle::Done;
use crate::nodes::copy::{Copy, Leaf};
use crate::nodes::couch::{Endpoint, Fence};
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::Rank;
use crate::protocol::marker::CopyId;
use crate::protocol::repair::Urgency;
use crate::record::catalogue::View;
use crate::record::catalogue::{Loaded, Need};
use crate::record::gate::Pass;
use crate::record::map_store::POLL;
use crate::replicator::transfer::{Link, Rejected, Wanted};

/// How long a write's reply waits until the other proxies know of it.
const TELL_WITHIN: Duration = Duration::from_secs(10);
/// How long a request waits for a database that has just been loaded to be compared.
const FIRST_PASS_WITHIN: Duration = Duration::from_secs(2);
/// How long a copy's epoch is trusted without a new check. Another proxy may have replaced the copy.
const EPOCH_TTL: Duration = Duration::from_secs(2);
/// How long a request waits for the check of a copy: first if another copy is left to try, then if none is.
const CHECK_WITHIN: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(12)];

/// A database as its record was when a request looked. Without a record, none of its fences holds.
#[derive(Clone, Default)]
pub struct Database(Option<Arc<View>>);

impl Database {
    /// A fence that holds until the database is deleted.
    pub fn life(&self) -> Fence {
        self.0.as_ref().map_or_else(Fence::fallen, |view| Fence::new(&view.life))
    }

    /// A fence that holds until the database is deleted or purged. Revisions read before that may not be
    /// stored after it.
    pub fn history(&self) -> Fence {
        self.0.as_ref().map_or_else(Fence::fallen, |view| Fence::new(&view.history))
    }

    /// The database's `instance_start_time`, which changes when it is created again, and only then.
    pub fn start_time(&self) -> String {
        self.0.as_ref().map_or(0, |view| view.record.incarnation.started).to_string()
    }

    /// The database's `_revs_limit`, if the copies keep more history than that.
    pub fn short_history(&self) -> Option<u64> {
        self.0.as_ref()?.record.short_history()
    }
}

impl Cluster {
    /// Returns when no other proxy serves from memory what this one's writes since `began` have replaced.
    pub async fn until_others_know(&self, began: Instant) -> Result<(), Refusal> {
        let (listing, maps) = (&self.generations.listing, &self.repair.catalogue.maps);
        let written = Some(listing.borrow()).filter(|listing| listing.last_write >= Some(began));
        let Some(number) = written.map(|listing| listing.number) else { return Ok(()) };
        let mut changes = listing.subscribe();
        let known = async {
            while !changes.borrow_and_update().is_known(number, maps.tenure()) {
                let _ = timeout(POLL, changes.changed()).await;
            }
        };
        let untold =
            |_| Refusal::unavailable("The write may be stored, but the other proxies cannot be told of it.");
        timeout(TELL_WITHIN, known).await.map_err(untold)
    }

    /// Loads a database for a client, for as long as the result lives. Until then a topology may not give its layout.
    pub async fn open(&self, db: &DbName) -> Result<Loaded, Refusal> {
        self.load(db, Need::Client).await
    }

    /// As `open`, for a listing, which is not to push out the databases that are in use.
    pub async fn open_briefly(&self, db: &DbName) -> Result<Loaded, Refusal> {
        self.load(db, Need::Upkeep).await
    }

    async fn load(&self, db: &DbName, need: Need) -> Result<Loaded, Refusal> {
        let catalogue = &self.repair.catalogue;
        let (loaded, topology) = (catalogue.load(db, need).await?, self.topology());
        if !topology.map.needs_shape(db) || catalogue.is_current() && catalogue.is_surveyed() {
            return Ok(loaded);
        }
        match Box::pin(self.repair.checker.require_record(&topology, db, &topology.layout(db).shards[0]))
            .await
        {
            Err(refusal) if refusal != Refusal::no_database() => Err(refusal),
            _ => Ok(loaded),
        }
    }

    /// Loads the databases that these names on a node stand for, so that `parse_copy_name` can tell.
    pub async fn open_copies(&self, names: &[&str]) -> Result<Loaded, Refusal> {
        Ok(self.repair.catalogue.load_for_copies(names).await?)
    }

    /// What is known of a database now, without asking anyone.
    pub fn database(&self, db: &DbName) -> Database {
        Database(self.repair.catalogue.view(db))
    }

    /// Fails unless the database exists, and checks those of the shard's copies that a request goes to first.
    pub async fn ready(&self, topology: &Topology, db: &DbName, shard: &Shard) -> Result<Database, Refusal> {
        let view = self.repair.checker.ready(topology, db, shard).await?;
        let Repair { states, memory, catalogue, .. } = &*self.repair;
        let ranks = || {
            shard
                .copies
                .iter()
                .map(|node| states.state_at(&view, (db, shard.range, node), topology.health(node)).rank())
        };
        // After each node was away in its turn, an idle database has no current copy until its copies are compared.
        if ranks().all(|rank| rank != Rank::Current)
            && ranks().filter(|rank| *rank == Rank::Behind).count() > 1
            && catalogue.is_partial()
            && !memory.has_seen(db, shard.range)
        {
            let _ = timeout(FIRST_PASS_WITHIN, self.repair.heal_apart(db)).await;
        }
        states.note_request(db);
        Ok(Database(Some(view)))
    }

    /// Waits until none of the ids' shards is held. With no ids, the write concerns all shards.
    pub async fn enter(self: &Arc<Self>, db: &DbName, ids: &[&str]) -> Result<Pass, Refusal> {
        let topology = self.topology();
        let shard = topology.layout(db).home(ids.first().unwrap_or(&""));
        let database = match self.repair.checker.require_record(&topology, db, shard).await {
            // A missing database is no error here, since the caller may be about to create it. Any other
            // caller finds out when it asks a copy.
            Err(refusal) if refusal == Refusal::no_database() => Database(None),
            other => Database(Some(other?)),
        };
        drop(topology);
        let tenure = self.repair.catalogue.maps.tenure();
        let mut pass = self.gate.enter(&self.repair.catalogue.nodes, db, ids).await?;
        pass.tenure = tenure;
        (pass.life, pass.history) = (database.life(), database.history());
        Ok(pass)
    }

    /// Makes sure that a copy is whole and agrees with its record. The fence that it returns also
    /// breaks if the copy's node is away. It fails only with [`Fault::Unreachable`].
    pub async fn vouch(&self, copy: &Copy, fence: Fence) -> Result<Fence, Fault> {
        let (states, unfit) =
            (&self.repair.states, || Fault::Unreachable("the copy cannot be used now".into()));
        let whole = || states.checked(copy).filter(|checked| checked.condition().is_whole());
        let mut checked = whole();
        if checked.is_none() {
            let (ours, limit) = (self.as_ours(copy), CHECK_WITHIN[usize::from(copy.at.patient)]);
            let _ = timeout(limit, Box::pin(self.repair.checker.check(&ours, Depth::Any))).await;
            checked = whole();
        }
        Ok(fence.during(&copy.at.server, checked.ok_or_else(unfit)?.contact))
    }

    /// Fails if a copy that may lag has nothing of a document that an edit builds on. `edits` has
    /// each id, and the revision that is to be replaced.
    ///
    /// A node would take such an edit, with a history that lacks its beginning. On another copy the
    /// old revision would then stay as a conflict, and bring a deleted document back.
    pub async fn require_history(
        &self,
        copy: &Copy,
        edits: impl Iterator<Item = (&str, String)>,
    ) -> Result<(), Fault> {
        let edits = Vec::from_iter(edits);
        if edits.iter().any(|(id, rev)| id.starts_with("_design/") && Leaf::is_waiver(rev)) {
            return Err(Refusal::new(409, "conflict", "Document update conflict.").into());
        }
        // A copy that stands in for the first may have missed writes that only another proxy knows of.
        let is_first = self
            .topology()
            .layout(&copy.db)
            .shard(copy.range)
            .is_none_or(|shard| shard.copies.first() == Some(&copy.node));
        if is_first && self.rank(copy) != Rank::Behind {
            return Ok(());
        }
        let has_ancestors = |rev: &str| {
            rev.split_once('-')
                .is_some_and(|(generation, _)| generation.parse::<u64>().is_ok_and(|number| number > 1))
        };
        let edits = Vec::from_iter(
            edits.into_iter().filter(|(_, rev)| has_ancestors(rev)).map(|(id, rev)| (id, [rev])),
        );
        let asked = edits.iter().map(|(id, revs)| (*id, &revs[..]));
        match Link::between(&copy.at, &copy.at, &Semaphore::new(1)).missing(asked).await {
            Ok(lacking) if lacking.iter().any(|wanted| wanted.ancestors.is_empty()) => {
                Err(Fault::Unreachable("the copy has yet to get this document".into()))
            }
            Err(fault) if fault.is_transient() => Err(Fault::Unreachable(fault.to_string())),
            // Other refusals are ignored: the node will refuse the write itself too, and in the right words.
            _ => Ok(()),
        }
    }

    fn as_ours(&self, copy: &Copy) -> Copy {
        let mut copy = copy.clone();
        copy.at.headers = self.login.clone();
        copy
    }

    /// How fit a copy is to be asked, by what this proxy knows now.
    pub fn rank(&self, copy: &Copy) -> Rank {
        self.repair.states.state(copy).rank()
    }

    /// Whether nginx may read a later copy in place of this one, even if this one is current by now.
    pub fn is_passed_over(&self, copy: &Copy) -> bool {
        self.repair.states.is_passed_over(copy)
    }

    /// The copies that may be asked, best first, and in the map's order among equals.
    /// A copy that has not been checked is not among them: see [`Cluster::ready`].
    pub fn ranked(
        &self,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
        headers: &Arc<HeaderMap>,
    ) -> Vec<(Rank, Copy)> {
        self.repair.states.ranked(topology.copies(db, shard, headers))
    }

    /// Records that a copy has missed a write. The copy is not read again until repair has caught it up.
    pub fn missed(&self, copy: &Copy) {
        self.repair.states.mark(&copy.db, &copy.node);
    }

    /// Records that a node no longer has a copy, and looks whether its database was deleted.
    pub async fn lost(&self, copy: &Copy) {
        self.repair.states.forget_check(copy);
        self.repair.touch(&copy.db, Urgency::Now);
        self.repair.catalogue.refresh().await;
    }

    /// Waits until no nginx worker on this host reads from a copy that `missed` has marked.
    pub async fn until_unread(&self) {
        self.repair.states.until_unread().await;
    }

    /// Notes that a database has been written to.
    pub fn touch(&self, db: &DbName, urgency: Urgency) {
        self.repair.touch(db, urgency);
    }

    /// Gives `to` revisions that `from` has accepted and the validation of `to` refuses, under a
    /// [waiver](crate::replicator::waiver). Returns those that are refused all the same.
    pub async fn overrule(&self, from: &Copy, to: &Copy, wanted: &[Wanted]) -> Result<Vec<Rejected>, Fault> {
        self.repair.checker.give(&self.as_ours(from), &self.as_ours(to), wanted).await
    }

    /// Takes revisions that another server has accepted into a database, whatever its validation functions say. `store`
    /// is given a scratch database to replicate them to. The caller has made sure that its client is a server admin.
    pub async fn accept<T, F>(
        self: &Arc<Self>,
        db: &DbName,
        store: impl FnOnce(Endpoint) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let _loaded = self.open(db).await?;
        self.require_lease()?;
        let pass = self.enter(db, &[]).await?;
        let outcome = self.repair.checker.accept(&pass, db, store).await;
        self.touch(db, Urgency::Now);
        // A job does not wait for a proxy without a lease, and may have retired the copies.
        if pass.tenure != self.repair.catalogue.maps.tenure() {
            return Err(Refusal::unavailable(
                "This proxy has lost etcd. The revisions may or may not be stored.",
            ));
        }
        Ok(outcome?)
    }

    /// Gives `to` the leaves that it lacks of one document, and says whether it took them all.
    pub async fn mend(&self, from: &Copy, to: &Copy, id: &str) -> Result<bool, Fault> {
        Ok(self.repair.checker.carry_document(from, to, id).await?.is_empty())
    }

    /// Has every copy delete a `_local` document, once some copy has missed that.
    pub async fn owe_deletion(&self, db: &DbName, id: &str) -> Result<Done, Refusal> {
        self.lifecycle.delete_local(db, id).await
    }

    /// The copy's present epoch, which is the id that its positions belong to.
    pub async fn copy_id(&self, copy: &Copy) -> Result<CopyId, Fault> {
        let condition = self.repair.checker.check(&self.as_ours(copy), Depth::Within(EPOCH_TTL)).await?;
        condition.ids().map(|(_, epoch)| epoch).ok_or_else(Fence::broken)
    }

    /// What a copy adds to its positions, for the count in front of a `seq`. Call `copy_id` first.
    pub fn head_start(&self, copy: &Copy) -> u64 {
        self.repair.states.head_start(copy)
    }

    /// Must be called after a write to `copy`, before the write is acknowledged.
    ///
    /// Jobs do not wait for a proxy that has lost its etcd lease, so such a proxy may write to a retired
    /// copy. But a job sets `leaving` in a copy's marker before it retires the copy. If no marker has that
    /// flag after the write, the write came in time to be carried over. The markers are also read if the lease
    /// lapsed for only a part of the write.
    pub async fn check_in_time(&self, pass: &Pass, copy: &Copy) -> Result<(), Refusal> {
        let was_waited_for = pass.tenure.is_some() && pass.tenure == self.repair.catalogue.maps.tenure();
        if was_waited_for { Ok(()) } else { self.check_unmarked(copy).await }
    }

    async fn check_unmarked(&self, copy: &Copy) -> Result<(), Refusal> {
        let topology = self.topology();
        let shard = topology.layout(&copy.db).shard(copy.range);
        let mut others =
            shard.map_or_else(Vec::new, |shard| topology.copies(&copy.db, shard, &copy.at.headers));
        others.retain(|other| other.node != copy.node && !other.is_down());
        let (own, others) = tokio::join!(copy.marker(), join_all(others.iter().map(Copy::marker)));
        if own.is_ok() && !others.into_iter().chain([own]).flatten().flatten().any(|marker| marker.leaving) {
            return Ok(());
        }
        Err(Refusal::unavailable(
            "This proxy has lost etcd while the range is moving. The write may or may not be stored.",
        ))
    }
}
