//! A place on a server, and the small calls that are made to a database.

use std::sync::Arc;

use hyper::header::AUTHORIZATION;
use hyper::{HeaderMap, Method};
use sectional_core::{DbName, Range, Refusal, uri};
use serde_json::{Value, json};

use super::call::Call;
use super::health::Health;
use super::http::Http;
use super::kind::Kind;
use super::login::{self, basic_login};
use super::server::Server;
use super::settings::{Config, NodeSettings};
use crate::Fault;
use crate::nodes::generations::Writes;
use crate::nodes::json;

const BUILD_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(24 * 3600);
const CONFIG_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(5);

/// A place on a server, usually a database, and the headers to send with each request to it.
#[derive(Clone)]
pub struct Endpoint {
    /// The server that requests go to.
    pub server: Arc<Server>,
    /// The URL-encoded path on the server. It is empty for the server's root.
    pub path: String,
    /// The database and range of which this is a copy, if it is one.
    pub copy: Option<(DbName, Range)>,
    /// The headers of every request, such as the login.
    pub headers: Arc<HeaderMap>,
    /// Whether calls are patient: see `Call::patient`.
    pub patient: bool,
}

impl Endpoint {
    /// The root of a server. Its calls are not patient.
    pub fn root(server: Arc<Server>, headers: Arc<HeaderMap>) -> Endpoint {
        Endpoint { server, path: String::new(), copy: None, headers, patient: false }
    }

    /// Reads a URL. A login in it becomes a header, so that it is never shown.
    pub fn from_url(http: Http, url: &str, mut headers: HeaderMap) -> Result<Endpoint, Refusal> {
        let (parsed, login) = login::parse_url(url)?;
        if let Some((user, password)) = login {
            headers.insert(AUTHORIZATION, basic_login(&user, &password));
        }
        let (scheme, authority) = parsed.scheme_str().zip(parsed.authority()).ok_or_else(login::malformed)?;
        let server = Server::new(http, format!("{scheme}://{authority}"), None);
        Ok(Endpoint {
            server,
            path: parsed.path().trim_end_matches('/').into(),
            copy: None,
            headers: Arc::new(headers),
            patient: false,
        })
    }

    /// The database of this name below here.
    pub fn database(&self, name: &str) -> Endpoint {
        Endpoint { path: format!("{}/{}", self.path, uri::encode(name)), ..self.clone() }
    }

    /// The full URL, for requests and as a key. Pass it through `shown_url` before showing it to people.
    pub fn url(&self) -> String {
        format!("{}{}", self.server.url, self.path)
    }

    /// Begins a request. `tail` is an encoded path below here, a query, or both.
    pub fn call(&self, method: Method, tail: &str, writes: Writes) -> Call {
        Call::new(&self.server, &self.headers, (&self.path, &self.copy), method, tail, writes)
            .patient(self.patient)
    }

    /// Begins a GET of `tail`.
    pub fn get(&self, tail: &str) -> Call {
        self.call(Method::GET, tail, Writes::Nothing)
    }

    /// Begins a POST of a JSON body that only reads.
    pub fn query(&self, tail: &str, json: impl Into<bytes::Bytes>) -> Call {
        self.post(tail, json, Writes::Nothing)
    }

    /// Begins a POST of a JSON body to `tail`.
    pub fn post(&self, tail: &str, json: impl Into<bytes::Bytes>, writes: Writes) -> Call {
        self.call(Method::POST, tail, writes).json(json)
    }

    /// Begins a PUT of the JSON document `id`.
    pub fn put(&self, id: &str, doc: impl Into<bytes::Bytes>) -> Call {
        self.call(Method::PUT, &uri::doc_path(id, None), Writes::document(id)).json(doc)
    }

    /// Begins a PUT of `_security`, or of one of the database's limits.
    pub fn put_setting(&self, name: &str, value: impl Into<bytes::Bytes>) -> Call {
        self.call(Method::PUT, &format!("/{name}"), Writes::Settings).json(value)
    }

    /// Begins a purge. `revisions` is a JSON object with a list of revisions for each id.
    pub fn purge(&self, revisions: impl Into<bytes::Bytes>) -> Call {
        self.post("/_purge", revisions, Writes::Purge)
    }

    /// The kind of a node, as its last probe found it.
    pub fn kind(&self) -> Kind {
        self.server.health.as_ref().and_then(Health::kind).unwrap_or_default()
    }

    /// Whether the server is CouchDB itself, and not another kind of server or a proxy.
    pub(crate) fn is_couchdb(&self) -> bool {
        self.kind() == Kind::CouchDb && !self.server.health.as_ref().is_some_and(Health::is_proxy)
    }

    /// Creates this database on a node unless it is there, and lets only server admins use it.
    pub(crate) async fn create_for_admins(&self) -> Result<(), Fault> {
        let is_proxy = self.server.health.as_ref().is_some_and(Health::is_proxy);
        match self
            .call(Method::PUT, if is_proxy { "?q=1" } else { "?q=1&n=1" }, Writes::Creation)
            .bytes()
            .await
        {
            Err(fault) if fault.status() != Some(412) => return Err(fault),
            _ => {}
        }
        let admins = json!({ "roles": ["_admin"] });
        self.put_setting("_security", json!({ "admins": admins, "members": admins }).to_string())
            .bytes()
            .await
            .map(drop)
    }

    /// The settings of a node, or else CouchDB's defaults.
    pub fn settings(&self) -> Arc<NodeSettings> {
        self.server.health.as_ref().and_then(Health::settings).unwrap_or_else(NodeSettings::usual)
    }

    /// Reads a node's settings, and notes them in its `Health`.
    pub(crate) async fn read_config(&self) -> Result<Config, Fault> {
        let asked = tokio::time::Instant::now();
        let config = self.get(Config::PATH).timeout(CONFIG_TIMEOUT).parse().await?;
        if let Some(health) = &self.server.health {
            health.set_settings(NodeSettings::of(&config), asked);
        }
        Ok(config)
    }

    /// A document's text, or `None` if the database has no such document.
    pub async fn find(&self, id: &str) -> Result<Option<bytes::Bytes>, Fault> {
        match self.get(&uri::doc_path(id, None)).bytes().await {
            Err(fault) if fault.status() == Some(404) && !fault.is_no_database() => Ok(None),
            other => other.map(Some),
        }
    }

    /// Stores a document over whichever revision is there.
    pub async fn overwrite(&self, id: &str, body: &[u8]) -> Result<(), Fault> {
        let mut tries = 0;
        loop {
            let stored = self.find(id).await?;
            let rev = stored.as_ref().and_then(|stored| json::field(stored, "_rev"));
            let doc = json::with_fields(body, &[("_id", Some(json::quote(id).as_bytes())), ("_rev", rev)]);
            match self.put(id, doc).bytes().await {
                Err(fault) if fault.status() == Some(409) && tries < 8 => tries += 1,
                other => return other.map(drop),
            }
        }
    }

    /// Deletes a document at whichever revision is there, if any is.
    pub async fn remove(&self, id: &str) -> Result<(), Fault> {
        let Some(stored) = self.find(id).await? else { return Ok(()) };
        let rev = uri::encode(&json::text_field(&stored, "_rev").unwrap_or_default());
        let tail = format!("{}?rev={rev}", uri::doc_path(id, None));
        self.call(Method::DELETE, &tail, Writes::document(id)).bytes().await.map(drop)
    }

    /// Brings each view of the design document `id` up to date, by querying it. Returns the names of the
    /// views that answer with an error.
    pub async fn build_views(&self, id: &str, design: &[u8]) -> Result<Vec<String>, Fault> {
        let mut broken = Vec::new();
        for (name, _) in json::fields(json::field(design, "views").unwrap_or_default()) {
            let name = json::text(name).unwrap_or_default();
            let view = format!("{}/_view/{}?limit=1", uri::doc_path(id, None), uri::encode(&name));
            let query = async |path: &str| {
                Ok::<_, Fault>(self.get(path).timeout(BUILD_TIMEOUT).reply().await?.status)
            };
            let mut status = query(&view).await?;
            if status == 400 {
                status = query(&format!("/_partition/any{view}")).await?;
            }
            // `views.lib` holds modules and is not a view, so its error is expected.
            broken.extend((!status.is_success() && name != "lib").then(|| name.into_owned()));
        }
        Ok(broken)
    }

    /// The database's `update_seq`.
    pub async fn update_seq(&self) -> Result<Value, Fault> {
        let seq = self.get("").parse::<Value>().await?.get_mut("update_seq").map(Value::take);
        seq.ok_or_else(|| Fault::garbage("a database's info has no update_seq"))
    }
}
