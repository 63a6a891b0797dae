//! `sectional doctor` and `sectional verify`.

use std::collections::BTreeMap;

use hyper::Method;
use indicatif::ProgressBar;
use sectional_cluster::doctor::Finding;
use sectional_cluster::verify::Report;
use sectional_core::DbName;
use serde_json::json;

use crate::args::Remote;
use crate::remote::Edge;
use crate::{Result, say_json};

/// Escapes control characters, so that text from documents and nodes is safe to show in a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|char| if char.is_control() { char.escape_default().collect() } else { char.to_string() })
        .collect()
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
            let nodes = if nodes.is_empty() { "This proxy" } else { &nodes };
            say!("{nodes}: {}\n  {}", printable(problem), printable(remedy));
        }
    }
    match findings.len() {
        0 => Ok(()),
        1 => Err("1 thing is wrong".into()),
        count => Err(format!("{count} things are wrong").into()),
    }
}

fn show_report(db: &DbName, report: &Report) {
    say!(
        "{db}: {} documents, {} differences, {} repaired",
        report.documents,
        report.differences,
        report.repaired
    );
    for finding in &report.findings {
        let id = finding.id.as_ref().map_or(String::new(), |id| format!(" {id:?}"));
        let outcome = if finding.repaired { " (repaired)" } else { "" };
        say!("  {} on {}:{id} {}{outcome}", finding.range, finding.node, printable(&finding.problem));
    }
    if let more @ 1.. = report.differences.saturating_sub(report.findings.len() as u64) {
        say!("  and {more} more");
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
    let (mut reports, bar) = (BTreeMap::new(), ProgressBar::new(dbs.len() as u64));
    for db in bar.wrap_iter(dbs.into_iter()) {
        bar.tick();
        let report: Report =
            edge.call(Method::POST, "verify", Some(json!({ "db": db, "repair": repair }))).await?;
        if !json {
            bar.suspend(|| show_report(&db, &report));
        }
        reports.insert(db, report);
    }
    bar.finish_and_clear();
    if json {
        say_json(&reports)?;
    }
    match reports.values().map(|report| report.differences - report.repaired).sum::<u64>() {
        0 => Ok(()),
        left => Err(format!("{left} differences remain").into()),
    }
}
