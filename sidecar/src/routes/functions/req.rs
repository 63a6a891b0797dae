//! The `req` that a function is given.

use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, COOKIE, TRANSFER_ENCODING};
use hyper::{HeaderMap, Method};
use sectional_core::{DbName, Refusal, uri};
use serde_json::{Map, Value, json};

use crate::http::request::Request;

/// Headers that CouchDB hides from functions since 3.3.3, unless `scrub_json_request` is off.
const LOGINS: [&str; 3] = ["authorization", "cookie", "x-auth-couchdb-token"];
/// Headers that nginx adds or changes on the way, which are not shown to a function as they came.
const PROXYS: [&str; 6] =
    ["host", "connection", "x-forwarded-for", "x-forwarded-host", "x-couch-request-id", "x-sectional-via"];

/// A header's name as Erlang's HTTP parser writes it.
fn capitalized(name: &str) -> String {
    let word = |word: &str| word.get(..1).map_or(String::new(), |first| first.to_uppercase() + &word[1..]);
    Vec::from_iter(name.split('-').map(word)).join("-")
}

fn text_of(headers: &HeaderMap, name: &str, separator: &str) -> String {
    Vec::from_iter(headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())))
        .join(separator)
}

fn cookies(header: &str) -> Map<String, Value> {
    let pairs = header.split([';', ',']).filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name.trim().into(), value.trim().trim_matches('"').into())).collect()
}

/// Builds `req` without `info` and `secObj`, which are fetched only if the function reads them.
/// `id` is that of the document in the path.
pub async fn describe(
    request: &Request,
    db: &DbName,
    id: Option<&str>,
    body: &[u8],
) -> Result<Value, Refusal> {
    let (cluster, given) = (request.cluster(), &request.headers);
    let settings = cluster.node_settings();
    let parts = |target: &str| {
        let path = target.as_bytes();
        let path = if settings.keeps_plus { uri::with_literal_plus(path) } else { path.into() };
        uri::parts(&path).map(|part| uri::decode(part).map(String::from)).collect::<Result<Vec<_>, _>>()
    };
    let mut query = Map::new();
    for (name, value) in &request.query.0 {
        let value = match name.as_str() {
            "key" | "startkey" | "endkey" | "descending" => {
                serde_json::from_str(value).map_err(|_| Refusal::bad_request("invalid UTF-8 JSON"))?
            }
            _ => value.as_str().into(),
        };
        query.insert(name.clone(), value);
    }

    let topology = cluster.topology();
    let mut versions =
        topology.servers.values().flat_map(|server| &server.health).map(|health| health.version());
    let hides_logins = settings.hides_logins && versions.any(|version| version >= Some([3, 3, 3]));
    drop(topology);
    let is_shown = |name: &&str| !(PROXYS.contains(name) || (hides_logins && LOGINS.contains(name)));
    let names = given.keys().map(|name| name.as_str()).filter(is_shown);
    let mut headers: Map<_, _> =
        names.map(|name| (capitalized(name), text_of(given, name, ", ").into())).collect();
    headers.insert("Host".into(), request.host().into());
    // nginx has put its client's address after those that the client sent.
    let forwarded = text_of(given, "x-forwarded-for", ", ");
    let (earlier, peer) = forwarded.rsplit_once(',').unwrap_or(("", &forwarded));
    if !earlier.is_empty() {
        headers.insert("X-Forwarded-For".into(), earlier.into());
    }
    headers.sort_keys();

    let is_form = matches!(request.method, Method::POST | Method::PUT)
        && request
            .header(CONTENT_TYPE)
            .is_some_and(|kind| kind.starts_with("application/x-www-form-urlencoded"));
    let form = uri::query_pairs(if is_form { body } else { b"" }).flatten();
    let form: Map<_, _> =
        form.take(crate::http::limits::MAX_KEYS).map(|(name, value)| (name.into(), value.into())).collect();
    let has_body =
        given.contains_key(CONTENT_LENGTH) || given.contains_key(TRANSFER_ENCODING) || !body.is_empty();
    let user: Value = serde_json::from_slice(&request.caller.user().await?).unwrap_or_default();
    let asked = request.header("x-couchdb-vhost-path").or(request.header("x-couchdb-requested-path"));
    let target = request.target.path_and_query().map_or("/", |target| target.as_str());
    Ok(json!({
        "uuid": request.caller.new_id(),
        "id": id,
        "method": if request.method == Method::HEAD { "GET" } else { request.method.as_str() },
        // CouchDB leaves the query in the last of these parts.
        "requested_path": parts(asked.unwrap_or(target))?,
        "path": parts(&request.path)?,
        "raw_path": target,
        "query": query,
        "headers": headers,
        "body": if has_body { String::from_utf8_lossy(body) } else { "undefined".into() },
        "peer": if peer.is_empty() { "127.0.0.1" } else { peer.trim() },
        "form": form,
        "cookie": cookies(&if hides_logins { String::new() } else { text_of(given, COOKIE.as_str(), ";") }),
        "userCtx": { "db": db, "name": user["name"], "roles": user["roles"] },
    }))
}
