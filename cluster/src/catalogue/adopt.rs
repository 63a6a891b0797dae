//! Giving records to databases whose copies have none, or are ahead of theirs.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Refusal};
use serde_json::Value;

use super::handle::Catalogue;
use super::turn::Turn;
use crate::Fault;
use crate::copy::Copy;
use crate::protocol::adoption::{self, Sighting};
use crate::protocol::copy_state::Found;
use crate::protocol::marker::Label;
use crate::protocol::membership::Powerless;
use crate::protocol::purge::Purge;
use crate::protocol::record::Record;

const AT_ONCE: usize = 16;

/// What was seen of a database's copies, and whether that is all of them.
struct Survey {
    copies: Vec<Copy>,
    sightings: Vec<Sighting>,
    is_whole: bool,
}

impl Catalogue {
    async fn sight(&self, copy: Copy) -> Result<(Copy, Sighting), Fault> {
        let (boot, found) = (self.run_of(&copy).await?.boot, copy.find().await?);
        let names = if found == Found::Absent { &[] } else { copy.at.kind().settings() };
        let reads = names.iter().map(|name| copy.at.get(&format!("/{name}")).parse::<Value>());
        let values = try_join_all(reads).await?;
        let settings: BTreeMap<_, _> = names.iter().map(|name| name.to_string()).zip(values).collect();
        let place = (copy.node.clone(), copy.range);
        Ok((copy, Sighting { place, found, boot, settings }))
    }

    async fn survey(&self, db: &DbName) -> Survey {
        let looks: Vec<_> = self
            .nodes
            .topology()
            .all_copies(db, &self.nodes.login)
            .into_iter()
            .map(|copy| self.sight(copy))
            .collect();
        let seen: Vec<_> = stream::iter(looks).buffered(AT_ONCE).collect().await;
        let is_whole = seen.iter().all(Result::is_ok);
        let (copies, sightings) = seen.into_iter().flatten().unzip();
        Survey { copies, sightings, is_whole }
    }

    /// Gives each of these databases that has no record one that is derived from its copies and the ledger.
    pub async fn adopt(&self, dbs: &[DbName]) -> Result<(), Refusal> {
        let (uuid, mut found) = (self.nodes.topology().map.uuid.clone(), Vec::new());
        for db in dbs {
            let survey = self.survey(db).await;
            let (debts, purges) = self.mirror(|mirror| mirror.ledger.owed_on(db));
            let adoption = adoption::adopt(&uuid, db.is_system(), &survey.sightings, debts);
            found.extend(adoption.map(|adoption| (db, survey, adoption, purges)));
        }
        if found.is_empty() {
            return Ok(());
        }
        let mut turn = self.begin().await?;
        if !turn.heard.is_half() {
            return Err(Powerless::Unheard.into());
        }
        found.retain(|(db, ..)| self.view(db).is_none());
        for (db, survey, adoption, purges) in found {
            // Whole copies get their markers first: once there is a record, an empty copy without a
            // marker counts as blank.
            let whole =
                survey.copies.iter().filter(|copy| adoption.whole.contains(&(copy.node.clone(), copy.range)));
            let marks: Vec<_> =
                whole.map(async |copy| copy.set_label(&Label::bare(copy.assumed_marker())).await).collect();
            stream::iter(marks)
                .buffered(AT_ONCE)
                .collect::<Vec<_>>()
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
            put_adopted(&mut turn, db, adoption.record, purges);
        }
        turn.commit().await?;
        turn.end().await;
        Ok(())
    }

    /// Brings a record up to copies that have had changes which no node's catalogue has any more.
    /// The record is left as it is unless every node answers.
    pub async fn adopt_again(&self, db: &DbName) -> Result<(), Refusal> {
        let (before, survey) = (self.view(db), self.survey(db).await);
        let uuid = self.nodes.topology().map.uuid.clone();
        let Some(adoption) = adoption::adopt(&uuid, db.is_system(), &survey.sightings, Default::default())
        else {
            return Ok(());
        };
        let mut turn = self.begin().await?;
        let (now, theirs) = (self.view(db), adoption.record);
        let Some(view) = now.filter(|now| before.is_some_and(|before| Arc::ptr_eq(&before, now))) else {
            return Ok(());
        };
        if !survey.is_whole || turn.heard.answered < turn.heard.nodes {
            return Err(Powerless::Unheard.into());
        }
        tracing::warn!(%db, "copies are ahead of the catalogue, which is mended from them");
        let mut record = view.record.clone();
        turn.outrank(theirs.settings_at.max(theirs.purged_at));
        if theirs.incarnation.number > record.incarnation.number {
            record = Record { origin: record.origin, ..theirs };
        } else if theirs.incarnation == record.incarnation {
            if theirs.purged_at > record.purged_at {
                turn.put_purge(db, &mut record, Purge::default());
            }
            if theirs.settings_at > record.settings_at {
                (record.settings, record.settings_at) = (theirs.settings, turn.draw());
            }
        }
        if record != view.record {
            turn.put(db, record);
        }
        turn.commit().await?;
        turn.end().await;
        Ok(())
    }
}

fn put_adopted(turn: &mut Turn, db: &DbName, mut record: Record, purges: Vec<Purge>) {
    turn.outrank(record.settings_at.max(record.purged_at));
    if record.exists() {
        purges.into_iter().for_each(|purge| turn.put_purge(db, &mut record, purge));
    }
    turn.put(db, record);
}
