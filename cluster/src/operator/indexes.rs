//! Building a design document's indexes on every copy, and telling how far that is.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, DocId, NodeId, Refusal, uri};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::timeout;

use crate::copies::repair::Repair;
use crate::nodes::copy::Copy;
use crate::nodes::json;
use crate::protocol::repair::Urgency;
use crate::record::catalogue::Need;
use crate::{Fault, Position};

/// A copy whose views answer within this time counts as built.
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// An index that is being built, and lacks more changes than this, is not queried. Each query would wait on its node.
const FAR: u64 = 1000;
const AT_ONCE: usize = 32;

/// How far the indexes of one design document are.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Building {
    /// How many changes the copies have indexed.
    pub indexed: u64,
    /// How many they have.
    pub changes: u64,
    /// How many copies are still at work, or lack the design document.
    pub unfinished: usize,
    /// The nodes that are down. They build their indexes when they return, before they are asked.
    pub left_out: BTreeSet<NodeId>,
    /// The views that answer with an error.
    pub broken: BTreeSet<String>,
}

async fn build_on(copy: &Copy, id: &DocId, rev: &str) -> Result<Building, Fault> {
    let changes = Position::count_in(&copy.at.update_seq().await?);
    let mut building = Building { changes, unfinished: 1, ..Building::default() };
    let is_meant = |design: &bytes::Bytes| json::text_field(design, "_rev").is_some_and(|found| found == rev);
    let Some(design) = copy.at.find(id).await?.filter(is_meant) else { return Ok(building) };
    let info: Value = copy.at.get(&(uri::doc_path(id, None) + "/_info")).parse().await?;
    building.indexed = Position::count_in(&info["view_index"]["update_seq"]).min(changes);
    if info["view_index"]["updater_running"] == true && changes - building.indexed > FAR {
        return Ok(building);
    }
    match timeout(ANSWER_WITHIN, copy.at.build_views(id, &design)).await {
        Ok(broken) => {
            Ok(Building { indexed: changes, unfinished: 0, broken: BTreeSet::from_iter(broken?), ..building })
        }
        Err(_) => Ok(building),
    }
}

/// Sets every copy to work on one revision of a design document. The nodes go on when this has returned.
pub(crate) async fn build(repair: &Repair, db: &DbName, id: &DocId, rev: &str) -> Result<Building, Refusal> {
    let _loaded = repair.catalogue.load(db, Need::Client).await?;
    let (topology, login) = (repair.catalogue.nodes.topology(), &repair.catalogue.nodes.login);
    for shard in &topology.layout(db).shards {
        repair.checker.ready(&topology, db, shard).await?;
        if !shard.copies.iter().any(|node| topology.is_up(node)) {
            return Err(Refusal::unreachable(shard.range));
        }
    }
    let (up, down): (Vec<Copy>, Vec<Copy>) =
        topology.all_copies(db, login).into_iter().partition(|copy| topology.is_up(&copy.node));
    let mut all =
        Building { left_out: down.into_iter().map(|copy| copy.node).collect(), ..Building::default() };
    let builds = Vec::from_iter(up.iter().map(|copy| build_on(copy, id, rev)));
    let mut builds = stream::iter(builds).buffer_unordered(AT_ONCE);
    while let Some(outcome) = builds.next().await {
        let one = match outcome {
            Err(fault) if fault.status().is_none() || fault.is_no_database() => {
                Building { unfinished: 1, ..Building::default() }
            }
            outcome => outcome?,
        };
        if one.unfinished > 0 && one.indexed == 0 {
            repair.touch(db, Urgency::Now);
        }
        all.indexed += one.indexed;
        all.changes += one.changes;
        all.unfinished += one.unfinished;
        all.broken.extend(one.broken);
    }
    Ok(all)
}
