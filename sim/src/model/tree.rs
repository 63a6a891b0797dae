//! One document's tree of revisions.

use std::collections::{BTreeMap, BTreeSet};

use md5::{Digest, Md5};
use sectional_cluster::erlang::{push_binary, push_integer};
use serde_json::{Map, Value, json};

/// A generation and a hash.
pub type Rev = (u64, String);

pub fn parse_rev(text: &str) -> Option<Rev> {
    let (generation, hash) = text.split_once('-')?;
    Some((generation.parse().ok()?, hash.into()))
}

pub fn show_rev((generation, hash): &Rev) -> String {
    format!("{generation}-{hash}")
}

/// What a revision says. An ancestor that only came as history has none.
#[derive(Debug, Clone, PartialEq)]
pub struct Content {
    pub deleted: bool,
    pub fields: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq)]
struct Revision {
    parent: Option<String>,
    content: Option<Content>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tree {
    revisions: BTreeMap<Rev, Revision>,
    /// The winner is last.
    leaves: Vec<Rev>,
}

impl Tree {
    pub fn leaves(&self) -> &[Rev] {
        &self.leaves
    }

    pub fn has(&self, rev: &Rev) -> bool {
        self.revisions.contains_key(rev)
    }

    pub fn content(&self, rev: &Rev) -> Option<&Content> {
        self.revisions.get(rev)?.content.as_ref()
    }

    pub fn is_deleted(&self, rev: &Rev) -> bool {
        self.content(rev).is_some_and(|content| content.deleted)
    }

    /// A revision and its ancestors, newest first.
    pub fn history(&self, rev: &Rev) -> Vec<Rev> {
        let parent = |rev: &Rev| Some((rev.0 - 1, self.revisions.get(rev)?.parent.clone()?));
        std::iter::successors(Some(rev.clone()), parent).collect()
    }

    /// Adds a revision with its history, newest first, and keeps `limit` revisions behind each leaf.
    /// Says whether it was new.
    pub fn merge(&mut self, path: &[Rev], content: Content, limit: usize) -> bool {
        if path.first().is_none_or(|rev| self.has(rev)) {
            return false;
        }
        let mut content = Some(content);
        for (at, rev) in path.iter().enumerate() {
            let known = self
                .revisions
                .entry(rev.clone())
                .or_insert(Revision { parent: None, content: content.take() });
            known.parent = known.parent.take().or_else(|| Some(path.get(at + 1)?.1.clone()));
        }
        self.find_leaves();
        self.keep(limit);
        true
    }

    /// Takes a leaf away, with the ancestors that no other has. Says whether it was a leaf.
    pub fn purge(&mut self, rev: &Rev) -> bool {
        let was_leaf = self.leaves.extract_if(.., |leaf| leaf == rev).count() > 0;
        self.keep(usize::MAX);
        was_leaf
    }

    fn find_leaves(&mut self) {
        let parents: BTreeSet<(u64, &String)> = self
            .revisions
            .iter()
            .filter_map(|(rev, known)| Some((rev.0 - 1, known.parent.as_ref()?)))
            .collect();
        let mut leaves: Vec<Rev> =
            self.revisions.keys().filter(|rev| !parents.contains(&(rev.0, &rev.1))).cloned().collect();
        leaves.sort_by_key(|rev| !self.is_deleted(rev));
        self.leaves = leaves;
    }

    fn keep(&mut self, limit: usize) {
        if limit != usize::MAX && self.revisions.len() <= limit {
            return;
        }
        let kept: BTreeSet<Rev> =
            self.leaves.iter().flat_map(|leaf| self.history(leaf).into_iter().take(limit)).collect();
        self.revisions.retain(|rev, _| kept.contains(rev));
        for (rev, known) in &mut self.revisions {
            known.parent.take_if(|parent| !kept.contains(&(rev.0 - 1, parent.clone())));
        }
    }

    /// A revision as a node shows it.
    pub fn document(&self, id: &str, rev: &Rev, query: &BTreeMap<String, String>) -> Option<Value> {
        let content = self.content(rev)?;
        let mut doc = json!({ "_id": id, "_rev": show_rev(rev) });
        content.fields.iter().for_each(|(name, value)| doc[name] = value.clone());
        if content.deleted {
            doc["_deleted"] = true.into();
        }
        let attachments = doc.get_mut("_attachments").and_then(Value::as_object_mut).into_iter().flatten();
        for (_, attachment) in attachments.filter(|_| !query.contains_key("attachments")) {
            *attachment = json!({ "content_type": attachment["content_type"], "revpos": attachment["revpos"], "stub": true });
        }
        if query.contains_key("revs") {
            doc["_revisions"] = json!({ "start": rev.0, "ids": Vec::from_iter(self.history(rev).into_iter().map(|rev| rev.1)) });
        }
        Some(doc)
    }
}

/// The revision that an edit makes. It is CouchDB's own for fields that are integers or strings.
pub fn next_rev(parent: Option<&Rev>, content: &Content) -> Rev {
    const NIL: u8 = 106;
    let list = |count: usize| [&[108][..], &(count as u32).to_be_bytes()].concat();
    let deleted = content.deleted.to_string();
    let mut term = [&[131][..], &list(5), &[100, 0, deleted.len() as u8], deleted.as_bytes()].concat();
    push_integer(&mut term, parent.map_or(0, |parent| parent.0 as i64));
    match parent {
        Some((_, hash)) => {
            let byte =
                |at: usize| u8::from_str_radix(hash.get(2 * at..2 * at + 2).unwrap_or("0"), 16).unwrap_or(0);
            push_binary(&mut term, &Vec::from_iter((0..16).map(byte)));
        }
        None => push_integer(&mut term, 0),
    }
    term.extend([104, 1]);
    if !content.fields.is_empty() {
        term.extend(list(content.fields.len()));
    }
    for (name, value) in &content.fields {
        term.extend([104, 2]);
        push_binary(&mut term, name.as_bytes());
        match (value.as_i64(), value.as_str()) {
            (Some(number), _) => push_integer(&mut term, number),
            (_, Some(text)) => push_binary(&mut term, text.as_bytes()),
            _ => push_binary(&mut term, value.to_string().as_bytes()),
        }
    }
    term.extend([NIL; 3]);
    let hash = u128::from_be_bytes(Md5::digest(&term).into());
    (parent.map_or(1, |parent| parent.0 + 1), format!("{hash:032x}"))
}
