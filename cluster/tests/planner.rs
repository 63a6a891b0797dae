//! Properties of placement and of the planner, and the stored form of jobs.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_cluster::jobs::plan::Stock;
use sectional_cluster::jobs::plan::{Goal, Inventory, Order, Size, plan, steps};
use sectional_cluster::jobs::{Job, Stage};
use sectional_cluster::placement::fresh_table;
use sectional_cluster::placement::{Nodes, spread};
use sectional_core::{DbName, Layout, Map, Node};
use sectional_core::{Groups, Shape, Table};

fn nodes(count: usize, zones: usize) -> Nodes {
    let node = |at: usize| Node {
        url: format!("http://host{at}").parse().unwrap(),
        zone: at.checked_rem(zones).map(|zone| zone.to_string()),
    };
    (0..count).map(|at| (format!("n{at}").parse().unwrap(), node(at))).collect()
}

/// The gap between the most and the fewest copies on a node, among the first `depth` of each shard.
fn gap(nodes: &Nodes, layout: &Layout, depth: usize) -> usize {
    let count = |node| {
        layout.shards.iter().filter(|shard| shard.copies.iter().take(depth).any(|copy| copy == node)).count()
    };
    nodes.keys().map(count).max().unwrap() - nodes.keys().map(count).min().unwrap()
}

fn spans_zones(nodes: &Nodes, layout: &Layout, zones: usize) -> bool {
    layout.shards.iter().all(|shard| {
        shard.copies.iter().map(|copy| &nodes[copy].zone).collect::<BTreeSet<_>>().len()
            == zones.min(shard.copies.len())
    })
}

/// A map with one database on the default layout and one with its own.
fn cluster(nodes: Nodes, q: usize, n: usize) -> (Map, Inventory) {
    let mut map = Map::new("0".repeat(32), nodes.clone(), spread(&nodes, q, n, None, 0).unwrap()).unwrap();
    map.databases.insert("own".parse().unwrap(), spread(&nodes, q / 2 + 1, n, None, 1).unwrap());
    let sizes = |db: &DbName| {
        (0..map.layout(db, None).shards.len() as u64)
            .map(|at| Size { documents: 10, bytes: 1000 + at })
            .collect()
    };
    let inventory = ["usual", "own"]
        .map(|db| db.parse().unwrap())
        .into_iter()
        .map(|db| (sizes(&db), db))
        .map(|(sizes, db)| (db, Stock { shape: None, sizes }))
        .collect();
    (map, inventory)
}

/// Applies a goal step by step, as a job does. The map must be sound after each.
fn reach(map: &Map, goal: &Goal) -> Map {
    let mut map = map.clone();
    for (db, layout) in &goal.databases {
        for step in steps(db, &map.layout(db, None).clone(), layout) {
            let shards = &mut map.databases.entry(db.clone()).or_insert(map.default.clone()).shards;
            shards.retain(|shard| !step.from.contains(shard));
            shards.extend(step.to);
            shards.sort_by_key(|shard| shard.range);
            map = map.checked().unwrap();
        }
        assert_eq!(map.layout(db, None), layout);
    }
    map.default = goal.default.clone().unwrap_or(map.default);
    goal.remove.iter().for_each(|node| drop(map.nodes.remove(node)));
    map.checked().unwrap()
}

fn moves(plan: &sectional_cluster::jobs::plan::Plan) -> usize {
    plan.changes
        .iter()
        .map(|change| change.to[0].copies.iter().filter(|node| !change.from[0].copies.contains(node)).count())
        .sum()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn new_layouts_are_even(count in 1..9usize, q in 1..40usize, n in 1..5usize, turn in 0..9usize) {
        let (nodes, n) = (nodes(count, 0), n.min(count));
        let layout = spread(&nodes, q, n, None, turn).unwrap();
        prop_assert!(gap(&nodes, &layout, n) <= 1 && gap(&nodes, &layout, 1) <= 1 && layout.shards.iter().all(|shard| shard.copies.len() == n));
        prop_assert!(Map::new("0".repeat(32), nodes, layout).is_ok());
    }

    #[test]
    fn copies_span_zones_also_after_a_rebalance(count in 4..9usize, zones in 2..4usize, q in 1..20usize, n in 1..4usize) {
        let zoned = nodes(count, zones);
        prop_assert!(spans_zones(&zoned, &spread(&zoned, q, n, None, 0).unwrap(), zones));
        let (mut map, inventory) = cluster(nodes(count, 0), q, n);
        map.nodes = zoned.clone();
        let after = reach(&map, &plan(&map, &inventory, &Order::Rebalance {}).unwrap().goal);
        prop_assert!(spans_zones(&zoned, &after.default, zones) && spans_zones(&zoned, &after.databases["own"], zones));
    }

    #[test]
    fn a_rebalance_is_even_frugal_and_final(old in 1..6usize, added in 1..4usize, q in 1..24usize, n in 1..4usize) {
        let (n, all) = (n.min(old), nodes(old + added, 0));
        let (mut map, inventory) = cluster(nodes(old, 0), q, n);
        map.nodes = all.clone();
        let planned = plan(&map, &inventory, &Order::Rebalance {}).unwrap();
        let after = reach(&map, &planned.goal);
        prop_assert!([&after.default, &after.databases["own"]].iter().all(|layout| gap(&all, layout, n) <= 1));
        let share = ((q + q / 2 + 1) * n).div_ceil(old + added);
        prop_assert!(moves(&planned) <= added * share + old, "{} moves", moves(&planned));
        prop_assert_eq!(plan(&after, &inventory, &Order::Rebalance {}).unwrap().goal, Goal::default());
    }

    #[test]
    fn a_drain_moves_the_nodes_copies_and_no_others(count in 2..7usize, q in 1..24usize, n in 1..5usize) {
        let ((map, inventory), node) = (cluster(nodes(count, 0), q, n.min(count)), "n0".parse().unwrap());
        let held = [&map.default, &map.databases["own"]].iter().flat_map(|layout| &layout.shards).filter(|shard| shard.copies.contains(&node)).count();
        match plan(&map, &inventory, &Order::Drain { node }) {
            Ok(planned) => prop_assert!(moves(&planned) == held && reach(&map, &planned.goal).nodes.len() == count - 1),
            Err(_) => prop_assert!(n >= count),
        }
    }

    #[test]
    fn a_merge_undoes_a_split(q in 1..12usize, at: proptest::sample::Index, into in 2..6usize) {
        let ((map, inventory), db) = (cluster(nodes(3, 0), q, 2), "usual".parse::<DbName>().unwrap());
        let range = at.get(&map.default.shards).range;
        let split = reach(&map, &plan(&map, &inventory, &Order::Split { db: db.clone(), range, into, onto: Vec::new() }).unwrap().goal);
        let merge = Order::Merge { db: db.clone(), ranges: range.divide(into).unwrap(), onto: Vec::new() };
        prop_assert_eq!(reach(&split, &plan(&split, &inventory, &merge).unwrap().goal).layout(&db, None).clone(), map.default);
    }
}

#[test]
fn a_rebalance_evens_out_small_databases_by_their_size() {
    let (mut map, mut inventory) = (cluster(nodes(2, 0), 2, 1).0, Inventory::new());
    map.databases.clear();
    for (at, bytes) in [9000, 8000, 10, 20].into_iter().enumerate() {
        map.databases
            .insert(format!("db{at}").parse().unwrap(), spread(&nodes(1, 0), 1, 1, None, 0).unwrap());
        inventory.insert(
            format!("db{at}").parse().unwrap(),
            Stock { shape: None, sizes: vec![Size { documents: 1, bytes }] },
        );
    }
    let after = reach(&map, &plan(&map, &inventory, &Order::Rebalance {}).unwrap().goal);
    let on = |db: &str| &after.databases[db].shards[0].copies;
    assert!(on("db0") != on("db1") && on("db2") != on("db3"), "{:?}", after.databases);
}

/// A map whose groups are on the first `old` of its nodes, and databases in them with these sizes.
fn in_groups(
    all: &Nodes,
    old: usize,
    (q, n): (usize, usize),
    sizes: impl Iterator<Item = u64>,
) -> (Map, Inventory) {
    let mut map = Map::new("0".repeat(32), all.clone(), spread(all, q, n, None, 0).unwrap()).unwrap();
    map.groups = Some(Groups::new(fresh_table(&nodes(old, 0), Table::USUAL_LEN, n).unwrap()));
    let stock = |bytes| Stock { shape: Shape::new(q, false), sizes: vec![Size { documents: 1, bytes }; q] };
    (map, sizes.enumerate().map(|(at, bytes)| (format!("user{at}").parse().unwrap(), stock(bytes))).collect())
}

/// Moves the groups a batch at a time. A batch itself must move no database, and no later one may move it again.
fn regrouped(map: &Map, inventory: &Inventory, goal: &Goal) -> Map {
    let (mut map, Some(mut groups)) = (map.clone(), goal.groups.clone()) else { return map.clone() };
    let layouts =
        |map: &Map| Vec::from_iter(inventory.iter().map(|(db, stock)| map.layout(db, stock.shape).clone()));
    loop {
        let rest = inventory.iter().filter(|(db, _)| Some(*db) > groups.reached.as_ref());
        let next = Vec::from_iter(rest.map(|(db, stock)| (db.clone(), stock.shape)));
        let (before, Some((last, _))) = (layouts(&map), next.last()) else { break };
        let batch = groups.begin_batch(&mut map, &next, Some(last));
        assert!(layouts(&map) == before && batch.len() <= 256);
        for (db, layout) in batch {
            map.databases.remove(&db);
            assert_eq!(*map.layout(&db, inventory[&db].shape), layout);
        }
    }
    let before = layouts(&map);
    map.groups = Some(Groups::new(groups.table));
    assert_eq!(layouts(&map), before);
    reach(&map, goal)
}

fn on_each_node(map: &Map, inventory: &Inventory, weigh: fn(&Size) -> u64) -> Vec<u64> {
    let on = |node| {
        let shards = inventory
            .iter()
            .flat_map(|(db, stock)| map.layout(db, stock.shape).shards.iter().zip(&stock.sizes));
        shards.filter(|(shard, _)| shard.copies.contains(node)).map(|(_, size)| weigh(size)).sum()
    };
    map.nodes.keys().map(on).collect()
}

fn are_within_a_tenth(totals: &[u64]) -> bool {
    let mean = totals.iter().sum::<u64>() / totals.len() as u64;
    totals.iter().all(|total| total.abs_diff(mean) <= (mean / 10).max(1))
}

#[test]
fn a_rebalance_of_groups_is_even_frugal_and_final() {
    for (old, added, shape, count) in [
        (3, 1, (2, 3), 12),
        (3, 1, (2, 3), 207),
        (3, 2, (1, 3), 2000),
        (2, 6, (8, 2), 300),
        (1, 1, (1, 1), 700),
    ] {
        let (map, inventory) =
            in_groups(&nodes(old + added, 0), old, shape, (0..count).map(|at| 20_000 + at % 7 * 4096));
        let planned = plan(&map, &inventory, &Order::Rebalance {}).unwrap();
        let after = regrouped(&map, &inventory, &planned.goal);
        let (copies, least) = (
            on_each_node(&after, &inventory, |_| 1),
            count as usize * shape.0 * shape.1 * added / (old + added),
        );
        assert!(
            are_within_a_tenth(&copies) && 2 * moves(&planned) <= 3 * least,
            "{copies:?} by {} moves",
            moves(&planned)
        );
        assert_eq!(plan(&after, &inventory, &Order::Rebalance {}).unwrap().goal, Goal::default());
    }
}

#[test]
fn groups_of_unlike_sizes_are_balanced_by_bytes() {
    let sizes = (0..400).map(|at| if at % 20 == 0 { (100 + at) << 20 } else { 30_000 });
    let (map, inventory) = in_groups(&nodes(5, 0), 3, (1, 2), sizes);
    let after = regrouped(&map, &inventory, &plan(&map, &inventory, &Order::Rebalance {}).unwrap().goal);
    let bytes = on_each_node(&after, &inventory, |size| size.bytes);
    assert!(are_within_a_tenth(&bytes), "{bytes:?}");
}

#[test]
fn groups_leave_a_drained_node_and_come_to_span_zones() {
    let (mut map, inventory) = in_groups(&nodes(6, 0), 6, (2, 3), std::iter::repeat_n(1000, 500));
    let planned = plan(&map, &inventory, &Order::Drain { node: "n0".parse().unwrap() }).unwrap();
    assert_eq!(moves(&planned) as u64, on_each_node(&map, &inventory, |_| 1)[0]);
    assert!(are_within_a_tenth(&on_each_node(
        &regrouped(&map, &inventory, &planned.goal),
        &inventory,
        |_| 1
    )));
    map.nodes = nodes(6, 3)
        .into_iter()
        .zip([0, 0, 1, 1, 2, 2])
        .map(|((name, node), zone)| (name, Node { zone: Some(zone.to_string()), ..node }))
        .collect();
    let after = regrouped(&map, &inventory, &plan(&map, &inventory, &Order::Rebalance {}).unwrap().goal);
    assert!(inventory.iter().all(|(db, stock)| spans_zones(&map.nodes, after.layout(db, stock.shape), 3)));
}

#[test]
fn jobs_of_format_1_stay_readable() {
    let mut map = cluster(nodes(2, 0), 1, 1).0;
    let stored = r#"{"format":1,"id":"0a1b2c3d","title":"move","state":"running","created":1,"limits":{"seeded":false,"rate":null,"concurrency":2},
        "goal":{"databases":{"own":{"shards":[{"range":"00000000-ffffffff","copies":["n0"]}]}},"default":null,"remove":null,"replace":null},
        "step":{"db":"own","from":[{"range":"00000000-ffffffff","copies":["n1"]}],"to":[{"range":"00000000-ffffffff","copies":["n0"]}],"stage":"switch"},
        "documents":10,"ending":null,"error":null}"#;
    map.jobs.push(serde_json::from_str(stored).unwrap());
    let job = Job::find(&Map::parse(map.to_json().as_bytes()).unwrap(), "0a1b2c3d").unwrap();
    assert_eq!(
        (job.step.as_ref().unwrap().stage, serde_json::json!(job)),
        (Stage::Switch, map.jobs[0].clone())
    );
}
