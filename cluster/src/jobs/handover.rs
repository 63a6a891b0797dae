//! A step past its switch, or being undone: showing that nothing is lost, and deleting the unused copies.

use std::collections::BTreeMap;
use std::time::Duration;

use sectional_core::host_state::STATE_TTL;
use sectional_core::{Map, NodeId, Range, Shard};
use tokio::time::{Instant, sleep};

use super::copier::refusal_of;
use super::handle::Jobs;
use super::plan;
use crate::Fault;
use crate::copies::repair::{Depth, Found, Lane, Making, Mover, RetireError, finish_fill};
use crate::nodes::copy::Copy;
use crate::nodes::couch::Fence;
use crate::protocol::cutover::{Proof, Stage, Step, holds, leaves_behind};
use crate::protocol::job::Job;
use crate::protocol::repair::Urgency;
use crate::record::catalogue::View;
use crate::replicator::Filter;

/// How long deleting the old copies waits for requests that began under the old map.
const LAST_READS: Duration = Duration::from_secs(30);

/// What a running job remembers from one try to the next.
#[derive(Default)]
pub(super) struct Attempt {
    /// How long the job has been failing without copying anything.
    pub stuck_for: Duration,
    proofs: BTreeMap<(NodeId, Range), Proof>,
}

impl Attempt {
    fn leaves_behind(&self, job: &Job) -> bool {
        leaves_behind(job.goal.remove.is_some(), job.ending.is_some(), self.stuck_for)
    }
}

impl Jobs {
    /// Runs the stage `Verify`.
    pub(super) async fn verify_targets(
        &self,
        job: &Job,
        step: &Step,
        view: &View,
        attempt: &mut Attempt,
    ) -> Result<(), Fault> {
        // From here no proxy sends anything new to the old copies.
        self.acknowledged().await?;
        sleep(STATE_TTL).await;
        let mut found = Found::default();
        for old in self.copies(&step.db, step.retired()) {
            let place = (old.node.clone(), old.range);
            if attempt.proofs.contains_key(&place) {
                continue;
            }
            match self.checker.prove(&old, &mut found).await {
                Ok(proof) => attempt.proofs.extend(proof.map(|proof| (place, proof))),
                Err(error @ RetireError::Refused(..)) => return Err(error.into()),
                Err(error) => {
                    if let RetireError::NotWhole(_, range) = &error
                        && let Some(shard) = step.to.iter().find(|shard| shard.range == *range)
                    {
                        self.make_again(step, shard, view).await?;
                    }
                    if !attempt.leaves_behind(job) {
                        return Err(error.into());
                    }
                }
            }
        }
        self.amend(job, |job, _| job.set_stage(Stage::Clean)).await.map(drop)
    }

    /// Fills a new shard from the old copies once more, if all its copies are lost. Repair does the rest.
    async fn make_again(&self, step: &Step, shard: &Shard, view: &View) -> Result<(), Fault> {
        let (topology, login) = (self.catalogue.nodes.topology(), &self.catalogue.nodes.login);
        let (layout, heirs) = (topology.layout(&step.db), topology.copies(&step.db, shard, login));
        self.repair.touch(&step.db, Urgency::Now);
        for heir in &heirs {
            if !self.checker.check(heir, Depth::NOW).await?.is_lacking() {
                return Ok(());
            }
        }
        let mut sources = Vec::new();
        for old in step.from.iter().filter(|old| old.range.overlap(shard.range).is_some()) {
            let before = sources.len();
            for copy in topology.copies(&step.db, old, login) {
                sources.extend(
                    self.checker
                        .check(&copy, Depth::NOW)
                        .await
                        .is_ok_and(|found| found.is_whole())
                        .then_some(copy),
                );
            }
            if sources.len() == before {
                return Ok(());
            }
        }
        let heir = heirs.first().ok_or_else(Fence::broken)?;
        let (_, epoch) =
            self.checker.make(heir, layout, Making::new(true)).await?.ids().ok_or_else(Fence::broken)?;
        let filling = async {
            // Design documents come last, so that no validation function has to be waived.
            for (design, source) in
                [false, true].into_iter().flat_map(|design| std::iter::repeat(design).zip(&sources))
            {
                let ranges = (!design).then(|| vec![shard.range]);
                let filter = Filter {
                    ranges,
                    partitioned: layout.partitioned,
                    design: Some(design),
                    ..Filter::default()
                };
                let lane = Lane { filter: filter.clone(), ..Lane::to(heir) };
                let mut mover = Mover::open(&self.checker, source, Some(design), vec![lane]).await?;
                mover.run().await?;
                mover.refusal().map_or(Ok(()), |(heir, doc)| Err(refusal_of(heir, doc)))?;
                source.copy_locals_to(heir, |id| filter.admits(id), false).await?;
            }
            Ok::<_, Fault>(())
        };
        self.checker.fence(view, sources.iter().chain([heir]))?.around(filling).await?;
        tracing::warn!(db = %step.db, range = %shard.range, "a new shard had lost all its copies, and was made again from the old ones");
        finish_fill(&self.checker, heir, epoch, false).await
    }

    /// Runs the stage `Clean`.
    pub(super) async fn clean(&self, job: &Job, step: &Step, attempt: &mut Attempt) -> Result<(), Fault> {
        self.acknowledged().await?;
        let (nodes, db) = (&self.catalogue.nodes, &step.db);
        let layout = nodes.topology().layout(db).clone();
        let is_live = self.catalogue.view(db).is_some_and(|view| view.record.exists());
        for copy in self
            .copies(db, step.retired())
            .iter()
            .filter(|copy| is_live && holds(&layout, &copy.node, copy.range))
        {
            // A failure is ignored: a `leaving` flag that stays only makes a proxy that has lost etcd refuse
            // writes that it could have taken.
            let _ = self.mark_leaving(copy, false).await;
        }
        // Without a record no copy can be proven safe to delete, so the copies stay, and `status` lists them.
        let unused = self.copies(
            db,
            if self.catalogue.view(db).is_some() {
                step.unused(&layout, job.limits.seeded)
            } else {
                Vec::new()
            },
        );
        let deadline = Instant::now() + LAST_READS;
        while Instant::now() < deadline
            && unused.iter().any(|copy| nodes.still_read(db, copy.range, &copy.node))
        {
            sleep(Duration::from_millis(50)).await;
        }
        let was_switched = step
            .to
            .iter()
            .all(|shard| layout.shard(shard.range).is_some_and(|now| now.copies == shard.copies));
        let mut left: Vec<Copy> = Vec::new();
        for copy in unused {
            match self.checker.retire(&copy, attempt.proofs.remove(&(copy.node.clone(), copy.range))).await {
                Ok(_) => {}
                Err(error @ RetireError::Refused(..)) if was_switched => return Err(error.into()),
                Err(error) if is_live && was_switched && !attempt.leaves_behind(job) => {
                    return Err(error.into());
                }
                Err(_) => left.push(copy),
            }
        }

        if !left.is_empty() {
            self.lifecycle.leave_behind(db, &left).await?;
        }
        // Only the new copies' checkpoints are lacking, and those can wait for the job's other databases.
        self.repair.touch(db, Urgency::WhenQuiet);
        let shape = nodes.topology().shape(db);
        let end = move |job: &mut Job, map: &mut Map| {
            let Some(Step { db, .. }) = job.step.take() else { return };
            if job
                .goal
                .databases
                .get(&db)
                .is_some_and(|goal| plan::steps(&db, map.layout(&db, shape), goal).is_empty())
            {
                job.goal.databases.remove(&db);
            }
        };
        self.amend(job, end).await.map(drop)
    }
}
