//! The one fan-out: asking a copy of one shard, or of each, and going on to the next when it fails.

use futures_util::future::join_all;
use hyper::Method;
use sectional_cluster::client::{self, Call, Endpoint};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Rank, Topology, Urgency, json};
use sectional_core::{DbName, Range, Refusal, Shard};

use crate::docs::spread::Copies;
use crate::request::Caller;

/// The copies of a shard that are still to be tried, and what the others have said.
pub struct Candidates {
    caller: Caller,
    range: Range,
    copies: std::vec::IntoIter<(Rank, Copy)>,
    /// Whether every copy is among the candidates, and all so far said that there is no such database.
    all_absent: bool,
    absent: Vec<(Rank, Copy)>,
    failure: Option<Fault>,
    /// Whether an attempt may have been carried out, though it gave no answer.
    pub in_doubt: bool,
}

impl Candidates {
    pub fn of(caller: &Caller, topology: &Topology, db: &DbName, shard: &Shard) -> Candidates {
        let copies = caller.cluster().ranked(topology, db, shard, &caller.headers);
        let all_absent = copies.len() == shard.copies.len();
        Candidates {
            caller: caller.clone(),
            range: shard.range,
            copies: copies.into_iter(),
            all_absent,
            absent: Vec::new(),
            failure: None,
            in_doubt: false,
        }
    }

    /// Puts one node's copy first, if it is as fit as the best.
    pub fn prefer(mut self, node: &sectional_core::NodeId) -> Candidates {
        self.copies.as_mut_slice().sort_by_key(|(rank, copy)| (*rank, copy.node != *node));
        self
    }

    /// Tries the remaining copies in turn, until one gives an answer that another would repeat.
    pub async fn ask<T, F>(&mut self, mut ask: impl FnMut(Copy) -> F) -> Result<(Copy, T), Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        while let Some((rank, mut copy)) = self.copies.next() {
            if rank == Rank::Down
                && (self.in_doubt || self.absent.iter().any(|(rank, _)| *rank == Rank::Current))
            {
                self.all_absent = false;
                break;
            }
            copy.at.patient = self.copies.as_slice().iter().all(|(_, other)| other.is_down());
            match ask(copy.clone()).await {
                Err(fault) if fault.is_no_database() => self.absent.push((rank, copy)),
                Err(fault) if fault.is_transient() => self.note(fault),
                answer => {
                    // Those that said otherwise have lost the database, or never got it.
                    for (_, blank) in self.absent.drain(..).filter(|_| answer.is_ok()) {
                        self.caller.cluster().missed(&blank);
                        self.caller.cluster().touch(&blank.db, Urgency::Now);
                    }
                    copy.at.patient = false;
                    return Ok((copy, answer?));
                }
            }
        }
        // A copy that may be behind cannot vouch for the absence of a database.
        if self.absent.iter().any(|(rank, _)| *rank == Rank::Current)
            || (self.all_absent && !self.absent.is_empty())
        {
            return Err(Refusal::no_database());
        }
        Err(self.failure.take().map_or(Refusal::unreachable(self.range), Refusal::from))
    }

    /// Whether a write should go to the next copy after all: it missed its quorum, because the copy
    /// that took it was lost before it could be read back. Equal edits get equal revisions, so the
    /// two agree when that copy returns.
    pub async fn starts_over(&mut self, first: &Copy, copies: Option<Copies>) -> bool {
        let short = copies.is_some_and(|copies| copies.got < copies.wanted);
        let others = self.copies.as_slice().iter().any(|(_, other)| !other.is_down());
        let lost =
            short && others && first.at.get("").bytes().await.is_err_and(|fault| fault.status().is_none());
        self.in_doubt |= lost;
        lost
    }

    /// Records a copy's failure, so that it can be reported if no other does better.
    pub fn note(&mut self, fault: Fault) {
        self.all_absent = false;
        self.caller.cluster().metrics.failovers.inc();
        if !matches!(fault, Fault::Unreachable(_)) {
            self.in_doubt = true;
            self.failure = Some(fault);
        }
    }
}

/// One result for each shard, or the error that speaks for all.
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
    // The client's own mistake says more than another shard's outage.
    let errors = results.iter().filter_map(|result| result.as_ref().err());
    match errors.min_by_key(|refusal| refusal.status) {
        Some(refusal) => Err(refusal.clone()),
        None => results.into_iter().collect(),
    }
}

/// Sends a request whose reply is to be passed on. Only what another copy might better is an error.
pub async fn send(call: Call) -> Result<client::Response, Fault> {
    let response = call.send().await?;
    let length = response.headers.get("content-length").and_then(|length| length.to_str().ok()?.parse().ok());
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
        let shards = &topology.map.layout(db).shards;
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

    /// Asks any one node something that all answer alike.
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
        let session = self.ask_any(|root| root.call(Method::GET, "/_session").bytes()).await?;
        Ok(json::field(&session, "userCtx").unwrap_or_default().into())
    }

    /// Has a node say whether the client is a server admin.
    pub async fn require_admin(&self) -> Result<(), Refusal> {
        let user = self.user().await?;
        let roles = json::field(&user, "roles").unwrap_or_default();
        if json::items(roles).any(|role| role == b"\"_admin\"") {
            return Ok(());
        }
        Err(Refusal::new(401, "unauthorized", "You are not a server admin."))
    }

    /// Has a node say whether the database exists, and the client may read it.
    pub async fn require_member(&self, topology: &Topology, db: &DbName) -> Result<(), Refusal> {
        self.ask_shard(topology, db, &topology.map.layout(db).shards[0], |copy| copy.at.get("").bytes())
            .await
            .map(drop)
    }
}

/// The shards that some ids are at home in, each with the positions of its ids. With no ids it
/// is the first shard, so that a node still checks the request.
pub fn group_by_home<'a>(
    topology: &'a Topology,
    db: &DbName,
    ids: &[impl AsRef<str>],
) -> Vec<(&'a Shard, Vec<usize>)> {
    let layout = topology.map.layout(db);
    let mut groups = std::collections::BTreeMap::<usize, Vec<usize>>::new();
    for (at, id) in ids.iter().enumerate() {
        groups.entry(layout.index_of(layout.hash_of(id.as_ref()))).or_default().push(at);
    }
    if ids.is_empty() {
        groups.insert(0, Vec::new());
    }
    groups.into_iter().map(|(index, items)| (&layout.shards[index], items)).collect()
}
