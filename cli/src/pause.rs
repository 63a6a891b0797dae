//! `sectional node pause` and `sectional node resume`.

use std::time::{Duration, Instant};

use hyper::Method;
use indicatif::ProgressBar;
use sectional_cluster::status::{NodeSummary, Summary};
use sectional_core::{NodeId, uri};
use serde_json::{Value, json};

use crate::args::Remote;
use crate::inspect::printable;
use crate::remote::Edge;
use crate::{Result, say_json};

pub async fn pause(remote: &Remote, name: &NodeId, dry_run: bool, json: bool) -> Result {
    let path = format!("nodes/{}/pause", uri::encode(name));
    Edge::of(remote)?.call::<Value>(Method::POST, &path, Some(json!({ "dry_run": dry_run }))).await?;
    match (json, dry_run) {
        (true, _) => say_json(&json!({ "ok": true, "node": name, "dry_run": dry_run }))?,
        (false, true) => say!("{name} can be paused."),
        (false, false) => {
            say!("{name} is paused, and can be stopped. Afterwards run `sectional node resume {name}`.")
        }
    }
    Ok(())
}

/// How long `resume` waits before it fails on a problem that only an operator can mend. The report of
/// the problem may date from before the node's restart.
const PROBLEM_GRACE: Duration = Duration::from_secs(10);

/// The node, and any problem of the cluster that names it.
async fn node_of(edge: &Edge, name: &NodeId) -> Result<(NodeSummary, Option<String>)> {
    let Summary { nodes, problems, .. } = edge.get("summary").await?;
    let node = nodes.into_iter().find(|node| node.status.name == *name);
    let problem = problems.into_iter().find(|problem| problem.starts_with(&format!("Node {name}: ")));
    Ok((node.ok_or_else(|| format!("there is no node {name}"))?, problem))
}

pub async fn resume(remote: &Remote, name: &NodeId, wait: u32, dry_run: bool, json: bool) -> Result {
    let (edge, began, spinner) = (Edge::of(remote)?, Instant::now(), ProgressBar::new_spinner());
    if !dry_run {
        edge.call::<Value>(Method::POST, &format!("nodes/{}/resume", uri::encode(name)), Some(json!({})))
            .await?;
    }
    let (mut node, mut obstacle) = node_of(&edge, name).await?;
    while !dry_run && (node.status.state != "up" || node.behind > 0) {
        let problem = printable(obstacle.as_deref().or(node.status.problem.as_deref()).unwrap_or_default());
        let state = format!(
            "{name} is {}, and {} databases have yet to catch up. {problem}",
            node.status.state, node.behind
        );
        let waited = began.elapsed();
        if waited >= Duration::from_secs(wait.into()) || (obstacle.is_some() && waited >= PROBLEM_GRACE) {
            spinner.finish_and_clear();
            return Err(format!(
                "the pause has ended, but after {} s {}",
                waited.as_secs(),
                state.trim_end()
            )
            .into());
        }
        spinner.set_message(state);
        tokio::time::sleep(Duration::from_millis(250)).await;
        (node, obstacle) = node_of(&edge, name).await?;
    }
    spinner.finish_and_clear();
    match (json, dry_run) {
        (true, _) => say_json(&node)?,
        (false, true) => say!("{name} is {}.", node.status.state),
        (false, false) => say!("{name} is in use, and has caught up."),
    }
    Ok(())
}
