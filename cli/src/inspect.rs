//! `sectional status`, `sectional doctor` and `sectional verify`.

use std::collections::BTreeMap;

use hyper::Method;
use indicatif::HumanBytes;
use sectional_cluster::doctor::Finding;
use sectional_cluster::status::{CopyStatus, FullStatus, Status};
use sectional_cluster::verify::Report;
use sectional_core::{DbName, uri};
use serde_json::json;

use crate::args::Remote;
use crate::remote::Edge;
use crate::{Result, say_json};

/// Text from documents and nodes, made safe for a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|char| if char.is_control() { char.escape_default().collect() } else { char.to_string() })
        .collect()
}

pub async fn status(remote: &Remote, json: bool) -> Result {
    let edge = Edge::of(remote)?;
    let mut full: FullStatus = edge.get("status").await?;
    let status = &mut full.status;
    while let Some(last) = status.databases.last().map(|db| db.name.clone())
        && let Some(next) = status.all_databases.iter().find(|db| **db > last)
    {
        let page: Status = edge.get(&format!("status?start={}", uri::encode(next))).await?;
        if page.databases.is_empty() {
            break;
        }
        status.healthy &= page.healthy;
        status.databases.extend(page.databases);
    }
    if json {
        return say_json(&full);
    }
    let status = &full.status;
    say!(
        "{}. Map version {}. Proxies: {}.",
        if status.healthy { "Healthy" } else { "Not healthy" },
        status.map_version,
        status.proxies.len()
    );
    status.problems.iter().for_each(|problem| say!("Problem: {}", printable(problem)));
    say!("\nNodes");
    for node in &status.nodes {
        say!(
            "  {:<12} {:<7} {}  {}",
            node.name,
            node.state,
            node.url,
            printable(node.problem.as_deref().unwrap_or_default())
        );
    }
    if !full.strays.is_empty() {
        say!("\nCopies that no record accounts for. They are never read or deleted");
    }
    for stray in &full.strays {
        say!("  {:<12} {}: {}", stray.node, printable(&stray.name), stray.reason);
    }
    for db in &status.databases {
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
    Ok(())
}

pub async fn doctor(remote: &Remote, json: bool) -> Result {
    let report: BTreeMap<String, serde_json::Value> = Edge::of(remote)?.get("doctor").await?;
    let findings: Vec<Finding> = serde_json::from_value(report.get("findings").cloned().unwrap_or_default())?;
    if json {
        say_json(&report)?;
    } else if findings.is_empty() {
        say!("Nothing is wrong.");
    } else {
        for Finding { nodes, problem, remedy, .. } in &findings {
            let nodes = Vec::from_iter(nodes.iter().map(|node| node.as_str())).join(", ");
            say!("{nodes}: {}\n  {}", printable(problem), printable(remedy));
        }
    }
    match findings.len() {
        0 => Ok(()),
        1 => Err("1 thing is wrong".into()),
        count => Err(format!("{count} things are wrong").into()),
    }
}

pub async fn verify(remote: &Remote, db: Option<DbName>, repair: bool, json: bool) -> Result {
    let edge = Edge::of(remote)?;
    let mut dbs: Vec<DbName> = match db {
        Some(db) => vec![db],
        None => {
            let names = edge.0.all_databases().await.map_err(|fault| edge.explain(fault))?;
            names.iter().map(|name| DbName::new(name)).collect::<std::result::Result<_, _>>()?
        }
    };
    dbs.retain(|db| db.as_str() != DbName::NODE_LOG);
    let mut reports = BTreeMap::new();
    for db in dbs {
        let report: Report =
            edge.call(Method::POST, "verify", Some(json!({ "db": db, "repair": repair }))).await?;
        if !json {
            say!(
                "{db}: {} documents, {} differences, {} repaired",
                report.documents,
                report.differences,
                report.repaired
            );
            for finding in &report.findings {
                let id = finding.id.as_ref().map_or(String::new(), |id| format!(" {id:?}"));
                say!(
                    "  {} on {}:{id} {}{}",
                    finding.range,
                    finding.node,
                    printable(&finding.problem),
                    if finding.repaired { " (repaired)" } else { "" }
                );
            }
        }
        reports.insert(db, report);
    }
    if json {
        say_json(&reports)?;
    }
    match reports.values().map(|report| report.differences - report.repaired).sum::<u64>() {
        0 => Ok(()),
        left => Err(format!("{left} differences remain").into()),
    }
}
