//! A blocking HTTP client that shares no code with the product's.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use ureq::http::{HeaderMap, Request};
use ureq::{Agent, AsSendBody, Body};

#[derive(Clone)]
pub struct Client {
    pub base: String,
    agent: Agent,
    headers: Vec<(String, String)>,
}

#[derive(Debug, Default)]
pub struct Reply {
    /// 0 if no whole reply came.
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    asked: String,
}

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, plain).expect("memory");
    encoder.finish().expect("memory")
}

pub fn encode(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

/// An object's fields as a query, each value as JSON.
pub fn query(params: &Value) -> String {
    let pair = |(name, value): (&String, &Value)| match value.as_str() {
        Some(plain) if name.contains("doc") || name == "stale" => format!("{name}={}", encode(plain)),
        _ => format!("{name}={}", encode(&value.to_string())),
    };
    format!("?{}", params.as_object().into_iter().flatten().map(pair).collect::<Vec<_>>().join("&"))
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| self.text().into())
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// The body, of a reply that must have this status.
    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}: {:.600}", self.asked, self.text());
        self.json()
    }

    #[track_caller]
    pub fn rev(&self) -> String {
        self.is(201)["rev"].as_str().expect("a rev").into()
    }
}

impl Client {
    pub fn new(base: &str) -> Client {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .allow_non_standard_methods(true)
            .max_redirects(0)
            .proxy(None)
            .max_idle_connections(64)
            .max_idle_connections_per_host(64)
            .max_idle_age(Duration::from_secs(3))
            .timeout_recv_response(Some(Duration::from_secs(600)))
            .timeout_recv_body(Some(Duration::from_secs(300)));
        Client { base: base.into(), agent: config.build().into(), headers: Vec::new() }
            .with("accept", "application/json")
            .with("content-type", "application/json")
    }

    /// A client that sends this header in place of any of its name. An empty value sends none.
    pub fn with(&self, name: &str, value: &str) -> Client {
        let mut client = self.clone();
        client.headers.retain(|(other, _)| other != name);
        client.headers.extend((!value.is_empty()).then(|| (name.into(), value.into())));
        client
    }

    /// The same client, at another server.
    pub fn at(&self, base: &str) -> Client {
        Client { base: base.into(), ..self.clone() }
    }

    pub fn login(&self, user: &str, password: &str) -> Client {
        self.with("authorization", &format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
    }

    pub fn anonymous(&self) -> Client {
        self.with("authorization", "")
    }

    /// The base URL with the admin's login in it.
    pub fn admin_url(&self) -> String {
        self.base.replace("://", &format!("://{}:{}@", crate::ADMIN.0, crate::ADMIN.1))
    }

    pub fn open(
        &self,
        method: &str,
        path: &str,
        body: impl AsSendBody,
    ) -> Result<ureq::http::Response<Body>, ureq::Error> {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        self.agent.run(
            self.headers
                .iter()
                .fold(request, |request, (name, value)| request.header(name, value))
                .body(body)?,
        )
    }

    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> Reply {
        let opened = if body.is_empty() && !matches!(method, "POST" | "PUT") {
            self.open(method, path, ())
        } else {
            self.open(method, path, body)
        };
        let read = opened.and_then(|mut response| {
            Ok((response.body_mut().with_config().limit(u64::MAX).read_to_vec()?, response))
        });
        let asked = format!("{method} {path:.300}");
        match read {
            Ok((body, response)) => {
                Reply { status: response.status().as_u16(), headers: response.headers().clone(), body, asked }
            }
            Err(error) => Reply { body: error.to_string().into(), asked, ..Reply::default() },
        }
    }

    /// `null` stands for no body.
    pub fn call(&self, method: &str, path: &str, body: &Value) -> Reply {
        self.send(method, path, &if body.is_null() { Vec::new() } else { body.to_string().into() })
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, b"")
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, b"")
    }

    pub fn put(&self, path: &str, body: Value) -> Reply {
        self.call("PUT", path, &body)
    }

    pub fn post(&self, path: &str, body: Value) -> Reply {
        self.call("POST", path, &body)
    }

    /// A feed's lines as they arrive.
    pub fn lines(&self, path: &str) -> impl Iterator<Item = String> + use<> {
        let response = self.open("GET", path, ()).expect("a feed");
        assert_eq!(response.status(), 200, "{path}");
        BufReader::new(response.into_body().into_reader()).lines().map_while(Result::ok)
    }

    #[track_caller]
    pub fn create(&self, db: &str) {
        self.put(db, Value::Null).is(201);
    }

    /// Stores the documents `{prefix}00000` and on, each with its number as `n`.
    #[track_caller]
    pub fn fill(&self, db: &str, prefix: &str, count: usize) {
        for some in (0..count).collect::<Vec<_>>().chunks(500) {
            let docs: Vec<Value> =
                some.iter().map(|n| json!({ "_id": format!("{prefix}{n:05}"), "n": n })).collect();
            let rows = self.post(&format!("{db}/_bulk_docs"), json!({ "docs": docs })).is(201);
            assert!(
                rows.as_array()
                    .is_some_and(|rows| rows.len() == some.len() && rows.iter().all(|row| row["ok"] == true)),
                "{rows}"
            );
        }
    }

    /// The ids in a database's changes after `since`, and the `last_seq`.
    #[track_caller]
    pub fn changes(&self, db: &str, since: &str) -> (Vec<String>, String) {
        let feed = self.get(&format!("{db}/_changes?since={since}")).is(200);
        let ids = feed["results"]
            .as_array()
            .expect("results")
            .iter()
            .map(|row| row["id"].as_str().expect("an id").into());
        (ids.collect(), feed["last_seq"].as_str().expect("a last_seq").into())
    }
}
