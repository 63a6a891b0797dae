//! Putting a database on every node once `authentication_db` names it, since a node logs users in from its own.

use futures_util::future::try_join_all;
use sectional_core::{DbName, Map, Phase, Refusal};

use super::handle::Lifecycle;
use super::wish::Wish;
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::protocol::job::Job;
use crate::protocol::record::Record;

fn has_documents(db: &DbName) -> Refusal {
    Refusal::not_implemented(format!(
        "{db} was filled before [chttpd_auth] authentication_db named it, so it is in shards, where no node can log users in from it. Replicate it to another database, delete it, create it again, and replicate the documents back."
    ))
}

async fn is_empty(copy: Copy) -> Result<bool, Fault> {
    let info: serde_json::Value = copy.at.get("").parse().await?;
    Ok(info["doc_count"] == 0 && info["doc_del_count"] == 0 && copy.locals(&|_: &str| true).await?.is_empty())
}

impl Lifecycle {
    /// Whether `db` is the nodes' database of users, and exists only in shards.
    pub fn is_users_in_shards(&self, db: &DbName) -> bool {
        let nodes = &self.catalogue.nodes;
        !db.is_system()
            && nodes.settings().users_db == db.as_str()
            && !nodes.topology().map.is_on_every_node(db)
            && self.catalogue.view(db).is_some_and(|view| view.record.exists())
    }

    /// Makes such a database anew, on every node and with its settings. It is refused unless it is empty.
    pub async fn gather_users(&self, db: &DbName) -> Result<(), Refusal> {
        let _alone = self.gathering.lock().await;
        let Some(before) = self.catalogue.view(db).filter(|_| self.is_users_in_shards(db)) else {
            return Ok(());
        };
        let changing = self.states.begin_change(db);
        let mut emptiness = self.require_empty(db).await;
        if emptiness.is_ok() {
            // A proxy that has yet to read the setting would still take a write, which the deletion would lose.
            self.set_phase(db, Phase::Held).await?;
            emptiness = self.require_empty(db).await;
        }
        if let Err(refusal) = emptiness {
            self.set_phase(db, Phase::Steady).await?;
            return Err(refusal);
        }
        let is_meant = |now: &Record| now.exists() && now.incarnation == before.record.incarnation;
        match self.delete_if(db, is_meant).await {
            // Another proxy is doing the same.
            Err(refusal) if refusal == Refusal::no_database() => {}
            other => drop(other?),
        }
        drop(changing);
        match self.create(db, &Wish::default()).await {
            Err(refusal) if refusal.status == 412 => return Ok(()),
            other => drop(other?),
        }
        let made = self.catalogue.view(db).ok_or_else(Refusal::no_database)?;
        for (name, value) in &before.record.settings {
            if made.record.settings.get(name) != Some(value) {
                self.set(db, name, value.clone(), &self.catalogue.nodes.login).await?;
            }
        }
        Ok(())
    }

    async fn require_empty(&self, db: &DbName) -> Result<(), Refusal> {
        let copies = self.catalogue.nodes.topology().all_copies(db, &self.catalogue.nodes.login);
        match try_join_all(copies.into_iter().map(is_empty)).await?.contains(&false) {
            true => Err(has_documents(db)),
            false => Ok(()),
        }
    }

    /// Holds the database's writes, or lets them go on. A job's phases are left to the job.
    async fn set_phase(&self, db: &DbName, phase: Phase) -> Result<(), Refusal> {
        let shape = self.catalogue.nodes.topology().shape(db);
        let is_set = |map: &Map| {
            map.is_on_every_node(db) || map.layout(db, shape).shards.iter().all(|shard| shard.phase == phase)
        };
        if phase == Phase::Steady && is_set(&self.catalogue.nodes.topology().map) {
            return Ok(());
        }
        let edit = |map: &mut Map| {
            if Job::all(map).iter().any(|job| job.touches(db)) {
                return Err(Refusal::unavailable(format!(
                    "A job is working on {db}. Try again when it has ended."
                )));
            }
            if !is_set(map) {
                map.own_layout(db, shape).shards.iter_mut().for_each(|shard| shard.phase = phase);
            }
            Ok(())
        };
        self.catalogue.change_map(edit).await
    }
}
