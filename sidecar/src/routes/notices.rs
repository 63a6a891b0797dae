//! What nginx's workers tell the sidecar.
//!
//! A notice has no login, so it only causes what is always safe: a sync, a cache miss, or the orderly end of a feed.

use sectional_cluster::{Topic, Urgency};
use sectional_core::DbName;
use sectional_core::route::{LEAVING_PATH, WRITTEN_PATH};

use crate::http::memory::Weight;
use crate::http::reply::{self, Answer};
use crate::http::request::Request;

pub const PATHS: [&str; 2] = [WRITTEN_PATH, LEAVING_PATH];

pub async fn take(request: &mut Request) -> Answer {
    let (body, cluster) = (request.bytes(Weight::PassedOn).await?, request.cluster());
    for line in String::from_utf8_lossy(&body).lines().take(10_000) {
        match (request.path.as_str(), DbName::new(line), line.parse()) {
            (WRITTEN_PATH, Ok(db), _) => {
                cluster.generations.note_change(Topic::database(&db));
                cluster.touch(&db, Urgency::Now);
            }
            (LEAVING_PATH, _, Ok(worker)) => request.caller.sidecar.leaving.note_worker(worker),
            _ => {}
        }
    }
    Ok(reply::ok(202))
}
