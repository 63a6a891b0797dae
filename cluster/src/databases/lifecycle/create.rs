//! Creating a database, and finishing a creation that was cut short.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Layout, Map, Range, Refusal, Suffix, hash};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::handle::{AT_ONCE, Done, Lifecycle, Reached};
use crate::copies::repair::Making;
use crate::databases::placement;
use crate::nodes::copy::{Copy, Marker};
use crate::nodes::couch::Fence;
use crate::process::workers::Workers;
use crate::protocol::copy_state::{Condition, Found};
use crate::protocol::job::{Job, forget_database};
use crate::protocol::record::{Life, Record};
use crate::record::catalogue::View;
use crate::{Fault, Position};

/// How long a creation is left to the proxy that began it.
const ABANDONED_AFTER: Duration = Duration::from_secs(4);
/// How long a second creation waits to see how the first ends.
const RIVAL_WITHIN: Duration = Duration::from_secs(10);

/// The layout that a client asks for in a new database. What is left open is as in the default layout.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Wish {
    /// The number of shards.
    pub q: Option<usize>,
    /// The number of copies of each shard.
    pub n: Option<usize>,
    /// The part of the ring that a parent proxy sends here.
    pub within: Option<Range>,
    /// Whether the database is partitioned.
    pub partitioned: bool,
}

impl Wish {
    /// Gives the database its layout in the map. `is_for_users` says that the nodes log users in from it.
    fn place(&self, map: &mut Map, db: &DbName, is_for_users: bool) -> Result<(), Refusal> {
        if db.is_system() {
            return Ok(());
        }
        if is_for_users || map.on_every_node.contains(db) || Job::all(map).iter().any(|job| job.touches(db)) {
            forget_database(map, db);
        }
        if is_for_users {
            if self.partitioned {
                return Err(Refusal::bad_request("Cannot partition a system database"));
            }
            if map.parse_copy_name(db).is_some() {
                return Err(Refusal::bad_request(
                    "The database of users cannot be named like a shard's copy.",
                ));
            }
            map.on_every_node.insert(db.clone());
            return Ok(());
        }
        let is_open = (self.q, self.n, self.within) == (None, None, None);
        if is_open && map.databases.get(db).is_some_and(|layout| layout.partitioned == self.partitioned) {
            // An operator has written the layout by hand. Changing `basis` makes `Maps::commit` store a new
            // version, with its real basis, so that a map without the layout counts as older.
            map.basis = Some(u64::MAX);
            return Ok(());
        }
        let usual = map.upcoming.as_ref().unwrap_or(&map.default);
        let (q, n) = (self.q.unwrap_or(usual.shards.len()), self.n.unwrap_or(usual.n()));
        let mut layout = usual.clone();
        // A default layout with fewer copies than there are nodes would put every database on the same few
        // nodes, so the database gets its own layout. A map without a uuid of its own is exempt: it was
        // written by hand, and its writer has chosen those nodes.
        let is_crowded = q * n < map.nodes.len() && !map.has_derived_uuid() && map.upcoming.is_none();
        if is_crowded || (q, n, self.within) != (usual.shards.len(), usual.n(), None) {
            let leaving: Vec<_> = Job::all(map).into_iter().filter_map(|job| job.goal.remove).collect();
            let mut nodes = map.nodes.clone();
            nodes.retain(|name, _| !leaving.contains(name));
            layout = placement::spread(&nodes, q, n, self.within, hash(db) as usize)?;
        }
        layout.partitioned = self.partitioned;
        match layout == map.default {
            true => map.databases.remove(db),
            false => map.databases.insert(db.clone(), layout),
        };
        Ok(())
    }
}

fn exists() -> Refusal {
    Refusal::new(412, "file_exists", "The database could not be created, the file already exists.")
}

impl Lifecycle {
    /// Creates a database. The caller has made sure that its client is a server admin.
    pub async fn create(&self, db: &DbName, wish: &Wish) -> Result<Done, Refusal> {
        let catalogue = &self.catalogue;
        catalogue.require_access()?;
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

        let mut turn = catalogue.begin().await?;
        let before = catalogue.view(db);
        let (id, now) = (crate::process::random::id(), self.host.unix_millis() / 1000);
        let fixed =
            if db.is_system() { Some(Suffix::NONE) } else { is_for_users.then_some(Suffix::OWN_NAME) };
        let record = Record::created(before.as_ref().map(|view| &view.record), turn.draw(), (id, now), fixed);
        let Some(record) = record else {
            turn.end().await;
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
        let ((), version) = turn.commit_map(place).await?;
        self.lingering.lock().remove(db);
        turn.put(db, record);
        let is_recorded = turn.commit().await?;
        let view = catalogue.view(db).ok_or_else(exists)?;
        turn.end().await;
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
        wish.place(&mut planned, db, is_for_users)?;
        if self.catalogue.view(db).is_none() {
            self.checker.look_for(&topology, db, &topology.map.layout(db).shards[0]).await?;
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
            .layout(db)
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
        let layout = topology.map.layout(db);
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
        let mut turn = self.catalogue.begin().await?;
        // If the database has been deleted meanwhile, the deletion came after this creation, and stands.
        let now = self
            .catalogue
            .view(db)
            .filter(|now| !view.life.is_revoked() && now.record.life == Life::Creating);
        if let Some(now) = now {
            let settings = [("_security".to_string(), security?)].into();
            turn.put(db, Record { life: Life::Live, settings, ..now.record.clone() });
        }
        let is_durable = turn.commit().await? && self.catalogue.is_durable(db);
        turn.end().await;
        Ok(is_durable)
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
