//! `_show` and `_update`: functions of one document.

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{HeaderMap, Method, StatusCode};
use sectional_cluster::client::{Reply, content_length};
use sectional_cluster::json;
use sectional_core::{DbName, DocId, Refusal, uri};
use serde_json::Value;

use super::call::Design;
use super::{on_node, req, response};
use crate::http::memory::Weight;
use crate::http::reply::{Answer, Response, WithHeader};
use crate::http::request::{Query, Request};
use crate::http::{browsers, etag};
use crate::routes::docs::write::{self, Edit};
use crate::routes::docs::{self, history, read};
use crate::scripts::{Failure, Kind, failure};

/// `path` is the encoded path of the function within its database.
pub async fn show_or_update(
    mut request: Request,
    db: DbName,
    path: String,
    writes: bool,
    id: Option<DocId>,
) -> Answer {
    id.iter().try_for_each(|id| docs::check_not_ours(&request, &db, id))?;
    let body = request.bytes(Weight::Edited).await?;
    // Functions of `_users` run on a node, which has that database whole and under its own name, and shows
    // its design documents to admins only.
    if db.as_str() == "_users" || request.cluster().topology().map.on_every_node.contains(&db) {
        return on_node::call(&request, &db, &path, writes, id, body).await;
    }
    let parts = uri::parts(path.as_bytes()).map(uri::decode).collect::<Result<Vec<_>, _>>()?;
    let [_, design, _, name] = &parts[..] else { return Err(Refusal::not_found("missing")) };
    let (kind, design) = (if writes { Kind::Update } else { Kind::Show }, format!("_design/{design}"));
    // The design document is read first and alone, so that a wrong password fails once, on one node.
    let design = Design::read(&request.caller, &db, &design, id.as_deref().unwrap_or(&design)).await?;
    let source = design.source(kind, name)?;
    if !design.is_javascript() {
        return on_node::call(&request, &db, &path, writes, id, body).await;
    }
    let (doc, req) = tokio::try_join!(
        document(&request, &db, id.as_ref()),
        req::describe(&request, &db, id.as_deref(), &body)
    )?;
    let tag = show_etag(&request, &design, &doc, &req);
    if !writes && let Some(unchanged) = etag::not_modified(&request, &tag) {
        return Ok(unchanged);
    }
    let (_, last) = design.call(kind, source, &doc, &req).await?;
    match last.failure {
        // The node's engine may run what QuickJS cannot. Nothing has been stored, so a second run is safe.
        Some(Failure::Dialect(_) | Failure::Compilation) => {
            return on_node::call(&request, &db, &path, writes, id, body).await;
        }
        Some(other) => return Err(failure(if writes { "update" } else { "show" }, other)),
        None => {}
    }
    let (result, settings) = (
        last.result.as_ref().map_or("{}", |result| result.get()).as_bytes(),
        request.cluster().node_settings(),
    );
    let response = match last.doc.filter(|doc| writes && doc.get().starts_with('{')) {
        Some(doc) => {
            let response = response::of(result, StatusCode::CREATED, &settings)?;
            return store(&request, &db, doc.get().to_string().into(), response).await;
        }
        None if writes => response::of(result, StatusCode::OK, &settings)?,
        None => response::of(result, StatusCode::OK, &settings)?.with("etag", tag).with("vary", "Accept"),
    };
    if settings.allows_jsonp
        && json::field(result, "json").is_some()
        && let Some(callback) = browsers::callback(request.target.query().unwrap_or_default())?
    {
        return Ok(browsers::as_script(response, &callback));
    }
    Ok(response)
}

/// The document as a function is shown it, with its conflicts and its recent history, or `null`.
async fn document(request: &Request, db: &DbName, id: Option<&DocId>) -> Result<Bytes, Refusal> {
    let Some(id) = id else { return Ok("null".into()) };
    let query = Query::default().with("conflicts", true).with("revs", true);
    let wanted = read::Wanted { method: Method::GET, query, headers: HeaderMap::new() };
    let (head, body) = match Box::pin(read::read(request, db, id, None, wanted)).await {
        Err(refusal) if refusal == Refusal::not_found("deleted") => return Ok("null".into()),
        other => other?.into_parts(),
    };
    let length = content_length(&head.headers).unwrap_or(0);
    request.caller.memory.grow(length.saturating_mul(Weight::Edited as usize))?;
    let reply = Reply { status: head.status, headers: head.headers, body: body.collect().await?.to_bytes() };
    match reply.status.as_u16() {
        200 => Ok(history::shortened(&reply.body, request.cluster().node_settings().function_revs).into()),
        404 => Ok("null".into()),
        _ => Err(reply.refusal()),
    }
}

/// A show's ETag. As in CouchDB, it depends on the revisions of the design document and the document, on
/// `Accept` and on the client's roles.
fn show_etag(request: &Request, design: &Design, doc: &[u8], req: &Value) -> String {
    let (accept, roles) = (request.header("accept").unwrap_or_default(), req["userCtx"]["roles"].to_string());
    let [design, doc] = [&design.text[..], doc].map(|doc| json::field(doc, "_rev").unwrap_or_default());
    etag::of(&[design, doc, accept.as_bytes(), roles.as_bytes()])
}

/// Writes what an update function returned, with its client's rights, and finishes the function's `response`.
async fn store(request: &Request, db: &DbName, doc: Bytes, mut response: Response) -> Answer {
    let id = match json::field(&doc, "_id").map(json::text) {
        Some(None) => return Err(Refusal::new(400, "illegal_docid", "Document id must be a string")),
        id => DocId::new(&id.flatten().unwrap_or_default())?,
    };
    docs::check_not_ours(request, db, &id)?;
    let edit = Edit::put(id.clone(), doc, Query::default(), HeaderMap::new());
    let written = Box::pin(write::apply(request, db, edit)).await?;
    if !written.status().is_success() {
        return Ok(written);
    }
    let (head, body) = written.into_parts();
    if head.status == StatusCode::ACCEPTED && response.status().is_success() {
        *response.status_mut() = head.status;
    }
    if let Some(copies) = head.headers.get("x-sectional-copies") {
        response.headers_mut().insert("x-sectional-copies", copies.clone());
    }
    let body = body.collect().await?.to_bytes();
    let rev = json::text_field(&body, "rev").unwrap_or_default();
    Ok(response.with("x-couch-update-newrev", rev).with("x-couch-id", uri::encode_for_redirect(&id)))
}
