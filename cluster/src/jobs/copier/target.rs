//! A new copy while it is filled, and how positions in the old copies map to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sectional_core::{Layout, Range, Refusal};
use serde_json::Value;

use crate::copies::repair::designs::design_revs;
use crate::copies::repair::{Checker, Depth, Lane, finish_fill};
use crate::nodes::copy::{Copy, Kin, Locals};
use crate::nodes::json;
use crate::nodes::lineage::{CopyId, Lineage};
use crate::replicator::compare::is_within;
use crate::replicator::{Filter, Rejected, digest, waiver};
use crate::{Fault, Position};

pub(in crate::jobs) fn refusal_of(target: &Copy, doc: &Rejected) -> Fault {
    Refusal::new(403, "refused", format!("{} refuses the document {:?}: {}", target.node, doc.id, doc.reason))
        .into()
}

/// What a target takes from one old copy.
pub(super) struct Share {
    pub range: Range,
    /// Which documents.
    pub filter: Filter,
    /// The target may hold changes from up to this position of the source, so no mark can be set before it.
    pub floor: u64,
    /// The source's `_local` documents, when the target was last found to have the same.
    pub locals: Arc<Mutex<Option<Locals>>>,
}

pub(super) struct Target {
    pub copy: Copy,
    pub id: CopyId,
    pub epoch: CopyId,
    /// What the target takes from each old copy, by that copy's range.
    pub shares: BTreeMap<Range, Share>,
    pub lineage: Lineage,
    /// Whether the target had no documents when this try began.
    pub was_empty: bool,
    stored_lineage: Option<Lineage>,
    /// The target's `update_seq`, or `None` if it was written to since that was read. The value can be cached
    /// because only the job writes to a target.
    end: Option<Value>,
    has_fresh_views: bool,
}

impl Target {
    /// Reads the marks and the `update_seq` that an earlier try may have left on the copy.
    pub async fn open(copy: Copy, (id, epoch): (CopyId, CopyId)) -> Result<Target, Fault> {
        let (lineage, end) = tokio::try_join!(copy.lineage(Kin::Ancestors), copy.at.update_seq())?;
        let was_empty = Position::of(&end).rough_number() == 0;
        let (shares, end) = (BTreeMap::new(), Some(end));
        Ok(Target {
            copy,
            id,
            epoch,
            shares,
            lineage,
            was_empty,
            stored_lineage: None,
            end,
            has_fresh_views: false,
        })
    }

    /// Sets the target up to take its part of `source`, if their ranges overlap. `id` is the source's id, and
    /// `inherited` is its lineage. Returns the lanes of its documents and of its design documents.
    pub async fn add_share(
        &mut self,
        (source, id): (&Copy, CopyId),
        inherited: &Lineage,
        layout: &Layout,
    ) -> Result<Option<(Lane, Lane)>, Fault> {
        let whole = self.copy.range;
        let Some(range) = source.range.overlap(whole) else { return Ok(None) };
        let own = std::mem::take(&mut self.lineage.edges);
        let inherited = inherited.edges.iter().filter(|edge| edge.range.overlap(range).is_some());
        self.lineage.adopt(inherited.cloned().chain(own));
        let lane = |ranges: Vec<Range>| Lane {
            filter: Filter { ranges: Some(ranges), partitioned: layout.partitioned, ..Filter::default() },
            ..Lane::to(&self.copy)
        };
        // Every shard has every design document, but one whose home is the target is taken only from its old
        // home.
        let below = whole.begin().checked_sub(1).and_then(|end| Range::new(0, end));
        let above = whole.end().checked_add(1).and_then(|begin| Range::new(begin, u32::MAX));
        let checkpoint = Some(source.own_prefix.clone() + &digest(&format!("job {id} {} false", self.id)));
        let documents = Lane { is_new: self.was_empty, checkpoint, ..lane(vec![range]) };
        let designs = lane([Some(range), below, above].into_iter().flatten().collect());
        // An earlier try may have filled the target from another source. If the target has revisions that
        // this source lacks, this source's readers have not seen them, and no mark would be true.
        let filter = documents.filter.clone();
        let can_mark = self.was_empty || is_within(&self.copy.at, &source.at, filter.clone()).await?;
        let floor = if can_mark { 0 } else { u64::MAX };
        self.shares.insert(source.range, Share { range, filter, floor, locals: Arc::default() });
        Ok(Some((documents, designs)))
    }

    /// Must be called for each write to the target, which outdates its cached end and its views.
    pub fn will_change(&mut self) {
        (self.end, self.has_fresh_views) = (None, false);
    }

    pub async fn end(&mut self) -> Result<Value, Fault> {
        match &self.end {
            Some(end) => Ok(end.clone()),
            None => Ok(self.end.insert(self.copy.at.update_seq().await?).clone()),
        }
    }

    /// Stores the marks, and declares the copy whole.
    pub async fn save_marks(&mut self, checker: &Checker) -> Result<(), Fault> {
        if self.stored_lineage.as_ref() != Some(&self.lineage) {
            self.copy.set_lineage(Kin::Ancestors, &self.lineage).await?;
            self.stored_lineage = Some(self.lineage.clone());
        }
        let found = checker.check(&self.copy, Depth::Any).await;
        if !found.is_ok_and(|found| found.is_whole() && !found.is_unproven()) {
            finish_fill(checker, &self.copy, self.epoch, false).await?;
        }
        Ok(())
    }

    /// Builds the target's views by querying each one, since a query returns when its view is up to date.
    pub async fn build_views(&mut self) -> Result<(), Fault> {
        if self.has_fresh_views {
            return Ok(());
        }
        for id in design_revs(&self.copy).await?.keys() {
            let design = self.copy.at.find(id).await?.unwrap_or_default();
            // A round that was cut off may have left a waiver.
            if json::field(&design, "validate_doc_update").is_some() && self.copy.at.kind().is_modern() {
                self.will_change();
                waiver::withdraw(&self.copy.at, [id]).await?;
            }
            self.copy.at.build_views(id, &design).await?;
        }
        self.has_fresh_views = true;
        Ok(())
    }
}
