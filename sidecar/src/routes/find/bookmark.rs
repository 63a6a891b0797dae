//! Bookmarks of `_find`: a place in the index, which means the same to every proxy and layout.

use std::collections::BTreeMap;
use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use futures_util::future::join_all;
use sectional_cluster::client::Health;
use sectional_cluster::{Topology, erlang, json};
use sectional_core::{DbName, Range, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::collate::is_same;
use crate::http::limits;
use crate::http::memory::{self, Weight};
use crate::http::request::Caller;
use crate::merge::Place;
use crate::merge::fields::{lookup, path_of};

/// The first character, which gives the format.
const FORMAT: char = '1';

/// A document that a page has passed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Passed {
    /// The index's fields, as the text of a JSON array.
    key: String,
    id: String,
    rev: String,
}

/// Where the next page of a `_find` begins. Clients get it as the format's digit, and then URL-safe base64
/// of deflated JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Bookmark {
    /// The last document passed. The next page begins after it.
    last: Passed,
    /// The last document from each shard. It is only a shortcut, to save reading up to `last` again.
    shards: BTreeMap<Range, Passed>,
}

impl Bookmark {
    /// Reads a request's `bookmark` field. `null`, `""` and `"nil"` stand for none.
    pub fn from_json(raw: &[u8]) -> Result<Option<Bookmark>, Refusal> {
        if matches!(raw, b"null" | b"\"\"" | b"\"nil\"") {
            return Ok(None);
        }
        let read = || {
            let text = json::text(raw).filter(|text| text.len() <= limits::MAX_TOKEN)?;
            serde_json::from_slice(&limits::inflate(
                &BASE64_URL_SAFE_NO_PAD.decode(text.strip_prefix(FORMAT)?).ok()?,
            )?)
            .ok()
        };
        read().map(Some).ok_or_else(|| {
            // Deflating shrinks a text to a thousandth at best, so a shorter one cannot be over the limit.
            let reason = match raw.len() > limits::MAX_TOKEN >> 10 {
                true => "Invalid bookmark value, or one over the limit of 1 MiB.".into(),
                false => format!("Invalid bookmark value: {}", String::from_utf8_lossy(raw)),
            };
            Refusal::new(400, "invalid_bookmark", reason)
        })
    }

    /// About how many bytes a request holds for this bookmark. That includes each key as a parsed tree, from
    /// which a node's bookmark is made.
    pub(crate) fn size(&self, shards: usize) -> usize {
        let size = |passed: &Passed| {
            let text = passed.key.len() + passed.id.len() + passed.rev.len();
            memory::PER_ITEM + memory::as_tree(passed.key.as_bytes()) + text * Weight::Edited as usize
        };
        // Every shard's cursor starts at the last place.
        size(&self.last) * shards + self.shards.values().map(size).sum::<usize>()
    }

    pub(crate) fn place(&self) -> Place {
        Place { rank: 0, key: self.last.key.clone().into(), id: self.last.id.clone().into() }
    }

    pub(crate) fn pass(&mut self, range: Range, place: &Place, doc: &[u8]) {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        self.last = Passed {
            key: text(&place.key),
            id: text(&place.id),
            rev: json::text_field(doc, "_rev").unwrap_or_default().into(),
        };
        self.shards.insert(range, self.last.clone());
    }

    /// CouchDB's own bookmark for each shard that can be given one.
    ///
    /// A node skips the first match at its bookmark, whichever document that is by now, so a shard gets a
    /// bookmark only if its document is unchanged. A page from a covering index has no revisions, and there
    /// a document counts as unchanged if it has the same values in the `keyed` fields.
    pub(crate) async fn shortcuts(
        &mut self,
        caller: &Caller,
        topology: &Topology,
        db: &DbName,
        keyed: &[String],
    ) -> BTreeMap<Range, String> {
        let layout = topology.layout(db);
        let plain = |shard: &sectional_core::Shard| {
            !shard.copies.iter().any(|node| topology.health(node).is_some_and(Health::is_proxy))
        };
        self.shards.retain(|range, passed| {
            let sound =
                sectional_core::DocId::new(&passed.id).is_ok() && range.contains(layout.hash_of(&passed.id));
            sound && caller.cluster().kind().is_modern() && layout.shard(*range).is_some_and(plain)
        });
        let shortcut = async |(range, passed): (&Range, &Passed)| {
            let find = |copy: sectional_cluster::copy::Copy| async move { copy.at.find(&passed.id).await };
            let doc = caller.ask_shard(topology, db, layout.shard(*range)?, find).await.ok()?.1?;
            let is_unchanged = match passed.rev.as_str() {
                "" if keyed.is_empty() => false,
                "" => {
                    let values: Option<Vec<_>> =
                        keyed.iter().map(|name| lookup(&doc, &path_of(name))).collect();
                    is_same(&json::join("[", values?, "]"), passed.key.as_bytes())
                }
                rev => json::text_field(&doc, "_rev").as_deref() == Some(rev),
            };
            if !is_unchanged {
                return None;
            }
            let id = Value::from(passed.id.as_str());
            let key = if passed.key == "[]" { id.clone() } else { serde_json::from_str(&passed.key).ok()? };
            Some((
                *range,
                BASE64_URL_SAFE_NO_PAD
                    .encode(erlang::property_list(&[("startkey_docid", &id), ("startkey", &key)])),
            ))
        };
        join_all(self.shards.iter().map(&shortcut)).await.into_iter().flatten().collect()
    }
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{FORMAT}{}",
            BASE64_URL_SAFE_NO_PAD.encode(limits::deflate(&serde_json::to_vec(self).unwrap_or_default()))
        )
    }
}
