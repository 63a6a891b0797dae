//! Purging in the cluster what the old server has purged.

use std::collections::{BTreeMap, BTreeSet};

use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::compare::missing;
use sectional_cluster::replicator::{Change, Life};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Result;

/// The most documents that CouchDB purges at once.
const AT_ONCE: usize = 100;

#[derive(Deserialize)]
struct Purged {
    id: String,
    revs: Vec<String>,
}

#[derive(Deserialize)]
struct Listed {
    purged_infos: Vec<Purged>,
}

fn change(id: &str, revs: &[String]) -> Change {
    Change { id: id.into(), seq: Value::Null, changes: revs.into() }
}

/// Follows the purges that the source names, of which the last `count` are new. Returns what the operator should know.
/// Nothing else is purged, since a revision that only the cluster has may be a client's.
pub async fn follow(
    (source, life): (&Endpoint, &Life),
    target: &Endpoint,
    count: u64,
) -> Result<Vec<String>> {
    let listed = match source.get("/_purged_infos").parse::<Listed>().await {
        Err(fault) if matches!(fault.status(), Some(400 | 404)) && !fault.is_no_database() => {
            return Ok(vec![format!(
                "{count} purges on the old server are not followed, since its release does not list them"
            )]);
        }
        listed => listed?.purged_infos,
    };
    let (mut notes, limit) = (Vec::new(), source.get("/_purged_infos_limit").parse::<u64>().await?);
    if let forgotten @ 1.. = count.saturating_sub(limit.max(listed.len() as u64)) {
        notes.push(format!(
            "{forgotten} purges on the old server are not followed, since it no longer lists them"
        ));
    }
    // A revision may have been written again since.
    let named = Vec::from_iter(listed.iter().map(|purged| change(&purged.id, &purged.revs)));
    let gone = missing(target, source, &named).await?;
    let gone =
        Vec::from_iter(gone.iter().map(|wanted| change(&wanted.id, std::slice::from_ref(&wanted.rev))));
    life.check(source).await?;

    let never_came = missing(source, target, &gone).await?;
    let absent = BTreeSet::from_iter(never_came.iter().map(|wanted| (&wanted.id, &wanted.rev)));
    let mut present = BTreeMap::<&String, Vec<&String>>::new();
    for one in gone.iter().filter(|one| !absent.contains(&(&one.id, &one.changes[0]))) {
        present.entry(&one.id).or_default().push(&one.changes[0]);
    }
    for some in Vec::from_iter(&present).chunks(AT_ONCE) {
        target.purge(json!(BTreeMap::from_iter(some.iter().copied())).to_string()).bytes().await?;
    }
    if !present.is_empty() {
        notes.push(format!("{} documents were purged, as on the old server", present.len()));
    }

    let earlier = Vec::from_iter(never_came.iter().map(|wanted| change(&wanted.id, &wanted.ancestors)));
    let kept =
        BTreeSet::from_iter(missing(target, source, &earlier).await?.into_iter().map(|wanted| wanted.id));
    notes.extend(kept.iter().map(|id| {
        format!("{id:?} was purged on the old server, and an earlier revision is still in the cluster")
    }));
    Ok(notes)
}
