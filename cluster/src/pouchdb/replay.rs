//! Getting revisions into a PouchDB database that has a `validate_doc_update` function.
//!
//! In such a database, pouchdb-server swaps a replicated revision's history for that of the document which it
//! already has, stores nothing, and answers with success. Ordinary edits do work, and the revision that an
//! edit makes is a hash of its text. So we look for the text that hashes to the revision, and send that.
//! Whatever still has not arrived is reported as refused.

use std::collections::BTreeSet;

use bytes::Bytes;
use sectional_core::uri;
use serde_json::json;

use crate::Fault;
use crate::nodes::json;
use crate::protocol::leaf::Leaf;
use crate::replicator::hex_md5;
use crate::replicator::transfer::{Link, Rejected, Revision, store};

/// The most edits that are replayed for one revision.
const MAX_EDITS: u64 = 100;
/// The most bytes that are hashed in search of one edit.
const MAX_HASHED: usize = 16 << 20;

impl Link<'_> {
    async fn target_drops_revisions(&self) -> Result<bool, Fault> {
        if self.kind.validates_without_harm() {
            return Ok(false);
        }
        let mut rows = self.target.design_listing(true).await?;
        let mut found = false;
        while rows.advance().await? {
            let doc = json::field(rows.row(), "doc").unwrap_or_default();
            found |= json::field(doc, "validate_doc_update").is_some();
        }
        Ok(found)
    }

    /// Replays the updates that the target would drop, and returns what is still to be sent.
    pub async fn replay(&self, docs: Vec<Revision>) -> Result<Vec<Revision>, Fault> {
        let is_update = |doc: &Revision| doc.parent().is_some() && !doc.id().starts_with("_design/");
        if self.kind.validates_without_harm()
            || !docs.iter().any(is_update)
            || !self.target_drops_revisions().await?
        {
            return Ok(docs);
        }
        let mut rest = Vec::new();
        for doc in docs {
            if !(is_update(&doc) && self.replay_one(&doc).await?) {
                rest.push(doc);
            }
        }
        Ok(rest)
    }

    /// Replays the edits that lead to `doc`, and returns whether the target has the revision now. Nothing is
    /// written until every edit has been found.
    async fn replay_one(&self, doc: &Revision) -> Result<bool, Fault> {
        let (id, Some(wanted)) = (doc.id(), Leaf::of(&doc.0)) else { return Ok(false) };
        let leaves = self.target.leaves(&id).await?;
        let mut last = match &leaves[..] {
            _ if leaves.iter().any(|(leaf, _)| leaf.includes(&wanted.rev())) => return Ok(true),
            [] => None,
            [(only, _)] if wanted.descends_from(only) => Some(only.clone()),
            _ => return Ok(false),
        };
        let count = wanted.generation - last.as_ref().map_or(0, |leaf| leaf.generation);
        if count > MAX_EDITS.min(wanted.hashes.len() as u64) {
            return Ok(false);
        }
        let (mut root, mut edits) = (Vec::new(), Vec::new());
        for rev in Vec::from_iter(wanted.history().take(count as usize)).into_iter().rev() {
            let text = if rev == wanted.rev() { doc.0.clone() } else { self.ancestor(&id, &rev).await? };
            let Some(leaf) = Leaf::of(&text) else { return Ok(false) };
            match last.replace(leaf.clone()).map(|parent| edit_between(&parent, &leaf, &text)) {
                Some(Some(edit)) => edits.push(edit),
                None if !Revision(text.clone()).has_attachments() => root.push(Revision(text)),
                _ => return Ok(false),
            }
        }
        if !store(self.target, &root, self.timeout).await?.is_empty() {
            return Ok(false);
        }
        for edit in edits {
            // The reply's rows are ignored: a conflict means that another delivery got there first, and a
            // refusal shows in the check below.
            let call = self.target.post(
                "/_bulk_docs",
                format!("{{\"docs\":[{edit}]}}"),
                crate::Writes::AnyDocuments,
            );
            call.timeout(self.timeout).bytes().await?;
        }
        self.target.has_revision(&id, &wanted.rev()).await
    }

    /// The text of an earlier revision. It is empty if the source has compacted that revision away.
    async fn ancestor(&self, id: &str, rev: &str) -> Result<Bytes, Fault> {
        let path = format!("{}?rev={}&revs=true", uri::doc_path(id, None), uri::encode(rev));
        match self.source.get(&path).timeout(self.timeout).bytes().await {
            Err(fault) if fault.status() == Some(404) => Ok(Bytes::new()),
            other => other,
        }
    }

    /// The ids and revisions that `dropped` must look for once `docs` have been sent. There are none unless
    /// the target is of a kind that can drop revisions silently.
    pub fn to_confirm(&self, docs: &[Revision]) -> Vec<(String, String)> {
        if self.kind.validates_without_harm() {
            return Vec::new();
        }
        docs.iter().map(|doc| (doc.id(), doc.rev())).collect()
    }

    /// The revisions in `sent` that the target has neither refused nor stored.
    pub async fn dropped(
        &self,
        sent: &[(String, String)],
        refused: &[Rejected],
    ) -> Result<Vec<Rejected>, Fault> {
        let mut dropped = Vec::new();
        if sent.is_empty() || !self.target_drops_revisions().await? {
            return Ok(dropped);
        }
        let refused: BTreeSet<&String> = refused.iter().map(|doc| &doc.id).collect();
        for (id, rev) in sent.iter().filter(|(id, _)| !refused.contains(id)) {
            if !self.target.has_revision(id, rev).await? {
                let reason = "PouchDB drops this revision in a database with validate_doc_update";
                dropped.push(Rejected { id: id.clone(), error: "not_stored".into(), reason: reason.into() });
            }
        }
        Ok(dropped)
    }
}

/// The edit of `parent` that makes `child`, whose stored text is given. The stored text has lost the places
/// that `_id`, `_rev` and `_revisions` had among the other fields, so each order is tried.
fn edit_between(parent: &Leaf, child: &Leaf, text: &[u8]) -> Option<String> {
    let (mut fields, mut id) = (Vec::new(), None);
    for (name, value) in json::fields(text) {
        let field = format!("{}:{}", str::from_utf8(name).ok()?, str::from_utf8(value).ok()?);
        match name {
            b"\"_id\"" => id = Some(field),
            b"\"_rev\"" | b"\"_revisions\"" => {}
            _ => fields.push(field),
        }
    }
    let (id, rev) = (id?, format!("\"_rev\":{}", json::quote(&parent.rev())));
    let history =
        format!("\"_revisions\":{{\"start\":{},\"ids\":{}}}", parent.generation, json!(parent.hashes));
    // Validation finds no document behind a deletion, so the edit of a deleted parent has no `_revisions`.
    let histories = if parent.live { 0..=fields.len() + 2 } else { 0..=0 };
    let places = |count: usize| [count].into_iter().chain(0..count);
    let count = fields.len();
    let orders = histories.rev().flat_map(|history| {
        places(count).flat_map(move |id| places(count + 1).map(move |rev| (id, rev, history)))
    });
    let spell = |(id_at, rev_at, history_at)| {
        let mut all: Vec<&str> = fields.iter().map(String::as_str).collect();
        all.insert(id_at, &id);
        all.insert(rev_at, &rev);
        if parent.live {
            all.insert(history_at, &history);
        }
        format!("{{{}}}", all.join(","))
    };
    orders
        .take(MAX_HASHED / text.len() + 1)
        .map(spell)
        .find(|edit| child.hashes.first() == Some(&revision_hash(edit)))
}

/// PouchDB hashes only the low byte of each UTF-16 unit.
fn revision_hash(edit: &str) -> String {
    hex_md5(&Vec::from_iter(edit.encode_utf16().map(|unit| unit as u8)))
}
