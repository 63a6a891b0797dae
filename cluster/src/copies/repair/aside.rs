//! Leaves that are set aside: a database on the node where they were found, which only server admins can read.

use std::sync::Arc;

use futures_util::future::join_all;
use hyper::Method;
use sectional_core::{DbName, NodeId, Refusal, Shard};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::check::{Checker, Depth};
use super::strays::SetAside;
use crate::record::catalogue::Need;
use crate::record::gate::Pass;

use crate::nodes::copy::Copy;
use crate::nodes::couch::{Endpoint, Fence};
use crate::nodes::topology::Topology;
use crate::protocol::membership::is_majority;
use crate::protocol::record::Incarnation;
use crate::replicator::compare::{Pages, missing};
use crate::replicator::transfer::{Link, Wanted};
use crate::replicator::{Change, Filter, digest};
use crate::{Fault, Writes};

const FORMAT: u64 = 1;
const ABOUT: &str = "_local/about";

/// Whose leaves a database holds.
#[derive(Serialize, Deserialize)]
struct About {
    format: u64,
    db: DbName,
    incarnation: Incarnation,
}

/// How the names of a cluster's databases of leaves begin.
pub(super) fn prefix(topology: &Topology) -> String {
    format!("sectional_{}_aside_", topology.map.uuid)
}

impl Checker {
    /// Where a node keeps the leaves of a database's present life.
    fn aside_on(
        &self,
        topology: &Topology,
        db: &DbName,
        node: &NodeId,
    ) -> Result<(String, Endpoint, About), Fault> {
        let view =
            self.catalogue.view(db).filter(|view| view.record.exists()).ok_or_else(Refusal::no_database)?;
        let about = About { format: FORMAT, db: db.clone(), incarnation: view.record.incarnation };
        let name = prefix(topology)
            + &digest(&format!("{db} {} {}", about.incarnation.number, about.incarnation.id));
        let server = topology.servers.get(node).ok_or_else(Fence::broken)?;
        let at = Endpoint::root(server.clone(), self.catalogue.nodes.login.clone()).database(&name);
        Ok((name, at, about))
    }

    /// Copies leaves of a copy to its node's database of leaves, and fails unless they are all there.
    pub(super) async fn set_aside(&self, copy: &Copy, leaves: &[Wanted]) -> Result<(), Fault> {
        if leaves.is_empty() {
            return Ok(());
        }
        let (name, aside, about) = self.aside_on(&self.catalogue.nodes.topology(), &copy.db, &copy.node)?;
        aside.create_for_admins().await?;
        aside.overwrite(ABOUT, json!(about).to_string().as_bytes()).await?;
        let leaves =
            Vec::from_iter(leaves.iter().map(|leaf| Wanted { ancestors: Vec::new(), ..leaf.clone() }));
        let connections = Semaphore::new(4);
        let link = Link::between(&copy.at, &aside, &connections);
        link.overrule(&leaves, link.copy(&leaves).await?.rejected).await?;
        let as_change =
            |leaf: &Wanted| Change { id: leaf.id.clone(), seq: Value::Null, changes: vec![leaf.rev.clone()] };
        if let Some(leaf) =
            missing(&copy.at, &aside, &Vec::from_iter(leaves.iter().map(as_change))).await?.pop()
        {
            return Err(
                Refusal::unavailable(format!("{:?} cannot be set aside on {}.", leaf.id, copy.node)).into()
            );
        }
        tracing::warn!(db = %copy.db, node = %copy.node, count = leaves.len(), "set revisions aside; see `sectional aside`");
        self.look_at_aside(&copy.node, name, &aside).await
    }

    /// Notes a database of leaves for `status`, or deletes it if the life that they are from has been deleted.
    pub(super) async fn look_at_aside(
        &self,
        node: &NodeId,
        name: String,
        aside: &Endpoint,
    ) -> Result<(), Fault> {
        let (about, info) = tokio::try_join!(aside.find(ABOUT), aside.get("").parse::<Value>())?;
        let about = about.and_then(|about| serde_json::from_slice::<About>(&about).ok());
        let Some(About { db, incarnation, .. }) = about.filter(|about| about.format == FORMAT) else {
            return Ok(());
        };
        let _loaded = self.catalogue.load(&db, Need::Upkeep).await.map_err(Refusal::from)?;
        let is_over = self.catalogue.view(&db).is_some_and(|view| {
            view.record.incarnation > incarnation
                || (view.record.incarnation == incarnation && !view.record.exists())
        });
        if is_over && self.catalogue.authority().is_ok() && self.catalogue.is_durable(&db) {
            return self.drop_aside(node, &name, aside).await;
        }
        let documents = ["doc_count", "doc_del_count"].iter().filter_map(|count| info[count].as_u64()).sum();
        let found = SetAside { db, node: node.clone(), name: name.clone(), documents };
        self.strays.edit(node, |known| _ = known.asides.insert(name, found));
        Ok(())
    }

    async fn drop_aside(&self, node: &NodeId, name: &str, aside: &Endpoint) -> Result<(), Fault> {
        aside.call(Method::DELETE, "", Writes::Deletion).bytes().await?;
        self.strays.edit(node, |known| _ = known.asides.remove(name));
        Ok(())
    }

    /// Deletes what is set aside of a database, after bringing it in if `restores`. Returns how many documents there
    /// were. Every node must answer.
    pub async fn settle_aside(self: &Arc<Self>, db: &DbName, restores: bool) -> Result<u64, Fault> {
        let _loaded = self.catalogue.load(db, Need::Upkeep).await.map_err(Refusal::from)?;
        let (topology, mut count) = (self.catalogue.nodes.topology(), 0);
        let view = self.require_record(&topology, db, &topology.layout(db).shards[0]).await?;
        self.catalogue.authority().map_err(Refusal::from)?;
        for node in topology.servers.keys() {
            let (name, aside, _) = self.aside_on(&topology, db, node)?;
            let end = match aside.update_seq().await {
                Err(fault) if fault.is_no_database() => continue,
                Err(fault) => {
                    return Err(Refusal::unavailable(format!("{node} cannot be asked: {fault}")).into());
                }
                Ok(end) => end,
            };
            let mut pages = Pages::of(aside.clone(), Filter::default());
            while let Some(changes) = pages.next().await? {
                count += changes.len() as u64;
                if restores {
                    Fence::new(&view.history).around(self.bring_in(&topology, db, &aside, &changes)).await?;
                }
            }
            if aside.update_seq().await? != end {
                return Err(Refusal::unavailable("More is being set aside. Try again.").into());
            }
            self.drop_aside(node, &name, &aside).await?;
        }
        Ok(count)
    }

    /// Takes revisions that another server has accepted into a database, whatever its validation functions say. `store`
    /// writes them to a scratch database on a node, from which they go to the copies as those of a sync do.
    pub async fn accept<T, F>(
        &self,
        pass: &Pass,
        db: &DbName,
        store: impl FnOnce(Endpoint) -> F,
    ) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let topology = &pass.topology;
        let node = topology.servers.keys().find(|node| topology.is_up(node)).ok_or_else(Fence::broken)?;
        let (_, aside, _) = self.aside_on(topology, db, node)?;
        // Each proxy has its own, since the turn is only this process's.
        let path = format!("{}_scratch_{:.8}", aside.path, digest(&self.catalogue.maps.place()));
        let scratch = Endpoint { path, ..aside };
        let _turn = scratch.server.turns.lock(&scratch.path).await;
        let remove = async || match scratch.call(Method::DELETE, "", Writes::Nothing).bytes().await {
            Err(fault) if !fault.is_no_database() => Err(fault),
            _ => Ok(()),
        };
        // A crash may have left one.
        remove().await?;
        let carry = async {
            scratch.create_for_admins().await?;
            let (reply, mut pages) =
                (store(scratch.clone()).await?, Pages::of(scratch.clone(), Filter::default()));
            while let Some(changes) = pages.next().await? {
                pass.history.clone().around(self.bring_in(topology, db, &scratch, &changes)).await?;
            }
            Ok(reply)
        };
        let outcome = carry.await;
        remove().await.and(outcome)
    }

    /// Gives leaves to every whole copy of their shards. It fails unless a majority has them, since a leaf on a
    /// minority would be set aside again.
    async fn bring_in(
        &self,
        topology: &Topology,
        db: &DbName,
        from: &Endpoint,
        changes: &[Change],
    ) -> Result<(), Fault> {
        let layout = topology.layout(db);
        let to_shard = async |shard: &Shard| {
            let own =
                Vec::from_iter(changes.iter().filter(|change| layout.home(&change.id) == shard).cloned());
            if own.is_empty() {
                return Ok(());
            }
            let (mut have_them, mut refusal) = (0, String::new());
            for copy in &topology.copies(db, shard, &from.headers) {
                if !self.check(copy, Depth::Any).await.is_ok_and(|found| found.is_whole()) {
                    self.states.mark(db, &copy.node);
                    continue;
                }
                let lacking = missing(from, &copy.at, &own).await?;
                match self.give(&Copy { at: from.clone(), ..copy.clone() }, copy, &lacking).await?.pop() {
                    Some(doc) => refusal = format!(" {:?} is refused: {}", doc.id, doc.reason),
                    None => have_them += 1,
                }
            }
            if is_majority(have_them, shard.copies.len()) {
                return Ok(());
            }
            Err(Refusal::unavailable(format!(
                "Too few copies of {} take the documents.{refusal}",
                shard.range
            ))
            .into())
        };
        // No shard is stopped for another's fault, which would leave a waiver behind.
        join_all(layout.shards.iter().map(to_shard)).await.into_iter().collect()
    }
}
