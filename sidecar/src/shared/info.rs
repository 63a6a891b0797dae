//! Each copy's info, which a device asks for after every batch.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quick_cache::sync::Cache;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Cluster, Fault, Topic};

use super::latest::{AsOf, Latest};
use super::verdicts::Member;

const COPIES: usize = 8192;
/// The longest that the end of a copy's feed is taken on trust. Sizes also change with no write.
pub(super) const MAX_AGE: Duration = Duration::from_secs(1);

type Info = Latest<(Bytes, AsOf)>;

/// By the copy's URL.
pub struct Infos(Cache<String, Arc<Info>>);

impl Default for Infos {
    fn default() -> Infos {
        Infos(Cache::new(COPIES))
    }
}

/// A stamp that changes whenever the copy's feed may have grown.
pub fn stamp_of_feed(cluster: &Cluster, copy: &Copy) -> Option<u64> {
    let url = copy.at.url();
    let (feed, polled, database) = (Topic::feed(&url), Topic::polled(&url), Topic::database(&copy.db));
    cluster.generations.stamp(&[feed, polled, database, Topic::CLUSTER, Topic::DIRECT_WRITES])
}

impl Member {
    /// What the copy answers to a `GET` of its database.
    pub async fn info(&self, copy: &Copy) -> Result<Bytes, Fault> {
        let cluster = &self.0.cluster;
        let latest =
            self.0.shared.infos.0.get_or_insert_with(&copy.at.url(), || Ok::<_, Fault>(Arc::default()))?;
        let stamp = stamp_of_feed(cluster, copy);
        let read = |_| async move {
            let as_of = AsOf::now(stamp_of_feed(cluster, copy));
            Ok((Bytes::copy_from_slice(&self.as_ours(&copy.at).get("").bytes().await?), as_of))
        };
        let ((info, _), was_known) = latest.get(|(_, as_of)| as_of.holds(stamp, MAX_AGE), read).await?;
        cluster.metrics.count_shared("info", was_known, 1);
        Ok(info)
    }
}
