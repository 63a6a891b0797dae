//! From a route to the code that answers it.

use hyper::Method;
use sectional_core::route::{DbOp, Entitled, Illegal, Route, ServerOp};
use sectional_core::{DbName, Refusal};

use crate::http::reply::{self, Answer, WithHeader};
use crate::http::request::{Caller, Request};
use crate::routes::functions::{self, Rewritten};
use crate::routes::{
    admin, bulk, changes, databases, db_updates, docs, find, node, replications, root, setup, views,
};

pub async fn dispatch(mut request: Request, mut route: Route) -> Answer {
    while let Route::Db(db, DbOp::Rewrite { design, parts }) = &route {
        request.caller.loaded = Some(request.cluster().open(db).await?.into());
        let caller = request.caller.clone();
        match Box::pin(functions::rewrite(request, db, design, parts)).await {
            Ok(Rewritten::Answered(response)) => return Ok(response),
            Ok(Rewritten::To(next, its_route)) => (request, route) = (*next, its_route),
            Err(refusal) => return Err(after_login(&caller, refusal).await),
        }
    }
    if request.method == Method::OPTIONS && request.headers.contains_key("origin") {
        return root::any_node(request, "/").await;
    }
    let methods = route.describe().1;
    // Each path below `_index` has its own methods, so the node checks those.
    if !methods.split(',').any(|method| method == request.method)
        && !matches!(route, Route::Db(_, DbOp::Index(_)))
    {
        return Ok(reply::refusal(&reply::not_allowed(methods)).with("allow", methods));
    }
    if !asks_one_node_first(&route, &request.method) {
        crate::fanout::logins::try_once(&request.caller).await?;
    }
    // Each branch is boxed, so that a request only takes the memory that its own route needs.
    match route {
        Route::Server(op) => Box::pin(server(request, op)).await,
        Route::Db(db, op) => {
            // A creation and a deletion go by the record alone.
            if op != DbOp::Root || !matches!(request.method, Method::PUT | Method::DELETE) {
                request.caller.loaded = Some(Box::pin(request.cluster().open(&db)).await?.into());
            }
            let caller = request.caller.clone();
            if caller.cluster().lifecycle.is_users_in_shards(&db) {
                Box::pin(gather_users(&request, &db, &op)).await?;
            }
            let answer = match db.is_replicator() {
                true => {
                    let serve = |request, db, op| Box::pin(database(request, db, op)) as _;
                    Box::pin(replications::access::around(request, db, op, serve)).await
                }
                false => database(request, db, op).await,
            };
            match answer {
                Err(refusal) => Err(after_login(&caller, refusal).await),
                answer => answer,
            }
        }
    }
}

/// Puts the database of users on every node. If it has documents and stays in shards, it can only be read or deleted.
async fn gather_users(request: &Request, db: &DbName, op: &DbOp) -> Result<(), Refusal> {
    if request.method == Method::DELETE && *op == DbOp::Root {
        return Ok(());
    }
    let only_reads = match op {
        DbOp::Doc { id, .. } => id.is_local() || request.method.is_safe(),
        DbOp::Root | DbOp::BulkDocs | DbOp::Function { .. } => request.method.is_safe(),
        _ => true,
    };
    match request.cluster().lifecycle.gather_users(db).await {
        Err(_) if only_reads => Ok(()),
        outcome => outcome,
    }
}

/// The refusal of a path that has no route. One for an illegal name goes only to those whom a node would let in.
pub async fn refuse_path(request: &Request, target: &hyper::Uri, refusal: Refusal) -> Refusal {
    let Some(illegal) = Illegal::of(&refusal, request.method.as_str(), target.path().as_bytes()) else {
        return refusal;
    };
    let verdict = match &illegal.entitled {
        Entitled::Anyone => request.caller.user().await.map(drop),
        Entitled::Member(db) => match request.cluster().open_briefly(db).await {
            Ok(_loaded) => request.require_member_of_any_shard(db).await,
            Err(refusal) => Err(refusal),
        },
        Entitled::Admin => request.caller.require_admin().await,
    };
    match verdict {
        Err(refusal) if refusal.status < 500 => after_login(&request.caller, refusal).await,
        _ => illegal.refusal,
    }
}

/// Replaces "no such database" with the refusal of a bad login, which a node would give first.
async fn after_login(caller: &Caller, refusal: Refusal) -> Refusal {
    if refusal == Refusal::no_database() { Box::pin(caller.no_database()).await } else { refusal }
}

/// Whether a wrong password ends the request at its first call to a node, or meets each node only once. Such
/// a route needs no `logins::try_once` to keep the account from being locked.
fn asks_one_node_first(route: &Route, method: &Method) -> bool {
    match route {
        Route::Server(op) => {
            matches!(
                op,
                ServerOp::AnyNode(_)
                    | ServerOp::Admin(_)
                    | ServerOp::Node(_)
                    | ServerOp::Up
                    | ServerOp::Health
                    | ServerOp::Uuids
                    | ServerOp::Welcome
            )
        }
        // These begin with `Member::or_try_login`.
        Route::Db(_, DbOp::Changes | DbOp::BulkGet) => true,
        Route::Db(_, DbOp::Root) => method == Method::POST || method.is_safe(),
        Route::Db(_, op) => matches!(op, DbOp::Doc { .. } | DbOp::Function { .. } | DbOp::Find { .. }),
    }
}

async fn server(request: Request, op: ServerOp) -> Answer {
    match op {
        ServerOp::Welcome => root::welcome(request).await,
        ServerOp::Up => root::up(request).await,
        ServerOp::Health => Ok(root::health(&request)),
        ServerOp::Uuids => root::uuids(request).await,
        ServerOp::AllDbs => databases::list::all_dbs(request).await,
        ServerOp::DbsInfo => databases::list::dbs_info(request).await,
        ServerOp::DbUpdates => db_updates::feed(request).await,
        ServerOp::Membership => root::membership(request).await,
        ServerOp::ActiveTasks => replications::listing::active_tasks(request).await,
        ServerOp::Replicate => replications::replicate(request).await,
        ServerOp::Scheduler(parts) => replications::listing::scheduler(request, &parts).await,
        ServerOp::Admin(parts) => admin::answer(request, &parts).await,
        ServerOp::AnyNode(path) => root::any_node(request, &path).await,
        ServerOp::Node(parts) => node::answer(request, &parts).await,
        ServerOp::ClusterSetup => setup::answer(request).await,
    }
}

async fn database(request: Request, db: DbName, op: DbOp) -> Answer {
    match op {
        DbOp::Root => match request.method {
            Method::PUT => Box::pin(databases::create(request, db)).await,
            Method::DELETE => Box::pin(databases::delete(request, db)).await,
            Method::POST => Box::pin(docs::write::post(request, db)).await,
            _ => Box::pin(databases::info::get(request, db)).await,
        },
        DbOp::Doc { id, attachment } => Box::pin(docs::answer(request, db, id, attachment)).await,
        DbOp::Rows { source, queries, partition } => {
            Box::pin(views::answer(request, db, source, queries, partition)).await
        }
        DbOp::Find { partition } => Box::pin(find::find(request, db, partition)).await,
        DbOp::Explain { partition } => Box::pin(find::index::explain(request, db, partition)).await,
        DbOp::Index(path) => Box::pin(find::index::index(request, db, path)).await,
        DbOp::PartitionInfo(key) => Box::pin(databases::info::partition(request, db, key)).await,
        DbOp::DesignInfo(design) => Box::pin(databases::info::design(request, db, design)).await,
        DbOp::Function { path, writes, doc } => {
            Box::pin(functions::show_or_update(request, db, path, writes, doc)).await
        }
        DbOp::List { design, parts } => Box::pin(functions::list(request, db, design, &parts)).await,
        // `dispatch` has already followed every rewrite.
        DbOp::Rewrite { .. } => Err(Refusal::not_found("missing")),
        DbOp::PurgedInfos => Box::pin(databases::upkeep::purged_infos(request, db)).await,
        DbOp::BulkDocs => Box::pin(bulk::write::bulk_docs(request, db)).await,
        DbOp::BulkGet => Box::pin(bulk::bulk_get(request, db)).await,
        DbOp::RevsDiff => Box::pin(bulk::by_id(request, db, "/_revs_diff", None)).await,
        DbOp::MissingRevs => Box::pin(bulk::by_id(request, db, "/_missing_revs", Some("missing_revs"))).await,
        DbOp::Changes => Box::pin(changes::answer(request, db)).await,
        DbOp::Purge => Box::pin(databases::upkeep::purge(request, db)).await,
        DbOp::Setting(name) => Box::pin(databases::upkeep::setting(request, db, name)).await,
        DbOp::Upkeep(path) => Box::pin(databases::upkeep::on_every_copy(request, db, path)).await,
        DbOp::EnsureFullCommit => Box::pin(databases::upkeep::ensure_full_commit(request, db)).await,
        DbOp::SyncShards => Box::pin(databases::upkeep::sync_shards(request, db)).await,
        DbOp::Shards(id) => Box::pin(databases::info::shards(request, db, id)).await,
    }
}
