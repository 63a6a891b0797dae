//! Giving one copy what replication does not carry: settings, purges, and a new epoch.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use sectional_core::hash;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use crate::nodes::copy::{Copy, Kin};
use crate::protocol::leaf::Leaf;
use crate::protocol::marker::{Label, shared_history};
use crate::protocol::purge::{Purge, Purged};
use crate::protocol::record::{Record, stored_setting};
use crate::record::catalogue::Run;
use crate::replicator::transfer::Link;
use crate::{Fault, Position};

/// The settings in which a copy differs from its record. Without `all`, only `_security` is compared.
pub(super) async fn wrong_settings(
    copy: &Copy,
    record: &Record,
    all: bool,
) -> Result<Vec<(String, Value)>, Fault> {
    let is_compared = |name: &str| copy.at.kind().settings().contains(&name) && (all || name == "_security");
    let wanted = record.settings.iter().filter(|(name, _)| is_compared(name));
    let wanted: Vec<_> = wanted.map(|(name, value)| (name.clone(), stored_setting(name, value))).collect();
    let found =
        try_join_all(wanted.iter().map(|(name, _)| copy.at.get(&format!("/{name}")).parse::<Value>()))
            .await?;
    Ok(wanted
        .into_iter()
        .zip(found)
        .filter(|((_, wanted), found)| wanted != found)
        .map(|(wanted, _)| wanted)
        .collect())
}

pub(super) async fn apply_settings(copy: &Copy, settings: &[(String, Value)]) -> Result<(), Fault> {
    for (name, value) in settings {
        match copy.at.put_setting(name, value.to_string()).bytes().await {
            // A node may forbid changes to the `_security` of its `_users`, and then guards it itself.
            Err(fault) if copy.may_hold_users() && fault.status() == Some(403) => {}
            other => drop(other?),
        }
    }
    Ok(())
}

/// Carries out a purge on one copy. `is_here` says whether an id can be in the copy.
pub(super) async fn apply_purge(
    copy: &Copy,
    purge: &Purge,
    is_here: impl Fn(&str) -> bool,
) -> Result<(), Fault> {
    if purge.only_on.as_ref().is_some_and(|nodes| !nodes.contains(&copy.node)) {
        return Ok(());
    }
    for id in purge.locals.iter().filter(|id| is_here(id)) {
        copy.at.remove(id).await?;
    }
    let docs: Vec<(&String, &Purged)> = purge.docs.iter().filter(|(id, _)| is_here(id)).collect();
    let settings = copy.at.settings();
    for some in docs.chunks(settings.purge_documents as usize) {
        let (mut request, mut count) = (BTreeMap::<&str, Vec<String>>::new(), 0);
        for (id, rev) in revisions_to_purge(copy, some).await? {
            request.entry(id).or_default().push(rev);
            count += 1;
            if count % settings.purge_revisions == 0 {
                copy.at.purge(json!(std::mem::take(&mut request)).to_string()).bytes().await?;
            }
        }
        if !request.is_empty() {
            copy.at.purge(json!(request).to_string()).bytes().await?;
        }
    }
    Ok(())
}

/// The revisions to purge on a copy, each with its document's id. A document's leaves are read only
/// if the copy lacks a purged revision, since only then can a leaf be an ancestor of that revision.
async fn revisions_to_purge<'a>(
    copy: &Copy,
    docs: &[(&'a String, &Purged)],
) -> Result<Vec<(&'a str, String)>, Fault> {
    let asked: Vec<_> = docs
        .iter()
        .filter(|(_, purged)| purged.reaches_back())
        .map(|(id, purged)| (id.as_str(), &purged.revs[..]))
        .collect();
    let lacking = Link::between(&copy.at, &copy.at, &Semaphore::new(1)).missing(asked.into_iter()).await?;
    let mut lookups = Vec::new();
    for &(id, purged) in docs {
        let lags = lacking.iter().any(|wanted| wanted.id == *id);
        lookups.push(async move {
            let leaves = if lags { copy.at.leaves(id).await? } else { Vec::new() };
            let leaves: Vec<Leaf> = leaves.into_iter().map(|(leaf, _)| leaf).collect();
            Ok::<_, Fault>(Vec::from_iter(purged.revs_for(&leaves).into_iter().map(|rev| (id.as_str(), rev))))
        });
    }
    stream::iter(lookups).buffered(8).try_concat().await
}

/// Begins a new epoch in `label`. `end` is where the copy's feed ended, and must have been read
/// before `label` was.
///
/// The epoch's id is a hash, so every proxy that does this for one run of the node comes to the same id.
pub(super) async fn begin_epoch(
    copy: &Copy,
    label: &mut Label,
    end: &Position,
    run: &Run,
) -> Result<(), Fault> {
    let synced = copy.lineage(Kin::Peers).await?.landings(label.epoch()).pop_last().unwrap_or(0);
    let shared = end.at_most(shared_history(end.rough_number(), run.writes, synced));
    let id = hash(&format!("{} {} {:?}", label.epoch(), copy.node, run.boot));
    label.begin_epoch(id, shared.since().into());
    Ok(())
}
