//! Reading what earlier releases stored and this one no longer writes. Each is carried over once, at the first start.
//!
//! All other formats only gained fields, and are read where they are written.

mod ledger;
mod state_file;

pub(crate) use ledger::{Debt, Ledger};
pub(crate) use state_file::behind_in_state_file;
