//! The merge, in virtual time and with no sockets, over model nodes that answer views from a list.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::{Request, Response};
use parking_lot::Mutex;
use sectional_cluster::client::{Body, Http, ReplyBody, Sending, Transport};
use sectional_cluster::{Cluster, Host, Options};
use sectional_core::{Map, Range, hash};
use sectional_sidecar::{Capacity, Service, Settings};
use sectional_sim::model::{Node, User};
use serde_json::{Value, json};

const MAP: &str = "MAP";

/// A host's files.
struct Machine(Mutex<BTreeMap<PathBuf, String>>);

impl Host for Machine {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.lock().get(path).map(|text| text.clone().into()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn replace(&self, path: &Path, text: String, _: bool) -> BoxFuture<'static, io::Result<()>> {
        self.0.lock().insert(path.into(), text);
        Box::pin(async { Ok(()) })
    }

    fn stamp(&self, path: &Path) -> u64 {
        self.0.lock().get(path).map_or(0, |text| hash(text).into())
    }

    fn try_lock(&self, _: &Path) -> io::Result<Option<Box<dyn Any + Send>>> {
        Ok(Some(Box::new(())))
    }

    fn write_in_place(&self, _: &Path, _: &[(u64, sectional_core::route_table::Slot)]) -> io::Result<()> {
        Ok(())
    }

    fn name(&self) -> String {
        "host".into()
    }

    fn monotonic_millis(&self) -> u64 {
        0
    }

    fn unix_millis(&self) -> u64 {
        0
    }
}

/// Two shards, each with a copy on the nodes `a` and `b`.
fn map() -> Map {
    let nodes = ["a", "b"].map(|name| name.parse().unwrap());
    let shard = |range: &str| sectional_core::Shard::new(range.parse().unwrap(), nodes.to_vec());
    let node = |name| serde_json::from_value(json!({ "url": format!("http://{name}") })).unwrap();
    let layout = sectional_core::Layout::new(["00000000-7fffffff", "80000000-ffffffff"].map(shard).into());
    Map::new("0".repeat(32), nodes.iter().map(|name| (name.clone(), node(name))).collect(), layout).unwrap()
}

/// 40 rows in order, of which each two have one key.
fn rows() -> Vec<Value> {
    (0..40).map(|n| json!({ "id": format!("doc{n:02}"), "key": n / 2, "value": null })).collect()
}

#[derive(Default)]
struct Nodes {
    /// The nodes whose replies end in the middle of their rows.
    breaking: &'static [&'static str],
    /// Whether each copy also has the other shard's rows.
    have_strays: bool,
    models: Arc<Mutex<BTreeMap<String, Node>>>,
}

impl Nodes {
    fn view(&self, node: &str, range: Range, query: &str) -> String {
        let is_held = |row: &Value| self.have_strays || range.contains(hash(row["id"].as_str().unwrap()));
        let mut rows = Vec::from_iter(rows().into_iter().filter(is_held));
        let total = rows.len();
        if query.contains("descending=true") {
            rows.reverse();
        }
        let limit = query.split('&').find_map(|pair| pair.strip_prefix("limit=")?.parse().ok());
        rows.truncate(limit.unwrap_or(total));
        let text = json!({ "total_rows": total, "offset": 0, "rows": rows }).to_string();
        text[..if self.breaking.contains(&node) { text.len() / 2 } else { text.len() }].into()
    }
}

fn body(text: String) -> ReplyBody {
    Full::new(text.into()).map_err(|never| match never {}).boxed()
}

impl Transport for Nodes {
    fn send(&self, request: Request<Body>) -> Sending {
        let (head, sent) = request.into_parts();
        let (node, query) = (head.uri.host().unwrap().to_string(), head.uri.query().unwrap_or_default());
        let view =
            head.uri.path().strip_prefix("/db_").and_then(|path| path.strip_suffix("/_design/d/_view/v"));
        let (view, models) =
            (view.map(|range| self.view(&node, range.parse().unwrap(), query)), self.models.clone());
        Box::pin(async move {
            let sent = sent.collect().await.unwrap().to_bytes();
            let (status, text) = view.map(|text| (200, text)).unwrap_or_else(|| {
                let (mut models, target) = (models.lock(), head.uri.path_and_query().unwrap().as_str());
                let (status, reply) = models.entry(node).or_default().answer(
                    User::Admin,
                    head.method.as_str(),
                    target,
                    &sent,
                    1,
                );
                (status, reply.to_string())
            });
            Ok(Response::builder().status(status).body(body(text)).unwrap())
        })
    }
}

/// The rows of a query, unless it fails or its reply is broken off.
async fn merged(nodes: Nodes, query: &str) -> Option<Vec<Value>> {
    let options = Options { map_path: MAP.into(), ..Options::default() };
    let machine = Machine(Mutex::new([(MAP.into(), map().to_json())].into()));
    let cluster =
        Cluster::start_on(Arc::new(machine), Http::over(Arc::new(nodes)), None, options).await.unwrap();
    let sidecar = Service::start(cluster, Settings::default(), Capacity::default());
    for (path, text) in [("/db", ""), ("/db/_design/d", r#"{"views":{"v":{"map":""}}}"#)] {
        let reply = sidecar.answer(Request::put(path).body(body(text.into())).unwrap()).await;
        assert_eq!(reply.status(), 201, "{:?}", reply.into_body().collect().await.unwrap().to_bytes());
    }
    let request = Request::get(format!("/db/_design/d/_view/v?{query}")).body(body(String::new())).unwrap();
    let text = sidecar.answer(request).await.into_body().collect().await.ok()?.to_bytes();
    serde_json::from_slice::<Value>(&text).unwrap()["rows"].as_array().cloned()
}

#[tokio::test(start_paused = true)]
async fn rows_are_in_order_by_key_and_then_by_id() {
    assert_eq!(merged(Nodes::default(), "").await.unwrap(), rows());
    assert_eq!(merged(Nodes::default(), "skip=7&limit=5").await.unwrap(), rows()[7..12]);
    let backwards = Vec::from_iter(rows().into_iter().rev().take(9));
    assert_eq!(merged(Nodes::default(), "descending=true&limit=9").await.unwrap(), backwards);
}

#[tokio::test(start_paused = true)]
async fn strays_are_dropped_and_their_shard_is_asked_for_more() {
    let nodes = Nodes { have_strays: true, ..Nodes::default() };
    assert_eq!(merged(nodes, "limit=30").await.unwrap(), rows()[..30]);
}

#[tokio::test(start_paused = true)]
async fn another_copy_goes_on_after_the_last_row_of_a_broken_reply() {
    assert_eq!(merged(Nodes { breaking: &["a"], ..Nodes::default() }, "").await.unwrap(), rows());
}

#[tokio::test(start_paused = true)]
async fn a_merge_that_lacks_rows_never_looks_complete() {
    assert_eq!(merged(Nodes { breaking: &["a", "b"], ..Nodes::default() }, "").await, None);
}
