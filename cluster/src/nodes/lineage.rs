//! How positions in one copy relate to positions in another, so that a feed can change copies.

use std::collections::BTreeSet;

use sectional_core::Range;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::nodes::position::Position;
pub use crate::protocol::marker::CopyId;
use crate::protocol::marker::Fork;

/// The most edges that a copy keeps. Tokens older than these start over.
const MAX_EDGES: usize = 128;

/// Maps positions in one copy to positions in another. For ids in `range`, a reader who has read `from` up to
/// a mark's first position has seen all that `to` holds up to the mark's second position.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Edge {
    pub from: CopyId,
    pub to: CopyId,
    pub range: Range,
    /// Pairs of a position in `from` and a `seq` of `to`, in rising order.
    pub marks: Vec<(u64, Value)>,
}

/// An edge that joins two epochs of one copy has a single mark, with this as its first position.
/// The two epochs have the same history up to the mark's second position.
const SAME_HISTORY: u64 = u64::MAX;

impl Edge {
    pub(crate) fn of_fork(fork: &Fork, range: Range) -> Edge {
        Edge { from: fork.old, to: fork.new, range, marks: vec![(SAME_HISTORY, fork.shared.clone())] }
    }

    /// The edge's start and end, for each direction in which it can be followed. Only an edge
    /// between two epochs can be followed backwards.
    fn ways(&self) -> impl Iterator<Item = (CopyId, CopyId)> {
        let is_fork = matches!(self.marks[..], [(SAME_HISTORY, _)]);
        [(self.from, self.to), (self.to, self.from)].into_iter().take(1 + usize::from(is_fork))
    }

    /// The position at the edge's other end for a reader who has read one end up to `read`.
    fn landing(&self, read: u64) -> Option<Position> {
        match &self.marks[..] {
            [(SAME_HISTORY, shared)] => Some(Position::of(shared).at_most(read)),
            marks => marks.iter().rfind(|(needed, _)| *needed <= read).map(|(_, seq)| Position::of(seq)),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    /// Oldest first.
    pub edges: Vec<Edge>,
}

impl Lineage {
    /// Adds a mark to an edge. Past `most` marks, the one that matters least is dropped, so that recent
    /// marks stay dense.
    pub fn mark(&mut self, (from, to, range): (CopyId, CopyId, Range), mark: (u64, Value), most: usize) {
        let known = self.edges.iter().position(|edge| (edge.from, edge.to, edge.range) == (from, to, range));
        let mut edge = known.map_or(Edge { from, to, range, marks: Vec::new() }, |at| self.edges.remove(at));
        edge.marks.retain(|(position, _)| *position < mark.0);
        let newest = mark.0;
        edge.marks.push(mark);
        if edge.marks.len() > most {
            let cost = |at: &usize| {
                let gap = (edge.marks[at + 1].0 - edge.marks[at - 1].0) as f64;
                (gap / (newest - edge.marks[at - 1].0) as f64).to_bits()
            };
            if let Some(at) = (1..edge.marks.len() - 1).min_by_key(cost) {
                edge.marks.remove(at);
            }
        }
        self.adopt([edge]);
    }

    /// Adds edges, replacing any that have the same ends and range.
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

    /// Where in `to` a reader may go on after reading `range` of `from` up to `position`. The range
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
            let edges = self.edges.iter().filter(|edge| edge.range.contains(hash));
            for (edge, (start, end)) in edges.flat_map(|edge| edge.ways().map(move |way| (edge, way))) {
                let read = reached.get(&start).and_then(Position::number);
                let Some(landing) = read.and_then(|read| edge.landing(read)) else { continue };
                let is_further = |known: &Position| known.rough_number() < landing.rough_number();
                if end != from && reached.get(&end).is_none_or(is_further) {
                    reached.insert(end, landing);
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
                lineage.mark((from, to, halves[half]), (read, lands.into()), 8);
            }
        }
        let at = |low, high| vec![(halves[0], Position::Number(low)), (halves[1], Position::Number(high))];
        assert_eq!(lineage.translate(Range::ALL, (1, 19), 4), at(4, 15));
        assert_eq!(lineage.translate(Range::ALL, (1, 20), 4), at(9, 20));
        assert_eq!(lineage.translate(Range::ALL, (1, 9), 4), at(0, 0));
        assert_eq!(lineage.translate(Range::ALL, (7, 99), 4), at(0, 0));
    }

    #[test]
    fn a_position_from_a_lost_stretch_falls_back_to_the_shared_history() {
        let fork =
            |old, new, shared: u64| Edge::of_fork(&Fork { old, new, shared: shared.into() }, Range::ALL);
        let lineage = Lineage { edges: vec![fork(1, 2, 40), fork(1, 3, 30)] };
        let lands = |from, to| lineage.translate(Range::ALL, from, to)[0].1.number().unwrap();
        assert_eq!([lands((1, 25), 2), lands((1, 90), 2), lands((2, 90), 3)], [25, 40, 30]);
    }

    #[test]
    fn thinning_keeps_recent_marks_dense() {
        let mut lineage = Lineage::default();
        (1..=1000).for_each(|at| lineage.mark((1, 2, Range::ALL), (at, at.into()), 32));
        assert_eq!(lineage.edges[0].marks.len(), 32);
        for read in [10, 500, 990, 1000] {
            let lands = lineage.translate(Range::ALL, (1, read), 2)[0].1.number().unwrap();
            assert!(lands <= read && read - lands <= 1000 - read, "{read} lands at {lands}");
        }
    }
}
