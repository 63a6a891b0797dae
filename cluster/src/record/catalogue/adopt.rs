//! Giving records to databases whose copies have none, or are ahead of theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, stream};
use sectional_core::Shape;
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

/// What the names of copies on the nodes tell beyond the map: their suffixes, and the shapes by which the groups would
/// give their ranges.
#[derive(Default)]
pub(crate) struct Traces {
    by_name: BTreeMap<String, BTreeSet<Trace>>,
    /// Of a shortened name only the start is known.
    by_start: BTreeMap<String, BTreeSet<Trace>>,
}

type Trace = (Suffix, Option<Shape>);

impl Traces {
    pub fn of(&self, db: &str) -> impl Iterator<Item = Trace> {
        let shortened = (1..=db.len()).filter_map(|end| self.by_start.get(&db[..end]));
        shortened.chain(self.by_name.get(db)).flatten().copied()
    }
}

/// How well a layout fits what is at its places.
fn fit(sightings: &[Sighting]) -> isize {
    sightings.iter().map(|sighting| if sighting.found == Found::Absent { -1 } else { 1 }).sum()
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

    /// Asks the nodes that answer which databases they have under a suffix, or perhaps in groups.
    pub async fn traces(&self) -> Traces {
        let (topology, mut traces) = (self.nodes.topology(), Traces::default());
        let roots = topology.roots(&self.nodes.login);
        for name in
            join_all(roots.iter().map(|(_, root)| root.all_databases())).await.iter().flatten().flatten()
        {
            let whole =
                topology.map.parse_copy_name(name).map(|(db, range, suffix)| (db.to_string(), range, suffix));
            let start = || {
                topology
                    .map
                    .parse_shortened_name(name)
                    .map(|(stem, range, suffix)| (stem.into(), range, suffix))
            };
            let found = if whole.is_some() { &mut traces.by_name } else { &mut traces.by_start };
            let Some((db, range, suffix)) = whole.or_else(start) else { continue };
            let shape = Shape::with_range(range).filter(|_| topology.map.groups.is_some());
            for trace in
                [(suffix, None), (suffix, shape)].into_iter().filter(|trace| *trace != Trace::default())
            {
                found.entry(db.clone()).or_default().insert(trace);
            }
        }
        traces
    }

    async fn survey(&self, db: &DbName, all: &Traces, debts: Debts) -> Survey {
        let (topology, login, mut survey) = (self.nodes.topology(), &self.nodes.login, Survey::default());
        let first = if topology.map.on_every_node.contains(db) { Suffix::OWN_NAME } else { Suffix::NONE };
        let (mut best, mut traces) = (None, BTreeSet::from_iter(all.of(db).chain([(first, None)])));
        traces.retain(|(_, shape)| shape.is_none() || topology.map.needs_shape(db));
        for (suffix, mut shape) in traces {
            let shards = topology.map.layout(db, shape).shards.iter();
            let places = shards.flat_map(|shard| shard.copies.iter().map(|node| (shard.range, node)));
            let copies = places.filter_map(|(range, node)| topology.named((db, range, suffix), node, login));
            let looks = Vec::from_iter(copies.map(|copy| self.sight(copy)));
            let seen: Vec<_> = stream::iter(looks).buffered(AT_ONCE).collect().await;
            survey.has_gaps |= seen.iter().any(Result::is_err);
            let (copies, sightings): (Vec<_>, Vec<_>) = seen.into_iter().flatten().unzip();
            let mut is_partitioned = false;
            if let Some(q) = shape.map(Shape::q) {
                // Only Sectional puts a database in groups, and it marks each copy.
                let Some(at) = sightings.iter().position(Sighting::is_owned) else { continue };
                let Ok(answer) = copies[at].is_partitioned().await else {
                    survey.has_gaps = true;
                    continue;
                };
                (is_partitioned, shape) = (answer, Shape::new(q, answer));
            }
            let system = topology.map.is_on_every_node(db);
            let Some(mut adoption) = adoption::adopt(&topology.map.uuid, system, &sightings, debts.clone())
            else {
                continue;
            };
            // The default layout comes first, and is kept unless the groups fit better.
            let rank = Some((adoption.record.incarnation, is_partitioned, fit(&sightings)));
            // Only a marker ties a name with a suffix to the database.
            if rank > best && (suffix.is_none() || adoption.record.incarnation > Incarnation::ADOPTED) {
                (adoption.record.suffix, adoption.record.shape, best) = (suffix, shape, rank);
                survey.found = Some((adoption, copies));
            }
        }
        survey
    }

    /// Gives each of these loaded names that has no record one that is derived from its copies and the ledger.
    pub async fn adopt(self: &Arc<Self>, dbs: &[DbName], traces: &Traces) -> Result<(), Refusal> {
        let mut found = Vec::new();
        for db in dbs {
            let (debts, purges) = self.mirror(|mirror| mirror.ledger.owed_on(db));
            let survey = self.survey(db, traces, debts).await;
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
    pub async fn adopt_again(self: &Arc<Self>, db: &DbName) -> Result<(), Refusal> {
        let before = self.view(db);
        let survey = self.survey(db, &self.traces().await, Debts::default()).await;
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
