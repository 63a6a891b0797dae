//! The arguments of `sectional design`.

use std::path::PathBuf;

use clap::Subcommand;
use sectional_core::DbName;

use super::Remote;

#[derive(Subcommand)]
pub enum DesignCommand {
    /// Build a design document's indexes on every copy, and then switch to it, so that no query waits
    #[command(after_help = "Example:\n  sectional design deploy orders reports.json")]
    Deploy {
        db: DbName,
        /// The design document, as JSON
        file: PathBuf,
        /// Its name [default: the file's _id]
        #[arg(long)]
        name: Option<String>,
        /// Only say what would change
        #[arg(long)]
        dry_run: bool,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
}
