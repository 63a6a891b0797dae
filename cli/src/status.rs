//! `sectional status`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hyper::Method;
use indicatif::{HumanBytes, HumanCount, HumanDuration, ProgressBar};
use sectional_cluster::jobs::Listing;
use sectional_cluster::status::{CopyStatus, DbStatus, Disk, NodeSummary, Status, Summary, Tasks, Trouble};
use sectional_core::{DbName, uri};
use serde::Deserialize;
use serde_json::json;

use crate::args::Remote;
use crate::inspect::printable;
use crate::remote::Edge;
use crate::{Result, say_json};

/// The most lines for nodes, and for each other section, so that the output fits one screen.
const MOST_NODES: usize = 12;
const MOST_OF_OTHERS: usize = 8;
const POLL: Duration = Duration::from_millis(250);
/// While more databases than this are behind or unseen, `--wait` asks for no comparison, which would
/// only hold up their syncs.
const MOST_TROUBLED: usize = 100;
/// While more syncs than this are queued, `--wait` asks for no comparison, unless the queue has not
/// shrunk for `STALLED_AFTER`.
const SHORT_BACKLOG: usize = 10;
const STALLED_AFTER: Duration = Duration::from_secs(3);

pub struct Wanted {
    pub db: Option<DbName>,
    pub all: bool,
    /// How long to wait until all is in sync. The command fails if the time runs out.
    pub wait: Option<Duration>,
    pub json: bool,
}

#[derive(Deserialize)]
struct Jobs {
    jobs: Vec<Listing>,
}

pub async fn run(remote: &Remote, wanted: Wanted) -> Result {
    let edge = Edge::of(remote)?;
    let is_in_sync = match &wanted.db {
        Some(db) => of_database(&edge, db, &wanted).await?,
        None => of_cluster(&edge, &wanted).await?,
    };
    match wanted.wait {
        Some(wait) if !is_in_sync && wait.is_zero() => Err("not all is in sync".into()),
        Some(wait) if !is_in_sync => Err(format!("not all is in sync after {} s", wait.as_secs()).into()),
        _ => Ok(()),
    }
}

async fn of_database(edge: &Edge, db: &DbName, wanted: &Wanted) -> Result<bool> {
    let deadline = Instant::now() + wanted.wait.unwrap_or_default();
    loop {
        let status: Status = edge.get(&format!("status?limit=1&start={}", uri::encode(db))).await?;
        let found = status.databases.first().filter(|found| found.name == *db);
        let found = found.ok_or_else(|| format!("there is no database {db}"))?;
        let mut copies = found.shards.iter().flat_map(|shard| &shard.copies);
        let is_in_sync = status.problems.is_empty() && copies.all(|copy| copy.state == "in_sync");
        if !is_in_sync && Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
        } else if wanted.json {
            return say_json(&status).map(|()| is_in_sync);
        } else {
            say!("{}.", if is_in_sync { "In sync" } else { "Not in sync" });
            status.problems.iter().for_each(|problem| say!("Problem: {}", printable(problem)));
            show_database(found);
            return Ok(is_in_sync);
        }
    }
}

/// The summary, as soon as the nodes show that all is in sync, or else when the time is up.
async fn until_in_sync(edge: &Edge, wait: Duration) -> Result<Summary> {
    let (began, spinner) = (Instant::now(), ProgressBar::new_spinner());
    let (mut shortest, mut shortened) = (usize::MAX, began);
    loop {
        let is_last = began.elapsed() >= wait;
        let mut seen = edge.try_call::<Summary>(Method::GET, "summary", None).await;
        let is_worth_comparing = |seen: &Summary| {
            if seen.backlog < shortest {
                (shortest, shortened) = (seen.backlog, Instant::now());
            }
            let is_syncing = seen.backlog > SHORT_BACKLOG && shortened.elapsed() < STALLED_AFTER;
            let are_up = seen.problems.is_empty() && seen.nodes.iter().all(|node| node.status.state == "up");
            let is_calm = !is_syncing && seen.troubled + seen.unseen <= MOST_TROUBLED;
            !seen.compared && are_up && (is_last || is_calm)
        };
        if seen.as_ref().is_ok_and(is_worth_comparing) {
            spinner.set_message("Comparing the copies");
            // A comparison made since this command began covers every earlier write, so it may be reused.
            let path = format!("summary?compare=true&max_age_ms={}", began.elapsed().as_millis());
            seen = edge.try_call(Method::GET, &path, None).await;
        }
        match seen {
            Ok(seen) if is_last || (seen.in_sync && seen.compared) => {
                spinner.finish_and_clear();
                return Ok(seen);
            }
            Ok(seen) => {
                spinner.set_message(format!("{} databases are not in sync", seen.troubled + seen.unseen))
            }
            // The sidecar may be starting.
            Err(fault) if fault.is_transient() && !is_last => spinner.set_message("No answer"),
            Err(fault) => return Err(edge.explain(fault)),
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn of_cluster(edge: &Edge, wanted: &Wanted) -> Result<bool> {
    let summary = match wanted.wait {
        Some(wait) => until_in_sync(edge, wait).await?,
        None => edge.get("summary").await?,
    };
    let mut is_in_sync = summary.in_sync && summary.compared;
    // The summary of a large catalogue covers only the databases in use.
    let counts_detail = wanted.all && summary.measured != summary.databases;
    let has_detail = wanted.all || (wanted.json && wanted.wait.is_none());
    if wanted.json {
        let mut printed = json!(detail(edge, has_detail).await?);
        if !has_detail {
            printed["healthy"] = is_in_sync.into();
        }
        is_in_sync &= !counts_detail || printed["healthy"] == true;
        if !summary.warnings.is_empty() {
            printed["healthy"] = false.into();
        }
        printed["summary"] = json!(summary);
        return say_json(&printed).map(|()| is_in_sync);
    }
    show(&summary, &edge.get::<Jobs>("jobs").await?.jobs, wanted.all);
    if has_detail || summary.strays > 0 {
        let full = detail(edge, has_detail).await?;
        is_in_sync &= !counts_detail || full.healthy;
        let strays =
            full.strays.iter().map(|stray| format!("{:<12} {}: {}", stray.node, stray.name, stray.reason));
        let title = "Copies that no record accounts for. They are never read or deleted";
        section(title, strays.collect(), if wanted.all { usize::MAX } else { MOST_OF_OTHERS });
        full.databases.iter().for_each(show_database);
    }
    Ok(is_in_sync)
}

/// The whole status, with every database or with none.
async fn detail(edge: &Edge, with_databases: bool) -> Result<Status> {
    let mut status: Status =
        edge.get(if with_databases { "status?limit=500" } else { "status?limit=0" }).await?;
    while let Some(last) = status.databases.last().map(|db| db.name.clone())
        && let Some(next) = status.all_databases.iter().find(|db| **db > last)
    {
        let page: Status = edge.get(&format!("status?limit=500&start={}", uri::encode(next))).await?;
        if page.databases.is_empty() {
            break;
        }
        status.healthy &= page.healthy;
        status.databases.extend(page.databases);
    }
    Ok(status)
}

fn section(title: &str, lines: Vec<String>, most: usize) {
    if !lines.is_empty() {
        say!("\n{title}");
    }
    lines.iter().take(most).for_each(|line| say!("  {}", printable(line.trim_end())));
    if lines.len() > most {
        say!("  and {} more, which --all lists", lines.len() - most);
    }
}

fn node_line(node: &NodeSummary) -> String {
    let (status, vitals, bytes) = (&node.status, &node.vitals, HumanBytes(node.bytes).to_string());
    let mut facts = Vec::new();
    match (&vitals.disk, &vitals.disk_problem) {
        (Some(Disk { mount, free, size }), _) => {
            facts.push(format!("{} of {} free on {mount}", HumanBytes(*free), HumanBytes(*size)))
        }
        (None, Some(problem)) => facts.push(format!("free disk unknown: {problem}")),
        (None, None) => {}
    }
    if let Some(Tasks { index_lag, compactions }) = &vitals.tasks {
        facts.push(format!("index lag {}", HumanCount(*index_lag)));
        facts.push(format!("{compactions} compactions, {} to reclaim", HumanBytes(node.garbage)));
    }
    facts.extend(status.problem.clone());
    format!(
        "{:<12} {:<7} {:>7} copies {bytes:>11}  {}  {}",
        status.name,
        status.state,
        node.copies,
        status.url,
        facts.join(", ")
    )
}

fn proxy_lines(summary: &Summary) -> Vec<String> {
    let mut lines = Vec::new();
    for proxy in &summary.hosts {
        let shares_host = summary.hosts.iter().filter(|other| other.host == proxy.host).count() > 1;
        let name = if shares_host { proxy.place() } else { proxy.host.clone() };
        let (state, role) =
            (if proxy.is_up { "up" } else { "lost" }, if proxy.is_owner { "runs the jobs" } else { "" });
        lines.push(format!("{name:<12} {state:<7} version {}  {role}", proxy.release));
    }
    lines
}

/// One line on what goes on beside the databases.
fn chores(summary: &Summary) -> String {
    let backup = match summary.backup_age {
        Some(age) => format!("{} ago", HumanDuration(Duration::from_secs(age))),
        None => "none".into(),
    };
    let counts = summary.replications.iter().flatten().filter(|(_, count)| **count > 0);
    let replications = match Vec::from_iter(counts.map(|(state, count)| format!("{count} {state}"))) {
        _ if summary.replications.is_none() => "not known".into(),
        counts if counts.is_empty() => "none".into(),
        counts => counts.join(", "),
    };
    let has_no_exporter =
        |node: &NodeSummary| node.vitals.disk.is_none() && node.vitals.disk_problem.is_none();
    let disks = if summary.nodes.iter().all(has_no_exporter) {
        " Free disk: set [sectional] exporter_port to see it."
    } else {
        ""
    };
    format!("Last backup: {backup}. Replications: {replications}.{disks}")
}

fn show(summary: &Summary, jobs: &[Listing], all: bool) {
    let most = |usual| if all { usize::MAX } else { usual };
    let verdict = if summary.healthy { "Healthy" } else { "Not healthy" };
    say!("{verdict}. Map version {}. Proxies: {}.", summary.map_version, summary.proxies);
    let (databases, documents) = (HumanCount(summary.databases as u64), HumanCount(summary.documents));
    let (measured, sizes) = (
        HumanCount(summary.measured as u64),
        format!("about {documents} documents, {} on the nodes", HumanBytes(summary.bytes)),
    );
    match summary.databases {
        all if all == summary.measured => say!("{databases} databases, {sizes}."),
        0 => say!("The databases are being counted. The {measured} in use have {sizes}."),
        _ => say!("{databases} databases at the last count. The {measured} in use have {sizes}."),
    }
    if summary.reads_from_memory > 0 {
        let all = summary.reads_from_memory + summary.reads_from_nodes;
        say!(
            "{}% of {} shared reads came from memory.",
            100 * summary.reads_from_memory / all,
            HumanCount(all)
        );
    }
    if summary.unseen > 0 {
        say!(
            "{} databases have yet to be compared, since the sidecar started or a node came back.",
            summary.unseen
        );
    }
    say!("{}", chores(summary));
    section("Problems", [&summary.problems[..], &summary.warnings].concat(), most(MOST_OF_OTHERS));

    let mut nodes = Vec::from_iter(&summary.nodes);
    nodes.sort_by_key(|node| node.status.state == "up");
    section("Nodes", nodes.into_iter().map(node_line).collect(), most(MOST_NODES));
    section("Proxies", proxy_lines(summary), most(MOST_OF_OTHERS));
    let members = summary
        .etcd
        .iter()
        .map(|member| format!("{}  {}", member.url, if member.problem.is_none() { "up" } else { "down" }));
    section("etcd", members.collect(), most(MOST_OF_OTHERS));

    let (failing, well): (Vec<_>, Vec<_>) = summary.workers.iter().partition(|worker| worker.error.is_some());
    let well = Vec::from_iter(well.iter().map(|worker| worker.name.as_str())).join(", ");
    let failing = failing
        .iter()
        .map(|worker| format!("{}: {}", worker.name, worker.error.as_deref().unwrap_or_default()));
    section("Workers", failing.chain((!well.is_empty()).then_some(well)).collect(), usize::MAX);

    let jobs = jobs.iter().filter(|job| !job.state.is_over()).map(|job| {
        let waiting = job.progress.waiting_for.as_deref().unwrap_or_default();
        format!(
            "{}  {}  {}/{}  {}  {waiting}",
            job.id, job.state, job.progress.copied, job.documents, job.title
        )
    });
    section("Jobs", jobs.collect(), most(MOST_OF_OTHERS));

    let title = "Documents that are set aside. `sectional aside DB` brings them in or drops them";
    section(title, summary.set_aside.iter().map(crate::aside::line).collect(), most(MOST_OF_OTHERS));

    let trouble = |Trouble { db, node, state, lag, problem, .. }: &Trouble| {
        let lag = lag.map_or(String::new(), |lag| format!(", lag {lag}"));
        let node = node.as_ref().map_or(String::new(), |node| format!("{node} "));
        format!("{db}: {node}({state}{lag})  {}", problem.as_deref().unwrap_or_default())
    };
    let title =
        format!("Databases that are not in sync: {}. `sectional status DB` has the detail", summary.troubled);
    let shown = Vec::from_iter(summary.troubles.iter().take(most(MOST_OF_OTHERS)));
    let named = BTreeSet::from_iter(shown.iter().map(|trouble| &trouble.db)).len();
    let mut lines = Vec::from_iter(shown.iter().copied().map(trouble));
    match summary.troubled.saturating_sub(named) {
        0 if shown.len() == summary.troubles.len() => {}
        0 => lines.push("and more of their copies".into()),
        more => lines.push(format!("and {more} more databases")),
    }
    section(&title, lines, usize::MAX);
}

fn show_database(db: &DbStatus) {
    say!("\n{}", db.name);
    for shard in &db.shards {
        let most = |figure: fn(&CopyStatus) -> Option<u64>| {
            shard.copies.iter().filter_map(figure).max().unwrap_or(0)
        };
        let copy = |copy: &CopyStatus| {
            format!(
                "{} ({}, lag {})",
                copy.node,
                copy.state.replace('_', " "),
                copy.lag.map_or("?".into(), |lag| lag.to_string())
            )
        };
        let (docs, bytes) = (most(|copy| copy.docs), HumanBytes(most(|copy| copy.bytes)).to_string());
        say!(
            "  {}  {docs:>9} docs  {bytes:>10}  {}",
            shard.range,
            shard.copies.iter().map(copy).collect::<Vec<_>>().join("  ")
        );
    }
    let copies = db.shards.iter().flat_map(|shard| &shard.copies);
    let problems: BTreeMap<_, _> =
        copies.filter_map(|copy| Some((&copy.node, copy.problem.as_ref()?))).collect();
    problems.iter().for_each(|(node, problem)| say!("  {node}: {}", printable(problem)));
}
