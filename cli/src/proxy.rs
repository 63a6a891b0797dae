//! `sectional proxy drain`, `resume` and `forget`.

use hyper::Method;
use serde_json::{Value, json};

use crate::Result;
use crate::args::ProxyCommand;
use crate::remote::Edge;

pub async fn run(command: ProxyCommand) -> Result {
    let mut body = json!({});
    let (remote, path, done) = match command {
        ProxyCommand::Forget { host, remote } => {
            body["name"] = host.into();
            (remote, "proxy/forget", "That proxy is no longer missed.")
        }
        ProxyCommand::Drain { remote } => (
            remote,
            "proxy/drain",
            "This proxy now fails its health check, and ends its feeds within 5 s. Afterwards run `sectional proxy resume`.",
        ),
        ProxyCommand::Resume { remote } => (remote, "proxy/resume", "This proxy takes clients again."),
    };
    Edge::of(&remote)?.call::<Value>(Method::POST, path, Some(body)).await?;
    say!("{done}");
    Ok(())
}
