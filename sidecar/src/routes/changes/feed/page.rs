//! Opening one page of a shard's changes: choosing the copy, and reading from its window or its node.

use std::sync::Arc;

use futures_util::stream;
use sectional_cluster::client::RowReader;
use sectional_cluster::copy::Copy;
use sectional_cluster::lineage::CopyId;
use sectional_cluster::{Fault, Position, Rank, Topology};
use sectional_core::{NodeId, Refusal, Shard};

use super::Feed;
use crate::fanout::{self, Candidates};
use crate::http::limits::{BUILD_TIMEOUT, LAST_STALL, STALL};
use crate::routes::changes::track::{Track, lowest, translated};
use crate::routes::changes::waiters::stamp_of;
use crate::routes::guests::{self, Guests};
use crate::routes::token::Segment;
use crate::shared::Member;
use crate::shared::windows::Wanted;

/// A shard's reply that is being read.
pub struct Page {
    pub track: usize,
    pub reader: RowReader,
    /// The position of the last row, or the one that was asked for.
    pub at: Position,
    pub limit: Option<u64>,
    pub read: u64,
}

/// A copy that has begun to answer, and the track's positions in it.
pub struct Opened {
    pub id: CopyId,
    pub segments: Vec<Segment>,
    pub fallback: Option<Vec<Segment>>,
    pub guests: Arc<Guests>,
    pub stamp: Option<u64>,
    pub page: Page,
}

impl Feed {
    /// The node to prefer for a track, so that its positions need no translating: that of the copy which it
    /// is reading, or else of the current copy that issued them.
    async fn home_of(
        &self,
        topology: &Topology,
        track: &Track,
        shard: &Shard,
        copies: &[Copy],
    ) -> Option<NodeId> {
        if let Some((copy, _)) = &track.copy {
            return Some(copy.node.clone());
        }
        if shard.copies.len() <= 1 {
            return None;
        }
        let wanted = track.segments.first()?.copy;
        let cluster = self.caller.cluster();
        cluster.ready(topology, &self.db, shard).await.ok()?;
        for copy in copies {
            if cluster.rank(copy) == Rank::Current && cluster.copy_id(copy).await == Ok(wanted) {
                return Some(copy.node.clone());
            }
        }
        None
    }

    /// Whether a copy may have edits that only a minority of the shard's nodes has.
    fn is_in_minority(&self, copy: &Copy, siblings: &[Copy]) -> bool {
        let is_peer =
            |other: &&Copy| other.node != copy.node && self.caller.cluster().rank(other) == Rank::Current;
        siblings.iter().filter(is_peer).take(siblings.len() / 2).count() < siblings.len() / 2
    }

    /// Reads a copy's changes after `at` from its node.
    async fn read(&self, copy: &Copy, at: &Position, limit: Option<u64>) -> Result<RowReader, Fault> {
        let query =
            if self.descending { self.query.clone() } else { self.query.clone().with("since", at.since()) };
        let tail = format!(
            "/_changes{}",
            limit.into_iter().fold(query, |query, limit| query.with("limit", limit)).text()
        );
        let call = self.body.clone().map_or_else(|| copy.at.get(&tail), |body| copy.at.query(&tail, body));
        let call = call.timeout(if copy.at.patient { BUILD_TIMEOUT } else { 2 * STALL }).silence(LAST_STALL);
        let mut reader =
            if self.descending { fanout::with_failover(call, copy) } else { call }.rows().await?;
        if !copy.at.patient && !self.descending {
            reader.limit_silence(STALL);
        }
        Ok(reader)
    }

    pub(super) async fn open(
        &self,
        (topology, member): (&Topology, Option<&Member>),
        index: usize,
        limit: Option<u64>,
    ) -> Result<(Copy, Opened), Refusal> {
        let (track, shard) = (&self.tracks[index], &self.layout.shards[index]);
        let mut candidates = Candidates::of(&self.caller, topology, &self.db, shard);
        let siblings = topology.copies(&self.db, shard, &self.caller.headers);
        if let Some(node) = self.home_of(topology, track, shard, &siblings).await {
            // A copy is given a second chance before the feed moves, since another may repeat changes.
            candidates = if track.breaks < 2 { candidates.prefer(&node) } else { candidates.defer(&node) };
        }
        let ask = async |copy: Copy| {
            let id = self.caller.cluster().copy_id(&copy).await?;
            let (from, mut fallback) = match &track.fallback {
                Some(fallback) if track.segments.iter().any(|segment| segment.copy != id) => (fallback, None),
                fallback => (&track.segments, fallback.clone()),
            };
            let segments = translated(&copy, id, &siblings, from).await?;
            let (at, stamp) = (lowest(&segments), stamp_of(self.caller.cluster(), &copy));
            let mut remembered = None;
            if let Some((member, filter)) = member.zip(self.filter.as_deref()) {
                let wanted = Wanted {
                    copy: &copy,
                    epoch: id,
                    filter,
                    since: &at,
                    limit,
                    is_live: self.bell.is_some(),
                };
                remembered = member.changes(&wanted).await?.map(|page| (page, wanted.page_limit()));
            }
            let (reader, limit) = match remembered {
                Some((page, limit)) => {
                    (RowReader::open(Box::pin(stream::iter([Ok(page.into())]))).await?, Some(limit))
                }
                None => (Box::pin(self.read(&copy, &at, limit)).await?, limit),
            };
            let guests = guests::of(&self.caller, &self.layout, &copy, None).await?;
            if !self.descending && self.is_in_minority(&copy, &siblings) {
                fallback.get_or_insert_with(|| segments.clone());
            }
            Ok(Opened {
                id,
                segments,
                fallback,
                guests,
                stamp,
                page: Page { track: index, reader, at, limit, read: 0 },
            })
        };
        candidates.ask(&ask).await
    }
}
