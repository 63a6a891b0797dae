//! Carrying a step's data to its targets, and recording how positions in the old copies map to the new.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::try_join_all;
use sectional_core::{Layout, Map, Range, Refusal, uri};
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::handle::Jobs;
use crate::catalogue::View;
use crate::copy::{Copy, Kin, Marker};
use crate::couch::Fence;
use crate::lineage::{CopyId, Lineage};
use crate::protocol::copy_state::{Condition, Rank};
use crate::protocol::cutover::Step;
use crate::protocol::job::Job;
use crate::repair::designs::design_revs;
use crate::repair::{Depth, Making, finish_fill};
use crate::replicator::compare::is_within;
use crate::replicator::{Filter, Page, Rejected, Replication, digest, waiver};
use crate::{Fault, Position, json};

/// Marks kept for each pair of an old and a new copy. A reader who had not reached the end sees
/// again what lies between two marks: this fraction of the shard, or `FINEST` changes.
const MARKS: usize = 128;
const FINEST: u64 = 16;

pub(super) fn refusal_of(target: &Copy, doc: &Rejected) -> Fault {
    Refusal::new(403, "refused", format!("{} refuses the document {:?}: {}", target.node, doc.id, doc.reason))
        .into()
}

pub(super) fn in_the_way(map: &Map, copy: &Copy) -> Fault {
    let (name, node) = (map.copy_name(&copy.db, copy.range), &copy.node);
    let reason =
        format!("The database {name} on {node} is in the way. Delete it, or pass --seeded to catch it up.");
    Refusal::new(412, "file_exists", reason).into()
}

/// One old copy's share of a target.
struct Stream {
    source: Copy,
    epoch: CopyId,
    range: Range,
    documents: Replication,
    designs: Replication,
    /// How far the design documents have been copied.
    design_seq: Value,
    /// Where earlier lineages land in the source. Batches end there, so that a chain of jobs adds
    /// nothing to what a reader sees again.
    cuts: BTreeSet<u64>,
    /// The target may hold changes from up to here, so no mark can be set before it.
    floor: u64,
    /// Where the source ended when the stream began. Past it batches are large, so that the
    /// target can overtake the writers.
    end: u64,
    batch: u64,
}

struct Target {
    copy: Copy,
    id: CopyId,
    epoch: CopyId,
    streams: Vec<Stream>,
    lineage: Lineage,
}

pub(super) struct Carrier<'a> {
    pace: Pace<'a>,
    step: &'a Step,
    targets: Vec<Target>,
    /// Breaks when the database is deleted or purged, or one of these copies' nodes is away.
    fence: Fence,
}

/// Counts what is copied, and keeps it to the job's rate.
struct Pace<'a> {
    jobs: &'a Jobs,
    job: &'a Job,
    free_at: parking_lot::Mutex<Instant>,
}

impl Pace<'_> {
    async fn spend(&self, count: usize, held: bool) {
        self.jobs.report(&self.job.id, |progress| progress.copied += count as u64);
        let Some(rate) = self.job.limits.rate.filter(|_| !held) else { return };
        let until = {
            let mut free_at = self.free_at.lock();
            *free_at = Instant::now().max(*free_at) + Duration::from_secs_f64(count as f64 / rate as f64);
            *free_at
        };
        sleep_until(until).await;
    }
}

/// A replication as it runs while writes are held: from where it last got to, with no checkpoints.
fn hurried(replication: &Replication, held: bool) -> Replication {
    let mut hurried = replication.clone();
    if held {
        hurried.since = Some(replication.progress.through_seq.lock().clone()).filter(|seq| !seq.is_null());
        hurried.tuning.checkpoint_every = None;
    }
    hurried
}

fn position(seq: &Value) -> u64 {
    Position::of(seq).rough_number()
}

impl<'a> Carrier<'a> {
    /// Creates the targets that are not there yet, and finds where each has got to.
    pub async fn open(
        jobs: &'a Jobs,
        job: &'a Job,
        step: &'a Step,
        view: &View,
    ) -> Result<Carrier<'a>, Fault> {
        let (topology, login) = (jobs.catalogue.nodes.topology(), &jobs.catalogue.nodes.login);
        let (layout, mut sources, mut targets) = (topology.map.layout(&step.db), Vec::new(), Vec::new());
        for shard in &step.from {
            jobs.checker.ready(&topology, &step.db, shard).await?;
            let mut ranked = jobs.repair.states.ranked(topology.copies(&step.db, shard, login)).into_iter();
            let (_, source) = ranked
                .find(|(rank, _)| *rank < Rank::Down)
                .ok_or_else(|| Refusal::unreachable(shard.range))?;
            sources.push((
                jobs.checker.check(&source, Depth::NOW).await?.ids().ok_or_else(Fence::broken)?,
                source,
            ));
        }
        for (range, node) in step.targets() {
            let copy = topology.copy(&step.db, range, &node, login);
            let copy = copy.ok_or_else(|| Refusal::bad_request(format!("{node} has left the map.")))?;
            // A seeded file comes with its source's marker. This id is the same on every try.
            let marker = Marker {
                id: sectional_core::hash(&format!("{} {node} {range}", job.id)),
                filling: true,
                leaving: false,
            };
            let (id, epoch) = match jobs
                .checker
                .make(&copy, layout, Making { marker, unproven: false, seeded: job.limits.seeded })
                .await?
            {
                Condition::Stray(_) => return Err(in_the_way(&topology.map, &copy)),
                condition => condition.ids().ok_or_else(Fence::broken)?,
            };
            targets.push(Target { copy, id, epoch, streams: Vec::new(), lineage: Lineage::default() });
        }
        let old = sources.iter().map(|((_, epoch), source)| (source, *epoch));
        let copies = Vec::from_iter(old.chain(targets.iter().map(|target| (&target.copy, target.epoch))));
        let fence = jobs.checker.fence_in_epochs(view, &copies)?;
        for target in &mut targets {
            fence.around(target.connect(&sources, layout)).await?;
        }
        Ok(Carrier { pace: Pace { jobs, job, free_at: Instant::now().into() }, step, targets, fence })
    }

    /// The copies that are read from.
    pub fn sources(&self) -> Vec<Copy> {
        let streams = self.targets.iter().flat_map(|target| &target.streams);
        BTreeMap::from_iter(streams.map(|stream| (stream.source.range, stream.source.clone())))
            .into_values()
            .collect()
    }

    /// Brings every target up to date, and returns the most changes that one of them needed.
    pub async fn round(&mut self, held: bool) -> Result<usize, Fault> {
        let rounds = self.targets.iter_mut().map(|target| target.round(&self.pace, held));
        Ok(self.fence.around(try_join_all(rounds)).await?.into_iter().max().unwrap_or(0))
    }

    /// To be called after a round was cut off.
    pub async fn recover(&mut self) -> Result<(), Fault> {
        self.fence.around(try_join_all(self.targets.iter_mut().map(Target::raise_floors))).await.map(drop)
    }

    /// Stores the marks, and declares the targets whole.
    pub async fn save_marks(&self) -> Result<(), Fault> {
        let save = async |Target { copy, epoch, lineage, .. }: &Target| {
            let checker = &self.pace.jobs.checker;
            copy.set_lineage(Kin::Ancestors, lineage).await?;
            if !checker
                .check(copy, Depth::Any)
                .await
                .is_ok_and(|found| found.is_whole() && !found.is_unproven())
            {
                finish_fill(checker, copy, *epoch, false).await?;
            }
            Ok(())
        };
        self.fence.around(try_join_all(self.targets.iter().map(save))).await.map(drop)
    }

    /// Keeps the count in front of a `seq` from falling at the switch.
    pub async fn raise_counts(&self) -> Result<(), Fault> {
        let checker = &self.pace.jobs.checker;
        let raise = async |Target { copy, streams, .. }: &Target| {
            let counts = streams.iter().map(|stream| stream.count(checker.states.head_start(&stream.source)));
            checker.raise_count(copy, counts.fold(0, u64::saturating_add), &copy.at.update_seq().await?).await
        };
        self.fence.around(try_join_all(self.targets.iter().map(raise))).await.map(drop)
    }

    /// Copies the `_local` documents, which are not in the feed of changes. It can run beside a round.
    pub fn copy_locals(&self) -> impl Future<Output = Result<(), Fault>> + use<> {
        let mut copies = Vec::new();
        for Target { copy, streams, .. } in &self.targets {
            for stream in streams {
                let (source, target, filter) =
                    (stream.source.clone(), copy.clone(), stream.documents.filter.clone());
                copies
                    .push(async move { source.copy_locals_to(&target, |id| filter.admits(id), true).await });
            }
        }
        self.fence.around(async { try_join_all(copies).await.map(drop) })
    }

    /// Makes sure that each source is still the copy that writes go to first, and lacks none of them,
    /// and that each target agrees with the database's record.
    pub async fn check_copies(&self) -> Result<(), Fault> {
        let (Jobs { catalogue, checker, repair, .. }, db) = (self.pace.jobs, &self.step.db);
        let topology = catalogue.nodes.topology();
        for Target { copy, id, epoch, streams, .. } in &self.targets {
            if checker.check(copy, Depth::Any).await?
                != (Condition::Whole { id: *id, epoch: *epoch, unproven: false })
            {
                return Err(Fence::broken());
            }
            for (source, shard) in streams.iter().filter_map(|stream| {
                Some((&stream.source, topology.map.layout(db).shard(stream.source.range)?))
            }) {
                checker.ready(&topology, db, shard).await?;
                let ranked = repair.states.ranked(topology.copies(db, shard, &catalogue.nodes.login));
                if ranked.first().is_none_or(|(rank, first)| {
                    first.node != source.node || (*rank != Rank::Current && shard.copies.len() > 1)
                }) {
                    return Err(Refusal::unavailable(format!(
                        "The first copy of {} has changed.",
                        source.range
                    ))
                    .into());
                }
            }
        }
        if self.fence.holds() { Ok(()) } else { Err(Fence::broken()) }
    }

    pub async fn build_views(&self) -> Result<(), Fault> {
        self.fence
            .around(try_join_all(self.targets.iter().map(|target| build_views(&target.copy))))
            .await
            .map(drop)
    }
}

impl Stream {
    /// The range's share of what the source counted for, as far as it has been copied.
    fn count(&self, head_start: u64) -> u64 {
        let whole = head_start.saturating_add(position(&self.documents.progress.through_seq.lock()));
        (u128::from(whole) * u128::from(self.range.width())).div_ceil(self.source.range.width().into()) as u64
    }

    /// The changes to design documents that have yet to be copied.
    async fn new_designs(&self) -> Result<Page, Fault> {
        let mut all = Page { changes: Vec::new(), last_seq: self.design_seq.clone(), last: false };
        while !all.last {
            let Page { changes, last_seq, last } = self.designs.page(&all.last_seq, 2000, false).await?;
            all.changes.extend(changes.into_iter().filter(|change| self.designs.filter.admits(&change.id)));
            (all.last_seq, all.last) = (last_seq, last);
        }
        Ok(all)
    }
}

impl Target {
    /// `sources` has one copy of each old shard, with its id and its epoch.
    async fn connect(&mut self, sources: &[((CopyId, CopyId), Copy)], layout: &Layout) -> Result<(), Fault> {
        self.lineage = self.copy.lineage(Kin::Ancestors).await?;
        let (range, fresh) = (self.copy.range, position(&self.copy.at.update_seq().await?) == 0);
        for (ids, source) in sources.iter().filter(|(_, source)| source.range.overlap(range).is_some()) {
            self.add_stream(source.clone(), *ids, layout, fresh).await?;
        }
        Ok(())
    }

    async fn add_stream(
        &mut self,
        source: Copy,
        (id, epoch): (CopyId, CopyId),
        layout: &Layout,
        fresh: bool,
    ) -> Result<(), Fault> {
        let whole = self.copy.range;
        let range = source.range.overlap(whole).unwrap_or(whole);
        let inherited = source.whole_lineage().await?;
        let cuts = inherited.landings(epoch);
        let own = std::mem::take(&mut self.lineage.edges);
        self.lineage
            .adopt(inherited.edges.into_iter().filter(|edge| edge.range.overlap(range).is_some()).chain(own));
        let replication = |design: bool, ranges: Vec<Range>| {
            let name = source.own_prefix.clone() + &digest(&format!("job {id} {} {design}", self.id));
            let filter = Filter {
                ranges: Some(ranges),
                partitioned: layout.partitioned,
                design: Some(design),
                ..Filter::default()
            };
            Replication::internal(source.at.clone(), self.copy.at.clone(), name, filter)
        };
        // A design document that is at home in the target comes only from its old home.
        let below = whole.begin().checked_sub(1).and_then(|end| Range::new(0, end));
        let above = whole.end().checked_add(1).and_then(|begin| Range::new(begin, u32::MAX));
        let (documents, mut designs) = (
            replication(false, vec![range]),
            replication(true, [Some(range), below, above].into_iter().flatten().collect()),
        );
        designs.tuning.checkpoint_every = None;
        // An earlier try may have had another source. Readers of this one have not seen what only that had.
        let own = Filter { design: None, ..documents.filter.clone() };
        let can_mark = fresh || is_within(&self.copy.at, &source.at, own).await?;
        let end = position(&source.at.update_seq().await?);
        let batch = (end / MARKS as u64).clamp(FINEST, 500);
        self.streams.push(Stream {
            source,
            epoch,
            range,
            documents,
            designs,
            design_seq: 0.into(),
            cuts,
            floor: match fresh {
                true => 0,
                false if can_mark => end,
                false => u64::MAX,
            },
            end,
            batch,
        });
        Ok(())
    }

    /// A batch may have been stored in part, so no mark is true before where the sources are now.
    async fn raise_floors(&mut self) -> Result<(), Fault> {
        for stream in &mut self.streams {
            stream.floor = stream.floor.max(position(&stream.source.at.update_seq().await?));
        }
        Ok(())
    }

    /// Design documents are listed first and copied last, so that the first round meets no
    /// validation function.
    async fn round(&mut self, pace: &Pace<'_>, held: bool) -> Result<usize, Fault> {
        loop {
            let designs = try_join_all(self.streams.iter().map(Stream::new_designs)).await?;
            let documents = async {
                let mut count = 0;
                for index in 0..self.streams.len() {
                    count += self.carry_documents(index, pace, held).await?;
                }
                Ok::<_, Fault>(count)
            };
            match documents.await {
                Ok(count) => return self.carry_designs(designs).await.map(|()| count),
                // A function that cannot be waived may have been replaced before the document was written.
                Err(fault) if fault.status() == Some(403) => {
                    let designs = try_join_all(self.streams.iter().map(Stream::new_designs)).await?;
                    if designs.iter().all(|page| page.changes.is_empty()) {
                        return Err(fault);
                    }
                    self.carry_designs(designs).await?;
                    self.raise_floors().await?;
                }
                Err(fault) => return Err(fault),
            }
        }
    }

    async fn carry_designs(&mut self, pages: Vec<Page>) -> Result<(), Fault> {
        for (stream, page) in self.streams.iter_mut().zip(pages) {
            if let Some(doc) = stream.designs.open().await?.copy(&page.changes).await?.first() {
                return Err(refusal_of(&self.copy, doc));
            }
            stream.design_seq = page.last_seq;
        }
        Ok(())
    }

    /// Copies in the source's own order, one batch at a time, with a mark after each.
    async fn carry_documents(&mut self, index: usize, pace: &Pace<'_>, held: bool) -> Result<usize, Fault> {
        let stream = &self.streams[index];
        let documents = hurried(&stream.documents, held);
        let mut session = documents.open().await?.unvalidated();
        let mut count = 0;
        loop {
            let page = stream.documents.page(&session.seq, 500, true).await?;
            let mut rest = &page.changes[..];
            loop {
                let at = rest.first().map_or(0, |change| position(&change.seq));
                let cut = stream.cuts.range(at..).next().copied().unwrap_or(u64::MAX);
                let most = if held || !(stream.floor..=stream.end).contains(&at) {
                    rest.len()
                } else {
                    stream.batch as usize
                };
                let length = rest.iter().take(most).take_while(|change| position(&change.seq) <= cut).count();
                let (batch, later) = rest.split_at(length);
                let rejected = session.copy(batch).await?;
                if let Some(doc) = rejected.first() {
                    return Err(refusal_of(&self.copy, doc));
                }
                let seq =
                    batch.last().filter(|_| !later.is_empty()).map_or(&page.last_seq, |change| &change.seq);
                if let Some(read) = Position::of(seq).number().filter(|read| *read >= stream.floor) {
                    let mark = (read, self.copy.at.update_seq().await?);
                    self.lineage.mark(
                        (stream.epoch, self.epoch, stream.range),
                        mark,
                        MARKS + stream.cuts.len().min(MARKS),
                        false,
                    );
                }
                session.advance(seq.clone(), rejected);
                session.checkpoint_if_due().await?;
                pace.spend(
                    batch.iter().filter(|change| stream.documents.filter.admits(&change.id)).count(),
                    held,
                )
                .await;
                count += batch.len();
                rest = later;
                if rest.is_empty() {
                    break;
                }
            }
            if page.last {
                session.checkpoint().await?;
                return Ok(count);
            }
        }
    }
}

/// Queries every view, which returns when it is up to date.
async fn build_views(copy: &Copy) -> Result<(), Fault> {
    for id in design_revs(copy).await?.keys() {
        let design = copy.at.find(id).await?.unwrap_or_default();
        // A round that was cut off may have left a waiver.
        if json::field(&design, "validate_doc_update").is_some() && copy.at.kind().is_modern() {
            waiver::withdraw(&copy.at, [id]).await?;
        }
        for (name, _) in json::fields(json::field(&design, "views").unwrap_or_default()) {
            let view = format!(
                "{}/_view/{}?limit=1",
                uri::doc_path(id, None),
                uri::encode(&json::text(name).unwrap_or_default())
            );
            for path in [view.clone(), format!("/_partition/any{view}")] {
                // An error status is the view's own, and would be the same on the old copies.
                if copy.at.get(&path).timeout(Duration::from_secs(24 * 3600)).reply().await?.status != 400 {
                    break;
                }
            }
        }
    }
    Ok(())
}
