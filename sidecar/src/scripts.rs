//! Running users' JavaScript: reduces, and the functions of design documents.

mod design;
mod engines;
mod process;
mod quickjs;
mod reduce;

pub use design::{Job, Kind, Message, Want};
pub use engines::{Engines, Session, failure};
pub use process::{ENGINE_COMMAND, run_engine};
pub use quickjs::Failure;
pub use reduce::Task;
