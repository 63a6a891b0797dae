//! The state file in formats 1 and 2, which listed the nodes and copies that were behind.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::{DbName, NodeId};
use serde::Deserialize;

type Marks = BTreeMap<DbName, BTreeSet<NodeId>>;

#[derive(Deserialize)]
struct Stored {
    format: u32,
    down: BTreeSet<NodeId>,
    behind: BTreeSet<NodeId>,
    stale: Marks,
}

/// The nodes that may have missed any write, and for each database those that have missed one. It is `None` for a
/// file in another format.
pub(crate) fn behind_in_state_file(text: &[u8]) -> Option<(BTreeSet<NodeId>, Marks)> {
    let Stored { format, down, behind, stale } = serde_json::from_slice(text).ok()?;
    matches!(format, 1 | 2).then(|| (&down | &behind, stale))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_down_or_behind_stays_behind() {
        let text = br#"{"format":2,"down":["a"],"behind":["b"],"stale":{"db":["c"]},"barred":{"db":["c"]}}"#;
        let found = serde_json::json!(behind_in_state_file(text));
        assert_eq!(found, serde_json::json!([["a", "b"], { "db": ["c"] }]));
        assert_eq!(behind_in_state_file(br#"{"format":3}"#), None);
    }
}
