//! The main loop of an engine's process. It talks to its sidecar in lines of JSON.

use std::io::Write;
use std::rc::Rc;
use std::sync::mpsc;

use serde::{Deserialize, Serialize};

use super::{design, reduce};

/// The argument with which a sidecar starts its own program as an engine. The program must then
/// call `run_engine`.
pub const ENGINE_COMMAND: &str = "reduce-engine";

/// The line with which a sidecar gives an idle engine its work.
#[derive(Serialize, Deserialize)]
pub enum Order<R = reduce::Task, F = design::Job> {
    Reduce(R),
    Function(F),
}

fn say(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Carries out the orders on standard input. Returns when the input is closed, even in the middle of an
/// order, so that no engine outlives its sidecar.
pub fn run_engine() {
    let (sender, lines) = mpsc::channel::<String>();
    std::thread::spawn(move || {
        let lines = Rc::new(lines);
        while let Ok(line) = lines.recv() {
            match serde_json::from_str::<Order>(&line) {
                Ok(Order::Reduce(task)) => {
                    say(&serde_json::to_string(&reduce::run(&task)).unwrap_or_default())
                }
                Ok(Order::Function(job)) => {
                    let answers = lines.clone();
                    say(&design::run(&job, move |question| {
                        say(question);
                        answers.recv().unwrap_or_default()
                    }));
                }
                Err(_) => say(""),
            }
        }
    });
    let _ = std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line));
}
