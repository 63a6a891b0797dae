//! `sectional design deploy`: changing a design document so that no query waits for its indexes.
//!
//! A node names an index by what defines it, and not by its design document. So the indexes are built under another id,
//! and the document finds them ready.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use hyper::Method;
use indicatif::{ProgressBar, ProgressStyle};
use sectional_cluster::client::Endpoint;
use sectional_cluster::indexes::Building;
use sectional_core::DbName;
use serde_json::{Map, Value, json};

use crate::args::DesignCommand;
use crate::inspect::printable;
use crate::remote::Edge;
use crate::{Result, say_json};

/// The fields that define a design document's indexes.
const INDEXES: [&str; 3] = ["language", "options", "views"];
const POLL: Duration = Duration::from_millis(250);
const LOG_EVERY: Duration = Duration::from_secs(5);
/// How long the build may make no progress, or the sidecar not answer.
const STALLED_AFTER: Duration = Duration::from_secs(600);

type Design = Map<String, Value>;

fn read(path: &std::path::Path, name: Option<String>) -> Result<(String, Design)> {
    let bytes = std::fs::read(path)?;
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
    if is_damaged {
        return Err("it is not UTF-8; save it as that".into());
    }
    let mut design: Design =
        serde_json::from_str(&text).map_err(|error| format!("it is not a JSON object: {error}"))?;
    let named = name.map(|name| format!("_design/{}", name.strip_prefix("_design/").unwrap_or(&name)));
    let id = named.or_else(|| design.get("_id")?.as_str().map(String::from));
    design.retain(|field, _| !matches!(field.as_str(), "_id" | "_rev"));
    match id.filter(|id| id.strip_prefix("_design/").is_some_and(|name| !name.is_empty())) {
        Some(id) => Ok((id, design)),
        None => Err("it has no _id such as \"_design/reports\"; give it one, or pass --name".into()),
    }
}

/// A design document without its id, and its revision.
async fn stored(db: &Endpoint, id: &str) -> Result<Option<(Design, Value)>> {
    let Some(text) = db.find(id).await? else { return Ok(None) };
    let mut design: Design = serde_json::from_slice(&text)?;
    design.shift_remove("_id");
    Ok(design.shift_remove("_rev").map(|rev| (design, rev)))
}

/// Stores a design document over `rev`, and returns its new revision.
async fn store(db: &Endpoint, id: &str, design: &Design, rev: Option<&Value>) -> Result<Value> {
    let mut doc = design.clone();
    doc.extend(rev.map(|rev| ("_rev".into(), rev.clone())));
    match db.put(id, Value::Object(doc).to_string()).parse::<Value>().await {
        Ok(mut reply) => Ok(reply["rev"].take()),
        Err(fault) if fault.status() == Some(409) => {
            Err(format!("someone else has changed {id} meanwhile").into())
        }
        Err(fault) => Err(printable(&format!("{id} is refused: {fault}")).into()),
    }
}

/// Returns when every copy that is up has built the indexes.
async fn build(edge: &Edge, db: &DbName, id: &str, rev: &Value) -> Result<Building> {
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} changes indexed, {eta} left")?;
    let (bar, question) = (ProgressBar::new(0).with_style(style), json!({ "db": db, "id": id, "rev": rev }));
    let (mut moved_at, mut logged_at) = (Instant::now(), None::<Instant>);
    loop {
        match edge.try_call::<Building>(Method::POST, "indexes", Some(question.clone())).await {
            Ok(building) if building.unfinished == 0 || !building.broken.is_empty() => {
                bar.finish_and_clear();
                return Ok(building);
            }
            Ok(Building { indexed, changes, unfinished, .. }) => {
                if indexed > bar.position() {
                    moved_at = Instant::now();
                }
                bar.set_length(changes);
                bar.set_position(indexed);
                if !std::io::stderr().is_terminal() && logged_at.is_none_or(|at| at.elapsed() >= LOG_EVERY) {
                    eprintln!("{indexed} of {changes} changes are indexed. {unfinished} copies are at work.");
                    logged_at = Some(Instant::now());
                }
            }
            Err(fault) if fault.is_transient() && moved_at.elapsed() < STALLED_AFTER => {}
            Err(fault) => return Err(edge.explain(fault)),
        }
        if moved_at.elapsed() > STALLED_AFTER + POLL * 4 {
            return Err(
                "the indexes have not grown for ten minutes; see `sectional status`, and run this again"
                    .into(),
            );
        }
        tokio::time::sleep(POLL).await;
    }
}

pub async fn run(
    DesignCommand::Deploy { db: name, file, name: design_name, dry_run, json, remote }: DesignCommand,
) -> Result {
    let (id, design) = read(&file, design_name).map_err(|error| format!("{}: {error}", file.display()))?;
    let edge = Edge::of(&remote)?;
    edge.get::<Value>("jobs").await?;
    let (db, next) = (edge.0.database(&name), id.replacen("_design/", "_design/sectional-next-", 1));
    let before = stored(&db, &id).await.map_err(|error| format!("{name}: {error}"))?;
    let indexes_of = |design: &Design| {
        Design::from_iter(
            INDEXES.iter().filter_map(|field| Some((field.to_string(), design.get(*field)?.clone()))),
        )
    };
    let (indexes, old) = (indexes_of(&design), before.as_ref().map(|(old, _)| old));
    // A node tells indexes apart by the order of their options too.
    let (old_text, new_text) = (json!(old.map(indexes_of)).to_string(), json!(indexes).to_string());
    let has_new_indexes = design.contains_key("views") && old_text != new_text;
    let is_changed = has_new_indexes || old != Some(&design);
    let (mut rev, mut left_out) = (before.as_ref().map(|(_, rev)| rev.clone()), BTreeSet::new());
    if !dry_run {
        if has_new_indexes {
            let staged =
                store(&db, &next, &indexes, stored(&db, &next).await?.map(|(_, rev)| rev).as_ref()).await?;
            let built = build(&edge, &name, &next, &staged).await?;
            if let Some(view) = built.broken.first() {
                db.remove(&next).await?;
                return Err(printable(&format!(
                    "the view {view} answers with an error, so {id} is as it was"
                ))
                .into());
            }
            left_out = built.left_out;
        }
        let switched =
            if is_changed { store(&db, &id, &design, rev.as_ref()).await.map(Some) } else { Ok(rev) };
        // CouchDB 3.3 closes an index with the last document that it was asked for by, and loses its newest rows.
        if let (true, Ok(Some(rev))) = (has_new_indexes, &switched) {
            build(&edge, &name, &id, rev).await.map_err(|error| format!("{id} is deployed, but {error}"))?;
        }
        db.remove(&next).await?;
        rev = switched?;
    }
    if json {
        let report = json!({ "id": id, "rev": rev, "changed": is_changed, "new_indexes": has_new_indexes, "left_out": left_out, "dry_run": dry_run });
        return say_json(&report);
    }
    left_out.iter().for_each(|node| say!("{node} is down, and builds the indexes when it returns."));
    let outcome = match (is_changed, dry_run, has_new_indexes) {
        (false, ..) => "is as in the file already",
        (_, true, true) => "would get new indexes. Nothing was changed",
        (_, true, false) => "would change, and keep its indexes. Nothing was changed",
        (_, false, true) => "is deployed, and its indexes are built",
        (_, false, false) => "is deployed, and keeps its indexes",
    };
    say!("{} {outcome}.", printable(&id));
    Ok(())
}
