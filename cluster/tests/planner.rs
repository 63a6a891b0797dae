//! Properties of placement and of the planner, and the stored form of jobs.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sectional_cluster::jobs::plan::{Goal, Inventory, Order, Size, plan, steps};
use sectional_cluster::jobs::{Job, Stage};
use sectional_cluster::placement::{Nodes, spread};
use sectional_core::{DbName, Layout, Map, Node};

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
        (0..map.layout(db).shards.len() as u64).map(|at| Size { documents: 10, bytes: 1000 + at }).collect()
    };
    let inventory = ["usual", "own"]
        .map(|db| db.parse().unwrap())
        .into_iter()
        .map(|db| (sizes(&db), db))
        .map(|(sizes, db)| (db, sizes))
        .collect();
    (map, inventory)
}

/// Applies a goal step by step, as a job does. The map must be sound after each.
fn reach(map: &Map, goal: &Goal) -> Map {
    let mut map = map.clone();
    for (db, layout) in &goal.databases {
        for step in steps(db, &map.layout(db).clone(), layout) {
            let shards = &mut map.databases.entry(db.clone()).or_insert(map.default.clone()).shards;
            shards.retain(|shard| !step.from.contains(shard));
            shards.extend(step.to);
            shards.sort_by_key(|shard| shard.range);
            map = map.checked().unwrap();
        }
        assert_eq!(map.layout(db), layout);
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
        prop_assert_eq!(reach(&split, &plan(&split, &inventory, &merge).unwrap().goal).layout(&db).clone(), map.default);
    }
}

#[test]
fn a_rebalance_evens_out_small_databases_by_their_size() {
    let (mut map, mut inventory) = (cluster(nodes(2, 0), 2, 1).0, Inventory::new());
    map.databases.clear();
    for (at, bytes) in [9000, 8000, 10, 20].into_iter().enumerate() {
        map.databases
            .insert(format!("db{at}").parse().unwrap(), spread(&nodes(1, 0), 1, 1, None, 0).unwrap());
        inventory.insert(format!("db{at}").parse().unwrap(), vec![Size { documents: 1, bytes }]);
    }
    let after = reach(&map, &plan(&map, &inventory, &Order::Rebalance {}).unwrap().goal);
    let on = |db: &str| &after.databases[db].shards[0].copies;
    assert!(on("db0") != on("db1") && on("db2") != on("db3"), "{:?}", after.databases);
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
