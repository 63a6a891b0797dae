//! Comparing every leaf revision of every copy, and finding documents on the wrong shard.

use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::{DbName, Layout, NodeId, Range, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Fault;
use crate::copies::repair::{Checker, Depth, Lane, Repair};
use crate::nodes::copy::Copy;
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::Condition;
use crate::record::catalogue::Need;
use crate::replicator::compare::{Pages, missing};
use crate::replicator::transfer::{Wanted, copy_document};
use crate::replicator::{Change, Filter};

const MAX_FINDINGS: usize = 1000;
/// How long a write in flight is given to arrive before its absence counts.
const GRACE: Duration = Duration::from_millis(500);

/// What the verification of one database found.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// How many documents were read, deleted ones included, each counted once.
    pub documents: u64,
    /// How many differences were found, repaired ones included.
    pub differences: u64,
    /// How many of the differences were repaired.
    pub repaired: u64,
    /// The first differences, up to 1,000.
    pub findings: Vec<Finding>,
}

/// One difference: a copy that cannot be compared, a revision that it lacks, or a document on the
/// wrong shard.
#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    /// The range of the copy that has the problem.
    pub range: Range,
    /// The node of the copy that has the problem.
    pub node: NodeId,
    /// The document's id, or `None` if the problem is with the whole copy.
    pub id: Option<String>,
    /// What is wrong, in words for operators.
    pub problem: String,
    /// Whether the problem was repaired.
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

/// Compares all copies of a database, and with `repair` mends the differences. It trusts no
/// checkpoint, and holds one page of changes at a time.
pub(crate) async fn verify(repairs: &Repair, db: &DbName, repair: bool) -> Result<Report, Fault> {
    let _loaded = repairs.catalogue.load(db, Need::Upkeep).await.map_err(Refusal::from)?;
    let topology = repairs.catalogue.nodes.topology();
    let layout = topology.layout(db);
    let view = repairs.checker.require_record(&topology, db, &layout.shards[0]).await?;
    let mut report = Report::default();
    let mut shards = copies_present(repairs, &topology, db, &mut report).await;
    if repair && report.differences > 0 {
        repairs.heal(db).await;
        let before = std::mem::take(&mut report).differences;
        shards = copies_present(repairs, &topology, db, &mut report).await;
        (report.repaired, report.differences) =
            (before.saturating_sub(report.differences), before.max(report.differences));
    }
    let fence = repairs.checker.fence(&view, shards.iter().flatten())?;
    for (index, copies) in shards.iter().enumerate() {
        for rank in 0..copies.len() {
            fence
                .around(verify_copy(
                    layout,
                    &shards,
                    (index, rank),
                    repair.then_some(&repairs.checker),
                    &mut report,
                ))
                .await?;
        }
    }
    if report.repaired > 0 {
        repairs.memory.forget(db);
        repairs.heal(db).await;
    }
    Ok(report)
}

/// Checks that the other copies of a shard have each leaf revision of one copy, and that its
/// documents are on the right shard. With a checker in `repair`, it also mends what it finds.
async fn verify_copy(
    layout: &Layout,
    shards: &[Vec<Copy>],
    (index, rank): (usize, usize),
    repair: Option<&Checker>,
    report: &mut Report,
) -> Result<(), Fault> {
    let from = &shards[index][rank];
    let mut pages = Pages::of(from.at.clone(), Filter::default());
    while let Some(changes) = pages.next().await? {
        let is_design = |change: &Change| change.id.starts_with("_design/");
        let at_home = |change: &Change| layout.home(&change.id).range == from.range;
        report.documents += changes.iter().filter(|change| rank == 0 && at_home(change)).count() as u64;
        let (own, strays): (Vec<_>, Vec<_>) =
            changes.into_iter().partition(|change| is_design(change) || at_home(change));
        for stray in strays {
            let moved = repair.is_some() && send_home(layout, shards, from, &stray).await.is_ok();
            report.add(from, Some(&stray.id), format!("belongs in {}", layout.home(&stray.id).range), moved);
        }
        for to in shards[index].iter().filter(|to| to.node != from.node) {
            compare(from, to, &own, repair, report).await?;
        }
        // Each shard's design documents are looked for on the next shard, in a ring. If each shard
        // has those of the one before, all shards have them all.
        if let Some(next) =
            shards[(index + 1) % shards.len()].first().filter(|next| rank == 0 && next.range != from.range)
        {
            compare(from, next, &Vec::from_iter(own.into_iter().filter(is_design)), repair, report).await?;
        }
    }
    Ok(())
}

/// The copies of each shard that can be compared. Every other copy is added to `report` as a finding.
async fn copies_present(
    repairs: &Repair,
    topology: &Topology,
    db: &DbName,
    report: &mut Report,
) -> Vec<Vec<Copy>> {
    let mut shards = Vec::new();
    for shard in &topology.layout(db).shards {
        let (copies, mut present) = (topology.copies(db, shard, &repairs.catalogue.nodes.login), Vec::new());
        let checks = join_all(copies.iter().map(|copy| repairs.checker.check(copy, Depth::Full))).await;
        for (copy, check) in copies.into_iter().zip(checks) {
            match check {
                Ok(Condition::Whole { .. }) => present.push(copy),
                Ok(Condition::Missing) => report.add(&copy, None, Refusal::no_database().to_string(), false),
                Ok(Condition::Stray(why)) => report.add(&copy, None, format!("is not used: {why}"), false),
                Ok(_) => report.add(&copy, None, "is being refilled or updated".into(), false),
                Err(fault) => report.add(&copy, None, fault.to_string(), false),
            }
        }
        shards.push(present);
    }
    shards
}

async fn compare(
    from: &Copy,
    to: &Copy,
    changes: &[Change],
    repair: Option<&Checker>,
    report: &mut Report,
) -> Result<(), Fault> {
    if missing(&from.at, &to.at, changes).await?.is_empty() {
        return Ok(());
    }
    tokio::time::sleep(GRACE).await;
    let wanted = missing(&from.at, &to.at, changes).await?;
    let rejected = match repair {
        Some(checker) => checker.carry(from, &[Lane::to(to)], changes).await?.remove(0).refused,
        None => Vec::new(),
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
            repair.is_some() && refusal.is_empty(),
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
    from.at.purge(json!({ &stray.id: stray.changes }).to_string()).bytes().await.map(drop)
}
