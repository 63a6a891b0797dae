//! The catalogue: one record for each database name, kept on every node, and the newest wins.
//!
//! The catalogue says what should exist. Each copy is compared with its record, and brought to agree.

mod adopt;
mod book;
mod claim;
mod config;
mod entry;
mod follow;
mod handle;
mod identity;

mod lookup;
mod mirror;
mod pauses;
mod recover;
mod seat;
mod turn;

pub(crate) use book::Run;
pub(crate) use claim::Claim;
pub(crate) use config::{Wanted, send_setting};
pub(crate) use entry::cluster_of;
pub(crate) use follow::start;
pub(crate) use handle::Catalogue;
pub(crate) use identity::AdmitError;
pub(crate) use mirror::View;
pub use recover::{RecoverError, Recovered, recover};
pub(crate) use turn::Turn;
