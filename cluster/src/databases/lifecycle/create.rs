//! Creating a database, and finishing a creation that was cut short.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Layout, Map, Range, Refusal, Suffix, hash};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::handle::{AT_ONCE, Done, Lifecycle, Reached};
use super::wish::Wish;
use crate::copies::repair::Making;
use crate::nodes::copy::{Copy, Marker};
use crate::nodes::couch::Fence;
use crate::process::workers::Workers;
use crate::protocol::copy_state::{Condition, Found};
use crate::protocol::job::forget_database;
use crate::protocol::record::{Life, Record};
use crate::record::catalogue::Need;
use crate::record::catalogue::View;
use crate::{Fault, Position};

/// How long a creation is left to the proxy that began it.
const ABANDONED_AFTER: Duration = Duration::from_secs(4);
/// How long a second creation waits to see how the first ends.
const RIVAL_WITHIN: Duration = Duration::from_secs(10);

fn exists() -> Refusal {
    Refusal::new(412, "file_exists", "The database could not be created, the file already exists.")
}

impl Lifecycle {
    /// Creates a database. The caller has made sure that its client is a server admin.
    pub async fn create(&self, db: &DbName, wish: &Wish) -> Result<Done, Refusal> {
        let catalogue = &self.catalogue;
        catalogue.require_access()?;
        let _loaded = catalogue.load(db, Need::Client).await?;
        let changing = self.states.begin_change(db);
        let settings = catalogue.nodes.settings();
        let is_for_users = settings.users_db == db.as_str();
        self.require_absent(db, wish, is_for_users).await?;
        if settings.is_nested_users(db) {
            let reason = format!(
                "Name: '{db}'. CouchDB hashes the passwords in a database of such a name and hides its documents, which Sectional does only for _users and the nodes' authentication_db. Choose another name."
            );
            return Err(Refusal::new(400, "illegal_database_name", reason));
        }

        let mut turn = self.seats.join(db, 0).await?;
        let before = catalogue.view(db);
        let (id, now) = (crate::process::random::id(), self.host.unix_millis() / 1000);
        let fixed =
            if db.is_system() { Some(Suffix::NONE) } else { is_for_users.then_some(Suffix::OWN_NAME) };
        let record = Record::created(before.as_ref().map(|view| &view.record), turn.draw(), (id, now), fixed);
        let Some(record) = record else {
            drop(turn);
            self.until_created(db).await;
            return Err(exists());
        };
        // The layout is stored before the record, so that a proxy which sees the record can find the layout.
        let lingers = self.lingering.lock().contains(db);
        let place = |map: &mut Map| {
            if lingers {
                forget_database(map, db);
            }
            wish.place(map, db, is_for_users)
        };
        let (shape, version) = turn.commit_map(place).await?;
        self.lingering.lock().remove(db);
        turn.put(db, Record { shape, ..record });
        let stored = turn.commit().await?;
        let (is_recorded, view) = (stored.is_durable, stored.view.ok_or_else(exists)?);
        if version > 0 {
            catalogue.maps.acknowledged(version).await?;
        }
        let has_peers = catalogue.acknowledged(&view).await?;

        let (layout, made) = self.make_copies(db, &view, false).await;
        // A deletion that has overtaken the creation comes after it, and has taken its copies.
        let overtaken = || {
            view.life.is_revoked().then(|| Done {
                is_durable: is_recorded || catalogue.is_durable(db),
                fewest: layout.n(),
                n: layout.n(),
            })
        };
        if let Some(done) = overtaken() {
            return Ok(done);
        }
        if let Some(refusal) = failure(&layout, &made) {
            self.give_up(db, &view, &made).await;
            return Err(refusal);
        }
        let reached = made.into_iter().map(|(copy, made)| (copy, made.is_ok())).collect();
        let is_durable = self.go_live(db, &view, &reached).await?;
        drop(changing);
        self.shut_out(db, &reached, has_peers).await;
        // The first read then takes one hop.
        self.states.until_published().await;
        Ok(overtaken().unwrap_or_else(|| Done::count(is_durable, layout.shards.iter(), &reached)))
    }

    /// Refuses, before anything is recorded, a name that is taken or a layout that cannot be made.
    async fn require_absent(&self, db: &DbName, wish: &Wish, is_for_users: bool) -> Result<(), Refusal> {
        let topology = self.catalogue.nodes.topology();
        let mut planned = topology.map.clone();
        let shape = wish.place(&mut planned, db, is_for_users)?;
        if self.catalogue.view(db).is_none() {
            self.checker.look_for(&topology, db, &topology.layout(db).shards[0]).await?;
        }
        self.until_created(db).await;
        let is_taken = || self.catalogue.view(db).is_some_and(|view| view.record.exists());
        // Another proxy may have deleted the database just now, so the nodes are read before refusing.
        if is_taken() {
            self.catalogue.refresh().await;
            // If only a few nodes answer, they may all have missed the deletion.
            self.catalogue.require_known().await?;
        }
        let lost = planned
            .layout(db, shape)
            .shards
            .iter()
            .find(|shard| !shard.copies.iter().any(|node| topology.is_up(node)));
        match lost {
            _ if is_taken() => Err(exists()),
            Some(shard) => Err(Refusal::unreachable(shard.range)),
            None => Ok(()),
        }
    }

    async fn until_created(&self, db: &DbName) {
        let is_creating = || self.catalogue.view(db).is_some_and(|view| view.record.life == Life::Creating);
        let _ = timeout(RIVAL_WITHIN, self.catalogue.watch().wait_for(|()| !is_creating())).await;
    }

    /// Makes every copy of a new database. `late` says that the database may already have been written
    /// to, so that a new, empty copy is unproven if its shard has other copies.
    async fn make_copies(&self, db: &DbName, view: &View, late: bool) -> (Layout, Made) {
        let topology = self.catalogue.nodes.topology();
        let layout = topology.layout(db);
        let make = |copy: Copy| async move {
            let is_wanted = self.catalogue.view(db).is_some_and(|now| now.record == view.record);
            // Every proxy that finishes this creation writes the same marker.
            let id = hash(&format!("{} {} {}", view.record.incarnation.id, copy.node, copy.range));
            let marker = Marker { id, filling: false, leaving: false };
            let making = Making { marker, unproven: late && layout.n() > 1, seeded: false };
            let made = match is_wanted {
                true => self.checker.make(&copy, layout, making).await,
                false => self.checker.check(&copy, crate::copies::repair::Depth::Any).await,
            };
            let made = made.and_then(|condition| match condition {
                Condition::Whole { .. } => Ok(()),
                Condition::Stray(why) => {
                    let name = copy.name();
                    Err(Refusal::new(
                        409,
                        "conflict",
                        format!("The database {name} on {} is in the way: {why}.", copy.node),
                    )
                    .into())
                }
                _ => Err(Fence::broken()),
            });
            (copy, made)
        };
        let makings: Vec<_> =
            topology.all_copies(db, &self.catalogue.nodes.login).into_iter().map(make).collect();
        (layout.clone(), stream::iter(makings).buffered(AT_ONCE).collect().await)
    }

    /// Records that every shard has a copy, with the `_security` that the nodes give a new database.
    async fn go_live(&self, db: &DbName, view: &View, reached: &Reached) -> Result<bool, Refusal> {
        let mut security = Err(Fence::broken());
        for (copy, _) in reached.iter().filter(|(_, is_made)| *is_made).take(3) {
            if security.is_err() {
                security = copy.at.get("/_security").parse::<Value>().await;
            }
        }
        let mut turn = self.seats.join(db, 0).await?;
        // If the database has been deleted meanwhile, the deletion came after this creation, and stands.
        let now = self
            .catalogue
            .view(db)
            .filter(|now| !view.life.is_revoked() && now.record.life == Life::Creating);
        if let Some(now) = now {
            let settings = [("_security".to_string(), security?)].into();
            turn.put(db, Record { life: Life::Live, settings, ..now.record.clone() });
        }
        Ok(turn.commit().await?.is_durable && self.catalogue.is_durable(db))
    }

    /// Takes back a creation that has failed, unless another proxy has finished it and written to one of its copies.
    async fn give_up(&self, db: &DbName, view: &View, made: &Made) {
        for (copy, _) in made.iter().filter(|(_, made)| made.is_ok()) {
            let is_empty = copy.at.update_seq().await.is_ok_and(|seq| Position::of(&seq).rough_number() == 0);
            if !is_empty && copy.find().await != Ok(Found::Absent) {
                return;
            }
        }
        if let Err(refusal) = self.delete_if(db, |now| now == &view.record).await {
            tracing::warn!(%db, %refusal, "a failed creation was not taken back, and will be finished");
        }
    }

    async fn finish_abandoned(&self, db: &DbName, view: &View) -> Result<(), Refusal> {
        let _changing = self.states.begin_change(db);
        self.catalogue.check_layout(db)?;
        let (layout, made) = self.make_copies(db, view, true).await;
        failure(&layout, &made).map_or(Ok(()), Err)?;
        let reached = made.into_iter().map(|(copy, made)| (copy, made.is_ok())).collect();
        self.go_live(db, view, &reached).await?;
        tracing::info!(%db, "finished a creation that was cut short");
        Ok(())
    }
}

type Made = Vec<(Copy, Result<(), Fault>)>;

/// Why some shard has no copy, if one has none.
fn failure(layout: &Layout, made: &Made) -> Option<Refusal> {
    let of = |range: Range| made.iter().filter(move |(copy, _)| copy.range == range).map(|(_, made)| made);
    let range = layout.shards.iter().map(|shard| shard.range).find(|range| of(*range).all(Result::is_err))?;
    let refused = of(range)
        .filter_map(|made| made.clone().err())
        .find(|fault| !fault.is_transient() && fault.status() != Some(404));
    Some(refused.map_or(Refusal::unreachable(range), Refusal::from))
}

/// Finishes this proxy's deletions, and has the owner finish the creations that nobody works on.
pub(crate) fn start(lifecycle: &Arc<Lifecycle>, workers: &Workers) {
    let lifecycle = lifecycle.clone();
    workers.start("unfinished changes", |worker| async move {
        let catalogue = &lifecycle.catalogue;
        loop {
            sleep(ABANDONED_AFTER / 8).await;
            let forgotten = lifecycle.forget_lingering().await;
            worker.stepped(forgotten.as_ref());
            if let Err(refusal) = forgotten {
                tracing::warn!(%refusal, "a deleted database cannot be taken out of the map yet");
                sleep(ABANDONED_AFTER / 2).await;
            }
            for (db, view) in catalogue.creating() {
                let is_anothers = catalogue.maps.is_shared() && view.changed.1.elapsed() < ABANDONED_AFTER;
                let may_act = catalogue.maps.is_owner() && catalogue.authority().is_ok();
                if may_act
                    && !is_anothers
                    && !lifecycle.states.is_changing(&db)
                    && let Err(refusal) = lifecycle.finish_abandoned(&db, &view).await
                {
                    tracing::warn!(%db, %refusal, "a creation cannot be finished yet");
                    sleep(ABANDONED_AFTER / 2).await;
                }
            }
        }
    });
}
