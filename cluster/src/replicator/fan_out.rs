//! Copying revisions to several targets with one read of the source.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::fetch;
use super::transfer::{Revision, TIMEOUT, Wanted, in_requests, store};
use crate::Fault;
use crate::nodes::couch::Endpoint;

/// Gives each target the plain revisions among those that it wants. Returns what each must still be given by itself:
/// design documents, attachments, and what it refused. With one target, or with PouchDB, that is all.
pub(crate) async fn fan_out(
    source: &Endpoint,
    targets: &[&Endpoint],
    mut wanted: Vec<Vec<Wanted>>,
) -> Result<Vec<Vec<Wanted>>, Fault> {
    if targets.len() < 2 || !source.kind().validates_without_harm() {
        return Ok(wanted);
    }
    let is_design = |one: &Wanted| one.id.starts_with("_design/");
    let plain = |all: &[Wanted]| {
        BTreeSet::from_iter(
            all.iter().filter(|one| !is_design(one)).map(|one| (one.id.clone(), one.rev.clone())),
        )
    };
    let sets = Vec::from_iter(wanted.iter().map(|all| plain(all)));
    let (leaves, mut left) = (Vec::from_iter(BTreeSet::from_iter(sets.iter().flatten())), BTreeSet::new());
    for some in in_requests(source, &leaves, |(id, rev)| id.len() + rev.len()) {
        let asked = Vec::from_iter(some.iter().map(|(id, rev)| (id.as_str(), rev.as_str())));
        let mut fetching = fetch(source, asked.into_iter(), TIMEOUT).await?;
        while let batch = fetching.next_batch().await?
            && !batch.is_empty()
        {
            let (attached, docs): (Vec<_>, Vec<_>) = batch.into_iter().partition(Revision::has_attachments);
            left.extend(attached.iter().map(Revision::id));
            let names = Vec::from_iter(docs.iter().map(|doc| (doc.id(), doc.rev())));
            let shares = Vec::from_iter(sets.iter().map(|set| {
                Vec::from_iter(
                    docs.iter()
                        .zip(&names)
                        .filter(|(_, name)| set.contains(name))
                        .map(|(doc, _)| doc.clone()),
                )
            }));
            let stores = targets.iter().zip(&shares).map(|(target, share)| store(target, share, TIMEOUT));
            left.extend(try_join_all(Vec::from_iter(stores)).await?.into_iter().flatten().map(|doc| doc.id));
        }
    }
    wanted.iter_mut().for_each(|all| all.retain(|one| is_design(one) || left.contains(&one.id)));
    Ok(wanted)
}
