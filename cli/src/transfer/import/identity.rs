//! `--keep-identity`: the cluster answers with the old server's uuid, and goes on from that one's `seq`s.

use hyper::Method;
use ring::rand::{SystemRandom, generate};
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::compare::{Pages, missing};
use sectional_cluster::replicator::{Bridge, Filter, Identity};
use sectional_core::DbName;
use serde_json::{Value, json};

use super::is_couchdb_from;
use crate::Result;
use crate::transfer::destination::Destination;

/// The identity of the server with this reply to `GET /`, if the cluster has taken it.
pub async fn kept(cluster: &Destination, welcome: &Value) -> Result<Option<Identity>> {
    let identity: Option<Identity> = cluster.edge.get("identity").await?;
    Ok(identity.filter(|identity| welcome["uuid"] == identity.uuid))
}

/// Gives the cluster the identity of the server with the reply `theirs`. `own` are the cluster's other databases.
pub async fn take(cluster: &Destination, theirs: &Value, own: &[DbName], dry_run: bool) -> Result<Identity> {
    // Other servers' `seq`s are plain numbers, which a device would go on bringing, and the cluster refuses.
    let Some(uuid) = theirs["uuid"].as_str().filter(|_| is_couchdb_from(theirs, [2, 0])) else {
        return Err("--keep-identity needs a source that is CouchDB 2 or later, and shows its uuid".into());
    };
    if cluster.edge.get::<Option<Identity>>("identity").await?.is_some() {
        return Err("--keep-identity is refused: the cluster has taken the identity of another server".into());
    }
    if let Some(first) = own.first() {
        return Err(format!(
            "--keep-identity is refused: the cluster has other databases, such as {first}. With another uuid, \
             every device that syncs with those would read them again"
        )
        .into());
    }
    let key = generate(&SystemRandom::new()).map_err(|_| "the system gives no random numbers")?.expose();
    let identity = Identity { uuid: uuid.into(), key };
    if !dry_run {
        cluster.edge.call::<Value>(Method::PUT, "identity", Some(json!(identity))).await?;
    }
    Ok(identity)
}

/// Notes where both feeds end, unless ours has a revision that the source lacks, such as a client's write. A device would
/// never be offered that. `since` is a `seq` that the source has given.
pub async fn note_pair(
    identity: &Identity,
    db: &DbName,
    (source, since): (&Endpoint, Value),
    target: &Endpoint,
) -> Result {
    let mut bridge = Bridge::parse(&target.find(Bridge::ID).await?.unwrap_or_default(), db, identity);
    let mut pages = Pages::of(target.clone(), Filter::default()).after(json!(bridge.end().unwrap_or("0")));
    let mut has_moved = false;
    while let Some(changes) = pages.next().await? {
        if !missing(target, source, &changes).await?.is_empty() {
            return Ok(());
        }
        has_moved |= !changes.is_empty();
    }
    if !has_moved {
        return Ok(());
    }
    let ours = pages.end().await?;
    // This is read last, so that it is after every revision that the source was just found to have.
    let theirs = Pages::of(source.clone(), Filter::default()).after(since).end().await?;
    if let (Some(theirs), Some(ours)) = (theirs.as_str(), ours.as_str()) {
        bridge.note(theirs.into(), ours.into());
        target.overwrite(Bridge::ID, bridge.to_json(db, identity).as_bytes()).await?;
    }
    Ok(())
}
