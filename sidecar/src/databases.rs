//! Creating and deleting databases on all their shards.

pub mod info;
pub mod list;
pub mod upkeep;

use futures_util::{StreamExt, stream};
use sectional_cluster::copy::{Copy, Marker};
use sectional_cluster::ledger::Action;
use sectional_cluster::{Fault, Rank, Topology, jobs, placement};
use sectional_core::{DbName, Layout, Map, Range, Refusal, Shard, hash, uri};

use crate::docs::spread::Copies;
use crate::reply::{self, Answer, WithHeader};
use crate::request::{Caller, Query, Request};

fn exists() -> Refusal {
    Refusal::new(412, "file_exists", "The database could not be created, the file already exists.")
}

/// The layout that a new database asks for, if it is not simply the default one.
fn wished_layout(map: &Map, db: &DbName, query: &Query) -> Result<Option<Layout>, Refusal> {
    let number = |name: &str| {
        let parsed = query.get(name).map(|value| value.parse::<usize>());
        parsed.transpose().map_err(|_| Refusal::bad_request(format!("`{name}` must be a positive number.")))
    };
    let within = query.get("within").map(str::parse::<Range>).transpose().map_err(Refusal::bad_request)?;
    let partitioned = match query.get("partitioned") {
        None | Some("false") => false,
        Some("true") if db.is_system() => {
            return Err(Refusal::bad_request("Cannot partition a system database"));
        }
        Some("true") => true,
        Some(_) => return Err(Refusal::bad_request("Invalid `partitioned` parameter")),
    };
    let usual = map.upcoming.as_ref().unwrap_or(&map.default);
    let (q, n) = (number("q")?.unwrap_or(usual.shards.len()), number("n")?.unwrap_or(usual.n()));
    let mut layout = usual.clone();
    if (q, n, within) != (usual.shards.len(), usual.n(), None) && !db.is_system() {
        let mut nodes = map.nodes.clone();
        let leaving: Vec<_> = jobs::Job::all(map).into_iter().filter_map(|job| job.goal.remove).collect();
        nodes.retain(|name, _| !leaving.contains(name));
        layout = placement::spread(&nodes, q, n, within, hash(db) as usize)?;
    }
    layout.partitioned = partitioned;
    Ok(Some(layout).filter(|layout| *layout != map.default && !db.is_system()))
}

pub async fn create(request: Request, db: DbName) -> Answer {
    request.caller.require_admin().await?;
    let copies = create_as(&request.caller, &db, &request.query).await?;
    Ok(copies.stamp(&request.caller, reply::ok(201).with("location", format!("/{}", uri::encode(&db)))))
}

pub async fn create_as(caller: &Caller, db: &DbName, query: &Query) -> Result<Copies, Refusal> {
    let cluster = caller.cluster();
    cluster.topology().map.check_name_length(db)?;
    if query.is("partitioned") && !cluster.kind().is_modern() {
        return Err(Refusal::not_implemented("Partitioned databases need CouchDB nodes."));
    }
    cluster.require_lease()?;
    let _lock = cluster.lock_db(db).await;
    cluster.settle_database(db, &caller.headers).await;
    let mut pass = cluster.enter(db, &[]).await?;
    let wish = wished_layout(&pass.topology.map, db, query)?;
    match caller.require_member(&pass.topology, db).await {
        Ok(()) => return Err(exists()),
        Err(refusal) if refusal == Refusal::no_database() => {}
        Err(refusal) => return Err(refusal),
    }
    if let Some(layout) = &wish {
        let before = pass.topology.clone();
        drop(pass);
        // An entry that is there already is that of a racing create. The first copy then decides who wins.
        edit_map(caller, |map| _ = map.databases.entry(db.clone()).or_insert_with(|| layout.clone())).await?;
        let moved =
            before.map.layout(db).shards[0].range != cluster.topology().map.layout(db).shards[0].range;
        if moved && was_completed(caller, &before, db).await {
            if !before.map.databases.contains_key(db) {
                edit_map(caller, |map| drop(map.databases.remove(db))).await?;
            }
            return Err(exists());
        }
        pass = cluster.enter(db, &[]).await?;
    }
    let made = make_copies(caller, &pass.topology, db).await;
    drop(pass);
    cluster.forget_copy_ids();
    if wish.is_some() && made.as_ref().is_err_and(|refusal| refusal.status != 412) {
        edit_map(caller, |map| drop(map.databases.remove(db))).await?;
    }
    made
}

async fn edit_map(caller: &Caller, edit: impl Fn(&mut Map)) -> Result<(), Refusal> {
    let edit = |map: &mut Map| {
        edit(map);
        Ok(())
    };
    caller.cluster().change_map(edit).await
}

/// Whether another proxy has meanwhile created the database by an older map.
async fn was_completed(caller: &Caller, topology: &Topology, db: &DbName) -> bool {
    let first = &topology.map.layout(db).shards[0];
    caller
        .ask_shard(topology, db, first, |copy| async move { copy.marker().await })
        .await
        .is_ok_and(|(_, marker)| marker.is_some())
}

async fn make_copies(caller: &Caller, topology: &Topology, db: &DbName) -> Result<Copies, Refusal> {
    let (cluster, layout) = (caller.cluster(), topology.map.layout(db));
    let usable = |shard: &Shard| cluster.ranked(topology, db, shard, &caller.headers);
    if let Some(lost) =
        layout.shards.iter().find(|shard| usable(shard).iter().all(|(rank, _)| *rank == Rank::Down))
    {
        return Err(Refusal::unreachable(lost.range));
    }
    let (decider, new) = caller
        .ask_shard(topology, db, &layout.shards[0], |copy| async move { copy.create(layout).await })
        .await?;
    if !new {
        return Err(exists());
    }
    if cluster.topology().map.layout(db) != layout {
        decider.delete().await?;
        return Err(exists());
    }
    if !decider.claim().await? {
        return Err(exists());
    }
    let make = |copy: Copy| {
        let decided = copy.node == decider.node && copy.range == decider.range;
        async move {
            let made = async {
                if cluster.rank(&copy) == Rank::Barred {
                    return Err(Fault::Timeout);
                }
                // One that was there before keeps its marker, and is never deleted on our account.
                let new = decided || copy.create(layout).await?;
                if new && !decided {
                    copy.set_marker(&Marker::fresh(false)).await?;
                }
                Ok(new)
            };
            let made = made.await;
            (copy, made)
        }
    };
    let all: Vec<Copy> =
        layout.shards.iter().flat_map(|shard| topology.copies(db, shard, &caller.headers)).collect();
    let results: Vec<(Copy, Result<bool, Fault>)> = stream::iter(all).map(make).buffered(24).collect().await;
    let mut counts = Vec::new();
    for (shard, own) in layout.shards.iter().zip(results.chunk_by(|a, b| a.0.range == b.0.range)) {
        let got = own.iter().filter(|(_, made)| made.is_ok()).count();
        if got == 0 {
            for (copy, _) in results.iter().filter(|(_, made)| matches!(made, Ok(true))) {
                let _ = copy.delete().await;
            }
            let refused =
                own.iter().find_map(|(_, made)| made.clone().err().filter(|fault| !fault.is_transient()));
            return Err(refused.map_or(Refusal::unreachable(shard.range), Refusal::from));
        }
        counts.push(Copies { got, wanted: topology.map.w.of(shard.copies.len()) });
    }
    results.iter().filter(|(_, made)| made.is_err()).for_each(|(copy, _)| cluster.missed(copy));
    Copies::worst(counts).ok_or_else(exists)
}

pub async fn delete(request: Request, db: DbName) -> Answer {
    if request.query.get("rev").is_some() {
        return Err(Refusal::bad_request(
            "You tried to DELETE a database with a ?=rev parameter. Did you mean to DELETE a document instead?",
        ));
    }
    let (caller, cluster) = (&request.caller, request.cluster());
    caller.require_admin().await?;
    cluster.require_lease()?;
    let _lock = cluster.lock_db(&db).await;
    let topology = cluster.topology();
    // On PouchDB, a request that overlaps with a deletion can bring the database back, empty.
    if jobs::Job::all(&topology.map).iter().any(|job| job.step.as_ref().is_some_and(|step| step.db == db)) {
        edit_map(caller, |map| jobs::stop_copying(map, &db)).await?;
    }
    let shards = &topology.map.layout(&db).shards;
    let deleted = cluster.broadcast(&topology, &db, shards, Action::Delete, &caller.headers).await;
    let in_map = topology.map.databases.contains_key(&db)
        || jobs::Job::all(&topology.map).iter().any(|job| job.goal.databases.contains_key(&db));
    if in_map && deleted.as_ref().err().is_none_or(Fault::is_no_database) {
        edit_map(caller, |map| jobs::forget_database(map, &db)).await?;
    }
    let copies = Copies { got: deleted?.fewest, wanted: topology.map.w.of(topology.map.layout(&db).n()) };
    Ok(copies.stamp(caller, reply::ok(200)))
}
