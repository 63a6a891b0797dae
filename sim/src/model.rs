//! A model of a CouchDB node, with as much of it as a sidecar uses.
//!
//! An end-to-end test sends the same requests to it and to CouchDB, and requires the same answers.

mod database;
mod node;
mod tree;

pub use database::Database;
pub use node::{Disk, Node, User};
