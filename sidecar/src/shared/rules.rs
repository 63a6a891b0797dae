//! Whose login takes an accepted revision to the other copies.
//!
//! A node validates those revisions too, so they keep their writer's login. In a database with no
//! `validate_doc_update` the login makes no difference, and many users' deliveries share a request under the sidecar's.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use quick_cache::sync::Cache;
use sectional_cluster::client::Endpoint;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Fault, Topic, json};
use sectional_core::login;

use super::latest::{AsOf, Latest};
use crate::Sidecar;
use crate::fanout::batcher;

const COPIES: usize = 8192;

#[derive(Default)]
struct Known {
    /// A hash of the first writer's login, or `SEVERAL`. One login's deliveries are batched as they are.
    writer: AtomicU64,
    has_rules: Latest<(bool, AsOf)>,
}

const SEVERAL: u64 = 1;

/// By the URL of the copy that accepts the writes.
pub struct Rules(Cache<String, Arc<Known>>, RandomState);

impl Default for Rules {
    fn default() -> Rules {
        Rules(Cache::new(COPIES), RandomState::new())
    }
}

/// Whether ordinary documents that `first` has accepted should go on under the sidecar's login.
pub async fn may_deliver_as_ours(sidecar: &Sidecar, first: &Copy) -> bool {
    let (cluster, Rules(copies, hasher), db) = (&sidecar.cluster, &sidecar.shared.rules, &first.db);
    let topics = [Topic::CLUSTER, Topic::database(db), Topic::designs(db)];
    let is_like_for_all =
        batcher::suits(first) && cluster.topology().map.has_same_documents_for_all(&first.db);
    if !is_like_for_all || cluster.options.login.is_none() {
        return false;
    }
    let Ok(known) = copies.get_or_insert_with(&first.at.url(), || Ok::<_, Fault>(Arc::default())) else {
        return false;
    };
    let credentials = first.at.headers.iter().filter(|(name, _)| login::is_credential(name.as_ref()));
    let writer = hasher.hash_one(Vec::from_iter(credentials));
    match known.writer.compare_exchange(0, writer, Ordering::Relaxed, Ordering::Relaxed) {
        Err(other) if other != writer => known.writer.store(SEVERAL, Ordering::Relaxed),
        _ => return false,
    }
    let Some(now) = cluster.generations.stamp(&topics) else { return false };
    let read = |_| {
        let (generations, at) =
            (cluster.generations.clone(), Endpoint { headers: cluster.login.clone(), ..first.at.clone() });
        async move {
            let as_of = AsOf::now(generations.stamp(&topics));
            let (mut rows, mut has_rules) =
                (at.get("/_changes?filter=_design&include_docs=true").rows().await?, false);
            while rows.advance().await? {
                let design = json::field(rows.row(), "doc");
                has_rules |= design.is_none_or(|design| json::field(design, "validate_doc_update").is_some());
            }
            Ok((has_rules, as_of))
        }
    };
    let max_age = cluster.generations.max_age();
    let holds = move |(_, as_of): &(bool, AsOf)| as_of.holds(Some(now), max_age);
    matches!(known.has_rules.get(holds, read).await, Ok(((false, _), _)))
}
