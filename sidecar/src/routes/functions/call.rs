//! One call of a function: reading its design document, and answering what it asks for meanwhile.

use bytes::Bytes;
use sectional_cluster::client::Health;
use sectional_cluster::json;
use sectional_core::{DbName, Refusal, uri};
use serde_json::Value;

use crate::http::request::Caller;
use crate::routes::databases::info;
use crate::scripts::{Job, Kind, Message, Session, Want};

/// A design document, as one client may read it.
pub struct Design {
    pub text: Bytes,
    caller: Caller,
    db: DbName,
    /// A document id whose home shard is asked. Any shard will do: each has the design documents and
    /// `_security`.
    near: String,
}

impl Design {
    pub async fn read(caller: &Caller, db: &DbName, id: &str, near: &str) -> Result<Design, Refusal> {
        let mut design =
            Design { text: Bytes::new(), caller: caller.clone(), db: db.clone(), near: near.into() };
        design.text = design.ask_shard(&uri::doc_path(id, None)).await?;
        caller.memory.grow(3 * design.text.len())?;
        Ok(design)
    }

    async fn ask_shard(&self, path: &str) -> Result<Bytes, Refusal> {
        let topology = self.caller.cluster().topology();
        let shard = topology.layout(&self.db).home(&self.near);
        Ok(self.caller.ask_shard(&topology, &self.db, shard, |copy| copy.at.get(path).bytes()).await?.1)
    }

    pub fn is_javascript(&self) -> bool {
        json::text_field(&self.text, "language")
            .is_none_or(|language| language.eq_ignore_ascii_case("javascript"))
    }

    /// The source of a function. A design document has one `Rewrite`, which has no name.
    pub fn source(&self, kind: Kind, name: &str) -> Result<String, Refusal> {
        let missing = |key: &str| Refusal::not_found(format!("missing json key: {key}"));
        let all = json::field(&self.text, kind.field()).ok_or_else(|| missing(kind.field()))?;
        let source = if kind == Kind::Rewrite { json::text(all) } else { json::text_field(all, name) };
        source.map(String::from).ok_or_else(|| missing(name))
    }

    /// Starts a function, and runs it until it ends or, for a list, until it wants rows or has text to send.
    pub async fn call(
        &self,
        kind: Kind,
        source: String,
        subject: &[u8],
        request: &Value,
    ) -> Result<(Session, Message), Refusal> {
        if !self.is_javascript() {
            return Err(Refusal::not_implemented("This function can only be run if it is in JavaScript."));
        }
        let (cluster, text) = (self.caller.cluster(), |json| String::from_utf8_lossy(json).into_owned());
        let is_alike = |health: &Health| health.runs_quickjs();
        let imitates = !cluster.topology().servers.values().flat_map(|server| &server.health).any(is_alike);
        let job = Job {
            kind,
            source,
            design: text(&self.text),
            subject: text(subject),
            request: request.to_string(),
            imitates,
        };
        let time = cluster.node_settings().script_timeout;
        let sidecar = &self.caller.sidecar;
        let (mut session, first) = sidecar.engines.call(&self.db, &job, time, sidecar.memory.share()).await?;
        let message = self.attend(&mut session, first).await?;
        Ok((session, message))
    }

    /// Answers a function's requests for `req.info` and `req.secObj`, and returns its first other message.
    pub async fn attend(&self, session: &mut Session, mut message: Message) -> Result<Message, Refusal> {
        // At most two requests are answered, one for each field, since each answer restarts the time limit.
        for _ in 0..2 {
            let answer = match message.wants {
                Some(Want::Info) => {
                    let topology = self.caller.cluster().topology();
                    Box::pin(info::of(&self.caller, None, &topology, &self.db)).await?.to_string().into()
                }
                Some(Want::SecObj) => self.ask_shard("/_security").await?.into(),
                _ => break,
            };
            message = session.answer(answer).await?;
        }
        message.error.take().map_or(Ok(message), |(name, reason)| Err(thrown(name, &reason)))
    }
}

/// What a function has thrown, with the status that CouchDB gives an error of that name.
fn thrown(name: String, reason: &Value) -> Refusal {
    let status = match name.as_str() {
        "bad_request" | "query_parse_error" | "illegal_docid" | "doc_validation" => 400,
        "unauthorized" => 401,
        "forbidden" => 403,
        "not_found" => 404,
        "method_not_allowed" => 405,
        "not_acceptable" => 406,
        "conflict" => 409,
        "gone" => 410,
        _ => 500,
    };
    Refusal::new(status, name, reason.as_str().map_or_else(|| reason.to_string(), String::from))
}
