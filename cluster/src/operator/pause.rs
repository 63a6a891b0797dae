//! Taking a node out of use without failing a request, and bringing it back.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, NodeId, Range, Refusal};
use tokio::time::{sleep, timeout};

use crate::copies::repair::{Depth, Repair, lag};
use crate::nodes::copy::Copy;
use crate::nodes::couch::Pause;
use crate::protocol::copy_state::{Standing, State};
use crate::protocol::job::Job;
use crate::protocol::membership::is_majority;
use crate::record::catalogue::Need;
use crate::record::catalogue::Turn;

/// How long the requests that chose the node before it was leaving get to end.
const LAST_REQUESTS: Duration = Duration::from_secs(1);
/// How long a pause waits for copies that are behind, and then for the writes that only its node has so far.
const LAST_SYNCS: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(100);

fn refusal(reason: String) -> Refusal {
    Refusal::new(409, "conflict", reason)
}

fn is_behind(repair: &Repair, db: &DbName, range: Range, node: &NodeId) -> bool {
    let copy = repair.catalogue.nodes.topology().copy(db, range, node, &repair.catalogue.nodes.login);
    repair.states.mark_of(db, node).is_some()
        || copy.is_some_and(|copy| repair.states.state(&copy) == State::Unproven)
}

/// Whether some node that is up is catching up by itself, as after a slow write or a stall under load.
fn is_catching_up(repair: &Repair, node: &NodeId) -> bool {
    let (topology, marks) = (repair.catalogue.nodes.topology(), repair.states.all_marks());
    let is_passing =
        |db, other: &NodeId| repair.states.mark_of(db, other).is_some_and(|mark| mark.problem.is_none());
    !repair.catalogue.are_nodes_whole()
        || topology.servers.keys().filter(|other| *other != node).any(|other| {
            match topology.standing(other) {
                Standing::Returning { .. } => true,
                Standing::Open => marks.keys().any(|db| is_passing(db, other)),
                Standing::Leaving | Standing::Down => false,
            }
        })
}

/// Refuses a pause after which a shard would lack its write quorum, or the catalogue its majority.
fn check_can_spare(repair: &Repair, node: &NodeId) -> Result<(), Refusal> {
    let topology = repair.catalogue.nodes.topology();
    let map = &topology.map;
    if let Some(job) = Job::all(map).iter().find(|job| !job.state.is_over()) {
        return Err(refusal(format!(
            "Job {} ({}) needs the nodes. Wait for it, or cancel it.",
            job.id, job.title
        )));
    }
    let stays = |other: &&NodeId| *other != node && !topology.standing(other).lags();
    if !repair.catalogue.are_nodes_whole() {
        return Err(refusal("A node is still being given the catalogue. Try again soon.".into()));
    }
    let (dbs, doubts) = (repair.catalogue.existing(), repair.states.doubts());
    let shards = dbs.iter().filter(|db| !map.is_on_every_node(db)).flat_map(|db| {
        topology.layout(db).shards.iter().map(move |shard| (Some(db), (shard.range, &shard.copies[..])))
    });
    // Of a database that is not loaded, only its entry is known.
    let own = map.databases.iter().filter(|(db, _)| !repair.catalogue.is_loaded(db));
    let own = own.flat_map(|(db, layout)| {
        layout.shards.iter().map(move |shard| (Some(db), (shard.range, &shard.copies[..])))
    });
    for (db, (range, copies)) in shards.chain(own).chain(map.usual_shards().map(|shard| (None, shard))) {
        if copies.contains(node) {
            let (left, w) = (Vec::from_iter(copies.iter().filter(stays)), map.w.of(copies.len()));
            let name = db.map_or("a new database", DbName::as_str);
            if left.len() < w {
                let left = left.len();
                return Err(refusal(format!(
                    "Without {node}, {range} of {name} has {left} copies in use, and a write needs {w}."
                )));
            }
            // Unless every write has reached one of those that are left, one of them must have missed none.
            if left.len() + w <= copies.len() && left.iter().all(|other| doubts.contains_key(*other)) {
                return Err(refusal(format!(
                    "The nodes that share copies with {node} were away, and may lack writes to idle databases. Wait for `sectional status --wait`."
                )));
            }
            if db.is_some_and(|db| left.iter().all(|other| is_behind(repair, db, range, other))) {
                return Err(refusal(format!(
                    "The other copies of {range} of {name} are behind. Try again soon."
                )));
            }
        }
    }
    match is_majority(map.nodes.keys().filter(stays).count(), map.nodes.len()) {
        true => Ok(()),
        false => Err(refusal(format!("Without {node}, no majority of the nodes is in use and caught up."))),
    }
}

/// Whether each revision that `node` has of a database is on another node too.
async fn is_copied(repair: &Repair, node: &NodeId, db: &DbName) -> bool {
    let Ok(_loaded) = repair.catalogue.load(db, Need::Upkeep).await else { return false };
    let (topology, login) = (repair.catalogue.nodes.topology(), &repair.catalogue.nodes.login);
    if !topology.layout(db).uses(node) || !topology.is_up(node) || db.as_str() == DbName::NODE_LOG {
        return true;
    }
    let id_of = async |copy: &Copy| Some(repair.checker.check(copy, Depth::Any).await.ok()?.ids()?.0);
    let lag_of = async |ours: &Copy, other: &Copy| {
        lag((ours, id_of(ours).await?), (other, id_of(other).await?)).await.ok()
    };
    let copies = topology.all_copies(db, login);
    'shards: for ours in copies.iter().filter(|copy| copy.node == *node) {
        // A copy that is not there, or belongs to no live database, has nothing to lose.
        let found = repair.checker.check(ours, Depth::Any).await;
        if found.is_ok_and(|found| !found.is_whole()) || repair.catalogue.view(db).is_none() {
            continue;
        }
        for other in copies.iter().filter(|other| other.range == ours.range && other.node != *node) {
            if lag_of(ours, other).await == Some(0) {
                continue 'shards;
            }
        }
        return false;
    }
    true
}

/// Copies the writes that only `node` has so far, and fails unless all are.
async fn last_syncs(repair: &Repair, node: &NodeId) -> Result<(), Refusal> {
    let copy_all = |db: DbName| async move {
        while !is_copied(repair, node, &db).await {
            repair.heal(&db).await;
            sleep(LOOK_EVERY).await;
        }
    };
    let syncs = stream::iter(repair.unsynced()).map(copy_all).buffer_unordered(4);
    match timeout(LAST_SYNCS, syncs.collect::<()>()).await {
        Ok(()) => Ok(()),
        _ => Err(Refusal::unavailable(format!(
            "{node} may have writes that no other node has yet, so it must not be stopped. Pause it again, or resume it."
        ))),
    }
}

/// Records a node's pause state, ends the turn, and returns when every proxy goes by the new state.
async fn record(repair: &Repair, mut turn: Turn, name: &NodeId, pause: Pause) -> Result<(), Refusal> {
    let (catalogue, topology) = (&repair.catalogue, repair.catalogue.nodes.topology());
    let node = topology
        .map
        .nodes
        .get(name)
        .ok_or_else(|| Refusal::not_found(format!("There is no node {name}.")))?;
    turn.put_pause(name, node, pause);
    let ticket = turn.last_ticket();
    turn.commit().await?;
    catalogue.apply_pauses();
    turn.end().await;
    catalogue.maps.until_all(|proxy| proxy.id == catalogue.maps.id || proxy.ticket >= ticket).await
}

fn recorded(repair: &Repair, name: &NodeId) -> Result<Pause, Refusal> {
    let topology = repair.catalogue.nodes.topology();
    let node = topology
        .map
        .nodes
        .get(name)
        .ok_or_else(|| Refusal::not_found(format!("There is no node {name}.")))?;
    Ok(repair.catalogue.pause_of(name, node))
}

/// Returns when the node can be stopped. With `dry_run` it only says whether it could be paused.
pub(crate) async fn pause(repair: &Repair, node: &NodeId, dry_run: bool) -> Result<(), Refusal> {
    let catalogue = &repair.catalogue;
    let marks = repair.states.all_marks();
    let _loaded = catalogue.load_all(marks.keys(), Need::Upkeep).await?;
    let passing = async {
        while check_can_spare(repair, node).is_err() && is_catching_up(repair, node) {
            sleep(LOOK_EVERY).await;
        }
    };
    let _ = timeout(LAST_SYNCS, passing).await;
    // The check runs within a turn, so that two pauses cannot each count on the other's node.
    let turn = catalogue.begin().await?;
    catalogue.apply_pauses();
    // A node that is paused already is checked again, since another may have failed and it may be back in use.
    let was_out = recorded(repair, node)? == Pause::Out;
    check_can_spare(repair, node)?;
    if dry_run {
        return Ok(());
    }
    if was_out {
        return record(repair, turn, node, Pause::Out).await;
    }
    record(repair, turn, node, Pause::Leaving).await?;
    sleep(LAST_REQUESTS).await;
    last_syncs(repair, node).await?;
    let turn = catalogue.begin().await?;
    if recorded(repair, node)? == Pause::None {
        return Err(refusal(format!("{node} was resumed meanwhile.")));
    }
    record(repair, turn, node, Pause::Out).await?;
    sleep(LAST_REQUESTS / 2).await;
    Ok(())
}

/// Ends a pause. The node then catches up as after an outage.
pub(crate) async fn resume(repair: &Repair, node: &NodeId) -> Result<(), Refusal> {
    let turn = repair.catalogue.begin().await?;
    if recorded(repair, node)? == Pause::None {
        return Ok(());
    }
    record(repair, turn, node, Pause::None).await
}
