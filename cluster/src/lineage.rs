//! How positions in one copy relate to positions in another, so that a feed can change copies.

use std::collections::BTreeSet;

use sectional_core::Range;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Position;

/// Tells a copy from every other, also from an earlier one of the same name on the same node.
pub type CopyId = u32;

/// The most edges that a copy keeps. Tokens older than these start over.
const MAX_EDGES: usize = 128;

/// For ids in `range`: whoever has read `from` up to a mark's first position has seen all that `to`
/// holds up to its second.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Edge {
    pub from: CopyId,
    pub to: CopyId,
    pub range: Range,
    /// In rising order.
    pub marks: Vec<(u64, Value)>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    /// Oldest first.
    pub edges: Vec<Edge>,
}

impl Lineage {
    /// Adds a mark. Past `most` marks, the one is dropped that matters least: recent ones stay
    /// dense if `favour_recent`, and otherwise all stay evenly spaced.
    pub fn mark(
        &mut self,
        (from, to, range): (CopyId, CopyId, Range),
        mark: (u64, Value),
        most: usize,
        favour_recent: bool,
    ) {
        let known = self.edges.iter().position(|edge| (edge.from, edge.to, edge.range) == (from, to, range));
        let mut edge = known.map_or(Edge { from, to, range, marks: Vec::new() }, |at| self.edges.remove(at));
        edge.marks.retain(|(position, _)| *position < mark.0);
        let newest = mark.0;
        edge.marks.push(mark);
        if edge.marks.len() > most {
            let cost = |at: &usize| {
                let gap = (edge.marks[at + 1].0 - edge.marks[at - 1].0) as f64;
                (if favour_recent { gap / (newest - edge.marks[at - 1].0) as f64 } else { gap }).to_bits()
            };
            if let Some(at) = (1..edge.marks.len() - 1).min_by_key(cost) {
                edge.marks.remove(at);
            }
        }
        self.adopt([edge]);
    }

    /// Takes over edges, in place of those that join the same copies.
    pub fn adopt(&mut self, edges: impl IntoIterator<Item = Edge>) {
        for edge in edges {
            self.edges.retain(|old| (old.from, old.to, old.range) != (edge.from, edge.to, edge.range));
            self.edges.push(edge);
        }
        self.edges.drain(..self.edges.len().saturating_sub(MAX_EDGES));
    }

    /// The positions in `copy` that marks lead to.
    pub fn landings(&self, copy: CopyId) -> BTreeSet<u64> {
        let marks = self.edges.iter().filter(|edge| edge.to == copy).flat_map(|edge| &edge.marks);
        marks.filter_map(|(_, seq)| Position::of(seq).number()).collect()
    }

    /// Where in `to` a reader may go on who has read `range` of `from` up to `position`. The range
    /// comes back in pieces, since after a split and a merge each piece has its own history.
    pub fn translate(
        &self,
        range: Range,
        (from, position): (CopyId, u64),
        to: CopyId,
    ) -> Vec<(Range, Position)> {
        let mut starts = BTreeSet::from([range.begin()]);
        for edge in &self.edges {
            let cuts = [Some(edge.range.begin()), edge.range.end().checked_add(1)];
            starts.extend(cuts.into_iter().flatten().filter(|cut| range.contains(*cut)));
        }
        let ends = starts.iter().skip(1).map(|next| next - 1).chain([range.end()]);
        let pieces = starts.iter().zip(ends).filter_map(|(begin, end)| Range::new(*begin, end));
        pieces.map(|piece| (piece, self.furthest(piece.begin(), (from, position), to))).collect()
    }

    fn furthest(&self, hash: u32, (from, position): (CopyId, u64), to: CopyId) -> Position {
        let mut reached = std::collections::BTreeMap::from([(from, Position::Number(position))]);
        // Each round can only raise positions, and a path is no longer than the list of edges.
        for _ in 0..self.edges.len() {
            let mut raised = false;
            for edge in self.edges.iter().filter(|edge| edge.range.contains(hash) && edge.to != from) {
                let Some(read) = reached.get(&edge.from).and_then(Position::number) else { continue };
                let Some((_, seq)) = edge.marks.iter().rfind(|(needed, _)| *needed <= read) else { continue };
                let landing = Position::of(seq);
                if reached.get(&edge.to).is_none_or(|known| known.rough_number() < landing.rough_number()) {
                    reached.insert(edge.to, landing);
                    raised = true;
                }
            }
            if !raised {
                break;
            }
        }
        reached.remove(&to).unwrap_or(Position::START)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_follows_a_split_and_a_merge_piece_by_piece() {
        let halves = Range::ALL.divide(2).unwrap();
        let mut lineage = Lineage::default();
        for (from, to, half, marks) in [
            (1, 2, 0, [(10, 4), (20, 9)]),
            (1, 3, 1, [(10, 6), (20, 11)]),
            (2, 4, 0, [(4, 4), (9, 9)]),
            (3, 4, 1, [(6, 15), (11, 20)]),
        ] {
            for (read, lands) in marks {
                lineage.mark((from, to, halves[half]), (read, lands.into()), 8, false);
            }
        }
        let at = |low, high| vec![(halves[0], Position::Number(low)), (halves[1], Position::Number(high))];
        assert_eq!(lineage.translate(Range::ALL, (1, 19), 4), at(4, 15));
        assert_eq!(lineage.translate(Range::ALL, (1, 20), 4), at(9, 20));
        assert_eq!(lineage.translate(Range::ALL, (1, 9), 4), at(0, 0));
        assert_eq!(lineage.translate(Range::ALL, (7, 99), 4), at(0, 0));
    }

    #[test]
    fn thinning_keeps_recent_marks_dense() {
        let mut lineage = Lineage::default();
        (1..=1000).for_each(|at| lineage.mark((1, 2, Range::ALL), (at, at.into()), 32, true));
        assert_eq!(lineage.edges[0].marks.len(), 32);
        for read in [10, 500, 990, 1000] {
            let lands = lineage.translate(Range::ALL, (1, read), 2)[0].1.number().unwrap();
            assert!(lands <= read && read - lands <= 1000 - read, "{read} lands at {lands}");
        }
    }
}
