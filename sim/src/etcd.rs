//! A model of etcd's JSON gateway: keys, compare-and-swap, and leases.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

struct Entry {
    /// In base64.
    value: String,
    created: u64,
    modified: u64,
    writes: u64,
    lease: Option<u64>,
}

#[derive(Default)]
pub struct Etcd {
    keys: BTreeMap<Vec<u8>, Entry>,
    /// Each lease's length and end, in milliseconds.
    leases: BTreeMap<u64, (u64, u64)>,
    revision: u64,
}

const MAP_KEY: &[u8] = b"/sim/map";

fn unpacked(value: &Value) -> Vec<u8> {
    BASE64_STANDARD.decode(value.as_str().unwrap_or_default()).unwrap_or_default()
}

fn number(value: &Value) -> Option<u64> {
    value.as_str()?.parse().ok()
}

impl Etcd {
    pub const PREFIX: &str = "/sim";

    pub fn map(&self) -> Option<Vec<u8>> {
        BASE64_STANDARD.decode(&self.keys.get(MAP_KEY)?.value).ok()
    }

    /// How often the keys that begin so have been written.
    #[cfg(test)]
    pub fn writes_of(&self, name: &str) -> u64 {
        let start = format!("{}/{name}", Etcd::PREFIX);
        self.keys
            .iter()
            .filter(|(key, _)| key.starts_with(start.as_bytes()))
            .map(|(_, entry)| entry.writes)
            .sum()
    }

    pub fn set_map(&mut self, text: &[u8]) {
        self.put(&json!({ "key": BASE64_STANDARD.encode(MAP_KEY), "value": BASE64_STANDARD.encode(text) }));
    }

    fn put(&mut self, request: &Value) {
        self.revision += 1;
        let key = unpacked(&request["key"]);
        let created = self.keys.get(&key).map_or(self.revision, |entry| entry.created);
        let writes = self.keys.get(&key).map_or(0, |entry| entry.writes) + 1;
        let value = request["value"].as_str().unwrap_or_default().into();
        self.keys.insert(
            key,
            Entry { value, created, modified: self.revision, writes, lease: number(&request["lease"]) },
        );
    }

    pub fn answer(&mut self, path: &str, body: &[u8], now: u64) -> (u16, Value) {
        let request: Value = serde_json::from_slice(body).unwrap_or_default();
        self.leases.retain(|_, (_, end)| *end > now);
        self.keys.retain(|_, entry| entry.lease.is_none_or(|lease| self.leases.contains_key(&lease)));
        let reply = match path {
            "/v3/kv/range" => self.range(&request),
            "/v3/kv/put" | "/v3/kv/txn"
                if number(&request["lease"])
                    .or(number(&request["success"][0]["request_put"]["lease"]))
                    .is_some_and(|lease| !self.leases.contains_key(&lease)) =>
            {
                return (404, json!({ "error": "etcdserver: requested lease not found" }));
            }
            "/v3/kv/put" => {
                self.put(&request);
                json!({})
            }
            "/v3/kv/txn" => {
                let succeeded = request["compare"].as_array().into_iter().flatten().all(|compare| {
                    let found = self.keys.get(&unpacked(&compare["key"])).map_or(0, |entry| entry.modified);
                    Some(found) == number(&compare["mod_revision"])
                });
                if succeeded {
                    self.put(&request["success"][0]["request_put"]);
                }
                json!({ "succeeded": succeeded, "header": { "revision": self.revision.to_string() } })
            }
            "/v3/lease/grant" => {
                let length = 1000 * request["TTL"].as_u64().unwrap_or(0);
                self.revision += 1;
                self.leases.insert(self.revision, (length, now + length));
                json!({ "ID": self.revision.to_string() })
            }
            _ => match number(&request["ID"]).and_then(|lease| self.leases.get_mut(&lease)) {
                Some((length, end)) => {
                    *end = now + *length;
                    json!({ "result": { "TTL": (*length / 1000).to_string() } })
                }
                None => json!({ "result": {} }),
            },
        };
        (200, reply)
    }

    fn range(&self, request: &Value) -> Value {
        let (key, end) = (unpacked(&request["key"]), unpacked(&request["range_end"]));
        let mut found: Vec<&Entry> = match end.is_empty() {
            true => self.keys.get(&key).into_iter().collect(),
            false => self.keys.range(key..end).map(|(_, entry)| entry).collect(),
        };
        found.sort_by_key(|entry| entry.created);
        let row = |entry: &Entry| {
            let value = if request["keys_only"] == true { "" } else { &entry.value };
            json!({ "value": value, "mod_revision": entry.modified.to_string() })
        };
        json!({ "kvs": Vec::from_iter(found.into_iter().map(row)) })
    }
}
