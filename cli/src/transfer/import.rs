//! `sectional import`.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use sectional_cluster::client::{Endpoint, Http, shown_url};
use sectional_cluster::replicator::compare::{Pages, missing};
use sectional_cluster::replicator::transfer::Link;
use sectional_cluster::replicator::{Filter, Life, Replication, Tuning, digest};
use sectional_cluster::{Fault, json};
use sectional_core::DbName;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::IMPORT_PREFIX;
use super::database::{self, Locals, Properties};
use super::report::{Outcome, Report};
use crate::Result;
use crate::args::Import;
use crate::inspect::printable;
use crate::remote::Edge;

const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(5);
const FORMAT: u64 = 1;

/// How far a database has been imported. The state is kept in the cluster, so the source is only read.
#[derive(Serialize, Deserialize)]
struct State {
    format: u64,
    /// The source's properties, as they were last carried over.
    properties: Properties,
    since: Value,
    /// The life of the source's database that has been imported. Another would come with other members.
    #[serde(default)]
    life: Life,
}

struct Importer {
    source: Endpoint,
    edge: Edge,
    /// A digest of the source's URL and the cluster's uuid, which ends the id of the `State` document.
    pair: String,
    dry_run: bool,
    /// Whether the source's `instance_start_time` tells the lives of a database apart.
    tells_lives: bool,
    /// For each database that has been imported whole, the source's `update_seq` and file size from just
    /// before. Any write changes these, so a round skips a database for which they are the same.
    seen: Mutex<BTreeMap<DbName, Value>>,
}

pub async fn import(args: Import) -> Result {
    let (edge, tls) = (Edge::of(&args.transfer.remote)?, args.transfer.remote.tls.options());
    let source = Endpoint::from_url(Http::new(&tls, None)?, &args.source, Default::default())?;
    edge.get::<Value>("jobs").await?;
    let ours: Value = edge.0.get("/").parse().await?;
    let theirs: Value =
        source.get("/").parse().await.map_err(|fault| format!("{}: {fault}", shown_url(&source.url())))?;
    if theirs.get("couchdb").is_none() && theirs.get("version").is_none() {
        return Err(format!("{} is not the root of a CouchDB server", shown_url(&source.url())).into());
    }
    if ours["uuid"] == theirs["uuid"] {
        return Err("that is this cluster itself".into());
    }
    let pair = digest(&json!([source.url(), ours["uuid"]]).to_string());
    let version =
        theirs["version"].as_str().unwrap_or_default().split('.').map_while(|part| part.parse::<u32>().ok());
    let tells_lives =
        theirs.get("sectional").is_some() || (theirs.get("express-pouchdb").is_none() && version.ge([3, 3]));
    let importer =
        Importer { source, edge, pair, tells_lives, dry_run: args.transfer.dry_run, seen: Mutex::default() };
    let mut stop = std::pin::pin!(crate::stop_signal()?);
    let report = tokio::select! {
        report = importer.round() => report?,
        () = &mut stop => return Err("stopped before the end; the next run goes on from there".into()),
    };
    report.finish(&args.transfer, "Imported and checked")?;
    if !args.follow {
        return Ok(());
    }
    eprintln!("Following the changes. Stop this when no client writes to the old server.");
    tokio::select! {
        () = importer.follow() => {}
        () = stop => {}
    }
    // The last round brings over all that was written before the stop. A second signal aborts it.
    let stopped_again = crate::stop_signal()?;
    let last = tokio::select! {
        report = importer.round() => report?,
        () = stopped_again => return Err("stopped before the last changes were brought over".into()),
    };
    match last.0.iter().find_map(|(db, outcome)| Some((db, outcome.error.as_ref()?))) {
        Some((db, error)) => Err(printable(&format!("{db}: {error}")).into()),
        None => Ok(()),
    }
}

impl Importer {
    async fn round(&self) -> Result<Report> {
        let dbs = database::names(&self.source).await;
        let dbs = dbs.map_err(|fault| {
            format!("{} does not list its databases: {fault}", shown_url(&self.source.url()))
        })?;
        let work = async |name: &DbName, bar: &ProgressBar| match self.database(name, bar).await {
            Err(error) if error.downcast_ref::<Fault>().is_some_and(Life::has_ended) => {
                Err(format!("{error} To import it anew, delete it in the cluster.").into())
            }
            outcome => outcome,
        };
        Report::of(&dbs, work).await
    }

    async fn follow(&self) {
        let mut reported = Vec::new();
        loop {
            tokio::time::sleep(BETWEEN_ROUNDS).await;
            let errors = match self.round().await {
                Ok(report) => Vec::from_iter(
                    report.0.iter().filter_map(|(db, one)| Some(format!("{db}: {}", one.error.as_ref()?))),
                ),
                Err(error) => vec![error.to_string()],
            };
            errors
                .iter()
                .filter(|error| !reported.contains(*error))
                .for_each(|error| eprintln!("{}", printable(error)));
            reported = errors;
        }
    }

    fn seen(&self) -> std::sync::MutexGuard<'_, BTreeMap<DbName, Value>> {
        self.seen.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    async fn database(&self, name: &DbName, bar: &ProgressBar) -> Result<Outcome> {
        let (source, target) = (self.source.database(name), self.edge.0.database(name));
        let info: Value = source.get("").parse().await?;
        let (mark, before) = (
            json!([info["update_seq"], info["sizes"]["file"], info["disk_size"]]),
            self.seen().get(name).cloned(),
        );
        if before.as_ref() == Some(&mark) {
            return Ok(Outcome::default());
        }
        let life = if self.tells_lives { Life::started(&info) } else { Life::by_a_document(&source).await? };
        let properties = Properties::read(&source, &info).await?;
        life.check(&source).await?;
        let state = self.prepare(name, (&source, &target), properties, &life).await?;
        if self.dry_run {
            return Ok(Outcome { revisions: database::changes_in(&info), ..Outcome::default() });
        }
        let target_life = Life::started(&target.get("").parse().await?);
        let mut outcome = Outcome {
            revisions: self.replicate(&source, (&target, &target_life), state, bar).await?,
            ..Outcome::default()
        };
        if before.is_none() {
            outcome.revisions += check(name, (&source, &life), &target, false).await?;
        }
        // Design documents come last, since their validation functions might refuse old documents.
        let new_designs = check(name, (&source, &life), &target, true).await?;
        let mut locals = Locals::of(&source).await?;
        life.check(&source).await?;
        while let Some(doc) = locals.next().await? {
            database::put_local(&target, &doc, true).await?;
        }
        if before.is_none() || new_designs > 0 {
            for id in design_documents(name, &target).await? {
                let broken =
                    target.build_views(&id, &target.find(&id).await?.unwrap_or_default()).await?.into_iter();
                outcome
                    .notes
                    .extend(broken.map(|view| format!("the view {view} of {id} answers with an error")));
            }
        }
        target_life.check(&target).await?;
        outcome.revisions += new_designs;
        self.seen().insert(name.clone(), mark);
        Ok(outcome)
    }

    fn state_id(&self) -> String {
        format!("{IMPORT_PREFIX}{}", self.pair)
    }

    async fn save(&self, target: &Endpoint, state: &State) -> Result {
        Ok(target.overwrite(&self.state_id(), &serde_json::to_vec(state)?).await?)
    }

    /// Creates the database if need be, and returns its state. A setting is carried over only when the
    /// source's has changed, so a later run does not undo what has been set in the cluster.
    async fn prepare(
        &self,
        name: &DbName,
        (source, target): (&Endpoint, &Endpoint),
        properties: Properties,
        life: &Life,
    ) -> Result<State> {
        let stored = match target.find(&self.state_id()).await {
            Err(fault) if fault.is_no_database() => None,
            stored => stored?,
        };
        let mut since = 0.into();
        match stored.and_then(|stored| serde_json::from_slice::<State>(&stored).ok()) {
            Some(last) if last.format > FORMAT => {
                return Err("a newer Sectional has begun to import it".into());
            }
            Some(last) => {
                last.life.check(source).await?;
                if self.dry_run || (last.properties == properties && last.life == *life) {
                    return Ok(last);
                }
                properties.apply(target, &last.properties).await?;
                since = last.since;
            }
            None => drop(properties.prepare(name, target, None, self.dry_run).await?),
        }
        let state = State { format: FORMAT, properties, since, life: life.clone() };
        if !self.dry_run {
            self.save(target, &state).await?;
        }
        Ok(state)
    }

    /// Copies all but the design documents, from where the last run got to. Returns how many revisions.
    async fn replicate(
        &self,
        source: &Endpoint,
        (target, target_life): (&Endpoint, &Life),
        mut state: State,
        bar: &ProgressBar,
    ) -> Result<u64> {
        let filter = Filter { design: Some(false), ..Filter::default() };
        let replication = Replication {
            tuning: Tuning { checkpoint_every: None, ..Tuning::default() },
            since: Some(state.since.clone()),
            source_life: state.life.clone(),
            ..Replication::internal(source.clone(), target.clone(), self.pair.clone(), filter)
        };
        let (progress, mut shown, mut saved_at) = (&replication.progress, 0, Instant::now());
        let mut running = std::pin::pin!(replication.run());
        loop {
            let ended =
                tokio::time::timeout(Duration::from_millis(200), &mut running).await.ok().transpose()?;
            let written = progress.docs_written.load(Ordering::Relaxed);
            bar.inc(written - std::mem::replace(&mut shown, written));
            let reached = progress.through_seq.lock().clone();
            let is_news = !reached.is_null() && reached != state.since;
            let is_whole = progress.doc_write_failures.load(Ordering::Relaxed) == 0;
            if is_news && is_whole && (ended.is_some() || saved_at.elapsed() >= SAVE_EVERY) {
                (state.since, saved_at) = (reached, Instant::now());
                target_life.check(target).await?;
                self.save(target, &state).await?;
            }
            if let Some(session) = ended {
                return database::check_none_refused(&session.rejected).map(|()| written);
            }
        }
    }
}

/// The ids of a database's live design documents.
async fn design_documents(name: &DbName, db: &Endpoint) -> Result<Vec<String>> {
    let (mut rows, mut ids) = (
        db.listing("/_all_docs?endkey=%22_design0%22&include_docs=true", Some("_design/")).await?,
        Vec::new(),
    );
    while rows.advance().await? {
        if !database::is_nodes_own(name, json::field(rows.row(), "doc").unwrap_or_default()) {
            ids.extend(json::text_field(rows.row(), "id").map(String::from));
        }
    }
    Ok(ids)
}

/// Checks, trusting no checkpoint, that the target has each leaf revision of the source's design documents
/// (with `design`) or of its other documents. Copies the missing revisions first, and returns how many.
async fn check(
    name: &DbName,
    (source, life): (&Endpoint, &Life),
    target: &Endpoint,
    design: bool,
) -> Result<u64> {
    let (mut pages, mut copied) =
        (Pages::of(source.clone(), Filter { design: Some(design), ..Filter::default() }).within(life), 0);
    let connections = Semaphore::new(4);
    while let Some(mut changes) = pages.next().await? {
        if design && name.is_system() {
            let theirs = design_documents(name, source).await?;
            changes.retain(|change| theirs.contains(&change.id));
        }
        let lacking = missing(source, target, &changes).await?;
        if lacking.is_empty() {
            continue;
        }
        database::check_none_refused(
            &Link::between(source, target, &connections).copy(&lacking).await?.rejected,
        )?;
        copied += lacking.len() as u64;
        for lost in missing(source, target, &changes).await? {
            // A revision that the source has compacted away is no loss: its successor is later in the feed.
            if source
                .get(&format!("{}?rev={}", sectional_core::uri::doc_path(&lost.id, None), lost.rev))
                .reply()
                .await?
                .status
                != 404
            {
                return Err(format!("the cluster lacks revision {} of {:?}", lost.rev, lost.id).into());
            }
        }
    }
    Ok(copied)
}
