//! The `sectional` binary.

use std::process::ExitCode;

use clap::Parser;

#[tokio::main]
async fn main() -> ExitCode {
    match sectional::run(sectional::args::Args::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sectional: {error}");
            ExitCode::FAILURE
        }
    }
}
