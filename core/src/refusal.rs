//! An error as CouchDB reports one: a status, a short name and a reason.

use std::borrow::Cow;

use crate::Range;

/// A request that was not carried out, in the form that its client receives.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{error}: {reason}")]
pub struct Refusal {
    pub status: u16,
    pub error: Cow<'static, str>,
    pub reason: Cow<'static, str>,
    /// The `ref` by which a node's log knows the error.
    pub reference: Option<u64>,
}

impl Refusal {
    pub fn new(
        status: u16,
        error: impl Into<Cow<'static, str>>,
        reason: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self { status, error: error.into(), reason: reason.into(), reference: None }
    }

    pub fn bad_request(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(400, "bad_request", reason)
    }

    pub fn not_found(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(404, "not_found", reason)
    }

    pub fn no_database() -> Self {
        Self::not_found("Database does not exist.")
    }

    pub fn not_implemented(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(501, "not_implemented", reason)
    }

    pub fn unavailable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(503, "service_unavailable", reason)
    }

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

    pub fn looping() -> Self {
        Self::new(508, "loop_detected", "The maps of this proxy tree form a loop.")
    }

    /// For a request that creates nothing. CouchDB checks a name only when it is to be stored, and
    /// otherwise finds nothing under it.
    pub fn of_lookup(self) -> Self {
        match &*self.error {
            "illegal_database_name" => Self::no_database(),
            "illegal_docid" => Self::not_found("missing"),
            _ => self,
        }
    }

    /// The reply's body, with CouchDB's closing newline.
    pub fn to_json(&self) -> String {
        let mut body = serde_json::json!({ "error": self.error, "reason": self.reason });
        self.reference.into_iter().for_each(|reference| body["ref"] = reference.into());
        format!("{body}\n")
    }
}
