//! Resolving the conflicts that nodes leave in `_users` when they upgrade a password's hash.

use sectional_core::uri;
use serde_json::json;

use crate::Fault;
use crate::nodes::couch::Endpoint;
use crate::protocol::rehash::{self, Version};
use crate::replicator::Replication;

/// Resolves such conflicts in the source, among the changes that `replication` has yet to copy. So
/// a conflict ends on the node where it arose, and a crash cannot make a sync skip it.
pub(super) async fn resolve_rehashes(replication: &Replication) -> Result<(), Fault> {
    let mut since = replication.open().await?.seq;
    loop {
        let page = replication.page(&since, 1000, false).await?;
        for change in &page.changes {
            if change.changes.len() > 1 && change.id.starts_with("org.couchdb.user:") {
                resolve(&replication.source, &change.id).await?;
            }
        }
        if page.last {
            return Ok(());
        }
        since = page.last_seq;
    }
}

async fn resolve(users: &Endpoint, id: &str) -> Result<(), Fault> {
    let (path, mut versions) = (uri::doc_path(id, None), Vec::new());
    for (leaf, text) in users.leaves(id).await? {
        let mut parent = None;
        if leaf.live
            && let Some(rev) = leaf.history().nth(1)
        {
            parent = match users.get(&format!("{path}?rev={}", uri::encode(&rev))).parse().await {
                Err(fault) if fault.status() == Some(404) => None,
                other => Some(other?),
            };
        }
        versions.push(Version {
            leaf,
            fields: serde_json::from_slice(&text).map_err(Fault::garbage)?,
            parent,
        });
    }
    for leaf in rehash::superseded(&versions) {
        let deletion = json!({ "_rev": leaf.rev(), "_deleted": true });
        match users.put(id, deletion.to_string()).bytes().await {
            // Someone has built on the leaf meanwhile.
            Err(fault) if fault.status() == Some(409) => {}
            other => drop(other?),
        }
        tracing::info!(user = ?id, "resolved a conflict that the upgrade of a password's hash had left");
    }
    Ok(())
}
