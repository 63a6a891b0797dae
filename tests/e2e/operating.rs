//! What an operator does after the first day: the tests are in the files below.

pub mod day_two;
pub mod designs;
pub mod generations;
pub mod lives;
pub mod maintenance;
pub mod moving;
pub mod reshaping;
pub mod restarts;
pub mod transfer;
pub mod watching;

use sectional::dev::process::Process;
use sectional_tests::Proxy;
use serde_json::Value;

/// What a command prints with `--json`, before any note on standard error.
#[track_caller]
fn json_of(proxy: &Proxy, args: &[&str]) -> Value {
    let printed = proxy.ok(&[args, &["--json"]].concat());
    serde_json::Deserializer::from_str(&printed).into_iter().next().unwrap().unwrap()
}

/// Starts a command against `url`. It writes to `command.log` in the proxy's directory.
fn in_background(proxy: &Proxy, url: &str, args: &[&str]) -> Process {
    let mut command = Proxy::binary();
    command.args(args).env("SECTIONAL_URL", url);
    Process::start("sectional", command, &proxy.dir.join("command.log")).unwrap()
}
