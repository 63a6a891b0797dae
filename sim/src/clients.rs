//! What clients do, and what they require of each reply.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sectional_core::{DbName, uri};
use serde_json::{Value, json};

use crate::checker::{Change, Document};
use crate::model::User::Admin;
use crate::proxy::Edge;
use crate::world::{Shared, World, node_name};

/// Only the second is ever deleted.
pub const DATABASES: [&str; 3] = ["kept", "fleeting", "_users"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Writer,
    /// Edits the same documents as others do.
    Rival,
    Reader,
    Admin,
    Operator,
    Maintainer,
}

/// Each feed's `since`.
pub type Tokens = Arc<Mutex<BTreeMap<&'static str, String>>>;

/// One request, or a few, through one proxy.
#[derive(Clone)]
pub struct Client {
    pub world: Shared,
    pub edge: Edge,
    pub tokens: Tokens,
    /// The `n` of every database.
    pub n: usize,
}

/// Does something when it is dropped: after a reply, or with the proxy that died before it.
struct Finally<F: FnMut(&mut World)>(Shared, F);

impl<F: FnMut(&mut World)> Drop for Finally<F> {
    fn drop(&mut self) {
        self.1(&mut self.0.lock());
    }
}

impl Client {
    pub fn draw(&self, below: usize) -> usize {
        self.world.lock().random.usize(..below)
    }

    pub fn note(&self, what: &str, (status, body): &(u16, Value)) {
        let mut world = self.world.lock();
        world.count(if (200..300).contains(status) {
            "client requests that succeeded"
        } else {
            "client requests that did not"
        });
        world.note(format!("p{} {what}: {status} {:.110}", self.edge.at, body.to_string()));
    }

    pub async fn act(&self, role: Role) {
        let is_for_users = matches!(role, Role::Writer | Role::Reader) && self.draw(10) == 0;
        let db = DATABASES[if is_for_users { 2 } else { self.draw(2) }];
        match (role, self.draw(10)) {
            (Role::Writer, 0..5) => self.write_new(db).await,
            (Role::Writer, 5..9) => self.write_again(db).await,
            (Role::Writer, _) => self.purge(db).await,
            (Role::Rival, 0..7) => self.compete(db, self.draw(2), self.draw(4)).await,
            (Role::Rival, 7..9) => self.write_local(db).await,
            (Role::Rival, _) => self.delete_local(db).await,
            (Role::Reader, 0..8) => self.read(db).await,
            (Role::Reader, _) => drop(self.follow(db, 1 + self.draw(12)).await),
            (Role::Admin, 0..3) => drop(self.change(DATABASES[1], Change::Create).await),
            (Role::Admin, 3..5) => drop(self.change(DATABASES[1], Change::Delete).await),
            (Role::Admin, 5..7) => drop(self.change(db, Change::Lock).await),
            (Role::Admin, 7..9) => drop(self.change(db, Change::Unlock).await),
            (Role::Admin, _) => self.note(
                "_revs_limit",
                &self.edge.call(Admin, "PUT", &format!("/{db}/_revs_limit"), 1.into()).await,
            ),
            (Role::Operator, 0..6) => self.submit(db).await,
            (Role::Operator, 6..9) => drop(self.status().await),
            (Role::Operator, _) => self.cancel().await,
            (Role::Maintainer, 0..3) => self.pause().await,
            (Role::Maintainer, _) => self.summary().await,
        }
    }

    /// Says whether the change was acknowledged.
    pub async fn change(&self, db: &'static str, change: Change) -> bool {
        let (at, began) = {
            let checker = &mut self.world.lock().checker;
            let attempt = checker.begin();
            checker.changes.push((db, change, attempt));
            (checker.changes.len() - 1, attempt.began)
        };
        let _end =
            Finally(self.world.clone(), |world| world.checker.changes[at].2.ended = world.checker.tick());
        let members = |names: &[&str]| json!({ "members": { "names": names } });
        let (method, target, body) = match change {
            Change::Create => ("PUT", format!("/{db}{}", ["", "?q=1", "?q=3"][self.draw(3)]), Value::Null),
            Change::Delete => ("DELETE", format!("/{db}"), Value::Null),
            Change::Lock => ("PUT", format!("/{db}/_security"), members(&["somebody"])),
            Change::Unlock => ("PUT", format!("/{db}/_security"), members(&[])),
        };
        let answer = self.edge.call(Admin, method, &target, body).await;
        self.note(&format!("{change:?} {target}"), &answer);
        let checker = &mut self.world.lock().checker;
        let is_acknowledged = matches!(answer.0, 200 | 201);
        checker.changes[at].2.is_acknowledged = is_acknowledged;
        // A refusal says that nothing was changed.
        if matches!(answer.0, 404 | 412) {
            checker.changes[at].0 = "";
        }
        checker.require(answer.0 != 404 || !checker.surely_exists(db, began), 3, || {
            format!("{change:?} says that {db} does not exist")
        });
        let may_exist = checker.may_hold(db, Change::Create, &[Change::Delete], began);
        checker.require(answer.0 != 412 || may_exist, 2, || format!("{db} exists again after its deletion"));
        is_acknowledged
    }

    pub async fn write_new(&self, db: &'static str) {
        let prefix = match self.draw(8) {
            _ if db == "_users" => "org.couchdb.user:",
            0 => "_design/",
            _ => "",
        };
        let id = {
            let docs = &mut self.world.lock().checker.docs;
            let id = format!("{prefix}d{}", docs.len());
            docs.insert(id.clone(), Document { db, ..Document::default() });
            id
        };
        self.write(db, &id, None, false).await;
    }

    /// A document of which every write was acknowledged, with its revision.
    fn settled_document(&self, db: &str) -> Option<(String, String, bool)> {
        let world = &mut *self.world.lock();
        let is_settled = |doc: &Document| doc.db == db && doc.writes.iter().all(|(_, rev)| rev.is_some());
        let settled = world
            .checker
            .docs
            .iter()
            .filter(|(_, doc)| is_settled(doc) && world.checker.must_keep(doc).is_some());
        let (id, doc) = world.random.choice(Vec::from_iter(settled))?;
        Some((id.clone(), doc.writes.last()?.1.clone()?, doc.is_deleted))
    }

    async fn write_again(&self, db: &'static str) {
        let Some((id, mut rev, false)) = self.settled_document(db) else { return };
        // Quick edits, and now and then a deletion.
        for left in (0..1 + self.draw(3)).rev() {
            let Some(next) = self.write(db, &id, Some(&rev), left == 0 && self.draw(3) == 0).await else {
                return;
            };
            rev = next;
        }
    }

    async fn write(&self, db: &'static str, id: &str, rev: Option<&str>, deletes: bool) -> Option<String> {
        let edit =
            |world: &mut World, edit: &mut dyn FnMut(&mut Document)| world.checker.docs.get_mut(id).map(edit);
        let attempt = self.world.lock().checker.begin();
        edit(&mut self.world.lock(), &mut |doc| doc.writes.push((attempt, None)));
        let _end = Finally(self.world.clone(), |world| {
            let ended = world.checker.tick();
            edit(world, &mut |doc| {
                doc.writes.last_mut().into_iter().for_each(|(write, _)| write.ended = ended)
            });
        });
        let mut doc = json!({ "_id": id, "v": attempt.began });
        rev.into_iter().for_each(|rev| doc["_rev"] = rev.into());
        let answer = match self.draw(4) {
            _ if deletes => {
                self.edge.call(Admin, "DELETE", &format!("/{db}/{id}?rev={}", rev?), Value::Null).await
            }
            0 => self.edge.call(Admin, "POST", &format!("/{db}/_bulk_docs"), json!({ "docs": [doc] })).await,
            _ => self.edge.call(Admin, "PUT", &format!("/{db}/{id}"), doc).await,
        };
        self.note(&format!("{} {db}/{id}", if deletes { "delete" } else { "write" }), &answer);
        let (row, mut world) = (answer.1.get(0).unwrap_or(&answer.1), self.world.lock());
        let is_absent =
            row["reason"] == "Database does not exist." && world.checker.surely_exists(db, attempt.began);
        world.checker.require(!is_absent, 3, || format!("a write is told that {db} does not exist"));
        let rev = row["rev"].as_str().filter(|_| (200..300).contains(&answer.0))?.to_string();
        let is_sent = |doc: &Value| if deletes { doc["_deleted"] == true } else { doc["v"] == attempt.began };
        world.check_stored((db, id, &rev), attempt.began, is_sent);
        if answer.0 == 202 {
            return None;
        }
        world.count("acknowledged writes");
        edit(&mut world, &mut |doc| {
            (doc.writer, doc.is_deleted) = (self.edge.life, deletes);
            doc.writes
                .last_mut()
                .into_iter()
                .for_each(|(write, stored)| (write.is_acknowledged, *stored) = (true, Some(rev.clone())));
        });
        Some(rev)
    }

    async fn purge(&self, db: &'static str) {
        let Some((id, rev, _)) = self.settled_document(db) else { return };
        let mut attempt = self.world.lock().checker.begin();
        let store = |attempt| self.world.lock().checker.docs.get_mut(&id).map(|doc| doc.purge = attempt);
        store(Some(attempt));
        let answer = self.edge.call(Admin, "POST", &format!("/{db}/_purge"), json!({ &id: [rev] })).await;
        self.note(&format!("purge {db}/{id}"), &answer);
        // If no copy that was up had the revision, the client has been told that nothing was purged.
        (attempt.ended, attempt.is_acknowledged) =
            (self.world.lock().checker.tick(), answer.0 == 201 && answer.1["purged"][&id][0] == *rev);
        store(Some(attempt));
        if attempt.is_acknowledged {
            self.world.lock().count("acknowledged purges");
        }
    }

    /// Reads on in a feed, and returns how many rows it got.
    pub async fn follow(&self, db: &'static str, limit: usize) -> Option<usize> {
        let (since, began) =
            (self.tokens.lock().get(db).cloned().unwrap_or("0".into()), self.world.lock().checker.tick());
        let target = format!("/{db}/_changes?style=all_docs&limit={limit}&since={}", uri::encode(&since));
        let (status, body) = self.edge.call(Admin, "GET", &target, Value::Null).await;
        let rows = body["results"].as_array();
        self.note(
            &format!("feed of {db}"),
            &(status, rows.map_or(body.clone(), |rows| rows.iter().map(|row| row["id"].clone()).collect())),
        );
        let checker = &mut self.world.lock().checker;
        for row in rows? {
            let id = row["id"].as_str().unwrap_or_default();
            checker.require(!checker.must_be_gone(id, began), 2, || {
                format!("the feed of {db} has {id} after a purge or a deletion")
            });
            let revs =
                row["changes"].as_array().into_iter().flatten().filter_map(|change| change["rev"].as_str());
            checker.fed.entry(db).or_default().extend(revs.map(|rev| (id.to_string(), rev.to_string())));
        }
        self.tokens.lock().insert(db, body["last_seq"].as_str()?.into());
        rows.map(Vec::len)
    }

    pub async fn status(&self) -> Value {
        let began = self.world.lock().checker.tick();
        let (_, status) = self.edge.call(Admin, "GET", "/_sectional/status", Value::Null).await;
        tracing::debug!("{status}");
        let mut world = self.world.lock();
        world.note(format!("p{} healthy: {} {}", self.edge.at, status["healthy"], status["problems"]));
        if status["healthy"] == true {
            world.check_health(&status, began);
        }
        status
    }

    /// What `status --check` asks.
    async fn summary(&self) {
        let began = self.world.lock().checker.tick();
        let (_, summary) =
            self.edge.call(Admin, "GET", "/_sectional/summary?compare=true", Value::Null).await;
        if summary["healthy"] == true {
            self.world.lock().check_health(&summary, began);
        }
    }

    async fn pause(&self) {
        let node = node_name(self.draw(3));
        let reply =
            self.edge.call(Admin, "POST", &format!("/_sectional/nodes/{node}/pause"), json!({})).await;
        self.note(&format!("pause {node}"), &reply);
        if reply.0 == 200 {
            self.world.lock().count("pauses of a node by an operator");
        }
        tokio::time::sleep(std::time::Duration::from_millis(self.draw(3000) as u64)).await;
        self.resume(&node).await;
    }

    pub async fn resume(&self, node: &str) {
        let reply =
            self.edge.call(Admin, "POST", &format!("/_sectional/nodes/{node}/resume"), json!({})).await;
        self.note(&format!("resume {node}"), &reply);
    }

    async fn submit(&self, db: &'static str) {
        let Some((map, name)) = self.world.lock().map().zip(DbName::new(db).ok()) else { return };
        let shards = &self.world.lock().layout(&map, &name).shards;
        let at = self.draw(shards.len());
        let (shard, to) = (&shards[at], node_name(self.draw(map.nodes.len())));
        let order = match (self.draw(12), shards.get(at + 1)) {
            (0..2, _) if shards.len() < 4 => json!({ "type": "split", "db": db, "range": shard.range }),
            (0..4, Some(next)) => json!({ "type": "merge", "db": db, "ranges": [shard.range, next.range] }),
            (4 | 9, _) => json!({ "type": "rebalance" }),
            (10 | 11, _) => json!({ "type": "regroup" }),
            (5, _) => json!({ "type": "reshape", "db": db, "q": 1 + self.draw(3) }),
            (6, _) => json!({ "type": "reshape", "q": 1 + self.draw(3) }),
            _ => {
                json!({ "type": "move", "db": db, "range": shard.range, "from": shard.copies.get(self.draw(self.n)), "to": to })
            }
        };
        let (status, body) =
            self.edge.call(Admin, "POST", "/_sectional/jobs", json!({ "order": order })).await;
        self.note(&order.to_string(), &(status, body.get("id").unwrap_or(&body).clone()));
    }

    async fn cancel(&self) {
        let last = self.world.lock().map().and_then(|map| Some(map.jobs.last()?["id"].as_str()?.to_string()));
        if let Some(id) = last {
            self.note(
                &format!("cancel {id}"),
                &self.edge.call(Admin, "DELETE", &format!("/_sectional/jobs/{id}"), Value::Null).await,
            );
        }
    }
}
