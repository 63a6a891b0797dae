//! What happens around every request: its route, limits, the finish of its reply, logs and metrics.

use std::cell::RefCell;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use hyper::Method;
use hyper::header::{ACCEPT, HeaderValue, LOCATION, ORIGIN, SERVER, SET_COOKIE, WWW_AUTHENTICATE};
use sectional_cluster::client::{LOGIN_HEADERS, NodeSettings, ReplyBody};
use sectional_core::Refusal;
use sectional_core::route::{DbOp, Route, ServerOp};

use crate::Sidecar;
use crate::http::browsers;
use crate::http::reply::{self, Response};
use crate::http::request::{self, REQUEST_ID, Request, Unread};
use crate::routes::names::{self, Renames};
use crate::routes::{dispatch, notices, unsupported};

const MAX_REASON: usize = 64 << 10;
/// A longer `Location` is left out. With the other headers it would not fit into the module's buffer.
const MAX_LOCATION: usize = 24 << 10;

pub async fn handle(
    sidecar: Arc<Sidecar>,
    mut request: hyper::Request<ReplyBody>,
) -> Result<Response, Infallible> {
    let began = Instant::now();
    request::override_method(&mut request);
    let settings = sidecar.cluster.node_settings();
    let is_preflight = request.method() == Method::OPTIONS && request.headers().contains_key(ORIGIN);
    let route = match is_preflight {
        // A node answers a preflight alike for every path.
        true => Ok(Route::Server(ServerOp::AnyNode("/".into()))),
        false => request::route_of(&settings, request.uri().path()),
    };
    let name = route.as_ref().map_or("refused", |route| route.describe().0);
    let (method, id, origin) = (
        request.method().clone(),
        request.headers().get(REQUEST_ID).cloned(),
        request.headers().get(ORIGIN).cloned(),
    );
    let for_pages = (!is_preflight && (origin.is_some() || settings.restricts_frames))
        .then(|| (origin, request::host(request.headers()).cloned()));
    // A rewrite never counts as a read, since it can turn any request into a write.
    let reads = (method.is_safe() && name != "rewrite")
        || matches!(
            name,
            "view"
                | "all_docs"
                | "queries"
                | "changes"
                | "find"
                | "list"
                | "bulk_get"
                | "revs_diff"
                | "missing_revs"
        );
    let answer = LOGIN_HEADERS
        .scope(RefCell::default(), answer(sidecar.clone(), settings, request.map(Unread::new), route, reads));
    // A write goes on when its client leaves, so that it never stops between two copies.
    let mut response = match reads {
        true => Box::pin(answer).await,
        false => tokio::spawn(answer).await.unwrap_or_else(|_| {
            reply::refusal(&Refusal::new(500, "internal_error", "See the sidecar's log."))
        }),
    };
    if let Some((origin, host)) = for_pages
        && response.status() != 508
    {
        response.headers_mut().extend(browsers::page_headers(&sidecar, origin, host).await);
    }
    if let Some(id) = &id {
        response.headers_mut().insert(REQUEST_ID, id.clone());
    }
    response.headers_mut().entry("x-couchdb-body-time").or_insert(HeaderValue::from_static("0"));
    if let Some(product) = sidecar.cluster.product() {
        response.headers_mut().entry(SERVER).or_insert(product);
    }
    let (metrics, status) = (&sidecar.cluster.metrics, response.status().as_u16());
    let class = ["1xx", "2xx", "3xx", "4xx", "5xx"][usize::from(status / 100).clamp(1, 5) - 1];
    metrics.requests.get_or_create(&[("route", name), ("status", class)]).inc();
    metrics.latency.get_or_create(&[("route", name)]).observe(began.elapsed().as_secs_f64());
    tracing::debug!(request_id = ?id, %method, route = name, status, ms = began.elapsed().as_millis() as u64, "request");
    Ok(response)
}

async fn answer(
    sidecar: Arc<Sidecar>,
    settings: Arc<NodeSettings>,
    request: hyper::Request<Unread>,
    route: Result<Route, Refusal>,
    reads: bool,
) -> Response {
    let (id, target, accept) = (
        request.headers().get(REQUEST_ID).cloned(),
        request.uri().clone(),
        request.headers().get(ACCEPT).cloned(),
    );
    let (db, is_json) = match &route {
        Ok(Route::Db(db, op)) => {
            (Some(db.clone()), !op.runs_function() && !matches!(op, DbOp::Doc { attachment: Some(_), .. }))
        }
        other => (None, !matches!(other, Ok(Route::Server(ServerOp::AnyNode(_))))),
    };
    let callback = match settings.allows_jsonp && is_json {
        true => browsers::callback(target.query().unwrap_or_default()),
        false => Ok(None),
    };
    let result = async {
        let full = |_| {
            Refusal::unavailable(format!(
                "The sidecar is at its limit of {} on requests in flight.",
                sidecar.settings.max_requests
            ))
        };
        let permit = sidecar.requests.clone().try_acquire_owned().map_err(full)?;
        let mut request = Request::new(sidecar.clone(), request, permit, route.as_ref().ok())?;
        if notices::PATHS.contains(&target.path()) && request.method != Method::OPTIONS {
            return notices::take(&mut request).await;
        }
        if callback.clone()?.is_some() {
            request.query = request.query.without(&["callback"]);
        }
        let route = match route {
            Err(refusal) => return Err(Box::pin(dispatch::refuse_path(&request, &target, refusal)).await),
            Ok(route) => route,
        };
        let memory = request.caller.memory.clone();
        unsupported::check(&settings, &route, request.host())?;
        let began = tokio::time::Instant::now();
        let response = dispatch::dispatch(request, route).await?;
        if !reads && response.status().as_u16() < 400 {
            Box::pin(sidecar.cluster.until_others_know(began)).await?;
        }
        reply::counted(response, memory, reads).await
    };
    let mut response = result.await.unwrap_or_else(|mut refusal| {
        if let Some(db) = db.as_ref().filter(|db| refusal.reason.contains(&db[..db.len().min(32)])) {
            let renamed = Renames::of_copies(&sidecar.cluster.topology(), db).apply(refusal.reason.as_bytes());
            refusal.reason = String::from_utf8_lossy(&renamed).into_owned().into();
        }
        // A node's reason may repeat much of the request, and no memory is reserved for this reply.
        if refusal.reason.len() > MAX_REASON {
            refusal.reason = refusal.reason[..refusal.reason.floor_char_boundary(MAX_REASON)].to_string().into();
        }
        if refusal.status >= 500 && refusal.status != 501 {
            tracing::warn!(request_id = ?id, status = refusal.status, reason = ?refusal.reason, "a request failed");
        }
        let is_challenged = LOGIN_HEADERS.with(|given| given.borrow().contains_key(WWW_AUTHENTICATE));
        match refusal.status {
            401 if !is_challenged => {
                let accept = accept.as_ref().and_then(|accept| accept.to_str().ok());
                browsers::ask_to_log_in(&settings, accept, target.path(), &refusal)
            }
            _ => reply::refusal(&refusal),
        }
    });
    if response.status().is_redirection() && response.headers().contains_key(LOCATION) {
        let topology = sidecar.cluster.topology();
        names::make_location_relative(&topology, response.headers_mut());
        db.inspect(|db| Renames::of_copies(&topology, db).apply_to_headers(response.headers_mut()));
    }
    if response.status().is_success()
        && response.headers().get(LOCATION).is_some_and(|to| to.len() > MAX_LOCATION)
    {
        response.headers_mut().remove(LOCATION);
    }
    for (name, value) in &LOGIN_HEADERS.with(RefCell::take) {
        if name == SET_COOKIE || response.status() == 401 {
            response.headers_mut().entry(name).or_insert(value.clone());
        }
    }
    match callback {
        Ok(Some(callback)) => browsers::as_script(response, &callback),
        _ => response,
    }
}
