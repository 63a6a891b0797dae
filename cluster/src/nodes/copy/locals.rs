//! Clients' `_local` documents, which replication leaves out: listing them, and copying them.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use futures_util::future::try_join_all;

use super::Copy;
use crate::Fault;
use crate::nodes::json;

/// How many documents are read or copied at once.
const AT_ONCE: usize = 16;

/// The ids of `_local` documents, each with its fingerprint.
pub(crate) type Locals = BTreeMap<String, u64>;

/// How often a `_local` document has been written.
pub fn local_rev(doc: &[u8]) -> u64 {
    json::text_field(doc, "_rev").and_then(|rev| rev.strip_prefix("0-")?.parse().ok()).unwrap_or(0)
}

/// A hash of a document's content. The revision cannot stand for the content, since CouchDB takes whichever
/// revision a client sends.
fn fingerprint(doc: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    json::with_fields(doc, &[("_rev", None)]).hash(&mut hasher);
    hasher.finish()
}

/// What to send so that a node stores a `_local` document under the revision that it has. A node adds one.
pub fn as_local_edit(doc: &[u8]) -> Vec<u8> {
    let before = format!("\"0-{}\"", local_rev(doc).saturating_sub(1));
    json::with_fields(doc, &[("_rev", Some(before.as_bytes()))])
}

impl Copy {
    /// The `_local` documents whose ids are wanted.
    pub(crate) async fn locals(&self, wanted: &(impl Fn(&str) -> bool + Sync)) -> Result<Locals, Fault> {
        let mut found = BTreeMap::new();
        if !self.at.kind().lists_local_docs() {
            let mut ids = Vec::from_iter(self.noted_locals().await?);
            ids.retain(|id| wanted(id));
            for some in ids.chunks(AT_ONCE) {
                let docs = try_join_all(some.iter().map(|id| self.at.find(id))).await?;
                found.extend(
                    some.iter().zip(docs).filter_map(|(id, doc)| Some((id.clone(), fingerprint(&doc?)))),
                );
            }
            return Ok(found);
        }
        let (mut rows, own) =
            (self.at.listing("/_local_docs?include_docs=true", None).await?, self.own_id(""));
        while rows.advance().await? {
            // CouchDB keeps its own indexes' purge checkpoints here too.
            if let Some(id) = json::text_field(rows.row(), "id")
                && !id.starts_with(&own)
                && !id.starts_with("_local/purge-")
                && wanted(&id)
            {
                found.insert(id.into(), fingerprint(json::field(rows.row(), "doc").unwrap_or_default()));
            }
        }
        Ok(found)
    }

    /// Stores a `_local` document as another copy has it, under the same revision where the node allows.
    pub async fn put_local(&self, id: &str, doc: &[u8]) -> Result<(), Fault> {
        self.note_local(id).await?;
        if self.at.kind().checks_local_revs() {
            return self.at.overwrite(id, doc).await;
        }
        self.at.put(id, as_local_edit(doc)).bytes().await.map(drop)
    }

    /// Makes `target` hold one `_local` document as this copy does. Without `overrule`, a document that only
    /// the target has, or that is newer there, is left alone.
    pub async fn copy_local_to(&self, target: &Copy, id: &str, overrule: bool) -> Result<(), Fault> {
        match tokio::try_join!(self.at.find(id), target.at.find(id))? {
            (Some(ours), Some(theirs)) if fingerprint(&ours) == fingerprint(&theirs) => Ok(()),
            (Some(ours), Some(theirs)) if !overrule && local_rev(&theirs) > local_rev(&ours) => Ok(()),
            (Some(ours), Some(_)) => target.put_local(id, &ours).await,
            (Some(ours), None) => {
                target.put_local(id, &ours).await?;
                // A deletion may have passed the target, and been on its way here. If it comes later still, the
                // deleter goes round once more.
                if overrule || self.at.find(id).await?.is_some() {
                    Ok(())
                } else {
                    target.at.remove(id).await
                }
            }
            (None, Some(_)) if overrule => target.at.remove(id).await,
            (None, _) => Ok(()),
        }
    }

    /// As `copy_local_to`, for every wanted id. Only documents that differ cost a request, so that thousands
    /// of clients' checkpoints can be copied in the short time for which a job holds writes.
    pub async fn copy_locals_to(
        &self,
        target: &Copy,
        wanted: impl Fn(&str) -> bool + Sync,
        overrule: bool,
    ) -> Result<(), Fault> {
        let ours = self.locals(&wanted).await?;
        self.copy_listed_locals_to(&ours, target, wanted, overrule).await.map(drop)
    }

    /// As `copy_locals_to`, with this copy's list at hand. Returns how many documents differed.
    pub(crate) async fn copy_listed_locals_to(
        &self,
        ours: &Locals,
        target: &Copy,
        wanted: impl Fn(&str) -> bool + Sync,
        overrule: bool,
    ) -> Result<usize, Fault> {
        let theirs = target.locals(&wanted).await?;
        let ids: BTreeSet<&String> = ours.keys().chain(theirs.keys()).collect();
        let differing: Vec<&String> = ids.into_iter().filter(|id| ours.get(*id) != theirs.get(*id)).collect();
        for some in differing.chunks(AT_ONCE) {
            try_join_all(some.iter().map(|id| self.copy_local_to(target, id, overrule))).await?;
        }
        Ok(differing.len())
    }
}
