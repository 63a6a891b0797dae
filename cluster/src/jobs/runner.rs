//! Taking a job, or its work on one database, from one stored state to the next: retrying, and ending.

use std::sync::Arc;
use std::time::Duration;

use sectional_core::{DbName, Layout, Map, Refusal};
use tokio::time::{Instant, sleep};

use super::amendments::Amendment;
use super::copier::in_the_way;
use super::handle::Jobs;
use super::handover::Attempt;
use super::plan;
use super::refill::Refilled;
use crate::Fault;
use crate::copies::repair::Removal;
use crate::nodes::topology::Placings;
use crate::protocol::cutover::{Reaction, Stage, Step, react, steps};
use crate::protocol::job::{Goal, Job, State};
use crate::record::catalogue::View;
use crate::record::catalogue::{Need, Scan};

const BETWEEN_TRIES: Duration = Duration::from_millis(500);
/// Databases on the old default layout that are added to a goal at a time.
const FOLLOWERS_AT_ONCE: usize = 500;

/// The databases that a job has work on now, those with a step first. A database may be listed twice.
pub(super) fn databases_due(job: &Job) -> impl Iterator<Item = &DbName> {
    let goes_on = job.state == State::Running && job.ending.is_none();
    job.steps().map(|step| &step.db).chain(goes_on.then(|| job.goal.databases.keys()).into_iter().flatten())
}

/// Whether a database without an entry might get another layout than the default one.
fn may_be_in_groups(placings: &Placings, db: &DbName) -> bool {
    placings.of(db).is_none_or(|placing| placing.shape.is_some())
}

impl Jobs {
    /// The job's part for `db`, if that has work left. Without `db` it is the whole job, but only once no
    /// database has work left.
    fn work_on(&self, id: &str, db: Option<&DbName>) -> Option<Job> {
        let job = self.open_job(id)?;
        match db {
            Some(db) => Some(job.part_for(db)).filter(|part| databases_due(part).next().is_some()),
            None => databases_due(&job).next().is_none().then(|| (*job).clone()),
        }
    }

    /// Advances the job's work on `db`, with retries, until `work_on` finds no more.
    pub(super) async fn drive(&self, id: &str, db: Option<&DbName>) {
        let copied = || self.report(id, |progress| progress.copied);
        let (mut stuck, mut attempt, mut refilled) =
            (None::<(Instant, u64)>, Attempt::default(), Refilled::default());
        let mut _loaded;
        loop {
            self.catalogue.until_map_is_newest().await;
            let Some(job) = self.work_on(id, db) else { return };
            // A job runs only with authority, since an older map that was put back may list a job that is
            // long over.
            _loaded = self.catalogue.load_all(db, Need::Upkeep).await;
            if let Some(why) = self.catalogue.authority().err().or(_loaded.as_ref().err().copied()) {
                self.report(id, |progress| progress.waiting_for = Some(why.to_string()));
                sleep(BETWEEN_TRIES).await;
                continue;
            }
            let result = tokio::select! {
                result = Box::pin(self.advance(&job, &mut attempt, &mut refilled)) => result,
                () = self.overruled(&job, db) => Ok(()),
            };
            self.report(id, |progress| progress.waiting_for = result.as_ref().err().map(Fault::to_string));
            let Err(fault) = result else {
                (stuck, attempt.stuck_for) = (None, Duration::ZERO);
                continue;
            };
            let (since, _) = *stuck
                .insert(stuck.filter(|(_, then)| *then == copied()).unwrap_or((Instant::now(), copied())));
            attempt.stuck_for = since.elapsed();
            // The try may have got past the switch before it failed.
            let job = self.work_on(id, db).unwrap_or(job);
            let passing = fault.is_transient() || fault.is_no_database() || fault.status() == Some(409);
            let reaction = react(job.step.as_ref(), passing, job.ending.is_some(), attempt.stuck_for);
            if reaction == Reaction::Retry || self.fail(&job, &fault, reaction).await.is_err() {
                tracing::warn!(job = id, %fault, "a job will try again");
                sleep(BETWEEN_TRIES).await;
            }
        }
    }

    /// Returns when cancelling, or deleting the database, has moved the step on to cleaning up.
    async fn overruled(&self, job: &Job, db: Option<&DbName>) {
        let is_cleaning =
            |job: &Job| job.steps().any(|step| Some(&step.db) == db && step.stage == Stage::Clean);
        let mut topologies = self.catalogue.nodes.watch();
        while is_cleaning(job) || !self.open_job(&job.id).is_some_and(|now| is_cleaning(&now)) {
            if topologies.changed().await.is_err() {
                return;
            }
        }
    }

    async fn fail(&self, job: &Job, fault: &Fault, reaction: Reaction) -> Result<(), Fault> {
        let mut error = if fault.status().is_some() {
            Refusal::from(fault.clone()).reason.into()
        } else {
            fault.to_string()
        };
        if reaction == Reaction::Abandon
            && let Some(step) = &job.step
        {
            let unused = step.unused(self.catalogue.nodes.topology().layout(&step.db), job.limits.seeded);
            self.lifecycle.leave_behind(&step.db, &self.copies(&step.db, unused)).await?;
            error += " The old copies are kept.";
        }
        let fail = move |job: &mut Job, map: &mut Map| {
            job.turn_back(map);
            if reaction == Reaction::Abandon {
                job.step = None;
            }
            (job.ending, job.error) = (Some(State::Failed), Some(error.clone()));
        };
        self.amend(job, fail).await?;
        tracing::error!(job = job.id, %fault, "a job has failed");
        Ok(())
    }

    /// The record of a database that exists. A database that does not is taken out of the map and its jobs.
    pub(super) async fn live_record(&self, db: &DbName) -> Result<Option<Arc<View>>, Fault> {
        let _loaded = self.catalogue.load(db, Need::Upkeep).await.map_err(Refusal::from)?;
        let topology = self.catalogue.nodes.topology();
        match self.checker.require_record(&topology, db, &topology.layout(db).shards[0]).await {
            Err(refusal) if refusal == Refusal::no_database() => {
                if self.catalogue.view(db).is_some() && !self.catalogue.is_durable(db) {
                    return Err(
                        Refusal::unavailable(format!("Too few nodes know that {db} is deleted.")).into()
                    );
                }
                let mut turn = self.catalogue.begin().await?;
                self.lifecycle.forget(&mut turn, db).await?;
                turn.end().await;
                Ok(None)
            }
            other => Ok(Some(other?)),
        }
    }

    /// Does the next thing that the job's stored state calls for.
    async fn advance(&self, job: &Job, attempt: &mut Attempt, refilled: &mut Refilled) -> Result<(), Fault> {
        if let Some(step) = &job.step {
            return match (step.stage, self.live_record(&step.db).await?) {
                (Stage::Clean, _) => self.clean(job, step, attempt).await,
                (Stage::Verify, Some(view)) => self.verify_targets(job, step, &view, attempt).await,
                (_, Some(view)) => self.copy_and_switch(job, step, &view).await,
                (_, None) => Ok(()),
            };
        }
        *attempt = Attempt::default();
        if let Some(state) = job.ending {
            return self.finish(job, state).await;
        }
        if job.state == State::Queued {
            let begin = |job: &mut Job, map: &mut Map| {
                job.state = State::Running;
                if job.goal.default.is_some() {
                    map.upcoming.clone_from(&job.goal.default);
                }
                if let Some((name, url)) = &job.goal.replace {
                    map.nodes.get_mut(name).into_iter().for_each(|node| node.url = url.clone());
                }
            };
            return self.amend(job, begin).await.map(drop);
        }
        if let Some((db, layout)) = job.goal.databases.iter().next() {
            return self.begin_step(job, db, layout).await;
        }
        if let Some(groups) = &job.goal.groups {
            return self.next_batch(job, groups).await;
        }
        if let Some(default) = &job.goal.default {
            return self.change_default(job, default).await;
        }
        if let Some((node, _)) = &job.goal.replace {
            self.refill(job, node, refilled).await?;
        }
        self.finish(job, State::Done).await
    }

    /// Adds databases on the old default layout to the goal. When there are none, it replaces that layout.
    async fn change_default(&self, job: &Job, default: &Layout) -> Result<(), Fault> {
        let catalogue = &self.catalogue;
        self.acknowledged().await?;
        self.record_all().await?;
        // Each creation that comes after this turn gives its database an entry, or puts it in the groups.
        catalogue.begin().await?.end().await;
        let (topology, mut scan, mut dbs) = (catalogue.nodes.topology(), Scan::all(), Vec::new());
        while dbs.len() < FOLLOWERS_AT_ONCE
            && let Some(records) = catalogue.next_records(&mut scan).await.map_err(Refusal::from)?
        {
            let ungrouped =
                records.into_iter().filter(|(_, record)| record.exists() && record.shape.is_none());
            dbs.extend(
                ungrouped.map(|(db, _)| db).filter(|db| {
                    !topology.map.is_on_every_node(db) && !topology.map.databases.contains_key(db)
                }),
            );
        }
        let _loaded = self.load_entries(default).await?;
        let (default, placings) = (default.clone(), topology.placings.clone());
        let mut turn = catalogue.begin().await?;
        let edit = move |job: &mut Job, map: &mut Map| {
            job.goal.databases.extend(dbs.iter().map(|db| (db.clone(), default.clone())));
            if job.goal.databases.is_empty() {
                (map.default, map.upcoming, job.goal.default) = (default.clone(), None, None);
                map.databases.retain(|db, layout| *layout != default || may_be_in_groups(&placings, db));
            }
        };
        turn.commit_map(Amendment::new(job, edit).alone()).await?;
        turn.end().await;
        Ok(())
    }

    async fn begin_step(&self, job: &Job, db: &DbName, goal: &Layout) -> Result<(), Fault> {
        let Some(view) = self.live_record(db).await? else { return Ok(()) };
        // The lock keeps out repair, which may be deleting a spare copy in a target's place.
        let _lock = self.repair.locks.lock_soon(db).await;
        let topology = self.catalogue.nodes.topology();
        let layout = topology.layout(db);
        let mut parts = plan::steps(db, layout, goal).into_iter().take(job.limits.concurrency);
        let Some(mut step) = parts.next() else {
            let db = db.clone();
            let reached = move |job: &mut Job, map: &mut Map| {
                job.goal.databases.remove(&db);
                // While the default layout is being replaced, an entry says that the database is done.
                if map.upcoming.is_some() && !view.life.is_revoked() {
                    map.own_layout(&db, view.record.shape);
                }
            };
            return self.amend(job, reached).await.map(drop);
        };
        for Step { from, to, .. } in parts {
            step.from.extend(from);
            step.to.extend(to);
        }
        // The targets' places must be free before the step is stored, so that cleaning up can only ever
        // delete what the step made.
        for copy in self.copies(db, if job.limits.seeded { Vec::new() } else { step.targets() }) {
            let removal = match view.record.spare.contains(&(copy.node.clone(), copy.range)) {
                true => self.checker.retire(&copy, None).await?,
                false => self.checker.remove_obsolete(&copy).await?,
            };
            if removal != Removal::Gone {
                return Err(in_the_way(&copy));
            }
        }
        let layout = layout.clone();
        let store = move |job: &mut Job, map: &mut Map| {
            if *map.layout(&step.db, view.record.shape) == layout
                && !view.life.is_revoked()
                && job.ending.is_none()
            {
                map.own_layout(&step.db, view.record.shape);
                job.step = Some(step.clone());
            }
        };
        self.amend(job, store).await.map(drop)
    }

    async fn finish(&self, job: &Job, state: State) -> Result<(), Fault> {
        // A database may have been given a layout on the node since the job was planned.
        let map = self.catalogue.nodes.topology().map.clone();
        let leaving = if state == State::Done { job.goal.remove.clone() } else { None };
        if let Some((db, _)) =
            leaving.as_ref().and_then(|node| map.databases.iter().find(|(_, layout)| layout.uses(node)))
        {
            return Err(Refusal::bad_request(format!(
                "{db} has been put on the node meanwhile. Drain it again."
            ))
            .into());
        }
        if let Some(node) = &leaving {
            self.retire_spares_on(node).await?;
            for db in DbName::SYSTEM.iter().filter_map(|db| DbName::new(db).ok()) {
                self.repair.heal(&db).await;
            }
            // The other nodes must have every record before they alone make the majority.
            self.catalogue.spread_all().await;
            if !self.catalogue.are_nodes_whole() {
                return Err(Refusal::unavailable("A node is still being given the catalogue.").into());
            }
        }
        let _loaded = self.load_entries(&map.default).await;
        // An entry that stays does no harm, so a job ends even if the catalogue cannot be changed.
        let _ = self.drop_needless_entries(job).await;
        let placings = self.catalogue.nodes.topology().placings.clone();
        // Whoever sees the job as over may rely on its last map being everywhere.
        self.acknowledged().await?;
        let end = move |job: &mut Job, map: &mut Map| {
            if job.goal.default.is_some() {
                map.upcoming = None;
            }
            leaving.as_ref().and_then(|node| map.nodes.remove(node));
            (job.state, job.goal) = (state, Goal::default());
            let (default, busy) = (&map.default, steps(map));
            map.databases.retain(|db, layout| {
                layout != default
                    || may_be_in_groups(&placings, db)
                    || busy.iter().any(|step| step.db == *db)
                    || map.upcoming.is_some()
            });
        };
        self.amend(job, end).await.map(drop)
    }
}
