//! What a node does to any reply for a browser's sake: CORS, framing, JSONP, and the way to the login page.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::HeaderMap;
use hyper::body::Frame;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue, ORIGIN, X_FRAME_OPTIONS};
use parking_lot::Mutex;
use sectional_cluster::client::NodeSettings;
use sectional_core::{Refusal, uri};
use tokio::time::Instant;

use crate::Sidecar;
use crate::http::reply::{self, Response, WithHeader};
use crate::http::request::{Caller, FORWARDED_HOST, accepts};

const REMEMBER_FOR: Duration = Duration::from_secs(5);
const MOST_REMEMBERED: usize = 1024;

/// Gives a 401 the nodes' challenge, or else sends a browser that only takes pages to the login page.
pub fn ask_to_log_in(
    settings: &NodeSettings,
    accept: Option<&str>,
    path: &str,
    refusal: &Refusal,
) -> Response {
    let response = reply::refusal(refusal);
    if let Some(challenge) = &settings.challenge {
        return response.with("www-authenticate", challenge);
    }
    if refusal.error != "unauthorized" || accepts(accept, "application/json") || !accepts(accept, "text/html")
    {
        return response;
    }
    let back = uri::encode_for_redirect(&uri::decode(path.as_bytes()).unwrap_or_default());
    let page =
        format!("{}?return={back}&reason={}", settings.login_page, uri::encode_for_redirect(&refusal.reason));
    reply::text(302, refusal.to_json()).with("location", page)
}

/// The function that a JSONP request names, if any. A name with unsafe characters is refused.
pub fn callback(query: &str) -> Result<Option<String>, Refusal> {
    let Some((_, name)) = uri::query_pairs(query.as_bytes()).flatten().find(|(name, _)| name == "callback")
    else {
        return Ok(None);
    };
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._[]".contains(&byte)) {
        return Err(Refusal::bad_request("invalid_callback"));
    }
    Ok((!name.is_empty()).then(|| name.into()))
}

/// Makes a JSON reply a call of `callback`.
pub fn as_script(response: Response, callback: &str) -> Response {
    let is_json = |kind: &HeaderValue| {
        [&b"application/json"[..], b"text/plain"].iter().any(|json| kind.as_bytes().starts_with(json))
    };
    if response.status() == 304 || !response.headers().get(CONTENT_TYPE).is_some_and(is_json) {
        return response;
    }
    let text = |text: String| stream::iter([Ok(Frame::data(Bytes::from(text)))]);
    let mut response = response.map(|body| {
        let frames =
            text(format!("/* CouchDB */{callback}(")).chain(BodyStream::new(body)).chain(text(");\n".into()));
        StreamBody::new(frames).boxed_unsync()
    });
    response.headers_mut().remove(CONTENT_LENGTH);
    response.with("content-type", "application/javascript")
}

type OriginAndHost = [Option<HeaderValue>; 2];

/// A cache for `page_headers`, by origin and host: the headers that a node gave, when it gave them, and the
/// digest of the nodes' settings at that time.
#[derive(Default)]
pub struct PageHeaders(Mutex<HashMap<OriginAndHost, (HeaderMap, Instant, u32)>>);

/// The CORS and framing headers that the nodes give to a page, for the replies that we put together.
pub async fn page_headers(
    sidecar: &Arc<Sidecar>,
    origin: Option<HeaderValue>,
    host: Option<HeaderValue>,
) -> HeaderMap {
    let (key, known) = ([origin, host], &sidecar.page_headers.0);
    let digest = sidecar.cluster.node_settings().digest;
    if let Some((headers, at, then)) = known.lock().get(&key)
        && at.elapsed() < REMEMBER_FOR
        && *then == digest
    {
        return headers.clone();
    }
    let mut anonymous = (*sidecar.cluster.login).clone();
    anonymous.remove("authorization");
    anonymous.extend(
        [ORIGIN, FORWARDED_HOST]
            .into_iter()
            .zip(key.clone())
            .filter_map(|(name, value)| Some((name, value?))),
    );
    let caller = Caller::new(sidecar.clone(), Arc::new(anonymous));
    let Ok(reply) = caller.ask_any(|root| root.get("/").reply()).await else {
        let [origin, host] = key.each_ref().map(|value| value.as_ref().and_then(|value| value.to_str().ok()));
        let cors = origin
            .map(|origin| sidecar.cluster.node_settings().cors.headers(origin, host.unwrap_or_default()));
        let header = |(name, value): (&str, String)| Some((name.parse().ok()?, value.parse().ok()?));
        return cors.into_iter().flatten().filter_map(header).collect();
    };
    let is_for_pages =
        |name: &HeaderName| name.as_str().starts_with("access-control-") || name == X_FRAME_OPTIONS;
    let given = reply.headers.iter().filter(|(name, _)| is_for_pages(name));
    let headers: HeaderMap = given.map(|(name, value)| (name.clone(), value.clone())).collect();
    let mut known = known.lock();
    if known.len() >= MOST_REMEMBERED {
        known.clear();
    }
    known.insert(key, (headers.clone(), Instant::now(), digest));
    headers
}
