//! The commands that change layouts: show the plan, ask, and follow the job.

use std::io::{BufRead, IsTerminal};
use std::time::{Duration, Instant};

use hyper::Method;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use sectional_cluster::jobs::plan::{Goal, Order, Plan};
use sectional_cluster::jobs::{Limits, Listing, State};
use sectional_cluster::node_config::Aligned;
use sectional_core::{Node, NodeId, Shard, uri};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::args::{JobArgs, JobsCommand, Remote};
use crate::inspect::printable;
use crate::maps::listed;
use crate::remote::Edge;
use crate::{Result, say_json};

/// How long `follow` keeps asking a sidecar that does not answer. Giving up does not stop the job.
const OUTAGE: Duration = Duration::from_secs(60);

/// The most changes of a plan that are printed.
const MOST_CHANGES: usize = 40;

#[derive(Deserialize)]
struct Submitted {
    id: Option<String>,
    plan: Plan,
}

pub fn progress_bar(length: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(
        "{wide_bar} {human_pos}/{human_len} documents, {per_sec}, {eta} left {msg}",
    )?;
    Ok(ProgressBar::new(length).with_style(style))
}

fn show(plan: &Plan) {
    let shards = |shards: &[Shard]| {
        shards
            .iter()
            .map(|shard| format!("{} [{}]", shard.range, listed(&shard.copies)))
            .collect::<Vec<_>>()
            .join(" + ")
    };
    say!("Plan: {}", plan.title);
    for change in plan.changes.iter().take(MOST_CHANGES) {
        say!(
            "  {}: {} -> {}  ({} documents, {})",
            change.db,
            shards(&change.from),
            shards(&change.to),
            change.documents,
            HumanBytes(change.bytes)
        );
    }
    if plan.changes.len() > MOST_CHANGES {
        say!("  and {} more, which --json lists", plan.changes.len() - MOST_CHANGES);
    }
    if plan.goal.default.is_some() {
        say!("  New databases get the new default layout.");
    }
    if plan.goal.groups.is_some() {
        say!("  The placement groups are moved, a batch of databases at a time.");
    }
    plan.goal.remove.iter().for_each(|node| say!("  {node} is removed from the map."));
    let (documents, bytes) =
        plan.changes.iter().fold((0, 0), |sum, change| (sum.0 + change.documents, sum.1 + change.bytes));
    say!("To copy: about {documents} documents, {}.", HumanBytes(bytes));
}

fn confirm() -> Result {
    if std::io::stdin().is_terminal() {
        eprint!("Go ahead? [y/N] ");
    }
    let mut answer = String::new();
    std::io::stdin().lock().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err("not confirmed, so nothing was changed; answer y, or pass --yes".into()),
    }
}

pub async fn order(order: Order, args: JobArgs) -> Result {
    let edge = Edge::of(&args.remote)?;
    let limits = Limits {
        seeded: args.seeded,
        rate: args.rate,
        concurrency: args.concurrency,
        max_hold_ms: args.max_hold,
    };
    let submit = |dry_run: bool| {
        edge.call::<Submitted>(
            Method::POST,
            "jobs",
            Some(json!({ "order": order, "limits": limits, "dry_run": dry_run })),
        )
    };
    let Submitted { mut id, plan } = submit(args.dry_run || !args.yes).await?;
    let note = |text: String| if args.json { eprintln!("{text}") } else { say!("{text}") };
    if args.json {
        say_json(&json!({ "id": id, "plan": plan }))?
    } else {
        show(&plan)
    }
    if !args.dry_run && !args.yes && plan.goal != Goal::default() {
        confirm()?;
        id = submit(false).await?.id;
    }
    match id {
        Some(id) if args.detach => note(format!("Started job {id}.")),
        Some(id) => {
            note(format!("Started job {id}. It goes on if this command is stopped."));
            note(done(&follow(&edge, &id).await?));
        }
        None if plan.goal == Goal::default() => note("There is nothing to do.".into()),
        None => {}
    }
    Ok(())
}

fn done(job: &Listing) -> String {
    format!("Done. Writes were held for at most {} ms.", job.progress.longest_hold_ms)
}

/// Returns the job when it is done, and fails if it ends otherwise.
async fn follow(edge: &Edge, id: &str) -> Result<Listing> {
    let (bar, mut heard) = (progress_bar(0)?, Instant::now());
    loop {
        match edge.try_call::<Listing>(Method::GET, &format!("jobs/{}", uri::encode(id)), None).await {
            Ok(job) if job.state == State::Done => {
                bar.finish_and_clear();
                return Ok(job);
            }
            Ok(job) if job.state.is_over() => {
                bar.abandon();
                return Err(
                    format!("job {id} {}. {}", job.state, printable(&job.error.unwrap_or_default())).into()
                );
            }
            Ok(job) => {
                heard = Instant::now();
                bar.set_length(job.documents);
                bar.set_position(job.progress.copied);
                let stage = job.step.map(|step| format!("{}: {:?}", step.db, step.stage).to_lowercase());
                bar.set_message(printable(&job.progress.waiting_for.or(stage).unwrap_or_default()));
            }
            Err(fault) if fault.is_transient() && heard.elapsed() < OUTAGE => bar.set_message("no answer"),
            Err(fault) => return Err(edge.explain(fault)),
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

pub async fn manage(remote: &Remote, command: Option<JobsCommand>, json: bool) -> Result {
    let edge = Edge::of(remote)?;
    match command.unwrap_or(JobsCommand::List) {
        JobsCommand::List if json => say_json(&edge.get::<Value>("jobs").await?)?,
        JobsCommand::List => {
            for job in Vec::<Listing>::deserialize(&edge.get::<Value>("jobs").await?["jobs"])? {
                let trouble = printable(&job.error.or(job.progress.waiting_for).unwrap_or_default());
                say!(
                    "{}  {:<9}  {}/{}  {}  {trouble}",
                    job.id,
                    job.state,
                    job.progress.copied,
                    job.documents,
                    job.title
                );
            }
        }
        JobsCommand::Follow { id } if json => say_json(&follow(&edge, &id).await?)?,
        JobsCommand::Follow { id } => say!("{}", done(&follow(&edge, &id).await?)),
        JobsCommand::Cancel { id } => {
            edge.call::<Value>(Method::DELETE, &format!("jobs/{}", uri::encode(&id)), None).await?;
            say!("Job {id} ends as soon as it has tidied up.");
        }
    }
    Ok(())
}

pub async fn add_node(remote: &Remote, name: &NodeId, url: &str, zone: Option<String>) -> Result {
    let node = Node { url: url.parse()?, zone };
    let path = format!("nodes/{}", uri::encode(name));
    let Aligned { brought, differing } =
        Edge::of(remote)?.call(Method::PUT, &path, Some(json!(node))).await?;
    if !brought.is_empty() {
        say!("Gave it the cluster's {}.", printable(&brought.join(", ")));
    }
    if !differing.is_empty() {
        say!("It differs from other nodes in {}. Make them alike.", printable(&differing.join(", ")));
    }
    say!("Added {name}. Give it copies with `sectional rebalance`.");
    Ok(())
}
