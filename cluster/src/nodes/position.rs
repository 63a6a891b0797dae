//! A position in one copy's feed of changes.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;

#[derive(Debug, Clone, PartialEq)]
pub enum Position {
    /// PouchDB's `seq`. Zero is the start of any feed.
    Number(u64),
    /// CouchDB's `seq` for a database with q=1, taken apart so that many fit into one token.
    Couch(u64, Arc<Term>),
    /// Any other `seq`, such as a child proxy's token. It cannot be compared with another.
    Opaque(String),
}

/// CouchDB's Erlang term `[{Node, Range, {Seq, Uuid, Node}}]`, without `Seq`.
#[derive(Debug, Clone, PartialEq)]
pub struct Term {
    /// The bytes before `Seq`, and those after `Uuid`. All copies on one node share them.
    pub frame: (Vec<u8>, Vec<u8>),
    pub uuid: Vec<u8>,
}

impl Position {
    pub const START: Position = Position::Number(0);

    pub fn of(seq: &Value) -> Position {
        match seq {
            Value::String(text) => Position::of_text(text),
            other => other.as_u64().map_or_else(|| Position::Opaque(other.to_string()), Position::Number),
        }
    }

    /// The count in front of a `seq`, which saves taking it apart.
    pub fn count_in(seq: &Value) -> u64 {
        seq.as_u64().or_else(|| count_before_dash(seq.as_str()?)).unwrap_or(0)
    }

    fn of_text(text: &str) -> Position {
        let parsed = text.parse().ok().map(Position::Number).or_else(|| take_apart(text));
        parsed.unwrap_or_else(|| Position::Opaque(text.into()))
    }

    /// Parses `raw`, a `seq` of the same copy as this position. For CouchDB only the number in
    /// front is read, which saves inflating a term for each row.
    pub fn followed_by(&self, raw: &[u8]) -> Position {
        let text = crate::nodes::json::text(raw).unwrap_or_else(|| String::from_utf8_lossy(raw));
        if let Position::Couch(_, term) = self
            && let Some(number) = text.split_once('-').and_then(|(number, _)| number.parse().ok())
        {
            return Position::Couch(number, term.clone());
        }
        Position::of_text(&text)
    }

    /// How many updates the copy had had at this position, or `None` if the position is opaque.
    pub fn number(&self) -> Option<u64> {
        match self {
            Position::Number(number) | Position::Couch(number, _) => Some(*number),
            Position::Opaque(_) => None,
        }
    }

    /// The earlier of this position and update `most` of the same copy.
    pub fn at_most(&self, most: u64) -> Position {
        match self {
            Position::Number(number) => Position::Number(most.min(*number)),
            Position::Couch(number, term) if most > 0 => Position::Couch(most.min(*number), term.clone()),
            _ => Position::START,
        }
    }

    /// As `number`, or else the rough count that a `seq` has in front.
    pub fn rough_number(&self) -> u64 {
        match self {
            Position::Opaque(text) => count_before_dash(text).unwrap_or(0),
            other => other.number().unwrap_or(0),
        }
    }

    /// The text that the copy accepts as `since`.
    pub fn since(&self) -> String {
        match self {
            Position::Number(number) => number.to_string(),
            Position::Opaque(text) => text.clone(),
            Position::Couch(number, term) => {
                let mut bytes = [&[131], &term.frame.0[..]].concat();
                crate::nodes::erlang::push_integer(&mut bytes, *number as i64);
                crate::nodes::erlang::push_binary(&mut bytes, &term.uuid);
                bytes.extend_from_slice(&term.frame.1);
                format!("{number}-{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
            }
        }
    }
}

fn count_before_dash(text: &str) -> Option<u64> {
    text.split('-').next()?.parse().ok()
}

fn take_apart(text: &str) -> Option<Position> {
    let (number, packed) = text.split_once('-')?;
    let (number, term) = (number.parse::<u64>().ok()?, crate::nodes::erlang::unpack(packed, 1024)?);
    // The term must be a list of one, holding a tuple of three that begins with `number` and a
    // short binary (the uuid).
    term.starts_with(&[108, 0, 0, 0, 1]).then_some(())?;
    let mut wanted = vec![104, 3];
    crate::nodes::erlang::push_integer(&mut wanted, i64::try_from(number).ok()?);
    wanted.extend([109, 0, 0, 0]);
    let at = memchr::memmem::rfind(&term, &wanted)?;
    let (length, rest) = term[at + wanted.len()..].split_first()?;
    let (uuid, after) = rest.split_at_checked(usize::from(*length))?;
    let frame = (term[..at + 2].to_vec(), after.to_vec());
    Some(Position::Couch(number, Arc::new(Term { frame, uuid: uuid.to_vec() })))
}
