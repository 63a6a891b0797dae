//! Trying a password on one node before it is sent to many.
//!
//! CouchDB locks an account after a few failures, and one mistyped password would otherwise count
//! once for each shard. Nothing is granted here: the nodes still check every request.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use hyper::header::AUTHORIZATION;
use parking_lot::Mutex;
use sectional_core::Refusal;
use tokio::time::Instant;

use crate::request::Caller;

const REMEMBER_FOR: Duration = Duration::from_secs(60);
const MOST: usize = 65_536;

/// When each login last worked, by a keyed hash of it.
#[derive(Default)]
pub struct Logins(RandomState, Mutex<HashMap<u64, Instant>>);

pub async fn try_once(caller: &Caller) -> Result<(), Refusal> {
    let Some(login) =
        caller.headers.get(AUTHORIZATION).filter(|login| login.as_bytes().starts_with(b"Basic "))
    else {
        return Ok(());
    };
    let Logins(hasher, worked) = &caller.sidecar.logins;
    let key = hasher.hash_one(login);
    if worked.lock().get(&key).is_some_and(|at| at.elapsed() < REMEMBER_FOR) {
        return Ok(());
    }
    let roots = caller.cluster().topology().roots(&caller.headers);
    let Some((_, root)) = roots.first() else { return Ok(()) };
    match root.get("/_session").bytes().await {
        Err(fault) if matches!(fault.status(), Some(401 | 403)) => return Err(fault.into()),
        // Whatever else is wrong, the request itself will meet and report.
        Err(_) => {}
        Ok(_) => {
            let mut worked = worked.lock();
            if worked.len() >= MOST {
                worked.clear();
            }
            worked.insert(key, Instant::now());
        }
    }
    Ok(())
}
