//! From an operator's order to the layouts that it should end in. No I/O: a dry run is the same call.

mod rearrange;

use std::collections::BTreeMap;

use sectional_core::Shape;
use sectional_core::map::NodeUrl;
use sectional_core::{DbName, Layout, Map, NodeId, Range, Refusal, Shard};
use serde::{Deserialize, Serialize};

use self::rearrange::require_one_n;
use self::rearrange::{Aim, main_table, rearrange, regroup, unless_reached};
use crate::databases::placement::{self};
use crate::protocol::cutover::{Stage, Step};
pub use crate::protocol::job::Goal;
use crate::protocol::regrouping::Regrouping;

/// What an operator asks a job to do.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum Order {
    /// Moves one copy of a shard to another node.
    Move {
        /// The shard's database.
        db: DbName,
        /// The shard's range.
        range: Range,
        /// The node that gives up its copy.
        from: NodeId,
        /// The node that gets the copy. It must not have one already.
        to: NodeId,
    },
    /// Divides a shard into shards of equal ranges.
    Split {
        /// The shard's database.
        db: DbName,
        /// The shard's range.
        range: Range,
        /// How many shards to make. The default is 2.
        #[serde(default = "two")]
        into: usize,
        /// The nodes of each new shard in turn, or one list for all. By default the old shard's nodes are
        /// used.
        #[serde(default)]
        onto: Vec<Vec<NodeId>>,
    },
    /// Joins neighbouring shards into one.
    Merge {
        /// The shards' database.
        db: DbName,
        /// The ranges of two or more neighbouring shards, in any order.
        ranges: Vec<Range>,
        /// The nodes of the new shard. By default they are those of the first old shard with the most copies.
        #[serde(default)]
        onto: Vec<NodeId>,
    },
    /// Moves every copy off a node, and then takes the node out of the map.
    Drain {
        /// The node to empty.
        node: NodeId,
    },
    /// Gives a node a new address, and refills its copies there from the other copies.
    Replace {
        /// The node whose server is replaced.
        node: NodeId,
        /// The new server's address.
        url: NodeUrl,
    },
    /// Evens out the copies of all databases across zones and nodes.
    Rebalance {},
    /// Moves every database that fits into the groups.
    Regroup {},
    /// Changes `q`, `n` or both.
    Reshape {
        /// The database to change. By default the order is for the default layout, and for each database that
        /// has its q and n.
        #[serde(default)]
        db: Option<DbName>,
        /// The new number of shards. By default it stays.
        #[serde(default)]
        q: Option<usize>,
        /// The new number of copies of each shard. By default it stays.
        #[serde(default)]
        n: Option<usize>,
    },
}

fn two() -> usize {
    2
}

impl Order {
    /// The database that the order names, or `None` if it concerns the whole cluster.
    pub fn db(&self) -> Option<&DbName> {
        match self {
            Order::Move { db, .. } | Order::Split { db, .. } | Order::Merge { db, .. } => Some(db),
            Order::Reshape { db, .. } => db.as_ref(),
            _ => None,
        }
    }
}

/// The size of one copy of a shard.
#[derive(Debug, Clone, Copy, Default)]
pub struct Size {
    /// The number of documents, deleted ones included.
    pub documents: u64,
    /// The size on disk.
    pub bytes: u64,
}

/// What a plan must know of a database, beside the map.
#[derive(Debug, Clone, Default)]
pub struct Stock {
    /// The shape in its record.
    pub shape: Option<Shape>,
    /// The size of each shard.
    pub sizes: Vec<Size>,
}

/// The databases that exist.
pub type Inventory = BTreeMap<DbName, Stock>;

/// One planned step, with an estimate of how much it copies.
#[derive(Debug, Serialize, Deserialize)]
pub struct Change {
    /// The database whose shards are replaced.
    pub db: DbName,
    /// The shards before the step.
    pub from: Vec<Shard>,
    /// The shards after the step, which cover the same ranges.
    pub to: Vec<Shard>,
    /// About how many documents will be written, summed over the new copies.
    pub documents: u64,
    /// About how many bytes will be written, summed over the new copies.
    pub bytes: u64,
}

/// What an order would do.
#[derive(Debug, Serialize, Deserialize)]
pub struct Plan {
    /// The order in a few words, such as `drain node5`.
    pub title: String,
    /// The steps, for the operator to see. A job works out its own from `goal`.
    pub changes: Vec<Change>,
    /// What the job is to bring about. It is empty if there is nothing to do.
    pub goal: Goal,
}

/// The smallest steps that turn one layout into another. Each ends where both have a boundary.
pub fn steps(db: &DbName, from: &Layout, to: &Layout) -> Vec<Step> {
    let (mut old, mut new) = (from.shards.iter().peekable(), to.shards.iter());
    let mut steps = Vec::new();
    let mut step = Step { db: db.clone(), from: Vec::new(), to: Vec::new(), stage: Stage::Copy };
    for shard in &mut new {
        step.to.push(Shard::new(shard.range, shard.copies.clone()));
        while let Some(old) = old.next_if(|old| old.range.begin() <= shard.range.end()) {
            step.from.push(Shard::new(old.range, old.copies.clone()));
        }
        if step.from.last().is_some_and(|last| last.range.end() == shard.range.end()) {
            let (from, to) = (std::mem::take(&mut step.from), std::mem::take(&mut step.to));
            steps.extend((from != to).then(|| Step { from, to, ..step.clone() }));
        }
    }
    steps
}

/// Works out an order's goal and steps. Refuses an order that does not fit `map` or would make it invalid.
pub fn plan(map: &Map, inventory: &Inventory, order: &Order) -> Result<Plan, Refusal> {
    let known = |node: &NodeId| match map.nodes.contains_key(node) {
        true => Ok(()),
        false => {
            Err(Refusal::bad_request(format!("There is no node {node}. Add it with `sectional node add`.")))
        }
    };
    let (title, goal) = match order {
        Order::Move { db, range, from, to } => {
            known(to)?;
            let goal = replace_shards(map, inventory, db, &[*range], |old| {
                let mut copies = old[0].copies.clone();
                let at = copies.iter().position(|node| node == from);
                copies
                    [at.ok_or_else(|| Refusal::bad_request(format!("{from} has no copy of {range}.")))?] =
                    to.clone();
                if old[0].copies.contains(to) {
                    return Err(Refusal::bad_request(format!("{to} already has a copy of {range}.")));
                }
                Ok(vec![Shard::new(*range, copies)])
            })?;
            (format!("move {db} {range} from {from} to {to}"), goal)
        }
        Order::Split { db, range, into, onto } => {
            onto.iter().flatten().try_for_each(known)?;
            let parts = (2..=sectional_core::MAX_Q).contains(into).then(|| range.divide(*into)).flatten();
            let parts =
                parts.ok_or_else(|| Refusal::bad_request(format!("{range} cannot be split into {into}.")))?;
            if onto.len() > 1 && onto.len() != *into {
                return Err(Refusal::bad_request(format!(
                    "Give one list of nodes, or {into}: one for each new shard."
                )));
            }
            let goal = replace_shards(map, inventory, db, &[*range], |old| {
                let copies =
                    |index: usize| onto.get(index).or(onto.first()).unwrap_or(&old[0].copies).clone();
                Ok(parts.iter().enumerate().map(|(index, part)| Shard::new(*part, copies(index))).collect())
            })?;
            (format!("split {db} {range} into {into}"), goal)
        }
        Order::Merge { db, ranges, onto } => {
            onto.iter().try_for_each(known)?;
            let mut ranges = ranges.clone();
            ranges.sort();
            let touch = |pair: &[Range]| pair[0].end().checked_add(1) == Some(pair[1].begin());
            let whole = (ranges.len() > 1 && ranges.windows(2).all(touch))
                .then(|| Range::new(ranges[0].begin(), ranges[ranges.len() - 1].end()));
            let whole = whole
                .flatten()
                .ok_or_else(|| Refusal::bad_request("A merge needs two or more neighbouring ranges."))?;
            let goal = replace_shards(map, inventory, db, &ranges, |old| {
                let most = old
                    .iter()
                    .rev()
                    .max_by_key(|shard| shard.copies.len())
                    .map_or(onto, |shard| &shard.copies);
                Ok(vec![Shard::new(whole, if onto.is_empty() { most.clone() } else { onto.clone() })])
            })?;
            (format!("merge {db} into {whole}"), goal)
        }
        Order::Drain { node } => {
            known(node)?;
            let mut staying = map.nodes.clone();
            staying.remove(node);
            let goal = rearrange(map, inventory, &staying, Aim::Evacuate)?;
            (format!("drain {node}"), Goal { remove: Some(node.clone()), ..goal })
        }
        Order::Replace { node, url } => {
            known(node)?;
            (
                format!("replace {node} with {url}"),
                Goal { replace: Some((node.clone(), url.clone())), ..Goal::default() },
            )
        }
        Order::Reshape { db, q, n } => {
            let wanted = [("q", q), ("n", n)]
                .into_iter()
                .filter_map(|(name, value)| Some(format!("{name}={}", (*value)?)));
            let (whose, wanted) =
                (db.as_deref().unwrap_or("the default layout"), Vec::from_iter(wanted).join(", "));
            if wanted.is_empty() {
                return Err(Refusal::bad_request("Give q, n or both."));
            }
            (format!("reshape {whose} to {wanted}"), reshape(map, inventory, db.as_ref(), *q, *n)?)
        }
        Order::Rebalance {} => ("rebalance".into(), rearrange(map, inventory, &map.nodes, Aim::Even)?),
        Order::Regroup {} => ("regroup".into(), regroup(map, inventory)?),
    };
    let mut after = map.clone();
    after.databases.extend(goal.databases.clone());
    after
        .nodes
        .iter_mut()
        .filter_map(|(name, node)| Some((node, &goal.replace.as_ref().filter(|(old, _)| old == name)?.1)))
        .for_each(|(node, url)| node.url = url.clone());
    after.checked().map_err(|error| Refusal::bad_request(error.cause))?;
    Ok(Plan { title, changes: changes(map, inventory, &goal), goal })
}

/// The layout of a database that a job can move.
fn movable<'a>(map: &'a Map, inventory: &Inventory, db: &DbName) -> Result<&'a Layout, Refusal> {
    match inventory.get(db) {
        Some(stock) => Ok(map.layout(db, stock.shape)),
        None if map.is_on_every_node(db) => Err(Refusal::bad_request(format!("{db} is on every node."))),
        None => Err(Refusal::no_database()),
    }
}

/// The goal of giving `db` another q or n. Without `db` it covers the default layout, and every database that
/// has the default's q and n. The groups have one n, so another n is for all databases in them.
fn reshape(
    map: &Map,
    inventory: &Inventory,
    db: Option<&DbName>,
    q: Option<usize>,
    n: Option<usize>,
) -> Result<Goal, Refusal> {
    let shape = |layout: &Layout| (layout.shards.len(), layout.n());
    let changed = |layout: &Layout, name: &str| {
        let (q, n) = (q.unwrap_or(layout.shards.len()), n.unwrap_or(layout.n()));
        let turn = if name.is_empty() { 0 } else { sectional_core::hash(name) as usize };
        placement::reshaped(&map.nodes, layout, q, n, turn).map(|new| Some(new).filter(|new| new != layout))
    };
    let mut goal = Goal::default();
    let dbs = match db {
        Some(db) => vec![(db, movable(map, inventory, db)?)],
        None => {
            goal.default = changed(&map.default, "")?;
            let (usual_q, usual_n) = shape(&map.default);
            if n.is_none() {
                require_one_n(map)?;
            }
            if let Some(table) =
                main_table(map, inventory).filter(|table| n.is_some() || table.n() == usual_n)
            {
                let table = placement::with_copies(&map.nodes, table, n.unwrap_or(usual_n))?;
                let q = q.filter(|q| *q != usual_q).map(|q| (usual_q, q));
                goal.groups = unless_reached(map, Regrouping { q, ..Regrouping::to(table) });
            }
            map.databases.iter().filter(|(_, layout)| shape(layout) == shape(&map.default)).collect()
        }
    };
    for (db, layout) in dbs {
        goal.databases.extend(changed(layout, db)?.map(|layout| (db.clone(), layout)));
    }
    Ok(goal)
}

/// The goal of replacing some neighbouring shards of one database.
fn replace_shards(
    map: &Map,
    inventory: &Inventory,
    db: &DbName,
    ranges: &[Range],
    new: impl FnOnce(&[Shard]) -> Result<Vec<Shard>, Refusal>,
) -> Result<Goal, Refusal> {
    let mut layout = movable(map, inventory, db)?.clone();
    if let Some(unknown) = ranges.iter().find(|range| layout.shard(**range).is_none()) {
        let near = layout.shards[layout.index_of(unknown.begin())].range;
        return Err(Refusal::bad_request(format!("{db} has no range {unknown}. It has {near} there.")));
    }
    let first = layout.index_of(ranges[0].begin());
    let replacement = new(&layout.shards[first..first + ranges.len()])?;
    layout.shards.splice(first..first + ranges.len(), replacement);
    Ok(Goal { databases: [(db.clone(), layout)].into(), ..Goal::default() })
}

fn changes(map: &Map, inventory: &Inventory, goal: &Goal) -> Vec<Change> {
    let mut changes = Vec::new();
    for (db, Stock { shape, sizes }) in inventory {
        let now = map.layout(db, *shape);
        let in_groups = goal.groups.as_ref().and_then(|groups| groups.goal_of(map, db, *shape));
        let follows_default = shape.is_none() && !map.databases.contains_key(db);
        let followed = in_groups.as_ref().or(goal.default.as_ref().filter(|_| follows_default));
        let mut work: Vec<_> =
            goal.databases.get(db).or(followed).map_or(Vec::new(), |layout| steps(db, now, layout));
        if let Some((node, _)) = &goal.replace {
            let refill = |shard: &Shard| {
                let others = shard.copies.iter().filter(|copy| *copy != node).cloned().collect();
                Step {
                    db: db.clone(),
                    from: vec![Shard::new(shard.range, others)],
                    to: vec![shard.clone()],
                    stage: Stage::Copy,
                }
            };
            work.extend(now.shards.iter().filter(|shard| shard.copies.contains(node)).map(refill));
        }
        for step in work {
            let (mut documents, mut bytes) = (0.0, 0.0);
            for (range, _) in step.targets() {
                for (shard, size) in now.shards.iter().zip(sizes) {
                    let share = shard.range.overlap(range).map_or(0, Range::width) as f64
                        / shard.range.width() as f64;
                    documents += size.documents as f64 * share;
                    bytes += size.bytes as f64 * share;
                }
            }
            changes.push(Change {
                db: step.db,
                from: step.from,
                to: step.to,
                documents: documents.round() as u64,
                bytes: bytes as u64,
            });
        }
    }
    changes
}
