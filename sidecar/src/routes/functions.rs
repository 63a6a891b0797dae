//! The functions of design documents that answer requests: `_show`, `_update`, `_list` and `_rewrite`.
//!
//! The sidecar runs them, since a node would show them one copy in place of the database.

mod call;
mod document;
mod list;
mod on_node;
mod req;
mod response;
mod rewrite;
mod rules;

pub use document::show_or_update;
pub use list::list;
pub use rewrite::{Rewritten, rewrite};
