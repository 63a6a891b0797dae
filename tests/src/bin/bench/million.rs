//! A million databases, on a model node that makes up their records and copies from those of one.

use std::sync::{Arc, Mutex};

use sectional_core::{hash, uri};
use sectional_sim::model::{Node, User};
use sectional_tests::{Rig, wait};
use serde_json::{Value, json};

use crate::many::{Figures, idle_name};
use crate::stand_in::{StandIn, listen};

/// The database that all others are made after. Its name, like each that is not made up, sorts before theirs.
const SEED: &str = "seed";
const RANGE: &str = "_00000000-ffffffff";

#[derive(Default)]
struct Crowded {
    model: Node,
    /// How many databases it makes up.
    count: usize,
    /// The seed's document in the catalogue.
    record: String,
    requests: u64,
}

impl Crowded {
    fn ask(&mut self, method: &str, target: &str, body: &[u8]) -> (u16, Value) {
        self.model.answer(User::Admin, method, target, body, 1)
    }

    fn has(&self, name: &str) -> bool {
        name.strip_prefix("user")
            .and_then(|number| number.parse::<usize>().ok())
            .is_some_and(|n| n < self.count)
    }

    fn row(&self, name: &str) -> Value {
        let doc: Value = serde_json::from_str(&self.record.replace(SEED, name)).expect("a record");
        json!({ "id": doc["_id"], "key": doc["_id"], "value": { "rev": doc["_rev"] }, "doc": doc })
    }

    /// The made-up names whose keys come from `start` on.
    fn from(&self, start: &str, key: fn(&str) -> String) -> impl Iterator<Item = String> + use<> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            if key(&idle_name(middle)).as_str() < start { low = middle + 1 } else { high = middle }
        }
        (low..self.count).map(idle_name)
    }

    /// Gives a database the seed's copy, with a marker under its own name.
    fn make_copy(&mut self, name: &str) {
        let seed = format!("{SEED}{RANGE}");
        self.model.disk.insert(format!("{name}{RANGE}"), self.model.disk[&seed].clone());
        let marker = self.ask("GET", &format!("/{seed}/_local_docs"), b"").1["rows"][0].take();
        let [old, new] = [SEED, name].map(|name| format!("{:08x}", hash(name)));
        let id = marker["id"].as_str().expect("a marker").replace(&old, &new);
        self.ask("PUT", &format!("/{name}{RANGE}/{id}"), marker["doc"].to_string().as_bytes());
    }

    fn answer(&mut self, method: &str, target: &str, sent: &[u8]) -> (u16, Value) {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let parameter = |name: &str| {
            let (_, value) = uri::query_pairs(query.as_bytes()).flatten().find(|(key, _)| key == name)?;
            serde_json::from_str::<Value>(&value).ok()
        };
        let first = path.split('/').nth(1).unwrap_or_default();
        if let Some(name) =
            first.strip_suffix(RANGE).filter(|name| self.has(name) && !self.model.disk.contains_key(first))
        {
            self.make_copy(name);
        }
        let (status, mut reply) = self.ask(method, target, sent);
        let start = parameter("startkey").and_then(|key| key.as_str().map(String::from)).unwrap_or_default();
        let limit =
            parameter("limit").and_then(|limit| limit.as_u64()).map_or(usize::MAX, |limit| limit as usize);
        if let (Some(names), "_all_dbs") = (reply.as_array_mut(), first) {
            names.retain(|name| name.as_str() < Some("user"));
            let copies = self.from(&start, |name| format!("{name}{RANGE}")).take(limit - names.len());
            names.extend(copies.map(|name| Value::from(name + RANGE)));
        } else if let Some(rows) =
            reply.get_mut("rows").and_then(Value::as_array_mut).filter(|_| first.starts_with("sectional_"))
        {
            for row in rows.iter_mut().filter(|row| row["error"] == "not_found") {
                if let Some(name) = row["key"]
                    .as_str()
                    .and_then(|key| key.strip_prefix("record:"))
                    .filter(|name| self.has(name))
                {
                    *row = self.row(name);
                }
            }
            if parameter("endkey") == Some("record;".into()) {
                let names = self.from(&start, |name| format!("record:{name}")).take(limit - rows.len());
                rows.extend(names.map(|name| self.row(&name)));
            }
        }
        (status, reply)
    }
}

impl StandIn for Mutex<Crowded> {
    fn answer(&self, method: &str, target: &str, sent: &[u8]) -> Option<(u16, Arc<Vec<u8>>)> {
        let node = &mut *self.lock().ok()?;
        node.requests += 1;
        let (status, reply) = node.answer(method, target, sent);
        Some((status, Arc::new(reply.to_string().into())))
    }
}

pub fn run() {
    let rig = Rig::new(0);
    Figures::print([10_000, 1_000_000].map(|size| {
        let node = Arc::<Mutex<Crowded>>::default();
        let lock = || node.lock().expect("a lock");
        let mut proxy = rig.unstarted(&Rig::map(&[listen(node.clone())], "--q 1"));
        // A sidecar with no room has the node note that it has every record, so that the next one reads none.
        proxy.args = vec!["--max-databases".into(), "0".into()];
        let mut proxy = proxy.started();
        proxy.client.create(&format!("/{SEED}"));
        let book = format!("/sectional_{}", proxy.map().uuid);
        let read = |id: &str| lock().ask("GET", &format!("{book}/{id}"), b"").1;
        let record = read(&format!("record:{SEED}"));
        wait("the node is whole", || {
            let milestone = read("_local/milestone")["ticket"].as_u64();
            milestone >= record["ticket"].as_u64() && read("survey")["ticket"].is_u64()
        });
        proxy.stop_sidecar();
        lock().record = record.to_string();
        lock().count = size;
        proxy.args.clear();
        proxy.start_sidecar();
        (size, Figures::of(&mut proxy, size, || lock().requests as f64))
    }));
}
