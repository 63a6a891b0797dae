//! Trying a password on one node before it is sent to many.
//!
//! CouchDB locks an account after a few failures, and one mistyped password would otherwise count
//! once for each shard. Nothing is remembered or granted here: the nodes still check every request.

use hyper::header::AUTHORIZATION;
use sectional_cluster::client::Endpoint;
use sectional_core::{Refusal, login};

use crate::fanout::batcher::{Batcher, Work};
use crate::http::request::Caller;

/// Batches the tries of passwords: requests that arrive together with the same login share one try.
pub type Logins = Batcher<(), ()>;

pub async fn try_once(caller: &Caller) -> Result<(), Refusal> {
    if !caller.headers.get(AUTHORIZATION).is_some_and(|value| login::is_password(value.as_bytes())) {
        return Ok(());
    }
    let topology = caller.cluster().topology();
    if !topology.servers.values().flat_map(|server| &server.health).any(|health| health.locks_out()) {
        return Ok(());
    }
    let roots = topology.roots(&caller.headers);
    drop(topology);
    // A frozen node must not hold up a read that another can answer.
    for (_, at) in roots {
        let Some(health) = &at.server.health else { break };
        tokio::select! {
            biased;
            verdict = try_on(caller, at.clone()) => return verdict,
            () = health.stalled() => {}
        }
    }
    Ok(())
}

async fn try_on(caller: &Caller, at: Endpoint) -> Result<(), Refusal> {
    let work = Work { at, items: Vec::new(), bytes: 0, linger: 0 };
    let ask = |root: Endpoint, _| async move { root.get("/_session").bytes().await.map(drop) };
    match caller.sidecar.logins.submit(work, ask).await {
        Err(fault) if matches!(fault.status(), Some(401 | 403)) => Err(fault.into()),
        // Any other failure is left for the request itself to meet and report.
        _ => Ok(()),
    }
}
