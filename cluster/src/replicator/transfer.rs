//! Moving revisions from one database to another, with their history and attachments.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use hyper::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use sectional_core::uri;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;

use super::fetching::fetch;
pub use super::revision::Revision;
use crate::nodes::couch::{Endpoint, Kind, Response, content_length};
use crate::nodes::json;
use crate::protocol::leaf::Leaf;
use crate::{Fault, Writes};

/// How long a reply may take to begin, and then each part of it, unless a user says otherwise.
pub(super) const TIMEOUT: Duration = Duration::from_secs(30);
/// How long a target may take over one document with attachments, which can be gigabytes.
const ATTACHMENT_TIMEOUT: Duration = Duration::from_secs(3600);

/// A revision that the target lacks.
#[derive(Debug, Clone)]
pub struct Wanted {
    /// The document's id.
    pub id: String,
    /// The revision, as `N-hash`.
    pub rev: String,
    /// Revisions that the target may have, whose attachments need not be sent again.
    pub ancestors: Vec<String>,
}

/// A revision that the target would not take.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rejected {
    /// The document's id.
    pub id: String,
    /// The name of the error, such as `forbidden`.
    #[serde(default)]
    pub error: String,
    /// The error's explanation.
    #[serde(default)]
    pub reason: String,
}

/// The outcome of copying some revisions.
#[derive(Default)]
pub struct Copied {
    /// How many revisions were read from the source.
    pub read: usize,
    /// How many of them came by `_bulk_get`.
    pub read_in_bulk: usize,
    /// The revisions that the target did not take.
    pub rejected: Vec<Rejected>,
}

/// Cuts a list into parts that each fit into one request to a node. `size` is that of an item's text.
pub(super) fn in_requests<'a, T>(to: &Endpoint, items: &'a [T], size: impl Fn(&T) -> usize) -> Vec<&'a [T]> {
    let (most, mut used) = (to.settings().request_size, 0);
    // 32 bytes an item, and half of the limit, are left as a margin for punctuation and escapes.
    let mut fits = |item: &T| {
        used += size(item) as u64 + 32;
        if used > most / 2 {
            used = 0;
        }
        used > 0
    };
    items.chunk_by(|item, _| fits(item)).collect()
}

/// Whether an error is a verdict on the documents, which no retry would change. One on the login is not: the
/// checkpoint would pass documents that the target will take once the login is mended.
fn is_verdict(fault: &Fault) -> bool {
    matches!(fault.status(), Some(400 | 401 | 403 | 413 | 415 | 417)) && !fault.is_shut_out()
}

fn rejected(id: String, fault: &Fault) -> Rejected {
    let refusal = sectional_core::Refusal::from(fault.clone());
    Rejected { id, error: refusal.error.into(), reason: refusal.reason.into() }
}

/// Stores revisions that have no attachments, as they are.
pub async fn store(target: &Endpoint, docs: &[Revision], timeout: Duration) -> Result<Vec<Rejected>, Fault> {
    store_in_parts(target, docs, timeout, |part| Writes::documents(part.iter().map(Revision::id))).await
}

/// As `store`, for edits that a copy has just accepted. A first revision is then a new document, and no conflict.
pub async fn deliver(
    target: &Endpoint,
    docs: &[Revision],
    timeout: Duration,
) -> Result<Vec<Rejected>, Fault> {
    let writes = |part: &[Revision]| {
        let are_new = part.iter().all(|doc| doc.rev().starts_with("1-"));
        Writes::documents(part.iter().map(Revision::id)).new_if(are_new)
    };
    store_in_parts(target, docs, timeout, writes).await
}

async fn store_in_parts(
    target: &Endpoint,
    docs: &[Revision],
    timeout: Duration,
    writes: fn(&[Revision]) -> Writes,
) -> Result<Vec<Rejected>, Fault> {
    let mut refused = Vec::new();
    let mut parts = vec![docs];
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        let body = json::join("{\"new_edits\":false,\"docs\":[", part.iter().map(|doc| &doc.0), "]}");
        match (target.post("/_bulk_docs", body, writes(part)).timeout(timeout).bytes().await, part) {
            (Ok(rows), _) if json::is_list(&rows) => {
                refused.extend(json::items(&rows).filter(|row| json::field(row, "error").is_some()).map(
                    |row| {
                        let text = |name| json::text_field(row, name).unwrap_or_default().into_owned();
                        Rejected { id: text("id"), error: text("error"), reason: text("reason") }
                    },
                ));
            }
            (Ok(_), _) => return Err(Fault::garbage("_bulk_docs did not answer with a list")),
            (Err(fault), [only]) if is_verdict(&fault) => refused.push(rejected(only.id(), &fault)),
            // One document can make CouchDB refuse a whole request. Halving finds it.
            (Err(fault), _) if is_verdict(&fault) => {
                parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2)))
            }
            (Err(fault), _) => return Err(fault),
        }
    }
    Ok(refused)
}

/// A way from one database to another.
pub struct Link<'a> {
    /// The database that revisions are read from.
    pub source: &'a Endpoint,
    /// The database that revisions are written to.
    pub target: &'a Endpoint,
    /// The target's kind.
    pub kind: Kind,
    /// The timeout of each request. Storing a document with attachments has a longer one.
    pub timeout: Duration,
    /// Limits how many transfers are in flight at once.
    pub connections: &'a Semaphore,
}

impl<'a> Link<'a> {
    /// A link between two of the cluster's own copies.
    pub fn between(source: &'a Endpoint, target: &'a Endpoint, connections: &'a Semaphore) -> Link<'a> {
        Link { source, target, kind: target.kind(), timeout: TIMEOUT, connections }
    }

    /// Which of these revisions the target lacks.
    pub async fn missing<'r>(
        &self,
        leaves: impl Iterator<Item = (&'r str, &'r [String])>,
    ) -> Result<Vec<Wanted>, Fault> {
        #[derive(Deserialize)]
        struct Diff {
            missing: Vec<String>,
            #[serde(default)]
            possible_ancestors: Vec<String>,
        }
        let mut asked: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
        for (id, revs) in leaves {
            let real = revs.iter().filter(|rev| !(id.starts_with("_design/") && Leaf::is_waiver(rev)));
            asked.entry(id).or_default().extend(real);
        }
        let asked = Vec::from_iter(asked.into_iter().filter(|(_, revs)| !revs.is_empty()));
        let size = |(id, revs): &(&str, Vec<&String>)| {
            id.len() + revs.iter().map(|rev| rev.len() + 3).sum::<usize>()
        };
        let (_permit, mut diffs) = (self.connections.acquire().await, BTreeMap::<String, Diff>::new());
        for some in in_requests(self.target, &asked, size) {
            let body = json!(BTreeMap::from_iter(some.iter().map(|(id, revs)| (id, revs)))).to_string();
            diffs.append(&mut self.target.query("/_revs_diff", body).timeout(self.timeout).parse().await?);
        }
        let wanted = |(id, diff): (&String, &Diff)| -> Vec<Wanted> {
            let one = |rev: &String| Wanted {
                id: id.clone(),
                rev: rev.clone(),
                ancestors: diff.possible_ancestors.clone(),
            };
            diff.missing.iter().map(one).collect()
        };
        Ok(diffs.iter().flat_map(wanted).collect())
    }

    /// Copies revisions with their history and attachments. A revision that the target refuses is listed in
    /// the result, and is not an error.
    pub async fn copy(&self, wanted: &[Wanted]) -> Result<Copied, Fault> {
        let mut copied = Copied::default();
        if wanted.is_empty() {
            return Ok(copied);
        }
        let (mut attached, mut sent) = (Vec::new(), Vec::new());
        for some in in_requests(self.source, wanted, |wanted| wanted.id.len() + wanted.rev.len()) {
            let _permit = self.connections.acquire().await;
            let asked = some.iter().map(|wanted| (wanted.id.as_str(), wanted.rev.as_str()));
            let mut fetching = fetch(self.source, asked, self.timeout).await?;
            while let batch = fetching.next_batch().await?
                && !batch.is_empty()
            {
                copied.read += batch.len();
                copied.read_in_bulk += if fetching.is_in_bulk() { batch.len() } else { 0 };
                let batch = self.replay(batch).await?;
                sent.extend(self.to_confirm(&batch));
                let (heavy, plain): (Vec<_>, Vec<_>) = batch.into_iter().partition(Revision::has_attachments);
                copied.rejected.extend(store(self.target, &plain, self.timeout).await?);
                for doc in heavy {
                    let (id, rev) = (doc.id(), doc.rev());
                    let ancestors =
                        wanted.iter().find(|wanted| wanted.id == id).map(|wanted| wanted.ancestors.clone());
                    attached.push(Wanted { id, rev, ancestors: ancestors.unwrap_or_default() });
                }
            }
        }
        let streams = stream::iter(attached).map(|wanted| async move { self.copy_attached(&wanted).await });
        let verdicts: Vec<_> = streams.buffer_unordered(8).try_collect().await?;
        copied.rejected.extend(verdicts.into_iter().flatten());
        copied.rejected.extend(self.dropped(&sent, &copied.rejected).await?);
        Ok(copied)
    }

    /// Pipes one revision and its attachments from source to target, in constant memory.
    pub async fn copy_attached(&self, wanted: &Wanted) -> Result<Option<Rejected>, Fault> {
        // A write's delivery and a sync may both bring this revision, and a node stores the attachments
        // before it finds that it has the revision. So the two take turns, and check first whether it is
        // still missing.
        let name = format!("attach {} {} {}", self.target.path, wanted.rev, wanted.id);
        let _turn = self.target.server.turns.lock(&name).await;
        let mut ancestors = wanted.ancestors.clone();
        if self.target.server.health.is_some() && self.kind.knows_bodiless_revs() {
            let revs = [wanted.rev.clone()];
            let Some(still) = self.missing([(wanted.id.as_str(), &revs[..])].into_iter()).await?.pop() else {
                return Ok(None);
            };
            ancestors.extend(still.ancestors.into_iter().filter(|rev| !wanted.ancestors.contains(rev)));
        }
        let _permit = self.connections.acquire().await;
        let mut stored = self.store_attached(wanted, self.fetch_attached(wanted, &ancestors).await?).await;
        if !ancestors.is_empty() && stored.as_ref().is_err_and(|fault| fault.status() == Some(412)) {
            stored = self.store_attached(wanted, self.fetch_attached(wanted, &[]).await?).await;
        }
        match stored {
            // A validation function may refuse a document in the words of a failed login.
            Err(fault) if fault.is_shut_out() && self.target.get("").bytes().await.is_err() => Err(fault),
            Err(fault) if fault.is_shut_out() || is_verdict(&fault) => {
                Ok(Some(rejected(wanted.id.clone(), &fault)))
            }
            other => other.map(|()| None),
        }
    }

    async fn fetch_attached(&self, wanted: &Wanted, ancestors: &[String]) -> Result<Response, Fault> {
        let path = uri::doc_path(&wanted.id, None);
        let mut query = format!("?rev={}&revs=true&attachments=true", uri::encode(&wanted.rev));
        if !ancestors.is_empty() {
            query += &format!(
                "&atts_since={}",
                uri::encode(&json!(ancestors[..ancestors.len().min(16)]).to_string())
            );
        }
        let accept = if self.kind.takes_multipart() {
            "multipart/related, application/json"
        } else {
            "application/json"
        };
        let read = self.source.get(&(path + &query)).header(ACCEPT, HeaderValue::from_static(accept));
        match read.timeout(self.timeout).open().await {
            // The revision was compacted away since it was listed. The next try goes on without it.
            Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => Err(Fault::Lost(
                format!("the source no longer has revision {} of {:?}", wanted.rev, wanted.id),
            )),
            other => other,
        }
    }

    async fn store_attached(&self, wanted: &Wanted, doc: Response) -> Result<(), Fault> {
        let path = uri::doc_path(&wanted.id, None);
        let writes = Writes::document(&wanted.id);
        let mut write = self.target.call(Method::PUT, &format!("{path}?new_edits=false"), writes).json("");
        if let Some(kind) =
            doc.headers.get(CONTENT_TYPE).filter(|kind| kind.as_bytes().starts_with(b"multipart"))
        {
            write = write.header(CONTENT_TYPE, kind.clone());
        }
        // A node applies `max_http_request_size` to a multipart document only if that declares its length,
        // and never to an attachment alone. So a length over the limit is left out. Any other is declared,
        // since without a length the node first reads the whole document into memory.
        let length = content_length(&doc.headers).map(|length| length as u64);
        if let Some(length) = length.filter(|length| *length <= self.target.settings().request_size) {
            write = write.header(CONTENT_LENGTH, length.into());
        }
        write.stream(doc.into_body()).timeout(ATTACHMENT_TIMEOUT).bytes().await.map(drop)
    }
}

/// Gives `target` every leaf revision that `source` has of one document.
pub async fn copy_document(source: &Endpoint, target: &Endpoint, id: &str) -> Result<Copied, Fault> {
    let leaves: Vec<String> = source.leaves(id).await?.iter().map(|(leaf, _)| leaf.rev()).collect();
    let connections = Semaphore::new(4);
    let link = Link::between(source, target, &connections);
    link.copy(&link.missing([(id, &leaves[..])].into_iter()).await?).await
}
