//! Each copy's info, which a device asks for after every batch.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use sectional_cluster::copy::Copy;
use sectional_cluster::{Cluster, Fault, Position, Topic};
use serde_json::Value;

use super::latest::{AsOf, Latest};
use super::verdicts::Member;

const COPIES: usize = 8192;
/// The longest that the end of a copy's feed is taken on trust. Sizes also change with no write.
pub(super) const MAX_AGE: Duration = Duration::from_secs(1);

/// What a copy answers to a `GET` of its database.
pub struct Info {
    pub fields: Value,
    /// Where its feed ends.
    pub end: Position,
}

impl Info {
    pub fn parse(text: &[u8]) -> Result<Arc<Info>, Fault> {
        let fields: Value = serde_json::from_slice(text).map_err(Fault::garbage)?;
        let end =
            fields.get("update_seq").ok_or_else(|| Fault::garbage("a database's info has no update_seq"))?;
        Ok(Arc::new(Info { end: Position::of(end), fields }))
    }
}

/// By the copy's URL.
pub struct Infos(Cache<String, Latest<(Arc<Info>, AsOf)>>);

impl Default for Infos {
    fn default() -> Infos {
        Infos(Cache::new(COPIES))
    }
}

/// A stamp that changes whenever the copy's feed may have grown.
pub(super) fn stamp_of_feed(cluster: &Cluster, copy: &Copy) -> Option<u64> {
    let url = copy.at.url();
    let (feed, polled, database) = (Topic::feed(&url), Topic::polled(&url), Topic::database(&copy.db));
    cluster.generations.stamp(&[feed, polled, database, Topic::CLUSTER, Topic::DIRECT_WRITES])
}

impl Member {
    pub async fn info(&self, copy: &Copy) -> Result<Arc<Info>, Fault> {
        let cluster = &self.0.cluster;
        let latest =
            self.0.shared.infos.0.get_or_insert_with(&copy.at.url(), || Ok::<_, Fault>(Latest::default()))?;
        let stamp = stamp_of_feed(cluster, copy);
        let read = |_| {
            let (member, copy) = (self.clone(), copy.clone());
            async move {
                let as_of = AsOf::now(stamp_of_feed(&member.0.cluster, &copy));
                Ok((Info::parse(&member.as_ours(&copy.at).get("").bytes().await?)?, as_of))
            }
        };
        let ((info, _), was_known) = latest.get(move |(_, as_of)| as_of.holds(stamp, MAX_AGE), read).await?;
        cluster.metrics.count_shared("info", was_known, 1);
        Ok(info)
    }
}
