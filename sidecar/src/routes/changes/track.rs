//! Where a feed stands in one shard, and how that place carries over to another copy.

use std::sync::Arc;

use futures_util::future::join_all;
use sectional_cluster::copy::Copy;
use sectional_cluster::lineage::{CopyId, Lineage};
use sectional_cluster::{Fault, Position};
use sectional_core::Range;

use super::watchers::Watch;
use crate::routes::guests::Guests;
use crate::routes::token::Segment;

/// The feed's place in one shard.
pub struct Track {
    pub range: Range,
    /// Where the client stands. Once `copy` is chosen, the segments cover `range` and belong to that copy.
    /// There are several only after shards were merged, until the feed has passed them all.
    pub segments: Vec<Segment>,
    /// This shard's part of `Since::fallback`.
    pub fallback: Option<Vec<Segment>>,
    pub copy: Option<(Copy, CopyId)>,
    /// What `copy` adds to its positions in the count of a `seq`.
    pub head_start: u64,
    /// What it takes away from them.
    pub guests: Arc<Guests>,
    /// Whether the shard may have changes that have not been asked for.
    pub due: bool,
    pub pending: u64,
    pub breaks: u32,
    pub watch: Option<Watch>,
    /// The stamp of the copy's feed before it was last read.
    pub stamp: Option<u64>,
}

pub fn clipped(segments: &[Segment], range: Range) -> Vec<Segment> {
    let from = segments.partition_point(|segment| segment.range.end() < range.begin());
    segments[from..]
        .iter()
        .map_while(|segment| Some(Segment { range: segment.range.overlap(range)?, ..segment.clone() }))
        .collect()
}

/// The lowest of the positions, from which a copy must be read.
pub fn lowest(segments: &[Segment]) -> Position {
    let lowest = segments.iter().map(|segment| &segment.position).min_by_key(|position| position.number());
    lowest.cloned().unwrap_or(Position::START)
}

/// Puts segments of any copies in terms of one copy, so that they cover its range.
/// What cannot be translated starts over: a feed may repeat changes, and never skips one.
pub async fn translated(
    copy: &Copy,
    id: CopyId,
    siblings: &[Copy],
    segments: &[Segment],
) -> Result<Vec<Segment>, Fault> {
    let mut lineage = Lineage::default();
    if segments.iter().any(|segment| segment.copy != id) {
        // A translation may pass through a third copy, and only that copy holds its part of the lineage.
        let others = siblings.iter().filter(|other| other.node != copy.node).map(Copy::whole_lineage);
        let (own, others) = tokio::join!(copy.whole_lineage(), join_all(others));
        lineage.edges.extend(others.into_iter().flatten().chain([own?]).flat_map(|known| known.edges));
    }
    let (mut pieces, mut next) = (Vec::new(), u64::from(copy.range.begin()));
    let gap = |from: u64, to: u64| {
        (from < to)
            .then(|| Range::new(from as u32, (to - 1) as u32))
            .flatten()
            .map(|range| (range, Position::START))
    };
    for segment in segments {
        pieces.extend(gap(next, segment.range.begin().into()));
        next = u64::from(segment.range.end()) + 1;
        match segment.position.number() {
            _ if segment.copy == id => pieces.push((segment.range, segment.position.clone())),
            Some(number) => pieces.extend(lineage.translate(segment.range, (segment.copy, number), id)),
            None => pieces.push((segment.range, Position::START)),
        }
    }
    pieces.extend(gap(next, u64::from(copy.range.end()) + 1));
    let mut segments: Vec<Segment> =
        pieces.into_iter().map(|(range, position)| Segment { range, copy: id, position }).collect();
    join_equal(&mut segments);
    if segments.len() > 1 && segments.iter().any(|segment| segment.position.number().is_none()) {
        segments = vec![Segment { range: copy.range, copy: id, position: Position::START }];
    }
    Ok(segments)
}

fn join_equal(segments: &mut Vec<Segment>) {
    segments.dedup_by(|next, last| {
        if next.position == last.position
            && let Some(joined) = Range::new(last.range.begin(), next.range.end())
        {
            last.range = joined;
            return true;
        }
        false
    });
}

impl Track {
    /// A shard that has yet to be asked. A fallback that equals the place is dropped.
    pub fn new(range: Range, segments: Vec<Segment>, fallback: Option<Vec<Segment>>) -> Track {
        let fallback = fallback.filter(|fallback| *fallback != segments);
        Track {
            range,
            segments,
            fallback,
            copy: None,
            head_start: 0,
            guests: Arc::default(),
            due: true,
            pending: 0,
            breaks: 0,
            watch: None,
            stamp: None,
        }
    }

    /// Notes that the copy has been read up to a position.
    pub fn reach(&mut self, position: &Position, descending: bool) {
        let behind = |segment: &&mut Segment| {
            descending || position.number().zip(segment.position.number()).is_none_or(|(new, old)| new > old)
        };
        self.segments.iter_mut().filter(behind).for_each(|segment| segment.position = position.clone());
        join_equal(&mut self.segments);
    }

    /// Whether a row is for this shard, and the client has not had it.
    pub fn wants(&self, hash: u32, position: &Position, descending: bool) -> bool {
        let unseen = |segment: &Segment| {
            descending
                || position.number().zip(segment.position.number()).is_none_or(|(row, seen)| row > seen)
        };
        self.segments.iter().any(|segment| segment.range.contains(hash) && unseen(segment))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment(begin: u32, end: u32, position: u64) -> Segment {
        Segment { range: Range::new(begin, end).unwrap(), copy: 1, position: Position::Number(position) }
    }

    /// A shard that was merged from two, which the client had read up to 5 and up to 9.
    fn merged() -> Track {
        Track::new(Range::new(0, 199).unwrap(), vec![segment(0, 99, 5), segment(100, 199, 9)], None)
    }

    #[test]
    fn after_a_split_each_shard_has_its_part_of_the_place() {
        let parts = clipped(&merged().segments, Range::new(50, 149).unwrap());
        assert_eq!(parts, [segment(50, 99, 5), segment(100, 149, 9)]);
        assert!(clipped(&merged().segments, Range::new(200, 299).unwrap()).is_empty());
    }

    #[test]
    fn after_a_merge_the_feed_reads_from_the_lower_place_and_repeats_nothing() {
        let track = merged();
        assert_eq!((lowest(&track.segments), lowest(&[])), (Position::Number(5), Position::START));
        let wants = |hash, position| track.wants(hash, &Position::Number(position), false);
        assert_eq!([wants(0, 5), wants(0, 6), wants(100, 9), wants(100, 10)], [false, true, false, true]);
        assert!(!wants(200, 10), "the row is at home in another shard");
        assert!(track.wants(100, &Position::Opaque("x".into()), false), "a row in doubt is repeated");
    }

    #[test]
    fn a_place_never_moves_back_and_is_one_again_once_all_parts_are_passed() {
        let mut track = merged();
        track.reach(&Position::Number(7), false);
        assert_eq!(track.segments, [segment(0, 99, 7), segment(100, 199, 9)]);
        track.reach(&Position::Number(9), false);
        assert_eq!(track.segments, [segment(0, 199, 9)]);
        track.reach(&Position::Number(3), true);
        assert_eq!(track.segments, [segment(0, 199, 3)], "a descending feed does move back");
    }
}
