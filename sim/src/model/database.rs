//! One database of a model node.

use std::collections::{BTreeMap, BTreeSet};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};

use super::tree::{Content, Rev, Tree, next_rev, parse_rev, show_rev};

/// A status and a body.
pub type Answer = (u16, Value);
pub type Query = BTreeMap<String, String>;

pub fn error(status: u16, error: &str, reason: &str) -> Answer {
    (status, json!({ "error": error, "reason": reason }))
}

fn conflict() -> Answer {
    error(409, "conflict", "Document update conflict.")
}

#[derive(Debug, Clone)]
pub struct Database {
    /// Each document, with the sequence number of its last change.
    docs: BTreeMap<String, (u64, Tree)>,
    locals: BTreeMap<String, Value>,
    pub settings: BTreeMap<String, Value>,
    update_seq: u64,
    created: u64,
}

fn content_of(doc: &Value) -> Content {
    let fields = doc
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| !name.starts_with('_') || *name == "_attachments");
    Content {
        deleted: doc["_deleted"] == true,
        fields: fields.map(|(name, value)| (name.clone(), value.clone())).collect(),
    }
}

/// The revisions that a document names, newest first.
fn path_of(doc: &Value) -> Vec<Rev> {
    match (doc["_revisions"]["start"].as_u64(), doc["_revisions"]["ids"].as_array()) {
        (Some(start), Some(ids)) => {
            (1..=start).rev().zip(ids).filter_map(|(at, id)| Some((at, id.as_str()?.into()))).collect()
        }
        _ => doc["_rev"].as_str().and_then(parse_rev).into_iter().collect(),
    }
}

fn revs_in(list: &Value) -> impl Iterator<Item = Rev> {
    list.as_array().into_iter().flatten().filter_map(|rev| parse_rev(rev.as_str()?))
}

impl Database {
    pub fn new(created: u64) -> Database {
        let admins = json!({ "roles": ["_admin"] });
        let security = json!({ "members": admins, "admins": admins });
        let settings =
            [("_security", security), ("_revs_limit", 1000.into()), ("_purged_infos_limit", 1000.into())];
        let settings = settings.map(|(name, value)| (name.to_string(), value)).into();
        Database { docs: BTreeMap::new(), locals: BTreeMap::new(), settings, update_seq: 0, created }
    }

    pub fn update_seq(&self) -> u64 {
        self.update_seq
    }

    /// A setting takes a sequence number, as a document does.
    pub fn set(&mut self, name: &str, value: Value) -> Answer {
        self.settings.insert(name.into(), value);
        self.update_seq += 1;
        (200, json!({ "ok": true }))
    }

    /// Each document's leaf revisions, the winner last.
    pub fn leaves(&self) -> impl Iterator<Item = (&String, Vec<String>)> {
        self.docs.iter().map(|(id, (_, tree))| (id, tree.leaves().iter().map(show_rev).collect()))
    }

    /// Whether it has a revision, or a descendant of it.
    pub fn has(&self, id: &str, rev: &str) -> bool {
        self.docs.get(id).zip(parse_rev(rev)).is_some_and(|((_, tree), rev)| tree.has(&rev))
    }

    /// A revision with its attachments, if it has more of it than its name.
    pub fn revision(&self, id: &str, rev: &str) -> Option<Value> {
        self.docs.get(id)?.1.document(id, &parse_rev(rev)?, &[("attachments".into(), "true".into())].into())
    }

    fn winners(&self) -> impl Iterator<Item = (&String, u64, &Tree, &Rev)> {
        self.docs.iter().filter_map(|(id, (seq, tree))| Some((id, *seq, tree, tree.leaves().last()?)))
    }

    pub fn info(&self, name: &str) -> Answer {
        let deleted = self.winners().filter(|(_, _, tree, rev)| tree.is_deleted(rev)).count();
        let info = json!({
            "instance_start_time": self.created.to_string(), "db_name": name, "update_seq": self.update_seq,
            "props": {}, "doc_del_count": deleted, "doc_count": self.docs.len() - deleted,
        });
        (200, info)
    }

    fn merge(&mut self, id: &str, path: &[Rev], content: Content) {
        let limit = self.settings["_revs_limit"].as_u64().unwrap_or(1000) as usize;
        let (seq, tree) = self.docs.entry(id.into()).or_default();
        if tree.merge(path, content, limit) {
            self.update_seq += 1;
            *seq = self.update_seq;
        }
    }

    /// An ordinary write, which must name a leaf.
    pub fn edit(&mut self, id: &str, doc: &Value) -> Answer {
        if id.starts_with("_local/") {
            return self.edit_local(id, doc);
        }
        let (named, content, empty) = (path_of(doc).into_iter().next(), content_of(doc), Tree::default());
        let tree = self.docs.get(id).map_or(&empty, |(_, tree)| tree);
        let is_gone = tree.leaves().last().is_some_and(|winner| tree.is_deleted(winner));
        let parent = match (named, tree.leaves().last()) {
            // A node that has found no validation function takes any parent for a document that it lacks.
            (named, None) => named,
            (None, Some(winner)) if is_gone && !content.deleted => Some(winner.clone()),
            (Some(named), _) if tree.leaves().contains(&named) && !is_gone => Some(named),
            _ => return conflict(),
        };
        let rev = next_rev(parent.as_ref(), &content);
        self.merge(id, &Vec::from_iter([rev.clone()].into_iter().chain(parent)), content);
        (201, json!({ "ok": true, "id": id, "rev": show_rev(&rev) }))
    }

    /// A write with `new_edits=false`.
    pub fn store(&mut self, id: &str, doc: &Value) -> Answer {
        self.merge(id, &path_of(doc), content_of(doc));
        (201, json!({ "ok": true, "id": id, "rev": doc["_rev"] }))
    }

    /// Gives a document its only attachment.
    pub fn attach(&mut self, id: &str, name: &str, query: &Query, content: &Value) -> Answer {
        let named = query.get("rev");
        let mut doc = match named.map(|rev| self.revision(id, rev)) {
            Some(None) => return conflict(),
            found => found.flatten().unwrap_or(json!({})),
        };
        let revpos = named.and_then(|rev| parse_rev(rev)).map_or(1, |parent| parent.0 + 1);
        let data = BASE64_STANDARD.encode(content.to_string());
        doc["_attachments"] =
            json!({ name: { "content_type": "application/json", "revpos": revpos, "data": data } });
        self.edit(id, &doc)
    }

    fn edit_local(&mut self, id: &str, doc: &Value) -> Answer {
        let content = content_of(doc);
        let count =
            doc["_rev"].as_str().and_then(|rev| rev.strip_prefix("0-")?.parse::<u64>().ok()).unwrap_or(0);
        let rev = format!("0-{}", if content.deleted { 0 } else { count + 1 });
        let mut stored =
            Map::from_iter([("_id".to_string(), id.into()), ("_rev".to_string(), rev.as_str().into())]);
        stored.extend(content.fields);
        match content.deleted {
            true => self.locals.remove(id),
            false => self.locals.insert(id.into(), stored.into()),
        };
        (201, json!({ "ok": true, "id": id, "rev": rev }))
    }

    pub fn delete(&mut self, id: &str, query: &Query) -> Answer {
        let found = self.get(id, &Query::new());
        if found.0 == 404 {
            return found;
        }
        match self.edit(id, &json!({ "_rev": query.get("rev"), "_deleted": true })) {
            (201, body) => (200, body),
            refused => refused,
        }
    }

    pub fn get(&self, id: &str, query: &Query) -> Answer {
        let missing = || error(404, "not_found", "missing");
        if id.starts_with("_local/") {
            return self.locals.get(id).map_or_else(missing, |doc| (200, doc.clone()));
        }
        let Some((_, tree)) = self.docs.get(id) else { return missing() };
        let show = |rev: &Rev| tree.document(id, rev, query);
        match (query.get("rev").and_then(|rev| parse_rev(rev)), tree.leaves().last()) {
            _ if query.contains_key("open_revs") => {
                (200, tree.leaves().iter().map(|rev| json!({ "ok": show(rev) })).collect())
            }
            (None, Some(winner)) if tree.is_deleted(winner) => error(404, "not_found", "deleted"),
            (named, winner) => {
                named.as_ref().or(winner).and_then(show).map_or_else(missing, |doc| (200, doc))
            }
        }
    }

    pub fn bulk_docs(&mut self, body: &Value) -> Answer {
        let mut rows = Vec::new();
        for doc in body["docs"].as_array().into_iter().flatten() {
            let id = doc["_id"].as_str().unwrap_or_default();
            if body["new_edits"] == false {
                self.merge(id, &path_of(doc), content_of(doc));
                continue;
            }
            rows.push(match self.edit(id, doc) {
                (201, row) => row,
                (_, refusal) => json!({ "id": id, "error": refusal["error"], "reason": refusal["reason"] }),
            });
        }
        (201, rows.into())
    }

    pub fn bulk_get(&self, body: &Value, query: &Query) -> Answer {
        let result = |wanted: &Value| {
            let id = wanted["id"].as_str().unwrap_or_default();
            let tree = self.docs.get(id).map(|(_, tree)| tree);
            let revs = match wanted["rev"].as_str() {
                Some(rev) => Vec::from_iter(parse_rev(rev)),
                None => tree.map(|tree| tree.leaves().to_vec()).unwrap_or_default(),
            };
            let found = revs.iter().filter_map(|rev| tree?.document(id, rev, query));
            let mut entries = Vec::from_iter(found.map(|doc| json!({ "ok": doc })));
            if entries.is_empty() {
                let rev = wanted["rev"].as_str().unwrap_or("undefined");
                entries.push(
                    json!({ "error": { "id": id, "rev": rev, "error": "not_found", "reason": "missing" } }),
                );
            }
            json!({ "id": id, "docs": entries })
        };
        (200, json!({ "results": Vec::from_iter(body["docs"].as_array().into_iter().flatten().map(result)) }))
    }

    pub fn revs_diff(&self, body: &Value) -> Answer {
        let mut diffs = Map::new();
        for (id, revs) in body.as_object().into_iter().flatten() {
            let missing = Vec::from_iter(revs_in(revs).filter(|rev| !self.has(id, &show_rev(rev))));
            let Some(newest) = missing.iter().map(|rev| rev.0).max() else { continue };
            let mut diff = json!({ "missing": Vec::from_iter(missing.iter().map(show_rev)) });
            let leaves = self.docs.get(id).into_iter().flat_map(|(_, tree)| tree.leaves());
            let older = BTreeSet::from_iter(leaves.filter(|leaf| leaf.0 < newest));
            if !older.is_empty() {
                diff["possible_ancestors"] = older.into_iter().map(show_rev).collect();
            }
            diffs.insert(id.clone(), diff);
        }
        (200, diffs.into())
    }

    pub fn purge(&mut self, body: &Value) -> Answer {
        let (mut purged, before) = (Map::new(), self.update_seq);
        for (id, revs) in body.as_object().into_iter().flatten() {
            let mut gone = Vec::new();
            if let Some((seq, tree)) = self.docs.get_mut(id) {
                gone.extend(revs_in(revs).filter(|rev| tree.purge(rev)).map(|rev| show_rev(&rev)));
                if !gone.is_empty() && !tree.leaves().is_empty() {
                    self.update_seq += tree.leaves().len() as u64;
                    *seq = self.update_seq;
                }
            }
            purged.insert(id.clone(), gone.into());
        }
        self.docs.retain(|_, (_, tree)| !tree.leaves().is_empty());
        self.update_seq += u64::from(!purged.is_empty() && self.update_seq == before);
        (201, json!({ "purge_seq": null, "purged": purged }))
    }

    pub fn changes(&self, query: &Query) -> Answer {
        let number = |name: &str| query.get(name).and_then(|text| text.parse::<u64>().ok());
        let mut later: Vec<_> =
            self.winners().filter(|(_, seq, ..)| *seq > number("since").unwrap_or(0)).collect();
        let end = later.iter().map(|(_, seq, ..)| *seq).max().or(number("since")).unwrap_or(0);
        later.retain(|(id, ..)| !query.contains_key("filter") || id.starts_with("_design/"));
        later.sort_by_key(|(_, seq, ..)| *seq);
        let pending = later.split_off(later.len().min(number("limit").unwrap_or(u64::MAX) as usize)).len();
        let is_full = number("limit") == Some(later.len() as u64);
        let last_seq = if is_full { later.last().map_or(end, |(_, seq, ..)| *seq) } else { end };
        let row = |(id, seq, tree, winner): (&String, u64, &Tree, &Rev)| {
            let shown =
                if query.get("style").is_some_and(|style| style == "all_docs") { usize::MAX } else { 1 };
            let revs = tree.leaves().iter().rev().take(shown).map(|rev| json!({ "rev": show_rev(rev) }));
            let mut row = json!({ "seq": seq, "id": id, "changes": Vec::from_iter(revs) });
            if tree.is_deleted(winner) {
                row["deleted"] = true.into();
            }
            if query.contains_key("include_docs") {
                row["doc"] = tree.document(id, winner, query).into();
            }
            row
        };
        (
            200,
            json!({ "results": Vec::from_iter(later.into_iter().map(row)), "last_seq": last_seq, "pending": pending }),
        )
    }

    pub fn all_docs(&self, query: &Query, body: &Value) -> Answer {
        let is = |name: &str| query.get(name).is_some_and(|value| value == "true");
        let row = |id: &String| {
            let (_, tree) = self.docs.get(id)?;
            let rev = tree.leaves().last().filter(|rev| !tree.is_deleted(rev))?;
            let mut row = json!({ "id": id, "key": id, "value": { "rev": show_rev(rev) } });
            if is("include_docs") {
                row["doc"] = tree.document(id, rev, &Query::new()).into();
            }
            Some(row)
        };
        if let Some(keys) = body["keys"].as_array() {
            let found = |key: &Value| row(&key.as_str()?.to_string());
            let rows =
                keys.iter().map(|key| found(key).unwrap_or(json!({ "key": key, "error": "not_found" })));
            return (200, json!({ "rows": Vec::from_iter(rows) }));
        }
        let key = |name: &str| query.get(name).and_then(|key| serde_json::from_str::<String>(key).ok());
        let [low, high] =
            if is("descending") { ["endkey", "startkey"] } else { ["startkey", "endkey"] }.map(key);
        let ids = self.docs.range(low.unwrap_or_default()..).map(|(id, _)| id);
        let ids = ids.take_while(|id| high.as_ref().is_none_or(|high| *id <= high));
        let limit = query.get("limit").and_then(|limit| limit.parse().ok()).unwrap_or(usize::MAX);
        let rows: Vec<Value> = match is("descending") {
            true => Vec::from_iter(ids).into_iter().rev().filter_map(row).take(limit).collect(),
            false => ids.filter_map(row).take(limit).collect(),
        };
        (200, json!({ "rows": rows }))
    }

    pub fn local_docs(&self, body: &Value) -> Answer {
        let row = |id: &str| match self.locals.get(id) {
            Some(doc) => json!({ "id": id, "key": id, "value": { "rev": doc["_rev"] }, "doc": doc }),
            None => json!({ "key": id, "error": "not_found" }),
        };
        let rows: Vec<Value> = match body["keys"].as_array() {
            Some(keys) => keys.iter().filter_map(Value::as_str).map(row).collect(),
            None => self.locals.keys().map(|id| row(id)).collect(),
        };
        (200, json!({ "rows": rows }))
    }
}
