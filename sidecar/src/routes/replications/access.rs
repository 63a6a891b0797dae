//! What CouchDB adds to a `_replicator` database: each document has an `owner`, and only the owner and
//! the database's admins may change it or see its logins. Nodes hold the copies under other names, and so do
//! not apply these rules themselves.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::Method;
use hyper::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use sectional_cluster::client::{MAX_ROW, shown_url};
use sectional_cluster::json;
use sectional_core::route::{DbOp, Source};
use sectional_core::{DbName, Refusal};
use serde_json::Value;

use crate::http::memory::Weight;
use crate::http::reply::{self, Answer, Response};
use crate::http::request::Request;

/// The client of a request to a replicator database.
struct User {
    /// A string, or null.
    name: Value,
    is_database_admin: bool,
    /// Whether the user may store documents as they are, with any owner or none. In `_replicator` itself those of
    /// a server admin and those with no owner run with the sidecar's certificate, so there only a server admin may.
    names_any_owner: bool,
    /// Whether the user has a name from `[admins]` without being one, as a token or a proxy can bring about.
    poses_as_admin: bool,
    /// Whether the name is written into the user's documents as their `owner`. It is not for a server admin
    /// who is missing from `[admins]`, since the scheduler would take that owner for an ordinary user.
    is_named: bool,
}

fn forbidden(reason: &'static str) -> Refusal {
    Refusal::new(403, "forbidden", reason)
}

fn not_owner() -> Refusal {
    forbidden("Can't update replication documents from other users.")
}

fn admins_only() -> Refusal {
    forbidden("Only its admins may do this in a replicator database, whose documents hold passwords.")
}

fn server_admins_only() -> Refusal {
    forbidden(
        "Only a server admin may store a document in _replicator in this way, since it could name any owner.",
    )
}

fn owner_of(doc: &[u8]) -> Option<Value> {
    serde_json::from_slice(json::field(doc, "owner")?).ok()
}

async fn stored(request: &Request, db: &DbName, id: &str) -> Result<Option<Bytes>, Refusal> {
    let topology = request.cluster().topology();
    let home = topology.layout(db).home(id);
    Ok(request.caller.ask_shard(&topology, db, home, |copy| async move { copy.at.find(id).await }).await?.1)
}

impl User {
    async fn of(request: &Request, db: &DbName) -> Result<User, Refusal> {
        let context = request.caller.user().await?;
        let user: Value = serde_json::from_slice(&context).unwrap_or_default();
        let is_server_admin = user["roles"].as_array().is_some_and(|roles| roles.contains(&"_admin".into()));
        let is_listed = request.cluster().node_settings().admins.iter().any(|admin| user["name"] == *admin);
        let is_database_admin = is_server_admin || request.is_database_admin(db, &context).await?;
        Ok(User {
            is_database_admin,
            names_any_owner: is_server_admin || (is_database_admin && !db.is_system()),
            poses_as_admin: is_listed && !is_server_admin && db.is_system(),
            is_named: !is_server_admin || is_listed,
            name: user["name"].clone(),
        })
    }

    async fn check_owns(&self, request: &Request, db: &DbName, id: &str) -> Result<(), Refusal> {
        if self.is_database_admin || id.starts_with('_') || id.is_empty() {
            return Ok(());
        }
        match stored(request, db, id).await?.map(|doc| owner_of(&doc)) {
            Some(owner) if self.poses_as_admin || owner.as_ref() != Some(&self.name) => Err(not_owner()),
            _ => Ok(()),
        }
    }

    /// Whether the user may leave another's name on the document `id`.
    async fn may_keep(
        &self,
        request: &Request,
        db: &DbName,
        id: &str,
        owner: &Value,
    ) -> Result<bool, Refusal> {
        if self.names_any_owner || !self.is_database_admin || id.is_empty() {
            return Ok(self.names_any_owner);
        }
        let is_admins = request.cluster().node_settings().admins.iter().any(|admin| owner == admin);
        Ok(!is_admins
            && stored(request, db, id).await?.and_then(|doc| owner_of(&doc)).as_ref() == Some(owner))
    }

    /// A document as it is to be stored under `id`, with its owner.
    async fn claim(&self, request: &Request, db: &DbName, id: &str, doc: &[u8]) -> Result<Vec<u8>, Refusal> {
        if id.starts_with('_') || !doc.trim_ascii_start().starts_with(b"{") {
            return Ok(doc.into());
        }
        self.check_owns(request, db, id).await?;
        match owner_of(doc) {
            _ if self.poses_as_admin => Err(not_owner()),
            Some(other) if other != self.name && !(self.is_database_admin && other.is_null()) => {
                let is_deletion = self.is_database_admin && json::is_deletion(doc);
                if is_deletion || self.may_keep(request, db, id, &other).await? {
                    Ok(doc.into())
                } else {
                    Err(not_owner())
                }
            }
            _ => {
                let name = self.name.to_string();
                Ok(json::with_fields(doc, &[("owner", self.is_named.then_some(name.as_bytes()))]))
            }
        }
    }

    async fn claim_body(&self, request: &mut Request, db: &DbName, id: Option<&str>) -> Result<(), Refusal> {
        let doc = request.object().await?;
        let in_body = json::text_field(&doc, "_id").unwrap_or_default();
        let claimed = self.claim(request, db, id.unwrap_or(&in_body), &doc).await?;
        request.replace_body(claimed.into());
        Ok(())
    }

    async fn claim_all(&self, request: &mut Request, db: &DbName) -> Result<(), Refusal> {
        let mut body = request.posted_object().await?;
        let is_replicated = json::field(&body, "new_edits") == Some(b"false");
        if is_replicated && !self.names_any_owner {
            return Err(if self.is_database_admin { server_admins_only() } else { admins_only() });
        }
        if let Some(docs) = json::field(&body, "docs").filter(|docs| !is_replicated && docs.starts_with(b"["))
        {
            request.reserve_items("the number of documents", json::items(docs).count()).await?;
            let mut claimed = Vec::new();
            for doc in json::items(docs) {
                claimed.push(
                    self.claim(request, db, &json::text_field(doc, "_id").unwrap_or_default(), doc).await?,
                );
            }
            body = json::with_fields(&body, &[("docs", Some(&json::join("[", claimed, "]")))]).into();
        }
        request.replace_body(body);
        Ok(())
    }
}

/// Checks and amends a request to a replicator database, has `answer` serve it, and hides what its client may
/// not see.
pub async fn around(
    mut request: Request,
    db: DbName,
    op: DbOp,
    answer: impl FnOnce(Request, DbName, DbOp) -> BoxFuture<'static, Answer>,
) -> Answer {
    if db.is_system() && matches!(op, DbOp::Changes | DbOp::Rows { source: Source::AllDocs, .. }) {
        request.caller.require_admin().await?;
    }
    let (sidecar, method) = (request.caller.sidecar.clone(), request.method.clone());
    if op == DbOp::Root && method != Method::POST {
        return answer(request, db, op).await;
    }
    let user = User::of(&request, &db).await?;
    let is_plain = request.query.get("new_edits").is_none_or(|value| value == "true")
        && !request.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("multipart/"));
    let mut shows_documents = false;
    match (&op, &method) {
        _ if user.names_any_owner && request.headers.contains_key(super::OWN_WRITE) => {}
        (DbOp::Root, _) => user.claim_body(&mut request, &db, None).await?,
        (DbOp::BulkDocs, _) => user.claim_all(&mut request, &db).await?,
        (DbOp::Doc { id, attachment: None }, &Method::PUT) if is_plain => {
            user.claim_body(&mut request, &db, Some(id)).await?
        }
        _ if user.names_any_owner => {}
        (DbOp::Doc { attachment: None, .. }, _)
            if user.is_database_admin && !method.is_safe() && method != Method::DELETE =>
        {
            return Err(server_admins_only());
        }
        (DbOp::Function { writes: true, .. }, _) if user.is_database_admin => {
            return Err(server_admins_only());
        }
        _ if user.is_database_admin => {}
        (DbOp::Doc { attachment, .. }, &Method::GET | &Method::HEAD) => {
            shows_documents = attachment.is_none()
        }
        (DbOp::Doc { id, attachment }, _) if attachment.is_some() || method == Method::DELETE => {
            user.check_owns(&request, &db, id).await?
        }
        // Filters are for admins only, since a selector would let a password be guessed letter by letter.
        (DbOp::Changes, _)
            if request.query.0.iter().any(|(name, value)| name == "filter" && value != "_doc_ids") =>
        {
            return Err(admins_only());
        }
        (DbOp::Changes | DbOp::Rows { .. } | DbOp::BulkGet, _) => shows_documents = true,
        (DbOp::Doc { .. } | DbOp::Find { .. } | DbOp::Function { .. } | DbOp::List { .. }, _) => {
            return Err(admins_only());
        }
        _ => {}
    }
    if shows_documents {
        request.headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        request.headers.remove("accept-encoding");
        request.reserve(Weight::Edited as usize * reply::CHUNK / 2).await?;
    }
    let response = answer(request, db, op).await?;
    if !method.is_safe() && response.status().is_success() {
        sidecar.replications.written.notify_one();
    }
    Ok(if shows_documents { without_logins(response, user.name) } else { response })
}

/// Takes the logins out of each document in `value` that `name` does not own. Returns whether there was such
/// a document.
fn hide_logins(value: &mut Value, name: &Value) -> bool {
    let is_anothers = value.get("_id").is_some() && value.get("owner") != Some(name);
    match value {
        Value::Array(items) => items.iter_mut().fold(false, |any, item| hide_logins(item, name) | any),
        Value::Object(fields) if !is_anothers => {
            fields.values_mut().fold(false, |any, field| hide_logins(field, name) | any)
        }
        Value::Object(fields) => {
            for end in ["source", "target", "proxy", "source_proxy", "target_proxy"] {
                let Some(mut url) = fields.get_mut(end) else { continue };
                if let Value::Object(end) = url {
                    end.retain(|name, _| name == "url");
                    let Some(inner) = end.get_mut("url") else { continue };
                    url = inner;
                }
                if let Some(text) = url.as_str().filter(|text| text.contains('@')) {
                    *url = shown_url(text).into();
                }
            }
            true
        }
        _ => false,
    }
}

/// One line of a reply, without other users' logins. A line is a whole reply, a row, or a piece of the frame
/// around the rows. A line that cannot be parsed, and may hold a document, is refused.
fn cleaned(line: &[u8], name: &Value) -> Result<Bytes, Refusal> {
    let is_filler = |byte: &u8| *byte == b',' || byte.is_ascii_whitespace();
    let start = line.iter().position(|byte| !is_filler(byte)).unwrap_or(0);
    let end = line.iter().rposition(|byte| !is_filler(byte)).map_or(0, |last| last + 1);
    match serde_json::from_slice::<Value>(&line[start..end]) {
        Ok(mut value) => Ok(match hide_logins(&mut value, name) {
            true => [&line[..start], value.to_string().as_bytes(), &line[end..]].concat().into(),
            false => Bytes::copy_from_slice(line),
        }),
        Err(_) if memchr::memmem::find(line, b"\"_id\"").is_some() => Err(admins_only()),
        Err(_) => Ok(Bytes::copy_from_slice(line)),
    }
}

fn without_logins(mut response: Response, name: Value) -> Response {
    response.headers_mut().remove(CONTENT_LENGTH);
    response.map(|mut body| {
        reply::streamed(|mut out| async move {
            let mut rest = Vec::new();
            while let Some(frame) = body.frame().await {
                rest.extend_from_slice(&frame?.into_data().unwrap_or_default());
                let whole = memchr::memrchr(b'\n', &rest).map_or(0, |at| at + 1);
                for line in rest[..whole].split_inclusive(|byte| *byte == b'\n') {
                    out.push(cleaned(line, &name)?);
                }
                rest.drain(..whole);
                crate::http::limits::check_count("the size of a row", rest.len(), MAX_ROW)?;
                out.flush().await;
            }
            out.push(cleaned(&rest, &name)?);
            Ok(out)
        })
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn logins_are_shown_to_their_owner_only() {
        let doc = json!({ "_id": "a", "owner": "ann", "source": "http://ann:secret@a/db", "target": { "url": "http://b/db", "auth": "secret" } });
        let line = format!("{},\r\n", json!({ "id": "a", "doc": doc }));
        assert_eq!(cleaned(line.as_bytes(), &"ann".into()).unwrap(), line);
        let hidden = String::from_utf8(cleaned(line.as_bytes(), &Value::Null).unwrap().into()).unwrap();
        assert!(
            !hidden.contains("secret") && hidden.contains("http://a/db") && hidden.ends_with("},\r\n"),
            "{hidden}"
        );
        assert!(cleaned(&line.as_bytes()[1..], &Value::Null).is_err());
    }
}
