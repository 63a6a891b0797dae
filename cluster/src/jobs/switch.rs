//! The stages of one step, from the first copy to the deletion of the old ones.

use std::time::Duration;

use futures_util::future::try_join_all;
use sectional_core::host_state::LEASE;
use sectional_core::{Map, Phase, Refusal};
use tokio::time::{Instant, sleep, timeout};

use super::carry::{Carrier, refusal_of};
use super::runner::amend;
use super::{Job, Stage, Step, own_layout};
use crate::copy::{Copy, Marker};
use crate::ledger::Action;
use crate::replicator::{Filter, Replication, digest};
use crate::{Cluster, Fault, Topology, Urgency, verify};

/// A round this small means that the targets are close enough to hold writes for the rest.
const SMALL_ROUND: usize = 100;
/// How long writes may be held. If the switch does not fit, they go on and it is tried again.
const HOLD_MS: u64 = 800;

pub(super) fn set_phase(map: &mut Map, step: &Step, phase: Phase) {
    let shards = map.databases.get_mut(&step.db).into_iter().flat_map(|layout| &mut layout.shards);
    shards
        .filter(|shard| step.from.iter().any(|from| from.range == shard.range))
        .for_each(|shard| shard.phase = phase);
}

fn set_stage(job: &mut Job, stage: Stage) {
    job.step.iter_mut().for_each(|step| step.stage = stage);
}

fn copies(
    cluster: &Cluster,
    topology: &Topology,
    step: &Step,
    which: Vec<(sectional_core::Range, sectional_core::NodeId)>,
) -> Vec<Copy> {
    which.iter().filter_map(|(range, node)| topology.copy(&step.db, *range, node, &cluster.login)).collect()
}

pub(super) async fn run_stage(cluster: &Cluster, job: &Job, step: &Step) -> Result<(), Fault> {
    match step.stage {
        Stage::Copy => {
            let mut carrier = Carrier::open(cluster, job, step).await?;
            carrier.round(false).await?;
            carrier.build_views().await?;
            tokio::try_join!(carrier.copy_the_rest(), carrier.save_marks())?;
            let route_through_sidecars = |job: &mut Job, map: &mut Map| {
                set_stage(job, Stage::Switch);
                set_phase(map, step, Phase::Moving);
            };
            amend(cluster, job, route_through_sidecars).await.map(drop)
        }
        Stage::Switch => switch(cluster, job, step).await,
        Stage::Verify => verify_targets(cluster, job, step).await,
        Stage::Clean => clean(cluster, job, step).await,
    }
}

/// Sets or clears the mark by which a proxy without etcd knows not to write to a copy.
async fn mark_leaving(copy: &Copy, leaving: bool) -> Result<(), Fault> {
    let marker = copy.marker().await?.unwrap_or_else(|| copy.assumed_marker());
    if marker.leaving == leaving { Ok(()) } else { copy.set_marker(&Marker { leaving, ..marker }).await }
}

async fn switch(cluster: &Cluster, job: &Job, step: &Step) -> Result<(), Fault> {
    let release = async || amend(cluster, job, |_, map| set_phase(map, step, Phase::Moving)).await;
    // An owner that died here may have left writes held.
    cluster.acknowledged(release().await?).await?;
    let retired = copies(cluster, &cluster.topology(), step, step.retired());
    for copy in retired.iter().filter(|copy| !copy.is_down()) {
        mark_leaving(copy, true).await?;
    }
    cluster.heal(&step.db).await;
    let mut carrier = Carrier::open(cluster, job, step).await?;
    let hold = Duration::from_millis(job.limits.max_hold_ms.unwrap_or(HOLD_MS));
    for tries in 1u32.. {
        for _ in 0..20 {
            if carrier.round(false).await? < SMALL_ROUND {
                break;
            }
        }
        carrier.build_views().await?;
        tokio::try_join!(carrier.copy_the_rest(), carrier.save_marks())?;
        carrier.round(false).await?;
        let held = amend(cluster, job, |_, map| set_phase(map, step, Phase::Held)).await?;
        let began = Instant::now();
        let last_round = async {
            cluster.acknowledged(held).await?;
            carrier.check_sources()?;
            let rest = carrier.copy_the_rest();
            tokio::try_join!(carrier.round(true), rest).map(drop)
        };
        let outcome = timeout(hold, last_round).await;
        let take_over = |job: &mut Job, map: &mut Map| {
            set_stage(job, Stage::Verify);
            let shards = &mut own_layout(map, &step.db).shards;
            shards.retain(|shard| !step.from.iter().any(|from| from.range == shard.range));
            shards.extend(step.to.clone());
            shards.sort_by_key(|shard| shard.range);
        };
        let ended = if matches!(outcome, Ok(Ok(()))) {
            amend(cluster, job, take_over).await
        } else {
            release().await
        };
        cluster.progress.lock().entry(job.id.clone()).and_modify(|progress| {
            progress.longest_hold_ms = progress.longest_hold_ms.max(began.elapsed().as_millis() as u64);
        });
        ended?;
        match outcome {
            Ok(Err(fault)) => return Err(fault),
            // Without the last marks, feeds would repeat the last round, and no more.
            Ok(Ok(())) => return carrier.save_marks().await,
            Err(_) => {
                let trouble = format!(
                    "the switch has not fitted into {} ms in {tries} tries; see --max-hold",
                    hold.as_millis()
                );
                cluster.progress.lock().entry(job.id.clone()).or_default().waiting_for = Some(trouble);
                // A large upload can stand in the way for minutes, and other writes should not suffer for it.
                sleep(Duration::from_millis(500) * tries.min(10)).await;
                carrier.recover().await?;
            }
        }
    }
    Ok(())
}

async fn verify_targets(cluster: &Cluster, job: &Job, step: &Step) -> Result<(), Fault> {
    // From here no proxy sends anything new to the old copies.
    cluster.acknowledged(cluster.topology().map.version).await?;
    sleep(LEASE).await;
    let topology = cluster.topology();
    let partitioned = topology.map.layout(&step.db).partitioned;
    for old in copies(cluster, &topology, step, step.retired()) {
        if cluster.ledger.bars(&step.db, &old.node) {
            return Err(Refusal::unavailable(format!("Node {} has yet to catch up.", old.node)).into());
        }
        let id = match old.marker().await {
            Err(fault) if fault.is_no_database() => continue,
            other => other?.unwrap_or_else(|| old.assumed_marker()).id,
        };
        for shard in &step.to {
            let Some(range) = shard.range.overlap(old.range) else { continue };
            let filter = Filter { ranges: Some(vec![range]), partitioned, ..Filter::default() };
            let heirs = topology.copies(&step.db, shard, &cluster.login);
            if verify::first_missing(&old, &heirs, filter.clone()).await?.is_none() {
                continue;
            }
            let late = heirs.iter().map(async |heir| {
                let id =
                    old.own_prefix.clone() + &digest(&format!("late {} {id} {} {range}", job.id, heir.node));
                let replication = Replication::internal(old.at.clone(), heir.at.clone(), id, filter.clone());
                replication.run().await?.rejected.first().map_or(Ok(()), |doc| Err(refusal_of(heir, doc)))
            });
            try_join_all(late).await?;
            if let Some(lacking) = verify::first_missing(&old, &heirs, filter).await? {
                return Err(Refusal::unavailable(format!("A new copy still lacks {:?}.", lacking.id)).into());
            }
        }
    }
    amend(cluster, job, |job, _| set_stage(job, Stage::Clean)).await.map(drop)
}

async fn clean(cluster: &Cluster, job: &Job, step: &Step) -> Result<(), Fault> {
    cluster.acknowledged(cluster.topology().map.version).await?;
    let in_use = |copy: &Copy| {
        cluster
            .topology()
            .map
            .layout(&step.db)
            .shard(copy.range)
            .is_some_and(|shard| shard.copies.contains(&copy.node))
    };
    let mut own = copies(cluster, &cluster.topology(), step, step.retired());
    // What an operator has seeded is not ours to delete.
    own.extend(
        copies(cluster, &cluster.topology(), step, step.targets()).into_iter().filter(|_| !job.limits.seeded),
    );
    let (kept, spare): (Vec<Copy>, Vec<Copy>) = own.into_iter().partition(in_use);
    for copy in &kept {
        // A mark that stays only makes a proxy without etcd refuse writes that it could have taken.
        let _ = mark_leaving(copy, false).await;
    }
    // Replies that began under the old map get some time to end.
    let deadline = Instant::now() + Duration::from_secs(30);
    while Instant::now() < deadline
        && spare.iter().any(|copy| cluster.still_read(&step.db, copy.range, &copy.node))
    {
        sleep(Duration::from_millis(50)).await;
    }
    let lock = cluster.lock_db(&step.db).await;
    let mut left = Vec::new();
    for copy in spare.into_iter().filter(|copy| !in_use(copy)) {
        if copy.delete().await.is_err() {
            left.push(copy);
        }
    }
    if !left.is_empty() {
        cluster.owe(&step.db, Action::Discard, &left).await;
    }
    drop(lock);
    cluster.forget_copy_ids();
    cluster.touch(&step.db, Urgency::Now);
    amend(cluster, job, |job, _| job.step = None).await.map(drop)
}
