//! Reading revisions with their history: by `_bulk_get`, or one at a time from a server that is older than that.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use sectional_core::uri;

use super::revision::Revision;
use crate::Fault;
use crate::nodes::couch::{Endpoint, RowReader};
use crate::nodes::json;

/// About how much a batch has.
const BATCH_BYTES: usize = 2 << 20;
/// How many single revisions are asked for at once.
const AT_ONCE: usize = 8;

/// Revisions that are read a batch at a time.
pub struct Fetching(Way);

enum Way {
    Bulk(RowReader),
    /// The source, the paths that are still to be read, and the timeout of each.
    Singly(Endpoint, Vec<String>, Duration),
}

/// Asks for revisions with their history. A revision that was superseded and compacted away is left out,
/// since its successor is later in the feed. `latest=true` would fetch that at once, but crashes PouchDB.
pub async fn fetch<'a>(
    source: &Endpoint,
    wanted: impl Iterator<Item = (&'a str, &'a str)>,
    timeout: Duration,
) -> Result<Fetching, Fault> {
    let wanted = Vec::from_iter(wanted);
    let asked =
        wanted.iter().map(|(id, rev)| format!("{{\"id\":{},\"rev\":{}}}", json::quote(id), json::quote(rev)));
    let call = source.query("/_bulk_get?revs=true", json::join("{\"docs\":[", asked, "]}"));
    match call.timeout(timeout).rows().await {
        // Old servers take the route for a document, and each release refuses that in its own way.
        Err(fault)
            if source.server.health.is_none()
                && matches!(fault.status(), Some(400 | 404 | 405 | 415 | 500 | 501)) =>
        {
            let path = |(id, rev): &(&str, &str)| {
                let revs = uri::encode(&format!("[{}]", json::quote(rev)));
                format!("{}?revs=true&open_revs={revs}", uri::doc_path(id, None))
            };
            Ok(Fetching(Way::Singly(source.clone(), wanted.iter().rev().map(path).collect(), timeout)))
        }
        rows => Ok(Fetching(Way::Bulk(rows?))),
    }
}

/// The revisions in a list of results. One that is missing was purged or compacted away, and is skipped. Any other
/// error fails the batch, since going on would lose a document.
fn revisions_in(list: &[u8]) -> Result<Vec<Revision>, Fault> {
    if !json::is_list(list) {
        return Err(Fault::garbage("a document's revisions are not a list"));
    }
    let mut found = Vec::new();
    for entry in json::items(list) {
        let detail = json::field(entry, "error").filter(|error| error.starts_with(b"{")).unwrap_or(entry);
        if let Some(doc) = json::field(entry, "ok") {
            found.push(Revision(Bytes::copy_from_slice(doc)));
        } else if json::field(entry, "missing").is_none()
            && json::text_field(detail, "error").as_deref() != Some("not_found")
        {
            return Err(Fault::garbage(format!("it says of a revision {}", String::from_utf8_lossy(entry))));
        }
    }
    Ok(found)
}

impl Fetching {
    pub(super) fn is_in_bulk(&self) -> bool {
        matches!(self.0, Way::Bulk(_))
    }

    /// The next few megabytes of revisions. It is empty at the end.
    pub async fn next_batch(&mut self) -> Result<Vec<Revision>, Fault> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(some) = self.next_few().await?
        {
            bytes += some.iter().map(|doc| doc.0.len()).sum::<usize>();
            batch.extend(some);
        }
        Ok(batch)
    }

    async fn next_few(&mut self) -> Result<Option<Vec<Revision>>, Fault> {
        match &mut self.0 {
            Way::Bulk(rows) => match rows.advance().await? {
                true => revisions_in(json::field(rows.row(), "docs").unwrap_or_default()).map(Some),
                false => Ok(None),
            },
            Way::Singly(_, paths, _) if paths.is_empty() => Ok(None),
            Way::Singly(source, paths, timeout) => {
                let some = paths.split_off(paths.len().saturating_sub(AT_ONCE));
                let lists =
                    try_join_all(some.iter().rev().map(|path| source.get(path).timeout(*timeout).bytes()));
                let found: Result<Vec<_>, _> = lists.await?.iter().map(|list| revisions_in(list)).collect();
                Ok(Some(found?.concat()))
            }
        }
    }
}
