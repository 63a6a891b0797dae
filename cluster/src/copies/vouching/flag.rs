//! The flag on the nodes, by which a proxy that cannot store its listing says that it writes all the same.
//!
//! It is a document that this proxy keeps changing. Whoever sees it change vouches for nothing for a while.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use sectional_core::NodeId;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::listings::{Progress, SURELY_AFTER};
use crate::Fault;
use crate::nodes::couch::Endpoint;
use crate::process::workers::Workers;
use crate::record::catalogue::Catalogue;

const ID: &str = "_local/unlisted";
/// How long a change of the flag is obeyed. Its writer counts on a second less.
const OBEYED_FOR: Duration = Duration::from_secs(6);
const EVERY: Duration = Duration::from_secs(1);
/// How long etcd is given to take a listing.
const PATIENCE: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);

fn places(catalogue: &Catalogue) -> impl Iterator<Item = (NodeId, Endpoint)> {
    let is_up =
        |(_, at): &(NodeId, Endpoint)| at.server.health.as_ref().is_some_and(|health| !health.is_down());
    catalogue.databases().into_iter().filter(is_up)
}

/// What one proxy has seen of the flag.
#[derive(Default)]
pub(super) struct Lookout {
    seen: BTreeMap<NodeId, Bytes>,
    changed: Option<Instant>,
}

impl Lookout {
    /// Whether no proxy writes without a listing. Every node that is up must answer.
    pub async fn is_clear(&mut self, catalogue: &Catalogue) -> Result<bool, Fault> {
        let read = async |(node, at): (NodeId, Endpoint)| match at.find(ID).await {
            Err(fault) if fault.is_no_database() => Ok(None),
            found => found.map(|flag| Some(node).zip(flag.as_deref().map(Bytes::copy_from_slice))),
        };
        for (node, flag) in try_join_all(places(catalogue).map(read)).await?.into_iter().flatten() {
            if self.seen.insert(node, flag.clone()) != Some(flag) {
                self.changed = Some(Instant::now());
            }
        }
        Ok(self.changed.is_none_or(|changed| changed.elapsed() >= OBEYED_FOR))
    }
}

/// Changes the flag on every node that is up, and notes from when until when the others obey it.
async fn wave(catalogue: &Catalogue, count: u64) -> Result<(), &'static str> {
    let (began, flag) =
        (Instant::now(), json!({ "format": 1, "by": catalogue.maps.id, "count": count }).to_string());
    if !catalogue.overwrite_on_each_node(ID, &flag).await {
        return Err("neither etcd nor a node can be told of this proxy's writes");
    }
    catalogue.nodes.generations.listing.send_modify(|listing| {
        let from = Instant::now() + SURELY_AFTER;
        let earlier = listing.flagged.take().filter(|span| from <= span.end);
        listing.flagged = Some(earlier.map_or(from, |span| span.start)..began + OBEYED_FOR - EVERY);
    });
    Ok(())
}

/// Starts the loop that trims this proxy's listing, and waves the flag while etcd lacks that.
pub(super) fn start(catalogue: &Arc<Catalogue>, progress: &Arc<Mutex<Progress>>, workers: &Workers) {
    let (catalogue, progress) = (catalogue.clone(), progress.clone());
    workers.start("flag", |worker| async move {
        let listing = &catalogue.nodes.generations.listing;
        for count in 0.. {
            listing.send_if_modified(|listing| {
                listing.trim(catalogue.maps.tenure());
                false
            });
            let is_listed = progress.lock().stored.is_some_and(|stored| stored.elapsed() < PATIENCE);
            if is_listed || listing.borrow().is_empty() {
                worker.stepped(Ok::<_, &str>(()));
                sleep(TICK).await;
            } else {
                worker.stepped(tokio::join!(wave(&catalogue, count), sleep(EVERY)).0);
            }
        }
    });
}
