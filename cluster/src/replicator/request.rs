//! A replication as users describe it: in `POST /_replicate`, in `_replicator`, or by flags.

use std::collections::BTreeMap;
use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use sectional_core::{Range, Refusal, uri};
use serde::{Deserialize, Deserializer, de};
use serde_json::{Value, json};

use super::{Filter, Life, Replication, Tuning, digest};
use crate::nodes::couch::{Endpoint, Http, OffLimits, TlsOptions, basic_login};

#[derive(Debug, Clone, Deserialize)]
#[serde(untagged, expecting = "a URL, or an object with a \"url\"")]
enum End {
    Url(String),
    Object {
        url: String,
        #[serde(default)]
        headers: BTreeMap<String, String>,
        #[serde(default)]
        auth: Value,
    },
}

impl End {
    fn url(&self) -> &str {
        let (End::Url(url) | End::Object { url, .. }) = self;
        url
    }

    /// `connect` makes the connections for a URL, and `local` is the server for a name alone.
    fn endpoint(
        &self,
        connect: impl Fn() -> Result<Http, Refusal>,
        local: Option<&Endpoint>,
    ) -> Result<Endpoint, Refusal> {
        let (url, mut sent) = (self.url(), HeaderMap::new());
        if let End::Object { headers, auth, .. } = self {
            for (name, value) in headers {
                let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
                let (name, value) =
                    header.ok_or_else(|| Refusal::bad_request(format!("Invalid header {name:?}")))?;
                sent.insert(name, value);
            }
            if let (Some(user), Some(password)) =
                (auth["basic"]["username"].as_str(), auth["basic"]["password"].as_str())
            {
                sent.insert(AUTHORIZATION, basic_login(user, password));
            }
        }
        // Text with `:` or `@` is treated as a URL even without a scheme. The error for a bad database name
        // would repeat the text, and with it any password.
        if let Some(local) = local
            && !url.contains([':', '@'])
        {
            return Ok(local.database(&sectional_core::DbName::new(url)?));
        }
        Endpoint::from_url(connect()?, url, sent)
    }
}

/// Where a replication may connect to, and with which certificates.
#[derive(Default)]
pub struct Reach {
    /// For the servers that the replication names. Others that they redirect to get no client certificate.
    pub tls: TlsOptions,
    /// The nodes and etcd, to which no redirect is followed.
    pub inside: OffLimits,
    /// Whether the replication may itself name a server in `inside`.
    pub may_enter: bool,
}

/// The parameters of `_changes` that would end or reorder the replicator's pages.
const PAGING: [&str; 3] = ["limit", "descending", "seq_interval"];

/// A number, which CouchDB also takes in quotes.
#[derive(Debug, Clone, Copy)]
struct Number(u64);

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Number, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let refuse = |_| de::Error::custom(format!("{value} is not a whole number from 0 up"));
        plain(&value).parse().map(Number).map_err(refuse)
    }
}

/// A user's description of a replication. The fields are CouchDB's, except for `hash_range`.
#[derive(Debug, Clone, Deserialize)]
pub struct Request {
    source: End,
    target: End,
    /// Whether the replication goes on after it has caught up. The default is `false`.
    #[serde(default)]
    pub continuous: bool,
    #[serde(default)]
    create_target: bool,
    #[serde(default)]
    create_target_params: BTreeMap<String, Value>,
    doc_ids: Option<Vec<String>>,
    filter: Option<String>,
    #[serde(default)]
    query_params: BTreeMap<String, Value>,
    selector: Option<serde_json::Map<String, Value>>,
    since_seq: Option<Value>,
    hash_range: Option<Range>,
    #[serde(default)]
    winning_revs_only: bool,
    worker_processes: Option<Number>,
    worker_batch_size: Option<Number>,
    http_connections: Option<Number>,
    connection_timeout: Option<Number>,
    retries_per_request: Option<Number>,
    checkpoint_interval: Option<Number>,
    use_checkpoints: Option<bool>,
    proxy: Option<String>,
    source_proxy: Option<String>,
    target_proxy: Option<String>,
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl Request {
    /// Reads a JSON body. A malformed one is refused with 400, and unknown fields are ignored.
    pub fn parse(body: &[u8]) -> Result<Request, Refusal> {
        serde_json::from_slice(body)
            .map_err(|error| Refusal::bad_request(format!("Invalid replication: {error}")))
    }

    /// Makes the replication. `local` is the server for a database that is given by name alone. `uuid` is the
    /// cluster's, and goes into the replication's id.
    pub fn build(
        &self,
        uuid: &str,
        Reach { tls, inside, may_enter }: &Reach,
        local: Option<&Endpoint>,
    ) -> Result<Replication, Refusal> {
        let connect = |proxy: &Option<String>| {
            let proxy = proxy.as_deref().or(self.proxy.as_deref());
            let named = if *may_enter { Http::new(tls, proxy) } else { Http::avoiding(tls, proxy, inside) };
            let others = Http::avoiding(&TlsOptions { identity: None, ..tls.clone() }, proxy, inside);
            Ok(named.map_err(Refusal::bad_request)?.following(others.map_err(Refusal::bad_request)?))
        };
        let source = self.source.endpoint(|| connect(&self.source_proxy), local)?;
        let target = self.target.endpoint(|| connect(&self.target_proxy), local)?;
        let filter = self.to_filter()?;
        let names = [self.source.url(), self.target.url()]
            .map(|url| crate::nodes::couch::split_login(url).map_or(url.into(), |(url, _)| url));
        // Stored checkpoints are found by this id, so what goes into it must never change.
        let names = names.each_ref().map(|name| name.trim_end_matches('/'));
        let mut parts =
            vec![json!(uuid), json!(names), json!(filter.query), json!(filter.body), json!(filter.ranges)];
        // A checkpoint of a replication that skipped the start of the feed is not true for any other.
        parts.extend(self.since_seq.clone().filter(|seq| !super::checkpoint::is_start(seq)));
        let id = digest(&Value::from(parts).to_string());
        let pair = |(name, value): (&String, &Value)| {
            format!("{}={}", uri::encode(name), uri::encode(&plain(value)))
        };
        let params: Vec<String> = self.create_target_params.iter().map(pair).collect();
        Ok(Replication {
            source,
            target,
            id,
            filter,
            tuning: self.to_tuning()?,
            since: self.since_seq.clone(),
            source_life: Life::Unknown,
            continuous: self.continuous,
            create_target: self.create_target.then(|| format!("?{}", params.join("&"))),
            insists: false,
            progress: Default::default(),
        })
    }

    /// What CouchDB adds to a replication's id when it shows it.
    pub fn id_suffix(&self) -> String {
        let options = [(self.continuous, "+continuous"), (self.create_target, "+create_target")];
        options.into_iter().filter(|(on, _)| *on).map(|(_, name)| name).collect()
    }

    /// The URLs of the ends and of the proxies.
    pub fn urls(&self) -> Vec<&str> {
        let proxies = [&self.proxy, &self.source_proxy, &self.target_proxy].into_iter().flatten();
        proxies.map(String::as_str).chain([self.source.url(), self.target.url()]).collect()
    }

    fn to_filter(&self) -> Result<Filter, Refusal> {
        let (name, body) = match (&self.doc_ids, &self.selector, &self.filter) {
            (None, None, name) => (name.as_deref(), None),
            (Some(ids), None, None) => {
                // CouchDB takes these ids for parts of a URL, and decodes them.
                let decoded = |id: &String| {
                    Some(uri::decode(id.as_bytes()).ok()?.into_owned()).filter(|plain| plain != id)
                };
                let ids = Vec::from_iter(ids.iter().cloned().chain(ids.iter().filter_map(decoded)));
                (Some("_doc_ids"), Some(json!({ "doc_ids": ids })))
            }
            (None, Some(selector), None) => (Some("_selector"), Some(json!({ "selector": selector }))),
            _ => {
                return Err(Refusal::bad_request(
                    "`doc_ids`, `filter` and `selector` are mutually exclusive",
                ));
            }
        };
        let named = name.map(|name| ("filter".to_string(), name.to_string()));
        if let Some(name) = PAGING.iter().find(|name| self.query_params.contains_key(**name)) {
            return Err(Refusal::bad_request(format!(
                "`query_params` cannot set `{name}`, by which the replicator reads the changes"
            )));
        }
        // The replicator sets these parameters itself and ignores the user's values, as CouchDB's does.
        let is_free = |name: &str| !matches!(name, "feed" | "filter" | "since" | "style" | "timeout");
        let params = self.query_params.iter().filter(|(name, _)| is_free(name));
        let params = params.map(|(name, value)| (name.clone(), plain(value)));
        let style = self.winning_revs_only.then(|| ("style".to_string(), "main_only".to_string()));
        Ok(Filter {
            query: named.into_iter().chain(params).chain(style).collect(),
            body,
            ranges: self.hash_range.map(|range| vec![range]),
            ..Filter::default()
        })
    }

    fn to_tuning(&self) -> Result<Tuning, Refusal> {
        let usual = Tuning::default();
        let bounded = |name: &str, given: Option<Number>, usual: usize, most: u64| match given {
            None => Ok(usual),
            Some(Number(value)) if (1..=most).contains(&value) => Ok(value as usize),
            Some(_) => Err(Refusal::bad_request(format!("`{name}` must be from 1 to {most}"))),
        };
        let millis = |Number(value)| Duration::from_millis(value.clamp(10, 86_400_000));
        Ok(Tuning {
            workers: bounded("worker_processes", self.worker_processes, usual.workers, 64)?,
            batch: bounded("worker_batch_size", self.worker_batch_size, usual.batch, 10_000)?,
            connections: bounded("http_connections", self.http_connections, usual.connections, 1000)?,
            timeout: self.connection_timeout.map_or(usual.timeout, millis),
            retries: self
                .retries_per_request
                .map_or(usual.retries, |count| count.0.try_into().unwrap_or(u32::MAX)),
            checkpoint_every: match self.use_checkpoints {
                Some(false) => None,
                _ => self.checkpoint_interval.map(millis).or(usual.checkpoint_every),
            },
            history: usual.history,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(more: Value) -> Result<Replication, Refusal> {
        let mut body = json!({ "source": "http://me:secret@a/db/", "target": "http://b/db" });
        body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        Request::parse(body.to_string().as_bytes())?.build("uuid", &Reach::default(), None)
    }

    #[test]
    fn format_1_ids_follow_the_ends_and_the_filter_alone() {
        let id = |more| build(more).unwrap().id;
        let filtered = json!({ "filter": "d/f", "query_params": { "n": 7 } });
        assert_eq!(id(json!({})), "485f3a99a04fb232f4d567011dcd8d16");
        assert_eq!(id(filtered), "7493769d43c024bbb8ed917267a36830");
        assert_eq!(id(json!({ "continuous": true, "worker_processes": 1 })), id(json!({})));
        assert_ne!(id(json!({ "since_seq": "7-a" })), id(json!({})));
        assert_eq!(id(json!({ "since_seq": "0" })), id(json!({})));
        assert_ne!(id(json!({ "winning_revs_only": true })), id(json!({})));
    }

    #[test]
    fn numbers_may_be_in_quotes() {
        let tuning = build(json!({ "worker_batch_size": "7", "connection_timeout": 50 })).unwrap().tuning;
        assert_eq!((tuning.batch, tuning.timeout), (7, Duration::from_millis(50)));
        for nonsense in [json!("seven"), json!(-1), json!(0), json!(1.5), json!([1])] {
            assert_eq!(build(json!({ "worker_batch_size": nonsense })).err().unwrap().status, 400);
        }
    }
}
