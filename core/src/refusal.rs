//! An error as CouchDB reports one: a status, a short name and a reason.

use std::borrow::Cow;

use crate::Range;

/// A request that was not carried out, in the form that its client receives.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{error}: {reason}")]
pub struct Refusal {
    /// The reply's HTTP status.
    pub status: u16,
    /// The body's `error`: a short name that programs match on, such as `not_found`.
    pub error: Cow<'static, str>,
    /// The body's `reason`: an explanation for people.
    pub reason: Cow<'static, str>,
    /// The `ref` by which a node's log knows the error.
    pub reference: Option<u64>,
}

impl Refusal {
    /// A refusal with no `ref`.
    pub fn new(
        status: u16,
        error: impl Into<Cow<'static, str>>,
        reason: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self { status, error: error.into(), reason: reason.into(), reference: None }
    }

    /// 400 `bad_request`: the request is malformed.
    pub fn bad_request(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(400, "bad_request", reason)
    }

    /// 404 `not_found`. For a document, CouchDB's reason is `missing` or `deleted`.
    pub fn not_found(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(404, "not_found", reason)
    }

    /// The 404 for a database that does not exist, in CouchDB's words.
    pub fn no_database() -> Self {
        Self::not_found("Database does not exist.")
    }

    /// 501 `not_implemented`: Sectional does not have this part of CouchDB's API.
    pub fn not_implemented(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(501, "not_implemented", reason)
    }

    /// 503 `service_unavailable`: the request cannot be served now, and may succeed later.
    pub fn unavailable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(503, "service_unavailable", reason)
    }

    /// The 503 for a range of which no copy can be reached.
    pub fn unreachable(range: Range) -> Self {
        Self::unavailable(format!("No copy of range {range} is reachable."))
    }

    /// Nothing answered in time. A write may or may not be stored.
    pub fn timeout() -> Self {
        Self::new(500, "error", "timeout")
    }

    /// A node answered with something that no CouchDB sends.
    pub fn bad_gateway(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(502, "bad_gateway", reason)
    }

    /// 508 `loop_detected`: the request has passed so many proxies that their maps must form a loop.
    pub fn looping() -> Self {
        Self::new(508, "loop_detected", "The maps of this proxy tree form a loop.")
    }

    /// The reply's body, with CouchDB's closing newline.
    pub fn to_json(&self) -> String {
        let mut body = serde_json::json!({ "error": self.error, "reason": self.reason });
        self.reference.into_iter().for_each(|reference| body["ref"] = reference.into());
        format!("{body}\n")
    }
}
