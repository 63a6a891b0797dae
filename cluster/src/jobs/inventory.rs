//! Finding out which databases there are and how large, for a plan.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Shard};
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::handle::Jobs;
use super::plan::{Inventory, Size, Stock};
use crate::copies::repair::bytes_of;
use crate::nodes::fault::Fault;
use crate::nodes::topology::{Placing, Topology};

/// How long the nodes are asked for sizes, since an operator waits for the plan. A database that they were not asked
/// about counts with its size as last seen, or as empty.
const MEASURE_WITHIN: Duration = Duration::from_secs(20);
const AT_ONCE: usize = 8;

fn size_in(info: &Value) -> Size {
    let count = |name: &str| info[name].as_u64().unwrap_or(0);
    Size { documents: count("doc_count") + count("doc_del_count"), bytes: bytes_of(info).unwrap_or(0) }
}

impl Jobs {
    /// The size of each shard, of one database or of all.
    pub(super) async fn inventory(
        &self,
        topology: &Topology,
        only: Option<&DbName>,
    ) -> Result<Inventory, Fault> {
        let mut names =
            self.lifecycle.list(&self.catalogue.nodes.login, only.map(DbName::as_str), false).await?;
        let mut dbs = Vec::new();
        while let Some(page) = names.next_placed(if only.is_some() { 1 } else { usize::MAX }).await? {
            dbs.extend(page);
            if only.is_some() {
                break;
            }
        }
        dbs.retain(|(db, _)| !topology.map.is_on_every_node(db) && only.is_none_or(|only| only == db));
        // Those in use come first, since they are the likeliest to be large.
        dbs.sort_by_cached_key(|(db, _)| !self.catalogue.is_in_use(db));
        let deadline = Instant::now() + MEASURE_WITHIN;
        let stock = |(db, placing): (DbName, Placing)| async move {
            let mut sizes = Vec::new();
            for shard in &topology.map.layout(&db, placing.shape).shards {
                let measuring = Box::pin(self.measure(topology, (&db, placing), shard));
                let size =
                    if Instant::now() < deadline { timeout_at(deadline, measuring).await.ok() } else { None };
                sizes.push(size.unwrap_or_else(|| self.last_size(&db, shard)));
            }
            (db, Stock { shape: placing.shape, sizes })
        };
        Ok(stream::iter(dbs).map(stock).buffer_unordered(AT_ONCE).collect().await)
    }

    /// As `size_of`, without loading a database for it.
    async fn measure(&self, topology: &Topology, (db, placing): (&DbName, Placing), shard: &Shard) -> Size {
        if let Some(_loaded) = self.catalogue.keep(db) {
            return self.size_of(topology, db, shard).await;
        }
        let (place, login) = ((db, shard.range, placing.suffix), &self.catalogue.nodes.login);
        for copy in Vec::from_iter(shard.copies.iter().filter_map(|node| topology.named(place, node, login)))
        {
            if let Ok(info) = copy.at.get("").parse().await {
                return size_in(&info);
            }
        }
        Size::default()
    }

    /// The size of a shard of a database that is loaded.
    pub(super) async fn size_of(&self, topology: &Topology, db: &DbName, shard: &Shard) -> Size {
        let _ = self.checker.ready(topology, db, shard).await;
        for (_, copy) in self.repair.states.ranked(topology.copies(db, shard, &self.catalogue.nodes.login)) {
            if let Ok(info) = copy.at.get("").parse::<Value>().await {
                self.repair.memory.note_size(&copy, &info);
                return size_in(&info);
            }
        }
        // With no copy up, the size last seen is nearer the truth than none.
        self.last_size(db, shard)
    }

    fn last_size(&self, db: &DbName, shard: &Shard) -> Size {
        let seen = shard.copies.iter().find_map(|node| self.repair.memory.size_of(db, shard.range, node));
        seen.map_or_else(Size::default, |size| Size { documents: size.docs, bytes: size.bytes })
    }
}
