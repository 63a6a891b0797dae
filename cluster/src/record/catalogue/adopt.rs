//! Giving records to databases whose copies have none, or are ahead of theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, stream};
use sectional_core::{DbName, Refusal, Suffix};
use serde_json::Value;

use super::handle::Catalogue;
use super::turn::Turn;
use crate::Fault;
use crate::nodes::copy::Copy;
use crate::protocol::adoption::{self, Adoption, Debts, Sighting};
use crate::protocol::copy_state::Found;
use crate::protocol::marker::Label;
use crate::protocol::membership::Powerless;
use crate::protocol::purge::Purge;
use crate::protocol::record::{Incarnation, Record};

const AT_ONCE: usize = 16;

/// The suffixes that copies on the nodes have, by their databases' names. Of a shortened name only the start is known.
#[derive(Default)]
pub(crate) struct LaterLives(BTreeMap<String, BTreeSet<Suffix>>);

impl LaterLives {
    pub fn of(&self, db: &str) -> impl Iterator<Item = Suffix> {
        (1..=db.len()).filter_map(|end| self.0.get(&db[..end])).flatten().copied()
    }
}

/// What was seen of a database's copies.
#[derive(Default)]
struct Survey {
    /// The record that the copies of the latest life give, and those copies.
    found: Option<(Adoption, Vec<Copy>)>,
    /// Whether some copy could not be looked for.
    has_gaps: bool,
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

    /// Asks the nodes that answer which databases they have under a suffix.
    pub async fn later_lives(&self) -> LaterLives {
        let (topology, mut lives) = (self.nodes.topology(), LaterLives::default());
        let roots = topology.roots(&self.nodes.login);
        for name in
            join_all(roots.iter().map(|(_, root)| root.all_databases())).await.iter().flatten().flatten()
        {
            let whole = topology.map.parse_copy_name(name).map(|(db, _, suffix)| (db.to_string(), suffix));
            let start =
                || topology.map.parse_shortened_name(name).map(|(stem, _, suffix)| (stem.into(), suffix));
            if let Some((db, suffix)) = whole.or_else(start).filter(|(_, suffix)| !suffix.is_none()) {
                lives.0.entry(db).or_default().insert(suffix);
            }
        }
        lives
    }

    async fn survey(&self, db: &DbName, lives: &LaterLives, debts: Debts) -> Survey {
        let (topology, login, mut survey) = (self.nodes.topology(), &self.nodes.login, Survey::default());
        let first = if topology.map.on_every_node.contains(db) { Suffix::OWN_NAME } else { Suffix::NONE };
        for suffix in BTreeSet::from_iter(lives.of(db).chain([first])) {
            let copies = topology.all_copies(db, login).into_iter();
            let copies =
                copies.filter_map(|copy| topology.named((db, copy.range, suffix), &copy.node, login));
            let looks = Vec::from_iter(copies.map(|copy| self.sight(copy)));
            let seen: Vec<_> = stream::iter(looks).buffered(AT_ONCE).collect().await;
            survey.has_gaps |= seen.iter().any(Result::is_err);
            let (copies, sightings): (_, Vec<_>) = seen.into_iter().flatten().unzip();
            let latest = survey.found.as_ref().map(|(adoption, _)| adoption.record.incarnation);
            // Only a marker ties a name with a suffix to the database.
            let floor = if suffix.is_none() { latest } else { latest.max(Some(Incarnation::ADOPTED)) };
            let adoption = adoption::adopt(
                &topology.map.uuid,
                topology.map.is_on_every_node(db),
                &sightings,
                debts.clone(),
            );
            if let Some(mut adoption) = adoption.filter(|adoption| Some(adoption.record.incarnation) > floor)
            {
                adoption.record.suffix = suffix;
                survey.found = Some((adoption, copies));
            }
        }
        survey
    }

    /// Gives each of these databases that has no record one that is derived from its copies and the ledger.
    pub async fn adopt(&self, dbs: &[DbName], lives: &LaterLives) -> Result<(), Refusal> {
        let mut found = Vec::new();
        for db in dbs {
            let (debts, purges) = self.mirror(|mirror| mirror.ledger.owed_on(db));
            let survey = self.survey(db, lives, debts).await;
            found.extend(survey.found.map(|(adoption, copies)| (db, copies, adoption, purges)));
        }
        if found.is_empty() {
            return Ok(());
        }
        let mut turn = self.begin().await?;
        if !turn.heard.is_half() {
            return Err(Powerless::Unheard.into());
        }
        found.retain(|(db, ..)| self.view(db).is_none());
        for (db, copies, adoption, purges) in found {
            // Whole copies get their markers first: once there is a record, an empty copy without a
            // marker counts as blank.
            let whole =
                copies.iter().filter(|copy| adoption.whole.contains(&(copy.node.clone(), copy.range)));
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
        let before = self.view(db);
        let survey = self.survey(db, &self.later_lives().await, Debts::default()).await;
        let Some((adoption, _)) = survey.found else { return Ok(()) };
        let mut turn = self.begin().await?;
        let (now, theirs) = (self.view(db), adoption.record);
        let Some(view) = now.filter(|now| before.is_some_and(|before| Arc::ptr_eq(&before, now))) else {
            return Ok(());
        };
        if survey.has_gaps || turn.heard.answered < turn.heard.nodes {
            return Err(Powerless::Unheard.into());
        }
        tracing::warn!(%db, "copies are ahead of the catalogue, which is mended from them");
        let mut record = view.record.clone();
        turn.outrank(theirs.settings_at.max(theirs.purged_at));
        if theirs.incarnation.number > record.incarnation.number {
            record = Record { origin: record.origin, ..theirs };
        } else if theirs.incarnation == record.incarnation {
            if theirs.purged_at > record.purged_at {
                // A sync would not give a copy back what it has purged, so the others must purge that too.
                for (_, purge) in self.mirror(|mirror| mirror.purges(db, &theirs, record.purged_at)) {
                    turn.put_purge(db, &mut record, purge);
                }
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
