//! The one fan-out: asking a copy of one shard, or of each, and going on to the next when it fails.

pub mod batched_reads;
pub mod batcher;
pub mod logins;
pub mod shard_cache;

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream;
use sectional_cluster::client::{self, Call, Chunks, Endpoint, Fence, RowReader};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Rank, Topology, json};
use sectional_core::{DbName, Range, Refusal, Shard};
use tokio::time::Instant;

use crate::fanout::shard_cache::{Entry, Question};
use crate::hedge::Hedge;
use crate::http::limits::STALL;
use crate::http::request::Caller;

/// The copies of a shard that are still to be tried, and what the others have said.
pub struct Candidates {
    caller: Caller,
    db: DbName,
    shard: Shard,
    /// The copies not yet tried, in the map's order, except that `prefer` puts one first.
    left: Vec<Copy>,
    /// The ranks of the copies that said that there is no such database.
    absent: Vec<Rank>,
    failure: Option<Fault>,
    /// When to ask a second copy. Only the first attempt is hedged.
    hedge: Hedge,
    /// Whether an attempt may have been carried out, though it gave no answer.
    pub in_doubt: bool,
}

/// The sort key by which copies are tried: current, behind, barred, down. A barred copy may merely be
/// unchecked, so it is worth a try, and is checked before anything is sent to it.
fn order_of(rank: Rank) -> (bool, Rank) {
    (rank == Rank::Down, rank)
}

impl Candidates {
    pub fn of(caller: &Caller, topology: &Topology, db: &DbName, shard: &Shard) -> Candidates {
        let left = topology.copies(db, shard, &caller.headers);
        let (caller, db, shard) = (caller.clone(), db.clone(), shard.clone());
        // A hedged read must see every acknowledged write. The next copy has those only if writes wait for
        // more than one copy.
        let hedge = if topology.map.w.of(shard.copies.len()) > 1 && !topology.map.is_on_every_node(&db) {
            caller.hedge
        } else {
            Hedge::Never
        };
        Candidates { caller, db, shard, left, absent: Vec::new(), failure: None, hedge, in_doubt: false }
    }

    /// Puts one node's copy first, if it is as fit as the best.
    pub fn prefer(mut self, node: &sectional_core::NodeId) -> Candidates {
        self.left.sort_by_key(|copy| copy.node != *node);
        self.hedge = Hedge::Never;
        self
    }

    /// Puts one node's copy last among those that are as fit.
    pub fn defer(mut self, node: &sectional_core::NodeId) -> Candidates {
        self.left.sort_by_key(|copy| copy.node == *node);
        self
    }

    /// The copy that is asked first, unless none is current.
    pub fn first_current(&self) -> Option<&Copy> {
        self.left.iter().find(|copy| self.caller.cluster().rank(copy) == Rank::Current)
    }

    fn next(&mut self) -> Option<(Rank, Copy)> {
        let cluster = self.caller.cluster();
        let ranks = self.left.iter().map(|copy| cluster.rank(copy)).enumerate();
        let (at, rank) = ranks.min_by_key(|(_, rank)| order_of(*rank))?;
        let mut copy = self.left.remove(at);
        copy.at.patient = self.left.iter().all(Copy::is_down);
        (rank != Rank::Down || !(self.in_doubt || self.absent.contains(&Rank::Current)))
            .then_some((rank, copy))
    }

    /// Tries the remaining copies in turn, until one gives an answer that another would repeat.
    pub async fn ask<T, F>(&mut self, mut ask: impl FnMut(Copy) -> F) -> Result<(Copy, T), Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let cluster = self.caller.cluster().clone();
        let topology = cluster.topology();
        let (database, mut second_chances) = (cluster.ready(&topology, &self.db, &self.shard).await?, 2);
        // The database may have been created again, or got its record, since the copies were named.
        let suffix = topology.suffix(&self.db);
        for copy in self.left.iter_mut().filter(|copy| copy.suffix != suffix) {
            *copy = topology.copy(&self.db, copy.range, &copy.node, &copy.at.headers).unwrap_or(copy.clone());
        }
        drop(topology);
        while let Some((rank, mut copy)) = self.next() {
            let Ok(fence) = cluster.vouch(&copy, database.life()).await else { continue };
            let mut asking = pin!(fence.around(ask(copy.clone())));
            let (hedge, began) = (std::mem::take(&mut self.hedge), Instant::now());
            let early = tokio::select! {
                biased;
                outcome = &mut asking => Some(outcome),
                () = hedge.is_due(&copy), if rank == Rank::Current => None,
            };
            if let (Hedge::WhenSlow, Some(health)) = (hedge, copy.health()) {
                health.read_pace.note(began.elapsed().as_millis() as u64);
            }
            let outcome = match early {
                Some(outcome) => outcome,
                None => tokio::select! {
                    biased;
                    outcome = &mut asking => outcome,
                    Some(answer) = Box::pin(self.ask_second(&copy, database.life(), &mut ask)) => return answer,
                },
            };
            match outcome {
                Err(fault) if fault.is_no_database() => {
                    self.absent.push(rank);
                    Box::pin(cluster.lost(&copy)).await;
                }
                // The fence broke before anything was sent. The copy is checked again, and then retried.
                Err(Fault::Unreachable(_)) if !fence.holds() && !copy.is_down() && second_chances > 0 => {
                    second_chances -= 1;
                    self.left.insert(0, copy);
                }
                Err(fault) if fault.is_transient() => self.note(fault),
                answer => {
                    copy.at.patient = false;
                    return Ok((copy, answer?));
                }
            }
        }
        if !database.life().holds() {
            return Err(Refusal::no_database());
        }
        Err(self.failure.take().map_or(Refusal::unreachable(self.shard.range), Refusal::from))
    }

    /// Asks the next current copy while the `slow` one is still at work. If the second copy answers, `slow`
    /// takes its place among the copies left. `None` means that there is no second copy, or that it failed.
    async fn ask_second<T, F>(
        &mut self,
        slow: &Copy,
        life: Fence,
        ask: &mut impl FnMut(Copy) -> F,
    ) -> Option<Result<(Copy, T), Refusal>>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let cluster = self.caller.cluster();
        // A later copy may be current, and yet lack a write that did not wait for it.
        let in_line = &self.shard.copies[..cluster.topology().map.w.of(self.shard.copies.len())];
        let may_answer = |copy: &Copy| in_line.contains(&copy.node) && cluster.rank(copy) == Rank::Current;
        let at = self.left.iter().position(may_answer)?;
        cluster.metrics.hedged_reads.inc();
        match cluster.vouch(&self.left[at], life).await.ok()?.around(ask(self.left[at].clone())).await {
            Err(fault) if fault.is_transient() || fault.is_no_database() => None,
            answer => {
                let second = std::mem::replace(&mut self.left[at], slow.clone());
                Some(answer.map(|answer| (second, answer)).map_err(Refusal::from))
            }
        }
    }

    /// Whether a write should be repeated on the next copy: it is `short` of its quorum, and `first`, which
    /// accepted it, was lost before the revision could be read back. Equal edits get equal revisions, so the
    /// two copies agree when `first` returns.
    pub async fn starts_over(&mut self, first: &Copy, short: bool) -> bool {
        let others = !self.left.iter().all(Copy::is_down);
        let lost =
            short && others && first.at.get("").bytes().await.is_err_and(|fault| fault.status().is_none());
        self.in_doubt |= lost;
        lost
    }

    /// Records a copy's failure, so that it can be reported if no other does better.
    pub fn note(&mut self, fault: Fault) {
        self.caller.cluster().metrics.failovers.inc();
        if !matches!(fault, Fault::Unreachable(_)) {
            self.in_doubt = true;
            self.failure = Some(fault);
        }
    }
}

/// Every shard's result, or else the one error that the client gets.
pub fn gather<T>(
    shards: impl IntoIterator<Item = Range>,
    results: Vec<Result<T, Refusal>>,
) -> Result<Vec<T>, Refusal> {
    let absent = |result: &Result<T, Refusal>| {
        result.as_ref().is_err_and(|refusal| *refusal == Refusal::no_database())
    };
    // A database with a shard missing is damaged, or half created. It is not absent.
    if results.iter().any(Result::is_ok)
        && let Some((range, _)) = shards.into_iter().zip(&results).find(|(_, result)| absent(result))
    {
        return Err(Refusal::unreachable(range));
    }
    // The lowest status wins, since the client's own mistake says more than another shard's outage.
    let errors = results.iter().filter_map(|result| result.as_ref().err());
    match errors.min_by_key(|refusal| refusal.status) {
        Some(refusal) => Err(refusal.clone()),
        None => results.into_iter().collect(),
    }
}

/// Prepares a call to `copy` whose reply cannot be resumed in another. If its start stalls or breaks off, the
/// next copy is asked in its place.
pub fn with_failover(call: Call, copy: &Copy) -> Call {
    if copy.at.patient { call } else { call.read_ahead(STALL) }
}

/// Sends a request whose reply is to be passed on. A reply becomes an error only if another copy might do
/// better: a server error, or a missing database.
pub async fn send(call: Call) -> Result<client::Response, Fault> {
    let response = call.send().await?;
    let length = client::content_length(&response.headers).map(|length| length as i64);
    match response.status.as_u16() {
        404 if length.is_some_and(|length| sectional_core::route::NO_DATABASE_LENGTHS.contains(&length)) => {
            Err(Refusal::no_database().into())
        }
        500 | 502..=504 => Err(response.read().await?.refusal().into()),
        _ => Ok(response),
    }
}

impl Caller {
    pub async fn ask_shard<T, F>(
        &self,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
        ask: impl FnMut(Copy) -> F,
    ) -> Result<(Copy, T), Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        Candidates::of(self, topology, db, shard).ask(ask).await
    }

    /// Any shard with a copy that is up. Every shard has the same `_security`, so the outage of an unrelated one need
    /// not fail a request.
    pub fn shard_that_is_up<'a>(&self, topology: &'a Topology, db: &DbName) -> &'a Shard {
        let shards = &topology.layout(db).shards;
        let is_up =
            |shard: &&Shard| topology.copies(db, shard, &self.headers).iter().any(|copy| !copy.is_down());
        shards.iter().find(is_up).unwrap_or(&shards[0])
    }

    /// Asks one copy of every shard, all at once.
    pub async fn ask_all<T, F>(
        &self,
        topology: &Topology,
        db: &DbName,
        ask: impl Fn(Copy) -> F,
    ) -> Result<Vec<(Copy, T)>, Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let shards = &topology.layout(db).shards;
        let results = join_all(shards.iter().map(|shard| self.ask_shard(topology, db, shard, &ask))).await;
        gather(shards.iter().map(|shard| shard.range), results)
    }

    /// Groups items by the shard of their id, and asks each of those shards once.
    /// `ask` is given the positions of its items.
    pub async fn ask_homes<T, F>(
        &self,
        topology: &Topology,
        db: &DbName,
        ids: &[impl AsRef<str>],
        ask: impl Fn(Copy, Vec<usize>) -> F,
    ) -> Result<Vec<(Vec<usize>, T)>, Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let groups = group_by_home(topology, db, ids);
        let asks = groups
            .iter()
            .map(|(shard, items)| self.ask_shard(topology, db, shard, |copy| ask(copy, items.clone())));
        let answers = gather(groups.iter().map(|(shard, _)| shard.range), join_all(asks).await)?;
        Ok(groups.into_iter().zip(answers).map(|((_, items), (_, answer))| (items, answer)).collect())
    }

    /// The cached answer to a question. On a miss, the error has the entry in which to store the node's
    /// answer, if that may be cached.
    fn look_up(&self, question: &Question) -> Result<Bytes, Option<Entry>> {
        let (token, cluster) = (self.token.filter(|_| self.is_query).ok_or(None)?, self.cluster());
        let entry = self.sidecar.shard_cache.entry(&cluster.generations, token, question).ok_or(None)?;
        let body = entry.get().ok_or(Some(entry))?;
        cluster.metrics.shard_cache_hits.inc();
        Ok(body)
    }

    /// A copy's answer from the shards' cache, or else from `ask`.
    pub async fn cached(
        &self,
        question: Question<'_>,
        ask: impl Future<Output = Result<Bytes, Fault>>,
    ) -> Result<Bytes, Fault> {
        match self.look_up(&question) {
            Ok(body) => Ok(body),
            Err(entry) => ask.await.inspect(|body| entry.into_iter().for_each(|entry| entry.store(body))),
        }
    }

    /// As `cached`, for rows that are read as they come.
    pub async fn cached_rows(
        &self,
        question: Question<'_>,
        ask: impl Future<Output = Result<Chunks, Fault>>,
    ) -> Result<RowReader, Fault> {
        RowReader::open(match self.look_up(&question) {
            Ok(body) => Box::pin(stream::iter([Ok(body)])),
            Err(Some(entry)) => entry.store_when_read(ask.await?),
            Err(None) => ask.await?,
        })
        .await
    }

    /// Asks the nodes in turn until one answers. It is for questions that every node answers alike.
    pub async fn ask_any<T, F>(&self, ask: impl Fn(Endpoint) -> F) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let roots = self.cluster().topology().roots(&self.headers);
        let last = roots.first().map(|(_, root)| Endpoint { patient: true, ..root.clone() });
        let mut failure = Refusal::unavailable("No node is reachable.");
        for root in roots.into_iter().map(|(_, root)| root).chain(last) {
            match ask(root).await {
                Err(Fault::Refused(refusal)) if refusal.status == 500 => failure = refusal,
                Err(fault) if fault.is_transient() => {}
                answer => return Ok(answer?),
            }
        }
        Err(failure)
    }

    /// The client's `userCtx`, as a node sees it.
    pub async fn user(&self) -> Result<Vec<u8>, Refusal> {
        let session = self.ask_any(|root| root.get("/_session").bytes()).await?;
        Ok(json::field(&session, "userCtx").unwrap_or_default().into())
    }

    /// The refusal for a database that does not exist. As on a node, a bad login is refused first.
    pub async fn no_database(&self) -> Refusal {
        self.user()
            .await
            .err()
            .filter(|refusal| matches!(refusal.status, 401 | 403))
            .unwrap_or_else(Refusal::no_database)
    }

    /// The client's name, and whether it is a server admin.
    async fn identity(&self) -> Result<(Option<String>, bool), Refusal> {
        let user = self.user().await?;
        let mut roles = json::items(json::field(&user, "roles").unwrap_or_default());
        Ok((json::text_field(&user, "name").map(String::from), roles.any(|role| role == b"\"_admin\"")))
    }

    /// Has a node say whether the client is a server admin.
    pub async fn require_admin(&self) -> Result<(), Refusal> {
        match self.identity().await? {
            (_, true) => Ok(()),
            (_, false) => Err(Refusal::new(401, "unauthorized", "You are not a server admin.")),
        }
    }

    /// As `identity`, for a client that must have logged in.
    pub async fn require_user(&self) -> Result<(Option<String>, bool), Refusal> {
        match self.identity().await? {
            (None, false) => Err(Refusal::new(401, "unauthorized", "You are not an authenticated user")),
            identity => Ok(identity),
        }
    }

    /// Has a node say whether the database exists, and the client may read it.
    pub async fn require_member(&self, topology: &Topology, db: &DbName) -> Result<(), Refusal> {
        self.ask_shard(topology, db, &topology.layout(db).shards[0], |copy| copy.at.get("").bytes())
            .await
            .map(drop)
    }
}

/// Groups the positions of ids by their home shard. With no ids it returns the first shard, so that a node
/// still checks the request.
pub fn group_by_home<'a>(
    topology: &'a Topology,
    db: &DbName,
    ids: &[impl AsRef<str>],
) -> Vec<(&'a Shard, Vec<usize>)> {
    let layout = topology.layout(db);
    let mut groups = std::collections::BTreeMap::<usize, Vec<usize>>::new();
    for (at, id) in ids.iter().enumerate() {
        groups.entry(layout.index_of(layout.hash_of(id.as_ref()))).or_default().push(at);
    }
    if ids.is_empty() {
        groups.insert(0, Vec::new());
    }
    groups.into_iter().map(|(index, items)| (&layout.shards[index], items)).collect()
}
