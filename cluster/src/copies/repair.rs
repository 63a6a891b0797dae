//! Bringing copies to agree with their records and with each other.

mod aside;
mod check;
pub(crate) mod designs;
mod heal;
pub(crate) mod locals;
mod make;
mod memory;
mod mover;
mod ready;
mod retire;
mod rounds;
mod schedule;
mod settle;
mod strays;
mod survey;
mod sync;
mod too_far;
mod upkeep;
mod users;

pub(crate) use check::{Checker, Depth};
pub(crate) use heal::Repair;
pub(crate) use make::{Making, Removal};
pub use memory::bytes_of;
pub(crate) use mover::{Lane, Mover, PAGE};
pub(crate) use retire::{Found, RetireError};
pub(crate) use schedule::start;
pub use strays::SetAside;
pub(crate) use sync::{End, finish_fill, lag, sync_lane};
