//! `sectional replicate`: the replicator, run in this process with a progress bar.

use std::sync::atomic::Ordering;
use std::time::Duration;

use sectional_cluster::Fault;
use sectional_cluster::replicator::compare::missing;
use sectional_cluster::replicator::{Replication, Request};
use serde_json::{Value, json};

use crate::args::Replicate;
use crate::inspect::printable;
use crate::remote::Edge;
use crate::{Result, say_json};

fn request(args: &Replicate) -> Result<Request> {
    let parsed = |name: &str, text: Option<&String>| {
        text.map(|text| serde_json::from_str::<Value>(text))
            .transpose()
            .map_err(|error| format!("{name} is not JSON: {error}"))
    };
    let end = |text: &String| {
        Ok::<_, String>(
            parsed("an end", Some(text).filter(|text| text.starts_with('{')))?.unwrap_or(json!(text)),
        )
    };
    let mut body = json!({
        "source": end(&args.source)?,
        "target": end(&args.target)?,
        "continuous": args.continuous,
        "create_target": args.create_target,
        "doc_ids": Some(&args.doc_ids).filter(|ids| !ids.is_empty()),
        "filter": args.filter,
        "query_params": parsed("--query-params", args.query_params.as_ref())?,
        "selector": parsed("--selector", args.selector.as_ref())?,
        "since_seq": args.since_seq,
        "hash_range": args.hash_range,
        "winning_revs_only": args.winning_revs_only,
        "worker_processes": args.workers,
        "worker_batch_size": args.batch_size,
        "http_connections": args.connections,
        "connection_timeout": args.timeout,
        "retries_per_request": args.retries,
        "checkpoint_interval": args.checkpoint_interval,
        "proxy": args.proxy,
    });
    body.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    Ok(Request::parse(body.to_string().as_bytes())?)
}

/// Counts the revisions that a replication would copy, because its target lacks them.
async fn count_lacking(replication: &Replication) -> std::result::Result<usize, Fault> {
    let Replication { source, target, filter, .. } = replication;
    let is_new = match target.get("").bytes().await {
        Err(fault) if fault.status() == Some(404) && replication.create_target.is_some() => true,
        found => found.map(|_| false)?,
    };
    let (mut since, mut lacking) = (replication.since.clone().unwrap_or(0.into()), 0);
    loop {
        let mut page = replication.page(&since, replication.tuning.batch, false).await?;
        page.changes.retain(|change| filter.admits(&change.id));
        lacking += match is_new {
            true => page.changes.iter().map(|change| change.changes.len()).sum(),
            false => missing(source, target, &page.changes).await?.len(),
        };
        if page.last {
            return Ok(lacking);
        }
        since = page.last_seq;
    }
}

pub async fn run(args: Replicate) -> Result {
    let edge = Edge::of(&args.remote)?;
    // The cluster's uuid goes into the replication's id, so with `--url` this command shares its
    // checkpoints with that cluster's `POST /_replicate`.
    let welcome: Value = if args.remote.url.is_some() {
        edge.0.get("/").parse().await.map_err(|fault| edge.explain(fault))?
    } else {
        Value::Null
    };
    let replication = request(&args)?.build(
        welcome["uuid"].as_str().unwrap_or_default(),
        &sectional_cluster::replicator::Reach { tls: args.remote.tls.options(), ..Default::default() },
        Some(&edge.0),
    )?;
    if args.dry_run {
        let lacking = count_lacking(&replication).await.map_err(|fault| printable(&fault.to_string()))?;
        if args.json {
            return say_json(&json!({ "ok": true, "dry_run": true, "missing_found": lacking }));
        }
        say!("The target lacks {lacking} revisions. Nothing was changed.");
        return Ok(());
    }
    let (progress, bar) = (&replication.progress, crate::jobs::progress_bar(0)?);
    let show = async {
        loop {
            let read = progress.changes_read.load(Ordering::Relaxed);
            bar.set_length(read + progress.changes_pending.load(Ordering::Relaxed));
            bar.set_position(read);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let ended = tokio::select! {
        session = replication.run() => Some(session),
        () = show => None,
        () = crate::stop_signal()? => None,
    };
    bar.finish_and_clear();
    let (written, refused) =
        (progress.docs_written.load(Ordering::Relaxed), progress.doc_write_failures.load(Ordering::Relaxed));
    if refused > 0 && !matches!(ended, Some(Ok(_))) {
        eprintln!(
            "The target refused {refused} revisions. A later run passes over those before its checkpoint."
        );
    }
    match ended.transpose().map_err(|fault| printable(&fault.to_string()))? {
        Some(session) => {
            if args.json {
                say_json(&session.report())?
            } else {
                say!("Wrote {written} revisions.")
            }
            session
                .rejected
                .iter()
                .for_each(|doc| eprintln!("Refused: {:?}: {}", doc.id, printable(&doc.reason)));
        }
        None if args.continuous => {
            eprintln!("Stopped after {written} revisions. The next run goes on from the last checkpoint.")
        }
        None => return Err("stopped before the end; the next run goes on from the last checkpoint".into()),
    }
    if refused == 0 { Ok(()) } else { Err(format!("the target refused {refused} revisions").into()) }
}
