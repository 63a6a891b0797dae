//! The `sectional` binary.

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    // This is no command for users, and needs no runtime.
    if std::env::args_os().nth(1).is_some_and(|first| first == sectional_sidecar::ENGINE_COMMAND) {
        sectional_sidecar::run_engine();
        return ExitCode::SUCCESS;
    }
    run_command()
}

#[tokio::main]
async fn run_command() -> ExitCode {
    match sectional::run(sectional::args::Args::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sectional: {error}");
            ExitCode::FAILURE
        }
    }
}
