//! Changes of a database, named by an [`Action`]. [`Lifecycle`](crate::lifecycle::Lifecycle) makes them.

use std::sync::Arc;

use bytes::Bytes;
use hyper::HeaderMap;
use sectional_core::{DbName, Range, Refusal, Shard};
use serde::Deserialize;
use serde_json::json;

use crate::Fault;
pub use crate::catalogue::Action;
use crate::cluster::Cluster;
use crate::copy::Copy;
use crate::couch::Endpoint;
use crate::topology::Topology;

/// How far an action got.
pub struct Broadcast {
    /// What a node would answer.
    pub reply: Bytes,
    /// How many copies have had the action, in the shard where they are fewest.
    pub fewest: usize,
}

impl Cluster {
    /// Records that some copies are owed an action.
    pub async fn owe(&self, db: &DbName, action: Action, copies: &[Copy]) {
        if let Err(refusal) = self.carry_out(db, action, copies, &self.login).await {
            tracing::warn!(%db, %refusal, "a change could not be recorded");
        }
    }

    /// Records an action and carries it out, if the client may. A setting and a purge hold for the
    /// whole database, whichever `shards` are named.
    pub async fn broadcast(
        &self,
        topology: &Topology,
        db: &DbName,
        shards: &[Shard],
        action: Action,
        headers: &Arc<HeaderMap>,
    ) -> Result<Broadcast, Fault> {
        let copies: Vec<Copy> = shards.iter().flat_map(|shard| topology.copies(db, shard, headers)).collect();
        if matches!(action, Action::Delete | Action::Discard) {
            let up = copies.iter().find(|copy| !copy.is_down()).ok_or(Refusal::unreachable(Range::ALL))?;
            let root = Endpoint::root(up.at.server.clone(), headers.clone());
            // Only a server admin may read `_active_tasks`, so the node's answer proves the client to be one.
            root.get("/_active_tasks").bytes().await?;
        }
        Ok(self.carry_out(db, action, &copies, headers).await?)
    }

    /// Reads what is new in the nodes' catalogues, for this database and all others.
    pub async fn settle_database(&self, _db: &DbName, headers: &Arc<HeaderMap>) {
        self.repair.catalogue.refresh(self.repair.catalogue.keeper(headers)).await;
    }

    async fn carry_out(
        &self,
        db: &DbName,
        action: Action,
        copies: &[Copy],
        headers: &Arc<HeaderMap>,
    ) -> Result<Broadcast, Refusal> {
        let (lifecycle, mut reply) = (&self.lifecycle, json!({ "ok": true }));
        let is_named =
            |one: &Copy| copies.iter().any(|copy| copy.node == one.node && copy.range == one.range);
        let names_all = self.topology().all_copies(db, headers).iter().all(is_named);
        let fewest = match action {
            Action::Delete if names_all => lifecycle.delete(db, headers).await?.fewest,
            Action::Set { name, value } => lifecycle.set(db, &name, value, headers).await?.fewest,
            Action::Purge { docs } => {
                let docs = Deserialize::deserialize(docs)
                    .map_err(|_| Refusal::bad_request("Invalid list of revisions"))?;
                let (done, purged) = lifecycle.purge(db, docs, headers).await?;
                reply = json!({ "purge_seq": null, "purged": purged });
                done.fewest
            }
            Action::DeleteLocal { id } => lifecycle.delete_local(db, &id, copies, headers).await?.fewest,
            // The named copies are only recorded as spare. Repair deletes them once the map does not use
            // them, and their documents are shown to be elsewhere.
            Action::Delete | Action::Discard => lifecycle.leave_behind(db, copies).await.map(|()| 0)?,
        };
        Ok(Broadcast { reply: reply.to_string().into(), fewest })
    }
}
