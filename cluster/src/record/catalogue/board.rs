//! The progress of the owner's jobs and replications, as the other proxies and the next owner read it.
//!
//! It is a `_local` document on the nodes. It changes every second, and etcd would keep each version.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sectional_core::Refusal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::handle::Catalogue;
use crate::process::workers::Workers;
use crate::record::packing;

const ID: &str = "_local/progress";
const FORMAT: u64 = 1;
const EVERY: Duration = Duration::from_secs(1);
/// The topic that outlasts its owner.
pub(crate) const JOBS: &str = "jobs";
/// The most that is shared on one topic.
const MAX_SHARED: usize = 512 << 10;

#[derive(Serialize, Deserialize)]
struct Posted {
    format: u64,
    proxy: String,
    /// Orders what one proxy has posted.
    count: u64,
    packed: String,
}

impl Posted {
    fn topic(&self, topic: &str) -> Option<Value> {
        let text = packing::unpack(&self.packed).filter(|_| self.format == FORMAT)?;
        serde_json::from_slice::<BTreeMap<String, Value>>(&text).ok()?.remove(topic)
    }
}

impl Catalogue {
    /// Shows the owner's view of a topic to the other proxies, within a second.
    pub fn share(&self, topic: &str, value: Value) {
        if self.maps.is_shared() || topic == JOBS {
            let fits = value.to_string().len() <= MAX_SHARED;
            self.board.lock().insert(topic.into(), if fits { value } else { Value::Null });
        }
    }

    /// What the owner has shared, or `None` if this proxy is the owner. A value that was too large is `null`.
    pub async fn shared_by_owner(&self, topic: &str) -> Result<Option<Value>, Refusal> {
        if self.maps.is_owner() {
            return Ok(None);
        }
        let unknown = |why: &str| Refusal::unavailable(format!("The {topic} are not known now: {why}."));
        let proxies = self.maps.store().proxies().await.map_err(|_| unknown("etcd cannot be reached"))?;
        let posts = self.read_on_each_node::<Posted>(ID).await.into_values();
        let is_owners = |post: &Posted| proxies.first().is_some_and(|owner| owner.id == post.proxy);
        let shared = posts.filter(is_owners).max_by_key(|post| post.count).and_then(|post| post.topic(topic));
        shared.map(Some).ok_or_else(|| unknown("the proxy that runs them has yet to tell the nodes"))
    }

    /// What each node has on a topic, from whichever owner it last heard.
    pub async fn ever_shared(&self, topic: &str) -> Vec<Value> {
        self.read_on_each_node::<Posted>(ID).await.values().filter_map(|post| post.topic(topic)).collect()
    }
}

/// Has the owner post each change. While no other proxy is there to read it, only those of jobs count.
pub(super) fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    let catalogue = catalogue.clone();
    workers.start("progress", |_| async move {
        let (maps, mut posted, mut posted_jobs) = (&catalogue.maps, None, json!({}));
        for count in 0.. {
            sleep(EVERY).await;
            let Some(tenure) = maps.owners_tenure() else { continue };
            // The nodes that are up are a part of it, since one that was away has an older post.
            let contacts =
                Vec::from_iter(catalogue.books().1.iter().map(|book| book.run().map(|run| run.contact)));
            let board = catalogue.board.lock().clone();
            // Until then this owner has not read what the last one posted.
            let Some(jobs) = board.get(JOBS) else { continue };
            let news = (tenure, contacts, json!(board).to_string());
            if posted.as_ref() != Some(&news)
                && (*jobs != posted_jobs || maps.peers().await.is_ok_and(|peers| !peers.is_empty()))
            {
                let post =
                    Posted { format: FORMAT, proxy: maps.id.clone(), count, packed: packing::pack(&news.2) };
                if catalogue.overwrite_on_each_node(ID, &json!(post).to_string()).await {
                    (posted, posted_jobs) = (Some(news), jobs.clone());
                }
            }
        }
    });
}
