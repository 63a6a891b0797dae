//! Reading one document or attachment, from one copy or by a quorum.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::{HeaderMap, Method};
use sectional_cluster::copy::{Copy, Leaf, Leaves};

use sectional_cluster::{Rank, Topology, Urgency, Writes, json};
use sectional_core::{DbName, DocId, Refusal, Shard, uri};
use tokio::time::{Instant, timeout_at};

use super::history;
use super::propagate::Copies;
use crate::fanout::{self, Candidates, batched_reads};
use crate::http::etag;
use crate::http::reply::{self, Answer, WithHeader};
use crate::http::request::{Caller, Query, Request, accepts};
use crate::quorum::{self, Heard, ReadVerdict, Waited};

const HEADERS: [&str; 5] = ["accept", "accept-encoding", "if-none-match", "if-match", "range"];
/// When the first `r` copies have not answered by now, the others are asked too.
const HEDGE: Duration = Duration::from_millis(100);

/// How a document is to be read.
pub struct Wanted {
    pub method: Method,
    pub query: Query,
    pub headers: HeaderMap,
}

pub async fn get(request: &Request, db: DbName, id: DocId, attachment: Option<String>) -> Answer {
    let wanted = Wanted {
        method: request.method.clone(),
        query: request.query.clone(),
        headers: request.pick(&HEADERS),
    };
    read(request, &db, &id, attachment.as_deref(), wanted).await
}

/// The reply to a plain `GET` with these headers, of a document that may have been read with its history.
pub(super) fn whole(headers: &HeaderMap, tag: &str, doc: &[u8]) -> reply::Response {
    let unchanged =
        headers.get("if-none-match").and_then(|listed| etag::if_listed(listed.to_str().ok()?, tag));
    unchanged.unwrap_or_else(|| {
        reply::text(200, json::with_fields(doc, &[("_revisions", None)])).with("etag", tag)
    })
}

/// Reads with the login and the `r` of `request`.
pub async fn read(
    request: &Request,
    db: &DbName,
    id: &DocId,
    attachment: Option<&str>,
    wanted: Wanted,
) -> Answer {
    let Wanted { method, mut query, headers } = wanted;
    let (caller, topology) = (&request.caller, request.cluster().topology());
    let shard = topology.layout(db).home(id);
    let mut copies = Copies { got: 1, wanted: request.r(topology.map.r, shard.copies.len()) };
    let mut candidates = Candidates::of(caller, &topology, db, shard);
    let accept = headers.get("accept").map(|accept| accept.to_str().unwrap_or_default());
    let is_plain = query.0.is_empty()
        && attachment.is_none()
        && method == Method::GET
        && !id.is_local()
        && accept.is_none_or(|accept| !accept.contains("multipart"));
    let whole = |winner: &Leaf, doc: &[u8]| whole(&headers, &json::quote(&winner.rev()), doc);
    let is_worth_batching = |copy: &Copy| copy.is_busy() && batched_reads::suits(copy, id);
    if copies.wanted == 1
        && is_plain
        && accepts(accept, "application/json")
        && candidates.first_current().is_some_and(is_worth_batching)
    {
        let ask = async |copy: Copy| caller.sidecar.docs.reads.leaves(&copy, id).await;
        let (copy, leaves) = candidates.ask(&ask).await?;
        match leaves.iter().max_by_key(|(leaf, _)| leaf) {
            Some((winner, doc)) if winner.live => {
                return Ok(copies.report(caller, "read", whole(winner, doc)));
            }
            // A copy that is not current cannot prove an absence, so the ordinary read below decides.
            _ if caller.cluster().rank(&copy) != Rank::Current => {
                candidates = Candidates::of(caller, &topology, db, shard)
            }
            Some(_) => return Err(Refusal::not_found("deleted")),
            None => return Err(Refusal::not_found("missing")),
        }
    }
    // System databases get no vote. It reads `open_revs`, which CouchDB refuses in `_users`, since that would
    // show a user's document to other users.
    let votes = if copies.wanted > 1 && !topology.map.is_on_every_node(db) {
        vote(caller, &topology, db, shard, id, copies.wanted).await?
    } else {
        Vec::new()
    };
    let lists: Vec<Vec<Leaf>> =
        votes.iter().map(|(_, leaves)| leaves.iter().map(|(leaf, _)| leaf.clone()).collect()).collect();
    let lists: Vec<&[Leaf]> = lists.iter().map(Vec::as_slice).collect();
    copies.got = votes.len().max(1);
    if !quorum::all_agree(&lists) {
        repair(caller, &topology, db, shard, id);
    }
    if let Some(winner) = quorum::winner(&lists) {
        let holds = |(copy, leaves): &(Copy, Leaves)| {
            Some((
                copy.clone(),
                leaves.iter().find(|(leaf, _)| leaf == winner)?.1.clone(),
                leaves.iter().all(|(leaf, _)| leaf <= winner),
            ))
        };
        if let Some((copy, doc, wins_there)) =
            votes.iter().filter_map(holds).min_by_key(|(_, _, wins_there)| !wins_there)
        {
            if is_plain && winner.live {
                return Ok(copies.report(caller, "read", whole(winner, &doc)));
            }
            if !wins_there && query.get("rev").or(query.get("open_revs")).is_none() {
                if !winner.live {
                    return Err(Refusal::not_found("deleted"));
                }
                query = query.with("rev", winner.rev());
            }
            candidates = candidates.prefer(&copy.node);
        }
    }
    let tail = uri::doc_path(id, attachment) + &query.text();
    let ask = |copy: Copy| {
        fanout::send(copy.at.call(method.clone(), &tail, Writes::Nothing).headers(headers.clone()))
    };
    let (copy, mut response) = candidates.ask(&ask).await?;
    let (cluster, n) = (caller.cluster(), shard.copies.len());
    let database = cluster.database(db);
    let is_doubtful = response.status == 404
        && cluster.rank(&copy) != Rank::Current
        && !quorum::absence_is_proven(copies.got, n);
    if is_doubtful && copy.has_own_name() {
        // With no vote, nothing says which of two answers is the newer, so a majority has to give the same.
        let mut lack_it = BTreeSet::from([copy.node]);
        for node in &shard.copies {
            if !quorum::absence_is_proven(lack_it.len(), n) && !lack_it.contains(node) {
                let (other, answer) =
                    Box::pin(Candidates::of(caller, &topology, db, shard).prefer(node).ask(&ask)).await?;
                lack_it.extend((answer.status == 404).then_some(other.node));
            }
        }
        if !quorum::absence_is_proven(lack_it.len(), n) {
            return Err(Refusal::unreachable(shard.range));
        }
    } else if is_doubtful {
        let votes = Box::pin(vote(caller, &topology, db, shard, id, n / 2 + 1)).await?;
        let newest = |(_, leaves): &&(Copy, Leaves)| leaves.iter().map(|(leaf, _)| leaf.generation).max();
        match votes
            .iter()
            .max_by_key(newest)
            .filter(|(other, leaves)| other.node != copy.node && !leaves.is_empty())
        {
            Some((other, _)) => {
                response = Candidates::of(caller, &topology, db, shard).prefer(&other.node).ask(&ask).await?.1
            }
            None if quorum::absence_is_proven(votes.len(), n) => {}
            None => return Err(Refusal::unreachable(shard.range)),
        }
    }
    let is_json =
        !response.headers.get("content-type").is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/"));
    let shows_history = response.status == 200
        && is_json
        && attachment.is_none()
        && method == Method::GET
        && history::is_shown(&query);
    if shows_history && let Some(limit) = database.short_history() {
        let mut whole = response.read().await?;
        caller.memory.grow(2 * whole.body.len())?;
        whole.body = [history::shortened(&whole.body, limit).trim_ascii_end(), b"\n"].concat().into();
        whole.headers.remove("content-length");
        return Ok(copies.report(caller, "read", reply::relay_whole(whole)));
    }
    Ok(copies.report(caller, "read", reply::relay(response)))
}

/// The document's leaves on each copy that answers in time. The list is empty if no copy answers, and the
/// caller's own read then finds out why.
async fn vote(
    caller: &Caller,
    topology: &Topology,
    db: &DbName,
    shard: &Shard,
    id: &str,
    wanted: usize,
) -> Result<Vec<(Copy, Leaves)>, Refusal> {
    let (cluster, reads) = (caller.cluster(), &caller.sidecar.docs.reads);
    let life = &cluster.ready(topology, db, shard).await?.life();
    let mut ranked: Vec<_> = topology
        .copies(db, shard, &caller.headers)
        .into_iter()
        .map(|copy| (cluster.rank(&copy), copy))
        .collect();
    ranked.retain(|(rank, _)| *rank != Rank::Down);
    ranked.sort_by_key(|(rank, _)| *rank);
    let ask = |at: usize| {
        let copy = &ranked[at].1;
        async move {
            (
                at,
                async { cluster.vouch(copy, life.clone()).await?.around(reads.leaves(copy, id)).await }.await,
            )
        }
    };
    let (mut heard, mut votes, mut asked) =
        (vec![Heard::Nothing; ranked.len()], Vec::new(), wanted.min(ranked.len()));
    let mut asking: FuturesUnordered<_> = (0..asked).map(ask).collect();
    let (began, mut waited) = (Instant::now(), Waited::Briefly);
    loop {
        match quorum::read_verdict(&heard, wanted, waited) {
            ReadVerdict::Answer | ReadVerdict::Unreachable => break,
            ReadVerdict::Timeout => {
                caller.cluster().metrics.missed_quorums.get_or_create(&[("kind", "read")]).inc();
                return Err(Refusal::timeout());
            }
            ReadVerdict::Wait => {}
        }
        let limit = if waited == Waited::Briefly { HEDGE } else { caller.sidecar.settings.quorum_timeout };
        match timeout_at(began + limit, asking.next()).await {
            Ok(Some((at, Ok(leaves)))) => {
                heard[at] = Heard::Yes;
                votes.push((at, leaves));
                continue;
            }
            Ok(Some((_, Err(fault)))) if !fault.is_transient() && !fault.is_no_database() => {
                return Err(fault.into());
            }
            Ok(Some((at, Err(_)))) => heard[at] = Heard::No,
            Err(_) if waited == Waited::Briefly => waited = Waited::PastGrace,
            Ok(None) | Err(_) => waited = Waited::PastDeadline,
        }
        asking.extend((std::mem::replace(&mut asked, ranked.len())..ranked.len()).map(ask));
    }
    votes.sort_by_key(|(at, _)| *at);
    Ok(votes.into_iter().map(|(at, leaves)| (ranked[at].1.clone(), leaves)).collect())
}

/// Gives every copy that is up every leaf, in the background. The reader may have no right to
/// write, so this uses the sidecar's login, and only moves what the copies already hold.
fn repair(caller: &Caller, topology: &Topology, db: &DbName, shard: &Shard, id: &DocId) {
    let (cluster, id) = (caller.cluster().clone(), id.clone());
    cluster.metrics.read_repairs.inc();
    let history = cluster.database(db).history();
    let ranked = cluster.ranked(topology, db, shard, &cluster.login).into_iter();
    let copies: Vec<Copy> = ranked.filter(|(rank, _)| *rank < Rank::Down).map(|(_, copy)| copy).collect();
    // A purge does not wait for a proxy that has lost its etcd lease, so a repair by that proxy could bring
    // purged documents back.
    if cluster.require_lease().is_err() {
        return;
    }
    tokio::spawn(async move {
        let Some((first_copy, other_copies)) = copies.split_first() else { return };
        let pairs: Vec<_> = other_copies
            .iter()
            .map(|other_copy| (other_copy, first_copy))
            .chain(other_copies.iter().map(|other_copy| (first_copy, other_copy)))
            .collect();
        for (from, to) in pairs {
            let mend = async {
                match id.is_local() {
                    true => from.copy_local_to(to, &id, false).await.map(|()| true),
                    false => cluster.mend(from, to, &id).await,
                }
            };
            let fenced = async {
                cluster.vouch(to, cluster.vouch(from, history.clone()).await?).await?.around(mend).await
            };
            if fenced.await != Ok(true) {
                cluster.touch(&first_copy.db, Urgency::Now);
            }
        }
    });
}
