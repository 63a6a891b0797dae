//! Running jobs on the owning proxy: picking the next step, retrying, and ending.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::{DbName, Layout, Map, NodeId, Refusal};
use serde_json::json;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::plan::{Goal, steps};
use super::{Job, Stage, State, Step, own_layout, switch};
use crate::{Cluster, Fault};

/// Jobs that run at once. Others stay queued.
const AT_ONCE: usize = 2;
/// How long a step that can still be undone waits for a node, with nothing copied meanwhile.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn start(cluster: &Arc<Cluster>) {
    let cluster = cluster.clone();
    tokio::spawn(async move {
        let mut maps = cluster.watch_topology();
        let mut running: HashMap<String, JoinHandle<()>> = HashMap::new();
        let mut open = Vec::new();
        maps.mark_changed();
        loop {
            if tokio::time::timeout(Duration::from_millis(250), maps.changed()).await.is_ok() {
                let jobs = Job::all(&maps.borrow_and_update().map);
                cluster.progress.lock().retain(|id, _| jobs.iter().any(|job| job.id == *id));
                open = jobs
                    .into_iter()
                    .filter(|job| !job.state.is_over())
                    .enumerate()
                    .filter(|(at, job)| *at < AT_ONCE || job.ending.is_some())
                    .map(|(_, job)| job.id)
                    .collect();
            }
            running.retain(|_, task| !task.is_finished());
            if !cluster.is_owner() {
                running.drain().for_each(|(_, task)| task.abort());
                continue;
            }
            for id in &open {
                running.entry(id.clone()).or_insert_with(|| tokio::spawn(run(cluster.clone(), id.clone())));
            }
            cluster.share("jobs", json!(*cluster.progress.lock()));
        }
    });
}

async fn run(cluster: Arc<Cluster>, id: String) {
    let copied = || cluster.progress.lock().entry(id.clone()).or_default().copied;
    let mut stuck: Option<(Instant, u64)> = None;
    loop {
        let found = Job::find(&cluster.topology().map, &id);
        let Some(job) = found.ok().filter(|job| !job.state.is_over()) else { return };
        // Cancelling, or deleting the database, moves the step on to cleaning up under our feet.
        let mut maps = cluster.watch_topology();
        let overruled = async {
            let stage = |job: &Job| job.step.as_ref().map(|step| step.stage);
            let cleans = |now: Job| stage(&now) == Some(Stage::Clean) && stage(&job) != Some(Stage::Clean);
            let _ = maps.wait_for(|topology| Job::find(&topology.map, &id).is_ok_and(cleans)).await;
        };
        let result = tokio::select! {
            result = Box::pin(advance(&cluster, &job)) => result,
            () = overruled => Ok(()),
        };
        cluster.progress.lock().entry(id.clone()).or_default().waiting_for =
            result.as_ref().err().map(Fault::to_string);
        let Err(fault) = result else {
            stuck = None;
            continue;
        };
        let (since, _) =
            *stuck.insert(stuck.filter(|(_, then)| *then == copied()).unwrap_or((Instant::now(), copied())));
        // After the switch the old copies may hold writes that nothing else has, so the job waits for them.
        let committed =
            job.step.as_ref().is_some_and(|step| matches!(step.stage, Stage::Verify | Stage::Clean));
        let passing = fault.is_transient() || fault.is_no_database() || fault.status() == Some(409);
        if (passing && (committed || since.elapsed() < PATIENCE)) || (job.ending.is_some() && !committed) {
            tracing::warn!(job = id, %fault, "a job will try again");
            sleep(Duration::from_millis(500)).await;
            continue;
        }
        tracing::error!(job = id, %fault, "a job has failed");
        let fail = |job: &mut Job, map: &mut Map| {
            job.turn_back(map);
            let kept = if committed { " The old copies are kept." } else { "" };
            job.step.take_if(|_| committed);
            (job.ending, job.error) =
                (Some(State::Failed), Some(format!("{}{kept}", Refusal::from(fault.clone()).reason)));
            if fault.status().is_none() {
                job.error = Some(format!("{fault}{kept}"));
            }
        };
        if amend(&cluster, &job, fail).await.is_err() {
            sleep(Duration::from_millis(500)).await;
        }
    }
}

/// Changes a job and the map together, unless someone else has moved the job's step meanwhile.
/// Returns the new version, which other proxies may not have yet.
pub(super) async fn amend(
    cluster: &Cluster,
    seen: &Job,
    mut edit: impl FnMut(&mut Job, &mut Map),
) -> Result<u64, Fault> {
    let change = |map: &mut Map| {
        let mut job = Job::find(map, &seen.id)?;
        if job.step != seen.step || job.state.is_over() || (job.step.is_none() && job.goal != seen.goal) {
            return Err(Refusal::new(409, "conflict", "The job was changed by someone else."));
        }
        edit(&mut job, map);
        job.store(map);
        Ok(())
    };
    Ok(cluster.commit(change).await?.1)
}

/// Does the next thing that the job's stored state calls for.
async fn advance(cluster: &Cluster, job: &Job) -> Result<(), Fault> {
    if let Some(step) = &job.step {
        return switch::run_stage(cluster, job, step).await;
    }
    if let Some(state) = job.ending {
        return finish(cluster, job, state).await;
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
        return amend(cluster, job, begin).await.map(drop);
    }
    if let Some((db, layout)) = job.goal.databases.iter().next() {
        return begin_step(cluster, job, db, layout).await;
    }
    if let Some(default) = &job.goal.default {
        // Once every proxy has this map, new databases get the new layout, so the list is final.
        cluster.acknowledged(cluster.topology().map.version).await?;
        let topology = cluster.topology();
        let dbs = cluster.databases(&topology, &cluster.login).await?;
        let next: Vec<_> = dbs
            .into_iter()
            .filter(|db| !db.is_system() && !topology.map.databases.contains_key(db))
            .take(20)
            .collect();
        let edit = |job: &mut Job, map: &mut Map| {
            job.goal.databases.extend(next.iter().map(|db| (db.clone(), default.clone())));
            if next.is_empty() {
                (map.default, map.upcoming, job.goal.default) = (default.clone(), None, None);
                map.databases.retain(|_, layout| layout != default);
            }
        };
        return amend(cluster, job, edit).await.map(drop);
    }
    if let Some((node, _)) = &job.goal.replace {
        refill(cluster, job, node).await?;
    }
    finish(cluster, job, State::Done).await
}

async fn begin_step(cluster: &Cluster, job: &Job, db: &DbName, goal: &Layout) -> Result<(), Fault> {
    let topology = cluster.topology();
    let mut parts = steps(db, topology.map.layout(db), goal).into_iter().take(job.limits.concurrency);
    let exists = cluster.databases(&topology, &cluster.login).await?.contains(db);
    let Some(mut step) = parts.next().filter(|_| exists) else {
        let reached = |job: &mut Job, map: &mut Map| {
            job.goal.databases.remove(db);
            if !exists {
                map.databases.remove(db);
            }
        };
        return amend(cluster, job, reached).await.map(drop);
    };
    for Step { from, to, .. } in parts {
        step.from.extend(from);
        step.to.extend(to);
    }
    // Checked before the step is stored, so that cleaning up can only ever delete what the step made.
    for (range, node) in step.targets().into_iter().filter(|_| !job.limits.seeded) {
        let Some(copy) = topology.copy(db, range, &node, &cluster.login) else { continue };
        match copy.at.update_seq().await {
            Err(fault) if fault.is_no_database() => {}
            Err(fault) => return Err(fault),
            Ok(_) => {
                let name = topology.map.copy_name(db, range);
                let reason = format!(
                    "The database {name} on {node} is in the way. Delete it, or pass --seeded to catch it up."
                );
                return Err(Refusal::new(412, "file_exists", reason).into());
            }
        }
    }
    let store = |job: &mut Job, map: &mut Map| {
        own_layout(map, db);
        job.step = Some(step.clone());
    };
    amend(cluster, job, store).await.map(drop)
}

/// Has a replaced node's copies made again. Healing does the work, as for any blank node.
async fn refill(cluster: &Cluster, job: &Job, node: &NodeId) -> Result<(), Fault> {
    cluster.acknowledged(cluster.topology().map.version).await?;
    let dbs = cluster.databases(&cluster.topology(), &cluster.login).await?;
    let (mut copied, mut lost) = (0, Vec::new());
    for db in dbs {
        let topology = cluster.topology();
        cluster.heal(&db).await;
        for shard in topology.map.layout(&db).shards.iter().filter(|shard| shard.copies.contains(node)) {
            let Some(copy) = topology.copy(&db, shard.range, node, &cluster.login) else { continue };
            match copy.marker().await {
                Err(fault) if fault.is_no_database() && shard.copies.len() == 1 => {
                    lost.push(format!("{db} {}", shard.range))
                }
                Ok(Some(marker)) if !marker.filling => {
                    copied += cluster.size_of(&topology, &db, shard).await.documents
                }
                Ok(_) => {
                    return Err(
                        Refusal::unavailable(format!("{db} {} is still being filled.", shard.range)).into()
                    );
                }
                Err(fault) => return Err(fault),
            }
        }
        cluster.progress.lock().entry(job.id.clone()).or_default().copied = copied;
    }
    match lost.is_empty() {
        true => Ok(()),
        false => {
            Err(Refusal::new(410, "gone", format!("These shards had no other copy: {}.", lost.join(", ")))
                .into())
        }
    }
}

async fn finish(cluster: &Cluster, job: &Job, state: State) -> Result<(), Fault> {
    // A database may have been given a layout on the node since the job was planned.
    let map = cluster.topology().map.clone();
    let leaving = job.goal.remove.as_ref().filter(|_| state == State::Done);
    if let Some((db, _)) = leaving.and_then(|node| map.databases.iter().find(|(_, layout)| layout.uses(node)))
    {
        return Err(Refusal::bad_request(format!(
            "{db} has been put on the node meanwhile. Drain it again."
        ))
        .into());
    }
    for db in DbName::SYSTEM.iter().filter(|_| leaving.is_some()).filter_map(|db| DbName::new(db).ok()) {
        cluster.heal(&db).await;
    }
    // Whoever sees the job as over may rely on its last map being everywhere.
    cluster.acknowledged(map.version).await?;
    let end = |job: &mut Job, map: &mut Map| {
        if job.goal.default.is_some() {
            map.upcoming = None;
        }
        leaving.and_then(|node| map.nodes.remove(node));
        (job.state, job.goal) = (state, Goal::default());
        let default = &map.default;
        let busy: Vec<DbName> = Job::all(map).into_iter().filter_map(|job| Some(job.step?.db)).collect();
        map.databases.retain(|db, layout| layout != default || busy.contains(db) || map.upcoming.is_some());
    };
    amend(cluster, job, end).await.map(drop)
}
