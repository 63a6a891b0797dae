//! Making sure that all rows of one reply come from one revision of the view's design document.
//!
//! A node's rows do not say which revision made them, and an edit reaches the shards one after another. But it
//! reaches its home shard first. So rows are of one revision if each copy had that revision before it was asked,
//! and the home shard still has it after all have begun to answer. What the copies have is remembered, so that a
//! query costs only the second of these reads.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sectional_cluster::client::{Endpoint, Fence};
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Topology, Urgency, json};
use sectional_core::{DbName, DocId, NodeId, Range, Refusal, uri};
use tokio::time::Instant;

use crate::fanout::batcher::{Batcher, Work};
use crate::fanout::shard_cache::Question;
use crate::http::request::Caller;

/// The most bytes of all remembered design documents.
const BUDGET: u64 = 32 << 20;
/// With several proxies, how long it is believed that the copies have a revision. Another proxy's edit does not
/// come to this one's home copy first if it cannot reach that copy, and this bounds how long rows can then be mixed.
const BELIEVED_FOR: Duration = Duration::from_secs(2);

/// One revision of a design document.
pub struct Design {
    pub doc: Bytes,
    id: DocId,
    /// The revision, in quotes.
    tag: Bytes,
    /// The node whose copy of the home shard it was read from.
    home: NodeId,
    read_at: Instant,
    /// Holds until the database is deleted or purged, after which the same revision may come again.
    history: Fence,
    /// The copies that were found to have it. Each fence holds until that copy's node is away.
    held_by: Mutex<Vec<((NodeId, Range), Fence)>>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<(DbName, DocId), Arc<Design>> for BySize {
    fn weight(&self, _: &(DbName, DocId), design: &Arc<Design>) -> u64 {
        design.doc.len() as u64 + 4096
    }
}

pub struct Designs {
    /// Reads of design documents, which queries that arrive together share.
    reads: Batcher<(), Bytes>,
    /// Reads of a copy's revision, likewise.
    tags: Batcher<(), Option<Bytes>>,
    known: Cache<(DbName, DocId), Arc<Design>, BySize>,
}

impl Default for Designs {
    fn default() -> Designs {
        let known = Cache::with_weighter(BUDGET as usize / 8192, BUDGET, BySize);
        Designs { reads: Batcher::default(), tags: Batcher::default(), known }
    }
}

/// The refusal of a query that met two revisions. Another try may well succeed.
pub fn edited() -> Refusal {
    Refusal::unavailable(
        "The design document is being changed, and not every shard has the same revision of it.",
    )
}

fn at_document(copy: &Copy, id: &str) -> Work<()> {
    let at = Endpoint { path: copy.at.path.clone() + &uri::doc_path(id, None), ..copy.at.clone() };
    Work { at, items: Vec::new(), bytes: 0, linger: 0 }
}

impl Design {
    /// The revision that the last query found. It may be old, and the client may have no right to it, so
    /// nothing that follows from it may be shown before `confirm`.
    pub async fn assumed(
        caller: &Caller,
        topology: &Topology,
        db: &DbName,
        id: &DocId,
    ) -> Result<Arc<Design>, Refusal> {
        let known = caller.sidecar.designs.known.get(&(db.clone(), id.clone()));
        let is_alone = caller.cluster().generations.is_alone();
        match known
            .filter(|known| known.history.holds() && (is_alone || known.read_at.elapsed() < BELIEVED_FOR))
        {
            Some(known) => Ok(known),
            None => Ok(Design::read(caller, topology, db, id).await?.remembered(caller, db)),
        }
    }

    /// Reads the document from its home shard, with the client's login.
    async fn read(caller: &Caller, topology: &Topology, db: &DbName, id: &DocId) -> Result<Design, Refusal> {
        let (cluster, path) = (caller.cluster(), uri::doc_path(id, None));
        let (read_at, history) = (Instant::now(), cluster.database(db).history());
        let read = async |copy: Copy| {
            let fetch = async {
                let (doc, _) = caller
                    .sidecar
                    .designs
                    .reads
                    .submit(at_document(&copy, id), |at, _| at.get("").bytes())
                    .await?;
                Ok(Bytes::clone(&doc))
            };
            // The cache learns of another proxy's edit only once that has landed, and of this one's before it is sent.
            match cluster.generations.is_alone() {
                true => {
                    caller
                        .cached(Question { copy: &copy, document: Some(id), path: &path, body: &[] }, fetch)
                        .await
                }
                false => fetch.await,
            }
        };
        let (copy, doc) = caller.ask_shard(topology, db, topology.layout(db).home(id), &read).await?;
        let tag = doc.slice_ref(json::field(&doc, "_rev").unwrap_or_default());
        let held_by =
            Mutex::new(vec![((copy.node.clone(), copy.range), Fence::default().on(&copy.at.server))]);
        Ok(Design { doc, id: id.clone(), tag, home: copy.node, read_at, history, held_by })
    }

    fn remembered(self, caller: &Caller, db: &DbName) -> Arc<Design> {
        let design = Arc::new(self);
        caller.sidecar.designs.known.insert((db.clone(), design.id.clone()), design.clone());
        design
    }

    /// The revision, as text for the key of a cached answer.
    pub fn tag(&self) -> &[u8] {
        &self.tag
    }

    /// Fails unless a copy has this revision. Call it before the copy is asked for rows.
    pub async fn require_on(&self, caller: &Caller, copy: &Copy) -> Result<(), Fault> {
        let place = (copy.node.clone(), copy.range);
        if self.held_by.lock().iter().any(|(known, fence)| *known == place && fence.holds()) {
            return Ok(());
        }
        let read = |at: Endpoint, _| async move {
            let reply = at.get("").reply().await?;
            match Fault::from(reply.refusal()) {
                _ if reply.status.is_success() => {
                    Ok(Some(Bytes::copy_from_slice(json::field(&reply.body, "_rev").unwrap_or_default())))
                }
                fault if reply.status == 404 && !fault.is_no_database() => Ok(None),
                fault => Err(fault),
            }
        };
        let fence = Fence::default().on(&copy.at.server);
        let (tag, _) = caller.sidecar.designs.tags.submit(at_document(copy, &self.id), read).await?;
        if tag.as_ref().as_ref() != Some(&self.tag) {
            // An edit is usually on its way. If it has missed this copy, a sync brings it.
            caller.cluster().touch(&copy.db, Urgency::Now);
            return Err(edited().into());
        }
        let mut held_by = self.held_by.lock();
        held_by.retain(|(known, _)| *known != place);
        held_by.push((place, fence));
        Ok(())
    }

    /// Fails unless the home shard still has this revision, and the client may read it. Call it after the copies
    /// have begun to answer.
    pub async fn confirm(&self, caller: &Caller, topology: &Topology, db: &DbName) -> Result<(), Refusal> {
        let now = Design::read(caller, topology, db, &self.id).await.inspect_err(|refusal| {
            if refusal.status == 404 {
                caller.sidecar.designs.known.remove(&(db.clone(), self.id.clone()));
            }
        })?;
        if now.tag == self.tag && now.home == self.home && self.history.holds() {
            return Ok(());
        }
        now.remembered(caller, db);
        Err(edited())
    }
}
