//! Reads of documents, and what is required of each reply.

use serde_json::Value;

use crate::checker::{Change, Document, Moment};
use crate::clients::{Client, DATABASES};
use crate::model::User::{self, Admin, Anonymous};
use crate::nginx::Request;
use crate::world::World;

fn generation(rev: &str) -> Option<u64> {
    rev.split('-').next()?.parse().ok()
}

impl World {
    /// A document of a database, and most often one that was written lately.
    fn any_document(&mut self, db: &str) -> String {
        let mut docs = Vec::from_iter(self.checker.docs.iter().filter(|(_, doc)| doc.db == db));
        docs.sort_by_key(|(_, doc)| doc.writes.last().map(|(write, _)| std::cmp::Reverse(write.began)));
        docs.truncate(if self.random.u8(..4) == 0 { usize::MAX } else { 3 });
        self.random.choice(docs).map_or("none".into(), |(id, _)| id.clone())
    }

    /// Reads through a proxy whose sidecar is paused or gone.
    pub fn read_past_the_sidecar(&mut self, at: usize, has_sidecar: bool) {
        let (db, user) = (DATABASES[self.random.usize(..2)], [Admin, Anonymous][self.random.usize(..2)]);
        let (id, began) = (self.any_document(db), self.checker.tick());
        if let Some(answer) =
            self.read_directly(&Request { at, now: self.now, user, db, id: &id, has_sidecar })
        {
            self.check_read((at, user), db, &id, began, &answer);
        }
    }

    /// Whichever proxy acknowledged a write, no hit comes from before it.
    fn check_hit(&mut self, id: &str, stored: Moment, began: Moment) {
        let mut writes = self.checker.docs.get(id).into_iter().flat_map(|doc| &doc.writes);
        let is_stale = writes.any(|(write, _)| stored < write.began && write.holds_at(began));
        self.checker.require(!is_stale, 2, || format!("{id} comes from the cache after a write"));
        if self.machines.len() > 1 {
            self.count("hits beside another proxy");
        }
    }

    pub fn check_read(
        &mut self,
        (at, user): (usize, User),
        db: &str,
        id: &str,
        began: Moment,
        answer: &(u16, Value),
    ) {
        let (checker, (status, body)) = (&mut self.checker, answer);
        let has_no_database = body["reason"] == "Database does not exist.";
        let was_let_in = matches!(status, 200 | 404) && !has_no_database;
        let may_be_open = checker.may_hold(db, Change::Unlock, &[Change::Lock, Change::Delete], began);
        checker.require(!(was_let_in && user == Anonymous) || may_be_open, 2, || {
            format!("a stranger reads {db}, which is locked")
        });
        let may_exist = checker.may_hold(db, Change::Create, &[Change::Delete], began);
        checker.require(!was_let_in || may_exist, 2, || format!("{db} answers after its deletion"));
        let is_back = *status == 200 && checker.must_be_gone(id, began);
        checker.require(!is_back, 2, || {
            format!("{db}/{id} is back after a purge, or the deletion of its database")
        });
        checker.require(!has_no_database || !checker.surely_exists(db, began), 3, || {
            format!("{db} is said not to exist")
        });

        // With r=1, only the sidecar that acknowledged a write is sure to know which copies lack it.
        let is_own = |doc: &&Document| doc.writer == self.machines[at].life && checker.went_back_at == 0;
        let kept = checker.docs.get(id).filter(is_own).and_then(|doc| checker.must_keep(doc));
        let Some(rev) = kept.filter(|(write, _)| write.ended < began).map(|(_, rev)| rev.clone()) else {
            return;
        };
        checker.require(body["reason"] != "missing", 3, || format!("{db}/{id} is said to be missing"));
        // A copy that is behind is read once no current one is left.
        let has_current_copy = self.troubled_until.iter().filter(|until| **until > self.now).count() < 2;
        if let Some(read) = body["_rev"].as_str().filter(|_| has_current_copy) {
            checker.require(generation(read) >= generation(&rev), 2, || {
                format!("{db}/{id} is read at {read} after {rev}")
            });
            self.count("reads held to the last write");
        }
    }
}

impl Client {
    pub async fn read(&self, db: &'static str) {
        let id = self.world.lock().any_document(db);
        let (user, may_cache) = ([Admin, Admin, Anonymous][self.draw(3)], self.draw(2) == 0);
        // A document that is read again and again stays in the cache while others change it.
        for _ in 0..if may_cache { 4 } else { 1 } {
            self.read_document(user, db, &id, may_cache).await;
            tokio::time::sleep(std::time::Duration::from_millis(self.draw(80) as u64)).await;
        }
    }

    pub async fn read_document(&self, user: User, db: &str, id: &str, may_cache: bool) -> (u16, Value) {
        let began = self.world.lock().checker.tick();
        let (answer, stored) = self.edge.read(user, db, id, may_cache).await;
        self.note(
            &format!("{user:?} reads {db}/{id}{}", if stored.is_some() { " from the cache" } else { "" }),
            &answer,
        );
        let world = &mut *self.world.lock();
        stored.inspect(|stored| world.check_hit(id, *stored, began));
        world.check_read((self.edge.at, user), db, id, began, &answer);
        answer
    }
}
