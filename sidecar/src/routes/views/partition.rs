//! The rows of one partition, which one shard has whole and in order.

use sectional_cluster::client::RowReader;
use sectional_cluster::copy::Copy;
use sectional_cluster::json;
use sectional_core::route::Source;
use sectional_core::{Refusal, Shard, uri};

use super::params::Params;
use super::{Index, call};
use crate::fanout::with_failover;
use crate::http::request::Query;

/// The shard that can answer a query by itself, if the query is for a partition.
pub fn shard_of<'a>(index: &'a Index, params: &Params) -> Option<&'a Shard> {
    let layout = index.topology.layout(&index.db);
    let shard = layout.home(&index.partition.clone().or_else(|| params.text("partition"))?);
    // `_all_docs` looks up its `keys` in the whole database, also below a partition.
    let is_here = |key: &bytes::Bytes| json::text(key).is_none_or(|id| layout.home(&id).range == shard.range);
    let is_enough = match index.source {
        Source::View { .. } => true,
        Source::AllDocs => params.keys.as_ref().is_none_or(|keys| keys.iter().all(is_here)),
        Source::DesignDocs | Source::LocalDocs => false,
    };
    is_enough.then_some(shard)
}

/// Sends the client's query to the partition's shard, with its own paging and `keys`.
pub async fn open(index: &Index, shard: &Shard, params: &Params) -> Result<RowReader, Refusal> {
    // The shard's own `update_seq` would mean nothing to a client, and CouchDB fails on unsorted rows here.
    let (path, params) = (index.path(), params.edit(&[("update_seq", None), ("sorted", None)]));
    let ask = |copy: Copy| with_failover(call(&copy, &path, &params), &copy).rows();
    Ok(index.caller.ask_shard(&index.topology, &index.db, shard, ask).await?.1)
}

/// Turns the partition in the path of `/queries` into a parameter, which each query may overrule.
pub async fn into_parameter(index: &mut Index, query: &Query) -> Result<Query, Refusal> {
    let Some(key) = index.partition.take() else { return Ok(query.clone()) };
    // An empty query lets a node refuse a database without partitions, or a URL that names two partitions.
    let named = query.get("partition").unwrap_or(&key);
    let path =
        format!("/_partition/{}/_all_docs?limit=0&partition={}", uri::encode(&key), uri::encode(named));
    let shard = index.topology.layout(&index.db).home(&key);
    index.caller.ask_shard(&index.topology, &index.db, shard, |copy| copy.at.get(&path).bytes()).await?;
    Ok(query.clone().with("partition", key))
}
