//! `sectional aside`: documents that a copy which was too far behind had, and the others lack.

use hyper::Method;
use sectional_cluster::status::{SetAside, Summary};
use sectional_core::DbName;
use serde_json::{Value, json};

use crate::args::Aside;
use crate::remote::Edge;
use crate::{Result, say_json};

pub fn line(SetAside { db, node, name, documents, .. }: &SetAside) -> String {
    format!("{db}: {documents} documents, in {name} on {node}")
}

async fn list(edge: &Edge, db: Option<&DbName>, json: bool) -> Result {
    let mut all = edge.get::<Summary>("summary").await?.set_aside;
    all.retain(|one| db.is_none_or(|db| *db == one.db));
    if json {
        return say_json(&all);
    }
    if all.is_empty() {
        say!("Nothing is set aside.");
    }
    all.iter().for_each(|one| say!("{}", line(one)));
    Ok(())
}

pub async fn run(Aside { db, restore, drop, dry_run, remote, json }: Aside) -> Result {
    let edge = Edge::of(&remote)?;
    let Some(db) = db.as_ref().filter(|_| (restore || drop) && !dry_run) else {
        return list(&edge, db.as_ref(), json).await;
    };
    let order = json!({ "db": db, "action": if restore { "restore" } else { "drop" } });
    let done: Value = edge.call(Method::POST, "aside", Some(order)).await?;
    match (json, restore) {
        (true, _) => say_json(&done)?,
        (false, true) => say!("{db}: {} documents are brought in.", done["documents"]),
        (false, false) => say!("{db}: {} documents are dropped.", done["documents"]),
    }
    Ok(())
}
