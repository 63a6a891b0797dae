//! The progress of the owner's jobs and replications, as the other proxies read it.
//!
//! It is a `_local` document on the nodes. It changes every second, and etcd would keep each version.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use sectional_core::Refusal;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::handle::Catalogue;
use crate::process::workers::Workers;
use crate::record::packing;

const ID: &str = "_local/progress";
const FORMAT: u64 = 1;
const EVERY: Duration = Duration::from_secs(1);
const READ_WITHIN: Duration = Duration::from_secs(2);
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

impl Catalogue {
    /// Shows the owner's view of a topic to the other proxies, within a second.
    pub fn share(&self, topic: &str, value: Value) {
        if self.maps.is_shared() {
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
        let books = self.databases();
        let found = join_all(books.iter().map(|(_, book)| timeout(READ_WITHIN, book.find(ID)))).await;
        let posts =
            found.into_iter().filter_map(|doc| serde_json::from_slice::<Posted>(&doc.ok()?.ok()??).ok());
        let is_owners = |post: &Posted| {
            post.format == FORMAT && proxies.first().is_some_and(|owner| owner.id == post.proxy)
        };
        let text = posts
            .filter(is_owners)
            .max_by_key(|post| post.count)
            .and_then(|post| packing::unpack(&post.packed));
        let shared = text
            .and_then(|text| serde_json::from_slice::<BTreeMap<String, Value>>(&text).ok()?.remove(topic));
        shared.map(Some).ok_or_else(|| unknown("the proxy that runs them has yet to tell the nodes"))
    }
}

/// Has the owner post each change, while there is another proxy to read it.
pub(super) fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    let catalogue = catalogue.clone();
    workers.start("progress", |_| async move {
        let (maps, mut posted) = (&catalogue.maps, None);
        for count in 0.. {
            sleep(EVERY).await;
            let Some(tenure) = maps.owners_tenure() else { continue };
            // The nodes that are up are a part of it, since one that was away has an older post.
            let contacts =
                Vec::from_iter(catalogue.books().1.iter().map(|book| book.run().map(|run| run.contact)));
            let news = (tenure, contacts, json!(*catalogue.board.lock()).to_string());
            if posted.as_ref() != Some(&news) && maps.peers().await.is_ok_and(|peers| !peers.is_empty()) {
                let post =
                    Posted { format: FORMAT, proxy: maps.id.clone(), count, packed: packing::pack(&news.2) };
                posted = catalogue.overwrite_on_each_node(ID, &json!(post).to_string()).await.then_some(news);
            }
        }
    });
}
