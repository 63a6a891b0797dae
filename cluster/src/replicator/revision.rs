//! One revision of a document, as replication carries it.

use bytes::Bytes;

use crate::nodes::json;

/// A revision as the source gave it, with `_revisions`, and stubs for its attachments.
#[derive(Debug, Clone)]
pub struct Revision(pub Bytes);

impl Revision {
    /// The document's `_id`, or an empty string if it has none.
    pub fn id(&self) -> String {
        json::text_field(&self.0, "_id").unwrap_or_default().into()
    }

    /// The document's `_rev`, or an empty string if it has none.
    pub fn rev(&self) -> String {
        json::text_field(&self.0, "_rev").unwrap_or_default().into()
    }

    /// Whether the revision has at least one attachment.
    pub fn has_attachments(&self) -> bool {
        memchr::memmem::find(&self.0, b"\"_attachments\"").is_some()
            && json::field(&self.0, "_attachments").is_some_and(|list| json::fields(list).next().is_some())
    }

    /// The revision before this one.
    pub fn parent(&self) -> Option<String> {
        let history = json::field(&self.0, "_revisions")?;
        let hash = json::text(json::items(json::field(history, "ids")?).nth(1)?)?;
        Some(format!("{}-{hash}", json::number_field(history, "start")?.checked_sub(1)?))
    }
}
