//! The shard map: which nodes hold which ranges of which database.

mod check;
mod file;
mod groups;
mod node_url;
mod template;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

pub use check::MapError;
pub use groups::{Groups, Shape, Span, Table};
pub use node_url::NodeUrl;
pub use template::{Suffix, Template};

use self::template::MAX_NAME;
use crate::{DbName, NodeId, Range, Refusal, hash};

/// One version of the map. It never changes in place: a new one takes over whole.
#[derive(Debug, Clone, PartialEq)]
pub struct Map {
    /// Rises with each change. A Lounge file has version 0.
    pub version: u64,
    /// The last version that Sectional wrote. An edit by hand leaves the basis as it is, so raising `version`
    /// cannot make an old map pass for a new one. A map in format 1 has no basis.
    pub basis: Option<u64>,
    /// Names the cluster in replication ids and in `GET /`.
    pub uuid: String,
    /// Every node of the cluster, by name.
    pub nodes: BTreeMap<NodeId, Node>,
    /// How many copies must answer a read that names no `r`. The default is 1.
    pub r: Quorum,
    /// How many copies must store a write that names no `w`. The default is a majority.
    pub w: Quorum,
    /// How copies are named on their nodes. The default is `{db}_{range}`.
    pub shard_name: Template,
    /// The layout of each database that is neither in `databases` nor in groups. New databases get its q and n.
    pub default: Layout,
    /// While a job prepares a new default layout: that layout, which new databases get.
    pub upcoming: Option<Layout>,
    /// The placement groups. A map gets them with its first database that goes there.
    pub groups: Option<Groups>,
    /// The databases that have a layout of their own.
    pub databases: BTreeMap<DbName, Layout>,
    /// The databases that were made as the nodes' `authentication_db`. Like CouchDB's own, they are whole on every
    /// node, under their own names.
    pub on_every_node: BTreeSet<DbName>,
    /// The state of move, split and merge jobs. It is kept here so that it changes together with
    /// the layouts. Routing never reads it.
    pub jobs: Vec<serde_json::Value>,
    /// One range on every node, for CouchDB's own databases. Derived from `nodes`.
    system: Layout,
}

/// One CouchDB server, or in a proxy tree another Sectional.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    /// Where the node is reached.
    pub url: NodeUrl,
    /// A name shared by nodes that may fail together. Copies are spread across zones. The default is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
}

/// How one database is cut into shards.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    /// In order of range, covering the hash space.
    pub shards: Vec<Shard>,
    /// Whether documents are placed by the part of their id before the first colon. The default is false.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partitioned: bool,
    /// In a proxy tree: the range that the parent sends to this database.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub within: Option<Range>,
}

/// One range of a database, and the nodes that hold it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shard {
    /// The hashes of the documents that are at home in this shard.
    pub range: Range,
    /// The nodes that hold a copy, in order of preference.
    pub copies: Vec<NodeId>,
    /// What a job allows of writes to this shard. The default is `Steady`.
    #[serde(default, skip_serializing_if = "Phase::is_steady")]
    pub phase: Phase,
}

/// Where one document lives, as `Map::locate` reports it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Location {
    /// The hash that places the document, in eight hexadecimal digits.
    pub hash: String,
    /// The range of the document's shard.
    pub range: Range,
    /// The nodes that hold a copy of the shard, in order of preference.
    pub copies: Vec<NodeId>,
    /// The name of the copies on their nodes.
    pub name: String,
}

/// What a job allows of writes to a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// No job restricts the shard, so a request may go straight to a node.
    #[default]
    Steady,
    /// Requests go through the sidecars.
    Moving,
    /// Writes wait in the sidecars for the next map.
    Held,
}

impl Phase {
    fn is_steady(&self) -> bool {
        *self == Phase::Steady
    }
}

/// How many copies must answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quorum {
    /// This many copies, or all of them if the shard has fewer.
    Count(usize),
    /// More than half of the shard's copies.
    Majority,
}

impl Quorum {
    /// The number of replies needed from a shard with `n` copies.
    pub fn of(self, n: usize) -> usize {
        match self {
            Quorum::Count(count) => count.min(n),
            Quorum::Majority => n / 2 + 1,
        }
    }
}

impl Shard {
    /// A shard in the phase `Steady`, with its copies in order of preference.
    pub fn new(range: Range, copies: Vec<NodeId>) -> Shard {
        Shard { range, copies, phase: Phase::Steady }
    }
}

impl Layout {
    /// A layout that is not partitioned and has no parent proxy. `Map::checked` checks the shards.
    pub fn new(shards: Vec<Shard>) -> Layout {
        Layout { shards, partitioned: false, within: None }
    }

    /// One shard with no copy. It stands for a layout that is not known, so that nothing is read or written by a guess.
    pub fn nowhere() -> &'static Layout {
        static NOWHERE: LazyLock<Layout> =
            LazyLock::new(|| Layout::new(vec![Shard::new(Range::ALL, Vec::new())]));
        &NOWHERE
    }

    /// The hash that places a document. In a partitioned database it is that of the partition.
    pub fn hash_of(&self, id: &str) -> u32 {
        if self.partitioned && !id.starts_with('_') {
            return hash(id.split_once(':').map_or(id, |(partition, _)| partition));
        }
        hash(id)
    }

    /// Whether the layout accepts this id. A partitioned database needs `partition:rest`, unless the id
    /// begins with an underscore.
    pub fn admits(&self, id: &str) -> bool {
        let whole = |(key, rest): (&str, &str)| !key.is_empty() && !rest.is_empty() && !rest.starts_with('_');
        !self.partitioned || id.starts_with('_') || id.split_once(':').is_some_and(whole)
    }

    /// The position in `shards` of the shard that covers a hash.
    pub fn index_of(&self, hash: u32) -> usize {
        self.shards.partition_point(|shard| shard.range.end() < hash)
    }

    /// The shard in which a document is at home.
    #[inline]
    pub fn home(&self, id: &str) -> &Shard {
        &self.shards[self.index_of(self.hash_of(id))]
    }

    /// The shard with exactly this range.
    pub fn shard(&self, range: Range) -> Option<&Shard> {
        self.shards.get(self.index_of(range.begin())).filter(|shard| shard.range == range)
    }

    /// The largest number of copies that a shard has.
    pub fn n(&self) -> usize {
        self.shards.iter().map(|shard| shard.copies.len()).max().unwrap_or(0)
    }

    /// Whether the node holds a copy of any shard.
    pub fn uses(&self, node: &NodeId) -> bool {
        self.shards.iter().any(|shard| shard.copies.contains(node))
    }
}

impl Map {
    /// A first version with r=1 and w=majority.
    pub fn new(uuid: String, nodes: BTreeMap<NodeId, Node>, default: Layout) -> Result<Map, MapError> {
        let map = Map {
            version: 1,
            basis: None,
            uuid,
            nodes,
            r: Quorum::Count(1),
            w: Quorum::Majority,
            shard_name: Template::default(),
            default,
            upcoming: None,
            groups: None,
            databases: BTreeMap::new(),
            on_every_node: BTreeSet::new(),
            jobs: Vec::new(),
            system: Layout::new(Vec::new()),
        };
        map.checked()
    }

    /// Whether `other` is a later state of this map. That is so if `other` has a higher version, or if it has
    /// the same uuid, a higher `basis` and different layouts or jobs: Sectional has then placed data or run
    /// jobs since this map was copied.
    pub fn is_older_than(&self, other: &Map) -> bool {
        let same_places = || {
            (&self.default, &self.databases, &self.on_every_node, &self.upcoming, &self.jobs)
                == (&other.default, &other.databases, &other.on_every_node, &other.upcoming, &other.jobs)
                && self.groups == other.groups
        };
        let was_overtaken = self.uuid == other.uuid && self.basis.unwrap_or(0) < other.basis.unwrap_or(0);
        self.version < other.version || (was_overtaken && !same_places())
    }

    /// Whether every node holds the database whole: it is one of CouchDB's own, or was made for its users.
    #[inline]
    pub fn is_on_every_node(&self, db: &DbName) -> bool {
        db.is_system() || (!self.on_every_node.is_empty() && self.on_every_node.contains(db))
    }

    /// Whether every reader of the database sees the same documents. Those of users and replications filter by
    /// user, and CouchDB counts names such as `team/_users` and `team/_replicator` among them.
    pub fn has_same_documents_for_all(&self, db: &DbName) -> bool {
        !self.is_on_every_node(db) && !db.ends_with("/_users") && !db.is_replicator()
    }

    /// The database's own layout, or else its usual one. `shape` is from its record.
    #[inline]
    pub fn layout(&self, db: &DbName, shape: Option<Shape>) -> &Layout {
        if self.is_on_every_node(db) {
            return &self.system;
        }
        self.databases.get(db).unwrap_or_else(|| self.usual_layout(db, shape))
    }

    /// The layout of a database that has no entry: by the groups if it has a shape, and else the default. If the map
    /// lacks the groups, the layout has no copy.
    #[inline]
    pub fn usual_layout(&self, db: &DbName, shape: Option<Shape>) -> &Layout {
        let Some(shape) = shape else { return &self.default };
        self.groups
            .as_ref()
            .and_then(|groups| groups.table_of(db).layout(db, shape))
            .unwrap_or_else(|| Layout::nowhere())
    }

    /// The database's own layout, for a change. One that has none is given a copy of its usual one.
    pub fn own_layout(&mut self, db: &DbName, shape: Option<Shape>) -> &mut Layout {
        let usual = self.usual_layout(db, shape).clone();
        self.databases.entry(db.clone()).or_insert(usual)
    }

    /// Whether the groups place a database whose record has this shape.
    pub fn is_in_groups(&self, db: &DbName, shape: Option<Shape>) -> bool {
        shape.is_some() && !self.is_on_every_node(db) && !self.databases.contains_key(db)
    }

    /// Whether a database's layout cannot be told without its shape.
    #[inline]
    pub fn needs_shape(&self, db: &DbName) -> bool {
        self.groups.as_ref().is_some_and(|groups| !groups.table_of(db).groups().is_empty())
            && !self.is_on_every_node(db)
            && !self.databases.contains_key(db)
    }

    /// The nodes of each shard that a database with no entry can have, and its range. A group may have any range.
    pub fn usual_shards(&self) -> impl Iterator<Item = (Range, &[NodeId])> {
        let groups = self.groups.iter().flat_map(Groups::tables).flat_map(Table::groups);
        let default = self.default.shards.iter().map(|shard| (shard.range, &shard.copies[..]));
        default.chain(groups.map(|group| (Range::ALL, &group[..])))
    }

    /// Appends the name that a shard's copies have on their nodes, encoded for a URL.
    pub fn push_copy_name(&self, out: &mut Vec<u8>, db: &DbName, range: Range, suffix: Suffix) {
        match db.is_system() || suffix == Suffix::OWN_NAME {
            true => crate::uri::push_encoded(out, &self.copy_name(db, range, suffix)),
            false => self.shard_name.push_encoded(out, db, range, suffix),
        }
    }

    /// The name that a shard's copies have on their nodes.
    pub fn copy_name(&self, db: &DbName, range: Range, suffix: Suffix) -> String {
        if db.is_system() {
            return format!("{}{db}", system_prefix(db));
        }
        if suffix == Suffix::OWN_NAME {
            return db.to_string();
        }
        self.shard_name.render(db, range, suffix)
    }

    /// For the shortened name of a copy: the start of the database's name, the range and the suffix. Only the
    /// catalogue has the database's whole name.
    pub fn parse_shortened_name<'a>(&self, name: &'a str) -> Option<(&'a str, Range, Suffix)> {
        self.shard_name.parse_shortened(name)
    }

    /// The database, range and suffix that a name on a node stands for, whether or not the map has them.
    /// A shortened name gives none.
    pub fn parse_copy_name(&self, name: &str) -> Option<(DbName, Range, Suffix)> {
        let system = DbName::SYSTEM.iter().find(|db| name.strip_prefix(system_prefix(db)) == Some(db));
        match system {
            Some(db) => Some((DbName::new(db).ok()?, Range::ALL, Suffix::NONE)),
            None => self.shard_name.parse_name(name),
        }
    }

    /// Where a document lives. The name is that of a first life, since only the catalogue has a suffix.
    pub fn locate(&self, db: &DbName, shape: Option<Shape>, id: &str) -> Location {
        let layout = self.layout(db, shape);
        let Shard { range, copies, .. } = layout.home(id).clone();
        Location {
            hash: format!("{:08x}", layout.hash_of(id)),
            range,
            copies,
            name: self.copy_name(
                db,
                range,
                if self.on_every_node.contains(db) { Suffix::OWN_NAME } else { Suffix::NONE },
            ),
        }
    }

    /// Refuses a database whose name is too long for CouchDB.
    pub fn check_name_length(&self, db: &DbName) -> Result<(), Refusal> {
        if db.len() <= MAX_NAME {
            return Ok(());
        }
        let reason = format!("A database name can have at most {MAX_NAME} characters.");
        Err(Refusal::new(400, "database_name_too_long", reason))
    }
}

/// What is put before a system database's name on the nodes. `_users` keeps its name, since nodes log users
/// in from it. `_replicator` is renamed, or every node would run its replications.
fn system_prefix(db: &str) -> &'static str {
    if db == "_replicator" { "sectional" } else { "" }
}
