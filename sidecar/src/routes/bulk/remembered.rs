//! The rows of a `_bulk_get` that can be made of what members share: leaves that have no attachments.

use std::borrow::Cow;
use std::collections::VecDeque;

use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, json};

use crate::http::request::{Caller, Query};
use crate::shared::{Member, documents};

/// A longer list is no device's batch, and would only push other documents out.
const MAX_ITEMS: usize = 1000;

/// Whether a request for this many items has only parameters that make no difference to such a leaf, or `revs`.
pub fn suits(query: &Query, items: usize) -> bool {
    let is_harmless = |(name, value): &(String, String)| {
        matches!(name.as_str(), "revs" | "latest" | "attachments")
            && matches!(value.as_str(), "true" | "false")
    };
    items <= MAX_ITEMS && query.0.iter().all(is_harmless)
}

/// The id and the revision of an item that a node would find nothing wrong with.
fn named<'a>(copy: &Copy, item: &'a [u8]) -> Option<(Cow<'a, str>, Cow<'a, str>)> {
    let is_rev = |rev: &[u8]| {
        let parts = json::text(rev).and_then(|rev| {
            rev.split_once('-').map(|(number, hash)| (number.parse::<u32>(), hash.to_string()))
        });
        parts.is_some_and(|(number, hash)| {
            number.is_ok() && hash.bytes().all(|digit| digit.is_ascii_hexdigit())
        })
    };
    let is_sound = json::field(item, "atts_since")
        .is_none_or(|revs| json::is_list(revs) && json::items(revs).all(is_rev));
    let id = json::text_field(item, "id").filter(|id| is_sound && documents::suits(copy, id))?;
    Some((id, json::text_field(item, "rev")?))
}

/// The row of each item, or `None` where the node has to be asked.
pub async fn rows(
    caller: &Caller,
    member: &Member,
    copy: &Copy,
    items: &[&[u8]],
    has_history: bool,
) -> Result<VecDeque<Option<Vec<u8>>>, Fault> {
    let items = Vec::from_iter(items.iter().map(|item| named(copy, item)));
    let ids = Vec::from_iter(items.iter().flatten().map(|(id, _)| &**id));
    let found = member.leaves(copy, &ids).await?;
    let row = |item: &Option<(Cow<str>, Cow<str>)>| {
        let (id, rev) = item.as_ref()?;
        let (_, doc) = found.get(&**id)?.iter().find(|(leaf, _)| leaf.rev() == *rev)?;
        json::field(doc, "_attachments").is_none().then_some(())?;
        caller.memory.grow(doc.len()).ok()?;
        let doc = if has_history {
            Cow::Borrowed(&doc[..])
        } else {
            json::with_fields(doc, &[("_revisions", None)]).into()
        };
        Some(json::join(&format!("{{\"id\":{},\"docs\":[{{\"ok\":", json::quote(id)), [doc], "}]}"))
    };
    Ok(items.iter().map(row).collect())
}
