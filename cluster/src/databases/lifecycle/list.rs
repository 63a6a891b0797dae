//! Listing the databases.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use hyper::HeaderMap;
use sectional_core::{DbName, Refusal};

use super::handle::Lifecycle;
use crate::Fault;
use crate::protocol::cutover::may_hold;

use crate::nodes::topology::Topology;
use crate::protocol::record::Life;

impl Lifecycle {
    /// The databases that are recorded as live, and those that have copies and no record yet.
    /// The nodes decide whether `headers` may list databases.
    pub(crate) async fn list(
        &self,
        topology: &Topology,
        headers: &Arc<HeaderMap>,
    ) -> Result<BTreeSet<DbName>, Fault> {
        let (catalogue, map, roots) = (&self.catalogue, &topology.map, topology.roots(headers));
        let lists = join_all(roots.iter().map(|(_, root)| root.all_databases())).await;
        let (mut found, mut heard) = (BTreeSet::new(), BTreeSet::new());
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
            found.extend(in_use.map(|(db, ..)| db));
        }
        catalogue.require_known().await.map_err(Refusal::from)?;

        found.extend(catalogue.existing());
        found.retain(|db| catalogue.view(db).is_none_or(|view| view.record.life == Life::Live));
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
