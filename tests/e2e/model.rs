//! The simulation's model of a node, held to a real one.

use sectional_sim::model::{Node, User};
use sectional_tests::{Client, Pair, Rig};
use serde_json::{Value, json};

sectional_tests::tests![the_model_answers_as_couchdb_does];

struct Twins {
    real: Client,
    model: Node,
    random: fastrand::Rng,
    /// The last `last_seq`, as CouchDB spells it.
    since: String,
    /// Each id and revision that a write has made.
    revs: Vec<(String, String)>,
}

/// Takes out what the model does not have, and gives sequences as plain numbers.
fn comparable(value: &Value) -> Value {
    const UNMODELLED: [&str; 8] = [
        "instance_start_time",
        "sizes",
        "purge_seq",
        "disk_format_version",
        "compact_running",
        "cluster",
        "total_rows",
        "offset",
    ];
    let field = |(name, value): (&String, &Value)| match value.as_str() {
        Some(seq) if name.ends_with("seq") => {
            (name.clone(), json!(seq.split('-').next().unwrap().parse::<u64>().unwrap()))
        }
        _ if name == "possible_ancestors" => (name.clone(), Pair::in_any_order(value.clone())),
        _ => (name.clone(), comparable(value)),
    };
    match value {
        Value::Array(items) => items.iter().map(comparable).collect(),
        Value::Object(fields) => {
            fields.iter().filter(|(name, _)| !UNMODELLED.contains(&name.as_str())).map(field).collect()
        }
        other => other.clone(),
    }
}

impl Twins {
    fn ask_as(&mut self, user: User, method: &str, path: &str, body: Value) -> Value {
        let client = if user == User::Admin { self.real.clone() } else { self.real.anonymous() };
        let reply = client.call(method, path, &body);
        let numbered = path.replace(
            &format!("since={}", self.since),
            &format!("since={}", self.since.split('-').next().unwrap()),
        );
        let (status, modelled) = self.model.answer(user, method, &numbered, body.to_string().as_bytes(), 0);
        let (real, modelled) = ((reply.status, comparable(&reply.json())), (status, comparable(&modelled)));
        assert!(
            real == modelled,
            "{user:?} {method} {path} {body}\nCouchDB: {} {}\n  model: {} {}",
            real.0,
            real.1,
            modelled.0,
            modelled.1
        );
        reply.json()
    }

    fn ask(&mut self, method: &str, path: &str, body: Value) -> Value {
        self.ask_as(User::Admin, method, path, body)
    }

    /// A revision that was made once, and most often a recent one.
    fn known(&mut self) -> (String, String) {
        let from = if self.random.bool() { self.revs.len().saturating_sub(3) } else { 0 };
        self.random.choice(&self.revs[from..]).cloned().unwrap_or(("d0".into(), format!("1-{:032x}", 1)))
    }

    /// Whether a purge would leave only deleted branches. CouchDB goes on counting such a document as live.
    fn purge_deletes(&self, id: &str, rev: &str) -> bool {
        let mut trial = self.model.clone();
        trial.answer(User::Admin, "POST", "/db/_purge", json!({ id: [rev] }).to_string().as_bytes(), 0);
        trial.answer(User::Admin, "GET", &format!("/db/{id}"), b"", 0).1["reason"] == "deleted"
    }

    fn write(&mut self) {
        let ((id, rev), fresh, v) =
            (self.known(), format!("d{}", self.random.u8(..8)), self.random.u32(..1000));
        // CouchDB takes or refuses an edit of a document that it lacks by what it has cached.
        let is_there = self.model.disk["db"].leaves().any(|(other, _)| *other == id);
        let answer = match if is_there { self.random.u8(..10) } else { 0 } {
            0..2 => self.ask("PUT", &format!("/db/{fresh}"), json!({ "v": v })),
            2..5 => self.ask("PUT", &format!("/db/{id}"), json!({ "_rev": rev, "v": v })),
            5 => self.ask("DELETE", &format!("/db/{id}?rev={rev}"), Value::Null),
            6 => self.ask("POST", "/db/_bulk_docs", json!({ "docs": [{ "_id": id, "_rev": rev, "v": v }] }))
                [0]
            .clone(),
            7 if !self.purge_deletes(&id, &rev) => self.ask("POST", "/db/_purge", json!({ id: [rev] })),
            _ => {
                // A branch, as a replicator writes it.
                let (generation, hash) = rev.split_once('-').unwrap();
                let mut ids = Vec::from_iter(
                    (0..self.random.u8(1..4)).map(|_| format!("{:032x}", self.random.u128(..))),
                );
                let start = generation.parse::<usize>().unwrap() + ids.len();
                ids.push(hash.into());
                let rev = format!("{start}-{}", ids[0]);
                let history = json!({ "start": start, "ids": ids });
                let doc =
                    json!({ "_id": id, "_rev": rev, "_revisions": history, "_deleted": v % 4 == 0, "v": v });
                self.ask("POST", "/db/_bulk_docs", json!({ "docs": [doc], "new_edits": false }));
                json!({ "id": id, "rev": rev })
            }
        };
        self.revs.extend(
            answer["id"].as_str().zip(answer["rev"].as_str()).map(|(id, rev)| (id.into(), rev.into())),
        );
    }

    fn read(&mut self) {
        let (id, rev) = self.known();
        match self.random.u8(..8) {
            0 => self.ask("GET", "/db", Value::Null),
            1 => self.ask("GET", &format!("/db/{id}?revs=true"), Value::Null),
            2 => self.ask("POST", "/db/_revs_diff", json!({ id: [rev] })),
            3 => self.ask("POST", "/db/_bulk_get?revs=true", json!({ "docs": [{ "id": id, "rev": rev }] })),
            4 => self.ask("GET", "/db/_all_docs", Value::Null),
            5 => self.ask_as(User::Anonymous, "GET", &format!("/db/{id}"), Value::Null),
            _ => {
                let path = format!(
                    "/db/_changes?style=all_docs&limit={}&since={}",
                    self.random.u8(1..6),
                    self.since
                );
                let page = self.ask("GET", &path, Value::Null);
                self.since = page["last_seq"].as_str().unwrap().into();
                page
            }
        };
    }

    fn keep_house(&mut self) {
        let local = format!("/db/_local/l{}", self.random.u8(..3));
        let names: &[&str] = if self.random.bool() { &["somebody"] } else { &[] };
        match self.random.u8(..6) {
            0 => self.ask("PUT", "/db/_security", json!({ "members": { "names": names } })),
            1 => self.ask("GET", "/db/_security", Value::Null),
            2 => self.ask("PUT", &local, json!({ "names": names })),
            3 => self.ask("DELETE", &local, Value::Null),
            4 => self.ask("GET", &local, Value::Null),
            _ => self.ask("GET", "/db/_local_docs?include_docs=true", Value::Null),
        };
    }
}

fn the_model_answers_as_couchdb_does() {
    let rig = Rig::new(1);
    let (real, random) = (rig.nodes[0].client.clone(), fastrand::Rng::with_seed(1));
    let mut twins = Twins { real, model: Node::default(), random, since: "0".into(), revs: Vec::new() };
    for history in [1000, 3] {
        (twins.since, twins.revs) = ("0".into(), Vec::new());
        twins.ask("GET", "/db/doc", Value::Null);
        twins.ask("PUT", "/db?q=1", Value::Null);
        twins.ask("PUT", "/db?q=1", Value::Null);
        twins.ask("PUT", "/db/_revs_limit", history.into());
        for _ in 0..400 {
            match twins.random.u8(..7) {
                0..3 => twins.write(),
                3..6 => twins.read(),
                _ => twins.keep_house(),
            }
            twins.ask("GET", "/db", Value::Null);
        }
        twins.ask("DELETE", "/db", Value::Null);
    }
}
