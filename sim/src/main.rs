//! `make sim`: runs seeds, and prints what they came to.
//!
//! usage: sim FIRST COUNT [LOG LEVEL]

use std::process::ExitCode;
use std::time::Instant;

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let number = |at: usize| args.get(at)?.parse::<u64>().ok();
    let (Some(first), Some(count), Ok(level)) =
        (number(0), number(1), args.get(2).map(|level| level.parse::<tracing::Level>()).transpose())
    else {
        eprintln!("usage: sim FIRST COUNT [info|debug|trace]");
        return ExitCode::FAILURE;
    };
    if let Some(level) = level {
        tracing_subscriber::fmt().with_max_level(level).with_target(false).without_time().init();
    }
    let began = Instant::now();
    match sectional_sim::run_many(first..first.saturating_add(count)) {
        Ok(outcome) => {
            outcome.counts.iter().for_each(|(what, count)| println!("{count:>12}  {what}"));
            let took = began.elapsed().as_secs_f64();
            println!(
                "No invariant was broken. It took {took:.1} s, for {:.1} seeds a second.",
                count as f64 / took
            );
            ExitCode::SUCCESS
        }
        Err(failure) => {
            println!("{failure}");
            ExitCode::FAILURE
        }
    }
}
