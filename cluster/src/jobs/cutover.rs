//! A step up to its point of no return: filling the targets, and switching the map to them.

use std::time::Duration;

use sectional_core::{Map, Phase};
use tokio::time::{Instant, sleep, timeout};

use super::copier::Copier;
use super::gather::Gathering;
use super::handle::{Jobs, own_layout};
use crate::Fault;
use crate::catalogue::View;
use crate::copy::Copy;
use crate::protocol::cutover::{Stage, Step};
use crate::protocol::job::Job;
use crate::repair::Depth;

/// A round this small means that the targets are close enough to hold writes for the rest.
const SMALL_ROUND: usize = 100;
/// How long writes may be held by default. If the switch takes longer, writes resume and it is tried again.
const HOLD_MS: u64 = 800;

fn set_phase(job: &Job, map: &mut Map, phase: Phase) {
    job.step.iter().for_each(|step| step.set_phase(map, phase));
}

/// Runs rounds until one is small. Says whether there was anything to copy.
async fn catch_up(copier: &mut Copier<'_>) -> Result<bool, Fault> {
    for earlier in 0..20 {
        match copier.round(false).await? {
            0 => return Ok(earlier > 0),
            1..SMALL_ROUND => break,
            _ => {}
        }
    }
    Ok(true)
}

impl Jobs {
    /// Runs the stages `Copy` and `Switch`.
    pub(super) async fn copy_and_switch(&self, job: &Job, step: &Step, view: &View) -> Result<(), Fault> {
        if step.stage == Stage::Switch {
            // An owner that died here may have left writes held.
            self.amend_at_once(job, |job, map| set_phase(job, map, Phase::Moving)).await?;
        }
        let (mut copier, mut job) = (Copier::open(self, job, step, view).await?, job.clone());
        if step.stage == Stage::Copy {
            copier.round(false).await?;
            copier.build_views().await?;
            tokio::try_join!(copier.copy_locals(), copier.save_marks())?;
            let route_through_sidecars = |job: &mut Job, map: &mut Map| {
                job.set_stage(Stage::Switch);
                set_phase(job, map, Phase::Moving);
            };
            self.amend(&job, route_through_sidecars).await?;
            job.set_stage(Stage::Switch);
        }
        self.acknowledged().await?;
        for copy in self.copies(&step.db, step.retired()).iter().filter(|copy| !copy.is_down()) {
            self.mark_leaving(copy, true).await?;
        }
        self.repair.heal(&step.db).await;
        for tries in 1u32.. {
            if self.try_switch(&job, view, &mut copier).await? {
                break;
            }
            let hold = job.limits.max_hold_ms.unwrap_or(HOLD_MS);
            let trouble =
                format!("the switch has not fitted into {hold} ms in {tries} tries; see --max-hold");
            self.report(&job.id, |progress| progress.waiting_for = Some(trouble));
            // A large upload can block the switch for minutes. The pause grows, so that other writes are not
            // held again and again meanwhile.
            sleep(Duration::from_millis(500) * tries.min(10)).await;
            copier.recover().await?;
        }
        // The last marks can be saved after the switch: if they are lost, feeds only repeat the last round.
        copier.save_marks().await
    }

    /// Holds writes, copies the last of them and changes the map. Says whether that fitted into the hold.
    async fn try_switch(&self, job: &Job, view: &View, copier: &mut Copier<'_>) -> Result<bool, Fault> {
        let mut is_written_to = catch_up(copier).await?;
        copier.build_views().await?;
        tokio::try_join!(copier.copy_locals(), copier.save_marks())?;
        let mut gathering = Gathering::open(&self.checker, view, &copier.sources()).await?;
        is_written_to |= gathering.round().await? > 0;
        copier.raise_counts(if is_written_to { SMALL_ROUND as u64 } else { 0 }).await?;
        // A majority of the nodes must hold the map first. A switch that only a minority knows of could be
        // undone by an older map.
        self.catalogue.confirm_map().await.map_err(sectional_core::Refusal::from)?;
        if is_written_to {
            catch_up(copier).await?;
        }
        let held = self.amend(job, |job, map| set_phase(job, map, Phase::Held)).await?;
        let began = Instant::now();
        let last_round = async {
            self.catalogue.maps.acknowledged(held).await?;
            gathering.round().await?;
            let locals = copier.copy_locals();
            tokio::try_join!(copier.round(true), locals)?;
            copier.raise_counts(0).await?;
            copier.check_copies().await
        };
        let outcome =
            timeout(Duration::from_millis(job.limits.max_hold_ms.unwrap_or(HOLD_MS)), last_round).await;
        let fitted = outcome == Ok(Ok(()));
        let end_hold = move |job: &mut Job, map: &mut Map| match &mut job.step {
            Some(step) if fitted => {
                step.stage = Stage::Verify;
                step.switch(own_layout(map, &step.db));
            }
            _ => set_phase(job, map, Phase::Moving),
        };
        let ended = self.amend_at_once(job, end_hold).await;
        let took = began.elapsed().as_millis() as u64;
        self.report(&job.id, |progress| progress.longest_hold_ms = progress.longest_hold_ms.max(took));
        ended?;
        outcome.map_or(Ok(false), |last_round| last_round.map(|()| true))
    }

    /// Sets or clears `leaving` in a copy's marker, which tells a proxy that has lost etcd not to write
    /// there.
    pub(super) async fn mark_leaving(&self, copy: &Copy, leaving: bool) -> Result<(), Fault> {
        match self.checker.check(copy, Depth::Any).await?.ids() {
            Some(_) => self.checker.edit_label(copy, |label| label.marker.leaving = leaving).await,
            None => Ok(()),
        }
    }
}
