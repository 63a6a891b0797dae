//! `_rewrite`: turning a request into another, by a design document's rules or by its function.

use std::collections::BTreeMap;

use hyper::{Method, StatusCode};
use sectional_cluster::client::full;
use sectional_cluster::json;
use sectional_core::route::{Illegal, Route, ServerOp};
use sectional_core::{DbName, DocId, Refusal, uri};
use serde::Deserialize;

use super::call::Design;
use super::rules::{self, Rule};
use super::{req, response};
use crate::http::memory::Weight;
use crate::http::reply::Response;
use crate::http::request::{Query, Request, route_of};
use crate::scripts::{Kind, failure};

pub enum Rewritten {
    /// The function has answered by itself.
    Answered(Response),
    To(Box<Request>, Route),
}

/// What a rewrite function returns.
#[derive(Deserialize)]
struct Outcome {
    code: Option<u16>,
    method: Option<String>,
    path: Option<String>,
    query: Option<BTreeMap<String, String>>,
    body: Option<String>,
}

fn error(status: u16, reason: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Refusal::new(status, "rewrite_error", reason)
}

/// The path that `relative` names below the design document, with `.` and `..` resolved, and with the
/// characters that a URL cannot hold escaped.
fn resolve(db: &DbName, design: &DocId, relative: &str) -> String {
    let whole = format!("{}{}/{relative}", uri::encode(db), uri::doc_path(design, None));
    let mut parts = Vec::new();
    for part in whole.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    let escaped = |letter: char| match letter.is_ascii_graphic() && !"\"#<>`\\^".contains(letter) {
        true => letter.to_string(),
        false => uri::encode(&letter.to_string()),
    };
    format!("/{}", parts.join("/")).chars().map(escaped).collect()
}

/// Applies the `rewrites` of the design document `id`. `parts` are those of the path below `_rewrite`.
pub async fn rewrite(
    mut request: Request,
    db: &DbName,
    id: &DocId,
    parts: &[String],
) -> Result<Rewritten, Refusal> {
    let settings = request.cluster().node_settings();
    if request.rewrites >= settings.rewrite_limit {
        return Err(Refusal::bad_request("Exceeded rewrite recursion limit"));
    }
    let design = Design::read(&request.caller, db, id, id).await?;
    let rewrites = json::field(&design.text, "rewrites").ok_or_else(|| error(404, "Invalid path."))?;
    let (path, query) = if rewrites.starts_with(b"[") {
        // CouchDB passes over what is not an object, so people put comments there.
        let rules = json::items(rewrites).filter(|rule| rule.starts_with(b"{")).map(serde_json::from_slice);
        let rules: Vec<Rule> =
            rules.collect::<Result<_, _>>().map_err(|cause| error(500, cause.to_string()))?;
        if settings.has_secure_rewrites && rules.iter().any(Rule::climbs) {
            return Err(Refusal::new(500, "insecure_rewrite_rule", "too many ../.. segments"));
        }
        let method = if request.method == Method::HEAD { "GET" } else { request.method.as_str() };
        rules::apply(&rules, method, parts, &request.query)?
    } else {
        let result = run(&mut request, db, &design).await?;
        let outcome: Outcome =
            serde_json::from_str(&result).map_err(|cause| error(500, cause.to_string()))?;
        let headers = json::field(result.as_bytes(), "headers").unwrap_or_default();
        if let Some(code) = outcome.code {
            let mut response = Response::new(full(outcome.body.unwrap_or_default()));
            let status = if (200..600).contains(&code) { StatusCode::from_u16(code).ok() } else { None };
            *response.status_mut() = status.ok_or_else(|| error(500, "bad code"))?;
            response::set_headers(response.headers_mut(), headers)?;
            return Ok(Rewritten::Answered(response));
        }
        response::set_headers(&mut request.headers, headers)?;
        outcome.body.into_iter().for_each(|body| request.replace_body(body.into()));
        if let Some(method) = outcome.method {
            request.method = method.parse().map_err(|_| error(500, "bad method"))?;
        }
        let path = outcome.path.ok_or_else(|| error(500, "Rewrite result must produce a new path."))?;
        (path, outcome.query.map_or(request.query.clone(), |query| Query(query.into_iter().collect())))
    };
    let (path, query) = (resolve(db, id, &path), query.text());
    let target = if path.contains('?') { path + &query.replacen('?', "&", 1) } else { path + &query };
    let target: hyper::Uri = target.parse().map_err(|_| error(500, "bad path"))?;
    let as_one_server = |refusal: Refusal| {
        Illegal::of(&refusal, request.method.as_str(), target.path().as_bytes())
            .map_or(refusal, |it| it.refusal)
    };
    match route_of(&settings, target.path()).map_err(as_one_server)? {
        // A design document's author must not steer an admin's browser into the cluster's own routes.
        Route::Server(ServerOp::Admin(_)) => Err(Refusal::not_found("missing")),
        route => Ok(Rewritten::To(Box::new(request.rewritten(target, &route)?), route)),
    }
}

/// Runs the rewrite function, and returns the JSON object that it gives.
async fn run(request: &mut Request, db: &DbName, design: &Design) -> Result<String, Refusal> {
    let body = request.bytes(Weight::Edited).await?;
    let mut req = req::describe(request, db, None, &body).await?;
    req.as_object_mut()
        .into_iter()
        .for_each(|req| req.retain(|name, _| !["form", "id", "uuid"].contains(&name.as_str())));
    if !body.is_empty() {
        request.replace_body(body);
    }
    let (_, last) = design.call(Kind::Rewrite, design.source(Kind::Rewrite, "")?, b"null", &req).await?;
    match (last.failure, last.result) {
        (Some(why), _) => Err(failure("rewrite", why)),
        (None, Some(result)) => Ok(result.get().into()),
        (None, None) => Err(error(404, "Invalid path.")),
    }
}
