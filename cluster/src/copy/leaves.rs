//! The leaf revisions that a copy has of one document.

use bytes::Bytes;
use sectional_core::uri;

use super::{Copy, local_rev};
use crate::{Fault, json};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leaf {
    // The order of the fields is CouchDB's order of precedence.
    pub live: bool,
    pub generation: u64,
    /// Its own hash, and then its ancestors'.
    pub hashes: Vec<String>,
}

/// Each leaf with its text.
pub type Leaves = Vec<(Leaf, Bytes)>;

impl Leaf {
    pub fn rev(&self) -> String {
        format!("{}-{}", self.generation, self.hashes.first().map_or("", String::as_str))
    }

    /// Its own revision, and then its ancestors.
    pub fn history(&self) -> impl Iterator<Item = String> {
        (1..=self.generation).rev().zip(&self.hashes).map(|(generation, hash)| format!("{generation}-{hash}"))
    }

    pub fn descends_from(&self, other: &Leaf) -> bool {
        let steps = self.generation.checked_sub(other.generation).filter(|steps| *steps > 0);
        steps.is_some_and(|steps| {
            self.hashes.get(steps as usize).is_some_and(|hash| Some(hash) == other.hashes.first())
        })
    }
}

impl Copy {
    pub async fn leaves(&self, id: &str) -> Result<Leaves, Fault> {
        if id.starts_with("_local/") {
            let leaf =
                |doc: Bytes| (Leaf { live: true, generation: local_rev(&doc), hashes: Vec::new() }, doc);
            return Ok(self.at.find(id).await?.map(leaf).into_iter().collect());
        }
        let listed = match self
            .at
            .get(&format!("{}?open_revs=all&revs=true", uri::doc_path(id, None)))
            .bytes()
            .await
        {
            Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => return Ok(Vec::new()),
            other => other?,
        };
        if !listed.trim_ascii_start().starts_with(b"[") {
            return Err(Fault::garbage("open_revs did not answer with a list"));
        }
        let leaf = |entry| {
            let doc = json::field(entry, "ok")?;
            let history = json::field(doc, "_revisions")?;
            let hashes =
                json::items(json::field(history, "ids")?).filter_map(json::text).map(String::from).collect();
            let live = json::field(doc, "_deleted") != Some(b"true");
            Some((
                Leaf { live, generation: json::number_field(history, "start")?, hashes },
                listed.slice_ref(doc),
            ))
        };
        Ok(json::items(&listed).filter_map(leaf).collect())
    }
}
