//! Gathering the shards' reduced rows into groups, and reducing each group again.

use std::collections::VecDeque;

use sectional_cluster::client::Health;
use sectional_cluster::json;
use sectional_core::Refusal;

use super::builtin;
use super::overflow::{self, group_key};
use super::params::Params;
use super::sorted::Sorted;
use crate::collate::Collation;
use crate::scripts::Task;

/// Groups that go to the JavaScript engine together, and about how much they may hold.
const BATCH: usize = 500;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, PartialEq)]
pub enum Reducer {
    /// `_sum`, and `_count`, whose parts are added in the same way.
    Sum,
    Stats,
    Top(usize),
    Bottom(usize),
    First,
    Last,
    Distinct,
    JavaScript(String),
}

impl Reducer {
    pub fn new(source: &str, language: &str) -> Result<Reducer, Refusal> {
        let name = source.trim();
        let count = |prefix| name.strip_prefix(prefix)?.parse().ok();
        let by_prefix = [
            ("_sum", Reducer::Sum),
            ("_count", Reducer::Sum),
            ("_stats", Reducer::Stats),
            ("_first", Reducer::First),
            ("_last", Reducer::Last),
            ("_approx_count_distinct", Reducer::Distinct),
        ];
        let builtin =
            by_prefix.into_iter().find(|(prefix, _)| name.starts_with(prefix)).map(|(_, reducer)| reducer);
        match builtin.or(count("_top_").map(Reducer::Top)).or(count("_bottom_").map(Reducer::Bottom)) {
            Some(reducer) => Ok(reducer),
            None if language.to_lowercase().starts_with("javascript") => {
                Ok(Reducer::JavaScript(source.into()))
            }
            None => Err(Refusal::not_implemented(format!(
                "A reduce function in {language:?} cannot be combined across shards. Use JavaScript, a built-in one, or reduce=false."
            ))),
        }
    }

    /// A finer query to send the shards, for the reducers whose results say too little to be combined.
    pub fn rows_needed(&self, params: &Params) -> Option<Params> {
        let unpaged = |more: (&str, Option<&str>)| {
            params.edit(&[("group", None), ("group_level", None), ("limit", None)]).edit(&[more])
        };
        match self {
            // A shard's first value does not say which key and id it had.
            Reducer::First | Reducer::Last => Some(unpaged(("reduce", Some("false")))),
            // Estimates cannot be added, since shards share keys. The keys themselves are counted.
            Reducer::Distinct => Some(unpaged(("group", Some("true")))),
            _ => None,
        }
    }
}

struct Group {
    key: Vec<u8>,
    /// Which merge the group's rows come from, and their key's rank in `keys`.
    run: (usize, usize),
    values: Vec<Vec<u8>>,
    /// For `Distinct`: the last whole key, and the number of distinct keys so far.
    distinct: (Vec<u8>, u64),
    /// The error row that a shard gave in place of its value.
    overflow: Option<Vec<u8>>,
}

pub struct Groups {
    pub rows: Sorted,
    reducer: Reducer,
    collation: Collation,
    level: usize,
    open: Option<Group>,
    ready: VecDeque<Vec<u8>>,
    current: Vec<u8>,
    ended: bool,
    /// How many groups are reduced at a time. It starts at 1, since the client may only want a few.
    batch: usize,
}

impl Groups {
    pub fn new(rows: Sorted, reducer: Reducer, collation: Collation, level: usize) -> Groups {
        Groups {
            rows,
            reducer,
            collation,
            level,
            open: None,
            ready: VecDeque::new(),
            current: Vec::new(),
            ended: false,
            batch: 1,
        }
    }

    pub async fn next(&mut self) -> Result<Option<&[u8]>, Refusal> {
        if self.ready.is_empty() {
            Box::pin(self.reduce_batch()).await?;
        }
        let Some(row) = self.ready.pop_front() else { return Ok(None) };
        self.current = row;
        Ok(Some(&self.current))
    }

    async fn next_group(&mut self) -> Result<Option<Group>, Refusal> {
        // `_first` keeps a group's first row to arrive and `_last` its last. Descending swaps the two.
        let first_counts = (self.reducer == Reducer::First) != self.rows.merge.order.descending;
        while !self.ended {
            self.rows.next().await?;
            let Some(cursor) = self.rows.merge.peek() else { break };
            let (whole, row) = (&cursor.place.key, cursor.reader.row());
            let value = json::field(row, "value");
            let (key, run) = (group_key(whole, self.level), (self.rows.ended, cursor.place.rank));
            let closed =
                self.open.take_if(|open| open.run != run || self.collation.compare(&open.key, &key).is_ne());
            let group = self.open.get_or_insert(Group {
                key,
                run,
                values: Vec::new(),
                distinct: (Vec::new(), 0),
                overflow: None,
            });
            if value.is_none() {
                group.overflow = Some(row.into());
            }
            let value = value.unwrap_or(b"null");
            match self.reducer {
                Reducer::Distinct
                    if group.distinct.1 > 0 && self.collation.compare(&group.distinct.0, whole).is_eq() => {}
                Reducer::Distinct => group.distinct = (whole.clone(), group.distinct.1 + 1),
                Reducer::First | Reducer::Last if first_counts && !group.values.is_empty() => {}
                Reducer::First | Reducer::Last => {
                    group.values = vec![value.into()];
                    self.ended = first_counts && self.level == 0;
                }
                _ => group.values.push(value.into()),
            }
            if closed.is_some() {
                return Ok(closed);
            }
        }
        self.ended = true;
        Ok(self.open.take())
    }

    async fn reduce_batch(&mut self) -> Result<(), Refusal> {
        let (mut groups, mut bytes) = (Vec::new(), 0);
        while groups.len() < self.batch
            && bytes < BATCH_BYTES
            && let Some(group) = self.next_group().await?
        {
            bytes += group.values.iter().map(Vec::len).sum::<usize>();
            groups.push(group);
        }
        let (mut scripted, settings) = (VecDeque::new(), self.rows.index.caller.cluster().node_settings());
        if let Reducer::JavaScript(source) = &self.reducer {
            self.batch = (self.batch * 8).min(BATCH);
            let inputs = groups
                .iter()
                .filter(|group| group.values.len() > 1 && group.overflow.is_none())
                .map(|group| String::from_utf8_lossy(&json::join("[", &group.values, "]")).into_owned());
            let index = &self.rows.index;
            let is_native =
                index.topology.servers.values().flat_map(|server| &server.health).any(Health::runs_quickjs);
            let task = Task { source: source.clone(), inputs: inputs.collect(), imitates: !is_native };
            scripted = index
                .caller
                .sidecar
                .engines
                .rereduce(&index.db, &task, settings.script_timeout, index.caller.sidecar.memory.share())
                .await?
                .into();
        }
        for mut group in groups {
            if let Some(row) = group.overflow {
                self.ready.push_back(row);
                continue;
            }
            let value = match &self.reducer {
                Reducer::Distinct => group.distinct.1.to_string().into(),
                // Only one shard has the group, and its node has done all the work.
                _ if group.values.len() == 1 => group.values.remove(0),
                Reducer::Sum => builtin::sum(&group.values),
                Reducer::Stats => builtin::stats(&group.values),
                Reducer::Top(count) | Reducer::Bottom(count) => {
                    // Values are sorted by ICU, also in a view whose keys are not.
                    let index = &self.rows.index;
                    let collation = index.caller.sidecar.collations.collation(&index.topology, false);
                    builtin::extremes(
                        &group.values,
                        *count,
                        matches!(self.reducer, Reducer::Top(_)),
                        collation,
                    )?
                }
                _ => {
                    let value = scripted.pop_front().unwrap_or_default().into_bytes();
                    let input = group.values.iter().map(Vec::len).sum();
                    if settings.limits_reduces
                        && self.rows.index.caller.cluster().kind().is_modern()
                        && let Some(row) = overflow::row_for(&self.rows.index, input, value.len())
                    {
                        self.ready.push_back(row);
                        continue;
                    }
                    value
                }
            };
            self.ready.push_back([b"{\"key\":", &group.key[..], b",\"value\":", &value, b"}"].concat());
        }
        Ok(())
    }
}
