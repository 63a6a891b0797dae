//! From an operator's order to the layouts that it should end in. No I/O: a dry run is the same call.

use std::collections::BTreeMap;

use sectional_core::map::NodeUrl;
use sectional_core::{DbName, Layout, Map, NodeId, Range, Refusal, Shard};
use serde::{Deserialize, Serialize};

use crate::databases::placement::{self, Estate, Holding, Nodes};
use crate::protocol::cutover::{Stage, Step};
pub use crate::protocol::job::Goal;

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

/// The size of each shard of each database.
pub type Inventory = BTreeMap<DbName, Vec<Size>>;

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
            let goal = rearrange(map, inventory, &staying, |estate| estate.evacuate())?;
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
        Order::Rebalance {} => {
            let even = |estate: &mut Estate| {
                estate.rebalance();
                Ok(())
            };
            ("rebalance".into(), rearrange(map, inventory, &map.nodes, even)?)
        }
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

fn require_movable(map: &Map, inventory: &Inventory, db: &DbName) -> Result<(), Refusal> {
    match inventory.contains_key(db) {
        true => Ok(()),
        false if map.is_on_every_node(db) => Err(Refusal::bad_request(format!("{db} is on every node."))),
        false => Err(Refusal::no_database()),
    }
}

/// The goal of giving `db` another q or n. Without `db` it covers the default layout, and every database that
/// has the default's q and n.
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
        Some(db) => require_movable(map, inventory, db).map(|()| vec![db])?,
        None => {
            goal.default = changed(&map.default, "")?;
            let own = map.databases.iter().filter(|(_, layout)| shape(layout) == shape(&map.default));
            own.map(|(db, _)| db).collect()
        }
    };
    for db in dbs {
        goal.databases.extend(changed(map.layout(db), db)?.map(|layout| (db.clone(), layout)));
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
    require_movable(map, inventory, db)?;
    let mut layout = map.layout(db).clone();
    if let Some(unknown) = ranges.iter().find(|range| layout.shard(**range).is_none()) {
        let near = layout.shards[layout.index_of(unknown.begin())].range;
        return Err(Refusal::bad_request(format!("{db} has no range {unknown}. It has {near} there.")));
    }
    let first = layout.index_of(ranges[0].begin());
    let replacement = new(&layout.shards[first..first + ranges.len()])?;
    layout.shards.splice(first..first + ranges.len(), replacement);
    Ok(Goal { databases: [(db.clone(), layout)].into(), ..Goal::default() })
}

/// The goal of rearranging all layouts. Databases on the default layout move together, and stay on it.
fn rearrange(
    map: &Map,
    inventory: &Inventory,
    nodes: &Nodes,
    work: impl FnOnce(&mut Estate) -> Result<(), Refusal>,
) -> Result<Goal, Refusal> {
    let holding = |layout: &Layout, members: Vec<&Vec<Size>>| {
        let bytes = (0..layout.shards.len())
            .map(|index| members.iter().filter_map(|sizes| sizes.get(index)).map(|size| size.bytes).sum());
        Holding { layout: layout.clone(), weight: members.len() as u64, bytes: bytes.collect() }
    };
    let followers =
        inventory.iter().filter(|(db, _)| !map.databases.contains_key(*db)).map(|(_, sizes)| sizes);
    let own =
        map.databases.iter().map(|(db, layout)| holding(layout, inventory.get(db).into_iter().collect()));
    let mut estate =
        Estate::new(nodes, [holding(&map.default, followers.collect())].into_iter().chain(own).collect());
    work(&mut estate)?;
    let mut layouts = estate.holdings.into_iter().map(|holding| holding.layout);
    let default = layouts.next().filter(|layout| *layout != map.default);
    let changed = map.databases.iter().zip(layouts).filter(|((_, old), new)| *old != new);
    Ok(Goal {
        default,
        databases: changed.map(|((db, _), new)| (db.clone(), new)).collect(),
        ..Goal::default()
    })
}

fn changes(map: &Map, inventory: &Inventory, goal: &Goal) -> Vec<Change> {
    let mut changes = Vec::new();
    for (db, sizes) in inventory {
        let now = map.layout(db);
        let followed = if map.databases.contains_key(db) { None } else { goal.default.as_ref() };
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
