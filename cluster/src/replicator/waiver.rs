//! Getting a revision past a copy's `validate_doc_update`, once another copy has accepted it.
//!
//! A node validates replicated writes too, against whichever older revision it has, and HTTP has no
//! way round that. So for a moment each design document with such a function gets one more leaf: a
//! waiver. It wins by its generation, has the same views, and wraps the function so that the listed
//! revisions pass. Every other write is validated as before. The waiver is then purged.
//!
//! The copy is out of use meanwhile. A waiver is never replicated, listed in a feed or built on.

mod wrapper;

use std::time::Duration;

use hyper::Method;
use sectional_core::uri;
use serde_json::json;

use super::transfer::{Link, Rejected, Revision, Wanted, store};
use crate::nodes::couch::Endpoint;
use crate::nodes::json;
use crate::process::locks::Guard;
use crate::protocol::leaf::{Leaf, WAIVER_GENERATION as GENERATION};
use crate::{Fault, Writes, random_uuid};

/// The pause before each try, in milliseconds. A node takes a moment to load the waiver's function.
const PAUSES: [u64; 7] = [0, 5, 20, 50, 150, 400, 1000];

/// Whether a row of `_changes` names a waiver. Such a row can be left out of a feed, since its document is
/// listed again when the waiver has gone.
pub fn is_in_row(id: &str, row: &[u8]) -> bool {
    let names_one = |entry: &[u8]| json::text_field(entry, "rev").is_some_and(|rev| Leaf::is_waiver(&rev));
    id.starts_with("_design/") && json::items(json::field(row, "changes").unwrap_or_default()).any(names_one)
}

/// Whether a validation function may be what refused a document.
pub fn can_mend(doc: &Rejected) -> bool {
    let is_too_large = matches!(&*doc.error, "too_large" | "document_too_large" | "attachment_too_large");
    !doc.id.starts_with("_design/") && !is_too_large && doc.error != "not_stored"
}

/// The waiver for a design document, if it has a validation function in a language that CouchDB brings along.
fn waiver_of(design: &[u8], wanted: &[Wanted], document_size: u64) -> Option<Revision> {
    let source = json::text_field(design, "validate_doc_update")?;
    let language = json::text_field(design, "language").unwrap_or("javascript".into()).to_lowercase();
    let revisions = Vec::from_iter(wanted.iter().map(|wanted| format!("{} {}", wanted.rev, wanted.id)));
    let used = design.len() + revisions.iter().map(String::len).sum::<usize>();
    let room = (document_size as usize).saturating_sub(used).min(2 << 20) / 2;
    let (function, terms) = wrapper::around(&source, &language, &revisions, room)?;
    let (function, terms) = (json::quote(&function), terms.to_string());
    let rev = json::quote(&format!("{GENERATION}-{}", random_uuid()));
    let fields = [
        ("_rev", Some(rev.as_bytes())),
        ("_attachments", None),
        ("validate_doc_update", Some(function.as_bytes())),
        ("sectional_waiver", Some(terms.as_bytes())),
    ];
    Some(Revision(json::with_fields(design, &fields).into()))
}

/// A node honours only one waiver for each design document, so work with waivers on one copy takes turns.
async fn turn(at: &Endpoint) -> Guard {
    at.server.turns.lock(&format!("waiver {}", at.path)).await
}

/// Removes the waivers that a crash has left on these design documents of a copy.
pub(crate) async fn withdraw(
    at: &Endpoint,
    ids: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<(), Fault> {
    let _turn = turn(at).await;
    for id in ids {
        withdraw_from(at, id.as_ref()).await?;
    }
    Ok(())
}

async fn withdraw_from(at: &Endpoint, id: &str) -> Result<(), Fault> {
    let path = uri::doc_path(id, None);
    let leaves = at.get(&format!("{path}?open_revs=all&revs=true")).bytes().await?;
    let leaves = json::items(&leaves).filter_map(|entry| Leaf::of(json::field(entry, "ok")?));
    for mut leaf in Vec::from_iter(leaves.filter(|leaf| Leaf::is_waiver(&leaf.rev()))) {
        // A node reloads a design document after a write, but not after a purge. So the waiver is deleted
        // first, and the deletion is then purged.
        if leaf.live {
            leaf.generation += 1;
            leaf.hashes.splice(..0, leaf.hashes.first().cloned());
            let deletion =
                json!({ "_deleted": true, "_revisions": { "start": leaf.generation, "ids": leaf.hashes } });
            let call = at.call(Method::PUT, &format!("{path}?new_edits=false"), Writes::document(id));
            call.json(deletion.to_string()).bytes().await?;
        }
        at.purge(json!({ id: [leaf.rev()] }).to_string()).bytes().await?;
    }
    Ok(())
}

/// A copy's design documents that have a validation function. Leftover waivers are withdrawn first.
async fn validating(at: &Endpoint) -> Result<Vec<Revision>, Fault> {
    let (mut rows, mut designs) = (at.design_listing(true).await?, Vec::new());
    while rows.advance().await? {
        let mut design = Revision(json::field(rows.row(), "doc").unwrap_or_default().to_vec().into());
        if Leaf::is_waiver(&design.rev()) {
            withdraw_from(at, &design.id()).await?;
            design = Revision(at.find(&design.id()).await?.unwrap_or_default());
        }
        if json::field(&design.0, "validate_doc_update").is_some() {
            designs.push(design);
        }
    }
    Ok(designs)
}

impl Link<'_> {
    /// Whether a waiver could get some of these documents into the target.
    pub(crate) fn can_overrule(&self, refused: &[Rejected]) -> bool {
        self.kind.is_modern() && refused.iter().any(can_mend)
    }

    /// Copies the refused revisions of `wanted` again, under a waiver. Returns what is still refused.
    /// Clients should not be reading from the target.
    pub(crate) async fn overrule(
        &self,
        wanted: &[Wanted],
        refused: Vec<Rejected>,
    ) -> Result<Vec<Rejected>, Fault> {
        if !self.can_overrule(&refused) {
            return Ok(refused);
        }
        let (mendable, mut others): (Vec<_>, Vec<_>) = refused.into_iter().partition(can_mend);
        let _turn = turn(self.target).await;
        let designs = validating(self.target).await?;
        let outcome = self.copy_under_waivers(&designs, wanted, mendable).await;
        for design in &designs {
            withdraw_from(self.target, &design.id()).await?;
        }
        others.extend(outcome?);
        Ok(others)
    }

    async fn copy_under_waivers(
        &self,
        designs: &[Revision],
        wanted: &[Wanted],
        mut refused: Vec<Rejected>,
    ) -> Result<Vec<Rejected>, Fault> {
        let among = |refused: &[Rejected]| {
            let ids = std::collections::BTreeSet::from_iter(refused.iter().map(|doc| &doc.id));
            Vec::from_iter(wanted.iter().filter(|wanted| ids.contains(&wanted.id)).cloned())
        };
        let (listed, most, mut is_waived) = (among(&refused), self.target.settings().document_size, false);
        for waiver in designs.iter().filter_map(|design| waiver_of(&design.0, &listed, most)) {
            match store(self.target, &[waiver], self.timeout).await?.pop() {
                Some(doc) => tracing::warn!(design = ?doc.id, error = ?doc.error, "a copy refuses a waiver"),
                None => is_waived = true,
            }
        }
        for pause in PAUSES {
            if refused.is_empty() || !is_waived {
                break;
            }
            tokio::time::sleep(Duration::from_millis(pause)).await;
            refused = self.copy(&among(&refused)).await?.rejected;
        }
        Ok(refused)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_revisions_are_waivers() {
        let design =
            br#"{"_id":"_design/a","_rev":"2-b","validate_doc_update":"function () {};","views":{"v":1}}"#;
        let waiver = waiver_of(design, &[], 1 << 20).unwrap();
        assert!(Leaf::is_waiver(&waiver.rev()) && json::field(&waiver.0, "views") == Some(br#"{"v":1}"#));
        assert!(Leaf::is_waiver(&format!("{}-abc", GENERATION + 2)));
        assert!(!Leaf::is_waiver("2-abc") && !Leaf::is_waiver(&format!("{}-abc", GENERATION - 1)));
        assert!(waiver_of(br#"{"_id":"_design/a","views":{}}"#, &[], 1 << 20).is_none());
    }
}
