//! Changing the record of a database that lives on, and bringing its copies to agree.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use hyper::HeaderMap;
use sectional_core::{DbName, Layout, Refusal};
use serde_json::Value;
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::handle::{AT_ONCE, Done, Lifecycle, Reached};
use crate::Fault;
use crate::copies::repair::Depth;
use crate::copies::states::Changing;
use crate::nodes::copy::Copy;
use crate::nodes::couch::Fence;
use crate::protocol::copy_state::Rank;
use crate::protocol::cutover::steps;
use crate::protocol::record::{Record, stored_setting};
use crate::record::catalogue::Need;
use crate::record::catalogue::{Turn, View};

/// How long a client waits for one copy to take a change. A slower one is barred until it has.
pub(super) const COPY_WITHIN: Duration = Duration::from_secs(8);

/// A change that is recorded, and which copies have it.
pub(super) struct Changed {
    pub is_durable: bool,
    pub layout: Layout,
    pub reached: Reached,
}

impl Lifecycle {
    /// Sets `_security` or one of the limits, if a node lets `client` do so.
    pub async fn set(
        &self,
        db: &DbName,
        name: &str,
        value: Value,
        client: &Arc<HeaderMap>,
    ) -> Result<Done, Refusal> {
        let deadline = Instant::now() + COPY_WITHIN;
        while Instant::now() < deadline {
            if let Some(done) = self.try_to_set(db, name, &value, client).await? {
                return Ok(done);
            }
        }
        Err(Refusal::unavailable("The admins of this database keep changing. Try again."))
    }

    /// One attempt of `set`. Returns `None`, with nothing set, if the database's admins have changed since
    /// a node let the client in.
    async fn try_to_set(
        &self,
        db: &DbName,
        name: &str,
        value: &Value,
        client: &Arc<HeaderMap>,
    ) -> Result<Option<Done>, Refusal> {
        let view = self.require_live(db).await?;
        let changing = self.states.begin_change(db);
        let body = stored_setting(name, value).to_string();
        // Only a node can say whether the client may change the setting, so the change is first tried on
        // one copy with the client's login.
        let tried = self
            .try_on_a_copy(db, &view, client, |copy| copy.at.put_setting(name, body.clone()).bytes())
            .await?;
        let mut is_allowed = false;
        let edit = |turn: &mut Turn, record: &mut Record| {
            is_allowed = record.admins() == view.record.admins();
            if is_allowed {
                record.settings.insert(name.into(), value.clone());
            }
            // A ticket is drawn even if the change is not allowed: every copy is then compared with the
            // record, which undoes the trial.
            record.settings_at = turn.draw();
        };
        // After a failure the tried copy is checked again, which undoes the trial unless the record has it.
        let bytes = body.len() + json!(view.record).to_string().len();
        let changed = self
            .change(changing, &view, bytes, edit)
            .await
            .inspect_err(|_| self.states.forget_check(&tried))?;
        Ok(is_allowed
            .then(|| Done::count(changed.is_durable, changed.layout.shards.iter(), &changed.reached)))
    }

    /// Records that a job is done with these copies. Repair empties and deletes them when it can.
    pub(crate) async fn leave_behind(&self, db: &DbName, copies: &[Copy]) -> Result<(), Refusal> {
        let mut turn = self.catalogue.begin().await?;
        if let Some(view) = self.catalogue.view(db).filter(|view| view.record.exists()) {
            let mut record = view.record.clone();
            record.spare.extend(copies.iter().map(|copy| (copy.node.clone(), copy.range)));
            turn.put(db, record);
        }
        turn.commit().await?;
        turn.end().await;
        Ok(())
    }

    /// The record of a database that exists, if this proxy may change it.
    pub(super) async fn require_live(&self, db: &DbName) -> Result<Arc<View>, Refusal> {
        let _loaded = self.catalogue.load(db, Need::Client).await?;
        let (catalogue, topology) = (&self.catalogue, self.catalogue.nodes.topology());
        let view = self.checker.require_record(&topology, db, &topology.layout(db).shards[0]).await?;
        catalogue.until_map_is_newest().await;
        Ok(catalogue.authority().map(|()| view)?)
    }

    /// Sends a request to one copy after another, and returns the first copy that accepts it. A refusal
    /// that the other copies would repeat ends the search.
    pub(super) async fn try_on_a_copy<T, F>(
        &self,
        db: &DbName,
        view: &View,
        client: &Arc<HeaderMap>,
        send: impl Fn(&Copy) -> F,
    ) -> Result<Copy, Refusal>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let topology = self.catalogue.nodes.topology();
        let (shards, mut tried) = (&topology.layout(db).shards, Vec::new());
        let mut failure = Refusal::unreachable(shards[0].range);
        for shard in shards {
            self.checker.ready(&topology, db, shard).await?;
            for (rank, copy) in self.states.ranked(topology.copies(db, shard, client)) {
                if rank == Rank::Down || tried.contains(&copy.node) {
                    continue;
                }
                match Fence::new(&view.life).on(&copy.at.server).around(send(&copy)).await {
                    Err(fault) if fault.is_transient() || fault.is_no_database() => {
                        self.states.forget_check(&copy);
                        // CouchDB refuses a member who is no admin with a 500.
                        if fault.status() == Some(500) {
                            failure = fault.into();
                        }
                    }
                    answer => return Ok(answer.map(|_| copy)?),
                }
                tried.push(copy.node);
            }
        }
        Err(if view.life.is_revoked() { Refusal::no_database() } else { failure })
    }

    /// Records an edit of the incarnation that `view` is of, and has every copy checked against it. `bytes` is about how much that
    /// stores.
    pub(super) async fn change(
        &self,
        changing: Changing<'_>,
        view: &View,
        bytes: usize,
        edit: impl FnOnce(&mut Turn, &mut Record),
    ) -> Result<Changed, Refusal> {
        let (catalogue, login, db) = (&self.catalogue, &self.catalogue.nodes.login, &changing.db().clone());
        let mut turn = self.seats.join(db, bytes).await?;
        let mut record = match catalogue.view(db) {
            Some(now) if !view.life.is_revoked() => now.record.clone(),
            _ => return Err(Refusal::no_database()),
        };
        edit(&mut turn, &mut record);
        turn.put(db, record);
        let stored = turn.commit().await?;
        let (is_durable, view) = (stored.is_durable, stored.view.ok_or_else(Refusal::no_database)?);
        let has_peers = catalogue.acknowledged(&view).await?;

        // A job checks its new copies while it holds writes, and the gate waits for that hold to end. So
        // either the job sees this record, or the topology that is read here has the job's new copies.
        let pass = self.gate.enter(&catalogue.nodes, db, &[]).await?;
        let (topology, layout) = (pass.topology.clone(), pass.topology.layout(db).clone());
        drop(pass);
        let check = |copy: Copy| async move {
            let (checker, checked) = (self.checker.clone(), copy.clone());
            let checking = tokio::spawn(async move { checker.check(&checked, Depth::Any).await });
            (
                copy,
                matches!(timeout(COPY_WITHIN, checking).await, Ok(Ok(Ok(condition))) if condition.is_whole()),
            )
        };
        let targets = steps(&topology.map)
            .into_iter()
            .filter(|step| step.db == *db && !step.is_ending())
            .flat_map(|step| step.targets());
        let targets = targets.filter_map(|(range, node)| topology.copy(db, range, &node, login));
        let mut checks: Vec<_> = topology.all_copies(db, login).into_iter().map(check).collect();
        let in_use = checks.len();
        checks.extend(targets.map(check));
        let mut reached: Reached = stream::iter(checks).buffered(AT_ONCE).collect().await;
        reached.truncate(in_use);
        drop(changing);
        self.shut_out(db, &reached, has_peers).await;
        Ok(Changed { is_durable, layout, reached })
    }
}
