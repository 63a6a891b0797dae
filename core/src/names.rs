//! Names that must not be mixed up, each checked once where it enters.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::Refusal;

macro_rules! checked_name {
    ($(#[$doc:meta])* $name:ident, $check:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(CompactString);

        impl $name {
            /// Checks a decoded name. The refusal of an illegal one is fit to send to the client.
            pub fn new(text: &str) -> Result<Self, Refusal> {
                $check(text).map(|()| Self(text.into()))
            }

            /// The name as text, not encoded for a URL.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                Self::new(text).map_err(|refusal| refusal.reason.into_owned())
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }
    };
}

checked_name!(
    /// A database as clients name it.
    DbName,
    check_db
);
checked_name!(
    /// A decoded document id, with its `_design/` or `_local/` prefix if it has one.
    DocId,
    check_doc
);
checked_name!(
    /// A node's name in the map.
    NodeId,
    check_node
);

impl DbName {
    /// Skips the check, for a name that the caller has already found legal.
    #[inline]
    pub(crate) fn checked_before(name: &str) -> DbName {
        DbName(name.into())
    }

    /// CouchDB's own databases, which every node holds whole.
    pub const SYSTEM: [&str; 3] = ["_global_changes", "_replicator", "_users"];

    /// Each node's own log of its databases' updates. It is never copied to another.
    pub const NODE_LOG: &str = "_global_changes";

    /// Whether this is one of CouchDB's own databases. No other legal name begins with an underscore.
    pub fn is_system(&self) -> bool {
        self.starts_with('_')
    }

    /// Whether its documents describe replications that are to be run.
    pub fn is_replicator(&self) -> bool {
        self.strip_suffix("_replicator").is_some_and(|rest| rest.is_empty() || rest.ends_with('/'))
    }
}

impl DocId {
    /// Skips the check, for an id that the caller has already found legal.
    #[inline]
    pub(crate) fn checked_before(id: &str) -> DocId {
        DocId(id.into())
    }

    /// Whether the id is that of a design document.
    pub fn is_design(&self) -> bool {
        self.starts_with("_design/")
    }

    /// Whether the id is that of a `_local` document, which is never replicated.
    pub fn is_local(&self) -> bool {
        self.starts_with("_local/")
    }
}

fn check_db(name: &str) -> Result<(), Refusal> {
    let legal =
        |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'$' | b'(' | b')' | b'+' | b'-' | b'/');
    let begins_well = name.as_bytes().first().is_some_and(u8::is_ascii_lowercase);
    if (begins_well && name.bytes().all(legal)) || DbName::SYSTEM.contains(&name) {
        return Ok(());
    }
    let reason = format!(
        "Name: '{name}'. Only lowercase characters (a-z), digits (0-9), and any of the characters \
         _, $, (, ), +, -, and / are allowed. Must begin with a letter."
    );
    Err(Refusal::new(400, "illegal_database_name", reason))
}

fn check_doc(id: &str) -> Result<(), Refusal> {
    let reason = match id {
        "" => "Document id must not be empty".into(),
        _ if !id.starts_with('_') => return Ok(()),
        "_design/" | "_local/" => format!("Illegal document id `{id}`"),
        _ if id.starts_with("_design/") || id.starts_with("_local/") => return Ok(()),
        _ => "Only reserved document ids may start with underscore.".into(),
    };
    Err(Refusal::new(400, "illegal_docid", reason))
}

fn check_node(name: &str) -> Result<(), Refusal> {
    let legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    if (1..=128).contains(&name.len()) && name.bytes().all(legal) {
        return Ok(());
    }
    Err(Refusal::bad_request(format!(
        "{name:?} is not a node name: use 1 to 128 letters, digits and the characters - _ . @"
    )))
}
