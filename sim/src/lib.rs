//! A deterministic simulation: the sidecar's own code, in virtual time, on model nodes that fail.
//!
//! A seed fixes the whole run. Each sidecar has a runtime of its own, whose clock moves only when
//! the run steps it. So a pause is a runtime that is not stepped, and a crash is one that is dropped.

mod checker;
mod clients;
mod etcd;
mod faults;
mod machine;
pub mod model;
mod network;
mod nginx;
mod proxy;
mod reading;
mod rivals;
mod run;
#[cfg(test)]
mod scenarios;
mod settle;
mod world;

pub use run::{Failure, Outcome, run, run_many};
