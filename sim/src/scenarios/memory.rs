//! What a proxy remembers gives way to whatever changes it.

use serde_json::{Value, json};

use super::TWO_PROXIES;
use super::script::{ONE_PROXY, Script};
use crate::checker::Change::{Create, Delete};
use crate::model::User::Admin;
use crate::network::Peer;

impl Script {
    /// Reads `/kept/doc` through the first proxy until it is a hit.
    fn until_hit(&mut self) {
        self.until("there is a hit", |script| script.read().1);
    }

    /// The document's revision there, and whether it was a hit.
    fn read(&mut self) -> (Value, bool) {
        let ((_, doc), stored) =
            self.on(0, async |client| client.edge.read(Admin, "kept", "doc", true).await);
        (doc["_rev"].clone(), stored.is_some())
    }

    /// Edits it through the second proxy, and returns how many milliseconds that took.
    fn edit(&mut self) -> u64 {
        let (old, began) = (self.ok(1, "GET", "/kept/doc", Value::Null), self.world().now);
        let rev = self.ok(1, "PUT", "/kept/doc?w=3", old)["rev"].take();
        let took = self.world().now - began;
        assert_eq!(self.read(), (rev, false));
        took
    }

    /// The ids in the feed of `fleeting`. The first answer must be the one that comes from memory in the end.
    fn remembered_feed(&mut self) -> Vec<String> {
        let read = |script: &mut Script| {
            let feed = script.ok(0, "GET", "/fleeting/_changes?limit=99", Value::Null);
            let ids =
                feed["results"].as_array().unwrap().iter().map(|row| row["id"].as_str().unwrap().to_string());
            Vec::from_iter(std::collections::BTreeSet::from_iter(ids.filter(|id| id.len() == 1)))
        };
        let first = read(self);
        (0..3).for_each(|_| assert_eq!(read(self), first));
        self.hold("/fleeting_ _changes limit=");
        assert_eq!(read(self), first);
        self.release();
        first
    }
}

#[test]
fn only_the_first_write_waits_for_the_other_proxy() {
    Script::run(TWO_PROXIES, |script| {
        script.ok(1, "PUT", "/kept/doc", json!({}));
        script.until_hit();
        assert!(script.edit() < 500);
        script.hold("p1 txn");
        assert!(script.edit() < 200, "etcd is not written for each write");
        script.release();
    });
}

#[test]
fn a_proxy_without_etcd_still_ends_the_others_hits() {
    Script::run(TWO_PROXIES, |script| {
        script.ok(1, "PUT", "/kept/doc", json!({}));
        script.until_hit();
        script.world().network.cuts.insert((1, Peer::Etcd));
        // First with a lease that has yet to run out, and then without one.
        for _ in 0..2 {
            assert!(script.edit() >= 1000);
            assert!(script.edit() < 200);
            script.until_hit();
        }
        script.world().network.cuts.clear();
    });
}

#[test]
fn a_proxy_that_missed_a_whole_listing_keeps_nothing() {
    Script::run(TWO_PROXIES, |script| {
        let old = script.ok(1, "PUT", "/kept/doc", json!({}))["rev"].take();
        script.until_hit();
        script.world().network.cuts.insert((0, Peer::Etcd));
        assert!(script.edit() >= 1000);
        script.wait(20_000);
        script.world().network.cuts.clear();
        script.until_hit();
        assert_ne!(script.read().0, old);
    });
}

#[test]
fn a_remembered_feed_follows_a_purge_a_restore_a_split_and_a_new_life() {
    Script::run(ONE_PROXY, |script| {
        let revs =
            ["a", "b"].map(|id| script.ok(0, "PUT", &format!("/fleeting/{id}?w=3"), json!({}))["rev"].take());
        assert_eq!(script.remembered_feed(), ["a", "b"]);
        let first = script.copies_of("fleeting")[0];
        let snapshot = script.world().nodes[first].1.disk.clone();
        script.ok(0, "POST", "/fleeting/_purge", json!({ "a": [revs[0]] }));
        script.ok(0, "PUT", "/fleeting/c?w=3", json!({}));
        assert_eq!(script.remembered_feed(), ["b", "c"]);

        script.until_healthy();
        script.restore(first, snapshot);
        script.until_healthy();
        assert_eq!(script.remembered_feed(), ["b", "c"]);

        let shards = script.shards("fleeting");
        let order = json!({ "order": { "type": "split", "db": "fleeting", "range": shards[0].range } });
        script.ok(0, "POST", "/_sectional/jobs", order);
        script.until("it is split", |script| script.shards("fleeting").len() > shards.len());
        script.until_healthy();
        script.ok(0, "PUT", "/fleeting/d?w=3", json!({}));
        assert_eq!(script.remembered_feed(), ["b", "c", "d"]);

        script.change(0, "fleeting", Delete);
        script.ok(0, "PUT", "/fleeting", Value::Null);
        script.note_acknowledged("fleeting", Create);
        script.ok(0, "PUT", "/fleeting/e?w=3", json!({}));
        assert_eq!(script.remembered_feed(), ["e"]);
    });
}
