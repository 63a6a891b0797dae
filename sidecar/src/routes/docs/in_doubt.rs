//! What became of an edit that one copy may have stored without answering, and that the next copy refuses.
//!
//! The next copy may have the edit by way of a sync, and call it a conflict with itself. The client is told
//! that it was stored only if its content is found there, and that it was refused only if it is surely not there.

use sectional_cluster::copy::{Copy, Leaf};
use sectional_cluster::{Fault, json};
use sectional_core::Refusal;

use crate::collate::is_same;

/// What an edit was to make of a document.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    /// This JSON, which may have attachments.
    Json(&'a [u8]),
    Deletion,
    /// The document with this attachment put.
    Attachment(&'a str),
    /// Anything that cannot be compared: a multipart document, a form, or the removal of an attachment.
    Other,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The edit is stored, as this revision.
    Stored(String),
    Refused,
    Unknown,
}

/// The refusal for `Verdict::Unknown`.
pub fn unknown() -> Refusal {
    Refusal::new(
        500,
        "unknown_outcome",
        "A node failed during the write, which may or may not be stored. Read the document to find out.",
    )
}

/// Looks on `copy` for the revision that an edit of `base` would have made.
pub async fn judge(
    copy: &Copy,
    id: &str,
    base: Option<&str>,
    content: Content<'_>,
) -> Result<Verdict, Fault> {
    // A node hashes a user's password, and shows a user's leaves only to admins.
    if copy.may_hold_users() {
        return Ok(Verdict::Unknown);
    }
    let leaves = copy.leaves(id).await?;
    let mut verdicts =
        Vec::from_iter(leaves.iter().map(|(leaf, stored)| judge_leaf(leaf, stored, base, content)));
    verdicts.sort_by_key(|verdict| (!matches!(verdict, Verdict::Stored(_)), *verdict == Verdict::Refused));
    Ok(verdicts.into_iter().next().unwrap_or(Verdict::Refused))
}

fn judge_leaf(leaf: &Leaf, stored: &[u8], base: Option<&str>, content: Content) -> Verdict {
    match base.map(|base| leaf.history().position(|rev| rev == base)) {
        Some(None | Some(0)) => return Verdict::Refused,
        Some(Some(1)) | None => {}
        // Someone has built on the revision that follows `base`, so what that was cannot be told.
        Some(Some(_)) => return Verdict::Unknown,
    }
    let attachments = json::field(stored, "_attachments").unwrap_or_default();
    let is_new = |about: &[u8]| json::number_field(about, "revpos") == Some(leaf.generation);
    match content {
        Content::Deletion if base.is_some() && !leaf.live => return Verdict::Stored(leaf.rev()),
        Content::Json(doc) if leaf.live != json::is_deletion(doc) && has_fields_of(doc, stored) => {
            let sent = json::field(doc, "_attachments").unwrap_or_default();
            let is_stub = |(_, about): (&[u8], &[u8])| json::field(about, "stub") == Some(b"true");
            // The bytes of an attachment are not compared: its digest may be that of a compressed form.
            return match (has_names_of(sent, attachments), json::fields(sent).all(is_stub)) {
                (true, true) if !json::fields(attachments).any(|(_, about)| is_new(about)) => {
                    Verdict::Stored(leaf.rev())
                }
                (true, false) => Verdict::Unknown,
                _ => Verdict::Refused,
            };
        }
        Content::Attachment(name) if json::field(attachments, name).is_some_and(is_new) => {
            return Verdict::Unknown;
        }
        Content::Other if leaf.live => return Verdict::Unknown,
        _ => {}
    }
    // An edit with no base begins a document, or follows a deletion. So it may be any ancestor of this leaf.
    if base.is_none() && leaf.generation > 1 && !matches!(content, Content::Deletion) {
        Verdict::Unknown
    } else {
        Verdict::Refused
    }
}

/// Whether two objects have fields of the same names.
fn has_names_of(a: &[u8], b: &[u8]) -> bool {
    let is_in_b =
        |(name, _): (&[u8], &[u8])| json::text(name).is_some_and(|name| json::field(b, &name).is_some());
    json::fields(a).count() == json::fields(b).count() && json::fields(a).all(is_in_b)
}

/// Whether two documents have the same fields, apart from those that begin with `_`. A node keeps the order
/// of fields, but may spell a string or a number differently from the client.
fn has_fields_of(a: &[u8], b: &[u8]) -> bool {
    fn content(doc: &[u8]) -> impl Iterator<Item = &[u8]> {
        let is_own = |(name, _): &(&[u8], &[u8])| !json::text(name).is_some_and(|name| name.starts_with('_'));
        json::fields(doc).filter(is_own).flat_map(|(name, value)| [name, value])
    }
    content(a).count() == content(b).count() && content(a).zip(content(b)).all(|(a, b)| is_same(a, b))
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    /// The verdict on a live leaf with these hashes and this text.
    fn verdict(hashes: &str, stored: &str, base: Option<&str>, content: Content) -> Verdict {
        let leaf = Leaf {
            live: true,
            generation: hashes.len() as u64,
            hashes: hashes.chars().map(String::from).collect(),
        };
        judge_leaf(&leaf, stored.as_bytes(), base, content)
    }

    fn doc(text: &str) -> Content<'_> {
        Content::Json(text.as_bytes())
    }

    #[test]
    fn content_is_compared_as_a_node_would_store_it() {
        let stored = r#"{"_id":"a","_rev":"1-a","é":[1.5,{"b":null}],"n":100.0}"#;
        let same = r#"{ "\u00e9": [1.50, { "b": null }], "n": 1e2, "_id": "a" }"#;
        assert_eq!(verdict("a", stored, None, doc(same)), Stored("1-a".into()));
        for other in [
            r#"{"é":[1.5,{"b":null}]}"#,
            r#"{"é":[1.5,{"b":0}],"n":100}"#,
            r#"{"e":[1.5,{"b":null}],"n":100}"#,
        ] {
            assert_eq!(verdict("a", stored, None, doc(other)), Refused, "{other}");
        }
    }

    #[test]
    fn no_upload_is_claimed_and_none_that_may_be_stored_is_denied() {
        let (old, new) = (r#"{"_attachments":{"f":{"revpos":1}}}"#, r#"{"_attachments":{"f":{"revpos":2}}}"#);
        let (stub, inline) =
            (r#"{"_attachments":{"f":{"stub":true}}}"#, r#"{"_attachments":{"f":{"data":"eA=="}}}"#);
        assert_eq!(verdict("a", "{}", None, Content::Attachment("f")), Refused);
        assert_eq!(verdict("a", "{}", None, Content::Other), Unknown);
        assert_eq!(verdict("a", "{}", None, Content::Deletion), Refused);
        for (stored, content, wanted) in [
            (new, Content::Attachment("f"), Unknown),
            (old, Content::Attachment("f"), Refused),
            (new, doc(inline), Unknown),
            ("{}", doc(inline), Refused),
            (new, doc("{}"), Refused),
            (new, doc(stub), Refused),
            (old, doc(stub), Stored("2-b".into())),
        ] {
            assert_eq!(verdict("ba", stored, Some("1-a"), content), wanted, "{stored}");
        }
    }

    #[test]
    fn an_edit_that_may_have_been_built_on_is_unknown() {
        assert_eq!(verdict("cba", "{}", Some("1-a"), doc("{}")), Unknown);
        assert_eq!(verdict("ba", "{}", None, doc(r#"{"n":1}"#)), Unknown);
        assert_eq!(verdict("cba", "{}", Some("1-x"), doc("{}")), Refused);
    }
}
