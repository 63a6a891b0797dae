//! `_all_docs` with `keys`: each id is looked up in its own shard.

use std::collections::VecDeque;

use bytes::Bytes;
use futures_util::future::join_all;
use sectional_cluster::client::RowReader;
use sectional_cluster::copy::is_own;
use sectional_cluster::{Fault, json};
use sectional_core::Refusal;
use sectional_core::route::Source;

use super::Index;
use super::params::Params;
use crate::collate::is_same;
use crate::fanout;

type Counts = (Option<u64>, Option<u64>);

pub struct ById {
    shards: Vec<Answer>,
    /// For each row to come, the shard that has it.
    sources: VecDeque<Wanted>,
}

struct Answer {
    reader: RowReader,
    /// Whether the reader stands at a row that has not been passed on.
    is_pending: bool,
}

struct Wanted {
    shard: usize,
    /// The key, if it lacks the prefix that `_design_docs` or `_local_docs` lists. CouchDB 3.3 gives a row
    /// for such a key, and later versions leave it out.
    optional: Option<Bytes>,
}

impl ById {
    /// Sends each shard its keys. Also returns the sum of the shards' `total_rows`, and their `offset`.
    pub async fn open(index: &Index, params: &Params, keys: &[Bytes]) -> Result<(ById, Counts), Refusal> {
        let opened = ById::open_up_to(index, params, keys, params.limit).await;
        match opened.as_ref().err().and_then(|refusal| Fault::from(refusal.clone()).row_limit()) {
            Some(cap) if params.limit.is_none() => ById::open_up_to(index, params, keys, Some(cap)).await,
            _ => opened,
        }
    }

    async fn open_up_to(
        index: &Index,
        params: &Params,
        keys: &[Bytes],
        limit: Option<u64>,
    ) -> Result<(ById, Counts), Refusal> {
        // Descending, CouchDB reverses the keys and then takes its page. PouchDB takes the page first.
        let (mut keys, descending, modern) =
            (keys.to_vec(), params.is("descending"), index.caller.cluster().kind().reverses_keys());
        if descending && modern {
            keys.reverse();
        }
        keys = keys.into_iter().skip(params.skip as usize).take(limit.unwrap_or(u64::MAX) as usize).collect();
        if descending && !modern {
            keys.reverse();
        }
        let namespace = match index.source {
            Source::DesignDocs => "_design/",
            Source::LocalDocs => "_local/",
            _ => "",
        };
        // A limit is always sent to CouchDB: a node with a `query_limit` refuses one that is too high, but
        // silently leaves keys out if it is sent none.
        let limit = modern.then(|| limit.unwrap_or(keys.len() as u64).to_string());
        let layout = index.topology.layout(&index.db);
        let (mut sources, mut asked) = (VecDeque::new(), vec![Vec::new(); layout.shards.len()]);
        for key in keys {
            let id = json::text(&key).unwrap_or_default().into_owned();
            if !is_own(&index.topology.map, &index.db, &id) {
                let shard = layout.index_of(layout.hash_of(&id));
                sources
                    .push_back(Wanted { shard, optional: (!id.starts_with(namespace)).then(|| key.clone()) });
                asked[shard].push(key);
            }
        }
        // Every shard is asked, since each has a part of the total.
        let (path, params) = (index.path(), params.edit(&[("descending", None)]));
        let sent: Vec<Params> = asked
            .iter()
            .map(|keys| params.for_shards(Some(keys)).edit(&[("limit", limit.as_deref())]))
            .collect();
        let asks = layout.shards.iter().zip(&sent).map(|(shard, params)| {
            index.caller.ask_shard(&index.topology, &index.db, shard, |copy| {
                fanout::with_failover(super::call(&copy, &path, params), &copy).rows()
            })
        });
        let answers = fanout::gather(layout.shards.iter().map(|shard| shard.range), join_all(asks).await)?;
        let readers: Vec<RowReader> = answers.into_iter().map(|(_, reader)| reader).collect();
        let total = readers.iter().map(|reader| json::number_field(reader.frame(), "total_rows")).sum();
        let offset = readers.iter().find_map(|reader| json::number_field(reader.frame(), "offset"));
        let shards = readers.into_iter().map(|reader| Answer { reader, is_pending: false }).collect();
        Ok((ById { shards, sources }, (total, offset)))
    }

    pub async fn next(&mut self) -> Result<Option<&[u8]>, Refusal> {
        while let Some(Wanted { shard, optional }) = self.sources.pop_front() {
            let Answer { reader, is_pending } = &mut self.shards[shard];
            *is_pending = *is_pending || reader.advance().await?;
            let is_for =
                |key: &Bytes| json::field(reader.row(), "key").is_some_and(|given| is_same(given, key));
            if *is_pending && optional.as_ref().is_none_or(is_for) {
                *is_pending = false;
                return Ok(Some(self.shards[shard].reader.row()));
            }
            if optional.is_none() {
                return Err(Refusal::bad_gateway("A node did not answer for every key."));
            }
        }
        for Answer { reader, .. } in &mut self.shards {
            while reader.advance().await? {}
        }
        Ok(None)
    }
}
