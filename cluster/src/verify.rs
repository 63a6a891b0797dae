//! Comparing every leaf revision of every copy, and finding documents on the wrong shard.

use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::{DbName, Layout, NodeId, Range, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;

use crate::copy::Copy;
use crate::replicator::transfer::{Link, Wanted, copy_document};
use crate::replicator::{Change, Filter, Replication};
use crate::{Cluster, Fault, Rank, Topology};

const MAX_FINDINGS: usize = 1000;
/// How long a write in flight is given to arrive before its absence counts.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub documents: u64,
    pub differences: u64,
    pub repaired: u64,
    /// The first differences.
    pub findings: Vec<Finding>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub range: Range,
    pub node: NodeId,
    pub id: Option<String>,
    pub problem: String,
    pub repaired: bool,
}

impl Report {
    fn add(&mut self, copy: &Copy, id: Option<&str>, problem: String, repaired: bool) {
        self.differences += 1;
        self.repaired += u64::from(repaired);
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(Finding {
                range: copy.range,
                node: copy.node.clone(),
                id: id.map(String::from),
                problem,
                repaired,
            });
        }
    }
}

/// Reads a copy's changes a page at a time, from the start.
struct Pages {
    replication: Replication,
    since: Option<serde_json::Value>,
}

impl Pages {
    fn of(copy: &Copy, filter: Filter) -> Pages {
        Pages {
            replication: Replication::internal(copy.at.clone(), copy.at.clone(), String::new(), filter),
            since: Some(json!(0)),
        }
    }

    async fn next(&mut self) -> Result<Option<Vec<Change>>, Fault> {
        let Some(since) = self.since.take() else { return Ok(None) };
        let mut page = self.replication.page(&since, 1000, false).await?;
        self.since = (!page.last).then_some(page.last_seq);
        page.changes.retain(|change| self.replication.filter.admits(&change.id));
        Ok(Some(page.changes))
    }
}

async fn missing(from: &Copy, to: &Copy, changes: &[Change]) -> Result<Vec<Wanted>, Fault> {
    let leaves = changes.iter().map(|change| (change.id.as_str(), &change.changes[..]));
    let mut lacking = Vec::new();
    for wanted in Link::between(&from.at, &to.at, &Semaphore::new(1)).missing(leaves).await? {
        if to.at.kind().knows_bodiless_revs() || !to.at.has_revision(&wanted.id, &wanted.rev).await? {
            lacking.push(wanted);
        }
    }
    Ok(lacking)
}

/// The first leaf revision of `from` that passes `filter` and that one of `targets` lacks.
pub(crate) async fn first_missing(
    from: &Copy,
    targets: &[Copy],
    filter: Filter,
) -> Result<Option<Wanted>, Fault> {
    let mut pages = Pages::of(from, filter);
    while let Some(changes) = pages.next().await? {
        for to in targets {
            if let Some(wanted) = missing(from, to, &changes).await?.pop() {
                return Ok(Some(wanted));
            }
        }
    }
    Ok(None)
}

impl Cluster {
    /// It trusts no checkpoint, and holds one page of changes at a time.
    pub async fn verify(&self, db: &DbName, repair: bool) -> Result<Report, Fault> {
        let topology = self.topology();
        let layout = topology.map.layout(db);
        let mut report = Report::default();
        let mut shards = self.copies_present(&topology, db, &mut report).await?;
        if repair && report.differences > 0 {
            self.heal(db).await;
            let before = std::mem::take(&mut report).differences;
            shards = self.copies_present(&topology, db, &mut report).await?;
            (report.repaired, report.differences) =
                (before.saturating_sub(report.differences), before.max(report.differences));
        }
        for (index, copies) in shards.iter().enumerate() {
            for (rank, from) in copies.iter().enumerate() {
                let mut pages = Pages::of(from, Filter::default());
                while let Some(changes) = pages.next().await? {
                    let is_design = |change: &Change| change.id.starts_with("_design/");
                    let at_home = |change: &Change| layout.home(&change.id).range == from.range;
                    report.documents +=
                        changes.iter().filter(|change| rank == 0 && at_home(change)).count() as u64;
                    let (own, strays): (Vec<_>, Vec<_>) =
                        changes.into_iter().partition(|change| is_design(change) || at_home(change));
                    for stray in strays {
                        let moved = repair && send_home(layout, &shards, from, &stray).await.is_ok();
                        report.add(
                            from,
                            Some(&stray.id),
                            format!("belongs in {}", layout.home(&stray.id).range),
                            moved,
                        );
                    }
                    for to in copies.iter().filter(|to| to.node != from.node) {
                        compare(from, to, &own, repair, &mut report).await?;
                    }
                    // Around the ring of shards, so that all have every design document if each pair does.
                    if let Some(next) = shards[(index + 1) % shards.len()]
                        .first()
                        .filter(|next| rank == 0 && next.range != from.range)
                    {
                        compare(
                            from,
                            next,
                            &own.into_iter().filter(is_design).collect::<Vec<_>>(),
                            repair,
                            &mut report,
                        )
                        .await?;
                    }
                }
            }
        }
        if report.repaired > 0 {
            self.healer_forget(db);
            self.heal(db).await;
        }
        Ok(report)
    }

    /// The copies of each shard that can be compared. Each of the others is a finding.
    async fn copies_present(
        &self,
        topology: &Topology,
        db: &DbName,
        report: &mut Report,
    ) -> Result<Vec<Vec<Copy>>, Fault> {
        let (mut shards, mut absent) = (Vec::new(), true);
        for shard in &topology.map.layout(db).shards {
            let copies = topology.copies(db, shard, &self.login);
            let seqs = join_all(copies.iter().map(|copy| copy.at.update_seq())).await;
            absent &= seqs.iter().all(|seq| seq.as_ref().is_err_and(Fault::is_no_database));
            let mut present = Vec::new();
            for (copy, seq) in copies.into_iter().zip(seqs) {
                match seq {
                    Ok(_) if self.rank(&copy) == Rank::Barred => {
                        report.add(&copy, None, "is being refilled or updated".into(), false)
                    }
                    Ok(_) => present.push(copy),
                    Err(fault) => report.add(&copy, None, fault.to_string(), false),
                }
            }
            shards.push(present);
        }
        if absent { Err(Refusal::no_database().into()) } else { Ok(shards) }
    }
}

async fn compare(
    from: &Copy,
    to: &Copy,
    changes: &[Change],
    repair: bool,
    report: &mut Report,
) -> Result<(), Fault> {
    if missing(from, to, changes).await?.is_empty() {
        return Ok(());
    }
    tokio::time::sleep(GRACE).await;
    let wanted = missing(from, to, changes).await?;
    let rejected = if repair {
        Link::between(&from.at, &to.at, &Semaphore::new(4)).copy(&wanted).await?.rejected
    } else {
        Vec::new()
    };
    for Wanted { id, rev, .. } in &wanted {
        let refusal = rejected
            .iter()
            .find(|doc| doc.id == *id)
            .map_or(String::new(), |doc| format!(", and refuses it: {}", doc.reason));
        report.add(
            to,
            Some(id),
            format!("lacks revision {rev}, which {} has{refusal}", from.node),
            repair && refusal.is_empty(),
        );
    }
    Ok(())
}

/// Copies a stray document to its own shard, and then purges it where it was.
async fn send_home(layout: &Layout, shards: &[Vec<Copy>], from: &Copy, stray: &Change) -> Result<(), Fault> {
    let home = layout.index_of(layout.hash_of(&stray.id));
    if shards[home].is_empty() {
        return Err(Refusal::unreachable(layout.shards[home].range).into());
    }
    for to in &shards[home] {
        if let Some(doc) = copy_document(&from.at, &to.at, &stray.id).await?.rejected.pop() {
            return Err(Refusal::new(403, doc.error, doc.reason).into());
        }
    }
    from.at.post("/_purge", json!({ &stray.id: stray.changes }).to_string()).bytes().await.map(drop)
}
