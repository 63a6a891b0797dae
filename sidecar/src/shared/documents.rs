//! The leaves of documents that members have read, by copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::{Copy, Leaves};
use sectional_cluster::{Fault, Topic};

use super::latest::AsOf;
use super::verdicts::Member;
use crate::fanout::batched_reads;
use crate::fanout::batcher::{self, BATCH_BYTES, Batcher, Work};

const BUDGET: u64 = 64 << 20;
const LARGEST: u64 = 256 << 10;
const READS_IN_A_BATCH: usize = 256;
/// Reads of fewer documents than this all share one queue. Longer ones are spread over `QUEUES`, so that a node
/// works on several at once, and equal ones still meet.
const FEW: usize = 16;
const QUEUES: usize = 8;

/// A copy's URL, and an id.
type Key = (String, String);
type Stored = (Arc<Leaves>, AsOf);
type Found = BTreeMap<String, Arc<Leaves>>;

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Stored> for BySize {
    fn weight(&self, (url, id): &Key, (leaves, _): &Stored) -> u64 {
        let own = leaves.iter().map(|(leaf, doc)| 150 + doc.len() + 72 * leaf.hashes.len()).sum::<usize>();
        (250 + url.len() + id.len() + own) as u64
    }
}

pub struct Documents {
    known: Cache<Key, Stored, BySize>,
    queues: [Batcher<(Member, Vec<String>), Found>; QUEUES],
}

impl Default for Documents {
    fn default() -> Documents {
        Documents {
            known: Cache::with_weighter(BUDGET as usize / 2048, BUDGET, BySize),
            queues: Default::default(),
        }
    }
}

/// Whether a document of this copy can be shared.
pub fn suits(copy: &Copy, id: &str) -> bool {
    batcher::suits(copy) && !id.starts_with('_') && !id.is_empty()
}

impl Member {
    fn stamp_of_document(&self, at: &Endpoint, (url, id): &Key) -> Option<u64> {
        let (database, document) = (Topic::database(&at.copy.as_ref()?.0), Topic::document(url, id));
        self.0.cluster.generations.stamp(&[Topic::CLUSTER, Topic::DIRECT_WRITES, database, document])
    }

    /// The documents that are remembered, and the ids of the others.
    fn recall<'a>(&self, at: &Endpoint, ids: impl IntoIterator<Item = &'a str>) -> (Found, Vec<String>) {
        let (mut found, mut others, mut key) = (Found::new(), Vec::new(), (at.url(), String::new()));
        let max_age = self.0.cluster.generations.max_age();
        for id in BTreeSet::from_iter(ids) {
            id.clone_into(&mut key.1);
            match self.0.shared.documents.known.get(&key) {
                Some((leaves, as_of)) if as_of.holds(self.stamp_of_document(at, &key), max_age) => {
                    found.insert(id.into(), leaves);
                }
                _ => others.push(id.into()),
            }
        }
        (found, others)
    }

    /// The leaves of documents that [`suits`] allows. One that is left out must be read by a request of its own.
    pub async fn leaves(&self, copy: &Copy, ids: &[&str]) -> Result<Found, Fault> {
        let (mut found, others) = self.recall(&copy.at, ids.iter().copied());
        self.0.cluster.metrics.count_shared("document", true, found.len());
        let Some(first) = others.first() else { return Ok(found) };
        let queue =
            if others.len() < FEW { 0 } else { 1 + sectional_core::hash(first) as usize % (QUEUES - 1) };
        let bytes = others.len() * BATCH_BYTES / READS_IN_A_BATCH;
        let work = Work {
            at: self.as_ours(&copy.at),
            items: vec![(self.clone(), others.clone())],
            bytes,
            linger: 0,
        };
        let (read, _) = self.0.shared.documents.queues[queue].submit(work, read).await?;
        found.extend(others.into_iter().filter_map(|id| read.get(&id).cloned().map(|leaves| (id, leaves))));
        Ok(found)
    }
}

async fn read(at: Endpoint, wanted: Vec<(Member, Vec<String>)>) -> Result<Found, Fault> {
    let Some((member, _)) = wanted.first() else { return Ok(Found::new()) };
    // The batch before this one has often read the same documents.
    let (mut found, ids) = member.recall(&at, wanted.iter().flat_map(|(_, ids)| ids).map(String::as_str));
    let metrics = &member.0.cluster.metrics;
    metrics.count_shared("document", false, ids.len());
    metrics.count_shared(
        "document",
        true,
        wanted.iter().map(|(_, ids)| ids.len()).sum::<usize>() - ids.len(),
    );
    if ids.is_empty() {
        return Ok(found);
    }
    let keys = Vec::from_iter(ids.iter().map(|id| (at.url(), id.clone())));
    let times = Vec::from_iter(keys.iter().map(|key| AsOf::now(member.stamp_of_document(&at, key))));
    for ((key, as_of), leaves) in keys.into_iter().zip(times).zip(batched_reads::ask(at, ids).await?) {
        let Some(leaves) = leaves.map(Arc::new) else { continue };
        found.insert(key.1.clone(), leaves.clone());
        let stored = (leaves, as_of);
        if BySize.weight(&key, &stored) <= LARGEST {
            member.0.shared.documents.known.insert(key, stored);
        }
    }
    Ok(found)
}
