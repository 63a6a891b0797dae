//! Keeping a database's design documents on every shard.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::try_join_all;
use sectional_core::{Layout, NodeId};
use tokio::time::timeout;

use super::check::Checker;
use crate::copies::states::Problem;
use crate::nodes::copy::Copy;

use crate::Fault;
use crate::nodes::json;

/// How soon all of a copy's views must answer, to count as built.
const VIEWS_WITHIN: Duration = Duration::from_secs(1);

/// The live design documents of a copy, with their revisions.
pub async fn design_revs(copy: &Copy) -> Result<BTreeMap<String, String>, Fault> {
    let mut rows = copy.at.design_listing(false).await?;
    let mut revs = BTreeMap::new();
    while rows.advance().await? {
        let rev = json::field(rows.row(), "value").and_then(|value| json::text_field(value, "rev"));
        revs.extend(json::text_field(rows.row(), "id").zip(rev).map(|(id, rev)| (id.into(), rev.into())));
    }
    Ok(revs)
}

/// Whether a query of some view would wait on `copy`, and none would on `current`. A node goes on building the
/// views that this has asked for.
pub(super) async fn trails_in_views(copy: &Copy, current: &Copy) -> bool {
    let build = async |copy: &Copy| {
        let mut rows = copy.at.design_listing(true).await?;
        while rows.advance().await? {
            let id = json::text_field(rows.row(), "id").unwrap_or_default();
            copy.at.build_views(&id, json::field(rows.row(), "doc").unwrap_or_default()).await?;
        }
        Ok::<_, Fault>(())
    };
    timeout(VIEWS_WITHIN, build(copy)).await.is_err() && timeout(VIEWS_WITHIN, build(current)).await.is_ok()
}

/// Exchanges the design documents on which shards differ, by way of each document's home shard.
/// Returns whether there were any.
pub(super) async fn spread_design_docs(
    checker: &Checker,
    layout: &Layout,
    first_copies: &[&Copy],
) -> Result<bool, (NodeId, Problem)> {
    let blame = |copy: &Copy| {
        let node = copy.node.clone();
        move |fault: Fault| (node, fault.into())
    };
    let lists = try_join_all(
        first_copies.iter().map(async |first_copy| design_revs(first_copy).await.map_err(blame(first_copy))),
    )
    .await?;
    let differs = |id: &&String| lists.iter().any(|list| list.get(*id) != lists[0].get(*id));
    let ids: BTreeSet<&String> = lists.iter().flat_map(BTreeMap::keys).filter(differs).collect();
    for id in &ids {
        let home = *first_copies
            .iter()
            .find(|first_copy| first_copy.range == layout.home(id).range)
            .unwrap_or(&first_copies[0]);
        let others = || first_copies.iter().copied().filter(|first_copy| first_copy.range != home.range);
        for (from, to) in others().map(|other| (other, home)).chain(others().map(|other| (home, other))) {
            let refused = checker.carry_document(from, to, id).await.map_err(blame(to))?;
            if !refused.is_empty() {
                return Err((to.node.clone(), Problem::Refuses(refused)));
            }
        }
    }
    Ok(!ids.is_empty())
}
