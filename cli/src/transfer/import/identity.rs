//! `--keep-identity`: the cluster answers with the old server's uuid, and goes on from that one's `seq`s.

use hyper::Method;
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::compare::missing;
use sectional_cluster::replicator::{Bridge, Filter, Replication};
use sectional_core::DbName;
use serde_json::{Value, json};

use crate::Result;
use crate::remote::uuid_in;
use crate::transfer::destination::Destination;

const PAGE: usize = 1000;

/// Gives the cluster the uuid in `theirs`. Both are replies to `GET /`, and `own` are the cluster's other databases.
pub async fn take(
    cluster: &Destination,
    (ours, theirs): (&Value, &Value),
    own: &[DbName],
    dry_run: bool,
) -> Result {
    // Other servers' `seq`s are plain numbers, which a device would go on bringing, and the cluster refuses.
    let is_couchdb = theirs.get("express-pouchdb").is_none() && theirs["version"].as_str() >= Some("2");
    let Some(uuid) = theirs["uuid"].as_str().filter(|_| is_couchdb) else {
        return Err("--keep-identity needs a source that is CouchDB 2 or later, and shows its uuid".into());
    };
    if ours["uuid"] == uuid {
        return Ok(());
    }
    if ours["uuid"] != uuid_in(ours) {
        return Err("--keep-identity is refused: the cluster has taken the identity of another server".into());
    }
    if let Some(first) = own.first() {
        return Err(format!(
            "--keep-identity is refused: the cluster has other databases, such as {first}. With another uuid, \
             every device that syncs with those would read them again"
        )
        .into());
    }
    if !dry_run {
        cluster.edge.call::<Value>(Method::PUT, "identity", Some(json!({ "uuid": uuid }))).await?;
    }
    Ok(())
}

/// Notes where both feeds end, unless ours has a revision that the source lacks, such as a client's write. A device would
/// never be offered that.
pub async fn note_pair(source: &Endpoint, target: &Endpoint) -> Result {
    let mut bridge = Bridge::parse(&target.find(Bridge::ID).await?.unwrap_or_default());
    let feed = Replication::internal(target.clone(), target.clone(), String::new(), Filter::default());
    let (mut ours, mut has_moved) = (json!(bridge.end().unwrap_or("0")), false);
    loop {
        let page = feed.page(&ours, PAGE, false).await?;
        if !missing(target, source, &page.changes).await?.is_empty() {
            return Ok(());
        }
        has_moved |= !page.changes.is_empty();
        ours = page.last_seq;
        if page.last {
            break;
        }
    }
    // This is read last, so that it is after every revision that the source was just found to have.
    let end: Value = source.get("/_changes?since=now&limit=1").parse().await?;
    if let (true, Some(theirs), Some(ours)) = (has_moved, end["last_seq"].as_str(), ours.as_str()) {
        bridge.note(theirs.into(), ours.into());
        target.overwrite(Bridge::ID, &serde_json::to_vec(&bridge)?).await?;
    }
    Ok(())
}
