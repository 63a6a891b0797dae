//! Listing the databases.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::join_all;
use hyper::HeaderMap;
use sectional_core::{DbName, Refusal};

use super::handle::Lifecycle;
use crate::nodes::fault::Fault;
use crate::nodes::topology::Placing;
use crate::protocol::cutover::may_hold;
use crate::protocol::record::Life;
use crate::record::catalogue::{Catalogue, Scan};

/// The databases that are recorded as live, and those that have copies and no record yet, a page at a time.
pub struct Names {
    catalogue: Arc<Catalogue>,
    source: Source,
}

enum Source {
    Listed(std::vec::IntoIter<(DbName, Placing)>),
    Recorded(Scan),
}

impl Names {
    /// The next names, about `wanted` at most and perhaps none, or `None` at the end.
    pub async fn next(&mut self, wanted: usize) -> Result<Option<Vec<DbName>>, Refusal> {
        Ok(self.next_placed(wanted).await?.map(|page| page.into_iter().map(|(db, _)| db).collect()))
    }

    pub(crate) async fn next_placed(
        &mut self,
        wanted: usize,
    ) -> Result<Option<Vec<(DbName, Placing)>>, Refusal> {
        let scan = match &mut self.source {
            Source::Listed(rest) => return Ok((rest.len() > 0).then(|| rest.take(wanted.max(1)).collect())),
            Source::Recorded(scan) => scan,
        };
        let Some(records) = self.catalogue.next_few_records(scan, wanted).await? else { return Ok(None) };
        let live = records.into_iter().filter(|(_, record)| record.life == Life::Live);
        Ok(Some(live.map(|(db, record)| (db, Placing::of(&record))).collect()))
    }
}

impl Lifecycle {
    /// All databases, for the sidecar's own work.
    pub(crate) async fn all(&self) -> Result<Names, Fault> {
        self.list(&self.catalogue.nodes.login, None, false).await
    }

    /// The databases from `start` on. It fails if the list could be incomplete. The nodes decide whether `headers` may
    /// list databases.
    pub async fn list(
        &self,
        headers: &Arc<HeaderMap>,
        start: Option<&str>,
        is_descending: bool,
    ) -> Result<Names, Fault> {
        let catalogue = self.catalogue.clone();
        if catalogue.is_partial() && catalogue.is_surveyed() {
            self.require_right_to_list(headers).await?;
            catalogue.require_known().await.map_err(Refusal::from)?;
            return Ok(Names { catalogue, source: Source::Recorded(Scan::from(start, is_descending)) });
        }
        let mut all = Vec::from_iter(self.list_with_nodes(headers).await?);
        if let Some(start) = start {
            all.retain(|(db, _)| if is_descending { db.as_str() <= start } else { db.as_str() >= start });
        }
        if is_descending {
            all.reverse();
        }
        Ok(Names { catalogue, source: Source::Listed(all.into_iter()) })
    }

    async fn require_right_to_list(&self, headers: &Arc<HeaderMap>) -> Result<(), Fault> {
        let mut outcome = Err(Fault::Timeout);
        for (_, root) in self.catalogue.nodes.topology().roots(headers) {
            if outcome.as_ref().is_err_and(Fault::is_transient) {
                outcome = root.get("/_all_dbs?limit=0").bytes().await.map(drop);
            }
        }
        outcome
    }

    async fn list_with_nodes(&self, headers: &Arc<HeaderMap>) -> Result<BTreeMap<DbName, Placing>, Fault> {
        let (catalogue, topology) = (&self.catalogue, self.catalogue.nodes.topology());
        let (map, roots) = (&topology.map, topology.roots(headers));
        let lists = join_all(roots.iter().map(|(_, root)| root.all_databases())).await;
        let (mut found, mut heard) = (BTreeMap::new(), BTreeSet::new());
        for ((node, _), list) in roots.iter().zip(lists) {
            let mut names = match list {
                Err(fault) if fault.is_transient() => continue,
                other => other?,
            };
            heard.insert(node);
            names.retain(|name| !self.checker.strays.is_another_clusters(node, name));
            let copies = names.iter().filter_map(|name| map.parse_copy_name(name));
            let in_use = copies
                .filter(|(db, range, _)| may_hold(map, db, node, *range) && !catalogue.ledger_bars(db, node));
            found.extend(in_use.map(|(db, ..)| (db, Placing::default())));
        }
        catalogue.require_known().await.map_err(Refusal::from)?;
        let mut scan = Scan::all();
        while let Some(records) = catalogue.next_records(&mut scan).await.map_err(Refusal::from)? {
            for (db, record) in records {
                match record.life {
                    Life::Live => found.insert(db, Placing::of(&record)),
                    _ => found.remove(&db),
                };
            }
        }
        if catalogue.is_surveyed() && !heard.is_empty() {
            return Ok(found);
        }
        let unseen = map
            .databases
            .values()
            .chain([&map.default])
            .find(|layout| !heard.iter().any(|node| layout.uses(node)));
        let mut groups = map.usual_shards().skip(map.default.shards.len());
        let unseen_group = || {
            groups.find(|(_, nodes)| !nodes.iter().any(|node| heard.contains(node))).map(|(range, _)| range)
        };
        match unseen.map(|layout| layout.shards[0].range).or_else(unseen_group) {
            Some(range) => Err(Refusal::unreachable(range).into()),
            None => Ok(found),
        }
    }
}
