//! `_all_docs` with `keys`: each id is looked up in its own shard.

use std::collections::VecDeque;

use futures_util::future::join_all;
use sectional_cluster::client::RowReader;
use sectional_cluster::copy::is_own;
use sectional_cluster::json;
use sectional_core::Refusal;
use sectional_core::route::Source;

use super::Index;
use super::params::Params;
use crate::fanout;

pub struct ById {
    readers: Vec<RowReader>,
    /// For each row to come, the shard that has it.
    sources: VecDeque<usize>,
}

impl ById {
    /// Also returns the sum of the shards' `total_rows`, and the `offset` that they give.
    pub async fn open(
        index: &Index,
        params: &Params,
        keys: &[Vec<u8>],
    ) -> Result<(ById, (Option<u64>, Option<u64>)), Refusal> {
        // Descending, CouchDB turns the keys round and then takes its page. PouchDB does it the other way.
        let (mut keys, descending, modern) =
            (keys.to_vec(), params.is("descending"), index.caller.cluster().kind().reverses_keys());
        if descending && modern {
            keys.reverse();
        }
        keys = keys
            .into_iter()
            .skip(params.skip as usize)
            .take(params.limit.unwrap_or(u64::MAX) as usize)
            .collect();
        if descending && !modern {
            keys.reverse();
        }
        let namespace = match index.source {
            Source::DesignDocs => "_design/",
            Source::LocalDocs => "_local/",
            _ => "",
        };
        let layout = index.topology.map.layout(&index.db);
        let (mut sources, mut asked) = (VecDeque::new(), vec![Vec::new(); layout.shards.len()]);
        for key in keys {
            let id = json::text(&key).unwrap_or_default().into_owned();
            if id.starts_with(namespace) && !is_own(&index.topology.map, &index.db, &id) {
                sources.push_back(layout.index_of(layout.hash_of(&id)));
                asked[layout.index_of(layout.hash_of(&id))].push(key);
            }
        }
        // Every shard is asked, since each has a part of the total.
        let (path, params) = (index.path(), params.edit(&[("descending", None)]));
        let sent: Vec<Params> = asked.iter().map(|keys| params.for_shards(Some(keys))).collect();
        let asks = layout.shards.iter().zip(&sent).map(|(shard, params)| {
            index
                .caller
                .ask_shard(&index.topology, &index.db, shard, |copy| super::call(&copy, &path, params).rows())
        });
        let answers = fanout::gather(layout.shards.iter().map(|shard| shard.range), join_all(asks).await)?;
        let readers: Vec<RowReader> = answers.into_iter().map(|(_, reader)| reader).collect();
        let total = readers.iter().map(|reader| json::number_field(reader.frame(), "total_rows")).sum();
        let offset = readers.iter().find_map(|reader| json::number_field(reader.frame(), "offset"));
        Ok((ById { readers, sources }, (total, offset)))
    }

    pub async fn next(&mut self) -> Result<Option<&[u8]>, Refusal> {
        let Some(shard) = self.sources.pop_front() else {
            for reader in &mut self.readers {
                while reader.advance().await? {}
            }
            return Ok(None);
        };
        match self.readers[shard].advance().await? {
            true => Ok(Some(self.readers[shard].row())),
            false => Err(Refusal::bad_gateway("A node did not answer for every key.")),
        }
    }
}
