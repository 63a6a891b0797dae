//! CouchDB's routes, a module for each, and what only they use. [`dispatch`] picks among them.

pub mod admin;
pub mod bulk;
pub mod changes;
pub mod checks;
pub mod databases;
pub mod db_updates;
pub mod dispatch;
pub mod docs;
pub mod find;
pub mod functions;
pub mod guests;
pub mod ids;
pub mod names;
pub mod node;
pub mod notices;
pub mod replications;
pub mod root;
pub mod setup;
pub mod token;
pub mod unsupported;
pub mod views;
