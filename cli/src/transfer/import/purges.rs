//! Purging in the cluster what the old server has purged.

use std::collections::{BTreeMap, BTreeSet};

use sectional_cluster::Position;
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::compare::missing;
use sectional_cluster::replicator::{Change, Life, digest};
use serde::{Deserialize, Serialize};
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

/// The purges that a server remembers, unless its release does not list them.
async fn listed(source: &Endpoint) -> Result<Option<Vec<Purged>>> {
    match source.get("/_purged_infos").parse::<Listed>().await {
        Err(fault) if matches!(fault.status(), Some(400 | 404)) && !fault.is_no_database() => Ok(None),
        listed => Ok(Some(listed?.purged_infos)),
    }
}

fn digest_of(purged: &Purged) -> String {
    digest(&json!([purged.id, purged.revs]).to_string())[..16].into()
}

/// The purges of the source that have been dealt with. To repeat one could take away what a client has written again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Purges {
    count: u64,
    /// A digest of each that the source still lists.
    digests: Vec<String>,
}

impl Purges {
    /// Those before an import, which have nothing to take away.
    pub async fn so_far(source: &Endpoint, info: &Value) -> Result<Purges> {
        let count = Position::count_in(&info["purge_seq"]);
        let listed = if count > 0 { listed(source).await? } else { None };
        Ok(Purges { count, digests: listed.iter().flatten().map(digest_of).collect() })
    }

    pub fn has_news(&self, info: &Value) -> bool {
        Position::count_in(&info["purge_seq"]) > self.count
    }

    /// Follows the new purges, and returns what the operator should know.
    pub async fn follow(
        &mut self,
        (source, life, info): (&Endpoint, &Life, &Value),
        target: &Endpoint,
    ) -> Result<Vec<String>> {
        let count = Position::count_in(&info["purge_seq"]);
        let new = count - std::mem::replace(&mut self.count, count);
        let Some(mut listed) = listed(source).await? else {
            return Ok(vec![format!(
                "{new} purges on the old server are not followed, since its release does not list them"
            )]);
        };
        let limit = source.get("/_purged_infos_limit").parse::<u64>().await?.max(listed.len() as u64);
        let mut old = std::mem::replace(&mut self.digests, listed.iter().map(digest_of).collect());
        // The same revision can be purged twice, so each old digest stands for one purge.
        listed.retain(|purged| {
            let digest = digest_of(purged);
            old.iter().position(|known| *known == digest).map(|at| old.swap_remove(at)).is_none()
        });
        let mut notes = repeat((source, life), target, &listed).await?;
        if let forgotten @ 1.. = new.saturating_sub(limit) {
            notes.push(format!(
                "{forgotten} purges on the old server are not followed, since it no longer lists them"
            ));
        }
        Ok(notes)
    }
}

/// Purges the listed revisions, and no others: one that only the cluster has may be a client's.
async fn repeat(
    (source, life): (&Endpoint, &Life),
    target: &Endpoint,
    listed: &[Purged],
) -> Result<Vec<String>> {
    let mut notes = Vec::new();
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
