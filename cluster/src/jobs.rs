//! Jobs that replace copies with others: planning, submitting and running them.

mod amendments;
mod copier;
mod cutover;
mod gather;
mod groups;
mod handle;
mod handover;
mod inventory;
mod lanes;
pub mod plan;
mod refill;
mod runner;
mod submit;

pub(crate) use handle::Jobs;
pub use handle::{Listing, Progress};
pub(crate) use lanes::start;

pub use crate::protocol::cutover::{Stage, Step};
pub use crate::protocol::job::{Job, Limits, State, forget_database};
pub use crate::protocol::regrouping::Regrouping;
