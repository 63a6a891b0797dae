//! How the rows of a merge are sorted, and finding a row's place in its text.

use std::cmp::Ordering;

use bytes::Bytes;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Cluster, json};
use sectional_core::Refusal;

use crate::collate::{Collation, unquoted};

/// What a row is sorted by.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Place {
    /// With `keys`, the position of the row's key among them.
    pub rank: usize,
    /// The row's key, as raw JSON.
    pub key: Vec<u8>,
    /// The document's id, without JSON quotes or escapes. It is empty in a reduced row.
    pub id: Vec<u8>,
}

/// How the rows of one query are sorted.
#[derive(Clone)]
pub struct Order {
    /// `None` sorts by id alone.
    pub collation: Option<Collation>,
    pub descending: bool,
    /// The wanted keys in collation order, each with its rank.
    pub keys: Vec<(Bytes, usize)>,
}

impl Order {
    /// The `error` of a reply whose rows were out of order.
    pub const DISORDERED: &str = "rows_out_of_order";

    /// Fails if the nodes may put a row in another place than `compare` does.
    #[inline]
    pub fn check(&self, place: &Place) -> Result<(), Refusal> {
        self.collation.map_or(Ok(()), |collation| collation.check(&place.key))
    }

    /// Counts a row that `copy` has sent out of this order, and gives the refusal for it.
    #[cold]
    pub fn disordered(&self, cluster: &Cluster, copy: &Copy) -> Refusal {
        cluster.metrics.disordered_rows.inc();
        tracing::error!(node = %copy.node, db = %copy.db, range = %copy.range, "a copy's rows are out of order");
        let releases = self.collation.map(Collation::describe).unwrap_or_default();
        let reason = format!(
            "The rows of range {} are out of order, so they cannot be merged. Its index may have been built with another release of ICU than its node has now. {releases}",
            copy.range
        );
        Refusal::new(502, Order::DISORDERED, reason.trim_end().to_string())
    }

    #[inline]
    pub fn compare(&self, a: &Place, b: &Place) -> Ordering {
        let by_key = match self.collation {
            Some(collation) if self.keys.is_empty() => collation.compare(&a.key, &b.key),
            _ => Ordering::Equal,
        };
        let order = by_key.then_with(|| a.id.cmp(&b.id));
        a.rank.cmp(&b.rank).then(if self.descending { order.reverse() } else { order })
    }

    /// Finds the place of the row that `text` begins with, and returns the row's length.
    #[inline]
    pub(super) fn scan(&self, text: &[u8], place: &mut Place) -> Option<usize> {
        place.key.clear();
        place.id.clear();
        let mut at = 0;
        while *text.get(at)? != b'}' {
            let name = json::skip_space(text, at + 1);
            if *text.get(name)? == b'}' {
                return Some(name + 1);
            }
            let name_end = json::string_end(text, name)?;
            let value = json::skip_space(text, json::skip_space(text, name_end) + 1);
            let end = json::value_end(text, value)?;
            match &text[name..name_end] {
                b"\"id\"" => place.id.extend_from_slice(&unquoted(&text[value..end])),
                // The error row of an overflowed reduce has no key, so the caller must find its place.
                b"\"error\"" => return None,
                b"\"key\"" => place.key.extend_from_slice(&text[value..end]),
                _ => {}
            }
            at = json::skip_space(text, end);
        }
        self.rank(place);
        Some(at + 1)
    }

    #[inline]
    pub(super) fn rank(&self, place: &mut Place) {
        if !self.keys.is_empty()
            && let Some(collation) = self.collation
        {
            let (Ok(found) | Err(found)) =
                self.keys.binary_search_by(|(key, _)| collation.compare(key, &place.key));
            place.rank = self.keys[found.min(self.keys.len() - 1)].1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order() -> Order {
        Order { collation: Some(Collation::CodePoints), descending: false, keys: Vec::new() }
    }

    fn place(order: &Order, row: &str) -> Place {
        let mut place = Place::default();
        assert_eq!(order.scan(format!("{row},{{").as_bytes(), &mut place), Some(row.len()), "{row}");
        place
    }

    #[test]
    fn a_row_has_a_place_only_once_all_of_it_has_come() {
        let row = r#"{ "value": {"key": "}"}, "key": [1, "a"], "id": "\u00e9" }"#;
        assert_eq!(place(&order(), row), Place { rank: 0, key: br#"[1, "a"]"#.into(), id: "é".into() });
        for length in 0..row.len() {
            assert_eq!(order().scan(&row.as_bytes()[..length], &mut Place::default()), None, "{length}");
        }
    }

    #[test]
    fn wanted_keys_keep_their_own_order_also_when_descending() {
        let order = Order { descending: true, keys: vec![("1".into(), 1), ("2".into(), 0)], ..order() };
        let rows = [r#"{"id":"b","key":2}"#, r#"{"id":"a","key":2}"#, r#"{"id":"c","key":1}"#];
        assert!(rows.map(|row| place(&order, row)).is_sorted_by(|a, b| order.compare(a, b).is_lt()));
    }
}
