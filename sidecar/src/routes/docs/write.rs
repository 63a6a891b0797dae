//! Writing one document: the first copy decides, and the others follow.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::CONTENT_TYPE;
use hyper::{HeaderMap, Method, StatusCode};
use sectional_cluster::client::Reply;
use sectional_cluster::copy::{Copy, Leaf};
use sectional_cluster::replicator::transfer::Revision;
use sectional_cluster::{Fault, Writes, json};
use sectional_core::{DbName, DocId, Refusal, uri};
use serde_json::json;

use super::accepted::{Accepted, was_live};
use super::batched_writes::LONGEST_PATH;
use super::in_doubt::{self, Content, Verdict};
use super::local::{self, Change};
use super::propagate::Propagation;
use crate::fanout::batcher;
use crate::fanout::{self, Candidates};
use crate::http::reply::{self, Answer, WithHeader};
use crate::http::request::{Caller, Payload, Query, Request};
use crate::shared::{Member, checkpoints};

/// The client's headers that go to the first copy. A node accepts a form's upload only if `referer` and
/// `x-forwarded-host` name the same host.
const HEADERS: [&str; 8] = [
    "accept",
    "content-type",
    "content-length",
    "content-encoding",
    "content-md5",
    "if-match",
    "referer",
    "x-forwarded-host",
];

/// One write, as it goes to the first copy.
pub struct Edit {
    pub method: Method,
    pub id: DocId,
    pub attachment: Option<String>,
    pub query: Query,
    pub headers: HeaderMap,
    pub payload: Payload,
    /// The payload, if it is a JSON document.
    pub doc: Option<Bytes>,
}

impl Edit {
    /// A `PUT` of a JSON document. The id is set in the body too, since PouchDB goes by that one.
    pub fn put(id: DocId, doc: Bytes, query: Query, mut headers: HeaderMap) -> Edit {
        let doc = match json::text_field(&doc, "_id") {
            Some(given) if given == id.as_str() => doc,
            _ => json::with_fields(&doc, &[("_id", Some(json::quote(&id).as_bytes()))]).into(),
        };
        headers.remove("content-length");
        headers.remove("content-encoding");
        headers.insert(CONTENT_TYPE, hyper::header::HeaderValue::from_static("application/json"));
        Edit {
            method: Method::PUT,
            id,
            attachment: None,
            query,
            headers,
            payload: Payload::Held(doc.clone()),
            doc: Some(doc),
        }
    }

    /// Whether the payload is streamed, or so large that a node may be silent over it without being down.
    fn is_large(&self) -> bool {
        !matches!(&self.payload, Payload::Held(bytes) if bytes.len() < 1 << 20)
    }

    /// The edit as one JSON document that names its parent in its body. It is `None` if the edit has options
    /// other than `rev`, or if a node would treat that document differently from the request.
    fn as_document(&self) -> Option<Bytes> {
        let in_header =
            self.headers.get("if-match").map(|tag| tag.to_str().unwrap_or_default().trim_matches('"'));
        let (base, doc) = (
            self.base(),
            match &self.doc {
                Some(doc) => doc.clone(),
                None if self.deletes() => {
                    format!("{{\"_id\":{},\"_deleted\":true}}", json::quote(&self.id)).into()
                }
                None => return None,
            },
        );
        let names_base = |(name, value): &(String, String)| name == "rev" && Some(value) == base.as_ref();
        if !self.query.0.iter().all(names_base) || in_header.is_some_and(|rev| Some(rev) != base.as_deref()) {
            return None;
        }
        match base {
            _ if self.query.0.is_empty() && in_header.is_none() => Some(doc),
            // A node has rules of its own for a parent that is named twice.
            _ if json::field(&doc, "_revisions").is_some() => None,
            _ if json::field(&doc, "_rev").is_some() => {
                json::text_field(&doc, "_rev").is_some().then_some(doc)
            }
            base => Some(json::with_fields(&doc, &[("_rev", Some(json::quote(&base?).as_bytes()))]).into()),
        }
    }

    /// Whether this is a plain `PUT` of a `_local` document, which a node takes from any member.
    fn is_checkpoint(&self) -> bool {
        let has_options = !self.query.0.is_empty()
            || ["if-match", "content-md5"].iter().any(|name| self.headers.contains_key(*name));
        !has_options
            && !self.is_large()
            && self.doc.as_ref().is_some_and(|doc| checkpoints::is_plain(&self.id, doc))
    }

    fn deletes(&self) -> bool {
        self.method == Method::DELETE && self.attachment.is_none()
    }

    /// The document, if `_bulk_docs` would treat it just as its own request does.
    fn shareable(&self, copy: &Copy) -> Option<Bytes> {
        let doc = self.as_document()?;
        let is_plain = !self.id.starts_with('_')
            && !self.headers.contains_key("content-md5")
            && json::field(&doc, "_attachments").is_none();
        (is_plain && batcher::suits(copy) && !copy.at.patient).then_some(doc)
    }

    fn send<'a>(
        &mut self,
        (caller, member): (&'a Caller, Option<&'a Member>),
        mut copy: Copy,
        tail: &str,
    ) -> impl Future<Output = Result<Reply, Fault>> + use<'a> {
        copy.at.patient |= self.is_large();
        // An id that came in a body may be too long for a URL.
        let is_posted = self.doc.is_some() && self.query.0.is_empty() && tail.len() > LONGEST_PATH;
        let (method, tail) = if is_posted { (Method::POST, "/") } else { (self.method.clone(), tail) };
        // A body that is not at hand may name any revision.
        let is_new = self.doc.as_ref().is_some_and(|doc| json::field(doc, "_revisions").is_none())
            && self.base().is_none();
        let call = copy
            .at
            .call(method, tail, Writes::document(&self.id).new_if(is_new))
            .headers(self.headers.clone());
        let call = match &mut self.payload {
            Payload::Held(bytes) if self.doc.is_some() && !self.headers.contains_key("content-md5") => {
                Some(call.json(bytes.clone()))
            }
            Payload::Held(bytes) => Some(call.body(bytes.clone())),
            Payload::Streamed(body) => {
                body.take().map(|body| call.stream(body).timeout(Duration::from_secs(3600)))
            }
        };
        // A document with such a long id goes by `_bulk_docs`, whose reply, unlike that of a `POST`, does not
        // repeat the id in a header.
        let shareable = if is_posted { self.doc.clone() } else { self.shareable(&copy) };
        let local = (self.id.is_local() && self.method == Method::PUT).then(|| self.id.clone());
        let checkpoint =
            member.zip(self.doc.clone()).filter(|_| checkpoints::suits(&copy)).zip(local.clone());
        let names_its_revision = self.query.get("new_edits") != Some("false");
        let parent = if names_its_revision { self.base().map(|rev| (self.id.clone(), rev)) } else { None };
        let deletes = self.deletes();
        async move {
            if let Some((id, rev)) = &parent {
                caller.cluster().require_history(&copy, [(id.as_str(), rev.clone())].into_iter()).await?;
            }
            if let Some(id) = local {
                copy.note_local(&id).await?;
            }
            let shared = match shareable {
                Some(doc) if deletes => delete_in_batch(caller, &copy, doc, parent).await?,
                Some(doc) => caller.sidecar.docs.puts.put(&copy, doc).await?,
                None => match checkpoint {
                    Some(((member, doc), id)) => {
                        let mut ours = copy.clone();
                        ours.at = member.as_ours(&copy.at);
                        member
                            .remembering((&copy, &id, &doc), caller.sidecar.docs.puts.put(&ours, doc.clone()))
                            .await?
                    }
                    None => None,
                },
            };
            let reply = match shared {
                Some(reply) => reply,
                None => fanout::send(call.ok_or(Fault::Timeout)?).await?.read().await?,
            };
            if names_its_revision && reply.status.is_success() && json::field(&reply.body, "rev").is_none() {
                return Err(Fault::garbage("the reply to a write names no revision"));
            }
            Ok(reply)
        }
    }

    fn content(&self) -> Content<'_> {
        match (&self.doc, &self.attachment) {
            (Some(doc), _) => Content::Json(doc),
            (None, Some(name)) if self.method == Method::PUT => Content::Attachment(name),
            _ if self.deletes() => Content::Deletion,
            _ => Content::Other,
        }
    }

    /// The revision that the client means to replace.
    fn base(&self) -> Option<String> {
        let in_body = self.doc.as_ref().and_then(|doc| json::text_field(doc, "_rev")).map(String::from);
        let in_header = || Some(self.headers.get("if-match")?.to_str().ok()?.trim_matches('"').to_string());
        in_body.or_else(|| self.query.get("rev").map(String::from)).or_else(in_header)
    }
}

/// Deletes a document in a batch. `None` means that the `DELETE` must be sent by itself. A node refuses a
/// `DELETE` of a missing or deleted document, but `_bulk_docs` stores another deletion or finds a conflict.
/// So only the deletion of a live revision joins a batch, and only its success counts.
async fn delete_in_batch(
    caller: &Caller,
    copy: &Copy,
    doc: Bytes,
    parent: Option<(DocId, String)>,
) -> Result<Option<Reply>, Fault> {
    let Some((id, rev)) = parent else { return Ok(None) };
    match was_live(caller, copy, &id, &rev).await {
        Ok(true) => Ok(caller.sidecar.docs.puts.put(copy, doc).await?.filter(|reply| reply.status != 409)),
        Err(fault) if fault.is_failed_login() => Err(fault),
        _ => Ok(None),
    }
}

pub async fn post(mut request: Request, db: DbName) -> Answer {
    request.require_json_type()?;
    let doc = request.document().await?;
    let (id, doc) = match json::field(&doc, "_id").map(json::text) {
        None => {
            (request.caller.new_id(), json::with_fields(&doc, &[("_rev", None), ("_revisions", None)]).into())
        }
        Some(Some(id)) => (id.into(), doc.clone()),
        Some(None) => return Err(Refusal::new(400, "illegal_docid", "Document id must be a string")),
    };
    super::check_not_ours(&request, &db, &id)?;
    let query = request
        .query
        .get("batch")
        .into_iter()
        .fold(Query::default(), |query, batch| query.with("batch", batch));
    let mut response =
        apply(&request, &db, Edit::put(DocId::new(&id)?, doc, query, request.pick(&["accept"]))).await?;
    // Only a `PUT` answers a deletion with 200.
    if response.status() == StatusCode::OK {
        *response.status_mut() = StatusCode::CREATED;
    }
    Ok(response)
}

pub async fn write(mut request: Request, db: DbName, id: DocId, attachment: Option<String>) -> Answer {
    let multipart = request.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("multipart/"));
    let query = request.query.without(&["id"]);
    let edit = if request.method == Method::PUT && attachment.is_none() && !multipart {
        let doc = request.document().await?;
        Edit::put(id, doc, query, request.pick(&HEADERS))
    } else {
        let payload = request.payload().await?;
        Edit {
            method: request.method.clone(),
            id,
            attachment,
            query,
            headers: request.pick(&HEADERS),
            payload,
            doc: None,
        }
    };
    apply(&request, &db, edit).await
}

pub async fn apply(request: &Request, db: &DbName, mut edit: Edit) -> Answer {
    let caller = &request.caller;
    let member = if edit.is_checkpoint() { Member::of(caller, db).await? } else { None };
    let ids = if edit.id.is_design() { Vec::new() } else { vec![edit.id.as_str()] };
    let pass = Arc::new(caller.cluster().enter(db, &ids).await?);
    // `batch=ok` would give no revision to copy. The write is simply done at once.
    let batched = edit.query.get("batch") == Some("ok") && edit.doc.is_some();
    let path = uri::doc_path(&edit.id, edit.attachment.as_deref());
    let tail = path.clone() + &edit.query.without(&["batch"]).text();
    let mut candidates = Candidates::of(caller, &pass.topology, db, pass.topology.layout(db).home(&edit.id));
    let (reply, copies) = loop {
        let (mut first, mut reply) =
            candidates.ask(|copy| edit.send((caller, member.as_ref()), copy, &tail)).await?;
        if candidates.in_doubt && matches!(reply.status.as_u16(), 404 | 409) && !edit.id.is_local() {
            match in_doubt::judge(&first, &edit.id, edit.base().as_deref(), edit.content()).await {
                Ok(Verdict::Stored(rev)) => reply = stored(&edit, &rev),
                Ok(Verdict::Refused) => {}
                Ok(Verdict::Unknown) | Err(_) => return Err(in_doubt::unknown()),
            }
        }
        if !(reply.status.is_success() || (batched && reply.status == 409)) {
            return Ok(reply::relay_whole(reply));
        }
        first.at.patient = edit.is_large();
        let propagation = Propagation { caller, pass: &pass, first: &first, w: request.w() };
        let rev = json::text_field(&reply.body, "rev").map(String::from).or_else(|| edit.base());
        let copies = match rev {
            rev if edit.id.is_local() => {
                let deletes = edit.deletes() || edit.doc.as_deref().is_some_and(json::is_deletion);
                let change = match (&member, &edit.doc, rev) {
                    (Some(member), Some(doc), Some(rev)) if checkpoints::suits(&first) => {
                        let stored = json::with_fields(doc, &[("_rev", Some(json::quote(&rev).as_bytes()))]);
                        Change::Checkpoint(member.clone(), stored.into())
                    }
                    _ if deletes && reply.status.is_success() => Change::Deletion,
                    _ => Change::Unknown,
                };
                local::propagate(&propagation, &edit.id, change).await?
            }
            Some(rev) if reply.status.is_success() => {
                let sent = edit.as_document().or(edit.doc.clone());
                propagation
                    .revisions(vec![Accepted::new(caller, &first, edit.id.to_string(), rev, sent.as_deref())])
                    .await?
            }
            _ => propagation.revisions(leaves_of(&first, &edit.id).await?).await?,
        };
        // A write to a system database never starts over: a node salts a user's password, so the same edit
        // would give another revision the second time.
        if edit.is_large() || first.has_own_name() || !candidates.starts_over(&first, copies.is_short()).await
        {
            break (reply, copies);
        }
    };
    if batched {
        return Ok(reply::json(202, &json!({ "ok": true, "id": edit.id })));
    }
    let response = copies.stamp(caller, reply::relay_whole(reply));
    Ok(if edit.method == Method::DELETE {
        response
    } else {
        response.with("location", format!("/{}{path}", uri::encode(db)))
    })
}

/// Every leaf of a document, for a write that does not say which revision it made.
pub async fn leaves_of(copy: &Copy, id: &str) -> Result<Vec<Accepted>, Fault> {
    let accepted =
        |(leaf, doc): (Leaf, Bytes)| Accepted { id: id.into(), rev: leaf.rev(), known: whole(doc) };
    Ok(copy.leaves(id).await?.into_iter().map(accepted).collect())
}

/// A revision that was read with its history, unless it has attachments to wait for.
fn whole(doc: Bytes) -> Option<Revision> {
    Some(Revision(doc)).filter(|doc| !doc.has_attachments())
}

fn stored(edit: &Edit, rev: &str) -> Reply {
    let status = if edit.method == Method::DELETE { StatusCode::OK } else { StatusCode::CREATED };
    let response = reply::ok(200).with("etag", json::quote(rev));
    let body = format!("{}\n", json!({ "ok": true, "id": edit.id, "rev": rev }));
    Reply { status, headers: response.headers().clone(), body: body.into() }
}
