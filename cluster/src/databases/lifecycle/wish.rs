//! Where a new database goes: to the groups, to the default layout, or to a layout of its own.

use sectional_core::{DbName, Groups, Map, Range, Refusal, Shape, Table, hash};

use crate::databases::placement::{self, Nodes};
use crate::protocol::job::{Job, forget_database};

/// The layout that a client asks for in a new database. What is left open is as in the default layout.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Wish {
    /// The number of shards.
    pub q: Option<usize>,
    /// The number of copies of each shard.
    pub n: Option<usize>,
    /// The part of the ring that a parent proxy sends here.
    pub within: Option<Range>,
    /// Whether the database is partitioned.
    pub partitioned: bool,
}

/// The nodes that no job is draining.
fn staying(map: &Map) -> Nodes {
    let leaving = Vec::from_iter(Job::all(map).into_iter().filter_map(|job| job.goal.remove));
    let mut nodes = map.nodes.clone();
    nodes.retain(|name, _| !leaving.contains(name));
    nodes
}

/// The table that a map gets with its first database in groups. It has the nodes of the default layout, or all if that
/// has too few copies to use them all.
pub(crate) fn first_table(map: &Map) -> Result<Table, Refusal> {
    let (usual, mut nodes) = (map.upcoming.as_ref().unwrap_or(&map.default), staying(map));
    if usual.shards.len() * usual.n() >= nodes.len() && !map.has_derived_uuid() {
        nodes.retain(|name, _| usual.uses(name));
    }
    placement::fresh_table(&nodes, Table::USUAL_LEN, usual.n())
}

impl Wish {
    /// Prepares the map for the database, and returns its shape if it goes to the groups. `is_for_users` says that the
    /// nodes log users in from it.
    pub(super) fn place(
        &self,
        map: &mut Map,
        db: &DbName,
        is_for_users: bool,
    ) -> Result<Option<Shape>, Refusal> {
        if db.is_system() {
            return Ok(None);
        }
        if is_for_users || map.on_every_node.contains(db) || Job::all(map).iter().any(|job| job.touches(db)) {
            forget_database(map, db);
        }
        if is_for_users {
            if self.partitioned {
                return Err(Refusal::bad_request("Cannot partition a system database"));
            }
            if map.parse_copy_name(db).is_some() {
                return Err(Refusal::bad_request(
                    "The database of users cannot be named like a shard's copy.",
                ));
            }
            map.on_every_node.insert(db.clone());
            return Ok(None);
        }
        let is_open = (self.q, self.n, self.within) == (None, None, None);
        if is_open && map.databases.get(db).is_some_and(|layout| layout.partitioned == self.partitioned) {
            // An operator has written the layout by hand. Changing `basis` makes `Maps::commit` store a new
            // version, with its real basis, so that a map without the layout counts as older.
            map.basis = Some(u64::MAX);
            return Ok(None);
        }
        map.databases.remove(db);
        let shape = self.shape_in_groups(map, db);
        match shape {
            Some(_) if map.groups.is_none() => map.groups = Some(Groups::new(first_table(map)?)),
            Some(_) => {}
            None => self.lay_out(map, db)?,
        }
        Ok(shape)
    }

    fn shape_in_groups(&self, map: &Map, db: &DbName) -> Option<Shape> {
        let usual = map.upcoming.as_ref().unwrap_or(&map.default);
        let (q, n) = (self.q.unwrap_or(usual.shards.len()), self.n.unwrap_or(usual.n()));
        // The writer of such a map has chosen each range's nodes.
        let is_by_hand = map.has_derived_uuid()
            || Shape::of(usual).is_none()
            || usual.shards.iter().any(|shard| shard.copies.len() != usual.n());
        let has_its_n = match map.groups.as_ref().map(|groups| groups.table_of(db).n()) {
            Some(0) => false,
            // A job that changes n has yet to reach this name, and will.
            Some(in_groups) => in_groups == n || (self.n.is_none() && map.upcoming.is_some()),
            None => n == usual.n(),
        };
        let fits = has_its_n && self.within.is_none() && !(is_by_hand && q == usual.shards.len());
        Shape::new(q, self.partitioned).filter(|_| fits)
    }

    /// Gives the database a layout of its own, unless the default one suits it.
    fn lay_out(&self, map: &mut Map, db: &DbName) -> Result<(), Refusal> {
        let usual = map.upcoming.as_ref().unwrap_or(&map.default);
        let (q, n) = (self.q.unwrap_or(usual.shards.len()), self.n.unwrap_or(usual.n()));
        let mut layout = usual.clone();
        // A default layout with fewer copies than there are nodes would put every database on the same few. A map
        // without a uuid of its own is exempt, since its writer has chosen those nodes.
        let is_crowded = q * n < map.nodes.len() && !map.has_derived_uuid() && map.upcoming.is_none();
        if is_crowded || (q, n, self.within) != (usual.shards.len(), usual.n(), None) {
            layout = placement::spread(&staying(map), q, n, self.within, hash(db) as usize)?;
        }
        layout.partitioned = self.partitioned;
        // A job that replaces the default layout may have looked for its databases already.
        if layout != map.default || map.upcoming.is_some() {
            map.databases.insert(db.clone(), layout);
        }
        Ok(())
    }
}
