//! How a request to another server can fail.

use sectional_core::Refusal;

/// How a request to another server failed, and so whether it may have had an effect.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Fault {
    /// The request was never sent.
    #[error("not reachable: {0}")]
    Unreachable(String),
    /// The request may have arrived, and no whole reply did.
    #[error("no reply: {0}")]
    Lost(String),
    /// The server is alive, as far as we know, and did not answer in time.
    #[error("no reply in time")]
    Timeout,
    /// The server's reply could not be understood.
    #[error("unexpected reply: {0}")]
    Garbage(String),
    /// The server answered with an error.
    #[error("{0}")]
    Refused(#[from] Refusal),
}

impl Fault {
    /// A `Fault::Garbage` that describes what was wrong with the reply.
    pub fn garbage(what: impl ToString) -> Fault {
        Fault::Garbage(what.to_string())
    }

    /// The HTTP status, if the fault is a refusal.
    pub fn status(&self) -> Option<u16> {
        match self {
            Fault::Refused(refusal) => Some(refusal.status),
            _ => None,
        }
    }

    /// Whether the server has no such database.
    pub fn is_no_database(&self) -> bool {
        matches!(self, Fault::Refused(refusal) if *refusal == Refusal::no_database())
    }

    /// The node's `query_limit`, if it refuses a listing for a limit above that.
    pub fn row_limit(&self) -> Option<u64> {
        let Fault::Refused(refusal) = self else { return None };
        refusal.reason.strip_prefix("Limit is too large, must not exceed ")?.parse().ok()
    }

    /// Whether the server refuses the password itself, and not what was asked with it.
    pub fn is_failed_login(&self) -> bool {
        let is_failed = |reason: &str| {
            reason == "Name or password is incorrect." || reason.starts_with("Account is temporarily locked")
        };
        matches!(self, Fault::Refused(refusal) if matches!(refusal.status, 401 | 403) && is_failed(&refusal.reason))
    }

    /// Whether the server does not let the client into the database at all, whatever it asks for.
    pub fn is_shut_out(&self) -> bool {
        const REASONS: [&str; 3] = [
            "You are not authorized to access this db.",
            "You are not allowed to access this db.",
            "Authentication required.",
        ];
        self.is_failed_login()
            || matches!(self, Fault::Refused(refusal) if REASONS.contains(&&*refusal.reason))
    }

    /// Whether the fault lies with the server, so that another try or another copy may do better.
    pub fn is_transient(&self) -> bool {
        self.status().is_none_or(|status| matches!(status, 408 | 429 | 500 | 502..=504))
    }
}

/// What a client is told of a fault. The refusal never holds a node's address.
impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Refusal {
        match fault {
            Fault::Refused(refusal) => refusal,
            Fault::Unreachable(_) => Refusal::unavailable("A node is not reachable."),
            Fault::Lost(_) | Fault::Timeout => Refusal::timeout(),
            Fault::Garbage(what) => Refusal::bad_gateway(format!("A node sent an unexpected reply: {what}")),
        }
    }
}
