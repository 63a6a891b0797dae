//! ICU4C's root collation, from a release that is chosen at run time.
//!
//! CouchDB sorts the strings in a view's keys with the ICU that it is linked to, and releases of ICU differ on
//! ordinary text. So whoever merges the rows of several nodes has to compare with the nodes' own release.

#![warn(missing_docs)]

mod agreed;
mod library;

pub use agreed::Agreed;
pub use library::{Collator, Library, Strength};
