//! The commands of the `sectional` binary. The end-to-end tests start their servers through `dev` too.
#![warn(missing_docs)]

/// Prints a line. A reader that has gone, as after `| head`, is no fault. Any other failure ends the program,
/// since output that is cut short must not come with a status of 0.
macro_rules! say {
    ($($arg:tt)*) => {{
        use std::io::Write;
        if let Err(error) = writeln!(std::io::stdout(), $($arg)*)
            && error.kind() != std::io::ErrorKind::BrokenPipe
        {
            eprintln!("sectional: standard output: {error}");
            std::process::exit(1);
        }
    }};
}

#[doc(hidden)]
pub mod args;
mod aside;
mod dates;
mod design;
#[doc(hidden)]
pub mod dev;
mod inspect;
mod jobs;
mod maps;
mod pause;
mod proxy;
mod remote;
mod replicate;
mod serve;
mod status;
mod supervisor;
mod transfer;

use clap::CommandFactory;
use sectional_cluster::jobs::plan::Order;

pub use serve::allow_many_files;
pub use supervisor::take_kept_socket;

use self::args::{Args, Command, NodeCommand, Reshape};

/// A command's result. The error is boxed, since `main` only prints it.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Runs the command that `args` names, and returns when it has ended.
pub async fn run(args: Args) -> Result {
    match args.command {
        Command::Dev(dev) => dev::run(dev).await,
        Command::Serve(serve) => serve::run(serve).await,
        Command::Map(command) => maps::run(command).await,
        Command::Locate { db, id, map, remote, json } => maps::locate(&db, &id, map, &remote, json).await,
        Command::Status { db, all, check, wait, remote, json } => {
            let wait =
                wait.or(check.then_some(0)).map(|seconds| std::time::Duration::from_secs(seconds.into()));
            status::run(&remote, status::Wanted { db, all, wait, json }).await
        }
        Command::Backup(args) => transfer::backup(args).await,
        Command::Restore(args) => transfer::restore(args).await,
        Command::Import(args) => transfer::import(args).await,
        Command::Reshape(Reshape { db, q, n, job, .. }) => {
            jobs::order(Order::Reshape { db, q, n }, job).await
        }
        Command::Node(NodeCommand::Pause { name, dry_run, json, remote }) => {
            pause::pause(&remote, &name, dry_run, json).await
        }
        Command::Node(NodeCommand::Resume { name, wait, dry_run, json, remote }) => {
            pause::resume(&remote, &name, wait, dry_run, json).await
        }
        Command::Design(command) => design::run(command).await,
        Command::Proxy(command) => proxy::run(command).await,
        Command::Aside(args) => aside::run(args).await,
        Command::Doctor { remote, json } => inspect::doctor(&remote, json).await,
        Command::Verify { db, repair, dry_run, remote, json } => {
            inspect::verify(&remote, db, repair && !dry_run, json).await
        }
        Command::Replicate(replicate) => replicate::run(*replicate).await,
        Command::Node(NodeCommand::Add { name, address, zone, remote, .. }) => {
            jobs::add_node(&remote, &name, &address, zone).await
        }
        Command::Node(NodeCommand::Drain { name, job }) => {
            jobs::order(Order::Drain { node: name }, job).await
        }
        Command::Node(NodeCommand::Replace { name, address, job }) => {
            jobs::order(Order::Replace { node: name, url: address.parse()? }, job).await
        }
        Command::Move { db, range, from, to, job } => {
            jobs::order(Order::Move { db, range, from, to }, job).await
        }
        Command::Split { db, range, into, onto, job } => {
            let onto = onto
                .iter()
                .map(|list| list.split(',').map(str::parse).collect())
                .collect::<std::result::Result<_, _>>()?;
            jobs::order(Order::Split { db, range, into, onto }, job).await
        }
        Command::Merge { db, ranges, onto, job } => jobs::order(Order::Merge { db, ranges, onto }, job).await,
        Command::Rebalance { job } => jobs::order(Order::Rebalance {}, job).await,
        Command::Regroup { job } => jobs::order(Order::Regroup {}, job).await,
        Command::Jobs { command, remote, json } => jobs::manage(&remote, command, json).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "sectional", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(())
        }
    }
}

fn say_json(value: &impl serde::Serialize) -> Result {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// A future that ends at SIGINT or SIGTERM. The signals are caught from this call on, before any poll.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
