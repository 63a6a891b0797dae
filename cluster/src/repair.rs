//! Bringing copies to agree with their records and with each other.

mod check;
pub(crate) mod designs;
mod heal;
mod make;
mod memory;
mod ready;
mod retire;
mod schedule;
mod settle;
mod sweep;
mod sync;
mod users;

pub(crate) use check::{Checker, Depth};
pub(crate) use heal::Repair;
pub(crate) use make::{Making, Removal};
pub use memory::bytes_of;
pub(crate) use retire::RetireError;
pub(crate) use schedule::start;
pub(crate) use sync::{finish_fill, lag, sync_replication};
