//! What an operator does after the first day: the tests are in the files below.

pub mod lives;
pub mod maintenance;
pub mod reshaping;
pub mod transfer;
pub mod watching;

use sectional_tests::Proxy;
use serde_json::Value;

/// What a command prints with `--json`, before any note on standard error.
#[track_caller]
fn json_of(proxy: &Proxy, args: &[&str]) -> Value {
    let printed = proxy.ok(&[args, &["--json"]].concat());
    serde_json::Deserializer::from_str(&printed).into_iter().next().unwrap().unwrap()
}
