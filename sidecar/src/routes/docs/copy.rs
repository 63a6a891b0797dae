//! `COPY`: reading a document on one shard and writing it on another, attachments and all.

use hyper::Method;
use hyper::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use sectional_cluster::client::{Response, content_length};
use sectional_cluster::copy::Copy;
use sectional_cluster::json;
use sectional_core::{DbName, DocId, Refusal, uri};

use super::write::{self, Edit};
use crate::http::limits;
use crate::http::memory::Weight;
use crate::http::reply::Answer;
use crate::http::request::{Caller, Payload, Query, Request};

pub async fn copy(request: Request, db: DbName, source: DocId) -> Answer {
    let destination = request
        .headers
        .get("destination")
        .ok_or_else(|| Refusal::bad_request("Destination header is mandatory for COPY."))?;
    if destination.as_bytes().starts_with(b"http://") || destination.as_bytes().starts_with(b"https://") {
        return Err(Refusal::bad_request("Destination URL must be relative."));
    }
    let (id, query) = uri::split(destination.as_bytes());
    let id = DocId::new(&uri::decode(id)?)?;
    super::check_not_ours(&request, &db, &id)?;
    let rev =
        uri::query_pairs(query).flatten().find(|(name, _)| name == "rev").map(|(_, rev)| json::quote(&rev));

    let topology = request.cluster().topology();
    let mut wanted = Query::default().with("attachments", true);
    if let Some(rev) = request.query.get("rev").or(request.header("if-match")) {
        wanted = wanted.with("rev", rev.trim_matches('"'));
    }
    let accept =
        if request.cluster().kind().takes_multipart() { "multipart/related" } else { "application/json" };
    let tail = uri::doc_path(&source, None) + &wanted.text();
    let read = |copy: Copy| copy.at.get(&tail).header(ACCEPT, HeaderValue::from_static(accept)).open();
    let (_, doc) = request.caller.ask_shard(&topology, &db, topology.layout(&db).home(&source), read).await?;
    drop(topology);

    let quoted = json::quote(&id);
    let rename = |doc: &[u8]| {
        let attachments = json::field(doc, "_attachments").map(|list| {
            let renewed = json::fields(list)
                .map(|(name, about)| [name, b":", &json::with_fields(about, &[("revpos", None)])].concat());
            json::join("{", renewed, "}")
        });
        json::with_fields(
            doc,
            &[
                ("_id", Some(quoted.as_bytes())),
                ("_rev", rev.as_ref().map(String::as_bytes)),
                ("_attachments", attachments.as_deref()),
            ],
        )
    };
    let edit =
        match doc.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/")) {
            true => streamed(&request.caller, id.clone(), doc, rename).await?,
            false => {
                let doc = doc.read().await?.body;
                request.caller.memory.grow(doc.len() * Weight::Edited as usize)?;
                Edit::put(id.clone(), rename(&doc).into(), Query::default(), Default::default())
            }
        };
    write::apply(&request, &db, edit).await
}

/// Rewrites the JSON that is a multipart document's first part, and streams the attachments behind it.
async fn streamed(
    caller: &Caller,
    id: DocId,
    mut doc: Response,
    rename: impl Fn(&[u8]) -> Vec<u8>,
) -> Result<Edit, Refusal> {
    let mut start = Vec::new();
    let (from, to) = loop {
        let from = memchr::memmem::find(&start, b"\r\n\r\n").map(|blank| blank + 4);
        if let Some(found) = from.and_then(|from| Some((from, json::value_end(&start, from)?))) {
            break found;
        }
        let more = match doc.chunk().await? {
            Some(more) if start.len() < limits::MAX_BODY => more,
            _ => return Err(Refusal::bad_gateway("A node sent a malformed multipart document.")),
        };
        caller.memory.grow(more.len() * Weight::Edited as usize)?;
        start.extend_from_slice(&more);
    };
    let renamed = rename(&start[from..to]);
    let mut headers = hyper::HeaderMap::new();
    headers.extend(doc.headers.get(CONTENT_TYPE).map(|kind| (CONTENT_TYPE, kind.clone())));
    let length = content_length(&doc.headers);
    let length = length.map(|length| (length + renamed.len()).saturating_sub(to - from) as u64);
    // A node applies `max_http_request_size` only to a request that declares its length, so a length over
    // that limit is left out.
    let most = caller.cluster().node_settings().request_size;
    headers.extend(
        length.filter(|length| *length <= most).map(|length| (CONTENT_LENGTH, HeaderValue::from(length))),
    );
    start.splice(from..to, renamed);
    let payload = Payload::streamed(start.into(), doc.into_stream());
    Ok(Edit {
        method: Method::PUT,
        id,
        attachment: None,
        query: Query::default(),
        headers,
        payload,
        doc: None,
    })
}
