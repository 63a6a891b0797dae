//! Copying new revisions to several targets with one read of the source.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::transfer::{Revision, fetch, in_requests, store};
use super::{Change, Replication};
use crate::Fault;

/// Gives each replication's target the plain revisions that its filter admits, without asking whether it has
/// them. The replications must share one source, and every end must be a CouchDB. Returns the changes that
/// each must still copy by itself: design documents, attachments, and what a target refused.
pub(crate) async fn fan_out(replications: &[Replication], changes: &[Change]) -> Result<Vec<Change>, Fault> {
    let Some(Replication { source, tuning, .. }) = replications.first() else { return Ok(Vec::new()) };
    let is_design = |change: &Change| change.id.starts_with("_design/");
    let leaves = changes
        .iter()
        .filter(|change| !is_design(change) && replications.iter().any(|one| one.filter.admits(&change.id)))
        .flat_map(|change| change.changes.iter().map(|rev| (change.id.as_str(), rev.as_str())));
    let (leaves, mut left) = (Vec::from_iter(leaves), BTreeSet::new());
    for some in in_requests(source, &leaves, |(id, rev)| id.len() + rev.len()) {
        let mut fetching = fetch(source, some.iter().copied(), tuning.timeout).await?;
        while let batch = fetching.next_batch().await?
            && !batch.is_empty()
        {
            let (attached, plain): (Vec<_>, Vec<_>) = batch.into_iter().partition(Revision::has_attachments);
            left.extend(attached.iter().map(Revision::id));
            let ids = Vec::from_iter(plain.iter().map(Revision::id));
            let give = async |Replication { target, filter, .. }: &Replication| {
                let admitted = plain.iter().zip(&ids).filter(|(_, id)| filter.admits(id));
                store(target, &Vec::from_iter(admitted.map(|(doc, _)| doc.clone())), tuning.timeout).await
            };
            left.extend(
                try_join_all(replications.iter().map(give)).await?.into_iter().flatten().map(|doc| doc.id),
            );
        }
    }
    Ok(changes.iter().filter(|change| is_design(change) || left.contains(&change.id)).cloned().collect())
}
