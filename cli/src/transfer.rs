//! Whole databases in and out of a cluster: `backup`, `restore` and `import`.

mod backup;
mod database;
mod destination;
mod import;
mod manifest;
mod report;
mod restore;
mod segment;

pub use backup::backup;
pub use import::import;
pub use restore::restore;

/// The id prefix of the `_local` documents in which an import keeps its state.
const IMPORT_PREFIX: &str = "_local/import-by-sectional-";
