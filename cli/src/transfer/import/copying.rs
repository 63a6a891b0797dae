//! Importing one database.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use sectional_cluster::client::Endpoint;
use sectional_cluster::replicator::compare::{Pages, missing};
use sectional_cluster::replicator::transfer::{Link, Wanted};
use sectional_cluster::replicator::{Filter, Identity, Life, Replication, Tuning};
use sectional_cluster::{Fault, json};
use sectional_core::{DbName, uri};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::purges::Purges;
use super::{breakage, identity};
use crate::Result;
use crate::transfer::database::{self, Locals, Properties};
use crate::transfer::destination::Destination;
use crate::transfer::report::Outcome;

const SAVE_EVERY: Duration = Duration::from_secs(5);
const FORMAT: u64 = 1;

/// How far a database has been imported. The state is kept in the cluster, so the source is only read.
#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    format: u64,
    /// The source's properties, as they were last carried over.
    properties: Properties,
    since: Value,
    /// The life of the source's database that has been imported. Another would come with other members.
    #[serde(default)]
    life: Life,
    #[serde(default)]
    purges: Purges,
}

/// The server that is imported, and where to.
pub struct Source {
    pub root: Endpoint,
    pub cluster: Destination,
    /// The id of the `State` document, which is another for each source and cluster.
    pub state_id: String,
    pub dry_run: bool,
    pub tells_lives: bool,
    /// The server's identity, once the cluster has it.
    pub identity: OnceLock<Identity>,
    /// Members can write the `State` document, so a run takes it once and then goes by its own.
    pub states: Mutex<BTreeMap<DbName, State>>,
}

impl Source {
    fn states(&self) -> MutexGuard<'_, BTreeMap<DbName, State>> {
        self.states.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// Forgets the databases that are not among these, which are sorted.
    pub fn keep(&self, dbs: &[DbName]) {
        self.states().retain(|name, _| dbs.binary_search(name).is_ok());
    }

    pub async fn open<'a>(&'a self, name: &'a DbName) -> std::result::Result<Copying<'a>, Fault> {
        let source = self.root.database(name);
        let info = source.get("").parse().await?;
        Ok(Copying { of: self, name, source, target: self.cluster.database(name), info })
    }
}

/// One round's work on one database.
pub struct Copying<'a> {
    of: &'a Source,
    name: &'a DbName,
    source: Endpoint,
    target: Endpoint,
    /// The source's, from before anything was copied.
    info: Value,
}

impl Copying<'_> {
    /// Any write to the source changes this.
    pub fn mark(&self) -> Value {
        let info = &self.info;
        json!([info["update_seq"], info["purge_seq"], info["sizes"]["file"], info["disk_size"]])
    }

    /// The first round of a run trusts no checkpoint, and names what will not work in the cluster.
    pub async fn run(&self, is_first: bool, bar: &ProgressBar) -> Result<Outcome> {
        let Copying { of, name, source, target, info } = self;
        let life = if of.tells_lives { Life::started(info) } else { Life::by_a_document(source).await? };
        let (properties, mut outcome) = (Properties::read(source, info).await?, Outcome::default());
        life.check(source).await?;
        let mut state = self.prepare(properties, &life).await?;
        if is_first {
            for (id, design) in design_documents(name, source).await? {
                outcome.notes.extend(breakage::of_design(&id, &design));
            }
        }
        if of.dry_run {
            return Ok(Outcome { revisions: database::changes_in(info), ..outcome });
        }
        let target_life = Life::started(&target.get("").parse().await?);
        if state.purges.has_news(info) {
            outcome.notes.extend(state.purges.follow((source, &life, info), target).await?);
            self.save(&state, &target_life).await?;
        }
        outcome.revisions = self.replicate(&mut state, &target_life, bar).await?;
        if is_first {
            let (lacking, end) = self.complete(&life, false, 0.into()).await?;
            outcome.revisions += lacking;
            state.since = end;
        }
        of.states().insert((*name).clone(), state.clone());
        // Design documents come last, so that most documents need not be taken past their validation functions.
        let (new_designs, _) = self.complete(&life, true, 0.into()).await?;
        outcome.revisions += new_designs;
        let mut locals = Locals::of(source).await?;
        life.check(source).await?;
        while let Some(doc) = locals.next().await? {
            database::put_local(target, &doc, true).await?;
        }
        // In a cluster, a revision may reach the copy that a device reads later than the one that is read here.
        if let Some(identity) = of.identity.get().filter(|_| info["cluster"]["n"] == 1 && !name.is_system()) {
            identity::note_pair(identity, name, (source, state.since), target).await?;
        }
        if is_first || new_designs > 0 {
            for (id, design) in design_documents(name, target).await? {
                let broken = target.build_views(&id, &design).await?.into_iter();
                outcome
                    .notes
                    .extend(broken.map(|view| format!("the view {view} of {id} answers with an error")));
            }
        }
        target_life.check(target).await?;
        Ok(outcome)
    }

    async fn save(&self, state: &State, target_life: &Life) -> Result {
        target_life.check(&self.target).await?;
        self.of.states().insert(self.name.clone(), state.clone());
        Ok(self.target.overwrite(&self.of.state_id, &serde_json::to_vec(state)?).await?)
    }

    /// Creates the database if need be, and returns its state. A setting is carried over only when the
    /// source's has changed, so a later run does not undo what has been set in the cluster.
    async fn prepare(&self, properties: Properties, life: &Life) -> Result<State> {
        let Source { cluster, state_id, dry_run, .. } = self.of;
        let stored = match self.target.find(state_id).await {
            Err(fault) if fault.is_no_database() => None,
            stored => stored?,
        };
        let own = self.of.states().get(self.name).cloned();
        let state = match stored.and_then(|stored| own.or_else(|| serde_json::from_slice(&stored).ok())) {
            Some(last) if last.format > FORMAT => {
                return Err("a newer Sectional has begun to import it".into());
            }
            Some(last) => {
                last.life.check(&self.source).await?;
                if *dry_run || (last.properties == properties && last.life == *life) {
                    return Ok(last);
                }
                cluster.apply(self.name, &properties, &last.properties).await?;
                State { properties, life: life.clone(), ..last }
            }
            None => {
                cluster.prepare(self.name, &properties, None, *dry_run).await?;
                let purges = Purges::so_far(&self.source, &self.info).await?;
                State { format: FORMAT, properties, since: 0.into(), life: life.clone(), purges }
            }
        };
        if !dry_run {
            self.save(&state, &Life::Unknown).await?;
        }
        Ok(state)
    }

    /// Copies all but the design documents, from where the last run got to. Returns how many revisions.
    async fn replicate(&self, state: &mut State, target_life: &Life, bar: &ProgressBar) -> Result<u64> {
        let filter = Filter { design: Some(false), ..Filter::default() };
        let replication = Replication {
            tuning: Tuning { checkpoint_every: None, ..Tuning::default() },
            since: Some(state.since.clone()),
            source_life: state.life.clone(),
            ..Replication::internal(self.source.clone(), self.target.clone(), "import".into(), filter)
        };
        let (progress, mut shown, mut saved_at) = (&replication.progress, 0, Instant::now());
        let mut running = std::pin::pin!(replication.run());
        loop {
            let ended =
                tokio::time::timeout(Duration::from_millis(200), &mut running).await.ok().transpose()?;
            let mut written = progress.docs_written.load(Ordering::Relaxed);
            bar.inc(written - std::mem::replace(&mut shown, written));
            let reached = progress.through_seq.lock().clone();
            let mut is_whole = progress.doc_write_failures.load(Ordering::Relaxed) == 0;
            if ended.is_some() && !is_whole {
                written += self.complete(&state.life, false, state.since.clone()).await?.0;
                is_whole = true;
            }
            let is_news = !reached.is_null() && reached != state.since;
            if is_news && is_whole && (ended.is_some() || saved_at.elapsed() >= SAVE_EVERY) {
                (state.since, saved_at) = (reached, Instant::now());
                self.save(state, target_life).await?;
            }
            if ended.is_some() {
                return Ok(written);
            }
        }
    }

    /// Makes sure that the target has each leaf revision that the source has got after `since`, of its design documents
    /// (with `design`) or of its other documents. Returns how many had to be copied, and the `seq` that was reached.
    async fn complete(&self, life: &Life, design: bool, since: Value) -> Result<(u64, Value)> {
        let Copying { name, source, target, .. } = self;
        let filter = Filter { design: Some(design), ..Filter::default() };
        let (mut pages, mut copied) = (Pages::of(source.clone(), filter).within(life).after(since), 0);
        // No validation function judges a design document.
        let to = if design { target.clone() } else { self.of.cluster.accepting(name) };
        while let Some(mut changes) = pages.next().await? {
            if design && name.is_system() {
                let theirs = design_documents(name, source).await?;
                changes.retain(|change| theirs.iter().any(|(id, _)| *id == change.id));
            }
            let lacking = missing(source, target, &changes).await?.into_iter();
            // What the target has of a document is not at hand where the revisions are written first.
            let lacking = Vec::from_iter(lacking.map(|wanted| Wanted { ancestors: Vec::new(), ..wanted }));
            if lacking.is_empty() {
                continue;
            }
            let connections = Semaphore::new(1);
            let link = Link { timeout: database::WRITE_WITHIN, ..Link::between(source, &to, &connections) };
            database::check_none_refused(&link.copy(&lacking).await?.rejected)?;
            copied += lacking.len() as u64;
            for Wanted { id, rev, .. } in missing(source, target, &changes).await? {
                // A revision that the source has compacted away is no loss: its successor is later in the feed.
                if source.get(&format!("{}?rev={rev}", uri::doc_path(&id, None))).reply().await?.status != 404
                {
                    return Err(format!("the cluster lacks revision {rev} of {id:?}").into());
                }
            }
        }
        Ok((copied, pages.end().await?))
    }
}

/// A database's live design documents, with their ids.
async fn design_documents(name: &DbName, db: &Endpoint) -> Result<Vec<(String, Vec<u8>)>> {
    let mut rows = db.design_listing(true).await?;
    let mut designs = Vec::new();
    while rows.advance().await? {
        let doc = json::field(rows.row(), "doc").unwrap_or_default();
        if let Some(id) = json::text_field(rows.row(), "id").filter(|_| !database::is_nodes_own(name, doc)) {
            designs.push((id.into(), doc.into()));
        }
    }
    Ok(designs)
}
