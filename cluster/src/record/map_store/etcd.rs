//! The map in etcd, through its JSON gateway: compare-and-swap, and a lease for each live proxy.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::{BoxFuture, join_all};
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderValue};
use parking_lot::Mutex;
use sectional_core::{Map, Refusal};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::store::{MapStore, Proxy, ProxyIdentity, Revision, StoreError};
use crate::Fault;
use crate::nodes::couch::{Call, Endpoint, Http, Login, TlsOptions, split_login};
use crate::nodes::json;
use crate::record::packing;

const TIMEOUT: Duration = Duration::from_secs(2);
/// The largest map that is stored as plain JSON. A larger one is deflated. etcd refuses a request of
/// 1.5 MiB, so no earlier release could store much more.
const LARGEST_PLAIN: usize = 1400 << 10;
const PACKED_FORMAT: u64 = 3;
/// A watch that has been silent for this long is begun again, since its connection may be dead.
const WATCH_SILENCE: Duration = Duration::from_secs(30);
const TRANSACTION: &str = "/v3/kv/txn";

/// How to reach etcd, and where in it the cluster's keys are.
#[derive(Debug, Clone, Default)]
pub struct EtcdOptions {
    /// The URLs of one etcd cluster's members, of which one may carry a login. At least one is needed.
    pub urls: Vec<String>,
    /// The user name and password, which override a login in `urls`. The default is none.
    pub login: Option<Login>,
    /// The CA and the client certificate for `https` members. By default neither is set.
    pub tls: TlsOptions,
    /// The start of this cluster's keys, such as `PREFIX/map`. The default is empty, but `--etcd-prefix`
    /// defaults to `/sectional`.
    pub prefix: String,
}

/// One member of etcd, as this proxy finds it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EtcdMember {
    /// Its address.
    pub url: String,
    /// Why it cannot be used, unless it can.
    pub problem: Option<String>,
}

/// A client of the etcd cluster that stores the map, the catalogue's head and the live proxies' keys.
pub struct Etcd {
    members: Vec<Endpoint>,
    turn: AtomicUsize,
    login: Option<Login>,
    token: Mutex<Option<HeaderValue>>,
    prefix: String,
    id: String,
}

fn to_base64(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn from_base64(value: &Value) -> Vec<u8> {
    BASE64_STANDARD.decode(value.as_str().unwrap_or_default()).unwrap_or_default()
}

/// Reads a number from etcd's JSON gateway, which writes 64-bit numbers as strings and leaves out zeroes.
fn number(value: &Value) -> u64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Sends a call and parses the reply. The gateway gives some errors as plain text, which then becomes the
/// refusal's reason.
async fn read_reply(call: Call) -> Result<Value, Fault> {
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
    /// Makes a client without contacting etcd. `id` names this proxy's key among the live proxies.
    /// Fails if `options` has no URL, an invalid one, or TLS files that cannot be used.
    pub fn new(options: &EtcdOptions, id: &str) -> Result<Etcd, String> {
        Etcd::over(Http::new(&options.tls, None)?, options, id)
    }

    pub(crate) fn over(http: Http, options: &EtcdOptions, id: &str) -> Result<Etcd, String> {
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
        })
    }

    async fn post(&self, member: &Endpoint, path: &str, body: &Value) -> Result<Value, Fault> {
        let known = self.token.lock().clone();
        let token = match (&self.login, known) {
            (Some((name, password)), None) => {
                let asked = member.query(
                    "/v3/auth/authenticate",
                    json!({ "name": name, "password": password }).to_string(),
                );
                let reply: Value = read_reply(asked).await?;
                reply["token"].as_str().and_then(|token| HeaderValue::try_from(token).ok())
            }
            (_, known) => known,
        };
        self.token.lock().clone_from(&token);
        let headers = token.map(|token| (AUTHORIZATION, token)).into_iter().collect();
        read_reply(member.post(path, body.to_string(), crate::Writes::Server).headers(headers)).await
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
            // The next try logs in again, since tokens expire, and do not outlive a member's restart.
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
        to_base64(&format!("{}/{name}", self.prefix))
    }

    async fn get(&self, name: &str) -> Result<Option<(Vec<u8>, Revision)>, Fault> {
        let reply = self.call("/v3/kv/range", json!({ "key": self.key(name) })).await?;
        Ok(reply["kvs"].get(0).map(|entry| (from_base64(&entry["value"]), number(&entry["mod_revision"]))))
    }

    /// The values in a folder with their revisions, oldest key first.
    pub(crate) async fn list<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<(T, Revision)>, Fault> {
        let (key, end) = (self.key(&format!("{folder}/")), self.key(&format!("{folder}0")));
        let range = json!({ "key": key, "range_end": end, "sort_target": "CREATE", "sort_order": "ASCEND" });
        let read = |entry: &Value| {
            let value = serde_json::from_slice(&from_base64(&entry["value"])).map_err(Fault::garbage)?;
            Ok((value, number(&entry["mod_revision"])))
        };
        self.call("/v3/kv/range", range).await?["kvs"].as_array().into_iter().flatten().map(read).collect()
    }

    /// Stores this proxy's key in a folder, for as long as the lease, unless it has changed since `revision`.
    pub(crate) async fn put_leased(
        &self,
        (folder, lease): (&str, &Value),
        revision: Revision,
        value: &impl Serialize,
    ) -> Result<bool, Fault> {
        let name = format!("{folder}/{}", self.id);
        Ok(self
            .put_if((&name, Some(lease)), &[(&name, revision)], &json!(value).to_string())
            .await?
            .is_some())
    }

    async fn put_if(
        &self,
        (name, lease): (&str, Option<&Value>),
        unchanged: &[(&str, Revision)],
        text: &str,
    ) -> Result<Option<Revision>, Fault> {
        let compare = |(name, revision): &(&str, Revision)| {
            let (key, revision) = (self.key(name), revision.to_string());
            json!({ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision })
        };
        let mut put = json!({ "key": self.key(name), "value": to_base64(text) });
        if let Some(lease) = lease {
            put["lease"] = lease.clone();
        }
        let transaction = json!({ "compare": Vec::from_iter(unchanged.iter().map(compare)), "success": [{ "request_put": put }] });
        let reply = self.call(TRANSACTION, transaction).await?;
        Ok((reply["succeeded"] == true).then(|| number(&reply["header"]["revision"])))
    }

    /// The map, and the revision to give to `swap`.
    pub async fn load(&self) -> Result<Option<(Map, u64)>, Fault> {
        let Some((text, revision)) = self.get("map").await? else { return Ok(None) };
        let text = match json::text_field(&text, "packed") {
            Some(deflated) => {
                packing::unpack(&deflated).ok_or_else(|| Fault::garbage("the packed map is damaged"))?
            }
            None => text,
        };
        let map = Map::parse(&text).map_err(|error| Fault::garbage(format!("the map: {error}")))?;
        Ok(Some((map, revision)))
    }

    /// Stores a map if the key is still at `revision`, where 0 means that there is none.
    pub async fn swap(&self, revision: u64, map: &Map) -> Result<bool, Fault> {
        self.put_map_if(&[("map", revision)], map).await
    }

    async fn put_map_if(&self, unchanged: &[(&str, Revision)], map: &Map) -> Result<bool, Fault> {
        let mut text = map.to_json();
        if text.len() > LARGEST_PLAIN {
            text = json!({ "format": PACKED_FORMAT, "packed": packing::pack(&text) }).to_string();
        }
        Ok(self.put_if(("map", None), unchanged, &text).await?.is_some())
    }

    /// Calls `on_news` once etcd watches the map and the catalogue's head, and then after each change of them. Returns
    /// when the watch ends.
    pub(super) async fn watch(&self, on_news: impl Fn()) -> Result<(), Fault> {
        let member = &self.members[self.turn.load(Ordering::Relaxed) % self.members.len()];
        let headers = self.token.lock().clone().map(|token| (AUTHORIZATION, token)).into_iter().collect();
        let request = |name| json!({ "create_request": { "key": self.key(name) } }).to_string();
        let call = member.query("/v3/watch", request("map") + &request("catalogue")).headers(headers);
        let mut reply = call.timeout(TIMEOUT).silence(WATCH_SILENCE).open().await?;
        // The first two messages say whether the watches have begun. What the others say does not matter.
        let mut start = Vec::new();
        let messages = |text: &[u8]| {
            Vec::from_iter(
                serde_json::Deserializer::from_slice(text).into_iter::<Value>().map_while(Result::ok),
            )
        };
        while messages(&start).len() < 2 && start.len() < 2 * LARGEST_PLAIN {
            start.extend(reply.chunk().await?.ok_or_else(|| Fault::garbage("it ends the watch"))?);
        }
        if !messages(&start)
            .iter()
            .take(2)
            .all(|one| one["result"]["created"] == true && one["result"]["canceled"] != true)
        {
            return Err(Fault::garbage("it refuses the watch"));
        }
        on_news();
        while reply.chunk().await?.is_some() {
            on_news();
        }
        Ok(())
    }

    /// Starts a lease, and returns its id.
    pub(super) async fn grant(&self, seconds: u64) -> Result<Value, Fault> {
        Ok(self.call("/v3/lease/grant", json!({ "TTL": seconds })).await?["ID"].clone())
    }

    /// Renews a lease, and says whether it was still there.
    pub(super) async fn keep_alive(&self, lease: &Value) -> Result<bool, Fault> {
        Ok(number(&self.call("/v3/lease/keepalive", json!({ "ID": lease })).await?["result"]["TTL"]) > 0)
    }

    /// Notes a proxy for good, so that the others can tell when it is lost.
    pub(super) async fn enrol(&self, identity: &ProxyIdentity) -> Result<(), Fault> {
        let (key, value) = (self.key(&format!("roster/{}", identity.place())), json!(identity).to_string());
        self.call("/v3/kv/put", json!({ "key": key, "value": to_base64(&value) })).await.map(drop)
    }

    pub(super) async fn enrolled(&self) -> Result<Vec<ProxyIdentity>, Fault> {
        Ok(self.list("roster").await?.into_iter().map(|(identity, _)| identity).collect())
    }

    pub(super) async fn strike_off(&self, place: &str) -> Result<(), Fault> {
        self.call("/v3/kv/deleterange", json!({ "key": self.key(&format!("roster/{place}")) }))
            .await
            .map(drop)
    }

    /// Asks each member for a key, which it gives only while it is in touch with a majority.
    pub(super) async fn health(&self) -> Vec<EtcdMember> {
        let question = json!({ "key": self.key("map"), "keys_only": true });
        let ask = async |member: &Endpoint| {
            let fault = self.post(member, "/v3/kv/range", &question).await.err();
            // A member that refuses a token which has just run out is at work.
            let fault = fault.filter(|fault| fault.status() != Some(401));
            EtcdMember { url: member.url(), problem: fault.map(|fault| fault.to_string()) }
        };
        join_all(self.members.iter().map(ask)).await
    }

    /// Stores this proxy's key, which lasts as long as the lease.
    pub(super) async fn announce(&self, proxy: &Proxy, lease: &Value) -> Result<(), Fault> {
        let (key, value) = (self.key(&format!("proxies/{}", self.id)), to_base64(&json!(proxy).to_string()));
        self.call("/v3/kv/put", json!({ "key": key, "value": value, "lease": lease })).await.map(drop)
    }
}

impl MapStore for Etcd {
    fn map_revision(&self) -> BoxFuture<'_, Result<Revision, StoreError>> {
        Box::pin(async {
            let reply =
                self.call("/v3/kv/range", json!({ "key": self.key("map"), "keys_only": true })).await?;
            Ok(number(&reply["kvs"][0]["mod_revision"]))
        })
    }

    fn load_map(&self) -> BoxFuture<'_, Result<(Map, Revision), StoreError>> {
        Box::pin(async { self.load().await?.ok_or(StoreError::Empty) })
    }

    fn swap_map<'a>(
        &'a self,
        revision: Revision,
        head: Option<Revision>,
        map: &'a Map,
    ) -> BoxFuture<'a, Result<bool, StoreError>> {
        let unchanged =
            Vec::from_iter([("map", revision)].into_iter().chain(head.map(|head| ("catalogue", head))));
        Box::pin(async move { Ok(self.put_map_if(&unchanged, map).await?) })
    }

    fn load_head(&self) -> BoxFuture<'_, Result<(Vec<u8>, Revision), StoreError>> {
        Box::pin(async { Ok(self.get("catalogue").await?.unwrap_or_default()) })
    }

    fn swap_head(
        &self,
        revision: Revision,
        text: String,
        _: bool,
    ) -> BoxFuture<'_, Result<Option<Revision>, StoreError>> {
        Box::pin(
            async move { Ok(self.put_if(("catalogue", None), &[("catalogue", revision)], &text).await?) },
        )
    }

    fn proxies(&self) -> BoxFuture<'_, Result<Vec<Proxy>, StoreError>> {
        Box::pin(async {
            let proxy = |(proxy, _): (Proxy, _)| {
                if proxy.format < Proxy::FORMAT { Err(StoreError::OlderProxy(proxy.id)) } else { Ok(proxy) }
            };
            self.list("proxies").await?.into_iter().map(proxy).collect()
        })
    }
}
