//! The catalogue: one record for each database name, kept on every node, and the newest wins.
//!
//! The catalogue says what should exist. Each copy is compared with its record, and brought to agree.

use crate::process::workers::Workers;
use std::sync::Arc;

mod adopt;
mod board;
mod book;
mod census;
mod claim;
mod config;
mod entry;
mod facts;
mod follow;
mod handle;
mod identity;

mod load;
mod locals;
mod lookup;
mod mirror;
mod pauses;
mod queue;
mod recover;
mod seat;
mod trim;
mod turn;

pub(crate) use board::JOBS;
pub(crate) use book::Run;
pub(crate) use claim::Claim;
pub(crate) use config::{Wanted, send_setting};
pub(crate) use entry::cluster_of;

pub(crate) use entry::user_fact;
pub(crate) use handle::Catalogue;
pub(crate) use identity::AdmitError;
pub(crate) use load::Scan;
pub use mirror::Loaded;
pub(crate) use mirror::{Need, View};
pub use recover::{RecoverError, Recovered, recover};
pub(crate) use seat::Seats;
pub(crate) use trim::Trimmer;
pub(crate) use turn::Turn;

/// Reads the catalogue once, and starts the work that keeps it.
pub(crate) async fn start(catalogue: &Arc<Catalogue>, workers: &Workers) {
    follow::start(catalogue, workers).await;
    load::start(catalogue, workers);
    trim::start(catalogue, workers);
    census::start(catalogue, workers);
    board::start(catalogue, workers);
}
