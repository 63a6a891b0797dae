//! The end of a run: the faults are over, and everything must come to agree.

use std::collections::{BTreeMap, BTreeSet};

use sectional_core::DbName;
use serde_json::Value;

use crate::checker::Change;
use crate::clients::{Client, DATABASES};
use crate::machine::MAP_PATH;
use crate::model::User::{Admin, Anonymous};
use crate::proxy::Proxy;
use crate::run::{Broken, Run};
use crate::world::{World, node_name};

/// How long the cluster may take, in virtual milliseconds. A job waits a minute before it gives up.
const PATIENCE: u64 = 200_000;

/// Each document's leaf revisions.
type Contents = BTreeMap<String, Vec<String>>;

impl Run {
    pub(crate) fn settle(&mut self) -> Result<(), Broken> {
        if self.faults.has_spoilt_map || self.world.lock().random.u8(..8) == 0 {
            self.recover_map()?;
        }
        self.until("the cluster is healthy, and its jobs are over", PATIENCE, Client::check_settled)?;
        for db in DATABASES {
            let contents = self.world.lock().check_copies(db);
            self.until("a database is read", 30_000, |client| client.read_back(db, contents.clone()))?;
        }
        let (recovered, stored) = (self.recovered_map(), self.world.lock().map());
        let mut world = self.world.lock();
        world.checker.require(recovered == stored, 5, || {
            format!("the nodes have {recovered:?}, and the store {stored:?}")
        });
        for job in stored.iter().flat_map(|map| &map.jobs) {
            world.count(if job["state"] == "done" { "jobs done" } else { "jobs cancelled or failed" });
            if job["state"] == "done" && ["rebalance", "regroup"].iter().any(|title| job["title"] == *title) {
                world.count("rebalances and regroupings done");
            }
        }
        drop(world);
        self.step()
    }

    /// Every proxy loses its disk, and the operator rebuilds the map from the nodes.
    fn recover_map(&mut self) -> Result<(), Broken> {
        for at in 0..self.proxies.len() {
            self.proxies[at] = None;
            self.world.lock().close_connections(at);
        }
        let until = self.now() + 300;
        while self.now() < until {
            self.step()?;
        }
        let (recovered, mut world) = (self.recovered_map(), self.world.lock());
        world.checker.require(recovered.is_some(), 5, || "the map cannot be recovered".into());
        let map = recovered.ok_or(Broken)?;
        world.note(format!("the map is recovered at version {}", map.version));
        world.count("maps recovered");
        for machine in &mut world.machines {
            machine.lose_disk();
            machine.write(MAP_PATH.as_ref(), map.to_json().into());
        }
        world.store_map(map.to_json().into());
        drop(world);
        self.proxies = (0..self.proxies.len()).map(|at| Some(Proxy::start(&self.world, at))).collect();
        Ok(())
    }
}

impl World {
    /// Invariant 6: copies that are called in sync are equal. Returns what the database has, if it has copies.
    fn check_copies(&mut self, db: &str) -> Option<Contents> {
        let (map, name, mut all) = (self.map()?, DbName::new(db).ok()?, Contents::new());
        for shard in &self.layout(&map, &name).shards {
            let copy = |node: &str| self.copies(&map, (&name, shard.range, node)).next();
            let state = |node| {
                let copy = copy(node)?;
                Some((
                    Contents::from_iter(copy.leaves().map(|(id, revs)| (id.clone(), revs))),
                    copy.settings["_security"].clone(),
                ))
            };
            let states: Vec<_> = shard.copies.iter().map(|node| state(node)).collect();
            let are_equal = states.iter().all(|state| *state == states[0]);
            self.checker
                .require(are_equal, 6, || format!("the copies of {db} {} differ: {states:?}", shard.range));
            all.extend(states.into_iter().next()??.0);
        }
        Some(all)
    }
}

impl Client {
    async fn check_settled(self) -> Option<()> {
        let map = self.world.lock().map()?;
        let (_, brief) = self.edge.call(Admin, "GET", "/_sectional/status?limit=0", Value::Null).await;
        for node in brief["nodes"].as_array().into_iter().flatten().filter(|node| node["state"] == "paused") {
            self.resume(node["name"].as_str()?).await;
        }
        let is_over = |job: &Value| !matches!(job["state"].as_str(), Some("queued" | "running"));
        if let Some(job) = map.jobs.iter().find(|job| !is_over(job)) {
            let (_, listed) = self
                .edge
                .call(Admin, "GET", &format!("/_sectional/jobs/{}", job["id"].as_str()?), Value::Null)
                .await;
            self.world
                .lock()
                .note(format!("job {}: {} {}", job["id"], job["step"]["stage"], listed["waiting_for"]));
            return None;
        }
        let status = self.status().await;
        self.do_what_status_asks(&status).await;
        // A database that is still being created, or deleted, is not listed.
        for db in DATABASES {
            let (code, _) = self.edge.call(Admin, "GET", &format!("/{db}"), Value::Null).await;
            let is_listed = status["all_databases"].as_array()?.contains(&db.into());
            let has_copies = self.world.lock().nodes.iter().any(|(_, node)| {
                node.disk
                    .keys()
                    .any(|name| name.starts_with(db) && !status["strays"].to_string().contains(name))
            });
            matches!((code, is_listed, has_copies), (200, true, _) | (404, false, false)).then_some(())?;
            // Copies of an earlier life must go too.
            let world = self.world.lock();
            let names = world.nodes.iter().flat_map(|(_, node)| node.disk.keys());
            let lives =
                names.filter_map(|name| map.parse_copy_name(name)).filter(|(of, ..)| of.as_str() == db);
            (BTreeSet::from_iter(lives.map(|(.., suffix)| suffix.0)).len() < 2).then_some(())?;
        }
        (status["healthy"] == true).then_some(())
    }

    /// What an operator does when a creation that got 202 has been lost, in part or whole.
    async fn do_what_status_asks(&self, status: &Value) {
        let (list, db) = (|value: &Value| value.as_array().cloned().unwrap_or_default(), DATABASES[1]);
        let is_lacking = |copy: &Value| copy["state"] == "missing" || copy["state"] == "filling";
        let listed = list(&status["databases"]).into_iter().filter(|listed| listed["name"] == db);
        let has_lost_a_shard = listed
            .flat_map(|listed| list(&listed["shards"]))
            .any(|shard| list(&shard["copies"]).iter().all(is_lacking));
        let gives_up = {
            let world = &mut *self.world.lock();
            let is_unrecorded =
                |stray: &Value| stray["reason"].as_str().is_some_and(|why| why.contains("never recorded"));
            for stray in list(&status["strays"]).into_iter().filter(is_unrecorded) {
                let at = (0..world.nodes.len()).find(|at| stray["node"] == node_name(*at)).expect("a node");
                world.nodes[at].1.disk.remove(stray["name"].as_str().unwrap_or_default());
                world.checker.may_have_lost = true;
            }
            has_lost_a_shard && world.checker.went_back_at > 0 && world.checker.may_be_thin(db)
        };
        if gives_up {
            self.change(db, Change::Delete).await;
        }
    }

    /// Invariants 2 to 4, through the sidecar.
    async fn read_back(self, db: &'static str, contents: Option<Contents>) -> Option<()> {
        let began = self.world.lock().checker.tick();
        let answer = self.edge.call(Anonymous, "GET", &format!("/{db}/none"), Value::Null).await;
        self.world.lock().check_read((self.edge.at, Anonymous), db, "none", began, &answer);
        if answer.1["reason"] == "Database does not exist." {
            return Some(());
        }
        self.check_rivals(db).await?;
        while self.follow(db, 1000).await? > 0 {}
        let (contents, checker) = (contents?, &mut self.world.lock().checker);
        let fed = checker.fed.get(db).cloned().unwrap_or_default();
        for (id, revs) in &contents {
            checker.require(!checker.must_be_gone(id, began), 2, || {
                format!("{db}/{id} is back after a purge or a deletion")
            });
            // The feed may have shown a later edit, which got 202 and was then lost with its node.
            let generation = |rev: &str| rev.split('-').next()?.parse::<u64>().ok();
            let is_shown = |rev: &String| {
                fed.iter()
                    .any(|(of, shown)| of == id && (shown == rev || generation(shown) > generation(rev)))
            };
            let is_fed = revs.iter().all(is_shown);
            checker.require(is_fed, 4, || format!("the feed of {db} has skipped {id} {revs:?}"));
        }
        let wrong = checker.docs.iter().filter(|(_, doc)| doc.db == db).find_map(|(id, doc)| {
            let (_, rev) = checker.must_keep(doc)?;
            let (found, is_sure) = (contents.get(id), doc.writes.iter().all(|(_, rev)| rev.is_some()));
            (found.is_none() || (is_sure && found != Some(&vec![rev.clone()])))
                .then(|| format!("{db}/{id} should be {rev}, and is {found:?}"))
        });
        checker.require(wrong.is_none(), 2, || wrong.unwrap_or_default());
        Some(())
    }
}
