//! Creating, changing and deleting databases, and choosing their nodes.

#[doc(hidden)]
pub mod lifecycle;
#[doc(hidden)]
pub mod placement;
pub(crate) mod user_databases;
