//! The leaf revisions that a copy has of one document.

use bytes::Bytes;
use sectional_core::uri;

use super::Copy;
use super::locals::local_rev;
use crate::Fault;
use crate::nodes::couch::Endpoint;
use crate::nodes::json;
use crate::protocol::leaf::Leaf;

/// Each leaf with its text.
pub type Leaves = Vec<(Leaf, Bytes)>;

impl Leaf {
    /// The leaf of a document that was read with `revs=true`.
    pub fn of(doc: &[u8]) -> Option<Leaf> {
        let history = json::field(doc, "_revisions")?;
        Some(Leaf {
            live: !json::is_deletion(doc),
            generation: json::number_field(history, "start")?,
            hashes: json::items(json::field(history, "ids")?)
                .filter_map(json::text)
                .map(String::from)
                .collect(),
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
        self.at.leaves(id).await
    }
}

impl Endpoint {
    pub async fn leaves(&self, id: &str) -> Result<Leaves, Fault> {
        let path = format!("{}?open_revs=all&revs=true", uri::doc_path(id, None));
        let listed = match self.get(&path).bytes().await {
            Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => return Ok(Vec::new()),
            other => other?,
        };
        if !json::is_list(&listed) {
            return Err(Fault::garbage("open_revs did not answer with a list"));
        }
        let leaf = |entry| {
            let doc = json::field(entry, "ok")?;
            Some((Leaf::of(doc)?, listed.slice_ref(doc)))
        };
        let is_real =
            |(leaf, _): &(Leaf, Bytes)| !(id.starts_with("_design/") && Leaf::is_waiver(&leaf.rev()));
        Ok(json::items(&listed).filter_map(leaf).filter(is_real).collect())
    }

    /// Whether the database has a revision, or a descendant of it.
    pub async fn has_revision(&self, id: &str, rev: &str) -> Result<bool, Fault> {
        Ok(self.leaves(id).await?.iter().any(|(leaf, _)| leaf.includes(rev)))
    }
}
