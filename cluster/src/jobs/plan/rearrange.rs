//! The goals of the orders that concern all databases: draining, rebalancing and regrouping.

use std::collections::BTreeMap;
use std::collections::BTreeSet;

use sectional_core::{DbName, Groups, Layout, Map, NodeId, Refusal, Table};

use super::{Goal, Inventory, Size};
use crate::databases::lifecycle::first_table;
use crate::databases::placement::{Balance, Estate, Holding, Nodes, load_of};
use crate::protocol::regrouping::Regrouping;

#[derive(Clone, Copy)]
pub(super) enum Aim {
    /// Move the copies of the nodes that leave, and no others.
    Evacuate,
    Even,
}

/// The table that a plan starts from, unless the map has no groups. After a job that was cut short there are several,
/// of which it is the one with the most databases.
pub(super) fn main_table<'a>(map: &'a Map, inventory: &Inventory) -> Option<&'a Table> {
    let groups = map.groups.as_ref()?;
    let members = Vec::from_iter(inventory.iter().filter(|(db, stock)| map.is_in_groups(db, stock.shape)));
    let count =
        |table: &&Table| members.iter().filter(|(db, _)| std::ptr::eq(groups.table_of(db), *table)).count();
    groups.tables().max_by_key(count).filter(|table| table.n() > 0)
}

/// Refuses a plan that would give all databases in groups one table, and so another n to some of them.
pub(super) fn require_one_n(map: &Map) -> Result<(), Refusal> {
    let counts =
        BTreeSet::from_iter(map.groups.iter().flat_map(Groups::tables).map(Table::n).filter(|n| *n > 0));
    match (counts.first(), counts.last()) {
        (Some(least), Some(most)) if least != most => Err(Refusal::new(
            409,
            "conflict",
            format!(
                "A reshape was cut short, so databases in groups have n={least} or n={most}. Choose one with `sectional reshape --default --n N` first."
            ),
        )),
        _ => Ok(()),
    }
}

/// Leaves out a goal that has been reached.
pub(super) fn unless_reached(map: &Map, goal: Regrouping) -> Option<Regrouping> {
    (goal.q.is_some() || map.groups != Some(Groups::new(goal.table.clone()))).then_some(goal)
}

/// The goal of rearranging all layouts and groups. Databases on the default layout move together, and stay on it.
pub(super) fn rearrange(map: &Map, inventory: &Inventory, nodes: &Nodes, aim: Aim) -> Result<Goal, Refusal> {
    require_one_n(map)?;
    let holding = |layout: &Layout, members: Vec<&Vec<Size>>| {
        let bytes = (0..layout.shards.len())
            .map(|index| members.iter().filter_map(|sizes| sizes.get(index)).map(|size| size.bytes).sum());
        Holding { layout: layout.clone(), weight: members.len() as u64, bytes: bytes.collect() }
    };
    let sizes_of = |db: &DbName| Some(&inventory.get(db)?.sizes);
    let followers =
        inventory.iter().filter(|(db, stock)| stock.shape.is_none() && !map.databases.contains_key(*db));
    let default = holding(&map.default, followers.map(|(_, stock)| &stock.sizes).collect());
    let own = map.databases.iter().map(|(db, layout)| holding(layout, sizes_of(db).into_iter().collect()));
    let mut estate = Estate::new(nodes, [default].into_iter().chain(own).collect());
    match aim {
        Aim::Evacuate => estate.evacuate()?,
        Aim::Even => estate.rebalance(),
    }
    let table = main_table(map, inventory).map(|table| {
        let mut balance =
            Balance::new(nodes, table, group_loads(map, inventory, table), node_loads(&estate.holdings));
        match aim {
            Aim::Evacuate => balance.evacuate(),
            Aim::Even => balance.rebalance(),
        }
        balance.into_table()
    });
    let groups = table.transpose()?.and_then(|table| unless_reached(map, Regrouping::to(table)));
    let mut layouts = estate.holdings.into_iter().map(|holding| holding.layout);
    let default = layouts.next().filter(|layout| *layout != map.default);
    let changed = map.databases.iter().zip(layouts).filter(|((_, old), new)| *old != new);
    let databases = changed.map(|((db, _), new)| (db.clone(), new)).collect();
    Ok(Goal { default, databases, groups, ..Goal::default() })
}

/// The load of one copy of each group.
fn group_loads(map: &Map, inventory: &Inventory, table: &Table) -> Vec<u64> {
    let mut loads = vec![0; table.groups().len()];
    for (db, stock) in inventory.iter().filter(|(db, stock)| map.is_in_groups(db, stock.shape)) {
        table.places(db).zip(&stock.sizes).for_each(|(group, size)| loads[group] += load_of(size.bytes));
    }
    loads
}

fn node_loads(holdings: &[Holding]) -> BTreeMap<NodeId, u64> {
    let mut loads = BTreeMap::new();
    for Holding { layout, weight, bytes } in holdings {
        for (shard, bytes) in layout.shards.iter().zip(bytes) {
            let load = bytes + weight * load_of(0);
            shard.copies.iter().for_each(|node| *loads.entry(node.clone()).or_default() += load);
        }
    }
    loads
}

/// The goal of moving every database that fits into the groups.
pub(super) fn regroup(map: &Map, inventory: &Inventory) -> Result<Goal, Refusal> {
    require_one_n(map)?;
    let table = main_table(map, inventory).map_or_else(|| first_table(map), |table| Ok(table.clone()))?;
    let goal = Regrouping { takes_all: true, ..Regrouping::to(table) };
    let has_work = inventory.iter().any(|(db, stock)| goal.goal_of(map, db, stock.shape).is_some());
    Ok(Goal { groups: has_work.then_some(goal), ..Goal::default() })
}
