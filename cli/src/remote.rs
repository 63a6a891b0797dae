//! Reaching a running cluster through its edge.

use std::time::Duration;

use hyper::Method;
use sectional_cluster::client::{Endpoint, Http, shown_url};
use sectional_cluster::{Fault, Writes};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Result;
use crate::args::Remote;

/// Hours, since the sidecar reads a lot before it answers a `verify`, or a plan for thousands of databases.
const TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// A server's own uuid, from its reply to `GET /`. A cluster that has taken another's identity shows it in a second place.
pub fn uuid_in(welcome: &Value) -> &str {
    welcome["sectional"]["uuid"].as_str().or(welcome["uuid"].as_str()).unwrap_or_default()
}

pub struct Edge(pub Endpoint);

impl Edge {
    pub fn of(remote: &Remote) -> Result<Edge> {
        let url = remote.url.as_deref().unwrap_or("http://127.0.0.1:5984");
        Ok(Edge(Endpoint::from_url(Http::new(&remote.tls.options(), None)?, url, Default::default())?))
    }

    /// Calls a route below `/_sectional/`.
    pub async fn try_call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> std::result::Result<T, Fault> {
        let call = self.0.call(method, &format!("/_sectional/{path}"), Writes::Server).timeout(TIMEOUT);
        body.into_iter().fold(call, |call, body| call.json(body.to_string())).parse().await
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<T> {
        self.try_call(method, path, body).await.map_err(|fault| self.explain(fault))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, None).await
    }

    pub fn explain(&self, fault: Fault) -> Box<dyn std::error::Error + Send + Sync> {
        match fault {
            Fault::Refused(refusal) if refusal.status == 401 => {
                format!("{} Put an admin's user:password@ in --url or SECTIONAL_URL.", refusal.reason).into()
            }
            Fault::Refused(refusal) => refusal.reason.into(),
            other => format!("{}: {other}", shown_url(&self.0.url())).into(),
        }
    }
}
