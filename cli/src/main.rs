//! The `sectional` binary.

use std::process::ExitCode;

use clap::Parser;
use clap::error::ContextKind;
use sectional::args::Args;

fn main() -> ExitCode {
    // The sidecar starts its JavaScript engines with this hidden command. They need no async runtime.
    if std::env::args_os().nth(1).is_some_and(|first| first == sectional_sidecar::ENGINE_COMMAND) {
        sectional_sidecar::run_engine();
        return ExitCode::SUCCESS;
    }
    sectional::take_kept_socket();
    run_command()
}

/// As `Args::parse`, but an error message does not repeat an argument that may hold a password.
fn parse_args() -> Args {
    let error = match Args::try_parse() {
        Ok(args) => return args,
        Err(error) => error,
    };
    let Some(complaint) =
        [ContextKind::InvalidArg, ContextKind::InvalidValue, ContextKind::InvalidSubcommand]
            .into_iter()
            .filter_map(|kind| Some(error.get(kind)?.to_string()))
            .find(|word| word.contains(':') && word.contains('@'))
            .map(|word| error.render().to_string().replace(&word, "(a URL with a login)"))
    else {
        error.exit()
    };
    eprint!("{complaint}");
    std::process::exit(error.exit_code())
}

#[tokio::main]
async fn run_command() -> ExitCode {
    match sectional::run(parse_args()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sectional: {error}");
            ExitCode::FAILURE
        }
    }
}
