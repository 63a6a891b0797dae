//! The table of routes: which copies of which databases nginx may ask without the sidecar.
//!
//! The table is a file of fixed size beside the map. The sidecar writes it in place: first the entries, and
//! then the header, which vouches for them for a moment. What has no entry goes to the sidecar.

use std::hash::Hasher;
use std::path::{Path, PathBuf};

use siphasher::sip::SipHasher13;
use siphasher::sip128;

use crate::Shape;
use crate::host_state::AWAIT_SIDECAR;
use crate::{DbName, Layout, Map, NodeId, Suffix};

const FORMAT: u64 = 1;
/// The bytes of the header, and of each entry.
pub const SLOT: usize = 64;
/// A database's entry is in one of this many slots, which lie side by side.
pub const WAYS: usize = 4;
const BUCKETS: u128 = 4096;

/// The bytes of the header or of an entry: seven little-endian 64-bit words, and their checksum.
pub type Slot = [u8; SLOT];

/// Where the table of a map is kept: the map's path with `.routes` added.
pub fn path_beside(map: &Path) -> PathBuf {
    map.with_added_extension("routes")
}

fn name_hash(db: &str) -> u128 {
    sip128::SipHasher13::new().hash(db.as_bytes()).as_u128()
}

/// The position in the file of the first slot that may have a database's entry.
pub fn bucket_of(db: &str) -> u64 {
    (SLOT + (name_hash(db) % BUCKETS) as usize * WAYS * SLOT) as u64
}

/// The checksum also covers the `era`, so that a new era ends all entries at once.
fn seal(words: [u64; 7], era: u64) -> Slot {
    let mut slot = [0; SLOT];
    let (body, sum) = slot.split_at_mut(SLOT - 8);
    body.copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    sum.copy_from_slice(&SipHasher13::new_with_keys(era, 0).hash(body).to_le_bytes());
    slot
}

/// The words of a slot that is whole and of this era. A read that overlaps a write gives none.
fn unseal(slot: &Slot, era: u64) -> Option<[u64; 7]> {
    let words = slot.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
    (seal(words, era) == *slot).then_some(words)
}

/// The table's header: a sidecar's word that the entries are right. It is renewed several times a second.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Vouch {
    /// Until when, in milliseconds of the monotonic clock. 0 says that the sidecar runs, and does not vouch.
    pub until: u64,
    /// A random number. Only the entries that were written under it count.
    pub era: u64,
}

impl Vouch {
    /// For a map that no sidecar has ever served, which the module goes by alone.
    pub const NOT_NEEDED: Vouch = Vouch { until: u64::MAX, era: 0 };

    /// `booted` is the Unix time in milliseconds at which the monotonic clock began.
    pub fn to_slot(self, booted: u64) -> Slot {
        seal([FORMAT, self.until, booted, self.era, 0, 0, 0], 0)
    }

    /// Reads the header. What cannot be understood vouches for nothing, nor does what was written before a reboot.
    pub fn parse(slot: &Slot, booted: u64) -> Vouch {
        match unseal(slot, 0) {
            Some([FORMAT, until, then, era, ..]) if then.abs_diff(booted) < 2000 => Vouch { until, era },
            _ => Vouch::default(),
        }
    }

    /// Whether a request should wait, since the sidecar has only just stopped.
    pub fn is_awaited(self, now: u64) -> bool {
        self.until != 0
            && now.checked_sub(self.until).is_some_and(|past| past < AWAIT_SIDECAR.as_millis() as u64)
    }
}

/// A layout's nodes, in the order of their bits in an entry. Those past the 128th are left to the sidecar.
fn nodes_of(layout: &Layout) -> Vec<&NodeId> {
    let mut nodes = Vec::from_iter(layout.shards.iter().flat_map(|shard| &shard.copies));
    nodes.sort_unstable();
    nodes.dedup();
    nodes.truncate(u128::BITS as usize);
    nodes
}

/// Stands for all that leads from a document's id to a database on a server.
fn placement(map: &Map, layout: &Layout, nodes: &[&NodeId]) -> u64 {
    let mut hash = SipHasher13::new();
    let mut add = |bytes: &[u8]| {
        hash.write(bytes);
        hash.write(&[0]);
    };
    add(format!("{} {} {}", map.uuid, map.shard_name, layout.partitioned).as_bytes());
    for shard in &layout.shards {
        add(&shard.range.text());
        shard.copies.iter().for_each(|node| add(node.as_bytes()));
    }
    for url in nodes.iter().filter_map(|node| Some(&map.nodes.get(*node)?.url)) {
        [url.host.as_bytes(), &url.port.to_le_bytes(), url.prefix.as_bytes()].into_iter().for_each(&mut add);
    }
    hash.finish()
}

/// What a sidecar allows of one database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    name: u128,
    placement: u64,
    suffix: Suffix,
    shape: Option<Shape>,
    has_short_history: bool,
    nodes: u128,
}

impl Entry {
    /// An entry for the nodes whose copies of `db` are all current, unless there is no such node.
    pub fn new(
        map: &Map,
        (db, suffix, shape): (&DbName, Suffix, Option<Shape>),
        has_short_history: bool,
        mut is_current: impl FnMut(&NodeId) -> bool,
    ) -> Option<Entry> {
        let layout = map.layout(db, shape);
        let all = nodes_of(layout);
        let nodes = all.iter().rev().fold(0, |bits, node| bits << 1 | u128::from(is_current(node)));
        (nodes != 0).then(|| Entry {
            name: name_hash(db),
            placement: placement(map, layout, &all),
            suffix,
            shape,
            has_short_history,
            nodes,
        })
    }

    /// Whether this entry allows all that `earlier` did.
    pub fn covers(&self, earlier: &Entry) -> bool {
        *self == Entry { nodes: self.nodes | earlier.nodes, ..*earlier }
    }

    /// The entry's bytes.
    pub fn to_slot(self, era: u64) -> Slot {
        let [name, nodes] = [self.name, self.nodes].map(|wide| [wide as u64, (wide >> 64) as u64]);
        let flags = u64::from(self.has_short_history) | u64::from(self.shape.map_or(0, Shape::to_byte)) << 8;
        let suffix = self.suffix.0.into();
        seal([name[0], name[1], self.placement, suffix, flags, nodes[0], nodes[1]], era)
    }
}

/// An entry, as it applies to one map.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Allowed {
    /// What the names of the database's copies have beside their range.
    pub suffix: Suffix,
    /// The shape in the database's record.
    pub shape: Option<Shape>,
    /// Whether the copies keep more history than the database's `_revs_limit`. Only the sidecar shortens it.
    pub has_short_history: bool,
    /// For each shard, a bit for each of its first 64 copies that may be asked.
    pub copies: Box<[u64]>,
}

impl Allowed {
    /// Looks for a database's entry in its bucket. One that was made for another layout does not count.
    pub fn find(bucket: &[Slot; WAYS], era: u64, map: &Map, db: &DbName) -> Option<Allowed> {
        let name = name_hash(db).to_le_bytes();
        let [_, _, placed, suffix, flags, low, high] =
            bucket.iter().filter(|slot| slot.starts_with(&name)).find_map(|slot| unseal(slot, era))?;
        let shape = Shape::from_byte((flags >> 8) as u8);
        let (layout, bits) = (map.layout(db, shape), u128::from(high) << 64 | u128::from(low));
        let nodes = nodes_of(layout);
        let is_allowed = |node: &NodeId| nodes.binary_search(&node).is_ok_and(|at| bits >> at & 1 == 1);
        let of_shard = |copies: &[NodeId]| {
            copies.iter().take(64).rev().fold(0, |bits, node| bits << 1 | u64::from(is_allowed(node)))
        };
        (placed == placement(map, layout, &nodes)).then(|| Allowed {
            suffix: Suffix(suffix as u32),
            shape,
            has_short_history: flags & 1 == 1,
            copies: layout.shards.iter().map(|shard| of_shard(&shard.copies)).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(shards: &str) -> Map {
        let text = format!(r#"{{"shard_map": {shards}, "nodes": [["a", 1], ["b", 1], ["c", 1]]}}"#);
        let mut map = Map::parse(text.as_bytes()).unwrap();
        map.uuid = "0".repeat(32);
        map
    }

    fn entry(map: &Map, but: &str) -> Entry {
        Entry::new(map, (&"db".parse().unwrap(), Suffix(7), None), false, |node| node.as_str() != but)
            .unwrap()
    }

    fn find(slot: Slot, era: u64, map: &Map, db: &str) -> Option<Allowed> {
        Allowed::find(&[[0; SLOT], slot, [0; SLOT], [0; SLOT]], era, map, &db.parse().unwrap())
    }

    #[test]
    fn an_entry_allows_only_its_own_database_layout_and_era() {
        let ours = map("[[0, 1, 2], [2, 0]]");
        let slot = entry(&ours, "node0").to_slot(5);
        let allowed = find(slot, 5, &ours, "db").unwrap();
        assert_eq!((allowed.suffix, &allowed.copies[..]), (Suffix(7), &[0b110, 0b01][..]));
        assert_eq!([find(slot, 6, &ours, "db"), find(slot, 5, &ours, "other")], [None, None]);
        assert_eq!(find(slot, 5, &map("[[0, 1, 2], [2, 1]]"), "db"), None);
        let mut replaced = ours.clone();
        replaced.nodes.values_mut().for_each(|node| node.url.port += 1);
        assert_eq!(find(slot, 5, &replaced, "db"), None);
    }

    #[test]
    fn an_entry_tells_the_shape_of_a_database_in_groups() {
        let (mut ours, db) = (map("[[0, 1, 2]]"), "db".parse().unwrap());
        let groups = |node: &str| Some(crate::Groups::new(vec![vec![node.parse().unwrap()]].into()));
        ours.groups = groups("node1");
        for shape in [Shape::new(1, false), Shape::new(Shape::MAX_Q, true)] {
            let slot = Entry::new(&ours, (&db, Suffix::NONE, shape), true, |_| true).unwrap().to_slot(5);
            let allowed = find(slot, 5, &ours, "db").unwrap();
            assert_eq!((allowed.shape, allowed.copies.len()), (shape, shape.unwrap().q()));
            let mut moved = ours.clone();
            moved.groups = groups("node2");
            assert_eq!(find(slot, 5, &moved, "db"), None);
        }
    }

    #[test]
    fn a_torn_entry_allows_nothing() {
        let map = map("[[0, 1, 2]]");
        let [old, new] = ["node0", "node1"].map(|but| entry(&map, but).to_slot(5));
        for at in 0..SLOT {
            let torn: Slot = [&new[..at], &old[at..]].concat().try_into().unwrap();
            assert!(torn == old || torn == new || find(torn, 5, &map, "db").is_none(), "{at}");
        }
    }

    #[test]
    fn an_entry_covers_one_with_fewer_nodes() {
        let map = map("[[0, 1, 2]]");
        let (all, fewer) = (entry(&map, ""), entry(&map, "node1"));
        assert!(all.covers(&fewer) && !fewer.covers(&all));
        assert!(!Entry { suffix: Suffix(8), ..all }.covers(&fewer));
    }

    #[test]
    fn a_vouch_counts_only_if_it_is_whole_and_of_this_boot() {
        let slot = Vouch { until: 9000, era: 3 }.to_slot(7);
        assert_eq!(slot[..32], *[1u64, 9000, 7, 3].map(u64::to_le_bytes).as_flattened());
        let mut torn = slot;
        torn[9] += 1;
        let read = [(slot, 9), (slot, 60_000), (torn, 7), ([0; SLOT], 7)];
        assert_eq!(read.map(|(slot, booted)| Vouch::parse(&slot, booted).until), [9000, 0, 0, 0]);
    }

    #[test]
    fn only_a_sidecar_that_has_just_fallen_silent_is_waited_for() {
        let awaited = |until, now| Vouch { until, era: 1 }.is_awaited(now);
        assert_eq!([8999, 9000, 13_999, 14_000].map(|now| awaited(9000, now)), [false, true, true, false]);
        assert!(!awaited(0, 100) && !Vouch::NOT_NEEDED.is_awaited(100));
    }
}
