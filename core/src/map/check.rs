//! The rules that every map obeys.

use std::collections::BTreeMap;

use super::Table;
use super::{Layout, Map, Shard};
use crate::NodeId;
use crate::{MAX_Q, Range};

/// What is wrong with a map, and where. The caller adds the file's name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct MapError {
    /// Where the fault is: a key such as `shards[1]`, or a line of the file.
    pub place: String,
    /// What is wrong, in words for whoever edits the map.
    pub cause: String,
}

impl MapError {
    pub(super) fn new(place: impl Into<String>, cause: impl Into<String>) -> MapError {
        MapError { place: place.into(), cause: cause.into() }
    }
}

impl Map {
    /// Checks a map that was read or edited, and brings its derived parts up to date.
    pub fn checked(mut self) -> Result<Map, MapError> {
        if self.nodes.is_empty() {
            return Err(MapError::new("nodes", "there is no node"));
        }
        let hex = |byte: u8| byte.is_ascii_digit() || (b'a'..=b'f').contains(&byte);
        if self.uuid.len() != 32 || !self.uuid.bytes().all(hex) {
            return Err(MapError::new("uuid", "expected 32 lowercase hexadecimal digits"));
        }
        let mut urls = BTreeMap::new();
        for (name, node) in &self.nodes {
            if let Some(twin) = urls.insert(node.url.to_string(), name) {
                let cause = format!("{} is also the address of node {twin}", node.url);
                return Err(MapError::new(format!("nodes.{name}"), cause));
            }
        }
        self.check_layout("shards", &self.default)?;
        if let Some(layout) = &self.upcoming {
            self.check_layout("upcoming.shards", layout)?;
        }
        if let Some(groups) = &self.groups {
            self.check_table("groups", &groups.table)?;
            for (index, span) in groups.moved.iter().enumerate() {
                let place = format!("moved_groups[{index}]");
                self.check_table(&format!("{place}.groups"), &span.groups)?;
                if groups.moved[..index].last().is_some_and(|before| before.through >= span.through) {
                    return Err(MapError::new(place, "the names are out of order"));
                }
            }
        }
        for (db, layout) in &self.databases {
            if self.is_on_every_node(db) {
                let cause = "this database is on every node, and takes no layout";
                return Err(MapError::new(format!("databases.{db}"), cause));
            }
            self.check_layout(&format!("databases.{db}.shards"), layout)?;
        }
        self.system = Layout::new(vec![Shard::new(Range::ALL, self.nodes.keys().cloned().collect())]);
        Ok(self)
    }

    fn check_copies(&self, copies: &[NodeId]) -> Result<(), String> {
        for (at, node) in copies.iter().enumerate() {
            if !self.nodes.contains_key(node) {
                return Err(format!("unknown node \"{node}\""));
            }
            if copies[..at].contains(node) {
                return Err(format!("node \"{node}\" is listed twice in one shard"));
            }
        }
        Ok(())
    }

    fn check_table(&self, place: &str, table: &Table) -> Result<(), MapError> {
        let count = table.groups().len();
        if count > MAX_Q {
            return Err(MapError::new(
                place,
                format!("there are {count} groups; at most {MAX_Q} are allowed"),
            ));
        }
        for (index, group) in table.groups().iter().enumerate() {
            let outcome =
                if group.is_empty() { Err("the group has no node".into()) } else { self.check_copies(group) };
            outcome.map_err(|cause| MapError::new(format!("{place}[{index}]"), cause))?;
        }
        Ok(())
    }

    fn check_layout(&self, place: &str, layout: &Layout) -> Result<(), MapError> {
        check_shard_count(place, layout.shards.len())?;
        let mut next = 0u64;
        for (index, shard) in layout.shards.iter().enumerate() {
            let fail = |cause: String| Err(MapError::new(format!("{place}[{index}]"), cause));
            let (range, begin) = (shard.range, u64::from(shard.range.begin()));
            if begin > next {
                return fail(format!("gap: no range covers {next:08x}-{:08x}", begin - 1));
            }
            if begin < next {
                return fail(format!("overlap: {range} begins inside the range before it"));
            }
            next = u64::from(range.end()) + 1;
            if shard.copies.is_empty() {
                return fail(format!("range {range} has no copy"));
            }
            self.check_copies(&shard.copies).or_else(fail)?;
        }
        if next <= u64::from(u32::MAX) {
            return Err(MapError::new(place, format!("gap: no range covers {next:08x}-ffffffff")));
        }
        Ok(())
    }
}

pub(super) fn check_shard_count(place: &str, count: usize) -> Result<(), MapError> {
    if (1..=MAX_Q).contains(&count) {
        return Ok(());
    }
    Err(MapError::new(place, format!("there are {count} shards; 1 to {MAX_Q} are allowed")))
}
