//! Revisions that the first copy has accepted, and finding their whole history for the other copies.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sectional_cluster::client::{Endpoint, Fence};
use sectional_cluster::copy::Copy;
use sectional_cluster::replicator::fetch as fetch_revisions;
use sectional_cluster::replicator::transfer::Revision;
use sectional_cluster::{Fault, json};

use super::ancestry;
use crate::fanout::batcher::Work;
use crate::http::memory::{Share, Weight};
use crate::http::request::Caller;

/// How long a node may take over a batch of revisions.
pub(super) const NODE_TIMEOUT: Duration = Duration::from_secs(60);

/// A revision that the first copy has accepted.
#[derive(Clone)]
pub struct Accepted {
    pub id: String,
    pub rev: String,
    /// The revision with its whole history, if that is known without asking for it.
    pub known: Option<Revision>,
}

impl Accepted {
    /// `sent` is the JSON that the client wrote, if it wrote any.
    pub fn new(caller: &Caller, copy: &Copy, id: String, rev: String, sent: Option<&[u8]>) -> Accepted {
        let known = match sent {
            // A node changes some documents as it stores them: it hashes a user's password, and notes its release of
            // Lucene in a search index.
            Some(sent)
                if !copy.has_own_name()
                    && !id.starts_with("_design/")
                    && json::field(sent, "_attachments").is_none() =>
            {
                as_stored(sent, &id, &rev, |parent| caller.sidecar.docs.ancestry.of(&copy.db, &id, parent))
            }
            _ => None,
        };
        Accepted { known, id, rev }
    }
}

/// The revision that a node has made of `sent`, if its whole history is known without asking the node.
/// `ancestry` looks up the history of a parent revision.
fn as_stored(sent: &[u8], id: &str, rev: &str, ancestry: impl Fn(&str) -> Option<Bytes>) -> Option<Revision> {
    let history = match json::field(sent, "_revisions") {
        Some(history) => {
            let hashes: Vec<_> = json::items(json::field(history, "ids")?).collect();
            let is_whole = rev == format!("{}-{}", hashes.len(), json::text(hashes.first()?)?)
                && json::number_field(history, "start") == Some(hashes.len() as u64);
            Some(is_whole.then(|| history.to_vec())?)
        }
        None if rev.starts_with("1-") => None,
        None => {
            let parent = json::text_field(sent, "_rev")?;
            // A node writes a hash in lower case, however the client did.
            if parent.bytes().any(|byte| byte.is_ascii_uppercase()) {
                return None;
            }
            Some(ancestry::continued(
                rev,
                &parent,
                &ancestry::first_hashes(&parent).or_else(|| ancestry(&parent))?,
            )?)
        }
    };
    let (id, rev) = (json::quote(id), json::quote(rev));
    let fields =
        [("_id", Some(id.as_bytes())), ("_rev", Some(rev.as_bytes())), ("_revisions", history.as_deref())];
    Some(Revision(json::with_fields(sent, &fields).into()))
}

/// The accepted revisions with their whole history. With only its parent, a revision would
/// become a false conflict on a copy that lags.
pub(super) async fn fetch(
    caller: Caller,
    first: Copy,
    accepted: Vec<Accepted>,
    history: Fence,
) -> Result<Arc<Vec<Revision>>, Fault> {
    let (mut docs, mut unknown) = (Vec::new(), BTreeSet::new());
    for Accepted { id, rev, known } in accepted {
        match known {
            Some(known) => docs.push(known),
            None => drop(unknown.insert((id, rev))),
        }
    }
    if !unknown.is_empty() {
        let batch = fetch_batched(&caller, &first, &unknown).await?;
        docs.extend(batch.iter().filter(|doc| unknown.remove(&(doc.id(), doc.rev()))).cloned());
    }
    // A revision that is still unknown has been superseded and compacted away, so the document's leaves are
    // sent in its place.
    for (id, rev) in unknown {
        let leaves = first.leaves(&id).await?;
        if !leaves.iter().any(|(leaf, _)| leaf.includes(&rev) || leaf.generation > leaf.hashes.len() as u64) {
            return Err(Fault::Lost("the first copy no longer has the revision".into()));
        }
        docs.extend(leaves.into_iter().map(|(_, doc)| Revision(doc)));
    }
    if let [doc] = &docs[..] {
        caller.sidecar.docs.ancestry.remember(&first.db, doc, &history);
    }
    Ok(Arc::new(docs))
}

/// Whether a document is known to have been live at a revision that `copy` has. If so, the revision's history
/// is in the cache afterwards.
pub(super) async fn was_live(caller: &Caller, copy: &Copy, id: &str, rev: &str) -> Result<bool, Fault> {
    let is_known = || caller.sidecar.docs.ancestry.of(&copy.db, id, rev).is_some();
    if !is_known() {
        let history = caller.cluster().database(&copy.db).history();
        let batch = fetch_batched(caller, copy, &[(id.into(), rev.into())].into()).await?;
        if let Some(doc) = batch.iter().find(|doc| doc.id() == id && doc.rev() == rev) {
            caller.sidecar.docs.ancestry.remember(&copy.db, doc, &history);
        }
    }
    Ok(is_known())
}

/// Fetches the `wanted` revisions that the copy has. The result is the whole batch, so it also has the
/// revisions that other requests asked for.
async fn fetch_batched(
    caller: &Caller,
    copy: &Copy,
    wanted: &BTreeSet<(String, String)>,
) -> Result<Arc<Vec<Revision>>, Fault> {
    let run = |source: Endpoint, wanted: Vec<(String, String, Arc<Share>)>| async move {
        // A node also accepts a stub of a revision that it has, so a small request can name large documents.
        // The batch's memory is charged to its largest request. If that is refused, the fetch fails, and the
        // other copies are left to the sync.
        let payer = wanted.iter().map(|(_, _, share)| share).max_by_key(|share| share.held());
        let wanted = wanted.iter().map(|(id, rev, _)| (id.as_str(), rev.as_str()));
        let (mut fetching, mut all, mut bytes) =
            (fetch_revisions(&source, wanted, NODE_TIMEOUT).await?, Vec::new(), 0);
        while let batch = fetching.next_batch().await?
            && !batch.is_empty()
        {
            bytes += batch.iter().map(|doc| doc.0.len()).sum::<usize>();
            payer.map_or(Ok(()), |payer| payer.cover(bytes * Weight::Edited as usize))?;
            all.extend(batch);
        }
        Ok(all)
    };
    let items = wanted.iter().map(|(id, rev)| (id.clone(), rev.clone(), caller.memory.clone())).collect();
    let work = Work { at: copy.at.clone(), items, bytes: wanted.len() * 4096, linger: 0 };
    Ok(caller.sidecar.docs.fetches.submit(work, run).await?.0)
}
