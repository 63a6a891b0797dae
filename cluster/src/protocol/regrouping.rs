//! Moving the groups to a new table, a batch of names at a time.
//!
//! A batch gives each of its databases that must move an entry in the map, with the layout that it has, and has the new
//! table place its names from then on. The databases then move like any other, and lose their entries again.

use sectional_core::{DbName, Groups, Layout, Map, Shape, Table};
use serde::{Deserialize, Serialize};

/// The most databases that one batch moves, which bounds the size of the map.
const BATCH: usize = 256;

/// What a job is to make of the groups.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Regrouping {
    /// The table that is to place all names.
    pub table: Table,
    /// The databases in groups that have the first q are to have the second.
    pub q: Option<(usize, usize)>,
    /// Whether the databases that are not in groups move into them, if they fit.
    pub takes_all: bool,
    /// The last name of the last batch.
    pub reached: Option<DbName>,
    /// Whether that batch had the last name of all. The table places every name from then on.
    pub is_at_end: bool,
}

impl Regrouping {
    /// Changes only the table.
    pub fn to(table: Table) -> Regrouping {
        Regrouping { table, q: None, takes_all: false, reached: None, is_at_end: false }
    }

    /// The layout that a database is to get, unless it is left alone.
    pub fn goal_of(&self, map: &Map, db: &DbName, shape: Option<Shape>) -> Option<Layout> {
        let (now, is_in_groups) = (map.layout(db, shape), map.is_in_groups(db, shape));
        let fits = !map.is_on_every_node(db) && Shape::of(now).is_some() && now.n() == self.table.n();
        if !(is_in_groups || (self.takes_all && fits)) {
            return None;
        }
        let q = self.q.filter(|(from, _)| *from == now.shards.len()).map_or(now.shards.len(), |(_, to)| to);
        Some(self.table.lay_out(db, q, now.partitioned)).filter(|goal| goal != now || !is_in_groups)
    }

    /// Begins the next batch, and returns the layouts that its databases are to get. `next` has each database that exists
    /// after `reached` and up to `last`, in order. There is no `last` if no name comes after those.
    pub fn begin_batch(
        &mut self,
        map: &mut Map,
        next: &[(DbName, Option<Shape>)],
        last: Option<&DbName>,
    ) -> Vec<(DbName, Layout)> {
        let goal = |(db, shape): &(DbName, Option<Shape>)| {
            Some((db.clone(), *shape, self.goal_of(map, db, *shape)?))
        };
        let moving = Vec::from_iter(next.iter().filter_map(goal).take(BATCH));
        for (db, shape, _) in &moving {
            map.own_layout(db, *shape);
        }
        let groups = map.groups.get_or_insert_with(|| Groups::new(self.table.clone()));
        match moving.get(BATCH - 1).map(|(db, ..)| db).or(last) {
            Some(reached) => groups.move_names(self.reached.insert(reached.clone()), &self.table),
            None => (*groups, self.is_at_end) = (Groups::new(self.table.clone()), true),
        }
        moving.into_iter().map(|(db, _, goal)| (db, goal)).collect()
    }
}

/// The shape by which the groups give a database the very layout that its entry has, if there is one.
pub fn shape_for_entry(map: &Map, db: &DbName) -> Option<Shape> {
    let own = map.databases.get(db)?;
    Shape::of(own).filter(|shape| map.usual_layout(db, Some(*shape)) == own)
}
