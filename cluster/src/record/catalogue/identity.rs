//! Knowing a node by the name that is stored on it, whatever address leads there.

use sectional_core::NodeId;
use serde_json::{Value, json};

use super::entry::FORMAT;
use crate::nodes::couch::{Endpoint, Health};

use crate::Fault;
use crate::nodes::json;
use crate::nodes::topology::Topology;
use crate::protocol::membership::{Namesake, Unfit, may_rename};

const KEY: &str = "node";

#[derive(Debug, thiserror::Error)]
pub(crate) enum AdmitError {
    #[error(transparent)]
    Unfit(#[from] Unfit),
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// The node's name that is stored in a book, and the revision of the document that holds it.
pub(super) async fn stored_name(book: &Endpoint) -> Result<Option<(NodeId, String)>, Fault> {
    let doc = match book.find(KEY).await {
        Err(fault) if fault.is_no_database() => None,
        other => other?,
    };
    let name = |doc: &[u8]| {
        Some((json::text_field(doc, "name")?.parse().ok()?, json::text_field(doc, "_rev")?.into()))
    };
    Ok(doc.and_then(|doc| name(&doc)))
}

/// Makes sure that the server behind `book` is node `name` and no other, and stores that name on it.
pub(super) async fn admit(topology: &Topology, name: &NodeId, book: &Endpoint) -> Result<(), AdmitError> {
    check_alone(book).await?;
    for _ in 0..4 {
        let stored = stored_name(book).await?;
        match &stored {
            Some((stored, _)) if stored == name => return Ok(()),
            Some((stored, _)) => may_rename(stored, &namesake(topology, stored, book).await?)?,
            // Whoever could write a record could unlock any database.
            None => book.create_for_admins().await?,
        }
        let mut doc = json!({ "format": FORMAT, "name": name });
        stored.into_iter().for_each(|(_, rev)| doc["_rev"] = rev.into());
        match book.put(KEY, doc.to_string()).bytes().await {
            Err(fault) if fault.status() == Some(409) => {}
            other => return Ok(other.map(drop)?),
        }
    }
    Err(Fault::Timeout.into())
}

/// Refuses a member of a CouchDB cluster, where another address leads to the same databases.
async fn check_alone(book: &Endpoint) -> Result<(), AdmitError> {
    if !book.is_couchdb() {
        return Ok(());
    }
    let membership: Value =
        Endpoint { path: String::new(), ..book.clone() }.get("/_membership").parse().await?;
    match membership["cluster_nodes"].as_array().map_or(0, Vec::len) {
        0 | 1 => Ok(()),
        count => Err(Unfit::Clustered(count).into()),
    }
}

/// Finds out whether the address of node `stored` leads to the same server as `book`.
async fn namesake(topology: &Topology, stored: &NodeId, book: &Endpoint) -> Result<Namesake, Fault> {
    let Some(server) = topology.servers.get(stored) else { return Ok(Namesake::NotInMap) };
    let patient = server.health.as_ref().is_some_and(Health::is_only_unfit);
    let other = Endpoint { server: server.clone(), patient, ..book.clone() };
    let probe = format!("_local/probe-{}", crate::process::random::random_uuid());
    book.overwrite(&probe, b"{}").await?;
    let seen = other.find(&probe).await;
    book.remove(&probe).await?;
    Ok(match seen {
        Ok(Some(_)) => Namesake::SeesOurWrite,
        Err(fault) if !fault.is_no_database() => Namesake::Silent,
        _ => stored_name(&other)
            .await
            .map_or(Namesake::Silent, |name| Namesake::Named(name.map(|(name, _)| name))),
    })
}
