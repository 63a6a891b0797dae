//! Choosing nodes for copies: for a new layout, and to even out or empty nodes. No I/O.

mod groups;

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::{Layout, MAX_Q, Node, NodeId, Range, Refusal, Shard};

pub use groups::{Balance, fresh_table, load_of, with_copies};

pub type Nodes = BTreeMap<NodeId, Node>;

/// How many of `copies` are in the zone of `node`. A node without a zone is a zone of its own.
fn in_zone_of<'a>(nodes: &Nodes, node: &NodeId, copies: impl IntoIterator<Item = &'a NodeId>) -> usize {
    let zone = |node: &NodeId| nodes.get(node).and_then(|node| node.zone.as_ref());
    copies.into_iter().filter(|copy| zone(copy).is_some() && zone(copy) == zone(node)).count()
}

/// The ranges of a new layout. In a proxy tree they divide `within`, and the outer two are
/// stretched to cover the rest of the hash space.
fn ranges(q: usize, within: Option<Range>) -> Option<Vec<Range>> {
    let mut ranges = within.unwrap_or(Range::ALL).divide(q)?;
    ranges[0] = Range::new(0, ranges[0].end())?;
    ranges[q - 1] = Range::new(ranges[q - 1].begin(), u32::MAX)?;
    Some(ranges)
}

/// A layout whose copies, and first copies, are spread evenly and across zones.
/// `turn` picks the node to begin with, so that small databases do not all land on the same ones.
pub fn spread(
    nodes: &Nodes,
    q: usize,
    n: usize,
    within: Option<Range>,
    turn: usize,
) -> Result<Layout, Refusal> {
    let ranges = (1..=MAX_Q).contains(&q).then(|| ranges(q, within)).flatten();
    let ranges = ranges.ok_or_else(|| Refusal::bad_request(format!("q must be from 1 to {MAX_Q}.")))?;
    if !(1..=nodes.len()).contains(&n) {
        return Err(Refusal::bad_request(format!(
            "n must be from 1 to {}, the number of nodes.",
            nodes.len()
        )));
    }
    let names: Vec<&NodeId> = nodes.keys().collect();
    let first_of = |shard: usize| (turn + shard) % names.len();
    let mut load = vec![0; names.len()];
    (0..q).for_each(|shard| load[first_of(shard)] += 1);
    let mut shards = Vec::new();
    for (index, range) in ranges.into_iter().enumerate() {
        let mut copies = vec![names[first_of(index)].clone()];
        while copies.len() < n {
            let free =
                (1..names.len()).map(|step| first_of(index + step)).filter(|at| !copies.contains(names[*at]));
            let Some(best) = free.min_by_key(|at| (in_zone_of(nodes, names[*at], &copies), load[*at])) else {
                break;
            };
            load[best] += 1;
            copies.push(names[best].clone());
        }
        shards.push(Shard::new(range, copies));
    }
    let mut estate = Estate::new(
        nodes,
        vec![Holding { layout: Layout { within, ..Layout::new(shards) }, weight: 1, bytes: Vec::new() }],
    );
    estate.even_copies(0);
    estate.even_firsts(0);
    Ok(estate.holdings.remove(0).layout)
}

/// A layout with another q or n. If q stays the same, the ranges and as many copies as possible are kept.
pub fn reshaped(nodes: &Nodes, old: &Layout, q: usize, n: usize, turn: usize) -> Result<Layout, Refusal> {
    let fresh = Layout { partitioned: old.partitioned, ..spread(nodes, q, n, old.within, turn)? };
    if q != old.shards.len() {
        return Ok(fresh);
    }
    let mut layout = old.clone();
    for index in 0..q {
        while layout.shards[index].copies.len() != n {
            let load =
                |node: &NodeId| layout.shards.iter().filter(|shard| shard.copies.contains(node)).count();
            let mut copies = layout.shards[index].copies.clone();
            let crowding = |node: &&NodeId| (in_zone_of(nodes, node, &copies), load(node));
            if copies.len() < n {
                let ring =
                    nodes.keys().cycle().skip(turn.wrapping_add(index) % nodes.len()).take(nodes.len());
                let best = ring.filter(|node| !copies.contains(node)).min_by_key(crowding).cloned();
                copies.extend(best);
            } else {
                // The first copy stays, so that feeds go on where they are.
                let worst = copies[1..].iter().max_by_key(crowding).cloned();
                copies.retain(|node| Some(node) != worst.as_ref());
            }
            layout.shards[index].copies = copies;
        }
    }
    Ok(layout)
}

/// A layout, with the number and size of the databases that have it.
#[derive(Debug, Clone)]
pub struct Holding {
    pub layout: Layout,
    /// How many databases have the layout.
    pub weight: u64,
    /// The size of one copy of each shard, summed over those databases. Empty if not known.
    pub bytes: Vec<u64>,
}

/// All layouts, as a planner rearranges them.
pub struct Estate<'a> {
    /// The nodes that may get copies.
    nodes: &'a Nodes,
    pub holdings: Vec<Holding>,
    /// Copies and bytes on each node, over all databases.
    totals: BTreeMap<NodeId, (u64, u64)>,
}

impl<'a> Estate<'a> {
    pub fn new(nodes: &'a Nodes, holdings: Vec<Holding>) -> Estate<'a> {
        let mut totals: BTreeMap<_, _> = nodes.keys().map(|node| (node.clone(), (0, 0))).collect();
        for holding in &holdings {
            for (index, shard) in holding.layout.shards.iter().enumerate() {
                for node in &shard.copies {
                    let total = totals.entry(node.clone()).or_default();
                    *total = (total.0 + holding.weight, total.1 + holding.bytes.get(index).unwrap_or(&0));
                }
            }
        }
        Estate { nodes, holdings, totals }
    }

    fn shards(&self, holding: usize) -> &[Shard] {
        &self.holdings[holding].layout.shards
    }

    fn size(&self, holding: usize, shard: usize) -> (u64, u64) {
        (self.holdings[holding].weight, self.holdings[holding].bytes.get(shard).copied().unwrap_or(0))
    }

    /// How many of a layout's copies each node has, counting only the first `depth` of each shard.
    fn counts(&self, holding: usize, depth: usize) -> BTreeMap<&'a NodeId, usize> {
        let mut counts: BTreeMap<_, _> = self.nodes.keys().map(|node| (node, 0)).collect();
        for node in self.shards(holding).iter().flat_map(|shard| shard.copies.iter().take(depth)) {
            counts.get_mut(node).into_iter().for_each(|count| *count += 1);
        }
        counts
    }

    fn relocate(&mut self, holding: usize, shard: usize, from: &NodeId, to: &NodeId) {
        let (weight, bytes) = self.size(holding, shard);
        self.totals.entry(from.clone()).and_modify(|total| *total = (total.0 - weight, total.1 - bytes));
        self.totals.entry(to.clone()).and_modify(|total| *total = (total.0 + weight, total.1 + bytes));
        let copies = self.holdings[holding].layout.shards[shard].copies.iter_mut();
        copies.filter(|copy| *copy == from).for_each(|copy| copy.clone_from(to));
    }

    /// How a move would change the number of a shard's copies that share a zone. `None` if it cannot be made.
    fn zone_cost(&self, shard: &Shard, from: &NodeId, to: &NodeId) -> Option<isize> {
        let others = || shard.copies.iter().filter(|copy| *copy != from);
        let cost = || {
            in_zone_of(self.nodes, to, others()) as isize - in_zone_of(self.nodes, from, others()) as isize
        };
        (shard.copies.contains(from) && !shard.copies.contains(to)).then(cost)
    }

    /// The best node to move a copy to, with the `zone_cost` of that move.
    fn best_home(&self, holding: usize, shard: usize, from: &NodeId) -> Option<(isize, &'a NodeId)> {
        let homes = self.counts(holding, usize::MAX).into_iter();
        let homes = homes.filter_map(|(to, count)| {
            Some((self.zone_cost(&self.shards(holding)[shard], from, to)?, count, self.totals[to], to))
        });
        homes.min().map(|(cost, _, _, to)| (cost, to))
    }

    fn each_copy(&self) -> Vec<(usize, usize, NodeId)> {
        let of = |holding: usize| {
            let shards = self.shards(holding).iter().enumerate();
            shards.flat_map(move |(index, shard)| {
                shard.copies.iter().rev().map(move |node| (holding, index, node.clone()))
            })
        };
        (0..self.holdings.len()).flat_map(of).collect()
    }

    /// Moves every copy off the nodes that are not among `nodes`, and nothing else.
    pub fn evacuate(&mut self) -> Result<(), Refusal> {
        for (holding, shard, from) in
            self.each_copy().into_iter().filter(|(_, _, node)| !self.nodes.contains_key(node))
        {
            let Some((_, to)) = self.best_home(holding, shard, &from) else {
                let Shard { range, copies, .. } = &self.shards(holding)[shard];
                let (n, left) = (copies.len(), self.nodes.len());
                return Err(Refusal::bad_request(format!(
                    "Range {range} has {n} copies, and only {left} nodes would be left."
                )));
            };
            self.relocate(holding, shard, &from, to);
        }
        Ok(())
    }

    /// Spreads each shard across zones, each database across nodes, and then the nodes' totals.
    pub fn rebalance(&mut self) {
        for (holding, shard, from) in self.each_copy() {
            if let Some((..0, to)) = self.best_home(holding, shard, &from) {
                self.relocate(holding, shard, &from, to);
            }
        }
        (0..self.holdings.len()).for_each(|holding| self.even_copies(holding));
        while self.even_totals_once() {}
        (0..self.holdings.len()).for_each(|holding| self.even_firsts(holding));
    }

    fn even_copies(&mut self, holding: usize) {
        loop {
            let mut by_load: Vec<_> = self.counts(holding, usize::MAX).into_iter().collect();
            by_load.sort_by_key(|(node, count)| (*count, self.totals[*node]));
            let pairs = by_load.iter().rev().flat_map(|from| by_load.iter().map(move |to| (from, to)));
            let found = pairs.filter(|(from, to)| from.1 > to.1 + 1).find_map(|((from, _), (to, _))| {
                let movable = self
                    .shards(holding)
                    .iter()
                    .enumerate()
                    .filter(|(_, shard)| self.zone_cost(shard, from, to).is_some_and(|cost| cost <= 0));
                // The copy whose size comes closest to halving the difference in bytes.
                let ideal = self.totals[*from].1.saturating_sub(self.totals[*to].1) / 2;
                let best = movable.min_by_key(|(index, _)| self.size(holding, *index).1.abs_diff(ideal))?;
                Some((best.0, *from, *to))
            });
            let Some((shard, from, to)) = found else { return };
            self.relocate(holding, shard, from, to);
        }
    }

    /// Makes one move that keeps its database even, and narrows a gap between two nodes in copies, or else a
    /// gap of more than a tenth in bytes. Says whether there was one. Each move lowers a sum of squares, so
    /// repeated calls come to an end.
    fn even_totals_once(&mut self) -> bool {
        let mut moves = Vec::new();
        for holding in 0..self.holdings.len() {
            let counts = self.counts(holding, usize::MAX);
            let pairs = counts.iter().flat_map(|from| counts.iter().map(move |to| (from, to)));
            for ((from, _), (to, _)) in pairs.filter(|(from, to)| from.1 > to.1) {
                let (have, other) = (self.totals[*from], self.totals[*to]);
                let helps = |index: &usize| {
                    let (weight, bytes) = self.size(holding, *index);
                    let gap = have.1.saturating_sub(other.1);
                    let evens_bytes = have.0 == other.0 + weight
                        && gap > have.1 / 10
                        && (gap / 8 + 1..gap).contains(&bytes);
                    let allowed = || {
                        self.zone_cost(&self.shards(holding)[*index], from, to).is_some_and(|cost| cost <= 0)
                    };
                    weight > 0 && (have.0 > other.0 + weight || evens_bytes) && allowed()
                };
                let off_ideal =
                    |shard| self.size(holding, shard).1.abs_diff(have.1.saturating_sub(other.1) / 2);
                moves.extend(
                    (0..self.shards(holding).len())
                        .filter(helps)
                        .map(|shard| (off_ideal(shard), holding, shard, *from, *to)),
                );
            }
        }
        moves
            .into_iter()
            .min()
            .map(|(_, holding, shard, from, to)| self.relocate(holding, shard, from, to))
            .is_some()
    }

    /// Reorders copies, which moves no data, until no chain of swaps would even out first copies more.
    fn even_firsts(&mut self, holding: usize) {
        while let Some(chain) = self.chain_of_swaps(holding) {
            for (shard, at) in chain {
                self.holdings[holding].layout.shards[shard].copies.swap(0, at);
            }
        }
    }

    /// Finds swaps that together pass one first copy from a node with many to a node with at least two fewer.
    /// Each swap is a shard's index, and the index of the copy to put first.
    fn chain_of_swaps(&self, holding: usize) -> Option<Vec<(usize, usize)>> {
        let firsts = self.counts(holding, 1);
        let fewest = firsts.values().min()?;
        firsts.iter().filter(|(_, count)| **count > fewest + 1).find_map(|(start, count)| {
            let mut seen = BTreeSet::from([*start]);
            let mut queue = std::collections::VecDeque::from([(*start, Vec::new())]);
            while let Some((node, chain)) = queue.pop_front() {
                if firsts.get(node).is_some_and(|other| other + 1 < *count) {
                    return Some(chain);
                }
                for (index, shard) in
                    self.shards(holding).iter().enumerate().filter(|(_, shard)| shard.copies[0] == *node)
                {
                    for (at, next) in shard.copies.iter().enumerate().filter(|(_, next)| seen.insert(next)) {
                        queue.push_back((next, [&chain[..], &[(index, at)]].concat()));
                    }
                }
            }
            None
        })
    }
}
