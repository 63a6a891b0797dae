//! Placement groups, which place a database by its name, so that it needs no entry in the map.

use std::fmt;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::{Layout, Shard};
use crate::{DbName, NodeId, Range, hash};

/// How a database in groups is cut into shards. Its record in the catalogue has this, and the map does not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Shape {
    q: u8,
    partitioned: bool,
}

#[derive(Deserialize)]
struct Unchecked {
    q: usize,
    partitioned: bool,
}

impl TryFrom<Unchecked> for Shape {
    type Error = String;

    fn try_from(Unchecked { q, partitioned }: Unchecked) -> Result<Shape, String> {
        Shape::new(q, partitioned).ok_or_else(|| format!("a database in groups cannot have q={q}"))
    }
}

impl Shape {
    /// The most shards of a database in groups. One with more has a layout of its own.
    pub const MAX_Q: usize = 64;

    /// Gives `None` unless `q` is from 1 to `MAX_Q`.
    pub fn new(q: usize, partitioned: bool) -> Option<Shape> {
        (1..=Shape::MAX_Q).contains(&q).then_some(Shape { q: q as u8, partitioned })
    }

    /// The shape that gives a layout's ranges, if one does.
    pub fn of(layout: &Layout) -> Option<Shape> {
        let ranges = layout.shards.iter().map(|shard| shard.range);
        Shape::new(layout.shards.len(), layout.partitioned)
            .filter(|shape| layout.within.is_none() && ranges.eq(even_ranges(shape.q())))
    }

    /// The shape, not partitioned, that has this range, if one has.
    pub fn with_range(range: Range) -> Option<Shape> {
        let q = (Range::ALL.width() + range.width() / 2) / range.width();
        Shape::new(q as usize, false).filter(|shape| even_ranges(shape.q()).contains(&range))
    }

    /// The number of shards.
    pub fn q(self) -> usize {
        self.q.into()
    }

    /// The shape in one byte, which is never 0.
    pub(crate) fn to_byte(self) -> u8 {
        self.q << 1 | u8::from(self.partitioned)
    }

    pub(crate) fn from_byte(byte: u8) -> Option<Shape> {
        Shape::new((byte >> 1).into(), byte & 1 == 1)
    }
}

fn even_ranges(q: usize) -> Vec<Range> {
    Range::ALL.divide(q).unwrap_or_default()
}

/// The nodes of each group, in order of preference. Shard i of a database is in the i-th group after the one that
/// the hash of its name picks.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<Vec<NodeId>>", into = "Vec<Vec<NodeId>>")]
pub struct Table(Arc<Rows>);

struct Rows {
    groups: Vec<Vec<NodeId>>,
    /// By shape and first group. Each is worked out when it is first needed.
    layouts: [OnceLock<Box<[OnceLock<Layout>]>>; 2 * Shape::MAX_Q + 2],
}

impl Table {
    /// How many groups a table that Sectional makes has.
    pub const USUAL_LEN: usize = 256;

    /// The nodes of each group. A table with none says that no database is to go to groups.
    pub fn groups(&self) -> &[Vec<NodeId>] {
        &self.0.groups
    }

    /// How many copies the groups have.
    pub fn n(&self) -> usize {
        self.groups().iter().map(Vec::len).max().unwrap_or(0)
    }

    /// The positions of the groups of a database's shards, without end.
    pub fn places(&self, db: &DbName) -> impl Iterator<Item = usize> + use<> {
        let len = self.groups().len();
        (0..len).cycle().skip(hash(db) as usize % len.max(1))
    }

    /// The layout of a database with any number of shards.
    pub fn lay_out(&self, db: &DbName, q: usize, partitioned: bool) -> Layout {
        let shard = |(range, group): (Range, usize)| Shard::new(range, self.0.groups[group].clone());
        let shards = even_ranges(q).into_iter().zip(self.places(db)).map(shard).collect();
        Layout { partitioned, ..Layout::new(shards) }
    }

    /// The layout of a database of this shape, unless there is no group.
    #[inline]
    pub fn layout(&self, db: &DbName, shape: Shape) -> Option<&Layout> {
        let len = self.groups().len();
        let of_shape = self.0.layouts.get(usize::from(shape.to_byte()))?;
        let layouts = of_shape.get_or_init(|| (0..len).map(|_| OnceLock::new()).collect());
        let layout = layouts.get((hash(db) as usize).checked_rem(len)?)?;
        Some(layout.get_or_init(|| self.lay_out(db, shape.q(), shape.partitioned)))
    }
}

impl From<Vec<Vec<NodeId>>> for Table {
    fn from(groups: Vec<Vec<NodeId>>) -> Table {
        Table(Arc::new(Rows { groups, layouts: std::array::from_fn(|_| OnceLock::new()) }))
    }
}

impl From<Table> for Vec<Vec<NodeId>> {
    fn from(table: Table) -> Vec<Vec<NodeId>> {
        table.groups().into()
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Table) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.groups() == other.groups()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.groups().fmt(f)
    }
}

/// The names that a job has moved to another table.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Span {
    /// The last of the names. The first is the one after the span before.
    pub through: DbName,
    /// Their table.
    pub groups: Table,
}

/// Which table places which names.
#[derive(Debug, Clone, PartialEq)]
pub struct Groups {
    /// The table of the names past the last span.
    pub table: Table,
    /// In order of name. There are none unless a job is moving the groups, or has ended before it was done.
    pub moved: Vec<Span>,
}

impl Groups {
    /// One table for all names.
    pub fn new(table: Table) -> Groups {
        Groups { table, moved: Vec::new() }
    }

    /// The table that places a name.
    #[inline]
    pub fn table_of(&self, db: &DbName) -> &Table {
        self.moved.iter().find(|span| *db <= span.through).map_or(&self.table, |span| &span.groups)
    }

    /// Every table in use.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.moved.iter().map(|span| &span.groups).chain([&self.table])
    }

    /// Has `table` place all names up to `through`.
    pub fn move_names(&mut self, through: &DbName, table: &Table) {
        self.moved.retain(|span| span.through > *through);
        self.moved.insert(0, Span { through: through.clone(), groups: table.clone() });
    }
}
