//! `/_sectional/accept/DB/…`: replicated writes that the database's validation functions have no say in.
//!
//! An import and a restore bring revisions that were accepted once, from their authors and by the rules of their time.

use std::time::Duration;

use hyper::Method;
use sectional_cluster::Writes;
use sectional_cluster::client::Endpoint;
use sectional_core::{DbName, DocId, Refusal, uri};

use crate::http::reply::{self, Answer};
use crate::http::request::{Payload, Request};

/// A document's attachments can be gigabytes.
const UPLOAD_WITHIN: Duration = Duration::from_secs(3600);

/// `target` is `_bulk_docs`, or the id of a document.
pub async fn answer(mut request: Request, db: DbName, target: &str) -> Answer {
    let (method, tail) = match target {
        "_bulk_docs" => (Method::POST, "/_bulk_docs".into()),
        id => (Method::PUT, format!("{}?new_edits=false", uri::doc_path(&DocId::new(id)?, None))),
    };
    if request.method != method {
        return Err(reply::not_allowed(if method == Method::POST { "POST" } else { "PUT" }));
    }
    if method == Method::POST {
        request.require_json_type()?;
    }
    if request.header("content-encoding").is_some() {
        return Err(Refusal::new(415, "bad_content_type", "This route takes no Content-Encoding."));
    }
    let (headers, payload) = (request.pick(&["content-type", "content-length"]), request.payload().await?);
    let store = |scratch: Endpoint| {
        let call = scratch.call(method, &tail, Writes::Nothing).headers(headers).timeout(UPLOAD_WITHIN);
        match payload {
            Payload::Held(bytes) => call.body(bytes).bytes(),
            Payload::Streamed(body) => body.into_iter().fold(call, |call, body| call.stream(body)).bytes(),
        }
    };
    Ok(reply::text(201, request.cluster().accept(&db, store).await?))
}
