//! What nginx's workers tell the sidecar.
//!
//! A notice has no login, so it only causes what is always safe: a sync, a cache miss, a look at the nodes, or the
//! orderly end of a feed.

use sectional_cluster::Urgency;
use sectional_core::DbName;
use sectional_core::route::{CACHED_PATH, LEAVING_PATH, WRITTEN_PATH};

use crate::http::memory::Weight;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;

pub const PATHS: [&str; 3] = [WRITTEN_PATH, CACHED_PATH, LEAVING_PATH];

pub async fn take(request: &mut Request) -> Answer {
    let (body, cluster) = (request.bytes(Weight::PassedOn).await?, request.cluster());
    for line in String::from_utf8_lossy(&body).lines().take(10_000) {
        match (request.path.as_str(), DbName::new(line), line.parse()) {
            (WRITTEN_PATH, Ok(db), _) => {
                cluster.generations.note_direct_write(&db);
                cluster.touch(&db, Urgency::Now);
            }
            (CACHED_PATH, Ok(db), _) => cluster.generations.request_watch(db),
            (LEAVING_PATH, _, Ok(worker)) => request.caller.sidecar.leaving.note_worker(worker),
            _ => {}
        }
    }
    Ok(reply::ok(202))
}
