//! A step up to its point of no return: filling the targets, and switching the map to them.

use std::time::Duration;

use sectional_core::{Map, Phase};
use tokio::time::{Instant, sleep, timeout};

use super::copier::Copier;
use super::gather::Gathering;
use super::handle::Jobs;
use crate::Fault;
use crate::copies::repair::Depth;
use crate::nodes::copy::Copy;
use crate::protocol::cutover::{Stage, Step};
use crate::protocol::job::Job;
use crate::record::catalogue::View;

/// A round this small means that the targets are close enough to hold writes for the rest.
const SMALL_ROUND: usize = 100;
/// How long writes may be held in the first try, by default. If the switch takes longer, writes resume and it is tried
/// again with twice the time, so that it ends on a starved machine too.
const HOLD: Duration = Duration::from_millis(800);
const LONGEST_HOLD: Duration = Duration::from_millis(6400);

/// How one try of the switch ended.
#[derive(PartialEq)]
enum Try {
    Switched,
    /// The last round did not fit into the hold, or a source lacked a write.
    TooSlow,
    /// Some write that was in flight did not end, as a large upload does not.
    NotDrained,
}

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
        let mut hold = job.limits.max_hold_ms.map_or(HOLD, Duration::from_millis);
        for tries in 1u32.. {
            // A single proxy knows whether its source lacks a write, and gathers only once a try has failed.
            let gathers = self.catalogue.maps.is_shared() || tries > 1;
            let outcome = self.try_switch(&job, view, &mut copier, (hold, gathers)).await?;
            if outcome == Try::Switched {
                break;
            }
            let trouble = format!(
                "the switch has not fitted into {} ms in {tries} tries; see --max-hold",
                hold.as_millis()
            );
            self.report(&job.id, |progress| progress.waiting_for = Some(trouble));
            let most = if outcome == Try::TooSlow { LONGEST_HOLD } else { LONGEST_HOLD / 2 };
            if job.limits.max_hold_ms.is_none() && hold < most {
                hold *= 2;
            } else {
                // The pause grows, so that writes are not held again and again while an upload takes minutes.
                sleep(Duration::from_millis(500) * tries.min(10)).await;
            }
            copier.recover().await?;
        }
        // The last marks can be saved after the switch: if they are lost, feeds only repeat the last round.
        copier.save_marks().await
    }

    /// Holds writes, copies the last of them and changes the map.
    async fn try_switch(
        &self,
        job: &Job,
        view: &View,
        copier: &mut Copier<'_>,
        (hold, gathers): (Duration, bool),
    ) -> Result<Try, Fault> {
        let mut is_written_to = catch_up(copier).await?;
        copier.build_views().await?;
        tokio::try_join!(copier.copy_locals(), copier.save_marks())?;
        let mut gathering = Gathering::open(&self.checker, view, &copier.sources(), gathers).await?;
        is_written_to |= gathering.round().await? > 0;
        copier.raise_counts(if is_written_to { SMALL_ROUND as u64 } else { 0 }).await?;
        // A majority of the nodes must hold the map first. A switch that only a minority knows of could be
        // undone by an older map.
        self.catalogue.confirm_map().await.map_err(sectional_core::Refusal::from)?;
        if is_written_to {
            catch_up(copier).await?;
        }
        let held = self.amend(job, |job, map| set_phase(job, map, Phase::Held)).await?;
        let (began, mut cut_short) = (Instant::now(), Try::NotDrained);
        let last_round = async {
            self.catalogue.maps.acknowledged(held).await?;
            cut_short = Try::TooSlow;
            gathering.round().await?;
            let locals = copier.copy_locals();
            tokio::try_join!(copier.round(true), locals)?;
            copier.raise_counts(0).await?;
            copier.check_targets().await.map(|()| gathering.is_complete(&self.checker))
        };
        let outcome = timeout(hold, last_round).await.unwrap_or(Ok(false));
        let (fitted, shape) = (outcome == Ok(true), view.record.shape);
        let end_hold = move |job: &mut Job, map: &mut Map| match &mut job.step {
            Some(step) if fitted => {
                step.stage = Stage::Verify;
                step.switch(map.own_layout(&step.db, shape));
            }
            _ => set_phase(job, map, Phase::Moving),
        };
        let ended = self.amend_at_once(job, end_hold).await;
        let took = began.elapsed().as_millis() as u64;
        self.report(&job.id, |progress| progress.longest_hold_ms = progress.longest_hold_ms.max(took));
        ended?;
        outcome.map(|fitted| if fitted { Try::Switched } else { cut_short })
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
