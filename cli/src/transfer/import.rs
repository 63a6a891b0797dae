//! `sectional import`: rounds over all databases of another server.

mod breakage;
mod copying;
mod identity;
mod purges;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use sectional_cluster::Fault;
use sectional_cluster::client::{Endpoint, Http, shown_url};
use sectional_cluster::replicator::{Life, digest};
use sectional_core::DbName;
use serde_json::{Value, json};

use self::breakage::Differences;
use self::copying::Source;
use super::destination::Destination;
use super::report::{self, AT_ONCE, Outcome, Report};
use super::{IMPORT_PREFIX, database};
use crate::Result;
use crate::args::Import;
use crate::inspect::printable;
use crate::remote::{Edge, uuid_in};

const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
/// The most rounds after a stop, to find one in which nothing fails or changes.
const LAST_ROUNDS: usize = 4;
const DELETED: &str = "it was deleted on the old server, and is still in the cluster";

struct Importer {
    source: Source,
    /// For each database that has been imported, its `Copying::mark` from just before, or `null` if that was in an earlier
    /// run. A round skips a database whose mark is the same.
    seen: Mutex<BTreeMap<DbName, Value>>,
}

/// Whether the server with this reply to `GET /` is CouchDB of this release or a later one.
fn is_couchdb_from(welcome: &Value, release: [u32; 2]) -> bool {
    let version =
        welcome["version"].as_str().unwrap_or_default().split('.').map_while(|part| part.parse::<u32>().ok());
    welcome.get("express-pouchdb").is_none() && version.ge(release)
}

/// Whether the server's `instance_start_time` tells the lives of a database apart.
fn tells_lives(welcome: &Value) -> bool {
    welcome.get("sectional").is_some() || is_couchdb_from(welcome, [3, 3])
}

pub async fn import(args: Import) -> Result {
    let (edge, tls) = (Edge::of(&args.transfer.remote)?, args.transfer.remote.tls.options());
    let root = Endpoint::from_url(Http::new(&tls, None)?, &args.source, Default::default())?;
    let (cluster, dry_run) = (Destination::at(edge).await?, args.transfer.dry_run);

    let theirs: Value =
        root.get("/").parse().await.map_err(|fault| format!("{}: {fault}", shown_url(&root.url())))?;
    if theirs.get("couchdb").is_none() && theirs.get("version").is_none() {
        return Err(format!("{} is not the root of a CouchDB server", shown_url(&root.url())).into());
    }
    if uuid_in(&theirs) == cluster.uuid {
        return Err("that is this cluster itself".into());
    }
    let identity = identity::kept(&cluster, &theirs).await?.map_or_else(OnceLock::new, OnceLock::from);
    let state_id = format!("{IMPORT_PREFIX}{}", digest(&json!([root.url(), cluster.uuid]).to_string()));
    let source = Source {
        root,
        cluster,
        state_id,
        dry_run,
        tells_lives: tells_lives(&theirs),
        identity,
        states: Mutex::default(),
    };
    let importer = Importer { source, seen: Mutex::default() };
    let Source { root, cluster, identity, .. } = &importer.source;

    let mut stop = std::pin::pin!(crate::stop_signal()?);
    let first = async {
        let dbs = importer.names().await?;
        let takes_identity = args.keep_identity && identity.get().is_none();
        let others = importer.recall(&dbs, takes_identity).await?;
        if takes_identity {
            let _ = identity.set(identity::take(cluster, &theirs, &others, dry_run).await?);
        }
        let mut differences = Differences::between(root, cluster).await;
        let brings_settings = args.settings && !dry_run;
        if brings_settings {
            differences.bring_early(cluster).await;
        }
        let (mut report, _) = importer.round(&dbs).await?;
        if brings_settings && report.failures() == 0 {
            differences.bring_late(cluster).await;
        }
        report.notes = differences.notes();
        Result::Ok(report)
    };
    let report = tokio::select! {
        report = first => report?,
        () = &mut stop => return Err("stopped before the end; the next run goes on from there".into()),
    };
    report.finish(&args.transfer, "Imported and checked")?;
    if args.follow {
        eprintln!("Following the changes. Stop this when no client writes to the old server.");
        tokio::select! {
            () = importer.follow() => {}
            () = stop => {}
        }
    } else if dry_run || identity.get().is_none() {
        return Ok(());
    }
    let stopped_again = crate::stop_signal()?;
    tokio::select! {
        outcome = importer.finish() => outcome,
        () = stopped_again => Err("stopped before the last changes were brought over".into()),
    }
}

impl Importer {
    fn seen(&self) -> std::sync::MutexGuard<'_, BTreeMap<DbName, Value>> {
        self.seen.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    async fn names(&self) -> Result<Vec<DbName>> {
        let root = &self.source.root;
        let listed = database::names(root).await;
        Ok(listed
            .map_err(|fault| format!("{} does not list its databases: {fault}", shown_url(&root.url())))?)
    }

    /// Notes the databases that an earlier run has imported and the source no longer has. Returns the cluster's own:
    /// those that are not imported, nor empty and waiting to be. Those with a name of the source's count only with `all`.
    async fn recall(&self, theirs: &[DbName], all: bool) -> Result<Vec<DbName>> {
        let Source { cluster, state_id, .. } = &self.source;
        let is_theirs = |name: &DbName| theirs.binary_search(name).is_ok();
        let mut ours = database::names(&cluster.edge.0).await.map_err(|fault| cluster.edge.explain(fault))?;
        ours.retain(|name| !name.is_system() && (all || !is_theirs(name)));
        let is_own = async |name: &DbName| {
            let db = cluster.database(name);
            if db.find(state_id).await?.is_some() {
                self.seen().insert(name.clone(), Value::Null);
                return Ok(false);
            }
            Ok::<_, Fault>(!is_theirs(name) || database::changes_in(&db.get("").parse().await?) > 0)
        };
        let judged = stream::iter(&ours).map(async |name| match is_own(name).await {
            Err(fault) if fault.is_no_database() => Ok(None),
            judged => judged.map(|is_own| is_own.then(|| name.clone())),
        });
        let own: Vec<Option<DbName>> = judged.buffered(AT_ONCE).try_collect().await?;
        Ok(own.into_iter().flatten().collect())
    }

    /// Brings in what has changed, and says whether anything had.
    async fn round(&self, dbs: &[DbName]) -> Result<(Report, bool)> {
        let before = self.seen().clone();
        let work = async |name: &DbName, bar: &ProgressBar| {
            let copying = match self.source.open(name).await {
                Err(fault) if fault.is_no_database() => return Ok(Outcome::default()),
                copying => copying?,
            };
            let (mark, last) = (copying.mark(), before.get(name).filter(|mark| !mark.is_null()));
            if last == Some(&mark) {
                return Ok(Outcome::default());
            }
            match copying.run(last.is_none(), bar).await {
                Err(error) if error.downcast_ref::<Fault>().is_some_and(Life::has_ended) => {
                    Err(format!("{error} To import it anew, delete it in the cluster.").into())
                }
                outcome => outcome.inspect(|_| _ = self.seen().insert(name.clone(), mark)),
            }
        };
        let mut report = Report::of(dbs, work).await?;
        self.source.keep(dbs);
        let mut seen = self.seen();
        for (gone, _) in seen.extract_if(.., |name, _| dbs.binary_search(name).is_err()) {
            report.databases.insert(gone, Outcome { notes: vec![DELETED.into()], ..Outcome::default() });
        }
        Ok((report, *seen != before))
    }

    /// One more round, whose notes are printed at once.
    async fn next_round(&self) -> Result<(Report, bool)> {
        let (report, had_changes) = self.round(&self.names().await?).await?;
        report.database_notes().for_each(|note| report::log(&note));
        Ok((report, had_changes))
    }

    async fn follow(&self) {
        let (mut reported, mut revisions, mut logged_at) = (BTreeSet::new(), 0, None::<Instant>);
        loop {
            tokio::time::sleep(BETWEEN_ROUNDS).await;
            let errors = match self.next_round().await {
                Ok((report, _)) => {
                    revisions += report.revisions();
                    report.errors().collect()
                }
                Err(error) => BTreeSet::from([error.to_string()]),
            };
            errors.difference(&reported).for_each(|error| report::log(error));
            reported = errors;
            if revisions > 0 && logged_at.is_none_or(|at| at.elapsed() >= report::LOG_EVERY) {
                report::log(&format!("{} more revisions were brought in.", std::mem::take(&mut revisions)));
                logged_at = Some(Instant::now());
            }
        }
    }

    /// Brings over all that was written before the stop. A device that keeps its checkpoints never sends again what the old
    /// server has taken, so with the identity it takes a round in which nothing has changed there.
    async fn finish(&self) -> Result {
        let mut trouble = String::new();
        for _ in 0..LAST_ROUNDS {
            let (report, had_changes) = self.next_round().await?;
            trouble = match report.errors().next() {
                Some(error) => printable(&error),
                None if had_changes && self.source.identity.get().is_some() => {
                    "clients still write to the old server, so the cluster may lack their last changes; \
                     run this again when they have stopped, or with --follow"
                        .into()
                }
                None => {
                    report::log("The last round was whole.");
                    return Ok(());
                }
            };
            tokio::time::sleep(BETWEEN_ROUNDS).await;
        }
        Err(trouble.into())
    }
}
