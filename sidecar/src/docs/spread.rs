//! Taking revisions that one copy has accepted to the others, and counting who has them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use sectional_cluster::client::{Endpoint, Fence};
use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::transfer::{self, Link, Rejected, Revision, Wanted};
use sectional_cluster::{Fault, Pass, Rank, Urgency, json};
use sectional_core::{Phase, Refusal, Shard};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::ancestry::{self, Ancestry};
use crate::batcher::{Batcher, Work};
use crate::memory::{Share, Weight};
use crate::quorum::{Heard, Tally, Waited, write_status};
use crate::reply::{Response, WithHeader};
use crate::request::Caller;

/// How long a write that has its quorum waits for a copy that reads would go to first.
const GRACE: Duration = Duration::from_millis(700);
const NODE_TIMEOUT: Duration = Duration::from_secs(60);
/// Attachments can be gigabytes. A node that stops answering ends the wait sooner.
const ATTACHMENT_DEADLINE: Duration = Duration::from_secs(3600);
/// See `Work::patience`. It is that of a copy which the write's answer does not wait for.
const SPARE_PATIENCE: u32 = 8;
/// Past this many refused revisions of one document, a sync is the quicker way.
const MAX_IN_ORDER: usize = 64;

#[derive(Default)]
pub struct Couriers {
    pub(super) puts: super::together::Together,
    pub(super) reads: super::batched_reads::BatchedReads,
    pub(super) ancestry: Ancestry,
    fetches: Batcher<(String, String, Arc<Share>), Vec<Revision>>,
    stores: Batcher<Revision, Vec<Rejected>>,
}

/// A revision that the first copy has accepted.
#[derive(Clone)]
pub struct Accepted {
    pub id: String,
    pub rev: String,
    /// The revision with its whole history, if that is known without asking for it.
    pub known: Option<Revision>,
}

impl Accepted {
    /// `sent` is the JSON that the client wrote, if it wrote any.
    pub fn new(caller: &Caller, copy: &Copy, id: String, rev: String, sent: Option<&[u8]>) -> Accepted {
        let known = match sent {
            // A node changes what is written to `_users`: it hashes the password.
            Some(sent) if !copy.db.is_system() && json::field(sent, "_attachments").is_none() => {
                as_stored(sent, &id, &rev, |parent| {
                    caller.sidecar.couriers.ancestry.of(&copy.db, &id, parent)
                })
            }
            _ => None,
        };
        Accepted { known, id, rev }
    }
}

/// The revision that a node has made of `sent`, if its whole history can be told.
/// `ancestry` gives that of a parent.
fn as_stored(sent: &[u8], id: &str, rev: &str, ancestry: impl Fn(&str) -> Option<Bytes>) -> Option<Revision> {
    let history = match json::field(sent, "_revisions") {
        Some(history) => {
            let hashes: Vec<_> = json::items(json::field(history, "ids")?).collect();
            let is_whole = rev == format!("{}-{}", hashes.len(), json::text(hashes.first()?)?)
                && json::number_field(history, "start") == Some(hashes.len() as u64);
            Some(is_whole.then(|| history.to_vec())?)
        }
        None if rev.starts_with("1-") => None,
        None => {
            let parent = json::text_field(sent, "_rev")?;
            // A node writes a hash in lower case, however the client did.
            if parent.bytes().any(|byte| byte.is_ascii_uppercase()) {
                return None;
            }
            Some(ancestry::continued(
                rev,
                &parent,
                &ancestry::first_hashes(&parent).or_else(|| ancestry(&parent))?,
            )?)
        }
    };
    let (id, rev) = (json::quote(id), json::quote(rev));
    let fields =
        [("_id", Some(id.as_bytes())), ("_rev", Some(rev.as_bytes())), ("_revisions", history.as_deref())];
    Some(Revision(json::with_fields(sent, &fields).into()))
}

/// How many copies have a write, in the shard where most are missing.
#[derive(Debug, Clone, Copy)]
pub struct Copies {
    pub got: usize,
    pub wanted: usize,
}

impl Copies {
    pub fn worst(all: impl IntoIterator<Item = Copies>) -> Option<Copies> {
        all.into_iter().min_by_key(|copies| copies.got as isize - copies.wanted as isize)
    }

    pub fn is_short(self) -> bool {
        self.got < self.wanted
    }

    /// Gives a successful write's reply its status and its count.
    pub fn stamp(self, caller: &Caller, mut response: Response) -> Response {
        let status = write_status(response.status().as_u16(), self.got, self.wanted);
        *response.status_mut() = hyper::StatusCode::from_u16(status).unwrap_or_default();
        self.report(caller, "write", response)
    }

    pub fn report(self, caller: &Caller, kind: &'static str, response: Response) -> Response {
        if self.is_short() {
            caller.cluster().metrics.missed_quorums.get_or_create(&[("kind", kind)]).inc();
        }
        response.with("x-sectional-copies", format!("{}/{}", self.got.min(self.wanted), self.wanted))
    }
}

/// A write that its first copy has accepted.
pub struct Spread<'a> {
    pub caller: &'a Caller,
    pub pass: &'a Arc<Pass>,
    pub first: &'a Copy,
    pub w: Option<usize>,
}

impl Spread<'_> {
    /// Sends revisions to the other copies of their shard, and design documents to every shard.
    pub async fn revisions(&self, accepted: Vec<Accepted>) -> Result<Copies, Refusal> {
        let cluster = self.caller.cluster();
        // One who signs up cannot read the record back, nor can one who has just changed their password.
        // The first copy has allowed the write, and only what it stored is passed on.
        if self.first.db.as_str() == "_users" && cluster.options.login.is_some() {
            let (mut first, headers) = (self.first.clone(), cluster.login.clone());
            first.at.headers = headers.clone();
            let caller = Caller { headers, ..self.caller.clone() };
            return Box::pin(Spread { caller: &caller, first: &first, ..*self }.send(accepted)).await;
        }
        self.send(accepted).await
    }

    async fn send(&self, mut accepted: Vec<Accepted>) -> Result<Copies, Refusal> {
        let (cluster, mut history) = (self.caller.cluster(), self.pass.history.clone());
        let names: Vec<_> = accepted
            .iter()
            .map(|doc| Accepted { id: doc.id.clone(), rev: doc.rev.clone(), known: None })
            .collect();
        let mut tries = 0;
        loop {
            let copies = self.send_within(&history, accepted).await;
            tries += 1;
            if copies.got >= copies.wanted || history.holds() || tries == 3 {
                return self.finish(copies).await;
            }
            // A purge has come between. What the first copy still has once it is purged may go on.
            (history, accepted) = (cluster.database(&self.first.db).history(), names.clone());
            if !self.pass.life.holds() || cluster.vouch(self.first, history.clone()).await.is_err() {
                return self.finish(copies).await;
            }
        }
    }

    async fn send_within(&self, history: &Fence, accepted: Vec<Accepted>) -> Copies {
        let layout = self.pass.topology.map.layout(&self.first.db);
        let designs: Vec<Accepted> =
            accepted.iter().filter(|doc| doc.id.starts_with("_design/")).cloned().collect();
        let everywhere = !designs.is_empty() || self.first.db.is_system();
        let to_shards = |accepted: Vec<Accepted>, shards: Vec<&Shard>| {
            let slow = accepted.iter().any(|doc| doc.known.is_none());
            let fetched =
                fetch(self.caller.clone(), self.first.clone(), accepted, history.clone()).boxed().shared();
            let (caller, first, peek) = (self.caller.clone(), self.first.clone(), fetched.clone());
            let deliver = move |to: Copy, awaited: bool| {
                let (caller, first, fetched) = (caller.clone(), first.clone(), fetched.clone());
                async move { deliver(&caller, &first, &to, &fetched.await?, awaited).await }.boxed()
            };
            let heavy = move || {
                slow && peek.peek().is_some_and(|docs| {
                    docs.as_ref().is_ok_and(|docs| docs.iter().any(Revision::has_attachments))
                })
            };
            let waits: Vec<_> = shards
                .into_iter()
                .map(|shard| {
                    self.to_shard(shard.clone(), everywhere, history, deliver.clone(), heavy.clone())
                })
                .collect();
            join_all(waits)
        };
        let (own, others): (Vec<&Shard>, Vec<&Shard>) =
            layout.shards.iter().partition(|shard| shard.range == self.first.range);
        let others = if designs.is_empty() { Vec::new() } else { others };
        let (own, others) = tokio::join!(to_shards(accepted, own), to_shards(designs, others));
        Copies::worst(own.into_iter().chain(others)).unwrap_or(Copies { got: 1, wanted: 1 })
    }

    /// Does something to the other copies of the shard that replication would not do.
    pub async fn each_copy(
        &self,
        apply: impl Fn(Copy) -> BoxFuture<'static, Result<(), Fault>>,
    ) -> Result<Copies, Refusal> {
        let layout = self.pass.topology.map.layout(&self.first.db);
        let shard = layout.shards[layout.index_of(self.first.range.begin())].clone();
        self.finish(self.to_shard(shard, true, &self.pass.life, |copy, _| apply(copy), || false).await).await
    }

    async fn finish(&self, worst: Copies) -> Result<Copies, Refusal> {
        self.caller.cluster().touch(&self.first.db, Urgency::WhenQuiet);
        self.caller.cluster().check_in_time(self.pass, self.first).await?;
        Ok(worst)
    }

    /// Starts a delivery to each copy, and returns when enough have ended. The rest go on.
    /// `deliver` is told whether anyone waits for it.
    async fn to_shard(
        &self,
        shard: Shard,
        everywhere: bool,
        fence: &Fence,
        deliver: impl Fn(Copy, bool) -> BoxFuture<'static, Result<(), Fault>>,
        heavy: impl Fn() -> bool,
    ) -> Copies {
        let (cluster, topology) = (self.caller.cluster(), &self.pass.topology);
        let copies = topology.copies(&self.first.db, &shard, &self.caller.headers);
        let ranks: Vec<Rank> = copies.iter().map(|copy| cluster.rank(copy)).collect();
        let at_first = |(copy, rank): (&Copy, &Rank)| match rank {
            _ if copy.node == self.first.node && copy.range == self.first.range => Heard::Yes,
            Rank::Down => Heard::No,
            _ => Heard::Nothing,
        };
        let current: Vec<bool> = ranks.iter().map(|rank| *rank == Rank::Current).collect();
        let heard = copies.iter().zip(&ranks).map(at_first).collect();
        let mut tally = Tally::new(self.w.unwrap_or(topology.map.w.of(copies.len())), heard, &current);
        if everywhere {
            tally.next_in_line.fill(true);
        }
        let mut deliveries = FuturesUnordered::new();
        for (at, copy) in copies.iter().enumerate() {
            match tally.heard[at] {
                Heard::Yes => {}
                Heard::No => cluster.missed(copy),
                Heard::Nothing => {
                    // A job that holds the range waits for every delivery.
                    let delivery =
                        deliver(copy.clone(), tally.next_in_line[at] || shard.phase != Phase::Steady);
                    let (cluster, copy, pass) = (cluster.clone(), copy.clone(), self.pass.clone());
                    let fence = fence.clone();
                    deliveries.push(tokio::spawn(async move {
                        let outcome =
                            async { cluster.vouch(&copy, fence).await?.around(delivery).await }.await;
                        drop(pass);
                        if let Err(fault) = &outcome {
                            tracing::debug!(node = %copy.node, %fault, "a copy missed a write");
                            cluster.missed(&copy);
                        }
                        (at, outcome.is_ok())
                    }));
                }
            }
        }
        let (began, deadline, mut waited) =
            (Instant::now(), self.caller.sidecar.settings.quorum_timeout, Waited::Briefly);
        let mut passed_over = Vec::new();
        while !tally.is_settled(waited) {
            let limit = match waited {
                Waited::Briefly => GRACE.min(deadline),
                _ if heavy() => ATTACHMENT_DEADLINE,
                _ => deadline,
            };
            match timeout_at(began + limit, deliveries.next()).await {
                Ok(Some(Ok((at, true)))) => tally.heard[at] = Heard::Yes,
                Ok(Some(Ok((at, false)))) => {
                    tally.heard[at] = Heard::No;
                    passed_over.push(at);
                }
                Ok(_) => waited = Waited::PastDeadline,
                Err(_) if waited == Waited::Briefly => waited = Waited::PastGrace,
                Err(_) if heavy() && limit < ATTACHMENT_DEADLINE => {}
                Err(_) => waited = Waited::PastDeadline,
            }
        }
        for at in tally.laggards() {
            cluster.missed(&copies[at]);
            passed_over.push(at);
        }
        join_all(
            passed_over
                .iter()
                .filter(|at| current[**at] && !copies[**at].is_down())
                .map(|at| cluster.until_unread(&copies[*at])),
        )
        .await;
        Copies { got: tally.got(), wanted: tally.wanted }
    }
}

/// The accepted revisions with their whole history. With only its parent, a revision would
/// become a false conflict on a copy that lags.
async fn fetch(
    caller: Caller,
    first: Copy,
    accepted: Vec<Accepted>,
    history: Fence,
) -> Result<Arc<Vec<Revision>>, Fault> {
    let (mut docs, mut unknown) = (Vec::new(), BTreeSet::new());
    for Accepted { id, rev, known } in accepted {
        match known {
            Some(known) => docs.push(known),
            None => drop(unknown.insert((id, rev))),
        }
    }
    if !unknown.is_empty() {
        let batch = fetch_batched(&caller, &first, &unknown).await?;
        docs.extend(batch.iter().filter(|doc| unknown.remove(&(doc.id(), doc.rev()))).cloned());
    }
    // What is left has been superseded and compacted away, so its successor stands in for it.
    for (id, rev) in unknown {
        let leaves = first.leaves(&id).await?;
        if !leaves.iter().any(|(leaf, _)| leaf.includes(&rev) || leaf.generation > leaf.hashes.len() as u64) {
            return Err(Fault::Lost("the first copy no longer has the revision".into()));
        }
        docs.extend(leaves.into_iter().map(|(_, doc)| Revision(doc)));
    }
    if let [doc] = &docs[..] {
        remember(&caller, &first, doc, &history);
    }
    Ok(Arc::new(docs))
}

/// Without a record, nothing would tell that the database was purged or created again.
fn remember(caller: &Caller, copy: &Copy, doc: &Revision, history: &Fence) {
    if caller.cluster().database(&copy.db).is_recorded() {
        caller.sidecar.couriers.ancestry.remember(&copy.db, doc, history);
    }
}

/// Whether a document was live at a revision that `copy` has. Its history is known afterwards.
pub(super) async fn was_live(caller: &Caller, copy: &Copy, id: &str, rev: &str) -> Result<bool, Fault> {
    let is_known = || caller.sidecar.couriers.ancestry.of(&copy.db, id, rev).is_some();
    if !is_known() {
        let history = caller.cluster().database(&copy.db).history();
        let batch = fetch_batched(caller, copy, &[(id.into(), rev.into())].into()).await?;
        if let Some(doc) = batch.iter().find(|doc| doc.id() == id && doc.rev() == rev) {
            remember(caller, copy, doc, &history);
        }
    }
    Ok(is_known())
}

/// The revisions of all requests that wait for the copy, with those of `wanted` that it has.
async fn fetch_batched(
    caller: &Caller,
    copy: &Copy,
    wanted: &BTreeSet<(String, String)>,
) -> Result<Arc<Vec<Revision>>, Fault> {
    let run = |source: Endpoint, wanted: Vec<(String, String, Arc<Share>)>| async move {
        // A stub of a stored revision is accepted too, so a small request can name large documents.
        // The largest request of the batch pays. If it cannot, the other copies are left to the sync.
        let payer = wanted.iter().map(|(_, _, share)| share).max_by_key(|share| share.held());
        let wanted = wanted.iter().map(|(id, rev, _)| (id.as_str(), rev.as_str()));
        let (mut fetching, mut all, mut bytes) =
            (transfer::fetch(&source, wanted, NODE_TIMEOUT).await?, Vec::new(), 0);
        while let batch = fetching.next_batch().await?
            && !batch.is_empty()
        {
            bytes += batch.iter().map(|doc| doc.0.len()).sum::<usize>();
            payer.map_or(Ok(()), |payer| payer.cover(bytes * Weight::Edited as usize))?;
            all.extend(batch);
        }
        Ok(all)
    };
    let items = wanted.iter().map(|(id, rev)| (id.clone(), rev.clone(), caller.memory.clone())).collect();
    let work = Work { at: copy.at.clone(), items, bytes: wanted.len() * 4096, patience: 0 };
    Ok(caller.sidecar.couriers.fetches.submit(work, run).await?.0)
}

/// A node validates all revisions of one request against what it had before. So if it refuses a
/// document of which there were several, they are sent again one after another.
async fn store_in_order(target: &Endpoint, docs: Vec<Revision>) -> Result<Vec<Rejected>, Fault> {
    let mut refused = transfer::store(target, &docs, NODE_TIMEOUT).await?;
    for id in BTreeSet::from_iter(refused.iter().map(|doc| doc.id.clone())) {
        let revisions = Vec::from_iter(docs.iter().filter(|doc| doc.id() == id).cloned());
        if (2..=MAX_IN_ORDER).contains(&revisions.len()) {
            refused.retain(|doc| doc.id != id);
            for revision in revisions {
                refused.extend(transfer::store(target, &[revision], NODE_TIMEOUT).await?);
            }
        }
    }
    Ok(refused)
}

async fn deliver(
    caller: &Caller,
    first: &Copy,
    to: &Copy,
    docs: &[Revision],
    awaited: bool,
) -> Result<(), Fault> {
    let connections = Semaphore::new(4);
    let link = Link::between(&first.at, &to.at, &connections);
    let unsent = link.replay(docs.to_vec()).await?;
    let sent = link.to_confirm(&unsent);
    let (heavy, plain): (Vec<_>, Vec<_>) = unsent.into_iter().partition(Revision::has_attachments);
    let mut rejected = Vec::new();
    if !plain.is_empty() {
        let bytes = plain.iter().map(|doc| doc.0.len()).sum();
        // A design document is written out again for every copy of every other shard.
        if to.range != first.range {
            caller.memory.grow(bytes)?;
        }
        let work = Work {
            at: to.at.clone(),
            items: plain,
            bytes,
            patience: if awaited { 0 } else { SPARE_PATIENCE },
        };
        let run = |target: Endpoint, docs: Vec<Revision>| async move { store_in_order(&target, docs).await };
        let (refused, _) = caller.sidecar.couriers.stores.submit(work, run).await?;
        rejected
            .extend(refused.iter().find(|refused| docs.iter().any(|doc| doc.id() == refused.id)).cloned());
    }
    // PouchDB is silent for seconds over a large attachment. The quorum does not wait on that account.
    let [source, target] = [first, to].map(|copy| Endpoint { patient: true, ..copy.at.clone() });
    let patient = Link { source: &source, target: &target, timeout: NODE_TIMEOUT, ..link };
    let wanted: Vec<_> = heavy
        .iter()
        .map(|doc| Wanted { id: doc.id(), rev: doc.rev(), ancestors: doc.parent().into_iter().collect() })
        .collect();
    for outcome in join_all(wanted.iter().map(|wanted| patient.copy_attached(wanted))).await {
        rejected.extend(outcome?);
    }
    rejected.extend(link.dropped(&sent, &rejected).await?);
    rejected.pop().map_or(Ok(()), |doc| Err(Refusal::new(403, doc.error, doc.reason).into()))
}
