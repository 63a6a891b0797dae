//! The API against a standalone node.

pub mod bulk;
pub mod databases;
pub mod details;
pub mod documents;
pub mod exact;
pub mod mango;

use serde_json::Value;

const NONE: Value = Value::Null;
