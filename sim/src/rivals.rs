//! Clients that compete for the same documents, with attachments too, and those that keep `_local` documents.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::checker::Local;
use crate::clients::Client;
use crate::model::User::Admin;

impl Client {
    /// Edits a document that others edit too. Ways 0 and 1 put a body, and 2 and 3 an attachment. The odd ones do not
    /// read the document first.
    pub async fn compete(&self, db: &'static str, number: usize, way: usize) {
        let id = format!("shared{number}");
        let read = match way % 2 {
            0 => self.edge.call(Admin, "GET", &format!("/{db}/{id}"), Value::Null).await.1,
            _ => Value::Null,
        };
        let query = read["_rev"].as_str().map(|rev| format!("?rev={rev}")).unwrap_or_default();
        let (target, began) = (
            format!("/{db}/{id}{}{query}", if way < 2 { "" } else { "/file" }),
            self.world.lock().checker.tick(),
        );
        let sent = json!({ "v": began });
        let answer = self.edge.call(Admin, "PUT", &target, sent.clone()).await;
        self.note(&format!("write {target}"), &answer);
        let (201 | 202, Some(rev)) = (answer.0, answer.1["rev"].as_str()) else { return };
        let is_sent = |doc: &Value| match way {
            0 | 1 => doc["v"] == began,
            _ => doc["_attachments"]["file"]["data"] == BASE64_STANDARD.encode(sent.to_string()),
        };
        let mut world = self.world.lock();
        world.check_stored((db, &id, rev), began, is_sent);
        if answer.0 == 201 {
            world.count(if way < 2 { "contested edits" } else { "attachments" });
            world.checker.contested.push((db, id, rev.into(), began));
        }
    }

    pub async fn write_local(&self, db: &'static str) {
        let mut write = self.world.lock().checker.begin();
        let id = format!("_local/l{}", write.began);
        let answer = self.edge.call(Admin, "PUT", &format!("/{db}/{id}"), json!({})).await;
        self.note(&format!("write {db}/{id}"), &answer);
        if answer.0 == 201 {
            let mut world = self.world.lock();
            world.count("local documents");
            (write.ended, write.is_acknowledged) = (world.checker.tick(), true);
            world.checker.locals.insert(id, Local { db, write, deletion: None });
        }
    }

    pub async fn delete_local(&self, db: &'static str) {
        let (id, mut deletion) = {
            let checker = &mut self.world.lock().checker;
            let deletion = checker.begin();
            let is_there = |(_, local): &(&String, &mut Local)| local.db == db && local.deletion.is_none();
            let Some((id, local)) = checker.locals.iter_mut().find(is_there) else { return };
            local.deletion = Some(deletion);
            (id.clone(), deletion)
        };
        let answer = self.edge.call(Admin, "DELETE", &format!("/{db}/{id}?rev=0-1"), Value::Null).await;
        self.note(&format!("delete {db}/{id}"), &answer);
        let checker = &mut self.world.lock().checker;
        (deletion.ended, deletion.is_acknowledged) = (checker.tick(), answer.0 == 200);
        checker.locals.entry(id).and_modify(|local| local.deletion = Some(deletion));
    }

    /// Invariant 2 for what these clients were told, once the cluster has settled.
    pub async fn check_rivals(&self, db: &'static str) -> Option<()> {
        let locals = {
            let world = &mut *self.world.lock();
            let checker = &world.checker;
            let is_lost = |(of, id, rev, began): &&(&str, String, String, u64)| {
                *of == db && !checker.may_be_deleted(db, *began) && !world.is_stored(db, id, rev, None)
            };
            let expected = |(id, local): (&String, &Local)| match local.deletion {
                _ if local.db != db => None,
                // It leaves no trace, so a restore amid other faults can undo it.
                Some(deletion) if checker.went_back_at > deletion.began => None,
                Some(deletion) => deletion.is_acknowledged.then(|| (id.clone(), 404)),
                None => (!checker.may_be_deleted(db, local.write.began)).then(|| (id.clone(), 200)),
            };
            let (lost, locals) = (
                checker.contested.iter().find(is_lost).cloned(),
                Vec::from_iter(checker.locals.iter().filter_map(expected)),
            );
            world.checker.require(lost.is_none(), 2, || format!("no node has {lost:?}"));
            locals
        };
        for (id, expected) in locals {
            // `status` does not compare these, so a proxy that has just started may need a moment more.
            let answer = self.edge.call(Admin, "GET", &format!("/{db}/{id}"), Value::Null).await;
            if answer.0 != expected {
                self.note(&format!("{db}/{id} should get {expected}"), &answer);
                return None;
            }
        }
        Some(())
    }
}
