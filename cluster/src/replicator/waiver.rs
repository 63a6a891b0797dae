//! Getting a revision past a copy's `validate_doc_update`, once another copy has accepted it.
//!
//! A node validates replicated writes too, against whichever older revision it has, and HTTP has no
//! way round that. So for a moment each design document with such a function gets one more leaf: a
//! waiver. It wins by its generation, has the same views, and wraps the function so that the listed
//! revisions pass. Every other write is validated as before. The waiver is then purged.
//!
//! The copy is out of use meanwhile. A waiver is never replicated, listed in a feed or built on.

use std::time::Duration;

use sectional_core::uri;
use serde_json::{Map, Value, json};

use super::transfer::{Copied, Link, Rejected, Revision, Wanted, store};
use crate::couch::Endpoint;
use crate::locks::Guard;
use crate::protocol::leaf::{Leaf, WAIVER_GENERATION as GENERATION, WAIVER_MARK as MARK};
use crate::{Fault, json, random_uuid};

/// The pause before each try, in milliseconds. A node takes a moment to load the waiver's function.
const PAUSES: [u64; 7] = [0, 5, 20, 50, 150, 400, 1000];

/// Whether a row of `_changes` names a waiver. Such a row can be left out of a feed, since its document is
/// listed again when the waiver has gone.
pub fn is_in_row(id: &str, row: &[u8]) -> bool {
    let names_one = |entry: &[u8]| json::text_field(entry, "rev").is_some_and(|rev| Leaf::is_waiver(&rev));
    id.starts_with("_design/") && json::items(json::field(row, "changes").unwrap_or_default()).any(names_one)
}

/// Whether a validation function may be what refused a document.
pub(crate) fn can_mend(doc: &Rejected) -> bool {
    let is_too_large = matches!(&*doc.error, "too_large" | "document_too_large" | "attachment_too_large");
    !doc.id.starts_with("_design/") && !is_too_large && doc.error != "not_stored"
}

fn new_hash() -> String {
    format!("{MARK}{}", &random_uuid()[MARK.len()..])
}

/// Candidate modules that export a validation function, one for each way to read its source. The source is an
/// expression, or statements and then a function, and either may end in a semicolon. Each module repeats the
/// source, so only as many are made as fit in `room` bytes, and at least one.
fn forms(source: &str, room: usize) -> Map<String, Value> {
    let begins_statement =
        |at: &usize| *at > 0 && source[..*at].trim_end_matches([' ', '\t']).ends_with(['\n', ';', '}']);
    let later = source.match_indices("function").map(|(at, _)| at).filter(begins_statement);
    let starts = [0].into_iter().chain(later.take(16));
    let ends = || source.rfind('}').map(|at| at + 1).into_iter().chain([source.trim_end().len()]);
    let mut cuts = Vec::from_iter(starts.flat_map(|start| ends().map(move |end| (start, end))));
    cuts.dedup();
    cuts.retain(|(start, end)| start < end);
    let module = |(start, end)| format!("{}\n;exports.rule = ({}\n);", &source[..start], &source[start..end]);
    let most = (room / (source.len() + 32)).max(1);
    cuts.into_iter().take(most).enumerate().map(|(at, cut)| (format!("f{at}"), module(cut).into())).collect()
}

/// The wrapping function as every engine reads it: with no name, and nothing before it.
fn wrapper() -> String {
    let (_, rest) = include_str!("waiver.js").split_once("\nfunction waiver").unwrap_or_default();
    format!("function {}", rest.trim_end())
}

/// The waiver for a design document, if it has a validation function in JavaScript.
fn waiver_of(design: &[u8], wanted: &[Wanted], document_size: u64) -> Option<Revision> {
    let source = json::text_field(design, "validate_doc_update")?;
    let language = json::text_field(design, "language").unwrap_or("javascript".into());
    // A node maintains these two design documents itself, and would write its own function back as a child of
    // the waiver.
    let is_nodes =
        matches!(json::text_field(design, "_id")?.as_ref(), "_design/_auth" | "_design/_replicator");
    if is_nodes || !language.to_lowercase().starts_with("javascript") {
        return None;
    }
    let revisions = Vec::from_iter(wanted.iter().map(|wanted| format!("{} {}", wanted.rev, wanted.id)));
    let used = design.len() + revisions.iter().map(String::len).sum::<usize>();
    let room = (document_size as usize).saturating_sub(used).min(2 << 20) / 2;
    let (terms, rev, function) = (
        json!({ "revisions": revisions, "forms": forms(&source, room) }).to_string(),
        json::quote(&format!("{GENERATION}-{}", new_hash())),
        json::quote(&wrapper()),
    );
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
    let leaves = at.get(&format!("{path}?open_revs=all")).bytes().await?;
    let revs = json::items(&leaves).filter_map(|leaf| json::text_field(json::field(leaf, "ok")?, "_rev"));
    for mut rev in Vec::from_iter(revs.filter(|rev| Leaf::is_waiver(rev)).map(String::from)) {
        // A node reloads a design document after a write, but not after a purge. So the waiver is deleted
        // first, and the deletion is then purged.
        if let Some(hash) = rev.strip_prefix(&format!("{GENERATION}-")) {
            let history = json!({ "start": GENERATION + 1, "ids": [hash, hash] });
            let deletion = json!({ "_deleted": true, "_revisions": history });
            at.put(&format!("{path}?new_edits=false"), deletion.to_string()).bytes().await?;
            rev = format!("{}-{hash}", GENERATION + 1);
        }
        at.post("/_purge", json!({ id: [rev] }).to_string()).bytes().await?;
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
    /// As `copy`, between copies of the cluster, and whatever the target's validation functions say.
    /// Clients should not be reading from the target.
    pub(crate) async fn copy_unvalidated(&self, wanted: &[Wanted]) -> Result<Copied, Fault> {
        let copied = self.copy(wanted).await?;
        Ok(Copied { rejected: self.overrule(wanted, copied.rejected).await?, ..copied })
    }

    /// Copies the refused revisions of `wanted` again, under a waiver. Returns what is still refused.
    pub(crate) async fn overrule(
        &self,
        wanted: &[Wanted],
        refused: Vec<Rejected>,
    ) -> Result<Vec<Rejected>, Fault> {
        if !self.kind.is_modern() || !refused.iter().any(can_mend) {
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
        assert!(Leaf::is_waiver(&format!("{}-{}", GENERATION + 1, new_hash())));
        assert!(
            !Leaf::is_waiver(&format!("2-{}", new_hash())) && !Leaf::is_waiver(&format!("{GENERATION}-abc"))
        );
        assert!(waiver_of(br#"{"_id":"_design/a","views":{}}"#, &[], 1 << 20).is_none());
    }
}
