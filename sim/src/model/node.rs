//! A model node: its routes, and who may use them.

use std::collections::BTreeMap;

use sectional_core::uri;
use serde_json::{Value, json};

use super::database::{Answer, Database, Query, error};

/// All that outlives a restart of a node.
pub type Disk = BTreeMap<String, Database>;

/// Who sends a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum User {
    Admin,
    Anonymous,
}

#[derive(Debug, Clone, Default)]
pub struct Node {
    pub disk: Disk,
    /// Whether every write fails.
    pub is_full: bool,
    /// When it was started, and the documents that it has written since.
    boot: u64,
    writes: u64,
}

impl Node {
    /// `now` is any number that differs from one start to the next.
    pub fn restart(&mut self, now: u64) {
        (self.boot, self.writes) = (now, 0);
    }

    /// Answers a request for `target`, which is a path with its query.
    pub fn answer(&mut self, user: User, method: &str, target: &str, body: &[u8], now: u64) -> Answer {
        let (path, query) = uri::split(target.as_bytes());
        let query: Query =
            uri::query_pairs(query).flatten().map(|(name, value)| (name.into(), value.into())).collect();
        let parts: Vec<_> = uri::parts(path).filter_map(|part| uri::decode(part).ok()).collect();
        let parts: Vec<&str> = parts.iter().map(AsRef::as_ref).collect();
        let is_admin = user == User::Admin;
        let reads = method == "GET"
            || matches!(
                parts[..],
                [_, "_all_docs" | "_bulk_get" | "_revs_diff" | "_local_docs"] | ["_dbs_info"]
            );
        match (method, &parts[..]) {
            (_, []) => (200, json!({ "couchdb": "Welcome", "version": "3.3.1" })),
            (_, ["_session"]) if is_admin => {
                (200, json!({ "userCtx": { "name": "admin", "roles": ["_admin"] } }))
            }
            (_, ["_session"]) => (200, json!({ "userCtx": { "name": null, "roles": [] } })),
            ("PUT" | "DELETE", [_]) | (_, ["_all_dbs" | "_membership"] | ["_node", ..]) if !is_admin => {
                error(401, "unauthorized", "You are not a server admin.")
            }
            (_, ["_all_dbs"]) => {
                let start = query.get("startkey").and_then(|key| serde_json::from_str::<String>(key).ok());
                let limit = query.get("limit").and_then(|limit| limit.parse().ok()).unwrap_or(usize::MAX);
                (
                    200,
                    self.disk
                        .range(start.unwrap_or_default()..)
                        .take(limit)
                        .map(|(name, _)| name.as_str())
                        .collect(),
                )
            }
            (_, ["_dbs_info"]) => {
                let row = |key: &Value| match key.as_str().and_then(|name| self.disk.get_key_value(name)) {
                    Some((name, db)) => json!({ "key": key, "info": db.info(name).1 }),
                    None => json!({ "key": key, "error": "not_found" }),
                };
                let asked: Value = serde_json::from_slice(body).unwrap_or_default();
                (200, asked["keys"].as_array().into_iter().flatten().map(row).collect())
            }
            (_, ["_membership"]) => (200, json!({ "all_nodes": ["model"], "cluster_nodes": ["model"] })),
            (_, ["_node", _, "_nodes"]) => (200, json!({ "instance_start_time": self.boot.to_string() })),
            (_, ["_node", _, "_stats", ..]) => (200, json!({ "value": self.writes })),
            (_, ["_node", ..]) => (200, json!({})),
            ("PUT", [name]) if self.disk.contains_key(*name) => {
                error(412, "file_exists", "The database could not be created, the file already exists.")
            }
            _ if self.is_full && !reads && (method, parts.len()) != ("DELETE", 1) => {
                error(500, "enospc", "no space left on device")
            }
            ("PUT", [name]) => {
                self.disk.insert(name.to_string(), Database::new(now));
                (201, json!({ "ok": true }))
            }
            ("DELETE", [name]) if self.disk.remove(*name).is_some() => (200, json!({ "ok": true })),
            (_, [name, rest @ ..]) => {
                let Some(db) = self.disk.get_mut(*name) else {
                    return error(404, "not_found", "Database does not exist.");
                };
                let before = db.update_seq();
                let answer = in_database(
                    db,
                    name,
                    is_admin,
                    (method, rest),
                    &query,
                    serde_json::from_slice(body).unwrap_or_default(),
                );
                let counts =
                    !matches!(rest, [route] if db.settings.contains_key(*route) || *route == "_purge");
                self.writes += if counts { db.update_seq() - before } else { 0 };
                answer
            }
        }
    }
}

fn in_database(
    db: &mut Database,
    name: &str,
    is_admin: bool,
    route: (&str, &[&str]),
    query: &Query,
    body: Value,
) -> Answer {
    let members = &db.settings["_security"]["members"];
    let is_open = ["names", "roles"].iter().all(|list| members[list].as_array().is_none_or(Vec::is_empty));
    match route {
        _ if !is_admin && !is_open => error(401, "unauthorized", "You are not authorized to access this db."),
        (_, []) => db.info(name),
        ("GET", [setting]) if db.settings.contains_key(*setting) => (200, db.settings[*setting].clone()),
        (_, [setting]) if !is_admin && (db.settings.contains_key(*setting) || *setting == "_purge") => {
            error(401, "unauthorized", "You are not a db or server admin.")
        }
        (_, [setting]) if db.settings.contains_key(*setting) => db.set(setting, body),
        (_, ["_bulk_docs"]) => db.bulk_docs(&body),
        (_, ["_bulk_get"]) => db.bulk_get(&body, query),
        (_, ["_revs_diff"]) => db.revs_diff(&body),
        (_, ["_purge"]) => db.purge(&body),
        (_, ["_changes"]) => db.changes(query),
        (_, ["_all_docs"]) => db.all_docs(query, &body),
        (_, ["_local_docs"]) => db.local_docs(&body),
        ("GET", id) => db.get(&id.join("/"), query),
        ("PUT", id) if query.contains_key("new_edits") => db.store(&id.join("/"), &body),
        ("PUT", [id, name]) if !id.starts_with('_') => db.attach(id, name, query, &body),
        ("PUT", id) => db.edit(&id.join("/"), &body),
        ("DELETE", id) => db.delete(&id.join("/"), query),
        _ => error(405, "method_not_allowed", "The model has no such route."),
    }
}
