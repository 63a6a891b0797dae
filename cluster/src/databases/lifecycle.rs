//! Creating, deleting and changing databases. Each change is recorded first, and then carried out.

mod change;
mod create;
mod delete;
mod handle;
mod list;
mod purge;
mod users;
mod wish;

pub(crate) use create::start;
pub use handle::{Done, Lifecycle};
pub use list::Names;
pub use wish::Wish;
pub(crate) use wish::first_table;
