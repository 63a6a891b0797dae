//! Taking revisions that one copy has accepted to the others, and counting who has them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use sectional_cluster::client::{Endpoint, Fence};
use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::transfer::{self, Link, Rejected, Revision, Wanted};
use sectional_cluster::replicator::waiver;
use sectional_cluster::{Fault, Pass, Rank, Urgency};
use sectional_core::{Phase, Refusal, Shard};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::accepted::{Accepted, NODE_TIMEOUT, fetch};
use crate::fanout::batcher::Work;
use crate::http::reply::{Response, WithHeader};
use crate::http::request::Caller;
use crate::quorum::{Heard, Tally, Waited, write_status};
use crate::shared::rules::may_deliver_as_ours;

/// How long a write that has its quorum waits for a copy that reads would go to first.
const GRACE: Duration = Duration::from_millis(700);
/// How long a write waits for its attachments to be copied, which can be gigabytes. A node that stops
/// answering ends the wait sooner.
const ATTACHMENT_DEADLINE: Duration = Duration::from_secs(3600);
/// The `Work::linger` of a delivery that the write's reply does not wait for.
const SPARE_LINGER: u32 = 8;
/// That of a delivery which many users share, to a busy node.
const CROWD_LINGER: u32 = 2;
/// Past this many refused revisions of one document, a sync is the quicker way.
const MAX_IN_ORDER: usize = 64;
/// A write of more revisions is a batch by itself, and gains nothing by sharing a request with other users'.
const MAX_SHARED: usize = 16;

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
pub struct Propagation<'a> {
    pub caller: &'a Caller,
    pub pass: &'a Arc<Pass>,
    pub first: &'a Copy,
    pub w: Option<usize>,
}

impl Propagation<'_> {
    /// Sends revisions to the other copies of their shard, and design documents to every shard.
    pub async fn revisions(&self, accepted: Vec<Accepted>) -> Result<Copies, Refusal> {
        let cluster = self.caller.cluster();
        // `_users` is propagated with the sidecar's login, since a client that has just signed up or changed
        // its password cannot read its document back. This is safe: the first copy has allowed the write, and
        // only what it stored is passed on.
        let are_ordinary =
            accepted.len() <= MAX_SHARED && accepted.iter().all(|doc| !doc.id.starts_with('_'));
        let has_others = self.pass.topology.layout(&self.first.db).n() > 1;
        if (self.first.may_hold_users() && cluster.options.login.is_some())
            || (are_ordinary
                && has_others
                && Box::pin(may_deliver_as_ours(&self.caller.sidecar, self.first)).await)
        {
            let (mut first, headers) = (self.first.clone(), cluster.login.clone());
            first.at.headers = headers.clone();
            let caller = Caller { headers, ..self.caller.clone() };
            return Box::pin(Propagation { caller: &caller, first: &first, ..*self }.send(accepted)).await;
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
            // A purge has broken the fence. The revisions are read again once the first copy is purged, and
            // only those that it still has are sent on.
            (history, accepted) = (cluster.database(&self.first.db).history(), names.clone());
            if !self.pass.life.holds() || cluster.vouch(self.first, history.clone()).await.is_err() {
                return self.finish(copies).await;
            }
        }
    }

    async fn send_within(&self, history: &Fence, accepted: Vec<Accepted>) -> Copies {
        let layout = self.pass.topology.layout(&self.first.db);
        let designs: Vec<Accepted> =
            accepted.iter().filter(|doc| doc.id.starts_with("_design/")).cloned().collect();
        let everywhere = !designs.is_empty() || self.first.has_own_name();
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

    /// Runs `apply` on the shard's other copies, for a change that replication would not carry.
    pub async fn each_copy(
        &self,
        apply: impl Fn(Copy) -> BoxFuture<'static, Result<(), Fault>>,
    ) -> Result<Copies, Refusal> {
        let layout = self.pass.topology.layout(&self.first.db);
        let shard = layout.shards[layout.index_of(self.first.range.begin())].clone();
        self.finish(self.to_shard(shard, true, &self.pass.life, |copy, _| apply(copy), || false).await).await
    }

    async fn finish(&self, worst: Copies) -> Result<Copies, Refusal> {
        self.caller.cluster().touch(&self.first.db, Urgency::WhenQuiet);
        self.caller.cluster().check_in_time(self.pass, self.first).await?;
        Ok(worst)
    }

    /// Starts a delivery to each copy, and returns when enough have ended. The rest go on in the background.
    /// The second argument of `deliver` says whether anyone waits for that delivery.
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
        let is_read = |(copy, rank): (&Copy, &Rank)| *rank == Rank::Current && !cluster.is_passed_over(copy);
        let current: Vec<bool> = copies.iter().zip(&ranks).map(is_read).collect();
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
                    // While a job works on the shard, every delivery counts as awaited, since the job waits
                    // for them all when it holds the range.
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
        if passed_over.iter().any(|at| ranks[*at] == Rank::Current && !copies[*at].is_down()) {
            cluster.until_unread().await;
        }
        if let Some(until) = copies.iter().filter_map(|copy| copy.health()?.is_read_until()).max() {
            tokio::time::sleep_until(until).await;
        }
        Copies { got: tally.got(), wanted: tally.wanted }
    }
}

/// Stores revisions on a copy. A node validates all revisions of one request against what it had before. So
/// if it refuses a document that had several in the request, they are sent again one after another.
async fn store_in_order(target: &Endpoint, docs: Vec<Revision>) -> Result<Vec<Rejected>, Fault> {
    let mut refused = transfer::deliver(target, &docs, NODE_TIMEOUT).await?;
    for id in BTreeSet::from_iter(refused.iter().map(|doc| doc.id.clone())) {
        let revisions = Vec::from_iter(docs.iter().filter(|doc| doc.id() == id).cloned());
        if (2..=MAX_IN_ORDER).contains(&revisions.len()) {
            refused.retain(|doc| doc.id != id);
            for revision in revisions {
                refused.extend(transfer::deliver(target, &[revision], NODE_TIMEOUT).await?);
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
        // Many users' writes leave their first copy one by one, and only a wait gathers them.
        let is_crowded = Arc::ptr_eq(&to.at.headers, &caller.cluster().login) && to.is_busy();
        let linger = if awaited { u32::from(is_crowded) * CROWD_LINGER } else { SPARE_LINGER };
        let work = Work { at: to.at.clone(), items: plain, bytes, linger };
        let run = |target: Endpoint, docs: Vec<Revision>| async move { store_in_order(&target, docs).await };
        let (refused, _) = caller.sidecar.docs.stores.submit(work, run).await?;
        rejected
            .extend(refused.iter().filter(|refused| docs.iter().any(|doc| doc.id() == refused.id)).cloned());
    }
    // PouchDB is silent for seconds over a large attachment and may seem down, so these calls are patient.
    // The quorum's own deadlines, in `to_shard`, still apply.
    let [source, target] = [first, to].map(|copy| Endpoint { patient: true, ..copy.at.clone() });
    let patient = Link { source: &source, target: &target, timeout: NODE_TIMEOUT, ..link };
    let as_wanted = |doc: &Revision| Wanted {
        id: doc.id(),
        rev: doc.rev(),
        ancestors: doc.parent().into_iter().collect(),
    };
    let wanted = Vec::from_iter(heavy.iter().map(as_wanted));
    for outcome in join_all(wanted.iter().map(|wanted| patient.copy_attached(wanted))).await {
        rejected.extend(outcome?);
    }
    rejected.extend(link.dropped(&sent, &rejected).await?);
    // The first copy has judged the write. This one compares it with another revision, such as the deletion
    // that a new document follows on, and has no say.
    if !rejected.is_empty() && rejected.iter().all(waiver::can_mend) {
        let ids = BTreeSet::from_iter(rejected.into_iter().map(|doc| doc.id));
        let wanted = Vec::from_iter(docs.iter().filter(|doc| ids.contains(&doc.id())).map(as_wanted));
        rejected = Box::pin(caller.cluster().overrule(first, to, &wanted)).await?;
    }
    rejected.pop().map_or(Ok(()), |doc| Err(Refusal::new(403, doc.error, doc.reason).into()))
}
