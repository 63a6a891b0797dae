//! The last changes of one copy, from some position to the end of its feed.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use sectional_cluster::{Position, json};

use super::filter::{Filter, Kind};
use super::selector::Field;
use crate::collate::Collation;

/// A document's row in the feed.
pub struct Change {
    pub id: Arc<str>,
    pub is_deleted: bool,
    /// The winner comes first.
    pub leaves: Vec<Leaf>,
}

pub struct Leaf {
    pub rev: Box<str>,
    /// The values of the window's fields, or none if they could not be read.
    pub fields: Box<[Field]>,
}

impl Change {
    /// Reads a row of `style=all_docs`. Its `doc`, if any, gives the values of `paths` for that leaf.
    pub fn of(row: &[u8], paths: &[String]) -> Option<Change> {
        let leaf = |entry| Some(Leaf { rev: json::text_field(entry, "rev")?.into(), fields: Box::default() });
        let mut change = Change {
            id: json::text_field(row, "id")?.into(),
            is_deleted: json::field(row, "deleted") == Some(b"true"),
            leaves: json::items(json::field(row, "changes")?).map(leaf).collect::<Option<_>>()?,
        };
        change.leaves.shrink_to_fit();
        json::field(row, "doc").inspect(|doc| change.learn(doc, paths));
        Some(change)
    }

    /// Takes the values of `paths` from a revision, if it is one of the leaves.
    pub fn learn(&mut self, doc: &[u8], paths: &[String]) {
        let rev = json::text_field(doc, "_rev");
        if let Some(leaf) = self.leaves.iter_mut().find(|leaf| Some(&*leaf.rev) == rev.as_deref()) {
            leaf.fields = paths.iter().map(|path| Field::of(doc, path)).collect();
        }
    }

    /// About how many bytes it takes in a window.
    pub fn size(&self) -> usize {
        let of_field = |field: &Field| 32 + if let Field::Is(value) = field { value.len() } else { 0 };
        let of_leaf = |leaf: &Leaf| 64 + leaf.rev.len() + leaf.fields.iter().map(of_field).sum::<usize>();
        160 + self.id.len() + self.leaves.iter().map(of_leaf).sum::<usize>()
    }

    /// The revisions that the filter lets through. `None` means that only a node can tell.
    fn passing(&self, filter: &Filter, collation: Collation) -> Option<Vec<&str>> {
        let mut passing = Vec::new();
        for leaf in self.leaves.iter().take(if filter.has_all_leaves { usize::MAX } else { 1 }) {
            let passes = match &filter.kind {
                Kind::Everything => true,
                Kind::Designs => self.id.starts_with("_design/"),
                Kind::Ids(ids) => ids.contains(&*self.id),
                Kind::Selector(selector) => selector.passes(&leaf.fields, collation)?,
            };
            passing.extend(passes.then_some(&*leaf.rev));
        }
        Some(passing)
    }
}

pub struct Window {
    /// Every change after this position is here, up to `end`.
    pub from: u64,
    pub end: Position,
    pub size: usize,
    changes: BTreeMap<u64, Change>,
    positions: HashMap<Arc<str>, u64>,
}

impl Window {
    pub fn after(start: &Position) -> Window {
        Window {
            from: start.rough_number(),
            end: start.clone(),
            size: 0,
            changes: BTreeMap::new(),
            positions: HashMap::new(),
        }
    }

    /// Adds all changes from the window's end to the new one. The oldest go if it has more than `room` bytes then.
    pub fn extend(&mut self, changes: Vec<(u64, Change)>, end: Position, room: usize) {
        for (at, change) in changes {
            let old = self.positions.insert(change.id.clone(), at).and_then(|old| self.changes.remove(&old));
            self.size = self.size + change.size() - old.map_or(0, |old| old.size());
            self.changes.insert(at, change);
        }
        self.end = end;
        while self.size > room
            && let Some((at, oldest)) = self.changes.pop_first()
        {
            self.positions.remove(&oldest.id);
            (self.from, self.size) = (at, self.size - oldest.size());
        }
    }

    /// All changes after `since`, if the window reaches that position.
    fn later(&self, since: u64) -> Option<impl Iterator<Item = (&u64, &Change)>> {
        let is_within = (self.from..=self.end.number()?).contains(&since);
        is_within.then(|| self.changes.range((Excluded(since), Unbounded)))
    }

    /// The window's end, if it is sure that the filter passes no change after `since`.
    pub fn end_if_none_pass(&self, since: u64, filter: &Filter, collation: Collation) -> Option<u64> {
        let is_passed_over =
            |change: &Change| change.passing(filter, collation).is_some_and(|revs| revs.is_empty());
        self.later(since)?.all(|(_, change)| is_passed_over(change)).then(|| self.end.rough_number())
    }

    /// What the copy would answer to `_changes` with this `since` and `limit`, if the window can tell.
    pub fn page(&self, since: u64, limit: u64, filter: &Filter, collation: Collation) -> Option<Vec<u8>> {
        let seq = |at: u64| json::quote(&self.end.at_most(at).since());
        let (mut later, mut rows, mut last) = (self.later(since)?, Vec::new(), u64::MAX);
        for (at, change) in later.by_ref() {
            let revs = change.passing(filter, collation)?;
            if revs.is_empty() {
                continue;
            }
            let before = format!("{{\"seq\":{},\"id\":{},\"changes\":[", seq(*at), json::quote(&change.id));
            let revs = revs.into_iter().map(|rev| format!("{{\"rev\":{}}}", json::quote(rev)));
            rows.push(json::join(
                &before,
                revs,
                if change.is_deleted { "],\"deleted\":true}" } else { "]}" },
            ));
            if rows.len() as u64 >= limit {
                last = *at;
                break;
            }
        }
        let after = format!("],\"last_seq\":{},\"pending\":{}}}", seq(last), later.count());
        Some(json::join("{\"results\":[", rows, &after))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::http::request::Query;

    fn add(window: &mut Window, at: u64, id: &str, room: usize) {
        let row = json!({ "id": id, "changes": [{ "rev": format!("{at}-a") }, { "rev": "1-b" }] });
        let change = Change::of(row.to_string().as_bytes(), &[]).unwrap();
        window.extend(vec![(at, change)], Position::Number(at), room);
    }

    fn page(window: &Window, since: u64, limit: u64) -> Option<Value> {
        let filter = Filter::of(&Query::default(), None).unwrap();
        Some(serde_json::from_slice(&window.page(since, limit, &filter, Collation::CodePoints)?).unwrap())
    }

    #[test]
    fn a_document_has_one_row_at_its_last_change() {
        let mut window = Window::after(&Position::START);
        [(1, "a"), (2, "b"), (3, "a")].into_iter().for_each(|(at, id)| add(&mut window, at, id, usize::MAX));
        let row = json!({ "seq": "2", "id": "b", "changes": [{ "rev": "2-a" }] });
        assert_eq!(page(&window, 0, 1).unwrap(), json!({ "results": [row], "last_seq": "2", "pending": 1 }));
        assert_eq!(page(&window, 3, 9).unwrap(), json!({ "results": [], "last_seq": "3", "pending": 0 }));
    }

    #[test]
    fn a_window_answers_for_no_position_outside_it() {
        let mut window = Window::after(&Position::Number(4));
        add(&mut window, 5, "a", usize::MAX);
        let room = window.size;
        assert_eq!([3, 4, 5, 6].map(|since| page(&window, since, 9).is_some()), [false, true, true, false]);
        add(&mut window, 6, "b", room);
        assert_eq!([4, 5].map(|since| page(&window, since, 9).is_some()), [false, true]);
    }
}
