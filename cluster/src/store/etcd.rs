//! The map in etcd, through its JSON gateway: compare-and-swap, and a lease for each live proxy.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderValue};
use parking_lot::Mutex;
use sectional_core::{Map, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::client::{Call, Endpoint, Http, Login, TlsOptions, split_login};
use crate::{Cluster, Fault, unix_millis};

/// How long after a proxy's death the others go on without it.
const LEASE_SECONDS: u64 = 5;
const RENEW_EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);
const TRANSACTION: &str = "/v3/kv/txn";
/// The most that is shared on one topic. etcd refuses a request of 1.5 MiB.
const MAX_SHARED: usize = 512 << 10;

#[derive(Debug, Clone, Default)]
pub struct EtcdOptions {
    /// Members of one etcd cluster. A login may be given in one of them.
    pub urls: Vec<String>,
    pub login: Option<Login>,
    pub tls: TlsOptions,
    /// The start of our keys.
    pub prefix: String,
}

/// A live proxy's key.
#[derive(Serialize, Deserialize, PartialEq)]
pub(super) struct Proxy {
    pub format: u32,
    pub id: String,
    /// The newest map that it has taken up.
    pub version: u64,
    pub shared: BTreeMap<String, Value>,
}

pub struct Etcd {
    members: Vec<Endpoint>,
    turn: AtomicUsize,
    login: Option<Login>,
    token: Mutex<Option<HeaderValue>>,
    prefix: String,
    id: String,
    lease_until: AtomicU64,
    oldest: AtomicBool,
    shared: Mutex<BTreeMap<String, Value>>,
}

fn packed(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn unpacked(value: &Value) -> Vec<u8> {
    BASE64_STANDARD.decode(value.as_str().unwrap_or_default()).unwrap_or_default()
}

/// The gateway writes 64-bit numbers as strings, and leaves out zeroes.
fn number(value: &Value) -> u64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// The gateway gives some of its reasons as plain text.
async fn explained(call: Call) -> Result<Value, Fault> {
    let reply = call.timeout(TIMEOUT).reply().await?;
    match serde_json::from_slice(&reply.body) {
        Ok(value) if reply.status.is_success() => Ok(value),
        Ok(_) => Err(reply.refusal().into()),
        Err(_) => Err(Refusal {
            reason: format!("{:.300}", String::from_utf8_lossy(reply.body.trim_ascii())).into(),
            ..reply.refusal()
        }
        .into()),
    }
}

impl Etcd {
    pub fn new(options: &EtcdOptions, id: &str) -> Result<Etcd, String> {
        let http = Http::new(&options.tls, None)?;
        let (mut members, mut login) = (Vec::new(), options.login.clone());
        for url in &options.urls {
            let (url, given) = split_login(url).map_err(|refusal| refusal.reason)?;
            login = login.or(given);
            members.push(
                Endpoint::from_url(http.clone(), &url, HeaderMap::new()).map_err(|refusal| refusal.reason)?,
            );
        }
        if members.is_empty() {
            return Err("no etcd URL is given".into());
        }
        Ok(Etcd {
            members,
            turn: AtomicUsize::new(0),
            login,
            token: Mutex::new(None),
            prefix: options.prefix.trim_end_matches('/').into(),
            id: id.into(),
            lease_until: AtomicU64::new(0),
            oldest: AtomicBool::new(false),
            shared: Mutex::default(),
        })
    }

    async fn post(&self, member: &Endpoint, path: &str, body: &Value) -> Result<Value, Fault> {
        let known = self.token.lock().clone();
        let token = match (&self.login, known) {
            (Some((name, password)), None) => {
                let asked = member
                    .post("/v3/auth/authenticate", json!({ "name": name, "password": password }).to_string());
                let reply: Value = explained(asked).await?;
                reply["token"].as_str().and_then(|token| HeaderValue::try_from(token).ok())
            }
            (_, known) => known,
        };
        self.token.lock().clone_from(&token);
        let headers = token.map(|token| (AUTHORIZATION, token)).into_iter().collect();
        explained(member.post(path, body.to_string()).headers(headers)).await
    }

    /// Tries each member. A transaction is sent again only if it cannot have been carried out.
    async fn call(&self, path: &str, body: Value) -> Result<Value, Fault> {
        let mut tries = 0;
        loop {
            let turn = self.turn.load(Ordering::Relaxed);
            let fault = match self.post(&self.members[turn % self.members.len()], path, &body).await {
                Ok(reply) => return Ok(reply),
                Err(fault) => fault,
            };
            // Tokens expire, and do not outlive a member's restart.
            *self.token.lock() = None;
            self.turn.store(turn + 1, Ordering::Relaxed);
            tries += 1;
            let unsent = matches!(fault, Fault::Unreachable(_)) || fault.status() == Some(401);
            let another = fault.is_transient() && path != TRANSACTION && tries < self.members.len();
            if tries > self.members.len() || !(unsent || another) {
                return Err(fault);
            }
        }
    }

    fn key(&self, name: &str) -> String {
        packed(&format!("{}/{name}", self.prefix))
    }

    /// The map, and the revision to give to `swap`.
    pub async fn load(&self) -> Result<Option<(Map, u64)>, Fault> {
        let reply = self.call("/v3/kv/range", json!({ "key": self.key("map") })).await?;
        let Some(entry) = reply["kvs"].get(0) else { return Ok(None) };
        let map = Map::parse(&unpacked(&entry["value"]))
            .map_err(|error| Fault::garbage(format!("the map: {error}")))?;
        Ok(Some((map, number(&entry["mod_revision"]))))
    }

    /// Stores a map if the key is still at `revision`, where 0 means that there is none.
    pub async fn swap(&self, revision: u64, map: &Map) -> Result<bool, Fault> {
        let key = self.key("map");
        let transaction = json!({
            "compare": [{ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string() }],
            "success": [{ "request_put": { "key": key, "value": packed(&map.to_json()) } }],
        });
        Ok(self.call(TRANSACTION, transaction).await?["succeeded"] == true)
    }

    /// The live proxies, oldest first.
    pub(super) async fn proxies(&self) -> Result<Vec<Proxy>, Fault> {
        let range = json!({ "key": self.key("proxies/"), "range_end": self.key("proxies0"), "sort_target": "CREATE", "sort_order": "ASCEND" });
        let reply = self.call("/v3/kv/range", range).await?;
        let proxy =
            |entry: &Value| serde_json::from_slice(&unpacked(&entry["value"])).map_err(Fault::garbage);
        reply["kvs"].as_array().into_iter().flatten().map(proxy).collect()
    }

    pub(super) fn lease_until(&self) -> u64 {
        self.lease_until.load(Ordering::SeqCst)
    }

    pub(super) fn is_oldest(&self) -> bool {
        self.oldest.load(Ordering::SeqCst)
    }

    pub(super) fn share(&self, topic: &str, value: Value) {
        let fits = value.to_string().len() <= MAX_SHARED;
        self.shared.lock().insert(topic.into(), if fits { value } else { Value::Null });
    }
}

/// What this proxy has told etcd, and last heard from it.
#[derive(Default)]
struct Membership {
    lease: Option<(Value, Instant)>,
    announced: Option<Proxy>,
    map_revision: u64,
    /// When a renewal last went through to its end.
    in_order: Option<Instant>,
}

impl Membership {
    async fn step(&mut self, cluster: &Cluster, etcd: &Etcd) -> Result<(), Fault> {
        let began = unix_millis();
        let renewing = self.lease.as_ref().is_none_or(|(_, renewed)| renewed.elapsed() >= RENEW_EVERY);
        // One that cannot follow the map, for a full disk say, must not hold up the others: it lets its
        // lease run out, and joins again only when it can.
        if self.in_order.is_none_or(|since| since.elapsed().as_secs() >= LEASE_SECONDS) {
            self.follow_map(cluster, etcd).await?;
        }
        if renewing {
            self.renew(etcd).await?;
        }
        // The key goes in before the map is read. A change then either waits for us or is seen.
        let version = *cluster.store.applied.borrow();
        let proxy = Proxy { format: 1, id: etcd.id.clone(), version, shared: etcd.shared.lock().clone() };
        if self.announced.as_ref().is_none_or(|old| old.version != version || (renewing && *old != proxy)) {
            let lease = self.lease.as_ref().map(|(lease, _)| lease);
            let put = json!({ "key": etcd.key(&format!("proxies/{}", etcd.id)), "value": packed(&json!(proxy).to_string()), "lease": lease });
            etcd.call("/v3/kv/put", put).await?;
            self.announced = Some(proxy);
        }
        self.follow_map(cluster, etcd).await?;
        if renewing {
            let oldest = etcd.proxies().await?.first().is_some_and(|oldest| oldest.id == etcd.id);
            etcd.oldest.store(oldest, Ordering::SeqCst);
            // A second short, for clocks that run at different rates.
            etcd.lease_until.store(began + (LEASE_SECONDS - 1) * 1000, Ordering::SeqCst);
            cluster.standing.publish_soon();
            self.in_order = Some(Instant::now());
        }
        Ok(())
    }

    async fn follow_map(&mut self, cluster: &Cluster, etcd: &Etcd) -> Result<(), Fault> {
        let stamp = etcd.call("/v3/kv/range", json!({ "key": etcd.key("map"), "keys_only": true })).await?;
        if number(&stamp["kvs"][0]["mod_revision"]) != self.map_revision {
            let known = cluster.topology();
            let (map, revision) =
                etcd.load().await?.ok_or_else(|| Fault::garbage("the map has been deleted"))?;
            super::check_not_older(&map, &known.map).map_err(Fault::Garbage)?;
            let _turn = cluster.store.turn.lock().await;
            cluster.take_up(map).await.map_err(Fault::Garbage)?;
            self.map_revision = revision;
        }
        Ok(())
    }

    async fn renew(&mut self, etcd: &Etcd) -> Result<(), Fault> {
        if let Some((lease, renewed)) = &mut self.lease
            && number(&etcd.call("/v3/lease/keepalive", json!({ "ID": lease })).await?["result"]["TTL"]) > 0
        {
            *renewed = Instant::now();
            return Ok(());
        }
        let granted = etcd.call("/v3/lease/grant", json!({ "TTL": LEASE_SECONDS })).await?;
        self.lease = Some((granted["ID"].clone(), Instant::now()));
        self.announced = None;
        Ok(())
    }
}

pub(super) async fn follow(cluster: Arc<Cluster>, joined: oneshot::Sender<()>) {
    let Some(etcd) = &cluster.store.etcd else { return };
    let (mut membership, mut joined, mut failing) = (Membership::default(), Some(joined), false);
    let mut applied = cluster.store.applied.subscribe();
    loop {
        let result = membership.step(&cluster, etcd).await;
        match &result {
            Err(fault) if !failing => tracing::error!(%fault, "etcd cannot be used; the map cannot change"),
            Ok(()) if failing => tracing::info!("etcd is back"),
            _ => {}
        }
        failing = result.is_err();
        joined.take().map(|joined| joined.send(()));
        let _ = tokio::time::timeout(if failing { 5 * super::POLL } else { super::POLL }, applied.changed())
            .await;
    }
}
