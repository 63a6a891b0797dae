//! Choosing the nodes of the placement groups. No I/O.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use sectional_core::{Layout, NodeId, Range, Refusal, Shard, Table};

use super::{Nodes, in_zone_of, reshaped, spread};

/// What a copy weighs beside its bytes, since a node spends memory and files on the smallest too.
const BYTES_OF_A_COPY: u64 = 256 << 10;
/// Nodes count as even when no two differ by more than this part of the mean.
const EVEN_WITHIN: u64 = 20;

/// What a copy of this size adds to its node's load.
pub fn load_of(bytes: u64) -> u64 {
    bytes + BYTES_OF_A_COPY
}

fn table_of(layout: Layout) -> Table {
    Vec::from_iter(layout.shards.into_iter().map(|shard| shard.copies)).into()
}

/// Groups that are spread evenly and across zones. Neighbours differ, since one database's shards go to them.
pub fn fresh_table(nodes: &Nodes, len: usize, n: usize) -> Result<Table, Refusal> {
    spread(nodes, len, n, None, 0).map(table_of)
}

/// A table with another number of copies, which keeps as many as it can.
pub fn with_copies(nodes: &Nodes, table: &Table, n: usize) -> Result<Table, Refusal> {
    let shards = table.groups().iter().map(|group| Shard::new(Range::ALL, group.clone())).collect();
    reshaped(nodes, &Layout::new(shards), table.groups().len(), n, 0).map(table_of)
}

/// The groups, as a planner rearranges them.
pub struct Balance<'a> {
    /// The nodes that may get copies.
    nodes: &'a Nodes,
    groups: Vec<Vec<NodeId>>,
    /// The load of one copy of each group.
    loads: Vec<u64>,
    totals: BTreeMap<NodeId, u64>,
}

/// How much nearer a move of `load` brings two nodes that are `gap` apart. A move that would only swap their places
/// has no gain, so that a small change of sizes moves nothing back.
fn gain(load: u64, gap: u64) -> Option<u128> {
    (load > 0 && load + load / 4 < gap).then(|| u128::from(load) * u128::from(gap - load))
}

/// The pairs of nodes that are not even, the most uneven first, with their gaps.
fn uneven(nodes: &Nodes, totals: &BTreeMap<NodeId, u64>) -> Vec<(u64, NodeId, NodeId)> {
    let all = Vec::from_iter(nodes.keys().map(|node| (node, totals.get(node).copied().unwrap_or(0))));
    let mean = all.iter().map(|(_, total)| total).sum::<u64>() / all.len().max(1) as u64;
    let mut pairs = Vec::new();
    for (from, more) in &all {
        let lighter = all.iter().filter(|(_, less)| more.saturating_sub(*less) > mean / EVEN_WITHIN);
        pairs.extend(lighter.map(|(to, less)| (more - less, (*from).clone(), (*to).clone())));
    }
    pairs.sort_by_key(|(gap, ..)| Reverse(*gap));
    pairs
}

impl<'a> Balance<'a> {
    /// `others` is each node's load from the databases that are not in groups.
    pub fn new(
        nodes: &'a Nodes,
        table: &Table,
        loads: Vec<u64>,
        others: BTreeMap<NodeId, u64>,
    ) -> Balance<'a> {
        let mut totals = others;
        for (group, load) in table.groups().iter().zip(&loads) {
            group.iter().for_each(|node| *totals.entry(node.clone()).or_default() += load);
        }
        Balance { nodes, groups: table.groups().into(), loads, totals }
    }

    /// How a move would change the number of a group's copies that share a zone. `None` if it cannot be made.
    fn zone_cost(&self, group: usize, from: &NodeId, to: &NodeId) -> Option<isize> {
        let copies = &self.groups[group];
        let in_zone =
            |node| in_zone_of(self.nodes, node, copies.iter().filter(|copy| *copy != from)) as isize;
        (copies.contains(from) && !copies.contains(to)).then(|| in_zone(to) - in_zone(from))
    }

    fn relocate(&mut self, group: usize, from: &NodeId, to: &NodeId) {
        *self.totals.entry(from.clone()).or_default() -= self.loads[group];
        *self.totals.entry(to.clone()).or_default() += self.loads[group];
        self.groups[group].iter_mut().filter(|copy| *copy == from).for_each(|copy| copy.clone_from(to));
    }

    /// Moves each copy for which `should` holds, given its node and the `zone_cost` of its best new one. The heaviest
    /// go first, so that the light ones fill the gaps.
    fn move_each(&mut self, should: impl Fn(&NodeId, isize) -> bool) {
        let mut order = Vec::from_iter(0..self.groups.len());
        order.sort_by_key(|group| Reverse(self.loads[*group]));
        for group in order {
            for from in self.groups[group].clone().iter().rev() {
                let home = |to: &'a NodeId| {
                    Some((self.zone_cost(group, from, to)?, self.totals.get(to).copied(), to))
                };
                if let Some((cost, _, to)) = self.nodes.keys().filter_map(home).min()
                    && should(from, cost)
                {
                    self.relocate(group, from, to);
                }
            }
        }
    }

    /// Moves every copy off the nodes that are not among `nodes`, and nothing else.
    pub fn evacuate(&mut self) {
        let nodes = self.nodes;
        self.move_each(|from, _| !nodes.contains_key(from));
    }

    /// Spreads each group across zones, and then evens out the nodes' loads and their first copies.
    pub fn rebalance(&mut self) {
        self.move_each(|_, cost| cost < 0);
        while let Some((group, from, to)) = self.best_move() {
            self.relocate(group, &from, &to);
        }
        while let Some((group, at)) = self.best_swap() {
            self.groups[group].swap(0, at);
        }
    }

    /// Each move lowers a sum of squares, so they come to an end.
    fn best_move(&self) -> Option<(usize, NodeId, NodeId)> {
        uneven(self.nodes, &self.totals).into_iter().find_map(|(gap, from, to)| {
            let may_move = |group: &usize| self.zone_cost(*group, &from, &to).is_some_and(|cost| cost <= 0);
            let gains = (0..self.groups.len())
                .filter(may_move)
                .filter_map(|group| Some((gain(self.loads[group], gap)?, group)));
            Some((gains.max()?.1, from, to))
        })
    }

    /// A group, and which of its copies should be its first.
    fn best_swap(&self) -> Option<(usize, usize)> {
        let mut firsts = BTreeMap::new();
        for (group, load) in self.groups.iter().zip(&self.loads) {
            *firsts.entry(group[0].clone()).or_default() += load;
        }
        uneven(self.nodes, &firsts).into_iter().find_map(|(gap, from, to)| {
            let swap = |(group, copies): (usize, &Vec<NodeId>)| {
                let at = copies.iter().position(|copy| *copy == to).filter(|_| copies[0] == from)?;
                Some((gain(self.loads[group], gap)?, group, at))
            };
            self.groups.iter().enumerate().filter_map(swap).max().map(|(_, group, at)| (group, at))
        })
    }

    /// The table as it is now. Empty groups cost nothing to move, so they are spread anew.
    pub fn into_table(self) -> Result<Table, Refusal> {
        let fresh =
            fresh_table(self.nodes, self.groups.len(), self.groups.iter().map(Vec::len).max().unwrap_or(0))?;
        let groups = self.groups.into_iter().zip(self.loads).zip(fresh.groups());
        Ok(Vec::from_iter(groups.map(|((group, load), fresh)| if load > 0 { group } else { fresh.clone() }))
            .into())
    }
}
