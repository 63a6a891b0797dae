//! What a request waits for: its database's record, and enough of a shard's copies being checked.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use sectional_core::{DbName, Refusal, Shard};
use tokio::time::{Instant, timeout, timeout_at};

use super::check::{Checker, Depth};
use crate::nodes::copy::Copy;
use crate::nodes::topology::Topology;
use crate::protocol::copy_state::{Found, Standing, State};
use crate::protocol::record::Life;
use crate::record::catalogue::Need;
use crate::record::catalogue::View;

/// How long a request waits for a creation to end, or for the first copy to be checked.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// How long a request waits for the checks of preferred copies, when another copy could already answer.
const GRACE: Duration = Duration::from_millis(700);

impl Checker {
    /// The record of a database that exists.
    pub async fn require_record(
        &self,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
    ) -> Result<Arc<View>, Refusal> {
        let catalogue = &self.catalogue;
        catalogue.require_known().await?;
        let view = match catalogue.view(db).filter(|view| view.record.life == Life::Live) {
            Some(view) => view,
            None => Box::pin(self.await_record(topology, db, shard)).await?,
        };
        if catalogue.check_layout(db).is_err() {
            catalogue.until_map_is_newest().await;
            catalogue.check_layout(db)?;
        }
        Ok(view)
    }

    async fn await_record(
        &self,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
    ) -> Result<Arc<View>, Refusal> {
        let catalogue = &self.catalogue;
        let _loaded = catalogue.load(db, Need::Upkeep).await?;
        if catalogue.view(db).is_none_or(|view| !view.record.exists()) {
            self.look_for(topology, db, shard).await?;
        }
        let is_creating = || catalogue.view(db).is_some_and(|view| view.record.life == Life::Creating);
        let _ = timeout(LONGEST_WAIT, catalogue.watch().wait_for(|()| !is_creating())).await;
        match catalogue.view(db) {
            Some(view) if view.record.life == Life::Live => Ok(view),
            Some(view) if view.record.exists() => {
                Err(Refusal::unavailable("The database is still being created."))
            }
            _ => Err(Refusal::no_database()),
        }
    }

    /// Looks on one shard's nodes for a loaded name that has no live record, and adopts it if it
    /// should have a record. Fails unless what the catalogue then says of the name can be believed.
    pub async fn look_for(&self, topology: &Topology, db: &DbName, shard: &Shard) -> Result<(), Refusal> {
        let catalogue = &self.catalogue;
        let found = join_all(topology.copies(db, shard, &catalogue.nodes.login).iter().map(Copy::find)).await;

        let is_there = found.iter().flatten().any(|found| *found != Found::Absent);
        let (heard, is_indebted) = (found.iter().flatten().count(), catalogue.indebted().contains(db));
        if is_there {
            catalogue.refresh().await;
        }
        // Until the survey, a database may have its copies under a suffix or in groups, which only a record tells.
        if catalogue.view(db).is_none() && (is_there || is_indebted || !catalogue.is_surveyed()) {
            let traces = catalogue.traces().await;
            if is_there || is_indebted || traces.of(db).next().is_some() {
                catalogue.adopt(std::slice::from_ref(db), &traces).await?;
            }
        }
        match catalogue.view(db) {
            Some(_) => Ok(()),
            None if is_there || self.strays.has_anothers(db) => Err(Refusal::unavailable(
                "The nodes have a database of this name that belongs to another cluster. If the map was lost, see `sectional map recover`.",
            )),
            None if catalogue.is_surveyed() || 2 * heard >= found.len() => Ok(()),
            None => Err(Refusal::unreachable(shard.range)),
        }
    }

    /// As `require_record`, and also checks the shard's copies, waiting for those that a request
    /// would go to first.
    pub async fn ready(
        self: &Arc<Self>,
        topology: &Topology,
        db: &DbName,
        shard: &Shard,
    ) -> Result<Arc<View>, Refusal> {
        let view = self.require_record(topology, db, shard).await?;
        let is_good = |node| {
            let checked = topology
                .health(node)
                .and_then(|health| self.states.checked_at((db, shard.range, node), health));
            !topology.is_up(node) || checked.is_some_and(|checked| checked.condition().is_whole())
        };
        if !shard.copies.iter().all(is_good) {
            Box::pin(self.check_shard(topology.copies(db, shard, &self.catalogue.nodes.login))).await;
        }
        Ok(view)
    }

    async fn check_shard(self: &Arc<Self>, copies: Vec<Copy>) {
        let began = Instant::now();
        let is_due = |copy: &Copy| !copy.is_down() && self.believed(copy, Depth::Any, began).is_none();
        let check = |copy: &Copy| {
            let (checker, copy) = (self.clone(), copy.clone());
            tokio::spawn(async move { checker.check(&copy, Depth::Any).await })
        };
        let mut checks: FuturesUnordered<_> = copies.iter().filter(|copy| is_due(copy)).map(check).collect();
        loop {
            let current = copies.iter().position(|copy| self.states.state(copy) == State::Current);
            let could_go_first = |copy: &Copy| {
                let is_open = copy.health().is_some_and(|health| health.standing() == Standing::Open);
                is_open && is_due(copy) && self.states.mark_of(&copy.db, &copy.node).is_none()
            };
            let limit = match current {
                Some(at) if !copies[..at].iter().any(could_go_first) => return,
                Some(_) => GRACE,
                None => LONGEST_WAIT,
            };
            if !matches!(timeout_at(began + limit, checks.next()).await, Ok(Some(_))) {
                return;
            }
        }
    }
}
